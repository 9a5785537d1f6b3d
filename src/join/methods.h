/* What all join methods share: the plan that assigns strings to them, and the pairs they find. */
#pragma once

#include <stdatomic.h>

#include "join/string_stats.h"

/* plan.c: selects the cheapest method for the strings of each length. */

/* How the combinations method divides a PackedWord into segments. */
typedef struct {
    uint32_t length; /* the characters that are divided */
    uint32_t segment_count, max_distance, char_bits;
    /* A bit for each character that keys use. A segment includes the adjacent constant characters,
     * so that the segments are contiguous from the string's start. */
    uint64_t key_mask;
} SegmentLayout;

/* The entries of one length. */
typedef struct {
    uint32_t length;
    Span entries;
    WordPositions selection;
    SegmentLayout layout; /* `segment_count` is 0 unless they use METHOD_COMBINATIONS */
} LengthClass;

typedef struct {
    uint8_t method;
    uint8_t exact_method; /* replaces MinJoin if the string has too few partitions */
    uint8_t min_bins;     /* of a probe, that must match the string: see CandidateSet */
} MethodAssignment;

/* Consecutive entries that MinJoin partitions with the same parameters. */
typedef struct {
    Span entries;
    TextPartitionParams params;
} PartitionClass;

typedef struct {
    MethodAssignment *assignments; /* for each entry */
    uint32_t *lengths;             /* of each entry; a dense copy for the position filter */
    VEC(PartitionClass) partition_classes;
    VEC(LengthClass) combination_classes; /* those that use METHOD_COMBINATIONS, by length */
    uint32_t combination_entry_count;
    double cpu_seconds; /* the estimated time of the exact methods */
} JoinPlan;

JoinPlan plan_join(const JoinInput *input);
void free_join_plan(JoinPlan *plan);

/* join.c: collects the similar pairs of distinct strings. */

/* Two entries within K edits. */
typedef struct {
    uint32_t longer, shorter;
    uint32_t distance_strand; /* 2 * distance + strand, so that the smaller value is preferred */
} SimilarPair;

typedef struct {
    alignas(CACHE_LINE) VEC(SimilarPair) pairs;
    uint64_t candidate_count;
    size_t counted_pairs; /* those of `pairs` that JoinResults.pair_count includes */
} ThreadResults;

typedef struct {
    ThreadResults *threads;
    uint32_t thread_count;
    atomic_uint_least64_t pair_count;
    uint64_t memory_bytes;   /* for the pairs and their SimilarityGraph */
    uint64_t max_pair_count; /* that the machine's entire memory could hold */
} JoinResults;

void init_join_results(JoinResults *results, uint32_t thread_count, uint64_t memory_bytes);
void free_join_results(JoinResults *results);

/* Adds a thread's new pairs to `pair_count`, and exits above `max_pair_count`. Above `memory_bytes`
 * it discards the pairs, so that the search can count all of them. */
void count_new_pairs(JoinResults *results, uint32_t thread_index);

typedef struct {
    uint32_t neighbor, distance_strand;
} SimilarityEdge;

/* output.c. Both functions free `results`. */

/* Writes a line for each similar pair of input strings, copies included, sorted by input order. */
[[nodiscard]] bool write_join_pairs(const JoinInput *input, JoinResults *results, Output *output,
                                    uint64_t *pair_count, Error *error);

/* Writes each string with the representative of its cluster: the first string of a linked cluster,
 * or the most frequent string of a directional one. */
[[nodiscard]] bool write_join_clusters(const JoinInput *input, JoinResults *results, Output *output,
                                       ClusterCounts *counts, Error *error);
