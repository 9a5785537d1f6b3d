/* Post-processing of an alignment: end trimming, affine realignment and indel left-alignment. */
#pragma once

#include "align/cigar.h"
#include "align/dna_slice.h"

/* The bases to remove from one end of an alignment. An extension continues into unrelated sequence
 * while random matches outweigh edits, so its end is trimmed back to an exact match. */
typedef struct {
    uint32_t query, target;
} EndTrim;

/* Finds the first exact match of `match_length` (4 to 12) bases near the main diagonal that starts
 * in the `row_count` rows from `first_row`. Returns false if there is none. */
[[nodiscard]] bool find_exact_match(const DnaSlice *query, const DnaSlice *target,
                                    uint32_t first_row, uint32_t row_count, uint32_t match_length,
                                    EndTrim *match_start);

/* True if an exact match of `match_length` bases starts near the main diagonal in the first 64
 * rows. Both slices must be longer than 64 bases. */
bool has_exact_match(const DnaSlice *query, const DnaSlice *target, uint32_t match_length);

/* Removes `trim` from the end of `alignment`, whose new last bases must match. Adds at most
 * |trim.query - trim.target| edits. */
void trim_cigar_end(Cigar *alignment, EndTrim trim);

/* minimap2's long-read scores (-A2 -B4 -O4 -E2), converted to costs with a match cost of 0. */
constexpr int AFFINE_MISMATCH_COST = 6;
constexpr int AFFINE_GAP_OPEN_COST = 4;
constexpr int AFFINE_GAP_EXTEND_COST = 3;

/* An indel after `pair_count` aligned pairs of bases. */
typedef struct {
    uint32_t pair_count;
    uint32_t max_pair_count; /* how far right it can shift */
    CigarOp op;
} ShiftableIndel;

/* Zero-initialize before the first use. */
typedef struct {
    VEC(ShiftableIndel) indels;
    VEC(uint32_t) boundaries; /* the pair counts at which matches and mismatches alternate */
    VEC(int32_t) diagonals;   /* before each operation */
    VEC(uint32_t) rows;
    VEC(Span) clusters;
    VEC(uint8_t) bases, moves;
    VEC(int16_t) scores;
    Cigar reversed;
} RefineScratch;

static inline void free_refine_scratch(RefineScratch *scratch)
{
    vecs_free(&scratch->indels, &scratch->boundaries, &scratch->diagonals, &scratch->rows,
              &scratch->clusters);
    vecs_free(&scratch->bases, &scratch->moves, &scratch->scores, &scratch->reversed);
}

/* A global alignment of two slices. */
typedef struct {
    CigarView cigar;
    DnaSlice query, target;
} SliceAlignment;

typedef void AffineKernel(const SliceAlignment *alignment, uint32_t max_indel_length,
                          RefineScratch *scratch, Cigar *out);
SIMD_DECLARE(AffineKernel, realign_affine_gaps);

/* Sets `out` to the unit-cost `alignment` with each cluster of indels realigned under affine gap
 * costs. Unit costs split a gap at every random match, which degrades a per-column consensus. The
 * CigarView must be neither reversed nor transposed. An indel above `max_indel_length` stays
 * intact. */
static inline void realign_affine_gaps(SimdTarget simd, const SliceAlignment *alignment,
                                       uint32_t max_indel_length, RefineScratch *scratch,
                                       Cigar *out)
{
    static AffineKernel *const kernels[] = {SIMD_VARIANTS(realign_affine_gaps)};
    kernels[simd](alignment, max_indel_length, scratch, out);
}

typedef void LeftAlignKernel(const SliceAlignment *alignment, bool keeps_mismatches,
                             RefineScratch *scratch, Cigar *out);
SIMD_DECLARE(LeftAlignKernel, left_align_indels);

/* Appends `alignment` to `out` with each indel left-aligned, and with the same edits. One aligned
 * pair stays at the start. Indels of one type that can shift to the same position are merged.
 * Unless `keeps_mismatches`, CIGAR_EQUAL represents all aligned pairs, like SAM's M. The first
 * operation is not merged with the last one of `out`. */
static inline void left_align_indels(SimdTarget simd, const SliceAlignment *alignment,
                                     bool keeps_mismatches, RefineScratch *scratch, Cigar *out)
{
    static LeftAlignKernel *const kernels[] = {SIMD_VARIANTS(left_align_indels)};
    kernels[simd](alignment, keeps_mismatches, scratch, out);
}
