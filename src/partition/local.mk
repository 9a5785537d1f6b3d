libcore_a_SOURCES += \
    %D%/adapters.c \
    %D%/anchors.h \
    %D%/counts.c \
    %D%/counts.h \
    %D%/index.c \
    %D%/index.h \
    %D%/masks.c \
    %D%/masks.h \
    %D%/partition_dna.h \
    %D%/partition_text.c \
    %D%/partition_text.h \
    %D%/scatter.c \
    %D%/scatter.h \
    %D%/seed.h \
    %D%/seed_table.c \
    %D%/seed_table.h

kernel_sources += \
    %D%/anchors_kernel.c \
    %D%/partition_dna_kernel.c
