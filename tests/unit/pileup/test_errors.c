#include "unit/pileup/fixture.h"

/* `confident_count` of the reads are confident; a negative count gives reads without qualities. */
static Support make_support(const uint32_t counts[2], int32_t confident_count)
{
    const uint32_t total = counts[0] + counts[1];
    Support support = {{counts[0], counts[1]}, {(float)counts[0], (float)counts[1]}, {total}};
    if (confident_count >= 0) {
        support.by_confidence[CONFIDENCE_UNKNOWN] = 0;
        support.by_confidence[CONFIDENCE_LOW] = total - (uint32_t)confident_count;
        support.by_confidence[CONFIDENCE_HIGH] = (uint32_t)confident_count;
    }
    return support;
}

static const struct {
    uint32_t minor[2], major[2]; /* reads by strand */
    int32_t confident_minor_count;
    float error_rate;
    bool is_single_stranded, is_variant;
} SITES[] = {
    {{4, 4}, {12, 12}, -1, 0.002F, false, true},
    {{4, 4}, {12, 12}, -1, 0.1F, false, false},  /* a long homopolymer */
    {{8, 0}, {8, 16}, -1, 0.002F, false, false}, /* a miscall of one strand */
    {{16, 0}, {16, 0}, -1, 0.002F, true, true},  /* a library of one strand */
    {{5, 5}, {95, 95}, -1, 0.0001F, false, true},
    {{5, 5}, {95, 95}, -1, 0.01F, false, false},
    /* Equal counts, which only the qualities decide. */
    {{3, 3}, {60, 60}, 6, 0.003F, false, true},
    {{3, 3}, {60, 60}, -1, 0.003F, false, false},
    {{4, 4}, {12, 12}, 0, 0.005F, false, false},
    {{4, 4}, {12, 12}, -1, 0.005F, false, true},
};

START_TEST(test_allele_is_variant_unless_errors_explain_it)
{
    const ErrorModel model = {.confident_fraction = 0.8F,
                              .confident_rate_ratio = {0.01F, 0.01F},
                              .is_single_stranded = SITES[_i].is_single_stranded};
    const int32_t confident_major_count =
        (int32_t)(SITES[_i].major[0] + SITES[_i].major[1]) * 4 / 5;
    const Support minor = make_support(SITES[_i].minor, SITES[_i].confident_minor_count);
    const Support major = make_support(
        SITES[_i].major, SITES[_i].confident_minor_count < 0 ? -1 : confident_major_count);
    const Miscall miscall = {.rates = {SITES[_i].error_rate, SITES[_i].error_rate}};
    const float log_odds = compute_variant_log_odds(&model, &minor, &major, miscall);
    ck_assert_msg((log_odds > MIN_KEPT_LOG_ODDS) == SITES[_i].is_variant, "%f", log_odds);
    ck_assert_float_eq_tol(compute_variant_log_odds(&model, &major, &minor, miscall), log_odds,
                           1e-3F);
}
END_TEST

START_TEST(test_alt_probability_increases_to_half_at_tie)
{
    const Support major = make_support((uint32_t[]){6, 6}, -1);
    float previous = 0;
    for (uint32_t count = 0; count <= 6; count++) {
        const Support alt = make_support((uint32_t[]){count, count}, -1);
        const float probability = compute_alt_probability(&major, &alt, 0.01F);
        ck_assert_float_gt(probability, previous);
        previous = probability;
    }
    ck_assert_float_eq_tol(previous, 0.5F, 1e-6F);
}
END_TEST

START_TEST(test_log_binomial_matches_lgamma)
{
    for (uint32_t a = 0; a < 300; a += 1 + a / 4) {
        for (uint32_t b = 0; b < 300; b += 1 + b / 4) {
            const double expected = lgamma(a + b + 1.0) - lgamma(a + 1.0) - lgamma(b + 1.0);
            ck_assert_double_eq_tol(compute_log_binomial(a, b), expected, 0.01);
        }
    }
}
END_TEST

/* Every base is confident in case 0, and none is in case 1. */
START_TEST(test_placeholder_qualities_are_uninformative)
{
    constexpr size_t length = 3000;
    uint8_t confidence[length / 4];
    memset(confidence, _i == 0 ? UINT8_MAX : 0, sizeof confidence);
    PileupFixture *fixture = create_pileup_fixture(1, length);
    for (uint32_t i = 0; i < 20; i++)
        add_noisy_read(fixture, view_buffer(fixture->genome), 40, i % 2)->read.confidence =
            confidence;
    const ErrorModel model = estimate_error_model(build_fixture_pileup(fixture));
    ck_assert(!model.has_informative_qualities);
    ck_assert_float_gt(MIN(model.confident_rate_ratio[0], model.confident_rate_ratio[1]), 0.95F);
    ck_assert_float_eq_tol(model.per_base, 40.0F / length, 10.0F / length);
    free_pileup_fixture(fixture);
}
END_TEST

Suite *errors_suite(void)
{
    Suite *suite = suite_create("error model");
    add_cases(suite, test_allele_is_variant_unless_errors_explain_it, ARRAY_LENGTH(SITES));
    add_cases(suite, test_alt_probability_increases_to_half_at_tie, 1);
    add_cases(suite, test_log_binomial_matches_lgamma, 1);
    add_cases(suite, test_placeholder_qualities_are_uninformative, 2);
    return suite;
}
