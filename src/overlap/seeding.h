/* The seeding stage: partitions all reads, counts the keys over the whole set, and filters the
 * seeds by their counts.
 *
 * A read's seeds depend only on the read set, and a hit requires the seed in both reads. So a pair
 * has the same hits from either side, in any block and in any shard. */
#pragma once

#include "overlap/params.h"
#include "partition/counts.h"

/* Seed statistics of one read, for planning and diagnostics. */
typedef struct {
    uint32_t seed_count;      /* before filtering */
    uint32_t sampled_count;   /* the seeds that every read with the same partition also has */
    uint32_t singleton_count; /* those of them that occur in no other read, due to an error */
    uint32_t depth;           /* the count of a typical seed; 0 if the read shares none */
    uint32_t hit_count;       /* the sum of the counts of its active seeds, saturating */
    float inverse_depth;      /* see estimate_inverse_depth; 0 if the read shares no seed */
    bool is_tandem;           /* the majority of its seeds are in tandem arrays */
    bool is_repetitive;       /* see SEEDS_PER_REPETITIVE_SEED */
    bool is_self_repetitive;  /* the majority of its shared keys occur twice or more in it */
    bool has_dropped_repeats; /* repetitive seeds were removed */
    bool is_downsampled;      /* it exceeded MAX_HITS_PER_BASE */
} ReadProfile;

/* Seed statistics of the whole read set. */
typedef struct {
    uint32_t depth;            /* of the median read */
    double singleton_fraction; /* the fraction of the seeds that contain an error */
    double median_seed_loss;   /* the median ReadStats.seed_loss, weighted by read length */
    uint32_t min_repeat_count; /* a key with a lower count is never repetitive */
    uint64_t genome_size;      /* an estimate that counts each replicon once, in bases */
} SetProfile;

/* What the later stages know about a read. A seed is solid if enough other reads share it to rule
 * out an error. One read's solid seeds in an interval, times the other read's `retained_fraction`,
 * predict the hit count of a true overlap there. */
typedef struct {
    /* Prefix sums of the solid, informative and active seeds by SOLID_BIN, modulo 2^16. */
    uint16_t *solid_prefix_sums;
    Span insert;        /* see get_insert_span */
    float solid_weight; /* the probability that a solid seed is not an error shared by many reads */
    bool is_tandem, is_amplicon;
    uint32_t solid_count;
    float retained_fraction; /* of its seeds: error-free, and not removed by downsampling */
    float seed_loss;         /* -ln(error-free fraction), which is proportional to the error rate */
} ReadStats;

/* The index of a read in name order. */
typedef uint32_t Rank;

/* All that chaining needs of a read, in one cache miss. */
typedef struct {
    ReadId id;
    uint32_t length;
    ReadStats stats;
} RankedRead;

typedef struct {
    const ReadSet *reads;
    SeedTable table;
    ReadProfile *profiles; /* by ReadId */
    Rank *ranks;           /* by ReadId */
    RankedRead *by_rank;
    uint32_t *target_ranks; /* by ReadId: the rank, or NO_LABEL if the read is not a target */
    uint16_t *solid_bins;   /* the storage of ReadStats.solid_prefix_sums */
    MaskTable masks;
    SetProfile set;
    bool all_against_all; /* every read is both a query and a target */
    uint64_t unfiltered_seed_count;
    uint64_t shared_key_count; /* the distinct keys that occur more than once */
} SeededReads;

typedef struct {
    uint64_t table_bytes; /* seeds beyond this limit spill to a temporary file */
    uint64_t total_bytes; /* for the table and the key counting together */
} SeedingBudget;

/* Seeds `overlapper->reads`; does not use `overlapper->seeds`. Call free_seeded_reads afterwards.
 */
void seed_reads(const Overlapper *overlapper, SeedingBudget budget, SeededReads *seeded);
void free_seeded_reads(SeededReads *seeded);

/* Returns the bytes that seed_reads allocates for `reads`, excluding the seed table. */
uint64_t estimate_seeding_overhead(const ReadSet *reads);

static inline uint64_t estimate_seed_table_bytes(const DnaPartitionParams *partition,
                                                 const ReadSet *reads)
{
    return (uint64_t)((double)reads->base_count * get_seed_density(partition)) * sizeof(PackedSeed);
}

static inline Masks get_read_masks(const SeededReads *seeded, ReadId read)
{
    return lookup_masks(&seeded->masks, read);
}

/* Converts `span` between the forward strand and `strand` of a read of `length` bases. */
static inline Span orient_span(Span span, Strand strand, uint32_t length)
{
    return strand == STRAND_FORWARD ? span : reverse_span(span, length);
}

/* Scratch memory for partition_read. Empty when zeroed. */
typedef struct {
    PartitionScratch scratch;
    ByteBuffer bases;
} PartitionBuffer;

/* Appends the seeds of `read` to `seeds`.  */
void partition_read(SimdTarget simd, const ReadSet *reads, ReadId read,
                    const DnaPartitionParams *partition, PartitionBuffer *buffer, Seeds *seeds);
void free_partition_buffer(PartitionBuffer *buffer);
