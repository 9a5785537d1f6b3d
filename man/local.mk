dist_man_MANS = \
    %D%/minjoin-assemble.1 \
    %D%/minjoin-compare.1 \
    %D%/minjoin-correct.1 \
    %D%/minjoin-join.1 \
    %D%/minjoin-minimap2.1 \
    %D%/minjoin-overlap.1 \
    %D%/minjoin.1
