/* The paper's MinHash baseline: a string's signatures are the L smallest hashes of its q-grams, and
 * strings that share one and pass the length filter are verified. It uses minjoin's reader, hash,
 * index and verifier, so that the two differ only in their signatures.
 * usage: minhash_join K Q L STRINGS     prints the format of `minjoin join`, on two threads */
#include <stdio.h>

#include "io/load.h"
#include "join/search.h"

constexpr uint32_t THREAD_COUNT = 2;
constexpr uint32_t ENTRIES_PER_TASK = 32;

typedef struct {
    alignas(CACHE_LINE) ByteBuffer chars;
    VEC(int32_t) hashes;
    CandidateSet candidates;
    SeedBuffer seeds;
    PairVerifier verifier;
} ThreadScratch;

typedef struct {
    uint32_t max_distance, qgram, signature_count;
    Runtime runtime;
    StringSet set;
    DistinctStrings distinct;
    JoinInput input;
    uint32_t *lengths; /* of each entry */
    SeedTable table;
    SeedIndex index;
    ThreadScratch scratch[THREAD_COUNT];
} MinHashJoin;

static uint64_t get_length(const void *context, uint32_t entry)
{
    return ((const MinHashJoin *)context)->lengths[entry];
}

static StringView load_chars(const MinHashJoin *join, ThreadScratch *scratch, uint32_t entry)
{
    prefetch_entry(&join->distinct, entry + 1);
    return get_entry_chars(&join->input, entry, STRAND_FORWARD, &scratch->chars);
}

/* Keeps `minima` sorted, distinct, and at most `max_count` long. */
static void insert_hash(Seed *minima, size_t *count, size_t max_count, uint32_t hash)
{
    size_t index = *count;
    while (index > 0 && minima[index - 1].key > hash)
        index--;
    if (index > 0 && minima[index - 1].key == hash)
        return;
    *count = MIN(*count + 1, max_count);
    memmove(minima + index + 1, minima + index, (*count - index - 1) * sizeof *minima);
    minima[index] = (Seed){.key = hash};
}

static void append_signatures(void *context, uint32_t entry, uint32_t thread_index, Seeds *seeds)
{
    MinHashJoin *join = context;
    ThreadScratch *scratch = &join->scratch[thread_index];
    const TextQgrams qgrams = {load_chars(join, scratch, entry), join->qgram, 0};
    vec_reserve(&scratch->hashes, qgrams.text.length + HASH_PADDING);
    vec_reserve_more(seeds, join->signature_count);
    const uint32_t hash_count = (uint32_t)(MAX(qgrams.text.length + 1, join->qgram) - join->qgram);
    get_text_hasher(join->runtime.simd)(&qgrams, 0, hash_count, scratch->hashes.items);
    Seed *minima = seeds->items + seeds->count;
    size_t count = 0;
    for (uint32_t i = 0; i < hash_count; i++) {
        const uint32_t hash = (uint32_t)scratch->hashes.items[i];
        if (count < join->signature_count || hash < minima[count - 1].key)
            insert_hash(minima, &count, join->signature_count, hash);
    }
    for (size_t i = 0; i < count; i++) /* the index needs uniformly distributed keys */
        minima[i].key = make_key(minima[i].key * UINT64_C(0x9e3779b97f4a7c15));
    seeds->count += count;
}

/* All signatures have position 0, so they pass the position filter. */
static void join_entry(const MinHashJoin *join, ThreadScratch *scratch, uint32_t entry)
{
    const uint32_t max_distance = join->input.options.max_distance;
    const Span window = get_length_window(&join->distinct, max_distance, entry);
    const JoinProbe probe = {entry, join->lengths[entry], max_distance, STRAND_FORWARD, window};
    CandidateSet *candidates = &scratch->candidates;
    reset_candidate_set(candidates, &probe);
    load_seeds(&join->table, entry, &scratch->seeds);
    add_seed_matches(candidates, &probe, join->lengths, &join->index, scratch->seeds.seeds.items,
                     scratch->seeds.seeds.count, COUNT_MATCHES);
    for (size_t i = 0; i < candidates->entries.count; i++)
        candidates->bin_masks.items[candidates->entries.items[i] - window.start] = 0;
    if (candidates->entries.count > 0)
        verify_candidate_set(&scratch->verifier, &probe, load_chars(join, scratch, entry),
                             candidates);
}

