libcore_a_SOURCES += \
    %D%/bam.c \
    %D%/comments.c \
    %D%/fastx.c \
    %D%/gzip.c \
    %D%/inputs.c \
    %D%/inputs.h \
    %D%/json.c \
    %D%/json.h \
    %D%/load.h \
    %D%/load_reads.c \
    %D%/load_strings.c \
    %D%/ordered_output.c \
    %D%/output.c \
    %D%/output.h \
    %D%/paf.h \
    %D%/paf_read.c \
    %D%/paf_write.c \
    %D%/records.c \
    %D%/records.h \
    %D%/source.c \
    %D%/source.h \
    %D%/table.c
