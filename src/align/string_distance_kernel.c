/* The kernels of align/distance.h for byte strings. */
#include "align/distance.h"
#include "align/myers_lanes.h"

void KERNEL(build_match_mask)(StringView query, char character, uint64_t *mask,
                              uint64_t *unassigned)
{
    for (size_t word = 0; 64 * word < query.length; word++) {
        uint64_t matches = 0;
        for (uint32_t bit = 0; bit < 64; bit += VECTOR_BYTES) {
            const U8s chars = vector_load(query.start + 64 * word + bit);
            matches |= vector_movemask_8((U8s)(chars == (uint8_t)character)) << bit;
        }
        mask[word] = matches & unassigned[word];
        unassigned[word] &= ~matches;
    }
}

/* ---- Furthest-reaching diagonals. A diagonal is column - row. */

/* Returns the first mismatching row from `row` on, or the last row of the diagonal. */
ALWAYS_INLINE int32_t skip_matches(StringView a, StringView b, int32_t diagonal, int32_t row)
{
    const int32_t last_row = MIN((int32_t)a.length, (int32_t)b.length - diagonal);
    for (; row < last_row; row += VECTOR_BYTES) {
        const uint64_t mismatches = vector_movemask_8(
            (U8s)(vector_load(a.start + row) != vector_load(b.start + row + diagonal)));
        if (mismatches != 0)
            return MIN(row + (int32_t)count_trailing_zeros(mismatches), last_row);
    }
    return last_row;
}

uint32_t KERNEL(compute_diagonal_distance)(StringView a, StringView b, uint32_t max_distance)
{
    constexpr int32_t UNREACHED = -2;
    const int32_t end_diagonal = (int32_t)b.length - (int32_t)a.length;
    if ((uint32_t)abs(end_diagonal) > max_distance)
        return max_distance + 1;
    int32_t rows[2 * MAX_DIAGONAL_DISTANCE + 3];
    for (size_t i = 0; i < ARRAY_LENGTH(rows); i++)
        rows[i] = UNREACHED;
    int32_t *furthest = rows + ARRAY_LENGTH(rows) / 2;
    furthest[0] = -1;
    for (int32_t edits = 0; edits <= (int32_t)max_distance; edits++) {
        /* Only diagonals of the matrix from which the remaining edits reach `end_diagonal`. */
        const int32_t remaining = (int32_t)max_distance - edits;
        const int32_t low = MAX(MAX(-edits, end_diagonal - remaining), -(int32_t)a.length);
        const int32_t high = MIN(MIN(edits, end_diagonal + remaining), (int32_t)b.length);
        int32_t previous = furthest[low - 1];
        for (int32_t diagonal = low; diagonal <= high; diagonal++) {
            const int32_t current = furthest[diagonal];
            const int32_t row = MAX(previous, MAX(current, furthest[diagonal + 1]) + 1);
            furthest[diagonal] = skip_matches(a, b, diagonal, row);
            previous = current;
        }
        if (furthest[end_diagonal] == (int32_t)a.length)
            return (uint32_t)edits;
    }
    return max_distance + 1;
}

/* ---- DistanceBatch */

constexpr size_t VECTOR_COUNT = DISTANCE_LANES / LANES_64;

/* The match masks of one word of the bands, and the carries from the word above it. */
typedef struct {
    alignas(VECTOR_BYTES) uint64_t eq[DISTANCE_STRIDE][DISTANCE_LANES];
    U64s ph[DISTANCE_STRIDE][VECTOR_COUNT], mh[DISTANCE_STRIDE][VECTOR_COUNT];
} StrideBuffer;

/* The masks of rows outside the matrix are arbitrary: no path to the last cell uses those rows. */
ALWAYS_INLINE void gather_match_masks(const DistanceBatch *batch, size_t word, StrideBuffer *stride)
{
    for (uint32_t lane = 0; lane < DISTANCE_LANES; lane++) {
        const DistanceLane pair = batch->lanes[lane];
        const int64_t row = pair.top + 64 * (int64_t)word;
        if ((batch->active_mask >> lane & 1) == 0 || row >= (int64_t)pair.pattern->length) {
            for (size_t column = 0; column < DISTANCE_STRIDE; column++)
                stride->eq[column][lane] = 0;
            continue;
        }
#pragma GCC unroll 16
        for (size_t column = 0; column < DISTANCE_STRIDE; column++) {
            const uint8_t *bits =
                (const uint8_t *)get_match_mask(pair.pattern, pair.target[column]);
            stride->eq[column][lane] = load_word(bits + row / 8);
        }
    }
}

/* Advances one word of the bands by a stride. Columns beyond a target's end match every row, which
 * preserves the cost of each diagonal. */
