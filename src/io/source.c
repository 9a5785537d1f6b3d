#include "io/source.h"

#include <errno.h>
#include <fcntl.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/system.h"

/* More threads inflate faster than one thread can consume the BAM records. */
constexpr uint32_t MAX_BGZF_THREADS = 16;
constexpr int BGZF_BLOCKS_PER_THREAD = 64;

static const char utf16_message[] =
    "UTF-16 is not supported; save the file as UTF-8, or use `iconv -f UTF-16 -t UTF-8`";
static const char utf32_message[] = "UTF-32 is not supported; use `iconv -f UTF-32 -t UTF-8`";
static const char zstd_message[] = "zstd is not supported; pipe the file through `zstd -dc`";
static const char tar_message[] =
    "a tar archive is not supported; extract it with `tar -xf`, and pass the directory";

// clang-format off
#define MAGIC(literal) {literal, sizeof(literal) - 1}
// clang-format on

/* The formats that hts_detect_format does not recognize. */
static const struct {
    size_t offset;
    StringView magic;
    const char *message;
} signatures[] = {
    {0, MAGIC("\xff\xfe\0\0"), utf32_message},
    {0, MAGIC("\0\0\xfe\xff"), utf32_message},
    {0, MAGIC("\xff\xfe"), utf16_message},
    {0, MAGIC("\xfe\xff"), utf16_message},
    {0, MAGIC("\x50\x2a\x4d\x18"), zstd_message}, /* the skippable frame that pzstd writes */
    {0, MAGIC("\x1f\x8b\x08"), "the file is compressed twice; decompress it once with `gzip -dc`"},
    {0, MAGIC("PK\3\4"),
     "a zip archive or an office document is not supported; extract it with `unzip`, or save it "
     "as text"},
    {257, MAGIC("ustar\0"), tar_message},
    {257, MAGIC("ustar  \0"), tar_message},
    {0, MAGIC("\x8bPOD\r\n"), "POD5 contains raw signal; basecall it first, with Dorado"},
    {0, MAGIC("\x89HDF\r\n"), "FAST5 (HDF5) contains raw signal; basecall it first"},
    {0, MAGIC("MMI\2"), "a minimap2 index is not supported; pass the indexed sequences"},
};

/* Detects UTF-16 without a byte order mark, where every second byte of ASCII text is zero. */
static bool has_alternating_zeros(StringView prefix)
{
    const size_t length = MIN(prefix.length, 32);
    for (size_t i = 1; i < length; i++) {
        if ((prefix.start[i] == '\0') == (prefix.start[i - 1] == '\0'))
            return false;
    }
    return length >= 4;
}

bool reject_unsupported_format(StringView prefix, Error *error)
{
    for (size_t i = 0; i < ARRAY_LENGTH(signatures); i++) {
        if (prefix.length > signatures[i].offset
            && has_prefix(remove_prefix(prefix, signatures[i].offset), signatures[i].magic))
            return fail(error, "%s", signatures[i].message);
    }
    return !has_alternating_zeros(prefix) || fail(error, "%s", utf16_message);
}

const char *get_input_label(const char *path)
{
    return strcmp(path, "-") == 0 ? "standard input" : path;
}

static bool open_bam(Source *source, uint32_t thread_count, Error *error)
{
    source->kind = SOURCE_BAM;
    source->bgzf = bgzf_hopen(source->file, "r");
    if (source->bgzf == nullptr)
        return fail_system(error, errno, "cannot read");
    /* Read the header before bgzf_mt. Otherwise htslib asks its reader thread for the EOF marker,
     * and deadlocks if a truncated file has ended that thread. */
    if (!init_bam_reader(&source->bam, source->bgzf, error))
        return false;
    const int count = (int)MIN(thread_count, MAX_BGZF_THREADS);
    return count == 1 || bgzf_mt(source->bgzf, count, BGZF_BLOCKS_PER_THREAD) == 0
           || fail(error, "out of memory or processes: cannot start %d BGZF threads", count);
}

static bool open_decoder(Source *source, uint32_t thread_count, Error *error)
{
    htsFormat *format = &source->format;
    /* If the first compressed block is corrupt, the decoder reports it. */
    if (hts_detect_format(source->file, format) < 0 && format->compression == no_compression)
        return fail_system(error, errno, "cannot read");
    if (format->format == cram)
        return fail(error, "CRAM is not supported; convert it with `samtools fastq`");
    if (format->compression == bzip2_compression)
        return fail(error, "bzip2 is not supported; pipe the file through `bzip2 -dc`");
    if (format->compression == xz_compression)
        return fail(error, "xz is not supported; pipe the file through `xz -dc`");
    if (format->compression == zstd_compression)
        return fail(error, "%s", zstd_message);
    if (format->format == bam)
        return open_bam(source, thread_count, error);
    if (format->compression != no_compression) {
        source->kind = SOURCE_GZIP;
        source->gzip = create_gzip_reader(source->file);
    }
    return true;
}

