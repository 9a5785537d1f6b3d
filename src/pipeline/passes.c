/* The targets are indexed in as few blocks as the memory allows. All queries are streamed past each
 * block in batches, so that temporary files are read sequentially. A batch's results are spilled
 * until it has been joined with the last block.
 *
 * A pileup needs the bases of all its targets. With several blocks, PASS_PILEUPS therefore defers
 * the alignments to a final sweep, in which no index uses memory. It spills candidates, which are
 * about a tenth of the size of their alignments. */
#include "pipeline/passes.h"

#include "pipeline/spill.h"
#include "util/sort.h"

/* For progress estimates, each block has a part of this weight in proportion to its size. */
constexpr uint64_t TOTAL_BLOCK_WEIGHT = 4096;
/* Aligning and evaluating pileups takes several times as long as finding their candidates. */
constexpr uint64_t FINAL_SWEEP_WEIGHT = 4 * TOTAL_BLOCK_WEIGHT;

/* The location of a spilled record. Each record starts with the link to the previous one. */
typedef struct {
    uint64_t offset, size; /* `size` is 0 at the end of the list */
} SpillLink;

typedef struct {
    const Overlapper *overlapper;
    const Pass *pass;
    Spans blocks;  /* of chunks of the seed table */
    Spans batches; /* of queries */
    bool defers_alignment;
    Batch *thread_batches;
    DualCache cache;
    SpillStore spill_store;  /* has no memory budget */
    SpillLink *last_records; /* for each batch */

    /* The current sweep over all batches. */
    const SeedIndex *index; /* nullptr in the final sweep */
    ReadCache targets;
    bool is_last_sweep;
    uint64_t sweep_weight;
} PassState;

/* ---- Spill files */

static void spill_record(PassState *state, Batch *batch)
{
    SpillStore *store = &state->spill_store;
    SpillLink *last = &state->last_records[batch->index];
    ByteBuffer *record = &batch->encoded;
    finish_record(record);
    const Extent extent = add_extent(store, record->items, record->count);
    *last = (SpillLink){extent.offset, record->count};
}

/* Moves the results of `batch` to the spill file. */
static void spill_results(PassState *state, Batch *batch)
{
    Overlaps *overlaps = &batch->buffer.overlaps;
    const Candidates *candidates = &batch->candidates;
    if (overlaps->records.count + candidates->pairs.count + batch->scores.count == 0)
        return;
    vec_reserve(&batch->encoded, sizeof(SpillLink));
    memcpy(batch->encoded.items, &state->last_records[batch->index], sizeof(SpillLink));
    batch->encoded.count = sizeof(SpillLink);
    encode_overlaps(overlaps, (Span){0, (uint32_t)overlaps->records.count}, &batch->encoded);
    encode_candidates(candidates, &batch->encoded);
    encode_vec(&batch->scores, &batch->encoded);
    spill_record(state, batch);
}

/* Appends all spilled results of `batch`. */
static void restore_results(PassState *state, Batch *batch)
{
    for (SpillLink link = state->last_records[batch->index]; link.size > 0;) {
        const char *source = load_extent(&state->spill_store, (Extent){nullptr, link.offset},
                                         link.size, &batch->encoded);
        memcpy(&link, source, sizeof link);
        source += sizeof link;
        decode_overlaps(&source, &batch->buffer.overlaps);
        decode_candidates(&source, &batch->candidates);
        decode_vec(&source, &batch->scores);
    }
}

/* ---- One batch */

typedef struct OverlapKey {
    uint64_t key;
    size_t index;
} OverlapKey;

static inline uint64_t get_overlap_key(const OverlapKey *key)
{
    return key->key;
}

DEFINE_RADIX_SORT(sort_overlap_keys, OverlapKey, get_overlap_key)

