#include "overlap/overlapper.h"

static float get_shared_error_density(const ReadStats *read)
{
    return read->is_tandem ? shared_errors_per_base * read->seed_loss : 0;
}

PairModel build_pair_model(const Overlapper *overlapper, const RankedRead *query,
                           const RankedRead *target)
{
    const ReadStats *a = &query->stats;
    const ReadStats *b = &target->stats;
    const DnaPartitionParams *partition = &overlapper->calibration.partition;
    const uint32_t shorter = MIN(get_span_length(a->insert), get_span_length(b->insert));
    const uint32_t longer = MAX(get_span_length(a->insert), get_span_length(b->insert));
    const double divergence =
        convert_seed_loss_to_divergence(a->seed_loss + b->seed_loss, partition->min_length);
    const float weight = MIN(a->solid_weight, b->solid_weight);
    const bool are_amplicons = a->is_amplicon && b->is_amplicon;
    return (PairModel){
        .expected_divergence = divergence,
        .max_divergence = (float)(max_divergence_factor * divergence) + haplotype_divergence,
        .min_overlap = get_min_overlap(overlapper->config->min_overlap, shorter),
        .short_overlap = shorter < 2 * DEFAULT_MIN_OVERLAP ? DEFAULT_MIN_OVERLAP : 0,
        .full_overlap = longer - longer / BASES_PER_OVERHANG,
        .solid_weight = weight,
        .shared_error_density = {get_shared_error_density(a), get_shared_error_density(b)},
        /* In an array, each variant that only one read has is evidence of a different copy. */
        .excess_fraction = weight < variant_weight        ? 0
                           : a->is_tandem && b->is_tandem ? 1
                                                          : repeat_excess_fraction,
        /* A read in an array is tested against thousands of wrong copies. */
        .hit_tolerance = a->is_tandem || b->is_tandem ? 0 : 2,
        /* One shared error gives several hits within a partition length. Counting them all costs 5
         * points of precision on 10 Mb with human repeats. */
        .hit_spacing =
            weight < shared_error_weight
                ? (uint32_t)(partition->informative_length / homopolymer_compression_ratio) + 1
                : 0,
        .end_tolerance = MIN(shorter / LENGTH_PER_END_TOLERANCE, ADAPTER_LENGTH),
        /* A truncated amplicon still shares one end with the others. */
        .min_shared_ends = are_amplicons ? 1 : 2,
        .min_homolog_span = are_amplicons ? DEFAULT_MIN_OVERLAP : UINT32_MAX,
    };
}

/* A weighted mean of three estimates: from the aligned bases, the drift and the seed loss. Each
 * weight is the number of aligned bases that would be equally informative.
 *
 * Insertions and deletions cancel, so g indels in a step shift the diagonal by g / sqrt(1 + pi g /
 * 2) on average; this is solved for g. The fewer cancel, the more informative the drift is. Seed
 * loss is uninformative in accurate reads, whose errors are in homopolymers. */
double estimate_divergence(EditStats stats)
{
    const double shift = stats.drift / MAX(stats.step_count, 1);
    const double half = M_PI * shift * shift / 4;
    const double indels = half + sqrt(half * half + shift * shift);
    const double drift_divergence =
        indels * stats.step_count / typical_indel_fraction / MAX(stats.skipped_bases, 1);
    const double drift_weight =
        stats.skipped_bases * (indels > 0 ? shift * shift / (indels * indels) : 1);
    const double loss_weight =
        seed_loss_weight
        * MIN(pow(stats.expected_divergence / informative_seed_loss_divergence, 2), 1);
    return (stats.edits + drift_weight * drift_divergence + loss_weight * stats.expected_divergence)
           / MAX(stats.aligned_bases + drift_weight + loss_weight, 1);
}
