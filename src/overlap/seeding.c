#include "overlap/seed_stages.h"

typedef struct {
    StringView name;
    ReadId id;
    bool is_reference;
} NamedRead;

uint64_t estimate_seeding_overhead(const ReadSet *reads)
{
    const uint64_t mask_bytes = sizeof(uint64_t) + 2 * sizeof(Span);
    const uint64_t bytes_per_read = mask_bytes + sizeof(ReadProfile) + sizeof(SeedRange)
                                    + sizeof(RankedRead) + 2 * sizeof(Rank)
                                    + sizeof(NamedRead) /* later the SeedRequirement */
                                    + 2 * sizeof(uint16_t);
    return get_read_count(reads) * bytes_per_read
           + reads->base_count / SOLID_BIN * sizeof(uint16_t);
}

/* A name can occur twice only as a query and as a target. */
static int compare_names(const void *first, const void *second)
{
    const NamedRead *a = first;
    const NamedRead *b = second;
    const int order = compare_views(a->name, b->name);
    return order != 0 ? order : COMPARE(a->is_reference, b->is_reference);
}

/* Sorts the reads by name, and allocates their per-rank data. The masks must be known. */
static void rank_reads(Role reference_role, SeededReads *seeded)
{
    const ReadSet *reads = seeded->reads;
    const uint32_t count = get_read_count(reads);
    NamedRead *order;
    allocate(seeded->ranks, count);
    allocate(seeded->by_rank, count);
    allocate(seeded->target_ranks, count);
    allocate(seeded->solid_bins, reads->base_count / SOLID_BIN + 2 * (size_t)count);
    allocate(order, count);
    for (ReadId id = 0; id < count; id++)
        order[id] = (NamedRead){get_read_name(reads, id), id,
                                (id < reads->query_count) == (reference_role == ROLE_QUERY)};
    qsort(order, count, sizeof *order, compare_names);
    uint16_t *bins = seeded->solid_bins;
    seeded->all_against_all = true;
    for (Rank rank = 0; rank < count; rank++) {
        const ReadId id = order[rank].id;
        const Read *read = &reads->table.items[id];
        const Span insert = get_insert_span(get_read_masks(seeded, id), read->length);
        seeded->by_rank[rank] =
            (RankedRead){id, read->length, {.solid_prefix_sums = bins, .insert = insert}};
        bins += get_solid_bin_count(read->length);
        seeded->ranks[id] = rank;
        seeded->target_ranks[id] = read->roles & ROLE_TARGET ? rank : NO_LABEL;
        seeded->all_against_all &= read->roles == ROLE_BOTH;
    }
    free(order);
}

static void profile_read(void *context, uint32_t id, uint32_t thread, Seeds *seeds)
{
    const Seeder *seeder = context;
    const DnaPartitionParams *partition = &seeder->overlapper->calibration.partition;
    ReadProfile *profile = &seeder->seeded->profiles[id];
    const uint32_t read_rate =
        get_read_sample_rate(partition->sample_rate, get_read_length(seeder->seeded->reads, id));
    /* A seed's position is the center of its partition, which must not intersect a mask. */
    profile->sampled_count -= drop_masked_seeds(seeds, get_read_masks(seeder->seeded, id),
                                                partition->min_length / 2, read_rate);
    if (seeder->measures_requirements)
        measure_requirement(seeder, id, seeds);
    measure_read_depth(&seeder->buffers[thread].copies, partition->sample_rate, read_rate, seeds,
                       profile);
}

/* With two sets, a key that is unique in the reference is not repetitive, whatever its count in the
 * other set. */
