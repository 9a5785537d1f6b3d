/* Selects the hit from which each pair's next segment is extended, and the extension's bounds. */
#include "overlap/overlapper.h"

constexpr size_t START_HIT_CANDIDATES = 8;

/* ---- --align ends: the interval between dense hits needs no alignment */

/* Sequencing errors shift the diagonal by about the square root of their number. */
static bool has_low_drift(Hit from, Hit to)
{
    const int64_t drift = get_hit_diagonal(to) - get_hit_diagonal(from);
    return drift * drift
           <= (int64_t)(to.query - from.query) + HOMOPOLYMER_DRIFT * HOMOPOLYMER_DRIFT;
}

/* Returns the cell at `index` / `count` of the way from `from` to `to`. */
static Hit interpolate_hits(Hit from, Hit to, uint64_t index, uint32_t count)
{
    return (Hit){.query = from.query + (uint32_t)((to.query - from.query) * index / count),
                 .target =
                     from.target + (uint32_t)((uint32_t)(to.target - from.target) * index / count)};
}

/* True if no gap longer than --max-gap can lie between two hits. If they are further apart than
 * that, this requires an exact match at each multiple of that distance. */
static bool can_skip_step(const ReadPair *pair, Strand strand, Hit from, Hit to)
{
    const uint32_t max_step = MIN(pair->config->max_gap, DEFAULT_MAX_GAP);
    if (to.query - from.query <= max_step)
        return true;
    if (max_step < 2 * END_SEARCH_LENGTH || !has_low_drift(from, to))
        return false;
    const uint32_t count = (uint32_t)divide_round_up(to.query - from.query, max_step);
    for (uint32_t i = 1; i < count; i++) {
        const Hit probe = interpolate_hits(from, to, i, count);
        const DnaSlice query = get_query_slice(pair, (Span){probe.query, to.query});
        const DnaSlice target = get_target_slice(pair, strand, (Span){probe.target, to.target});
        if (!has_exact_match(&query, &target, END_MATCH_LENGTH))
            return false;
    }
    return true;
}

/* Prefetches the bases that can_skip_step reads for `chain`. The batch's query is cached already.
 */
static void prefetch_skip_probes(const ReadPair *pair, const Chain *chain, const Hit *hits)
{
    const bool is_swapped = pair->candidate->is_swapped;
    DnaSlice slice = {is_swapped ? &pair->query : &pair->target,
                      is_swapped ? STRAND_FORWARD : chain->strand, 0, 0};
    for (const Hit *hit = hits + 1; hit < hits + chain->count; hit++) {
        const uint32_t count =
            (uint32_t)divide_round_up(hit->query - hit[-1].query, DEFAULT_MAX_GAP);
        for (uint32_t i = 1; i < count; i++) {
            const Hit probe = interpolate_hits(hit[-1], *hit, i, count);
            slice.start = is_swapped ? probe.query : probe.target;
            prefetch_slice(&slice, 1);
        }
    }
}

/* Makes `start` skip the longest prefix of `hits` that can_skip_step permits. The skipped interval
 * must not begin or end at an off-diagonal hit of a local repeat. */
static void skip_dense_hits(const ReadPair *pair, const Hit *hits, uint32_t count,
                            SegmentStart *start)
{
    uint32_t end = 1;
    while (end < count && can_skip_step(pair, start->strand, hits[end - 1], hits[end]))
        end++;
    if (end < count)
        start->limit = hits[end];
    uint32_t first = 0;
    while (first + 1 < end && !has_low_drift(hits[first], hits[first + 1]))
        first++;
    while (first + 1 < end && !has_low_drift(hits[end - 2], hits[end - 1]))
        end--;
    start->hits[BACKWARD] = hits[first];
    start->hits[FORWARD] = hits[end - 1];
    start->skipped =
        (SkippedInterval){hits[end - 1].query - hits[first].query, end - 1 - first, 0, 0};
    for (uint32_t i = first + 1; i < end; i++) {
        const int32_t shift = (int32_t)(get_hit_diagonal(hits[i]) - get_hit_diagonal(hits[i - 1]));
        const bool is_drift = has_low_drift(hits[i - 1], hits[i]);
        start->skipped.drift += is_drift ? (uint32_t)abs(shift) : 0;
        start->skipped.indel_length += is_drift ? 0 : shift;
    }
}

/* ---- Start hits */

/* Returns a hit near the middle, so that both extensions are short. The alignment passes through
 * it, so it should be on its neighbors' diagonal: an outlier belongs to a local repeat. */
