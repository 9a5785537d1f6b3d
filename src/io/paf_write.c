#include <math.h>

#include "io/paf.h"

/* An upper bound on the bytes of a record, excluding its names and CIGAR. */
constexpr size_t MAX_FIXED_BYTES = 256;
constexpr size_t MAX_CIGAR_OP_BYTES = 11;
constexpr uint32_t DIVERGENCE_SCALE = 10'000; /* dv has four decimals */

#define write_literal(cursor, literal) \
    write_view(cursor, (StringView){literal, sizeof(literal) - 1})

static char *write_column(char *cursor, uint64_t value)
{
    *cursor++ = '\t';
    return write_decimal(cursor, value);
}

static char *write_side(char *cursor, const PafSide *side)
{
    cursor = write_view(cursor, side->name);
    cursor = write_column(cursor, side->length);
    cursor = write_column(cursor, side->span.start);
    return write_column(cursor, side->span.end);
}

static char *write_divergence(char *cursor, uint64_t edit_count, uint64_t length)
{
    const uint64_t scaled = (edit_count * DIVERGENCE_SCALE + length / 2) / length;
    cursor = write_decimal(cursor, scaled / DIVERGENCE_SCALE);
    /* A leading 1 preserves the fraction's leading zeros, and then becomes the decimal point. */
    char *end = write_decimal(cursor, DIVERGENCE_SCALE + scaled % DIVERGENCE_SCALE);
    *cursor = '.';
    return end;
}

static char *write_dv_tag(char *cursor, uint32_t edit_count, uint32_t length)
{
    return write_divergence(write_literal(cursor, "\tdv:f:"), edit_count, length);
}

/* The decimal digits of each number below 1,000, with their count in the last byte. */
#define DIGITS(a, b, c)                                                                \
    {'0' + (a) + !(a) * ((b) + !(b) * (c)), '0' + !!(a) * (b) + !(a) * (c), '0' + (c), \
     3 - !(a) - !((a) | (b))}
#define REPEAT_ONES(a, b)                                                                \
    DIGITS(a, b, 0), DIGITS(a, b, 1), DIGITS(a, b, 2), DIGITS(a, b, 3), DIGITS(a, b, 4), \
        DIGITS(a, b, 5), DIGITS(a, b, 6), DIGITS(a, b, 7), DIGITS(a, b, 8), DIGITS(a, b, 9)
#define REPEAT_TENS(a)                                                                             \
    REPEAT_ONES(a, 0), REPEAT_ONES(a, 1), REPEAT_ONES(a, 2), REPEAT_ONES(a, 3), REPEAT_ONES(a, 4), \
        REPEAT_ONES(a, 5), REPEAT_ONES(a, 6), REPEAT_ONES(a, 7), REPEAT_ONES(a, 8),                \
        REPEAT_ONES(a, 9)
static const uint8_t decimal_table[][4] = {
    REPEAT_TENS(0), REPEAT_TENS(1), REPEAT_TENS(2), REPEAT_TENS(3), REPEAT_TENS(4),
    REPEAT_TENS(5), REPEAT_TENS(6), REPEAT_TENS(7), REPEAT_TENS(8), REPEAT_TENS(9)};

/* Lengths have an unpredictable digit count, so a table lookup is faster than a branch. */
ALWAYS_INLINE char *write_cigar(char *cursor, const CigarOp *ops, size_t count, CigarStyle style)
{
    const char *symbols = style == CIGAR_EQX ? "=XID" : "MMID";
    for (size_t i = 0; i < count; i++) {
        const CigarOp op = ops[i];
        uint32_t length = get_op_length(op);
        /* Merges = and X into M. Both have bit 1 clear. */
        while (style == CIGAR_MATCH && i + 1 < count && ((op.word | ops[i + 1].word) & 2) == 0)
            length += get_op_length(ops[++i]);
        if (length < ARRAY_LENGTH(decimal_table)) {
            memcpy(cursor, decimal_table[length], sizeof *decimal_table);
            cursor += decimal_table[length][3];
        } else {
            cursor = write_decimal(cursor, length);
        }
        *cursor++ = symbols[get_op_type(op)];
    }
    return cursor;
}

static char *write_nm_tag(char *cursor, const PafOverlap *overlap)
{
    if (overlap->is_estimate)
        return cursor;
    return write_decimal(write_literal(cursor, "\tNM:i:"), overlap->edit_count);
}

static char *write_phase_tags(char *cursor, const PhaseTags *tags)
{
    cursor = write_literal(cursor, "\tph:A:");
    *cursor++ = "USD"[tags->call];
    cursor = write_decimal(write_literal(cursor, "\tis:i:"), tags->site_count);
    return write_decimal(write_literal(cursor, "\tid:i:"), tags->differing_count);
}

