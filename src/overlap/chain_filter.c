/* Selects the chains and the pairs that are aligned. */
#include "overlap/overlapper.h"

constexpr size_t PREFETCH_PAIRS = 8;

/* The pair whose chains are filtered. */
typedef struct {
    const Overlapper *overlapper;
    const Candidates *candidates;
    CandidatePair *pair;
    const ReadStats *reads[2]; /* the query and the target */
    Region inserts;            /* on the forward strands */
    PairModel model;
    float probed_fraction;
} ChainFilter;

/* ---- Observed hits */

static uint8_t count_shared_ends(const ChainFilter *filter, const Chain *chain)
{
    const Region inserts = get_region_on_strand(filter->pair, filter->inserts, chain->strand);
    const Region hits = get_chain_region(filter->candidates, chain);
    const EndTrim before = get_region_excess(inserts, hits, false);
    const EndTrim after = get_region_excess(inserts, hits, true);
    const uint32_t tolerance = filter->model.end_tolerance;
    return (uint8_t)((get_abs_difference(before.query, before.target) <= tolerance)
                     + (get_abs_difference(after.query, after.target) <= tolerance));
}

/* Counts the informative hits, skipping those within `spacing` of the last counted one. */
static uint32_t count_spaced_hits(const Hit *hits, uint32_t count, uint32_t spacing)
{
    uint32_t spaced_count = 0;
    for (uint32_t i = 0, next = 0; i < count; i++) {
        const bool is_counted = (hits[i].query >= next) & hits[i].is_informative;
        spaced_count += is_counted;
        next = is_counted ? hits[i].query + spacing : next;
    }
    return spaced_count;
}

/* Sets the unique, informative and shared end counts of `chain`. */
static void count_chain_hits(const ChainFilter *filter, Chain *chain)
{
    const Hit *hits = get_chain_hits(filter->candidates, chain);
    const uint32_t spacing = filter->model.hit_spacing;
    uint32_t repeat_count = 0;
    uint32_t informative_count = 0;
    for (uint32_t i = 0; i < chain->count; i++) {
        repeat_count += hits[i].is_in_repeat;
        informative_count += hits[i].is_informative;
    }
    chain->shared_end_count = count_shared_ends(filter, chain);
    const bool is_same_gene = chain->shared_end_count >= filter->model.min_shared_ends;
    chain->unique_count = chain->count - (is_same_gene ? 0 : repeat_count);
    chain->informative_count =
        spacing > 0 ? count_spaced_hits(hits, chain->count, spacing) : informative_count;
}

/* ---- Expected hits */

/* Interpolates the solid seed count in `span`. The sums wrap in a span of megabases, which lowers
 * the estimate and so only accepts more chains. */
static float estimate_solid_seeds(const ReadStats *read, Span span)
{
    const uint16_t *first = read->solid_prefix_sums + span.start / SOLID_BIN;
    const uint16_t *last = read->solid_prefix_sums + span.end / SOLID_BIN;
    const int32_t partial = (uint16_t)(last[1] - last[0]) * (int32_t)(span.end % SOLID_BIN)
                            - (uint16_t)(first[1] - first[0]) * (int32_t)(span.start % SOLID_BIN);
    return (float)(uint16_t)(*last - *first) + (float)partial / SOLID_BIN;
}

/* Returns the hit count that the solid seeds in `span` of read `side` predict for a true overlap.
 */
static float predict_hits(const ChainFilter *filter, size_t side, Span span)
{
    const float solid = estimate_solid_seeds(filter->reads[side], span);
    if (solid < filter->model.shared_error_density[side] * (float)get_span_length(span))
        return 0;
    return solid * filter->reads[1 - side]->retained_fraction * filter->probed_fraction;
}

/* Outside repeats, the lower of the two reads' predictions applies. In a repeat, the other read's
 * excess of solid seeds may be variants that distinguish its copy. But outside arrays, a flank with
 * solid seeds in only one read is the other read's low-quality end. */
static float estimate_region_hits(const ChainFilter *filter, const Chain *chain, Region region,
                                  bool is_flank)
{
    const float by_query = predict_hits(filter, 0, region.query);
    const float by_target =
        predict_hits(filter, 1, get_forward_target_span(filter->pair, region, chain->strand));
    const bool uses_lower =
        chain->unique_count > 0 || (is_flank && filter->model.excess_fraction < 1);
    const float excess_fraction = uses_lower ? 0 : filter->model.excess_fraction;
    return get_expected_hits(MIN(by_query, by_target)
                                 + excess_fraction * fabsf(by_query - by_target),
                             filter->model.solid_weight);
}

