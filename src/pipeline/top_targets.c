/* --max-overlaps: selects each read's best targets by their chains, before any alignment. */
#include "pipeline/passes.h"

#include "util/hash.h"
#include "util/sort.h"

/* A deep read finds its longest overlaps with a sample of its seeds: sufficient for 16 hits with
 * each target that it may select, and at least 16 seeds. */
constexpr uint64_t HITS_PER_SELECTION = 16;
constexpr uint32_t MIN_PROBED_SEEDS = 16;
/* The hit count only approximates the length, so three targets are chained per selected one. */
constexpr uint64_t CANDIDATES_PER_SELECTION = 3;
/* The number of positions along a read, including its ends, that select targets in turn. */
constexpr uint32_t BIN_COUNT = 4;
/* Hit counts saturate at this value. */
constexpr uint32_t MAX_HIT_COUNT = 255;
/* The copies of a selected pair that exist while all are merged and sorted. */
constexpr uint64_t PAIR_COPY_COUNT = 3;

/* The selections of one thread. */
typedef struct {
    alignas(CACHE_LINE) VEC(uint64_t) pairs;
    VEC(Rank) limited_reads;
} ThreadSelection;

typedef struct {
    const Overlapper *overlapper;
    uint64_t max_pairs_per_thread;
    ThreadSelection *threads;
} Selector;

/* The user's queries select, whichever set the output is grouped by. */
static bool is_user_query(const Overlapper *overlapper, ReadId read)
{
    return overlapper->reads->table.items[read].roles
           & (ROLE_BOTH ^ overlapper->config->reference_role);
}

static bool is_limited(const Overlapper *overlapper, ReadId read)
{
    return overlapper->config->max_overlaps > 0 && is_user_query(overlapper, read);
}

/* Returns the hit count that a candidate needs, given the `histogram` of the targets' hit counts.
 * For a subset of the targets, the result is never higher than for all. */
static uint32_t find_min_hit_count(const uint32_t histogram[MAX_HIT_COUNT + 1],
                                   uint32_t max_overlaps)
{
    uint32_t min_count = MAX_HIT_COUNT;
    for (uint64_t target_count = histogram[min_count];
         min_count > 1 && target_count < CANDIDATES_PER_SELECTION * ((uint64_t)max_overlaps + 1);)
        target_count += histogram[--min_count];
    return min_count;
}

/* The score is the overlap length that the best chain predicts, but at most twice the span of its
 * hits: two copies of a repeat predict a long overlap, while their hits span little. */
static void score_best_chain(const Candidates *candidates, TargetScore *target)
{
    const CandidatePair *pair = candidates->pairs.items;
    const Chain *chain = &candidates->chains.items[pair->chain_start];
    const Region projection = project_chain(candidates, pair, chain);
    const uint32_t hit_span = get_span_length(get_chain_region(candidates, chain).query);
    target->score = MIN(get_span_length(projection.query), 2 * hit_span) + 1;
    target->query_span = get_batch_query_span(pair, projection, chain->strand);
}

/* Scores the targets in `buffer->lookup`, which has the matches of every `stride`-th seed. */
static void score_matches(const Overlapper *overlapper, ReadId query, uint32_t stride,
                          bool has_all_targets, ThreadBuffer *buffer, TargetScores *scores)
{
    const uint32_t max_overlaps = overlapper->config->max_overlaps;
    const SeedLookup *lookup = &buffer->lookup;
    const Rank query_rank = overlapper->seeds->ranks[query];
    uint32_t histogram[MAX_HIT_COUNT + 1] = {};
    size_t target_count = 0;
    for (size_t i = 0, count; i < lookup->count; i += count, target_count++) {
        count = count_target_matches(lookup, i);
        histogram[MIN(count, MAX_HIT_COUNT)] += get_match_target(lookup->matches + i) != query_rank;
    }
    if (has_all_targets && target_count <= max_overlaps)
        return;
    const uint32_t min_hit_count = find_min_hit_count(histogram, max_overlaps);
    for (size_t i = 0, count; i < lookup->count; i += count) {
        count = count_target_matches(lookup, i);
        const Rank rank = get_match_target(lookup->matches + i);
        if (count < min_hit_count || rank == query_rank)
            continue;
        TargetScore target = {.query = query,
                              .target_rank = rank,
                              .hash = (uint32_t)hash_word(rank, query_rank),
                              .hit_count = (uint32_t)MIN(count, MAX_HIT_COUNT)};
        clear_candidates(&buffer->candidates);
        add_candidate_pair(overlapper, lookup, i, count, &buffer->candidates);
        build_chains(overlapper->runtime.simd, &buffer->candidates, &buffer->chaining);
        filter_chains(overlapper, 1 / (float)stride, &buffer->candidates);
        if (buffer->candidates.pairs.count > 0)
            score_best_chain(&buffer->candidates, &target);
        vec_push(scores, target);
    }
}

