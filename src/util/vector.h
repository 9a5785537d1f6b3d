/* Vector types, and the operations that C's operators lack. Only *_kernel.c files include this; the
 * build defines SIMD_TARGET and VECTOR_BYTES for each SimdTarget. */
#pragma once

#include "util/numbers.h"

#if VECTOR_BYTES == 64 && defined(__AVX512BW__)
#define VECTOR_AVX512 1
#elif VECTOR_BYTES == 32 && defined(__AVX2__)
#define VECTOR_AVX2 1
#elif VECTOR_BYTES == 16 && defined(__SSE2__)
#define VECTOR_SSE2 1
#endif
#ifdef __x86_64__
#include <immintrin.h>
#endif

#define KERNEL_PASTE(name, target) name##_##target
#define KERNEL_EXPAND(name, target) KERNEL_PASTE(name, target)
/* The name of a kernel's variant for the current target. */
#define KERNEL(name) KERNEL_EXPAND(name, SIMD_TARGET)

typedef uint8_t U8s __attribute__((vector_size(VECTOR_BYTES)));
typedef int16_t I16s __attribute__((vector_size(VECTOR_BYTES)));
typedef uint32_t U32s __attribute__((vector_size(VECTOR_BYTES)));
typedef int32_t I32s __attribute__((vector_size(VECTOR_BYTES)));
typedef float F32s __attribute__((vector_size(VECTOR_BYTES)));
typedef uint64_t U64s __attribute__((vector_size(VECTOR_BYTES)));
typedef int64_t I64s __attribute__((vector_size(VECTOR_BYTES)));

enum { LANES_32 = VECTOR_BYTES / 4, LANES_64 = VECTOR_BYTES / 8 };

ALWAYS_INLINE U8s vector_load(const void *source)
{
    U8s vector;
    memcpy(&vector, source, sizeof vector);
    return vector;
}

ALWAYS_INLINE void vector_store(void *destination, U8s vector)
{
    memcpy(destination, &vector, sizeof vector);
}

/* Selects the lanes of `if_set` where `mask` is all ones, and of `if_clear` where it is zero. */
#define vector_select(mask, if_set, if_clear) (((mask) & (if_set)) | (~(mask) & (if_clear)))

/* vector_select for U64s, in one instruction on AVX2. */
ALWAYS_INLINE U64s vector_blend(U64s mask, U64s if_set, U64s if_clear)
{
#if defined(VECTOR_AVX2)
    return (U64s)_mm256_blendv_pd((__m256d)if_clear, (__m256d)if_set, (__m256d)mask);
#else
    return vector_select(mask, if_set, if_clear);
#endif
}

/* Returns all ones in each lane that has the single bit in `bit` set. */
ALWAYS_INLINE U32s vector_has_bit(U32s lanes, U32s bit)
{
#if defined(VECTOR_AVX512)
    return (U32s)_mm512_movm_epi32(_mm512_test_epi32_mask((__m512i)lanes, (__m512i)bit));
#else
    return (U32s)((lanes & bit) == bit);
#endif
}

/* Each result lane has the low half of `a` in its low half, and that of `b` in its high half. */
ALWAYS_INLINE U64s vector_interleave_low(U64s a, U64s b)
{
#if defined(VECTOR_AVX2)
    return (U64s)_mm256_blend_epi32((__m256i)a, (__m256i)(b << 32), 0xaa);
#else
    return (a & UINT32_MAX) | b << 32;
#endif
}

ALWAYS_INLINE U64s vector_interleave_high(U64s a, U64s b)
{
#if defined(VECTOR_AVX2)
    return (U64s)_mm256_blend_epi32((__m256i)(a >> 32), (__m256i)b, 0xaa);
#else
    return a >> 32 | (b & ~(uint64_t)UINT32_MAX);
#endif
}

/* Applies the bitwise macro `formula` to three U64s. AVX-512 computes any such function with one
 * VPTERNLOG, which GCC does not reliably generate. */
#if defined(VECTOR_AVX512)
#define vector_ternary_logic(formula, a, b, c)                                 \
    ((U64s)_mm512_ternarylogic_epi64((__m512i)(a), (__m512i)(b), (__m512i)(c), \
                                     formula(0xf0, 0xcc, 0xaa) & 0xff))
#else
#define vector_ternary_logic(formula, a, b, c) formula(a, b, c)
#endif

ALWAYS_INLINE I16s vector_min_16(I16s a, I16s b)
{
#if defined(VECTOR_AVX512)
    return (I16s)_mm512_min_epi16((__m512i)a, (__m512i)b);
#elif defined(VECTOR_AVX2)
    return (I16s)_mm256_min_epi16((__m256i)a, (__m256i)b);
#elif defined(VECTOR_SSE2)
    return (I16s)_mm_min_epi16((__m128i)a, (__m128i)b);
#else
    return vector_select(a < b, a, b);
#endif
}

