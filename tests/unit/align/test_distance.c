#include "unit/align/fixture.h"

#include "align/distance.h"

static void check_dna_distance(Random *random, SimdTarget simd, uint32_t query_length,
                               uint32_t target_length)
{
    const char *alphabet = draw_random(random, 2) == 0 ? "ACGTACGTN" : "ACGT";
    const ByteBuffer query = make_random_text(random, alphabet, query_length);
    const ByteBuffer target = make_random_text(random, alphabet, target_length);
    /* A long common substring, at either end of each sequence. */
    const uint32_t min_length = MIN(query_length, target_length);
    const size_t shared_length = min_length - draw_random(random, min_length / 4 + 1);
    const size_t target_offset = draw_random(random, 2) * (target_length - shared_length);
    memcpy(target.items + target_offset,
           query.items + draw_random(random, 2) * (query_length - shared_length), shared_length);
    SlicePair pair;
    init_slice_pair(&pair, random, query, target);
    const uint32_t expected = compute_naive_distance(view_buffer(query), view_buffer(target), 'N');
    const uint32_t min_distance = get_abs_difference(query_length, target_length);
    const uint32_t max_distance =
        min_distance + draw_random(random, 2 * (expected - min_distance) + 1);
    const uint32_t banded = compute_dna_distance(simd, &pair.query, &pair.target, max_distance);
    expect(compute_dna_distance(simd, &pair.query, &pair.target, expected) == expected);
    expect(max_distance >= expected ? banded == expected : banded >= expected);
    free_slice_pair(&pair);
}

START_TEST(test_dna_distance_matches_naive_dp)
{
    const SimdTarget simd = get_test_simd(_i);
    Random random = {(uint64_t)_i << 32};
    for (uint32_t trial = 0; trial < 400; trial++) {
        const uint32_t bound = trial % 20 == 0 ? 3000 : trial % 3 == 0 ? 4 : 200;
        const uint32_t length = draw_random(&random, bound);
        check_dna_distance(&random, simd, length,
                           trial % 40 == 0 ? length + draw_random(&random, 99)
                                           : draw_random(&random, bound));
    }
    check_dna_distance(&random, simd, MAX_DNA_DISTANCE_LENGTH, _i == 0 ? 4096 : 64);
}
END_TEST

static void check_dna_batch(Random *random, SimdTarget simd, uint32_t length, uint32_t max_distance)
{
    ByteBuffer target = make_random_text(random, "ACGTACGTACGTACGTN", length);
    Dna reads[DNA_BATCH_SIZE + 1];
    const DnaSlice slice = embed_in_read(random, target, &reads[DNA_BATCH_SIZE]);
    const uint32_t count = 1 + draw_random(random, DNA_BATCH_SIZE);
    DnaDistanceBatch batch = {.count = count};
    uint32_t expected[DNA_BATCH_SIZE];
    for (uint32_t i = 0; i < count; i++) {
        ByteBuffer query =
            mutate_text(random, view_buffer(target), "ACGT", draw_random(random, 2 + length / 4));
        /* A long leading gap puts the path on the edge of the band. */
        const uint32_t gap = i % 3 == 2 ? draw_random(random, (uint32_t)query.count / 3 + 1) : 0;
        query.count -= gap;
        memmove(query.items, query.items + gap, query.count);
        batch.queries[i] = embed_in_read(random, query, &reads[i]);
        expected[i] = compute_naive_distance(view_buffer(target), view_buffer(query), 'N');
        vec_free(&query);
    }
    compute_dna_distances(simd, &slice, max_distance, &batch);
    for (uint32_t i = 0; i < count; i++) {
        expect(batch.distances[i] == MIN(expected[i], max_distance + 1));
        free_test_dna(&reads[i]);
    }
    free_test_dna(&reads[DNA_BATCH_SIZE]);
    vec_free(&target);
}

START_TEST(test_dna_batch_matches_naive_dp)
{
    Random random = {(uint64_t)_i << 32};
    for (uint32_t trial = 0; trial < 300; trial++) {
        const uint32_t length = draw_random(&random, trial % 4 == 0 ? 600 : 80);
        check_dna_batch(&random, get_test_simd(_i), length, draw_random(&random, 2 + length / 2));
    }
}
END_TEST

static void check_string_pair(Pattern *pattern, SimdTarget simd, StringView query,
                              StringView target, uint32_t max_distance)
{
    Cigar cigar = {};
    const uint32_t expected = compute_naive_distance(query, target, NO_WILDCARD);
    const uint32_t estimates[] = {
        expected, get_abs_difference((uint32_t)query.length, (uint32_t)target.length)};
    set_pattern(pattern, simd, query);
    for (size_t i = 0; i < ARRAY_LENGTH(estimates); i++) {
        align_pattern(pattern, target, estimates[i], &cigar);
        expect(verify_reversed_cigar(&cigar, query, target, NO_WILDCARD) == expected);
    }
    vec_free(&cigar);
    max_distance %= MAX_DIAGONAL_DISTANCE + 1;
    expect(get_diagonal_distance_kernel(simd)(query, target, max_distance)
           == MIN(expected, max_distance + 1));
}

