/* Kernels that scan a row's differences: error counts, site marks and observed alleles. */
#include "pileup/pileup_lanes.h"
#include "pileup/sites.h"

/* For each difference of a chunk. */
typedef struct {
    Chunk shared; /* the rows with the same change, including this one */
    Chunk depth;
} ColumnCounts;

ALWAYS_INLINE void gather_column_counts(const Pileup *pileup, Span chunk, ColumnCounts *counts)
{
    for (uint32_t i = 0; i < get_span_length(chunk); i += LANES_32) {
        const DifferenceLanes lanes =
            load_differences(&pileup->differences, chunk.start + i, chunk.end);
        store_lanes(counts->shared.values + i,
                    get_change_indices(lanes.position, lanes.left_shift, lanes.error_kind));
    }
    const int32_t *positions = pileup->differences.positions.items + chunk.start;
    const uint16_t *change_counts = pileup->change_counts.items;
    const int32_t *depths = pileup->depths.items;
    for (size_t i = 0; i < get_span_length(chunk); i++) {
        counts->shared.values[i] = change_counts[counts->shared.values[i]];
        counts->depth.values[i] = depths[positions[i]];
    }
}

/* A rare difference is an error of the row, and one in over 3/4 of the rows is an error of the
 * query, so a variant counts as neither. A gap in an error-prone homopolymer is always an error. */
uint32_t KERNEL(count_row_errors)(const Pileup *pileup, Span range, ErrorCounts *counts)
{
    const int32_t min_error_prone_kind =
        (int32_t)get_gap_error_kind(false, MIN_ERROR_PRONE_HOMOPOLYMER);
    uint32_t error_count = 0;
    for (uint32_t start = range.start; start < range.end; start += CHUNK_SIZE) {
        const Span chunk = get_chunk_range(start, range.end);
        ColumnCounts columns;
        gather_column_counts(pileup, chunk, &columns);
        Chunk indices;
        uint32_t count = 0;
        for (uint32_t i = 0; i < get_span_length(chunk); i += LANES_32) {
            const DifferenceLanes lanes =
                load_differences(&pileup->differences, start + i, chunk.end);
            const uint64_t valid = make_low_mask(get_span_length(chunk) - i);
            /* The mask prevents overflow in the uninitialized lanes past the chunk's end. */
            const I32s shared = load_lanes(columns.shared.values + i) & UINT16_MAX;
            const U32s depth = (U32s)load_lanes(columns.depth.values + i);
            const uint64_t query_errors =
                vector_compare_less_32((I32s)(3 * depth), 4 * shared) & valid;
            const uint64_t rare =
                vector_compare_less_32(shared, (I32s)(2 + depth / RARE_DEPTH_DIVISOR));
            const uint64_t error_prone = get_mask_bits(lanes.error_kind >= min_error_prone_kind);
            const uint64_t row_errors = (rare | (error_prone & ~query_errors)) & valid;
            const I32s is_long = lanes.is_gap & (lanes.length > 1);
            store_lanes(indices.values + count,
                        vector_compress_32(2 * lanes.error_kind + (1 & is_long), row_errors));
            count += count_set_bits(row_errors);
            counts->query_count += count_set_bits(query_errors);
        }
        for (size_t i = 0; i < count; i++)
            counts->by_kind[(uint32_t)indices.values[i] / 2][indices.values[i] & 1]++;
        error_count += count;
    }
    return error_count;
}

/* Returns a bit for each difference of `chunk` that may belong to a variant: a long gap, or a
 * change whose row count exceeds twice its errors, and by three standard deviations. */
static uint64_t select_candidates(const Pileup *pileup, Span chunk, MarkFilter filter)
{
    const Differences *differences = &pileup->differences;
    ColumnCounts columns;
    gather_column_counts(pileup, chunk, &columns);
    alignas(VECTOR_BYTES) float rates[CHUNK_SIZE];
    for (size_t i = 0; i < get_span_length(chunk); i++)
        rates[i] = filter.error_rates[differences->contexts.items[chunk.start + i].error_kind];
    uint64_t selected = 0;
    for (uint32_t i = 0; i < get_span_length(chunk); i += LANES_32) {
        const uint32_t first = chunk.start + i;
        const DifferenceLanes lanes = load_differences(differences, first, chunk.end);
        const I32s index = vector_get_lane_indices() + (int32_t)first;
        const I32s shared = load_lanes(columns.shared.values + i);
        const F32s expected = (F32s)(load_lanes(rates + i) & (index < (int32_t)chunk.end))
                              * __builtin_convertvector(load_lanes(columns.depth.values + i), F32s);
        const F32s excess = __builtin_convertvector(shared, F32s) - 1 - expected;
        const I32s is_shared = (shared >= (int32_t)MIN_ALLELE_READS) & (excess > expected)
                               & (excess * excess >= 9 * expected);
        const I32s is_long = lanes.is_gap & (lanes.length >= MIN_GAP_FRAGMENT);
        selected |= get_mask_bits(is_shared | (is_long & -(int32_t)filter.has_long_gaps)) << i;
    }
    return selected;
}

