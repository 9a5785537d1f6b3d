/* run_extensions(), with one extension in each 64-bit lane. A lane is refilled when its extension
 * stops. */
#include "align/band_lanes.h"
#include "align/end_search_lanes.h"

constexpr uint32_t LANE_COUNT = MAX_VECTORS * LANES_64;
constexpr uint64_t PREFETCH_BYTES = 96;
constexpr size_t PREFETCH_EXTENSIONS = 8;
/* Makes each sample key a positive int16_t. */
constexpr uint32_t SAMPLE_KEY_BIAS = 1 << 14;

/* One value per lane, for vector or scalar access. */
typedef union {
    U64s vector[MAX_VECTORS];
    uint64_t lane[LANE_COUNT];
    const uint8_t *address[LANE_COUNT];
    Band *band[LANE_COUNT];
} LaneArray;
static_assert(sizeof(LaneArray) == sizeof(const uint8_t *[LANE_COUNT]), "pointers have 64 bits");

typedef struct {
    LaneArray pv, mv, top, cost, column;
} LaneBands;

/* The read position of each lane in its query or its target. */
typedef struct {
    LaneArray planes[PLANE_COUNT]; /* the address of the next word */
    LaneArray reverse_mask;        /* all ones on the reverse strand */
    LaneArray active_mask;         /* 0 in an idle lane */
    LaneArray ambiguous_mask;      /* all ones if the read has ambiguous bases */
} LaneCursors;

typedef struct {
    LaneBands current, best;
    LaneArray score, best_score;
    LaneArray max_top, max_column;
    LaneArray checkpoint_mask; /* column & checkpoint_mask is 0 at a checkpoint */
    LaneArray next_checkpoint;
    LaneArray target_shift; /* moves a stride's columns to the low half of the loaded word */
    LaneCursors query, target;
} LaneState;

typedef struct {
    union {
        LaneState state;
        LaneArray arrays[sizeof(LaneState) / sizeof(LaneArray)];
    };
    I16s sample_offsets[2];
    Extension *extensions[LANE_COUNT];
    uint64_t active_lanes, ambiguous_lanes, checkpoint_lanes; /* one bit per lane */
    uint32_t vector_count;                                    /* in use; always even */
    EndSearchBatch end_searches;
    const ExtendParams *params;
    Extension *pending, *pending_end;
} Extender;

/* The sampled cells of one vector of bands after a stride. */
typedef struct {
    U64s costs, best_key, best_score;
} Samples;

/* ---- Loading the bases */

static void reset_cursor(LaneCursors *cursors, uint32_t lane)
{
    static const uint8_t zero_word[sizeof(uint64_t)];
    for (Plane plane = 0; plane < PLANE_COUNT; plane++)
        cursors->planes[plane].address[lane] = zero_word;
    cursors->active_mask.lane[lane] = cursors->ambiguous_mask.lane[lane] = 0;
}

/* Points an idle lane at the byte boundary `bit_offset` bases before the slice's start. */
static void start_cursor(LaneCursors *cursors, uint32_t lane, const DnaSlice *slice,
                         uint32_t bit_offset)
{
    const bool is_reverse = slice->strand == STRAND_REVERSE;
    const int64_t first = (int64_t)slice->start - bit_offset;
    const int64_t offset = (is_reverse ? slice->dna->length - first - 64 : first) / 8;
    for (Plane plane = 0; plane < count_planes(slice->dna->has_ambiguous); plane++)
        cursors->planes[plane].address[lane] = get_plane(slice->dna, plane) + offset;
    cursors->reverse_mask.lane[lane] = is_reverse ? UINT64_MAX : 0;
    cursors->active_mask.lane[lane] = UINT64_MAX;
    cursors->ambiguous_mask.lane[lane] = slice->dna->has_ambiguous ? UINT64_MAX : 0;
}

