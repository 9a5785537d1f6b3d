/* Converts finished extensions to segments: trims their ends, traces them, and marks their hits. */
#include "overlap/overlapper.h"

static const ExtendParams *get_extend_params(const ReadPair *pair)
{
    return &pair->overlapper->calibration.extend_params[pair->error_class];
}

/* ---- End trimming, which keeps an overlap from crossing a chimeric junction */

/* Returns the trim to the first exact match of `match_length` bases after `offset`, from the start
 * of `segment` or from its end. If there is none, a shorter match further in suffices. */
static EndTrim trim_to_exact_match(const ReadPair *pair, const AlignedSegment *segment, bool at_end,
                                   uint32_t offset, uint32_t match_length)
{
    const Region region = segment->region;
    const uint32_t half = get_shorter_side(region) / 2;
    const DnaSlice query =
        make_dna_slice(&pair->query, STRAND_FORWARD, at_end ? region.query.end : region.query.start,
                       half, !at_end);
    const DnaSlice target =
        make_dna_slice(&pair->target, segment->strand,
                       at_end ? region.target.end : region.target.start, half, !at_end);
    EndTrim trim;
    if (find_exact_match(&query, &target, offset, END_SEARCH_LENGTH, match_length, &trim)
        || (match_length > END_TRIM_MARGIN + 1
            && find_exact_match(&query, &target, offset + END_RETRY_OFFSET, END_SEARCH_LENGTH,
                                END_TRIM_MARGIN + 1, &trim)))
        return (EndTrim){trim.query + END_TRIM_MARGIN, trim.target + END_TRIM_MARGIN};
    return (EndTrim){};
}

/* Near a read end, low quality is more probable than a junction, so a shorter match suffices. If
 * the segment has entered an adapter of only one read, the search starts outside that adapter. */
EndTrim find_end_trim(const ReadPair *pair, const AlignedSegment *segment, bool at_end)
{
    const Region inserts = get_region_on_strand(pair->candidate, pair->inserts, segment->strand);
    const uint32_t overhang = get_overhang(inserts, segment->region, at_end);
    const EndTrim masked = get_region_excess(segment->region, inserts, at_end);
    const uint32_t mismatched =
        MIN(masked.query, masked.target) > 0 ? 0 : masked.query + masked.target;
    const bool is_accurate = pair->error_class == ERROR_CLASS_LOW;
    const bool is_internal = overhang >= SHORT_MIN_OVERLAP;
    const bool is_read_end = !is_internal && mismatched == 0;
    if (is_read_end && is_accurate && overhang < END_TRIM_MARGIN)
        return (EndTrim){};
    uint32_t match_length = END_TRIM_MARGIN + 1;
    if (is_internal) {
        /* Long exact matches are too rare in the noisiest overlaps. */
        const uint32_t length = get_shorter_side(segment->region);
        const double divergence =
            (double)segment->edits / (length - MIN(segment->skipped.bases, length - 1));
        match_length = (uint32_t)CLAMP(end_match_expected_edits / MAX(divergence, 0.01),
                                       END_TRIM_MARGIN + 1, END_MATCH_LENGTH);
    }
    const EndTrim trim = trim_to_exact_match(pair, segment, at_end, mismatched, match_length);
    /* A noisy pair's true end is often a few errors beyond its last exact match. */
    return is_read_end && !is_accurate && trim.query < END_MATCH_LENGTH + END_TRIM_MARGIN
               ? (EndTrim){}
               : trim;
}

/* Returns the segment of `start` and its two `extensions`. */
static AlignedSegment make_segment(const SegmentStart *start, const Extension *extensions)
{
    const Endpoint before =
        add_endpoints(start->wavefront_ends[BACKWARD], extensions[BACKWARD].end);
    const Endpoint after = add_endpoints(start->wavefront_ends[FORWARD], extensions[FORWARD].end);
    const Hit first = start->hits[BACKWARD];
    const Hit last = start->hits[FORWARD];
    return (AlignedSegment){.region = {{first.query - before.query, last.query + after.query},
                                       {first.target - before.target, last.target + after.target}},
                            .skipped = start->skipped,
                            .strand = start->strand,
                            .edits = before.edits + after.edits};
}

