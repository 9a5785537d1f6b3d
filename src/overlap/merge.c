/* Decides which segments of a pair form one alignment across the gaps between them.
 *
 * A dynamic program chains groups of segments. It runs first across short gaps, and then, with
 * Config.indel_limits, across long indels, whose flanks are by then complete. */
#include "overlap/overlapper.h"

/* Bounds the time in a repeat of thousands of copies. */
constexpr size_t MAX_TESTED_PREDECESSORS = 1000;
/* An inversion's alignment continues through its inverted repeats. This limit on their length
 * covers insertion sequences, rRNA operons and LINE-1 elements. */
constexpr uint32_t MAX_INVERTED_REPEAT = 10'000;

/* Returns the number of sorted groups up to those of `strand` that end by `query_position`. */
static size_t count_groups_up_to(const MergeBuffer *merged, Strand strand, uint32_t query_position)
{
    const SegmentGroup *groups = merged->groups.items;
    return PARTITION_POINT(merged->groups.count, i,
                           groups[i].strand != strand
                               ? groups[i].strand < strand
                               : groups[i].region.query.end <= query_position);
}

/* ---- The rules for one gap */

/* Returns the divergence of random sequences with the GC content of `region`. */
static double get_local_random_divergence(const ReadPair *pair, Strand strand, Region region)
{
    const uint32_t gc_count =
        count_gc_bases(&pair->query, region.query)
        + count_gc_bases(&pair->target, get_forward_target_span(pair->candidate, region, strand));
    const uint32_t length = get_span_length(region.query) + get_span_length(region.target);
    return get_random_divergence((double)gc_count / MAX(length, 1));
}

/* True if a group of the opposite strand fills over half of `gap`. An inversion often passes as a
 * low-identity interval, because each random match in it occurs twice. */
static bool is_inversion(const ReadPair *pair, const MergeBuffer *merged, Strand strand, Region gap)
{
    const SegmentGroup *groups = merged->groups.items;
    const Strand opposite = get_opposite_strand(strand);
    const Span inverse = reverse_span(gap.target, pair->target.length);
    for (size_t i = count_groups_up_to(merged, opposite, gap.query.start);
         i < merged->groups.count && groups[i].strand == opposite
         && groups[i].region.query.end <= gap.query.end + MAX_INVERTED_REPEAT;
         i++) {
        const uint32_t length = MIN(get_intersection_length(groups[i].region.query, gap.query),
                                    get_intersection_length(groups[i].region.target, inverse));
        if (2 * length > get_shorter_side(gap))
            return true;
    }
    return false;
}

/* True if `gap` has a similar length on both reads, and a higher identity than random sequence: an
 * interval in which a read is very noisy. Sets `*edits` if it aligns the gap. */
static bool is_low_identity_interval(const ReadPair *pair, Strand strand, Region gap,
                                     uint32_t *edits)
{
    if (get_longer_side(gap) > MAX_LOW_IDENTITY_LENGTH
        || get_side_difference(gap) > pair->config->max_gap)
        return false;
    const uint32_t max_edits =
        (uint32_t)(low_identity_fraction * get_local_random_divergence(pair, strand, gap)
                       * get_shorter_side(gap)
                   + length_difference_cost * get_side_difference(gap));
    *edits = compute_gap_edits(pair, strand, gap);
    return *edits <= max_edits;
}

/* True if the aligned lengths `left` and `right` suffice to merge across `gap`. */
static bool has_sufficient_flanks(const ReadPair *pair, Region gap, uint32_t left, uint32_t right)
{
    const uint32_t length = get_longer_side(gap);
    const uint32_t min_overlap =
        get_min_overlap(MIN_OVERLAP_BY_LENGTH, MIN(pair->query.length, pair->target.length));
    return MIN(left, right) >= MIN(length / GAP_PER_FLANK, min_overlap)
           && left + right >= MIN(length, min_overlap + min_overlap / 2);
}

bool can_merge_across(const ReadPair *pair, Strand strand, Region gap, uint32_t left_length,
                      uint32_t right_length, uint32_t *gap_edits)
{
    return has_sufficient_flanks(pair, gap, left_length, right_length)
           && (get_longer_side(gap) <= pair->config->max_gap
               || (left_length + right_length >= get_longer_side(gap)
                   && is_low_identity_interval(pair, strand, gap, gap_edits)));
}

/* True if a group lies within `gap` on the batch's query. `merged->keys` must be their sorted spans
 * on that read. */
