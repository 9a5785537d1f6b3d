#include "unit/overlap/fixture.h"

#include "overlap/seed_stages.h"

/* Returns the fraction of read 0's seeds that are in `span`. */
static double get_seed_fraction(const ReadFixture *fixture, Span span)
{
    SeedBuffer buffer = {};
    load_seeds(&fixture->seeds.table, 0, &buffer);
    ck_assert_uint_gt(buffer.seeds.count, 0);
    size_t count = 0;
    for (size_t i = 0; i < buffer.seeds.count; i++)
        count += get_seed_offset(buffer.seeds.items[i].pos) - span.start < get_span_length(span);
    const double fraction = (double)count / (double)buffer.seeds.count;
    free_seed_buffer(&buffer);
    return fraction;
}

/* 300 further reads contain the middle of read 0: without flanks, or with unique flanks. */
START_TEST(test_deep_interval_retains_seeds_and_repeat_does_not)
{
    const bool is_repeat = _i == 1;
    ReadFixture *fixture = create_fixture(1, 9000);
    for (size_t i = 0; i < 10; i++)
        add_genome_read(fixture, (Span){0, 9000}, 20);
    for (size_t copy = 0; copy < 60; copy++) {
        ByteBuffer locus = make_random_text(&fixture->random, "ACGT", 9000);
        memcpy(locus.items + 4000, fixture->genome.items + 4000, 1000);
        for (size_t i = 0; i < 5; i++)
            add_fixture_read(
                fixture, is_repeat ? view_buffer(locus) : (StringView){locus.items + 4000, 1000},
                2);
        vec_free(&locus);
    }
    seed_fixture(fixture);
    const double fraction = get_seed_fraction(fixture, (Span){4050, 4950});
    ck_assert(is_repeat ? fraction < 0.01 : fraction > 0.06);
    free_fixture(fixture);
}
END_TEST

/* Read 0 is in an array, and read 1 is not. */
START_TEST(test_tandem_array_is_not_sampled)
{
    enum { UNIT = 1000, UNIT_COUNT = 4, LENGTH = UNIT * UNIT_COUNT };
    ReadFixture *fixture = create_fixture(2, 2 * (size_t)LENGTH);
    for (size_t unit = 1; unit < UNIT_COUNT; unit++)
        memcpy(fixture->genome.items + unit * UNIT, fixture->genome.items, UNIT);
    add_genome_read(fixture, (Span){0, LENGTH}, 0);
    add_genome_read(fixture, (Span){LENGTH, 2 * LENGTH}, 0);
    fixture->sample_rate = SAMPLE_RATE_ALL / 5;
    seed_fixture(fixture);
    const ReadProfile *profiles = fixture->seeds.profiles;
    ck_assert_uint_gt(profiles[0].seed_count, 3 * (uintmax_t)profiles[1].seed_count);
    free_fixture(fixture);
}
END_TEST

START_TEST(test_short_reads_are_rescued_at_low_sample_rate)
{
    enum { READ_COUNT = 30, LENGTH = 250 };
    ReadFixture *fixture = create_fixture(3, (size_t)READ_COUNT * LENGTH);
    add_fixture_read(fixture, view_buffer(fixture->genome), 0);
    for (uint32_t i = 0; i < READ_COUNT; i++)
        add_genome_read(fixture, (Span){i * LENGTH, (i + 1) * LENGTH}, 0);
    fixture->sample_rate = SAMPLE_RATE_ALL / 10;
    seed_fixture(fixture);
    ck_assert_uint_eq(chain_query(fixture, 0)->pairs.count, READ_COUNT);
    free_fixture(fixture);
}
END_TEST