void score_targets(const Overlapper *overlapper, const SeedIndex *index, bool has_all_targets,
                   Span queries, ThreadBuffer *buffer, TargetScores *scores)
{
    const SeededReads *seeds = overlapper->seeds;
    for (ReadId query = queries.start; query < queries.end; query++) {
        if (!is_limited(overlapper, query))
            continue;
        const uint64_t max_stride =
            MIN(seeds->profiles[query].hit_count
                    / (HITS_PER_SELECTION * overlapper->config->max_overlaps),
                seeds->table.ranges[query].count / MIN_PROBED_SEEDS);
        const uint32_t stride = (uint32_t)MAX(max_stride, 1);
        begin_seed_lookup(overlapper, index, query, (Span){}, stride, &buffer->lookup);
        gather_seed_matches(overlapper, (Span){0, get_read_count(overlapper->reads)},
                            &buffer->lookup);
        score_matches(overlapper, query, stride, has_all_targets, buffer, scores);
    }
}

/* Orders by query, then by descending score. */
static int compare_target_scores(const void *first, const void *second)
{
    const TargetScore *a = first;
    const TargetScore *b = second;
    if (a->query != b->query || a->score != b->score)
        return a->query != b->query ? COMPARE(a->query, b->query) : COMPARE(b->score, a->score);
    return COMPARE(pack_pair_key(a->hash, a->target_rank), pack_pair_key(b->hash, b->target_rank));
}

/* Zeroes the score of the targets with too few hits, and returns the count of nonzero scores. */
static size_t apply_min_hit_count(TargetScore *targets, size_t count, uint32_t max_overlaps)
{
    uint32_t histogram[MAX_HIT_COUNT + 1] = {};
    for (size_t i = 0; i < count; i++)
        histogram[targets[i].hit_count]++;
    const uint32_t min_hit_count = find_min_hit_count(histogram, max_overlaps);
    size_t nonzero_count = 0;
    for (size_t i = 0; i < count; i++) {
        targets[i].score *= targets[i].hit_count >= min_hit_count;
        nonzero_count += targets[i].score > 0;
    }
    return nonzero_count;
}

/* Advances `*cursor` to the next unselected target that intersects or touches `range`. Returns
 * false if there is none. */
static bool seek_covering_target(TargetScore **cursor, const TargetScore *end, Span range)
{
    for (; *cursor < end; ++*cursor) {
        const Span span = (*cursor)->query_span;
        if ((*cursor)->score > 0 && span.start <= range.end && range.start <= span.end)
            return true;
    }
    return false;
}

/* Selects among `targets`, which belong to one query and are sorted by descending score. */
static void select_for_query(const Overlapper *overlapper, TargetScore *targets, size_t count,
                             ThreadSelection *selection)
{
    const uint32_t max_overlaps = overlapper->config->max_overlaps;
    if (apply_min_hit_count(targets, count, max_overlaps) <= max_overlaps)
        return;
    const uint32_t length = get_read_length(overlapper->reads, targets->query);
    const uint32_t positions[BIN_COUNT] = {0, length, length / 3, length / 3 * 2};
    const Rank rank = overlapper->seeds->ranks[targets->query];
    vec_push(&selection->limited_reads, rank);
    vec_push(&selection->pairs, pack_pair_key(rank, rank)); /* the read may be a palindrome */
    TargetScore *cursors[BIN_COUNT + 1] = {targets, targets, targets, targets, targets};
    for (uint32_t i = 0; i < max_overlaps; i++) {
        const uint32_t position = positions[i % BIN_COUNT];
        TargetScore **cursor = &cursors[i % BIN_COUNT];
        if (!seek_covering_target(cursor, targets + count, (Span){position, position})) {
            cursor = &cursors[BIN_COUNT];
            (void)seek_covering_target(cursor, targets + count, (Span){0, length});
        }
        (*cursor)->score = 0;
        vec_push(&selection->pairs, pack_pair_key(rank, (*cursor)->target_rank));
        vec_push(&selection->pairs, pack_pair_key((*cursor)->target_rank, rank));
    }
}

