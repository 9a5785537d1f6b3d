/* left_align_indels(). Shifting an indel along a repeat changes which bases form an aligned pair,
 * but not whether pair number k matches. So the CIGAR is split into indels and mismatch boundaries,
 * both indexed by pair count. The indels are shifted, and the two lists are merged again. The order
 * of operation types is unpredictable, so no loop branches on it. Compiled as a kernel for the bit
 * manipulation instructions. */
#include "align/refine.h"
#include "util/vector.h"

/* The shift in each direction that one load can verify. */
constexpr uint32_t MAX_SHIFT = BASES_PER_LOAD / 2;

/* The sequence that contains the bases of one type of indel. */
typedef struct {
    const uint8_t *low, *high, *ambiguous;
    int64_t origin;       /* the storage position of the slice's start */
    int64_t reverse_mask; /* all ones on the reverse strand */
    uint32_t indel_bases; /* of the preceding indels of this type */
} IndelSequence;

typedef struct {
    uint32_t left, right;
} ShiftRange;

static IndelSequence make_indel_sequence(const DnaSlice *slice)
{
    const Dna *dna = slice->dna;
    const bool is_reverse = slice->strand == STRAND_REVERSE;
    return (IndelSequence){get_plane(dna, PLANE_LOW),
                           get_plane(dna, PLANE_HIGH),
                           dna->has_ambiguous ? get_plane(dna, PLANE_AMBIGUOUS) : nullptr,
                           is_reverse ? dna->length - slice->start : slice->start,
                           -(int64_t)is_reverse,
                           0};
}

ALWAYS_INLINE uint64_t load_plane_bits(const uint8_t *plane, int64_t position)
{
    return load_word(plane + (position >> 3)) >> (position & 7);
}

/* Returns how far an indel of `length` bases at `position` can shift, at most MAX_SHIFT: as far as
 * the sequence has period `length`. */
ALWAYS_INLINE ShiftRange find_shift_range(const IndelSequence *sequence, uint32_t position,
                                          uint32_t length, bool has_ambiguous)
{
    const int64_t reverse = sequence->reverse_mask;
    const int64_t a = sequence->origin + ((position ^ reverse) - reverse) - MAX_SHIFT;
    const int64_t b = a + ((length ^ reverse) - reverse);
    uint64_t mismatches =
        (load_plane_bits(sequence->low, a) ^ load_plane_bits(sequence->low, b))
        | (load_plane_bits(sequence->high, a) ^ load_plane_bits(sequence->high, b));
    if (has_ambiguous && sequence->ambiguous != nullptr)
        mismatches |=
            load_plane_bits(sequence->ambiguous, a) | load_plane_bits(sequence->ambiguous, b);
    const uint32_t down = (uint32_t)__builtin_clzll((2 * mismatches + 1) << (63 - MAX_SHIFT));
    const uint32_t up = count_trailing_zeros(mismatches >> MAX_SHIFT | UINT64_C(1) << MAX_SHIFT);
    const uint32_t swap = (down ^ up) & (uint32_t)reverse;
    return (ShiftRange){down ^ swap, up ^ swap};
}

/* Fills `scratch->indels`, after a sentinel that keeps one aligned pair at the start, and
 * `scratch->boundaries`. Returns the number of aligned pairs. */
ALWAYS_INLINE uint32_t split_cigar(CigarView cigar, bool keeps_mismatches, RefineScratch *scratch)
{
    vec_reserve(&scratch->indels, cigar.count + 2);
    vec_reserve(&scratch->boundaries, keeps_mismatches * cigar.count + 1);
    ShiftableIndel *indel = scratch->indels.items;
    uint32_t *boundary = scratch->boundaries.items;
    *indel++ = (ShiftableIndel){.pair_count = 1};
    uint32_t pair_count = 0;
    uint32_t is_mismatch = 0;
    const ptrdiff_t step = cigar.is_reversed ? -1 : 1;
    ptrdiff_t index = cigar.is_reversed ? (ptrdiff_t)cigar.count - 1 : 0;
    for (size_t i = 0; i < cigar.count; i++, index += step) {
        const CigarOp op = cigar.ops[index];
        const uint32_t is_indel = op.word >> 1 & 1;
        indel->pair_count = pair_count;
        indel->op.word = op.word ^ cigar.is_transposed;
        indel += is_indel;
        if (keeps_mismatches) {
            const uint32_t is_boundary = (op.word ^ is_mismatch) & (is_indel ^ 1);
            *boundary = pair_count;
            boundary += is_boundary;
            is_mismatch ^= is_boundary;
        }
        pair_count += get_op_length(op) & (is_indel - 1);
    }
    scratch->indels.count = (size_t)(indel - scratch->indels.items);
    scratch->boundaries.count = (size_t)(boundary - scratch->boundaries.items);
    return pair_count;
}

