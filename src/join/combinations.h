/* The exact method for short strings.
 *
 * K edits leave P - K of a string's P segments unchanged. Each choice of P - K segments is a
 * combination, and its characters are a key. A shift pattern gives the offset of each of these
 * segments in the other string. With segments of one character, the keys are the deletion
 * neighbourhoods of barcode tools. Longer segments give less selective keys, but far fewer. */
#pragma once

#include "align/distance.h"
#include "join/methods.h"

constexpr uint32_t MAX_COMBINATION_DISTANCE = MAX_DIAGONAL_DISTANCE;
constexpr uint32_t MAX_COMBINATION_SEGMENTS = 31; /* a combination is a 32-bit mask */

/* Adds to `results` the pairs whose shorter string is in `plan->combination_classes`. The hash
 * tables use about `memory_bytes`. */
void search_combinations(const JoinInput *input, const JoinPlan *plan, uint64_t memory_bytes,
                         JoinResults *results);

/* shift_patterns.c */

typedef struct {
    uint32_t combination; /* a bit for each unchanged segment */
    uint32_t shift_count;
    uint8_t rotations[MAX_COMBINATION_DISTANCE + 1]; /* in bits, to the right */
    PackedWord masks[MAX_COMBINATION_DISTANCE + 1];  /* the segments with each rotation */
} ShiftPattern;

typedef VEC(ShiftPattern) ShiftPatterns;

typedef struct {
    /* Indexed by the segment count and the length difference. */
    uint32_t counts[MAX_COMBINATION_SEGMENTS + 1][MAX_COMBINATION_DISTANCE + 1];
    uint32_t max_segment_count; /* more give too many patterns; 0 if the method does not apply */
} ShiftPatternCounts;

ShiftPatternCounts count_shift_patterns(const JoinInput *input);

/* Sets `patterns`, sorted by combination, for a string that is `length_difference` longer. */
void list_shift_patterns(SegmentLayout layout, uint32_t length_difference, ShiftPatterns *patterns);

/* The mask that turns the shorter string's word into its key. */
PackedWord get_combination_mask(SegmentLayout layout, uint32_t combination);

/* The key of the longer string: the segments of `word`, shifted back by `pattern`. `shift_count` is
 * the pattern's; a constant there unrolls the loop. */
static inline PackedWord get_shifted_key(const ShiftPattern *pattern, uint32_t shift_count,
                                         PackedWord word)
{
    PackedWord key = 0;
    for (uint32_t i = 0; i < shift_count; i++)
        key |= (word >> pattern->rotations[i] | word << (-pattern->rotations[i] & 63))
               & pattern->masks[i];
    return key;
}

static inline uint64_t get_first_combination(SegmentLayout layout)
{
    return (UINT64_C(1) << (layout.segment_count - layout.max_distance)) - 1;
}

/* The next larger integer with as many set bits (Gosper's hack). */
static inline uint64_t get_next_combination(uint64_t combination)
{
    const uint64_t carried = combination + (combination & -combination);
    return carried | (combination ^ carried) >> (2 + count_trailing_zeros(combination));
}