/* One thread may make twice its part of the selections, and the earlier stages would take three
 * fifths of any added memory. */
[[noreturn]] static void fail_selection_memory(const Overlapper *overlapper)
{
    const Config *config = overlapper->config;
    const uint64_t pair_bytes = get_read_count(overlapper->reads) * sizeof(uint64_t)
                                * (2 * (uint64_t)config->max_overlaps + 1) * PAIR_COPY_COUNT;
    const uint64_t sufficient_bytes =
        config->memory_limit + pair_bytes * MIN(overlapper->plan.thread_count, 2) * 5 / 2;
    exit_with_error(0, "out of memory: selecting %u targets per read needs about --memory %lluM",
                    config->max_overlaps,
                    (unsigned long long)divide_round_up(sufficient_bytes, MIB));
}

static void select_for_batch(void *context, Batch *batch, ByteBuffer *)
{
    const Selector *selector = context;
    ThreadSelection *selection = &selector->threads[batch->thread_index];
    vec_sort(&batch->scores, compare_target_scores);
    TargetScore *targets = batch->scores.items;
    for (size_t first = 0, end = 0; first < batch->scores.count; first = end) {
        while (end < batch->scores.count && targets[end].query == targets[first].query)
            end++;
        select_for_query(selector->overlapper, targets + first, end - first, selection);
        if (selection->pairs.count > selector->max_pairs_per_thread)
            fail_selection_memory(selector->overlapper);
    }
}

/* Moves the threads' selections to `merged`. A read that is only a target selects nothing, so it is
 * aligned only with the queries that selected it. */
static void merge_selections(const Selector *selector, TargetSelection *merged)
{
    const Overlapper *overlapper = selector->overlapper;
    const uint32_t read_count = get_read_count(overlapper->reads);
    vec_resize(&merged->is_unlimited, divide_round_up(read_count, 8));
    memset(merged->is_unlimited.items, 0, merged->is_unlimited.count);
    for (ReadId read = 0; read < read_count; read++)
        set_bit(merged->is_unlimited.items, overlapper->seeds->ranks[read],
                is_user_query(overlapper, read));
    for (uint32_t thread = 0; thread < overlapper->plan.thread_count; thread++) {
        ThreadSelection *selection = &selector->threads[thread];
        for (size_t i = 0; i < selection->limited_reads.count; i++)
            set_bit(merged->is_unlimited.items, selection->limited_reads.items[i], false);
        merged->limited_read_count += (uint32_t)selection->limited_reads.count;
        vec_append(&merged->pairs, selection->pairs.items, selection->pairs.count);
        vecs_free(&selection->pairs, &selection->limited_reads);
    }
    uint64_t *scratch;
    allocate(scratch, merged->pairs.count);
    if (sort_words(merged->pairs.items, scratch, merged->pairs.count, 64) == scratch)
        memcpy(merged->pairs.items, scratch, merged->pairs.count * sizeof *scratch);
    free(scratch);
}

bool select_top_targets(const Overlapper *overlapper, TargetSelection *selection, Error *error)
{
    const ReadSet *reads = overlapper->reads;
    const uint32_t read_count = get_read_count(reads);
    ReadId first_limited = 0;
    while (first_limited < read_count && !is_limited(overlapper, first_limited))
        first_limited++;
    if (first_limited == read_count)
        return true;
    const uint64_t pair_bytes = overlapper->plan.block_bytes / PAIR_COPY_COUNT;
    Overlapper scorer = *overlapper;
    scorer.explanation = nullptr;
    scorer.plan.block_bytes -= pair_bytes;
    scorer.plan.cache_bytes = 0;
    Selector selector = {&scorer, pair_bytes / sizeof(uint64_t) / scorer.plan.thread_count,
                         nullptr};
    allocate(selector.threads, scorer.plan.thread_count);
    uint32_t *target_ranks;
    allocate(target_ranks, read_count);
    for (ReadId id = 0; id < read_count; id++)
        target_ranks[id] = reads->table.items[id].roles & scorer.config->reference_role
                               ? scorer.seeds->ranks[id]
                               : NO_LABEL;
    const Pass pass = {.stage = "choose",
                       .kind = PASS_TARGET_SCORES,
                       .queries = {0, read_count},
                       .target_ranks = target_ranks,
                       .process_batch = select_for_batch,
                       .context = &selector};
    const bool ok = run_pass(&scorer, &pass, &(SearchStats){}, error);
    merge_selections(&selector, selection);
    free(selector.threads);
    free(target_ranks);
    return ok;
}