/* Returns `full` with its end trims. Trimming in stitch_segments leaves the trimmed edits in NM,
 * so an extension is truncated here if they would exceed nm_tolerance. An end with further hits of
 * `chain_region` beyond it is rarely the end of an overlap, and is not examined. */
static AlignedSegment trim_segment(const ReadPair *pair, Region chain_region,
                                   const SegmentStart *start, const AlignedSegment *full,
                                   Extension *extensions)
{
    const bool is_terminal[DIRECTION_COUNT] = {chain_region.query.start >= full->region.query.start,
                                               chain_region.query.end <= full->region.query.end};
    EndTrim trims[DIRECTION_COUNT] = {};
    for (size_t direction = 0; direction < DIRECTION_COUNT; direction++) {
        if (!is_terminal[direction])
            continue;
        const EndTrim trim = find_end_trim(pair, full, direction == FORWARD);
        const Endpoint end = extensions[direction].end;
        const double excess_edits =
            (trim.query - MIN(trim.query, END_TRIM_MARGIN)) * random_divergence
            + get_abs_difference(trim.query, trim.target);
        if (excess_edits <= 1 + nm_tolerance / DIRECTION_COUNT * full->edits
            || end.query <= trim.query || end.target <= trim.target
            || !truncate_extension(pair->overlapper->runtime.simd, get_extend_params(pair),
                                   &extensions[direction], end.query - trim.query,
                                   end.target - trim.target))
            trims[direction] = trim;
    }
    AlignedSegment segment = make_segment(start, extensions);
    memcpy(segment.end_trims, trims, sizeof trims);
    memcpy(segment.has_end_trim, is_terminal, sizeof is_terminal);
    return segment;
}

/* ---- Covered hits */

/* True if `hit` needs no separate segment. A hit within `region` on only one read does need one if
 * it is far from the diagonal, as when both reads wrap around a small circle. */
static inline bool is_hit_covered(const ReadPair *pair, Region region, Hit hit)
{
    const bool in_query = hit.query >= region.query.start && hit.query <= region.query.end;
    const bool in_target = hit.target >= region.target.start && hit.target <= region.target.end;
    if (in_query == in_target)
        return in_query;
    return is_near_diagonal(pair, hit, region, false) || is_near_diagonal(pair, hit, region, true);
}

/* Returns the query span outside which is_hit_covered is false. */
static Span get_coverable_span(const ReadPair *pair, Region region)
{
    const uint32_t margin = get_diagonal_radius(pair) + get_side_difference(region);
    return (Span){region.query.start - MIN(margin, region.query.start), region.query.end + margin};
}

/* Marks the `hits` of `chain` that `region` covers, and adds those inside it to `counts`. */
static void cover_chain_hits(const ReadPair *pair, Region region, Chain *chain, Hit *hits,
                             HitCounts *counts)
{
    const Hit *end = hits + chain->count;
    chain->is_covered = hits[0].query >= region.query.start && hits[0].target >= region.target.start
                        && end[-1].query <= region.query.end && end[-1].target <= region.target.end;
    if (chain->is_covered) {
        add_hit_counts(counts,
                       (HitCounts){chain->count, chain->unique_count, chain->informative_count});
        return;
    }
    const Span span = get_coverable_span(pair, region);
    for (Hit *hit = hits + PARTITION_POINT(chain->count, i, hits[i].query < span.start);
         hit < end && hit->query <= span.end; hit++) {
        hit->is_covered |= is_hit_covered(pair, region, *hit);
        if ((hit->query - region.query.start <= get_span_length(region.query))
            & (hit->target - region.target.start <= get_span_length(region.target)))
            add_hit_counts(counts, (HitCounts){1, !hit->is_in_repeat, hit->is_informative});
    }
}

/* Marks the hits that `segment` covers, and adds those inside it to `counts`.
 * Returns true if the pair may have an uncovered hit. */
