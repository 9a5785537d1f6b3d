/* Completes a merged alignment: aligns its gaps, trims its ends, and builds its CIGAR. */
#include "overlap/overlapper.h"

/* Up to this many bases on each side of a long indel are realigned with it. */
constexpr uint32_t MAX_JUNCTION_TRIM = MAX_INDEL_FLANK / 2;
static_assert(MAX_GAP_LIMIT + 2 * MAX_JUNCTION_TRIM <= MAX_DNA_DISTANCE_LENGTH,
              "compute_dna_distance aligns each gap");

void free_align_buffer(AlignBuffer *buffer)
{
    vecs_free(&buffer->path, &buffer->group, &buffer->scratch, &buffer->chars, &buffer->region_ops);
    free_pattern(&buffer->pattern);
    free_refine_scratch(&buffer->refine);
}

/* ---- Gaps */

uint32_t compute_region_distance(const ReadPair *pair, Strand strand, Region region,
                                 uint32_t max_distance)
{
    const DnaSlice query = get_query_slice(pair, region.query);
    const DnaSlice target = get_target_slice(pair, strand, region.target);
    return compute_dna_distance(pair->overlapper->runtime.simd, &query, &target,
                                MAX(max_distance, get_side_difference(region)));
}

/* The best path between unrelated sequences deviates by about the square root of their length. */
uint32_t compute_gap_edits(const ReadPair *pair, Strand strand, Region gap)
{
    const uint32_t band_width = MIN(get_shorter_side(gap) / 2, 2 * GAP_BAND_RADIUS);
    return compute_region_distance(pair, strand, gap, get_side_difference(gap) + band_width);
}

void trace_region(const ReadPair *pair, Strand strand, Region region, uint32_t max_distance,
                  AlignBuffer *buffer, Cigar *cigar)
{
    const SimdTarget simd = pair->overlapper->runtime.simd;
    const size_t capacity = get_longer_side(region) + UNPACK_PADDING;
    vec_reserve(&buffer->chars, 2 * capacity);
    char *query = buffer->chars.items;
    char *target = query + capacity;
    /* Ambiguous bases get a different character in each read, so that they never match. */
    unpack_dna(simd, &pair->query, STRAND_FORWARD, region.query, 'N', query);
    unpack_dna(simd, &pair->target, strand, region.target, '?', target);
    set_pattern(&buffer->pattern, simd, (StringView){query, get_span_length(region.query)});
    align_pattern(&buffer->pattern, (StringView){target, get_span_length(region.target)},
                  max_distance, &buffer->region_ops);
    append_cigar(cigar, make_cigar_view(&buffer->region_ops, true));
}

/* Returns the edits of `gap`, and appends its alignment to `cigar` if the pair is traced.
 * `known_edits` is compute_gap_edits, or 0 to compute it. */
static uint32_t align_gap(const ReadPair *pair, Strand strand, Region gap, uint32_t known_edits,
                          AlignBuffer *buffer, Cigar *cigar)
{
    const uint32_t edits = known_edits > 0 ? known_edits : compute_gap_edits(pair, strand, gap);
    if (is_traced(pair))
        trace_region(pair, strand, gap, edits, buffer, cigar);
    return edits;
}

/* ---- Long indels */

/* The best alignment of a prefix of a gap's shorter side with any prefix of its longer side. */
typedef struct {
    uint32_t edits, longer_length;
} PrefixAlignment;

/* Sets `prefixes[n]` for each length n from 0 to that of `shorter`. */
static void align_prefixes(DnaSlice shorter, DnaSlice longer, PrefixAlignment *prefixes)
{
    const SliceReader rows = make_slice_reader(&shorter);
    const SliceReader columns = make_slice_reader(&longer);
    uint32_t costs[2 * MAX_INDEL_FLANK + 1];
    for (uint32_t column = 0; column <= longer.length; column++)
        costs[column] = column;
    prefixes[0] = (PrefixAlignment){0, 0};
    for (uint32_t row = 1; row <= shorter.length; row++) {
        const char base = get_slice_char(&rows, row - 1);
        uint32_t diagonal = costs[0]++;
        prefixes[row] = (PrefixAlignment){row, 0};
        for (uint32_t column = 1; column <= longer.length; column++) {
            const bool differs = base == 'N' || base != get_slice_char(&columns, column - 1);
            const uint32_t cost =
                MIN(diagonal + differs, MIN(costs[column - 1], costs[column]) + 1);
            diagonal = costs[column];
            costs[column] = cost;
            if (cost <= prefixes[row].edits)
                prefixes[row] = (PrefixAlignment){cost, column};
        }
    }
}

/* Returns the first `length` bases of `slice`, or of its reverse complement. */
static DnaSlice get_slice_prefix(DnaSlice slice, uint32_t length, bool is_forward)
{
    return make_dna_slice(slice.dna, slice.strand, slice.start + (is_forward ? 0 : slice.length),
                          length, is_forward);
}

