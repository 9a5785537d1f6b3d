libcore_a_SOURCES += \
    %D%/consensus.c \
    %D%/correct.c \
    %D%/correct.h \
    %D%/correct_row.c \
    %D%/corrected_read.c \
    %D%/error_model.c \
    %D%/error_model.h \
    %D%/linkage.c \
    %D%/phase.c \
    %D%/phase.h \
    %D%/pileup.c \
    %D%/pileup.h \
    %D%/pileup_lanes.h \
    %D%/sites.c \
    %D%/sites.h \
    %D%/variants.c

kernel_sources += \
    %D%/pileup_kernel.c \
    %D%/sites_kernel.c
