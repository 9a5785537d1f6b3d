#include "join/search.h"

constexpr uint32_t PROBES_PER_TASK = 32;

typedef struct {
    alignas(CACHE_LINE) PairVerifier verifier;
    CandidateSet candidates;
    SeedBuffer seeds;
    SegmentScratch segments;
    ByteBuffer chars;
} ProbeScratch;

typedef struct {
    const JoinInput *input;
    JoinResults *results;
    const JoinPlan *plan;
    MinJoinIndex minjoin;
    SegmentIndex segments;
    /* By a probe's SetMask: the entries with METHOD_SCAN that can pair with it, ascending. */
    VEC(uint64_t) scan_entries[ALL_SETS + 1];
    ProbeScratch *scratch; /* one per thread */
    Span block;            /* the entries that are indexed */
    Span probes;           /* the entries whose length window overlaps `block` */
} SeedSearch;

/* Adds every entry of the probe's window that uses METHOD_SCAN. */
static void add_scan_candidates(const SeedSearch *search, const JoinProbe *probe, CandidateSet *set)
{
    const SetMask sets = get_entry_sets(search->input->distinct, probe->entry);
    const uint64_t *entries = search->scan_entries[sets].items;
    const Span range = find_word_range(entries, search->scan_entries[sets].count, probe->window);
    for (uint32_t i = range.start; i < range.end; i++) {
        const uint32_t entry = (uint32_t)entries[i];
        uint32_t *mask = &set->bin_masks.items[entry - probe->window.start];
        set->entries.items[set->entries.count] = entry;
        set->entries.count += *mask == 0;
        *mask = UINT32_MAX;
    }
}

/* Keeps the entries of `set` that match in at least their `min_bins`, and zeroes all masks. */
static void filter_candidates(const SeedSearch *search, const JoinProbe *probe, CandidateSet *set)
{
    const DistinctStrings *distinct = search->input->distinct;
    const MethodAssignment *assignments = search->plan->assignments;
    size_t kept_count = 0;
    for (size_t i = 0; i < set->entries.count; i++) {
        const uint32_t entry = set->entries.items[i];
        uint32_t *mask = &set->bin_masks.items[entry - probe->window.start];
        for (uint32_t bin = 1; bin < assignments[entry].min_bins; bin++)
            *mask &= *mask - 1;
        const bool is_kept = *mask != 0 && can_pair_entries(distinct, entry, probe->entry);
        *mask = 0;
        set->entries.items[kept_count] = entry;
        kept_count += is_kept;
    }
    set->entries.count = kept_count;
}

static void search_probe(const SeedSearch *search, const JoinProbe *probe, ProbeScratch *scratch)
{
    const SegmentIndex *segments = &search->segments;
    CandidateSet *candidates = &scratch->candidates;
    reset_candidate_set(candidates, probe);
    probe_minjoin_index(&search->minjoin, probe, search->plan->lengths, &scratch->seeds,
                        candidates);
    add_scan_candidates(search, probe, candidates);
    if (candidates->entries.count == 0
        && get_span_length(
               find_word_range(segments->entries.items, segments->entries.count, probe->window))
               == 0)
        return;
    const StringView chars =
        get_entry_chars(search->input, probe->entry, probe->strand, &scratch->chars);
    probe_segment_index(segments, probe, chars, &scratch->segments, candidates);
    filter_candidates(search, probe, candidates);
    scratch->verifier.results->candidate_count += candidates->entries.count;
    if (candidates->entries.count > 0)
        verify_candidate_set(&scratch->verifier, probe, chars, candidates);
}

static void search_probes(void *context, size_t task, uint32_t thread_index)
{
    const SeedSearch *search = context;
    const JoinInput *input = search->input;
    const uint32_t max_distance = input->options.max_distance;
    const Strand last_strand = input->options.both_strands ? STRAND_REVERSE : STRAND_FORWARD;
    const uint32_t first = search->probes.start + (uint32_t)task * PROBES_PER_TASK;
    const uint32_t end = MIN(first + PROBES_PER_TASK, search->probes.end);
    for (uint32_t entry = first; entry < end; entry++) {
        prefetch_entry(input->distinct, entry + 1);
        Span window = get_length_window(input->distinct, max_distance, entry);
        window = (Span){MAX(window.start, search->block.start), MIN(window.end, search->block.end)};
        JoinProbe probe = {entry, search->plan->lengths[entry], max_distance, STRAND_FORWARD,
                           window};
        for (; probe.strand <= last_strand; probe.strand++)
            search_probe(search, &probe, &search->scratch[thread_index]);
    }
    advance_stage(input->runtime, get_intersection_length((Span){first, end}, search->block));
    count_new_pairs(search->results, thread_index);
}

