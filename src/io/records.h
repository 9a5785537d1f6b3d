/* Parses a file into records: FASTA and FASTQ entries, or lines.
 *
 * htslib's text readers are unsuitable. sam_read1 reports EOF at a name of over 254 bytes, strips
 * /1 and /2, and rejects U, a byte order mark and a leading blank line. kseq hangs on a truncated
 * gzip stream, and accepts a FASTQ record that is truncated before its '+' line. */
#pragma once

#include "util/runtime.h"
#include "util/text.h"

constexpr int MAX_NAME_LENGTH = 1'000'000;

/* Points into the input text. */
typedef struct {
    StringView name; /* empty for a line */
    char *chars;
    size_t length;
    char *qualities; /* FASTQ only; access them with unwrap_qualities */
    bool is_wrapped; /* `chars` contains newlines until unwrap_record is called */
    bool has_wrapped_qualities;
} Record;

typedef VEC(Record) Records;

/* A part of a file that starts at a record boundary. */
typedef struct {
    char *start;
    size_t length;
    bool is_last; /* if false, the last record may be incomplete */
} InputText;

typedef struct {
    size_t consumed; /* the remaining bytes must be passed again, with more text */
    StringView name; /* of the incomplete or invalid record, if known */
} SplitResult;

/* Both append the complete records of `text` to `records`, even on failure. split_fastx accepts
 * any mixture of FASTA and FASTQ with '\n' line endings; `is_first` is true until a record has
 * been parsed. */
[[nodiscard]] bool split_fastx(InputText text, bool is_first, Records *records, SplitResult *result,
                               Error *error);
[[nodiscard]] bool split_lines(InputText text, char line_ending, Records *records,
                               SplitResult *result, Error *error);

/* True if `prefix`, after blank lines and ';' comments, starts with '>' or '@'. */
bool has_fastx_prefix(StringView prefix);

/* Returns the length of the UTF-8 byte order mark at the start of `text`, or 0. */
size_t get_bom_length(StringView text);

/* Returns the header text after the name of a FASTA or FASTQ record. */
StringView get_record_comment(const Record *record);

/* Removes the newlines from a wrapped record, in place. */
void unwrap_record(Record *record);

/* Returns the `length` Phred+33 qualities of an unwrapped record, after removing their newlines in
 * place. Returns null for FASTA and for an empty sequence. */
const char *unwrap_qualities(Record *record);

/* Returns the field separator of the first lines in `prefix`: a comma or a semicolon if over half
 * of them contain it and under half contain a tab, and otherwise a tab. */
char detect_separator(StringView prefix);

/* Removes the padding (spaces, tabs, no-break spaces) and the CSV quoting of `field`, in place. */
void unquote_field(Record *field);

/* Sets `field` to the field `column` (1-based) of `line`. Every field of a blank row is empty.
 * Fails if another row has fewer fields, or if a quoted field does not end in its line. */
[[nodiscard]] bool select_field(const Record *line, char separator, uint32_t column, Record *field,
                                Error *error);

typedef enum { SYNTAX_READS, SYNTAX_LINES, SYNTAX_AUTO } Syntax;

/* Consecutive, unwrapped records, whose `chars` may be modified in place. */
typedef struct {
    Records records;
    uint64_t first_ordinal; /* 1-based, within the file */
    Syntax syntax;          /* never SYNTAX_AUTO */
    char separator;         /* from detect_separator, with SYNTAX_LINES */
    uint32_t thread_index;  /* the same in all handlers of one batch */
} RecordBatch;

/* Totals over the input files. The first three are upper bounds, from which the caller computes a
 * sufficient --memory after an `is_over_limit` error. */
typedef struct {
    uint64_t record_count, name_bytes, max_record_bytes;
    uint64_t duplicate_count;     /* dropped records with the name and sequence of an earlier one */
    uint64_t duplex_parent_count; /* BAM records with dx:i:-1 */
    /* The first record beyond RecordSink.max_record_bytes; the path is null if there is none. */
    const char *oversized_path;
    uint64_t oversized_ordinal;
    bool is_probable_table; /* an early line is DNA and a separator, and no column is set */
} InputStats;

void merge_input_stats(InputStats *total, const InputStats *stats);

typedef bool BatchHandler(void *context, RecordBatch *batch, Error *error);
typedef void InfallibleBatchHandler(void *context, const RecordBatch *batch);

/* The handlers that each batch passes through, in this order. */
typedef struct {
    BatchHandler *parse;            /* concurrent; may be null */
    BatchHandler *commit;           /* serialized, in file order */
    InfallibleBatchHandler *finish; /* concurrent; may be null */
    void *context;
    InputStats *stats; /* incremented; may be null */
    /* 0 for no limit. From the first longer record on, the file is only counted in `stats`. */
    uint64_t max_record_bytes;
    bool keeps_bam_tags; /* the tags of a BAM record become its comment */
    bool keeps_bam_qualities;
} RecordSink;

/* Passes the records of `path` to `sink`, on all threads, and advances the current stage by the
 * file size. An error names the file. */
[[nodiscard]] bool read_records(const Runtime *runtime, const char *path, Syntax syntax,
                                RecordSink sink, Error *error);

/* Both prefix `error` with "record N (name)" or "line N". */
void prefix_batch_location(const RecordBatch *batch, size_t index, Error *error);
void prefix_record_location(Syntax syntax, uint64_t ordinal, StringView name, Error *error);
#define fail_in_record(batch, index, error) (prefix_batch_location(batch, index, error), false)

/* Returns the precision for printing `name` with "%.*s" in a message. */
static inline int get_display_length(StringView name)
{
    return name.length < 200 ? (int)name.length : 200;
}
