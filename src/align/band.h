/* Scalar operations on the band of align/extend.h. */
#pragma once

#include "align/extend.h"

/* Centering considers only every eighth row. */
constexpr uint32_t SAMPLE_INTERVAL = 8;
constexpr uint32_t NARROW_ROWS = BAND_ROWS / 2;
/* The narrow band moves down 8 rows every 8 columns. */
constexpr uint32_t NARROW_STEP = 8;
constexpr uint32_t MIN_START_ROW = NARROW_ROWS / 2 - SAMPLE_INTERVAL / 2;

/* Returns the bases between the preceding byte boundary and the slice's start. */
static inline uint32_t get_bit_offset(const DnaSlice *slice)
{
    return (slice->start - slice->dna->length * slice->strand) % 8;
}

/* Returns the row of the query's start: near the center of the first narrow band, and such that row
 * 0 is on a byte boundary. */
static inline uint32_t get_start_row(const Extension *extension)
{
    return MIN_START_ROW + (get_bit_offset(&extension->query) - MIN_START_ROW) % 8;
}

static inline uint32_t get_last_row(const Extension *extension)
{
    return get_start_row(extension) + extension->query.length;
}

/* A row above `start_row` costs its distance from it, so no optimal path uses that row. */
static inline Band make_first_band(uint32_t start_row)
{
    return (Band){{~make_low_mask(start_row), make_low_mask(start_row)}, 0, start_row};
}

/* Returns the offset in the band of the best cell before a stride. The diagonal through that cell
 * crosses the band's center in the middle of the stride. */
static inline uint32_t get_center_offset(const ExtendParams *params)
{
    return (BAND_ROWS - params->stride) / 2;
}

static inline int64_t score_cell(const ExtendParams *params, uint32_t row, uint32_t column,
                                 uint32_t cost)
{
    return (int64_t)params->base_score * ((int64_t)row + column) - (int64_t)EDIT_PENALTY * cost;
}

/* Returns the cost of row `band->top + offset`. */
static inline uint32_t get_band_cost(const Band *band, uint32_t offset)
{
    return band->cost + (uint32_t)sum_deltas(band->deltas, offset);
}

/* Stores the band before the stride that starts at `column`, if that column has a checkpoint. */
static inline void store_checkpoint(const ExtendParams *params, const Extension *extension,
                                    Band band, uint32_t column)
{
    if (extension->checkpoints != nullptr
        && (column & (get_checkpoint_interval(params, extension) - 1)) == 0)
        extension->checkpoints[get_checkpoint_index(params, extension, column)] = band;
}

/* True if the stride at `top` and `column` is within both slices. */
static inline bool is_stride_in_bounds(const ExtendParams *params, const Extension *extension,
                                       uint32_t top, uint32_t column)
{
    return top + BAND_ROWS <= get_last_row(extension)
           && column + params->stride <= extension->target.length;
}

/* The bases of one stride. Rows beyond the query's end are marked as ambiguous. */
typedef struct {
    DnaWord query, target;
} Tile;

static inline Tile load_tile(const Extension *extension, uint32_t top, uint32_t column)
{
    Tile tile = {load_slice_word(&extension->query, (int64_t)top - get_start_row(extension)),
                 load_slice_word(&extension->target, column)};
    tile.query.ambiguous |= ~make_low_mask(get_last_row(extension) - top);
    return tile;
}

/* Returns one bit per row of the tile that matches its `column`. */
static inline uint64_t get_tile_matches(const Tile *tile, uint32_t column)
{
    const DnaWord base = {-(tile->target.low >> column & 1), -(tile->target.high >> column & 1),
                          -(tile->target.ambiguous >> column & 1)};
    return ~find_mismatches(tile->query, base);
}

/* get_tile_matches() for a single column, with one bit reversal in place of load_tile()'s six. */
static inline uint64_t load_column_matches(const Extension *extension, uint32_t top,
                                           uint32_t column)
{
    const DnaSlice *query = &extension->query;
    const DnaWord rows = load_stored_slice_word(query, (int64_t)top - get_start_row(extension));
    const SliceReader target = make_slice_reader(&extension->target);
    if (target.has_ambiguous && get_slice_bit(&target, PLANE_AMBIGUOUS, column))
        return 0;
    const uint64_t low = get_slice_bit(&target, PLANE_LOW, column);
    const uint64_t high =
        get_slice_bit(&target, PLANE_HIGH, column) ^ query->strand ^ extension->target.strand;
    const uint64_t stored = ~find_mismatches(rows, (DnaWord){-low, -high, 0});
    return (stored ^ ((stored ^ reverse_bits(stored)) & -(uint64_t)query->strand))
           & make_low_mask(get_last_row(extension) - top);
}

/* Returns the rows of the full band above the narrow band, in `column` of a stride. */
static inline uint32_t get_narrow_offset(uint32_t column)
{
    return (column + NARROW_STEP / 2) / NARROW_STEP * NARROW_STEP;
}

/* Advances the full band from `column` by `column_count` columns, without centering it. */
static inline void advance_band(const Extension *extension, Band *band, uint32_t column,
                                uint32_t column_count)
{
    const Tile tile = load_tile(extension, band->top, column);
    for (uint32_t i = 0; i < column_count; i++)
        (void)advance_myers(&band->deltas, get_tile_matches(&tile, i), MYERS_FIRST_ROW);
    band->cost += column_count;
}

/* Returns the offset in the band of the best sampled cell. Ties go to the smallest offset. */
static inline uint32_t find_best_sample(const ExtendParams *params, const Band *band)
{
    /* Scores are multiples of SAMPLE_INTERVAL, so one key contains the score and the sample. */
    int32_t min_key = INT32_MAX;
#pragma GCC unroll 8
    for (uint32_t sample = 0; sample < BAND_ROWS / SAMPLE_INTERVAL; sample++) {
        const uint32_t offset = (sample + 1) * SAMPLE_INTERVAL;
        const int32_t key = EDIT_PENALTY * sum_deltas(band->deltas, offset)
                            - (int32_t)(params->base_score * offset - sample);
        min_key = MIN(key, min_key);
    }
    return ((uint32_t)min_key % SAMPLE_INTERVAL + 1) * SAMPLE_INTERVAL;
}

/* Returns the minimum score change of a stride with fewer than `min_widening_edits` edits. */
static inline int64_t get_min_narrow_gain(const ExtendParams *params)
{
    return 2 * (int64_t)params->base_score * params->stride
           - (int64_t)EDIT_PENALTY * params->min_widening_edits + 1;
}

/* Moves the band down until its best sample is at get_center_offset(). Returns the rows moved. */
static inline uint32_t center_band(const ExtendParams *params, Band *band)
{
    const uint32_t best = find_best_sample(params, band);
    const uint32_t shift = (best - MIN(best, get_center_offset(params))) % BAND_ROWS;
    band->cost = get_band_cost(band, shift);
    band->top += shift;
    band->deltas = (MyersColumn){~(~band->deltas.pv >> shift), band->deltas.mv >> shift};
    return shift;
}
