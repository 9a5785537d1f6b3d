/* align/end_search.h with one extension in each 64-bit lane. For *_kernel.c files only. */
#pragma once

#include "align/end_search.h"
#include "align/myers_lanes.h"

constexpr uint32_t END_LANES = 8;

typedef struct {
    EndSearch items[END_LANES];
    uint32_t count;
} EndSearchBatch;

typedef union {
    U64s vector[END_LANES / LANES_64];
    uint64_t lane[END_LANES];
} EndLanes;

/* One stride of each search. A candidate is a cell near the center that ends a maximal match of at
 * least END_MATCH_LENGTH and is a local minimum of its column. Candidates are few and their
 * positions are unpredictable, so the vector pass only marks them, and a scalar pass scores them.
 */
typedef struct {
    EndLanes query[PLANE_COUNT], target[PLANE_COUNT]; /* from load_stored_slice_word() */
    EndLanes query_reverse, target_reverse;           /* all ones on the reverse strand */
    EndLanes invalid_rows;                            /* beyond the query's end */
    EndLanes center_rows, match_ends[END_MATCH_LENGTH];
    struct {
        EndLanes pv, mv, match_ends, candidates;
    } columns[MAX_STRIDE + 1];
    EndLanes candidate_columns; /* one bit per column that has a candidate */
} EndStride;

ALWAYS_INLINE void load_end_lane(EndStride *stride, uint32_t lane, const EndSearch *search)
{
    const Extension *extension = search->extension;
    const DnaWord query = load_stored_slice_word(&extension->query, (int64_t)search->band.top
                                                                        - get_start_row(extension));
    const DnaWord target = load_stored_slice_word(&extension->target, search->column);
    stride->query[PLANE_LOW].lane[lane] = query.low;
    stride->query[PLANE_HIGH].lane[lane] = query.high;
    stride->query[PLANE_AMBIGUOUS].lane[lane] = query.ambiguous;
    stride->target[PLANE_LOW].lane[lane] = target.low;
    stride->target[PLANE_HIGH].lane[lane] = target.high;
    stride->target[PLANE_AMBIGUOUS].lane[lane] = target.ambiguous;
    stride->query_reverse.lane[lane] = -(uint64_t)extension->query.strand;
    stride->target_reverse.lane[lane] = -(uint64_t)extension->target.strand;
    stride->invalid_rows.lane[lane] = ~make_low_mask(get_last_row(extension) - search->band.top);
    stride->center_rows.lane[lane] = get_center_rows(search->params, search->column);
    for (uint32_t n = 0; n < END_MATCH_LENGTH; n++)
        stride->match_ends[n].lane[lane] = search->match_ends[n];
    stride->columns[0].pv.lane[lane] = search->band.deltas.pv;
    stride->columns[0].mv.lane[lane] = search->band.deltas.mv;
}

/* Shifts out the sign bit of each lane, and returns it broadcast over the lane. */
ALWAYS_INLINE U64s pop_sign_mask(U64s *bits)
{
    const U64s mask = (U64s)((I64s)*bits >> 63);
    *bits += *bits;
    return mask;
}

