/* The search for an extension's exact end. Strides score only sampled cells and stop before the end
 * of either slice, so this search recomputes the last strides and considers every cell. */
#pragma once

#include "align/band.h"

/* An extension ends on an exact match of this length. */
constexpr uint32_t END_MATCH_LENGTH = 4;
/* A cell within END_TOLERANCE bases of a slice's end scores as if END_BONUS more bases matched. */
constexpr uint32_t END_TOLERANCE = 5;
constexpr int END_BONUS = 40;
/* The columns searched beyond the best cell, and the rows on each side of the band's center. */
constexpr uint32_t END_LOOKAHEAD = 48;
constexpr uint32_t END_RADIUS = 12;

typedef struct {
    uint32_t row, column, cost;
    int64_t score;
} Cell;

typedef struct {
    const ExtendParams *params;
    Extension *extension;
    Band band;
    uint32_t column;
    uint64_t match_ends[END_MATCH_LENGTH]; /* [n]: the rows where a match of n + 1 bases ends */
    Cell best;
} EndSearch;

/* Uses half of `base_score`, so that random matches rarely move the end into unrelated sequence. */
static inline int64_t score_end(const ExtendParams *params, const Extension *extension,
                                uint32_t row, uint32_t column, uint32_t cost)
{
    const bool is_slice_end = (row + END_TOLERANCE >= get_last_row(extension))
                              | (column + END_TOLERANCE >= extension->target.length);
    return (int64_t)(params->base_score / 2) * ((int64_t)row + column + is_slice_end * END_BONUS)
           - (int64_t)EDIT_PENALTY * cost;
}

/* Updates the best cell from the rows in `row_mask`, at `column_offset` in the current stride. */
static inline void update_best_end(EndSearch *search, uint32_t column_offset, MyersColumn deltas,
                                   uint64_t row_mask)
{
    const Band band = {deltas, search->band.top, search->band.cost + column_offset};
    const uint32_t column = search->column + column_offset;
    for (; row_mask != 0; row_mask &= row_mask - 1) {
        const uint32_t offset = count_trailing_zeros(row_mask) + 1;
        const uint32_t cost = get_band_cost(&band, offset);
        const int64_t score =
            score_end(search->params, search->extension, band.top + offset, column, cost);
        if (score > search->best.score)
            search->best = (Cell){band.top + offset, column, cost, score};
    }
}

/* Returns the mask of rows within END_RADIUS of the band's center, before a stride. */
static inline uint64_t get_center_rows(const ExtendParams *params, uint32_t column)
{
    if (column == 0)
        return make_low_mask(MIN_START_ROW + END_RADIUS);
    return make_low_mask(2 * (uint64_t)END_RADIUS) << (get_center_offset(params) - END_RADIUS);
}

/* Returns the mask of rows whose path to `column` (nonzero) ends in a match. It excludes rows that
 * may be reachable only by a gap: a row with a +1 delta may have just entered the band, and the top
 * rows may be above the narrow band. */
static inline uint64_t get_matching_rows(const ExtendParams *params, const Extension *extension,
                                         const Band *band, uint32_t column)
{
    const uint32_t start_row = get_start_row(extension);
    const uint32_t excluded_count = MAX(start_row - MIN(start_row, band->top),
                                        params->min_widening_edits > 0 ? NARROW_STEP : 0);
    return load_column_matches(extension, band->top, column - 1) & ~band->deltas.pv
           & ~make_low_mask(excluded_count);
}

/* True if a path ends in a match near the band's center. */
static inline bool can_end_in_band(const ExtendParams *params, const Extension *extension,
                                   const Band *band, uint32_t column)
{
    return (get_matching_rows(params, extension, band, column) & get_center_rows(params, column))
           != 0;
}

/* Sets the extension's end to the best cell so far. Returns true if another stride follows. */
static inline bool commit_best_end(const EndSearch *search, bool can_improve)
{
    Extension *extension = search->extension;
    extension->end = (Endpoint){search->best.row - get_start_row(extension), search->best.column,
                                search->best.cost};
    if (!can_improve || search->column >= extension->target.length
        || search->band.top >= get_last_row(extension))
        return false;
    store_checkpoint(search->params, extension, search->band, search->column);
    return true;
}

/* Starts the search, and returns true if a stride follows. `band` precedes the best-scoring stride,
 * or follows it if that was the last stride and can_end_in_band() is true.
 *
 * A band does not record earlier matches, so its local minima are assumed to end a match of
 * END_MATCH_LENGTH, provided that their last bases match. If no cell near the center qualifies, as
 * in AT-rich sequence, any match in this column or the next is accepted. */
static inline bool start_end_search(EndSearch *search, const ExtendParams *params,
                                    Extension *extension, Band band, uint32_t column)
{
    const uint32_t offset = column == 0 ? get_start_row(extension) : get_center_offset(params);
    Cell best = {band.top + offset, column, get_band_cost(&band, offset), 0};
    best.score = score_end(params, extension, best.row, column, best.cost);
    uint64_t ends = band.deltas.mv & ~(band.deltas.mv >> 1);
    uint64_t central = UINT64_MAX;
    if (column > 0) {
        const uint64_t matching = get_matching_rows(params, extension, &band, column);
        central = matching & get_center_rows(params, column);
        ends = (ends & central) != 0 ? ends & central : central != 0 ? central : matching;
        best.score = matching != 0 ? INT64_MIN : best.score;
    }
    search->params = params;
    search->extension = extension;
    search->band = band;
    search->column = column;
    search->best = best;
    update_best_end(search, 0, band.deltas, ends);
    for (uint32_t n = 0; n < END_MATCH_LENGTH; n++)
        search->match_ends[n] = central == 0 && n + 1 < END_MATCH_LENGTH ? UINT64_MAX : ends;
    return commit_best_end(search, true);
}

/* Returns the columns of the next stride, which is shorter at the target's end. */
static inline uint32_t count_search_columns(const EndSearch *search)
{
    return MIN(search->params->stride, search->extension->target.length - search->column);
}

/* Completes a stride. `deltas` and `search->match_ends` must describe its last column. Returns true
 * if another stride follows. */
static inline bool finish_search_stride(EndSearch *search, MyersColumn deltas)
{
    const ExtendParams *params = search->params;
    const Extension *extension = search->extension;
    Band *band = &search->band;
    update_best_end(search, count_search_columns(search), deltas,
                    search->match_ends[END_MATCH_LENGTH - 1]);
    search->column += params->stride;
    /* Near the query's end, a better cell is at most the remaining rows and a short gap away. */
    const uint32_t remaining_rows = get_last_row(extension) - search->best.row;
    const uint32_t lookahead = MIN(2 * remaining_rows, END_LOOKAHEAD);
    if (search->column >= MIN(extension->target.length, search->best.column + lookahead))
        return commit_best_end(search, false);
    *band = (Band){deltas, band->top, band->cost + params->stride};
    const uint32_t shift = center_band(params, band);
    for (uint32_t n = 0; n < END_MATCH_LENGTH; n++)
        search->match_ends[n] >>= shift;
    return commit_best_end(search, true);
}
