/* Converts one row to a Correction. Outside the sites the template is correct, so each difference
 * there is an error of the row, unless the row as a whole shows that it is another molecule. */
#include <math.h>

#include "pileup/correct.h"

/* Unrelated sequences rarely align with a longer exact match than this. */
constexpr uint32_t MAX_RANDOM_MATCH = 12;
/* The conventional size of a structural variant. Without qualities, twice as many are required. */
constexpr uint32_t MIN_STRUCTURAL_EDITS = 50;

/* A true structural variant has at least this multiple of the pileup's `confident_fraction`. */
constexpr float MIN_RELATIVE_CONFIDENCE = 0.75F;
/* Nanopore reads skip or insert up to this many bases, even with high qualities. HiFi reads, whose
 * error rate is below MIN_SKIPPING_ERROR_RATE, do not. */
constexpr uint32_t MAX_SKIP_LENGTH = 500;
constexpr float MIN_SKIPPING_ERROR_RATE = 0.005F;
/* UMIs and poly-A tails are shorter. A longer site without a consensus needs another template. */
constexpr uint32_t MAX_UNRESOLVED_LENGTH = 250;

typedef struct {
    Corrector *corrector;
    const PileupRow *row;
    Span span;            /* positions */
    uint32_t next_call;   /* index in row_calls; 0 after the last */
    uint32_t minor_count; /* calls of a minor allele so far */
    bool has_long_unresolved_site;
} RowScan;

/* Keeps the row's bases in a site, and in a margin, since its alignment may put part of the allele
 * outside the site. */
static void protect_site(Corrector *corrector, Span offsets)
{
    const uint32_t margin = MIN(get_span_length(offsets) / 2, MAX_RANDOM_MATCH);
    vec_push(&corrector->protected_spans,
             (Span){offsets.start - MIN(offsets.start, margin), offsets.end + margin});
}

/* Keeps the row's bases wherever they fit neither allele of a variant, unless other sites show the
 * row's haplotype. */
static void protect_ambiguous_sites(Corrector *corrector, uint32_t row_index)
{
    constexpr uint32_t quality = 10;
    const Phaser *phaser = &corrector->phaser;
    if (row_index < corrector->pileup.rows.count
        && phaser->linkage.results.items[row_index].log_odds < 0)
        return;
    const RowInterval *intervals = phaser->ambiguous_observations.items;
    const size_t count = phaser->ambiguous_observations.count;
    for (size_t k = PARTITION_POINT(count, i, intervals[i].row_index < row_index);
         k < count && intervals[k].row_index == row_index; k++) {
        protect_site(corrector, intervals[k].offsets);
        if (corrector->has_qualities)
            vec_push(&corrector->row_qualities, (QualitySpan){intervals[k].offsets, quality});
    }
}

/* Appends the patches and qualities of the row's calls whose sites start before `position`. */
static void flush_calls(RowScan *scan, uint32_t position)
{
    Corrector *corrector = scan->corrector;
    for (; scan->next_call != 0;
         scan->next_call = corrector->row_calls.items[scan->next_call].next) {
        const Span offsets = corrector->row_calls.items[scan->next_call].offsets;
        const AlleleCall *call =
            &corrector->allele_calls.items[corrector->row_calls.items[scan->next_call].call_index];
        if (call->site.start >= position)
            return;
        if (call->site.start < scan->span.start || call->site.end > scan->span.end)
            continue;
        scan->minor_count += call->is_minor;
        if (call->quality < MAX_BASE_QUALITY)
            vec_push(&corrector->row_qualities, (QualitySpan){offsets, call->quality});
        if (call->edit_count > 0)
            vec_push(&corrector->row_patches, (Patch){{offsets.start + call->common.prefix,
                                                       offsets.end - call->common.suffix},
                                                      call->chars,
                                                      call->edit_count});
        if (call->is_unresolved)
            protect_site(corrector, offsets);
        scan->has_long_unresolved_site |=
            call->is_unresolved && get_span_length(offsets) > MAX_UNRESOLVED_LENGTH;
    }
}

