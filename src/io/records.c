/* The parallel reader. Each thread takes a chunk of the file through these stages:
 *
 *     read (ordered) -> decode -> split (ordered) -> parse -> commit (ordered) -> finish
 *
 * One thread thus inflates a gzip stream while the others parse. */
#include "io/records.h"

#include <stdatomic.h>

#include "io/source.h"
#include "util/numbers.h"

/* A chunk stays in the L2 cache while it is decoded and parsed. */
constexpr size_t CHUNK_SIZE = 512 * KIB;
/* Space before each chunk for the previous chunk's incomplete record, which avoids a copy. */
constexpr size_t HEADROOM = 256 * KIB;

/* Estimates InputStats from text that cannot be buffered. */
typedef struct {
    uint64_t record_bytes;
    bool is_in_line, is_in_name;
} RecordCounter;

typedef struct {
    const Runtime *runtime;
    const char *path;
    Source source;
    RecordSink sink;
    atomic_size_t next_chunk_index;
    atomic_bool is_done;

    OrderedSection read_section; /* each section protects the members that follow it */
    bool is_read_done;
    uint64_t file_offset;

    OrderedSection split_section;
    bool is_split_done;
    Syntax syntax;
    bool is_syntax_detected;
    char line_ending, separator;
    ByteBuffer incomplete;   /* the start of a record that continues in the next chunk */
    size_t attempted_length; /* of `incomplete`, when it was last split */
    RecordCounter counter;
    InputStats stats;

    OrderedSection commit_section;
    bool has_failed;
    Error *error; /* the first one in the file */
} RecordReader;

typedef struct {
    size_t index;
    SourceChunk source;
    bool has_carriage_return;
    ByteBuffer joined; /* the text, if it starts with a record that exceeds HEADROOM */
    RecordBatch batch;
    bool ok;
    Error error;
} Chunk;

void merge_input_stats(InputStats *total, const InputStats *stats)
{
    total->record_count += stats->record_count;
    total->name_bytes += stats->name_bytes;
    total->max_record_bytes = MAX(total->max_record_bytes, stats->max_record_bytes);
    total->duplex_parent_count += stats->duplex_parent_count;
    if (total->oversized_path == nullptr) {
        total->oversized_path = stats->oversized_path;
        total->oversized_ordinal = stats->oversized_ordinal;
    }
}

void prefix_record_location(Syntax syntax, uint64_t ordinal, StringView name, Error *error)
{
    if (syntax == SYNTAX_LINES)
        prefix_error(error, "line %s", format_count(ordinal).text);
    else if (name.length == 0)
        prefix_error(error, "record %s", format_count(ordinal).text);
    else
        prefix_error(error, "record %s (%.*s)", format_count(ordinal).text,
                     get_display_length(name), name.start);
}

void prefix_batch_location(const RecordBatch *batch, size_t index, Error *error)
{
    prefix_record_location(batch->syntax, batch->first_ordinal + index,
                           batch->records.items[index].name, error);
}

static void read_chunk_in_order(RecordReader *reader, Chunk *chunk)
{
    chunk->ok = true;
    chunk->source.length = chunk->source.deferred.count = 0;
    enter_ordered_section(&reader->read_section, chunk->index);
    if (!reader->is_read_done) {
        chunk->ok = read_source_chunk(&reader->source, chunk->index, &chunk->source, &chunk->error);
        reader->is_read_done = !chunk->ok || chunk->source.is_last;
        const uint64_t offset = get_source_offset(&reader->source);
        advance_stage(reader->runtime, offset - MIN(offset, reader->file_offset));
        reader->file_offset = offset;
    }
    leave_ordered_section(&reader->read_section);
}

static void read_chunk(RecordReader *reader, Chunk *chunk)
{
    if (reader->source.kind == SOURCE_SEEKABLE) {
        chunk->ok = read_source_chunk(&reader->source, chunk->index, &chunk->source, &chunk->error);
        advance_stage(reader->runtime, chunk->source.length);
    } else {
        read_chunk_in_order(reader, chunk);
        chunk->ok &= decode_source_chunk(&reader->source, &chunk->source, &chunk->error);
    }
    chunk->has_carriage_return = memchr(chunk->source.text, '\r', chunk->source.length) != nullptr;
}

/* Sets the syntax, separator and line ending from the first chunk, and skips a byte order mark. */
static bool detect_syntax(RecordReader *reader, InputText *text, Error *error)
{
    const size_t bom_length = get_bom_length((StringView){text->start, text->length});
    text->start += bom_length;
    text->length -= bom_length;
    const StringView prefix = {text->start, text->length};
    const bool is_bam = reader->source.kind == SOURCE_BAM;
    if (!reject_unsupported_format(prefix, error))
        return false;
    if (is_bam && reader->syntax == SYNTAX_LINES)
        return fail(error, "expected lines of text, but the file is BAM");
    if (reader->syntax == SYNTAX_AUTO)
        reader->syntax = is_bam || has_fastx_prefix(prefix) ? SYNTAX_READS : SYNTAX_LINES;
    const bool has_cr_endings = memchr(prefix.start, '\n', prefix.length) == nullptr
                                && memchr(prefix.start, '\r', prefix.length) != nullptr;
    reader->separator = (char)(reader->syntax == SYNTAX_LINES ? detect_separator(prefix) : '\t');
    reader->line_ending = has_cr_endings ? '\r' : '\n';
    return true;
}

