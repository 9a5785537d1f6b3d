#include "unit/support.h"

#include <htslib/bgzf.h>
#include <htslib/sam.h>
#include <sys/mman.h>
#include <unistd.h>

#include "io/load.h"
#include "io/output.h"
#include "io/paf.h"
#include "io/records.h"
#include "util/system.h"

/* `expected` lists each record as name=sequence, or is a substring of the error. */
static const struct {
    const char *text, *expected;
    bool ok;
} fastx_cases[] = {
    {">a x\nAC\nGT\n>b\n\n>c\nT", "a=ACGT b= c=T ", true},
    {"; note\n\n>a\n AC \t\n\nG\n", "a=ACG ", true},
    {"@a\nAC\nGT\n+a\n@@\n+>\n@b\n\n+\n\n>c\nA\n", "a=ACGT b= c=A ", true},
    {">a\nAC\n\xef\xbb\xbf@b/1\nG\n+\n@", "a=AC b/1=G ", true},
    {"@a\nACGT\n", "truncated", false},
    {"@a\nACGT\n+\nII", "only 2 of 4", false},
    {"@a\nACGT\n+\nII\n@long\nAC\n+\nII\n", "quality length differs", false},
    {"@a\nACGT\n@b\nAC\n+\nII\n", "no '+' line", false},
    {">\nACGT\n", "no name", false},
    {"ACGT\n", "neither FASTA", false},
};

static bool format_records(InputText text, bool is_first, ByteBuffer *result, SplitResult *split,
                           Error *error)
{
    Records records = {};
    const bool ok = split_fastx(text, is_first, &records, split, error);
    for (size_t i = 0; ok && i < records.count; i++) {
        Record *record = &records.items[i];
        unwrap_record(record);
        append_format(result, "%.*s=%.*s ", (int)record->name.length, record->name.start,
                      (int)record->length, record->chars);
    }
    vec_free(&records);
    return ok;
}

START_TEST(test_fastx_is_independent_of_chunk_boundary)
{
    const size_t length = strlen(fastx_cases[_i].text);
    for (size_t boundary = 0; boundary <= length; boundary++) {
        char text[100];
        memcpy(text, fastx_cases[_i].text, length + 1);
        ByteBuffer result = {};
        SplitResult split;
        Error error;
        const bool ok =
            format_records((InputText){text, boundary, false}, true, &result, &split, &error)
            && format_records((InputText){text + split.consumed, length - split.consumed, true},
                              result.count == 0, &result, &split, &error);
        ck_assert_int_eq(ok, fastx_cases[_i].ok);
        ck_assert_msg(ok ? are_views_equal(view_buffer(result), make_view(fastx_cases[_i].expected))
                         : strstr(error.message, fastx_cases[_i].expected) != nullptr,
                      "chunk boundary at %zu", boundary);
        vec_free(&result);
    }
}
END_TEST

static const struct {
    CigarStyle style;
    const PhaseTags *phase;
    const char *expected_suffix;
} paf_cases[] = {
    {CIGAR_NONE, nullptr, "27\t30\t0\ttp:A:S\tNM:i:3\tdv:f:0.1000\n"},
    {CIGAR_MATCH, nullptr, "28\t31\t0\ttp:A:S\tNM:i:3\tdv:f:0.1000\tcg:Z:20M1I9M1D\n"},
    {CIGAR_EQX, &(PhaseTags){PHASE_DIFFERENT, 5, 1},
     "28\t31\t0\ttp:A:S\tNM:i:3\tdv:f:0.1000\tph:A:D\tis:i:5\tid:i:1\tcg:Z:19=1X1I9=1D\n"},
};

START_TEST(test_paf_record_format_and_round_trip)
{
    const CigarOp ops[] = {make_op(CIGAR_EQUAL, 19), make_op(CIGAR_DIFF, 1), make_op(CIGAR_INS, 1),
                           make_op(CIGAR_EQUAL, 9), make_op(CIGAR_DEL, 1)};
    const PafOverlap overlap = {{make_view("q"), 100, {70, 100}},
                                {make_view("t"), 50, {20, 50}},
                                STRAND_REVERSE,
                                3,
                                false,
                                .phase = paf_cases[_i].phase,
                                .cigar_ops = ops,
                                .cigar_op_count = ARRAY_LENGTH(ops)};
    ByteBuffer text = {};
    ByteBuffer expected = {};
    PafRecord record;
    Error error;
    append_paf_record(&text, &overlap, paf_cases[_i].style);
    append_format(&expected, "q\t100\t70\t100\t-\tt\t50\t20\t50\t%s",
                  paf_cases[_i].expected_suffix);
    ck_assert(are_views_equal(view_buffer(text), view_buffer(expected)));
    assert_ok(parse_paf_record(view_buffer(text), false, &record, &error));
    ck_assert(record.strand == STRAND_REVERSE && record.target.span.start == 20
              && record.is_secondary);
    ck_assert_float_eq_tol(record.divergence, 0.1F, 1e-6F);
    vec_free(&text);
    vec_free(&expected);
}
END_TEST

