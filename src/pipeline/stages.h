/* The stages that the drivers in this directory share, other than passes.h. */
#pragma once

#include "pipeline/pipeline.h"

static inline bool is_mapping_across_indels(const Config *config)
{
    return config->primary && config->indel_limits.max_longer_side > 0;
}

static inline const ReadStats *get_read_stats(const SeededReads *seeds, ReadId read)
{
    return &seeds->by_rank[seeds->ranks[read]].stats;
}

/* ---- memory_plan.c */

typedef struct {
    uint64_t base_bytes;  /* for packed bases; the rest is spilled */
    uint64_t table_bytes; /* for the read table, the names and one record */
} LoadBudget;

LoadBudget plan_loading(uint64_t memory_limit, uint32_t thread_count);

/* Each sets `*plan` for one stage, with at most the threads of `overlapper->runtime`, or fails with
 * a sufficient --memory. In the first two, `block_bytes` is all the memory of the stage. */
[[nodiscard]] bool plan_calibration(const Overlapper *overlapper, MemoryPlan *plan, Error *error);
[[nodiscard]] bool plan_seeding(const Overlapper *overlapper, MemoryPlan *plan, Error *error);
[[nodiscard]] bool plan_search(const Overlapper *overlapper, MemoryPlan *plan, Error *error);

/* Returns the budget of seed_reads under the plan of plan_seeding. */
SeedingBudget get_seeding_budget(const Overlapper *overlapper);

/* Longer templates would save little of their padding, and their tables would exceed the L2 cache.
 */
constexpr uint32_t MAX_TEMPLATE_LENGTH = 32000;

/* The limits under which the plan of `correct` holds. They affect its output, so none depends on
 * --memory. The first is the expected size of a row that aligns `base_count` bases. */
uint64_t estimate_row_bytes(const Overlapper *overlapper, ReadId template_read, ReadId row_read,
                            uint64_t base_count);
uint64_t get_max_pileup_bytes(const Overlapper *overlapper, ReadId template_read);
uint32_t get_max_template_length(const Overlapper *overlapper, ReadId template_read);

/* Returns a copy of `overlapper` that runs under `plan`. */
static inline Overlapper apply_plan(Overlapper overlapper, MemoryPlan plan)
{
    overlapper.plan = plan;
    overlapper.runtime.threads.thread_count = plan.thread_count;
    return overlapper;
}

/* ---- schedule.c */

typedef VEC(Span) Spans;

/* Returns the estimated work, in hits, of `queries` within `bounds` (see Pass.query_bounds).
 * It is an integer, so that shards on different machines compute the same boundaries. */
uint64_t estimate_work(const Overlapper *overlapper, Span queries, const Span *bounds);

Span get_shard_queries(const Overlapper *overlapper, Shard shard);

/* Returns the index of the shard that contains `query`. */
uint32_t find_query_shard(const Overlapper *overlapper, ReadId query);

/* Sets `batches` to consecutive ranges that cover `queries`. */
void split_into_batches(const Overlapper *overlapper, Span queries, const Span *bounds,
                        Spans *batches);

/* ---- top_targets.c */

/* A target's rating under --max-overlaps, from the chains alone. */
typedef struct {
    ReadId query;
    Rank target_rank;
    uint32_t hash; /* breaks ties differently for each query, or all would select the same target */
    uint32_t hit_count;
    uint32_t score;  /* 0 if the target has no chain, or once it is selected */
    Span query_span; /* that the overlap would cover */
} TargetScore;

typedef VEC(TargetScore) TargetScores;

/* Appends to `scores` the best targets of `queries` in `index`. `has_all_targets` is true if there
 * is no other target. */
void score_targets(const Overlapper *overlapper, const SeedIndex *index, bool has_all_targets,
                   Span queries, ThreadBuffer *buffer, TargetScores *scores);

/* Selects each read's best --max-overlaps targets, whatever the shard. A pair is aligned if either
 * of its reads selected it. `selection` stays empty if no read is subject to the limit. */
[[nodiscard]] bool select_top_targets(const Overlapper *overlapper, TargetSelection *selection,
                                      Error *error);

/* ---- search.c */

/* Computes `seeds` and `selection` from the complete read set, and completes `*overlapper` with
 * them and its final plan. Both must be zeroed; call free_search_data even on failure. */
[[nodiscard]] bool prepare_search(Overlapper *overlapper, SeededReads *seeds,
                                  TargetSelection *selection, Error *error);
void free_search_data(SeededReads *seeds, TargetSelection *selection);

/* Adds the statistics of seeding and of target selection to `stats`. */
void add_seeding_stats(const Overlapper *overlapper, SearchStats *stats);

/* ---- explain.c. Both need `overlapper->explanation`. */

/* Appends the partitions, seeds and masks of the two reads to the explanation. */
void explain_seeds(const Overlapper *overlapper);

/* Prepends the explanation and its result to `paf`, which contains the pair's records. */
void prepend_explanation(const Overlapper *overlapper, ByteBuffer *paf);

/* ---- overlap.c */

/* Rewrites the CIGARs of `overlaps` as PAF requires them, with left-aligned indels, and reports the
 * expected size of their records to the progress observer. Both buffers are overwritten. */
void prepare_paf_records(const Overlapper *overlapper, PairCaches bases, Overlaps *overlaps,
                         Cigar *scratch, RefineScratch *refine);
