/* CIGAR: an alignment of a query and a target as run-length encoded operations. Throughout align/,
 * the query is the rows of the DP matrix and the target is its columns. */
#pragma once

#include <stdint.h>

#include "util/memory.h"

typedef enum {
    CIGAR_EQUAL,
    CIGAR_DIFF,
    CIGAR_INS, /* consumes only the query */
    CIGAR_DEL, /* consumes only the target */
} CigarOpType;

/* length << 2 | type. Bit fields would cause store-forwarding stalls. */
typedef struct {
    uint32_t word;
} CigarOp;

typedef VEC(CigarOp) Cigar;

/* Borrowed operations. `is_transposed` exchanges the query and the target. */
typedef struct {
    const CigarOp *ops;
    size_t count;
    bool is_reversed, is_transposed;
} CigarView;

static inline CigarOp make_op(CigarOpType type, uint32_t length)
{
    return (CigarOp){length << 2 | type};
}

static inline CigarOpType get_op_type(CigarOp op)
{
    return op.word & 3;
}

static inline uint32_t get_op_length(CigarOp op)
{
    return op.word >> 2;
}

static inline uint32_t get_op_query_length(CigarOp op)
{
    return get_op_length(op) * (get_op_type(op) != CIGAR_DEL);
}

static inline uint32_t get_op_target_length(CigarOp op)
{
    return get_op_length(op) * (get_op_type(op) != CIGAR_INS);
}

static inline bool is_indel_op(CigarOpType type)
{
    return type >= CIGAR_INS;
}

/* Appends an operation, or extends the last one if it has the same type. `cigar` must have capacity
 * for one more. */
static inline void push_cigar_op(Cigar *cigar, CigarOpType type, uint32_t length)
{
    if (cigar->count > 0 && get_op_type(vec_last(cigar)) == type)
        vec_last(cigar) = make_op(type, get_op_length(vec_last(cigar)) + length);
    else if (length > 0)
        cigar->items[cigar->count++] = make_op(type, length);
}

static inline void swap_cigars(Cigar *a, Cigar *b)
{
    const Cigar first = *a;
    *a = *b;
    *b = first;
}

static inline CigarView make_cigar_view(const Cigar *cigar, bool is_reversed)
{
    return (CigarView){cigar->items, cigar->count, is_reversed, false};
}

static inline CigarOp get_view_op(CigarView view, size_t index)
{
    const CigarOp op = view.ops[view.is_reversed ? view.count - 1 - index : index];
    return (CigarOp){op.word ^ (op.word >> 1 & view.is_transposed)};
}

/* The bases of a CIGAR by operation type. */
typedef struct {
    uint32_t matches, mismatches, insertions, deletions;
} CigarTotals;

CigarTotals sum_cigar_ops(const CigarOp *ops, size_t count);

static inline uint32_t count_cigar_edits(CigarView alignment)
{
    const CigarTotals totals = sum_cigar_ops(alignment.ops, alignment.count);
    return totals.mismatches + totals.insertions + totals.deletions;
}

/* Appends `suffix`, which must not point into `cigar`. */
void append_cigar(Cigar *cigar, CigarView suffix);
