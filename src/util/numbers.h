/* Integer arithmetic, half-open intervals and bit manipulation. */
#pragma once

#include <stdint.h>
#include <string.h>

#define MIN(a, b) ((a) < (b) ? (a) : (b))
#define MAX(a, b) ((a) > (b) ? (a) : (b))
#define CLAMP(value, low, high) MIN(MAX(value, low), high)
/* -1, 0 or 1, for qsort comparators. */
#define COMPARE(a, b) (((a) > (b)) - ((a) < (b)))
#define ARRAY_LENGTH(array) (sizeof(array) / sizeof((array)[0]))
#define ALWAYS_INLINE static inline __attribute__((always_inline))

constexpr uint64_t KIB = UINT64_C(1) << 10;
constexpr uint64_t MIB = UINT64_C(1) << 20;
constexpr uint64_t GIB = UINT64_C(1) << 30;

/* A zero-based, half-open interval. */
typedef struct {
    uint32_t start, end;
} Span;

static inline uint32_t get_span_length(Span span)
{
    return span.end - span.start;
}

/* Converts `span` to the coordinates of the opposite strand of a sequence of `length`. */
static inline Span reverse_span(Span span, uint32_t length)
{
    return (Span){length - span.end, length - span.start};
}

static inline uint32_t get_intersection_length(Span a, Span b)
{
    const uint32_t start = MAX(a.start, b.start);
    const uint32_t end = MIN(a.end, b.end);
    return end > start ? end - start : 0;
}

/* The result is empty if the spans are disjoint. */
static inline Span intersect_spans(Span a, Span b)
{
    const uint32_t start = MAX(a.start, b.start);
    return (Span){start, start + get_intersection_length(a, b)};
}

static inline uint64_t divide_round_up(uint64_t value, uint64_t divisor)
{
    return (value + divisor - 1) / divisor;
}

static inline uint32_t get_abs_difference(uint32_t a, uint32_t b)
{
    return a > b ? a - b : b - a;
}

/* Maps `hash` monotonically to [0, count), without a division. */
static inline uint32_t reduce_hash(uint32_t hash, uint32_t count)
{
    return (uint32_t)((uint64_t)hash * count >> 32);
}

/* Returns the number of bits needed to represent `value`; 0 for 0. */
static inline uint32_t get_bit_width(uint64_t value)
{
    return value == 0 ? 0 : 64 - (uint32_t)__builtin_clzll(value);
}

static inline uint32_t count_set_bits(uint64_t word)
{
#if defined(__x86_64__) && !defined(__POPCNT__)
    /* Without POPCNT, the builtin is a call into libgcc. */
    word -= word >> 1 & 0x5555555555555555;
    word = (word & 0x3333333333333333) + (word >> 2 & 0x3333333333333333);
    return (uint32_t)(((word + (word >> 4)) & 0x0f0f0f0f0f0f0f0f) * 0x0101010101010101 >> 56);
#else
    return (uint32_t)__builtin_popcountll(word);
#endif
}

/* `word` must not be 0. */
static inline uint32_t count_trailing_zeros(uint64_t word)
{
    return (uint32_t)__builtin_ctzll(word);
}

/* Returns a word whose lowest min(bit_count, 64) bits are set. */
static inline uint64_t make_low_mask(uint64_t bit_count)
{
    return bit_count >= 64 ? UINT64_MAX : (UINT64_C(1) << bit_count) - 1;
}

static inline uint64_t reverse_bits(uint64_t word)
{
    word = __builtin_bswap64(word);
    word = (word >> 4 & 0x0f0f0f0f0f0f0f0f) | (word & 0x0f0f0f0f0f0f0f0f) << 4;
    word = (word >> 2 & 0x3333333333333333) | (word & 0x3333333333333333) << 2;
    return (word >> 1 & 0x5555555555555555) | (word & 0x5555555555555555) << 1;
}

static inline bool get_bit(const uint8_t *bits, uint32_t index)
{
    return bits[index / 8] >> index % 8 & 1;
}

static inline void set_bit(uint8_t *bits, uint32_t index, bool value)
{
    const uint32_t shift = index % 8;
    bits[index / 8] = (uint8_t)((bits[index / 8] & ~(1U << shift)) | (unsigned)value << shift);
}

/* Unaligned 64-bit access. `configure` rejects big-endian hosts. */
static inline uint64_t load_word(const void *source)
{
    uint64_t word;
    memcpy(&word, source, sizeof word);
    return word;
}

static inline void store_word(void *destination, uint64_t word)
{
    memcpy(destination, &word, sizeof word);
}

/* Returns the 64 bits that start at `bit_offset`. Reads nine bytes. */
static inline uint64_t load_bits(const uint8_t *bits, uint64_t bit_offset)
{
    const uint8_t *bytes = bits + bit_offset / 8;
    const uint32_t shift = bit_offset % 8;
    return load_word(bytes) >> shift | (uint64_t)bytes[8] << 1 << (63 - shift);
}

/* A varint of n bytes has its length in unary in its lowest n bits, so that it is written and read
 * as one little-endian word, without a branch. Both access up to VARINT_PADDING bytes. */
constexpr size_t MAX_VARINT_BYTES = 5;
constexpr size_t VARINT_PADDING = sizeof(uint64_t);

static inline char *write_varint(char *destination, uint32_t value)
{
    /* The comparisons avoid BSR, which is slow on AMD. */
    const uint32_t extra_size = value < 1 << 14 ? value >= 1 << 7 : get_bit_width(value >> 1) / 7;
    const uint64_t word = (2 * (uint64_t)value + 1) << extra_size;
    memcpy(destination, &word, sizeof word);
    return destination + 1 + extra_size;
}

static inline uint32_t read_varint(const char **source)
{
    uint64_t word;
    memcpy(&word, *source, sizeof word);
    const uint32_t size = count_trailing_zeros(word) + 1;
    *source += size;
    return (uint32_t)((word & ((UINT64_C(1) << 8 * size) - 1)) >> size);
}
