/* Calls the sites of a template, and selects the row intervals that get a Correction. */
#include "pileup/correct.h"

#include <math.h>

constexpr uint32_t MAX_CLUSTER_COUNT = 16; /* bounds the time of a site */
/* From this depth on, agreeing reads give MAX_BASE_QUALITY. */
constexpr int32_t MIN_FULL_QUALITY_DEPTH = 4;

/* Moves the alleles of each variant to a cluster of their own, and leaves the rest in cluster 0.
 * Sets the probability that each variant is false; returns the number of clusters. */
static uint32_t cluster_alleles(Corrector *corrector, float false_probabilities[MAX_CLUSTER_COUNT])
{
    Site *site = &corrector->phaser.site;
    uint32_t count = 1;
    false_probabilities[0] = 0;
    for (; count < MAX_CLUSTER_COUNT; count++) {
        const Variant variant =
            find_site_variant(site, &corrector->pileup, &corrector->model, MIN_KEPT_LOG_ODDS);
        if (variant.log_odds <= MIN_KEPT_LOG_ODDS)
            break;
        false_probabilities[count] = 1 / (1 + expf(variant.log_odds + VARIANT_PRIOR_LOG_ODDS));
        for (size_t i = 0; i < site->alleles.count; i++) {
            Allele *allele = &site->alleles.items[i];
            const bool is_near =
                allele->distances[1] < MIN(allele->distances[0], variant.distance / 3 + 2);
            if (allele->side == SIDE_ALT || is_near)
                allele->cluster = count;
        }
    }
    return count;
}

static bool should_replace(const Allele *allele, const Consensus *consensus)
{
    if (!consensus->is_resolved || allele == consensus->alternative)
        return false;
    /* One read outvotes another only by its qualities, or if the other has an N. */
    return !consensus->is_single_read || get_support_count(&allele->support) == 0
           || (consensus->confidence == CONFIDENCE_HIGH
               && allele->support.by_confidence[CONFIDENCE_LOW] > 0);
}

/* Appends `bases` to corrector->chars, and returns their range there. */
static Span append_chars(Corrector *corrector, DnaSlice bases)
{
    ByteBuffer *chars = &corrector->chars;
    vec_reserve_more(chars, (size_t)bases.length + UNPACK_PADDING);
    if (bases.length > 0)
        unpack_slice(corrector->pileup.simd, &bases, 'N', chars->items + chars->count);
    chars->count += bases.length;
    return (Span){(uint32_t)chars->count - bases.length, (uint32_t)chars->count};
}

/* Sets the fields of `call` that turn `bases` into `consensus`. */
static void set_replacement(Corrector *corrector, const DnaSlice *bases, DnaSlice consensus,
                            AlleleCall *call)
{
    const SimdTarget simd = corrector->pileup.simd;
    CommonEnds common = find_common_ends(bases, &consensus);
    call->edit_count = compute_allele_distance(simd, bases, &consensus, common);
    common.suffix = MIN(common.suffix, MIN(bases->length, consensus.length) - common.prefix);
    call->common = common;
    consensus.start += common.prefix;
    consensus.length -= common.prefix + common.suffix;
    call->chars = append_chars(corrector, consensus);
}

/* Sets `call_indices` for the alleles of `cluster`; UINT32_MAX if there is nothing to record. */
static void call_cluster(Corrector *corrector, uint32_t cluster, const Consensus *consensus)
{
    const Site *site = &corrector->phaser.site;
    /* A wrong site has only a few wrong bases, however long it is. */
    const float wrong_fraction =
        MIN((float)SITE_EDIT_TOLERANCE / (float)get_span_length(site->span), 1);
    const uint8_t quality = corrector->has_qualities
                                ? convert_to_phred(consensus->error_probability * wrong_fraction)
                                : MAX_BASE_QUALITY;
    for (size_t i = 0; i < site->alleles.count; i++) {
        const Allele *allele = &site->alleles.items[i];
        if (allele->cluster != cluster)
            continue;
        AlleleCall call = {.site = site->span,
                           .quality = quality,
                           .is_minor = cluster > 0,
                           .is_unresolved = !consensus->is_resolved};
        const bool is_same_slice = allele->bases.dna == consensus->bases.dna
                                   && allele->bases.start == consensus->bases.start;
        if (should_replace(allele, consensus) && !is_same_slice)
            set_replacement(corrector, &allele->bases, consensus->bases, &call);
        const bool is_needed = call.edit_count > 0 || call.is_minor || call.is_unresolved
                               || quality < MAX_BASE_QUALITY;
        corrector->call_indices.items[i] =
            is_needed ? (uint32_t)corrector->allele_calls.count : UINT32_MAX;
        if (is_needed)
            vec_push(&corrector->allele_calls, call);
    }
}