static int create_memory_file(StringView content)
{
    const int file = memfd_create("reads", 0);
    ck_assert(write_full(file, content.start, content.length));
    return file;
}

/* Loads the descriptor `file` with one thread, and closes it. */
static bool load_descriptor(int file, ReadLoadOptions options, ReadStore *store, InputStats *stats,
                            Error *error)
{
    const Runtime runtime = start_test_runtime(1);
    ByteBuffer path = {};
    append_format(&path, "/proc/self/fd/%d", file);
    options.queries = &(Inputs){.paths = {.items = &path.items, .count = 1}};
    const bool ok = load_reads(&runtime, options, store, stats, error);
    vec_free(&path);
    ck_assert_int_eq(close(file), 0);
    return ok;
}

/* The first input has too many names for the limit, and the second an oversized first record. */
START_TEST(test_stats_cover_input_beyond_memory_limit)
{
    constexpr size_t read_count = 100'000;
    constexpr int max_length = 3'000'000;
    ByteBuffer text = {};
    for (size_t i = 0; i < read_count; i++) {
        const int length = _i == 0 ? 10 : i == 0 ? max_length / 2 : i == 500 ? max_length : 10;
        append_format(&text, ">r%06zu\n%*s\n", i, length, "");
        memset(&vec_last(&text) - length, 'A', (size_t)length);
    }
    ReadStore store;
    InputStats stats;
    Error error;
    init_read_store(&store, MIB, ".");
    ck_assert(!load_descriptor(create_memory_file(view_buffer(text)),
                               (ReadLoadOptions){.table_memory = MIB}, &store, &stats, &error));
    ck_assert(error.is_over_limit);
    ck_assert_uint_lt(get_read_count(&store.reads), read_count);
    ck_assert_uint_eq(stats.record_count, read_count);
    ck_assert_uint_ge(stats.name_bytes, read_count * strlen("r000000"));
    ck_assert_uint_ge(stats.max_record_bytes, _i == 0 ? 10 : max_length);
    free_read_store(&store);
    vec_free(&text);
}
END_TEST

/* Appends each read's comment in brackets, and then the count of reads with dropped tags. */
static bool load_comments(int file, uint64_t budget, ByteBuffer *result, Error *error)
{
    ByteBuffer buffer = {};
    ReadStore store;
    CommentStore comments;
    init_read_store(&store, MIB, ".");
    init_comment_store(&comments, budget, ".");
    const ReadLoadOptions options = {.table_memory = GIB, .comments = &comments};
    const bool ok = load_descriptor(file, options, &store, &(InputStats){}, error);
    for (ReadId id = 0; ok && id < get_read_count(&store.reads); id++) {
        const StringView comment = load_comment(&comments, id, &buffer);
        append_format(result, "[%.*s]", (int)comment.length, comment.start);
    }
    ck_assert_uint_le(comments.spill_store.resident_bytes, budget);
    append_format(result, "%d", (int)comments.reads_with_dropped_tags);
    free_comment_store(&comments);
    free_read_store(&store);
    vec_free(&buffer);
    return ok;
}

static const struct {
    const char *text, *expected;
} comment_cases[] = {
    {">a one  two\tthree \nAC\nGT\n>b\nA\n>c\tlast", "[one  two\tthree][][last]0"},
    {"@a x y\r\nAC\r\n+a x y\r\nII\r\n@b\r\nA\r\n+\r\nI\r\n", "[x y][]0"},
    {">a x\vy\fz\x01\n\n\xef\xbb\xbf"
     "AC\n",
     "[x y z]0"},
    {">a\tMM:Z:C+m,0;\tML:B:C,9\tRG:Z:x y\tMN:i:2\tqs:f:9\nAC\n>b\tmv:B:c,5,1\nA\n",
     "[RG:Z:x y\tqs:f:9][]2"},
    {">a ch=3 Mm:Z:C+m; Ml:B:C ch:i:3 NM:i:0\nAC\n", "[ch=3 ch:i:3]1"},
    {">a sm:f:1 ns:i:9 MM MM:Z xMM:Z:1\nAC\n>b sm:B:C,1\nAC\n",
     "[sm:f:1 ns:i:9 MM MM:Z xMM:Z:1][]1"},
    {">a xx:B:C,1,2,3 bc:B:S,1,2 xy:Z:a,b,c,d\nACG\n", "[bc:B:S,1,2 xy:Z:a,b,c,d]1"},
    {">a\tRG:Z:1\tPT:Z:two words\tCO:Z:was NM:i:3 \nAC\n", "[RG:Z:1\tCO:Z:was NM:i:3]1"},
    {">a PT:Z:two words\tRG:Z:1\tNM:i:0 free text\nAC\n", "[RG:Z:1\tfree text]1"},
    {">a\tqs:i:0\tqe:i:2\tzm:i:7\nAC\n>b\tqs:i:20\nAC\n", "[zm:i:7][qs:i:20]1"},
    {">a first\nAC\n>a again NM:i:0\nAC\n>b second\nA\n", "[first][second]0"},
};

