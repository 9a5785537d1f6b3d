#include "seq/dna.h"
#include "util/vector.h"

size_t KERNEL(pack_dna_words)(const char *chars, size_t word_count, uint8_t *low, uint8_t *high)
{
    for (size_t i = 0; i < word_count; i++) {
        uint64_t valid_mask = 0;
        DnaWord word = {};
        for (uint32_t bit = 0; bit < 64; bit += VECTOR_BYTES) {
            const U8s lower = vector_load(chars + 64 * i + bit) | 0x20;
            valid_mask |= vector_movemask_8((U8s)((lower == 'a') | ((lower | ('c' ^ 'g')) == 'g')
                                                  | ((lower | ('t' ^ 'u')) == 'u')))
                          << bit;
            /* Bits 1 and 2 of the ASCII code are the low and the high bit of the base. */
            word.low |= vector_movemask_8((U8s)((U64s)lower << 6)) << bit;
            word.high |= vector_movemask_8((U8s)((U64s)lower << 5)) << bit;
        }
        if (valid_mask != UINT64_MAX)
            return i;
        store_word(low + 8 * i, word.low);
        store_word(high + 8 * i, word.high);
    }
    return word_count;
}

void KERNEL(unpack_dna_words)(const Dna *dna, Strand strand, Span span, char ambiguous_char,
                              char *chars)
{
    const Dna local_dna = *dna; /* stores to `chars` could alias `*dna` and force reloads */
    for (uint32_t position = span.start; position < span.end; position += 64, chars += 64) {
        const DnaWord word = load_dna_word(&local_dna, strand, position);
        for (uint32_t bit = 0; bit < 64; bit += VECTOR_BYTES) {
            const U8s low = vector_expand_bits(word.low >> bit);
            const U8s high = vector_expand_bits(word.high >> bit);
            vector_store(chars + bit, vector_select(high, vector_select(low, 'G', 'T'),
                                                    vector_select(low, 'C', 'A')));
        }
        for (uint64_t mask = word.ambiguous; mask != 0; mask &= mask - 1)
            chars[count_trailing_zeros(mask)] = ambiguous_char;
    }
}
