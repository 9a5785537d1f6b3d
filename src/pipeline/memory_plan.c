/* Divides --memory among the threads and the stages. */
#include "pipeline/stages.h"

#include "align/distance.h"
#include "util/system.h"

constexpr uint64_t MIN_STAGE_BYTES = 4 * MIB;
/* Added to the limit of the DualCache, because a small, deep set has many alignments per base. */
constexpr uint64_t CACHE_ALLOWANCE = 6 * MIB;

/* A read's table entry, its flag for having an overlap, and its list in the DualCache. */
constexpr uint64_t BYTES_PER_READ = sizeof(Read) + 1 + sizeof(void *);
/* Each read may be a separate batch, which has a span and a link to its spilled results. */
constexpr uint64_t BYTES_PER_BATCH = sizeof(Span) + 2 * sizeof(uint64_t);
/* Blocks fill their budget, so 1/16 of the memory is reserved for heap fragmentation and for reads
 * with far more targets than estimated. */
constexpr uint64_t RESERVE_DIVISOR = 16;
constexpr uint64_t MIN_SLICE_HITS = 64 * 1024;
/* A hit, its copy during the sort, and its chain entry. */
constexpr uint64_t BYTES_PER_SLICE_HIT = 32;
constexpr uint64_t MAX_EXTRA_SLICE_HITS = 32 * 1024;
/* The overlaps and their text per hit, without and with CIGARs. */
constexpr uint64_t OVERLAP_BYTES_PER_HIT = 4;
constexpr uint64_t TRACED_OVERLAP_BYTES_PER_HIT = 100;

/* While a read is partitioned: its bases, with and without homopolymer compression; each partition
 * with its anchor; and per seed, the key table, the packed copies and the filter's lists. */
constexpr double PARTITIONING_BYTES_PER_BASE = 1;
constexpr double PARTITIONING_BYTES_PER_PARTITION = sizeof(Seed) + sizeof(uint32_t);
constexpr double PARTITIONING_BYTES_PER_SEED = 60;

/* In `correct`: a read's list of corrections and its entries in the interval lists of a round,
 * which have about one more entry, in two copies, per 2,400 bases. */
constexpr uint64_t CORRECTION_BYTES_PER_READ = 192;
constexpr uint64_t BASES_PER_CORRECTION_BYTE = 100;
/* A template's hit, in the candidates of its batch and in their growth. */
constexpr uint64_t CANDIDATE_BYTES_PER_HIT = 2 * sizeof(Hit);
/* A row's pair, extension state, overlap and pileup entry. */
constexpr uint64_t BYTES_PER_ROW = 1024;
/* The rows of one pileup. The maximum holds 800 rows of 6 kb at 3% divergence, in which an allele
 * of 1% has eight reads. */
constexpr uint64_t MIN_PILEUP_BYTES = 2 * MIB;
constexpr uint64_t MAX_PILEUP_BYTES = 8 * MIB;
/* Five times the padding of a template, and several heterozygous sites of a human genome. */
constexpr uint32_t MIN_TEMPLATE_LENGTH = 6000;

/* The memory that a mode needs beyond the reads and the index. */
typedef struct {
    uint32_t bytes_per_query_base; /* in one thread, for its current query */
    uint32_t bytes_per_edit;       /* in that query's alignments */
    /* MemoryPlan.cache_bytes is this fraction of the free memory, up to this size per input base.
     */
    double cache_fraction, cache_bytes_per_base;
} ModeCosts;

/* Per base, a query needs 3 bytes for its seeds, postings and bases, 8 with the checkpoints of an
 * alignment or with its corrected text, and 24 with the tables of its pileup. An edit is two CIGAR
 * operations in each copy of the alignments, and its text or its entry in the pileup. */
static ModeCosts get_mode_costs(const Config *config)
{
    if (config->is_correction)
        return (ModeCosts){8, 48, 0.25, 1.0 / 3};
    const double dual_fraction = config->dual ? 0.25 : 0;
    /* With half the size of the packed bases, --phase needs little more than a plain run. */
    if (config->phase != PHASE_OFF)
        return (ModeCosts){24, 64, MAX(dual_fraction, 0.125), 0.125};
    return (ModeCosts){config->cigar != CIGAR_NONE ? 8 : 3, 48, dual_fraction, INFINITY};
}

/* A read with a tandem array needs all its partitions, whatever the sample rate. */
static double get_partitioning_bytes_per_base(DnaPartitionParams params)
{
    const double seed_density = get_seed_density(&params);
    params.sample_rate = SAMPLE_RATE_ALL;
    return PARTITIONING_BYTES_PER_BASE
           + PARTITIONING_BYTES_PER_PARTITION * get_seed_density(&params)
           + PARTITIONING_BYTES_PER_SEED * seed_density;
}

