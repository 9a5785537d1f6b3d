/* The entry points of `overlap` and `correct`. A command resolves its Config, loads the reads,
 * calibrates an Overlapper, and calls run_overlap or run_correct. */
#pragma once

#include "io/load.h"
#include "io/output.h"
#include "overlap/overlapper.h"
#include "pileup/phase.h"
#include "pipeline/calibrate.h"

/* The caller must set `memory_limit` and `temporary_directory`. */
Config get_default_config(void);

/* Each sets the derived fields of `config`. Call one of them once, after all options are set. */
void resolve_overlap_config(Config *config);
void resolve_correct_config(Config *config);

/* Initializes `store`, which the caller frees even on failure, and loads the reads into it.
 * `targets` is nullptr for an all-against-all run; `comments` may be nullptr. */
[[nodiscard]] bool load_input_reads(const Config *config, const Runtime *runtime,
                                    const Inputs *queries, const Inputs *targets,
                                    CommentStore *comments, ReadStore *store, InputStats *stats,
                                    Error *error);

/* Returns a --memory that suffices to load the input and to process its longest read. */
uint64_t estimate_min_memory(const InputStats *input, const Config *config, uint32_t thread_count);

/* Initializes `explanation` for --explain, whose value `names` is two comma-separated names. */
[[nodiscard]] bool find_explained_pair(Explanation *explanation, const ReadSet *reads,
                                       const Config *config, const char *names, Error *error);

/* The statistics that both commands report. */
typedef struct {
    uint64_t seed_count, kept_seed_count;
    uint64_t genome_size; /* estimated from the seed counts; 0 if unknown */
    uint64_t pairs_aligned;
    uint32_t query_count;  /* in this shard */
    uint32_t thread_count; /* lower than requested if --memory is too small for more */
    uint32_t block_count;
    uint64_t spilled_bytes;
    uint64_t masked_bases;
    uint32_t reads_with_masks;
    uint32_t reads_with_repeats, reads_downsampled, reads_over_max_overlaps;
} SearchStats;

typedef enum {
    UNMATCHED_TOO_SHORT,
    UNMATCHED_LOW_COMPLEXITY,
    UNMATCHED_NO_TARGET,
    UNMATCHED_REASON_COUNT
} UnmatchedReason;

typedef struct {
    SearchStats search;
    uint64_t overlap_count;
    uint32_t unmatched_reads[UNMATCHED_REASON_COUNT]; /* with no overlap in this shard */
    uint64_t phase_calls[PHASE_CALL_COUNT];           /* including overlaps that --phase drops */
    PhaseCounts phase;
} OverlapStats;

static inline uint32_t count_unmatched_reads(const OverlapStats *stats)
{
    return stats->unmatched_reads[UNMATCHED_TOO_SHORT]
           + stats->unmatched_reads[UNMATCHED_LOW_COMPLEXITY]
           + stats->unmatched_reads[UNMATCHED_NO_TARGET];
}

/* Writes the PAF records of this shard to `output`, and sets `stats`. `calibrated` must have passed
 * through calibrate_reads. */
[[nodiscard]] bool run_overlap(const Overlapper *calibrated, Output *output, OverlapStats *stats,
                               Error *error);

typedef struct {
    Output *reads;
    Output *report;               /* or nullptr */
    const CommentStore *comments; /* to copy to the headers, or nullptr */
} CorrectOutputs;

typedef struct {
    uint64_t reads_corrected;   /* that overlap another read */
    uint64_t reads_uncorrected; /* that overlap none */
    uint64_t reads_split;       /* into several fragments by --trim */
    uint64_t fragments_renamed; /* because an input read has their default name */
    uint64_t bases_corrected;   /* that another read covers */
    uint64_t bases_uncorrected, bases_trimmed;
    uint64_t errors;
    uint64_t alleles_kept; /* that differ from the major allele */
} CorrectionCounts;

static inline double compute_errors_per_base(const CorrectionCounts *counts)
{
    return (double)counts->errors / (double)MAX(counts->bases_corrected, 1);
}

typedef struct {
    SearchStats search;
    PhaseCounts phase;
    CorrectionCounts correction;
    uint32_t round_count;
    uint64_t template_count, template_bases;
} CorrectStats;

/* Writes the corrected reads of this shard to `outputs`, and sets `stats`. */
[[nodiscard]] bool run_correct(const Overlapper *calibrated, const CorrectOutputs *outputs,
                               CorrectStats *stats, Error *error);
