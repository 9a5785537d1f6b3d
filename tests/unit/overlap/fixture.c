#include "unit/overlap/fixture.h"

#include <stdio.h>

#include "pipeline/calibrate.h"

ReadFixture *create_fixture(uint64_t seed, size_t genome_length)
{
    ReadFixture *fixture;
    allocate(fixture, 1);
    fixture->random = (Random){seed << 32};
    fixture->genome = make_random_text(&fixture->random, "ACGT", genome_length);
    fixture->config = get_default_config();
    fixture->config.dual = true;
    fixture->config.memory_limit = GIB;
    fixture->config.temporary_directory = ".";
    init_read_store(&fixture->store, UINT64_MAX, nullptr);
    fixture->overlapper = (Overlapper){
        .config = &fixture->config,
        .plan = {.thread_count = 2, .block_bytes = GIB, .slice_hits = GIB, .traceback_bytes = MIB},
        .runtime = start_test_runtime(2),
        .reads = &fixture->store.reads,
        .seeds = &fixture->seeds};
    return fixture;
}

void free_fixture(ReadFixture *fixture)
{
    free_thread_buffer(&fixture->buffer);
    free_index(&fixture->index);
    free_seeded_reads(&fixture->seeds);
    free_read_store(&fixture->store);
    stop_thread_pool(&fixture->overlapper.runtime.threads);
    vec_free(&fixture->genome);
    free(fixture);
}

void add_fixture_read(ReadFixture *fixture, StringView sequence, uint32_t edit_count)
{
    ReadStore *store = &fixture->store;
    ByteBuffer text = mutate_text(&fixture->random, sequence, "ACGT", edit_count);
    Dna dna = pack_test_dna(view_buffer(text));
    Read read = {.length = dna.length, .roles = ROLE_BOTH};
    const size_t size = get_packed_read_size(&read);
    char name[16];
    Error error;
    const int length = snprintf(name, sizeof name, "%06u", get_read_count(&store->reads));
    read.packed = add_extent(&store->spill_store, dna.packed, size);
    expect(intern_name(&store->names, (StringView){name, (size_t)length}, &read.name_id, &error)
           && add_read(&store->reads, &read, &error));
    free_test_dna(&dna);
    vec_free(&text);
}

void add_genome_read(ReadFixture *fixture, Span span, uint32_t edit_count)
{
    const StringView sequence = {fixture->genome.items + span.start, get_span_length(span)};
    add_fixture_read(fixture, sequence, edit_count);
}

void seed_fixture(ReadFixture *fixture)
{
    static const float divergence = 0.03F;
    const SampleStats stats = {.base_count = fixture->store.reads.base_count,
                               .mean_length = 5000,
                               .gc_fraction = 0.5,
                               .divergences = &divergence,
                               .overlap_count = 1};
    Overlapper *overlapper = &fixture->overlapper;
    resolve_overlap_config(&fixture->config);
    overlapper->calibration = select_calibration(&stats, &fixture->config);
    if (fixture->sample_rate != 0) {
        overlapper->calibration.partition.sample_rate = fixture->sample_rate;
        overlapper->calibration.density.max_sample_rate = fixture->max_sample_rate;
    }
    const SeedTable *table = &fixture->seeds.table;
    seed_reads(overlapper, (SeedingBudget){GIB / 2, GIB}, &fixture->seeds);
    build_seed_index(&fixture->index, table, get_all_chunks(table), fixture->seeds.target_ranks,
                     &overlapper->runtime);
}

Candidates *chain_query(ReadFixture *fixture, ReadId query)
{
    HitCursor cursor = {.index = &fixture->index, .queries = {query, query + 1}};
    find_candidates(&fixture->overlapper, &cursor, &fixture->buffer);
    return &fixture->buffer.candidates;
}

Overlaps *align_query(ReadFixture *fixture, ReadId query)
{
    ThreadBuffer *buffer = &fixture->buffer;
    chain_query(fixture, query);
    clear_overlaps(&buffer->overlaps);
    verify_candidates(&fixture->overlapper, (PairCaches){&buffer->queries, &buffer->targets},
                      buffer);
    return &buffer->overlaps;
}
