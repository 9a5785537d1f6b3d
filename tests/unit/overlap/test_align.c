#include "unit/overlap/fixture.h"

/* At position 4000, the second read has `inserted` random bases instead of `deleted` bases. */
static const struct {
    uint32_t deleted, inserted, max_gap, overlap_count;
} gap_cases[] = {{300, 0, 1000, 1},  {0, 900, 1000, 1},  {400, 400, 1000, 1},
                 {400, 400, 100, 2}, {0, 3000, 1000, 2}, {0, 3000, 4000, 1}};

START_TEST(test_segments_merge_up_to_max_gap)
{
    auto const gap = gap_cases[_i];
    ReadFixture *fixture = create_fixture((uint64_t)_i, 10000);
    const uint32_t suffix = 6000 - gap.deleted;
    ByteBuffer variant = make_random_text(&fixture->random, "ACGT", 4000 + gap.inserted + suffix);
    memcpy(variant.items, fixture->genome.items, 4000);
    memcpy(variant.items + variant.count - suffix, fixture->genome.items + 10000 - suffix, suffix);
    add_fixture_read(fixture, view_buffer(fixture->genome), 0);
    add_fixture_read(fixture, view_buffer(variant), 0);
    fixture->config.max_gap = gap.max_gap;
    seed_fixture(fixture);
    const Overlaps *overlaps = align_query(fixture, 0);
    ck_assert_uint_eq(overlaps->records.count, gap.overlap_count);
    ck_assert_uint_eq(overlaps->records.items[0].query_span.end, 10000); /* the longest is first */
    ck_assert_uint_eq(vec_last(&overlaps->records).query_span.start, 0);
    ck_assert_uint_le(overlaps->records.items[0].edits, MAX(gap.inserted, gap.deleted));
    vec_free(&variant);
    free_fixture(fixture);
}
END_TEST

/* The targets end at every offset within a stride, in noisy A and T followed by a G that the query
 * rarely or never has. */
START_TEST(test_cigar_ends_in_match)
{
    enum { TARGET_COUNT = 3000, UNIQUE_LENGTH = 600, TAIL_LENGTH = 600 };
    ReadFixture *fixture = create_fixture(5, UNIQUE_LENGTH + TAIL_LENGTH);
    ByteBuffer tail =
        make_random_text(&fixture->random, _i == 0 ? "AT" : "AAAAAAAAAATTTTTTTTTTG", TAIL_LENGTH);
    memcpy(fixture->genome.items + UNIQUE_LENGTH, tail.items, TAIL_LENGTH);
    add_fixture_read(fixture, view_buffer(fixture->genome), 0);
    for (uint32_t i = 0; i < TARGET_COUNT; i++) {
        const StringView source = {fixture->genome.items, UNIQUE_LENGTH + 100 + i % 400};
        ByteBuffer read = mutate_text(&fixture->random, source, "AT", 60);
        for (uint32_t edit = 0; edit < 4; edit++)
            read.items[read.count - 1 - edit * (1 + i % 3)] = 'G';
        add_fixture_read(fixture, view_buffer(read), 0);
        vec_free(&read);
    }
    fixture->config.cigar = CIGAR_EQX;
    seed_fixture(fixture);
    const Overlaps *overlaps = align_query(fixture, 0);
    ck_assert_uint_gt(overlaps->records.count, TARGET_COUNT / 2);
    for (size_t i = 0; i < overlaps->records.count; i++) {
        const CigarOp last = overlaps->cigar_ops.items[overlaps->records.items[i].cigar.end - 1];
        expect(get_op_type(last) == CIGAR_EQUAL);
    }
    vec_free(&tail);
    free_fixture(fixture);
}
END_TEST

Suite *align_suite(void)
{
    Suite *suite = suite_create("segments");
    add_cases(suite, test_segments_merge_up_to_max_gap, ARRAY_LENGTH(gap_cases));
    add_cases(suite, test_cigar_ends_in_match, 2);
    return suite;
}
