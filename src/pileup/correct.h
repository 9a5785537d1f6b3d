/* Correction. The pileup of a template gives a Correction for each read interval that it explains;
 * apply_corrections then combines those of one read. */
#pragma once

#include <math.h>

#include "align/distance.h"
#include "pileup/phase.h"

/* An alignment extends beyond a chimeric junction by fewer bases than this. */
constexpr uint32_t JUNCTION_MARGIN = 16;
/* The residual error rate on real reads is about 1 in 10,000. */
constexpr uint32_t MAX_BASE_QUALITY = 40;

/* ---- The consensus of one site */

/* Scratch memory. Zero-initialize. */
typedef struct {
    ByteBuffer draft, next_draft, chars;
    VEC(struct ColumnVotes) votes;
    VEC(uint8_t) packed;
    Dna dna;
    Pattern pattern;
    Cigar cigar;
} ConsensusBuffer;

typedef struct {
    DnaSlice bases; /* valid until the next call with the same ConsensusBuffer */
    float error_probability;
    uint32_t read_count;   /* of the cluster */
    bool is_resolved;      /* false: the molecules differ, as in a UMI, and no read may change */
    bool is_single_read;   /* only one read has `bases` */
    Confidence confidence; /* of that read */
    const Allele *alternative; /* as likely to be true as `bases`, or nullptr */
} Consensus;

/* Sets the `weight` of each allele. */
void compute_allele_weights(Site *site, const Pileup *pileup, const ErrorModel *model);

/* True if the molecules themselves vary in length at the site, as poly-A tails do. */
bool has_scattered_lengths(const Site *site, const ErrorModel *model);

/* Returns the true allele that the alleles of `cluster` represent. */
Consensus compute_consensus(ConsensusBuffer *buffer, const Site *site, uint32_t cluster,
                            const Pileup *pileup, const ErrorModel *model);

void free_consensus_buffer(ConsensusBuffer *buffer);

/* ---- The corrections of one template */

/* Replaces the read's bases in `span` by `chars`, a range in a character buffer. */
typedef struct {
    Span span, chars;
    uint32_t edit_count;
} Patch;

typedef struct {
    Span span;
    uint32_t quality;
} QualitySpan;

/* The edits that one template makes to one interval of one read. */
typedef struct {
    ReadId read, template_read;
    Span span;      /* on the read's forward strand, as are the next two */
    Span supported; /* `span` without its ends of depth 1 */
    Span explained; /* needs no further template; may be empty, or exceed `span` */
    uint32_t median_depth, edit_count;
    uint32_t kept_allele_count; /* minor alleles */
    uint32_t patch_size;        /* bytes of encoded patches and qualities */
} Correction;

/* What one allele of one site becomes. */
typedef struct {
    Span site;         /* positions */
    CommonEnds common; /* unchanged bases; they do not overlap */
    Span chars;        /* in Corrector.chars: they replace the other bases */
    uint32_t edit_count;
    uint8_t quality;
    bool is_minor, is_unresolved;
} AlleleCall;

/* An entry of a row's linked list of calls. */
typedef struct {
    Span offsets;
    uint32_t call_index, next;
} RowCall;

/* A site at which the majority allele differs from a contig, or a minor allele is true. */
typedef struct {
    Span span;               /* positions */
    Span chars, minor_chars; /* the two alleles, in Corrector.chars */
    uint32_t depth, minor_count;
} SiteCall;

/* The state of one thread. Zero-initialize, then set `pileup.simd` and `has_qualities`. */
typedef struct {
    Pileup pileup;               /* input */
    bool has_qualities;          /* input: the corrections must include base qualities */
    VEC(Correction) corrections; /* output */
    ByteBuffer patches;          /* output: the `patch_size` bytes of each, concatenated */
    VEC(SiteCall) site_calls;    /* output of call_consensus_sites */
    Phaser phaser;
    ErrorModel model;
    ConsensusBuffer consensus;
    ByteBuffer chars; /* the template, then the replacements at its sites */
    VEC(AlleleCall) allele_calls;
    VEC(RowCall) row_calls;     /* element i is the head of the list of row i */
    VEC(uint32_t) last_calls;   /* the tail of each list */
    VEC(uint32_t) call_indices; /* for each allele of the current site */
    VEC(Span) adapters;
    VEC(QualitySpan) low_depth_spans, row_qualities;
    VEC(Patch) row_patches;
    VEC(Span) protected_spans;
} Corrector;

/* Sets `corrections` and `patches`, for the rows of the template's haplotype and for the template's
 * own read. `masks` are the candidate adapters of that read. */
void correct_pileup(Corrector *corrector, Masks masks);

/* Sets `site_calls`, for a query that is a contig: it has no vote, and the rows are not phased. */
void call_consensus_sites(Corrector *corrector);

void free_corrector(Corrector *corrector);

/* The last step of correct_pileup: appends the Correction for the positions `span` of a row. */
void append_correction(Corrector *corrector, uint32_t row_index, Span span);

static inline uint8_t convert_to_phred(float error_probability)
{
    return (uint8_t)MIN(lroundf(-10 * log10f(CLAMP(error_probability, 1e-9F, 0.75F))),
                        MAX_BASE_QUALITY);
}

/* ---- One corrected read */

typedef struct {
    Correction header;
    const uint8_t *patches;
} CorrectionView;

/* Zero-initialize. All spans refer to the input read. */
typedef struct {
    VEC(Span) fragments; /* what trimming keeps */
    VEC(Span) uncovered; /* by any Correction */
    uint32_t median_depth, kept_allele_count;
    ReadId template_read; /* of the best Correction, if `is_corrected` */
    bool is_corrected;
    SimdTarget simd;
    Dna bases;
    VEC(Patch) patches;
    VEC(QualitySpan) qualities; /* those below MAX_BASE_QUALITY */
    ByteBuffer chars;
    VEC(uint8_t) is_covered;
} CorrectedRead;

/* Selects among the `count` corrections of `read`, which it reorders, and combines them. */
void apply_corrections(CorrectedRead *result, SimdTarget simd, Dna read,
                       CorrectionView *corrections, size_t count);

uint32_t count_corrected_edits(const CorrectedRead *read, Span span);

/* Appends the corrected bases of `span`; uncovered bases are in lower case. */
void append_corrected_bases(const CorrectedRead *read, Span span, ByteBuffer *text);

/* Appends their FASTQ qualities. Uncovered bases get that of `error_rate`, and N gets 0. */
void append_corrected_qualities(const CorrectedRead *read, Span span, float error_rate,
                                ByteBuffer *text);

void free_corrected_read(CorrectedRead *read);

/* Appends `row_patches` and `row_qualities`, which refer to offsets of `row`, to `bytes`. */
void encode_patches(const Corrector *corrector, const PileupRow *row, ByteBuffer *bytes);
