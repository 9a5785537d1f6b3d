/* Statistics of a sample of the strings, from which the methods' parameters and costs derive. */
#pragma once

#include "join/distinct.h"
#include "join/join.h"

typedef struct {
    double match_probability;     /* of two random characters */
    uint32_t char_bits;           /* per character of a PackedWord: 1, 2 or 4 */
    uint8_t ranks[UINT8_MAX + 1]; /* of each byte, by descending frequency */
} Alphabet;

/* The read-only input of every method. */
typedef struct {
    const DistinctStrings *distinct;
    const Runtime *runtime;
    JoinOptions options; /* with `max_distance` clamped to the longest string's length */
    uint32_t entry_count, median_length;
    double cross_pair_fraction; /* of the pairs of entries, those that pass can_pair_entries */
    Alphabet alphabet;
    uint32_t unique_length;    /* a random match this long is rare in the entire input */
    uint32_t selective_length; /* one this long is rare among those that pass the position filter */
} JoinInput;

void init_join_input(JoinInput *input, const DistinctStrings *distinct, const JoinOptions *options,
                     const Runtime *runtime);

/* The length at which a random match has a probability of at most 1 / `count`. */
uint32_t get_distinguishing_length(const JoinInput *input, double count);

/* Returns the characters of `entry` on `strand`; `buffer` may hold them. */
static inline StringView get_entry_chars(const JoinInput *input, size_t entry, Strand strand,
                                         ByteBuffer *buffer)
{
    return get_string_chars(input->runtime->simd, &input->distinct->entries.items[entry].string,
                            strand, buffer);
}

constexpr uint32_t MAX_PROFILE_LENGTH = 192;

/* How much the strings of one length vary at each of their first `length` positions. A constant
 * region, such as a primer or a path's directory, is useless in a key. */
typedef struct {
    /* The probability that two strings match at a position if they match just before it. */
    float match_probabilities[MAX_PROFILE_LENGTH];
    uint32_t length;
} DiversityProfile;

void measure_diversity(const JoinInput *input, Span entries, DiversityProfile *profile);

constexpr uint32_t PACKED_WORD_BITS = 63;

/* The ranks of selected characters of a string, the first in the lowest bits. The top bit is clear
 * if the word is lossless: it has all the characters, and each rank fits in `char_bits`. */
typedef uint64_t PackedWord;

/* The string positions that a PackedWord holds. */
typedef struct {
    uint8_t positions[PACKED_WORD_BITS + 1]; /* ascending */
    uint64_t key_mask;                       /* a bit for each of `positions` that keys use */
    uint32_t count;                          /* of `positions` */
    uint32_t key_length;                     /* the bit width of `key_mask` */
    uint32_t skipped_count; /* string positions before the last key position that are left out */
    uint32_t gap_count;     /* skipped intervals between two of `positions` */
} WordPositions;

/* Selects the first variable positions of `profile`, with `margin` more on each side for shifts, up
 * to `capacity`. If too few positions vary, selects a prefix. */
WordPositions select_word_positions(const DiversityProfile *profile, uint32_t margin,
                                    uint32_t capacity);

PackedWord pack_word(const Alphabet *alphabet, const WordPositions *selection, StringView chars);

/* The similarity of a sample of strings at the key positions. */
typedef struct {
    double match_probability;   /* at one position; the geometric mean over the positions */
    double half_match_fraction; /* pairs that match in the first or the second half */
} KeySimilarity;

KeySimilarity measure_key_similarity(const JoinInput *input, Span entries,
                                     const WordPositions *selection);
