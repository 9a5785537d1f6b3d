/* The depth of each read and of the set, estimated from the seed counts.
 *
 * A high count alone does not imply a repeat. So each read flags the seeds that are far more
 * frequent than its others, and a key is repetitive only if many of its reads flag it. The reads of
 * a repeat typically extend into unique sequence; those of a deep plasmid or amplicon do not. */
#include <math.h>

#include "overlap/seed_stages.h"

typedef struct {
    uint32_t bins[COUNT_CLASSES];
    uint32_t total;
} CountHistogram;

static void add_count_if(CountHistogram *histogram, uint32_t count, bool condition)
{
    histogram->bins[get_count_class(count)] += condition;
    histogram->total += condition;
}

static uint32_t get_count_quantile(const CountHistogram *histogram, double fraction)
{
    uint32_t bin = 0;
    for (uint64_t sum = histogram->bins[0]; (double)sum < fraction * histogram->total;)
        sum += histogram->bins[++bin];
    return get_class_min_count(bin);
}

uint32_t get_upper_quartile_count(const Seeds *seeds)
{
    CountHistogram counts = {};
    for (size_t i = 0; i < seeds->count; i++)
        add_count_if(&counts, seeds->items[i].count, true);
    return get_count_quantile(&counts, 0.75);
}

/* Twice the depth allows for a duplication, and three standard deviations for sampling noise. */
uint32_t get_max_unique_count(uint32_t depth)
{
    return 2 * depth + (uint32_t)(3 * sqrt(depth));
}

void count_key_copies(KeyCopies *copies, const Seeds *seeds)
{
    vec_reserve(&copies->slots, seeds->count);
    for (size_t i = 0; i < seeds->count; i++)
        copies->slots.items[i] = get_key_high_word(seeds->items[i].key);
    count_distinct_keys(&copies->table, copies->slots.items, (uint32_t)seeds->count, UINT32_MAX);
}

/* Returns the fraction of a read's bases that it contributes to the genome size: 1 / its depth in
 * bases. A key with count c contributes 1/c to each of its c reads, so that each locus counts once.
 * A count below half of `depth` is taken for an error. A repetitive key counts once per copy. */
static float estimate_inverse_depth(const CountHistogram *shared, uint32_t singleton_count,
                                    uint32_t depth)
{
    const uint32_t max_bin = MIN(get_count_class(get_max_unique_count(depth)), COUNT_CLASSES - 2);
    uint32_t solid_count = shared->total;
    uint32_t unique_count = 0;
    float key_count = 0;
    for (uint32_t bin = 2; bin <= max_bin; bin++) {
        const float count =
            (float)(get_class_min_count(bin) + get_class_min_count(bin + 1) - 1) / 2;
        const bool is_error = 2 * count < (float)depth;
        solid_count -= is_error ? shared->bins[bin] : 0;
        unique_count += is_error ? 0 : shared->bins[bin];
        key_count += is_error ? 0 : (float)shared->bins[bin] / count;
    }
    if (unique_count == 0)
        return 0;
    return key_count * (float)solid_count / (float)unique_count
           / (float)(shared->total + singleton_count);
}

/* The depth is an upper quartile, because at high depth the lower half of the counts are shared
 * errors. If MIN_DEPTH_SEEDS others remain, it excludes the seeds of tandem arrays, and the rescued
 * seeds, which are enriched for repeats. */
void measure_read_depth(KeyCopies *copies, uint32_t set_rate, uint32_t read_rate, Seeds *seeds,
                        ReadProfile *profile)
{
    size_t shared_count = 0;
    uint32_t singleton_count = 0;
    uint32_t set_singleton_count = 0;
    for (size_t i = 0; i < seeds->count; i++) {
        const Seed seed = seeds->items[i];
        seeds->items[shared_count] = seed;
        shared_count += seed.count > 1;
        singleton_count += (seed.count <= 1) & is_regular_key(seed.key, read_rate);
        set_singleton_count += (seed.count <= 1) & is_regular_key(seed.key, set_rate);
    }
    profile->singleton_count = singleton_count;
    seeds->count = shared_count;
    count_key_copies(copies, seeds);
    CountHistogram all = {};
    CountHistogram non_tandem = {};
    CountHistogram sampled = {};
    size_t repeated_count = 0;
    for (size_t i = 0; i < shared_count; i++) {
        const Seed seed = seeds->items[i];
        const uint32_t copy_count = get_copy_count(copies, i);
        seeds->items[i].flags = copy_count > 1 ? SEED_TANDEM : 0;
        repeated_count += copy_count > 1;
        add_count_if(&all, seed.count, true);
        add_count_if(&non_tandem, seed.count, copy_count < TANDEM_COPIES);
        add_count_if(&sampled, seed.count,
                     (copy_count < TANDEM_COPIES) & is_regular_key(seed.key, set_rate));
    }
    profile->is_tandem = 2 * (size_t)non_tandem.total < shared_count;
    profile->is_self_repetitive =
        repeated_count >= MIN_ARRAY_SEEDS && 2 * repeated_count > shared_count;
    profile->depth = get_count_quantile(sampled.total >= MIN_DEPTH_SEEDS      ? &sampled
                                        : non_tandem.total >= MIN_DEPTH_SEEDS ? &non_tandem
                                                                              : &all,
                                        0.75);
    profile->inverse_depth = estimate_inverse_depth(&sampled, set_singleton_count, profile->depth);
    const uint32_t max_count = get_max_unique_count(profile->depth);
    for (Seed *seed = seeds->items; seed < seeds->items + shared_count; seed++)
        seed->flags |= seed->count > max_count ? SEED_REPETITIVE : 0;
}

/* Reads in tandem arrays have no usable depth, so they are assumed to have the mean depth. */
static uint64_t estimate_genome_size(const ReadProfile *profiles, const ReadSet *reads)
{
    double size = 0;
    uint64_t bases = 0;
    for (ReadId id = 0; id < get_read_count(reads); id++) {
        const uint32_t length = profiles[id].is_tandem ? 0 : get_read_length(reads, id);
        size += (double)profiles[id].inverse_depth * length;
        bases += length;
    }
    return (uint64_t)(size * (double)reads->base_count / (double)MAX(bases, 1));
}

SetProfile measure_set_depth(const ReadProfile *profiles, const ReadSet *reads)
{
    const uint32_t count = get_read_count(reads);
    CountHistogram all = {};
    CountHistogram non_tandem = {};
    uint64_t seed_count = 1;
    uint64_t singleton_count = 0;
    for (const ReadProfile *read = profiles; read < profiles + count; read++) {
        add_count_if(&all, read->depth, read->depth > 0);
        add_count_if(&non_tandem, read->depth, read->depth > 0 && !read->is_tandem);
        seed_count += read->is_tandem ? 0 : read->sampled_count;
        singleton_count += read->is_tandem ? 0 : read->singleton_count;
    }
    SetProfile set = {.singleton_fraction = (double)singleton_count / (double)seed_count};
    set.depth = get_count_quantile(non_tandem.total == 0 ? &all : &non_tandem, 0.5);
    set.min_repeat_count =
        get_class_min_count(get_count_class(get_max_unique_count(set.depth) + 1));
    set.genome_size = estimate_genome_size(profiles, reads);
    return set;
}
