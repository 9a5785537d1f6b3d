/* The seeds of all sequences, in memory or spilled to a file, and divided into chunks. */
#pragma once

#include "partition/seed.h"
#include "util/numbers.h"
#include "util/runtime.h"
#include "util/spill_store.h"

/* A seed as the table stores it. From the top: 42 bits of key, 7 of count class, 2 of SeedFlag, 3
 * of PosFlag, and 10 for the distance from the previous seed. If the distance does not fit, a jump
 * word precedes the seed, with the absolute position in place of the key. */
typedef uint64_t PackedSeed;

enum {
    PACKED_POS_FLAGS_SHIFT = 10,
    PACKED_SEED_FLAGS_SHIFT = PACKED_POS_FLAGS_SHIFT + POS_FLAG_BITS,
    PACKED_COUNT_SHIFT = PACKED_SEED_FLAGS_SHIFT + SEED_FLAG_BITS,
    PACKED_KEY_SHIFT = 64 - KEY_BITS,
    PACKED_JUMP = (1 << PACKED_POS_FLAGS_SHIFT) - 1,
    COUNT_CLASSES = 1 << (PACKED_KEY_SHIFT - PACKED_COUNT_SHIFT),
    EXACT_COUNTS = 32,
};

/* Counts are exact under 32, and then have eight classes for each doubling, up to 131,000. */
static inline uint32_t get_count_class(uint32_t count)
{
    const uint32_t shift = get_bit_width(count | 8) - 4;
    return count < EXACT_COUNTS ? count : MIN(8 * shift + 8 + (count >> shift), COUNT_CLASSES - 1);
}

/* The minimum count of a class. */
static inline uint32_t get_class_min_count(uint32_t count_class)
{
    return count_class < EXACT_COUNTS ? count_class
                                      : (8 + count_class % 8) << (count_class / 8 - 2);
}

static inline bool is_jump_word(PackedSeed word)
{
    return (word & PACKED_JUMP) == PACKED_JUMP;
}

static inline Key get_packed_key(PackedSeed word)
{
    return word >> PACKED_KEY_SHIFT;
}

static inline uint32_t get_packed_count_class(PackedSeed word)
{
    return word >> PACKED_COUNT_SHIFT & (COUNT_CLASSES - 1);
}

static inline PackedSeed set_packed_count(PackedSeed word, uint32_t count)
{
    return word
           ^ (uint64_t)(get_packed_count_class(word) ^ get_count_class(count))
                 << PACKED_COUNT_SHIFT;
}

static inline bool has_packed_flag(PackedSeed word, SeedFlag flag)
{
    return word >> PACKED_SEED_FLAGS_SHIFT & flag;
}

static inline PackedSeed set_packed_flag(PackedSeed word, SeedFlag flag, bool value)
{
    return word
           ^ (uint64_t)(flag * (has_packed_flag(word, flag) != value)) << PACKED_SEED_FLAGS_SHIFT;
}

/* Advances `*position`, which starts at 0 for each sequence, to the position of `word`. */
static inline SeedPos decode_packed_pos(PackedSeed word, uint32_t *position)
{
    *position = is_jump_word(word) ? (uint32_t)get_packed_key(word)
                                   : *position + (uint32_t)(word & PACKED_JUMP);
    return (SeedPos){*position << POS_FLAG_BITS
                     | (uint32_t)(word >> PACKED_POS_FLAGS_SHIFT & make_low_mask(POS_FLAG_BITS))};
}

/* Writes at most two words for each seed, and returns the number of words. A subset of the seeds
 * never takes more words than all of them. */
static inline size_t pack_seeds(const Seed *seeds, size_t count, PackedSeed *words)
{
    PackedSeed *output = words;
    uint32_t position = 0;
    for (const Seed *seed = seeds; seed < seeds + count; seed++) {
        uint32_t distance = get_seed_offset(seed->pos) - position;
        position = get_seed_offset(seed->pos);
        if (distance >= PACKED_JUMP) {
            *output++ = (uint64_t)position << PACKED_KEY_SHIFT | PACKED_JUMP;
            distance = 0;
        }
        const uint64_t flags =
            (seed->pos.word & make_low_mask(POS_FLAG_BITS)) | seed->flags << POS_FLAG_BITS;
        *output++ = set_packed_count(seed->key << PACKED_KEY_SHIFT | flags << PACKED_POS_FLAGS_SHIFT
                                         | distance,
                                     seed->count);
    }
    return (size_t)(output - words);
}

/* Returns the number of seeds. */
static inline size_t unpack_seeds(const PackedSeed *words, size_t count, Seed *seeds)
{
    Seed *output = seeds;
    uint32_t position = 0;
    for (const PackedSeed *word = words; word < words + count; word++) {
        *output =
            (Seed){get_packed_key(*word), decode_packed_pos(*word, &position),
                   get_class_min_count(get_packed_count_class(*word)),
                   (uint32_t)(*word >> PACKED_SEED_FLAGS_SHIFT & make_low_mask(SEED_FLAG_BITS))};
        output += !is_jump_word(*word);
    }
    return (size_t)(output - seeds);
}

/* The seeds of consecutive sequences: the unit of work of a thread. */
typedef struct {
    Span sequences;
    Extent extent;
    uint32_t word_count, seed_count;
} SeedChunk;

/* The words of one sequence within its chunk. */
typedef struct {
    uint32_t chunk, first, count;
} SeedRange;

typedef struct {
    SpillStore spill_store;
    VEC(SeedChunk) chunks;
    SeedRange *ranges; /* for each sequence */
    uint64_t seed_count;
} SeedTable;

/* May modify or remove `seeds`, those of one sequence, but must not change their positions. */
typedef void SeedFilter(void *context, uint32_t sequence_id, uint32_t thread_index, Seeds *seeds);

typedef struct {
    uint32_t count;
    uint64_t (*get_length)(const void *context, uint32_t sequence_id);
    SeedFilter *append_seeds; /* fills the empty `seeds`, in ascending order of position */
    void *context;
} SeedSequences;

/* One sequence's seeds, and a buffer for the spilled words. Empty when zeroed. */
typedef struct {
    Seeds seeds;
    ByteBuffer stored;
} SeedBuffer;

/* Seeds beyond `memory_limit` bytes go to a temporary file in `directory`. */
void init_seed_table(SeedTable *table, uint64_t memory_limit, const char *directory);
void free_seed_table(SeedTable *table);

/* Advances the current stage by the sequences' lengths. */
void fill_seed_table(SeedTable *table, const Runtime *runtime, SeedSequences sequences);

void filter_seed_table(SeedTable *table, const Runtime *runtime, SeedFilter *filter, void *context);

/* Sets `buffer->seeds`. */
void load_seeds(const SeedTable *table, uint32_t sequence_id, SeedBuffer *buffer);
void free_seed_buffer(SeedBuffer *buffer);

/* Returns the chunk's words, in place or read into `buffer`. Modifications persist only after
 * store_chunk_words. */
PackedSeed *load_chunk_words(const SeedTable *table, const SeedChunk *chunk, ByteBuffer *buffer);
void store_chunk_words(const SeedTable *table, const SeedChunk *chunk, const PackedSeed *words);

static inline Span get_all_chunks(const SeedTable *table)
{
    return (Span){0, (uint32_t)table->chunks.count};
}
