/* A synthetic read set, which a test runs through as many stages as it needs. */
#pragma once

#include "unit/support.h"

#include "pileup/phase.h"
#include "pipeline/stages.h"

typedef struct {
    Random random;
    ByteBuffer genome;
    Config config;
    uint32_t sample_rate;     /* overrides the calibration unless 0 */
    uint32_t max_sample_rate; /* with `sample_rate`: overrides SeedDensity.max_sample_rate */
    ReadStore store;
    Overlapper overlapper; /* completed by seed_fixture */
    SeededReads seeds;
    SeedIndex index;
    ThreadBuffer buffer;
} ReadFixture;

/* Returns a fixture with a random genome and no reads. Release it with free_fixture. */
ReadFixture *create_fixture(uint64_t seed, size_t genome_length);
void free_fixture(ReadFixture *fixture);

/* Each adds a read with `edit_count` random edits. The names sort in the order of addition. */
void add_fixture_read(ReadFixture *fixture, StringView sequence, uint32_t edit_count);
void add_genome_read(ReadFixture *fixture, Span span, uint32_t edit_count);

/* Resolves `config`, and seeds and indexes the reads. */
void seed_fixture(ReadFixture *fixture);

/* Each returns the result for `query`, which is valid until the next call. */
Candidates *chain_query(ReadFixture *fixture, ReadId query);
Overlaps *align_query(ReadFixture *fixture, ReadId query);
