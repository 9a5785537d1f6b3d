/* Groups the hits of each pair into chains. */
#include "overlap/chain.h"

static inline uint32_t get_hit_query(const Hit *hit)
{
    return hit->query;
}

static inline uint32_t get_hit_target(const Hit *hit)
{
    return hit->target;
}

DEFINE_RADIX_SORT(sort_hits_by_query, Hit, get_hit_query)
DEFINE_RADIX_SORT(sort_hits_by_target, Hit, get_hit_target)

/* Sorts by query position, then by target position. Only repeats put the hits out of order. */
static void sort_hits(const CandidatePair *pair, Hit *hits, Hit *scratch, size_t count)
{
    bool is_sorted_by_target = true;
    bool is_sorted = true;
    for (const Hit *hit = hits + 1; hit < hits + count; hit++) {
        const bool target_ascends = hit[-1].target <= hit->target;
        is_sorted_by_target &= target_ascends;
        is_sorted &= hit[-1].query < hit->query + target_ascends;
    }
    if (is_sorted)
        return;
    Hit *sorted = hits;
    if (!is_sorted_by_target)
        sorted = sort_hits_by_target(hits, scratch, count, get_bit_width(pair->target_length));
    sorted = sort_hits_by_query(sorted, sorted == hits ? scratch : hits, count,
                                get_bit_width(pair->query_length));
    memmove(hits, sorted, count * sizeof *hits);
}

/* Merges the sorted hits that share a cell, and returns the new count. An amplicon is partitioned
 * twice, so two of its seeds can match the same bases. */
static size_t merge_duplicate_hits(Hit *hits, size_t count)
{
    Hit *last = hits;
    for (const Hit *hit = hits + 1; hit < hits + count; hit++) {
        if (hit->query == last->query && hit->target == last->target) {
            last->is_informative |= hit->is_informative;
            last->is_in_repeat &= hit->is_in_repeat;
        } else {
            *++last = *hit;
        }
    }
    return (size_t)(last + 1 - hits);
}

/* A palindromic read has each hit with its reverse strand twice, once from each half. Retains those
 * of the first half, and returns their number. */
static size_t drop_second_half_hits(Hit *hits, size_t count, uint32_t read_length)
{
    size_t retained_count = 0;
    for (size_t i = 0; i < count; i++) {
        if (hits[i].query + hits[i].target < read_length)
            hits[retained_count++] = hits[i];
    }
    return retained_count;
}

/* Reorders the sorted hits of `all` by chain, and appends the chains to `candidates`. */
static void split_into_chains(SimdTarget simd, Candidates *candidates, ChainBuffer *buffer,
                              Chain all)
{
    static AssignHitsKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(assign_hits)};
    Hit *hits = get_chain_hits(candidates, &all);
    buffer->hits.count = 0;
    vec_append(&buffer->hits, hits, all.count);
    vec_reserve(&buffer->chain_ids, all.count);
    uint32_t *chain_ids = buffer->chain_ids.items;
    const uint32_t chain_count = kernels[simd](hits, all.count, chain_ids);
    vec_reserve(&buffer->chain_offsets, chain_count);
    uint32_t *offsets = memset(buffer->chain_offsets.items, 0, chain_count * sizeof *offsets);
    for (size_t i = 0; i < all.count; i++)
        offsets[chain_ids[i]]++;
    for (uint32_t id = 0, offset = 0; id < chain_count; id++) {
        const uint32_t count = offsets[id];
        vec_push(&candidates->chains, (Chain){all.start + offset, count, .strand = all.strand});
        offsets[id] = offset;
        offset += count;
    }
    for (size_t i = 0; i < all.count; i++)
        hits[offsets[chain_ids[i]]++] = buffer->hits.items[i];
}

/* A fast sufficient condition for get_step_drift to accept the step. */
static inline bool is_short_diagonal_step(Hit tail, Hit hit)
{
    const uint32_t query_step = hit.query - tail.query;
    const uint32_t target_step = (uint32_t)hit.target - tail.target;
    return target_step - query_step + DRIFT_TOLERANCE <= 2 * DRIFT_TOLERANCE
           && MAX(query_step - 1, target_step - 1) < MAX_SHORT_STEP;
}

/* The hits of nearly all true pairs form one chain, and then need no sorting or assignment. */
static bool is_single_chain(const Hit *hits, size_t count)
{
    for (size_t i = 1; i < count; i++) {
        if (!is_short_diagonal_step(hits[i - 1], hits[i])
            && get_step_drift(hits[i - 1], hits[i]) == UNCHAINABLE)
            return false;
    }
    return true;
}

/* Appends the chains of `all`, which lists the hits of `pair` on one strand. */
static void chain_strand_hits(SimdTarget simd, Candidates *candidates, ChainBuffer *buffer,
                              const CandidatePair *pair, Chain all)
{
    Hit *hits = get_chain_hits(candidates, &all);
    const bool is_single = is_single_chain(hits, all.count);
    if (!is_single) {
        vec_reserve(&buffer->hits, all.count);
        sort_hits(pair, hits, buffer->hits.items, all.count);
        all.count = (uint32_t)merge_duplicate_hits(hits, all.count);
    }
    if (pair->query == pair->target)
        all.count = (uint32_t)drop_second_half_hits(hits, all.count, pair->query_length);
    if (all.count == 0)
        return;
    if (is_single)
        vec_push(&candidates->chains, all);
    else
        split_into_chains(simd, candidates, buffer, all);
}

void build_chains(SimdTarget simd, Candidates *candidates, ChainBuffer *buffer)
{
    for (size_t i = 0; i < candidates->pairs.count; i++) {
        CandidatePair *pair = &candidates->pairs.items[i];
        const uint32_t *counts = pair->hit_counts;
        const Chain forward = {pair->hit_start, counts[STRAND_FORWARD], .strand = STRAND_FORWARD};
        const Chain reverse = {forward.start + forward.count, counts[STRAND_REVERSE],
                               .strand = STRAND_REVERSE};
        pair->chain_start = candidates->chains.count;
        chain_strand_hits(simd, candidates, buffer, pair, forward);
        chain_strand_hits(simd, candidates, buffer, pair, reverse);
        pair->chain_count = (uint32_t)(candidates->chains.count - pair->chain_start);
    }
}

void free_candidates(Candidates *candidates, SeedLookup *lookup, ChainBuffer *buffer)
{
    free_seed_buffer(&lookup->probes);
    vecs_free(&candidates->pairs, &candidates->chains, &candidates->hits, &lookup->postings,
              &lookup->gathered, &lookup->sort_scratch, &lookup->allowed_targets, &buffer->hits,
              &buffer->chain_ids, &buffer->chain_offsets);
}