ALWAYS_INLINE void advance_cursors(LaneCursors *cursors, uint32_t v, U64s bytes, bool has_ambiguous)
{
    const U64s reverse = cursors->reverse_mask.vector[v];
    const U64s step = ((bytes ^ reverse) - reverse) & cursors->active_mask.vector[v];
    cursors->planes[PLANE_LOW].vector[v] += step;
    cursors->planes[PLANE_HIGH].vector[v] += step;
    if (has_ambiguous)
        cursors->planes[PLANE_AMBIGUOUS].vector[v] += step & cursors->ambiguous_mask.vector[v];
}

/* Loads the next word of each lane of vector `v`, for each plane. */
ALWAYS_INLINE void gather_words(const LaneCursors *cursors, size_t v, bool has_ambiguous,
                                U64s *words)
{
#pragma GCC unroll 3
    for (Plane plane = 0; plane < count_planes(has_ambiguous); plane++) {
        U64s gathered = cursors->planes[plane].vector[v];
#pragma GCC unroll 8
        for (size_t lane = 0; lane < LANES_64; lane++)
            gathered[lane] = load_word(cursors->planes[plane].address[v * LANES_64 + lane]);
        words[plane] = gathered;
    }
}

/* Packs the stride's columns of planes `a` and `b` into the two halves of each lane. On the reverse
 * strand, the halves are swapped. */
ALWAYS_INLINE U64s pack_target_planes(const LaneState *state, uint32_t v, U64s a, U64s b)
{
    const U64s shift = state->target_shift.vector[v];
    return reverse_masked_lanes(vector_interleave_low(a >> shift, b >> shift),
                                state->target.reverse_mask.vector[v]);
}

ALWAYS_INLINE void fill_tile(VectorTile *tile, const LaneState *state, uint32_t v,
                             bool has_ambiguous)
{
    U64s query[PLANE_COUNT];
    U64s target[PLANE_COUNT];
    gather_words(&state->query, v, has_ambiguous, query);
    gather_words(&state->target, v, has_ambiguous, target);
    const U64s query_reverse = state->query.reverse_mask.vector[v];
    const U64s target_reverse = state->target.reverse_mask.vector[v];
    tile->deltas.pv = state->current.pv.vector[v];
    tile->deltas.mv = state->current.mv.vector[v];
    tile->query[PLANE_LOW] = ~reverse_masked_lanes(query[PLANE_LOW], query_reverse);
    /* Complementing inverts the high plane. Both slices' inversions are applied to the query. */
    tile->query[PLANE_HIGH] =
        ~(reverse_masked_lanes(query[PLANE_HIGH], query_reverse) ^ query_reverse ^ target_reverse);
    const U64s packed = pack_target_planes(state, v, target[PLANE_LOW], target[PLANE_HIGH]);
    const U64s lower = vector_interleave_low(packed, packed);
    const U64s upper = vector_interleave_high(packed, packed);
    tile->target[PLANE_LOW] = vector_blend(target_reverse, upper, lower);
    tile->target[PLANE_HIGH] = vector_blend(target_reverse, lower, upper);
    if (has_ambiguous) {
        const U64s ambiguous = target[PLANE_AMBIGUOUS];
        tile->query[PLANE_AMBIGUOUS] = reverse_masked_lanes(query[PLANE_AMBIGUOUS], query_reverse);
        tile->target[PLANE_AMBIGUOUS] = pack_target_planes(state, v, ambiguous, ambiguous);
    }
}

/* The lanes read more streams than the hardware prefetcher tracks. A lane needs at most one cache
 * line per 16 strides, so each iteration prefetches for an eighth of the lanes. */
static void prefetch_targets(const LaneCursors *target, uint32_t iteration)
{
    for (uint32_t lane = iteration % 8; lane < LANE_COUNT; lane += 8) {
        const uint64_t reverse = target->reverse_mask.lane[lane];
        const int64_t offset = (int64_t)((PREFETCH_BYTES ^ reverse) - reverse);
        prefetch_offset(target->planes[PLANE_LOW].address[lane], offset);
        prefetch_offset(target->planes[PLANE_HIGH].address[lane], offset);
    }
}

