libcore_a_SOURCES += \
    %D%/chain.c \
    %D%/chain.h \
    %D%/chain_filter.c \
    %D%/config.h \
    %D%/density.c \
    %D%/depth.c \
    %D%/downsample.c \
    %D%/extend.c \
    %D%/hits.c \
    %D%/mapq.c \
    %D%/merge.c \
    %D%/model.c \
    %D%/model.h \
    %D%/overlap_filter.c \
    %D%/overlapper.c \
    %D%/overlapper.h \
    %D%/overlaps.h \
    %D%/params.h \
    %D%/realign.c \
    %D%/rescue.c \
    %D%/seed_extraction.c \
    %D%/seed_filter.c \
    %D%/seed_stages.h \
    %D%/seeding.c \
    %D%/seeding.h \
    %D%/segments.c \
    %D%/segments.h \
    %D%/starts.c \
    %D%/stitch.c

kernel_sources += \
    %D%/chain_kernel.c
