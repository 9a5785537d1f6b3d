/* Decides which alignments are reported as overlaps. Each rejection has a reason for --explain. */
#include "overlap/overlapper.h"

void explain_overlap(Explanation *explanation, const Overlap *overlap, const char *reason)
{
    if (!is_explained(explanation, overlap->query, overlap->target))
        return;
    append_explanation(
        explanation, "Alignment: strand=%c query=%u-%u target=%u-%u edits=%u (%.1f%%); %s%s.",
        "+-"[overlap->strand], overlap->query_span.start, overlap->query_span.end,
        overlap->target_span.start, overlap->target_span.end, overlap->edits,
        100 * get_overlap_divergence(overlap),
        reason == nullptr ? "accepted" : "rejected: ", reason == nullptr ? "" : reason);
}

static void explain_canonical_overlap(const ReadPair *pair, const Overlap *overlap,
                                      const char *reason)
{
    if (pair->overlapper->explanation == nullptr)
        return;
    const Overlap oriented = orient_overlap(pair->candidate, *overlap);
    explain_overlap(pair->overlapper->explanation, &oriented, reason);
}

/* ---- Single alignments */

/* The statistics of an alignment outside masks. */
typedef struct {
    uint32_t length, masked_length; /* on the read where it is shorter */
    double complex_length; /* the aligned bases, with a poly-A tail counted as only a few */
    double edits, divergence;
    uint32_t start_overhang, end_overhang; /* see get_overhang */
} UnmaskedStats;

/* Returns the length of `span` in the query, estimated from its homopolymer count so that a poly-A
 * tail adds little. Stops early if a prefix has `sufficient_length`, as it typically does. */
static double measure_complex_length(const ReadPair *pair, Span span, uint32_t sufficient_length)
{
    const Span prefix = {span.start, MIN(span.start + sufficient_length, span.end)};
    const double length = count_homopolymers(&pair->query, prefix) / min_compression_ratio;
    return length >= sufficient_length || prefix.end == span.end
               ? length
               : count_homopolymers(&pair->query, span) / min_compression_ratio;
}

static UnmaskedStats compute_unmasked_stats(const ReadPair *pair, const Alignment *alignment,
                                            const Overlap *overlap)
{
    const SeededReads *seeds = pair->overlapper->seeds;
    const Region region = alignment->region;
    const Region inserts = get_region_on_strand(pair->candidate, pair->inserts, alignment->strand);
    const uint32_t masked =
        MAX(count_masked_bases(get_read_masks(seeds, overlap->query), overlap->query_span),
            count_masked_bases(get_read_masks(seeds, overlap->target), overlap->target_span));
    const uint32_t aligned = alignment->aligned_bases;
    const uint32_t sufficient_length = MAX(pair->model.short_overlap, SHORT_MIN_OVERLAP) + masked;
    const double complex_length =
        aligned >= SHORT_READ_LENGTH
            ? aligned
            : measure_complex_length(pair, region.query, sufficient_length);
    const double edits =
        MAX(alignment->aligned_edits - pair->overlapper->calibration.divergence * masked, 0);
    return (UnmaskedStats){
        .length = get_shorter_side(region) - MIN(masked, get_shorter_side(region)),
        .masked_length = masked,
        .complex_length = MIN(complex_length, aligned) - masked,
        .edits = edits,
        .divergence = edits / MAX((double)aligned + alignment->length_difference - masked, 1),
        .start_overhang = get_overhang(inserts, region, false),
        .end_overhang = get_overhang(inserts, region, true)};
}

/* Reads that differ by more than errors and strains explain must align up to their ends; otherwise
 * they are copies of a repeat. An extension crosses the few bases beside a short overlap even if
 * they are unrelated, so there the overhangs are included, at random_divergence. */
static bool can_be_same_locus(const ReadPair *pair, UnmaskedStats stats, bool is_proper)
{
    if (stats.complex_length >= pair->model.short_overlap)
        return is_proper || stats.length >= pair->model.min_homolog_span
               || stats.divergence <= pair->model.max_divergence + strain_divergence;
    /* A short read without overlaps appears noisy, so the set's error rate applies. */
    const double set_divergence = pair->overlapper->calibration.divergence;
    const double overhangs = stats.start_overhang + stats.end_overhang;
    return stats.divergence <= set_divergence + strain_divergence
           || stats.length >= pair->model.full_overlap
           || stats.edits + random_divergence * overhangs
                  <= (max_divergence_factor * set_divergence + strain_divergence)
                         * (stats.length + overhangs);
}

