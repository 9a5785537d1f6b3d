/* Correction by templates. A template is an interval of a long, accurate read. Only templates get a
 * pileup, which corrects all of its rows. Each round selects templates among the intervals that no
 * earlier template has explained, so each haplotype of a locus gets its own. */
#pragma once

#include "pileup/correct.h"
#include "pipeline/passes.h"

/* In the last round only a template's own read is corrected, so its unexplained rows are limited to
 * this depth. An allele of 2% among them then has four. */
constexpr uint32_t LAST_ROUND_DEPTH = 200;

typedef struct {
    ReadId read;
    Span span;
} ReadInterval;

/* Sorted by read, then by start. */
typedef VEC(ReadInterval) ReadIntervals;

/* Returns the indices of the intervals of `read`. */
Span find_read_intervals(const ReadIntervals *intervals, ReadId read);

/* The location of a stored Correction; `size` is 0 at the end of a read's list. */
typedef struct {
    Extent extent;
    size_t size;
} CorrectionLink;

/* The header of a stored Correction, which its patches follow. */
typedef struct {
    CorrectionLink next;
    Correction correction;
} StoredCorrection;

typedef struct {
    SpillStore bytes;
    pthread_mutex_t lock;  /* of `lists` */
    CorrectionLink *lists; /* for each read */
} CorrectionStore;

typedef struct {
    ReadIntervals unexplained; /* disjoint */
    ReadIntervals templates;
    IndexCache *index_cache; /* of all reads */
    uint32_t templates_per_locus;
    bool is_last; /* every unexplained interval is a template */
} Round;

/* A part of a chain's predicted overlap, on the forward strands of the batch's query and target. */
typedef struct {
    Span query, target;
} SpanPair;

/* ---- templates.c */

/* Runs all rounds, and adds the corrections of the reads in `shard` to `store`. */
[[nodiscard]] bool compute_corrections(const Overlapper *overlapper, Span shard,
                                       CorrectionStore *store, CorrectStats *stats, Error *error);

/* Returns the part of the overlap that `chain` predicts within `bounds`, and within `max_flank`
 * bases of its hits. It may be empty. */
SpanPair predict_overlap(const Candidates *candidates, const CandidatePair *pair,
                         const Chain *chain, uint32_t max_flank, SpanPair bounds);

/* Runs a PASS_CANDIDATES whose queries are the reads of `queries`. */
[[nodiscard]] bool run_interval_pass(const Overlapper *overlapper, const Round *round,
                                     const ReadIntervals *queries, Pass pass, SearchStats *stats,
                                     Error *error);

/* ---- template_pileups.c */

/* Builds the pileups of `round->templates`, adds the corrections of the reads in `shard` to
 * `store`, and appends the intervals that they explain to `explained`, in no order. */
[[nodiscard]] bool correct_templates(const Overlapper *overlapper, const Round *round, Span shard,
                                     CorrectionStore *store, ReadIntervals *explained,
                                     CorrectStats *stats, Error *error);
