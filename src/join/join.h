/* The edit similarity join: all pairs of strings within K edits. */
#pragma once

#include "io/output.h"
#include "partition/partition_text.h"
#include "seq/strings.h"
#include "util/runtime.h"
#include "util/system.h"

/* How a pair is found. A pair uses the method of its shorter string. */
typedef enum {
    METHOD_MINJOIN,      /* MinJoin, with partitions short enough for evenly spread edits */
    METHOD_UNGUARANTEED, /* MinJoin as in the paper, only with -T: can miss evenly spread edits */
    METHOD_COMBINATIONS, /* exact, for short strings: P - K of P segments have no edit */
    METHOD_SEGMENTS,     /* exact: one of K + 1 segments has no edit */
    METHOD_SCAN,         /* exact: verifies every pair that passes the length filter */
    METHOD_COUNT
} JoinMethod;

typedef enum { CLUSTERS_NONE, CLUSTERS_LINKED, CLUSTERS_DIRECTIONAL } Clustering;

typedef struct {
    uint32_t max_distance; /* the paper's K */
    uint32_t partitions;   /* the paper's T; 0 selects it from K */
    uint32_t qgram;        /* 0 selects it from the string length */
    uint32_t repetitions;
    uint64_t seed;
    bool exact, both_strands;
    Clustering clusters;
    JoinMethod forced_method; /* an exact method, for benchmarks; METHOD_MINJOIN forces none */
    uint64_t memory_limit;
    const char *temporary_directory;
    QgramHasher *hasher; /* the paper's random hash function; it receives a TextQgrams */
} JoinOptions;

typedef struct {
    uint32_t clusters;
    uint32_t chained; /* distinct strings in linked clusters that merge several molecules */
} ClusterCounts;

typedef struct {
    uint32_t strings, distinct, empty;
    uint32_t method_counts[METHOD_COUNT]; /* distinct strings */
    uint64_t char_count, partitions, candidates, pairs;
    ClusterCounts clusters;
    uint32_t target_partitions;           /* T */
    TextPartitionParams partition_params; /* of MinJoin's median string, or else zero */
} JoinSummary;

typedef struct {
    const StringSet *strings;
    const StringSet *others; /* nullptr for a self-join of `strings` */
    const Runtime *runtime;
    const JoinOptions *options;
    /* Optional. Called before the search with the estimated wall time of the exact methods. */
    void (*log_estimate)(void *context, double seconds);
    void *context;
} JoinRequest;

/* Writes the pairs, or the clusters, to `output` in input order. */
[[nodiscard]] bool join_strings(JoinRequest request, Output *output, JoinSummary *summary,
                                Error *error);

/* The division of --memory. Characters and seeds can spill to temporary files and the index can be
 * built in blocks, but the per-string tables and the pairs must fit. */

/* A string's String, DistinctEntry, sort key and seed ranges, and a few words. */
constexpr uint64_t BYTES_PER_STRING = 128;

/* The bytes for the characters of both sets together. */
static inline uint64_t get_join_text_budget(uint64_t memory_limit, uint32_t thread_count)
{
    return get_data_budget(memory_limit, thread_count) / 3;
}

static inline uint64_t get_join_max_strings(uint64_t memory_limit, uint32_t thread_count)
{
    return get_data_budget(memory_limit, thread_count) / 5 * 3 / BYTES_PER_STRING;
}
