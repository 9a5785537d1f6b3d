#include "unit/support.h"

#include <stdio.h>

#include "join/join.h"

constexpr int NO_WILDCARD = 256;

/* The running example of Zhang and Zhang's paper. Its table of 3-grams by hash lists ATC twice;
 * either rank gives these partitions. The paper misprints the last partition of s1. */
static const char ranked_qgrams[] =
    "CTA GCT TGC TAA ACC CGT GTG ACG AAA AAC CCT TCG ATC CGA GAA AAT GTC TGG GGA GCG";
static const char *const example[][2] = {
    {"ACGTGCTAACGTGCTAACGTG", "ACGTG CTAACGTG CTAACGTG "},
    {"AAACGTGCTAACGTGCTAACCT", "AAACGTG CTAACGTG CTAACCT "},
    {"TCGAATCGTCGAATCGTCGAA", "TCGAAT CGTCGAAT CGTCGAA "},
    {"TCGAATCGTCGAATCGTGGAA", "TCGAAT CGTCGAAT CGTGGAA "},
    {"GTGCGAATCGTCGAATCGTCG", "GTGCGAAT CGTCGAAT CGTCG "},
};

static void hash_by_table(const void *sequence, uint32_t first, uint32_t count, int32_t *hashes)
{
    const char *text = ((const TextQgrams *)sequence)->text.start + first;
    for (uint32_t i = 0; i < count; i++) {
        const char *qgram = memmem(ranked_qgrams, sizeof ranked_qgrams, text + i, 3);
        expect(qgram != nullptr);
        hashes[i] = (int32_t)(qgram - ranked_qgrams);
    }
}

static void add_string(StringSet *set, StringView chars)
{
    StagedStrings staged = {};
    stage_string(&staged, SIMD_PORTABLE, chars);
    store_staged_strings(&staged, set);
    vec_push(&set->table, staged.strings.items[0]);
    free_staged_strings(&staged);
}

static void assert_join_output(const StringSet *set, const JoinOptions *options,
                               StringView expected, JoinSummary *summary)
{
    Runtime runtime = start_test_runtime(3);
    FILE *file = tmpfile();
    char *written = malloc(expected.length + 1);
    expect(file != nullptr && written != nullptr);
    Output output = {.label = "output", .file = fileno(file)};
    Error error;
    assert_ok(join_strings((JoinRequest){set, nullptr, &runtime, options, nullptr, nullptr},
                           &output, summary, &error));
    expect(fseek(file, 0, SEEK_SET) == 0);
    ck_assert_uint_eq(fread(written, 1, expected.length + 1, file), expected.length);
    ck_assert(expected.length == 0
              || are_views_equal((StringView){written, expected.length}, expected));
    free(written);
    ck_assert_int_eq(fclose(file), 0);
    stop_thread_pool(&runtime.threads);
}

START_TEST(test_paper_example_partitions)
{
    char chars[STRING_PADDING] = {};
    const uint32_t length = (uint32_t)strlen(example[_i][0]);
    memcpy(chars, example[_i][0], length + 1);
    const TextPartitionParams params = {
        .qgram = 3, .radius = get_text_radius(length, 3, 3), .sample_rate = SAMPLE_RATE_ALL};
    ck_assert_uint_eq(params.radius, 2);
    Anchors anchors = {};
    Partitions partitions = {};
    ByteBuffer text = {};
    partition_text(SIMD_PORTABLE, hash_by_table, (TextQgrams){{chars, length}, 3, 0}, &params,
                   &anchors, &partitions);
    for (size_t i = 0; i < partitions.count; i++)
        append_format(&text, "%.*s ", (int)get_span_length(partitions.items[i]),
                      chars + partitions.items[i].start);
    ck_assert_pstr_eq(text.items, example[_i][1]);
    vec_free(&text);
    vec_free(&partitions);
    free_anchors(&anchors);
}
END_TEST

START_TEST(test_paper_example_has_four_candidates_and_three_pairs)
{
    StringSet set;
    init_string_set(&set, UINT64_MAX, nullptr);
    for (size_t i = 0; i < ARRAY_LENGTH(example); i++)
        add_string(&set, make_view(example[i][0]));
    const JoinOptions options = {.max_distance = 4,
                                 .partitions = 3,
                                 .qgram = 3,
                                 .repetitions = 1,
                                 .memory_limit = GIB,
                                 .hasher = hash_by_table};
    JoinSummary summary;
    assert_join_output(&set, &options, make_view("1\t2\t4\n3\t4\t1\n3\t5\t4\n"), &summary);
    ck_assert_uint_eq(summary.method_counts[METHOD_UNGUARANTEED], 5);
    ck_assert_uint_eq(summary.candidates, 4);
    free_string_set(&set);
}
END_TEST

