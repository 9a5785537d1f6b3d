/* align/myers.h with an independent matrix in each vector lane. For *_kernel.c files only. */
#pragma once

#include "util/vector.h"

typedef struct {
    U64s pv, mv;
} VectorColumn;

typedef struct {
    U64s ph, mh;
} VectorCarry;

/* advance_myers() in each lane. */
ALWAYS_INLINE VectorCarry advance_myers_lanes(VectorColumn *column, U64s eq, VectorCarry carry)
{
    const U64s xv = eq | column->mv;
    const U64s pv = column->pv;
    const U64s eq_pv = (eq | carry.mh) & pv;
    const U64s sum = eq_pv + pv;
    const U64s not_ph = (sum | (eq | carry.mh | pv)) & ~column->mv;
    const U64s not_ph_shifted = (not_ph + not_ph) | (carry.ph ^ 1);
    column->pv = ((eq_pv ^ pv ^ sum) | carry.mh) | (not_ph_shifted & ~xv);
    column->mv = xv & ~not_ph_shifted;
    return (VectorCarry){~not_ph >> 63, (eq_pv | (pv & ~sum)) >> 63};
}

/* Formulas for vector_ternary_logic(). */
#define XOR_AND(a, b, c) (((a) ^ (b)) & (c))
#define XOR_XOR(a, b, c) ((a) ^ (b) ^ (c))
#define OR_AND_NOT(a, b, c) (((a) | (b)) & ~(c))
#define AND_NOT_OR(a, b, c) (((a) & ~(b)) | (c))

/* Adds 32-bit lanes if `is_narrow`, else 64-bit lanes. */
ALWAYS_INLINE U64s add_lanes(U64s a, U64s b, bool is_narrow)
{
    return is_narrow ? (U64s)((U32s)a + (U32s)b) : a + b;
}

/* Reverses the bits of the lanes in which `mask` is all ones. */
ALWAYS_INLINE U64s reverse_masked_lanes(U64s words, U64s mask)
{
    return vector_blend(mask, vector_reverse_bits_64(words), words);
}

/* advance_myers_lanes() for a single word per column, with the carry MYERS_FIRST_ROW. This is the
 * program's hottest code. */
ALWAYS_INLINE void advance_myers_word(VectorColumn *column, U64s eq, bool is_narrow)
{
    const U64s eq_pv = eq & column->pv;
    const U64s sum = add_lanes(eq_pv, column->pv, is_narrow);
    const U64s mh_shifted = vector_ternary_logic(XOR_XOR, eq_pv, column->pv, sum);
    const U64s not_ph = vector_ternary_logic(OR_AND_NOT, eq | column->pv, sum, column->mv);
    const U64s not_ph_shifted = add_lanes(not_ph, not_ph, is_narrow);
    const U64s xv = eq | column->mv;
    column->pv = vector_ternary_logic(AND_NOT_OR, not_ph_shifted, xv, mh_shifted);
    column->mv = xv & ~not_ph_shifted;
}