ALWAYS_INLINE void advance_word(const DistanceBatch *batch, BandWords *band, bool is_first_word,
                                StrideBuffer *restrict stride)
{
    VectorColumn deltas[VECTOR_COUNT];
    I64s last_column[VECTOR_COUNT];
#pragma GCC unroll 8
    for (size_t v = 0; v < VECTOR_COUNT; v++) {
        deltas[v].pv = (U64s)vector_load(band->pv + v * LANES_64);
        deltas[v].mv = (U64s)vector_load(band->mv + v * LANES_64);
        last_column[v] = (I64s)vector_load(batch->remaining_columns + v * LANES_64) - 1;
    }
    for (int64_t column = 0; column < DISTANCE_STRIDE; column++) {
#pragma GCC unroll 8
        for (size_t v = 0; v < VECTOR_COUNT; v++) {
            const U64s ph = is_first_word ? (U64s){} + 1 : stride->ph[column][v];
            const U64s mh = is_first_word ? (U64s){} : stride->mh[column][v];
            const U64s eq = (U64s)vector_load(stride->eq[column] + v * LANES_64)
                            | (U64s)((last_column[v] - column) >> 63);
            const VectorCarry carry = advance_myers_lanes(&deltas[v], eq, (VectorCarry){ph, mh});
            stride->ph[column][v] = carry.ph;
            stride->mh[column][v] = carry.mh;
        }
    }
#pragma GCC unroll 8
    for (size_t v = 0; v < VECTOR_COUNT; v++) {
        vector_store(band->pv + v * LANES_64, (U8s)deltas[v].pv);
        vector_store(band->mv + v * LANES_64, (U8s)deltas[v].mv);
    }
}

/* Returns the sum of the first `row_count` vertical deltas of a lane's band. */
ALWAYS_INLINE int64_t sum_lane_deltas(const BandWords *bands, uint32_t lane, uint32_t row_count)
{
    int64_t sum = 0;
    for (uint32_t row = 0; row < row_count; row += 64, bands++)
        sum += sum_deltas((MyersColumn){bands->pv[lane], bands->mv[lane]}, row_count - row);
    return sum;
}

/* Returns true if the lane is finished. Costs never decrease along a diagonal, so it finishes early
 * once the cost on the last cell's diagonal exceeds `max_distance`. */
ALWAYS_INLINE bool finish_stride(DistanceBatch *batch, uint32_t lane)
{
    DistanceLane *pair = &batch->lanes[lane];
    const BandWords *bands = batch->bands.items;
    pair->top_cost += DISTANCE_STRIDE;
    pair->distance = (uint32_t)(pair->top_cost
                                + sum_lane_deltas(bands, lane, pair->end_offset + DISTANCE_STRIDE));
    pair->top_cost += sum_lane_deltas(bands, lane, DISTANCE_STRIDE);
    pair->top += DISTANCE_STRIDE;
    pair->target += DISTANCE_STRIDE;
    batch->remaining_columns[lane] -= DISTANCE_STRIDE;
    return (batch->remaining_columns[lane] <= 0) | (pair->distance > pair->max_distance);
}

ALWAYS_INLINE void shift_words(uint64_t *words, U64s next)
{
    const U64s shifted = (U64s)vector_load(words) >> DISTANCE_STRIDE;
    vector_store(words, (U8s)(shifted | next << (64 - DISTANCE_STRIDE)));
}

/* Moves the bands down by a stride. The new rows are treated as reached by gaps. */
ALWAYS_INLINE void shift_bands(BandWords *bands, size_t word_count)
{
    for (BandWords *band = bands; band < bands + word_count; band++) {
        const bool is_last = band + 1 == bands + word_count;
        for (size_t i = 0; i < DISTANCE_LANES; i += LANES_64) {
            shift_words(band->pv + i, is_last ? ~(U64s){} : (U64s)vector_load(band[1].pv + i));
            shift_words(band->mv + i, is_last ? (U64s){} : (U64s)vector_load(band[1].mv + i));
        }
    }
}

uint32_t KERNEL(advance_distance_batch)(DistanceBatch *batch)
{
    StrideBuffer stride;
    for (size_t word = 0; word < batch->bands.count; word++) {
        gather_match_masks(batch, word, &stride);
        if (word == 0)
            advance_word(batch, batch->bands.items, true, &stride);
        else
            advance_word(batch, batch->bands.items + word, false, &stride);
    }
    uint32_t finished_mask = 0;
    for (uint32_t mask = batch->active_mask; mask != 0; mask &= mask - 1) {
        const uint32_t lane = count_trailing_zeros(mask);
        finished_mask |= (uint32_t)finish_stride(batch, lane) << lane;
    }
    shift_bands(batch->bands.items, batch->bands.count);
    return finished_mask;
}
