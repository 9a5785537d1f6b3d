/* Aggregates over all seeds that share a key, and writes the result to each of those seeds. */
#pragma once

#include "partition/scatter.h"

/* The next three functions need about four bytes per seed. If that exceeds `memory_limit`, they
 * make several passes over ranges of keys.  */

/* Sets Seed.count in the whole table, and returns the number of keys that occur more than once.
 * Advances the current stage by the number of seeds. */
uint64_t count_seed_keys(const SeedTable *table, const Runtime *runtime, uint64_t memory_limit);

/* A majority vote on SEED_REPETITIVE among the seeds of each key that occurs at least `min_count`
 * times. For a key that occurs more than `frequent_count` times, over 1/`quorum` of them suffice.
 */
typedef struct {
    uint32_t min_count, frequent_count, quorum;
} VoteRule;

void vote_on_repetitive_keys(const SeedTable *table, const Runtime *runtime, uint64_t memory_limit,
                             VoteRule rule);

/* Clears SEED_REPETITIVE on each key that occurs at most `max_count` times in the sequences whose
 * entry in `labels` is not NO_LABEL. Skips seeds whose count is below `min_count`. */
void unflag_rare_keys(const SeedTable *table, const Runtime *runtime, uint64_t memory_limit,
                      uint32_t min_count, const uint32_t *labels, uint32_t max_count);

typedef struct {
    uint32_t key, count; /* `count` is 0 in an empty slot */
} KeySlot;

/* An open-addressing table of key counts, in which slots are nearly sorted by key. Empty when
 * zeroed. */
typedef struct {
    VEC(KeySlot) slots;
    uint32_t distinct_count;
} KeyTable;

/* Counts `keys`, whose upper 31 bits must be uniformly distributed, and replaces those bits by the
 * index of the key's slot. Bit 0 is preserved. `expected` estimates the number of distinct keys. */
void count_distinct_keys(KeyTable *table, uint32_t *keys, uint32_t count, uint64_t expected);

static inline uint32_t get_key_slot(uint32_t counted_key)
{
    return counted_key >> 1;
}
