libutil_a_SOURCES += \
    %D%/error.c \
    %D%/error.h \
    %D%/hash.h \
    %D%/memory.c \
    %D%/memory.h \
    %D%/numbers.h \
    %D%/runtime.c \
    %D%/runtime.h \
    %D%/sort.h \
    %D%/spill_store.c \
    %D%/spill_store.h \
    %D%/system.c \
    %D%/system.h \
    %D%/text.c \
    %D%/text.h \
    %D%/vector.h
