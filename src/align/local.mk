libcore_a_SOURCES += \
    %D%/band.h \
    %D%/band_lanes.h \
    %D%/cigar.c \
    %D%/cigar.h \
    %D%/distance.h \
    %D%/dna_slice.h \
    %D%/end_search.h \
    %D%/end_search_lanes.h \
    %D%/exact_match.c \
    %D%/extend.h \
    %D%/myers.h \
    %D%/myers_lanes.h \
    %D%/refine.h \
    %D%/slice_buffer.h \
    %D%/string_align.c \
    %D%/string_distance.c

kernel_sources += \
    %D%/affine_kernel.c \
    %D%/dna_distance_kernel.c \
    %D%/extend_kernel.c \
    %D%/left_align_kernel.c \
    %D%/string_distance_kernel.c \
    %D%/traceback_kernel.c \
    %D%/truncate_kernel.c \
    %D%/wavefront_kernel.c
