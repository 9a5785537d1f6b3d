#include "partition/scatter.h"

constexpr uint32_t STRIPES_PER_THREAD = 4;
constexpr uint32_t BUCKETS_PER_TASK = 4;

typedef struct {
    const Scatter *scatter;
    ChunkVisitor *visit; /* null in the counting sweep */
} Sweep;

static void count_selected_seeds(const Scatter *scatter, const SeedChunk *chunk,
                                 const PackedSeed *words, uint64_t *counts)
{
    const uint32_t min_count_class = scatter->min_count_class;
    for (uint32_t id = chunk->sequences.start; id < chunk->sequences.end; id++) {
        if (scatter->labels != nullptr && scatter->labels[id] == NO_LABEL)
            continue;
        const SeedRange range = scatter->table->ranges[id];
        for (const PackedSeed *word = words + range.first, *end = word + range.count; word < end;
             word++)
            counts[get_key_bucket(get_packed_key(*word))] +=
                is_seed_selected(*word, min_count_class);
    }
}

static void sweep_stripe(void *context, size_t stripe, uint32_t)
{
    const Sweep *sweep = context;
    const Scatter *scatter = sweep->scatter;
    const SeedChunk *chunks = scatter->table->chunks.items + scatter->chunks.start;
    const size_t count = get_span_length(scatter->chunks);
    uint64_t *initial_cursors = scatter->cursors + stripe * BUCKET_COUNT;
    uint64_t cursors[BUCKET_COUNT];
    memcpy(cursors, initial_cursors, sizeof cursors);
    ByteBuffer buffer = {};
    for (size_t i = count * stripe / scatter->stripe_count;
         i < count * (stripe + 1) / scatter->stripe_count; i++) {
        PackedSeed *words = load_chunk_words(scatter->table, &chunks[i], &buffer);
        if (sweep->visit == nullptr)
            count_selected_seeds(scatter, &chunks[i], words, initial_cursors);
        else
            sweep->visit(scatter->context, &chunks[i], words, cursors);
    }
    vec_free(&buffer);
}

static void sweep_chunks(const Scatter *scatter, ChunkVisitor *visit)
{
    parallel_for(&scatter->runtime->threads, scatter->stripe_count, sweep_stripe,
                 &(Sweep){scatter, visit});
}

uint64_t plan_scatter(Scatter *scatter)
{
    scatter->stripe_count = MIN(STRIPES_PER_THREAD * scatter->runtime->threads.thread_count,
                                get_span_length(scatter->chunks));
    allocate(scatter->cursors, scatter->stripe_count * BUCKET_COUNT);
    allocate(scatter->bucket_starts, BUCKET_COUNT + 1);
    sweep_chunks(scatter, nullptr);
    uint64_t total = 0;
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++) {
        for (size_t stripe = 0; stripe < scatter->stripe_count; stripe++) {
            uint64_t *cursor = &scatter->cursors[stripe * BUCKET_COUNT + bucket];
            const uint64_t count = *cursor;
            *cursor = total;
            total += count;
        }
        scatter->bucket_starts[bucket + 1] = total;
        if (total - scatter->bucket_starts[bucket] > INT32_MAX / 2)
            exit_with_error(0, "one partition occurs more than %d times", INT32_MAX / 2);
    }
    return total;
}

static void process_buckets(void *context, size_t task_index, uint32_t thread_index)
{
    const Scatter *scatter = context;
    const uint32_t first = scatter->pass.start + (uint32_t)task_index * BUCKETS_PER_TASK;
    const uint32_t end = MIN(first + BUCKETS_PER_TASK, scatter->pass.end);
    for (uint32_t bucket = first; bucket < end; bucket++) {
        const uint64_t *starts = &scatter->bucket_starts[bucket];
        if (starts[1] > starts[0])
            scatter->process(scatter->context, bucket,
                             scatter->values + (starts[0] - get_pass_start(scatter)),
                             (uint32_t)(starts[1] - starts[0]), thread_index);
    }
}

void run_scatter(Scatter *scatter, uint64_t max_pass_size)
{
    const uint64_t *starts = scatter->bucket_starts;
    for (Span pass = {}; starts[pass.end] < starts[BUCKET_COUNT]; pass.start = pass.end) {
        do
            pass.end++;
        while (pass.end < BUCKET_COUNT
               && starts[pass.end + 1] - starts[pass.start] <= max_pass_size);
        Pages pages;
        map_pages(&pages, (starts[pass.end] - starts[pass.start]) * sizeof *scatter->values);
        scatter->pass = pass;
        scatter->values = pages.start;
        sweep_chunks(scatter, scatter->distribute);
        parallel_for(&scatter->runtime->threads,
                     divide_round_up(get_span_length(pass), BUCKETS_PER_TASK), process_buckets,
                     scatter);
        if (scatter->gather != nullptr)
            sweep_chunks(scatter, scatter->gather);
        unmap_pages(&pages);
    }
    free(scatter->cursors);
    free(scatter->bucket_starts);
}
