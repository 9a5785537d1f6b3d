#include "pileup/phase.h"

#include <math.h>

/* The probability that a chimeric junction or a low-quality interval ends an alignment there. */
constexpr float BREAKPOINT_ERROR_RATE = 3e-4F;
/* If the minor allele of a short variant is rarer, a read that fits neither allele probably has the
 * major one. */
constexpr float MIN_AMBIGUOUS_FRACTION = 0.15F;
/* Between the error rates of R10 and R9 reads. */
constexpr float MAX_PHASED_ERROR_RATE = 0.035F;

/* Records what correction needs to keep the variant of the current site. */
static void record_probable_variant(Phaser *phaser, Variant variant)
{
    const Site *site = &phaser->site;
    if (variant.distance > SITE_EDIT_TOLERANCE && get_span_length(site->span) < MAX_REFINED_LENGTH)
        vec_push(&phaser->long_variants, site->span);
    if (variant.distance <= SITE_EDIT_TOLERANCE && variant.minor_fraction < MIN_AMBIGUOUS_FRACTION)
        return;
    for (size_t i = 0; i < site->observations.count; i++) {
        const Observation *observation = &site->observations.items[i];
        const Allele *allele = &site->alleles.items[observation->allele_index];
        if (allele->side == SIDE_NEITHER && get_support_count(&allele->support) > 0
            && MIN(allele->distances[0], allele->distances[1]) <= variant.distance + 1)
            vec_push(
                &phaser->ambiguous_observations,
                (RowInterval){observation->row_index,
                              {observation->offset, observation->offset + observation->length}});
    }
}

static void add_variant_site(Phaser *phaser, const Pileup *pileup, const ErrorModel *model)
{
    Site *site = &phaser->site;
    const Variant variant = find_site_variant(site, pileup, model, 0);
    if (variant.log_odds > MIN_KEPT_LOG_ODDS)
        record_probable_variant(phaser, variant);

    const AlleleSide query_side = site->alleles.items[0].side;
    if (isinf(variant.log_odds) || query_side == SIDE_NEITHER)
        return;
    for (size_t i = 1; i < site->observations.count; i++) {
        const Observation *observation = &site->observations.items[i];
        const AlleleSide side = site->alleles.items[observation->allele_index].side;
        set_linkage_vote(&phaser->linkage, observation->row_index, side == query_side,
                         side != query_side && side != SIDE_NEITHER);
    }
    add_het_site(&phaser->linkage,
                 (HetSite){site->span, variant.log_odds, -logf(variant.error_rate)});
}

/* Treats the breakpoints in `span` as an allele: their rows may come from another repeat copy or a
 * rearranged haplotype. */
static void add_breakpoint_site(Phaser *phaser, const Pileup *pileup, const ErrorModel *model,
                                Span span, bool is_end)
{
    Support spanning = {};
    Support ending = {};
    add_supporting_row(&spanning, &pileup->query_row, CONFIDENCE_UNKNOWN);
    for (uint32_t i = 0; i < pileup->rows.count; i++) {
        const PileupRow *row = &pileup->rows.items[i];
        const bool is_ending = get_breakpoint(row, is_end) - span.start < get_span_length(span);
        const bool is_spanning = row->span.start + BREAKPOINT_RADIUS < span.start
                                 && span.end + BREAKPOINT_RADIUS < row->span.end;
        set_linkage_vote(&phaser->linkage, i, is_spanning, is_ending);
        if ((is_ending || is_spanning) && !row->is_duplicate)
            add_supporting_row(is_ending ? &ending : &spanning, row, CONFIDENCE_UNKNOWN);
    }
    const Miscall miscall = {.rates = {BREAKPOINT_ERROR_RATE, BREAKPOINT_ERROR_RATE}};
    const float log_odds = get_support_count(&spanning) < MIN_ALLELE_READS
                               ? -INFINITY
                               : compute_variant_log_odds(model, &spanning, &ending, miscall);
    add_het_site(&phaser->linkage, (HetSite){span, log_odds > 0 ? log_odds : -INFINITY,
                                             -logf(BREAKPOINT_ERROR_RATE)});
}

static int compare_positions(const void *a, const void *b)
{
    return COMPARE(*(const uint32_t *)a, *(const uint32_t *)b);
}

static void add_breakpoint_sites(Phaser *phaser, const Pileup *pileup, const ErrorModel *model,
                                 bool is_end)
{
    phaser->breakpoints.count = 0;
    for (size_t i = 0; i < pileup->rows.count; i++) {
        const uint32_t position = get_breakpoint(&pileup->rows.items[i], is_end);
        if (position != UINT32_MAX)
            vec_push(&phaser->breakpoints, position);
    }
    vec_sort(&phaser->breakpoints, compare_positions);
    const uint32_t *positions = phaser->breakpoints.items;
    for (size_t first = 0, end = 1; first < phaser->breakpoints.count; first = end++) {
        while (end < phaser->breakpoints.count
               && positions[end] - positions[end - 1] <= BREAKPOINT_RADIUS)
            end++;
        if (end - first >= MIN_ALLELE_READS)
            add_breakpoint_site(phaser, pileup, model,
                                (Span){positions[first], positions[end - 1] + 1}, is_end);
    }
}

void phase_rows(Phaser *phaser, const Pileup *pileup, const ErrorModel *model)
{
    begin_linkage(&phaser->linkage, pileup);
    if (pileup->rows.count == 0)
        return;
    phaser->long_variants.count = phaser->ambiguous_observations.count = 0;

    find_variant_sites(&phaser->sites, pileup, model);
    rewind_site(&phaser->site);
    for (size_t i = 0; i < phaser->sites.spans.count; i++) {
        load_site(&phaser->site, pileup, phaser->sites.spans.items[i]);
        add_variant_site(phaser, pileup, model);
    }
    add_breakpoint_sites(phaser, pileup, model, false);
    add_breakpoint_sites(phaser, pileup, model, true);
    end_linkage(&phaser->linkage);
    phaser->counts.bases += pileup->query.length;
    phaser->counts.sites += phaser->linkage.site_count;
}

void phase_pileup(Phaser *phaser, const Pileup *pileup, const ErrorModel *model)
{
    if (pileup->rows.count == 0 || model->per_base <= MAX_PHASED_ERROR_RATE) {
        phase_rows(phaser, pileup, model);
        return;
    }
    begin_linkage(&phaser->linkage, pileup);
    phaser->counts.noisy_pileups++;
}

void free_phaser(Phaser *phaser)
{
    Linkage *linkage = &phaser->linkage;
    vecs_free(&linkage->results, &linkage->votes, &linkage->supports, &linkage->sides,
              &linkage->reverse_rows, &phaser->breakpoints, &phaser->long_variants,
              &phaser->ambiguous_observations);
    free_sites(&phaser->sites);
    free_site(&phaser->site);
}