LoadBudget plan_loading(uint64_t memory_limit, uint32_t thread_count)
{
    const uint64_t free_bytes = get_data_budget(memory_limit, thread_count);
    return (LoadBudget){.base_bytes = free_bytes / 5 * 2, .table_bytes = free_bytes / 3};
}

/* Returns the most that a thread needs per base of a read in any stage, before calibration and hits
 * are known. It assumes the densest partitioning of long reads. */
static uint64_t get_max_bytes_per_base(const Config *config)
{
    const DnaPartitionParams densest = {.radius = MIN_RADIUS, .sample_rate = SAMPLE_RATE_ALL};
    return (uint64_t)get_partitioning_bytes_per_base(densest)
           + get_mode_costs(config).bytes_per_query_base;
}

/* plan_loading gives the read table a third of the memory, and one record gets half of that. */
uint64_t estimate_min_memory(const InputStats *input, const Config *config, uint32_t thread_count)
{
    constexpr uint64_t LOADING_BYTES_PER_READ = 160;
    return BASE_MEMORY_BYTES + MIN_STAGE_BYTES + thread_count * THREAD_MEMORY_BYTES
           + 3 * (input->record_count * LOADING_BYTES_PER_READ + input->name_bytes)
           + get_max_bytes_per_base(config) * input->max_record_bytes * 3 / 2;
}

/* Returns the bytes that stay allocated for the reads and, once computed, their seeds. */
static uint64_t get_resident_data_bytes(const Overlapper *overlapper)
{
    const ReadSet *reads = overlapper->reads;
    const uint64_t correction_bytes = get_read_count(reads) * CORRECTION_BYTES_PER_READ
                                      + reads->base_count / BASES_PER_CORRECTION_BYTE;
    return (overlapper->config->is_correction ? correction_bytes : 0) + BASE_MEMORY_BYTES
           + reads->spill_store->resident_bytes + get_name_set_bytes(reads->names)
           + estimate_seeding_overhead(reads) + get_read_count(reads) * BYTES_PER_READ
           + (overlapper->seeds != nullptr ? overlapper->seeds->table.spill_store.resident_bytes
                                           : 0);
}

/* Returns the bytes that one thread needs to process `read` in some stage. */
typedef uint64_t ReadCost(const Overlapper *overlapper, ReadId read);

/* Sets `costs` to the `count` largest costs of any read, in descending order. */
static void find_max_costs(const Overlapper *overlapper, ReadCost *get_cost, uint64_t *costs,
                           uint32_t count)
{
    memset(costs, 0, count * sizeof *costs);
    for (ReadId read = 0; read < get_read_count(overlapper->reads); read++) {
        const uint64_t cost = get_cost(overlapper, read);
        uint32_t i = count - 1;
        if (cost <= costs[i])
            continue;
        for (; i > 0 && costs[i - 1] < cost; i--)
            costs[i] = costs[i - 1];
        costs[i] = cost;
    }
}

static uint64_t get_worst_case_cost(const Overlapper *overlapper, ReadId read)
{
    return get_read_length(overlapper->reads, read) * get_max_bytes_per_base(overlapper->config)
           + (overlapper->config->is_correction ? MAX_PILEUP_BYTES : 0);
}

/* Fails with a --memory at which the current stage gets `missing_bytes` more. Before seeding, it
 * also covers the later stages, whose costs may exceed the current `max_cost` of a read. */
static bool fail_plan(const Overlapper *overlapper, uint64_t missing_bytes, uint64_t max_cost,
                      Error *error)
{
    uint64_t later_cost = 0;
    if (overlapper->seeds == nullptr)
        find_max_costs(overlapper, get_worst_case_cost, &later_cost, 1);
    missing_bytes += later_cost - MIN(max_cost, later_cost);
    /* The earlier stages would take up to three fifths of any added memory. */
    const uint64_t sufficient_bytes = overlapper->config->memory_limit + missing_bytes * 5 / 2;
    return fail(error, "out of memory: these reads need about --memory %lluM",
                (unsigned long long)divide_round_up(sufficient_bytes, MIB));
}

/* Sets the thread count of `plan`, and its `block_bytes` to the remaining memory. In the worst case
 * the threads hold the most expensive reads, one each. They get at most two thirds of the free
 * memory, unless the first alone needs more. */
