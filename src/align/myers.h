/* Myers' bit-parallel edit distance (J. ACM 46, 1999), with the paper's names. Adjacent cells
 * differ by at most 1, so two bit vectors describe 64 rows of a column. */
#pragma once

#include "align/cigar.h"
#include "util/numbers.h"

/* Vertical deltas. Bit i of `pv` (`mv`) is set if row i + 1 costs 1 more (less) than row i. */
typedef struct {
    uint64_t pv, mv;
} MyersColumn;

/* The horizontal delta of one row: `ph` (`mh`) is 1 if its cost increases (decreases), else 0. */
typedef struct {
    uint64_t ph, mh;
} MyersCarry;

/* The boundary conditions of a global alignment. */
constexpr MyersColumn MYERS_FIRST_COLUMN = {UINT64_MAX, 0};
constexpr MyersCarry MYERS_FIRST_ROW = {1, 0};

/* Advances to the next column, whose character matches the rows in `eq`. `carry` is the delta of
 * the row above these 64. Returns the delta of the last row. */
static inline MyersCarry advance_myers(MyersColumn *column, uint64_t eq, MyersCarry carry)
{
    /* The operations are rearranged to shorten the dependency chain through pv. The carries of
     * `sum` equal mh << 1. */
    const uint64_t xv = eq | column->mv;
    const uint64_t pv = column->pv;
    const uint64_t eq_pv = (eq | carry.mh) & pv;
    const uint64_t sum = eq_pv + pv;
    const uint64_t not_ph = (sum | (eq | carry.mh | pv)) & ~column->mv;
    const uint64_t not_ph_shifted = 2 * not_ph + (carry.ph ^ 1);
    column->pv = ((eq_pv ^ pv ^ sum) | carry.mh) | (not_ph_shifted & ~xv);
    column->mv = xv & ~not_ph_shifted;
    return (MyersCarry){~not_ph >> 63, (eq_pv | (pv & ~sum)) >> 63};
}

/* Returns the sum of the first `row_count` vertical deltas. */
static inline int32_t sum_deltas(MyersColumn column, uint32_t row_count)
{
    const uint64_t mask = make_low_mask(row_count);
    return (int32_t)count_set_bits(column.pv & mask) - (int32_t)count_set_bits(column.mv & mask);
}

/* Returns the last operation of an optimal path to row `bit` of the `current` column. */
static inline CigarOpType get_traceback_op(MyersColumn previous, MyersColumn current, uint64_t eq,
                                           uint32_t bit)
{
    if (eq >> bit & 1)
        return CIGAR_EQUAL;
    if (current.pv >> bit & 1)
        return CIGAR_INS;
    return previous.mv >> bit & 1 ? CIGAR_DEL : CIGAR_DIFF;
}