static int64_t score_cigar_op(CigarOp op, const Scoring *scoring)
{
    const int64_t length = get_op_length(op);
    if (is_indel_op(get_op_type(op)))
        return -MIN(scoring->open[0] + length * scoring->extend[0],
                    scoring->open[1] + length * scoring->extend[1]);
    return get_op_type(op) == CIGAR_EQUAL ? length * scoring->match : -length * scoring->mismatch;
}

double compute_peak_score(const PafOverlap *overlap)
{
    const Scoring *scoring = overlap->scoring;
    double score = 0;
    double peak_score = 0;
    for (size_t i = 0; i < overlap->cigar_op_count; i++) {
        const CigarOp op = overlap->cigar_ops[i];
        if (is_indel_op(get_op_type(op)))
            score -= scoring->open[0] + scoring->extend[0] * log2(1.0 + get_op_length(op));
        else
            score += (double)score_cigar_op(op, scoring);
        score = MAX(score, 0);
        peak_score = MAX(peak_score, score);
    }
    return peak_score;
}

/* Writes AS, preceded by de: the divergence with each gap counted as one column and one edit. */
static char *write_alignment_tags(char *cursor, const PafOverlap *overlap)
{
    int64_t score = 0;
    uint64_t column_count = 0;
    uint64_t edit_count = 0;
    for (size_t i = 0; i < overlap->cigar_op_count; i++) {
        const CigarOp op = overlap->cigar_ops[i];
        const uint32_t length = is_indel_op(get_op_type(op)) ? 1 : get_op_length(op);
        score += score_cigar_op(op, overlap->scoring);
        column_count += length;
        edit_count += get_op_type(op) == CIGAR_EQUAL ? 0 : length;
    }
    cursor = write_divergence(write_literal(cursor, "\tde:f:"), edit_count, MAX(column_count, 1));
    cursor = score < 0 ? write_literal(cursor, "\tAS:i:-") : write_literal(cursor, "\tAS:i:");
    return write_decimal(cursor, (uint64_t)llabs(score));
}

/* Writes cm, s1, dv and NM. minimap2's dv is the probability that a base has one or more edits,
 * 1 - exp(-edit_count / length). */
static char *write_minimap2_tags(char *cursor, const PafOverlap *overlap, uint32_t length,
                                 uint64_t match_count)
{
    cursor = write_decimal(write_literal(cursor, "\tcm:i:"), overlap->hit_count);
    cursor = write_decimal(write_literal(cursor, "\ts1:i:"), match_count);
    const uint32_t scaled_divergence =
        (uint32_t)lround(-expm1(-(double)overlap->edit_count / length) * DIVERGENCE_SCALE);
    return write_nm_tag(write_dv_tag(cursor, scaled_divergence, DIVERGENCE_SCALE), overlap);
}

void append_paf_record(ByteBuffer *text, const PafOverlap *overlap, CigarStyle style)
{
    const size_t op_count = style == CIGAR_NONE ? 0 : overlap->cigar_op_count;
    vec_reserve_more(text, overlap->query.name.length + overlap->target.name.length
                               + MAX_FIXED_BYTES + MAX_CIGAR_OP_BYTES * op_count);
    const uint32_t length =
        MAX(get_span_length(overlap->query.span), get_span_length(overlap->target.span));
    const CigarTotals totals = op_count > 0 ? sum_cigar_ops(overlap->cigar_ops, op_count)
                                            : (CigarTotals){.matches = length};
    const uint64_t block_length =
        (uint64_t)totals.matches + totals.mismatches + totals.insertions + totals.deletions;
    const uint64_t match_count = block_length - overlap->edit_count;

    char *cursor = write_side(text->items + text->count, &overlap->query);
    cursor = overlap->strand == STRAND_FORWARD ? write_literal(cursor, "\t+\t")
                                               : write_literal(cursor, "\t-\t");
    cursor = write_side(cursor, &overlap->target);
    cursor = write_column(cursor, match_count);
    cursor = write_column(cursor, block_length);
    cursor = write_column(cursor, overlap->mapping_quality);
    cursor = write_literal(cursor, "\ttp:A:");
    *cursor++ = overlap->is_primary ? 'P' : 'S';
    if (overlap->hit_count > 0)
        cursor = write_minimap2_tags(cursor, overlap, length, match_count);
    else
        cursor = write_dv_tag(write_nm_tag(cursor, overlap), overlap->edit_count, length);
    if (overlap->phase != nullptr)
        cursor = write_phase_tags(cursor, overlap->phase);
    if (op_count > 0 && overlap->scoring != nullptr)
        cursor = write_alignment_tags(cursor, overlap);
    if (op_count > 0) {
        cursor = write_literal(cursor, "\tcg:Z:");
        cursor = style == CIGAR_EQX
                     ? write_cigar(cursor, overlap->cigar_ops, op_count, CIGAR_EQX)
                     : write_cigar(cursor, overlap->cigar_ops, op_count, CIGAR_MATCH);
    }
    *cursor++ = '\n';
    text->count = (size_t)(cursor - text->items);
}
