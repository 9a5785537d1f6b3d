/* extend_wavefront(): alternates between a vectorized exact match and a step that crosses a few
 * edits by furthest-reaching diagonals (Landau and Vishkin). */
#include "align/slice_buffer.h"

/* A step crosses at most MAX_STEP_EDITS edits, and ends with at least MIN_STEP_MATCH matches. */
constexpr int32_t MAX_STEP_EDITS = 4;
constexpr uint32_t MIN_STEP_MATCH = 20;

/* The rows of the furthest-reaching exact match, indexed by edit count and by row - column +
 * MAX_STEP_EDITS. */
typedef struct {
    Span matches[MAX_STEP_EDITS + 1][2 * MAX_STEP_EDITS + 1];
} Wavefronts;

/* Returns the length of the exact match from a cell, limited to BASES_PER_LOAD of either word. */
ALWAYS_INLINE uint32_t count_word_matches(DnaWord query, DnaWord target, uint32_t row,
                                          uint32_t column)
{
    return count_trailing_zeros((query.low >> row ^ target.low >> column)
                                | (query.high >> row ^ target.high >> column)
                                | query.ambiguous >> row | target.ambiguous >> column
                                | UINT64_C(1) << BASES_PER_LOAD >> MAX(row, column));
}

/* Returns the row of `diagonal` that is reached if the last of `edits` has `type`, or 0 if none. */
ALWAYS_INLINE uint32_t get_row_after_edit(const Wavefronts *fronts, int32_t edits, int32_t diagonal,
                                          CigarOpType type)
{
    const int32_t source = diagonal - (type == CIGAR_INS) + (type == CIGAR_DEL);
    if (source <= -edits || source >= edits)
        return 0;
    return fronts->matches[edits - 1][source + MAX_STEP_EDITS].end + (type != CIGAR_DEL);
}

/* Crosses the edits at the start of two words whose first bases differ. Returns the end of the
 * first exact match of MIN_STEP_MATCH bases, or all zeros if the words contain none. */
ALWAYS_INLINE Endpoint cross_edits(DnaWord query, DnaWord target, Wavefronts *fronts)
{
    fronts->matches[0][MAX_STEP_EDITS] = (Span){0, 0};
#pragma GCC unroll 4
    for (int32_t edits = 1; edits <= MAX_STEP_EDITS; edits++) {
        /* Packed as (end, match length, diagonal), so MAX selects the best without a branch. */
        uint32_t best = 0;
#pragma GCC unroll 9
        for (int32_t diagonal = -edits; diagonal <= edits; diagonal++) {
            const uint32_t row = MAX(MAX(get_row_after_edit(fronts, edits, diagonal, CIGAR_DIFF),
                                         get_row_after_edit(fronts, edits, diagonal, CIGAR_INS)),
                                     get_row_after_edit(fronts, edits, diagonal, CIGAR_DEL));
            const uint32_t column = row - (uint32_t)diagonal;
            const uint32_t length = count_word_matches(query, target, row, column);
            fronts->matches[edits][diagonal + MAX_STEP_EDITS] = (Span){row, row + length};
            best = MAX(best, (MAX(row, column) + length) << 16 | length << 8
                                 | (uint32_t)(diagonal + MAX_STEP_EDITS));
        }
        const uint32_t furthest = best >> 16;
        const int32_t diagonal = (uint8_t)best - MAX_STEP_EDITS;
        if ((uint8_t)(best >> 8) >= MIN_STEP_MATCH)
            return (Endpoint){furthest - (uint32_t)MAX(-diagonal, 0),
                              furthest - (uint32_t)MAX(diagonal, 0), (uint32_t)edits};
        if (furthest + MIN_STEP_MATCH > BASES_PER_LOAD)
            break;
    }
    return (Endpoint){};
}

/* Appends the path that cross_edits() found. Requires capacity for two operations per edit. */
static void trace_edits(const Wavefronts *fronts, Endpoint step, Cigar *alignment)
{
    CigarOpType types[MAX_STEP_EDITS];
    uint32_t match_lengths[MAX_STEP_EDITS];
    int32_t diagonal = (int32_t)step.query - (int32_t)step.target;
    for (int32_t edits = (int32_t)step.edits; edits > 0; edits--) {
        const Span match = fronts->matches[edits][diagonal + MAX_STEP_EDITS];
        /* Only deletions stay in row 0. */
        CigarOpType type = match.start == 0 ? CIGAR_DEL : CIGAR_DIFF;
        while (get_row_after_edit(fronts, edits, diagonal, type) != match.start)
            type++;
        types[edits - 1] = type;
        match_lengths[edits - 1] = get_span_length(match);
        diagonal += (type == CIGAR_DEL) - (type == CIGAR_INS);
    }
    for (uint32_t i = 0; i < step.edits; i++) {
        push_cigar_op(alignment, types[i], 1);
        push_cigar_op(alignment, CIGAR_EQUAL, match_lengths[i]);
    }
}