/* FASTA and FASTQ ignore blank lines, so CRLF may become two newlines. */
static void replace_carriage_returns(InputText text)
{
    const char *end = text.start + text.length;
    for (char *cursor = text.start; (cursor = memchr(cursor, '\r', (size_t)(end - cursor)));)
        *cursor = '\n';
}

/* Both counting functions double a record's size, to allow for its qualities. */
static void count_records(InputStats *stats, const RecordBatch *batch)
{
    stats->record_count += batch->records.count;
    for (size_t i = 0; batch->syntax == SYNTAX_READS && i < batch->records.count; i++) {
        const Record *record = &batch->records.items[i];
        const size_t size = (size_t)(record->chars + record->length - record->name.start);
        stats->name_bytes += record->name.length;
        stats->max_record_bytes = MAX(stats->max_record_bytes, 2 * size);
    }
}

/* Also counts a quality line that starts with '@' or '>' as a record, with a name of at most 255
 * bytes. */
static void count_unparsed_records(InputStats *stats, RecordCounter *counter, StringView text)
{
    for (size_t i = 0; i < text.length; i++) {
        const uint8_t byte = (uint8_t)text.start[i];
        const bool is_header = !counter->is_in_line && (byte == '>' || byte == '@');
        counter->record_bytes = is_header ? 1 : counter->record_bytes + 1;
        counter->is_in_name = is_header || (counter->is_in_name && byte > ' ');
        counter->is_in_line = byte != '\n';
        stats->record_count += is_header;
        stats->name_bytes += counter->is_in_name && counter->record_bytes <= UINT8_MAX;
        stats->max_record_bytes = MAX(stats->max_record_bytes, 2 * counter->record_bytes);
    }
}

/* Prepends the incomplete record to `text`. To keep the time linear, a record that spans many
 * chunks is split again only when its length has doubled; until then, `text` becomes empty. */
static void prepend_incomplete_record(RecordReader *reader, Chunk *chunk, InputText *text)
{
    ByteBuffer *incomplete = &reader->incomplete;
    if (incomplete->count == 0)
        return;
    if (incomplete->count <= HEADROOM) {
        text->start -= incomplete->count;
        text->length += incomplete->count;
        memcpy(text->start, incomplete->items, incomplete->count);
        incomplete->count = 0;
        return;
    }
    vec_append(incomplete, text->start, text->length);
    text->length = 0;
    if (reader->sink.max_record_bytes > 0 && incomplete->count > reader->sink.max_record_bytes) {
        reader->stats.oversized_path = reader->path;
        reader->stats.oversized_ordinal = reader->stats.record_count + 1;
    }
    if (reader->stats.oversized_path != nullptr || reader->is_split_done
        || incomplete->count >= 2 * reader->attempted_length) {
        chunk->joined = *incomplete;
        *incomplete = (ByteBuffer){};
        *text = (InputText){chunk->joined.items, chunk->joined.count, text->is_last};
    }
}

/* Adds the location to the error of a chunk that could not be decoded or split. */
static bool fail_in_chunk(const RecordReader *reader, Chunk *chunk, bool is_split, StringView name)
{
    /* A FASTA record ends only at the next header, but BAM records are always complete. */
    const bool is_last_complete = reader->source.kind == SOURCE_BAM && is_split && name.length > 0;
    if (chunk->ok && reader->is_syntax_detected && reader->syntax == SYNTAX_READS) {
        const Error original = chunk->error;
        format_error(&chunk->error, 0, "%s (if each line is a string, use --lines)",
                     original.message);
    }
    prefix_record_location(reader->syntax, reader->stats.record_count + 1 + is_last_complete,
                           is_last_complete ? (StringView){} : name, &chunk->error);
    return false;
}

