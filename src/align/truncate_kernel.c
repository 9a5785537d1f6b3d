/* Scalar code, compiled as a kernel for the popcount instruction: each stride uses it 16 times. */
#include "align/band.h"
#include "util/vector.h"

/* Restarts at a multiple of SPARSE_CHECKPOINT_INTERVAL even if a later checkpoint exists, so that
 * the edit count does not depend on `is_traced`. */
bool KERNEL(truncate_extension)(const ExtendParams *params, Extension *extension,
                                uint32_t query_length, uint32_t target_length)
{
    const uint32_t row = get_start_row(extension) + query_length;
    const uint32_t first_column = (target_length - 1) & -SPARSE_CHECKPOINT_INTERVAL;
    Band new_checkpoints[SPARSE_CHECKPOINT_INTERVAL / MIN_STRIDE];
    Band band = extension->checkpoints[get_checkpoint_index(params, extension, first_column)];
    uint32_t stride_count = 0;
    uint32_t column = first_column;
    for (; column + params->stride < target_length && band.top < row; column += params->stride) {
        advance_band(extension, &band, column, params->stride);
        (void)center_band(params, &band);
        new_checkpoints[stride_count++] = band;
    }
    if (band.top >= row || row > band.top + BAND_ROWS)
        return false;
    advance_band(extension, &band, column, target_length - column);
    const uint32_t edits = get_band_cost(&band, row - band.top);
    if (edits > extension->end.edits)
        return false;
    for (uint32_t i = 0; i < stride_count; i++)
        store_checkpoint(params, extension, new_checkpoints[i],
                         first_column + (i + 1) * params->stride);
    extension->end = (Endpoint){query_length, target_length, edits};
    return true;
}