static bool contains_group(const ReadPair *pair, const MergeBuffer *merged, Strand strand,
                           Region gap)
{
    const Span span = get_batch_query_span(pair->candidate, gap, strand);
    const uint64_t *keys = merged->keys.items;
    const uint32_t start = span.start - MIN(span.start, JUNCTION_TOLERANCE);
    for (size_t i = find_lower_bound(keys, merged->keys.count, pack_pair_key(start, 0));
         i < merged->keys.count && keys[i] >> 32 < span.end; i++) {
        if ((uint32_t)keys[i] <= span.end + JUNCTION_TOLERANCE)
            return true;
    }
    return false;
}

/* True if the path that ends in `left` continues into `right`, as by can_merge_across. */
static bool can_cross_gap(const ReadPair *pair, const MergeBuffer *merged, const SegmentGroup *left,
                          const SegmentGroup *right, uint32_t *gap_edits)
{
    const Region gap = get_gap_between(left->region, right->region);
    return (get_longer_side(gap) <= pair->config->max_gap
            || !is_inversion(pair, merged, right->strand, gap))
           && can_merge_across(pair, right->strand, gap, left->path_bases, right->aligned_bases,
                               gap_edits);
}

/* The same for a long indel of this `cost`, which each flank must outscore. Query bases in the gap
 * that align elsewhere, such as an inversion, are a separate mapping. */
static bool can_cross_long_indel(const ReadPair *pair, const MergeBuffer *merged,
                                 const SegmentGroup *left, const SegmentGroup *right, int64_t cost)
{
    const Region gap = get_gap_between(left->region, right->region);
    return count_repeated_bases(left->region, right->region) + JUNCTION_TOLERANCE
               <= MIN(get_shorter_side(left->region), get_shorter_side(right->region))
           && MIN(left->path_score, right->score) >= cost
           && get_shorter_side(gap) <= pair->config->indel_limits.max_shorter_side
           && (get_shorter_side(gap) <= MAX_UNRELATED_LENGTH
               || !contains_group(pair, merged, right->strand, gap));
}

/* ---- The dynamic program */

/* Sorts by strand, then by end position. */
static int compare_groups(const void *first, const void *second)
{
    const SegmentGroup *a = first;
    const SegmentGroup *b = second;
    if (a->strand != b->strand)
        return COMPARE(a->strand, b->strand);
    const int order = COMPARE(pack_pair_key(a->region.query.end, a->region.target.end),
                              pack_pair_key(b->region.query.end, b->region.target.end));
    return order != 0 ? order : COMPARE(a->first_segment, b->first_segment);
}

static double get_score_per_base(const SegmentGroup *group)
{
    return (double)group->score / get_shorter_side(group->region);
}

/* Returns the score of the bases that both groups align, plus 1/8 of the indel's length, which is
 * about what minimap2 charges. Those bases score less where the groups continue through a diverged
 * tandem repeat. */
static int64_t compute_long_indel_cost(const SegmentGroup *left, const SegmentGroup *right)
{
    const double repeated_score = count_repeated_bases(left->region, right->region)
                                  * MIN(get_score_per_base(left), get_score_per_base(right));
    return (int64_t)repeated_score
           + get_longer_side(get_gap_between(left->region, right->region)) / GAP_PER_FLANK;
}

/* Sets the best path that ends in group `index`, given those of the groups before it. */
static void find_predecessor(const ReadPair *pair, MergeBuffer *merged, uint32_t index,
                             bool is_long_indel)
{
    SegmentGroup *groups = merged->groups.items;
    SegmentGroup *right = &groups[index];
    const uint32_t max_length = is_long_indel ? pair->config->indel_limits.max_longer_side
                                              : MAX(pair->config->max_gap, MAX_LOW_IDENTITY_LENGTH);
    const uint32_t max_repeated = is_long_indel ? max_length : 0;
    const size_t max_end =
        count_groups_up_to(merged, right->strand, right->region.query.start + max_repeated);
    const size_t end = MIN(max_end, index);
    right->predecessor = NO_SEGMENT;
    right->path_score = right->score;
    right->path_bases = right->aligned_bases;
    for (size_t i = end; i-- > end - MIN(end, MAX_TESTED_PREDECESSORS);) {
        const SegmentGroup *left = &groups[i];
        if (left->strand != right->strand
            || left->region.query.end + max_length < right->region.query.start)
            break;
        const uint32_t repeated = count_repeated_bases(left->region, right->region);
        const Region gap = get_gap_between(left->region, right->region);
        const int64_t cost = is_long_indel ? compute_long_indel_cost(left, right)
                                           : get_indel_cost(get_longer_side(gap));
        const int64_t score = left->path_score + right->score - cost;
        if (repeated > max_repeated || get_longer_side(gap) > max_length
            || (right->predecessor != NO_SEGMENT && score <= right->path_score))
            continue;
        SegmentLink link = {right->first_segment, 0, is_long_indel};
        if (is_long_indel ? can_cross_long_indel(pair, merged, left, right, cost)
                          : can_cross_gap(pair, merged, left, right, &link.gap_edits)) {
            right->predecessor = (uint32_t)i;
            right->link = link;
            right->path_score = score;
            right->path_bases = left->path_bases + right->aligned_bases - repeated;
        }
    }
}

