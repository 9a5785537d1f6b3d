#include "pipeline/spill.h"

constexpr size_t MALLOC_OVERHEAD = 24;

typedef struct CachedPair {
    struct CachedPair *next;
    int64_t size;    /* that is charged to DualCache.free_bytes */
    Rank query_rank; /* of the read that aligned the pair */
    char encoded[];  /* by encode_overlaps */
} CachedPair;

/* Returns the sentinel that marks a list as popped; only its address matters. */
static CachedPair *get_closed_sentinel(DualCache *cache)
{
    return (CachedPair *)cache;
}

void init_dual_cache(DualCache *cache, Span queries, uint64_t capacity)
{
    const int64_t size = (int64_t)MIN(capacity, INT64_MAX);
    *cache = (DualCache){.queries = queries, .capacity = size, .free_bytes = size};
    allocate(cache->lists, get_span_length(queries));
}

/* Frees the list `pair`, and returns the bytes freed. */
static int64_t free_pair_list(CachedPair *pair)
{
    int64_t freed_bytes = 0;
    for (CachedPair *next; pair != nullptr; pair = next) {
        next = pair->next;
        freed_bytes += pair->size;
        free(pair);
    }
    return freed_bytes;
}

void free_dual_cache(DualCache *cache)
{
    for (uint32_t i = 0; i < get_span_length(cache->queries); i++) {
        if (cache->lists[i] != get_closed_sentinel(cache))
            (void)free_pair_list(cache->lists[i]);
    }
    free(cache->lists);
}

/* Pushes `encoded` on the list of `target`. Returns the bytes used: 0 if the list is closed. */
static int64_t push_pair(DualCache *cache, ReadId target, Rank query_rank,
                         const ByteBuffer *encoded)
{
    CachedPair *pair = malloc(sizeof *pair + encoded->count);
    if (pair == nullptr)
        return 0;
    const int64_t size = (int64_t)(sizeof *pair + encoded->count + MALLOC_OVERHEAD);
    *pair = (CachedPair){.size = size, .query_rank = query_rank};
    memcpy(pair->encoded, encoded->items, encoded->count);
    _Atomic(CachedPair *) *list = &cache->lists[target - cache->queries.start];
    for (CachedPair *head = *list; head != get_closed_sentinel(cache);) {
        pair->next = head;
        if (atomic_compare_exchange_weak(list, &head, pair))
            return size;
    }
    free(pair);
    return 0;
}

/* Returns the maximum distance in read ids from a query to a target for which overlaps are cached.
 * Memory that is freed sooner serves more pairs, so the distance shrinks with the free bytes once
 * half of the capacity is used. */
static uint32_t get_max_target_distance(DualCache *cache)
{
    const double free_fraction = (double)cache->free_bytes / (double)cache->capacity;
    return (uint32_t)(CLAMP(2 * free_fraction, 0, 1) * get_span_length(cache->queries));
}

/* True if the target of `overlap` is a later query that has the overlap's query as a target. */
static bool is_target_pending(DualCache *cache, const ReadSet *reads, const Overlap *overlap,
                              uint32_t max_distance)
{
    return overlap->target - overlap->query <= max_distance && overlap->target < cache->queries.end
           && cache->lists[overlap->target - cache->queries.start] != get_closed_sentinel(cache)
           && reads->table.items[overlap->query].roles == ROLE_BOTH;
}

void cache_overlaps(DualCache *cache, const SeededReads *seeds, const Overlaps *overlaps,
                    ByteBuffer *scratch)
{
    const Overlap *records = overlaps->records.items;
    const size_t count = overlaps->records.count;
    const uint32_t max_distance = get_max_target_distance(cache);
    /* One reservation for the batch avoids contention on `free_bytes`. */
    int64_t reserved_bytes =
        (int64_t)(count * (2 * sizeof(Overlap) + sizeof(CachedPair) + MALLOC_OVERHEAD)
                  + overlaps->cigar_ops.count * sizeof(CigarOp));
    const bool fits = atomic_fetch_sub(&cache->free_bytes, reserved_bytes) >= reserved_bytes;
    for (Span pair = {0, 0}; fits && pair.end < count; pair.start = pair.end) {
        const Overlap *first = &records[pair.start];
        while (pair.end < count && records[pair.end].query == first->query
               && records[pair.end].target == first->target)
            pair.end++;
        if (!is_target_pending(cache, seeds->reads, first, max_distance))
            continue;
        scratch->count = 0;
        encode_overlaps(overlaps, pair, scratch);
        finish_record(scratch);
        reserved_bytes -= push_pair(cache, first->target, seeds->ranks[first->query], scratch);
    }
    cache->free_bytes += reserved_bytes;
}

void pop_cached_overlaps(DualCache *cache, Span queries, Overlaps *overlaps)
{
    for (ReadId query = queries.start; query < queries.end; query++) {
        CachedPair *head = atomic_exchange(&cache->lists[query - cache->queries.start],
                                           get_closed_sentinel(cache));
        for (const CachedPair *pair = head; pair != nullptr; pair = pair->next) {
            const char *source = pair->encoded;
            size_t i = overlaps->records.count;
            decode_overlaps(&source, overlaps);
            for (Overlap *records = overlaps->records.items; i < overlaps->records.count; i++)
                records[i] = swap_overlap(records[i], pair->query_rank);
        }
        cache->free_bytes += free_pair_list(head);
    }
}
