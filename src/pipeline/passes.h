/* A pass joins a set of queries with a set of targets, and calls back once for each batch of
 * queries with all of its results. How the targets are divided into blocks that fit the memory is
 * private to passes.c, and never affects the results. */
#pragma once

#include "pipeline/stages.h"

typedef enum {
    PASS_OVERLAPS,      /* the results are `buffer.overlaps`, after prepare_paf_records */
    PASS_PILEUPS,       /* the results are `buffer.overlaps`, and `bases` of all their reads */
    PASS_CANDIDATES,    /* the results are `candidates`, not yet aligned */
    PASS_TARGET_SCORES, /* the results are `scores` */
} PassKind;

/* One thread's current batch. Overlaps and candidates are sorted by query, then by the target's
 * name. */
typedef struct {
    ThreadBuffer buffer;
    Span queries;
    size_t index; /* in the order of the queries */
    uint32_t thread_index;
    PairCaches bases;
    Candidates candidates;
    TargetScores scores;

    /* Scratch. */
    ByteBuffer encoded;
    VEC(uint64_t) keys;
    VEC(struct OverlapKey) overlap_keys;
    VEC(Overlap) unsorted;
    Cigar cigar_ops;
} Batch;

/* May append output to `text`, which is empty on entry, or nullptr if the pass has no output. */
typedef void BatchCallback(void *context, Batch *batch, ByteBuffer *text);

/* Returns false for a pair that the pass must drop. */
typedef bool PairFilter(const void *context, const Candidates *candidates,
                        const CandidatePair *pair);

/* Keeps the index between passes that have the same targets, if it fits half of the plan's
 * `block_bytes`. Other passes in between must use only the other half. Empty when zeroed. */
typedef struct {
    SeedIndex index; /* for free_index, if `is_built` */
    bool is_built;
} IndexCache;

typedef struct {
    const char *stage; /* for the progress observer */
    PassKind kind;
    Span queries;
    /* With PASS_CANDIDATES, for each read: the interval whose seeds are looked up, which is empty
     * if the read is not a query. nullptr selects all `queries` in full. */
    const Span *query_bounds;
    const uint32_t *target_ranks; /* for each read: its rank, or NO_LABEL if it is not a target */
    IndexCache *index_cache;      /* or nullptr */
    /* With PASS_CANDIDATES and a `filter`: a query gets only the first `max_pairs` that pass it. */
    PairFilter *filter;
    size_t max_pairs;
    BatchCallback *process_batch;
    void *context;
    Output *output; /* receives the text in batch order; nullptr if there is no text */
} Pass;

/* Appends pair `index` of `source`, with its chains and hits, to `destination`. */
void copy_candidate(const Candidates *source, size_t index, Candidates *destination);

/* Loads the reads of `batch->candidates`, and moves their overlaps to `batch->buffer.overlaps`. */
void align_batch(const Overlapper *overlapper, Batch *batch);

/* Adds to the `pairs_aligned`, `spilled_bytes` and `block_count` of `stats`. */
[[nodiscard]] bool run_pass(const Overlapper *overlapper, const Pass *pass, SearchStats *stats,
                            Error *error);