/* Returns the part of the chain's projection in which seeds were looked up. */
static Region project_within_bounds(const ChainFilter *filter, const Chain *chain)
{
    const Region full = project_chain(filter->candidates, filter->pair, chain);
    const Span bounds = filter->candidates->query_bounds;
    if (get_span_length(bounds) == 0)
        return full;
    const Region outer =
        get_region_on_strand(filter->pair, get_pair_bounds(filter->pair, bounds), chain->strand);
    const EndTrim before = get_region_excess(full, outer, false);
    const EndTrim after = get_region_excess(full, outer, true);
    const uint32_t head = MAX(before.query, before.target);
    const uint32_t tail = MAX(after.query, after.target);
    return (Region){{full.query.start + head, full.query.end - tail},
                    {full.target.start + head, full.target.end - tail}};
}

/* Requires count_chain_hits. An overlap extends to the read ends, but a mapping may end anywhere.
 */
static ChainStats compute_chain_stats(const ChainFilter *filter, const Chain *chain)
{
    const Region hits = get_chain_region(filter->candidates, chain);
    const bool is_local = filter->overlapper->calibration.density.is_mapping
                          && chain->count >= SUFFICIENT_UNIQUE_SEEDS;
    const Region full = is_local ? hits : project_within_bounds(filter, chain);
    const Region before = {{full.query.start, hits.query.start},
                           {full.target.start, hits.target.start}};
    const Region after = {{hits.query.end, full.query.end}, {hits.target.end, full.target.end}};
    const float expected_before = estimate_region_hits(filter, chain, before, true);
    const float expected_after = estimate_region_hits(filter, chain, after, true);
    return (ChainStats){chain->count, chain->unique_count, chain->informative_count,
                        estimate_region_hits(filter, chain, full, false),
                        MAX(expected_before, expected_after)};
}

/* ---- Decisions */

/* One short or repetitive partition matches at random. */
static bool is_random_hit(const ChainFilter *filter, const Chain *chain)
{
    return chain->count == 1 && !get_chain_hits(filter->candidates, chain)->is_informative;
}

/* Counts the hits of `chain`, and returns true if it passes the filter. */
static bool evaluate_chain(const ChainFilter *filter, Chain *chain)
{
    if (is_random_hit(filter, chain))
        return false;
    count_chain_hits(filter, chain);
    /* The score is positive if the bonus exceeds all solid seeds of either read. */
    const uint32_t max_solid = MAX(filter->reads[0]->solid_count, filter->reads[1]->solid_count);
    return get_unique_bonus(chain->unique_count, chain->count)
               >= filter->probed_fraction * (float)max_solid + 1
           || score_chain(&filter->model, compute_chain_stats(filter, chain)) >= 0;
}

static void explain_chain(const ChainFilter *filter, Chain chain, bool is_aligned)
{
    count_chain_hits(filter, &chain);
    const ChainStats stats = compute_chain_stats(filter, &chain);
    const float score =
        is_random_hit(filter, &chain) ? -1 - stats.expected : score_chain(&filter->model, stats);
    const Span span = get_batch_query_span(
        filter->pair, get_chain_region(filter->candidates, &chain), chain.strand);
    append_explanation(filter->overlapper->explanation,
                       "Chain: strand=%c query=%u-%u hits=%u unique=%u informative=%u "
                       "expected=%.1f expected_in_flank=%.1f score=%.1f (minimum 0); %s.",
                       "+-"[chain.strand], span.start, span.end, chain.count, chain.unique_count,
                       chain.informative_count, stats.expected, stats.expected_in_flank, score,
                       is_aligned && score < 0 ? "aligned because it continues the best chain"
                       : is_aligned            ? "aligned"
                                               : "not aligned");
}

/* Sorts the best chain first. */
static int compare_chains(const void *first, const void *second)
{
    const Chain *a = first;
    const Chain *b = second;
    if (a->informative_count != b->informative_count)
        return COMPARE(b->informative_count, a->informative_count);
    return a->count != b->count ? COMPARE(b->count, a->count) : COMPARE(a->start, b->start);
}

/* Returns an upper bound on the overlap length from `chain`, allowing for drift in its flanks. */
static uint32_t get_max_overlap_length(const ChainFilter *filter, const Chain *chain)
{
    const Region hits = get_chain_region(filter->candidates, chain);
    const Region inserts = get_region_on_strand(filter->pair, filter->inserts, chain->strand);
    const uint32_t flanks = get_overhang(inserts, hits, false) + get_overhang(inserts, hits, true);
    return get_shorter_side(hits) + flanks + flanks / BASES_PER_DRIFT;
}

/* True if `next` could continue `chain` after a gap. */
static bool is_continuation(const ChainFilter *filter, const Chain *chain, const Chain *next)
{
    const Hit tail = get_chain_hits(filter->candidates, chain)[chain->count - 1];
    const Hit head = get_chain_hits(filter->candidates, next)[0];
    return chain->strand == next->strand && tail.query < head.query && tail.target < head.target
           && llabs(get_hit_diagonal(head) - get_hit_diagonal(tail))
                  <= filter->overlapper->config->max_gap;
}