/* Returns the indel within `gap` that minimizes the edits of its two flanks: a region that is empty
 * on the shorter side. That side must not exceed MAX_INDEL_FLANK. */
static Region locate_indel(const ReadPair *pair, Strand strand, Region gap)
{
    const DnaSlice query = get_query_slice(pair, gap.query);
    const DnaSlice target = get_target_slice(pair, strand, gap.target);
    const bool is_insertion = query.length > target.length;
    const DnaSlice shorter = is_insertion ? target : query;
    const DnaSlice longer = is_insertion ? query : target;
    const uint32_t flank_length = MIN(2 * shorter.length, longer.length / 2);
    PrefixAlignment heads[MAX_INDEL_FLANK + 1];
    PrefixAlignment tails[MAX_INDEL_FLANK + 1];
    align_prefixes(shorter, get_slice_prefix(longer, flank_length, true), heads);
    align_prefixes(get_slice_prefix(shorter, shorter.length, false),
                   get_slice_prefix(longer, flank_length, false), tails);
    uint32_t best = 0;
    for (uint32_t offset = 1; offset <= shorter.length; offset++) {
        if (heads[offset].edits + tails[shorter.length - offset].edits
            < heads[best].edits + tails[shorter.length - best].edits)
            best = offset;
    }
    const Span breakpoint = {shorter.start + best, shorter.start + best};
    const Span indel = {longer.start + heads[best].longer_length,
                        longer.start + longer.length - tails[shorter.length - best].longer_length};
    return is_insertion ? (Region){indel, breakpoint} : (Region){breakpoint, indel};
}

/* As align_gap into `buffer->path`, but a region with an empty side may have any length. */
static uint32_t align_indel_region(const ReadPair *pair, Strand strand, Region region,
                                   AlignBuffer *buffer)
{
    if (get_shorter_side(region) > 0)
        return align_gap(pair, strand, region, 0, buffer, &buffer->path);
    if (is_traced(pair)) {
        vec_reserve_more(&buffer->path, 1);
        push_cigar_op(&buffer->path, get_span_length(region.query) > 0 ? CIGAR_INS : CIGAR_DEL,
                      get_longer_side(region));
    }
    return get_longer_side(region);
}

/* As align_indel_region, but keeps a long indel contiguous. With unit costs, the few bases of the
 * shorter side would be scattered over random matches in the longer side. */
static uint32_t align_long_indel(const ReadPair *pair, Strand strand, Region gap,
                                 AlignBuffer *buffer)
{
    const uint32_t shorter = get_shorter_side(gap);
    /* Sides of similar length are a low-quality interval, without one dominant indel. */
    if (get_longer_side(gap) <= MIN(2 * shorter, MAX_GAP_LIMIT))
        return align_indel_region(pair, strand, gap, buffer);
    /* A longer flank is of low quality too, so it cannot locate the indel. */
    const Region indel = shorter <= MAX_INDEL_FLANK
                             ? locate_indel(pair, strand, gap)
                             : (Region){{gap.query.start + shorter, gap.query.end},
                                        {gap.target.start + shorter, gap.target.end}};
    const Region regions[] = {
        {{gap.query.start, indel.query.start}, {gap.target.start, indel.target.start}},
        indel,
        {{indel.query.end, gap.query.end}, {indel.target.end, gap.target.end}}};
    uint32_t edits = 0;
    for (size_t i = 0; i < ARRAY_LENGTH(regions); i++)
        edits += align_indel_region(pair, strand, regions[i], buffer);
    return edits;
}

/* ---- Alignments */

/* Returns the region from the start of `first` to the end of `last`. */
static Region join_regions(Region first, Region last)
{
    return (Region){{first.query.start, last.query.end}, {first.target.start, last.target.end}};
}

static void count_long_indel(const ReadPair *pair, Region gap, uint32_t edits, Alignment *alignment)
{
    alignment->indel_edits += edits;
    alignment->indel_bases += get_span_length(pair->candidate->is_swapped ? gap.target : gap.query);
}

static EndTrim get_end_trim(const ReadPair *pair, const AlignedSegment *segment, bool at_end)
{
    return segment->has_end_trim[at_end] ? segment->end_trims[at_end]
                                         : find_end_trim(pair, segment, at_end);
}

/* Returns the bases of `segment` beside a long indel that may have been aligned at random. */
static uint32_t get_junction_trim(const ReadPair *pair, const AlignedSegment *segment, bool at_end)
{
    const EndTrim trim = get_end_trim(pair, segment, at_end);
    return MIN(MAX(trim.query, trim.target), MAX_JUNCTION_TRIM);
}

