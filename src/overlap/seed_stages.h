/* The steps of seed_reads, in order. */
#pragma once

#include "overlap/overlapper.h"

/* The number of occurrences of each key within one read. Empty when zeroed. */
typedef struct {
    KeyTable table;
    VEC(uint32_t) slots; /* for each seed */
} KeyCopies;

/* The scratch memory of one thread. Empty when zeroed. */
typedef struct {
    alignas(CACHE_LINE) PartitionBuffer partition;
    Seeds seeds;
    KeyCopies copies;
    VEC(uint32_t) unique_positions;
    VEC(uint64_t) order;
    VEC(bool) is_retained;
} SeedingBuffer;

typedef enum {
    READ_TYPICAL,
    READ_NOISY,     /* it shares only isolated seeds, in a set of accurate reads */
    READ_UNMATCHED, /* it shares none: it is very noisy, or the only read of its locus */
    READ_KIND_COUNT
} ReadKind;

/* What a first count of the keys shows about the seeds that a read needs. */
typedef struct {
    float start_rate, overall_rate, end_rate; /* see get_required_sample_rate */
    float miss_rate; /* the probability of no solid seed in SeedDensity.end_length bases */
    uint8_t kind;
    bool needs_dense_seeds;
} SeedRequirement;

/* The state of one call of seed_reads. */
typedef struct {
    const Overlapper *overlapper;
    SeedingBudget budget;
    SeededReads *seeded;
    SeedingBuffer *buffers;        /* for each thread */
    SeedRequirement *requirements; /* by ReadId; zero until they are measured */
    bool measures_requirements;    /* in the current count */
} Seeder;

/* Returns the sample rate of a read of `length` bases, given that of long reads. */
static inline uint32_t get_read_sample_rate(uint32_t sample_rate, uint32_t length)
{
    return MIN(sample_rate * SHORT_READ_LENGTH / CLAMP(length, 1, SHORT_READ_LENGTH),
               SAMPLE_RATE_ALL);
}

/* ---- rescue.c */

/* True if calibration has found noisy reads that need more than the set's sample rate. */
static inline bool expects_noisy_reads(const Calibration *calibration)
{
    return calibration->density.max_sample_rate > calibration->partition.sample_rate;
}

/* Sets `seeder->requirements` from a preliminary count of the sampled seeds. */
void measure_all_requirements(const Seeder *seeder);

/* Sets the requirement of read `id` from its counted `seeds`, including the singletons. */
void measure_requirement(const Seeder *seeder, ReadId id, const Seeds *seeds);

/* Sets `needs_dense_seeds`. Returns true if the loss exceeds max_noisy_read_loss. */
bool select_noisy_reads(const Seeder *seeder);

/* Sets `keys` to the keys that short or noisy reads need in addition to the sampled ones. It has no
 * words if there are none. Unmap its pages afterwards. */
void collect_rescued_keys(const Seeder *seeder, BloomFilter *keys);

/* ---- seed_extraction.c */

/* Fills the seed table, and sets ReadStats.is_amplicon. The reads must be ranked. */
void extract_seeds(const Seeder *seeder);

/* ---- depth.c */

/* Counts the keys of `seeds`, for get_copy_count. */
void count_key_copies(KeyCopies *copies, const Seeds *seeds);

/* Returns how many of the counted seeds have the key of seed `index`. */
static inline uint32_t get_copy_count(const KeyCopies *copies, size_t index)
{
    return copies->table.slots.items[get_key_slot(copies->slots.items[index])].count;
}

/* Removes the singleton seeds, sets the depth in `profile`, and flags the seeds with a far higher
 * count as SEED_REPETITIVE. `set_rate` is the sample rate of all reads, `read_rate` of this one. */
void measure_read_depth(KeyCopies *copies, uint32_t set_rate, uint32_t read_rate, Seeds *seeds,
                        ReadProfile *profile);

SetProfile measure_set_depth(const ReadProfile *profiles, const ReadSet *reads);

uint32_t get_upper_quartile_count(const Seeds *seeds);

/* Returns the highest seed count that unique sequence plausibly has at `depth`. */
uint32_t get_max_unique_count(uint32_t depth);

/* ---- seed_filter.c */

/* The read whose seeds are filtered. */
typedef struct {
    const Calibration *calibration;
    const SetProfile *set;
    uint32_t rank, length;
    ReadProfile *profile;
    ReadStats *stats; /* its solid_prefix_sums must be zeroed */
    /* More frequent keys are downsampled to `max_depth`, and split into groups of `max_group_size`
     * reads. UINT32_MAX disables either. */
    uint32_t max_depth, max_group_size;
} FilteredRead;

static inline bool is_repetitive(Seed seed, const SetProfile *set)
{
    return seed.flags & SEED_REPETITIVE & (seed.count >= set->min_repeat_count);
}

/* Reduces `seeds` to those that are indexed, and completes the read's profile and stats. */
void filter_seeds(const FilteredRead *read, SeedingBuffer *buffer, Seeds *seeds);

static inline size_t get_solid_bin_count(uint32_t length)
{
    return length / SOLID_BIN + 2;
}

/* ---- downsample.c */

/* Splits the most frequent keys into groups of reads, and then retains a priority sample of the
 * seeds within `max_depth` and MAX_HITS_PER_BASE. Returns true if the latter limit removed any. */
bool downsample_seeds(const FilteredRead *read, SeedingBuffer *buffer, Seeds *seeds);

/* ---- density.c */

/* Returns the sample rate that gives `density.hits_per_base` where solid seeds are `spacing` bases
 * apart. It may exceed SAMPLE_RATE_ALL. */
static inline float get_required_sample_rate(const Calibration *calibration, float spacing)
{
    return calibration->density.hits_per_base * (float)get_seed_density(&calibration->partition)
           * (float)calibration->partition.sample_rate * spacing * spacing;
}

/* Makes each seed active or index-only; see set_key_role. */
void assign_seed_roles(const FilteredRead *read, uint32_t min_solid_count, SeedingBuffer *buffer,
                       Seeds *seeds);
