#include "join/string_stats.h"

#include <math.h>

constexpr uint32_t SAMPLE_SIZE = 256; /* strings: a frequency then has an error of 3% at most */
constexpr uint32_t MIN_SAMPLE_SIZE = 16;
constexpr uint32_t BYTE_VALUE_COUNT = UINT8_MAX + 1;
constexpr uint32_t MAX_CHAR_BITS = 4;

/* The probability that two draws from the histogram `counts` are equal. */
static double compute_match_probability(const uint64_t *counts, size_t length)
{
    double sum = 0;
    double square_sum = 0;
    for (size_t i = 0; i < length; i++) {
        sum += (double)counts[i];
        square_sum += (double)counts[i] * (double)counts[i];
    }
    return sum > 0 ? square_sum / sum / sum : 1;
}

/* Sets `ranks`, and the smallest `char_bits` that encodes 15/16 of the characters in `counts`. */
static void rank_chars(Alphabet *alphabet, const uint64_t *counts)
{
    uint64_t total = 0;
    uint64_t overflow_counts[3] = {}; /* characters whose rank needs over 0, 1 and 2 bits */
    for (size_t byte = 0; byte < BYTE_VALUE_COUNT; byte++) {
        uint32_t rank = 0;
        for (size_t other = 0; other < BYTE_VALUE_COUNT; other++)
            rank += counts[other] > counts[byte] || (counts[other] == counts[byte] && other < byte);
        alphabet->ranks[byte] = (uint8_t)rank;
        total += counts[byte];
        for (size_t bits = 0; bits < ARRAY_LENGTH(overflow_counts); bits++)
            overflow_counts[bits] += rank >> bits != 0 ? counts[byte] : 0;
    }
    alphabet->char_bits = overflow_counts[1] <= total / 16   ? 1
                          : overflow_counts[2] <= total / 16 ? 2
                                                             : MAX_CHAR_BITS;
}

/* A PackedWord holds variable positions, so the ranks count only the characters that differ from
 * those of the previous sampled string. */
static void measure_alphabet(JoinInput *input)
{
    uint64_t counts[BYTE_VALUE_COUNT] = {};
    uint64_t variable_counts[BYTE_VALUE_COUNT] = {};
    uint8_t previous[1024] = {};
    ByteBuffer buffer = {};
    const size_t step = divide_round_up(input->entry_count + 1, SAMPLE_SIZE);
    for (size_t entry = 0; entry < input->entry_count; entry += step) {
        const StringView chars = get_entry_chars(input, entry, STRAND_FORWARD, &buffer);
        for (size_t i = 0; i < MIN(chars.length, sizeof previous); i++) {
            const uint8_t byte = (uint8_t)chars.start[i];
            counts[byte]++;
            variable_counts[byte] += byte != previous[i];
            previous[i] = byte;
        }
    }
    vec_free(&buffer);
    input->alphabet.match_probability =
        CLAMP(compute_match_probability(counts, BYTE_VALUE_COUNT), 1.0 / BYTE_VALUE_COUNT, 0.9);
    rank_chars(&input->alphabet, variable_counts);
}

uint32_t get_distinguishing_length(const JoinInput *input, double count)
{
    return (uint32_t)ceil(log(MAX(count, 2)) / -log(input->alphabet.match_probability));
}

void init_join_input(JoinInput *input, const DistinctStrings *distinct, const JoinOptions *options,
                     const Runtime *runtime)
{
    const uint32_t count = (uint32_t)distinct->entries.count;
    *input = (JoinInput){distinct, runtime, *options, .entry_count = count};
    /* No distance exceeds the longest length, so a larger K gives the same result. */
    const uint32_t max_length = count > 0 ? get_entry_length(distinct, count - 1) : 0;
    input->options.max_distance = MIN(options->max_distance, max_length);
    input->median_length = max_length == 0 ? 1 : MAX(get_entry_length(distinct, count / 2), 1);
    double fractions[ALL_SETS + 1] = {};
    for (uint32_t entry = 0; distinct->second != nullptr && entry < count; entry++)
        fractions[get_entry_sets(distinct, entry)] += 1.0 / count;
    input->cross_pair_fraction = 1 - pow(fractions[FIRST_SET], 2) - pow(fractions[SECOND_SET], 2);
    measure_alphabet(input);
    const double shift_count = input->options.max_distance + 1.0;
    input->unique_length = get_distinguishing_length(input, (double)distinct->char_count);
    input->selective_length =
        get_distinguishing_length(input, MAX(2 * shift_count, count / 8.0) * shift_count);
}

/* Counts the pairs of `words` that are equal under `mask`, plus a few hash collisions. */
static uint32_t count_equal_pairs(const uint32_t *words, size_t count, uint32_t mask)
{
    constexpr uint32_t SLOT_BITS = 12;
    uint16_t slot_counts[1 << SLOT_BITS] = {};
    uint32_t pair_count = 0;
    for (size_t i = 0; i < count; i++)
        pair_count += slot_counts[(words[i] & mask) * 0x9e3779b1U >> (32 - SLOT_BITS)]++;
    return pair_count;
}

