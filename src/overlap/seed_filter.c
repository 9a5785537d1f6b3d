/* The occurrence filter: selects the seeds of a read that are indexed, from their counts. */
#include <math.h>

#include "overlap/seed_stages.h"

/* ---- Read statistics */

/* Returns the lowest count that a shared error does not explain. In a repeat, the reads of all
 * copies can share an error, so there it is half the set's depth. */
static uint32_t get_min_confirmed_count(const FilteredRead *read)
{
    const uint32_t read_depth = read->profile->depth;
    const uint32_t set_depth = read->set->depth;
    return MAX(MIN(SOLID_COUNT, read_depth),
               (read->profile->is_repetitive ? 2 * set_depth : MIN(read_depth, set_depth)) / 4);
}

/* Returns the expected number of reads with one particular error. In an array of many copies, they
 * make the error look solid. A seed's count is the number of reads that have it error-free, so the
 * reads with any error number that count times the odds of an error. */
static double estimate_reads_per_error(const FilteredRead *read, const Seeds *seeds)
{
    const ReadProfile *profile = read->profile;
    const double error_fraction =
        MAX(read->set->singleton_fraction,
            (double)profile->singleton_count / (profile->sampled_count + 1));
    return get_upper_quartile_count(seeds) * error_fraction / (1 - error_fraction)
           / ERRORS_PER_PARTITION;
}

/* Sets the repeat and error statistics of `read`. Returns the minimum count of a solid seed. */
static uint32_t measure_read_stats(const FilteredRead *read, const Seeds *seeds)
{
    ReadProfile *profile = read->profile;
    ReadStats *stats = read->stats;
    size_t repetitive_count = 0;
    for (size_t i = 0; i < seeds->count; i++)
        repetitive_count += is_repetitive(seeds->items[i], read->set);
    profile->is_repetitive = SEEDS_PER_REPETITIVE_SEED * repetitive_count > seeds->count;

    const double reads_per_error =
        profile->is_repetitive ? estimate_reads_per_error(read, seeds) : 0;
    stats->is_tandem = profile->is_tandem;
    stats->solid_weight =
        profile->is_tandem ? (float)(1 / (1 + pow(reads_per_error / HALF_WEIGHT_COUNT, 4))) : 1;

    const uint32_t min_count = get_min_confirmed_count(read);
    const uint32_t read_rate =
        get_read_sample_rate(read->calibration->partition.sample_rate, read->length);
    uint32_t confirmed_count = 0;
    for (const Seed *seed = seeds->items; seed < seeds->items + seeds->count; seed++)
        confirmed_count += (seed->count >= min_count) & is_regular_key(seed->key, read_rate);
    stats->retained_fraction = (float)confirmed_count / (float)MAX(profile->sampled_count, 1);
    stats->seed_loss = -logf(((float)confirmed_count + 1) / ((float)profile->sampled_count + 2));
    /* Where other reads confirm its errors, about half of a typical read's loss is undetected. */
    stats->seed_loss -=
        (1 - stats->solid_weight) / 2 * logf(1 - (float)read->set->singleton_fraction);

    const double count_above_errors =
        MIN(reads_per_error + 4 * sqrt(reads_per_error) + SOLID_COUNT + 1, MAX_SOLID_COUNT);
    return MAX(min_count, profile->is_repetitive * (uint32_t)count_above_errors);
}

/* Fills ReadStats.solid_prefix_sums, and sets the solid seed count and the hit count. */
static void count_solid_seeds(const FilteredRead *read, const Seeds *seeds,
                              uint32_t min_solid_count)
{
    uint16_t *sums = read->stats->solid_prefix_sums;
    uint32_t solid_count = 0;
    uint64_t hit_count = 0;
    for (const Seed *seed = seeds->items; seed < seeds->items + seeds->count; seed++) {
        const bool is_solid = (seed->count >= min_solid_count)
                              & has_pos_flag(seed->pos, POS_INFORMATIVE)
                              & !is_index_only_key(seed->key);
        hit_count += is_index_only_key(seed->key) ? 0 : seed->count;
        sums[get_seed_offset(seed->pos) / SOLID_BIN + 1] += is_solid;
        solid_count += is_solid;
    }
    for (size_t bin = 1; bin < get_solid_bin_count(read->length); bin++)
        sums[bin] += sums[bin - 1];
    read->profile->hit_count = (uint32_t)MIN(hit_count, UINT32_MAX);
    read->stats->solid_count = solid_count;
}

/* ---- Repeats */

/* Sets POS_IN_REPEAT on each seed that is repetitive, or has enough such neighbors. */
static void flag_repeat_seeds(const FilteredRead *read, Seeds *seeds)
{
    const SetProfile *set = read->set;
    /* In mapping, the target shows its repeats; a locally higher query depth implies none. */
    const uint32_t min_two_copy_count =
        read->calibration->density.is_mapping
            ? UINT32_MAX
            : (uint32_t)(two_copy_depth_factor * MAX(read->profile->depth, set->depth)) + 2;
    /* Sliding windows of one bit per seed, centered REPEAT_WINDOW_RADIUS seeds before `i`. */
    const uint32_t window = (uint32_t)make_low_mask(2 * REPEAT_WINDOW_RADIUS + 1);
    uint32_t repetitive = 0;
    uint32_t two_copy = 0;
    for (size_t i = 0; i < seeds->count + REPEAT_WINDOW_RADIUS; i++) {
        const Seed next = i < seeds->count ? seeds->items[i] : (Seed){};
        repetitive = (repetitive << 1 | is_repetitive(next, set)) & window;
        two_copy = (two_copy << 1 | (next.count >= min_two_copy_count)) & window;
        if (i < REPEAT_WINDOW_RADIUS)
            continue;
        Seed *seed = &seeds->items[i - REPEAT_WINDOW_RADIUS];
        const bool is_in_repeat = (repetitive >> REPEAT_WINDOW_RADIUS & 1)
                                  | (count_set_bits(repetitive) >= MIN_REPETITIVE_NEIGHBORS)
                                  | (count_set_bits(two_copy) >= MIN_TWO_COPY_NEIGHBORS);
        seed->pos = set_pos_flag(seed->pos, POS_IN_REPEAT, is_in_repeat);
    }
}

