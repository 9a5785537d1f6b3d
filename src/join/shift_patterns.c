/* Enumerates how the unchanged segments of a short string can be shifted in a similar string. */
#include "join/combinations.h"

/* With more lookups per string than this, every other method is faster. */
constexpr size_t MAX_SHIFT_PATTERNS = 8192;

typedef struct {
    ShiftPattern pattern;
    uint32_t next_segment;
    int32_t shift; /* of the last segment that was added */
    uint32_t edit_count;
} PartialPattern;

PackedWord get_combination_mask(SegmentLayout layout, uint32_t combination)
{
    const uint32_t char_count = count_set_bits(layout.key_mask);
    PackedWord mask = 0;
    uint32_t rank = 0;
    for (uint64_t remaining = layout.key_mask; remaining != 0; remaining &= remaining - 1) {
        const uint32_t segment = (++rank * layout.segment_count - 1) / char_count;
        if (combination >> segment & 1)
            mask |= make_low_mask(layout.char_bits)
                    << count_trailing_zeros(remaining) * layout.char_bits;
    }
    return mask;
}

static void add_segment(PartialPattern *partial, SegmentLayout layout, uint32_t segment)
{
    ShiftPattern *pattern = &partial->pattern;
    const uint8_t rotation = (uint8_t)((uint32_t)partial->shift * layout.char_bits % 64);
    uint32_t index = 0;
    while (index < pattern->shift_count && pattern->rotations[index] != rotation)
        index++;
    pattern->shift_count = MAX(pattern->shift_count, index + 1);
    pattern->rotations[index] = rotation;
    pattern->masks[index] |= get_combination_mask(layout, 1U << segment);
    partial->next_segment = segment + 1;
}

/* Appends each completion of `partial`, until `patterns` exceeds MAX_SHIFT_PATTERNS. It suffices to
 * match a pair by its first P - K unchanged segments, so each skipped segment has an edit, and the
 * remaining edits must account for `length_difference`. */
// NOLINTNEXTLINE(misc-no-recursion): the depth is at most the segment count
static void complete_pattern(const PartialPattern *partial, SegmentLayout layout,
                             int32_t length_difference, ShiftPatterns *patterns)
{
    if (partial->edit_count + (uint32_t)abs(length_difference - partial->shift)
            > layout.max_distance
        || patterns->count > MAX_SHIFT_PATTERNS)
        return;
    const uint32_t remaining = partial->pattern.combination >> partial->next_segment;
    if (remaining == 0) {
        vec_push(patterns, partial->pattern);
        return;
    }
    const uint32_t skipped_count = count_trailing_zeros(remaining);
    const int32_t max_step =
        skipped_count == 0 ? 0 : (int32_t)(layout.max_distance - partial->edit_count);
    for (int32_t step = -max_step; step <= max_step; step++) {
        PartialPattern next = *partial;
        next.shift += step;
        next.edit_count += MAX(skipped_count, (uint32_t)abs(step));
        add_segment(&next, layout, partial->next_segment + skipped_count);
        complete_pattern(&next, layout, length_difference, patterns);
    }
}

void list_shift_patterns(SegmentLayout layout, uint32_t length_difference, ShiftPatterns *patterns)
{
    patterns->count = 0;
    for (uint64_t combination = get_first_combination(layout);
         combination >> layout.segment_count == 0 && patterns->count <= MAX_SHIFT_PATTERNS;
         combination = get_next_combination(combination))
        complete_pattern(&(PartialPattern){.pattern.combination = (uint32_t)combination}, layout,
                         (int32_t)length_difference, patterns);
}

ShiftPatternCounts count_shift_patterns(const JoinInput *input)
{
    const uint32_t max_distance = input->options.max_distance;
    ShiftPatternCounts counts = {};
    if (max_distance > MAX_COMBINATION_DISTANCE
        || input->options.forced_method > METHOD_COMBINATIONS)
        return counts;
    /* The last K characters of a word are reserved for shifts. */
    const uint32_t max_count =
        MIN(PACKED_WORD_BITS / input->alphabet.char_bits - max_distance, MAX_COMBINATION_SEGMENTS);
    ShiftPatterns patterns = {};
    for (uint32_t count = max_distance + 1;
         patterns.count <= MAX_SHIFT_PATTERNS && count <= max_count; count++) {
        for (uint32_t extra = 0; patterns.count <= MAX_SHIFT_PATTERNS && extra <= max_distance;
             extra++) {
            list_shift_patterns((SegmentLayout){count, count, max_distance, 1, 0}, extra,
                                &patterns);
            counts.counts[count][extra] = (uint32_t)patterns.count;
        }
        counts.max_segment_count = patterns.count <= MAX_SHIFT_PATTERNS ? count : count - 1;
    }
    vec_free(&patterns);
    return counts;
}
