/* Sites: the intervals of a pileup in which rows differ, their alleles, and their variants.
 *
 * An allele is the full string that a read has in a site. Column-wise voting could correct an error
 * twice or not at all, because two alignments may represent it differently. */
#pragma once

#include "pileup/error_model.h"
#include "util/hash.h"

/* ---- Site boundaries */

/* Zero-initialize. */
typedef struct {
    VEC(Span) spans;          /* the result: sorted and disjoint */
    VEC(int32_t) mark_deltas; /* see mark_differences */
    VEC(uint64_t) cores;      /* bit per position: sufficient marks to start a site */
    VEC(uint64_t) edges;      /* bit per position: sufficient marks to extend one */
} Sites;

typedef VEC(Span) SpanList;

/* Finds the sites that may hold a variant: differences that many rows share, and intervals in which
 * several rows have long gaps. */
void find_variant_sites(Sites *sites, const Pileup *pileup, const ErrorModel *model);

/* Finds the sites that need a consensus: shared differences, positions at which the query may be
 * wrong, and `long_variants`. Other long gaps are left out, since they would widen the sites. */
void find_consensus_sites(Sites *sites, const Pileup *pileup, const ErrorModel *model,
                          const SpanList *long_variants);
void free_sites(Sites *sites);

/* ---- Alleles */

/* Which of the two alleles of a Variant an observed allele represents. */
typedef enum : uint8_t { SIDE_NEITHER, SIDE_MAJOR, SIDE_ALT } AlleleSide;

typedef struct {
    DnaSlice bases;
    Support support;                /* voting rows, and the query */
    uint32_t other_haplotype_count; /* rows with PHASE_DIFFERENT; see load_site */
    bool is_confirmed;              /* by a row with PHASE_SAME */
    AlleleSide side;
    uint32_t distances[2]; /* edit distances from the major and the alternative allele */
    uint32_t cluster;      /* the true allele that it represents; 0 until assigned */
    float weight;          /* in the consensus vote */
} Allele;

/* The bases of one row in the current site. */
typedef struct {
    uint64_t key; /* equal for equal bases */
    uint32_t row_index, offset, length;
    uint32_t allele_index;
    Confidence confidence;
} Observation;

/* A row that spans the current site. */
typedef struct {
    uint32_t row_index;
    uint32_t next_difference; /* the first at or after the end of the previous site */
    bool is_other_haplotype;
} RowCursor;

/* The current site of a left-to-right scan. Zero-initialize. */
typedef struct {
    Span span;
    VEC(Allele) alleles;           /* the first is the query's */
    VEC(Observation) observations; /* the first is the query's */
    VEC(RowCursor) cursors;
    uint32_t next_row;    /* the first without a cursor so far */
    uint32_t min_row_end; /* among the cursors */
    VEC(uint32_t) slots, first_observations;
} Site;

/* Starts a new scan. */
void rewind_site(Site *site);

/* Advances to `span`, which must not start before the previous span ends, and loads the alleles of
 * the rows that contain it. Rows of other haplotypes are loaded only at low depth. */
void load_site(Site *site, const Pileup *pileup, Span span);
void free_site(Site *site);

/* The lengths of the common prefix and suffix of two slices. They overlap if the slices differ by
 * a gap in a repeat. */
typedef struct {
    uint32_t prefix, suffix;
} CommonEnds;

CommonEnds find_common_ends(const DnaSlice *a, const DnaSlice *b);

/* Returns the edit distance, or an upper bound if it exceeds MAX_DNA_DISTANCE_LENGTH bases. */
uint32_t compute_allele_distance(SimdTarget simd, const DnaSlice *a, const DnaSlice *b,
                                 CommonEnds common);

uint32_t find_longest_homopolymer(const DnaSlice *bases);

/* ---- Variants */

/* The longest allele that gets a consensus by alignment; it bounds the memory of that. */
constexpr uint32_t MAX_REFINED_LENGTH = 2000;
constexpr uint32_t MAX_REPEAT_UNIT = 6; /* of a microsatellite */
/* A read may have this many errors in a site, however short the site is. */
constexpr uint32_t SITE_EDIT_TOLERANCE = 3;

typedef struct {
    float log_odds;       /* see compute_variant_log_odds */
    float error_rate;     /* the probability that a read is on the wrong side */
    uint32_t distance;    /* between the two alleles */
    float minor_fraction; /* of the reads on either side */
} Variant;

/* Finds the two true alleles that best explain the alleles of cluster 0, and sets `side` and
 * `distances` in each of those. `log_odds` is -INFINITY if there is no candidate. A long variant
 * above `min_log_odds` has priority. */
Variant find_site_variant(Site *site, const Pileup *pileup, const ErrorModel *model,
                          float min_log_odds);

/* ---- Kernels */

typedef struct {
    const float *error_rates; /* by error kind; nullptr marks every difference */
    bool has_long_gaps;       /* also mark each gap of at least MIN_GAP_FRAGMENT bases */
} MarkFilter;

/* A long gap is aligned as several fragments, of which most have at least this length. */
constexpr int32_t MIN_GAP_FRAGMENT = 4;
/* Other rows may align a gap anywhere within its own length, up to this distance. */
constexpr int32_t MAX_GAP_RADIUS = 48;

/* Adds 1 to `deltas` at the start of each interval that a selected difference of `row` may belong
 * to, and -1 at its end. Overlapping intervals are merged. */
typedef void MarkDifferencesKernel(const Pileup *pileup, const PileupRow *row, MarkFilter filter,
                                   int32_t *deltas);
SIMD_DECLARE(MarkDifferencesKernel, mark_differences);

/* Sums sites->mark_deltas to a row count per position. Sets the bits of `cores` and `edges` where
 * the count reaches the respective percentage of the depth, and also min(depth, 2). */
typedef void MarkThresholdKernel(const Pileup *pileup, int32_t core_percent, int32_t edge_percent,
                                 Sites *sites);
SIMD_DECLARE(MarkThresholdKernel, apply_mark_thresholds);

constexpr uint32_t KEY_BASES = 31; /* a longer allele has a hash as its key */

/* Writes `key`, `row_index`, `offset` and `length` of an observation for each cursor of `site`, and
 * returns their number. `key` ignores N. */
typedef size_t ObservationKernel(const Pileup *pileup, Site *site, bool includes_other_haplotypes,
                                 Observation *observations);
SIMD_DECLARE(ObservationKernel, load_observations);
