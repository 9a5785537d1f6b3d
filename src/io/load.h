/* Loads input files into the stores of reads, comments and strings. */
#pragma once

#include "io/inputs.h"
#include "io/records.h"
#include "seq/reads.h"
#include "seq/strings.h"

typedef struct {
    Extent extent;
    size_t length;
} StoredComment;

/* The header comments of the reads, for -y. The tags of a BAM record are stored as SAM text. */
typedef struct {
    VEC(StoredComment) table; /* by ReadId */
    SpillStore spill_store;
    bool is_trimming; /* set it before loading, to also drop the tags that trimming invalidates */
    uint64_t reads_with_dropped_tags;
    _Atomic uint64_t dropped_names[128][2]; /* a bit set, indexed by the two characters of a tag */
} CommentStore;

/* Text beyond `budget` bytes spills to a temporary file in `directory`. */
void init_comment_store(CommentStore *comments, uint64_t budget, const char *directory);
void free_comment_store(CommentStore *comments);

/* Stores the comment of the next read. */
void add_comment(CommentStore *comments, StringView comment);

/* The result may be empty, has no leading or trailing whitespace, and contains no control character
 * except tab. It is valid until `buffer` is reused. Thread-safe. */
StringView load_comment(const CommentStore *comments, ReadId id, ByteBuffer *buffer);

/* True if correction invalidates the SAM tag with the two-character `name` and `type`. */
bool is_stale_tag(const char *name, char type);

/* Copies the comment of a read of `base_count` bases to `destination`, without stale tags, and with
 * a space for each control character except tab. Returns the length, which is <= comment.length.
 * Thread-safe. */
size_t filter_comment(CommentStore *comments, StringView comment, size_t base_count,
                      char *destination, bool *has_dropped_tags);

/* Appends the sorted, comma-separated names of the tags that filter_comment has dropped. */
void format_dropped_tags(const CommentStore *comments, ByteBuffer *text);

/* The first record with a given name. */
typedef struct {
    const char *path; /* null if the name is not registered */
    uint64_t hash;    /* of the sequence */
    uint32_t ordinal; /* in that file */
    uint32_t id;      /* in the store */
} NameEntry;

/* Detects duplicate records. Indexed by name id. Zero-initialize it. */
typedef struct {
    VEC(NameEntry) entries;
    uint64_t duplicate_count;
} NameTable;

/* Inserts `entry` and sets `is_new`, or else counts a duplicate. Fails if the name is registered
 * with a different sequence. */
[[nodiscard]] bool register_name(NameTable *table, uint32_t name_id, NameEntry entry, bool *is_new,
                                 Error *error);

typedef struct {
    const Inputs *queries;
    const Inputs *targets;  /* null in all-versus-all mode */
    uint64_t table_memory;  /* bytes for the read table and names; half as many for one record */
    CommentStore *comments; /* may be null */
    bool keeps_qualities; /* store the confidence bits and error rate of each read with qualities */
    /* As in minimap2: any printable non-base character is N, and with separate targets, each query
     * is a read even if its name is a duplicate. */
    bool is_permissive;
} ReadLoadOptions;

/* Fills `store` and `stats`. A read whose name and bases occur in both the queries and the targets
 * is stored once, with both roles. If `table_memory` is exceeded, counts the remaining input in
 * `stats`, and then fails with `error->is_over_limit` set. */
[[nodiscard]] bool load_reads(const Runtime *runtime, ReadLoadOptions options, ReadStore *store,
                              InputStats *stats, Error *error);

typedef struct {
    const Inputs *inputs; /* one for each set */
    size_t set_count;
    Syntax syntax;
    uint32_t column;           /* the field with the string (1-based), or 0 for the full line */
    uint32_t count_column;     /* the field with the copy count, or 0 for a count of 1 */
    uint64_t max_string_count; /* in all sets */
} StringLoadOptions;

/* Fills `sets` and `stats`. Lines are stored verbatim, and fields without padding and quotes; a row
 * with an empty field is skipped. Sequences are converted to upper case, and U to T if they
 * contain only bases. `max_string_count` is enforced like `table_memory` above. */
[[nodiscard]] bool load_strings(const Runtime *runtime, StringLoadOptions options, StringSet *sets,
                                InputStats *stats, Error *error);
