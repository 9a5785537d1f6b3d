#include "unit/support.h"

#include "compare/metrics.h"

START_TEST(test_pair_table_ignores_read_order)
{
    constexpr uint32_t READ_COUNT = 100;
    PairTable table = {};
    Error error;
    size_t index;
    for (uint32_t a = 0; a < READ_COUNT; a++) {
        for (uint32_t b = 0; b < READ_COUNT; b++)
            expect(a == b || insert_paf_pair(&table, a, b, &index, &error));
    }
    ck_assert_uint_eq(table.pairs.count, READ_COUNT * (READ_COUNT - 1) / 2);
    ck_assert_uint_eq(find_paf_pair(&table, 77, 5)->reads[1], 77);
    ck_assert_ptr_null(find_paf_pair(&table, 5, READ_COUNT));
    free_pair_table(&table);
}
END_TEST

/* The query maps forward to 0-5,000, and the target in reverse to 2,000-8,000. */
static const struct {
    Span query, target;
    Strand strand;
    TruthMatch expected;
} match_cases[] = {
    {{2000, 5000}, {3000, 6000}, STRAND_REVERSE, {true, 0, 0}},
    {{2030, 4993}, {3007, 5970}, STRAND_REVERSE, {true, 30, 7}},
    {{2000, 5000}, {3000, 6000}, STRAND_FORWARD, {false, 0, 0}},
    {{2000, 3499}, {4501, 6000}, STRAND_REVERSE, {false, 0, 0}},
};

START_TEST(test_match_needs_true_strand_and_half_of_overlap)
{
    const TrueMapping query = {0, {0, 5000}, {0, 5000}, false, 1};
    const TrueMapping target = {0, {2000, 8000}, {0, 6000}, true, 1};
    const PafRecord record = {.query.span = match_cases[_i].query,
                              .target.span = match_cases[_i].target,
                              .strand = match_cases[_i].strand};
    const TruthMatch match = match_true_overlap(&query, &target, &record);
    ck_assert_int_eq(match.is_found, match_cases[_i].expected.is_found);
    ck_assert_uint_eq(match.left_error, match_cases[_i].expected.left_error);
    ck_assert_uint_eq(match.right_error, match_cases[_i].expected.right_error);
}
END_TEST

static const struct {
    const char *text, *expected;
} escape_cases[] = {
    {"a\"b\\", "a&#34;b\\"},
    {"<i>&\n", "&#60;i&#62;&#38;&#10;"},
    {"\xc3\xa9\xff", "\xc3\xa9\xef\xbf\xbd"},
};

START_TEST(test_html_text_is_escaped)
{
    ByteBuffer html = {};
    append_html_text(&html, make_view(escape_cases[_i].text));
    ck_assert_str_eq(html.items, escape_cases[_i].expected);
    vec_free(&html);
}
END_TEST

START_TEST(test_html_report_fills_placeholders_in_order)
{
    const ComparisonMetrics metrics = {.files[FILE_A].path = "{{a}}.paf", .file_count = 1};
    ByteBuffer html = format_html_report(&metrics);
    const char *path = strstr(html.items, "<code>{{a}}.paf</code>");
    ck_assert_ptr_nonnull(path);
    ck_assert_ptr_null(strstr(strchr(path, '\n'), "{{"));
    ck_assert_ptr_nonnull(strstr(path, "Divergence</h3>\n<p class='empty'>No data: no record has"));
    ck_assert_ptr_nonnull(strstr(path, "minjoin compare " PACKAGE_VERSION "."));
    vec_free(&html);
}
END_TEST

Suite *compare_suite(void)
{
    Suite *suite = suite_create("compare");
    add_cases(suite, test_pair_table_ignores_read_order, 1);
    add_cases(suite, test_match_needs_true_strand_and_half_of_overlap, ARRAY_LENGTH(match_cases));
    add_cases(suite, test_html_text_is_escaped, ARRAY_LENGTH(escape_cases));
    add_cases(suite, test_html_report_fills_placeholders_in_order, 1);
    return suite;
}