static void unflag_unique_reference_keys(const Seeder *seeder, uint64_t memory)
{
    const SeededReads *seeded = seeder->seeded;
    const ReadSet *reads = seeded->reads;
    const Role reference_role = seeder->overlapper->config->reference_role;
    uint32_t *labels;
    allocate(labels, get_read_count(reads));
    uint64_t bases = 0;
    for (ReadId id = 0; id < get_read_count(reads); id++) {
        labels[id] = reads->table.items[id].roles & reference_role ? id : NO_LABEL;
        bases += labels[id] != NO_LABEL ? get_read_length(reads, id) : 0;
    }
    const uint32_t depth = (uint32_t)(seeded->set.depth * bases / MAX(reads->base_count, 1));
    unflag_rare_keys(&seeded->table, &seeder->overlapper->runtime, memory,
                     seeded->set.min_repeat_count, labels, get_max_unique_count(MAX(depth, 1)));
    free(labels);
}

/* Returns the memory that remains beside the seed table, for a pass over all keys. */
static uint64_t get_counting_memory(const Seeder *seeder)
{
    const uint64_t total = seeder->budget.total_bytes;
    return total - MIN(seeder->seeded->table.spill_store.resident_bytes, total);
}

/* Flags the repetitive keys by a vote of their reads; see depth.c. */
static void find_repetitive_keys(const Seeder *seeder)
{
    const Runtime *runtime = &seeder->overlapper->runtime;
    SeededReads *seeded = seeder->seeded;
    const uint64_t memory = get_counting_memory(seeder);
    seeded->set = measure_set_depth(seeded->profiles, seeded->reads);
    const uint32_t min_count = seeded->set.min_repeat_count;
    const VoteRule rule = {min_count, LOW_COPY_FACTOR * min_count, REPEAT_QUORUM};
    vote_on_repetitive_keys(&seeded->table, runtime, memory, rule);
    if (!seeded->all_against_all)
        unflag_unique_reference_keys(seeder, memory);
}

static void filter_read(void *context, uint32_t id, uint32_t thread, Seeds *seeds)
{
    const Seeder *seeder = context;
    SeededReads *seeded = seeder->seeded;
    RankedRead *ranked = &seeded->by_rank[seeded->ranks[id]];
    /* If a read may retain only a few of its many targets, a few hits with each suffice. */
    const uint32_t max_overlaps = seeder->overlapper->config->max_overlaps;
    const uint32_t max_depth =
        max_overlaps > 0 ? MAX(2 * max_overlaps, MIN_DOWNSAMPLED_DEPTH) : UINT32_MAX;
    /* With two sets, a group might contain no target. */
    const bool has_groups = seeded->all_against_all && max_depth < UINT32_MAX / GROUP_DEPTH_FACTOR;
    const bool prefers_rare_keys =
        seeder->overlapper->config->is_correction && seeded->profiles[id].is_self_repetitive;
    const FilteredRead read = {.calibration = &seeder->overlapper->calibration,
                               .set = &seeded->set,
                               .rank = seeded->ranks[id],
                               .length = ranked->length,
                               .profile = &seeded->profiles[id],
                               .stats = &ranked->stats,
                               .max_depth = prefers_rare_keys ? ARRAY_DOWNSAMPLED_DEPTH : max_depth,
                               .max_group_size =
                                   has_groups ? GROUP_DEPTH_FACTOR * max_depth : UINT32_MAX};
    filter_seeds(&read, &seeder->buffers[thread], seeds);
}

static double compute_median_seed_loss(const SeededReads *seeded)
{
    constexpr uint32_t bin_count = 1024;
    constexpr float bins_per_unit = 200;
    uint64_t bases[bin_count] = {};
    for (Rank rank = 0; rank < get_read_count(seeded->reads); rank++) {
        const RankedRead *read = &seeded->by_rank[rank];
        bases[MIN((uint32_t)(read->stats.seed_loss * bins_per_unit), bin_count - 1)] +=
            read->length;
    }
    uint32_t bin = 0;
    for (uint64_t sum = bases[0]; 2 * sum < seeded->reads->base_count;)
        sum += bases[++bin];
    return (bin + 0.5) / bins_per_unit;
}

