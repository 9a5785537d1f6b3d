unit_tests_SOURCES += \
    %D%/util/test_util.c \
    %D%/compare/test_compare.c \
    %D%/align/fixture.h \
    %D%/align/test_distance.c \
    %D%/align/test_extend.c \
    %D%/align/test_refine.c \
    %D%/io/test_io.c \
    %D%/join/test_join.c \
    %D%/main.c \
    %D%/overlap/fixture.c \
    %D%/overlap/fixture.h \
    %D%/overlap/test_align.c \
    %D%/overlap/test_chain.c \
    %D%/overlap/test_model.c \
    %D%/overlap/test_seed.c \
    %D%/partition/test_partition.c \
    %D%/pileup/fixture.h \
    %D%/pileup/test_errors.c \
    %D%/pileup/test_phase.c \
    %D%/pileup/test_pileup.c \
    %D%/pipeline/test_calibrate.c \
    %D%/pipeline/test_passes.c \
    %D%/seq/test_seq.c \
    %D%/support.c \
    %D%/support.h