static Hit *select_start_hit(Hit *hits, size_t count)
{
    Hit *best = &hits[count / 2];
    int64_t min_deviation = INT64_MAX;
    const size_t first = MAX(count / 2, START_HIT_CANDIDATES / 2 + 1) - START_HIT_CANDIDATES / 2;
    const size_t end = MIN(first + START_HIT_CANDIDATES, count - 1);
    for (size_t i = first; i < end && min_deviation > 0; i++) {
        const int64_t diagonal = get_hit_diagonal(hits[i]);
        const int64_t deviation = llabs(diagonal - get_hit_diagonal(hits[i - 1]))
                                  + llabs(diagonal - get_hit_diagonal(hits[i + 1]));
        best = deviation < min_deviation ? &hits[i] : best;
        min_deviation = MIN(deviation, min_deviation);
    }
    return best;
}

/* Sets `start` from the pair's first consecutive uncovered hits. False if all hits are covered. */
static bool find_segment_start(Candidates *candidates, const ReadPair *pair, ExtendState *state,
                               SegmentStart *start)
{
    for (; state->chain_index < pair->candidate->chain_count;
         state->chain_index++, state->covered_count = 0) {
        const Chain chain = state->chains[state->chain_index];
        Hit *hits = get_chain_hits(candidates, &chain);
        uint32_t first = chain.is_covered ? chain.count : state->covered_count;
        while (first < chain.count && hits[first].is_covered)
            first++;
        state->covered_count = first;
        uint32_t end = state->last_segment == NO_SEGMENT ? chain.count : first;
        while (end < chain.count && !hits[end].is_covered)
            end++;
        if (first == end)
            continue;
        start->strand = chain.strand;
        start->limit = (Hit){.query = pair->query.length, .target = pair->target.length};
        if (can_skip_alignment(pair, &chain)) {
            hits[first].is_covered = true;
            skip_dense_hits(pair, hits + first, end - first, start);
            return true;
        }
        Hit *hit = select_start_hit(hits + first, end - first);
        hit->is_covered = true;
        start->hits[BACKWARD] = start->hits[FORWARD] = *hit;
        return true;
    }
    return false;
}

/* Pops pending pairs until one has a start. False if none has, or if the next pair is not of the
 * round's error class. */
static bool pop_segment_start(Candidates *candidates, ExtendBuffer *buffer, SegmentStart *start)
{
    while (buffer->pending.count > 0) {
        const uint32_t *pending = buffer->pending.items;
        const size_t top = buffer->pending.count - 1;
        prefetch_pairs(buffer, pending[top - MIN(top, PREFETCH_DISTANCE)],
                       pending[top - MIN(top, 2 * PREFETCH_DISTANCE)]);
        const uint32_t next = pending[top - MIN(top, PREFETCH_DISTANCE / 2)];
        const Chain *next_chain = buffer->states.items[next].chains;
        if (can_skip_alignment(&buffer->pairs.items[next], next_chain))
            prefetch_skip_probes(&buffer->pairs.items[next], next_chain,
                                 get_chain_hits(candidates, next_chain));
        const ReadPair *pair = &buffer->pairs.items[pending[top]];
        if (buffer->starts.count > 0 && pair->error_class != buffer->error_class)
            return false;
        buffer->pending.count--;
        *start = (SegmentStart){.pair_index = pending[top]};
        if (find_segment_start(candidates, pair, &buffer->states.items[pending[top]], start))
            return true;
    }
    return false;
}

/* ---- Extensions */

/* Returns the region around `hit` that is bounded by `pair->bounds`, and by the pair's earlier
 * segments on nearby diagonals. */
static Region get_extension_bounds(const ExtendBuffer *buffer, const SegmentStart *start, Hit hit)
{
    const ReadPair *pair = &buffer->pairs.items[start->pair_index];
    const AlignedSegment *segments = buffer->segments.items;
    const Region outer = get_region_on_strand(pair->candidate, pair->bounds, start->strand);
    Region bounds = {
        {MIN(outer.query.start, hit.query), CLAMP(outer.query.end, hit.query, start->limit.query)},
        {MIN(outer.target.start, (uint32_t)hit.target),
         CLAMP(outer.target.end, (uint32_t)hit.target, (uint32_t)start->limit.target)}};
    if (is_self_pair(pair)) {
        /* The first half of a palindrome ends at its center. */
        bounds.query.end = (hit.query + pair->query.length - hit.target) / 2;
        bounds.target.end = pair->query.length - bounds.query.end;
    }
    for (uint32_t i = buffer->states.items[start->pair_index].last_segment, count = 0;
         i != NO_SEGMENT && count < MAX_COMPARED_SEGMENTS; i = segments[i].previous, count++) {
        const Region region = segments[i].region;
        if (segments[i].strand != start->strand)
            continue;
        if (region.query.end <= hit.query && region.target.end <= hit.target
            && is_near_diagonal(pair, hit, region, true)) {
            bounds.query.start = MAX(bounds.query.start, region.query.end);
            bounds.target.start = MAX(bounds.target.start, region.target.end);
        } else if (region.query.start >= hit.query && region.target.start >= hit.target
                   && is_near_diagonal(pair, hit, region, false)) {
            bounds.query.end = MIN(bounds.query.end, region.query.start);
            bounds.target.end = MIN(bounds.target.end, region.target.start);
        }
    }
    return bounds;
}

