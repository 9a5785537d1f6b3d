/* Writes and parses PAF, the pairwise mapping format. */
#pragma once

#include "align/cigar.h"
#include "seq/dna.h"

/* The query or target columns of a record. */
typedef struct {
    StringView name;
    uint32_t length;
    Span span; /* on the forward strand */
} PafSide;

/* No cg tag, one with M operations, or one with = and X operations. */
typedef enum { CIGAR_NONE, CIGAR_MATCH, CIGAR_EQX } CigarStyle;

/* Whether the two reads of an overlap have the same haplotype. */
typedef enum { PHASE_UNKNOWN, PHASE_SAME, PHASE_DIFFERENT, PHASE_CALL_COUNT } PhaseCall;

/* The values of the tags ph, is and id. */
typedef struct {
    PhaseCall call;
    uint32_t site_count, differing_count;
} PhaseTags;

constexpr int GAP_COST_COUNT = 2;

/* minimap2's two-piece affine scores: a gap of n bases costs min(open[i] + n * extend[i]). */
typedef struct {
    uint8_t match, mismatch;
    uint8_t open[GAP_COST_COUNT], extend[GAP_COST_COUNT];
} Scoring;

typedef struct {
    PafSide query, target;
    Strand strand;
    uint32_t edit_count;
    bool is_estimate; /* `edit_count` is estimated, so the NM tag is omitted */
    bool is_primary;
    uint8_t mapping_quality;
    uint32_t hit_count;       /* the cm tag; if nonzero, the tags are in minimap2's order */
    const PhaseTags *phase;   /* may be null */
    const Scoring *scoring;   /* if not null, the tags de and AS precede the CIGAR */
    const CigarOp *cigar_ops; /* along the target's forward strand; unused with CIGAR_NONE */
    size_t cigar_op_count;
} PafOverlap;

void append_paf_record(ByteBuffer *text, const PafOverlap *overlap, CigarStyle style);

/* Returns the score that minimap2 compares with -s: the maximum over all intervals of the CIGAR,
 * with logarithmic gap costs. Requires `overlap->scoring`. */
[[nodiscard]] double compute_peak_score(const PafOverlap *overlap);

/* A record from any program. The names point into the parsed text. */
typedef struct {
    PafSide query, target;
    Strand strand;
    uint32_t mapping_quality;
    bool is_unmapped;  /* the strand is '*'; only `query` is set */
    bool is_secondary; /* from the tp tag */
    float divergence;  /* from the NM, de or dv tag; negative if there is none */
} PafRecord;

/* Parses 12 columns and any tags, or exactly 9 columns if `allows_nine_columns`. */
[[nodiscard]] bool parse_paf_record(StringView text, bool allows_nine_columns, PafRecord *record,
                                    Error *error);

typedef struct {
    /* Receives each record and its text. Calls are serialized, in file order. */
    bool (*consume)(void *context, const PafRecord *record, StringView text, Error *error);
    void *context;
    bool allows_nine_columns;
} PafSink;

/* Parses an uncompressed or gzipped PAF file on all threads. Skips blank lines and '#' comments. An
 * error names the file and the line. */
[[nodiscard]] bool read_paf(const Runtime *runtime, const char *path, PafSink sink, Error *error);