/* ---- One stride */

/* Byte k of the result is cost(sample k) - cost(top row) + 8 (k + 1), which is never negative. */
ALWAYS_INLINE U64s compute_sample_costs(const VectorColumn *deltas)
{
    U64s sums = vector_popcount_8(deltas->pv) + vector_popcount_8(~deltas->mv);
    sums += sums << 8;
    sums += sums << 16;
    return sums + (sums << 32);
}

/* Sets the offsets that convert EDIT_PENALTY times a byte of compute_sample_costs() to the key
 * SAMPLE_KEY_BIAS - (score(sample k) - score(top row)) + k. Scores are multiples of 8, so the
 * minimum key encodes both the best score and its k. */
static void init_sample_offsets(Extender *extender)
{
    const uint32_t slope = EDIT_PENALTY + extender->params->base_score;
    for (uint32_t parity = 0; parity < 2; parity++) {
        for (uint32_t i = 0; i < VECTOR_BYTES / 2; i++) {
            const uint32_t k = i % 4 * 2 + parity;
            extender->sample_offsets[parity][i] =
                (int16_t)(SAMPLE_KEY_BIAS - slope * SAMPLE_INTERVAL * (k + 1) + k);
        }
    }
}

ALWAYS_INLINE U64s find_min_sample_key(const Extender *extender, U64s costs)
{
    const uint64_t even_bytes = 0x00ff00ff00ff00ff;
    const I16s *offsets = extender->sample_offsets;
    I16s keys = vector_min_16((I16s)((costs & even_bytes) * EDIT_PENALTY) + offsets[0],
                              (I16s)((costs >> 8 & even_bytes) * EDIT_PENALTY) + offsets[1]);
    keys = vector_min_16(keys, (I16s)((U64s)keys >> 32));
    return (U64s)vector_min_16(keys, (I16s)((U64s)keys >> 16)) & UINT16_MAX;
}

/* `params` is passed by value in this section: through a pointer, it would be reloaded after every
 * vector store. */
ALWAYS_INLINE void score_samples(Samples *samples, const Extender *extender, ExtendParams params,
                                 uint32_t v, const VectorColumn *deltas)
{
    const LaneBands *bands = &extender->state.current;
    const U64s costs = compute_sample_costs(deltas);
    const U64s key = find_min_sample_key(extender, costs);
    const uint64_t bias =
        SAMPLE_KEY_BIAS + ((uint64_t)params.base_score - EDIT_PENALTY) * params.stride;
    samples->costs = costs;
    samples->best_key = key;
    samples->best_score =
        vector_multiply_32(bands->top.vector[v] + bands->column.vector[v], params.base_score)
        - bands->cost.vector[v] * EDIT_PENALTY + bias - (key & ~UINT64_C(7));
}

/* Recomputes the stride in the full band for `lane_mask`. It is rare, so it is not inlined. */
[[gnu::noinline]] static void widen_bands(const VectorTile *tiles, uint64_t lane_mask,
                                          bool has_ambiguous, VectorColumn *deltas)
{
    if (has_ambiguous)
        advance_masked_bands(tiles, lane_mask, true, deltas);
    else
        advance_masked_bands(tiles, lane_mask, false, deltas);
}

/* Computes a stride in the narrow band, and again in the full band for lanes with many edits. */
ALWAYS_INLINE void advance_adaptive_bands(const Extender *extender, ExtendParams params,
                                          const VectorTile *tiles, bool has_ambiguous,
                                          VectorColumn *deltas, Samples *samples)
{
    const uint32_t vector_count = extender->vector_count;
    advance_narrow_bands(tiles, vector_count, has_ambiguous, deltas);
    uint64_t failed_lanes = 0;
    for (uint32_t v = 0; v < vector_count; v++) {
        score_samples(&samples[v], extender, params, v, &deltas[v]);
        const I64s gain = (I64s)(samples[v].best_score - extender->state.score.vector[v]);
        failed_lanes |= vector_movemask_64(gain - get_min_narrow_gain(&params)) << v * LANES_64;
    }
    failed_lanes &= extender->active_lanes;
    if (failed_lanes != 0)
        widen_bands(tiles, failed_lanes, has_ambiguous, deltas);
    while (failed_lanes != 0) {
        const uint32_t v = count_trailing_zeros(failed_lanes) / LANES_64;
        score_samples(&samples[v], extender, params, v, &deltas[v]);
        failed_lanes &= ~(make_low_mask(LANES_64) << v * LANES_64);
    }
}

