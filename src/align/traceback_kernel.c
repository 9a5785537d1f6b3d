/* trace_extension(). The strides between checkpoints are independent, so consecutive strides are
 * recomputed in the 32-bit lanes, in the narrow band. The traceback then skips each exact match by
 * comparing the sequences, and reads the recomputed deltas only at edits. The checkpoint's costs
 * verify the path through a stride; if it fails, the stride is traced in the full band. */
#include "align/band_lanes.h"
#include "align/slice_buffer.h"

/* The strides that one SliceBuffer serves, and the vectors that are interleaved. */
constexpr uint32_t BLOCK_STRIDES = 32;
constexpr uint32_t GROUP_VECTORS = 2;
constexpr uint32_t GROUP_STRIDES = GROUP_VECTORS * LANES_32;
static_assert((BAND_ROWS - NARROW_ROWS / 2) * BLOCK_STRIDES + BAND_ROWS <= BUFFER_BASES,
              "a SliceBuffer must contain the rows of a block");
/* A diagonal is row - column, relative to the narrow band at a stride's start. Those from
 * MIN_DIAGONAL to MAX_DIAGONAL are inside that band in every column. */
constexpr uint32_t MIN_DIAGONAL = NARROW_STEP / 2;
constexpr uint32_t MAX_DIAGONAL = NARROW_ROWS - NARROW_STEP / 2;

/* The traceback so far: the operations before `end`, `pending_op`, and `match_length` matches. */
typedef struct {
    CigarOp *end;
    CigarOp pending_op;
    uint32_t match_length;
    uint32_t row, cost; /* of the current cell */
} Path;

/* Appends one edited base. The types of edits are unpredictable, so this does not branch. */
ALWAYS_INLINE void append_edit(Path *path, CigarOpType type)
{
    const CigarOp pending = path->pending_op;
    const uint32_t is_new = (path->match_length | (get_op_type(pending) ^ type)) != 0;
    *path->end = pending;
    path->end += is_new & (pending.word != 0);
    *path->end = make_op(CIGAR_EQUAL, path->match_length);
    path->end += path->match_length != 0;
    path->pending_op.word = ((pending.word & (is_new - 1)) | type) + make_op(0, 1).word;
    path->match_length = 0;
}

/* Traces one stride in the full band, which cannot fail. The path leaves outside cells by gaps. */
static Path trace_full_band(const ExtendParams *params, const Extension *extension, uint32_t stride,
                            Path path)
{
    const Band *band = &extension->checkpoints[stride];
    const Tile tile = load_tile(extension, band->top, stride * params->stride);
    const uint32_t min_offset = get_start_row(extension) - MIN(get_start_row(extension), band->top);
    uint32_t column = MIN(params->stride, extension->end.target - stride * params->stride);
    uint64_t eq[MAX_STRIDE];
    MyersColumn columns[MAX_STRIDE + 1];
    MyersColumn deltas = columns[0] = band->deltas;
    for (uint32_t i = 0; i < column; i++) {
        eq[i] = get_tile_matches(&tile, i);
        (void)advance_myers(&deltas, eq[i], MYERS_FIRST_ROW);
        columns[i + 1] = deltas;
    }
    uint32_t offset = path.row - band->top;
    while (column > 0) {
        const CigarOpType type = offset <= min_offset ? CIGAR_DEL
                                 : offset > BAND_ROWS
                                     ? CIGAR_INS
                                     : get_traceback_op(columns[column - 1], columns[column],
                                                        eq[column - 1], offset - 1);
        if (type == CIGAR_EQUAL)
            path.match_length++;
        else
            append_edit(&path, type);
        offset -= type != CIGAR_DEL;
        column -= type != CIGAR_INS;
    }
    path.row = band->top + offset;
    path.cost = get_band_cost(band, offset) + offset - MIN(offset, BAND_ROWS);
    return path;
}

/* One value per stride of a block. */
typedef union {
    U64s vector[BLOCK_STRIDES / LANES_32];
    uint32_t lane[BLOCK_STRIDES];
} BlockArray;

typedef struct {
    BlockArray query[PLANE_COUNT], query_below[PLANE_COUNT], target[PLANE_COUNT];
    BlockArray pv, mv; /* at the checkpoints */
    struct {
        BlockArray pv, previous_mv; /* the arguments of get_traceback_op() */
    } columns[MAX_STRIDE];
} Block;

/* Returns the rows of the full band above the narrow band, at a checkpoint. */
ALWAYS_INLINE uint32_t count_rows_above(const ExtendParams *params)
{
    return get_center_offset(params) - NARROW_ROWS / 2;
}

