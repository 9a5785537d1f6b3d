/* A seed: the key and position of one partition. */
#pragma once

#include <stdint.h>

#include "util/memory.h"

/* A seed's position and PosFlags. Packed manually, since copying bit fields stalls the hash join.
 */
typedef struct {
    uint32_t word;
} SeedPos;

typedef enum {
    POS_REVERSE = 1,     /* the key is that of the partition's reverse complement */
    POS_INFORMATIVE = 2, /* unlikely to match at random, so a single hit makes a candidate */
    POS_IN_REPEAT = 4,   /* the seeds around it belong to a repeat */
} PosFlag;

enum { POS_FLAG_BITS = 3 };

static inline SeedPos make_seed_pos(uint32_t position)
{
    return (SeedPos){position << POS_FLAG_BITS};
}

static inline SeedPos set_pos_flag(SeedPos pos, PosFlag flag, bool condition)
{
    return (SeedPos){pos.word | flag * condition};
}

static inline SeedPos clear_pos_flag(SeedPos pos, PosFlag flag)
{
    return (SeedPos){pos.word & ~(uint32_t)flag};
}

static inline SeedPos move_seed_pos(SeedPos pos, uint32_t position)
{
    return (SeedPos){make_seed_pos(position).word | pos.word % (1 << POS_FLAG_BITS)};
}

static inline uint32_t get_seed_offset(SeedPos pos)
{
    return pos.word >> POS_FLAG_BITS;
}

static inline bool has_pos_flag(SeedPos pos, PosFlag flag)
{
    return pos.word & flag;
}

/* A hash of a partition's content. A wheat genome at 30x has some 2^32 distinct partitions, so
 * about one in a thousand shares its key with another. */
typedef uint64_t Key;

enum { KEY_BITS = 42, SAMPLE_RATE_ALL = 1 << 16 };

static inline Key make_key(uint64_t hash)
{
    return hash >> (64 - KEY_BITS);
}

#define SAMPLE_HASH_MULTIPLIER UINT64_C(0x9e3779b97f4a7c15)

/* A hash below SAMPLE_RATE_ALL by which keys are sampled. It is independent of the key's top bits,
 * so sampled keys remain uniform over buckets and slots. */
static inline uint32_t get_sample_hash(Key key)
{
    return (uint32_t)(key * SAMPLE_HASH_MULTIPLIER >> 48);
}

/* In the index of reads, bit 0 of a key is its role. An index-only seed (1) matches active seeds
 * (0), but no other index-only seed. */
static inline Key set_key_role(Key key, bool is_index_only)
{
    return (key & ~(Key)1) | is_index_only;
}

static inline bool is_index_only_key(Key key)
{
    return key & 1;
}

/* True for the fraction `sample_rate` / SAMPLE_RATE_ALL of all keys. */
static inline bool is_key_sampled(Key key, uint32_t sample_rate)
{
    return get_sample_hash(key) < sample_rate;
}

/* Keys with all these bits set are reserved for a second, denser partitioning of some reads. */
enum { DENSE_KEY_BITS = 0x1fe };

static inline bool is_dense_key(Key key)
{
    return (key & DENSE_KEY_BITS) == DENSE_KEY_BITS;
}

/* True if every read that contains the partition and uses `sample_rate` has it as a seed. */
static inline bool is_regular_key(Key key, uint32_t sample_rate)
{
    return is_key_sampled(key, sample_rate) & !is_dense_key(key);
}

static inline uint32_t get_key_high_word(Key key)
{
    return (uint32_t)(key >> (KEY_BITS - 32));
}

/* Properties of a seed that follow from the key counts. */
typedef enum {
    SEED_REPETITIVE = 1, /* its key is far more frequent than the other keys of its sequence */
    SEED_TANDEM = 2,     /* its key occurs again in the same sequence */
} SeedFlag;
enum { SEED_FLAG_BITS = 2 };

typedef struct {
    Key key;
    SeedPos pos;
    uint32_t count; /* the seeds with this key in all sequences, once counted */
    uint32_t flags;
} Seed;

typedef VEC(Seed) Seeds;
