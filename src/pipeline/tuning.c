/* Selects the partition and extension parameters from the statistics of a sample. */
#include "pipeline/stages.h"

#include "overlap/model.h"

/* If the sample has no overlap, the reads are assumed to be R9, or HiFi with -x ava-hifi. */
constexpr float ASSUMED_DIVERGENCE = 0.12F;
constexpr float ASSUMED_HIFI_DIVERGENCE = 0.03F;
/* The most divergent overlap in every 250 is ignored, since it may join two copies of a repeat. */
constexpr size_t OVERLAPS_PER_OUTLIER = 250;

/* Each additional base makes a random match three times rarer. An informative partition is 3 to 5
 * bases longer than one with a single random match: with 5, one in 243 has such a match. */
constexpr uint32_t MIN_INFORMATIVE_MARGIN = 3;
constexpr uint32_t MAX_INFORMATIVE_MARGIN = 5;
/* Any set may have this many seeds, since they cost only a few hundredths of a second. */
constexpr double FREE_SEED_COUNT = 256 * 1024;
/* The expected hits at each end of a read, within get_sensitive_length. The probability of no hit
 * is then e^-7, or 1 in 1,100. */
constexpr float TARGET_HIT_COUNT = 7;
/* Rescue seeding partitions reads a second time, which pays only if the noisiest reads need at
 * least three times the seeds of typical ones. */
constexpr double MIN_RESCUE_GAIN = 3;
/* At this GC or AT fraction, a typical partition has ten times the random matches that it has at
 * 50%. */
constexpr double SKEWED_GC_FRACTION = 0.31;

/* Overlaps of `relative_length` times get_sensitive_length may have no hit at `miss_rate`. */
typedef struct {
    double relative_length;
    double miss_rate;
} Tolerance;

static constexpr Tolerance TOLERANCES[] = {
    {1, 0.006}, /* for short overlaps of typical reads */
    {3, 0.001}, /* dominated by the noisiest reads, so it covers a noisy minority */
};

/* A rare strain is absent from the sample, so an overlap of 2,000 bases must also be found if its
 * divergence exceeds the median by strain_divergence. */
static constexpr Tolerance STRAIN_TOLERANCE = {2.22, 0.03};

/* An extension stops 25 edits below its best score. That is about 80 unrelated bases in accurate
 * reads, and 350 in the noisiest. */
constexpr double X_DROP_EDITS = 25;

/* For each ErrorClass; see ExtendParams. The score is constant at `neutral_divergence`, which the
 * class's low-quality intervals seldom exceed. A stride gets the full band once its edits are three
 * standard deviations above the mean. In the noisiest class, leaving the band adds no edits, so all
 * strides get the full band. */
static const struct {
    double neutral_divergence;
    uint32_t stride, min_widening_edits;
} band_by_class[ERROR_CLASS_COUNT] = {{0.27, 32, 8}, {0.40, 32, 12}, {1, 16, 0}};

/* The score must fall in unrelated sequence, so the neutral divergence is at most 88% of that. */
constexpr double MAX_NEUTRAL_FRACTION = 0.88;
/* Above this divergence, the wavefront is no faster than the band. */
constexpr double MAX_WAVEFRONT_DIVERGENCE = 0.01;

static double get_divergence_quantile(const SampleStats *stats, const Config *config,
                                      double fraction)
{
    if (stats->overlap_count == 0)
        return config->preset == PRESET_HIFI ? ASSUMED_HIFI_DIVERGENCE : ASSUMED_DIVERGENCE;
    return stats->divergences[(size_t)(fraction * (double)stats->overlap_count)];
}

/* Returns the partition length with about one random match in `base_count` bases, which chaining
 * tolerates. */
static uint32_t get_random_match_length(uint64_t base_count)
{
    uint32_t length = 0;
    for (uint64_t distinct_count = 5; distinct_count < base_count; distinct_count *= 3)
        length++;
    return MAX(length, MIN_QGRAM + 2 * MIN_QGRAM_RADIUS + 1);
}

static bool allows_short_partitions(uint64_t base_count)
{
    return get_random_match_length(base_count) <= MIN_QGRAM + 2 * MIN_QGRAM_RADIUS + 2;
}

static uint32_t get_informative_length(uint64_t base_count)
{
    const uint32_t random_length = get_random_match_length(base_count);
    return CLAMP(TYPICAL_PARTITION_LENGTH, random_length + MIN_INFORMATIVE_MARGIN,
                 random_length + MAX_INFORMATIVE_MARGIN);
}

/* Weights each base by its information. After homopolymer compression a base differs from the
 * previous one, so a base of frequency p carries about ln((1 - p) / p), against ln 3 at 50% GC. The
 * GC fraction is rounded to 5%, so that a subset of the reads gets the same weights. */