/* Moves the chains to align to the front, the best first, and returns their number. An indel can
 * split an overlap's chain, and a part within a repeat then has too few hits for the full overlap.
 * So a chain that continues a unique best chain is selected too. */
static size_t select_chains(const ChainFilter *filter, Chain *chains, size_t count)
{
    size_t selected_count = 0;
    for (size_t i = 0; i < count; i++) {
        const bool is_selected = evaluate_chain(filter, &chains[i]);
        const Chain chain = chains[i];
        chains[i] = chains[selected_count];
        chains[selected_count] = chain;
        selected_count += is_selected;
    }
    if (selected_count > 1)
        qsort(chains, selected_count, sizeof *chains, compare_chains);
    if (selected_count == 0 || chains[0].unique_count == 0)
        return selected_count;
    for (size_t i = selected_count; i < count; i++) {
        const Chain chain = chains[i];
        if (chain.count > 1
            && (is_continuation(filter, chains, &chain)
                || is_continuation(filter, &chain, chains))) {
            chains[i] = chains[selected_count];
            chains[selected_count++] = chain;
        }
    }
    return selected_count;
}

/* Reduces the pair's chains to those to align. Returns false if the pair is rejected. */
static bool filter_pair_chains(const ChainFilter *filter)
{
    Explanation *explanation = filter->overlapper->explanation;
    CandidatePair *pair = filter->pair;
    Chain *chains = filter->candidates->chains.items + pair->chain_start;
    const size_t count = select_chains(filter, chains, pair->chain_count);
    const bool explains = is_explained(explanation, pair->query, pair->target);
    if (explains) {
        append_explanation(explanation, "Hits: the two reads have %u in common.",
                           pair->hit_counts[STRAND_FORWARD] + pair->hit_counts[STRAND_REVERSE]);
        for (size_t i = 0; i < pair->chain_count; i++)
            explain_chain(filter, chains[i], i < count);
    }
    pair->chain_count = 0;
    if (count == 0)
        return false;
    uint32_t max_length = 0;
    for (size_t i = 0; i < count; i++) {
        /* Two reads within a repeat have at most one true overlap. */
        if (i > 0 && chains[0].unique_count == 0 && chains[i].unique_count == 0
            && (float)chains[i].informative_count
                   <= secondary_chain_fraction * (float)chains[0].informative_count)
            continue;
        chains[pair->chain_count++] = chains[i];
        max_length = MAX(max_length, get_max_overlap_length(filter, &chains[i]));
    }
    const uint32_t max_gap = pair->chain_count > 1 ? filter->overlapper->config->max_gap : 0;
    if (max_length + max_gap >= filter->model.min_overlap || pair->query == pair->target)
        return true;
    if (explains)
        append_explanation(explanation,
                           "The pair is not aligned: it can overlap by about %u bases, and the "
                           "minimum is %u (--min-overlap).",
                           max_length, filter->model.min_overlap);
    return false;
}

/* The batch's target is rarely in the cache. Prefetches its RankedRead for pair `far`, and its
 * prefix sums, which that points to, for pair `near`. */
static void prefetch_target_stats(const RankedRead *reads, const CandidatePair *near,
                                  const CandidatePair *far)
{
    const RankedRead *near_read = &reads[near->is_swapped ? near->query_rank : near->target_rank];
    const RankedRead *far_read = &reads[far->is_swapped ? far->query_rank : far->target_rank];
    prefetch_offset(far_read, 0);
    prefetch_offset(far_read, sizeof *far_read - 1);
#pragma GCC unroll 4
    for (uint32_t third = 0; third <= 3; third++)
        prefetch_offset(
            near_read->stats.solid_prefix_sums + near_read->length / SOLID_BIN * third / 3, 0);
}

void filter_chains(const Overlapper *overlapper, float probed_fraction, Candidates *candidates)
{
    const RankedRead *reads = overlapper->seeds->by_rank;
    CandidatePair *pairs = candidates->pairs.items;
    size_t retained_count = 0;
    for (size_t i = 0; i < candidates->pairs.count; i++) {
        const size_t last = candidates->pairs.count - 1;
        prefetch_target_stats(reads, &pairs[MIN(i + PREFETCH_PAIRS, last)],
                              &pairs[MIN(i + 2 * PREFETCH_PAIRS, last)]);
        const RankedRead *query = &reads[pairs[i].query_rank];
        const RankedRead *target = &reads[pairs[i].target_rank];
        const ChainFilter filter = {.overlapper = overlapper,
                                    .candidates = candidates,
                                    .pair = &pairs[i],
                                    .reads = {&query->stats, &target->stats},
                                    .inserts = {query->stats.insert, target->stats.insert},
                                    .model = build_pair_model(overlapper, query, target),
                                    .probed_fraction = probed_fraction};
        if (filter_pair_chains(&filter))
            pairs[retained_count++] = pairs[i];
    }
    candidates->pairs.count = retained_count;
}