/* Returns why `overlap`, the record of `alignment`, is rejected; null if it is accepted. */
static const char *get_rejection_reason(const ReadPair *pair, const Alignment *alignment,
                                        const Overlap *overlap)
{
    const UnmaskedStats stats = compute_unmasked_stats(pair, alignment, overlap);
    if (stats.length < pair->model.min_overlap)
        return stats.masked_length > 0 ? "too short outside the masks (--min-overlap)"
                                       : "too short (--min-overlap)";
    if (get_overlap_divergence(overlap) > pair->config->max_divergence)
        return "the divergence is too high (--max-divergence)";
    if (2 * stats.complex_length < MIN(pair->model.min_overlap, SHORT_MIN_OVERLAP)
        || (stats.masked_length > 0
            && score_alignment(stats.length, (uint32_t)stats.edits,
                               pair->overlapper->calibration.unrelated_divergence)
                   < MIN_SEGMENT_SCORE))
        return "outside masks and homopolymers, the identity is that of random sequence";
    if (pair->is_in_repeat && stats.divergence > pair->model.max_divergence)
        return "it is in a repeat, and the divergence exceeds the reads' error rates";
    const bool is_proper = MAX(stats.start_overhang, stats.end_overhang)
                           <= get_max_overhang(get_span_length(overlap->query_span));
    /* In mapping, the ranking selects the locus, and a diverged mapping may be the only one. */
    if (!pair->config->primary && !can_be_same_locus(pair, stats, is_proper))
        return "it ends inside both reads, and the divergence exceeds that of errors and strains";
    return pair->config->proper_only && !is_proper ? "it ends inside both reads (--proper)"
                                                   : nullptr;
}

/* Stitches the linked segments from `first` to `last`. If the result passes the filter, appends it
 * to `overlaps` and returns true. */
static bool filter_alignment(const ReadPair *pair, const MergeBuffer *merged, uint32_t first,
                             uint32_t last, AlignBuffer *buffer, Cigar *cigar_ops,
                             Overlaps *overlaps)
{
    const Alignment alignment = stitch_segments(pair, merged, first, last, buffer, cigar_ops);
    const CandidatePair *candidate = pair->candidate;
    const Overlap overlap = {
        .query = candidate->query,
        .target = candidate->target,
        .target_rank = candidate->target_rank,
        .query_span = alignment.region.query,
        .target_span = get_forward_target_span(candidate, alignment.region, alignment.strand),
        .edits = alignment.edits,
        .cigar = alignment.cigar,
        /* The count is never below the one hit that the extension started from. */
        .hit_count = pair->config->minimap2_mode ? MAX(alignment.hits.total, 1) : 0,
        .gap_bases = alignment.indel_bases,
        .gap_edits = alignment.indel_edits,
        .strand = (uint8_t)alignment.strand,
        .mapq = pair->config->primary
                    ? get_max_mapq(alignment.hits.unique, alignment.hits.informative)
                    : 0};
    const char *reason = get_rejection_reason(pair, &alignment, &overlap);
    if (reason == nullptr)
        vec_push(&overlaps->records, overlap);
    else
        explain_canonical_overlap(pair, &overlap, reason);
    return reason == nullptr;
}

/* Merging must not lose an overlap. So a rejected alignment is split at its long indels, or at all
 * gaps if it has none, and the parts are tested separately. */
// NOLINTNEXTLINE(misc-no-recursion): the depth is at most 3
static void filter_linked_segments(const ReadPair *pair, const MergeBuffer *merged, uint32_t first,
                                   uint32_t last, AlignBuffer *buffer, Cigar *cigar_ops,
                                   Overlaps *overlaps)
{
    if (filter_alignment(pair, merged, first, last, buffer, cigar_ops, overlaps) || first == last)
        return;
    const SegmentLink *links = merged->links.items;
    bool has_long_indel = false;
    for (uint32_t i = first; i != last; i = links[i].next)
        has_long_indel |= links[i].is_long_indel;
    for (uint32_t i = first; i != last; i = links[i].next) {
        if (links[i].is_long_indel == has_long_indel) {
            filter_linked_segments(pair, merged, first, i, buffer, cigar_ops, overlaps);
            first = links[i].next;
        }
    }
    filter_linked_segments(pair, merged, first, last, buffer, cigar_ops, overlaps);
}

