/* An interval of one strand of a packed sequence: the input of all DNA alignment functions. */
#pragma once

#include "seq/dna.h"

/* The bases that one unaligned 64-bit load provides from any bit offset. */
constexpr uint32_t BASES_PER_LOAD = 56;

/* `start` is a position on `strand`. */
typedef struct {
    const Dna *dna;
    Strand strand;
    uint32_t start, length;
} DnaSlice;

/* Returns the `length` bases after `position` on `strand` or, if not `is_forward`, the reverse
 * complement of those before it. */
static inline DnaSlice make_dna_slice(const Dna *dna, Strand strand, uint32_t position,
                                      uint32_t length, bool is_forward)
{
    return is_forward
               ? (DnaSlice){dna, strand, position, length}
               : (DnaSlice){dna, get_opposite_strand(strand), dna->length - position, length};
}

static inline bool has_ambiguous_bases(const DnaSlice *a, const DnaSlice *b)
{
    return a->dna->has_ambiguous || b->dna->has_ambiguous;
}

static inline DnaWord load_slice_word(const DnaSlice *slice, int64_t position)
{
    return load_dna_word(slice->dna, slice->strand, slice->start + position);
}

/* Returns one bit per position, set where the bases differ or either is ambiguous. */
static inline uint64_t find_mismatches(DnaWord a, DnaWord b)
{
    return (a.low ^ b.low) | (a.high ^ b.high) | a.ambiguous | b.ambiguous;
}

/* Returns the 64 bases from `position` in storage order: on the reverse strand they are not
 * complemented, and the first is in bit 63. Bit reversal dominates the cost of load_slice_word(),
 * so callers use this to reverse fewer words, or several in one vector. */
ALWAYS_INLINE DnaWord load_stored_slice_word(const DnaSlice *slice, int64_t position)
{
    const Dna *dna = slice->dna;
    const uint64_t reverse = -(uint64_t)slice->strand;
    const uint64_t first = ((uint64_t)(slice->start + position) ^ reverse)
                           + ((dna->length - UINT64_C(63)) & reverse) + UINT64_C(8) * DNA_PADDING;
    const size_t size = get_plane_size(dna->length);
    return (DnaWord){load_bits(dna->packed, first), load_bits(dna->packed + size, first),
                     dna->has_ambiguous ? load_bits(dna->packed + 2 * size, first) : 0};
}

/* Random access to single bases, for callers that read too few to unpack the slice. */
typedef struct {
    const uint8_t *packed;
    size_t plane_size;
    uint32_t first_bit;
    uint32_t reverse_mask; /* all ones on the reverse strand */
    bool has_ambiguous;
} SliceReader;

static inline SliceReader make_slice_reader(const DnaSlice *slice)
{
    const Dna *dna = slice->dna;
    const bool is_reverse = slice->strand == STRAND_REVERSE;
    return (SliceReader){dna->packed, get_plane_size(dna->length),
                         8 * DNA_PADDING + (is_reverse ? dna->length - slice->start : slice->start),
                         -(uint32_t)is_reverse, dna->has_ambiguous};
}

static inline bool get_slice_bit(const SliceReader *reader, Plane plane, uint32_t position)
{
    return get_bit(reader->packed + plane * reader->plane_size,
                   reader->first_bit + (position ^ reader->reverse_mask));
}

/* Returns A, C, G, T or N. `position` may equal the slice's length. */
static inline char get_slice_char(const SliceReader *reader, uint32_t position)
{
    if (reader->has_ambiguous && get_slice_bit(reader, PLANE_AMBIGUOUS, position))
        return 'N';
    const uint32_t high = (get_slice_bit(reader, PLANE_HIGH, position) ^ reader->reverse_mask) & 1;
    return "ACTG"[2 * high + get_slice_bit(reader, PLANE_LOW, position)];
}

/* unpack_dna() for a slice. */
static inline void unpack_slice(SimdTarget simd, const DnaSlice *slice, char ambiguous_char,
                                char *chars)
{
    unpack_dna(simd, slice->dna, slice->strand, (Span){slice->start, slice->start + slice->length},
               ambiguous_char, chars);
}

/* Prefetches the start of the slice in the low and high bit planes. */
static inline void prefetch_slice(const DnaSlice *slice, int32_t cache_line_count)
{
    const bool is_forward = slice->strand == STRAND_FORWARD;
    const int64_t offset = (is_forward ? slice->start : slice->dna->length - slice->start) / 8;
    const int64_t step = is_forward ? CACHE_LINE : -(int64_t)CACHE_LINE;
    for (int32_t i = 0; i < cache_line_count; i++) {
        prefetch_offset(get_plane(slice->dna, PLANE_LOW), offset + i * step);
        prefetch_offset(get_plane(slice->dna, PLANE_HIGH), offset + i * step);
    }
}