START_TEST(test_comments_drop_only_stale_tags)
{
    for (uint64_t budget = 0; budget <= MIB; budget += MIB) {
        const int file = create_memory_file(make_view(comment_cases[_i].text));
        ByteBuffer result = {};
        Error error;
        assert_ok(load_comments(file, budget, &result, &error));
        ck_assert_str_eq(result.items, comment_cases[_i].expected);
        vec_free(&result);
    }
}
END_TEST

#define BYTES(literal) literal, sizeof(literal) - 1

/* `tags` is in BAM encoding. `expected` is null if the tags are corrupt. */
static const struct {
    const char *tags;
    size_t size;
    const char *expected;
} bam_tag_cases[] = {
    {BYTES(""), "[]0"},
    {BYTES("chC\7"
           "RGZx y\0"
           "bcBS\2\0\0\0\1\0\2\0"),
     "[ch:i:7\tRG:Z:x y\tbc:B:S,1,2]0"},
    {BYTES("MLBC\1\0\0\0\7"
           "ipBS\1\0\0\0\7\0"
           "saBI\1\0\0\0\7\0\0\0"
           "chC\7"),
     "[ch:i:7]1"},
    {BYTES("MMZC+m,0;\0"
           "COZa\n>b\r\tc\0"),
     "[CO:Z:a >b  c]1"},
    {BYTES("MLBC\2\0\0\0\7"), nullptr},
    {BYTES("COZendless"), nullptr},
    {BYTES("chC\7"
           "x"),
     nullptr},
};

/* Returns a file that contains `record`, and frees the record. */
static int create_bam_file(bam1_t *record)
{
    const int file = memfd_create("reads", 0);
    BGZF *bam = bgzf_dopen(dup(file), "w");
    sam_hdr_t *header = sam_hdr_init();
    ck_assert(bam_hdr_write(bam, header) == 0 && bam_write1(bam, record) > 0
              && bgzf_close(bam) == 0);
    bam_destroy1(record);
    sam_hdr_destroy(header);
    return file;
}

START_TEST(test_bam_tags_convert_to_sam_text)
{
    bam1_t *record = bam_init1();
    ck_assert_int_ge(bam_set1(record, 1, "a", BAM_FUNMAP, -1, -1, 0, 0, nullptr, -1, -1, 0, 4,
                              "ACGT", nullptr, bam_tag_cases[_i].size),
                     0);
    memcpy(record->data + record->l_data, bam_tag_cases[_i].tags, bam_tag_cases[_i].size);
    record->l_data += (int)bam_tag_cases[_i].size;
    const int file = create_bam_file(record);

    ByteBuffer result = {};
    Error error;
    ck_assert_int_eq(load_comments(file, MIB, &result, &error),
                     bam_tag_cases[_i].expected != nullptr);
    if (bam_tag_cases[_i].expected != nullptr)
        ck_assert_str_eq(result.items, bam_tag_cases[_i].expected);
    else
        ck_assert_ptr_nonnull(strstr(error.message, "the tags of a are corrupt"));
    vec_free(&result);
}
END_TEST

/* A case is FASTA or FASTQ `text`, or else a BAM record with `flag`, `bases` and raw `qualities`.
 * The error rate of each read with qualities is (0.1 + 9 * 0.001) / 10. */
static const struct {
    const char *text;
    uint16_t flag;
    const char *bases, *qualities;
    const char *expected_bits; /* null without qualities */
} quality_cases[] = {
    {"@a\nACGTACGTAC\n+\n???+??????\n", .expected_bits = "1000001111"},
    {"@a\r\nACGTN\r\nCGTAC\r\n+a\r\n??\r\n?+??? \r\n\r\n???", .expected_bits = "1000001111"},
    {">a\nACGTACGTAC\n", .expected_bits = nullptr},
    {nullptr, BAM_FUNMAP, "ACGTACGTAC", "\36\36\36\12\36\36\36\36\36\36", "1000001111"},
    {nullptr, BAM_FUNMAP | BAM_FREVERSE, "ACGTACGTAC", "\36\36\36\12\36\36\36\36\36\36",
     "1111000001"},
    {nullptr, BAM_FUNMAP, "ACGTACGTAC", nullptr, nullptr},
};

