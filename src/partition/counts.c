#include "partition/counts.h"

#include <stdatomic.h>

/* Returns false, with `keys` restored, if the load factor exceeds 1/2. */
static bool try_count_keys(KeyTable *table, uint32_t *keys, uint32_t count)
{
    const uint32_t size = (uint32_t)table->slots.count;
    KeySlot *slots = memset(table->slots.items, 0, size * sizeof *slots);
    uint32_t distinct_count = 0;
    for (uint32_t i = 0; i < count; i++) {
        const uint32_t key = keys[i] & ~1U;
        uint32_t slot = reduce_hash(key, size);
        /* One test for "empty or this key", as a branch on either would be unpredictable. */
        while (MIN(slots[slot].count, slots[slot].key ^ key) != 0)
            slot = slot + 1 < size ? slot + 1 : 0;
        distinct_count += slots[slot].count == 0;
        slots[slot] = (KeySlot){key, slots[slot].count + 1};
        keys[i] = slot << 1 | (keys[i] & 1);
        if (2 * distinct_count > size) {
            for (uint32_t j = 0; j <= i; j++)
                keys[j] = slots[get_key_slot(keys[j])].key | (keys[j] & 1);
            return false;
        }
    }
    table->distinct_count = distinct_count;
    return true;
}

void count_distinct_keys(KeyTable *table, uint32_t *keys, uint32_t count, uint64_t expected)
{
    for (size_t size = 3 * MIN(count, expected) + 4;; size *= 2) {
        vec_resize(&table->slots, MIN(size, INT32_MAX));
        if (try_count_keys(table, keys, count))
            return;
    }
}

typedef enum { MODE_COUNT, MODE_VOTE, MODE_LABELLED } CountMode;

typedef struct {
    alignas(CACHE_LINE) KeyTable keys;
    VEC(uint32_t) flagged; /* for each slot, the number of seeds whose flag bit is set */
} Scratch;

/* Each seed's key and one flag bit are scattered to its bucket, replaced there by the result for
 * that key, and gathered again. */
typedef struct {
    CountMode mode;

    const uint32_t *labels;
    uint32_t max_labelled;
    VoteRule rule;

    Scatter scatter;
    Scratch *scratch; /* for each thread */
    atomic_uint_least64_t shared_keys;
} Counter;

static inline PackedSeed apply_result(PackedSeed word, CountMode mode, uint32_t result)
{
    if (mode == MODE_COUNT)
        return set_packed_count(word, result);
    const bool can_have_flag = mode == MODE_VOTE || has_packed_flag(word, SEED_REPETITIVE);
    return set_packed_flag(word, SEED_REPETITIVE, result && can_have_flag);
}

/* Writes each key to its bucket or, with `is_gather`, applies the result that has replaced it. */
static inline void exchange_values(const Counter *counter, const SeedChunk *chunk,
                                   PackedSeed *words, uint64_t *cursors, bool is_gather)
{
    const CountMode mode = counter->mode;
    const uint32_t min_class = counter->scatter.min_count_class;
    const Span pass = counter->scatter.pass;
    const uint64_t start = get_pass_start(&counter->scatter);
    uint32_t *values = counter->scatter.values;
    for (uint32_t sequence_id = chunk->sequences.start; sequence_id < chunk->sequences.end;
         sequence_id++) {
        const SeedRange range = counter->scatter.table->ranges[sequence_id];
        const bool is_labelled = mode == MODE_LABELLED && counter->labels[sequence_id] != NO_LABEL;
        for (PackedSeed *word = words + range.first, *end = word + range.count; word < end;
             word++) {
            const uint32_t bucket = get_key_bucket(get_packed_key(*word));
            if (!is_seed_selected(*word, min_class) || bucket - pass.start >= get_span_length(pass))
                continue;
            uint32_t *value = &values[cursors[bucket]++ - start];
            prefetch_offset(value, CACHE_LINE);
            if (is_gather)
                *word = apply_result(*word, mode, *value);
            else
                *value =
                    get_key_suffix(get_packed_key(*word))
                    | (mode == MODE_VOTE ? has_packed_flag(*word, SEED_REPETITIVE) : is_labelled);
        }
    }
}