static void join_entries(void *context, size_t task, uint32_t thread_index)
{
    MinHashJoin *join = context;
    const size_t end = MIN((task + 1) * ENTRIES_PER_TASK, join->distinct.entries.count);
    for (size_t entry = task * ENTRIES_PER_TASK; entry < end; entry++)
        join_entry(join, &join->scratch[thread_index], (uint32_t)entry);
}

static void find_pairs(MinHashJoin *join, JoinResults *results)
{
    const uint32_t count = join->input.entry_count;
    allocate(join->lengths, count);
    init_join_results(results, THREAD_COUNT, UINT64_MAX);
    for (uint32_t entry = 0; entry < count; entry++)
        join->lengths[entry] = get_entry_length(&join->distinct, entry);
    for (uint32_t thread = 0; thread < THREAD_COUNT; thread++)
        join->scratch[thread].verifier =
            (PairVerifier){.input = &join->input, .results = &results->threads[thread]};
    init_seed_table(&join->table, UINT64_MAX, nullptr);
    fill_seed_table(&join->table, &join->runtime,
                    (SeedSequences){count, get_length, append_signatures, join});
    build_seed_index(&join->index, &join->table, get_all_chunks(&join->table), nullptr,
                     &join->runtime);
    parallel_for(&join->runtime.threads, divide_round_up(count, ENTRIES_PER_TASK), join_entries,
                 join);
    for (uint32_t thread = 0; thread < THREAD_COUNT; thread++)
        flush_pair_verifier(&join->scratch[thread].verifier);
}

/* Frees little, because the process exits afterwards. */
static bool join_file(MinHashJoin *join, const char *path, Error *error)
{
    Inputs inputs = {};
    Output output;
    JoinResults results = {};
    init_string_set(&join->set, UINT64_MAX, nullptr);
    const JoinOptions options = {.max_distance = join->max_distance};
    bool ok = select_simd_target(nullptr, &join->runtime.simd, error)
              && start_thread_pool(&join->runtime.threads, THREAD_COUNT, error)
              && add_input_operand(&inputs, path, error) && open_output(&output, nullptr, error)
              && load_strings(
                  &join->runtime,
                  (StringLoadOptions){&inputs, 1, SYNTAX_LINES, .max_string_count = UINT64_MAX},
                  &join->set, &(InputStats){}, error);
    if (ok) {
        build_distinct_strings(&join->distinct, &join->set, nullptr);
        init_join_input(&join->input, &join->distinct, &options, &join->runtime);
        find_pairs(join, &results);
        ok = write_join_pairs(&join->input, &results, &output, &(uint64_t){}, error)
             && finish_output(&output, error);
    }
    free_join_results(&results);
    return ok;
}

int main(int argc, char **argv)
{
    static MinHashJoin join;
    uint32_t *const numbers[] = {&join.max_distance, &join.qgram, &join.signature_count};
    for (size_t i = 0; argc == 5 && i < ARRAY_LENGTH(numbers); i++)
        *numbers[i] = (uint32_t)strtoul(argv[i + 1], nullptr, 10);
    if (join.qgram == 0 || join.qgram > TEXT_MAX_QGRAM || join.signature_count == 0) {
        (void)fputs("usage: minhash_join K Q L STRINGS, with Q from 1 to 32\n", stderr);
        return 2;
    }
    Error error;
    if (join_file(&join, argv[4], &error))
        return 0;
    (void)fprintf(stderr, "minhash_join: %s\n", error.message);
    return 1;
}
