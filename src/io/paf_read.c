#include <ctype.h>

#include "io/paf.h"
#include "io/records.h"

constexpr size_t COORDINATE_COLUMN_COUNT = 9;
constexpr size_t COLUMN_COUNT = 12;
constexpr uint32_t MISSING_MAPPING_QUALITY = 255;

typedef struct {
    StringView remaining;
    bool is_at_end;
} FieldCursor;

static StringView read_field(FieldCursor *cursor)
{
    StringView field = cursor->remaining;
    const char *tab = memchr(field.start, '\t', field.length);
    cursor->is_at_end = tab == nullptr;
    if (tab != nullptr) {
        field.length = (size_t)(tab - field.start);
        cursor->remaining = remove_prefix(cursor->remaining, field.length + 1);
    }
    return field;
}

static bool parse_integer(const StringView *columns, size_t index, uint32_t *integer, Error *error)
{
    const StringView field = columns[index];
    uint64_t value = 0;
    bool ok = field.length > 0;
    for (size_t i = 0; ok && i < field.length; i++) {
        const uint32_t digit = (uint8_t)field.start[i] - (uint32_t)'0';
        value = 10 * value + digit;
        ok = digit < 10 && value <= UINT32_MAX;
    }
    *integer = (uint32_t)value;
    return ok
           || fail(error, "column %zu must be an integer below 2^32, but is '%.*s'", index + 1,
                   get_display_length(field), field.start);
}

/* Parses the four columns from `index`. */
static bool parse_side(const StringView *columns, size_t index, PafSide *side, Error *error)
{
    side->name = columns[index];
    if (side->name.length == 0)
        return fail(error, "column %zu must be a name, but is empty", index + 1);
    if (!parse_integer(columns, index + 1, &side->length, error)
        || !parse_integer(columns, index + 2, &side->span.start, error)
        || !parse_integer(columns, index + 3, &side->span.end, error))
        return false;
    return (side->span.start <= side->span.end && side->span.end <= side->length)
           || fail(error, "columns %zu and %zu: %u to %u is not an interval within length %u",
                   index + 3, index + 4, side->span.start, side->span.end, side->length);
}

/* Returns -1 unless the value of `tag` is a non-negative number. */
static float parse_tag_value(StringView tag)
{
    const StringView text = remove_prefix(tag, strlen("dv:f:"));
    char string[48] = {};
    memcpy(string, text.start, MIN(text.length, sizeof string - 1));
    char *end;
    const float value = strtof(string, &end);
    return end != string && value >= 0 ? value : -1;
}

/* NM comes from an alignment, so it takes precedence over the estimates dv and de. */
static void parse_tags(FieldCursor *cursor, PafRecord *record)
{
    bool has_nm_tag = false;
    while (!cursor->is_at_end) {
        const StringView tag = read_field(cursor);
        if (has_prefix(tag, make_view("NM:i:"))) {
            const uint32_t length =
                MAX(get_span_length(record->query.span), get_span_length(record->target.span));
            record->divergence = parse_tag_value(tag) / (float)MAX(length, 1);
            has_nm_tag = true;
        } else if (are_views_equal(tag, make_view("tp:A:S"))
                   || are_views_equal(tag, make_view("tp:A:i"))) {
            record->is_secondary = true;
        } else if (!has_nm_tag
                   && (has_prefix(tag, make_view("dv:f:"))
                       || has_prefix(tag, make_view("de:f:")))) {
            record->divergence = parse_tag_value(tag);
        }
    }
}

