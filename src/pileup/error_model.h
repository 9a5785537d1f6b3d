/* The error model: error rates measured in one pileup, and the likelihood ratio of a variant
 * against errors. All log odds are natural logarithms. */
#pragma once

#include "pileup/pileup.h"

/* Two reads can share many errors, for example as the two strands of one molecule. */
constexpr uint32_t MIN_ALLELE_READS = 3;
/* From this homopolymer length on, gap errors are far more frequent than variants. */
constexpr uint32_t MIN_ERROR_PRONE_HOMOPOLYMER = 4;
/* A difference of at most 1 + depth / RARE_DEPTH_DIVISOR rows counts as an error. */
constexpr uint32_t RARE_DEPTH_DIVISOR = 16;

typedef struct {
    uint32_t by_kind[ERROR_KIND_COUNT][2]; /* of the rows; [1] counts gaps of two bases or more */
    uint32_t query_count;                  /* of the query, once for each row that shows them */
} ErrorCounts;

/* A rate is the probability that a read of the pileup's mean accuracy makes one specific error. */
typedef struct {
    float per_base;               /* all errors together */
    float min_edit_rate;          /* a floor for any single-base error */
    float accurate_relative_rate; /* PileupRow.relative_rate of the most accurate rows */
    float substitution_fraction;  /* of all errors */
    float substitution[FIRST_GAP_KIND];
    /* Gaps, by the class of the true homopolymer. Class 0 is the insertion of an unrelated base. */
    float gap[HOMOPOLYMER_CLASS_COUNT][2];            /* [1] for insertions */
    float long_gap_fraction[HOMOPOLYMER_CLASS_COUNT]; /* gaps of two bases or more */

    float opportunities[HOMOPOLYMER_CLASS_COUNT]; /* homopolymers, times their depth */
    ErrorCounts counts;
    float confident_fraction; /* of the bases that have qualities */
    /* The error rate of confident bases divided by that of the others; [1] for gaps. It is 1 for
     * absent or placeholder qualities, which therefore have no effect. */
    float confident_rate_ratio[2];
    bool has_informative_qualities; /* that ratio is low for substitutions */
    bool is_single_stranded; /* nearly all rows are on one strand, as after Cas9 enrichment */
} ErrorModel;

/* Also sets `relative_rate` in each row and in the query's. */
ErrorModel estimate_error_model(Pileup *pileup);

typedef struct {
    bool is_insertion;
    uint32_t length;
    uint32_t shift;       /* the number of other equivalent positions */
    uint32_t unit_length; /* of the repeat that contains the gap; 1 for a homopolymer */
} Gap;

/* `excluded_count` reads have this gap at the site under test. They are left out of the estimate,
 * because a variant would otherwise raise the error rate of its own context. */
float get_gap_error_rate(const ErrorModel *model, Gap gap, uint32_t excluded_count);

/* Sets rates[kind] to the expected `change_counts` per row, at a difference of that kind. */
void get_change_rates(const ErrorModel *model, float rates[ERROR_KIND_COUNT]);

/* Returns the probability of any error at a site, given its longest homopolymer. */
static inline float get_site_error_rate(const ErrorModel *model, uint32_t homopolymer_length)
{
    const float *rates = model->gap[get_homopolymer_class(homopolymer_length)];
    return MAX(rates[0] + rates[1], model->per_base);
}

typedef enum : uint8_t { CONFIDENCE_UNKNOWN, CONFIDENCE_LOW, CONFIDENCE_HIGH } Confidence;

/* The reads that have one allele. */
typedef struct {
    uint32_t count[2];          /* by strand */
    float relative_rate_sum[2]; /* by strand */
    uint32_t by_confidence[CONFIDENCE_HIGH + 1];
} Support;

static inline uint32_t get_support_count(const Support *support)
{
    return support->count[STRAND_FORWARD] + support->count[STRAND_REVERSE];
}

static inline void add_supporting_row(Support *support, const PileupRow *row, Confidence confidence)
{
    support->count[row->strand]++;
    support->relative_rate_sum[row->strand] += row->relative_rate;
    support->by_confidence[confidence]++;
}

void merge_support(Support *total, const Support *addend);

/* The errors that convert two alleles, a and b, into each other. */
typedef struct {
    float rates[2]; /* of reading b as a, and a as b */
    bool is_gap;
} Miscall;

/* Returns the log likelihood ratio of "both alleles are true" against "one is an error". */
float compute_variant_log_odds(const ErrorModel *model, const Support *a, const Support *b,
                               Miscall miscall);

/* Returns the probability that `alt` is true, given that only one of the two alleles is. */
float compute_alt_probability(const Support *major, const Support *alt, float error_rate);

/* Returns P(the qualities of `support` | its reads are errors) / P(those qualities | they are
 * correct). `other` holds the other reads of the site. */
float compute_quality_ratio(const ErrorModel *model, const Support *support, const Support *other,
                            bool is_gap);

/* Returns ln((a + b)! / (a! b!)). */
float compute_log_binomial(uint32_t a, uint32_t b);

/* Adds the differences `range` of one row to `counts`; returns the number of that row's errors. */
typedef uint32_t ErrorCountKernel(const Pileup *pileup, Span range, ErrorCounts *counts);
SIMD_DECLARE(ErrorCountKernel, count_row_errors);
