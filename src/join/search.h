/* The methods that probe an index with one string at a time: MinJoin, segments and scan. */
#pragma once

#include "align/distance.h"
#include "join/methods.h"
#include "partition/index.h"
#include "util/hash.h"
#include "util/sort.h"

/* Adds to `results` the pairs whose shorter string does not use METHOD_COMBINATIONS. Builds the
 * indexes in as many blocks as `memory_bytes` requires. Returns the number of MinJoin partitions.
 */
uint64_t search_seeds(const JoinInput *input, JoinPlan *plan, uint64_t memory_bytes,
                      JoinResults *results);

/* candidates.c: collects the candidates of one probe, and verifies their edit distances. */

/* One entry, on one strand, that searches for similar entries before it. */
typedef struct {
    uint32_t entry, length, max_distance;
    Strand strand;
    Span window; /* the entries that pass the length filter */
} JoinProbe;

constexpr uint32_t PROBE_BIN_COUNT = 32;

/* The entries that share a seed with a probe. The probe is divided into PROBE_BIN_COUNT bins, and
 * the set records the bins in which each entry matches. Empty when zeroed. */
typedef struct {
    VEC(uint32_t) bin_masks; /* for each entry of the probe's window */
    VEC(uint32_t) entries;   /* those with a nonzero mask */
} CandidateSet;

typedef enum {
    COUNT_BINS,    /* matches in one bin, such as those of one repeat, count once */
    COUNT_MATCHES, /* each match sets one more bit of the mask */
} MatchCounting;

/* Prepares `set` for `probe`. The caller must have zeroed the previous probe's `bin_masks`. */
void reset_candidate_set(CandidateSet *set, const JoinProbe *probe);

/* Looks up `seeds` in `index`, and adds the entries of the probe's window that pass the position
 * filter. `lengths` has the length of each entry. */
void add_seed_matches(CandidateSet *set, const JoinProbe *probe, const uint32_t *lengths,
                      const SeedIndex *index, const Seed *seeds, size_t seed_count,
                      MatchCounting counting);

/* Several probes share the vector lanes, so a result can appear some calls after its candidate was
 * submitted. Set `input` and `results`, and zero the rest. */
typedef struct {
    const JoinInput *input;
    ThreadResults *results;
    DistanceBatch batch;
    SimilarPair lane_pairs[DISTANCE_LANES];
    ByteBuffer buffers[DISTANCE_LANES]; /* for each lane's candidate */
    Pattern patterns[DISTANCE_LANES];   /* of the probes that occupy a lane */
} PairVerifier;

/* Submits each of `set->entries` with `probe`, whose characters are `chars`. */
void verify_candidate_set(PairVerifier *verifier, const JoinProbe *probe, StringView chars,
                          const CandidateSet *set);
/* Completes the pairs that are still in lanes. */
void flush_pair_verifier(PairVerifier *verifier);
void free_pair_verifier(PairVerifier *verifier);

/* minjoin.c */

typedef struct {
    SeedTable seeds;
    SeedIndex index; /* of the current block */
    uint64_t partition_count;
} MinJoinIndex;

/* The paper's T. */
uint32_t get_target_partition_count(const JoinOptions *options);

/* True if MinJoin applies to strings of `length`, with the `params` that it sets. */
bool select_minjoin_params(const JoinInput *input, uint32_t length, TextPartitionParams *params);

/* Fills the initialized table `minjoin->seeds`, counting the keys within `count_bytes`. In
 * `plan`, sets `min_bins`, and moves strings with too few partitions to their exact method. */
void build_minjoin_seeds(MinJoinIndex *minjoin, const JoinInput *input, JoinPlan *plan,
                         uint64_t count_bytes);

/* Adds the entries that share a partition with `probe` to `candidates`. */
void probe_minjoin_index(const MinJoinIndex *minjoin, const JoinProbe *probe,
                         const uint32_t *lengths, SeedBuffer *scratch, CandidateSet *candidates);

/* segments.c */

typedef struct {
    const JoinInput *input;
    const uint32_t *lengths; /* of all entries */
    QgramHasher *hasher;
    VEC(uint64_t) entries;   /* those that use METHOD_SEGMENTS, ascending */
    VEC(uint64_t) band_ends; /* indices into `entries` */
    SeedTable seeds;
    SeedIndex index; /* of the current block */
    /* Each indexed segment's key, with the position bins in which it can match. */
    BloomFilter filter;
    uint32_t bin_bits, hashes_per_word;
    bool is_sparse; /* few entries use this method: see get_probe_step */
} SegmentIndex;

/* Empty when zeroed. */
typedef struct {
    VEC(int32_t) hashes;
    Seeds seeds;
} SegmentScratch;

/* The length of the q-gram that represents each segment of a string. It is monotonic in `length`,
 * and 0 if the string has fewer than K + 1 characters. */
uint32_t get_segment_qgram(const JoinInput *input, uint32_t length);

/* How many segments a candidate must share with a string that has `segment_count` of them. The
 * string is indexed by that number plus K. */
uint32_t get_min_segment_matches(const JoinInput *input, uint32_t qgram, uint32_t segment_count);

/* As build_minjoin_seeds, which must run first. All but `segments->seeds` must be zeroed. */
void build_segment_seeds(SegmentIndex *segments, const JoinInput *input, JoinPlan *plan,
                         uint64_t count_bytes);
void free_segment_index(SegmentIndex *segments);

/* Adds to `candidates` the entries that have a segment in `chars`, the characters of `probe`. */
void probe_segment_index(const SegmentIndex *segments, const JoinProbe *probe, StringView chars,
                         SegmentScratch *scratch, CandidateSet *candidates);