ALWAYS_INLINE void copy_masked(U64s mask, LaneArray *out, const LaneArray *source, uint32_t v)
{
    out->vector[v] = vector_blend(mask, source->vector[v], out->vector[v]);
}

/* Where `score` is a new maximum, saves the band that precedes the stride. */
ALWAYS_INLINE void update_best_bands(LaneState *state, uint32_t v, U64s score)
{
    const U64s is_better = (U64s)((I64s)score > (I64s)state->best_score.vector[v]);
    state->score.vector[v] = score;
    copy_masked(is_better, &state->best_score, &state->score, v);
    copy_masked(is_better, &state->best.pv, &state->current.pv, v);
    copy_masked(is_better, &state->best.mv, &state->current.mv, v);
    copy_masked(is_better, &state->best.top, &state->current.top, v);
    copy_masked(is_better, &state->best.cost, &state->current.cost, v);
    copy_masked(is_better, &state->best.column, &state->current.column, v);
}

/* Centers the bands of vector `v` after a stride. Returns the mask of its lanes that stop. */
ALWAYS_INLINE uint64_t finish_stride(LaneState *state, ExtendParams params, uint32_t v,
                                     const VectorColumn *deltas, const Samples *samples,
                                     bool has_ambiguous)
{
    LaneBands *bands = &state->current;
    const U64s score = samples->best_score;
    const U64s column = bands->column.vector[v] + params.stride;
    update_best_bands(state, v, score);
    const I16s off_center = (I16s)((samples->best_key & 7) * SAMPLE_INTERVAL)
                            - (I16s)((U64s){} + get_center_offset(&params) - SAMPLE_INTERVAL);
    const U64s shift = (U64s)(off_center & ~(off_center >> 15));
    bands->pv.vector[v] = ~(~deltas->pv >> shift);
    bands->mv.vector[v] = deltas->mv >> shift;
    bands->cost.vector[v] += params.stride + (samples->costs << 8 >> shift & UINT8_MAX) - shift;
    bands->top.vector[v] += shift;
    bands->column.vector[v] = column;
    advance_cursors(&state->query, v, shift / 8, has_ambiguous);
    advance_cursors(&state->target, v, (U64s){} + params.stride / 8, has_ambiguous);
    return vector_movemask_64((I64s)((state->max_top.vector[v] - bands->top.vector[v])
                                     | (state->max_column.vector[v] - column)
                                     | (score + params.x_drop - state->best_score.vector[v])));
}

/* Advances every lane by one stride. Returns the mask of lanes that stop. */
ALWAYS_INLINE uint64_t advance_lanes(Extender *extender, ExtendParams params, bool has_ambiguous)
{
    const uint32_t vector_count = extender->vector_count;
    LaneState *state = &extender->state;
    VectorTile tiles[MAX_VECTORS];
    VectorColumn deltas[MAX_VECTORS];
    Samples samples[MAX_VECTORS];
    for (uint32_t v = 0; v < vector_count; v++)
        fill_tile(&tiles[v], state, v, has_ambiguous);
    if (params.min_widening_edits > 0) {
        advance_adaptive_bands(extender, params, tiles, has_ambiguous, deltas, samples);
    } else {
        advance_full_bands(tiles, vector_count, params.stride, has_ambiguous, deltas);
        for (uint32_t v = 0; v < vector_count; v++)
            score_samples(&samples[v], extender, params, v, &deltas[v]);
    }
    uint64_t stopped_lanes = 0;
    for (uint32_t v = 0; v < vector_count; v++)
        stopped_lanes |= finish_stride(state, params, v, &deltas[v], &samples[v], has_ambiguous)
                         << v * LANES_64;
    return stopped_lanes & extender->active_lanes;
}

