/* One stride with a different band in each 64-bit lane. A column is a long dependency chain, so
 * several vectors are interleaved. For *_kernel.c files only. */
#pragma once

#include "align/band.h"
#include "align/myers_lanes.h"

constexpr uint32_t MAX_VECTORS = VECTOR_BYTES == 64 ? 4 : 8;
/* The number of vectors whose deltas fit in the registers. */
constexpr uint32_t GROUP_SIZE = 4;

/* The input of one vector for a stride. Always fill it in place: GCC clears and copies such a
 * struct with instructions far slower than vector moves. */
typedef struct {
    U64s query[PLANE_COUNT];  /* inverted, so that bases match where both of their bits differ */
    U64s target[PLANE_COUNT]; /* repeated in each half of a lane */
    VectorColumn deltas;
} VectorTile;

ALWAYS_INLINE Plane count_planes(bool has_ambiguous)
{
    return has_ambiguous ? PLANE_COUNT : PLANE_AMBIGUOUS;
}

/* get_tile_matches() in each lane. `column_bit` has the column's bit set in each half of a lane. */
ALWAYS_INLINE U64s get_lane_matches(const VectorTile *tile, U32s column_bit, bool has_ambiguous)
{
    U64s base[PLANE_COUNT];
#pragma GCC unroll 3
    for (Plane plane = 0; plane < count_planes(has_ambiguous); plane++)
        base[plane] = (U64s)vector_has_bit((U32s)tile->target[plane], column_bit);
    U64s low = tile->query[PLANE_LOW] ^ base[PLANE_LOW];
    if (has_ambiguous)
        low &= ~(tile->query[PLANE_AMBIGUOUS] | base[PLANE_AMBIGUOUS]);
    return vector_ternary_logic(XOR_AND, base[PLANE_HIGH], tile->query[PLANE_HIGH], low);
}

/* ---- Full bands */

ALWAYS_INLINE void advance_full_group(const VectorTile *tiles, uint32_t vector_count,
                                      uint32_t stride, bool has_ambiguous, VectorColumn *results)
{
    VectorColumn deltas[GROUP_SIZE];
#pragma GCC unroll 4
    for (uint32_t v = 0; v < vector_count; v++)
        deltas[v] = (VectorColumn){tiles[v].deltas.pv, tiles[v].deltas.mv};
    for (U32s bit = (U32s){} + 1; stride > 0; stride--, bit += bit) {
#pragma GCC unroll 4
        for (uint32_t v = 0; v < vector_count; v++)
            advance_myers_word(&deltas[v], get_lane_matches(&tiles[v], bit, has_ambiguous), false);
    }
#pragma GCC unroll 4
    for (uint32_t v = 0; v < vector_count; v++) {
        results[v].pv = deltas[v].pv;
        results[v].mv = deltas[v].mv;
    }
}

/* Computes a stride in the full band. `vector_count` must be even. */
ALWAYS_INLINE void advance_full_bands(const VectorTile *tiles, uint32_t vector_count,
                                      uint32_t stride, bool has_ambiguous, VectorColumn *results)
{
    uint32_t v = 0;
    for (; !has_ambiguous && v + GROUP_SIZE <= vector_count; v += GROUP_SIZE)
        advance_full_group(tiles + v, GROUP_SIZE, stride, has_ambiguous, results + v);
    for (; v < vector_count; v += 2)
        advance_full_group(tiles + v, 2, stride, has_ambiguous, results + v);
}

/* Lane indices are reduced modulo LANES_64. */
ALWAYS_INLINE void copy_lane(U64s *out, uint32_t out_lane, const U64s *source, uint32_t source_lane)
{
    memcpy((char *)out + out_lane % LANES_64 * sizeof(uint64_t),
           (const char *)source + source_lane % LANES_64 * sizeof(uint64_t), sizeof(uint64_t));
}

/* Computes a stride in the full band for the lanes in `lane_mask`, gathered into one vector. */
ALWAYS_INLINE void advance_masked_bands(const VectorTile *tiles, uint64_t lane_mask,
                                        bool has_ambiguous, VectorColumn *results)
{
    while (lane_mask != 0) {
        VectorTile gathered;
        uint64_t remaining = lane_mask;
#pragma GCC unroll 8
        for (uint32_t i = 0; i < LANES_64; i++, remaining &= remaining - 1) {
            const uint32_t lane = count_trailing_zeros(remaining != 0 ? remaining : lane_mask);
            const VectorTile *source = &tiles[lane / LANES_64];
#pragma GCC unroll 3
            for (Plane plane = 0; plane < count_planes(has_ambiguous); plane++) {
                copy_lane(&gathered.query[plane], i, &source->query[plane], lane);
                copy_lane(&gathered.target[plane], i, &source->target[plane], lane);
            }
            copy_lane(&gathered.deltas.pv, i, &source->deltas.pv, lane);
            copy_lane(&gathered.deltas.mv, i, &source->deltas.mv, lane);
        }
        VectorColumn deltas;
        advance_full_group(&gathered, 1, MAX_STRIDE, has_ambiguous, &deltas);
        for (uint32_t i = 0; lane_mask != remaining; i++, lane_mask &= lane_mask - 1) {
            const uint32_t lane = count_trailing_zeros(lane_mask);
            copy_lane(&results[lane / LANES_64].pv, lane, &deltas.pv, i);
            copy_lane(&results[lane / LANES_64].mv, lane, &deltas.mv, i);
        }
    }
}

