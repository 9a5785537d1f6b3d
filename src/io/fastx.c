/* Splits FASTA and FASTQ text into records. */
#include "io/records.h"
#include "seq/dna.h"

typedef enum { RECORD_COMPLETE, RECORD_INCOMPLETE, RECORD_INVALID } ParseStatus;

typedef struct {
    char *next, *end;
    bool is_last; /* `end` is the end of the file */
} Cursor;

/* A line without leading and trailing whitespace. */
typedef struct {
    char *start;
    size_t length;
    bool is_complete; /* false if it may continue in the next chunk */
} Line;

#define reject_record(error, ...) ((void)fail(error, __VA_ARGS__), RECORD_INVALID)

static bool is_whitespace(char byte)
{
    return byte == ' ' || (byte >= '\t' && byte <= '\r');
}

size_t get_bom_length(StringView text)
{
    const StringView bom = make_view("\xef\xbb\xbf");
    return has_prefix(text, bom) ? bom.length : 0;
}

/* Advances to the next non-empty line; returns false if there is none. Also skips byte order
 * marks, which occur inside concatenated files. */
static bool skip_whitespace(Cursor *cursor)
{
    while (cursor->next < cursor->end) {
        const StringView text = {cursor->next, (size_t)(cursor->end - cursor->next)};
        const size_t skip_count = is_whitespace(*cursor->next) ? 1 : get_bom_length(text);
        if (skip_count == 0)
            return cursor->is_last || text.length > 2; /* two bytes can be a partial mark */
        cursor->next += skip_count;
    }
    return false;
}

static Line read_line(Cursor *cursor)
{
    char *start = cursor->next;
    char *newline = memchr(start, '\n', (size_t)(cursor->end - start));
    char *end = cursor->next = newline != nullptr ? newline : cursor->end;
    while (end > start && is_whitespace(end[-1]))
        end--;
    return (Line){start, (size_t)(end - start), newline != nullptr || cursor->is_last};
}

static ParseStatus parse_header(Cursor *cursor, StringView *name, Error *error)
{
    const Line line = read_line(cursor);
    size_t start = 1;
    while (start < line.length && is_whitespace(line.start[start]))
        start++;
    size_t end = start;
    while (end < line.length && (uint8_t)line.start[end] > ' ')
        end++;
    if (end - start > MAX_NAME_LENGTH)
        return reject_record(error, "the name exceeds the limit of %s bytes",
                             format_count(MAX_NAME_LENGTH).text);
    if (end < line.length && !is_whitespace(line.start[end]))
        return reject_record(error, "the name contains the control byte 0x%02x", line.start[end]);
    if (!line.is_complete)
        return RECORD_INCOMPLETE;
    *name = (StringView){line.start + start, end - start};
    return name->length > 0 ? RECORD_COMPLETE : reject_record(error, "the record has no name");
}

/* Consumes lines up to one that starts with '>', '@' or `terminator`, and adds their lengths to
 * `char_count`. */
static ParseStatus parse_sequence(Cursor *cursor, char terminator, Record *record,
                                  size_t *char_count, Error *error)
{
    record->chars = cursor->next;
    while (skip_whitespace(cursor)) {
        if (*cursor->next == '>' || *cursor->next == '@' || *cursor->next == terminator)
            return RECORD_COMPLETE;
        const Line line = read_line(cursor);
        record->is_wrapped = *char_count > 0;
        if (!record->is_wrapped)
            record->chars = line.start;
        record->length = (size_t)(line.start + line.length - record->chars);
        *char_count += line.length;
        if (*char_count > MAX_SEQUENCE_LENGTH)
            return reject_record(error, "the sequence exceeds the limit of %s characters",
                                 format_count(MAX_SEQUENCE_LENGTH).text);
    }
    return cursor->is_last ? RECORD_COMPLETE : RECORD_INCOMPLETE;
}

static bool is_quality(char byte)
{
    return byte >= '!' && byte <= '~';
}

/* Returns the first byte of `line` that is not a quality, or null. */
static const char *find_invalid_quality(Line line)
{
    typedef uint8_t Bytes __attribute__((vector_size(16)));
    Bytes flags = {};
    size_t i = 0;
    for (Bytes bytes; i + sizeof bytes <= line.length; i += sizeof bytes) {
        memcpy(&bytes, line.start + i, sizeof bytes);
        flags |= (bytes - '!') | (bytes + 1); /* an invalid byte sets the top bit of either */
    }
    uint64_t words[2];
    memcpy(words, &flags, sizeof words);
    for (i = (words[0] | words[1]) & 0x8080808080808080 ? 0 : i; i < line.length; i++) {
        if (!is_quality(line.start[i]))
            return line.start + i;
    }
    return nullptr;
}