/* Merges the path that ends in `last` into that group, back to the first consumed group. */
static void consume_path(MergeBuffer *merged, SegmentGroup *last)
{
    SegmentGroup *groups = merged->groups.items;
    last->is_consumed = true;
    for (const SegmentGroup *right = last;
         right->predecessor != NO_SEGMENT && !groups[right->predecessor].is_consumed;) {
        SegmentGroup *left = &groups[right->predecessor];
        merged->links.items[left->last_segment] = right->link;
        last->first_segment = left->first_segment;
        last->region.query.start = left->region.query.start;
        last->region.target.start = left->region.target.start;
        last->aligned_bases += left->aligned_bases;
        last->score += left->score;
        left->is_consumed = true;
        left->aligned_bases = 0;
        right = left;
    }
}

/* Replaces the sorted groups by their best disjoint paths, which are sorted too. */
static void merge_groups(const ReadPair *pair, MergeBuffer *merged, bool is_long_indel)
{
    SegmentGroup *groups = merged->groups.items;
    const uint32_t count = (uint32_t)merged->groups.count;
    vec_resize(&merged->keys, count);
    uint64_t *keys = merged->keys.items;
    if (is_long_indel) {
        for (uint32_t i = 0; i < count; i++) {
            const Span span =
                get_batch_query_span(pair->candidate, groups[i].region, groups[i].strand);
            keys[i] = pack_pair_key(span.start, span.end);
        }
        vec_sort(&merged->keys, compare_words);
    }
    for (uint32_t i = 0; i < count; i++)
        find_predecessor(pair, merged, i, is_long_indel);
    for (uint32_t i = 0; i < count; i++) {
        keys[i] = pack_pair_key((uint32_t)(INT32_MAX - groups[i].path_score), i);
        groups[i].is_consumed = false;
    }
    vec_sort(&merged->keys, compare_words);
    for (uint32_t i = 0; i < count; i++) {
        if (!groups[(uint32_t)keys[i]].is_consumed)
            consume_path(merged, &groups[(uint32_t)keys[i]]);
    }
    merged->groups.count = 0;
    for (uint32_t i = 0; i < count; i++) {
        if (groups[i].aligned_bases > 0)
            groups[merged->groups.count++] = groups[i];
    }
}

/* True if `segment` is longer than a hit, and scores above random sequence of its GC content. */
static bool is_significant(const ReadPair *pair, const AlignedSegment *segment)
{
    const uint32_t length = get_longer_side(segment->region);
    /* The majority pass even for the extreme composition, and need no GC count. */
    return get_shorter_side(segment->region) >= MIN_SEGMENT_LENGTH
           && (score_alignment(length, segment->edits, get_random_divergence(0))
                   >= MIN_SEGMENT_SCORE
               || score_alignment(
                      length, segment->edits,
                      get_local_random_divergence(pair, segment->strand, segment->region))
                      >= MIN_SEGMENT_SCORE);
}

static SegmentGroup make_group(const MergeBuffer *merged, uint32_t index)
{
    const AlignedSegment *segment = &merged->segments.items[index];
    const uint32_t length = get_shorter_side(segment->region);
    return (SegmentGroup){segment->region, segment->strand,
                          index,           index,
                          length,          .score = (int64_t)length - segment->edits};
}

/* ---- Inversions between inverted repeats */

/* True if `flank` extends from outside into the start of `center`, or into its end if `at_end`, by
 * about the same length on both reads. */