/* Returns the length of the exact match from `row` and `column`, at most `max_length`. */
ALWAYS_INLINE uint32_t count_matches(const SliceBuffer *query, uint32_t row,
                                     const SliceBuffer *target, uint32_t column,
                                     uint32_t max_length, bool has_ambiguous)
{
    uint32_t length = 0;
    for (; length < max_length; length += 8 * VECTOR_BYTES) {
        U64s mismatches = {0};
#pragma GCC unroll 2
        for (Plane plane = 0; plane < PLANE_AMBIGUOUS; plane++)
            mismatches |= load_buffer_vector(query, plane, row + length)
                          ^ load_buffer_vector(target, plane, column + length);
        if (has_ambiguous)
            mismatches |= load_buffer_vector(query, PLANE_AMBIGUOUS, row + length)
                          | load_buffer_vector(target, PLANE_AMBIGUOUS, column + length);
        const uint64_t nonzero_bytes =
            vector_movemask_8((U8s)((U8s)mismatches == 0)) ^ make_low_mask(VECTOR_BYTES);
        if (nonzero_bytes != 0) {
            const uint32_t byte = count_trailing_zeros(nonzero_bytes);
            length += 8 * byte + count_trailing_zeros(((U8s)mismatches)[byte]);
            break;
        }
    }
    return MIN(length, max_length);
}

/* Advances `end` through one buffer of each slice. Returns false if the wavefront stops there. */
ALWAYS_INLINE bool cross_buffer(const DnaSlice *query, const DnaSlice *target, Endpoint *end,
                                Cigar *alignment, bool has_ambiguous)
{
    SliceBuffer rows;
    SliceBuffer columns;
    Wavefronts fronts;
    uint32_t row = fill_slice_buffer(&rows, *query, end->query, has_ambiguous);
    uint32_t column = fill_slice_buffer(&columns, *target, end->target, has_ambiguous);
    while (MAX(row, column) < BUFFER_BASES) {
        const uint32_t remaining = MIN(query->length - end->query, target->length - end->target);
        const uint32_t max_length = MIN(remaining, BUFFER_BASES - MAX(row, column));
        const uint32_t length =
            count_matches(&rows, row, &columns, column, max_length, has_ambiguous);
        *end = add_endpoints(*end, (Endpoint){length, length, 0});
        if (alignment != nullptr)
            push_cigar_op(alignment, CIGAR_EQUAL, length);
        if (length == max_length && length < remaining)
            break;
        if (remaining - length < BASES_PER_LOAD)
            return false;
        row += length;
        column += length;
        const Endpoint step =
            cross_edits(load_buffer_word(&rows, row / 8, row % 8, has_ambiguous),
                        load_buffer_word(&columns, column / 8, column % 8, has_ambiguous), &fronts);
        if (step.edits == 0)
            return false;
        if (alignment != nullptr)
            trace_edits(&fronts, step, alignment);
        *end = add_endpoints(*end, step);
        row += step.query;
        column += step.target;
    }
    return true;
}

void KERNEL(extend_wavefront)(const DnaSlice *query, const DnaSlice *target, Endpoint *end,
                              Cigar *alignment)
{
    constexpr uint32_t MAX_BUFFER_OPS =
        (BUFFER_BASES / MIN_STEP_MATCH + 1) * (2 * MAX_STEP_EDITS + 1);
    const bool has_ambiguous = has_ambiguous_bases(query, target);
    Endpoint cell = {};
    if (alignment != nullptr)
        alignment->count = 0;
    for (bool continues = true; continues;) {
        if (alignment != nullptr)
            vec_reserve_more(alignment, MAX_BUFFER_OPS);
        continues = has_ambiguous          ? cross_buffer(query, target, &cell, alignment, true)
                    : alignment == nullptr ? cross_buffer(query, target, &cell, nullptr, false)
                                           : cross_buffer(query, target, &cell, alignment, false);
    }
    *end = cell;
}
