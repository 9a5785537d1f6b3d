/* Collects the candidates of one probe from an index, and verifies their edit distances. */
#include "join/search.h"

void reset_candidate_set(CandidateSet *set, const JoinProbe *probe)
{
    const size_t size = get_span_length(probe->window);
    const size_t old_size = set->bin_masks.count;
    if (size > old_size) {
        vec_resize(&set->bin_masks, size);
        memset(set->bin_masks.items + old_size, 0,
               (size - old_size) * sizeof *set->bin_masks.items);
    }
    set->entries.count = 0;
    vec_reserve(&set->entries, size + 1);
}

/* The first of `postings`, which are sorted by entry, whose entry is at least `min_entry`. */
static const Posting *find_first_posting(Postings postings, uint32_t min_entry)
{
    constexpr ptrdiff_t MAX_LINEAR_SEARCH = 8;
    while (postings.end - postings.first > MAX_LINEAR_SEARCH) {
        const Posting *middle = postings.first + (postings.end - postings.first) / 2;
        const bool is_before = middle->label < min_entry;
        postings.first = is_before ? middle : postings.first;
        postings.end = is_before ? postings.end : middle;
    }
    while (postings.first < postings.end && postings.first->label < min_entry)
        postings.first++;
    return postings.first;
}

void add_seed_matches(CandidateSet *set, const JoinProbe *probe, const uint32_t *lengths,
                      const SeedIndex *index, const Seed *seeds, size_t seed_count,
                      MatchCounting counting)
{
    constexpr size_t BATCH_SIZE = 256;
    const JoinProbe query = *probe; /* a copy, which the stores below cannot alias */
    uint32_t *bin_masks = set->bin_masks.items;
    uint32_t *next_entry = set->entries.items + set->entries.count;
    Postings batch[BATCH_SIZE];
    for (size_t i = 0; i < seed_count; i++) {
        if (i % BATCH_SIZE == 0)
            find_postings(index, seeds + i, MIN(BATCH_SIZE, seed_count - i), batch);
        const Postings postings = batch[i % BATCH_SIZE];
        const uint32_t query_offset = get_seed_offset(seeds[i].pos);
        const uint32_t bin_bit =
            counting == COUNT_MATCHES
                ? 1
                : 1U << ((uint64_t)query_offset * PROBE_BIN_COUNT / query.length);
        for (const Posting *posting = find_first_posting(postings, query.window.start);
             posting < postings.end && posting->label < query.window.end; posting++) {
            /* The position filter: length differences before and after the match are edits. */
            const uint32_t offset = get_seed_offset(posting->pos);
            const uint32_t min_distance =
                get_abs_difference(query_offset, offset)
                + get_abs_difference(query.length - query_offset, lengths[posting->label] - offset);
            if ((min_distance > query.max_distance) | has_pos_flag(posting->pos, POS_REVERSE))
                continue;
            uint32_t *mask = &bin_masks[posting->label - query.window.start];
            *next_entry = posting->label;
            next_entry += *mask == 0;
            *mask = counting == COUNT_MATCHES ? *mask << 1 | 1 : *mask | bin_bit;
        }
    }
    set->entries.count = (size_t)(next_entry - set->entries.items);
}

static void add_pair_if_similar(PairVerifier *verifier, SimilarPair pair, uint32_t distance)
{
    pair.distance_strand += 2 * distance;
    if (distance <= verifier->input->options.max_distance)
        vec_push(&verifier->results->pairs, pair);
}

/* Runs the batch until at least one lane is free. */
static void complete_lanes(PairVerifier *verifier)
{
    for (uint32_t finished = run_distance_batch(&verifier->batch, verifier->input->runtime->simd);
         finished != 0; finished &= finished - 1) {
        const uint32_t lane = count_trailing_zeros(finished);
        add_pair_if_similar(verifier, verifier->lane_pairs[lane],
                            verifier->batch.lanes[lane].distance);
    }
}

/* There is always one, because at least one lane is free between two pairs. */
static Pattern *find_unused_pattern(PairVerifier *verifier)
{
    uint32_t used = 0;
    for (uint32_t active = verifier->batch.active_mask; active != 0; active &= active - 1)
        used |= 1U << (verifier->batch.lanes[count_trailing_zeros(active)].pattern
                       - verifier->patterns);
    return &verifier->patterns[count_trailing_zeros(~used)];
}

void verify_candidate_set(PairVerifier *verifier, const JoinProbe *probe, StringView chars,
                          const CandidateSet *set)
{
    constexpr size_t PREFETCH_DISTANCE = 4;
    const JoinInput *input = verifier->input;
    const SimdTarget simd = input->runtime->simd;
    const uint32_t *entries = set->entries.items;
    const size_t count = set->entries.count;
    for (size_t i = 0; i < MIN(PREFETCH_DISTANCE, count); i++)
        prefetch_entry(input->distinct, entries[i]);
    const bool uses_lanes = probe->max_distance > MAX_DIAGONAL_DISTANCE;
    Pattern *pattern = find_unused_pattern(verifier);
    if (uses_lanes)
        set_pattern(pattern, simd, chars);
    for (size_t i = 0; i < count; i++) {
        if (i + PREFETCH_DISTANCE < count)
            prefetch_entry(input->distinct, entries[i + PREFETCH_DISTANCE]);
        const SimilarPair pair = {probe->entry, entries[i], probe->strand};
        const uint32_t lane = count_trailing_zeros(~verifier->batch.active_mask);
        const StringView other =
            get_entry_chars(input, entries[i], STRAND_FORWARD, &verifier->buffers[lane]);
        if (!uses_lanes) {
            add_pair_if_similar(
                verifier, pair,
                get_diagonal_distance_kernel(simd)(chars, other, probe->max_distance));
            continue;
        }
        verifier->lane_pairs[lane] = pair;
        start_distance_lane(&verifier->batch, lane, pattern, other, probe->max_distance);
        if (verifier->batch.active_mask == make_low_mask(DISTANCE_LANES))
            complete_lanes(verifier);
    }
}

void flush_pair_verifier(PairVerifier *verifier)
{
    while (verifier->batch.active_mask != 0)
        complete_lanes(verifier);
}

void free_pair_verifier(PairVerifier *verifier)
{
    free_distance_batch(&verifier->batch);
    for (size_t lane = 0; lane < DISTANCE_LANES; lane++) {
        vec_free(&verifier->buffers[lane]);
        free_pattern(&verifier->patterns[lane]);
    }
}
