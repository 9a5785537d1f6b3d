/* From queries to candidate pairs: hits.c, then chain.c, then chain_filter.c.
 *
 * A pair has one canonical orientation, so that it has the same overlaps from either side: its
 * query is the read whose name sorts first, and target positions are on the matching strand. */
#pragma once

#include "align/refine.h"
#include "overlap/model.h"
#include "partition/index.h"

/* A seed that both reads have: a cell of the pair's alignment matrix. */
typedef struct {
    uint32_t query;
    /* In the bit order of SeedPos, so that two positions convert to a hit in few instructions. */
    uint32_t is_covered : 1; /* by a segment */
    uint32_t is_informative : 1;
    uint32_t is_in_repeat : 1;
    uint32_t target : 29;
} Hit;

/* A rectangle of the pair's alignment matrix. */
typedef struct {
    Span query, target;
} Region;

typedef struct {
    size_t start; /* in Candidates.hits, where its hits ascend on both reads */
    uint32_t count;
    uint32_t unique_count;      /* of the hits outside repeats */
    uint32_t informative_count; /* of the hits whose partitions are unlikely to match at random */
    uint8_t shared_end_count;   /* the ends of the projected overlap at which both reads end */
    uint8_t strand;
    bool is_covered; /* one segment covers all of its hits */
} Chain;

typedef struct {
    ReadId query, target;
    Rank query_rank, target_rank;
    uint32_t query_length, target_length;
    bool is_swapped;  /* the batch's query is this pair's target */
    size_t hit_start; /* in Candidates.hits: the forward-strand hits, then the reverse-strand */
    uint32_t hit_counts[2];
    size_t chain_start; /* in Candidates.chains; after filter_chains, the best chain is first */
    uint32_t chain_count;
} CandidatePair;

/* Empty when zeroed. */
typedef struct {
    VEC(CandidatePair) pairs;
    VEC(Chain) chains;
    VEC(Hit) hits;
    Span query_bounds; /* if not empty, the only interval of the batch's query that is used */
} Candidates;

static inline ReadId get_batch_query(const CandidatePair *pair)
{
    return pair->is_swapped ? pair->target : pair->query;
}

static inline ReadId get_batch_target(const CandidatePair *pair)
{
    return pair->is_swapped ? pair->query : pair->target;
}

/* Returns the pair's region, on the forward strands, that a Candidates.query_bounds allows. */
static inline Region get_pair_bounds(const CandidatePair *pair, Span query_bounds)
{
    Region bounds = {{0, pair->query_length}, {0, pair->target_length}};
    if (get_span_length(query_bounds) > 0)
        *(pair->is_swapped ? &bounds.target : &bounds.query) = query_bounds;
    return bounds;
}

static inline void clear_candidates(Candidates *candidates)
{
    candidates->pairs.count = candidates->chains.count = candidates->hits.count = 0;
}

static inline uint32_t get_shorter_side(Region region)
{
    return MIN(get_span_length(region.query), get_span_length(region.target));
}

static inline uint32_t get_longer_side(Region region)
{
    return MAX(get_span_length(region.query), get_span_length(region.target));
}

static inline uint32_t get_side_difference(Region region)
{
    return get_longer_side(region) - get_shorter_side(region);
}

static inline int64_t get_hit_diagonal(Hit hit)
{
    return (int64_t)hit.target - hit.query;
}

static inline Hit *get_chain_hits(const Candidates *candidates, const Chain *chain)
{
    return candidates->hits.items + chain->start;
}

/* Returns the region from the chain's first hit to its last. */
static inline Region get_chain_region(const Candidates *candidates, const Chain *chain)
{
    const Hit *hits = get_chain_hits(candidates, chain);
    return (Region){{hits[0].query, hits[chain->count - 1].query},
                    {hits[0].target, hits[chain->count - 1].target}};
}

/* Returns the chain's region, extended diagonally to the read ends. */
static inline Region project_chain(const Candidates *candidates, const CandidatePair *pair,
                                   const Chain *chain)
{
    const Region hits = get_chain_region(candidates, chain);
    const uint32_t before = MIN(hits.query.start, hits.target.start);
    const uint32_t after =
        MIN(pair->query_length - hits.query.end, pair->target_length - hits.target.end);
    return (Region){{hits.query.start - before, hits.query.end + after},
                    {hits.target.start - before, hits.target.end + after}};
}

/* Returns the span of `region`, in the matrix of `strand`, on the target's forward strand. */
static inline Span get_forward_target_span(const CandidatePair *pair, Region region, Strand strand)
{
    return orient_span(region.target, strand, pair->target_length);
}

/* Converts `region` from the forward strands to the matrix of `strand`. */
static inline Region get_region_on_strand(const CandidatePair *pair, Region region, Strand strand)
{
    return (Region){region.query, orient_span(region.target, strand, pair->target_length)};
}

/* Returns the span of `region` on the forward strand of the batch's query. */
static inline Span get_batch_query_span(const CandidatePair *pair, Region region, Strand strand)
{
    return pair->is_swapped ? get_forward_target_span(pair, region, strand) : region.query;
}

/* Returns how far `outer` extends beyond the start of `inner` on each read, or beyond its end. */
static inline EndTrim get_region_excess(Region outer, Region inner, bool at_end)
{
    return at_end ? (EndTrim){outer.query.end - MIN(inner.query.end, outer.query.end),
                              outer.target.end - MIN(inner.target.end, outer.target.end)}
                  : (EndTrim){inner.query.start - MIN(outer.query.start, inner.query.start),
                              inner.target.start - MIN(outer.target.start, inner.target.start)};
}

