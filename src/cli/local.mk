minjoin_SOURCES += \
    %D%/assemble_pool.c \
    %D%/assemble_sites.c \
    %D%/cmd_assemble.c \
    %D%/cmd_compare.c \
    %D%/cmd_correct.c \
    %D%/cmd_join.c \
    %D%/cmd_minimap2.c \
    %D%/cmd_overlap.c \
    %D%/context.c \
    %D%/context.h \
    %D%/log.c \
    %D%/log.h \
    %D%/main.c \
    %D%/minimap2_link.c \
    %D%/minimap2_options.c \
    %D%/options.c \
    %D%/options.h \
    %D%/overlap_options.c \
    %D%/read_commands.h \
    %D%/read_search.c
