/* Random DNA slices for the tests of align/. */
#pragma once

#include "unit/support.h"

#include "align/dna_slice.h"

/* The wildcard of compute_naive_distance() for strings without one. */
constexpr int NO_WILDCARD = 256;

/* Returns a slice with these bases, at a random offset and on a random strand of the new `dna`. */
static inline DnaSlice embed_in_read(Random *random, ByteBuffer bases, Dna *dna)
{
    const uint32_t start = draw_random(random, 100);
    ByteBuffer read =
        make_random_text(random, "ACGT", start + bases.count + draw_random(random, 100));
    memcpy(read.items + start, bases.items, bases.count);
    const Strand strand = draw_random(random, 2);
    ByteBuffer reverse = reverse_complement(view_buffer(read));
    *dna = pack_test_dna(view_buffer(strand == STRAND_FORWARD ? read : reverse));
    vecs_free(&read, &reverse);
    return (DnaSlice){dna, strand, start, (uint32_t)bases.count};
}

/* Two sequences as characters and as slices. The slices point into the struct. */
typedef struct {
    ByteBuffer query_chars, target_chars;
    Dna reads[2];
    DnaSlice query, target;
} SlicePair;

/* Takes ownership of `query` and `target`. */
static inline void init_slice_pair(SlicePair *pair, Random *random, ByteBuffer query,
                                   ByteBuffer target)
{
    pair->query_chars = query;
    pair->target_chars = target;
    pair->query = embed_in_read(random, query, &pair->reads[0]);
    pair->target = embed_in_read(random, target, &pair->reads[1]);
}

static inline void free_slice_pair(SlicePair *pair)
{
    vecs_free(&pair->query_chars, &pair->target_chars);
    free_test_dna(&pair->reads[0]);
    free_test_dna(&pair->reads[1]);
}

/* Cycles through the instruction sets. SIMD_WIDE replaces those that this CPU lacks. */
static inline SimdTarget get_test_simd(int case_index)
{
    const SimdTarget simd = (SimdTarget)(case_index % SIMD_COUNT);
    return is_simd_supported(simd) ? simd : SIMD_WIDE;
}

/* Checks that `cigar` aligns the first bases of the pair exactly. Returns its edit count. */
static inline uint32_t verify_cigar(const SlicePair *pair, CigarView cigar, uint32_t query_length,
                                    uint32_t target_length)
{
    Cigar reversed = {};
    cigar.is_reversed = !cigar.is_reversed;
    append_cigar(&reversed, cigar);
    expect(query_length <= pair->query.length && target_length <= pair->target.length);
    const uint32_t edit_count =
        verify_reversed_cigar(&reversed, (StringView){pair->query_chars.items, query_length},
                              (StringView){pair->target_chars.items, target_length}, 'N');
    vec_free(&reversed);
    return edit_count;
}

static inline bool are_cigars_equal(const Cigar *a, const Cigar *b)
{
    return a->count == b->count
           && (a->count == 0 || memcmp(a->items, b->items, a->count * sizeof *a->items) == 0);
}
