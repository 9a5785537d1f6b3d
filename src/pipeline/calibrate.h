/* Calibration measures the divergence of the reads, by overlapping a sample of them with dense
 * partitions, and selects the partition and extension parameters from it. */
#pragma once

#include "overlap/overlapper.h"

/* There are 118,000 homopolymer-compressed 11-grams, so ties within a radius are rare, and the
 * q-grams of two anchors still fit a partition that survives in noisy reads. */
constexpr uint32_t DEFAULT_QGRAM = 11;
/* Gives partitions of about 18 bases. Shorter ones mostly match at random in a large set. */
constexpr uint32_t MIN_RADIUS = 3;
/* For a set so small that even partitions of 13 bases seldom match at random. */
constexpr uint32_t MIN_QGRAM = 8;
constexpr uint32_t MIN_QGRAM_RADIUS = 2;

/* The divergence of two reads that are 85% accurate, the noisiest still in use. */
constexpr float MAX_READ_DIVERGENCE = 0.3F;
/* Longer than an L1 element or a ribosomal operon, whose copies differ more than reads do. */
constexpr uint32_t LONG_OVERLAP = 7000;
/* 300 overlaps include about 15 of the noisiest 5% of the reads, sufficient to measure those. */
constexpr uint32_t TARGET_SAMPLED_OVERLAPS = 300;

/* ---- calibrate.c */

/* Sets `overlapper->calibration` and a preliminary plan, from its `config`, `reads` and `runtime`.
 * The sample is selected by a hash of the names, so the input order does not matter. */
[[nodiscard]] bool calibrate_reads(Overlapper *overlapper, Error *error);

/* One overlap of the sample. */
typedef struct {
    ReadId query, target;
    bool is_complete; /* long, and a dovetail or a containment */
    float divergence;
} Measurement;

typedef VEC(Measurement) Measurements;
typedef VEC(float) Divergences;

/* Sets `divergences`, in ascending order, to those of `measurements` that are unlikely to join two
 * copies of a repeat. If `has_all_reads` and few overlaps are complete, the others count too.
 * Reorders and shortens `measurements`. */
void filter_measurements(Measurements *measurements, uint32_t read_count, bool has_all_reads,
                         Divergences *divergences);

/* ---- tuning.c */

typedef struct {
    uint64_t base_count; /* usable bases of all reads */
    uint32_t mean_length;
    double gc_fraction;
    const float *divergences; /* of the sampled overlaps, in ascending order */
    size_t overlap_count;
    uint64_t target_base_count;
    uint64_t amplicon_base_count; /* in the reads of a gene's length */
} SampleStats;

/* Returns the sparsest seeding that misses almost none of the overlaps in `stats`, subject to the
 * `qgram` and `radius` of `config`. */
Calibration select_calibration(const SampleStats *stats, const Config *config);

/* Returns the parameters with which the sample itself is overlapped. */
Calibration select_sample_calibration(const SampleStats *stats, const Config *config);

/* Returns the divergence up to which 95% of the overlaps of `length` bases are found. */
double compute_max_divergence(const Calibration *calibration, uint32_t length);

/* Returns the sample rate that gives an average read at most the seeds of LONG_OVERLAP bases. */
static inline uint32_t get_calibration_sample_rate(uint64_t mean_length)
{
    return (uint32_t)((uint64_t)SAMPLE_RATE_ALL * LONG_OVERLAP / MAX(mean_length, LONG_OVERLAP));
}
