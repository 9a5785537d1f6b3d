/* X-drop extension under unit costs, and its traceback.
 *
 * A band of 64 rows advances one stride of columns at a time, and is centered on its best cell
 * after each stride. Cells outside the band are treated as reached by gaps, so every cost is that
 * of a valid alignment. A cell scores base_score * (row + column) - EDIT_PENALTY * edits. The
 * extension stops when the score falls `x_drop` below the best, and ends at the best cell.
 *
 * Short indels need only the 32 rows around the diagonal: the narrow band. A stride with many edits
 * in the narrow band may contain a longer indel, and is recomputed in the full band. */
#pragma once

#include "align/dna_slice.h"
#include "align/myers.h"

constexpr uint32_t BAND_ROWS = 64;
constexpr int EDIT_PENALTY = 128;
constexpr uint32_t MIN_STRIDE = 16;
constexpr uint32_t MAX_STRIDE = 32;
/* The columns between the checkpoints of an extension that is not traced. */
constexpr uint32_t SPARSE_CHECKPOINT_INTERVAL = 256;
/* The cache lines of each bit plane that extend_wavefront() reads without prefetching them. */
constexpr int WAVEFRONT_INITIAL_CACHE_LINES = 5;

typedef struct {
    uint32_t base_score; /* less than 32; the score is level at a divergence of base_score / 64 */
    uint32_t x_drop;
    uint32_t stride; /* MIN_STRIDE follows longer indels than MAX_STRIDE */
    /* A stride with this many edits in the narrow band is recomputed in the full band. 0 disables
     * the narrow band, which requires MAX_STRIDE. */
    uint32_t min_widening_edits;
} ExtendParams;

/* The band between two strides. Rows are counted from a byte boundary before the query's start, and
 * the band moves by multiples of 8 rows, so that loading its bases needs no shift. */
typedef struct {
    MyersColumn deltas;
    uint32_t top;  /* the row above the band */
    uint32_t cost; /* of that row */
} Band;

/* A cell of the DP matrix: the aligned length of each sequence, and the edit count. */
typedef struct {
    uint32_t query, target, edits;
} Endpoint;

typedef struct {
    DnaSlice query, target;
    Band *checkpoints; /* nullptr, or count_checkpoints() elements */
    bool is_traced;    /* store a checkpoint for each stride, as trace_extension() requires */
    Endpoint end;      /* the result */
} Extension;

static inline Endpoint add_endpoints(Endpoint a, Endpoint b)
{
    return (Endpoint){a.query + b.query, a.target + b.target, a.edits + b.edits};
}

/* Returns the columns between two checkpoints, a power of two. */
static inline uint32_t get_checkpoint_interval(const ExtendParams *params,
                                               const Extension *extension)
{
    return extension->is_traced ? params->stride : SPARSE_CHECKPOINT_INTERVAL;
}

static inline size_t get_checkpoint_index(const ExtendParams *params, const Extension *extension,
                                          uint32_t column)
{
    return column >> count_trailing_zeros(get_checkpoint_interval(params, extension));
}

static inline size_t count_checkpoints(const ExtendParams *params, const Extension *extension)
{
    return get_checkpoint_index(params, extension, extension->target.length) + 1;
}

typedef void ExtendKernel(const ExtendParams *params, Extension *extensions, size_t count);
SIMD_DECLARE(ExtendKernel, run_extensions);

/* Sets the `end` and the checkpoints of each extension. It is fastest with the longest first. */
static inline void run_extensions(SimdTarget simd, const ExtendParams *params,
                                  Extension *extensions, size_t count)
{
    static ExtendKernel *const kernels[] = {SIMD_VARIANTS(run_extensions)};
    kernels[simd](params, extensions, count);
}

typedef bool TruncateKernel(const ExtendParams *params, Extension *extension, uint32_t query_length,
                            uint32_t target_length);
SIMD_DECLARE(TruncateKernel, truncate_extension);

/* Moves the `end` of an extension with checkpoints back to a cell that follows a match. Returns
 * false, and changes nothing, if the cell is outside the band or costs more than the old end. */
[[nodiscard]] static inline bool truncate_extension(SimdTarget simd, const ExtendParams *params,
                                                    Extension *extension, uint32_t query_length,
                                                    uint32_t target_length)
{
    static TruncateKernel *const kernels[] = {SIMD_VARIANTS(truncate_extension)};
    return kernels[simd](params, extension, query_length, target_length);
}

typedef void TraceKernel(const ExtendParams *params, const Extension *extension, Cigar *reversed);
SIMD_DECLARE(TraceKernel, trace_extension);

/* Sets `reversed` to the alignment from the extension's end to its start. It has at most
 * `end.edits` edits, and rarely fewer. */
static inline void trace_extension(SimdTarget simd, const ExtendParams *params,
                                   const Extension *extension, Cigar *reversed)
{
    static TraceKernel *const kernels[] = {SIMD_VARIANTS(trace_extension)};
    kernels[simd](params, extension, reversed);
}

typedef void WavefrontKernel(const DnaSlice *query, const DnaSlice *target, Endpoint *end,
                             Cigar *alignment);
SIMD_DECLARE(WavefrontKernel, extend_wavefront);

/* Aligns a prefix of two accurate sequences in time proportional to the edit count. It stops on a
 * match, before a cluster of edits or near the end of a slice, and run_extensions() continues from
 * there. Sets `end`, and `alignment` unless it is nullptr. An ambiguous base matches nothing. */
static inline void extend_wavefront(SimdTarget simd, const DnaSlice *query, const DnaSlice *target,
                                    Endpoint *end, Cigar *alignment)
{
    static WavefrontKernel *const kernels[] = {SIMD_VARIANTS(extend_wavefront)};
    kernels[simd](query, target, end, alignment);
}