static int create_quality_file(int index)
{
    if (quality_cases[index].text != nullptr)
        return create_memory_file(make_view(quality_cases[index].text));
    bam1_t *record = bam_init1();
    ck_assert_int_ge(bam_set1(record, 1, "a", quality_cases[index].flag, -1, -1, 0, 0, nullptr, -1,
                              -1, 0, 10, quality_cases[index].bases, quality_cases[index].qualities,
                              0),
                     0);
    return create_bam_file(record);
}

START_TEST(test_qualities_load_on_request_and_spill)
{
    for (int mode = 0; mode < 4; mode++) {
        const ReadLoadOptions options = {.table_memory = GIB, .keeps_qualities = mode % 2};
        const char *expected_bits =
            options.keeps_qualities ? quality_cases[_i].expected_bits : nullptr;
        ReadStore store;
        ReadCache cache = {};
        Error error;
        init_read_store(&store, mode < 2 ? MIB : 0, ".");
        assert_ok(
            load_descriptor(create_quality_file(_i), options, &store, &(InputStats){}, &error));
        load_read_list(&cache, &store.reads, (uint64_t[]){0}, 1);
        const Read *read = &store.reads.table.items[0];
        const Dna dna = get_cached_read(&cache, read);
        const uint8_t *bits = get_confidence_bits(read, &dna);
        ck_assert_uint_eq(dna.length, 10);
        ck_assert_int_eq(bits != nullptr, expected_bits != nullptr);
        for (uint32_t i = 0; bits != nullptr && expected_bits != nullptr && i < dna.length; i++)
            ck_assert_int_eq('0' + get_bit(bits, i), expected_bits[i]);
        ck_assert_float_eq_tol(get_read_error_rate(read), bits != nullptr ? 0.0109F : 0, 1e-5F);
        vecs_free(&cache.bytes, &cache.offsets, &cache.starts);
        free_read_store(&store);
    }
}
END_TEST

START_TEST(test_permissive_mode_keeps_duplicate_queries_and_non_bases)
{
    const int target_file = create_memory_file(make_view(">b\nGG\n"));
    ByteBuffer path = {};
    append_format(&path, "/proc/self/fd/%d", target_file);
    const Inputs targets = {.paths = {.items = &path.items, .count = 1}};
    const ReadLoadOptions options = {
        .targets = &targets, .table_memory = GIB, .is_permissive = true};
    const int query_file = create_memory_file(make_view(">a\nAC\n>a\nAX-E\n>a\nAC\n>b\nGG\n"));
    ReadStore store;
    Error error;
    init_read_store(&store, MIB, ".");
    assert_ok(load_descriptor(query_file, options, &store, &(InputStats){}, &error));
    const Read *reads = store.reads.table.items;
    ck_assert_uint_eq(get_read_count(&store.reads), 4);
    ck_assert(reads[1].ambiguous_count == 3 && reads[1].name_id == reads[0].name_id);
    ck_assert(reads[1].roles == ROLE_QUERY && reads[3].roles == ROLE_BOTH);
    free_read_store(&store);
    vec_free(&path);
    ck_assert_int_eq(close(target_file), 0);
}
END_TEST

static void format_item(void *call_count, size_t, uint32_t, ByteBuffer *text)
{
    ++*(_Atomic uint32_t *)call_count;
    vec_push(text, 'x');
}

START_TEST(test_ordered_write_stops_after_write_error)
{
    Runtime runtime = start_test_runtime(_i == 0 ? 1 : 8);
    Output closed = {.label = "closed", .file = -1};
    _Atomic uint32_t call_count = 0;
    Error error;
    ck_assert(!parallel_write_ordered(&runtime.threads, 1000, format_item, (void *)&call_count,
                                      &closed, &error));
    ck_assert_str_eq(error.message, "closed: cannot write: Bad file descriptor");
    ck_assert_uint_le(call_count, (size_t)ORDERED_LOOKAHEAD * runtime.threads.thread_count);
    stop_thread_pool(&runtime.threads);
}
END_TEST

Suite *io_suite(void)
{
    Suite *suite = suite_create("io");
    add_cases(suite, test_fastx_is_independent_of_chunk_boundary, ARRAY_LENGTH(fastx_cases));
    add_cases(suite, test_paf_record_format_and_round_trip, ARRAY_LENGTH(paf_cases));
    add_cases(suite, test_stats_cover_input_beyond_memory_limit, 2);
    add_cases(suite, test_comments_drop_only_stale_tags, ARRAY_LENGTH(comment_cases));
    add_cases(suite, test_bam_tags_convert_to_sam_text, ARRAY_LENGTH(bam_tag_cases));
    add_cases(suite, test_qualities_load_on_request_and_spill, ARRAY_LENGTH(quality_cases));
    add_cases(suite, test_permissive_mode_keeps_duplicate_queries_and_non_bases, 1);
    add_cases(suite, test_ordered_write_stops_after_write_error, 2);
    return suite;
}
