#include "pipeline/spill.h"

static inline uint32_t load_item_word(const void *items, size_t offset)
{
    uint32_t word;
    memcpy(&word, (const char *)items + offset, sizeof word);
    return word;
}

/* Reserves `word_count` varints, writes `count`, and returns the position after it. */
static char *begin_items(size_t count, size_t word_count, ByteBuffer *bytes)
{
    vec_reserve_more(bytes, (word_count + 1) * MAX_VARINT_BYTES + VARINT_PADDING);
    return write_varint(bytes->items + bytes->count, (uint32_t)count);
}

void encode_items(const void *items, size_t count, size_t item_size, ByteBuffer *bytes)
{
    const size_t size = count * item_size;
    char *end = begin_items(count, size / sizeof(uint32_t), bytes);
    for (size_t offset = 0; offset < size; offset += sizeof(uint32_t)) {
        const uint32_t delta =
            load_item_word(items, offset)
            - (offset >= item_size ? load_item_word(items, offset - item_size) : 0);
        end = write_varint(end, delta << 1 ^ -(delta >> 31)); /* zigzag */
    }
    bytes->count = (size_t)(end - bytes->items);
}

void finish_record(ByteBuffer *bytes)
{
    static const char padding[VARINT_PADDING] = {};
    vec_append(bytes, padding, VARINT_PADDING);
}

uint32_t decode_item_count(const char **source)
{
    return read_varint(source);
}

void decode_items(const char **source, void *items, size_t count, size_t item_size)
{
    const char *cursor = *source;
    for (size_t offset = 0; offset < count * item_size; offset += sizeof(uint32_t)) {
        const uint32_t zigzag = read_varint(&cursor);
        const uint32_t word =
            (zigzag >> 1 ^ -(zigzag & 1))
            + (offset >= item_size ? load_item_word(items, offset - item_size) : 0);
        memcpy((char *)items + offset, &word, sizeof word);
    }
    *source = cursor;
}

/* Consecutive CIGAR operations are uncorrelated, so they are stored without differences. */
void encode_overlaps(const Overlaps *overlaps, Span range, ByteBuffer *bytes)
{
    const Overlap *records = overlaps->records.items;
    encode_items(records + range.start, get_span_length(range), sizeof *records, bytes);
    for (uint32_t i = range.start; i < range.end; i++) {
        const Span cigar = records[i].cigar;
        const CigarOp *ops = overlaps->cigar_ops.items;
        vec_reserve_more(bytes, get_span_length(cigar) * MAX_VARINT_BYTES + VARINT_PADDING);
        char *end = bytes->items + bytes->count;
        for (uint32_t op = cigar.start; op < cigar.end; op++)
            end = write_varint(end, ops[op].word);
        bytes->count = (size_t)(end - bytes->items);
    }
}

void decode_overlaps(const char **source, Overlaps *overlaps)
{
    const size_t first = overlaps->records.count;
    decode_vec(source, &overlaps->records);
    const char *cursor = *source;
    for (size_t i = first; i < overlaps->records.count; i++) {
        Span *cigar = &overlaps->records.items[i].cigar;
        const uint32_t start = (uint32_t)overlaps->cigar_ops.count;
        const uint32_t end = start + get_span_length(*cigar);
        vec_resize(&overlaps->cigar_ops, end);
        for (uint32_t op = start; op < end; op++)
            overlaps->cigar_ops.items[op].word = read_varint(&cursor);
        *cigar = (Span){start, end};
    }
    *source = cursor;
}

void encode_candidates(const Candidates *candidates, ByteBuffer *bytes)
{
    encode_vec(&candidates->pairs, bytes);
    encode_vec(&candidates->chains, bytes);
    encode_vec(&candidates->hits, bytes);
}

void decode_candidates(const char **source, Candidates *candidates)
{
    const size_t first_pair = candidates->pairs.count;
    const size_t first_chain = candidates->chains.count;
    const size_t first_hit = candidates->hits.count;
    decode_vec(source, &candidates->pairs);
    decode_vec(source, &candidates->chains);
    decode_vec(source, &candidates->hits);
    for (size_t i = first_pair; i < candidates->pairs.count; i++) {
        candidates->pairs.items[i].chain_start += first_chain;
        candidates->pairs.items[i].hit_start += first_hit;
    }
    for (size_t i = first_chain; i < candidates->chains.count; i++)
        candidates->chains.items[i].start += first_hit;
}