/* At each locus, a read with 12.5% errors overlaps the last 1,500 bases of ten accurate reads. */
START_TEST(test_noisy_reads_are_rescued_at_low_sample_rate)
{
    enum { LOCUS_COUNT = 20, DEPTH = 10, LENGTH = 12000, OVERLAP = 1500 };
    ReadFixture *fixture = create_fixture(5, 2 * (size_t)LOCUS_COUNT * LENGTH);
    for (uint32_t start = 0; start < 2 * LOCUS_COUNT * LENGTH; start += 2 * LENGTH) {
        for (size_t i = 0; i < DEPTH; i++)
            add_genome_read(fixture, (Span){start, start + LENGTH}, 0);
        add_genome_read(fixture, (Span){start + LENGTH - OVERLAP, start + 2 * LENGTH - OVERLAP},
                        LENGTH / 8);
    }
    fixture->sample_rate = SAMPLE_RATE_ALL / 20;
    fixture->max_sample_rate = SAMPLE_RATE_ALL;
    seed_fixture(fixture);
    for (ReadId first = 0; first < LOCUS_COUNT * (DEPTH + 1); first += DEPTH + 1) {
        const ReadProfile *profiles = fixture->seeds.profiles + first;
        ck_assert_uint_lt(profiles[0].seed_count, profiles[DEPTH].seed_count / 4);
        const Candidates *candidates = chain_query(fixture, first + DEPTH);
        size_t target_count = 0;
        for (size_t i = 0; i < candidates->pairs.count; i++)
            target_count += candidates->pairs.items[i].query - first < DEPTH;
        ck_assert_uint_eq(target_count, DEPTH);
    }
    free_fixture(fixture);
}
END_TEST

START_TEST(test_gene_length_read_is_not_sampled)
{
    ReadFixture *fixture = create_fixture(4, MAX_GENE_LENGTH);
    add_genome_read(fixture, (Span){0, MAX_GENE_LENGTH - 1}, 0);
    add_genome_read(fixture, (Span){0, MAX_GENE_LENGTH}, 0);
    fixture->sample_rate = SAMPLE_RATE_ALL / 10;
    seed_fixture(fixture);
    const ReadProfile *profiles = fixture->seeds.profiles;
    ck_assert_uint_gt(profiles[0].seed_count, 5 * (uintmax_t)profiles[1].seed_count);
    free_fixture(fixture);
}
END_TEST

/* The unsampled seeds of such a read are singletons only because the long reads omit them. */
START_TEST(test_gene_length_reads_do_not_raise_singleton_fraction)
{
    enum { GENE_COUNT = 20, LENGTH = MAX_GENE_LENGTH - 1 };
    ReadFixture *fixture = create_fixture(6, (size_t)GENE_COUNT * LENGTH);
    for (size_t i = 0; i < 3; i++)
        add_fixture_read(fixture, view_buffer(fixture->genome), 0);
    for (uint32_t i = 0; i < GENE_COUNT; i++)
        add_genome_read(fixture, (Span){i * LENGTH, (i + 1) * LENGTH}, 0);
    fixture->sample_rate = SAMPLE_RATE_ALL / 10;
    seed_fixture(fixture);
    ck_assert_double_lt(fixture->seeds.set.singleton_fraction, 0.01);
    free_fixture(fixture);
}
END_TEST

START_TEST(test_max_overlaps_limits_targets_of_deep_read)
{
    enum { DEPTH = 4000 };
    ReadFixture *fixture = create_fixture(5, 300);
    for (size_t i = 0; i < DEPTH; i++)
        add_fixture_read(fixture, view_buffer(fixture->genome), 0);
    fixture->config.max_overlaps = 4;
    seed_fixture(fixture);
    const size_t pair_count = chain_query(fixture, 0)->pairs.count;
    ck_assert(pair_count >= fixture->config.max_overlaps && pair_count < DEPTH / 2);
    free_fixture(fixture);
}
END_TEST

constexpr uint32_t SEED_COUNT = 1000;
constexpr uint32_t SEED_SPACING = 10;
constexpr uint32_t READ_LENGTH = SEED_COUNT * SEED_SPACING;

/* Returns SEED_COUNT evenly spaced seeds with distinct keys, each with this `count`. */
static Seeds make_uniform_seeds(uint32_t count)
{
    Seeds seeds = {};
    for (uint32_t i = 0; i < SEED_COUNT; i++)
        vec_push(&seeds, (Seed){.key = make_key(hash_word(i, 0)),
                                .pos = make_seed_pos(i * SEED_SPACING),
                                .count = count});
    return seeds;
}