void KERNEL(mark_differences)(const Pileup *pileup, const PileupRow *row, MarkFilter filter,
                              int32_t *deltas)
{
    int32_t marked_end = (int32_t)row->span.start;
    for (uint32_t start = row->differences.start; start < row->differences.end;
         start += CHUNK_SIZE) {
        const Span chunk = get_chunk_range(start, row->differences.end);
        const uint64_t selected =
            (filter.error_rates != nullptr ? select_candidates(pileup, chunk, filter) : UINT64_MAX)
            & make_low_mask(get_span_length(chunk));
        Chunk starts;
        Chunk ends;
        uint32_t count = 0;
        for (uint32_t i = 0; i < get_span_length(chunk); i += LANES_32) {
            const DifferenceLanes lanes =
                load_differences(&pileup->differences, start + i, chunk.end);
            const uint64_t lane_bits = selected >> i & make_low_mask(LANES_32);
            const I32s radius =
                vector_min_32(lanes.length & lanes.is_gap, broadcast_value(MAX_GAP_RADIUS));
            const I32s left = lanes.position - vector_max_32(lanes.left_shift + 1, radius);
            const I32s right = vector_min_32(lanes.position + lanes.query_length
                                                 + vector_max_32(lanes.right_shift + 1, radius),
                                             broadcast_value((int32_t)row->span.end));
            store_lanes(starts.values + count, vector_compress_32(left, lane_bits));
            store_lanes(ends.values + count, vector_compress_32(right, lane_bits));
            count += count_set_bits(lane_bits);
        }
        for (size_t i = 0; i < count; i++) {
            deltas[MAX(starts.values[i], marked_end)]++;
            marked_end = MAX(ends.values[i], marked_end);
            deltas[marked_end]--;
        }
    }
}

ALWAYS_INLINE uint64_t test_mark_counts(I32s counts, I32s depths, int32_t percent)
{
    const I32s min_count =
        vector_min_32(vector_max_32(depths, broadcast_value(1)), broadcast_value(2));
    return ~(vector_compare_less_32(counts, min_count)
             | vector_compare_less_32(100 * counts, percent * depths))
           & make_low_mask(LANES_32);
}

void KERNEL(apply_mark_thresholds)(const Pileup *pileup, int32_t core_percent, int32_t edge_percent,
                                   Sites *sites)
{
    const int32_t *deltas = sites->mark_deltas.items;
    const int32_t *depths = pileup->depths.items;
    I32s carry = {};
    for (size_t word = 0; word < sites->cores.count; word++) {
        uint64_t cores = 0;
        uint64_t edges = 0;
#pragma GCC unroll 4
        for (uint32_t bit = 0; bit < 64; bit += LANES_32) {
            const size_t position = 64 * word + bit;
            const I32s sums = vector_prefix_sum(load_lanes(deltas + position));
            const I32s counts = carry + sums;
            carry += vector_broadcast_last(sums);
            cores |= test_mark_counts(counts, load_lanes(depths + position), core_percent) << bit;
            edges |= test_mark_counts(counts, load_lanes(depths + position), edge_percent) << bit;
        }
        sites->cores.items[word] |= cores;
        sites->edges.items[word] |= edges;
    }
}

/* Counts the leading `positions` below `limit`. The row's end sentinel terminates the scan. */
ALWAYS_INLINE uint32_t count_positions_below(const int32_t *positions, I32s limit)
{
    uint32_t count = count_trailing_zeros(~vector_compare_less_32(load_lanes(positions), limit));
    for (uint32_t step = count; __builtin_expect(step == LANES_32, 0); count += step)
        step = count_trailing_zeros(~vector_compare_less_32(load_lanes(positions + count), limit));
    return count;
}

/* Returns 32 bases of each plane from `offset` on, in forward-strand order; the low plane is in the
 * low half. It is branch-free, since the strand is unpredictable. */