[[nodiscard]] static bool plan_threads(const Overlapper *overlapper, ReadCost *get_cost,
                                       MemoryPlan *plan, Error *error)
{
    const uint32_t max_thread_count = overlapper->runtime.threads.thread_count;
    const uint64_t limit = overlapper->config->memory_limit;
    const uint64_t resident_bytes = get_resident_data_bytes(overlapper);
    uint64_t costs[MAX_THREAD_COUNT];
    find_max_costs(overlapper, get_cost, costs, max_thread_count);
    uint64_t thread_bytes = THREAD_MEMORY_BYTES + costs[0];
    const uint64_t min_bytes = resident_bytes + thread_bytes + MIN_STAGE_BYTES;
    if (min_bytes > limit)
        return fail_plan(overlapper, min_bytes - limit, costs[0], error);
    uint32_t count = 1;
    while (count < max_thread_count
           && thread_bytes + THREAD_MEMORY_BYTES + costs[count] <= (limit - resident_bytes) / 3 * 2)
        thread_bytes += THREAD_MEMORY_BYTES + costs[count++];
    *plan = (MemoryPlan){.thread_count = count,
                         .block_bytes = limit - resident_bytes - thread_bytes,
                         .slice_hits = MIN_SLICE_HITS,
                         .traceback_bytes = MIB};
    return true;
}

static uint64_t get_sampling_cost(const Overlapper *overlapper, ReadId read)
{
    const ReadSet *reads = overlapper->reads;
    const DnaPartitionParams params = {
        .radius = MIN_RADIUS,
        .sample_rate = get_calibration_sample_rate(reads->base_count / get_read_count(reads))};
    return (uint64_t)(get_read_length(reads, read) * get_partitioning_bytes_per_base(params));
}

bool plan_calibration(const Overlapper *overlapper, MemoryPlan *plan, Error *error)
{
    if (!plan_threads(overlapper, get_sampling_cost, plan, error))
        return false;
    plan->block_bytes /= 2; /* the other half is for the tables of the sample */
    return true;
}

static uint64_t get_seeding_cost(const Overlapper *overlapper, ReadId read)
{
    return (uint64_t)(get_read_length(overlapper->reads, read)
                      * get_partitioning_bytes_per_base(overlapper->calibration.partition));
}

bool plan_seeding(const Overlapper *overlapper, MemoryPlan *plan, Error *error)
{
    return plan_threads(overlapper, get_seeding_cost, plan, error);
}

/* If not everything fits, the seeds are spilled first: they are read sequentially, and their memory
 * allows larger blocks. */
SeedingBudget get_seeding_budget(const Overlapper *overlapper)
{
    const uint64_t total_bytes = overlapper->plan.block_bytes;
    const bool fits =
        overlapper->reads->spill_store->spilled_bytes == 0
        && estimate_seed_table_bytes(&overlapper->calibration.partition, overlapper->reads)
               <= total_bytes / 2;
    return (SeedingBudget){.table_bytes = fits ? total_bytes / 2 : 0, .total_bytes = total_bytes};
}

/* A read's depth is measured on its shared seeds, so it applies only where those lie. Even the
 * noisiest read shares a known fraction of its seeds wherever other reads cover it. */
static double estimate_covered_bases(const Overlapper *overlapper, ReadId read)
{
    const ReadProfile *profile = &overlapper->seeds->profiles[read];
    const uint32_t shared_count =
        profile->sampled_count - MIN(profile->singleton_count, profile->sampled_count);
    const double shared_fraction = (double)(shared_count + 1) / (profile->sampled_count + 1);
    const double min_intact_fraction =
        exp(-seed_breaking_fraction * overlapper->calibration.partition.min_length
            * MAX_READ_DIVERGENCE / 2);
    return MIN(shared_fraction / min_intact_fraction, 1) * get_read_length(overlapper->reads, read);
}

static double estimate_error_rate(const Overlapper *overlapper, ReadId read)
{
    const SeededReads *seeds = overlapper->seeds;
    const float seed_loss = get_read_stats(seeds, read)->seed_loss;
    const double rate =
        convert_seed_loss_to_divergence(seed_loss, overlapper->calibration.partition.min_length);
    return MAX(rate, overlapper->calibration.divergence / 2);
}

/* Returns the edits in all alignments of `read`, per base that other reads cover. A seed's count
 * includes only the reads with no error in it, so the true depth is larger. */
static double estimate_edits_per_base(const Overlapper *overlapper, ReadId read)
{
    const SeededReads *seeds = overlapper->seeds;
    const uint32_t max_overlaps = overlapper->config->max_overlaps;
    const float seed_loss = get_read_stats(seeds, read)->seed_loss;
    const double divergence =
        MIN(estimate_error_rate(overlapper, read) + overlapper->calibration.divergence / 2,
            MAX_READ_DIVERGENCE);
    const double depth =
        seeds->profiles[read].depth * exp(MIN(seed_loss, seeds->set.median_seed_loss));
    const double max_depth = MIN(max_overlaps > 0 ? 4.0 * max_overlaps : INFINITY,
                                 get_read_count(overlapper->reads) - 1);
    return MIN(depth, max_depth) * divergence;
}