static void flush_verifier(void *context, size_t task, uint32_t)
{
    flush_pair_verifier(&((const SeedSearch *)context)->scratch[task].verifier);
}

/* The chunks from `first` on whose indexes fit in `memory_bytes`; at least one. Both seed tables
 * have the same chunks. */
static Span select_block_chunks(const SeedSearch *search, uint32_t first, uint64_t memory_bytes)
{
    Span chunks = {first, first};
    for (uint64_t seed_count = 0; chunks.end < search->minjoin.seeds.chunks.count; chunks.end++) {
        seed_count += search->minjoin.seeds.chunks.items[chunks.end].seed_count
                      + search->segments.seeds.chunks.items[chunks.end].seed_count;
        if (seed_count * (INDEX_BYTES_PER_SEED + INDEX_BYTES_PER_KEY) > memory_bytes
            && chunks.end > first)
            break;
    }
    return chunks;
}

static void search_block(SeedSearch *search, Span chunks)
{
    const JoinInput *input = search->input;
    MinJoinIndex *minjoin = &search->minjoin;
    SegmentIndex *segments = &search->segments;
    search->block = (Span){minjoin->seeds.chunks.items[chunks.start].sequences.start,
                           minjoin->seeds.chunks.items[chunks.end - 1].sequences.end};
    const uint32_t max_length =
        search->plan->lengths[search->block.end - 1] + input->options.max_distance;
    search->probes =
        (Span){search->block.start, find_min_length_entry(input->distinct, max_length + 1)};
    const size_t task_count = divide_round_up(get_span_length(search->probes), PROBES_PER_TASK);
    build_seed_index(&minjoin->index, &minjoin->seeds, chunks, nullptr, input->runtime);
    build_seed_index(&segments->index, &segments->seeds, chunks, nullptr, input->runtime);
    parallel_for(&input->runtime->threads, task_count, search_probes, search);
    free_index(&minjoin->index);
    free_index(&segments->index);
}

static void search_blocks(SeedSearch *search, uint64_t index_bytes)
{
    const JoinInput *input = search->input;
    const uint32_t thread_count = search->results->thread_count;
    for (uint32_t entry = 0; entry < input->entry_count; entry++) {
        if (search->plan->assignments[entry].method != METHOD_SCAN)
            continue;
        for (SetMask sets = input->distinct->second != nullptr ? FIRST_SET : ALL_SETS;
             sets <= ALL_SETS; sets++) {
            if ((sets | get_entry_sets(input->distinct, entry)) == ALL_SETS)
                vec_push(&search->scan_entries[sets], entry);
        }
    }
    begin_stage(input->runtime, "join", input->entry_count);
    allocate(search->scratch, thread_count);
    for (uint32_t thread = 0; thread < thread_count; thread++)
        search->scratch[thread].verifier =
            (PairVerifier){.input = input, .results = &search->results->threads[thread]};
    for (Span chunks = {0, 0}; chunks.end < search->minjoin.seeds.chunks.count;) {
        chunks = select_block_chunks(search, chunks.end, index_bytes);
        search_block(search, chunks);
    }
    parallel_for(&input->runtime->threads, thread_count, flush_verifier, search);
    for (uint32_t thread = 0; thread < thread_count; thread++) {
        ProbeScratch *scratch = &search->scratch[thread];
        vecs_free(&scratch->candidates.bin_masks, &scratch->candidates.entries,
                  &scratch->segments.hashes, &scratch->segments.seeds, &scratch->chars);
        free_seed_buffer(&scratch->seeds);
        free_pair_verifier(&scratch->verifier);
    }
    free(search->scratch);
    for (SetMask sets = FIRST_SET; sets <= ALL_SETS; sets++)
        vec_free(&search->scan_entries[sets]);
}

uint64_t search_seeds(const JoinInput *input, JoinPlan *plan, uint64_t memory_bytes,
                      JoinResults *results)
{
    SeedSearch search = {input, results, .plan = plan};
    init_seed_table(&search.minjoin.seeds, memory_bytes / 8, input->options.temporary_directory);
    init_seed_table(&search.segments.seeds, memory_bytes / 8, input->options.temporary_directory);
    build_minjoin_seeds(&search.minjoin, input, plan, memory_bytes / 2);
    build_segment_seeds(&search.segments, input, plan, memory_bytes / 2);
    search_blocks(&search, memory_bytes / 2);
    free_segment_index(&search.segments);
    free_seed_table(&search.minjoin.seeds);
    return search.minjoin.partition_count;
}