static void set_base_weights(DnaPartitionParams *params, double gc_fraction)
{
    const double minor = MAX(round(20 * MIN(gc_fraction, 1 - gc_fraction)), 1) / 40;
    const double major = 0.5 - minor;
    if (2 * minor > SKEWED_GC_FRACTION)
        return;
    const double unit = UNIT_BASE_WEIGHT / log(3);
    const uint32_t major_weight = (uint32_t)round(unit * log((1 - major) / major));
    const uint32_t minor_weight = (uint32_t)round(unit * log((1 - minor) / minor));
    params->at_weight = gc_fraction < 0.5 ? major_weight : minor_weight;
    params->gc_weight = gc_fraction < 0.5 ? minor_weight : major_weight;
}

static DnaPartitionParams make_partition_params(const SampleStats *stats, const Config *config,
                                                uint32_t qgram, uint32_t radius)
{
    const uint32_t informative_length = get_informative_length(stats->base_count);
    qgram = config->qgram != 0 ? config->qgram : qgram;
    DnaPartitionParams params = {.qgram = qgram,
                                 .radius = radius,
                                 .min_length = CLAMP(qgram + 2 * radius,
                                                     get_random_match_length(stats->base_count),
                                                     informative_length),
                                 .informative_length = informative_length,
                                 .seed = config->seed,
                                 .sample_rate = SAMPLE_RATE_ALL};
    set_base_weights(&params, stats->gc_fraction);
    return params;
}

/* Returns the probability that an overlap has no hit. Anchors are 2 * radius + 1 apart on average,
 * and a partition survives if no edit changes it. Edits that only change a homopolymer's length are
 * harmless, which leaves about one trial per compressed base. */
static double compute_miss_probability(const DnaPartitionParams *params, double divergence,
                                       uint32_t overlap_length)
{
    const double spacing = 2 * params->radius + 1;
    /* Partitions grow by about a third of the information that the major bases lack. */
    const double deficit =
        params->at_weight == 0
            ? 0
            : 1 - (double)MIN(params->at_weight, params->gc_weight) / UNIT_BASE_WEIGHT;
    const double length = MAX(spacing + params->qgram, params->min_length) * (1 + deficit / 3);
    const double partition_count =
        MAX(overlap_length * homopolymer_compression_ratio - length, 0) / spacing;
    return pow(1 - pow(1 - MIN(divergence, 1), length) * params->sample_rate / SAMPLE_RATE_ALL,
               partition_count);
}

double compute_max_divergence(const Calibration *calibration, uint32_t length)
{
    constexpr double STEP = 0.005;
    const double limit =
        2.0 * calibration->extend_params[ERROR_CLASS_HIGH].base_score / EDIT_PENALTY;
    DnaPartitionParams params = calibration->partition;
    params.sample_rate = MAX(params.sample_rate, calibration->density.max_sample_rate);
    double divergence = 0;
    while (divergence + STEP <= limit
           && compute_miss_probability(&params, divergence + STEP, length) <= 0.05)
        divergence += STEP;
    return divergence;
}

/* Returns the length from which almost all overlaps must be found: twice the default --min-overlap,
 * since few overlaps are shorter, or else the user's larger value. */
static uint32_t get_sensitive_length(const SampleStats *stats, const Config *config)
{
    const uint32_t default_length = get_min_overlap(MIN_OVERLAP_BY_LENGTH, stats->mean_length);
    if (config->min_overlap == MIN_OVERLAP_BY_LENGTH)
        return 2 * default_length;
    return MAX(2 * MIN(config->min_overlap, default_length), config->min_overlap);
}

/* Strains differ by substitutions, which homopolymer compression does not hide. */
static bool finds_distant_strain(const SampleStats *stats, const Config *config,
                                 const DnaPartitionParams *params)
{
    const double divergence = get_divergence_quantile(stats, config, 0.5)
                              + strain_divergence / homopolymer_compression_ratio;
    const uint32_t length =
        (uint32_t)(STRAIN_TOLERANCE.relative_length
                   * MAX(get_sensitive_length(stats, config), 2 * DEFAULT_MIN_OVERLAP));
    return compute_miss_probability(params, divergence, length) <= STRAIN_TOLERANCE.miss_rate;
}