/* Sorts the overlaps stably by query, then by target rank. */
static void sort_overlaps(const ReadSet *reads, Batch *batch)
{
    const size_t count = batch->buffer.overlaps.records.count;
    Overlap *records = batch->buffer.overlaps.records.items;
    batch->unsorted.count = 0;
    vec_append(&batch->unsorted, records, count);
    vec_reserve(&batch->overlap_keys, 2 * count);
    const uint32_t rank_bits = get_bit_width(get_read_count(reads));
    OverlapKey *keys = batch->overlap_keys.items;
    for (size_t i = 0; i < count; i++) {
        const uint64_t query = records[i].query - batch->queries.start;
        keys[i] = (OverlapKey){query << rank_bits | records[i].target_rank, i};
    }
    keys = sort_overlap_keys(keys, keys + count, count,
                             rank_bits + get_bit_width(get_span_length(batch->queries)));
    for (size_t i = 0; i < count; i++)
        records[i] = batch->unsorted.items[keys[i].index];
}

/* Loads the cached overlaps of `batch`, and marks their pairs as known in `cursor`. */
static void load_cached_pairs(PassState *state, Batch *batch, HitCursor *cursor)
{
    Overlaps *overlaps = &batch->buffer.overlaps;
    pop_cached_overlaps(&state->cache, batch->queries, overlaps);
    vec_resize(&batch->keys, overlaps->records.count);
    for (size_t i = 0; i < overlaps->records.count; i++)
        batch->keys.items[i] =
            pack_pair_key(overlaps->records.items[i].query, overlaps->records.items[i].target_rank);
    vec_sort(&batch->keys, compare_words);
    cursor->known.items = batch->keys.items;
    cursor->known.count = batch->keys.count;
}

/* Sets the overlaps of `batch` to those with the targets of the current block. */
static void align_with_block(PassState *state, Batch *batch)
{
    const Overlapper *overlapper = state->overlapper;
    const Pass *pass = state->pass;
    ThreadBuffer *buffer = &batch->buffer;
    HitCursor cursor = {.index = state->index, .queries = batch->queries};
    batch->bases = (PairCaches){&buffer->queries, &state->targets};
    load_read_range(&buffer->queries, overlapper->reads, batch->queries);
    if (state->cache.capacity > 0)
        load_cached_pairs(state, batch, &cursor);
    find_overlaps(overlapper, cursor, batch->bases, buffer);
    if (state->cache.capacity > 0)
        cache_overlaps(&state->cache, overlapper->seeds, &buffer->overlaps, &batch->encoded);
    if (pass->kind == PASS_OVERLAPS)
        prepare_paf_records(overlapper, batch->bases, &buffer->overlaps, &batch->cigar_ops,
                            &buffer->alignment.refine);
}

void copy_candidate(const Candidates *source, size_t index, Candidates *destination)
{
    CandidatePair pair = source->pairs.items[index];
    const size_t first_chain = destination->chains.count;
    const size_t first_hit = destination->hits.count;
    vec_append(&destination->hits, source->hits.items + pair.hit_start,
               (size_t)pair.hit_counts[STRAND_FORWARD] + pair.hit_counts[STRAND_REVERSE]);
    vec_append(&destination->chains, source->chains.items + pair.chain_start, pair.chain_count);
    for (size_t i = first_chain; i < destination->chains.count; i++)
        destination->chains.items[i].start += first_hit - pair.hit_start;
    pair.chain_start = first_chain;
    pair.hit_start = first_hit;
    vec_push(&destination->pairs, pair);
}

/* Appends the candidates of `query` with the targets of the current block to those of `batch`. */
static void chain_query(const PassState *state, ReadId query, Batch *batch)
{
    const Pass *pass = state->pass;
    const Candidates *found = &batch->buffer.candidates;
    HitCursor cursor = {.index = state->index, .queries = {query, query + 1}};
    size_t remaining_count = pass->filter != nullptr ? pass->max_pairs : SIZE_MAX;
    while (get_span_length(cursor.queries) > 0 && remaining_count > 0) {
        find_candidates(state->overlapper, &cursor, &batch->buffer);
        for (size_t i = 0; i < found->pairs.count && remaining_count > 0; i++) {
            if (pass->filter != nullptr
                && !pass->filter(pass->context, found, &found->pairs.items[i]))
                continue;
            copy_candidate(found, i, &batch->candidates);
            remaining_count--;
        }
    }
}