static bool is_flank_of(Region flank, Region center, bool at_end)
{
    const Region left = at_end ? center : flank;
    const Region right = at_end ? flank : center;
    const uint32_t query_shared = get_intersection_length(flank.query, center.query);
    const uint32_t target_shared = get_intersection_length(flank.target, center.target);
    return left.query.start < right.query.start && left.query.end < right.query.end
           && left.target.start < right.target.start && left.target.end < right.target.end
           && MIN(query_shared, target_shared) > 0
           && get_abs_difference(query_shared, target_shared)
                  <= JUNCTION_TOLERANCE + query_shared / GAP_PER_FLANK;
}

/* Sets `*interior` to the part of `group` between two flanks on the opposite strand that extend
 * into it. Returns false if it has no such flanks. */
static bool find_inversion_interior(const ReadPair *pair, const MergeBuffer *merged,
                                    const SegmentGroup *group, Region *interior)
{
    const SegmentGroup *groups = merged->groups.items;
    const Strand opposite = get_opposite_strand(group->strand);
    const Region center = {group->region.query,
                           reverse_span(group->region.target, pair->target.length)};
    const size_t first = count_groups_up_to(merged, opposite, center.query.start);
    const size_t end =
        MIN(count_groups_up_to(merged, opposite, UINT32_MAX), first + MAX_TESTED_PREDECESSORS);
    const SegmentGroup *flanks[2] = {};
    for (const SegmentGroup *other = groups + first; other < groups + end; other++) {
        const bool at_end = other->region.query.end > center.query.end;
        if (is_flank_of(other->region, center, at_end)
            && (flanks[at_end] == nullptr || other->score > flanks[at_end]->score))
            flanks[at_end] = other;
    }
    if (flanks[0] == nullptr || flanks[1] == nullptr)
        return false;
    const Region gap = get_gap_between(flanks[0]->region, flanks[1]->region);
    *interior = (Region){gap.query, reverse_span(gap.target, pair->target.length)};
    return get_shorter_side(gap) >= MAX_UNRELATED_LENGTH
           && get_longer_side(gap) <= MAX_LOW_IDENTITY_LENGTH;
}

/* Inverted repeats around an inversion align on both strands, so the inversion's group extends into
 * both of its flanks and would compete with them. Replaces such a group by its interior. */
static void clip_inversions(const ReadPair *pair, MergeBuffer *merged, AlignBuffer *buffer,
                            Cigar *cigar_ops)
{
    for (size_t i = 0; i < merged->groups.count; i++) {
        SegmentGroup *group = &merged->groups.items[i];
        AlignedSegment *segment = &merged->segments.items[group->first_segment];
        Region interior;
        if (!find_inversion_interior(pair, merged, group, &interior))
            continue;
        AlignedSegment clipped = {interior, group->strand,
                                  compute_gap_edits(pair, group->strand, interior), segment->hits,
                                  .has_end_trim = {true, true}};
        if (!is_significant(pair, &clipped))
            continue;
        if (is_traced(pair)) {
            buffer->path.count = 0;
            trace_region(pair, group->strand, interior, clipped.edits, buffer, &buffer->path);
            clipped.cigar = store_cigar_ops(cigar_ops, buffer->path.items, buffer->path.count);
        }
        *segment = clipped;
        group->aligned_bases = 0; /* the groups must stay sorted until all are tested */
    }
    for (size_t i = 0; i < merged->groups.count; i++) {
        if (merged->groups.items[i].aligned_bases == 0)
            merged->groups.items[i] = make_group(merged, merged->groups.items[i].first_segment);
    }
    vec_sort(&merged->groups, compare_groups);
}

/* ---- The stage */

void merge_segments(ExtendBuffer *extended, size_t pair_index, AlignBuffer *buffer,
                    MergeBuffer *merged)
{
    const ReadPair *pair = &extended->pairs.items[pair_index];
    merged->segments.count = merged->groups.count = 0;
    for (uint32_t i = extended->states.items[pair_index].last_segment; i != NO_SEGMENT;
         i = extended->segments.items[i].previous) {
        if (!is_significant(pair, &extended->segments.items[i]))
            continue;
        vec_push(&merged->segments, extended->segments.items[i]);
        vec_push(&merged->groups, make_group(merged, (uint32_t)merged->segments.count - 1));
    }
    if (merged->groups.count < 2)
        return;
    vec_reserve(&merged->links, merged->segments.count);
    vec_sort(&merged->groups, compare_groups);
    merge_groups(pair, merged, false);
    if (pair->config->indel_limits.max_longer_side > 0 && !is_self_pair(pair)) {
        clip_inversions(pair, merged, buffer, &extended->cigar_ops);
        merge_groups(pair, merged, true);
    }
}