static void scatter_keys(void *context, const SeedChunk *chunk, PackedSeed *words,
                         uint64_t *cursors)
{
    exchange_values(context, chunk, words, cursors, false);
}

static void gather_results(void *context, const SeedChunk *chunk, PackedSeed *words,
                           uint64_t *cursors)
{
    const Counter *counter = context;
    exchange_values(counter, chunk, words, cursors, true);
    store_chunk_words(counter->scatter.table, chunk, words);
}

static void count_flags(const Counter *counter, Scratch *scratch, uint32_t *values, uint32_t count)
{
    const size_t size = scratch->keys.slots.count;
    vec_reserve(&scratch->flagged, size);
    uint32_t *flagged = memset(scratch->flagged.items, 0, size * sizeof *flagged);
    for (uint32_t i = 0; i < count; i++)
        flagged[get_key_slot(values[i])] += values[i] & 1;
    for (uint32_t i = 0; i < count; i++) {
        const uint32_t slot = get_key_slot(values[i]);
        const uint32_t key_count = scratch->keys.slots.items[slot].count;
        const uint32_t quorum = key_count > counter->rule.frequent_count ? counter->rule.quorum : 2;
        values[i] = flagged[slot]
                    > (counter->mode == MODE_VOTE ? key_count / quorum : counter->max_labelled);
    }
}

static void count_bucket(void *context, uint32_t, uint32_t *values, uint32_t count,
                         uint32_t thread_index)
{
    Counter *counter = context;
    Scratch *scratch = &counter->scratch[thread_index];
    /* A large bucket is caused by one frequent key, so expect the mean number of distinct keys. */
    count_distinct_keys(&scratch->keys, values, count,
                        counter->scatter.bucket_starts[BUCKET_COUNT] / BUCKET_COUNT);
    if (counter->mode != MODE_COUNT) {
        count_flags(counter, scratch, values, count);
        return;
    }
    uint32_t singletons = 0;
    for (uint32_t i = 0; i < count; i++) {
        values[i] = scratch->keys.slots.items[get_key_slot(values[i])].count;
        singletons += values[i] == 1;
    }
    counter->shared_keys += scratch->keys.distinct_count - singletons;
    advance_stage(counter->scatter.runtime, count);
}

/* Skips the seeds whose count is in a lower class than `min_count`. */
static void run_counter(Counter *counter, const SeedTable *table, const Runtime *runtime,
                        uint64_t memory_limit, uint32_t min_count)
{
    const uint32_t thread_count = runtime->threads.thread_count;
    const uint64_t table_bytes = thread_count * (table->seed_count / BUCKET_COUNT) * 3
                                 * (sizeof(KeySlot) + sizeof(uint32_t));
    const uint64_t max_count =
        (memory_limit - MIN(table_bytes, memory_limit / 2)) / sizeof(uint32_t);
    allocate(counter->scratch, thread_count);
    counter->scatter = (Scatter){table,
                                 runtime,
                                 get_all_chunks(table),
                                 nullptr,
                                 get_count_class(min_count),
                                 scatter_keys,
                                 count_bucket,
                                 gather_results,
                                 .context = counter};
    plan_scatter(&counter->scatter);
    run_scatter(&counter->scatter, max_count);
    for (uint32_t i = 0; i < thread_count; i++)
        vecs_free(&counter->scratch[i].keys.slots, &counter->scratch[i].flagged);
    free(counter->scratch);
}

uint64_t count_seed_keys(const SeedTable *table, const Runtime *runtime, uint64_t memory_limit)
{
    Counter counter = {.mode = MODE_COUNT};
    run_counter(&counter, table, runtime, memory_limit, 0);
    return counter.shared_keys;
}

void vote_on_repetitive_keys(const SeedTable *table, const Runtime *runtime, uint64_t memory_limit,
                             VoteRule rule)
{
    Counter counter = {.mode = MODE_VOTE, .rule = rule};
    run_counter(&counter, table, runtime, memory_limit, rule.min_count);
}

void unflag_rare_keys(const SeedTable *table, const Runtime *runtime, uint64_t memory_limit,
                      uint32_t min_count, const uint32_t *labels, uint32_t max_count)
{
    Counter counter = {.mode = MODE_LABELLED, .labels = labels, .max_labelled = max_count};
    run_counter(&counter, table, runtime, memory_limit, min_count);
}