/* Sets the candidates of `batch` to those with the targets of the current block. */
static void chain_with_block(const PassState *state, Batch *batch)
{
    const Span *bounds = state->pass->query_bounds;
    for (ReadId query = batch->queries.start; query < batch->queries.end; query++) {
        if (bounds != nullptr && get_span_length(bounds[query]) == 0)
            continue;
        batch->buffer.candidates.query_bounds = bounds != nullptr ? bounds[query] : (Span){};
        chain_query(state, query, batch);
    }
}

static int compare_pairs(const void *first, const void *second)
{
    const CandidatePair *a = first;
    const CandidatePair *b = second;
    if (get_batch_query(a) != get_batch_query(b))
        return COMPARE(get_batch_query(a), get_batch_query(b));
    return COMPARE(a->is_swapped ? a->query_rank : a->target_rank,
                   b->is_swapped ? b->query_rank : b->target_rank);
}

/* Sorts the candidates of all blocks, and applies `max_pairs` to them. */
static void sort_candidates(const Pass *pass, Candidates *candidates)
{
    vec_sort(&candidates->pairs, compare_pairs);
    if (pass->filter == nullptr)
        return;
    CandidatePair *pairs = candidates->pairs.items;
    size_t count = 0;
    for (size_t i = 0; i < candidates->pairs.count; i++) {
        if (count < pass->max_pairs
            || get_batch_query(&pairs[count - pass->max_pairs]) != get_batch_query(&pairs[i]))
            pairs[count++] = pairs[i];
    }
    candidates->pairs.count = count;
}

void align_batch(const Overlapper *overlapper, Batch *batch)
{
    const ReadSet *reads = overlapper->reads;
    ThreadBuffer *buffer = &batch->buffer;
    clear_candidates(&buffer->candidates);
    for (size_t i = 0; i < batch->candidates.pairs.count; i++)
        copy_candidate(&batch->candidates, i, &buffer->candidates);
    clear_candidates(&batch->candidates);
    const size_t count = buffer->candidates.pairs.count;
    vec_reserve(&batch->keys, 2 * count);
    uint64_t *ids = batch->keys.items;
    for (size_t i = 0; i < count; i++)
        ids[i] = get_batch_target(&buffer->candidates.pairs.items[i]);
    ids = sort_words(ids, ids + count, count, get_bit_width(get_read_count(reads)));
    batch->bases = (PairCaches){&buffer->queries, &buffer->targets};
    load_read_range(&buffer->queries, reads, batch->queries);
    load_read_list(&buffer->targets, reads, ids, count);
    verify_candidates(overlapper, batch->bases, buffer);
}

/* Joins `batch` with the current block, and spills the results unless this is the last sweep. */
static void join_with_block(PassState *state, Batch *batch)
{
    if (state->pass->kind == PASS_TARGET_SCORES)
        score_targets(state->overlapper, state->index, state->blocks.count == 1, batch->queries,
                      &batch->buffer, &batch->scores);
    else if (state->pass->kind == PASS_CANDIDATES || state->defers_alignment)
        chain_with_block(state, batch);
    else
        align_with_block(state, batch);
    if (!state->is_last_sweep)
        spill_results(state, batch);
}

static void finish_batch(PassState *state, Batch *batch, ByteBuffer *text)
{
    restore_results(state, batch);
    if (state->defers_alignment)
        align_batch(state->overlapper, batch);
    sort_overlaps(state->overlapper->reads, batch);
    sort_candidates(state->pass, &batch->candidates);
    state->pass->process_batch(state->pass->context, batch, text);
}

static void run_batch(void *context, size_t index, uint32_t thread_index, ByteBuffer *text)
{
    PassState *state = context;
    Batch *batch = &state->thread_batches[thread_index];
    batch->queries = state->batches.items[index];
    batch->index = index;
    batch->thread_index = thread_index;
    batch->scores.count = 0;
    clear_candidates(&batch->candidates);
    clear_overlaps(&batch->buffer.overlaps);
    if (state->index != nullptr)
        join_with_block(state, batch);
    if (state->is_last_sweep)
        finish_batch(state, batch, text);
    advance_stage(
        &state->overlapper->runtime,
        state->sweep_weight
            * estimate_work(state->overlapper, batch->queries, state->pass->query_bounds));
}

