/* Converts BAM records to FASTA or FASTQ text. */
#include <errno.h>

#include "io/load.h"
#include "io/source.h"

/* Verifies a stream that has no more records. With threads, htslib reports a truncated file as a
 * normal end, so only the missing EOF marker reveals the truncation. */
static bool check_end_of_file(const BGZF *file, bool has_read_error, Error *error)
{
    const bool is_terminated =
        file->is_gzip || !file->is_compressed || (file->last_block_eof && !file->no_eof_block);
    if (has_read_error || (file->errcode != 0 && !file->is_gzip) || !is_terminated)
        return fail(error, "truncated or corrupt BAM data");
    return true;
}

bool init_bam_reader(BamReader *reader, BGZF *file, Error *error)
{
    *reader = (BamReader){.file = file};
    sam_hdr_t *header = bam_hdr_read(file);
    if (header == nullptr)
        return check_end_of_file(file, true, error);
    sam_hdr_destroy(header);
    allocate(reader->record, 1); /* equivalent to bam_init1 */
    return true;
}

void free_bam_reader(BamReader *reader)
{
    bam_destroy1(reader->record);
    ks_free(&reader->tag);
    vec_free(&reader->pending);
}

/* Fails if a primary alignment omits bases of its read. */
static bool check_sequence_complete(const bam1_t *record, Error *error)
{
    if (record->core.flag & BAM_FUNMAP)
        return true;
    const uint32_t *cigar = bam_get_cigar(record);
    for (uint32_t i = 0; i < record->core.n_cigar; i++) {
        if (bam_cigar_op(cigar[i]) == BAM_CHARD_CLIP)
            return fail(error,
                        "the primary alignment of %s is hard-clipped, so bases are missing; use "
                        "the unaligned reads",
                        bam_get_qname(record));
    }
    if (record->core.l_qseq == 0 && record->core.n_cigar > 0)
        return fail(error, "the primary alignment of %s has no sequence", bam_get_qname(record));
    return true;
}

static void decode_bases(const uint8_t *bases, size_t length, bool is_reverse, char *chars)
{
    static const char complements[] = "=TGKCYSBAWRDMHVN";
    if (is_reverse) {
        for (size_t i = 0; i < length; i++)
            chars[length - 1 - i] = complements[bam_seqi(bases, i)];
    } else {
        for (size_t i = 0; i < length; i++)
            chars[i] = seq_nt16_str[bam_seqi(bases, i)];
    }
}

void decode_deferred_bases(const SourceChunk *chunk, const DeferredBlock *block)
{
    decode_bases((const uint8_t *)chunk->encoded.items + block->encoded_offset, block->text_size,
                 block->is_reverse, chunk->text + block->text_offset);
}

/* Formats `tag` as SAM text. Returns the next tag, or null on failure. Omits the values of a stale
 * array, which dominate the record size, because filter_comment drops that tag. */
static const uint8_t *format_tag(const uint8_t *tag, const uint8_t *end, kstring_t *text)
{
    constexpr ptrdiff_t min_tag_size = 4;
    constexpr ptrdiff_t array_header_size = 8;
    if (end - tag < min_tag_size)
        return nullptr;
    if (tag[2] != 'B' || !is_stale_tag((const char *)tag, 'B') || end - tag < array_header_size)
        return sam_format_aux1(tag, tag[2], tag + 3, end, text);
    const uint64_t element_size = tag[3] == 'c' || tag[3] == 'C'   ? 1
                                  : tag[3] == 's' || tag[3] == 'S' ? 2
                                                                   : 4;
    const uint64_t size = array_header_size + element_size * bam_auxB_len(tag + 2);
    return size <= (uint64_t)(end - tag) && ksprintf(text, "%c%c:B:", tag[0], tag[1]) > 0
               ? tag + size
               : nullptr;
}