void filter_alignments(const ReadPair *pair, const MergeBuffer *merged, AlignBuffer *buffer,
                       Cigar *cigar_ops, Overlaps *overlaps)
{
    Explanation *explanation = pair->overlapper->explanation;
    if (merged->segments.count == 0
        && is_explained(explanation, pair->candidate->query, pair->candidate->target))
        append_explanation(explanation,
                           "Alignment: each extension is shorter than %u bases, or has the "
                           "identity of random sequence.",
                           MIN_SEGMENT_LENGTH);
    for (size_t i = 0; i < merged->groups.count; i++)
        filter_linked_segments(pair, merged, merged->groups.items[i].first_segment,
                               merged->groups.items[i].last_segment, buffer, cigar_ops, overlaps);
}

/* ---- The overlaps of one pair */

static uint32_t count_matching_bases(const Overlap *overlap)
{
    const uint32_t length =
        MAX(get_span_length(overlap->query_span), get_span_length(overlap->target_span));
    return length - MIN(overlap->edits, length);
}

/* True if `overlap` aligns largely the same intervals as `better`, as in a tandem array. It is not
 * redundant at half the divergence, which marks the true alignment beside a shifted copy. */
static bool is_redundant(const Overlap *overlap, const Overlap *better)
{
    return overlap->strand == better->strand
           && 2 * get_intersection_length(overlap->query_span, better->query_span)
                  > get_span_length(overlap->query_span)
           && 2 * get_intersection_length(overlap->target_span, better->target_span)
                  > get_span_length(overlap->target_span)
           && 2 * get_overlap_divergence(overlap) >= get_overlap_divergence(better);
}

/* Sorts by descending matching bases. Insertion sort is stable, which makes ties deterministic. */
static void sort_by_matching_bases(Overlap *overlaps, size_t count)
{
    for (size_t i = 1; i < count; i++) {
        const Overlap overlap = overlaps[i];
        size_t j = i;
        for (; j > 0 && count_matching_bases(&overlaps[j - 1]) < count_matching_bases(&overlap);
             j--)
            overlaps[j] = overlaps[j - 1];
        overlaps[j] = overlap;
    }
}

/* Moves the non-redundant `overlaps` to `out`, the best first, and returns their number. */
static size_t select_best_overlaps(const ReadPair *pair, Overlap *overlaps, size_t count,
                                   Overlap *out)
{
    size_t out_count = 0;
    sort_by_matching_bases(overlaps, count);
    for (size_t i = 0; i < count; i++) {
        const char *reason = nullptr;
        if (out_count > 0 && pair->config->best_only)
            reason = "the pair has a better overlap (--best-line)";
        for (size_t j = 0; j < out_count && reason == nullptr; j++) {
            if (is_redundant(&overlaps[i], &out[j]))
                reason = "a better overlap aligns largely the same intervals";
        }
        explain_canonical_overlap(pair, &overlaps[i], reason);
        if (reason == nullptr)
            out[out_count++] = overlaps[i];
    }
    return out_count;
}

/* Sorts by descending matching bases, then by position. */
static int compare_overlaps(const void *first, const void *second)
{
    const Overlap *a = first;
    const Overlap *b = second;
    const int order = COMPARE(count_matching_bases(b), count_matching_bases(a));
    return order != 0
               ? order
               : COMPARE(pack_pair_key(a->query_span.start, 2 * a->target_span.start + a->strand),
                         pack_pair_key(b->query_span.start, 2 * b->target_span.start + b->strand));
}

/* The overlaps arrive in order of position, so a large number is filtered in groups of neighbors.
 */
void drop_redundant_overlaps(const ReadPair *pair, size_t first, Overlaps *overlaps)
{
    const size_t count = overlaps->records.count - first;
    if (count == 0)
        return;
    Overlap *records = overlaps->records.items + first;
    size_t retained_count = 0;
    for (size_t i = 0; i < count; i += MAX_COMPARED_SEGMENTS)
        retained_count += select_best_overlaps(
            pair, records + i, MIN(count - i, MAX_COMPARED_SEGMENTS), records + retained_count);
    if (count > MAX_COMPARED_SEGMENTS) {
        qsort(records, retained_count, sizeof *records, compare_overlaps);
        retained_count = pair->config->best_only ? 1 : retained_count;
    }
    overlaps->records.count = first + retained_count;
}
