/* Phasing: finds the rows of a pileup that come from another haplotype, strain or repeat copy.
 *
 * Each heterozygous site divides the rows in two. Sites that give the same bipartition are strong
 * evidence of two haplotypes, since recurrent errors affect different reads at each site. */
#pragma once

#include "pileup/sites.h"

/* The prior log odds of an allele: one variant in 4,000 bases, each with ten possible alleles. */
constexpr float VARIANT_PRIOR_LOG_ODDS = -10.5F;
/* An allele is kept from this log likelihood ratio on. That is below -VARIANT_PRIOR_LOG_ODDS, since
 * keeping an error leaves a few reads as they were, whereas erasing a variant loses it. Most
 * false alleles of real R10 clones are below this value. */
constexpr float MIN_KEPT_LOG_ODDS = 7.5F;
/* A row is called PHASE_DIFFERENT at odds of 55 to 1. */
constexpr float MIN_PHASE_LOG_ODDS = 4;
/* An alignment has a breakpoint if both sequences continue for longer than an adapter. */
constexpr uint32_t MIN_BREAKPOINT_OVERHANG = 300;
/* The alignments that end at one breakpoint scatter by about this many bases. */
constexpr uint32_t BREAKPOINT_RADIUS = 100;
/* Each site is tested against this many bipartitions, which bounds time and memory. */
constexpr uint32_t MAX_OPEN_BIPARTITIONS = 32;

/* Returns the start or end of `row` if both sequences continue beyond it, or else UINT32_MAX. */
static inline uint32_t get_breakpoint(const PileupRow *row, bool is_end)
{
    if ((is_end ? row->overhangs.end : row->overhangs.start) < MIN_BREAKPOINT_OVERHANG)
        return UINT32_MAX;
    return is_end ? row->span.end : row->span.start;
}

/* One bit for each of 64 rows. */
typedef struct {
    uint64_t agree, differ; /* with the query */
} RowVotes;

/* A site with two alleles, of which the query has one. */
typedef struct {
    Span span;
    float log_odds;    /* see compute_variant_log_odds */
    float vote_weight; /* -ln(the probability that a read shows the wrong allele) */
} HetSite;

/* The evidence of several sites on one row. */
typedef struct {
    float log_odds; /* positive: the row is on the opposite side from the query's allele */
    uint32_t site_count, mismatch_count;
} PhaseSupport;

/* Sites that divide the rows in the same way. */
typedef struct {
    float log_odds;         /* that it separates two haplotypes */
    float linkage_log_odds; /* the part of that from the sites after the first */
    float query_log_odds;   /* as PhaseSupport.log_odds, for the query itself */
    Span last_span;         /* of the last site that was independent of those before it */
    uint32_t site_count, minor_site_count;
} Bipartition;

/* Zero-initialize. */
typedef struct {
    /* The result for each row: its highest log odds among the accepted bipartitions if that is
     * positive, and otherwise its lowest. */
    VEC(PhaseSupport) results;
    uint32_t site_count;       /* in accepted bipartitions */
    uint32_t minor_site_count; /* those at which the query has the minor allele */
    VEC(RowVotes) votes;       /* of the next site */
    Bipartition bipartitions[MAX_OPEN_BIPARTITIONS];
    uint32_t bipartition_count;
    VEC(PhaseSupport) supports; /* [bipartition][row] */
    VEC(RowVotes) sides;        /* [bipartition][row / 64]: the signs of `supports` */
    VEC(uint64_t) reverse_rows; /* one bit per row */
} Linkage;

/* Call begin_linkage; for each site, set_linkage_vote and then add_het_site; then end_linkage. */
void begin_linkage(Linkage *linkage, const Pileup *pileup);
void add_het_site(Linkage *linkage, HetSite site);
void end_linkage(Linkage *linkage);

static inline void set_linkage_vote(Linkage *linkage, uint32_t row_index, bool agrees, bool differs)
{
    linkage->votes.items[row_index / 64].agree |= (uint64_t)agrees << row_index % 64;
    linkage->votes.items[row_index / 64].differ |= (uint64_t)differs << row_index % 64;
}

typedef struct {
    uint64_t bases;         /* of the phased queries */
    uint64_t sites;         /* heterozygous sites in those */
    uint64_t noisy_pileups; /* skipped by phase_pileup */
} PhaseCounts;

static inline void add_phase_counts(PhaseCounts *total, PhaseCounts addend)
{
    total->bases += addend.bases;
    total->sites += addend.sites;
    total->noisy_pileups += addend.noisy_pileups;
}

static inline double get_het_site_fraction(const PhaseCounts *counts)
{
    return (double)counts->sites / (double)MAX(counts->bases, 1);
}

typedef struct {
    uint32_t row_index;
    Span offsets;
} RowInterval;

/* The state of one thread. Zero-initialize. */
typedef struct {
    PhaseCounts counts; /* of all pileups so far */
    Linkage linkage;
    Sites sites;
    Site site;
    SpanList long_variants; /* sites with two probable alleles that are several edits apart */
    VEC(RowInterval) ambiguous_observations; /* on neither side of a probable variant */
    VEC(uint32_t) breakpoints;
} Phaser;

/* Phases the rows; get_phase_tags then returns the call of each. */
void phase_rows(Phaser *phaser, const Pileup *pileup, const ErrorModel *model);

/* As phase_rows, for calls that remove overlaps: all calls are PHASE_UNKNOWN if the reads are as
 * noisy as R9 reads, whose systematic errors would remove true overlaps. */
void phase_pileup(Phaser *phaser, const Pileup *pileup, const ErrorModel *model);

void free_phaser(Phaser *phaser);

static inline PhaseTags get_phase_tags(const Phaser *phaser, size_t row_index)
{
    const PhaseSupport support = phaser->linkage.results.items[row_index];
    const PhaseCall call = support.log_odds >= MIN_PHASE_LOG_ODDS ? PHASE_DIFFERENT
                           : support.log_odds < 0                 ? PHASE_SAME
                                                                  : PHASE_UNKNOWN;
    return (PhaseTags){call, support.site_count, support.mismatch_count};
}