/* Returns the number of bases that both inserts have before `region`, or after it. */
static inline uint32_t get_overhang(Region inserts, Region region, bool at_end)
{
    const EndTrim excess = get_region_excess(inserts, region, at_end);
    return MIN(excess.query, excess.target);
}

/* Packs two values into a word that sorts by `first`, then by `second`. */
static inline uint64_t pack_pair_key(uint32_t first, uint32_t second)
{
    return (uint64_t)first << 32 | second;
}

/* ---- hits.c */

/* An occurrence of a query seed in the index. */
typedef struct {
    uint32_t target_strand; /* 2 * target rank + strand */
    SeedPos query_pos, target_pos;
} SeedMatch;

/* The index lookup of one query. Empty when zeroed. */
typedef struct {
    Rank query;
    SeedBuffer probes;
    VEC(Postings) postings; /* for each probe */
    uint64_t posting_count;
    const SeedMatch *matches; /* sorted by target, strand, query position and target position */
    size_t count;
    VEC(SeedMatch) gathered;
    VEC(SeedMatch) sort_scratch;
    VEC(uint8_t) allowed_targets; /* with --max-overlaps, a bit for each rank */
} SeedLookup;

/* With --max-overlaps, the pairs to align. */
typedef struct {
    VEC(uint8_t) is_unlimited; /* a bit for each rank: the read has too few targets to select */
    VEC(uint64_t) pairs;       /* sorted; the ranks of each selected pair, in both orders */
    uint32_t limited_read_count;
} TargetSelection;

/* The unprocessed part of a batch of queries. Initialize `targets` to zero. */
typedef struct {
    const SeedIndex *index;
    Span queries;
    /* The pairs to skip, sorted: pack_pair_key of the query's id and the target's rank. */
    struct {
        const uint64_t *items;
        size_t count;
    } known;
    Span targets; /* the remaining target ranks of a partly processed first query */
} HitCursor;

/* Returns the range of ranks that the pair rule permits as targets of `query`. */
Span get_target_ranks(const Overlapper *overlapper, ReadId query);

/* Sets `candidates` to the next pairs, with about MemoryPlan.slice_hits hits in total, and advances
 * `cursor`.  */
void collect_hits(const Overlapper *overlapper, HitCursor *cursor, SeedLookup *lookup,
                  Candidates *candidates);

/* The three steps of collect_hits. The first looks up every `stride`-th seed of `query`. */
void begin_seed_lookup(const Overlapper *overlapper, const SeedIndex *index, ReadId query,
                       Span bounds, uint32_t stride, SeedLookup *lookup);
/* Sets `lookup->matches` to those in the ranks `targets`, except the query's forward strand. */
void gather_seed_matches(const Overlapper *overlapper, Span targets, SeedLookup *lookup);
/* Appends the pair of the `count` matches from index `first`, which must have one target. */
void add_candidate_pair(const Overlapper *overlapper, const SeedLookup *lookup, size_t first,
                        size_t count, Candidates *candidates);

static inline Rank get_match_target(const SeedMatch *match)
{
    return match->target_strand >> 1;
}

/* Returns the number of consecutive matches from index `first` that have the same target. */
static inline size_t count_target_matches(const SeedLookup *lookup, size_t first)
{
    size_t end = first + 1;
    while (end < lookup->count
           && get_match_target(&lookup->matches[end]) == get_match_target(&lookup->matches[first]))
        end++;
    return end - first;
}

/* ---- chain.c and chain_kernel.c */

/* Empty when zeroed. */
typedef struct {
    VEC(Hit) hits;
    VEC(uint32_t) chain_ids;
    VEC(uint32_t) chain_offsets;
} ChainBuffer;

/* Groups each pair's hits into chains, each along one drifting diagonal. Chains replace the paper's
 * length and position filters; they only select the start points of the alignment. */
void build_chains(SimdTarget simd, Candidates *candidates, ChainBuffer *buffer);

void free_candidates(Candidates *candidates, SeedLookup *lookup, ChainBuffer *buffer);

constexpr uint32_t UNCHAINABLE = UINT32_MAX;

/* Returns the change of diagonal from `tail` to `hit`, or UNCHAINABLE if it exceeds the tolerance
 * or `hit` does not follow `tail` on both reads. */
static inline uint32_t get_step_drift(Hit tail, Hit hit)
{
    const uint32_t query_step = hit.query - tail.query;
    const uint32_t target_step = (uint32_t)hit.target - tail.target;
    const uint32_t drift = get_abs_difference(query_step, target_step);
    const uint32_t tolerance = query_step <= MAX_SHORT_STEP ? query_step / BASES_PER_DRIFT
                                                            : query_step / BASES_PER_LONG_DRIFT;
    const bool is_chainable = ((int32_t)query_step > 0) & ((int32_t)target_step > 0)
                              & (drift <= DRIFT_TOLERANCE + tolerance);
    return is_chainable ? drift : UNCHAINABLE;
}

/* Greedily assigns each hit, in query order, to the open chain with the minimum get_step_drift. If
 * MAX_OPEN_CHAINS are open, a new chain closes the one whose last hit is oldest. Writes the chain
 * index of each hit to `chain_ids`, and returns the number of chains. */
typedef uint32_t AssignHitsKernel(const Hit *hits, size_t count, uint32_t *chain_ids);
SIMD_DECLARE(AssignHitsKernel, assign_hits);

/* ---- chain_filter.c */

/* Removes the chains and the pairs that are unlikely to be overlaps. `probed_fraction` is the
 * fraction of the queries' seeds that were looked up. */
void filter_chains(const Overlapper *overlapper, float probed_fraction, Candidates *candidates);
