libcore_a_SOURCES += \
    %D%/comparison.c \
    %D%/comparison.h \
    %D%/metrics.c \
    %D%/metrics.h \
    %D%/page.c \
    %D%/pairs.c \
    %D%/report.c

# page.c includes these with #embed.
EXTRA_DIST += %D%/page.css %D%/page.html