START_TEST(test_string_alignment_and_diagonal_distance_match_naive_dp)
{
    const SimdTarget simd = get_test_simd(_i);
    Random random = {(uint64_t)_i << 32};
    Pattern pattern = {};
    for (uint32_t trial = 0; trial < 1000; trial++) {
        const char *alphabet = trial % 2 == 0 ? "ab" : "abcdefgh\xff";
        const uint32_t bound = trial % 3 == 0 ? 8 : trial % 7 == 0 ? 900 : 300;
        ByteBuffer a = make_random_text(&random, alphabet, draw_random(&random, bound));
        ByteBuffer b = mutate_text(&random, view_buffer(a), alphabet,
                                   draw_random(&random, trial % 5 == 0 ? 200 : 12));
        check_string_pair(&pattern, simd, view_buffer(a), view_buffer(b),
                          draw_random(&random, (uint32_t)a.count + 9));
        /* Long terminal gaps put the path on the edge of the band. */
        const uint32_t gap = draw_random(&random, (uint32_t)a.count / 4 + 1);
        const StringView views[] = {
            {a.items, a.count - gap}, {a.items + gap, a.count - gap}, view_buffer(a)};
        check_string_pair(&pattern, simd, views[trial % 3], views[trial / 3 % 3], gap);
        vecs_free(&a, &b);
    }
    free_pattern(&pattern);
}
END_TEST

START_TEST(test_alignment_in_blocks_is_optimal_within_memory_limit)
{
    Random random = {7};
    Pattern pattern = {};
    Cigar cigar = {};
    ByteBuffer a = make_random_text(&random, "ACGT", 4000);
    ByteBuffer b = make_random_text(&random, "ACGT", 4000 + 500 * (size_t)_i);
    const uint32_t expected = compute_naive_distance(view_buffer(a), view_buffer(b), NO_WILDCARD);
    set_pattern(&pattern, SIMD_PORTABLE, view_buffer(a));
    align_pattern(&pattern, view_buffer(b), expected, &cigar);
    ck_assert_uint_eq(verify_reversed_cigar(&cigar, view_buffer(a), view_buffer(b), NO_WILDCARD),
                      expected);
    ck_assert_uint_lt(pattern.matrix.capacity * sizeof(MyersColumn), PATTERN_MATRIX_BYTES * 5 / 4);
    vecs_free(&a, &b, &cigar);
    free_pattern(&pattern);
}
END_TEST

typedef struct {
    ByteBuffer target;
    Pattern pattern;
    uint32_t expected;
} LaneCase;

/* Lengths and distances grow with `trial`. */
static void start_random_lane(Random *random, SimdTarget simd, uint32_t trial, DistanceBatch *batch,
                              LaneCase *cases)
{
    const uint32_t lane = count_trailing_zeros(~batch->active_mask);
    LaneCase *c = &cases[lane];
    const char *alphabet = trial % 2 == 0 ? "ab" : "abcdefgh\xff";
    const ByteBuffer a =
        make_random_text(random, alphabet, draw_random(random, 2 + trial / (1 + trial % 4 * 3)));
    const ByteBuffer b =
        mutate_text(random, view_buffer(a), alphabet, draw_random(random, 2 + trial / 5));
    ByteBuffer query = a.count >= b.count ? a : b;
    c->target = a.count >= b.count ? b : a;
    c->expected = compute_naive_distance(view_buffer(a), view_buffer(b), NO_WILDCARD);
    const uint32_t max_distance = trial % 3 == 0 ? c->expected
                                                 : (uint32_t)(query.count - c->target.count)
                                                       + draw_random(random, 1 + trial / 5);
    set_pattern(&c->pattern, simd, view_buffer(query));
    start_distance_lane(batch, lane, &c->pattern, view_buffer(c->target), max_distance);
    vec_free(&query);
}

START_TEST(test_distance_batch_matches_naive_dp)
{
    constexpr uint32_t TRIAL_COUNT = 1500;
    const SimdTarget simd = get_test_simd(_i);
    Random random = {(uint64_t)_i << 32};
    DistanceBatch batch = {};
    LaneCase cases[DISTANCE_LANES] = {};
    uint32_t exact_count = 0;
    for (uint32_t trial = 0; trial < TRIAL_COUNT || batch.active_mask != 0; trial++) {
        if (trial < TRIAL_COUNT && batch.active_mask != make_low_mask(DISTANCE_LANES)) {
            start_random_lane(&random, simd, trial, &batch, cases);
            continue;
        }
        for (uint32_t mask = run_distance_batch(&batch, simd); mask != 0; mask &= mask - 1) {
            const DistanceLane *lane = &batch.lanes[count_trailing_zeros(mask)];
            LaneCase *c = &cases[count_trailing_zeros(mask)];
            const bool is_exact = c->expected <= lane->max_distance;
            expect(is_exact ? lane->distance == c->expected : lane->distance > lane->max_distance);
            exact_count += is_exact;
            vec_free(&c->target);
        }
    }
    ck_assert_uint_gt(exact_count, TRIAL_COUNT / 5);
    for (size_t lane = 0; lane < DISTANCE_LANES; lane++)
        free_pattern(&cases[lane].pattern);
    free_distance_batch(&batch);
}
END_TEST

Suite *distance_suite(void)
{
    Suite *suite = suite_create("distance");
    add_cases(suite, test_dna_distance_matches_naive_dp, SIMD_COUNT);
    add_cases(suite, test_dna_batch_matches_naive_dp, SIMD_COUNT);
    add_cases(suite, test_string_alignment_and_diagonal_distance_match_naive_dp, SIMD_COUNT);
    add_cases(suite, test_alignment_in_blocks_is_optimal_within_memory_limit, 2);
    add_cases(suite, test_distance_batch_matches_naive_dp, SIMD_COUNT);
    return suite;
}
