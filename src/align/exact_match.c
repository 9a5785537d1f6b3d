/* Bit-parallel search for a short exact match near the main diagonal. */
#include "align/refine.h"

/* The diagonals searched on each side of the main diagonal. */
constexpr uint32_t DIAGONAL_RADIUS = 12;

/* Returns one bit per position at which an exact match of `match_length` (4 to 12) bases starts. */
static uint64_t find_match_starts(DnaWord query, DnaWord target, uint32_t match_length)
{
    uint64_t matches = ~find_mismatches(query, target);
    matches &= matches >> 1;
    matches &= matches >> 2;
    return matches & matches >> (match_length - 4) / 2 & matches >> (match_length - 4);
}

/* Returns the 64 bases from `offset` (less than 64) of two consecutive words. */
static DnaWord extract_word(const DnaWord *words, uint32_t offset)
{
    return (DnaWord){words[0].low >> offset | words[1].low << 1 << (63 - offset),
                     words[0].high >> offset | words[1].high << 1 << (63 - offset),
                     words[0].ambiguous >> offset | words[1].ambiguous << 1 << (63 - offset)};
}

/* Returns DIAGONAL_RADIUS plus element `rank` of the sequence 0, -1, 1, -2, 2, ... */
static uint32_t get_diagonal_offset(uint32_t rank)
{
    return rank % 2 ? DIAGONAL_RADIUS - (rank + 1) / 2 : DIAGONAL_RADIUS + rank / 2;
}

bool find_exact_match(const DnaSlice *query, const DnaSlice *target, uint32_t first_row,
                      uint32_t row_count, uint32_t match_length, EndTrim *match_start)
{
    const uint32_t length = MIN(query->length, target->length);
    for (uint32_t row = first_row;
         row < first_row + row_count && row + match_length + DIAGONAL_RADIUS <= length;
         row += 64 - match_length) {
        const DnaWord query_word = load_slice_word(query, row);
        const int64_t first = (int64_t)target->start + row - DIAGONAL_RADIUS;
        const DnaWord target_words[] = {
            load_dna_word(target->dna, target->strand, first),
            load_dna_word(target->dna, target->strand, MIN(first + 64, target->dna->length))};
        const uint32_t start_count = MIN(length - row - match_length - DIAGONAL_RADIUS + 1, 64);
        uint32_t best = start_count;
        /* Diagonal d requires |d| gap bases, so it cannot improve on a match in row |d|. */
        for (uint32_t rank = 0; rank <= 2 * DIAGONAL_RADIUS && rank / 2 < row + best && best > 0;
             rank++) {
            const uint32_t offset = get_diagonal_offset(rank);
            const uint64_t starts =
                find_match_starts(query_word, extract_word(target_words, offset), match_length)
                & ~make_low_mask(DIAGONAL_RADIUS - MIN(row + offset, DIAGONAL_RADIUS));
            if ((starts & make_low_mask(best)) != 0) {
                best = count_trailing_zeros(starts);
                *match_start = (EndTrim){row + best, row + best + offset - DIAGONAL_RADIUS};
            }
        }
        if (best < start_count)
            return true;
    }
    return false;
}

bool has_exact_match(const DnaSlice *query, const DnaSlice *target, uint32_t match_length)
{
    const DnaWord query_word = load_slice_word(query, 0);
    const DnaWord target_words[] = {load_slice_word(target, -(int64_t)DIAGONAL_RADIUS),
                                    load_slice_word(target, 64 - DIAGONAL_RADIUS)};
    for (uint32_t rank = 0; rank <= 2 * DIAGONAL_RADIUS; rank++) {
        const DnaWord target_word = extract_word(target_words, get_diagonal_offset(rank));
        if (find_match_starts(query_word, target_word, match_length) != 0)
            return true;
    }
    return false;
}