ALWAYS_INLINE uint64_t load_stored_bases(const StrandPlanes *planes, uint32_t offset)
{
    constexpr uint64_t prefetch_distance = 32;
    const uint64_t reverse = -(uint64_t)planes->is_reverse;
    const int64_t first =
        (int64_t)((offset ^ reverse) + ((planes->length - UINT64_C(31)) & reverse));
    const int64_t prefetch_byte = (first >> 3) + (int64_t)(prefetch_distance ^ reverse);
    prefetch_offset(planes->low, prefetch_byte);
    prefetch_offset(planes->high, prefetch_byte);
    return (uint32_t)load_plane_bits(planes->low, first)
           | load_plane_bits(planes->high, first) << 32;
}

/* Sets `keys` to up to KEY_BASES bases of each observation, after its first `skip_count`. Bit
 * `length` is set as well, so that different lengths give different keys. */
ALWAYS_INLINE void load_partial_keys(const Pileup *pileup, const Observation *observations,
                                     size_t count, uint32_t skip_count, uint64_t keys[CHUNK_SIZE])
{
    alignas(VECTOR_BYTES) uint64_t lengths[CHUNK_SIZE]; /* the sign bit marks the reverse strand */
    for (size_t i = 0; i < count; i++) {
        const StrandPlanes *planes = &get_row(pileup, observations[i].row_index)->planes;
        const uint32_t skipped = MIN(skip_count, observations[i].length);
        keys[i] = load_stored_bases(planes, observations[i].offset + skipped);
        lengths[i] =
            MIN(observations[i].length - skipped, KEY_BASES) | (uint64_t)planes->is_reverse << 63;
    }
    for (size_t i = 0; i < count; i += LANES_64) {
        const U64s stored = (U64s)vector_load(keys + i);
        const U64s length = (U64s)vector_load(lengths + i);
        const U64s reversed =
            (U64s)vector_reverse_bits_32((U32s)stored) ^ (uint64_t)UINT32_MAX << 32;
        const U64s bases = vector_blend((U64s)((I64s)length < 0), reversed, stored);
        const U64s end_bit = 1 << (length & KEY_BASES);
        vector_store(keys + i, (U8s)((bases & ((end_bit - 1) | (end_bit - 1) << 32)) | end_bit));
    }
}

static void compute_keys(const Pileup *pileup, Observation *observations, size_t count)
{
    alignas(VECTOR_BYTES) uint64_t keys[CHUNK_SIZE];
    uint32_t max_length = 0;
    load_partial_keys(pileup, observations, count, 0, keys);
    for (size_t i = 0; i < count; i++) {
        observations[i].key = keys[i];
        max_length = MAX(max_length, observations[i].length);
    }
    for (uint32_t skip_count = KEY_BASES; skip_count < max_length; skip_count += KEY_BASES) {
        load_partial_keys(pileup, observations, count, skip_count, keys);
        for (size_t i = 0; i < count; i++) {
            if (skip_count < observations[i].length)
                observations[i].key = hash_word(keys[i], observations[i].key);
        }
    }
}

size_t KERNEL(load_observations)(const Pileup *pileup, Site *site, bool includes_other_haplotypes,
                                 Observation *observations)
{
    const Differences differences = pileup->differences;
    const int32_t *positions = differences.positions.items;
    const Span span = site->span;
    const I32s start = broadcast_value((int32_t)span.start);
    const I32s end = broadcast_value((int32_t)span.end);
    RowCursor *const cursors_end = site->cursors.items + site->cursors.count;
    size_t count = 0;
    for (RowCursor *cursor = site->cursors.items; cursor < cursors_end; cursor++) {
        if (cursor->is_other_haplotype > includes_other_haplotypes)
            continue;
        const size_t previous = cursor->next_difference;
        const size_t first = previous + count_positions_below(positions + previous, start);
        const size_t next = previous + count_positions_below(positions + previous, end);
        /* The hardware prefetcher cannot track one stream per row. */
        prefetch_offset(positions + next, 2 * CACHE_LINE);
        prefetch_offset(differences.offsets.items + next, CACHE_LINE);
        cursor->next_difference = (uint32_t)next;
        Observation *observation = &observations[count++];
        observation->row_index = cursor->row_index;
        observation->offset = compute_row_offset(&differences, first, span.start);
        observation->length =
            compute_row_offset(&differences, next, span.end) - observation->offset;
    }
    for (size_t first = 0; first < count; first += CHUNK_SIZE)
        compute_keys(pileup, observations + first, MIN(count - first, CHUNK_SIZE));
    return count;
}
