/* Divides the queries into shards and batches of equal work. */
#include "pipeline/stages.h"

/* Work is measured in hits. 32 bases of a query cost as much as one hit, and the pairs of one unit
 * of depth cost as much as 96. */
constexpr uint32_t BASES_PER_HIT = 32;
constexpr uint64_t HITS_PER_DEPTH = 96;

/* Large batches fill the SIMD lanes, and small ones balance many threads. The size must not depend
 * on the thread count, since the blocks of compressed output end with a batch. */
constexpr uint64_t MIN_BATCH_WORK = 16 * 1024;
constexpr uint64_t MAX_BATCH_SIZE = 96 * 1024;
constexpr uint64_t TARGET_BATCH_COUNT = 96;

static uint64_t estimate_pair_work(const ReadProfile *profile)
{
    return MIN(profile->depth * HITS_PER_DEPTH, 3 * (uint64_t)profile->hit_count);
}

/* Scales `hit_count`, which is for all reads, to the targets of `query`, and adds its bases. */
static uint64_t scale_to_targets(const Overlapper *overlapper, ReadId query, uint64_t hit_count)
{
    return hit_count * get_span_length(get_target_ranks(overlapper, query))
               / get_read_count(overlapper->reads)
           + get_read_length(overlapper->reads, query) / BASES_PER_HIT + 1;
}

static uint64_t estimate_query_work(const Overlapper *overlapper, ReadId query)
{
    const ReadProfile *profile = &overlapper->seeds->profiles[query];
    return scale_to_targets(overlapper, query, profile->hit_count + estimate_pair_work(profile));
}

/* Memory depends mostly on the pairs. Long reads have few pairs per hit, so their batches have more
 * hits, which fills the SIMD lanes. */
static uint64_t estimate_query_size(const Overlapper *overlapper, ReadId query)
{
    const ReadProfile *profile = &overlapper->seeds->profiles[query];
    return scale_to_targets(overlapper, query,
                            profile->hit_count / 4 + 3 * estimate_pair_work(profile) / 2);
}

static uint64_t scale_to_bounds(const Overlapper *overlapper, const Span *bounds, ReadId query,
                                uint64_t amount)
{
    if (bounds == nullptr)
        return amount;
    return amount * get_span_length(bounds[query])
           / MAX(get_read_length(overlapper->reads, query), 1);
}

uint64_t estimate_work(const Overlapper *overlapper, Span queries, const Span *bounds)
{
    uint64_t work = 0;
    for (ReadId query = queries.start; query < queries.end; query++)
        work += scale_to_bounds(overlapper, bounds, query, estimate_query_work(overlapper, query));
    return work;
}

/* Returns the first query of `shard`, whose index may equal its count. */
static ReadId find_shard_start(const Overlapper *overlapper, Shard shard)
{
    const uint64_t total =
        estimate_work(overlapper, (Span){0, overlapper->reads->query_count}, nullptr);
    const uint64_t preceding_work =
        total / shard.count * shard.index + total % shard.count * shard.index / shard.count;
    ReadId query = 0;
    for (uint64_t work = 0; work < preceding_work; query++)
        work += estimate_query_work(overlapper, query);
    return query;
}

Span get_shard_queries(const Overlapper *overlapper, Shard shard)
{
    return (Span){find_shard_start(overlapper, shard),
                  find_shard_start(overlapper, (Shard){shard.index + 1, shard.count})};
}

uint32_t find_query_shard(const Overlapper *overlapper, ReadId query)
{
    const uint32_t count = overlapper->config->shard.count;
    return (uint32_t)PARTITION_POINT(
        count - 1, i, find_shard_start(overlapper, (Shard){(uint32_t)i + 1, count}) <= query);
}

void split_into_batches(const Overlapper *overlapper, Span queries, const Span *bounds,
                        Spans *batches)
{
    /* CIGARs take memory, so batches with a traceback have the minimum size. */
    const uint64_t batch_work =
        overlapper->config->traceback != TRACE_NONE
            ? MIN_BATCH_WORK
            : MAX(estimate_work(overlapper, queries, bounds) / TARGET_BATCH_COUNT, MIN_BATCH_WORK);
    batches->count = 0;
    for (Span batch = {queries.start, queries.start}; batch.end < queries.end;) {
        batch.start = batch.end;
        for (uint64_t work = 0, size = 0;
             batch.end < queries.end && work < batch_work && size < MAX_BATCH_SIZE; batch.end++) {
            work += scale_to_bounds(overlapper, bounds, batch.end,
                                    estimate_query_work(overlapper, batch.end));
            size += scale_to_bounds(overlapper, bounds, batch.end,
                                    estimate_query_size(overlapper, batch.end));
        }
        vec_push(batches, batch);
    }
}
