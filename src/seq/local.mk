libcore_a_SOURCES += \
    %D%/dna.c \
    %D%/dna.h \
    %D%/reads.c \
    %D%/reads.h \
    %D%/strings.c \
    %D%/strings.h

kernel_sources += \
    %D%/dna_kernel.c
