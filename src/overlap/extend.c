/* Extends the chains of many pairs at once, in rounds that fill the vector lanes. */
#include "overlap/overlapper.h"

constexpr uint32_t LENGTH_CLASS_BITS = 6;

/* Seed loss predicts a pair's divergence, except in three cases that its best chain shows. Homologs
 * of two species differ in variable regions as much as the noisiest reads do. Homopolymer errors
 * shift the diagonal without destroying seeds. And a read at low depth has few solid seeds, so it
 * appears noisy although its hits are dense. */
static ErrorClass select_error_class(const ReadPair *pair, const Chain *chain, const Hit *hits)
{
    const Hit last = hits[chain->count - 1];
    const bool is_homolog = chain->shared_end_count >= pair->model.min_shared_ends
                            && last.query - hits[0].query >= pair->model.min_homolog_span;
    const ErrorClass error_class =
        is_homolog ? ERROR_CLASS_HIGH : get_error_class(pair->model.expected_divergence);
    if (error_class == ERROR_CLASS_LOW)
        return error_class;
    const float span = (float)(last.query - hits[0].query + SHORT_MIN_OVERLAP);
    if ((float)llabs(get_hit_diagonal(last) - get_hit_diagonal(hits[0])) > noisy_drift * span)
        return ERROR_CLASS_HIGH;
    if (error_class < ERROR_CLASS_HIGH)
        return error_class;
    const Calibration *calibration = &pair->overlapper->calibration;
    const uint32_t seed_length = calibration->partition.min_length;
    uint32_t seeded_bases = 0;
    for (uint32_t i = 1; i < chain->count; i++)
        seeded_bases += MIN(hits[i].query - hits[i - 1].query, seed_length);
    const uint32_t sample_rate =
        MAX(calibration->partition.sample_rate, calibration->density.max_sample_rate);
    const float min_fraction =
        expf(-dense_hit_divergence * (float)seed_length) * (float)sample_rate / SAMPLE_RATE_ALL;
    return (float)seeded_bases > min_fraction * span ? ERROR_CLASS_MEDIUM : ERROR_CLASS_HIGH;
}

static void init_read_pair(const Overlapper *overlapper, PairCaches bases,
                           const Candidates *candidates, const CandidatePair *candidate,
                           ReadPair *pair)
{
    const Read *reads = overlapper->reads->table.items;
    const RankedRead *query = &overlapper->seeds->by_rank[candidate->query_rank];
    const RankedRead *target = &overlapper->seeds->by_rank[candidate->target_rank];
    const Chain *best = &candidates->chains.items[candidate->chain_start];
    const bool is_swapped = candidate->is_swapped;
    const Region bounds = get_pair_bounds(candidate, candidates->query_bounds);
    *pair = (ReadPair){
        .overlapper = overlapper,
        .config = overlapper->config,
        .candidate = candidate,
        .inserts = {intersect_spans(query->stats.insert, bounds.query),
                    intersect_spans(target->stats.insert, bounds.target)},
        .bounds = bounds,
        .query = get_cached_read(is_swapped ? bases.targets : bases.queries, &reads[query->id]),
        .target = get_cached_read(is_swapped ? bases.queries : bases.targets, &reads[target->id]),
        .model = build_pair_model(overlapper, query, target),
        .is_in_repeat = best->unique_count == 0};
    pair->error_class = select_error_class(pair, best, get_chain_hits(candidates, best));
}

/* The chains' hits are stored by strand, and then by the query position of the first hit. */
static int compare_chain_starts(const void *first, const void *second)
{
    return COMPARE(((const Chain *)first)->start, ((const Chain *)second)->start);
}

/* Makes all pairs pending, sorted by error class and length. The longest are popped first, so that
 * the vector lanes finish together. */
static void init_pairs(const Overlapper *overlapper, PairCaches bases, const Candidates *candidates,
                       ExtendBuffer *buffer)
{
    const size_t count = candidates->pairs.count;
    vec_resize(&buffer->pairs, count);
    vec_resize(&buffer->states, count);
    vec_resize(&buffer->pending, count);
    vec_reserve(&buffer->order, 2 * count);
    uint64_t *order = buffer->order.items;
    for (size_t i = 0; i < count; i++) {
        const CandidatePair *next = &candidates->pairs.items[MIN(i + PREFETCH_BURST, count - 1)];
        const Rank next_rank = next->is_swapped ? next->query_rank : next->target_rank;
        prefetch_offset(
            &overlapper->reads->table.items[next->is_swapped ? next->query : next->target], 0);
        prefetch_offset(&overlapper->seeds->by_rank[next_rank].stats, 0);

        const CandidatePair *candidate = &candidates->pairs.items[i];
        ReadPair *pair = &buffer->pairs.items[i];
        init_read_pair(overlapper, bases, candidates, candidate, pair);
        Chain *chains = candidates->chains.items + candidate->chain_start;
        buffer->states.items[i] = (ExtendState){
            chains, candidates->hits.items + candidate->hit_start,
            candidate->hit_counts[0] + candidate->hit_counts[1], .last_segment = NO_SEGMENT};
        const uint64_t length =
            can_skip_alignment(pair, chains)
                ? 0
                : get_span_length(project_chain(candidates, candidate, chains).query);
        if (candidate->chain_count > MAX_COMPARED_SEGMENTS)
            qsort(chains, candidate->chain_count, sizeof *chains, compare_chain_starts);
        order[i] =
            i << 32 | pair->error_class << LENGTH_CLASS_BITS | get_bit_width(length * length);
    }
    order = sort_words(order, order + count, count,
                       LENGTH_CLASS_BITS + get_bit_width(ERROR_CLASS_HIGH));
    for (size_t i = 0; i < count; i++)
        buffer->pending.items[i] = (uint32_t)(order[i] >> 32);
}

void extend_chains(const Overlapper *overlapper, PairCaches bases, Candidates *candidates,
                   ExtendBuffer *buffer)
{
    buffer->segments.count = buffer->cigar_ops.count = 0;
    init_pairs(overlapper, bases, candidates, buffer);
    while (buffer->pending.count > 0) {
        prepare_round(overlapper, candidates, buffer);
        run_extensions(overlapper->runtime.simd,
                       &overlapper->calibration.extend_params[buffer->error_class],
                       buffer->extensions.items, buffer->extensions.count);
        finish_round(candidates, buffer);
        check_cigar_store(&buffer->cigar_ops);
    }
}

void free_extend_buffer(ExtendBuffer *buffer)
{
    vecs_free(&buffer->pairs, &buffer->states, &buffer->segments, &buffer->cigar_ops,
              &buffer->pending, &buffer->order, &buffer->starts, &buffer->extensions,
              &buffer->checkpoints, &buffer->wavefront_ops, &buffer->extension_ops,
              &buffer->segment_ops);
}
