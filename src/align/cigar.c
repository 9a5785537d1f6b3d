#include "align/cigar.h"

#include "align/refine.h"

CigarTotals sum_cigar_ops(const CigarOp *ops, size_t count)
{
    /* Every target has vectors of 16 bytes, so this needs no kernel. */
    typedef uint32_t Words __attribute__((vector_size(16)));
    Words sums[CIGAR_DEL + 1] = {};
    size_t index = 0;
    for (; index + 4 <= count; index += 4) {
        Words words;
        memcpy(&words, ops + index, sizeof words);
#pragma GCC unroll 4
        for (uint32_t type = 0; type <= CIGAR_DEL; type++)
            sums[type] += words >> 2 & (Words)((words & 3) == type);
    }
    uint32_t totals[CIGAR_DEL + 1];
#pragma GCC unroll 4
    for (uint32_t type = 0; type <= CIGAR_DEL; type++)
        totals[type] = sums[type][0] + sums[type][1] + sums[type][2] + sums[type][3];
    for (; index < count; index++)
        totals[get_op_type(ops[index])] += get_op_length(ops[index]);
    return (CigarTotals){totals[CIGAR_EQUAL], totals[CIGAR_DIFF], totals[CIGAR_INS],
                         totals[CIGAR_DEL]};
}

/* Copies four operations per iteration, which compiles to one shuffle. */
static void copy_reversed(CigarOp *restrict out, const CigarOp *restrict ops, size_t count)
{
    for (; count >= 4; count -= 4, out += 4) {
        const CigarOp *group = ops + count - 4;
        out[0].word = group[3].word;
        out[1].word = group[2].word;
        out[2].word = group[1].word;
        out[3].word = group[0].word;
    }
    while (count > 0)
        *out++ = ops[--count];
}

void append_cigar(Cigar *cigar, CigarView suffix)
{
    if (suffix.count == 0)
        return;
    vec_reserve_more(cigar, suffix.count);
    const CigarOp first = get_view_op(suffix, 0);
    push_cigar_op(cigar, get_op_type(first), get_op_length(first));
    CigarOp *out = cigar->items + cigar->count - 1;
    if (suffix.is_transposed) {
        for (size_t i = 1; i < suffix.count; i++)
            out[i] = get_view_op(suffix, i);
    } else if (suffix.is_reversed) {
        copy_reversed(out + 1, suffix.ops, suffix.count - 1);
    } else {
        memcpy(out + 1, suffix.ops + 1, (suffix.count - 1) * sizeof *out);
    }
    cigar->count += suffix.count - 1;
}

void trim_cigar_end(Cigar *alignment, EndTrim trim)
{
    if (trim.query == 0)
        return;
    vec_reserve_more(alignment, 3);
    /* The bases still to remove. One extra pair is removed, and appended again as a match. */
    int64_t query = (int64_t)trim.query + 1;
    int64_t target = (int64_t)trim.target + 1;
    while (query > 0 || target > 0) {
        const CigarOp last = alignment->items[--alignment->count];
        const bool uses_query = get_op_type(last) != CIGAR_DEL;
        const bool uses_target = get_op_type(last) != CIGAR_INS;
        const int64_t required = MAX(uses_query ? query : 0, uses_target ? target : 0);
        const bool can_complete = (uses_query || query <= 0) && (uses_target || target <= 0);
        const uint32_t removed =
            can_complete ? (uint32_t)MIN(required, get_op_length(last)) : get_op_length(last);
        push_cigar_op(alignment, get_op_type(last), get_op_length(last) - removed);
        query -= uses_query ? removed : 0;
        target -= uses_target ? removed : 0;
    }
    push_cigar_op(alignment, CIGAR_INS, (uint32_t)-query);
    push_cigar_op(alignment, CIGAR_DEL, (uint32_t)-target);
    push_cigar_op(alignment, CIGAR_EQUAL, 1);
}
