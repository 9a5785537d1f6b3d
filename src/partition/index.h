/* The index that MinJoin joins on: from a key to the seeds that have it. */
#pragma once

#include "partition/counts.h"

typedef struct {
    uint32_t label; /* of the sequence that contains the seed */
    SeedPos pos;
} Posting;

/* The postings of one key, in the table's order. */
typedef struct {
    const Posting *first, *end;
} Postings;

/* A key's postings extend from its entry's `start` to the next entry's. */
typedef struct {
    uint32_t key, start;
} IndexEntry;

/* Offsets count from the start of the bucket, so 32 bits hold them in an index of any size. */
typedef struct {
    const IndexEntry *entries; /* sorted by key, each at or after its home slot */
    const Posting *postings;
    uint32_t slot_count;
} IndexBucket;

typedef struct {
    IndexBucket *buckets;
    Pages postings;
    SpillStore entries;
} SeedIndex;

/* These sizes include the keys that are held while the index is built. */
enum {
    INDEX_BYTES_PER_SEED = sizeof(Posting) + 1,
    INDEX_BYTES_PER_KEY = 3 * sizeof(IndexEntry) / 2
};

/* Indexes the given `chunks` of `table`. `labels` has one label per sequence, or NO_LABEL to omit
 * the sequence; the keys then carry roles (see set_key_role). If `labels` is null, the label is the
 * sequence id.  */
void build_seed_index(SeedIndex *index, const SeedTable *table, Span chunks, const uint32_t *labels,
                      const Runtime *runtime);
void free_index(SeedIndex *index);

/* Sets found[i] to the postings of seeds[i]. Lookups miss the cache, so they are batched. */
void find_postings(const SeedIndex *index, const Seed *seeds, size_t count, Postings *found);

/* As find_postings, for keys with a role: an index-only seed matches only active seeds. */
void find_postings_by_role(const SeedIndex *index, const Seed *seeds, size_t count,
                           Postings *found);

/* Prefetches later postings. Call it at each `index` of a loop over find_postings' results. */
static inline void prefetch_postings(const Postings *found, size_t index, size_t count)
{
    enum { PREFETCH_DISTANCE = 8, CACHE_LINE_COUNT = 4 };
    if (index + PREFETCH_DISTANCE >= count)
        return;
    const Postings next = found[index + PREFETCH_DISTANCE];
    const int64_t size = (next.end - next.first) * (int64_t)sizeof(Posting);
#pragma GCC unroll 4
    for (int64_t i = 1; i <= CACHE_LINE_COUNT; i++)
        prefetch_offset(next.first, MIN(i * CACHE_LINE, size - 1));
}