static void call_site(Corrector *corrector)
{
    Site *site = &corrector->phaser.site;
    const Pileup *pileup = &corrector->pileup;
    const ErrorModel *model = &corrector->model;
    vec_resize(&corrector->call_indices, site->alleles.count);
    if (has_scattered_lengths(site, model)) {
        const uint32_t homopolymer_length = find_longest_homopolymer(&site->alleles.items[0].bases);
        call_cluster(
            corrector, 0,
            &(Consensus){.error_probability = get_site_error_rate(model, homopolymer_length)});
        return;
    }
    float false_probabilities[MAX_CLUSTER_COUNT];
    const uint32_t cluster_count = cluster_alleles(corrector, false_probabilities);
    compute_allele_weights(site, pileup, model);
    for (uint32_t cluster = 0; cluster < cluster_count; cluster++) {
        Consensus consensus =
            compute_consensus(&corrector->consensus, site, cluster, pileup, model);
        consensus.error_probability =
            MAX(consensus.error_probability, false_probabilities[cluster]);
        call_cluster(corrector, cluster, &consensus);
    }
}

/* Calls all sites, and appends each call to the lists of the rows with that allele. */
static void call_sites(Corrector *corrector)
{
    const Pileup *pileup = &corrector->pileup;
    Sites *sites = &corrector->phaser.sites;
    Site *site = &corrector->phaser.site;
    corrector->allele_calls.count = corrector->row_calls.count = corrector->last_calls.count = 0;
    for (uint32_t i = 0; i <= pileup->rows.count; i++) {
        vec_push(&corrector->row_calls, (RowCall){});
        vec_push(&corrector->last_calls, i);
    }
    find_consensus_sites(sites, pileup, &corrector->model, &corrector->phaser.long_variants);
    rewind_site(site);
    for (size_t i = 0; i < sites->spans.count; i++) {
        load_site(site, pileup, sites->spans.items[i]);
        call_site(corrector);
        for (size_t k = 0; k < site->observations.count; k++) {
            const Observation *observation = &site->observations.items[k];
            const uint32_t call_index = corrector->call_indices.items[observation->allele_index];
            if (call_index == UINT32_MAX)
                continue;
            uint32_t *last = &corrector->last_calls.items[observation->row_index];
            corrector->row_calls.items[*last].next = (uint32_t)corrector->row_calls.count;
            *last = (uint32_t)corrector->row_calls.count;
            vec_push(&corrector->row_calls,
                     (RowCall){{observation->offset, observation->offset + observation->length},
                               call_index,
                               0});
        }
    }
}

/* Sets `low_depth_spans`: the quality at which all reads of a position share one error. */
static void find_low_depth_spans(Corrector *corrector)
{
    const int32_t *depths = corrector->pileup.depths.items;
    const uint32_t length = corrector->has_qualities ? corrector->pileup.query.length : 0;
    corrector->low_depth_spans.count = 0;
    for (uint32_t start = 0, end = 0; start < length; start = end) {
        while (end < length && depths[end] == depths[start])
            end++;
        const float probability = powf(corrector->model.per_base, (float)(depths[start] + 1) / 2);
        if (depths[start] < MIN_FULL_QUALITY_DEPTH)
            vec_push(&corrector->low_depth_spans,
                     (QualitySpan){{start, end}, convert_to_phred(probability)});
    }
}

/* A mask is an adapter unless more rows align through it than end at it while their reads continue.
 * Those reads cross the same locus without it, whereas reads of a telomere or repeat contain it. */
static bool is_adapter(const Pileup *pileup, Span mask)
{
    const uint32_t middle = mask.start + get_span_length(mask) / 2;
    uint32_t spanning_count = 0;
    uint32_t ending_count = 0;
    for (size_t i = 0; i < pileup->rows.count; i++) {
        const PileupRow *row = &pileup->rows.items[i];
        const Span offsets = get_aligned_offsets(pileup, row);
        if (row->span.start > middle)
            ending_count += row->span.start <= mask.end + 2 * JUNCTION_MARGIN
                            && offsets.start > JUNCTION_MARGIN;
        else if (row->span.end <= middle)
            ending_count += row->span.end + 2 * JUNCTION_MARGIN >= mask.start
                            && offsets.end + JUNCTION_MARGIN < row->read.bases.length;
        else
            spanning_count++;
    }
    return spanning_count <= MAX(ending_count, 1);
}

