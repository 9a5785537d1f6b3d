#include "unit/overlap/fixture.h"

START_TEST(test_chain_follows_true_diagonal_on_either_strand)
{
    ReadFixture *fixture = create_fixture((uint64_t)_i, 20000);
    const StringView forward = {fixture->genome.items + 3000, 6000};
    ByteBuffer reverse = reverse_complement(forward);
    add_genome_read(fixture, (Span){0, 6000}, 60);
    add_fixture_read(fixture, _i % 2 ? view_buffer(reverse) : forward, 60);
    add_genome_read(fixture, (Span){12000, 20000}, 60);
    seed_fixture(fixture);
    for (ReadId query = 0; query < 2; query++) {
        const Candidates *candidates = chain_query(fixture, query);
        ck_assert(candidates->pairs.count == 1 && candidates->pairs.items->chain_count == 1);
        const Chain *chain = candidates->chains.items;
        ck_assert(chain->strand == _i % 2 && chain->count > 10);
        for (uint32_t i = 0; i < chain->count; i++)
            expect(llabs(get_hit_diagonal(get_chain_hits(candidates, chain)[i]) + 3000) < 40);
    }
    ck_assert_uint_eq(chain_query(fixture, 2)->pairs.count, 0);
    vec_free(&reverse);
    free_fixture(fixture);
}
END_TEST

/* The second copy gives hits that are out of order on one read. */
START_TEST(test_chain_spans_tandem_duplication)
{
    enum { LENGTH = 8000, UNIT = 1500 };
    ReadFixture *fixture = create_fixture((uint64_t)_i, LENGTH);
    memcpy(fixture->genome.items + 2500 + UNIT, fixture->genome.items + 2500, UNIT);
    ByteBuffer reverse = reverse_complement(view_buffer(fixture->genome));
    add_fixture_read(fixture, view_buffer(fixture->genome), 0);
    add_fixture_read(fixture, view_buffer(_i % 2 ? reverse : fixture->genome), 0);
    seed_fixture(fixture);
    const Candidates *candidates = chain_query(fixture, (ReadId)_i / 2);
    ck_assert_uint_eq(candidates->pairs.count, 1);
    const Chain *chain = &candidates->chains.items[candidates->pairs.items->chain_start];
    const Hit *hits = get_chain_hits(candidates, chain);
    ck_assert(hits[0].query < 500 && hits[chain->count - 1].query > LENGTH - 500);
    for (uint32_t i = 0; i < chain->count; i++)
        expect(llabs(get_hit_diagonal(hits[i])) < 40);
    vec_free(&reverse);
    free_fixture(fixture);
}
END_TEST

/* The scalar reference for AssignHitsKernel. */
static uint32_t assign_hits_scalar(const Hit *hits, size_t count, uint32_t *chain_ids)
{
    size_t tails[MAX_OPEN_CHAINS] = {}; /* the last hit of each open chain */
    uint32_t chain_count = 0;
    uint32_t slot = 0;
    for (size_t i = 0; i < count; i++) {
        const bool continues = i > 0 && get_step_drift(hits[i - 1], hits[i]) <= SAME_CHAIN_DRIFT;
        uint32_t min_drift = continues ? 0 : UNCHAINABLE;
        uint32_t oldest = 0;
        for (uint32_t other = 0; other < MIN(chain_count, MAX_OPEN_CHAINS); other++) {
            const uint32_t drift = get_step_drift(hits[tails[other]], hits[i]);
            slot = drift < min_drift ? other : slot;
            min_drift = MIN(drift, min_drift);
            oldest = hits[tails[other]].query < hits[tails[oldest]].query ? other : oldest;
        }
        if (min_drift == UNCHAINABLE)
            slot = chain_count < MAX_OPEN_CHAINS ? chain_count : oldest;
        chain_ids[i] = min_drift == UNCHAINABLE ? chain_count++ : chain_ids[tails[slot]];
        tails[slot] = i;
    }
    return chain_count;
}

/* From one diagonal to more than MAX_OPEN_CHAINS, as in a tandem array. */
START_TEST(test_assign_hits_kernels_match_reference)
{
    static AssignHitsKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(assign_hits)};
    enum { COUNT = 600 };
    Random random = {(uint64_t)_i};
    Hit hits[COUNT];
    uint32_t query = 0;
    for (size_t i = 0; i < COUNT; i++) {
        query += draw_random(&random, i % 100 == 99 ? 9000 : 12);
        const uint32_t diagonal = 171 * draw_random(&random, 1U << _i) + draw_random(&random, 9);
        hits[i] = (Hit){.query = query, .target = query + diagonal};
    }
    uint32_t expected[COUNT];
    const uint32_t chain_count = assign_hits_scalar(hits, COUNT, expected);
    for (SimdTarget simd = 0; simd < SIMD_COUNT; simd++) {
        uint32_t actual[COUNT];
        if (!is_simd_supported(simd))
            continue;
        ck_assert_uint_eq(kernels[simd](hits, COUNT, actual), chain_count);
        ck_assert_mem_eq(actual, expected, sizeof actual);
    }
}
END_TEST

Suite *chain_suite(void)
{
    Suite *suite = suite_create("chain");
    add_cases(suite, test_chain_follows_true_diagonal_on_either_strand, 8);
    add_cases(suite, test_chain_spans_tandem_duplication, 4);
    add_cases(suite, test_assign_hits_kernels_match_reference, 9);
    return suite;
}
