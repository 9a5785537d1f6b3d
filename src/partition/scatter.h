/* A parallel, lock-free counting sort of a table's seeds into buckets, by the top bits of their
 * keys. A bucket fits in the cache, so counting or sorting within it is fast.
 *
 * The table is divided into stripes of chunks. A first sweep counts each stripe's seeds per bucket,
 * which assigns each stripe a range of the bucket. Later sweeps advance a cursor in each range. A
 * bucket thus preserves the order of the table, for any number of threads. */
#pragma once

#include "partition/seed_table.h"

constexpr uint32_t BUCKET_BITS = 11;
constexpr uint32_t BUCKET_COUNT = 1 << BUCKET_BITS;
static_assert(KEY_BITS - BUCKET_BITS == 31, "get_key_suffix leaves one bit of a word free");

/* Visits one chunk's words, and advances cursors[get_key_bucket(key)] for each selected seed in the
 * current pass. The cursors count from the first seed of the first pass. */
typedef void ChunkVisitor(void *context, const SeedChunk *chunk, PackedSeed *words,
                          uint64_t *cursors);

/* Receives the `count` > 0 entries of Scatter.values that belong to `bucket`. */
typedef void BucketVisitor(void *context, uint32_t bucket, uint32_t *values, uint32_t count,
                           uint32_t thread_index);

constexpr uint32_t NO_LABEL = UINT32_MAX;

typedef struct {
    const SeedTable *table;
    const Runtime *runtime;
    /* The selection: the seeds of `chunks` that pass is_seed_selected, except those of the
     * sequences whose entry in `labels` is NO_LABEL. `labels` may be null. */
    Span chunks;
    const uint32_t *labels;
    uint32_t min_count_class;
    /* Each pass calls these in order. `gather` may be null. */
    ChunkVisitor *distribute;
    BucketVisitor *process;
    ChunkVisitor *gather;
    void *context;

    /* Zero the remaining members. */
    Span pass;        /* the buckets of the current pass */
    uint32_t *values; /* one for each selected seed of the pass */
    size_t stripe_count;
    uint64_t *cursors;       /* for each stripe, for each bucket */
    uint64_t *bucket_starts; /* for each bucket, and then the total */
} Scatter;

/* Runs the counting sweep, and returns the number of selected seeds. */
uint64_t plan_scatter(Scatter *scatter);

/* Processes all buckets of the planned `scatter`, and frees it. A pass has at most `max_pass_size`
 * seeds, unless it is a single bucket. */
void run_scatter(Scatter *scatter, uint64_t max_pass_size);

static inline bool is_seed_selected(PackedSeed word, uint32_t min_count_class)
{
    return !is_jump_word(word) & (get_packed_count_class(word) >= min_count_class);
}

/* The number of selected seeds in all earlier passes. */
static inline uint64_t get_pass_start(const Scatter *scatter)
{
    return scatter->bucket_starts[scatter->pass.start];
}

static inline uint32_t get_key_bucket(Key key)
{
    return (uint32_t)(key >> (KEY_BITS - BUCKET_BITS));
}

/* The rest of the key, as the upper 31 bits of a word. */
static inline uint32_t get_key_suffix(Key key)
{
    return (uint32_t)key << 1;
}
