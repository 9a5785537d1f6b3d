/* Vector access to Differences, for the kernels.
 *
 * A branch on the type of a difference would be unpredictable. So each kernel processes a chunk of
 * differences in three branch-free steps: a scalar gather, vector arithmetic, a scalar scatter. */
#pragma once

#include "pileup/pileup.h"
#include "util/vector.h"

constexpr uint32_t CHUNK_SIZE = 64;

/* One value per difference of a chunk, padded for a vector store at the last. */
typedef struct {
    alignas(VECTOR_BYTES) int32_t values[CHUNK_SIZE + LANES_32];
} Chunk;

/* Returns the first chunk of the index range from `start` to `end`. */
ALWAYS_INLINE Span get_chunk_range(uint32_t start, uint32_t end)
{
    return (Span){start, MIN(start + CHUNK_SIZE, end)};
}

ALWAYS_INLINE I32s load_lanes(const void *source)
{
    return (I32s)vector_load(source);
}

ALWAYS_INLINE void store_lanes(void *destination, I32s lanes)
{
    vector_store(destination, (U8s)lanes);
}

ALWAYS_INLINE I32s broadcast_value(int32_t value)
{
    return (I32s){} + value;
}

/* Returns one bit per lane of `mask`, whose lanes are 0 or -1. */
ALWAYS_INLINE uint64_t get_mask_bits(I32s mask)
{
    return vector_compare_less_32(mask, broadcast_value(0));
}

/* Consecutive differences, one per lane. */
typedef struct {
    I32s position, offset;
    I32s length, query_length, row_length;
    I32s is_gap, is_insertion; /* masks */
    I32s left_shift, right_shift, error_kind;
} DifferenceLanes;

/* Loads `count` values. The other lanes repeat the first, so arithmetic on them stays in range. */
ALWAYS_INLINE I32s load_partial_lanes(const void *source, uint32_t count)
{
    const I32s lanes = load_lanes(source);
    return vector_select(vector_get_lane_indices() < (int32_t)count, lanes,
                         broadcast_value(lanes[0]));
}

/* Loads up to LANES_32 differences, from index `start` to at most `end`. */
ALWAYS_INLINE DifferenceLanes load_differences(const Differences *differences, uint32_t start,
                                               uint32_t end)
{
    const uint32_t count = end - start;
    const I32s op = load_partial_lanes(differences->ops.items + start, count);
    const I32s context = load_partial_lanes(differences->contexts.items + start, count);
    const I32s type = op & 3;
    const I32s length = op >> 2;
    return (DifferenceLanes){
        .position = load_partial_lanes(differences->positions.items + start, count),
        .offset = load_partial_lanes(differences->offsets.items + start, count),
        .length = length,
        .query_length = length & (type != CIGAR_INS),
        .row_length = length & (type != CIGAR_DEL),
        .is_gap = type >= CIGAR_INS,
        .is_insertion = type == CIGAR_INS,
        .left_shift = context & UINT8_MAX,
        .right_shift = context >> 8 & UINT8_MAX,
        .error_kind = context >> 16};
}

/* Returns indices in Pileup.change_counts; the vector form of get_change_count. */
ALWAYS_INLINE I32s get_change_indices(I32s position, I32s left_shift, I32s error_kind)
{
    return (position - left_shift) * CHANGE_TYPE_COUNT
           + vector_select(error_kind < (int32_t)FIRST_GAP_KIND, error_kind,
                           (error_kind & 1) * CHANGE_INSERTION);
}
