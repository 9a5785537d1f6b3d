#include "unit/overlap/fixture.h"

#include "pipeline/spill.h"

constexpr uint32_t READ_COUNT = 400;

static ReadFixture *create_shotgun_fixture(void)
{
    ReadFixture *fixture = create_fixture(2, 200000);
    for (uint32_t i = 0; i < READ_COUNT; i++) {
        const uint32_t start = draw_random(&fixture->random, 190000);
        add_genome_read(fixture, (Span){start, start + 1000 + draw_random(&fixture->random, 9000)},
                        30);
    }
    seed_fixture(fixture);
    return fixture;
}

START_TEST(test_shards_and_batches_cover_queries_evenly)
{
    constexpr uint32_t SHARD_COUNT = 5;
    ReadFixture *fixture = create_shotgun_fixture();
    const Overlapper *overlapper = &fixture->overlapper;
    const uint64_t work = estimate_work(overlapper, (Span){0, READ_COUNT}, nullptr);
    Spans batches = {};
    uint32_t next_query = 0;
    for (uint32_t i = 0; i < SHARD_COUNT; i++) {
        const Span shard = get_shard_queries(overlapper, (Shard){i, SHARD_COUNT});
        ck_assert_uint_lt(estimate_work(overlapper, shard, nullptr), work * 11 / 10 / SHARD_COUNT);
        split_into_batches(overlapper, shard, nullptr, &batches);
        for (size_t batch = 0; batch < batches.count; next_query = batches.items[batch++].end)
            ck_assert_uint_eq(batches.items[batch].start, next_query);
    }
    ck_assert_uint_eq(next_query, READ_COUNT);
    vec_free(&batches);
    free_fixture(fixture);
}
END_TEST

START_TEST(test_plan_fits_limit_or_names_sufficient_limit)
{
    ReadFixture *fixture = create_shotgun_fixture();
    Overlapper overlapper = fixture->overlapper;
    overlapper.runtime.threads.thread_count = 64;
    MemoryPlan plan;
    Error error;
    for (uint64_t limit = 48 * MIB; limit <= 4096 * GIB; limit *= 4) {
        fixture->config.memory_limit = limit;
        assert_ok(plan_search(&overlapper, &plan, &error));
        ck_assert(plan.block_bytes > limit / 16 && plan.block_bytes + plan.cache_bytes < limit);
        ck_assert(limit < GIB || plan.thread_count == 64);
    }
    fixture->config.memory_limit = 20 * MIB;
    ck_assert(!plan_search(&overlapper, &plan, &error));
    fixture->config.memory_limit = strtoull(strrchr(error.message, ' '), nullptr, 10) * MIB;
    assert_ok(plan_search(&overlapper, &plan, &error));
    free_fixture(fixture);
}
END_TEST

static const struct {
    uint64_t capacity;
    size_t expected_count;
} caches[] = {{MIB, 1}, {64, 0}};

START_TEST(test_dual_cache_returns_computed_overlaps_if_they_fit)
{
    ReadFixture *fixture = create_fixture(4, 10000);
    add_genome_read(fixture, (Span){0, 7000}, 100);
    add_genome_read(fixture, (Span){2000, 10000}, 100);
    fixture->config.cigar = CIGAR_EQX;
    seed_fixture(fixture);
    DualCache cache;
    ByteBuffer scratch = {};
    Overlaps cached = {};
    init_dual_cache(&cache, (Span){0, 2}, caches[_i].capacity);
    cache_overlaps(&cache, &fixture->seeds, align_query(fixture, 0), &scratch);
    pop_cached_overlaps(&cache, (Span){1, 2}, &cached);
    ck_assert_uint_eq(cached.records.count, caches[_i].expected_count);
    const Overlaps *computed = align_query(fixture, 1);
    for (size_t i = 0; i < cached.records.count; i++) {
        const Overlap *a = &cached.records.items[i];
        const Overlap *b = &computed->records.items[i];
        ck_assert(a->target == 0 && a->edits == b->edits && a->query_span.end == b->query_span.end);
        ck_assert_uint_gt(get_span_length(b->cigar), 0);
        ck_assert_mem_eq(cached.cigar_ops.items + a->cigar.start,
                         computed->cigar_ops.items + b->cigar.start,
                         get_span_length(b->cigar) * sizeof(CigarOp));
    }
    free_dual_cache(&cache);
    vecs_free(&cached.records, &cached.cigar_ops, &scratch);
    free_fixture(fixture);
}
END_TEST

START_TEST(test_codec_round_trips_words_of_every_width)
{
    VEC(uint32_t) words = {};
    VEC(uint32_t) decoded = {};
    for (uint32_t bit = 0; bit < 32; bit++) {
        for (uint32_t word = (1U << bit) - 1; word <= (1U << bit) + 1; word++) {
            vec_push(&words, word);
            vec_push(&words, 0);
        }
    }
    ByteBuffer bytes = {};
    encode_vec(&words, &bytes);
    const size_t size = bytes.count;
    finish_record(&bytes);
    const char *source = bytes.items;
    decode_vec(&source, &decoded);
    ck_assert_ptr_eq(source, bytes.items + size);
    ck_assert_uint_eq(decoded.count, words.count);
    ck_assert_mem_eq(decoded.items, words.items, words.count * sizeof *words.items);
    vecs_free(&words, &decoded, &bytes);
}
END_TEST

START_TEST(test_top_targets_include_nearest_read_on_each_side)
{
    ReadFixture *fixture = create_fixture(3, 30000);
    for (uint32_t start = 0; start <= 20000; start += 500)
        add_genome_read(fixture, (Span){start, start + 10000}, 0);
    fixture->config.max_overlaps = 4;
    seed_fixture(fixture);
    ck_assert_uint_ge(chain_query(fixture, 20)->pairs.count, 36);
    TargetSelection selection = {};
    Error error;
    fixture->overlapper.plan.thread_count = fixture->overlapper.runtime.threads.thread_count;
    fixture->overlapper.plan.block_bytes = GIB;
    assert_ok(select_top_targets(&fixture->overlapper, &selection, &error));
    fixture->overlapper.selection = &selection;
    const Candidates *candidates = chain_query(fixture, 20);
    uint64_t target_mask = 0;
    for (size_t i = 0; i < candidates->pairs.count; i++) {
        const CandidatePair *pair = &candidates->pairs.items[i];
        target_mask |= UINT64_C(1) << (pair->is_swapped ? pair->query : pair->target);
    }
    ck_assert(candidates->pairs.count <= 8 && target_mask >> 19 & 1 && target_mask >> 21 & 1);
    vecs_free(&selection.is_unlimited, &selection.pairs);
    free_fixture(fixture);
}
END_TEST

Suite *passes_suite(void)
{
    Suite *suite = suite_create("passes");
    add_cases(suite, test_shards_and_batches_cover_queries_evenly, 1);
    add_cases(suite, test_plan_fits_limit_or_names_sufficient_limit, 1);
    add_cases(suite, test_dual_cache_returns_computed_overlaps_if_they_fit, ARRAY_LENGTH(caches));
    add_cases(suite, test_codec_round_trips_words_of_every_width, 1);
    add_cases(suite, test_top_targets_include_nearest_read_on_each_side, 1);
    return suite;
}
