/* Hash functions and a Bloom filter. */
#pragma once

/* Inlined, because typical keys are a few bytes long. */
#define XXH_INLINE_ALL
#include <xxhash.h>

#include "util/memory.h"
#include "util/numbers.h"

static inline uint64_t hash_bytes(const void *bytes, size_t size, uint64_t seed)
{
    return XXH3_64bits_withSeed(bytes, size, seed);
}

static inline uint64_t hash_word(uint64_t word, uint64_t seed)
{
    return hash_bytes(&word, sizeof word, seed);
}

/* A blocked Bloom filter: both bits of a key are in one word, so a lookup is one cache miss. */
typedef struct {
    Pages pages;
    uint64_t *words;
    uint32_t word_count;
} BloomFilter;

/* Free the filter with unmap_pages(&filter->pages). */
static inline void init_bloom_filter(BloomFilter *filter, uint64_t word_count)
{
    *filter = (BloomFilter){.word_count = (uint32_t)CLAMP(word_count, 1, UINT32_MAX)};
    map_pages(&filter->pages, filter->word_count * sizeof *filter->words);
    filter->words = filter->pages.start;
}

/* The address is monotonic in `hash`, so sorted hashes access memory sequentially. */
static inline uint64_t *get_bloom_word(const BloomFilter *filter, uint32_t hash)
{
    return &filter->words[reduce_hash(hash, filter->word_count)];
}

static inline uint64_t get_bloom_mask(uint64_t key)
{
    return UINT64_C(1) << key % 64 | UINT64_C(1) << key / 64 % 64;
}

/* `hash` selects the word, and the low 12 bits of `key` select the two bits. Thread-safe. */
static inline void add_bloom_key(BloomFilter *filter, uint32_t hash, uint64_t key)
{
    __atomic_fetch_or(get_bloom_word(filter, hash), get_bloom_mask(key), __ATOMIC_RELAXED);
}

static inline bool has_bloom_key(const BloomFilter *filter, uint32_t hash, uint64_t key)
{
    const uint64_t word = *get_bloom_word(filter, hash);
    return word >> key % 64 & word >> key / 64 % 64 & 1;
}