static bool cover_hits(const ReadPair *pair, const ExtendState *state,
                       const AlignedSegment *segment, Candidates *candidates, HitCounts *counts)
{
    const uint32_t count = pair->candidate->chain_count;
    bool has_uncovered = false;
    for (Chain *chain = state->chains + state->chain_index; chain < state->chains + count;
         chain++) {
        Hit *hits = get_chain_hits(candidates, chain);
        if (count > MAX_COMPARED_SEGMENTS
            && (chain->strand != segment->strand
                || hits->query > get_coverable_span(pair, segment->region).end))
            return true;
        if (chain->strand == segment->strand && !chain->is_covered)
            cover_chain_hits(pair, segment->region, chain, hits, counts);
        has_uncovered |= !chain->is_covered;
    }
    return has_uncovered;
}

/* ---- The round */

/* Appends the segment's CIGAR to `buffer->cigar_ops`, and returns its range. A traceback runs from
 * an extension's end to its start, so that of the forward extension is reversed. */
static Span trace_segment(const ReadPair *pair, const SegmentStart *start,
                          const Extension *extensions, ExtendBuffer *buffer)
{
    Cigar *ops = &buffer->extension_ops;
    buffer->segment_ops.count = 0;
    for (size_t direction = 0; direction < DIRECTION_COUNT; direction++) {
        trace_extension(pair->overlapper->runtime.simd, get_extend_params(pair),
                        &extensions[direction], ops);
        const Span range = start->wavefront_cigars[direction];
        if (get_span_length(range) > 0) {
            CigarView wavefront = get_cigar_range(&buffer->wavefront_ops, range);
            wavefront.is_reversed = true;
            append_cigar(ops, wavefront);
        }
        append_cigar(&buffer->segment_ops, make_cigar_view(ops, direction == FORWARD));
    }
    return store_cigar_ops(&buffer->cigar_ops, buffer->segment_ops.items,
                           buffer->segment_ops.count);
}

/* Prefetches the target bases at the ends of two `extensions`, for find_end_trim. */
static void prefetch_extension_ends(const Extension *extensions)
{
    for (size_t direction = 0; direction < DIRECTION_COUNT; direction++) {
        DnaSlice end = extensions[direction].target;
        end.start += extensions[direction].end.target;
        prefetch_slice(&end, 1);
    }
}

void finish_round(Candidates *candidates, ExtendBuffer *buffer)
{
    for (size_t i = buffer->starts.count; i-- > 0;) {
        const SegmentStart *start = &buffer->starts.items[i];
        Extension *extensions = &buffer->extensions.items[DIRECTION_COUNT * i];
        const ReadPair *pair = &buffer->pairs.items[start->pair_index];
        ExtendState *state = &buffer->states.items[start->pair_index];
        prefetch_pairs(buffer, (start - MIN(i, PREFETCH_DISTANCE))->pair_index,
                       (start - MIN(i, 2 * PREFETCH_DISTANCE))->pair_index);
        if (buffer->error_class != ERROR_CLASS_LOW)
            prefetch_extension_ends(extensions - DIRECTION_COUNT * MIN(i, PREFETCH_DISTANCE));
        const AlignedSegment full = make_segment(start, extensions);
        AlignedSegment segment = full;
        /* A short segment is not truncated, as the overlap filter needs all of its edits. */
        if (pair->config->align_mode == ALIGN_ALL
            && get_shorter_side(full.region) >= DEFAULT_MIN_OVERLAP)
            segment =
                trim_segment(pair, get_chain_region(candidates, &state->chains[state->chain_index]),
                             start, &full, extensions);
        if (cover_hits(pair, state, &full, candidates, &segment.hits))
            vec_push(&buffer->pending, start->pair_index);
        if (is_traced(pair))
            segment.cigar = trace_segment(pair, start, extensions, buffer);
        segment.previous = state->last_segment;
        state->last_segment = (uint32_t)buffer->segments.count;
        vec_push(&buffer->segments, segment);
    }
}