ALWAYS_INLINE I16s vector_max_16(I16s a, I16s b)
{
#if defined(VECTOR_AVX512)
    return (I16s)_mm512_max_epi16((__m512i)a, (__m512i)b);
#elif defined(VECTOR_AVX2)
    return (I16s)_mm256_max_epi16((__m256i)a, (__m256i)b);
#else
    return vector_select(a < b, b, a);
#endif
}

ALWAYS_INLINE I32s vector_min_32(I32s a, I32s b)
{
#if defined(VECTOR_AVX512)
    return (I32s)_mm512_min_epi32((__m512i)a, (__m512i)b);
#elif defined(VECTOR_AVX2)
    return (I32s)_mm256_min_epi32((__m256i)a, (__m256i)b);
#else
    return vector_select(a < b, a, b);
#endif
}

ALWAYS_INLINE I32s vector_max_32(I32s a, I32s b)
{
#if defined(VECTOR_AVX512)
    return (I32s)_mm512_max_epi32((__m512i)a, (__m512i)b);
#elif defined(VECTOR_AVX2)
    return (I32s)_mm256_max_epi32((__m256i)a, (__m256i)b);
#else
    return vector_select(a < b, b, a);
#endif
}

/* Returns the index of each lane's highest set bit, from its exponent as a float. Each value must
 * be between 1 and 2^24. */
ALWAYS_INLINE I32s vector_find_highest_bit(I32s lanes)
{
    return ((I32s) __builtin_convertvector(lanes, F32s) >> 23) - 127;
}

/* Multiplies each lane, which must fit 32 bits, by `factor`. */
ALWAYS_INLINE U64s vector_multiply_32(U64s lanes, uint32_t factor)
{
#if defined(VECTOR_AVX512)
    return (U64s)_mm512_mul_epu32((__m512i)lanes, _mm512_set1_epi64(factor));
#elif defined(VECTOR_AVX2)
    return (U64s)_mm256_mul_epu32((__m256i)lanes, _mm256_set1_epi64x(factor));
#else
    return lanes * factor;
#endif
}

/* Returns the top bit of byte i in bit i. */
ALWAYS_INLINE uint64_t vector_movemask_8(U8s bytes)
{
#if defined(VECTOR_AVX512)
    return _mm512_movepi8_mask((__m512i)bytes);
#elif defined(VECTOR_AVX2)
    return (uint32_t)_mm256_movemask_epi8((__m256i)bytes);
#elif defined(VECTOR_SSE2)
    return (uint32_t)_mm_movemask_epi8((__m128i)bytes);
#else
    uint64_t signs = 0;
    for (uint32_t lane = 0; lane < LANES_64; lane++) {
        /* The product gathers the eight bits in its top byte. */
        const uint64_t top_bits = ((U64s)bytes)[lane] & 0x8080808080808080;
        signs |= top_bits * 0x0002040810204081 >> 56 << (8 * lane);
    }
    return signs;
#endif
}

/* Sets bit i of the result if a[i] < b[i]. */
ALWAYS_INLINE uint64_t vector_compare_less_32(I32s a, I32s b)
{
#if defined(VECTOR_AVX512)
    return _mm512_cmplt_epi32_mask((__m512i)a, (__m512i)b);
#elif defined(VECTOR_AVX2)
    return (uint32_t)_mm256_movemask_ps((__m256)(a < b));
#elif defined(VECTOR_SSE2)
    return (uint32_t)_mm_movemask_ps((__m128)(a < b));
#else
    uint64_t less = 0;
    for (uint32_t lane = 0; lane < LANES_32; lane++)
        less |= (uint64_t)(a[lane] < b[lane]) << lane;
    return less;
#endif
}

/* Sets bit i of the result if lane i is negative. */
ALWAYS_INLINE uint64_t vector_movemask_64(I64s lanes)
{
#if defined(VECTOR_AVX512)
    return _mm512_movepi64_mask((__m512i)lanes);
#elif defined(VECTOR_AVX2)
    return (uint32_t)_mm256_movemask_pd((__m256d)lanes);
#else
    uint64_t signs = 0;
    for (uint32_t lane = 0; lane < LANES_64; lane++)
        signs |= (uint64_t)(lanes[lane] < 0) << lane;
    return signs;
#endif
}

#if defined(VECTOR_AVX512) || defined(VECTOR_AVX2)
/* Byte i of the result is byte indices[i] of its 128-bit lane of `table`. */
ALWAYS_INLINE U64s vector_shuffle_bytes(U64s table, U64s indices)
{
#if defined(VECTOR_AVX512)
    return (U64s)_mm512_shuffle_epi8((__m512i)table, (__m512i)indices);
#else
    return (U64s)_mm256_shuffle_epi8((__m256i)table, (__m256i)indices);
#endif
}

