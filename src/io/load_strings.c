/* Loads the strings of `join` from lines, table fields or sequence records. */
#include <ctype.h>
#include <stdatomic.h>

#include "io/load.h"

/* Lines that are checked for being table rows; a header and comments may precede the first row. */
constexpr uint64_t TABLE_PROBE_LINES = 10;

typedef struct {
    SimdTarget simd;
    StringLoadOptions options;
    InputStats *stats;
    StagedStrings *staged; /* by thread index */
    uint64_t string_count; /* in all sets, with the skipped rows */
    atomic_bool is_full;   /* further strings are only counted */
    StringSet *set;
    NameTable names; /* of `set` */
    const char *path;
} StringLoader;

/* True if `line` starts with one or more bases that are followed by `separator`. */
static bool has_dna_field(const Record *line, char separator)
{
    size_t i = 0;
    while (i < line->length && is_iupac_base(line->chars[i]))
        i++;
    return i > 0 && i < line->length && line->chars[i] == separator;
}

/* Parses the field `column` of `line`, as in "12" or "12.0". */
static bool parse_copy_count(const Record *line, char separator, uint32_t column,
                             uint32_t *copy_count, Error *error)
{
    Record field;
    if (!select_field(line, separator, column, &field, error))
        return false;
    unquote_field(&field);
    const StringView text = {field.chars, field.length};
    uint64_t value = 0;
    size_t i = 0;
    for (; i < text.length && isdigit((uint8_t)text.start[i]) && value <= UINT32_MAX; i++)
        value = 10 * value + (uint64_t)(text.start[i] - '0');
    *copy_count = (uint32_t)value;
    return (i > 0 && value <= UINT32_MAX
            && (i == text.length || are_views_equal(remove_prefix(text, i), make_view(".0"))))
           || fail(error,
                   "column %u contains '%.*s', but --counts requires an integer below 2^32, "
                   "without separators",
                   column, get_display_length(text), text.start);
}

/* Narrows line `index` to its string field, and sets `copy_count` if there is a count column. A
 * '#' comment or a header in the first line may lack a count, and then counts 0. */
static bool parse_fields(const StringLoadOptions *options, RecordBatch *batch, size_t index,
                         uint32_t *copy_count, Error *error)
{
    Record *line = &batch->records.items[index];
    if (options->column == 0)
        return true;
    Record field;
    if (!select_field(line, batch->separator, options->column, &field, error))
        return false;
    const bool is_comment = line->length > 0 && line->chars[0] == '#';
    const bool has_count =
        options->count_column == 0
        || parse_copy_count(line, batch->separator, options->count_column, copy_count, error);
    unquote_field(&field);
    *line = field;
    if (has_count)
        return true;
    const bool is_header = batch->first_ordinal + index == 1 && *copy_count == 0;
    *copy_count = 0;
    return field.length == 0 || is_comment || is_header;
}

/* Converts `record` to upper case, and U to T if it contains only bases. */
static bool normalize_sequence(Record *record, Error *error)
{
    bool is_nucleotide = true;
    for (size_t i = 0; i < record->length; i++) {
        const uint8_t byte = (uint8_t)record->chars[i];
        if (byte < ' ' || byte == '>')
            return fail(error, "byte 0x%02x at position %s is not a sequence character", byte,
                        format_count(i + 1).text);
        const uint8_t upper = (uint8_t)(byte - 'a') < 26 ? byte - ('a' - 'A') : byte;
        record->chars[i] = (char)upper;
        is_nucleotide &= is_iupac_base((char)upper);
    }
    const char *end = record->chars + record->length;
    for (char *cursor = record->chars;
         is_nucleotide && (cursor = memchr(cursor, 'U', (size_t)(end - cursor)));)
        *cursor = 'T';
    return true;
}

static bool stage_batch(void *context, RecordBatch *batch, Error *error)
{
    const StringLoader *loader = context;
    StagedStrings *staged = &loader->staged[batch->thread_index];
    if (loader->is_full)
        return true;
    staged->strings.count = staged->bytes.count = 0;
    for (size_t i = 0; i < batch->records.count; i++) {
        Record *record = &batch->records.items[i];
        uint32_t copy_count = 1;
        if (batch->syntax == SYNTAX_READS
                ? !normalize_sequence(record, error)
                : !parse_fields(&loader->options, batch, i, &copy_count, error))
            return fail_in_record(batch, i, error);
        stage_string(staged, loader->simd, (StringView){record->chars, record->length});
        vec_last(&staged->strings).copy_count = copy_count;
    }
    store_staged_strings(staged, loader->set);
    return true;
}

static bool register_string(StringLoader *loader, const RecordBatch *batch, size_t index,
                            Error *error)
{
    StringSet *set = loader->set;
    const Record *record = &batch->records.items[index];
    String string = loader->staged[batch->thread_index].strings.items[index];
    const uint64_t ordinal = batch->first_ordinal + index;
    const NameEntry entry = {loader->path, string.hash, (uint32_t)ordinal,
                             (uint32_t)set->table.count};
    bool is_new = true;
    if (batch->syntax == SYNTAX_READS
        && (!intern_name(&set->names, record->name, &string.name_id, error)
            || !register_name(&loader->names, string.name_id, entry, &is_new, error)))
        return false;
    if (!is_new)
        return true;
    if (set->table.count == MAX_STRING_COUNT)
        return fail(error, "the string count exceeds the limit of %s",
                    format_count(MAX_STRING_COUNT).text);
    if (ordinal <= TABLE_PROBE_LINES && batch->syntax == SYNTAX_LINES)
        loader->stats->is_probable_table |=
            loader->options.column == 0 && has_dna_field(record, batch->separator);
    if (loader->string_count++ >= loader->options.max_string_count)
        loader->is_full = true;
    else if (loader->options.column > 0 && string.length == 0)
        vec_push(&set->skipped_rows, set->table.count);
    else
        vec_push(&set->table, string);
    return true;
}

static bool register_batch(void *context, RecordBatch *batch, Error *error)
{
    StringLoader *loader = context;
    for (size_t i = 0; !loader->is_full && i < batch->records.count; i++) {
        if (!register_string(loader, batch, i, error))
            return fail_in_record(batch, i, error);
    }
    return true;
}

bool load_strings(const Runtime *runtime, StringLoadOptions options, StringSet *sets,
                  InputStats *stats, Error *error)
{
    *stats = (InputStats){};
    StringLoader loader = {.simd = runtime->simd, .options = options, .stats = stats};
    const RecordSink sink = {
        .parse = stage_batch, .commit = register_batch, .context = &loader, .stats = stats};
    allocate(loader.staged, runtime->threads.thread_count);
    bool ok = true;
    for (size_t set = 0; set < options.set_count; set++) {
        loader.set = &sets[set];
        for (size_t i = 0; ok && i < options.inputs[set].paths.count; i++) {
            loader.path = options.inputs[set].paths.items[i];
            ok = read_records(runtime, loader.path, options.syntax, sink, error);
        }
        vec_free(&loader.names.entries);
    }
    stats->duplicate_count = loader.names.duplicate_count;
    for (uint32_t i = 0; i < runtime->threads.thread_count; i++)
        free_staged_strings(&loader.staged[i]);
    free(loader.staged);
    if (ok && loader.is_full)
        return fail_over_limit(error, "the index of %s strings exceeds --memory",
                               format_count(stats->record_count).text);
    return ok;
}