/* ---- Lane scheduling */

static Band get_lane_band(const LaneBands *bands, uint32_t lane)
{
    return (Band){{bands->pv.lane[lane], bands->mv.lane[lane]},
                  (uint32_t)bands->top.lane[lane],
                  (uint32_t)bands->cost.lane[lane]};
}

static void init_lane_band(LaneBands *bands, uint32_t lane, Band band)
{
    bands->pv.lane[lane] = band.deltas.pv;
    bands->mv.lane[lane] = band.deltas.mv;
    bands->top.lane[lane] = band.top;
    bands->cost.lane[lane] = band.cost;
    bands->column.lane[lane] = 0;
}

static void start_lane(Extender *extender, uint32_t lane, Extension *extension)
{
    LaneState *state = &extender->state;
    const uint32_t start_row = get_start_row(extension);
    const bool has_ambiguous = has_ambiguous_bases(&extension->query, &extension->target);
    extender->extensions[lane] = extension;
    extender->active_lanes |= UINT64_C(1) << lane;
    extender->ambiguous_lanes |= (uint64_t)has_ambiguous << lane;
    extender->checkpoint_lanes |= (uint64_t)(extension->checkpoints != nullptr) << lane;
    init_lane_band(&state->current, lane, make_first_band(start_row));
    init_lane_band(&state->best, lane, make_first_band(start_row));
    state->best_score.lane[lane] = state->score.lane[lane] = 0;
    state->max_top.lane[lane] = start_row + extension->query.length - BAND_ROWS;
    state->max_column.lane[lane] = extension->target.length - extender->params->stride;
    state->checkpoint_mask.lane[lane] = get_checkpoint_interval(extender->params, extension) - 1;
    state->next_checkpoint.band[lane] = extension->checkpoints;
    const uint32_t bit_offset = get_bit_offset(&extension->target);
    state->target_shift.lane[lane] =
        extension->target.strand == STRAND_FORWARD ? bit_offset : MAX_STRIDE - bit_offset;
    start_cursor(&state->query, lane, &extension->query, start_row);
    start_cursor(&state->target, lane, &extension->target, bit_offset);
}

static void release_lane(Extender *extender, uint32_t lane)
{
    const uint64_t other_lanes = ~(UINT64_C(1) << lane);
    extender->active_lanes &= other_lanes;
    extender->ambiguous_lanes &= other_lanes;
    extender->checkpoint_lanes &= other_lanes;
    reset_cursor(&extender->state.query, lane);
    reset_cursor(&extender->state.target, lane);
}

static void queue_end_search(Extender *extender, Extension *extension, Band band, uint32_t column)
{
    EndSearchBatch *batch = &extender->end_searches;
    if (start_end_search(&batch->items[batch->count], extender->params, extension, band, column))
        batch->count++;
    while (batch->count == END_LANES)
        advance_end_searches(batch);
}

static void finish_lane(Extender *extender, uint32_t lane)
{
    const LaneState *state = &extender->state;
    Extension *extension = extender->extensions[lane];
    const Band band = get_lane_band(&state->current, lane);
    const uint32_t column = (uint32_t)state->current.column.lane[lane];
    const uint32_t best_column = (uint32_t)state->best.column.lane[lane];
    const bool is_last_best = best_column + extender->params->stride == column
                              && state->best_score.lane[lane] > 0
                              && can_end_in_band(extender->params, extension, &band, column);
    release_lane(extender, lane);
    queue_end_search(extender, extension, is_last_best ? band : get_lane_band(&state->best, lane),
                     is_last_best ? column : best_column);
}

