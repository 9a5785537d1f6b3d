/* Decodes a file to text: uncompressed, gzip, BGZF or BAM. The format is detected from the
 * content, never from the file name. Errors omit the path; the caller adds it. */
#pragma once

#include <htslib/bgzf.h>
#include <htslib/hfile.h>
#include <htslib/sam.h>

#include "util/text.h"

/* A BGZF block, or the bases of a BAM record, whose range of SourceChunk.text is not yet filled. */
typedef struct {
    size_t encoded_offset, encoded_size; /* in SourceChunk.encoded */
    size_t text_offset, text_size;
    bool is_reverse; /* BAM only: reverse-complement the bases */
} DeferredBlock;

/* One thread's part of a file. A compressed file is read sequentially, but its blocks are
 * independent, so they are decoded later and in parallel. Set `text` and `capacity`, and zero the
 * other members. */
typedef struct {
    char *text;
    size_t capacity;
    size_t length; /* after a failure, the length of the valid prefix */
    bool is_last;
    ByteBuffer encoded;
    VEC(DeferredBlock) deferred;
    struct inflate_state *inflater;
} SourceChunk;

/* Extends the text by `text_size` bytes, which decode_source_chunk fills from `encoded`. */
void defer_block(SourceChunk *chunk, StringView encoded, size_t text_size, bool is_reverse);
void free_source_chunk(SourceChunk *chunk);

/* Reads any mixture of gzip members and BGZF blocks. htslib fails on some mixtures, depending on
 * its version and thread count. */
typedef struct GzipReader GzipReader;

/* `file` remains the caller's. Release the result with free(). */
GzipReader *create_gzip_reader(hFILE *file);

/* Fills `chunk` to within BGZF_MAX_BLOCK_SIZE of its capacity, or to the end of the file. */
[[nodiscard]] bool read_gzip_chunk(GzipReader *reader, SourceChunk *chunk, Error *error);
[[nodiscard]] bool inflate_deferred_block(SourceChunk *chunk, const DeferredBlock *block,
                                          Error *error);

/* Converts the primary records of a BAM file to FASTA or FASTQ, in their original orientation. */
typedef struct {
    BGZF *file;
    bam1_t *record;
    uint64_t duplex_parent_count; /* records with dx:i:-1 */
    bool keeps_tags;              /* write the tags of each record as its comment */
    bool keeps_qualities;         /* write FASTQ for each record that has qualities */
    kstring_t tag;
    ByteBuffer pending; /* text of the current record that is not yet in a chunk */
    size_t pending_offset;
} BamReader;

/* Skips the header. `file` remains the caller's. Call free_bam_reader even after a failure. */
[[nodiscard]] bool init_bam_reader(BamReader *reader, BGZF *file, Error *error);
void free_bam_reader(BamReader *reader);

[[nodiscard]] bool read_bam_chunk(BamReader *reader, SourceChunk *chunk, Error *error);
void decode_deferred_bases(const SourceChunk *chunk, const DeferredBlock *block);

typedef enum {
    SOURCE_SEEKABLE, /* uncompressed; threads read it concurrently with pread */
    SOURCE_STREAM,   /* uncompressed */
    SOURCE_GZIP,
    SOURCE_BAM,
} SourceKind;

typedef struct {
    SourceKind kind;
    htsFormat format;
    int descriptor;
    int saved_flags; /* file status flags that close_source restores, or 0 */
    hFILE *file;
    BGZF *bgzf; /* BAM only; owns `file` */
    GzipReader *gzip;
    BamReader bam;
} Source;

/* Opens `path`, or standard input for "-". */
[[nodiscard]] bool open_source(Source *source, const char *path, uint32_t thread_count,
                               Error *error);
[[nodiscard]] bool close_source(Source *source, Error *error);

/* Reads chunk `index`. Unless the source is SOURCE_SEEKABLE, calls must be in ascending order. */
[[nodiscard]] bool read_source_chunk(Source *source, size_t index, SourceChunk *chunk,
                                     Error *error);

/* Decodes the deferred blocks; also valid after read_source_chunk fails. Thread-safe. */
[[nodiscard]] bool decode_source_chunk(const Source *source, SourceChunk *chunk, Error *error);

/* Returns the number of file bytes consumed by sequential reads. */
uint64_t get_source_offset(const Source *source);

/* Fails, with conversion advice, if the decoded text starts with the signature of an archive, a
 * binary format, UTF-16 or UTF-32. */
[[nodiscard]] bool reject_unsupported_format(StringView prefix, Error *error);

/* Returns the name of `path` in messages. */
const char *get_input_label(const char *path);