/* Appends a patch that reverts the positions `interval` of difference `index`. */
static void revert_difference(RowScan *scan, uint32_t index, Span interval)
{
    const Differences *differences = &scan->corrector->pileup.differences;
    const CigarOp op = differences->ops.items[index];
    const uint32_t skipped = interval.start - (uint32_t)differences->positions.items[index];
    Span offsets = {(uint32_t)differences->offsets.items[index], 0};
    offsets.start += get_op_type(op) == CIGAR_DIFF ? skipped : 0;
    offsets.end = offsets.start
                  + (get_op_type(op) == CIGAR_INS    ? get_op_length(op)
                     : get_op_type(op) == CIGAR_DIFF ? get_span_length(interval)
                                                     : 0);
    flush_calls(scan, interval.start);
    vec_push(&scan->corrector->row_patches,
             (Patch){offsets, interval, MAX(get_span_length(offsets), get_span_length(interval))});
}

/* Sets `row_patches` from the row's calls, and from its differences outside the sites. */
static void collect_patches(RowScan *scan)
{
    const Differences *differences = &scan->corrector->pileup.differences;
    const Sites *sites = &scan->corrector->phaser.sites;
    const Span *const sites_end = sites->spans.items + sites->spans.count;
    const Span *site =
        sites->spans.items
        + PARTITION_POINT(sites->spans.count, i, sites->spans.items[i].end <= scan->span.start);
    for (uint32_t i = scan->row->differences.start; i < scan->row->differences.end; i++) {
        const CigarOp op = differences->ops.items[i];
        const uint32_t position = (uint32_t)differences->positions.items[i];
        const bool is_insertion = get_op_type(op) == CIGAR_INS;
        /* An insertion belongs to the position that follows it. */
        const uint32_t end = MIN(position + (is_insertion ? 1 : get_op_length(op)), scan->span.end);
        for (uint32_t start = MAX(position, scan->span.start); start < end;) {
            while (site < sites_end && site->end <= start)
                site++;
            const Span next = site < sites_end ? *site : (Span){end, end};
            if (start < next.start)
                revert_difference(scan, i,
                                  (Span){start, is_insertion ? start : MIN(end, next.start)});
            start = next.end;
        }
    }
    flush_calls(scan, UINT32_MAX);
}

static bool has_informative_qualities(const Corrector *corrector, const PileupRow *row)
{
    return row->read.confidence != nullptr && corrector->model.has_informative_qualities;
}

/* True if 3/4 of the bases repeat at a short period. Basecallers insert such sequence, with high
 * qualities, where a pore stalls. */
static bool is_low_complexity(const PileupRow *row, Span offsets)
{
    for (uint32_t period = 1; period <= MAX_REPEAT_UNIT; period++) {
        uint32_t mismatch_count = 0;
        for (uint32_t start = offsets.start; start < offsets.end; start += 32) {
            const DnaWord word = load_dna_word(&row->read.bases, row->strand, start);
            mismatch_count +=
                count_set_bits(((word.low ^ word.low >> period) | (word.high ^ word.high >> period))
                               & make_low_mask(MIN(offsets.end - start, 32)));
        }
        if (4 * mismatch_count < get_span_length(offsets))
            return true;
    }
    return false;
}

static Span map_to_offsets(const Pileup *pileup, const PileupRow *row, Span span)
{
    return (Span){find_row_offset(pileup, row, span.start), find_row_offset(pileup, row, span.end)};
}

/* Counts the rows with a breakpoint near `offsets` of `row`. The other carriers of a long gap are
 * often aligned as two segments that end there. */
static uint32_t count_nearby_breakpoints(const Pileup *pileup, const PileupRow *row, Span offsets)
{
    uint32_t count = 0;
    for (size_t i = 0; i < 2 * pileup->rows.count; i++) {
        const uint32_t position = get_breakpoint(&pileup->rows.items[i / 2], i % 2);
        if (position < row->span.start || position > row->span.end)
            continue;
        const uint32_t offset = find_row_offset(pileup, row, position);
        count += offsets.start <= offset + BREAKPOINT_RADIUS
                 && offset <= offsets.end + BREAKPOINT_RADIUS;
    }
    return count;
}

/* Protects each cluster of patches that is too large for an error, such as an inversion, a skipped
 * exon or another spacer, unless its qualities are low. Returns true if there is one. */
