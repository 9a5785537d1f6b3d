#include "partition/seed_table.h"

/* The total sequence length of a chunk, at which its seeds fit in the L2 cache. */
constexpr uint64_t CHUNK_LENGTH = 256 * 1024;

typedef struct {
    alignas(CACHE_LINE) SeedBuffer buffer;
    VEC(PackedSeed) words;
} Scratch;

/* One pass that rewrites every chunk with the results of `filter`. */
typedef struct {
    SeedTable *table;
    const Runtime *runtime;
    SeedFilter *filter;
    void *context;
    const SeedSequences *sequences; /* null unless the pass fills an empty table */
    Scratch *scratch;               /* for each thread */
} Writer;

void init_seed_table(SeedTable *table, uint64_t memory_limit, const char *directory)
{
    *table = (SeedTable){0};
    init_spill_store(&table->spill_store, memory_limit, directory);
}

void free_seed_table(SeedTable *table)
{
    free_spill_store(&table->spill_store);
    vec_free(&table->chunks);
    free(table->ranges);
    table->ranges = nullptr;
}

static void unpack_into(const PackedSeed *words, size_t count, Seeds *seeds)
{
    vec_reserve(seeds, count);
    seeds->count = unpack_seeds(words, count, seeds->items);
}

void load_seeds(const SeedTable *table, uint32_t sequence_id, SeedBuffer *buffer)
{
    const SeedRange range = table->ranges[sequence_id];
    const Extent extent =
        advance_extent(table->chunks.items[range.chunk].extent, range.first * sizeof(PackedSeed));
    const PackedSeed *words =
        load_extent(&table->spill_store, extent, range.count * sizeof *words, &buffer->stored);
    unpack_into(words, range.count, &buffer->seeds);
}

void free_seed_buffer(SeedBuffer *buffer)
{
    vecs_free(&buffer->seeds, &buffer->stored);
}

static size_t get_chunk_bytes(const SeedChunk *chunk)
{
    return chunk->word_count * sizeof(PackedSeed);
}

PackedSeed *load_chunk_words(const SeedTable *table, const SeedChunk *chunk, ByteBuffer *buffer)
{
    return load_extent(&table->spill_store, chunk->extent, get_chunk_bytes(chunk), buffer);
}

void store_chunk_words(const SeedTable *table, const SeedChunk *chunk, const PackedSeed *words)
{
    store_extent(&table->spill_store, chunk->extent, words, get_chunk_bytes(chunk));
}

/* A chunk in memory is written to a new extent, so that the dropped seeds' memory is freed. */
static void write_chunk(void *context, size_t chunk_index, uint32_t thread_index)
{
    const Writer *writer = context;
    SeedTable *table = writer->table;
    SeedChunk *chunk = &table->chunks.items[chunk_index];
    Scratch *scratch = &writer->scratch[thread_index];
    Seeds *seeds = &scratch->buffer.seeds;
    const bool is_new = writer->sequences != nullptr;
    const size_t old_size = get_chunk_bytes(chunk);
    const PackedSeed *words = load_chunk_words(table, chunk, &scratch->buffer.stored);
    uint64_t length = 0;
    scratch->words.count = chunk->seed_count = 0;
    for (uint32_t id = chunk->sequences.start; id < chunk->sequences.end; id++) {
        unpack_into(words + table->ranges[id].first, table->ranges[id].count, seeds);
        writer->filter(writer->context, id, thread_index, seeds);
        const size_t first = scratch->words.count;
        vec_reserve_more(&scratch->words, 2 * seeds->count);
        const size_t count = pack_seeds(seeds->items, seeds->count, scratch->words.items + first);
        if (first + count > UINT32_MAX)
            exit_with_error(0, "a sequence has more than %u partitions", UINT32_MAX);
        table->ranges[id] = (SeedRange){(uint32_t)chunk_index, (uint32_t)first, (uint32_t)count};
        scratch->words.count += count;
        chunk->seed_count += (uint32_t)seeds->count;
        length += is_new ? writer->sequences->get_length(writer->context, id) : 0;
    }
    chunk->word_count = (uint32_t)scratch->words.count;
    const bool is_resident = chunk->extent.memory != nullptr;
    if (is_resident)
        release_extent(&table->spill_store, chunk->extent, old_size);
    if (is_new || is_resident)
        chunk->extent = allocate_extent(&table->spill_store, get_chunk_bytes(chunk), is_resident);
    store_chunk_words(table, chunk, scratch->words.items);
    advance_stage(writer->runtime, length);
}

static void write_chunks(Writer writer)
{
    const ThreadPool *threads = &writer.runtime->threads;
    SeedTable *table = writer.table;
    allocate(writer.scratch, threads->thread_count);
    parallel_for(threads, table->chunks.count, write_chunk, &writer);
    for (uint32_t thread_index = 0; thread_index < threads->thread_count; thread_index++) {
        free_seed_buffer(&writer.scratch[thread_index].buffer);
        vec_free(&writer.scratch[thread_index].words);
    }
    free(writer.scratch);
    table->seed_count = 0;
    for (size_t chunk = 0; chunk < table->chunks.count; chunk++)
        table->seed_count += table->chunks.items[chunk].seed_count;
}

void fill_seed_table(SeedTable *table, const Runtime *runtime, SeedSequences sequences)
{
    for (Span chunk = {0, 0}; chunk.end < sequences.count; chunk.start = chunk.end) {
        for (uint64_t length = 0; chunk.end < sequences.count && length < CHUNK_LENGTH; chunk.end++)
            length += sequences.get_length(sequences.context, chunk.end) + 1;
        vec_push(&table->chunks, ((SeedChunk){.sequences = chunk}));
    }
    allocate(table->ranges, sequences.count);
    write_chunks(
        (Writer){table, runtime, sequences.append_seeds, sequences.context, &sequences, nullptr});
}

void filter_seed_table(SeedTable *table, const Runtime *runtime, SeedFilter *filter, void *context)
{
    write_chunks((Writer){table, runtime, filter, context, nullptr, nullptr});
}
