/* Adaptive seed density. Each seed is active or index-only, and two reads have a hit if the seed is
 * active in either. So a noisy read gets dense hits, while accurate reads have few with each other.
 *
 * If there is a seed every c bases and a solid seed every s bases, two such reads share one every
 * s^2 / c bases. A read activates the fraction of those that gives the target hit density. That is
 * highest near its ends, where every dovetail and containment begins and ends. */
#include <math.h>

#include "overlap/seed_stages.h"

static bool is_in_repeat(Seed seed)
{
    return ((seed.flags & SEED_TANDEM) != 0) | has_pos_flag(seed.pos, POS_IN_REPEAT);
}

/* True for a solid seed outside repeats. Rescued keys are excluded, as their spacing depends on
 * other reads. */
static bool is_unique_seed(Seed seed, uint32_t min_solid_count, uint32_t sample_rate)
{
    return (seed.count >= min_solid_count) & !is_in_repeat(seed)
           & is_key_sampled(seed.key, sample_rate);
}

/* Lists the positions of the unique seeds, padded with DENSITY_RADIUS copies of each read end, and
 * returns their number. Also counts the copies of the SEED_TANDEM seeds, indexed in their order. */
static size_t list_unique_seeds(const FilteredRead *read, uint32_t min_solid_count,
                                const Seeds *seeds, SeedingBuffer *buffer)
{
    const uint32_t sample_rate = read->calibration->partition.sample_rate;
    vec_reserve(&buffer->unique_positions, seeds->count + 2 * (size_t)DENSITY_RADIUS);
    vec_reserve(&buffer->copies.slots, seeds->count);
    uint32_t *positions = buffer->unique_positions.items;
    uint32_t *tandem_keys = buffer->copies.slots.items;
    memset(positions, 0, DENSITY_RADIUS * sizeof *positions);
    size_t count = DENSITY_RADIUS;
    uint32_t tandem_count = 0;
    for (const Seed *seed = seeds->items; seed < seeds->items + seeds->count; seed++) {
        positions[count] = get_seed_offset(seed->pos);
        count += is_unique_seed(*seed, min_solid_count, sample_rate);
        tandem_keys[tandem_count] = get_key_high_word(seed->key);
        tandem_count += (seed->flags & SEED_TANDEM) != 0;
    }
    for (size_t i = 0; i < DENSITY_RADIUS; i++)
        positions[count + i] = read->length;
    count_distinct_keys(&buffer->copies.table, tandem_keys, tandem_count, UINT32_MAX);
    return count - DENSITY_RADIUS;
}

void assign_seed_roles(const FilteredRead *read, uint32_t min_solid_count, SeedingBuffer *buffer,
                       Seeds *seeds)
{
    const Calibration calibration = *read->calibration;
    const SeedDensity density = calibration.density;
    const size_t unique_count = list_unique_seeds(read, min_solid_count, seeds, buffer);
    const float mean_spacing =
        expf(read->stats->seed_loss) / (float)get_seed_density(&calibration.partition);
    const float mean_rate =
        MAX(get_required_sample_rate(&calibration, mean_spacing), (float)density.min_sample_rate);
    /* A read that is too noisy for enough hits near its ends gets longer end intervals. */
    const bool is_noisy = mean_rate > noisy_active_fraction * SAMPLE_RATE_ALL;
    const uint32_t end_length = MAX(density.end_length, is_noisy ? NOISY_END_LENGTH : 0);
    /* An accurate amplicon finds its own species by its regular seeds. It needs a dense seed only
     * if the count shows another species; a read of a rarer species activates the seed itself. */
    const uint32_t max_redundant_count =
        read->stats->is_amplicon && read->stats->seed_loss < max_accurate_seed_loss
            ? (uint32_t)(conserved_depth_factor * read->profile->depth)
            : 0;
    size_t unique_index = 0;
    size_t tandem_index = 0;
    for (Seed *seed = seeds->items; seed < seeds->items + seeds->count; seed++) {
        const uint32_t *next = buffer->unique_positions.items + DENSITY_RADIUS + unique_index;
        const size_t neighbor_count =
            MIN(unique_index, DENSITY_RADIUS) + MIN(unique_count - unique_index, DENSITY_RADIUS);
        const float spacing = (float)(next[DENSITY_RADIUS - 1] - *(next - DENSITY_RADIUS))
                              / (float)MAX(neighbor_count, 1);
        const uint32_t position = get_seed_offset(seed->pos);
        const bool is_near_end = MIN(position, read->length - position) < end_length;
        float rate =
            MAX(get_required_sample_rate(&calibration, spacing)
                    * (is_near_end ? 1 : density.interior_fraction),
                (float)density.min_sample_rate * (is_near_end ? 1 : default_interior_fraction));
        if (is_dense_key(seed->key) && seed->count <= max_redundant_count)
            rate = 0;
        else if (read->length < MAX_GENE_LENGTH || density.is_mapping)
            rate = SAMPLE_RATE_ALL;
        else if (is_in_repeat(*seed) && unique_index > 0 && unique_index < unique_count
                 && next[0] - next[-1] < SHORT_REPEAT_LENGTH)
            rate = mean_rate * default_interior_fraction; /* its flanks locate the read */
        else if (is_in_repeat(*seed) && !read->profile->is_repetitive)
            rate = MIN(rate, 2 * mean_rate);
        uint32_t hash = get_sample_hash(seed->key);
        if (seed->flags & SEED_TANDEM) {
            /* A key with n copies in both reads gives n^2 hits, so sample each copy at 1 / n^2. */
            const float copies = (float)get_copy_count(&buffer->copies, tandem_index++);
            rate = MIN(rate, SAMPLE_RATE_ALL / (copies * copies));
            hash = get_sample_hash(seed->key * (2 * position + 1));
        }
        unique_index += is_unique_seed(*seed, min_solid_count, calibration.partition.sample_rate);
        seed->key = set_key_role(seed->key, (float)hash >= rate);
    }
}