/* ---- Blocks */

static bool is_aligning_pass(const Pass *pass)
{
    return pass->kind == PASS_OVERLAPS || pass->kind == PASS_PILEUPS;
}

/* Returns as many chunks from `first` on as fit `max_bytes`, and at least one. */
static Span get_next_block(const PassState *state, uint32_t first, uint64_t max_bytes)
{
    const SeededReads *seeds = state->overlapper->seeds;
    const SeedTable *table = &seeds->table;
    const bool needs_bases = is_aligning_pass(state->pass);
    Span block = {first, first};
    uint64_t seed_count = 0;
    uint64_t base_bytes = 0;
    for (; block.end < table->chunks.count; block.end++) {
        const Span ids = table->chunks.items[block.end].sequences;
        for (ReadId id = ids.start; id < ids.end; id++) {
            const Read *read = &seeds->reads->table.items[id];
            seed_count += state->pass->target_ranks[id] != NO_LABEL ? table->ranges[id].count : 0;
            if (needs_bases && read->packed.memory == nullptr)
                base_bytes += get_packed_read_size(read) + sizeof(uint64_t);
        }
        const uint64_t index_bytes =
            seed_count * INDEX_BYTES_PER_SEED
            + MIN(seed_count, seeds->shared_key_count) * INDEX_BYTES_PER_KEY;
        if (block.end > first && index_bytes + base_bytes > max_bytes)
            break;
    }
    return block;
}

/* Divides the chunks into blocks, starting at the first chunk that contains a target. The DualCache
 * is used only if all targets fit one block beside it; otherwise the blocks get its memory. */
static void plan_blocks(PassState *state)
{
    const MemoryPlan *plan = &state->overlapper->plan;
    const SeedTable *table = &state->overlapper->seeds->table;
    const uint32_t read_count = get_read_count(state->overlapper->reads);
    ReadId id = 0;
    while (id + 1 < read_count && state->pass->target_ranks[id] == NO_LABEL)
        id++;
    uint32_t first = read_count == 0 ? 0 : table->ranges[id].chunk;
    if (plan->cache_bytes > 0
        && get_next_block(state, first, plan->block_bytes).end == table->chunks.count)
        init_dual_cache(&state->cache, state->pass->queries, plan->cache_bytes);
    for (; first < table->chunks.count; first = vec_last(&state->blocks).end)
        vec_push(&state->blocks,
                 get_next_block(state, first, plan->block_bytes + plan->cache_bytes));
}

/* Returns the total weight of the first `count` blocks. */
static uint64_t get_block_weight(const Spans *blocks, size_t count)
{
    const uint32_t first = blocks->items[0].start;
    const uint64_t chunk_count = count == 0 ? 0 : blocks->items[count - 1].end - first;
    return divide_round_up(chunk_count * TOTAL_BLOCK_WEIGHT, MAX(vec_last(blocks).end - first, 1));
}

static void run_batch_without_output(void *context, size_t index, uint32_t thread_index)
{
    run_batch(context, index, thread_index, nullptr);
}

[[nodiscard]] static bool sweep_batches(PassState *state, Error *error)
{
    /* Without output, no thread needs to wait for a slow batch. */
    if (state->pass->output == nullptr) {
        parallel_for(&state->overlapper->runtime.threads, state->batches.count,
                     run_batch_without_output, state);
        return true;
    }
    return parallel_write_ordered(&state->overlapper->runtime.threads, state->batches.count,
                                  run_batch, state, state->pass->output, error);
}