/* Shifts and merges `scratch->indels` in place. */
ALWAYS_INLINE void shift_indels(const SliceAlignment *alignment, bool has_ambiguous,
                                RefineScratch *scratch)
{
    IndelSequence sequences[] = {make_indel_sequence(&alignment->query),
                                 make_indel_sequence(&alignment->target)};
    ShiftableIndel *last = scratch->indels.items;
    const ShiftableIndel *end = last + scratch->indels.count;
    for (const ShiftableIndel *next = last + 1; next < end; next++) {
        const CigarOpType type = get_op_type(next->op);
        IndelSequence *sequence = &sequences[type - CIGAR_INS];
        const uint32_t indel_bases = sequence->indel_bases += get_op_length(next->op);
        uint32_t length = get_op_length(next->op);
        uint32_t pair_count = next->pair_count;
        for (;;) {
            const ShiftRange range = find_shift_range(sequence, pair_count + indel_bases - length,
                                                      length, has_ambiguous);
            const uint32_t max_pair_count = pair_count + range.right;
            const uint32_t shift = MIN(range.left, pair_count - MIN(pair_count, last->pair_count));
            pair_count -= shift;
            const bool can_merge =
                (get_op_type(last->op) == type) & (last->max_pair_count >= pair_count);
            if (!(can_merge | (shift == MAX_SHIFT))) {
                *++last = (ShiftableIndel){pair_count, max_pair_count, make_op(type, length)};
                break;
            }
            if (can_merge)
                length += get_op_length(last--->op);
        }
    }
    scratch->indels.count = (size_t)(last + 1 - scratch->indels.items);
}

/* Moves a leading indel behind the first aligned pair, if it can shift. */
static void shift_leading_indel(ShiftableIndel *indels, size_t count, uint32_t pair_count)
{
    if (count > 0 && indels[0].pair_count == 0 && indels[0].max_pair_count > 0
        && (count > 1 ? indels[1].pair_count : pair_count) > 0)
        indels[0].pair_count = 1;
}

/* Appends the CIGAR that the indels and boundaries describe. */
ALWAYS_INLINE void merge_lists(RefineScratch *scratch, uint32_t pair_count, bool keeps_mismatches,
                               Cigar *out)
{
    const size_t event_count = scratch->indels.count - 1 + scratch->boundaries.count;
    vec_reserve_more(out, event_count + scratch->indels.count + 1);
    scratch->indels.items[scratch->indels.count] = (ShiftableIndel){.pair_count = UINT32_MAX};
    scratch->boundaries.items[scratch->boundaries.count] = UINT32_MAX;
    const ShiftableIndel *indel = scratch->indels.items + 1;
    const uint32_t *boundary = scratch->boundaries.items;
    CigarOp *end = out->items + out->count;
    uint32_t done_count = 0;
    uint32_t type = CIGAR_EQUAL;
    for (size_t i = 0; i < event_count; i++) {
        const bool is_indel = !keeps_mismatches || indel->pair_count <= *boundary;
        const uint32_t next_count =
            keeps_mismatches ? MIN(indel->pair_count, *boundary) : indel->pair_count;
        const CigarOp op = indel->op;
        *end = make_op(type, next_count - done_count);
        end += next_count != done_count;
        *end = op;
        end += is_indel;
        indel += is_indel;
        boundary += !is_indel;
        type ^= !is_indel;
        done_count = next_count;
    }
    *end = make_op(type, pair_count - done_count);
    out->count = (size_t)(end - out->items) + (pair_count != done_count);
}

void KERNEL(left_align_indels)(const SliceAlignment *alignment, bool keeps_mismatches,
                               RefineScratch *scratch, Cigar *out)
{
    const uint32_t pair_count = keeps_mismatches ? split_cigar(alignment->cigar, true, scratch)
                                                 : split_cigar(alignment->cigar, false, scratch);
    if (has_ambiguous_bases(&alignment->query, &alignment->target))
        shift_indels(alignment, true, scratch);
    else
        shift_indels(alignment, false, scratch);
    shift_leading_indel(scratch->indels.items + 1, scratch->indels.count - 1, pair_count);
    if (keeps_mismatches)
        merge_lists(scratch, pair_count, true, out);
    else
        merge_lists(scratch, pair_count, false, out);
}