/* Appends each tag of the current record to `reader->pending`, after a tab. */
static bool append_tags(BamReader *reader, Error *error)
{
    const uint8_t *end = reader->record->data + reader->record->l_data;
    for (const uint8_t *tag = bam_get_aux(reader->record); tag < end;) {
        errno = 0;
        tag = format_tag(tag, end, ks_clear(&reader->tag));
        if (tag == nullptr && errno == ENOMEM)
            fail_allocation(reader->tag.m);
        if (tag == nullptr)
            return fail(error, "the tags of %s are corrupt", bam_get_qname(reader->record));
        /* A tab or a newline in a value would start another tag or line. */
        for (size_t i = 0; i < reader->tag.l; i++) {
            if ((uint8_t)reader->tag.s[i] < ' ')
                reader->tag.s[i] = ' ';
        }
        vec_push(&reader->pending, '\t');
        vec_append(&reader->pending, reader->tag.s, reader->tag.l);
    }
    return true;
}

/* Appends the '+' line and the quality line of `record`. */
static void append_qualities(const bam1_t *record, ByteBuffer *text)
{
    constexpr int max_quality = '~' - '!';
    const size_t length = (size_t)record->core.l_qseq;
    const uint8_t *qualities = bam_get_qual(record);
    const bool is_reverse = bam_is_rev(record);
    vec_append(text, "+\n", 2);
    vec_resize(text, text->count + length + 1);
    char *line = &vec_last(text) - length;
    for (size_t i = 0; i < length; i++)
        line[is_reverse ? length - 1 - i : i] = (char)('!' + MIN(qualities[i], max_quality));
    line[length] = '\n';
}

/* Writes the header and the deferred bases of the current record to `chunk` if they fit, and all
 * other text to `reader->pending`. */
static bool format_record(BamReader *reader, SourceChunk *chunk, Error *error)
{
    const bam1_t *record = reader->record;
    const size_t length = (size_t)record->core.l_qseq;
    ByteBuffer *text = &reader->pending;
    text->count = reader->pending_offset = 0;
    /* A first quality of 0xff means that the record has none. */
    const bool is_fastq = reader->keeps_qualities && length > 0 && bam_get_qual(record)[0] != 0xff;
    append_format(text, "%c%s", is_fastq ? '@' : '>', bam_get_qname(record));
    if (reader->keeps_tags && !append_tags(reader, error))
        return false;
    vec_push(text, '\n');
    if (text->count + length >= chunk->capacity - chunk->length) {
        vec_resize(text, text->count + length);
        decode_bases(bam_get_seq(record), length, bam_is_rev(record),
                     text->items + text->count - length);
    } else {
        memcpy(chunk->text + chunk->length, text->items, text->count);
        chunk->length += text->count;
        text->count = 0;
        const StringView bases = {(const char *)bam_get_seq(record), divide_round_up(length, 2)};
        if (length > 0)
            defer_block(chunk, bases, length, bam_is_rev(record));
    }
    vec_push(text, '\n');
    if (is_fastq)
        append_qualities(record, text);
    return true;
}

static bool read_primary_record(BamReader *reader, SourceChunk *chunk, Error *error)
{
    do {
        const int status = bam_read1(reader->file, reader->record);
        chunk->is_last = status < 0;
        if (status < 0)
            return check_end_of_file(reader->file, status < -1, error);
    } while (reader->record->core.flag & (BAM_FSECONDARY | BAM_FSUPPLEMENTARY));
    const uint8_t *duplex_tag = bam_aux_get(reader->record, "dx");
    reader->duplex_parent_count += duplex_tag != nullptr && bam_aux2i(duplex_tag) == -1;
    return check_sequence_complete(reader->record, error) && format_record(reader, chunk, error);
}

bool read_bam_chunk(BamReader *reader, SourceChunk *chunk, Error *error)
{
    while (!chunk->is_last && chunk->length < chunk->capacity) {
        const size_t count =
            MIN(chunk->capacity - chunk->length, reader->pending.count - reader->pending_offset);
        if (count > 0)
            memcpy(chunk->text + chunk->length, reader->pending.items + reader->pending_offset,
                   count);
        else if (!read_primary_record(reader, chunk, error))
            return false;
        reader->pending_offset += count;
        chunk->length += count;
    }
    return true;
}