bool parse_paf_record(StringView text, bool allows_nine_columns, PafRecord *record, Error *error)
{
    while (text.length > 0 && isspace((unsigned char)text.start[text.length - 1]))
        text.length--;
    FieldCursor cursor = {.remaining = text};
    StringView columns[COLUMN_COUNT];
    size_t count = 0;
    while (count < COLUMN_COUNT && !cursor.is_at_end)
        columns[count++] = read_field(&cursor);
    if (count < COLUMN_COUNT && !(allows_nine_columns && count == COORDINATE_COLUMN_COUNT))
        return fail(error,
                    "expected 12 columns, separated by tabs, but found %zu; the file is truncated "
                    "or is not PAF",
                    count);
    const StringView strand = columns[4];
    *record = (PafRecord){.strand = are_views_equal(strand, make_view("-")) ? STRAND_REVERSE
                                                                            : STRAND_FORWARD,
                          .mapping_quality = MISSING_MAPPING_QUALITY,
                          .is_unmapped = are_views_equal(strand, make_view("*")),
                          .divergence = -1};
    if (!parse_side(columns, 0, &record->query, error))
        return false;
    if (record->is_unmapped)
        return true;
    if (record->strand == STRAND_FORWARD && !are_views_equal(strand, make_view("+")))
        return fail(error, "column 5 must be + or -, but is '%.*s'", get_display_length(strand),
                    strand.start);
    if (!parse_side(columns, 5, &record->target, error))
        return false;
    /* Columns 10 and 11 are only validated; column 12 overwrites them. */
    for (size_t i = COORDINATE_COLUMN_COUNT; i < count; i++) {
        if (!parse_integer(columns, i, &record->mapping_quality, error))
            return false;
    }
    parse_tags(&cursor, record);
    return true;
}

/* One entry per line of a batch. A skipped line has an empty query name. */
typedef struct {
    alignas(CACHE_LINE) VEC(PafRecord) records;
} PafBatch;

typedef struct {
    PafSink sink;
    PafBatch *batches; /* by thread index */
} PafReader;

/* Skips a byte order mark, which occurs inside concatenated files. */
static StringView get_line_text(const Record *line)
{
    const StringView text = {line->chars, line->length};
    return remove_prefix(text, get_bom_length(text));
}

/* A line that starts with '#' but is valid PAF is a record, because names may start with '#'. */
static bool is_blank_or_comment(StringView text)
{
    size_t i = 0;
    while (i < text.length && (text.start[i] == ' ' || text.start[i] == '\t'))
        i++;
    PafRecord record;
    Error ignored;
    return i == text.length
           || (text.start[0] == '#' && !parse_paf_record(text, true, &record, &ignored));
}

static bool parse_batch(void *context, RecordBatch *lines, Error *error)
{
    const PafReader *reader = context;
    PafBatch *batch = &reader->batches[lines->thread_index];
    vec_resize(&batch->records, lines->records.count);
    for (size_t i = 0; i < lines->records.count; i++) {
        const StringView text = get_line_text(&lines->records.items[i]);
        PafRecord *record = &batch->records.items[i];
        if (is_blank_or_comment(text))
            record->query.name.length = 0;
        else if (!parse_paf_record(text, reader->sink.allows_nine_columns, record, error))
            return fail_in_record(lines, i, error);
    }
    return true;
}

static bool commit_batch(void *context, RecordBatch *lines, Error *error)
{
    const PafReader *reader = context;
    for (size_t i = 0; i < lines->records.count; i++) {
        const PafRecord *record = &reader->batches[lines->thread_index].records.items[i];
        if (record->query.name.length > 0
            && !reader->sink.consume(reader->sink.context, record,
                                     get_line_text(&lines->records.items[i]), error))
            return fail_in_record(lines, i, error);
    }
    return true;
}

bool read_paf(const Runtime *runtime, const char *path, PafSink sink, Error *error)
{
    PafReader reader = {.sink = sink};
    allocate(reader.batches, runtime->threads.thread_count);
    const RecordSink line_sink = {.parse = parse_batch, .commit = commit_batch, .context = &reader};
    const bool ok = read_records(runtime, path, SYNTAX_LINES, line_sink, error);
    for (uint32_t i = 0; i < runtime->threads.thread_count; i++)
        vec_free(&reader.batches[i].records);
    free(reader.batches);
    return ok;
}