static void find_adapters(Corrector *corrector, Masks masks)
{
    const Pileup *pileup = &corrector->pileup;
    const Span interval = get_aligned_offsets(pileup, &pileup->query_row);
    corrector->adapters.count = 0;
    for (uint32_t i = 0; i < masks.count; i++) {
        const Span mask = {
            CLAMP(masks.items[i].start, interval.start, interval.end) - interval.start,
            CLAMP(masks.items[i].end, interval.start, interval.end) - interval.start};
        if (mask.start < mask.end && is_adapter(pileup, mask))
            vec_push(&corrector->adapters, mask);
    }
}

/* Appends a Correction for each interval of `span` between adapters. */
static void correct_row(Corrector *corrector, uint32_t row_index, Span span)
{
    for (size_t i = 0; i <= corrector->adapters.count && span.start < span.end; i++) {
        const Span adapter = i < corrector->adapters.count ? corrector->adapters.items[i]
                                                           : (Span){span.end, span.end};
        const Span interval = {span.start, CLAMP(adapter.start, span.start, span.end)};
        if (get_span_length(interval) >= 2 * JUNCTION_MARGIN)
            append_correction(corrector, row_index, interval);
        span.start = MAX(span.start, adapter.end);
    }
}

/* Corrects each interval of the template in which consecutive rows overlap. No row spans a chimeric
 * junction, so the intervals end there. */
static void correct_template(Corrector *corrector)
{
    const Pileup *pileup = &corrector->pileup;
    const uint32_t query_index = (uint32_t)pileup->rows.count;
    Span span = {};
    for (size_t i = 0; i < pileup->rows.count; i++) {
        const PileupRow *row = &pileup->rows.items[i];
        if (!is_voting_row(row) || row->span.end <= span.end)
            continue;
        if (row->span.start + 2 * JUNCTION_MARGIN > span.end) {
            correct_row(corrector, query_index, span);
            span.start = MAX(row->span.start, span.end);
        }
        span.end = row->span.end;
    }
    correct_row(corrector, query_index, span);
}

static int compare_row_indices(const void *a, const void *b)
{
    return COMPARE(((const RowInterval *)a)->row_index, ((const RowInterval *)b)->row_index);
}

/* True if the template explains row `index`. Any evidence of another haplotype leaves the row to a
 * later template. A row with breakpoints at both ends aligns only to another copy of a repeat. */
static bool is_assigned(const Corrector *corrector, uint32_t index)
{
    const PileupRow *row = &corrector->pileup.rows.items[index];
    return !row->is_support && corrector->phaser.linkage.results.items[index].log_odds <= 0
           && MIN(row->overhangs.start, row->overhangs.end) < MIN_BREAKPOINT_OVERHANG;
}

void correct_pileup(Corrector *corrector, Masks masks)
{
    Pileup *pileup = &corrector->pileup;
    corrector->corrections.count = corrector->patches.count = 0;
    if (pileup->rows.count == 0)
        return;
    corrector->model = estimate_error_model(pileup);
    phase_rows(&corrector->phaser, pileup, &corrector->model);
    for (size_t i = 0; i < pileup->rows.count; i++)
        pileup->rows.items[i].phase_call = get_phase_tags(&corrector->phaser, i).call;
    if (corrector->phaser.linkage.site_count > 0)
        count_pileup_depths(pileup);
    corrector->chars.count = 0;
    append_chars(corrector, (DnaSlice){&pileup->query, STRAND_FORWARD, 0, pileup->query.length});
    vec_sort(&corrector->phaser.ambiguous_observations, compare_row_indices);
    call_sites(corrector);
    find_low_depth_spans(corrector);
    find_adapters(corrector, masks);
    correct_template(corrector);
    for (uint32_t i = 0; i < pileup->rows.count; i++) {
        if (is_assigned(corrector, i))
            correct_row(corrector, i, pileup->rows.items[i].span);
    }
}

/* Returns the mean allele length between two quantiles of all reads. As in
 * correct_homopolymer_bias, they exceed the median where qualities are low and lengths scatter. */
static float estimate_site_length(const Site *site, const ErrorModel *model, uint32_t center)
{
    constexpr uint32_t max_gap = 15;
    /* Selected on real R10 reads of Arabidopsis; they add no edits in human or E. coli contigs. */
    constexpr float bias = 0.5F;
    constexpr float quantile_radius = 0.2F;
    float weights[2 * max_gap + 1] = {};
    float total = 0;
    float max_weight = 0;
    Support support = {};
    for (size_t i = 0; i < site->alleles.count; i++) {
        const Allele *allele = &site->alleles.items[i];
        const uint32_t index = allele->bases.length + max_gap - center;
        if (index < ARRAY_LENGTH(weights)) {
            weights[index] += allele->weight;
            total += allele->weight;
            max_weight = MAX(max_weight, weights[index]);
            merge_support(&support, &allele->support);
        }
    }
    const float low_fraction = model->has_informative_qualities
                                   ? (float)support.by_confidence[CONFIDENCE_LOW]
                                         / (float)MAX(get_support_count(&support), 1)
                                   : 0.5F;
    const float middle = total / 2 + bias * low_fraction * low_fraction * (total - max_weight);
    const float radius = MIN(quantile_radius * total, total - middle);
    float sum = 0;
    float rank = 0;
    for (size_t i = 0; i < ARRAY_LENGTH(weights); rank += weights[i++])
        sum += ((float)i - max_gap)
               * MAX(0, MIN(rank + weights[i], middle + radius) - MAX(rank, middle - radius));
    return (float)center + (radius > 0 ? sum / (2 * radius) : 0);
}