/* Clears O_NONBLOCK, which another process may have set on a pipe, because htslib treats EAGAIN as
 * an error. Returns the previous flags if it changed them, and otherwise 0. */
static int set_blocking_mode(int descriptor)
{
    const int flags = fcntl(descriptor, F_GETFL);
    return flags > 0 && flags & O_NONBLOCK && fcntl(descriptor, F_SETFL, flags & ~O_NONBLOCK) == 0
               ? flags
               : 0;
}

bool open_source(Source *source, const char *path, uint32_t thread_count, Error *error)
{
    hts_set_log_level(HTS_LOG_OFF); /* `error` reports the cause and the record */
    /* Not hopen, which interprets some paths as URLs. */
    const int descriptor =
        strcmp(path, "-") == 0 ? dup(STDIN_FILENO) : open(path, O_RDONLY | O_CLOEXEC);
    if (descriptor < 0)
        return fail_system(error, errno, "cannot open");
    struct stat status;
    const bool is_seekable = fstat(descriptor, &status) == 0 && S_ISREG(status.st_mode)
                             && lseek(descriptor, 0, SEEK_CUR) == 0;
    *source = (Source){.kind = is_seekable ? SOURCE_SEEKABLE : SOURCE_STREAM,
                       .descriptor = descriptor,
                       .file = hdopen(descriptor, "r")};
    if (source->file == nullptr)
        fail_allocation(0);
    source->saved_flags = set_blocking_mode(descriptor);
    if (open_decoder(source, thread_count, error))
        return true;
    Error ignored;
    (void)close_source(source, &ignored);
    return false;
}

bool close_source(Source *source, Error *error)
{
    if (source->saved_flags != 0)
        (void)fcntl(source->descriptor, F_SETFL, source->saved_flags);
    free(source->gzip);
    free_bam_reader(&source->bam);
    if (source->bgzf == nullptr)
        return hclose(source->file) == 0 || fail_system(error, errno, "cannot read");
    /* bgzf_close leaks if `errcode` is set, and read_source_chunk has reported that error. */
    source->bgzf->errcode = 0;
    return bgzf_close(source->bgzf) == 0 || fail(error, "truncated or corrupt BAM data");
}

static bool read_uncompressed_chunk(Source *source, size_t index, SourceChunk *chunk, Error *error)
{
    bool ok;
    if (source->kind == SOURCE_SEEKABLE) {
        ok = pread_full(source->descriptor, chunk->text, chunk->capacity, index * chunk->capacity,
                        &chunk->length);
    } else {
        const ssize_t read_size = hread(source->file, chunk->text, chunk->capacity);
        chunk->length = (size_t)MAX(read_size, 0);
        ok = read_size >= 0;
    }
    chunk->is_last = chunk->length < chunk->capacity;
    return ok || fail_system(error, errno, "cannot read");
}

bool read_source_chunk(Source *source, size_t index, SourceChunk *chunk, Error *error)
{
    chunk->length = chunk->encoded.count = chunk->deferred.count = 0;
    chunk->is_last = false;
    return source->kind == SOURCE_GZIP  ? read_gzip_chunk(source->gzip, chunk, error)
           : source->kind == SOURCE_BAM ? read_bam_chunk(&source->bam, chunk, error)
                                        : read_uncompressed_chunk(source, index, chunk, error);
}

void defer_block(SourceChunk *chunk, StringView encoded, size_t text_size, bool is_reverse)
{
    const DeferredBlock block = {chunk->encoded.count, encoded.length, chunk->length, text_size,
                                 is_reverse};
    vec_append(&chunk->encoded, encoded.start, encoded.length);
    vec_push(&chunk->deferred, block);
    chunk->length += text_size;
}

bool decode_source_chunk(const Source *source, SourceChunk *chunk, Error *error)
{
    for (size_t i = 0; i < chunk->deferred.count; i++) {
        const DeferredBlock *block = &chunk->deferred.items[i];
        if (source->kind == SOURCE_BAM) {
            decode_deferred_bases(chunk, block);
        } else if (!inflate_deferred_block(chunk, block, error)) {
            chunk->length = block->text_offset;
            return false;
        }
    }
    return true;
}

void free_source_chunk(SourceChunk *chunk)
{
    vecs_free(&chunk->encoded, &chunk->deferred);
    free(chunk->inflater);
}

uint64_t get_source_offset(const Source *source)
{
    return (uint64_t)(source->bgzf != nullptr ? source->bgzf->block_address : htell(source->file));
}