static Extension make_extension(const ExtendBuffer *buffer, const SegmentStart *start,
                                bool is_forward)
{
    const ReadPair *pair = &buffer->pairs.items[start->pair_index];
    const Hit hit = start->hits[is_forward];
    const Region bounds = get_extension_bounds(buffer, start, hit);
    const uint32_t query_length =
        is_forward ? bounds.query.end - hit.query : hit.query - bounds.query.start;
    const uint32_t target_length =
        is_forward ? bounds.target.end - hit.target : hit.target - bounds.target.start;
    return (Extension){
        .query = make_dna_slice(&pair->query, STRAND_FORWARD, hit.query, query_length, is_forward),
        .target =
            make_dna_slice(&pair->target, start->strand, hit.target, target_length, is_forward),
        .is_traced = is_traced(pair)};
}

/* Runs the wavefront on extension `index`, and leaves the remainder for the band. The wavefront is
 * faster while edits are sparse. */
static void run_wavefront(const ReadPair *pair, size_t index, ExtendBuffer *buffer)
{
    SegmentStart *start = &buffer->starts.items[index / DIRECTION_COUNT];
    Endpoint *end = &start->wavefront_ends[index % DIRECTION_COUNT];
    DnaSlice *query = &buffer->extensions.items[index].query;
    DnaSlice *target = &buffer->extensions.items[index].target;
    Cigar *ops = &buffer->extension_ops;
    ops->count = 0;
    extend_wavefront(pair->overlapper->runtime.simd, query, target, end,
                     is_traced(pair) ? ops : nullptr);
    query->start += end->query;
    query->length -= end->query;
    target->start += end->target;
    target->length -= end->target;
    start->wavefront_cigars[index % DIRECTION_COUNT] =
        store_cigar_ops(&buffer->wavefront_ops, ops->items, ops->count);
}

/* No alignment spans twice as many target bases as query bases. The limit bounds the checkpoints
 * when the target is a contig. */
static Extension limit_target_length(Extension extension)
{
    extension.target.length = MIN(extension.target.length, 2 * extension.query.length + BAND_ROWS);
    return extension;
}

static size_t count_needed_checkpoints(const ReadPair *pair, Extension extension)
{
    extension = limit_target_length(extension);
    const ExtendParams *params = &pair->overlapper->calibration.extend_params[pair->error_class];
    return pair->config->align_mode == ALIGN_ALL ? count_checkpoints(params, &extension) : 0;
}

/* Runs the wavefronts, and assigns the checkpoint memory to the banded extensions. */
static void prepare_extensions(const Overlapper *overlapper, ExtendBuffer *buffer)
{
    Extension *extensions = buffer->extensions.items;
    const size_t count = buffer->extensions.count;
    Band *checkpoints = buffer->checkpoints.items;
    const bool uses_wavefront =
        overlapper->calibration.use_wavefront && buffer->error_class == ERROR_CLASS_LOW;
    buffer->wavefront_ops.count = 0;
    for (size_t i = 0; i < count; i++) {
        const ReadPair *pair =
            &buffer->pairs.items[buffer->starts.items[i / DIRECTION_COUNT].pair_index];
        if (uses_wavefront && extensions[i].query.length > 0) {
            const size_t next = MIN(i + DIRECTION_COUNT * PREFETCH_DISTANCE, count - 1);
            prefetch_slice(&extensions[next].target, WAVEFRONT_INITIAL_CACHE_LINES);
            run_wavefront(pair, i, buffer);
        }
        extensions[i] = limit_target_length(extensions[i]);
        extensions[i].checkpoints = pair->config->align_mode == ALIGN_ALL ? checkpoints : nullptr;
        checkpoints += count_needed_checkpoints(pair, extensions[i]);
    }
}

void prepare_round(const Overlapper *overlapper, Candidates *candidates, ExtendBuffer *buffer)
{
    buffer->starts.count = buffer->extensions.count = 0;
    vec_reserve(&buffer->starts, buffer->pending.count);
    vec_reserve(&buffer->extensions, DIRECTION_COUNT * buffer->pending.count);
    size_t checkpoint_count = 0;
    for (SegmentStart *start = buffer->starts.items;
         checkpoint_count * sizeof(Band) < overlapper->plan.traceback_bytes
         && pop_segment_start(candidates, buffer, start);
         start++) {
        const ReadPair *pair = &buffer->pairs.items[start->pair_index];
        for (size_t direction = 0; direction < DIRECTION_COUNT; direction++) {
            Extension *extension = &buffer->extensions.items[buffer->extensions.count++];
            *extension = make_extension(buffer, start, direction == FORWARD);
            checkpoint_count += count_needed_checkpoints(pair, *extension);
        }
        buffer->error_class = pair->error_class;
        buffer->starts.count++;
    }
    vec_reserve(&buffer->checkpoints, checkpoint_count);
    prepare_extensions(overlapper, buffer);
}