ALWAYS_INLINE U64s vector_make_table(uint64_t first_bytes, uint64_t last_bytes)
{
    U64s table = {};
    for (uint32_t lane = 0; lane < LANES_64; lane++)
        table[lane] = lane % 2 == 0 ? first_bytes : last_bytes;
    return table;
}
#endif

/* Returns the number of set bits in each byte. */
ALWAYS_INLINE U64s vector_popcount_8(U64s words)
{
    const uint64_t nibbles = 0x0f0f0f0f0f0f0f0f;
#if defined(VECTOR_AVX512) || defined(VECTOR_AVX2)
    const U64s ones = vector_make_table(0x0302020102010100, 0x0403030203020201);
    return vector_shuffle_bytes(ones, words & nibbles)
           + vector_shuffle_bytes(ones, words >> 4 & nibbles);
#else
    words -= words >> 1 & 0x5555555555555555;
    words = (words & 0x3333333333333333) + (words >> 2 & 0x3333333333333333);
    return (words + (words >> 4)) & nibbles;
#endif
}

ALWAYS_INLINE U64s vector_reverse_bits_64(U64s words)
{
    const uint64_t nibbles = 0x0f0f0f0f0f0f0f0f;
#if defined(VECTOR_AVX512) || defined(VECTOR_AVX2)
    const U64s reversed = vector_make_table(0x0e060a020c040800, 0x0f070b030d050901);
    words = vector_shuffle_bytes(words, vector_make_table(0x0001020304050607, 0x08090a0b0c0d0e0f));
    return vector_shuffle_bytes(reversed << 4, words & nibbles)
           | vector_shuffle_bytes(reversed, words >> 4 & nibbles);
#else
    words = words >> 32 | words << 32;
    words = (words >> 16 & 0x0000ffff0000ffff) | (words & 0x0000ffff0000ffff) << 16;
    words = (words >> 8 & 0x00ff00ff00ff00ff) | (words & 0x00ff00ff00ff00ff) << 8;
    words = (words >> 4 & nibbles) | (words & nibbles) << 4;
    words = (words >> 2 & 0x3333333333333333) | (words & 0x3333333333333333) << 2;
    return (words >> 1 & 0x5555555555555555) | (words & 0x5555555555555555) << 1;
#endif
}

ALWAYS_INLINE U32s vector_reverse_bits_32(U32s words)
{
    const U64s swapped = vector_reverse_bits_64((U64s)words);
    return (U32s)(swapped >> 32 | swapped << 32);
}

/* Lane i of the result is lane indices[i] % LANES_32 of `lanes`. */
ALWAYS_INLINE U32s vector_permute_32(U32s lanes, U32s indices)
{
#if defined(VECTOR_AVX512)
    return (U32s)_mm512_permutexvar_epi32((__m512i)indices, (__m512i)lanes);
#elif defined(VECTOR_AVX2)
    return (U32s)_mm256_permutevar8x32_epi32((__m256i)lanes, (__m256i)indices);
#else
    U32s permuted = {};
    for (uint32_t lane = 0; lane < LANES_32; lane++)
        permuted[lane] = lanes[indices[lane] % LANES_32];
    return permuted;
#endif
}

ALWAYS_INLINE I32s vector_get_lane_indices(void)
{
    static const int32_t indices[] = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
    return (I32s)vector_load(indices);
}

ALWAYS_INLINE I32s vector_broadcast_last(I32s lanes)
{
    return (I32s)vector_permute_32((U32s)lanes, (U32s){0} + (LANES_32 - 1));
}

/* Returns the inclusive prefix sums of the lanes. */
ALWAYS_INLINE I32s vector_prefix_sum(I32s lanes)
{
#pragma GCC unroll 4
    for (int32_t step = 1; step < LANES_32; step *= 2) {
        const I32s indices = vector_get_lane_indices() - step;
        lanes += (I32s)vector_permute_32((U32s)lanes, (U32s)indices) & (indices >= 0);
    }
    return lanes;
}