uint64_t estimate_row_bytes(const Overlapper *overlapper, ReadId template_read, ReadId row_read,
                            uint64_t base_count)
{
    const double divergence = MIN(estimate_error_rate(overlapper, template_read)
                                      + estimate_error_rate(overlapper, row_read),
                                  MAX_READ_DIVERGENCE);
    return (uint64_t)((double)base_count * divergence
                      * get_mode_costs(overlapper->config).bytes_per_edit)
           + get_packed_read_size(&overlapper->reads->table.items[row_read]) + BYTES_PER_ROW;
}

/* Twice the estimate allows for the variation of the depth along the read. */
static double estimate_pileup_bytes_per_base(const Overlapper *overlapper, ReadId read)
{
    return 2 * estimate_edits_per_base(overlapper, read)
           * get_mode_costs(overlapper->config).bytes_per_edit;
}

uint64_t get_max_pileup_bytes(const Overlapper *overlapper, ReadId template_read)
{
    const uint32_t length =
        MIN(get_read_length(overlapper->reads, template_read), MAX_TEMPLATE_LENGTH);
    return (uint64_t)CLAMP(MIN_PILEUP_BYTES
                               + length * estimate_pileup_bytes_per_base(overlapper, template_read),
                           MIN_PILEUP_BYTES, MAX_PILEUP_BYTES);
}

uint32_t get_max_template_length(const Overlapper *overlapper, ReadId template_read)
{
    return (uint32_t)CLAMP(MAX_PILEUP_BYTES
                               / MAX(estimate_pileup_bytes_per_base(overlapper, template_read), 1),
                           MIN_TEMPLATE_LENGTH, MAX_TEMPLATE_LENGTH);
}

/* Any read may become a template. */
static uint64_t get_template_cost(const Overlapper *overlapper, ReadId read)
{
    constexpr uint64_t TABLE_BYTES_PER_BASE = 32;
    const uint64_t length = get_read_length(overlapper->reads, read);
    return get_max_pileup_bytes(overlapper, read)
           + MIN(length, MAX_TEMPLATE_LENGTH) * TABLE_BYTES_PER_BASE
           + overlapper->seeds->profiles[read].hit_count * CANDIDATE_BYTES_PER_HIT
           + length * get_mode_costs(overlapper->config).bytes_per_query_base;
}

static uint64_t get_query_cost(const Overlapper *overlapper, ReadId read)
{
    const ReadSet *reads = overlapper->reads;
    if (read >= reads->query_count)
        return 0;
    const ModeCosts costs = get_mode_costs(overlapper->config);
    const bool is_traced = overlapper->config->traceback != TRACE_NONE;
    const uint64_t length = get_read_length(reads, read);
    const uint64_t edit_bytes = is_traced ? (uint64_t)(estimate_edits_per_base(overlapper, read)
                                                       * estimate_covered_bases(overlapper, read))
                                                * costs.bytes_per_edit
                                          : 0;
    const uint64_t hit_bytes = overlapper->seeds->profiles[read].hit_count
                               * (is_traced ? TRACED_OVERLAP_BYTES_PER_HIT : OVERLAP_BYTES_PER_HIT);
    /* In a tandem array, most hits are with the read itself, or one overlap covers them all. */
    const uint64_t max_hit_bytes =
        (uint64_t)(MAX_READ_DIVERGENCE * (double)length * costs.bytes_per_edit)
        * (get_read_count(reads) - 1);
    return MAX(MIN(hit_bytes, max_hit_bytes), edit_bytes) + length * costs.bytes_per_query_base;
}

bool plan_search(const Overlapper *overlapper, MemoryPlan *plan, Error *error)
{
    if (!plan_threads(overlapper,
                      overlapper->config->is_correction ? get_template_cost : get_query_cost, plan,
                      error))
        return false;
    const ReadSet *reads = overlapper->reads;
    const ModeCosts costs = get_mode_costs(overlapper->config);
    uint64_t free_bytes = plan->block_bytes;
    free_bytes -= MIN(reads->query_count * BYTES_PER_BATCH, free_bytes / 2);
    free_bytes -= free_bytes / RESERVE_DIVISOR;
    if (overlapper->config->traceback != TRACE_NONE)
        free_bytes -=
            MIN(plan->thread_count * (2 * PATTERN_MATRIX_BYTES + 2 * plan->traceback_bytes),
                free_bytes / 2);
    const uint64_t extra_hits =
        MIN(free_bytes / 16 / BYTES_PER_SLICE_HIT / plan->thread_count, MAX_EXTRA_SLICE_HITS);
    plan->slice_hits += extra_hits;
    free_bytes -= extra_hits * BYTES_PER_SLICE_HIT * plan->thread_count;
    plan->cache_bytes =
        (uint64_t)MIN(costs.cache_fraction * (double)free_bytes,
                      costs.cache_bytes_per_base * (double)reads->base_count + CACHE_ALLOWANCE);
    plan->block_bytes = free_bytes - plan->cache_bytes;
    return true;
}