/* Returns the number of seeds in a repeat at the read's start, or at its end if `at_end`. Returns 0
 * if that repeat is too short to contain an overlap. */
static size_t count_terminal_repeat_seeds(const FilteredRead *read, const Seeds *seeds,
                                          uint32_t min_solid_count, bool at_end)
{
    uint32_t unique_count = 0;
    uint32_t repeat_length = read->length;
    size_t count = 0;
    for (; count < seeds->count && unique_count < SUFFICIENT_UNIQUE_SEEDS; count++) {
        const Seed seed = seeds->items[at_end ? seeds->count - 1 - count : count];
        const uint32_t position = get_seed_offset(seed.pos);
        unique_count += !is_repetitive(seed, read->set) && seed.count >= min_solid_count;
        repeat_length = at_end ? read->length - position : position;
    }
    return repeat_length >= MIN(DEFAULT_MIN_OVERLAP, read->length / 2) ? count : 0;
}

/* True if no repetitive seed within RAREST_SEED_RADIUS of seed `index` has a lower count. */
static bool is_locally_rarest(const Seeds *seeds, const SetProfile *set, size_t index)
{
    const Seed seed = seeds->items[index];
    const size_t end = MIN(index + RAREST_SEED_RADIUS + 1, seeds->count);
    for (size_t i = index - MIN(index, RAREST_SEED_RADIUS); i < end; i++) {
        const Seed other = seeds->items[i];
        if (is_repetitive(other, set)
            && (other.count != seed.count ? other.count < seed.count : other.key < seed.key))
            return false;
    }
    return true;
}

/* A repetitive seed is retained in three cases:
 * - A true overlap may lie entirely in a low-copy repeat, and then includes a read end. In a read's
 *   interior such seeds only match other copies, which costs real PacBio reads 3 points of
 *   precision.
 * - An amplicon's frequent seeds are the conserved regions of its gene.
 * - A concatemer has no other seeds. Without its rarest seeds, reads of five copies of a small
 *   circle lose over 1% of their pairs. */
static bool needs_repetitive_seed(const FilteredRead *read, const Seeds *seeds, size_t index,
                                  bool is_terminal)
{
    const bool is_low_copy =
        seeds->items[index].count <= LOW_COPY_FACTOR * read->set->min_repeat_count;
    return (is_low_copy && (is_terminal || read->profile->is_repetitive))
           || (read->stats->is_amplicon && (is_low_copy || read->profile->is_repetitive))
           || (read->stats->is_tandem && read->stats->solid_weight >= shared_error_weight
               && is_locally_rarest(seeds, read->set, index));
}

static void drop_repetitive_seeds(const FilteredRead *read, uint32_t min_solid_count,
                                  SeedingBuffer *buffer, Seeds *seeds)
{
    vec_reserve(&buffer->is_retained, seeds->count);
    bool *is_retained = buffer->is_retained.items;
    const size_t head = count_terminal_repeat_seeds(read, seeds, min_solid_count, false);
    const size_t tail =
        seeds->count - count_terminal_repeat_seeds(read, seeds, min_solid_count, true);
    for (size_t i = 0; i < seeds->count; i++)
        is_retained[i] = !is_repetitive(seeds->items[i], read->set)
                         || needs_repetitive_seed(read, seeds, i, i < head || i >= tail);
    size_t count = 0;
    for (size_t i = 0; i < seeds->count; i++) {
        Seed seed = seeds->items[i];
        if (is_repetitive(seed, read->set))
            seed.pos = clear_pos_flag(seed.pos, POS_INFORMATIVE);
        seeds->items[count] = seed;
        count += is_retained[i];
    }
    read->profile->has_dropped_repeats = count < seeds->count;
    seeds->count = count;
}

void filter_seeds(const FilteredRead *read, SeedingBuffer *buffer, Seeds *seeds)
{
    const uint32_t min_solid_count = measure_read_stats(read, seeds);
    flag_repeat_seeds(read, seeds);
    drop_repetitive_seeds(read, min_solid_count, buffer, seeds);
    const size_t count = seeds->count;
    read->profile->is_downsampled = downsample_seeds(read, buffer, seeds);
    read->stats->retained_fraction =
        read->stats->retained_fraction * (float)seeds->count / (float)MAX(count, 1);
    /* In a deep set, random matches confirm many seeds of a very noisy read. */
    assign_seed_roles(read, MAX(get_min_confirmed_count(read), read->set->depth / 4), buffer,
                      seeds);
    count_solid_seeds(read, seeds, min_solid_count);
}