/* ---- Narrow bands, in 32-bit lanes: one vector contains those of two vectors of full bands */

typedef struct {
    VectorTile tile;
    U64s query_below[PLANE_COUNT]; /* the rows that have not entered the band yet */
    VectorColumn deltas_above;     /* the rows that have left it */
} NarrowBands;

/* Returns the deltas of the first column. */
ALWAYS_INLINE VectorColumn init_narrow_bands(NarrowBands *bands, const VectorTile *a,
                                             const VectorTile *b, bool has_ambiguous)
{
    bands->deltas_above.pv = bands->deltas_above.mv = (U64s){};
#pragma GCC unroll 3
    for (Plane plane = 0; plane < count_planes(has_ambiguous); plane++) {
        bands->tile.query[plane] = vector_interleave_low(a->query[plane], b->query[plane]);
        bands->query_below[plane] = vector_interleave_high(a->query[plane], b->query[plane]);
        bands->tile.target[plane] = vector_interleave_low(a->target[plane], b->target[plane]);
    }
    return (VectorColumn){vector_interleave_low(a->deltas.pv, b->deltas.pv),
                          vector_interleave_low(a->deltas.mv, b->deltas.mv)};
}

/* In each 32-bit lane, shifts out the top NARROW_STEP rows and shifts in those of `below`. */
ALWAYS_INLINE U64s shift_rows(U64s rows, U64s below)
{
    return (U64s)((U32s)rows >> NARROW_STEP | (U32s)below << (NARROW_ROWS - NARROW_STEP));
}

ALWAYS_INLINE void shift_narrow_bands(NarrowBands *bands, VectorColumn *deltas, bool has_ambiguous)
{
    const U64s zero = {0};
    bands->deltas_above.pv = shift_rows(bands->deltas_above.pv, deltas->pv);
    bands->deltas_above.mv = shift_rows(bands->deltas_above.mv, deltas->mv);
    deltas->pv = shift_rows(deltas->pv, ~zero);
    deltas->mv = shift_rows(deltas->mv, zero);
#pragma GCC unroll 3
    for (Plane plane = 0; plane < count_planes(has_ambiguous); plane++) {
        bands->tile.query[plane] = shift_rows(bands->tile.query[plane], bands->query_below[plane]);
        bands->query_below[plane] = shift_rows(bands->query_below[plane], zero);
    }
}

ALWAYS_INLINE void advance_narrow_group(const VectorTile *tiles, size_t pair_count,
                                        bool has_ambiguous, VectorColumn *results)
{
    NarrowBands bands[GROUP_SIZE];
    VectorColumn deltas[GROUP_SIZE];
#pragma GCC unroll 4
    for (size_t v = 0; v < pair_count; v++)
        deltas[v] = init_narrow_bands(&bands[v], &tiles[2 * v], &tiles[2 * v + 1], has_ambiguous);
    U32s bit = (U32s){} + 1;
    for (uint32_t column = 1; column <= MAX_STRIDE; column++, bit += bit) {
#pragma GCC unroll 4
        for (size_t v = 0; v < pair_count; v++)
            advance_myers_word(&deltas[v], get_lane_matches(&bands[v].tile, bit, has_ambiguous),
                               true);
        if (get_narrow_offset(column) == get_narrow_offset(column - 1))
            continue;
#pragma GCC unroll 4
        for (size_t v = 0; v < pair_count; v++)
            shift_narrow_bands(&bands[v], &deltas[v], has_ambiguous);
    }
#pragma GCC unroll 4
    for (size_t v = 0; v < pair_count; v++) {
        results[2 * v].pv = vector_interleave_low(bands[v].deltas_above.pv, deltas[v].pv);
        results[2 * v].mv = vector_interleave_low(bands[v].deltas_above.mv, deltas[v].mv);
        results[2 * v + 1].pv = vector_interleave_high(bands[v].deltas_above.pv, deltas[v].pv);
        results[2 * v + 1].mv = vector_interleave_high(bands[v].deltas_above.mv, deltas[v].mv);
    }
}

/* Computes a stride in the narrow band. `vector_count` must be even. */
ALWAYS_INLINE void advance_narrow_bands(const VectorTile *tiles, uint32_t vector_count,
                                        bool has_ambiguous, VectorColumn *results)
{
    if (!has_ambiguous && vector_count == MAX_VECTORS) {
        advance_narrow_group(tiles, MAX_VECTORS / 2, has_ambiguous, results);
        return;
    }
    uint32_t v = 0;
    for (; v + 4 <= vector_count; v += 4)
        advance_narrow_group(tiles + v, 2, has_ambiguous, results + v);
    for (; v < vector_count; v += 2)
        advance_narrow_group(tiles + v, 1, has_ambiguous, results + v);
}
