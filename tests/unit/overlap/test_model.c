#include "unit/support.h"

#include "overlap/overlapper.h"

static const struct {
    ChainStats stats; /* hits, unique, informative, expected, expected in the flank */
    bool is_in_array;
    bool is_aligned;
} chain_cases[] = {
    {{1, 1, 1, 3, 0}, false, true},      /* a short, noisy overlap */
    {{1, 1, 1, 60, 0}, false, false},    /* an isolated hit */
    {{4, 4, 4, 200, 0}, false, true},    /* one segment of a chimera */
    {{90, 0, 80, 100, 0}, false, true},  /* the same copy of a repeat */
    {{90, 0, 20, 100, 0}, false, false}, /* another copy */
    {{20, 0, 20, 30, 10}, false, false}, /* the hits stop at the end of the repeat */
    {{70, 0, 70, 75, 6}, false, true},   /* a flank without hits at random */
    {{5, 0, 1, 4, 0}, false, true},      /* too few hits to reject */
    {{5, 0, 1, 4, 0}, true, false},
};

START_TEST(test_score_chain_requires_expected_hits)
{
    const Config config = {.reference_role = ROLE_TARGET};
    const Overlapper overlapper = {.config = &config,
                                   .calibration.partition.min_length = TYPICAL_PARTITION_LENGTH};
    const RankedRead read = {
        .stats = {.solid_weight = 1, .is_tandem = chain_cases[_i].is_in_array}};
    const PairModel model = build_pair_model(&overlapper, &read, &read);
    ck_assert_int_eq(score_chain(&model, chain_cases[_i].stats) >= 0, chain_cases[_i].is_aligned);
}
END_TEST

START_TEST(test_expected_hits_on_shared_errors_are_square_root)
{
    ck_assert_float_eq_tol(get_expected_hits(100, 1), 100, 0.01F);
    ck_assert_float_eq_tol(get_expected_hits(100, 0.5F), 53.5F, 0.01F);
    ck_assert_float_eq_tol(get_expected_hits(100, 0), 7, 0.01F);
}
END_TEST

static const struct {
    uint32_t length, edits;
    double gc_fraction;
    bool is_significant;
} alignment_cases[] = {
    {100, 10, 0.5, true},    {100, 40, 0.5, false},    {3000, 1050, 0.5, true},
    {3000, 1300, 0.5, true}, {3000, 1300, 0.2, false},
};

START_TEST(test_alignment_score_depends_on_gc_content)
{
    auto const alignment = alignment_cases[_i];
    const double score = score_alignment(alignment.length, alignment.edits,
                                         get_random_divergence(alignment.gc_fraction));
    ck_assert_int_eq(score >= MIN_SEGMENT_SCORE, alignment.is_significant);
}
END_TEST

static const struct {
    EditStats stats;
    double min, max;
} divergence_cases[] = {
    {{.aligned_bases = 1000, .edits = 50}, 0.049, 0.051},
    /* One step in ten shifts the diagonal by one base. */
    {{.skipped_bases = 10000, .step_count = 100, .drift = 10}, 0.001, 0.0015},
    {{.expected_divergence = 0.08}, 0.079, 0.081},
};

START_TEST(test_estimate_divergence_from_single_source)
{
    const double divergence = estimate_divergence(divergence_cases[_i].stats);
    ck_assert(divergence > divergence_cases[_i].min && divergence < divergence_cases[_i].max);
}
END_TEST

Suite *model_suite(void)
{
    Suite *suite = suite_create("model");
    add_cases(suite, test_score_chain_requires_expected_hits, ARRAY_LENGTH(chain_cases));
    add_cases(suite, test_expected_hits_on_shared_errors_are_square_root, 1);
    add_cases(suite, test_alignment_score_depends_on_gc_content, ARRAY_LENGTH(alignment_cases));
    add_cases(suite, test_estimate_divergence_from_single_source, ARRAY_LENGTH(divergence_cases));
    return suite;
}
