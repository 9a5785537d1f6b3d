/* A copy of part of a slice in forward order, for either strand, so that a kernel can load it
 * without bit reversal. For *_kernel.c files only. */
#pragma once

#include "align/band.h"
#include "util/vector.h"

constexpr size_t BUFFER_BYTES = 256;
/* Reserves one word each for the bit offset, a load and a wavefront step that start in range. */
constexpr uint32_t BUFFER_BASES = 8 * BUFFER_BYTES - 192;

/* Starts at a byte boundary of the read. A vector load may start at any base; its bits beyond
 * BUFFER_BYTES are unspecified. */
typedef struct {
    alignas(VECTOR_BYTES) uint8_t planes[PLANE_COUNT][BUFFER_BYTES + VECTOR_BYTES];
} SliceBuffer;

ALWAYS_INLINE U64s reverse_vector_bits(U64s words)
{
    const U32s indices = (U32s)vector_get_lane_indices() ^ (LANES_32 - 2);
    return vector_reverse_bits_64((U64s)vector_permute_32((U32s)words, indices));
}

/* Loads the vector at `offset` bytes after `origin` or, if `is_reverse`, before it. Words that
 * start at or beyond `size` are zero; the others may extend into the plane's padding. */
ALWAYS_INLINE U64s load_plane_vector(const uint8_t *origin, size_t offset, size_t size,
                                     bool is_reverse)
{
    if (offset + VECTOR_BYTES <= size)
        return is_reverse ? reverse_vector_bits((U64s)vector_load(origin - offset - VECTOR_BYTES))
                          : (U64s)vector_load(origin + offset);
    U64s words = {0};
#pragma GCC unroll 8
    for (uint32_t lane = 0; lane < LANES_64; lane++, offset += sizeof(uint64_t)) {
        if (offset >= size)
            break;
        words[lane] = load_word(is_reverse ? origin - offset - sizeof(uint64_t) : origin + offset);
    }
    return is_reverse ? vector_reverse_bits_64(words) : words;
}

/* Copies the bytes from `origin` or, if `is_reverse`, those before it with their bits reversed. */
ALWAYS_INLINE void copy_plane(uint8_t *out, const uint8_t *origin, size_t size, bool is_reverse,
                              uint64_t xor_mask)
{
#pragma GCC unroll 4
    for (size_t offset = 0; offset < BUFFER_BYTES; offset += CACHE_LINE)
        prefetch_offset(origin, is_reverse ? -(int64_t)(BUFFER_BYTES + CACHE_LINE + offset)
                                           : (int64_t)(BUFFER_BYTES + offset));
    for (size_t offset = 0; offset < BUFFER_BYTES; offset += VECTOR_BYTES)
        vector_store(out + offset,
                     (U8s)(load_plane_vector(origin, offset, size, is_reverse) ^ xor_mask));
}

/* Fills `buffer` from `position` of the slice. Returns the offset of that base in the buffer. */
ALWAYS_INLINE uint32_t fill_slice_buffer(SliceBuffer *buffer, DnaSlice slice, uint32_t position,
                                         bool has_ambiguous)
{
    slice.start += position;
    const Dna *dna = slice.dna;
    const uint32_t bit_offset = get_bit_offset(&slice);
    const bool is_reverse = slice.strand == STRAND_REVERSE;
    const size_t byte = (is_reverse ? dna->length - slice.start + bit_offset : slice.start) / 8;
    const size_t size = is_reverse ? byte : get_plane_size(dna->length) - byte;
    copy_plane(buffer->planes[PLANE_LOW], get_plane(dna, PLANE_LOW) + byte, size, is_reverse, 0);
    copy_plane(buffer->planes[PLANE_HIGH], get_plane(dna, PLANE_HIGH) + byte, size, is_reverse,
               is_reverse ? UINT64_MAX : 0);
    if (has_ambiguous && dna->has_ambiguous)
        copy_plane(buffer->planes[PLANE_AMBIGUOUS], get_plane(dna, PLANE_AMBIGUOUS) + byte, size,
                   is_reverse, 0);
    else if (has_ambiguous)
        memset(buffer->planes[PLANE_AMBIGUOUS], 0, BUFFER_BYTES);
    return bit_offset;
}

ALWAYS_INLINE U64s load_buffer_vector(const SliceBuffer *buffer, Plane plane, uint32_t position)
{
    const uint8_t *bytes = buffer->planes[plane] + position / 8;
    return (U64s)vector_load(bytes) >> position % 8
           | (U64s)vector_load(bytes + 1) << (8 - position % 8);
}

/* Returns the 64 - `bit` bases from position 8 * `byte` + `bit`. */
ALWAYS_INLINE DnaWord load_buffer_word(const SliceBuffer *buffer, size_t byte, uint32_t bit,
                                       bool has_ambiguous)
{
    return (DnaWord){load_word(buffer->planes[PLANE_LOW] + byte) >> bit,
                     load_word(buffer->planes[PLANE_HIGH] + byte) >> bit,
                     has_ambiguous ? load_word(buffer->planes[PLANE_AMBIGUOUS] + byte) >> bit : 0};
}