ALWAYS_INLINE void set_block_plane(Block *block, Plane plane, uint32_t lane, uint64_t query,
                                   uint64_t target)
{
    block->query[plane].lane[lane] = (uint32_t)query;
    block->query_below[plane].lane[lane] = (uint32_t)(query >> NARROW_ROWS);
    block->target[plane].lane[lane] = (uint32_t)target;
}

ALWAYS_INLINE void load_block(ExtendParams params, const Extension *extension, Span strides,
                              bool has_ambiguous, Block *block)
{
    const Band *checkpoints = extension->checkpoints + strides.start;
    const uint32_t rows_above = count_rows_above(&params);
    const uint32_t first_top = checkpoints->top;
    SliceBuffer rows;
    SliceBuffer columns;
    (void)fill_slice_buffer(&rows, extension->query, first_top - get_start_row(extension),
                            has_ambiguous);
    const uint32_t bit_offset = fill_slice_buffer(&columns, extension->target,
                                                  strides.start * params.stride, has_ambiguous);
    for (size_t lane = 0; lane < get_span_length(strides); lane++) {
        const Band *band = &checkpoints[lane];
        const DnaWord query =
            load_buffer_word(&rows, (band->top + rows_above - first_top) / 8, 0, has_ambiguous);
        const DnaWord target =
            load_buffer_word(&columns, lane * (params.stride / 8), bit_offset, has_ambiguous);
        set_block_plane(block, PLANE_LOW, lane, query.low, target.low);
        set_block_plane(block, PLANE_HIGH, lane, query.high, target.high);
        if (has_ambiguous)
            set_block_plane(block, PLANE_AMBIGUOUS, lane, query.ambiguous, target.ambiguous);
        block->pv.lane[lane] = (uint32_t)(band->deltas.pv >> rows_above);
        block->mv.lane[lane] = (uint32_t)(band->deltas.mv >> rows_above);
    }
}

/* Computes the columns of GROUP_VECTORS vectors, from vector `first`. */
ALWAYS_INLINE void compute_group(uint32_t stride, size_t first, bool has_ambiguous, Block *block)
{
    NarrowBands bands[GROUP_VECTORS];
    VectorColumn deltas[GROUP_VECTORS];
#pragma GCC unroll 2
    for (size_t v = 0; v < GROUP_VECTORS; v++) {
        bands[v].deltas_above.pv = bands[v].deltas_above.mv = (U64s){};
#pragma GCC unroll 3
        for (Plane plane = 0; plane < count_planes(has_ambiguous); plane++) {
            const uint64_t invert = plane == PLANE_AMBIGUOUS ? 0 : UINT64_MAX;
            bands[v].tile.query[plane] = block->query[plane].vector[first + v] ^ invert;
            bands[v].query_below[plane] = block->query_below[plane].vector[first + v] ^ invert;
            bands[v].tile.target[plane] = block->target[plane].vector[first + v];
        }
        deltas[v] = (VectorColumn){block->pv.vector[first + v], block->mv.vector[first + v]};
    }
    U32s bit = (U32s){} + 1;
    for (size_t start = 0; start < stride; start += NARROW_STEP) {
#pragma GCC unroll 8
        for (size_t i = 0; i < NARROW_STEP; i++, bit += bit) {
#pragma GCC unroll 2
            for (size_t v = 0; v < GROUP_VECTORS; v++) {
                if (i == NARROW_STEP / 2)
                    shift_narrow_bands(&bands[v], &deltas[v], has_ambiguous);
                block->columns[start + i].previous_mv.vector[first + v] = deltas[v].mv;
                advance_myers_word(&deltas[v], get_lane_matches(&bands[v].tile, bit, has_ambiguous),
                                   true);
                block->columns[start + i].pv.vector[first + v] = deltas[v].pv;
            }
        }
    }
}

ALWAYS_INLINE uint64_t get_query_plane(const Block *block, Plane plane, size_t lane)
{
    return block->query[plane].lane[lane]
           | (uint64_t)block->query_below[plane].lane[lane] << NARROW_ROWS;
}

/* Traces the first `column_count` columns of the stride in `lane`. Returns false, and leaves `path`
 * unchanged, if the path leaves the narrow band or costs more than the extension's. */