static bool split_chunk(RecordReader *reader, Chunk *chunk)
{
    InputText text = {chunk->source.text, chunk->source.length, chunk->ok && reader->is_split_done};
    if (chunk->index == 0 && !detect_syntax(reader, &text, &chunk->error))
        return false;
    const bool is_fastx = reader->syntax == SYNTAX_READS;
    if (is_fastx && chunk->has_carriage_return)
        replace_carriage_returns(text);
    prepend_incomplete_record(reader, chunk, &text);
    if (reader->stats.oversized_path != nullptr) {
        count_unparsed_records(&reader->stats, &reader->counter,
                               (StringView){text.start, text.length});
        return chunk->ok;
    }

    /* After a decoding error, the text is split only to locate the error. */
    Error ignored;
    Error *error = chunk->ok ? &chunk->error : &ignored;
    RecordBatch *batch = &chunk->batch;
    SplitResult result;
    const bool is_first = reader->stats.record_count == 0;
    const bool is_split =
        is_fastx ? split_fastx(text, is_first, &batch->records, &result, error)
                 : split_lines(text, reader->line_ending, &batch->records, &result, error);
    batch->syntax = reader->syntax;
    batch->separator = reader->separator;
    batch->first_ordinal = reader->stats.record_count + 1;
    count_records(&reader->stats, batch);
    /* htslib also reports SAM for FASTQ whose first header starts with "@HD\t" or "@CO\t". */
    if (is_fastx && reader->stats.record_count == 0 && reader->source.format.format == sam)
        return fail(&chunk->error,
                    "SAM is not supported; convert it with `samtools view -b` or `samtools fastq`");
    if (!is_split || !chunk->ok)
        return fail_in_chunk(reader, chunk, is_split, result.name);
    if (text.length > 0)
        reader->attempted_length = text.length - result.consumed;
    vec_append(&reader->incomplete, text.start + result.consumed, text.length - result.consumed);
    return true;
}

static void split_chunk_in_order(RecordReader *reader, Chunk *chunk)
{
    chunk->batch.records.count = 0;
    enter_ordered_section(&reader->split_section, chunk->index);
    if (reader->is_split_done) {
        chunk->ok = true; /* ignore chunks after the end of the file or the first error */
    } else {
        reader->is_split_done = !chunk->ok || chunk->source.is_last;
        chunk->ok = split_chunk(reader, chunk);
        reader->is_split_done |= !chunk->ok;
    }
    if (reader->is_split_done)
        reader->is_done = true;
    leave_ordered_section(&reader->split_section);
}

static void parse_chunk(const RecordReader *reader, Chunk *chunk)
{
    if (!chunk->ok || chunk->batch.records.count == 0)
        return;
    for (size_t i = 0; i < chunk->batch.records.count; i++)
        unwrap_record(&chunk->batch.records.items[i]);
    if (reader->sink.parse != nullptr)
        chunk->ok = reader->sink.parse(reader->sink.context, &chunk->batch, &chunk->error);
}

/* Returns false if this chunk or an earlier one has failed. */
static bool commit_chunk_in_order(RecordReader *reader, Chunk *chunk)
{
    enter_ordered_section(&reader->commit_section, chunk->index);
    if (!reader->has_failed && chunk->ok && chunk->batch.records.count > 0)
        chunk->ok = reader->sink.commit(reader->sink.context, &chunk->batch, &chunk->error);
    if (!reader->has_failed && !chunk->ok) {
        *reader->error = chunk->error;
        reader->has_failed = true;
        reader->is_done = true;
    }
    const bool ok = !reader->has_failed;
    leave_ordered_section(&reader->commit_section);
    return ok;
}

static void process_chunks(void *context, size_t, uint32_t thread_index)
{
    RecordReader *reader = context;
    ByteBuffer buffer = {};
    Chunk chunk = {.source.capacity = CHUNK_SIZE, .batch.thread_index = thread_index};
    while (!reader->is_done) {
        vec_reserve(&buffer, HEADROOM + CHUNK_SIZE);
        chunk.source.text = buffer.items + HEADROOM;
        chunk.index = reader->next_chunk_index++;
        read_chunk(reader, &chunk);
        split_chunk_in_order(reader, &chunk);
        parse_chunk(reader, &chunk);
        if (commit_chunk_in_order(reader, &chunk) && chunk.batch.records.count > 0
            && reader->sink.finish != nullptr)
            reader->sink.finish(reader->sink.context, &chunk.batch);
        vec_free(&chunk.joined);
    }
    vecs_free(&buffer, &chunk.batch.records);
    free_source_chunk(&chunk.source);
}

bool read_records(const Runtime *runtime, const char *path, Syntax syntax, RecordSink sink,
                  Error *error)
{
    const ThreadPool *threads = &runtime->threads;
    RecordReader reader = {.runtime = runtime,
                           .path = path,
                           .sink = sink,
                           .syntax = syntax,
                           .is_syntax_detected = syntax == SYNTAX_AUTO,
                           .read_section = ORDERED_SECTION_INITIALIZER,
                           .split_section = ORDERED_SECTION_INITIALIZER,
                           .commit_section = ORDERED_SECTION_INITIALIZER,
                           .error = error};
    bool ok = open_source(&reader.source, path, threads->thread_count, error);
    if (ok) {
        reader.source.bam.keeps_tags = sink.keeps_bam_tags;
        reader.source.bam.keeps_qualities = sink.keeps_bam_qualities;
        parallel_for(threads, threads->thread_count, process_chunks, &reader);
        ok = !reader.has_failed;
        reader.stats.duplex_parent_count = reader.source.bam.duplex_parent_count;
        if (sink.stats != nullptr)
            merge_input_stats(sink.stats, &reader.stats);
        Error ignored;
        ok = close_source(&reader.source, ok ? error : &ignored) && ok;
    }
    vec_free(&reader.incomplete);
    return ok || fail_within(error, "%s", get_input_label(path));
}
