/* Packed DNA: two bits per base, stored as two bit planes.
 *
 *            A  C  T  G
 *     low    0  1  0  1      complementing inverts only `high`
 *     high   0  0  1  1
 *
 * A sequence that contains N or another IUPAC ambiguity code has a third plane that flags them. */
#pragma once

#include "util/numbers.h"
#include "util/runtime.h"
#include "util/text.h"

constexpr int MAX_SEQUENCE_LENGTH = 500'000'000;
/* Bytes that unpack_dna may write after its output. */
constexpr int UNPACK_PADDING = 64;
/* Bytes before and after the planes, so that word loads may overrun them. */
constexpr int DNA_PADDING = 16;

typedef enum { STRAND_FORWARD, STRAND_REVERSE } Strand;
typedef enum { PLANE_LOW, PLANE_HIGH, PLANE_AMBIGUOUS, PLANE_COUNT } Plane;

/* A non-owning view of a packed sequence. */
typedef struct {
    const uint8_t *packed;
    uint32_t length;
    bool has_ambiguous;
} Dna;

/* 64 consecutive bases, with the first in bit 0. */
typedef struct {
    uint64_t low, high, ambiguous;
} DnaWord;

static inline Strand get_opposite_strand(Strand strand)
{
    return strand == STRAND_FORWARD ? STRAND_REVERSE : STRAND_FORWARD;
}

/* Sizes and offsets are in bytes, for a sequence of `length` bases. */
static inline size_t get_plane_size(uint32_t length)
{
    return divide_round_up(length, 64) * sizeof(uint64_t);
}

static inline size_t get_plane_offset(uint32_t length, Plane plane)
{
    return DNA_PADDING + plane * get_plane_size(length);
}

static inline size_t get_packed_size(uint32_t length, bool has_ambiguous)
{
    return get_plane_offset(length, has_ambiguous ? PLANE_COUNT : PLANE_AMBIGUOUS) + DNA_PADDING;
}

static inline const uint8_t *get_plane(const Dna *dna, Plane plane)
{
    return dna->packed + get_plane_offset(dna->length, plane);
}

/* Returns 64 bits of `plane` from `position` on `strand`. Reverses but does not complement them. */
static inline uint64_t load_dna_plane_bits(const Dna *dna, Plane plane, Strand strand,
                                           int64_t position)
{
    const uint8_t *padded_plane = get_plane(dna, plane) - DNA_PADDING;
    /* The strand is unpredictable, so a mask is faster than a branch. */
    const uint64_t reverse_mask = -(uint64_t)strand;
    const uint64_t start =
        ((uint64_t)position ^ reverse_mask) + ((dna->length - UINT64_C(63)) & reverse_mask);
    const uint64_t bits = load_bits(padded_plane, start + UINT64_C(8) * DNA_PADDING);
    return bits ^ ((bits ^ reverse_bits(bits)) & reverse_mask);
}

/* Returns 64 bases from `position` on `strand`, where -64 <= position <= length. Bits outside the
 * sequence are unspecified. */
static inline DnaWord load_dna_word(const Dna *dna, Strand strand, int64_t position)
{
    const uint64_t high = load_dna_plane_bits(dna, PLANE_HIGH, strand, position);
    return (DnaWord){
        .low = load_dna_plane_bits(dna, PLANE_LOW, strand, position),
        .high = high ^ -(uint64_t)strand,
        .ambiguous =
            dna->has_ambiguous ? load_dna_plane_bits(dna, PLANE_AMBIGUOUS, strand, position) : 0,
    };
}

/* Packs up to MAX_SEQUENCE_LENGTH `chars` of either case, with U as T. `packed` must have capacity
 * get_packed_size(chars.length, true). Fails on a character that is not an IUPAC base. */
[[nodiscard]] bool pack_dna(SimdTarget simd, StringView chars, uint8_t *packed, Dna *dna,
                            Error *error);

/* Writes `span` of `strand` to `chars` in upper case, with `ambiguous_char` for each ambiguous
 * base. `chars` needs UNPACK_PADDING extra bytes. */
void unpack_dna(SimdTarget simd, const Dna *dna, Strand strand, Span span, char ambiguous_char,
                char *chars);

/* Returns the number of set bits in `plane`, which `dna` must have. */
uint32_t count_plane_bits(const Dna *dna, Plane plane);

uint32_t count_gc_bases(const Dna *dna, Span span);

/* Returns the homopolymer-compressed length of `span`. */
uint32_t count_homopolymers(const Dna *dna, Span span);

/* True for a base or an ambiguity code, in either case. */
bool is_iupac_base(char character);

/* Returns the complement of an IUPAC base in the same case, and any other byte unchanged. */
char complement_base(char character);

/* Packs up to `word_count` words of 64 `chars`, and stops before the first word that contains a
 * character other than ACGTU. Returns the number of words packed. */
typedef size_t PackKernel(const char *chars, size_t word_count, uint8_t *low, uint8_t *high);
SIMD_DECLARE(PackKernel, pack_dna_words);

typedef void UnpackKernel(const Dna *dna, Strand strand, Span span, char ambiguous_char,
                          char *chars);
SIMD_DECLARE(UnpackKernel, unpack_dna_words);