static const struct {
    const char *alphabet;
    uint32_t min_length, max_length, max_distance;
    bool uses_minjoin;
} join_cases[] = {
    {"a", 0, 12, 2, false},
    {"ab", 0, 30, 0, false},
    {"ab", 0, 70, 3, false},
    {"ACGT", 3, 8, 1, false},
    {"ACGT", 5, 12, 2, false},
    {"ACGT", 24, 36, 3, false},
    {"ACGTACGTACGTACGTACGTN", 10, 34, 4, false},
    {"ACDEFGHIKLMNPQRSTVWY", 4, 20, 2, false},
    {"ab", 0, 200, 7, false},
    {"ACGT", 0, 40, 1000, false},
    {"ACGT", 0, 300, 5, false},
    {"ACGT", 1000, 1200, 20, true},
    {"ACDEFGHIKLMNPQRSTVWY", 0, 500, 13, true},
    {"ACDEFGHIKLMNPQRSTVWY", 10, 200, 25, false},
    {"aaaaaaaaaaaaaaab", 300, 600, 12, false},
    {"\x01\t \x80\xff xyz", 400, 600, 15, true},
};

/* Each case runs by default, with --exact, and with each of the three exact methods forced. */
constexpr int MODE_COUNT = METHOD_COUNT;

START_TEST(test_join_matches_brute_force)
{
    constexpr size_t STRING_COUNT = 96;
    constexpr size_t FAMILY_SIZE = 4;
    const size_t row = (size_t)_i / MODE_COUNT;
    Random random = {(uint64_t)_i << 32};
    ByteBuffer strings[STRING_COUNT];
    StringSet set;
    init_string_set(&set, UINT64_MAX, nullptr);
    const uint32_t max_edits = MIN(join_cases[row].max_distance, 30) * 5 / 4 + 2;
    for (size_t i = 0; i < STRING_COUNT; i++) {
        const uint32_t length =
            join_cases[row].min_length
            + draw_random(&random, join_cases[row].max_length - join_cases[row].min_length);
        strings[i] = i % FAMILY_SIZE == 0
                         ? make_random_text(&random, join_cases[row].alphabet, length)
                         : mutate_text(&random, view_buffer(strings[i - 1]),
                                       join_cases[row].alphabet, draw_random(&random, max_edits));
        add_string(&set, view_buffer(strings[i]));
    }
    ByteBuffer expected = {};
    for (size_t i = 0; i < STRING_COUNT; i++) {
        for (size_t j = i + 1; j < STRING_COUNT; j++) {
            if (get_abs_difference((uint32_t)strings[i].count, (uint32_t)strings[j].count)
                > join_cases[row].max_distance)
                continue;
            const uint32_t distance = compute_naive_distance(view_buffer(strings[i]),
                                                             view_buffer(strings[j]), NO_WILDCARD);
            if (distance <= join_cases[row].max_distance)
                append_format(&expected, "%zu\t%zu\t%u\n", i + 1, j + 1, distance);
        }
        vec_free(&strings[i]);
    }
    const JoinOptions options = {
        .max_distance = join_cases[row].max_distance,
        .repetitions = 1 + row % 2,
        .exact = _i % MODE_COUNT > 0,
        .forced_method = _i % MODE_COUNT > 1 ? (JoinMethod)(_i % MODE_COUNT) : METHOD_MINJOIN,
        .memory_limit = GIB,
        .hasher = get_text_hasher(SIMD_WIDE)};
    JoinSummary summary;
    ck_assert_uint_gt(expected.count, 0);
    assert_join_output(&set, &options, view_buffer(expected), &summary);
    ck_assert_int_eq(summary.method_counts[METHOD_MINJOIN] > 0,
                     join_cases[row].uses_minjoin && !options.exact);
    vec_free(&expected);
    free_string_set(&set);
}
END_TEST

Suite *join_suite(void)
{
    Suite *suite = suite_create("join");
    add_cases(suite, test_paper_example_partitions, ARRAY_LENGTH(example));
    add_cases(suite, test_paper_example_has_four_candidates_and_three_pairs, 1);
    add_cases(suite, test_join_matches_brute_force, MODE_COUNT * ARRAY_LENGTH(join_cases));
    return suite;
}
