libcore_a_SOURCES += \
    %D%/candidates.c \
    %D%/combinations.c \
    %D%/combinations.h \
    %D%/distinct.c \
    %D%/distinct.h \
    %D%/join.c \
    %D%/join.h \
    %D%/methods.h \
    %D%/minjoin.c \
    %D%/output.c \
    %D%/plan.c \
    %D%/search.c \
    %D%/search.h \
    %D%/segments.c \
    %D%/shift_patterns.c \
    %D%/string_stats.c \
    %D%/string_stats.h