static bool is_within_tolerances(const SampleStats *stats, const Config *config,
                                 const DnaPartitionParams *params)
{
    const size_t count = stats->overlap_count - stats->overlap_count / OVERLAPS_PER_OUTLIER;
    for (size_t rule = 0; rule < ARRAY_LENGTH(TOLERANCES); rule++) {
        const uint32_t length =
            (uint32_t)(TOLERANCES[rule].relative_length * get_sensitive_length(stats, config));
        double expected_misses = 0;
        for (size_t i = 0; i < count; i++)
            expected_misses += compute_miss_probability(params, stats->divergences[i], length);
        if (expected_misses > TOLERANCES[rule].miss_rate * (double)stats->overlap_count)
            return false;
    }
    return finds_distant_strain(stats, config, params);
}

/* Returns the seed density that a read of typical accuracy needs. */
static SeedDensity select_density(const SampleStats *stats, const Config *config,
                                  DnaPartitionParams params)
{
    const uint32_t length = get_sensitive_length(stats, config);
    /* After a low-quality interval an overlap resumes only from a hit, so a larger --min-overlap
     * must not lower the density in a read's interior. */
    const float scale = MAX((float)length / (2 * DEFAULT_MIN_OVERLAP), 1);
    SeedDensity density = {.min_sample_rate = params.sample_rate,
                           .max_sample_rate = params.sample_rate,
                           .end_length = length,
                           .hits_per_base = TARGET_HIT_COUNT / (float)length,
                           .interior_fraction = MIN(scale * default_interior_fraction, 1),
                           .is_mapping = config->primary};
    for (; params.sample_rate >= 16 && finds_distant_strain(stats, config, &params);
         params.sample_rate -= params.sample_rate / 16)
        density.min_sample_rate = params.sample_rate;
    return density;
}

/* Returns the lowest sample rate, in steps of 1/16, that is within the tolerances; 0 if none is. */
static uint32_t find_min_sample_rate(const SampleStats *stats, const Config *config,
                                     DnaPartitionParams params)
{
    const double partition_count =
        (double)stats->base_count * homopolymer_compression_ratio / (2 * params.radius + 1);
    uint32_t sample_rate = 0;
    for (; is_within_tolerances(stats, config, &params);
         params.sample_rate -= params.sample_rate / 16) {
        sample_rate = params.sample_rate;
        if (partition_count * params.sample_rate / SAMPLE_RATE_ALL <= FREE_SEED_COUNT
            || params.sample_rate < 16)
            break;
    }
    return sample_rate;
}

/* A partition longer than the informative length gains nothing, and more often contains an error.
 * So the maximum radius gives just that length, and seeds are then sampled; smaller radii are for
 * noisier reads. `qgram` is independent of the input size, since changing it moves every anchor,
 * and a subset of the reads should find the same pairs as the full set. */
static DnaPartitionParams select_partition_params(const SampleStats *stats, const Config *config)
{
    const bool allows_short = allows_short_partitions(stats->base_count);
    if (config->radius != 0)
        return make_partition_params(
            stats, config, allows_short && config->radius < MIN_RADIUS ? MIN_QGRAM : DEFAULT_QGRAM,
            config->radius);
    for (uint32_t radius = (get_informative_length(stats->base_count) - DEFAULT_QGRAM + 1) / 2;
         radius >= MIN_RADIUS; radius--) {
        DnaPartitionParams params = make_partition_params(stats, config, DEFAULT_QGRAM, radius);
        params.sample_rate = find_min_sample_rate(stats, config, params);
        if (params.sample_rate > 0)
            return params;
    }
    return allows_short ? make_partition_params(stats, config, MIN_QGRAM, MIN_QGRAM_RADIUS)
                        : make_partition_params(stats, config, DEFAULT_QGRAM, MIN_RADIUS);
}

/* Returns the sample rate of all reads. If only a noisy minority needs the full rate, it gets its
 * additional seeds by rescue. That requires accurate reads, or all would need rescue, and reads
 * longer than a gene, since shorter ones keep all partitions anyway. The shortest partitions match
 * at random, so they cannot identify the noisy reads. */
static uint32_t select_base_sample_rate(const SampleStats *stats, const Config *config,
                                        const Calibration *calibration)
{
    const uint32_t full_rate = calibration->partition.sample_rate;
    if (config->primary || config->radius != 0 || calibration->partition.radius < MIN_RADIUS
        || get_error_class(calibration->divergence) != ERROR_CLASS_LOW
        || stats->mean_length < MAX_GENE_LENGTH)
        return full_rate;
    const double seed_count = (double)stats->base_count * get_seed_density(&calibration->partition);
    const double typical_rate =
        MAX(calibration->density.min_sample_rate, full_rate * (FREE_SEED_COUNT / seed_count));
    return typical_rate * MIN_RESCUE_GAIN <= full_rate ? (uint32_t)typical_rate : full_rate;
}

