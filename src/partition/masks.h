/* Masks: the intervals of each read that are adapters, barcodes or primers. They give no seeds, and
 * count neither for nor against an overlap. The adapters are learned from the reads, as a set of
 * k-mers; docs/adapters.md describes the method. */
#pragma once

#include "partition/seed.h"
#include "seq/reads.h"
#include "util/hash.h"
#include "util/runtime.h"
#include "util/sort.h"

enum {
    /* Nanopore's adapter, barcode and primer together are about 150 bases. */
    ADAPTER_LENGTH = 200,
    /* Half of all 14-mers survive 5% errors, and a set of a few thousand matches at random only
     * about once in 50,000 bases. */
    ADAPTER_KMER = 14,
    KMERS_PER_WINDOW = 48,
    /* In a read's interior, only every fourth k-mer is tested. An adapter there matches at least
     * one unless its error rate is very high. */
    INTERIOR_STRIDE = 4,
};

/* The k-mers that begin at KMERS_PER_WINDOW consecutive positions. */
typedef struct {
    uint64_t low, high; /* the planes of their bases */
    uint64_t
        usable; /* a bit for each k-mer without N and without a homopolymer of half its length */
} KmerWindow;

/* Loads the k-mers from `position` on `strand`; k-mers that extend past `end` are not usable. */
KmerWindow load_kmer_window(const Dna *dna, Strand strand, uint32_t position, uint32_t end);

static inline uint32_t get_kmer(KmerWindow kmers, uint32_t offset)
{
    const uint64_t bits = make_low_mask(ADAPTER_KMER);
    return (uint32_t)((kmers.low >> offset & bits) | (kmers.high >> offset & bits) << ADAPTER_KMER);
}

static inline uint64_t hash_kmer(uint32_t kmer)
{
    return kmer * 0x9e3779b97f4a7c15;
}

/* Packs eight bases, given as one byte of each plane, into an index of 16 bits. */
static inline uint32_t pack_8mer(uint8_t low, uint8_t high)
{
    return low | (uint32_t)high << 8;
}

/* Empty when zeroed. */
typedef struct {
    VEC(uint64_t) kmers; /* of both strands, sorted */
    BloomFilter filter;  /* of the same, unless there are none */
    /* Indexed by pack_8mer(): true if the 8-mer occurs in a k-mer at a multiple of INTERIOR_STRIDE.
     * A prefilter that is much faster than the Bloom filter. */
    bool *has_8mer;
} Adapters;

/* The result depends only on the reads' names and bases. free_adapters must follow. */
void learn_adapters(const ReadSet *reads, Adapters *adapters);
void free_adapters(Adapters *adapters);

static inline bool is_adapter_kmer(const Adapters *adapters, uint32_t kmer)
{
    const uint64_t hash = hash_kmer(kmer);
    return has_bloom_key(&adapters->filter, (uint32_t)(hash >> 32), hash >> 20)
           && get_span_length(find_word_range(adapters->kmers.items, adapters->kmers.count,
                                              (Span){kmer, kmer + 1}))
                  > 0;
}

/* One read's masks on its forward strand: sorted, and neither overlapping nor adjacent. */
typedef struct {
    const Span *items;
    uint32_t count;
} Masks;

/* The masks of all reads. Empty when zeroed. */
typedef struct {
    Span *spans;
    uint64_t *offsets; /* into `spans`, per read plus the total; null if no adapter was found */
} MaskTable;

/* Learns the adapters and masks all reads.  */
void build_mask_table(MaskTable *table, const ReadSet *reads, const ThreadPool *threads);
void free_mask_table(MaskTable *table);

static inline Masks lookup_masks(const MaskTable *table, ReadId read)
{
    const uint64_t *offsets = table->offsets;
    return offsets == nullptr ? (Masks){nullptr, 0}
                              : (Masks){table->spans + offsets[read],
                                        (uint32_t)(offsets[read + 1] - offsets[read])};
}

static inline uint32_t count_masked_bases(Masks masks, Span span)
{
    uint32_t bases = 0;
    for (uint32_t i = 0; i < masks.count; i++)
        bases += get_intersection_length(masks.items[i], span);
    return bases;
}

/* Returns the interval between the masks at the two ends of a read. */
Span get_insert_span(Masks masks, uint32_t read_length);

/* Removes the seeds within `margin` bases of a mask. Returns how many of the removed seeds satisfy
 * is_regular_key at `sample_rate`. */
uint32_t drop_masked_seeds(Seeds *seeds, Masks masks, uint32_t margin, uint32_t sample_rate);
