/* Setup of Pattern and DistanceBatch. */
#include "align/distance.h"

static void append_zero_words(Pattern *pattern, size_t count)
{
    vec_reserve_more(&pattern->match_masks, count);
    memset(pattern->match_masks.items + pattern->match_masks.count, 0, count * sizeof(uint64_t));
    pattern->match_masks.count += count;
}

/* Assigns a code to each distinct character. Meanwhile the mask of code 0 marks the positions that
 * have no code yet, so it is empty at the end. */
void set_pattern(Pattern *pattern, SimdTarget simd, StringView query)
{
    static MatchMaskKernel *const kernels[] = {SIMD_VARIANTS(build_match_mask)};
    const size_t word_count = pattern->word_count = divide_round_up(query.length, 64);
    pattern->chars = query.start;
    pattern->length = query.length;
    memset(pattern->codes, 0, sizeof pattern->codes);
    pattern->match_masks.count = 0;
    append_zero_words(pattern, 2 * word_count + 1);
    for (size_t word = 0; word < word_count; word++)
        pattern->match_masks.items[word_count + word] = make_low_mask(query.length - 64 * word);
    uint16_t code = 1;
    for (size_t word = 0; word < word_count; word++) {
        for (uint64_t bits; (bits = pattern->match_masks.items[word_count + word]) != 0; code++) {
            const char character = query.start[64 * word + count_trailing_zeros(bits)];
            pattern->codes[(uint8_t)character] = code;
            append_zero_words(pattern, word_count);
            uint64_t *unassigned = pattern->match_masks.items + word_count;
            kernels[simd](query, character, unassigned + code * word_count, unassigned);
        }
    }
}

void free_pattern(Pattern *pattern)
{
    vecs_free(&pattern->match_masks, &pattern->matrix);
}

void start_distance_lane(DistanceBatch *batch, uint32_t lane, const Pattern *pattern,
                         StringView target, uint32_t max_distance)
{
    const uint32_t length_difference = (uint32_t)(pattern->length - target.length);
    /* A path that goes k diagonals outside those of its two ends costs 2k more. */
    const uint32_t margin = (MIN(max_distance, (uint32_t)pattern->length) - length_difference) / 2;
    /* A multiple of 8, so that loading a match mask needs no shift. */
    const uint32_t rows_above = 8 * (uint32_t)divide_round_up(margin, 8);
    while (64 * batch->bands.count < rows_above + length_difference + margin + DISTANCE_STRIDE) {
        BandWords words = {};
        memset(words.pv, UINT8_MAX, sizeof words.pv);
        vec_push(&batch->bands, words);
    }
    /* A row above the matrix costs its distance from row 0, so no optimal path uses it. */
    for (size_t word = 0; word < batch->bands.count; word++) {
        const uint64_t above_mask = make_low_mask(rows_above - MIN(rows_above, 64 * word));
        batch->bands.items[word].pv[lane] = ~above_mask;
        batch->bands.items[word].mv[lane] = above_mask;
    }
    batch->lanes[lane] = (DistanceLane){.pattern = pattern,
                                        .target = target.start,
                                        .top = -(int64_t)rows_above,
                                        .top_cost = rows_above,
                                        .end_offset = rows_above + length_difference,
                                        .max_distance = max_distance};
    batch->remaining_columns[lane] = (int64_t)target.length;
    batch->active_mask |= 1U << lane;
}

uint32_t run_distance_batch(DistanceBatch *batch, SimdTarget simd)
{
    static DistanceStrideKernel *const kernels[] = {SIMD_VARIANTS(advance_distance_batch)};
    uint32_t finished_mask = 0;
    while (finished_mask == 0)
        finished_mask = kernels[simd](batch);
    batch->active_mask &= ~finished_mask;
    return finished_mask;
}

void free_distance_batch(DistanceBatch *batch)
{
    vec_free(&batch->bands);
}
