/* MinJoin's partitions of a read, independent of strand and homopolymer lengths.
 *
 * Partitions are taken from the homopolymer-compressed sequence, and all lengths here count
 * compressed bases. A partition extends from the start of one anchor's q-gram to the end of the
 * next anchor's. Its seed lies at the homopolymer boundary in its middle, the same on both strands.
 */
#pragma once

#include "partition/anchors.h"
#include "partition/seed.h"
#include "seq/dna.h"
#include "util/hash.h"

constexpr uint32_t DNA_MAX_QGRAM = 16;
constexpr uint32_t UNIT_BASE_WEIGHT = 16;

typedef struct {
    uint32_t qgram, radius;
    uint32_t min_length;         /* a shorter partition is padded on both sides */
    uint32_t informative_length; /* a partition this long is POS_INFORMATIVE */
    uint64_t seed;
    /* For skewed GC content, a partition's length is measured by its information content. These are
     * the weights of A/T and of G/C, in units of 1/UNIT_BASE_WEIGHT; both are 0 for uniform
     * weights. */
    uint32_t at_weight, gc_weight;
    /* The fraction sample_rate / SAMPLE_RATE_ALL of the partitions become seeds. Sampling is by
     * key, so reads agree on it, and a lower rate selects a subset of any higher rate. */
    uint32_t sample_rate;
    const BloomFilter *rescued_keys; /* null, or keys that bypass sampling */
} DnaPartitionParams;

/* Scratch. Empty when zeroed. */
typedef struct {
    VEC(uint64_t) words;
    Anchors anchors;
} PartitionScratch;

typedef void DnaPartitionKernel(const DnaPartitionParams *params, const Dna *dna, Span span,
                                PartitionScratch *scratch, Seeds *seeds);
SIMD_DECLARE(DnaPartitionKernel, partition_dna_span);

/* Appends the seeds within `span`, in ascending order of position. No partition contains an N. */
static inline void partition_dna_span(SimdTarget simd, const DnaPartitionParams *params,
                                      const Dna *dna, Span span, PartitionScratch *scratch,
                                      Seeds *seeds)
{
    static DnaPartitionKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(partition_dna_span)};
    kernels[simd](params, dna, span, scratch, seeds);
}

static inline void partition_dna(SimdTarget simd, const DnaPartitionParams *params, const Dna *dna,
                                 PartitionScratch *scratch, Seeds *seeds)
{
    partition_dna_span(simd, params, dna, (Span){0, dna->length}, scratch, seeds);
}

static inline void free_partition_scratch(PartitionScratch *scratch)
{
    vec_free(&scratch->words);
    free_anchors(&scratch->anchors);
}

/* The constant that is added to each q-gram before hashing, for the random seed `seed`. */
static inline uint32_t get_qgram_salt(uint64_t seed)
{
    return (uint32_t)hash_word(seed, 0);
}
