/* Radix sort and binary search. */
#pragma once

#include <stddef.h>

#include "util/numbers.h"

constexpr int RADIX_MAX_DIGIT_BITS = 13;

/* Returns the digit width that divides `key_bits` evenly among the passes. Small inputs get narrow
 * digits, because each pass also iterates over one counter per digit value. */
static inline uint32_t get_radix_digit_bits(size_t count, uint32_t key_bits)
{
    const uint32_t max_bits = CLAMP(get_bit_width(count), 6, RADIX_MAX_DIGIT_BITS);
    const uint32_t pass_count = (key_bits + max_bits - 1) / max_bits;
    return pass_count == 0 ? 1 : (key_bits + pass_count - 1) / pass_count;
}

/* Replaces `counts` with their exclusive prefix sums. Returns the total. */
static inline size_t convert_counts_to_offsets(size_t *counts, size_t length)
{
    size_t total = 0;
    for (size_t i = 0; i < length; i++) {
        const size_t count = counts[i];
        counts[i] = total;
        total += count;
    }
    return total;
}

/* Defines a stable LSD radix sort on the low `key_bits` bits of get_key(const Item *):
 *
 *     static Item *name(Item *items, Item *scratch, size_t count, uint32_t key_bits);
 *
 * `scratch` must have capacity `count`. Returns the array that holds the sorted items, which is
 * either `items` or `scratch`. */
// NOLINTBEGIN(bugprone-macro-parentheses): Item is a type
#define DEFINE_RADIX_SORT(name, Item, get_key)                                         \
    [[maybe_unused]] static Item *name(Item *items, Item *scratch, size_t count,       \
                                       uint32_t key_bits)                              \
    {                                                                                  \
        const uint32_t digit_bits = get_radix_digit_bits(count, key_bits);             \
        for (uint32_t shift = 0; count > 1 && shift < key_bits; shift += digit_bits) { \
            const uint64_t mask = make_low_mask(MIN(digit_bits, key_bits - shift));    \
            size_t offsets[1 << RADIX_MAX_DIGIT_BITS];                                 \
            for (size_t digit = 0; digit <= mask; digit++)                             \
                offsets[digit] = 0;                                                    \
            for (size_t i = 0; i < count; i++)                                         \
                offsets[get_key(&items[i]) >> shift & mask]++;                         \
            convert_counts_to_offsets(offsets, mask + 1);                              \
            for (size_t i = 0; i < count; i++)                                         \
                scratch[offsets[get_key(&items[i]) >> shift & mask]++] = items[i];     \
            Item *const sorted = scratch;                                              \
            scratch = items;                                                           \
            items = sorted;                                                            \
        }                                                                              \
        return items;                                                                  \
    }
// NOLINTEND(bugprone-macro-parentheses)

DEFINE_RADIX_SORT(sort_words, uint64_t, load_word)

/* A qsort comparator for items whose first member is a uint64_t. */
static inline int compare_words(const void *a, const void *b)
{
    return COMPARE(*(const uint64_t *)a, *(const uint64_t *)b);
}

/* Binary search. Evaluates to the first `index` in [0, count) for which `predicate` is false, or to
 * `count`. The predicate must be true on a prefix of the range, and false on the remainder:
 *
 *     PARTITION_POINT(site_count, i, sites[i].position < start) */
// NOLINTBEGIN(bugprone-macro-parentheses): `index` is a declarator
#define PARTITION_POINT(count, index, predicate)                        \
    __extension__({                                                     \
        size_t search_low = 0;                                          \
        for (size_t search_high = (count); search_low < search_high;) { \
            const size_t index = (search_low + search_high) / 2;        \
            if (predicate)                                              \
                search_low = index + 1;                                 \
            else                                                        \
                search_high = index;                                    \
        }                                                               \
        search_low;                                                     \
    })
// NOLINTEND(bugprone-macro-parentheses)

/* Returns the index of the first of `count` sorted `words` that is >= `value`, or `count`. */
static inline size_t find_lower_bound(const uint64_t *words, size_t count, uint64_t value)
{
    return PARTITION_POINT(count, i, words[i] < value);
}

/* Returns the index range of the sorted `words` whose values are in `values`. */
static inline Span find_word_range(const uint64_t *words, size_t count, Span values)
{
    return (Span){(uint32_t)find_lower_bound(words, count, values.start),
                  (uint32_t)find_lower_bound(words, count, values.end)};
}