/* A contig needs one length for a long homopolymer, even where the reads are tied or form two
 * clusters. Selects it among the alleles that differ from `bases` only in that homopolymer. */
static void select_homopolymer_length(const Site *site, const ErrorModel *model, DnaSlice *bases)
{
    constexpr uint32_t min_run_length = 8; /* shorter ones have a clear majority */
    const DnaSlice original = *bases;
    const uint32_t run_length = find_longest_homopolymer(&original);
    if (run_length < min_run_length)
        return;
    const float length = estimate_site_length(site, model, original.length);
    for (size_t i = 0; i < site->alleles.count; i++) {
        const DnaSlice *other = &site->alleles.items[i].bases;
        const CommonEnds common = find_common_ends(&original, other);
        if (common.prefix + common.suffix + original.length
                >= 2 * MIN(other->length, original.length) + run_length
            && fabsf((float)other->length - length) < fabsf((float)bases->length - length))
            *bases = *other;
    }
}

/* Appends a SiteCall for the current site, unless all its reads represent the query's allele. */
static void call_contig_site(Corrector *corrector)
{
    Site *site = &corrector->phaser.site;
    const Pileup *pileup = &corrector->pileup;
    float false_probabilities[MAX_CLUSTER_COUNT];
    const uint32_t cluster_count = cluster_alleles(corrector, false_probabilities);
    compute_allele_weights(site, pileup, &corrector->model);
    SiteCall call = {.span = site->span};
    uint32_t major_count = 0;
    bool is_changed = false;
    for (uint32_t cluster = 0; cluster < cluster_count; cluster++) {
        const Consensus consensus =
            compute_consensus(&corrector->consensus, site, cluster, pileup, &corrector->model);
        const DnaSlice *query = &site->alleles.items[0].bases;
        DnaSlice bases =
            consensus.is_resolved && !consensus.is_single_read ? consensus.bases : *query;
        call.depth += consensus.read_count;
        if (consensus.read_count > major_count) {
            select_homopolymer_length(site, &corrector->model, &bases);
            call.minor_chars = call.chars;
            call.minor_count = major_count;
            call.chars = append_chars(corrector, bases);
            major_count = consensus.read_count;
            is_changed = bases.length != query->length
                         || find_common_ends(&bases, query).prefix < bases.length;
        } else if (consensus.read_count > call.minor_count) {
            call.minor_chars = append_chars(corrector, bases);
            call.minor_count = consensus.read_count;
        }
    }
    if (is_changed || call.minor_count > 0)
        vec_push(&corrector->site_calls, call);
}

void call_consensus_sites(Corrector *corrector)
{
    Pileup *pileup = &corrector->pileup;
    Phaser *phaser = &corrector->phaser;
    corrector->site_calls.count = corrector->chars.count = 0;
    if (pileup->rows.count == 0)
        return;
    pileup->query_row.is_duplicate = true; /* a contig derives from the rows */
    corrector->model = estimate_error_model(pileup);
    phase_rows(phaser, pileup, &corrector->model); /* only for `long_variants` */
    find_consensus_sites(&phaser->sites, pileup, &corrector->model, &phaser->long_variants);
    rewind_site(&phaser->site);
    for (size_t i = 0; i < phaser->sites.spans.count; i++) {
        load_site(&phaser->site, pileup, phaser->sites.spans.items[i]);
        call_contig_site(corrector);
    }
}

void free_corrector(Corrector *corrector)
{
    free_pileup(&corrector->pileup);
    free_phaser(&corrector->phaser);
    free_consensus_buffer(&corrector->consensus);
    vecs_free(&corrector->corrections, &corrector->patches, &corrector->chars,
              &corrector->allele_calls, &corrector->row_calls, &corrector->last_calls,
              &corrector->call_indices, &corrector->adapters, &corrector->low_depth_spans,
              &corrector->row_qualities, &corrector->row_patches, &corrector->protected_spans,
              &corrector->site_calls);
}
