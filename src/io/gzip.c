/* Inflates gzip members and BGZF blocks with ISA-L. */
#include <errno.h>
#include <htslib/hts_endian.h>
#include <isa-l/igzip_lib.h>

#include "io/source.h"
#include "util/numbers.h"

constexpr size_t INPUT_BUFFER_SIZE = 256 * KIB;
constexpr uint8_t GZIP_ID1 = 0x1f;
constexpr size_t GZIP_TRAILER_SIZE = 8;
constexpr size_t BGZF_HEADER_SIZE = 18;

typedef struct {
    uint8_t *next;
    size_t remaining;
} ByteCursor;

struct GzipReader {
    hFILE *file;
    struct inflate_state inflater;
    ByteCursor input;
    bool is_in_member, is_at_eof;
    bool needs_eof_marker; /* the last member was a non-empty BGZF block */
    uint8_t buffer[INPUT_BUFFER_SIZE];
};

GzipReader *create_gzip_reader(hFILE *file)
{
    GzipReader *reader;
    allocate(reader, 1);
    reader->file = file;
    isal_inflate_init(&reader->inflater);
    return reader;
}

static void reset_inflater(struct inflate_state *inflater)
{
    isal_inflate_reset(inflater);
    inflater->crc_flag = ISAL_GZIP;
}

/* Advances `output`, and `input` unless the stream is corrupt. */
static bool inflate_bytes(struct inflate_state *inflater, ByteCursor *input, ByteCursor *output,
                          Error *error)
{
    inflater->next_in = input->next;
    inflater->avail_in = (uint32_t)input->remaining;
    inflater->next_out = output->next;
    inflater->avail_out = (uint32_t)output->remaining;
    const int status = isal_inflate(inflater);
    *output = (ByteCursor){inflater->next_out, inflater->avail_out};
    if (status != ISAL_DECOMP_OK)
        return fail(error, "corrupt gzip stream");
    input->next += input->remaining - inflater->avail_in;
    input->remaining = inflater->avail_in;
    return true;
}

/* Between members, buffers at least one complete BGZF block. That also works around ISA-L 2.30,
 * which misparses a header that is split across two calls. */
static bool refill_input(GzipReader *reader, Error *error)
{
    ByteCursor *input = &reader->input;
    if (reader->is_at_eof || input->remaining > (reader->is_in_member ? 0 : BGZF_MAX_BLOCK_SIZE))
        return true;
    if (input->remaining > 0)
        memmove(reader->buffer, input->next, input->remaining);
    const size_t free_size = INPUT_BUFFER_SIZE - input->remaining;
    const ssize_t read_size = hread(reader->file, reader->buffer + input->remaining, free_size);
    if (read_size < 0)
        return fail_system(error, errno, "cannot read");
    reader->is_at_eof = (size_t)read_size < free_size;
    *input = (ByteCursor){reader->buffer, input->remaining + (size_t)read_size};
    return true;
}

static void skip_input(GzipReader *reader, size_t size)
{
    reader->input = (ByteCursor){reader->input.next + size, reader->input.remaining - size};
}

/* Returns the size of the complete BGZF block at the start of `input`, or 0 if there is none. */
static size_t get_bgzf_block_size(ByteCursor input)
{
    if (input.remaining < BGZF_HEADER_SIZE || memcmp(input.next, "\x1f\x8b\x08\x04", 4) != 0
        || memcmp(input.next + 10, "\x06\0BC\x02\0", 6) != 0)
        return 0;
    const size_t size = le_to_u16(input.next + BGZF_HEADER_SIZE - 2) + 1U;
    return size > BGZF_HEADER_SIZE + GZIP_TRAILER_SIZE && size <= input.remaining ? size : 0;
}

/* Defers a BGZF block that fits `chunk`, or starts to inflate any other member. */
static bool start_member(GzipReader *reader, SourceChunk *chunk, Error *error)
{
    const uint8_t *start = reader->input.next;
    if (*start == 0) { /* tape archivers and some copy tools pad with zeros */
        skip_input(reader, 1);
        return true;
    }
    if (*start != GZIP_ID1)
        return fail(error, "non-gzip data follows the gzip stream; the file is corrupt, or was "
                           "concatenated with an uncompressed file");
    const size_t block_size = get_bgzf_block_size(reader->input);
    const size_t text_size = block_size > 0 ? le_to_u32(start + block_size - sizeof(uint32_t)) : 0;
    reader->needs_eof_marker = text_size > 0;
    if (text_size > 0 && text_size <= chunk->capacity - chunk->length) {
        skip_input(reader, block_size);
        defer_block(chunk, (StringView){(const char *)start, block_size}, text_size, false);
    } else {
        reset_inflater(&reader->inflater);
        reader->is_in_member = true;
    }
    return true;
}

static bool continue_member(GzipReader *reader, SourceChunk *chunk, Error *error)
{
    ByteCursor output = {(uint8_t *)chunk->text + chunk->length, chunk->capacity - chunk->length};
    const bool ok = inflate_bytes(&reader->inflater, &reader->input, &output, error);
    chunk->length = chunk->capacity - output.remaining;
    if (!ok)
        return false;
    reader->is_in_member = reader->inflater.block_state != ISAL_BLOCK_FINISH;
    if (reader->is_in_member && reader->is_at_eof && reader->input.remaining == 0
        && output.remaining > 0)
        return fail(error, "truncated gzip stream");
    return true;
}

bool read_gzip_chunk(GzipReader *reader, SourceChunk *chunk, Error *error)
{
    while (chunk->length + (chunk->deferred.count > 0 ? BGZF_MAX_BLOCK_SIZE : 0)
           < chunk->capacity) {
        if (!refill_input(reader, error))
            return false;
        chunk->is_last = !reader->is_in_member && reader->input.remaining == 0;
        if (chunk->is_last)
            return !reader->needs_eof_marker
                   || fail(error, "truncated BGZF stream: the EOF marker is missing");
        if (!(reader->is_in_member ? continue_member : start_member)(reader, chunk, error))
            return false;
    }
    return true;
}

bool inflate_deferred_block(SourceChunk *chunk, const DeferredBlock *block, Error *error)
{
    if (chunk->inflater == nullptr) {
        allocate(chunk->inflater, 1);
        isal_inflate_init(chunk->inflater);
    }
    ByteCursor input = {(uint8_t *)chunk->encoded.items + block->encoded_offset,
                        block->encoded_size};
    ByteCursor output = {(uint8_t *)chunk->text + block->text_offset, block->text_size};
    reset_inflater(chunk->inflater);
    return (inflate_bytes(chunk->inflater, &input, &output, error)
            && chunk->inflater->block_state == ISAL_BLOCK_FINISH && input.remaining == 0
            && output.remaining == 0)
           || fail(error, "corrupt BGZF block");
}