/* Removes at least `length` bases of both reads from the end of `cigar`, which must have more, such
 * that it ends in a match. Returns the removed lengths, also if the pair has no CIGAR. */
static EndTrim pop_cigar_bases(const ReadPair *pair, Cigar *cigar, uint32_t length)
{
    if (!is_traced(pair))
        return (EndTrim){length, length};
    EndTrim removed = {};
    for (;; cigar->count--) {
        const CigarOpType type = get_op_type(vec_last(cigar));
        const uint32_t op_length = get_op_length(vec_last(cigar));
        const uint32_t missing = length - MIN(length, MIN(removed.query, removed.target));
        if (cigar->count == 1 || (type == CIGAR_EQUAL && op_length > missing)) {
            const uint32_t count = type == CIGAR_EQUAL ? MIN(missing, op_length - 1) : 0;
            vec_last(cigar) = make_op(type, op_length - count);
            return (EndTrim){removed.query + count, removed.target + count};
        }
        removed.query += op_length * (type != CIGAR_DEL);
        removed.target += op_length * (type != CIGAR_INS);
    }
}

/* Follows the links from segment `first`, up to `last` or a long indel, and returns the segment at
 * which it stops. Sets `cigar` to their alignment, and adds the gaps' edits to `*edits`. */
static uint32_t concatenate_group(const ReadPair *pair, const MergeBuffer *merged, uint32_t first,
                                  uint32_t last, const Cigar *cigar_ops, AlignBuffer *buffer,
                                  Cigar *cigar, uint32_t *edits)
{
    const AlignedSegment *segments = merged->segments.items;
    cigar->count = 0;
    for (uint32_t i = first;; i = merged->links.items[i].next) {
        if (is_traced(pair))
            append_cigar(cigar, get_cigar_range(cigar_ops, segments[i].cigar));
        if (i == last || merged->links.items[i].is_long_indel)
            return i;
        const SegmentLink link = merged->links.items[i];
        const Region gap = get_gap_between(segments[i].region, segments[link.next].region);
        *edits += align_gap(pair, segments[i].strand, gap, link.gap_edits, buffer, cigar);
    }
}

/* Adds the gaps' edits to `alignment`, and builds its CIGAR in `buffer->path`. At a long indel,
 * both flanks are first shortened by their junction trims and by the bases that both align. Without
 * a CIGAR, the edits in those bases are counted twice, which keeps the sum an upper bound. */
static void concatenate_segments(const ReadPair *pair, const MergeBuffer *merged, uint32_t first,
                                 uint32_t last, const Cigar *cigar_ops, AlignBuffer *buffer,
                                 Alignment *alignment)
{
    const AlignedSegment *segments = merged->segments.items;
    uint32_t end = concatenate_group(pair, merged, first, last, cigar_ops, buffer, &buffer->path,
                                     &alignment->edits);
    Region left = join_regions(segments[first].region, segments[end].region);
    while (end != last) {
        const uint32_t tail_length =
            MIN(get_junction_trim(pair, &segments[end], true), get_shorter_side(left) / 2);
        const EndTrim tail = pop_cigar_bases(pair, &buffer->path, tail_length);
        left.query.end -= tail.query;
        left.target.end -= tail.target;

        first = merged->links.items[end].next;
        end = concatenate_group(pair, merged, first, last, cigar_ops, buffer, &buffer->group,
                                &alignment->edits);
        Region right = join_regions(segments[first].region, segments[end].region);
        buffer->scratch.count = 0;
        append_cigar(&buffer->scratch, make_cigar_view(&buffer->group, true));
        const uint32_t head_length = MAX(get_junction_trim(pair, &segments[first], false),
                                         count_repeated_bases(left, right));
        const EndTrim head = pop_cigar_bases(pair, &buffer->scratch, head_length);
        right.query.start += head.query;
        right.target.start += head.target;

        const Region gap = get_gap_between(left, right);
        const uint32_t edits = align_long_indel(pair, alignment->strand, gap, buffer);
        append_cigar(&buffer->path, make_cigar_view(&buffer->scratch, true));
        alignment->edits += edits;
        count_long_indel(pair, gap, edits, alignment);
        left = right;
    }
}

/* Extends the first half of a palindromic read across the center, and through its reflection.
 * miniasm recognizes such a read by an overlap with two identical spans. */
static void complete_palindrome(const ReadPair *pair, AlignBuffer *buffer, Alignment *half)
{
    const Region reflection = {reverse_span(half->region.target, pair->query.length),
                               reverse_span(half->region.query, pair->query.length)};
    const Region center = get_gap_between(half->region, reflection);
    uint32_t center_edits = 0;
    if (!can_merge_across(pair, half->strand, center, half->aligned_bases, half->aligned_bases,
                          &center_edits))
        return;
    buffer->scratch.count = 0;
    append_cigar(&buffer->scratch, (CigarView){buffer->path.items, buffer->path.count, true, true});
    half->edits = 2 * half->edits
                  + align_gap(pair, half->strand, center, center_edits, buffer, &buffer->path);
    half->region.query.end = reflection.query.end;
    half->region.target.end = reflection.target.end;
    append_cigar(&buffer->path, make_cigar_view(&buffer->scratch, false));
}