static bool protect_structural_variants(Corrector *corrector, const PileupRow *row)
{
    const Patch *patches = corrector->row_patches.items;
    const bool has_qualities = has_informative_qualities(corrector, row);
    const size_t previous_count = corrector->protected_spans.count;
    const float min_density = 0.25F + corrector->model.per_base;
    for (size_t first = 0, end = 1; first < corrector->row_patches.count; first = end++) {
        while (end < corrector->row_patches.count
               && patches[end].span.start <= patches[end - 1].span.end + MAX_RANDOM_MATCH)
            end++;
        uint32_t edit_count = 0;
        int64_t length_change = 0;
        for (size_t i = first; i < end; i++) {
            edit_count += patches[i].edit_count;
            length_change +=
                (int64_t)get_span_length(patches[i].chars) - get_span_length(patches[i].span);
        }
        const bool is_long_gap = llabs(length_change) > MAX_SKIP_LENGTH;
        const bool may_be_skip = corrector->model.per_base >= MIN_SKIPPING_ERROR_RATE
                                 && 2 * llabs(length_change) >= edit_count;
        if (edit_count < (has_qualities ? 1 : 2) * MIN_STRUCTURAL_EDITS)
            continue;
        const Span span = {
            patches[first].span.start - MIN(patches[first].span.start, MAX_RANDOM_MATCH),
            MIN(patches[end - 1].span.end + MAX_RANDOM_MATCH, row->read.bases.length)};
        if (may_be_skip && !is_long_gap
            && count_nearby_breakpoints(&corrector->pileup, row, span) < MIN_ALLELE_READS - 1)
            continue;
        const float length = (float)get_span_length(span);
        if ((float)edit_count >= min_density * length && !is_low_complexity(row, span)
            && (!has_qualities || is_long_gap
                || (float)count_confident_bases(row, span)
                       >= MIN_RELATIVE_CONFIDENCE * corrector->model.confident_fraction * length))
            vec_push(&corrector->protected_spans, span);
    }
    return corrector->protected_spans.count > previous_count;
}

/* True for the kind of edit that is frequent between molecules and rare among errors. */
static bool is_confident_substitution(const PileupRow *row, bool has_qualities, const Patch *patch)
{
    const uint32_t length = get_span_length(patch->span);
    return length == get_span_length(patch->chars)
           && (!has_qualities || count_confident_bases(row, patch->span) == length);
}

/* True if the row has far more confident substitutions than its other edits predict, as a read of
 * a rare species has. Most of them are then true differences. */
static bool is_divergent(const Corrector *corrector, const PileupRow *row)
{
    constexpr float min_excess_factor = 4; /* the ratio varies twofold between real reads */
    constexpr float min_excess_count = 10;
    const ErrorModel *model = &corrector->model;
    const bool has_qualities = has_informative_qualities(corrector, row);
    float count = 0;
    for (size_t i = 0; i < corrector->row_patches.count; i++)
        count +=
            (float)is_confident_substitution(row, has_qualities, &corrector->row_patches.items[i]);
    if (count < min_excess_count)
        return false;
    float fraction = model->substitution_fraction;
    if (has_qualities) {
        const Span offsets = get_aligned_offsets(&corrector->pileup, row);
        const float confident = (float)count_confident_bases(row, offsets);
        const float weight = confident * model->confident_rate_ratio[0];
        fraction *= weight / (weight + (float)get_span_length(offsets) - confident);
    }
    const float expected =
        ((float)corrector->row_patches.count - count + 1) * fraction / (1 - fraction);
    return count >= MAX(min_excess_factor * expected + min_excess_count,
                        (float)corrector->row_patches.count - count);
}

static int compare_span_starts(const void *a, const void *b)
{
    return COMPARE(((const Span *)a)->start, ((const Span *)b)->start);
}

/* Removes the patches that would erase true differences. Returns the edit count before that. */
static uint32_t filter_patches(Corrector *corrector, const PileupRow *row)
{
    vec_sort(&corrector->protected_spans, compare_span_starts);
    const bool keeps_substitutions = is_divergent(corrector, row);
    const bool has_qualities = has_informative_qualities(corrector, row);
    const Span *spans = corrector->protected_spans.items;
    uint32_t edit_count = 0;
    size_t count = 0;
    for (size_t i = 0, next = 0; i < corrector->row_patches.count; i++) {
        const Patch patch = corrector->row_patches.items[i];
        edit_count += patch.edit_count;
        while (next < corrector->protected_spans.count && spans[next].end < patch.span.start)
            next++;
        if ((next < corrector->protected_spans.count && spans[next].start <= patch.span.end)
            || (keeps_substitutions && is_confident_substitution(row, has_qualities, &patch)))
            continue;
        corrector->row_patches.items[count++] = patch;
    }
    corrector->row_patches.count = count;
    return edit_count;
}