static void move_lane(Extender *extender, uint32_t source, uint32_t destination)
{
    for (size_t i = 0; i < ARRAY_LENGTH(extender->arrays); i++)
        extender->arrays[i].lane[destination] = extender->arrays[i].lane[source];
    extender->extensions[destination] = extender->extensions[source];
    extender->active_lanes |= UINT64_C(1) << destination;
    extender->ambiguous_lanes |= (extender->ambiguous_lanes >> source & 1) << destination;
    extender->checkpoint_lanes |= (extender->checkpoint_lanes >> source & 1) << destination;
    release_lane(extender, source);
}

/* Prefetches in bursts, so that the TLB misses overlap. */
static void prefetch_pending(const Extension *pending, size_t count)
{
    if (count % PREFETCH_EXTENSIONS != 0)
        return;
    for (size_t i = PREFETCH_EXTENSIONS; i < MIN(2 * PREFETCH_EXTENSIONS, count); i++) {
        prefetch_slice(&pending[i].query, 1);
        prefetch_slice(&pending[i].target, 2);
    }
}

/* Starts pending extensions in the idle lanes. If none is pending, compacts the active lanes into
 * fewer vectors. */
static void refill_lanes(Extender *extender)
{
    while (extender->active_lanes != make_low_mask(LANE_COUNT)
           && extender->pending < extender->pending_end) {
        Extension *extension = extender->pending++;
        prefetch_pending(extension, (size_t)(extender->pending_end - extension));
        if (is_stride_in_bounds(extender->params, extension, 0, 0))
            start_lane(extender, count_trailing_zeros(~extender->active_lanes), extension);
        else
            queue_end_search(extender, extension, make_first_band(get_start_row(extension)), 0);
    }
    const uint32_t active_count = count_set_bits(extender->active_lanes);
    extender->vector_count = 2 * (uint32_t)divide_round_up(active_count, 2 * (uint64_t)LANES_64);
    while (get_bit_width(extender->active_lanes) > extender->vector_count * LANES_64)
        move_lane(extender, get_bit_width(extender->active_lanes) - 1,
                  count_trailing_zeros(~extender->active_lanes));
}

static void store_lane_checkpoints(Extender *extender)
{
    LaneState *state = &extender->state;
    uint64_t lane_mask = 0;
    for (uint32_t v = 0; v < extender->vector_count; v++) {
        const U64s offset = state->current.column.vector[v] & state->checkpoint_mask.vector[v];
        lane_mask |= vector_movemask_64((I64s)(offset - 1)) << v * LANES_64;
    }
    for (lane_mask &= extender->checkpoint_lanes; lane_mask != 0; lane_mask &= lane_mask - 1) {
        const uint32_t lane = count_trailing_zeros(lane_mask);
        Band *checkpoint = state->next_checkpoint.band[lane]++;
        prefetch_offset(checkpoint, 2 * CACHE_LINE);
        *checkpoint = get_lane_band(&state->current, lane);
    }
}

void KERNEL(run_extensions)(const ExtendParams *params, Extension *extensions, size_t count)
{
    Extender extender = {
        .params = params, .pending = extensions, .pending_end = extensions + count};
    init_sample_offsets(&extender);
    for (uint32_t lane = 0; lane < LANE_COUNT; lane++)
        release_lane(&extender, lane);
    refill_lanes(&extender);
    for (uint32_t iteration = 0; extender.active_lanes != 0; iteration++) {
        if (extender.checkpoint_lanes != 0)
            store_lane_checkpoints(&extender);
        prefetch_targets(&extender.state.target, iteration);
        uint64_t stopped_lanes = extender.ambiguous_lanes != 0
                                     ? advance_lanes(&extender, *params, true)
                                     : advance_lanes(&extender, *params, false);
        if (stopped_lanes == 0)
            continue;
        for (; stopped_lanes != 0; stopped_lanes &= stopped_lanes - 1)
            finish_lane(&extender, count_trailing_zeros(stopped_lanes));
        refill_lanes(&extender);
    }
    while (extender.end_searches.count > 0)
        advance_end_searches(&extender.end_searches);
}