/* For --align ends: adds an estimate for the gaps and the skipped intervals to the edits. */
static void estimate_edits(const ReadPair *pair, const MergeBuffer *merged, uint32_t first,
                           uint32_t last, Alignment *alignment)
{
    const AlignedSegment *segments = merged->segments.items;
    EditStats stats = {.edits = alignment->aligned_edits,
                       .expected_divergence = pair->model.expected_divergence};
    uint32_t edits = alignment->edits;
    for (uint32_t i = first;; i = merged->links.items[i].next) {
        const SkippedInterval skipped = segments[i].skipped;
        stats.skipped_bases += skipped.bases;
        stats.step_count += skipped.step_count;
        stats.drift += skipped.drift;
        edits += (uint32_t)abs(skipped.indel_length);
        if (i == last)
            break;
        const SegmentLink link = merged->links.items[i];
        const Region gap = get_gap_between(segments[i].region, segments[link.next].region);
        const uint32_t gap_edits = get_longer_side(gap) - get_shorter_side(gap) * 3 / 5;
        edits += gap_edits;
        if (link.is_long_indel)
            count_long_indel(pair, gap, gap_edits, alignment);
    }
    stats.aligned_bases = MAX(alignment->aligned_bases - stats.skipped_bases, 0);
    edits += (uint32_t)(estimate_divergence(stats) * stats.skipped_bases + 0.5);
    alignment->edits = CLAMP(edits, get_side_difference(alignment->region),
                             get_longer_side(alignment->region) - 1);
}

/* Costs never decrease along a diagonal of the matrix. So after a trim, the previous edits plus the
 * change of diagonal still bound the edit distance. */
static void trim_alignment(const ReadPair *pair, EndTrim head, EndTrim tail, AlignBuffer *buffer,
                           Cigar *cigar_ops, Alignment *alignment)
{
    Region *region = &alignment->region;
    region->query = (Span){region->query.start + head.query, region->query.end - tail.query};
    region->target = (Span){region->target.start + head.target, region->target.end - tail.target};
    alignment->edits = MIN(alignment->edits + get_abs_difference(head.query, head.target)
                               + get_abs_difference(tail.query, tail.target),
                           get_longer_side(*region) - 1);
    if (!is_traced(pair) || head.query + tail.query == 0)
        return;
    Cigar *forward = &buffer->path;
    Cigar *reversed = &buffer->scratch;
    CigarView untrimmed = get_cigar_range(cigar_ops, alignment->cigar);
    untrimmed.is_reversed = true;
    forward->count = reversed->count = 0;
    append_cigar(reversed, untrimmed);
    trim_cigar_end(reversed, head);
    append_cigar(forward, make_cigar_view(reversed, true));
    trim_cigar_end(forward, tail);
    alignment->cigar = store_cigar_ops(cigar_ops, forward->items, forward->count);
}

Alignment stitch_segments(const ReadPair *pair, const MergeBuffer *merged, uint32_t first,
                          uint32_t last, AlignBuffer *buffer, Cigar *cigar_ops)
{
    const AlignedSegment *segments = merged->segments.items;
    Alignment alignment = {.region = join_regions(segments[first].region, segments[last].region),
                           .strand = segments[first].strand,
                           .cigar = segments[first].cigar};
    for (uint32_t i = first;; i = merged->links.items[i].next) {
        alignment.aligned_bases += get_shorter_side(segments[i].region);
        alignment.aligned_edits += segments[i].edits;
        alignment.length_difference += get_side_difference(segments[i].region);
        add_hit_counts(&alignment.hits, segments[i].hits);
        if (i == last)
            break;
    }
    alignment.edits = alignment.aligned_edits;
    const bool is_palindrome = is_self_pair(pair);
    if (pair->config->align_mode == ALIGN_ENDS && !is_palindrome) {
        estimate_edits(pair, merged, first, last, &alignment);
    } else if (first != last || is_palindrome) {
        concatenate_segments(pair, merged, first, last, cigar_ops, buffer, &alignment);
        if (is_palindrome)
            complete_palindrome(pair, buffer, &alignment);
        alignment.cigar = store_cigar_ops(cigar_ops, buffer->path.items, buffer->path.count);
    }
    if (!is_palindrome)
        trim_alignment(pair, get_end_trim(pair, &segments[first], false),
                       get_end_trim(pair, &segments[last], true), buffer, cigar_ops, &alignment);
    return alignment;
}
