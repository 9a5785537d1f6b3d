/* Builds pileups from sequences that a test supplies, without seeding or chaining. */
#pragma once

#include "unit/support.h"

#include "pileup/correct.h"

constexpr size_t MAX_FIXTURE_READS = 128;

typedef struct {
    ByteBuffer chars; /* on the strand that matches the query */
    PileupRead read;
    Cigar cigar;
    RowAlignment alignment;
} FixtureRead;

/* Read 0 is the query. */
typedef struct {
    Random random;
    ByteBuffer genome;
    FixtureRead reads[MAX_FIXTURE_READS];
    uint32_t read_count;
    Corrector corrector;
} PileupFixture;

static inline PileupFixture *create_pileup_fixture(uint64_t seed, size_t genome_length)
{
    PileupFixture *fixture;
    allocate(fixture, 1);
    fixture->random.state = seed;
    fixture->genome = make_random_text(&fixture->random, "ACGT", genome_length);
    return fixture;
}

/* Takes ownership of `chars`, and aligns them globally to the query's `span`. */
static inline FixtureRead *add_aligned_read(PileupFixture *fixture, ByteBuffer chars, Strand strand,
                                            Span span)
{
    FixtureRead *read = &fixture->reads[fixture->read_count];
    ByteBuffer reverse = reverse_complement(view_buffer(chars));
    read->chars = chars;
    read->read = (PileupRead){
        .id = fixture->read_count++,
        .bases = pack_test_dna(view_buffer(strand == STRAND_FORWARD ? chars : reverse))};
    vec_free(&reverse);
    Pattern pattern = {};
    set_pattern(&pattern, SIMD_PORTABLE, view_buffer(chars));
    align_pattern(
        &pattern, (StringView){fixture->reads[0].chars.items + span.start, get_span_length(span)},
        get_abs_difference((uint32_t)chars.count, get_span_length(span)) + 100, &read->cigar);
    free_pattern(&pattern);
    read->alignment = (RowAlignment){.strand = strand,
                                     .template_span = span,
                                     .read_span = {0, (uint32_t)chars.count},
                                     .cigar = make_cigar_view(&read->cigar, true)};
    return read;
}

/* Adds a read of all of `molecule`, with `edit_count` errors. */
static inline FixtureRead *add_noisy_read(PileupFixture *fixture, StringView molecule,
                                          size_t edit_count, Strand strand)
{
    const ByteBuffer chars = mutate_text(&fixture->random, molecule, "ACGT", edit_count);
    const size_t query_length =
        fixture->read_count > 0 ? fixture->reads[0].chars.count : chars.count;
    return add_aligned_read(fixture, chars, strand, (Span){0, (uint32_t)query_length});
}

static inline Pileup *build_fixture_pileup(PileupFixture *fixture)
{
    Pileup *pileup = &fixture->corrector.pileup;
    begin_pileup(pileup, fixture->reads[0].read, (Span){0, fixture->reads[0].read.bases.length});
    for (uint32_t i = 1; i < fixture->read_count; i++) {
        fixture->reads[i].alignment.read = fixture->reads[i].read;
        add_pileup_row(pileup, &fixture->reads[i].alignment);
    }
    finish_pileup(pileup);
    return pileup;
}

static inline void substitute_base(ByteBuffer *chars, size_t index)
{
    chars->items[index] = chars->items[index] == 'A' ? 'C' : 'A';
}

static inline void free_pileup_fixture(PileupFixture *fixture)
{
    for (FixtureRead *read = fixture->reads; read < fixture->reads + fixture->read_count; read++) {
        vecs_free(&read->chars, &read->cigar);
        free_test_dna(&read->read.bases);
    }
    free_corrector(&fixture->corrector);
    vec_free(&fixture->genome);
    free(fixture);
}