/* Only `base_count` delimits the qualities, because their lines may start with '@' or '+'. */
static ParseStatus parse_qualities(Cursor *cursor, size_t base_count, Record *record, Error *error)
{
    if (cursor->next == cursor->end)
        return reject_record(error, "truncated FASTQ record: the quality string is missing");
    if (*cursor->next != '+')
        return reject_record(error, "the FASTQ record has no '+' line and no quality string");
    bool is_complete = read_line(cursor).is_complete;
    size_t count = 0;
    while (is_complete && count < base_count && skip_whitespace(cursor)) {
        const Line line = read_line(cursor);
        if (count + line.length > base_count)
            return reject_record(error, "the quality length differs from the sequence length (%s)",
                                 format_count(base_count).text);
        const char *invalid = find_invalid_quality(line);
        if (invalid != nullptr)
            return reject_record(error, "corrupt quality string: byte 0x%02x at position %s",
                                 (uint8_t)*invalid,
                                 format_count(count + (size_t)(invalid - line.start) + 1).text);
        record->has_wrapped_qualities = count > 0;
        if (count == 0)
            record->qualities = line.start;
        count += line.length;
        is_complete = line.is_complete;
    }
    if (is_complete && count == base_count)
        return RECORD_COMPLETE;
    if (!cursor->is_last)
        return RECORD_INCOMPLETE;
    return reject_record(error, "truncated FASTQ record: only %s of %s quality values",
                         format_count(count).text, format_count(base_count).text);
}

static ParseStatus parse_record(Cursor *cursor, bool is_first, Record *record, Error *error)
{
    const bool is_fastq = *cursor->next == '@';
    if (!is_fastq && *cursor->next != '>')
        return reject_record(error, "expected '>' or '@'; %s",
                             is_first ? "the file is neither FASTA, FASTQ nor BAM"
                                      : "the previous record may have the wrong quality length");
    size_t char_count = 0;
    ParseStatus status = parse_header(cursor, &record->name, error);
    if (status == RECORD_COMPLETE)
        status = parse_sequence(cursor, is_fastq ? '+' : '>', record, &char_count, error);
    if (status == RECORD_COMPLETE && is_fastq)
        status = parse_qualities(cursor, char_count, record, error);
    return status;
}

bool split_fastx(InputText text, bool is_first, Records *records, SplitResult *result, Error *error)
{
    Cursor cursor = {text.start, text.start + text.length, text.is_last};
    *result = (SplitResult){};
    for (;;) {
        const bool has_line = skip_whitespace(&cursor);
        result->consumed = (size_t)(cursor.next - text.start);
        if (!has_line)
            return true;
        if (is_first && *cursor.next == ';') {
            if (!read_line(&cursor).is_complete)
                return true;
            continue;
        }
        Record record = {};
        const ParseStatus status = parse_record(&cursor, is_first, &record, error);
        if (status != RECORD_COMPLETE) {
            result->name = record.name;
            return status == RECORD_INCOMPLETE;
        }
        vec_push(records, record);
        is_first = false;
    }
}

bool has_fastx_prefix(StringView prefix)
{
    bool is_in_comment = false;
    for (size_t i = 0; i < prefix.length; i++) {
        const char byte = prefix.start[i];
        is_in_comment = byte == ';' || (is_in_comment && byte != '\n' && byte != '\r');
        if (!is_in_comment && !is_whitespace(byte))
            return byte == '>' || byte == '@';
    }
    return false;
}

StringView get_record_comment(const Record *record)
{
    const char *start = record->name.start + record->name.length;
    const size_t max_length = (size_t)(record->chars - start);
    const char *newline = memchr(start, '\n', max_length);
    return (StringView){start, newline != nullptr ? (size_t)(newline - start) : max_length};
}

void unwrap_record(Record *record)
{
    if (!record->is_wrapped)
        return;
    Cursor cursor = {record->chars, record->chars + record->length, true};
    record->length = 0;
    record->is_wrapped = false;
    while (skip_whitespace(&cursor)) {
        const Line line = read_line(&cursor);
        memmove(record->chars + record->length, line.start, line.length);
        record->length += line.length;
    }
}

const char *unwrap_qualities(Record *record)
{
    const char *source = record->qualities;
    for (size_t count = 0; record->has_wrapped_qualities && count < record->length; source++) {
        if (is_quality(*source))
            record->qualities[count++] = *source;
    }
    record->has_wrapped_qualities = false;
    return record->qualities;
}