/* Leaves the buffers empty, so that one step's scratch memory does not add to the next one's. */
static void free_seeding_buffers(const Seeder *seeder)
{
    for (uint32_t i = 0; i < seeder->overlapper->runtime.threads.thread_count; i++) {
        SeedingBuffer *buffer = &seeder->buffers[i];
        free_partition_buffer(&buffer->partition);
        vecs_free(&buffer->seeds, &buffer->copies.table.slots, &buffer->copies.slots,
                  &buffer->unique_positions, &buffer->order, &buffer->is_retained);
        *buffer = (SeedingBuffer){};
    }
}

/* Fills the seed table, counts its keys, and measures each read's depth. */
static void count_seeds(Seeder *seeder)
{
    const Runtime *runtime = &seeder->overlapper->runtime;
    SeededReads *seeded = seeder->seeded;
    extract_seeds(seeder);
    free_seeding_buffers(seeder);
    begin_stage(runtime, "count", seeded->unfiltered_seed_count);
    seeded->shared_key_count =
        count_seed_keys(&seeded->table, runtime, get_counting_memory(seeder));
    filter_seed_table(&seeded->table, runtime, profile_read, seeder);
}

/* Runs count_seeds with the seeds that noisy reads need, which only a count can identify. If
 * calibration expects such reads, a preliminary count comes first. Otherwise the first full count
 * serves, and is repeated only if it finds enough of them. */
static void count_seeds_with_rescue(Seeder *seeder)
{
    const Overlapper *overlapper = seeder->overlapper;
    const ReadSet *reads = overlapper->reads;
    begin_stage(&overlapper->runtime, "partition", reads->base_count);
    if (expects_noisy_reads(&overlapper->calibration)) {
        measure_all_requirements(seeder);
        select_noisy_reads(seeder);
        count_seeds(seeder);
        return;
    }
    seeder->measures_requirements = true;
    count_seeds(seeder);
    if (!select_noisy_reads(seeder))
        return;
    seeder->measures_requirements = false;
    free_seed_table(&seeder->seeded->table);
    init_seed_table(&seeder->seeded->table, seeder->budget.table_bytes,
                    reads->spill_store->directory);
    begin_stage(&overlapper->runtime, "partition", reads->base_count);
    count_seeds(seeder);
}

void seed_reads(const Overlapper *overlapper, SeedingBudget budget, SeededReads *seeded)
{
    const ReadSet *reads = overlapper->reads;
    const Runtime *runtime = &overlapper->runtime;
    *seeded = (SeededReads){.reads = reads};
    init_seed_table(&seeded->table, budget.table_bytes, reads->spill_store->directory);
    const uint64_t table_bytes =
        estimate_seed_table_bytes(&overlapper->calibration.partition, reads);
    check_spill_space(&seeded->table.spill_store, table_bytes);
    allocate(seeded->profiles, get_read_count(reads));
    /* In mapping, an adapter matches only where the target contains it, and is then genomic. */
    if (!overlapper->config->primary)
        build_mask_table(&seeded->masks, reads, &runtime->threads);
    rank_reads(overlapper->config->reference_role, seeded);
    Seeder seeder = {.overlapper = overlapper, .budget = budget, .seeded = seeded};
    allocate(seeder.buffers, runtime->threads.thread_count);
    allocate(seeder.requirements, get_read_count(reads));
    count_seeds_with_rescue(&seeder);
    find_repetitive_keys(&seeder);
    filter_seed_table(&seeded->table, runtime, filter_read, &seeder);
    seeded->set.median_seed_loss = compute_median_seed_loss(seeded);
    free_seeding_buffers(&seeder);
    free(seeder.buffers);
    free(seeder.requirements);
}

void free_seeded_reads(SeededReads *seeded)
{
    free_seed_table(&seeded->table);
    free(seeded->profiles);
    free(seeded->ranks);
    free(seeded->by_rank);
    free(seeded->target_ranks);
    free(seeded->solid_bins);
    free_mask_table(&seeded->masks);
}