void measure_diversity(const JoinInput *input, Span entries, DiversityProfile *profile)
{
    /* The three characters before a position suffice to distinguish a few primers. */
    constexpr uint32_t CONTEXT_MASK = 0xffffff00;
    const uint32_t length = get_entry_length(input->distinct, entries.start);
    if (get_span_length(entries) < MIN_SAMPLE_SIZE) /* add the strings that are up to K longer */
        entries.end =
            find_min_length_entry(input->distinct, length + input->options.max_distance + 1);
    profile->length = MIN(length, MAX_PROFILE_LENGTH);
    uint8_t sample[SAMPLE_SIZE][MAX_PROFILE_LENGTH];
    size_t count = 0;
    ByteBuffer buffer = {};
    const size_t step = divide_round_up(get_span_length(entries), SAMPLE_SIZE);
    for (size_t entry = entries.start; entry < entries.end; entry += step) {
        const StringView chars = get_entry_chars(input, entry, STRAND_FORWARD, &buffer);
        if (profile->length > 0)
            memcpy(sample[count++], chars.start, profile->length);
    }
    vec_free(&buffer);
    uint32_t windows[SAMPLE_SIZE] = {}; /* each string's last four characters */
    for (uint32_t position = 0; position < profile->length; position++) {
        for (size_t i = 0; i < count; i++)
            windows[i] = windows[i] << 8 | sample[i][position];
        /* Pseudocounts move a small sample towards the alphabet's match probability. */
        const double match_count = count_equal_pairs(windows, count, UINT32_MAX)
                                   + MIN_SAMPLE_SIZE * input->alphabet.match_probability;
        const double pair_count = count_equal_pairs(windows, count, CONTEXT_MASK) + MIN_SAMPLE_SIZE;
        profile->match_probabilities[position] = (float)MIN(match_count / pair_count, 1);
    }
}

WordPositions select_word_positions(const DiversityProfile *profile, uint32_t margin,
                                    uint32_t capacity)
{
    /* Halfway between a random binary character (0.5) and a constant one (1). */
    constexpr float MAX_VARIABLE_MATCH_PROBABILITY = 0.75F;
    WordPositions selection = {};
    uint32_t next = 0; /* the first position that is neither selected nor skipped */
    for (uint32_t position = 0; position < profile->length; position++) {
        const uint32_t first = MAX(position, next + margin) - margin;
        if (profile->match_probabilities[position] > MAX_VARIABLE_MATCH_PROBABILITY)
            continue;
        if (selection.count + (position + margin + 1 - first) > capacity)
            break;
        selection.skipped_count += first - next;
        selection.gap_count += first > next && selection.count > 0;
        for (next = first; next <= position + margin; next++)
            selection.positions[selection.count++] = (uint8_t)next;
        selection.key_length = selection.count - margin;
        selection.key_mask |= UINT64_C(1) << (selection.key_length - 1);
    }
    const uint32_t prefix_length = MIN(profile->length, capacity - margin);
    const uint64_t prefix_mask = make_low_mask(prefix_length);
    if (count_set_bits(selection.key_mask) > 2 * margin + 1 && selection.key_mask != prefix_mask)
        return selection;
    WordPositions prefix = {
        .key_mask = prefix_mask, .count = capacity, .key_length = prefix_length};
    for (uint32_t position = 0; position < capacity; position++)
        prefix.positions[position] = (uint8_t)position;
    return prefix;
}

PackedWord pack_word(const Alphabet *alphabet, const WordPositions *selection, StringView chars)
{
    const uint32_t bits = alphabet->char_bits;
    PackedWord word = 0;
    uint32_t rank_union = 0;
    size_t count = 0;
    for (; count < selection->count && selection->positions[count] < chars.length; count++) {
        const uint32_t rank = alphabet->ranks[(uint8_t)chars.start[selection->positions[count]]];
        word |= (PackedWord)(rank & ((1U << bits) - 1)) << count * bits;
        rank_union |= rank;
    }
    return word | (PackedWord)(count < chars.length || rank_union >> bits != 0) << PACKED_WORD_BITS;
}

static KeySimilarity compute_similarity(const PackedWord *words, size_t count, uint32_t length,
                                        uint32_t char_bits)
{
    double match_probability = 1;
    for (uint32_t position = 0; position < length; position++) {
        uint64_t counts[1 << MAX_CHAR_BITS] = {};
        for (size_t i = 0; i < count; i++)
            counts[words[i] >> position * char_bits & ((1U << char_bits) - 1)]++;
        match_probability *=
            pow(compute_match_probability(counts, ARRAY_LENGTH(counts)), 1.0 / length);
    }
    const PackedWord first_half = make_low_mask(length / 2 * char_bits);
    const PackedWord second_half = make_low_mask(length * char_bits) ^ first_half;
    uint32_t half_match_count = 0;
    for (size_t i = 0; i < count; i++) {
        for (size_t j = 0; j < i; j++) {
            const PackedWord mismatches = words[i] ^ words[j];
            half_match_count +=
                ((mismatches & first_half) == 0) | ((mismatches & second_half) == 0);
        }
    }
    return (KeySimilarity){match_probability,
                           2.0 * half_match_count / (double)MAX(count * count, 1)};
}

KeySimilarity measure_key_similarity(const JoinInput *input, Span entries,
                                     const WordPositions *selection)
{
    WordPositions keys = {};
    for (uint64_t mask = selection->key_mask; mask != 0; mask &= mask - 1)
        keys.positions[keys.count++] = selection->positions[count_trailing_zeros(mask)];
    PackedWord words[SAMPLE_SIZE];
    size_t count = 0;
    ByteBuffer buffer = {};
    const size_t step = divide_round_up(get_span_length(entries), SAMPLE_SIZE);
    for (size_t entry = entries.start; entry < entries.end; entry += step) {
        const StringView chars = get_entry_chars(input, entry, STRAND_FORWARD, &buffer);
        words[count++] = pack_word(&input->alphabet, &keys, chars);
    }
    vec_free(&buffer);
    return compute_similarity(words, count, keys.count, input->alphabet.char_bits);
}
