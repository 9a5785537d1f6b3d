/* Downsampling of frequent keys, which bounds a read's targets and hits at any depth or copy
 * number. Each decision depends on a hash of the key, so two reads retain largely the same seeds.
 */
#include "overlap/seed_stages.h"

constexpr uint32_t HASH_BITS = 29;
/* A key's priority is its hash times its count / FilteredRead.max_depth. That factor is limited, so
 * that `max_depth` alone leaves no long interval without seeds. */
constexpr uint64_t MAX_PRIORITY_FACTOR = 5;

/* Splits the reads of the key of `seed` into groups of `max_size`, with a separate key for each.
 * The reads lie on a ring, which each key splits into arcs at different points. So a read shares
 * the majority of its keys with its neighbors, and the overlap graph stays connected. */
static void assign_group(Seed *seed, uint32_t max_size, uint32_t rank)
{
    const uint32_t arc_count = (uint32_t)divide_round_up(seed->count, max_size);
    const uint32_t position = (uint32_t)hash_word(rank, 1) + (uint32_t)hash_word(seed->key, 0);
    seed->key = make_key(hash_word(seed->key, reduce_hash(position, arc_count)));
    seed->count /= arc_count;
}

/* Returns the sort key of seed `index`. The seeds with the lowest keys are retained. */
static uint64_t get_priority(const Seeds *seeds, size_t index, uint64_t max_depth)
{
    const Seed seed = seeds->items[index];
    const uint64_t hash = hash_word(seed.key, 2) >> (64 - HASH_BITS);
    const uint64_t count = CLAMP(seed.count, max_depth, MAX_PRIORITY_FACTOR * max_depth);
    return hash * count / max_depth << 32 | index;
}

bool downsample_seeds(const FilteredRead *read, SeedingBuffer *buffer, Seeds *seeds)
{
    const size_t count = seeds->count;
    const uint64_t max_hits = (uint64_t)MAX_HITS_PER_BASE * read->length;
    const uint32_t repeat_group_size =
        MIN(GROUPED_COPY_FACTOR * read->set->min_repeat_count, read->max_group_size);
    uint64_t hit_count = 0;
    uint32_t max_count = 0;
    for (Seed *seed = seeds->items; seed < seeds->items + count; seed++) {
        const uint32_t group_size =
            is_repetitive(*seed, read->set) ? repeat_group_size : read->max_group_size;
        if (seed->count > group_size)
            assign_group(seed, group_size, read->rank);
        hit_count += seed->count;
        max_count = MAX(max_count, seed->count);
    }
    if (count <= MIN_RETAINED_SEEDS || (hit_count <= max_hits && max_count <= read->max_depth))
        return false;

    vec_reserve(&buffer->order, 2 * count);
    uint64_t *priorities = buffer->order.items;
    for (size_t i = 0; i < count; i++)
        priorities[i] = get_priority(seeds, i, read->max_depth);
    const uint64_t *order = sort_words(priorities, priorities + count, count, 64);
    size_t retained_count = count;
    bool exceeds_max_hits = false;
    for (; retained_count > MIN_RETAINED_SEEDS; retained_count--) {
        const bool exceeds_max_depth = order[retained_count - 1] >> 32 >> HASH_BITS != 0;
        if (!exceeds_max_depth && hit_count <= max_hits)
            break;
        exceeds_max_hits |= !exceeds_max_depth;
        hit_count -= seeds->items[(uint32_t)order[retained_count - 1]].count;
    }
    seeds->count = 0;
    for (size_t i = 0; i < count; i++) {
        if (get_priority(seeds, i, read->max_depth) <= order[retained_count - 1])
            seeds->items[seeds->count++] = seeds->items[i];
    }
    return exceeds_max_hits;
}