ALWAYS_INLINE bool trace_lane(const Block *block, size_t lane, const Band *band,
                              uint32_t rows_above, uint32_t column_count, bool has_ambiguous,
                              Path *path)
{
    const uint64_t low = get_query_plane(block, PLANE_LOW, lane);
    const uint64_t high = get_query_plane(block, PLANE_HIGH, lane);
    Path next = *path;
    uint32_t diagonal = path->row - band->top - rows_above - column_count;
    for (;; next.cost--) {
        if (diagonal - MIN_DIAGONAL > MAX_DIAGONAL - MIN_DIAGONAL)
            return false;
        uint64_t mismatches = (low >> diagonal ^ block->target[PLANE_LOW].lane[lane])
                              | (high >> diagonal ^ block->target[PLANE_HIGH].lane[lane]);
        if (has_ambiguous)
            mismatches |= get_query_plane(block, PLANE_AMBIGUOUS, lane) >> diagonal
                          | block->target[PLANE_AMBIGUOUS].lane[lane];
        mismatches &= (UINT64_C(1) << column_count) - 1;
        if (mismatches == 0)
            break;
        const uint32_t column = 63 - (uint32_t)__builtin_clzll(mismatches);
        const uint32_t bit = diagonal + (column + NARROW_STEP / 2) % NARROW_STEP - NARROW_STEP / 2;
        const uint32_t is_insertion = block->columns[column].pv.lane[lane] >> bit & 1;
        const uint32_t is_deletion =
            block->columns[column].previous_mv.lane[lane] >> bit & (is_insertion ^ 1);
        next.match_length += column_count - 1 - column;
        append_edit(&next, CIGAR_DIFF + is_insertion + 2 * is_deletion);
        column_count = column + is_insertion;
        diagonal += is_deletion - is_insertion;
    }
    const uint32_t cost = get_band_cost(band, rows_above + diagonal);
    if ((int32_t)cost > (int32_t)next.cost)
        return false;
    *path = (Path){next.end, next.pending_op, next.match_length + column_count,
                   band->top + rows_above + diagonal, cost};
    return true;
}

ALWAYS_INLINE Path trace_block(ExtendParams params, const Extension *extension, Span strides,
                               bool has_ambiguous, Block *block, Path path)
{
    load_block(params, extension, strides, has_ambiguous, block);
    for (uint32_t lane = 0; lane < get_span_length(strides); lane += GROUP_STRIDES)
        compute_group(params.stride, lane / LANES_32, has_ambiguous, block);
    const Band *checkpoints = extension->checkpoints + strides.start;
    uint32_t column_count =
        MIN(params.stride, extension->end.target - (strides.end - 1) * params.stride);
    for (uint32_t lane = get_span_length(strides); lane-- > 0; column_count = params.stride) {
        if (!trace_lane(block, lane, &checkpoints[lane], count_rows_above(&params), column_count,
                        has_ambiguous, &path))
            path = trace_full_band(&params, extension, strides.start + lane, path);
    }
    return path;
}

/* Prefetches the target and the checkpoints of the block that ends at stride `end`. */
static void prefetch_block(const ExtendParams *params, const Extension *extension, uint32_t end)
{
    const uint32_t start = end - MIN(end, BLOCK_STRIDES);
    DnaSlice target = extension->target;
    target.start += start * params->stride;
    prefetch_slice(&target, 3);
    for (size_t offset = start * sizeof(Band); offset < end * sizeof(Band); offset += CACHE_LINE)
        prefetch_offset(extension->checkpoints, (int64_t)offset);
}

void KERNEL(trace_extension)(const ExtendParams *params, const Extension *extension,
                             Cigar *reversed)
{
    const uint32_t start_row = get_start_row(extension);
    /* Two operations per edit, including those of a stride that fails its verification. */
    vec_reserve(reversed, 2 * ((size_t)extension->end.edits + BAND_ROWS + MAX_STRIDE));
    Path path = {.end = reversed->items,
                 .row = extension->end.query + start_row,
                 .cost = extension->end.edits};
    uint32_t end = (uint32_t)divide_round_up(extension->end.target, params->stride);
    uint32_t first = 0; /* the first stride whose band starts within the query */
    while (first < end && extension->checkpoints[first].top < start_row)
        first++;
    Block block;
    memset(&block, 0, offsetof(Block, columns)); /* for the unused lanes */
    while (end > first) {
        const Span strides = {end - MIN(end - first, BLOCK_STRIDES), end};
        prefetch_block(params, extension, strides.start);
        path = has_ambiguous_bases(&extension->query, &extension->target)
                   ? trace_block(*params, extension, strides, true, &block, path)
                   : trace_block(*params, extension, strides, false, &block, path);
        end = strides.start;
    }
    while (end > 0)
        path = trace_full_band(params, extension, --end, path);
    reversed->count = (size_t)(path.end - reversed->items);
    *path.end = path.pending_op;
    reversed->count += path.pending_op.word != 0;
    push_cigar_op(reversed, CIGAR_EQUAL, path.match_length);
    push_cigar_op(reversed, CIGAR_INS, path.row - start_row);
}