/* Packs the lanes that `bits` selects into the lowest lanes. The others are unspecified. */
ALWAYS_INLINE I32s vector_compress_32(I32s lanes, uint64_t bits)
{
#if defined(VECTOR_AVX512)
    return (I32s)_mm512_mask_compress_epi32((__m512i)lanes, (uint16_t)bits, (__m512i)lanes);
#elif defined(VECTOR_AVX2)
    /* For each 4-bit value, the indices of its set bits, one per nibble, lowest first. */
    static const uint16_t lists[] = {0x0, 0x0,  0x1,  0x10,  0x2,  0x20,  0x21,  0x210,
                                     0x3, 0x30, 0x31, 0x310, 0x32, 0x320, 0x321, 0x3210};
    const uint32_t list =
        lists[bits % 16] | (lists[bits / 16] + 0x4444U) << 4 * count_set_bits(bits % 16);
    return (I32s)vector_permute_32((U32s)lanes, list >> (U32s)(4 * vector_get_lane_indices()));
#else
    I32s compressed = {};
    for (uint32_t lane = 0, count = 0; lane < LANES_32; count += bits >> lane++ & 1)
        compressed[count] = lanes[lane];
    return compressed;
#endif
}

/* Loads the four bytes at `source` + i into lane i. Reads up to 2 * VECTOR_BYTES bytes. */
ALWAYS_INLINE U32s vector_load_sliding(const char *source)
{
#if defined(VECTOR_AVX512) || defined(VECTOR_AVX2)
    U32s indices = {}; /* each 128-bit lane receives the 8 bytes that it needs */
    for (uint32_t lane = 0; lane < LANES_32; lane++)
        indices[lane] = lane / 4 + lane % 4;
    const U64s bytes = (U64s)vector_permute_32((U32s)vector_load(source), indices);
    return (U32s)vector_shuffle_bytes(bytes,
                                      vector_make_table(0x0403020103020100, 0x0605040305040302));
#else
    U32s words = {};
    for (uint32_t lane = 0; lane < LANES_32; lane++)
        words[lane] = (uint32_t)load_word(source + lane);
    return words;
#endif
}

/* Byte i is all ones if bit i is set. */
ALWAYS_INLINE U8s vector_expand_bits(uint64_t bits)
{
#if defined(VECTOR_AVX512)
    return (U8s)_mm512_movm_epi8(bits);
#elif defined(VECTOR_AVX2)
    const uint64_t ones = 0x0101010101010101;
    const U8s bytes = (U8s)vector_shuffle_bytes((U64s)_mm256_set1_epi32((int)bits),
                                                (U64s){0, ones, 2 * ones, 3 * ones});
    const U8s masks = (U8s)((U64s){0} + 0x8040201008040201);
    return (U8s)((bytes & masks) == masks);
#else
    U64s copies = {};
    for (uint32_t lane = 0; lane < LANES_64; lane++)
        copies[lane] = (bits >> 8 * lane & UINT8_MAX) * 0x0101010101010101;
    return (U8s)((U8s)(copies & 0x8040201008040201) != 0);
#endif
}

/* Writes `first` + i to `list` for each set bit i, and returns the count. `list` needs capacity for
 * 16 extra entries. */
ALWAYS_INLINE size_t vector_list_bits(uint64_t bits, uint32_t first, uint32_t *list)
{
    const size_t count = count_set_bits(bits);
#if defined(VECTOR_AVX512)
    const U32s indices = {0, 1, 2, 3, 4, 5, 6, 7, 8, 9, 10, 11, 12, 13, 14, 15};
#pragma GCC unroll 4
    for (uint32_t bit = 0; bit < 64; bit += LANES_32) {
        const __m512i all = (__m512i)(indices + (first + bit));
        vector_store(list, (U8s)_mm512_mask_compress_epi32(all, (uint16_t)(bits >> bit), all));
        list += count_set_bits((uint16_t)(bits >> bit));
    }
#else
    /* Always four entries per iteration, because a branch per bit would be mispredicted. */
    for (size_t offset = 0; offset < count; offset += 4) {
#pragma GCC unroll 4
        for (size_t i = 0; i < 4; i++, bits &= bits - 1)
            list[offset + i] = first + count_trailing_zeros(bits | UINT64_C(1) << 63);
    }
#endif
    return count;
}

/* Applies PEXT with `mask` to each lane of `a` and `b`. Each bit shifts right by the number of
 * zeros in `mask` below it, one binary digit of that number per step. The PEXT instruction needs
 * hundreds of cycles on AMD processors before Zen 3. */
ALWAYS_INLINE void vector_extract_bits(U64s mask, U64s *a, U64s *b)
{
    U64s zeros = ~mask << 1;
    *a &= mask;
    *b &= mask;
#pragma GCC unroll 6
    for (uint32_t step = 1; step < 64; step *= 2) {
        U64s parity = zeros;
#pragma GCC unroll 6
        for (uint32_t shift = 1; shift < 64; shift *= 2)
            parity ^= parity << shift;
        *a = (*a & parity) >> step | (*a & ~parity);
        *b = (*b & parity) >> step | (*b & ~parity);
        zeros &= ~parity;
    }
}
