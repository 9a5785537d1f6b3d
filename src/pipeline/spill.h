/* The compact encoding of intermediate results, for spill files and for the DualCache. */
#pragma once

#include <stdatomic.h>

#include "pipeline/stages.h"

/* ---- spill.c */

/* Appends `count` and the items, which consist of 32-bit words. Each word is stored as a varint of
 * its difference from the same word of the previous item. */
void encode_items(const void *items, size_t count, size_t item_size, ByteBuffer *bytes);

#define encode_vec(vector, bytes) \
    encode_items((vector)->items, (vector)->count, sizeof *(vector)->items, bytes)

/* Ends a record with the padding that the decoder may read beyond its last varint. */
void finish_record(ByteBuffer *bytes);

/* Reads the output of encode_items in two steps. Each advances `*source`. */
uint32_t decode_item_count(const char **source);
void decode_items(const char **source, void *items, size_t count, size_t item_size);

/* Appends the decoded items to `vector`. */
#define decode_vec(source, vector)                                          \
    do {                                                                    \
        const size_t item_count = decode_item_count(source);                \
        vec_reserve_more(vector, item_count + 1);                           \
        decode_items(source, (vector)->items + (vector)->count, item_count, \
                     sizeof *(vector)->items);                              \
        (vector)->count += item_count;                                      \
    } while (false)

/* Appends the overlaps with the indices `range`, and their CIGARs. */
void encode_overlaps(const Overlaps *overlaps, Span range, ByteBuffer *bytes);

void encode_candidates(const Candidates *candidates, ByteBuffer *bytes);

/* Each appends the decoded results, and advances `*source`. */
void decode_overlaps(const char **source, Overlaps *overlaps);
void decode_candidates(const char **source, Candidates *candidates);

/* ---- dual_cache.c */

/* Where both reads of a pair need its overlaps, the earlier query stores them here, and the later
 * one does not align the pair again. Overlaps that do not fit or arrive too late are dropped: the
 * later query then computes the same ones. Access is lock-free. */
typedef struct {
    Span queries;
    _Atomic(struct CachedPair *) *lists; /* for each query */
    int64_t capacity;                    /* in bytes */
    _Atomic(int64_t) free_bytes;
} DualCache;

void init_dual_cache(DualCache *cache, Span queries, uint64_t capacity);
void free_dual_cache(DualCache *cache);

/* Stores the overlaps of each pair whose target is a pending query. `scratch` is overwritten. */
void cache_overlaps(DualCache *cache, const SeededReads *seeds, const Overlaps *overlaps,
                    ByteBuffer *scratch);

/* Appends the overlaps that were stored for `queries`, for which no more are then accepted. */
void pop_cached_overlaps(DualCache *cache, Span queries, Overlaps *overlaps);