/* Returns `span` without its ends of depth 1, at which two reads cannot correct each other. */
static Span trim_low_depth(const int32_t *depths, Span span)
{
    while (span.start < span.end && depths[span.start] < 2)
        span.start++;
    while (span.start < span.end && depths[span.end - 1] < 2)
        span.end--;
    return span;
}

/* Returns the offsets that need no further template, given the `supported` positions. The margins
 * make consecutive corrections overlap, so a read that none spans gets its own pileup there. An
 * unaligned end is included if within `max_end_lengths`, and the template does not end much
 * earlier. */
static Span find_explained_offsets(const Pileup *pileup, const PileupRow *row, Span supported)
{
    const Span offsets = map_to_offsets(pileup, row, supported);
    if (get_span_length(offsets) <= 2 * JUNCTION_MARGIN)
        return (Span){};
    const uint32_t length = row->read.bases.length;
    const uint32_t *max_end_lengths = row->read.max_end_lengths;
    const uint32_t max_head =
        MIN(supported.start + 2 * JUNCTION_MARGIN, max_end_lengths[row->strand]);
    const uint32_t max_tail = MIN(pileup->query.length - supported.end + 2 * JUNCTION_MARGIN,
                                  max_end_lengths[get_opposite_strand(row->strand)]);
    return (Span){offsets.start <= max_head ? 0 : offsets.start + JUNCTION_MARGIN,
                  length - offsets.end <= max_tail ? length : offsets.end - JUNCTION_MARGIN};
}

/* Returns the median of the depths at evenly spaced positions of `span`. */
static uint32_t estimate_median_depth(const int32_t *depths, Span span)
{
    constexpr size_t sample_count = 15;
    int32_t samples[sample_count];
    for (size_t i = 0; i < sample_count; i++) {
        const int32_t depth =
            depths[span.start + (2 * i + 1) * get_span_length(span) / (2 * sample_count)];
        size_t k = i;
        for (; k > 0 && samples[k - 1] > depth; k--)
            samples[k] = samples[k - 1];
        samples[k] = depth;
    }
    return (uint32_t)samples[sample_count / 2];
}

void append_correction(Corrector *corrector, uint32_t row_index, Span span)
{
    const Pileup *pileup = &corrector->pileup;
    const PileupRow *row = get_row(pileup, row_index);
    RowScan scan = {corrector, row, span, corrector->row_calls.items[row_index].next, 0, false};
    corrector->row_patches.count = corrector->row_qualities.count =
        corrector->protected_spans.count = 0;
    collect_patches(&scan);
    /* A later template may have the row's allele; if none has, the row becomes a template. */
    if ((protect_structural_variants(corrector, row) || scan.has_long_unresolved_site)
        && row != &pileup->query_row)
        return;
    protect_ambiguous_sites(corrector, row_index);
    for (size_t i = 0; i < corrector->low_depth_spans.count; i++) {
        const QualitySpan low = corrector->low_depth_spans.items[i];
        const Span common = {MAX(low.span.start, span.start), MIN(low.span.end, span.end)};
        if (common.start < common.end)
            vec_push(&corrector->row_qualities,
                     (QualitySpan){map_to_offsets(pileup, row, common), low.quality});
    }
    const Linkage *linkage = &corrector->phaser.linkage;
    const uint32_t phased_count =
        row == &pileup->query_row ? UINT32_MAX : linkage->results.items[row_index].site_count;
    const Span supported = trim_low_depth(pileup->depths.items, span);
    Correction correction = {
        .read = row->read.id,
        .template_read = pileup->query_row.read.id,
        .span = orient_row_span(row, map_to_offsets(pileup, row, span)),
        .supported = orient_row_span(row, map_to_offsets(pileup, row, supported)),
        .explained = orient_row_span(row, find_explained_offsets(pileup, row, supported)),
        .median_depth = estimate_median_depth(pileup->depths.items, span),
        .edit_count = filter_patches(corrector, row),
        .kept_allele_count = scan.minor_count + MIN(linkage->minor_site_count, phased_count)};
    const size_t start = corrector->patches.count;
    encode_patches(corrector, row, &corrector->patches);
    correction.patch_size = (uint32_t)(corrector->patches.count - start);
    vec_push(&corrector->corrections, correction);
}
