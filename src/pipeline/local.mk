libcore_a_SOURCES += \
    %D%/calibrate.c \
    %D%/calibrate.h \
    %D%/config.c \
    %D%/correct.c \
    %D%/dual_cache.c \
    %D%/explain.c \
    %D%/memory_plan.c \
    %D%/overlap.c \
    %D%/passes.c \
    %D%/passes.h \
    %D%/pipeline.h \
    %D%/schedule.c \
    %D%/search.c \
    %D%/spill.c \
    %D%/spill.h \
    %D%/stages.h \
    %D%/template_pileups.c \
    %D%/templates.c \
    %D%/templates.h \
    %D%/top_targets.c \
    %D%/tuning.c