ALWAYS_INLINE void mark_end_candidates(EndStride *stride, uint32_t v, uint32_t column_count)
{
    const U64s query_reverse = stride->query_reverse.vector[v];
    const U64s target_reverse = stride->target_reverse.vector[v];
    U64s query[PLANE_COUNT];
    U64s target[PLANE_COUNT]; /* the first column is in the sign bit */
    U64s match_ends[END_MATCH_LENGTH];
#pragma GCC unroll 3
    for (Plane plane = 0; plane < PLANE_COUNT; plane++) {
        query[plane] = reverse_masked_lanes(stride->query[plane].vector[v], query_reverse);
        target[plane] = reverse_masked_lanes(stride->target[plane].vector[v], ~target_reverse);
    }
    query[PLANE_HIGH] ^= query_reverse ^ target_reverse;
    query[PLANE_AMBIGUOUS] |= stride->invalid_rows.vector[v];
#pragma GCC unroll 4
    for (uint32_t n = 0; n < END_MATCH_LENGTH; n++)
        match_ends[n] = stride->match_ends[n].vector[v];
    VectorColumn deltas = {stride->columns[0].pv.vector[v], stride->columns[0].mv.vector[v]};
    U64s center_rows = stride->center_rows.vector[v];
    U64s candidate_columns = {0};
    for (uint32_t column = 0; column < column_count; column++, center_rows += center_rows) {
        const U64s eq = ~((query[PLANE_LOW] ^ pop_sign_mask(&target[PLANE_LOW]))
                          | (query[PLANE_HIGH] ^ pop_sign_mask(&target[PLANE_HIGH]))
                          | query[PLANE_AMBIGUOUS] | pop_sign_mask(&target[PLANE_AMBIGUOUS]));
        const U64s candidates =
            match_ends[END_MATCH_LENGTH - 1] & ~((eq | deltas.mv) >> 1 | deltas.pv) & center_rows;
        candidate_columns = candidate_columns + candidate_columns - (U64s)(candidates != 0);
#pragma GCC unroll 4
        for (uint32_t n = END_MATCH_LENGTH - 1; n > 0; n--)
            match_ends[n] = (match_ends[n - 1] + match_ends[n - 1]) & eq;
        match_ends[0] = eq;
        advance_myers_word(&deltas, eq, false);
        stride->columns[column].candidates.vector[v] = candidates;
        stride->columns[column + 1].pv.vector[v] = deltas.pv;
        stride->columns[column + 1].mv.vector[v] = deltas.mv;
        stride->columns[column + 1].match_ends.vector[v] = match_ends[END_MATCH_LENGTH - 1];
    }
#pragma GCC unroll 4
    for (uint32_t n = 0; n < END_MATCH_LENGTH; n++)
        stride->match_ends[n].vector[v] = match_ends[n];
    stride->candidate_columns.vector[v] =
        vector_reverse_bits_64(candidate_columns) >> (64 - column_count);
}

ALWAYS_INLINE MyersColumn get_end_deltas(const EndStride *stride, uint32_t lane, uint32_t column)
{
    return (MyersColumn){stride->columns[column].pv.lane[lane],
                         stride->columns[column].mv.lane[lane]};
}

/* Scores the candidates of one lane. Returns true if another stride follows. */
ALWAYS_INLINE bool score_end_candidates(const EndStride *stride, uint32_t lane, EndSearch *search)
{
    const uint32_t column_count = count_search_columns(search);
    for (uint64_t mask = stride->candidate_columns.lane[lane] & make_low_mask(column_count);
         mask != 0; mask &= mask - 1) {
        const uint32_t column = count_trailing_zeros(mask);
        update_best_end(search, column, get_end_deltas(stride, lane, column),
                        stride->columns[column].candidates.lane[lane]);
    }
    /* A partial stride is the last one, so only the last element of match_ends must be exact. */
    for (uint32_t n = 0; n + 1 < END_MATCH_LENGTH; n++)
        search->match_ends[n] = stride->match_ends[n].lane[lane];
    search->match_ends[END_MATCH_LENGTH - 1] = stride->columns[column_count].match_ends.lane[lane];
    return finish_search_stride(search, get_end_deltas(stride, lane, column_count));
}

/* Advances each search of a nonempty batch by one stride, and removes those that finish. */
static inline void advance_end_searches(EndSearchBatch *batch)
{
    EndStride stride;
    const uint32_t count = batch->count;
    for (uint32_t lane = 0; lane < count || lane % LANES_64 != 0; lane++)
        load_end_lane(&stride, lane, &batch->items[lane < count ? lane : 0]);
    for (uint32_t lane = 0; lane < count; lane += LANES_64)
        mark_end_candidates(&stride, lane / LANES_64, batch->items[0].params->stride);
    batch->count = 0;
    for (uint32_t lane = 0; lane < count; lane++) {
        EndSearch *search = &batch->items[lane];
        if (score_end_candidates(&stride, lane, search))
            batch->items[batch->count++] = *search;
    }
}