static const struct {
    uint32_t count, max_depth;
    uint32_t min_retained, max_retained;
} downsampling_cases[] = {
    {200, 200, SEED_COUNT, SEED_COUNT},
    {300, 150, 450, 550},  /* half, within 3 standard deviations */
    {1500, 100, 160, 240}, /* at least a fifth */
    {MAX_HITS_PER_BASE * READ_LENGTH / 100, UINT32_MAX, 100, 100},
    {MAX_HITS_PER_BASE * READ_LENGTH, UINT32_MAX, MIN_RETAINED_SEEDS, MIN_RETAINED_SEEDS},
};

START_TEST(test_downsampling_limits_depth_and_hits)
{
    auto const expected = downsampling_cases[_i];
    Seeds seeds = make_uniform_seeds(expected.count);
    const FilteredRead read = {.set = &(SetProfile){.min_repeat_count = 100},
                               .length = READ_LENGTH,
                               .max_depth = expected.max_depth,
                               .max_group_size = UINT32_MAX};
    SeedingBuffer buffer = {};
    ck_assert_int_eq(downsample_seeds(&read, &buffer, &seeds), expected.max_depth == UINT32_MAX);
    ck_assert(seeds.count >= expected.min_retained && seeds.count <= expected.max_retained);
    vecs_free(&seeds, &buffer.order);
}
END_TEST

/* A read that activates all of its other seeds has a short repeat, or a long array of one key. */
START_TEST(test_repeat_seeds_are_mostly_index_only)
{
    const bool is_array = _i == 1;
    const Span repeat = {400, is_array ? 600 : 500};
    Seeds seeds = make_uniform_seeds(30);
    for (Seed *seed = seeds.items + repeat.start; seed < seeds.items + repeat.end; seed++) {
        seed->pos = set_pos_flag(seed->pos, POS_IN_REPEAT, true);
        seed->flags = is_array ? SEED_TANDEM : 0;
        seed->key = is_array ? seeds.items[repeat.start].key : seed->key;
    }
    const Calibration calibration = {.partition = {.radius = 5, .sample_rate = SAMPLE_RATE_ALL},
                                     .density = {.min_sample_rate = SAMPLE_RATE_ALL}};
    const FilteredRead read = {.calibration = &calibration,
                               .length = READ_LENGTH,
                               .profile = &(ReadProfile){},
                               .stats = &(ReadStats){}};
    SeedingBuffer buffer = {};
    assign_seed_roles(&read, SOLID_COUNT, &buffer, &seeds);
    uint32_t active_count = 0;
    for (uint32_t i = repeat.start; i < repeat.end; i++)
        active_count += !is_index_only_key(seeds.items[i].key);
    ck_assert_uint_lt(active_count, get_span_length(repeat) / 4);
    ck_assert(!is_index_only_key(seeds.items[repeat.start - 1].key));
    vecs_free(&seeds, &buffer.unique_positions, &buffer.copies.slots, &buffer.copies.table.slots);
}
END_TEST

Suite *seed_suite(void)
{
    Suite *suite = suite_create("seed");
    add_cases(suite, test_deep_interval_retains_seeds_and_repeat_does_not, 2);
    add_cases(suite, test_tandem_array_is_not_sampled, 1);
    add_cases(suite, test_short_reads_are_rescued_at_low_sample_rate, 1);
    add_cases(suite, test_noisy_reads_are_rescued_at_low_sample_rate, 1);
    add_cases(suite, test_gene_length_read_is_not_sampled, 1);
    add_cases(suite, test_gene_length_reads_do_not_raise_singleton_fraction, 1);
    add_cases(suite, test_max_overlaps_limits_targets_of_deep_read, 1);
    add_cases(suite, test_downsampling_limits_depth_and_hits, ARRAY_LENGTH(downsampling_cases));
    add_cases(suite, test_repeat_seeds_are_mostly_index_only, 2);
    return suite;
}
