/* The statistical model of a read pair, as pure functions. docs/algorithm.md derives the scores. */
#pragma once

#include <math.h>

#include "overlap/seeding.h"

/* The thresholds for one pair. The stages after seeding use only these, not the read types. */
typedef struct {
    double expected_divergence; /* from the error rates of the two reads */
    float max_divergence;       /* that errors and a second haplotype can explain */
    uint32_t min_overlap;
    uint32_t short_overlap; /* an overlap below this length passes only because a read is short */
    uint32_t full_overlap;  /* an overlap of this length covers nearly all of both inserts */

    float solid_weight;            /* see ReadStats */
    float shared_error_density[2]; /* solid seeds per base that are errors, in query and target */
    float excess_fraction; /* in a repeat, the prediction is lower + this * (higher - lower) */
    float hit_tolerance;   /* the standard deviations by which the hit count may be too low */
    uint32_t hit_spacing;  /* hits that are closer count as one */

    /* Reads of one gene end within `end_tolerance` of each other at `min_shared_ends` of their two
     * ends. Their shared sequence is conserved, not repetitive. If their hits also span
     * `min_homolog_span`, they may be of two species, and differ by far more than their errors. */
    uint32_t end_tolerance, min_shared_ends, min_homolog_span;
} PairModel;

PairModel build_pair_model(const Overlapper *overlapper, const RankedRead *query,
                           const RankedRead *target);

/* Returns the expected hit count of a true overlap whose solid seeds predict `predicted` hits. Hits
 * on shared errors vary so much between reads that only their square root is expected. */
static inline float get_expected_hits(float predicted, float solid_weight)
{
    return solid_weight * predicted
           + (1 - solid_weight) * shared_error_hit_factor * sqrtf(predicted);
}

/* The observed and the expected hits of a chain. */
typedef struct {
    uint32_t hit_count, unique_count, informative_count; /* see Chain */
    float expected;          /* informative hits, in the projected overlap */
    float expected_in_flank; /* before the first hit or after the last, whichever is more */
} ChainStats;

/* Returns the score that the hits outside repeats contribute. */
static inline float get_unique_bonus(uint32_t unique_count, uint32_t hit_count)
{
    return unique_hit_weight * (float)unique_count * (float)hit_count;
}

/* Returns a score that is negative if the chain is not aligned: it has too few informative hits, or
 * a long flank without hits, and its unique hits do not compensate for that. */
static inline float score_chain(const PairModel *model, ChainStats chain)
{
    const float informative = (float)chain.informative_count;
    const float hit_margin = informative / min_hit_fraction - chain.expected
                             + model->hit_tolerance * sqrtf(chain.expected);
    const float flank_margin =
        seedless_flank_log_odds + logf(1 + informative) - chain.expected_in_flank;
    return get_unique_bonus(chain.unique_count, chain.hit_count) + MIN(hit_margin, flank_margin);
}

/* Returns the edits per base that cause a ReadStats.seed_loss, or the sum of two. */
static inline double convert_seed_loss_to_divergence(double seed_loss, uint32_t seed_length)
{
    return seed_loss / (seed_breaking_fraction * seed_length);
}

static inline ErrorClass get_error_class(double divergence)
{
    ErrorClass error_class = ERROR_CLASS_LOW;
    while (error_class < ERROR_CLASS_HIGH && divergence > max_divergence_by_class[error_class])
        error_class++;
    return error_class;
}

/* Returns the edits per base between two random sequences with a GC content of `gc_fraction`. */
static inline double get_random_divergence(double gc_fraction)
{
    const double at_fraction = 1 - gc_fraction;
    const double mismatch_rate = 1 - (gc_fraction * gc_fraction + at_fraction * at_fraction) / 2;
    return random_divergence * mismatch_rate / 0.75;
}

/* Returns the significance of an alignment relative to random sequences of `unrelated_divergence`.
 */
static inline double score_alignment(uint32_t length, uint32_t edits, double unrelated_divergence)
{
    return (unrelated_divergence * length - edits) / sqrt(length);
}

/* What --align ends knows about the edits of an overlap. */
typedef struct {
    double aligned_bases, edits;
    double skipped_bases;
    double step_count, drift; /* the steps between skipped hits, and their total diagonal change */
    double expected_divergence; /* see PairModel */
} EditStats;

/* Returns the expected edits per skipped base. */
double estimate_divergence(EditStats stats);
