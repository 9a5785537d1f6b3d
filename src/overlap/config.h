/* The configuration and the memory plan of one run of `overlap` or `correct`. */
#pragma once

#include "io/paf.h"
#include "overlap/params.h"

/* dorado correct and HERRO work in windows of this length, and ignore shorter overlaps. */
constexpr uint32_t CORRECTION_WINDOW = 4096;
/* miniasm ignores an overlap with a shorter span. */
constexpr uint32_t MINIASM_MIN_SPAN = 2000;
/* With --for miniasm, an overlap continues across an indel, an inversion or a low-quality interval
 * of this length, which is minimap2's default -g. */
constexpr uint32_t MINIASM_MAX_GAP = 5000;

typedef enum { PRESET_NONE, PRESET_ONT, PRESET_PACBIO, PRESET_HIFI } Preset;
typedef enum { PHASE_OFF, PHASE_FILTER, PHASE_TAG } PhaseMode;

typedef struct {
    uint32_t index, count; /* `index` is 0-based */
} Shard;

/* Immutable after resolve_overlap_config or resolve_correct_config. */
typedef struct {
    uint32_t min_overlap; /* or MIN_OVERLAP_BY_LENGTH */
    uint32_t max_gap;
    IndelLimits indel_limits; /* of the gaps that --primary merges across; zero to disable */
    double max_divergence;
    uint32_t max_overlaps; /* per read; 0 for no limit */
    bool proper_only, best_only, dual, primary;
    bool minimap2_mode;       /* selects minimap2's tags, and its permissive input */
    bool requires_name_order; /* even between disjoint sets, the query's name must sort first */
    uint32_t min_peak_score;  /* minimap2's -s, which applies only with a CIGAR */
    Scoring scoring;          /* of the AS tag in minimap2 mode */
    SecondaryRule secondary;
    /* The input sets are loaded with their roles exchanged, and the PAF writer swaps them back. */
    bool group_by_target;
    AlignMode align_mode;
    CigarStyle cigar;
    GapCosts gap_costs;
    PhaseMode phase;
    bool trim, fastq; /* of `correct` */
    Preset preset;
    uint32_t qgram, radius; /* 0 to select by calibration */
    uint64_t seed;
    Shard shard;
    uint64_t memory_limit;
    const char *temporary_directory;

    /* Derived from the fields above by resolve_*_config. */
    bool is_correction;
    PairRule pair_rule;  /* of the pairs that are aligned; see also get_output_pair_rule */
    Role reference_role; /* the role under which the user's targets are loaded */
    Traceback traceback;
    uint32_t x_drop_gap; /* --max-gap as given, which bounds the X-drop; `max_gap` may be lower */
} Config;

/* The division of Config.memory_limit. It affects only speed, never the output. */
typedef struct {
    uint32_t thread_count;
    uint64_t block_bytes;     /* for the index and the bases of one block of targets */
    uint64_t cache_bytes;     /* for the DualCache, or in `correct` the CorrectionStore */
    uint64_t slice_hits;      /* a query with more hits is joined with its targets in slices */
    uint64_t traceback_bytes; /* for the checkpoints of each thread */
} MemoryPlan;

/* Returns the rule that selects which read of a pair is the query of its PAF records. */
static inline PairRule get_output_pair_rule(const Config *config)
{
    const PairSide one_side = config->group_by_target ? SIDE_LAST : SIDE_FIRST;
    return (PairRule){config->dual || config->primary ? SIDE_BOTH : one_side,
                      config->requires_name_order};
}

/* Returns the minimum length of a reported overlap of a read of `read_length` bases. */
static inline uint32_t get_min_output_length(const Config *config, uint32_t read_length)
{
    return MAX(get_min_overlap(config->min_overlap, read_length), MIN_SEGMENT_LENGTH);
}
