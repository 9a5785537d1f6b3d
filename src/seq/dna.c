#include "seq/dna.h"

#include <ctype.h>

/* The error message suggests protein if 1 in this many characters is one of E, F, I, L, P and Q.
 * These six amino acids are about a third of a typical protein. */
constexpr size_t PROTEIN_CHAR_INTERVAL = 12;

typedef enum { INVALID_CHAR, BASE_A, BASE_C, BASE_T, BASE_G, AMBIGUOUS, AMINO_ACID } CharClass;

static CharClass classify_char(char character)
{
    static const uint8_t classes[UINT8_MAX + 1] = {
        ['a'] = BASE_A,     ['c'] = BASE_C,     ['g'] = BASE_G,     ['t'] = BASE_T,
        ['u'] = BASE_T,     ['n'] = AMBIGUOUS,  ['r'] = AMBIGUOUS,  ['y'] = AMBIGUOUS,
        ['k'] = AMBIGUOUS,  ['m'] = AMBIGUOUS,  ['s'] = AMBIGUOUS,  ['w'] = AMBIGUOUS,
        ['b'] = AMBIGUOUS,  ['d'] = AMBIGUOUS,  ['h'] = AMBIGUOUS,  ['v'] = AMBIGUOUS,
        ['e'] = AMINO_ACID, ['f'] = AMINO_ACID, ['i'] = AMINO_ACID, ['l'] = AMINO_ACID,
        ['p'] = AMINO_ACID, ['q'] = AMINO_ACID,
    };
    return classes[(uint8_t)character | 0x20];
}

bool is_iupac_base(char character)
{
    return classify_char(character) != INVALID_CHAR && classify_char(character) != AMINO_ACID;
}

static bool fail_invalid_base(StringView chars, size_t index, Error *error)
{
    size_t amino_acid_count = 0;
    for (size_t i = 0; i < chars.length; i++)
        amino_acid_count += classify_char(chars.start[i]) == AMINO_ACID;
    const bool is_protein =
        amino_acid_count > 1 && amino_acid_count * PROTEIN_CHAR_INTERVAL >= chars.length;
    const char *hint =
        is_protein ? "; the record appears to be protein, which `minjoin join` can compare" : "";
    const uint8_t byte = (uint8_t)chars.start[index];
    const FormattedCount position = format_count(index + 1);
    if (isprint(byte))
        return fail(error, "'%c' at position %s is not a base%s", byte, position.text, hint);
    return fail(error, "byte 0x%02x at position %s is not a base%s", byte, position.text, hint);
}

/* Packs the word at `start`. Unlike the kernel, accepts ambiguity codes and a partial word. */
static bool pack_word_scalar(StringView chars, size_t start, DnaWord *word, Error *error)
{
    *word = (DnaWord){};
    for (size_t bit = 0; bit < MIN(64, chars.length - start); bit++) {
        const CharClass char_class = classify_char(chars.start[start + bit]);
        if (!is_iupac_base(chars.start[start + bit]))
            return fail_invalid_base(chars, start + bit, error);
        word->low |= (uint64_t)(char_class == BASE_C || char_class == BASE_G) << bit;
        word->high |= (uint64_t)(char_class == BASE_T || char_class == BASE_G) << bit;
        word->ambiguous |= (uint64_t)(char_class == AMBIGUOUS) << bit;
    }
    return true;
}

bool pack_dna(SimdTarget simd, StringView chars, uint8_t *packed, Dna *dna, Error *error)
{
    static PackKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(pack_dna_words)};
    *dna = (Dna){.packed = packed, .length = (uint32_t)chars.length};
    uint8_t *low = packed + get_plane_offset(dna->length, PLANE_LOW);
    uint8_t *high = packed + get_plane_offset(dna->length, PLANE_HIGH);
    uint8_t *ambiguous = packed + get_plane_offset(dna->length, PLANE_AMBIGUOUS);
    memset(packed, 0, DNA_PADDING);
    memset(ambiguous, 0, get_plane_size(dna->length) + DNA_PADDING);
    for (size_t i = 0; i < chars.length; i += 64) {
        const size_t word_count = (chars.length - i) / 64;
        i += 64 * kernels[simd](chars.start + i, word_count, low + i / 8, high + i / 8);
        if (i == chars.length)
            break;
        DnaWord word;
        if (!pack_word_scalar(chars, i, &word, error))
            return false;
        store_word(low + i / 8, word.low);
        store_word(high + i / 8, word.high);
        store_word(ambiguous + i / 8, word.ambiguous);
        dna->has_ambiguous |= word.ambiguous != 0;
    }
    return true;
}

void unpack_dna(SimdTarget simd, const Dna *dna, Strand strand, Span span, char ambiguous_char,
                char *chars)
{
    static UnpackKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(unpack_dna_words)};
    kernels[simd](dna, strand, span, ambiguous_char, chars);
}

uint32_t count_plane_bits(const Dna *dna, Plane plane)
{
    uint32_t count = 0;
    for (size_t offset = 0; offset < get_plane_size(dna->length); offset += sizeof(uint64_t))
        count += count_set_bits(load_word(get_plane(dna, plane) + offset));
    return count;
}

uint32_t count_gc_bases(const Dna *dna, Span span)
{
    const uint8_t *low = get_plane(dna, PLANE_LOW);
    uint32_t count = 0;
    for (uint32_t i = span.start; i < span.end; i += 64)
        count += count_set_bits(load_bits(low, i) & make_low_mask(span.end - i));
    return count;
}

uint32_t count_homopolymers(const Dna *dna, Span span)
{
    uint32_t count = get_span_length(span) > 0;
    for (uint32_t i = span.start; i + 1 < span.end; i += 63) {
        const DnaWord word = load_dna_word(dna, STRAND_FORWARD, i);
        const uint64_t boundaries = (word.low ^ word.low >> 1) | (word.high ^ word.high >> 1);
        count += count_set_bits(boundaries & make_low_mask(MIN(span.end - i - 1, 63)));
    }
    return count;
}

char complement_base(char character)
{
    static const char complements[] = "TVGHEFCDIJMLKNOPQYSAABWXRZ";
    if (character >= 'A' && character <= 'Z')
        return complements[character - 'A'];
    if (character >= 'a' && character <= 'z')
        return (char)(complements[character - 'a'] - 'A' + 'a');
    return character;
}
