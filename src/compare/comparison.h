/* The input of `compare`: the reads and pairs of one or two PAF files, and optionally the truth,
 * which is a mapping of the reads to a reference. */
#pragma once

#include "io/output.h"
#include "io/paf.h"

/* pairs.c: the unordered pairs of reads, each with the longest overlap of either file.
 *
 * Memory grows with the pairs, not the records: 48 bytes per pair, and 5 to 11 in the hash table.
 * The table stores indices and no keys; a general hash map would double the memory. */

typedef enum { FILE_A, FILE_B, PAF_FILE_COUNT } PafFile;

constexpr uint32_t DIVERGENCE_UNIT = 10000;
constexpr uint16_t NO_DIVERGENCE = UINT16_MAX;

typedef struct {
    Span spans[2];       /* on the pair's two reads, on their forward strands */
    uint16_t divergence; /* times DIVERGENCE_UNIT */
    bool is_present, is_reverse;
} PairOverlap;

typedef struct {
    uint32_t reads[2]; /* ascending */
    PairOverlap overlaps[PAF_FILE_COUNT];
} PafPair;

/* Empty when zeroed. */
typedef struct {
    VEC(PafPair) pairs;
    Pages slots;
    uint32_t slot_bits;
} PairTable;

/* Sets `index` to that of the pair of the different reads `a` and `b`, and adds it if it is new. */
[[nodiscard]] bool insert_paf_pair(PairTable *table, uint32_t a, uint32_t b, size_t *index,
                                   Error *error);
/* Returns nullptr if `table` does not have the pair. */
const PafPair *find_paf_pair(const PairTable *table, uint32_t a, uint32_t b);
void free_pair_table(PairTable *table);

static inline uint32_t get_pair_overlap_length(const PairOverlap *overlap)
{
    return MAX(get_span_length(overlap->spans[0]), get_span_length(overlap->spans[1]));
}

/* Replaces `*kept` by `*other` if that is longer. The result does not depend on their order. */
void keep_longer_overlap(PairOverlap *kept, const PairOverlap *other);

/* Ordered by increasing agreement between the two files. */
typedef enum {
    AGREEMENT_ONE_FILE,
    AGREEMENT_STRAND_DIFFERS,
    AGREEMENT_ENDS_DIFFER,
    AGREEMENT_FULL
} Agreement;

constexpr uint32_t MAX_AGREEING_END_DIFFERENCE = 100; /* bases; see docs/compare.md */

/* The largest of the four differences between the two files' coordinates. */
uint32_t get_max_end_difference(const PafPair *pair);
Agreement classify_agreement(const PafPair *pair);

/* comparison.c */

typedef struct {
    uint32_t contig;
    Span contig_span, read_span;
    bool is_reverse;
    uint8_t count; /* of the read's different confident mappings, up to 2 */
} TrueMapping;

typedef struct {
    uint32_t length;
    uint32_t haplotype; /* from 1; 0 if unknown */
    const char *path;   /* of the first file that names the read */
    TrueMapping mapping;
} ComparedRead;

/* Whether a file has a record that matches a pair's true overlap, and the distances of the best
 * such record's ends from the true ends. Left and right refer to the reference. */
typedef struct {
    bool is_found;
    uint32_t left_error, right_error;
} TruthMatch;

/* Zero it and set the paths. All but `paths[FILE_A]` may be nullptr. */
typedef struct {
    const char *paths[PAF_FILE_COUNT];
    const char *truth_path, *haplotypes_path;
    NameSet names; /* a read's id is its index here and in `reads` */
    VEC(ComparedRead) reads;
    PairTable table;
    VEC(TruthMatch) matches[PAF_FILE_COUNT]; /* parallel to `table.pairs`; only with a truth */
    uint64_t record_counts[PAF_FILE_COUNT], self_record_counts[PAF_FILE_COUNT];
} Comparison;

[[nodiscard]] bool read_comparison(Comparison *comparison, const Runtime *runtime, Error *error);
void free_comparison(Comparison *comparison);

/* Reads both PAF files again, and writes each record of a pair on which they differ, with the tags
 * fi:A: (the file) and df:Z: (the difference). */
[[nodiscard]] bool write_differences(const Comparison *comparison, const Runtime *runtime,
                                     Output *output, Error *error);

/* Returns nullptr unless the read has exactly one confident mapping. */
static inline const TrueMapping *get_true_mapping(const Comparison *comparison, uint32_t read)
{
    const TrueMapping *mapping = &comparison->reads.items[read].mapping;
    return mapping->count == 1 ? mapping : nullptr;
}

static inline uint32_t get_true_overlap_length(const TrueMapping *a, const TrueMapping *b)
{
    return a->contig == b->contig ? get_intersection_length(a->contig_span, b->contig_span) : 0;
}

/* `record` matches if it has the true strand and its query span is half of the true overlap. */
TruthMatch match_true_overlap(const TrueMapping *query, const TrueMapping *target,
                              const PafRecord *record);