[[nodiscard]] static bool sweep_block(PassState *state, size_t block, Error *error)
{
    const Overlapper *overlapper = state->overlapper;
    const Pass *pass = state->pass;
    const SeedTable *table = &overlapper->seeds->table;
    const Span chunks = state->blocks.items[block];
    const Span ids = {table->chunks.items[chunks.start].sequences.start,
                      table->chunks.items[chunks.end - 1].sequences.end};
    const bool keeps_index =
        pass->index_cache != nullptr && state->blocks.count == 1
        && get_next_block(state, chunks.start, overlapper->plan.block_bytes / 2).end == chunks.end;
    IndexCache *cache = keeps_index ? pass->index_cache : &(IndexCache){};
    state->index = &cache->index;
    state->is_last_sweep = block + 1 == state->blocks.count && !state->defers_alignment;
    state->sweep_weight =
        get_block_weight(&state->blocks, block + 1) - get_block_weight(&state->blocks, block);
    if (!cache->is_built)
        build_seed_index(&cache->index, table, chunks, pass->target_ranks, &overlapper->runtime);
    if (is_aligning_pass(pass) && !state->defers_alignment)
        load_read_range(&state->targets, overlapper->reads, ids);
    if (block == 0)
        begin_stage(&overlapper->runtime, pass->stage,
                    (TOTAL_BLOCK_WEIGHT + state->defers_alignment * FINAL_SWEEP_WEIGHT)
                        * estimate_work(overlapper, pass->queries, pass->query_bounds));
    const bool ok = sweep_batches(state, error);
    state->index = nullptr;
    cache->is_built = true;
    if (!keeps_index)
        free_index(&cache->index);
    vec_free(&state->targets.bytes);
    return ok;
}

/* Fails early if the temporary directory lacks space for the blocks after the first `done_count`,
 * at the spill rate so far. The last block is excluded, since it usually spills nothing. */
static void check_remaining_spill(PassState *state, size_t done_count)
{
    const Spans *blocks = &state->blocks;
    if (done_count + 1 >= blocks->count)
        return;
    const uint64_t done_weight = get_block_weight(blocks, done_count);
    const uint64_t remaining_weight = get_block_weight(blocks, blocks->count - 1) - done_weight;
    check_spill_space(&state->spill_store,
                      state->spill_store.spilled_bytes * remaining_weight / MAX(done_weight, 1));
}

static void free_pass_state(PassState *state)
{
    for (uint32_t i = 0; i < state->overlapper->plan.thread_count; i++) {
        Batch *batch = &state->thread_batches[i];
        free_thread_buffer(&batch->buffer);
        vecs_free(&batch->candidates.pairs, &batch->candidates.chains, &batch->candidates.hits);
        vecs_free(&batch->scores, &batch->encoded, &batch->keys, &batch->overlap_keys,
                  &batch->unsorted, &batch->cigar_ops);
    }
    free(state->thread_batches);
    free(state->last_records);
    free_dual_cache(&state->cache);
    free_spill_store(&state->spill_store);
    vecs_free(&state->batches, &state->blocks);
}

bool run_pass(const Overlapper *overlapper, const Pass *pass, SearchStats *stats, Error *error)
{
    PassState state = {.overlapper = overlapper, .pass = pass};
    init_spill_store(&state.spill_store, 0, overlapper->config->temporary_directory);
    begin_stage(&overlapper->runtime, "index", 0);
    plan_blocks(&state);
    split_into_batches(overlapper, pass->queries, pass->query_bounds, &state.batches);
    allocate(state.last_records, state.batches.count);
    allocate(state.thread_batches, overlapper->plan.thread_count);
    state.defers_alignment = pass->kind == PASS_PILEUPS && state.blocks.count > 1;
    bool ok = true;
    for (size_t block = 0; ok && block < state.blocks.count; block++) {
        ok = sweep_block(&state, block, error);
        if (ok)
            check_remaining_spill(&state, block + 1);
    }
    if (ok && state.defers_alignment) {
        state.is_last_sweep = true;
        state.sweep_weight = FINAL_SWEEP_WEIGHT;
        ok = sweep_batches(&state, error);
    }
    stats->block_count = MAX(stats->block_count, (uint32_t)state.blocks.count);
    stats->spilled_bytes += state.spill_store.spilled_bytes;
    for (uint32_t i = 0; i < overlapper->plan.thread_count; i++)
        stats->pairs_aligned += state.thread_batches[i].buffer.aligned_pair_count;
    free_pass_state(&state);
    return ok;
}