/* Returns the densest partitioning, for the reads of a gene's length as a separate set. Its sample
 * rate is 0 if that set is too large, or if `main_params` are as dense. */
static DnaPartitionParams select_dense_partition_params(const SampleStats *stats,
                                                        const Config *config,
                                                        const DnaPartitionParams *main_params)
{
    SampleStats amplicons = *stats;
    amplicons.base_count = stats->amplicon_base_count;
    DnaPartitionParams params =
        make_partition_params(&amplicons, config, MIN_QGRAM, MIN_QGRAM_RADIUS);
    params.informative_length = UINT32_MAX;
    if (!allows_short_partitions(amplicons.base_count) || main_params->radius <= params.radius
        || config->radius != 0 || config->primary)
        params.sample_rate = 0;
    return params;
}

/* The score must fall between unrelated reads at any GC content. In a skewed genome, random matches
 * also hide that the path has left the band, so it always gets the full band. */
static void set_extend_params(Calibration *calibration, double gc_fraction, const Config *config)
{
    const double unrelated = calibration->unrelated_divergence = get_random_divergence(gc_fraction);
    for (ErrorClass i = ERROR_CLASS_LOW; i < ERROR_CLASS_COUNT; i++) {
        const double neutral =
            MIN(band_by_class[i].neutral_divergence, MAX_NEUTRAL_FRACTION * unrelated);
        /* No extension may cross more than --max-gap unrelated bases. */
        const double drop_edits =
            CLAMP((unrelated - neutral) * config->x_drop_gap, 1, X_DROP_EDITS);
        /* After the wavefront, only difficult intervals remain for the band. */
        const bool needs_full_band = calibration->partition.at_weight != 0
                                     || (i == ERROR_CLASS_LOW && calibration->use_wavefront);
        ExtendParams *params = &calibration->extend_params[i];
        *params = (ExtendParams){(uint32_t)(neutral * EDIT_PENALTY / 2),
                                 (uint32_t)(drop_edits * EDIT_PENALTY), band_by_class[i].stride,
                                 needs_full_band ? 0 : band_by_class[i].min_widening_edits};
        /* The noisiest class keeps its X-drop, since its low-quality intervals look unrelated. */
        if (is_mapping_across_indels(config) && i < ERROR_CLASS_HIGH) {
            const double drop_per_base = unrelated * EDIT_PENALTY - 2.0 * params->base_score;
            params->x_drop =
                MIN(params->x_drop, (uint32_t)MAX(drop_per_base * config->max_gap, EDIT_PENALTY));
        }
    }
}

Calibration select_calibration(const SampleStats *stats, const Config *config)
{
    Calibration calibration = {.partition = select_partition_params(stats, config),
                               .divergence = get_divergence_quantile(stats, config, 0.5),
                               .use_wavefront = get_divergence_quantile(stats, config, 0.25)
                                                < MAX_WAVEFRONT_DIVERGENCE,
                               .sample_overlap_count = stats->overlap_count};
    DnaPartitionParams *partition = &calibration.partition;
    /* In mapping, a single hit only needs to be informative among the targets' bases. */
    if (config->primary)
        partition->informative_length =
            MAX(get_informative_length(stats->target_base_count), partition->min_length);
    calibration.dense_partition = select_dense_partition_params(stats, config, partition);
    calibration.density = select_density(stats, config, *partition);
    partition->sample_rate = select_base_sample_rate(stats, config, &calibration);
    set_extend_params(&calibration, stats->gc_fraction, config);
    return calibration;
}

/* The sample needs few random hits more than it needs every overlap, so its minimum partition
 * length is the mean length at MIN_RADIUS. */
Calibration select_sample_calibration(const SampleStats *stats, const Config *config)
{
    constexpr uint32_t LENGTH = DEFAULT_QGRAM + 2 * MIN_RADIUS;
    const uint32_t end_length = MAX(MIN(stats->mean_length / 4, LONG_OVERLAP), 1);
    Calibration calibration = {
        .divergence = MAX_READ_DIVERGENCE,
        .partition = {.qgram = DEFAULT_QGRAM,
                      .radius = MIN_RADIUS,
                      .min_length = LENGTH,
                      .informative_length = LENGTH + MAX_INFORMATIVE_MARGIN,
                      .seed = config->seed,
                      .sample_rate = get_calibration_sample_rate(stats->mean_length)},
        .density = {.hits_per_base =
                        TARGET_HIT_COUNT / default_interior_fraction / (float)end_length,
                    .interior_fraction = default_interior_fraction}};
    set_base_weights(&calibration.partition, stats->gc_fraction);
    set_extend_params(&calibration, stats->gc_fraction, config);
    return calibration;
}
