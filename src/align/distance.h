/* Global edit distance. Each function serves a different shape of input:
 *
 *     compute_dna_distance    one pair of DNA slices, vectorized within the matrix
 *     compute_dna_distances   one slice against several short ones, one per vector lane
 *     DiagonalDistanceKernel  one pair of strings, for a small maximum distance
 *     DistanceBatch           a stream of string pairs, one per vector lane
 *     align_pattern           one pair of strings, with traceback */
#pragma once

#include "align/dna_slice.h"
#include "align/myers.h"

/* ---- DNA. An ambiguous base matches nothing. */

constexpr uint32_t MAX_DNA_DISTANCE_LENGTH = 20480;
constexpr uint32_t MAX_DNA_BATCH_LENGTH = 4096;
constexpr uint32_t DNA_BATCH_SIZE = 8;

typedef uint32_t DnaDistanceKernel(const DnaSlice *longer, const DnaSlice *shorter,
                                   uint32_t max_distance);
SIMD_DECLARE(DnaDistanceKernel, compute_dna_distance);

/* Returns the edit distance if it is at most `max_distance`, else an upper bound on it. The lengths
 * must be at most MAX_DNA_DISTANCE_LENGTH, and differ by at most `max_distance`. */
static inline uint32_t compute_dna_distance(SimdTarget simd, const DnaSlice *a, const DnaSlice *b,
                                            uint32_t max_distance)
{
    static DnaDistanceKernel *const kernels[] = {SIMD_VARIANTS(compute_dna_distance)};
    return a->length >= b->length ? kernels[simd](a, b, max_distance)
                                  : kernels[simd](b, a, max_distance);
}

typedef struct {
    DnaSlice queries[DNA_BATCH_SIZE]; /* each of at most MAX_DNA_BATCH_LENGTH bases */
    uint32_t count;
    uint32_t distances[DNA_BATCH_SIZE];
} DnaDistanceBatch;

typedef void DnaBatchKernel(const DnaSlice *target, uint32_t max_distance, DnaDistanceBatch *batch);
SIMD_DECLARE(DnaBatchKernel, compute_dna_distances);

/* Sets each query's distance to `target`, limited to `max_distance` + 1. */
static inline void compute_dna_distances(SimdTarget simd, const DnaSlice *target,
                                         uint32_t max_distance, DnaDistanceBatch *batch)
{
    static DnaBatchKernel *const kernels[] = {SIMD_VARIANTS(compute_dna_distances)};
    kernels[simd](target, max_distance, batch);
}

/* ---- Byte strings */

/* Above this maximum distance, DistanceBatch is faster than DiagonalDistanceKernel. */
constexpr uint32_t MAX_DIAGONAL_DISTANCE = 8;

/* Returns the edit distance, limited to `max_distance` + 1, by Ukkonen's furthest-reaching
 * diagonals. Reads up to one vector beyond the end of each string. */
typedef uint32_t DiagonalDistanceKernel(StringView a, StringView b, uint32_t max_distance);
SIMD_DECLARE(DiagonalDistanceKernel, compute_diagonal_distance);

static inline DiagonalDistanceKernel *get_diagonal_distance_kernel(SimdTarget simd)
{
    static DiagonalDistanceKernel *const kernels[] = {SIMD_VARIANTS(compute_diagonal_distance)};
    return kernels[simd];
}

/* The maximum size of the DP matrix that align_pattern() stores. */
constexpr size_t PATTERN_MATRIX_BYTES = 1 << 20;

/* A query string, preprocessed for Myers' algorithm. Zero-initialize before the first use. */
typedef struct {
    const char *chars; /* borrowed; align_pattern() reads them */
    size_t length, word_count;
    uint16_t codes[UINT8_MAX + 1]; /* 0 for a byte that the query lacks */
    VEC(uint64_t) match_masks;     /* Myers' Peq */
    VEC(MyersColumn) matrix;       /* scratch memory of align_pattern() */
} Pattern;

/* Reads up to 63 bytes beyond the end of `query`. */
void set_pattern(Pattern *pattern, SimdTarget simd, StringView query);
void free_pattern(Pattern *pattern);

/* Returns one bit per query position that contains `character`. `word_count` words before the mask
 * and one after it are readable. */
static inline const uint64_t *get_match_mask(const Pattern *pattern, char character)
{
    return pattern->match_masks.items
           + (1 + (size_t)pattern->codes[(uint8_t)character]) * pattern->word_count;
}

/* Sets `reversed`, from its end to its start, to an alignment that has at most `distance` edits or
 * is optimal. So it is optimal unless `distance` exceeds the edit distance. `distance` must be at
 * least the length difference. A matrix above PATTERN_MATRIX_BYTES is stored as checkpoint columns,
 * and recomputed in blocks during the traceback. */
void align_pattern(Pattern *pattern, StringView target, uint32_t distance, Cigar *reversed);

constexpr uint32_t DISTANCE_LANES = 16;
constexpr uint32_t DISTANCE_STRIDE = 16;

/* A lane computes the band of diagonals that a path within `max_distance` can use. The band starts
 * above the matrix, and moves down DISTANCE_STRIDE rows every DISTANCE_STRIDE columns. */
typedef struct {
    const Pattern *pattern;
    const char *target;    /* from the next stride on */
    int64_t top, top_cost; /* the row above the band */
    uint32_t end_offset;   /* rows from `top` to the diagonal of the last cell */
    uint32_t max_distance;
    uint32_t distance; /* the cost on that diagonal so far */
} DistanceLane;

/* One word of each lane's band. */
typedef struct {
    uint64_t pv[DISTANCE_LANES], mv[DISTANCE_LANES];
} BandWords;

/* Zero-initialize before the first use. */
typedef struct {
    DistanceLane lanes[DISTANCE_LANES];
    int64_t remaining_columns[DISTANCE_LANES];
    VEC(BandWords) bands; /* sized for the widest band so far */
    uint32_t active_mask; /* one bit per lane */
} DistanceBatch;

/* Starts a pair in an idle lane. The pattern must be 0 to `max_distance` longer than `target`.
 * Both, and DISTANCE_STRIDE bytes after `target`, must stay valid until the lane finishes. */
void start_distance_lane(DistanceBatch *batch, uint32_t lane, const Pattern *pattern,
                         StringView target, uint32_t max_distance);

/* Runs until at least one active lane finishes, and returns the mask of those that did. Their
 * `distance` is exact if it is at most `max_distance`. */
uint32_t run_distance_batch(DistanceBatch *batch, SimdTarget simd);

void free_distance_batch(DistanceBatch *batch);

/* Advances the active lanes by one stride. Returns the mask of lanes that finish. */
typedef uint32_t DistanceStrideKernel(DistanceBatch *batch);
SIMD_DECLARE(DistanceStrideKernel, advance_distance_batch);

/* Moves the bits of the positions that contain `character` from `unassigned` to `mask`. */
typedef void MatchMaskKernel(StringView query, char character, uint64_t *mask,
                             uint64_t *unassigned);
SIMD_DECLARE(MatchMaskKernel, build_match_mask);
