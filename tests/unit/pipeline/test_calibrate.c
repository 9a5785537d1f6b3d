#include "unit/support.h"

#include "pipeline/pipeline.h"

constexpr uint32_t MEAN_LENGTH = 9000;

static Calibration calibrate_with(SampleStats stats, uint32_t min_overlap)
{
    Config config = get_default_config();
    config.min_overlap = min_overlap;
    resolve_overlap_config(&config);
    return select_calibration(&stats, &config);
}

/* Calibrates 100 Mb in which 95% of the overlaps have the divergence `typical`, and 5% `tail`. */
static Calibration calibrate_mixture(float typical, float tail, double gc_fraction)
{
    float divergences[100];
    for (size_t i = 0; i < ARRAY_LENGTH(divergences); i++)
        divergences[i] = i < 95 ? typical : tail;
    return calibrate_with((SampleStats){100000000, MEAN_LENGTH, gc_fraction, divergences,
                                        ARRAY_LENGTH(divergences), 0, 0},
                          MIN_OVERLAP_BY_LENGTH);
}

/* Calibrates accurate reads whose sample has one overlap of divergence `outlier`. */
static Calibration calibrate_accurate_set(uint64_t base_count, float outlier)
{
    float divergences[TARGET_SAMPLED_OVERLAPS];
    for (size_t i = 0; i < ARRAY_LENGTH(divergences); i++)
        divergences[i] = i + 1 < ARRAY_LENGTH(divergences) ? 0.002F : outlier;
    return calibrate_with(
        (SampleStats){base_count, MEAN_LENGTH, 0.5, divergences, ARRAY_LENGTH(divergences), 0, 0},
        MIN_OVERLAP_BY_LENGTH);
}

static double get_max_seed_density(float typical, float tail)
{
    const Calibration calibration = calibrate_mixture(typical, tail, 0.5);
    return get_seed_density(&calibration.partition) * calibration.density.max_sample_rate
           / calibration.partition.sample_rate;
}

START_TEST(test_seed_density_increases_with_divergence)
{
    ck_assert_double_lt(get_max_seed_density(0.003F, 0.003F), get_max_seed_density(0.05F, 0.05F));
    ck_assert_double_lt(get_max_seed_density(0.05F, 0.05F), get_max_seed_density(0.2F, 0.2F));
    ck_assert_double_gt(get_max_seed_density(0.003F, 0.15F), get_max_seed_density(0.03F, 0.03F));
}
END_TEST

START_TEST(test_noisy_minority_uses_rescue_seeds)
{
    const Calibration mixed = calibrate_mixture(0.03F, 0.17F, 0.5);
    const Calibration uniform = calibrate_mixture(0.17F, 0.17F, 0.5);
    ck_assert_uint_lt(mixed.partition.sample_rate, mixed.density.max_sample_rate / 2);
    ck_assert_uint_eq(uniform.partition.sample_rate, uniform.density.max_sample_rate);
}
END_TEST

START_TEST(test_larger_min_overlap_lowers_only_end_density)
{
    const float divergence = 0.02F;
    const SampleStats stats = {100000000, 20000, 0.5, &divergence, 1, 0, 0};
    const SeedDensity baseline = calibrate_with(stats, DEFAULT_MIN_OVERLAP).density;
    const SeedDensity larger = calibrate_with(stats, 2500).density;
    ck_assert_float_lt(larger.hits_per_base, baseline.hits_per_base / 2);
    ck_assert_float_eq_tol(larger.hits_per_base * larger.interior_fraction,
                           baseline.hits_per_base * baseline.interior_fraction, 1e-6F);
}
END_TEST

static const struct {
    const char *alphabet;
    double gc_fraction;
} compositions[] = {{"ACGT", 0.5}, {"AAAATTTTCG", 0.2}};

START_TEST(test_unrelated_sequences_have_negative_score)
{
    Random random = {9};
    ByteBuffer a = make_random_text(&random, compositions[_i].alphabet, 3000);
    ByteBuffer b = make_random_text(&random, compositions[_i].alphabet, 3000);
    const Calibration calibration = calibrate_mixture(0.4F, 0.4F, compositions[_i].gc_fraction);
    const size_t distance = compute_naive_distance(view_buffer(a), view_buffer(b), 'N');
    ck_assert_uint_lt(calibration.extend_params[ERROR_CLASS_HIGH].base_score * (a.count + b.count),
                      EDIT_PENALTY * distance);
    vecs_free(&a, &b);
}
END_TEST

/* Each differs in one property from a true overlap of reads 0 and 2. */
static const Measurement repeat_overlaps[] = {
    {0, 2, false, 0.03F}, /* it ends inside both reads */
    {0, 2, true, 0.05F},  /* its divergence exceeds the errors of its reads */
};

START_TEST(test_repeat_overlap_is_not_measured)
{
    constexpr uint32_t PAIR_COUNT = 20;
    Measurements measurements = {};
    Divergences divergences = {};
    for (ReadId pair = 0; pair < PAIR_COUNT; pair++)
        vec_push(&measurements, ((Measurement){2 * pair, 2 * pair + 1, true, 0.02F}));
    vec_push(&measurements, repeat_overlaps[_i]);
    filter_measurements(&measurements, 2 * PAIR_COUNT, true, &divergences);
    ck_assert_uint_eq(divergences.count, PAIR_COUNT);
    vecs_free(&measurements, &divergences);
}
END_TEST

START_TEST(test_single_outlier_keeps_sample_rate)
{
    ck_assert_uint_eq(calibrate_accurate_set(GIB, 0.3F).partition.sample_rate,
                      calibrate_accurate_set(GIB, 0.002F).partition.sample_rate);
}
END_TEST

START_TEST(test_accurate_set_detects_distant_strain)
{
    const Calibration calibration = calibrate_accurate_set(GIB, 0.002F);
    ck_assert_double_ge(compute_max_divergence(&calibration, 2000), strain_divergence);
}
END_TEST

START_TEST(test_small_set_is_not_sampled)
{
    ck_assert_uint_eq(calibrate_accurate_set(MIB, 0.002F).partition.sample_rate, SAMPLE_RATE_ALL);
}
END_TEST

START_TEST(test_frequent_bases_have_lower_weight)
{
    const DnaPartitionParams params = calibrate_mixture(0.1F, 0.1F, 0.2).partition;
    ck_assert_uint_lt(params.at_weight, UNIT_BASE_WEIGHT);
    ck_assert_uint_gt(params.gc_weight, UNIT_BASE_WEIGHT);
}
END_TEST

Suite *calibrate_suite(void)
{
    Suite *suite = suite_create("calibrate");
    add_cases(suite, test_seed_density_increases_with_divergence, 1);
    add_cases(suite, test_noisy_minority_uses_rescue_seeds, 1);
    add_cases(suite, test_larger_min_overlap_lowers_only_end_density, 1);
    add_cases(suite, test_unrelated_sequences_have_negative_score, ARRAY_LENGTH(compositions));
    add_cases(suite, test_repeat_overlap_is_not_measured, ARRAY_LENGTH(repeat_overlaps));
    add_cases(suite, test_single_outlier_keeps_sample_rate, 1);
    add_cases(suite, test_accurate_set_detects_distant_strain, 1);
    add_cases(suite, test_small_set_is_not_sampled, 1);
    add_cases(suite, test_frequent_bases_have_lower_weight, 1);
    return suite;
}
