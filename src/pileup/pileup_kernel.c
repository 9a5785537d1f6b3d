/* Converts a row's CIGAR to differences with their sequence contexts. */
#include "pileup/pileup_lanes.h"

/* Loads the operations from `index` on. Lanes past the last hold matches of length 0. */
ALWAYS_INLINE I32s load_ops(CigarView cigar, size_t index)
{
    if (index + LANES_32 > cigar.count) {
        int32_t tail[LANES_32] = {};
        for (size_t lane = 0; index + lane < cigar.count; lane++)
            tail[lane] = (int32_t)get_view_op(cigar, index + lane).word;
        return load_lanes(tail);
    }
    const I32s ops =
        cigar.is_reversed
            ? (I32s)vector_permute_32((U32s)vector_load(cigar.ops + cigar.count - index - LANES_32),
                                      (U32s)(LANES_32 - 1 - vector_get_lane_indices()))
            : load_lanes(cigar.ops + index);
    return ops ^ (ops >> 1 & (int32_t)cigar.is_transposed);
}

/* Writes the edits of `cigar` from index `first`, then the end sentinel; returns its index. */
static uint32_t list_edits(Differences *differences, uint32_t first, CigarView cigar)
{
    int32_t *positions = differences->positions.items;
    int32_t *offsets = differences->offsets.items;
    CigarOp *edits = differences->ops.items;
    I32s position = broadcast_value(positions[first - 1]);
    I32s offset = broadcast_value(offsets[first - 1]);
    uint32_t end = first;
    for (size_t i = 0; i < cigar.count; i += LANES_32) {
        const I32s ops = load_ops(cigar, i);
        const I32s type = ops & 3;
        const I32s query_length = ops >> 2 & (type != CIGAR_INS);
        const I32s row_length = ops >> 2 & (type != CIGAR_DEL);
        const I32s end_position = position + vector_prefix_sum(query_length);
        const I32s end_offset = offset + vector_prefix_sum(row_length);
        const uint64_t is_edit = vector_compare_less_32(broadcast_value(CIGAR_EQUAL), type);
        store_lanes(positions + end, vector_compress_32(end_position - query_length, is_edit));
        store_lanes(offsets + end, vector_compress_32(end_offset - row_length, is_edit));
        store_lanes(edits + end, vector_compress_32(ops, is_edit));
        end += count_set_bits(is_edit);
        position = vector_broadcast_last(end_position);
        offset = vector_broadcast_last(end_offset);
    }
    positions[end] = position[0];
    offsets[end] = offset[0];
    return end;
}

/* For each difference of a chunk, 32 forward-strand bases of one sequence. They start at a byte
 * boundary, 8 to 15 bases before the difference. */
typedef struct {
    Chunk start; /* of the difference */
    Chunk low, high;
} Flanks;

ALWAYS_INLINE void gather_flanks(StrandPlanes planes, size_t count, Flanks *flanks)
{
    for (size_t i = 0; i < count; i++) {
        const ptrdiff_t byte = (flanks->start.values[i] >> 3) - 1;
        memcpy(&flanks->low.values[i], planes.low + byte, sizeof(int32_t));
        memcpy(&flanks->high.values[i], planes.high + byte, sizeof(int32_t));
    }
}

typedef struct {
    U32s low, high;
    U32s first_bit; /* of the difference */
} FlankLanes;

ALWAYS_INLINE FlankLanes load_flanks(const Flanks *flanks, uint32_t index)
{
    return (FlankLanes){(U32s)load_lanes(flanks->low.values + index),
                        (U32s)load_lanes(flanks->high.values + index),
                        (U32s)(load_lanes(flanks->start.values + index) & 7) + 8};
}

/* Returns the code of the first base of each difference. */
ALWAYS_INLINE I32s get_base_codes(FlankLanes flanks)
{
    return (I32s)((flanks.low >> flanks.first_bit & 1) + 2 * (flanks.high >> flanks.first_bit & 1));
}

typedef struct {
    I32s left, right;
    I32s is_truncated; /* mask: the repeat extends beyond the 32 bases of Flanks */
} ShiftLanes;

/* The vector form of get_gap_shift_range. A deleted sequence is read from `query`, and an inserted
 * one from `row`. */
ALWAYS_INLINE ShiftLanes compute_shifts(const DifferenceLanes *lanes, FlankLanes query,
                                        FlankLanes row, bool is_reverse)
{
    const U32s low = vector_select((U32s)lanes->is_insertion, row.low, query.low);
    const U32s high = vector_select((U32s)lanes->is_insertion, row.high, query.high);
    const U32s first_bit = vector_select((U32s)lanes->is_insertion, row.first_bit, query.first_bit);
    const U32s period = (U32s)vector_min_32(lanes->length, broadcast_value(31));
    const U32s mismatches = (low ^ low >> period) | (high ^ high >> period);
    const I32s before = (I32s)(mismatches & ~(UINT32_MAX << first_bit));
    const I32s after = (I32s)((mismatches & UINT32_MAX >> period) >> first_bit);
    const I32s left = (I32s)first_bit - 1 - vector_find_highest_bit(before);
    const I32s right = vector_find_highest_bit(after & -after);
    const I32s is_swapped = lanes->is_insertion & -(int32_t)is_reverse;
    return (ShiftLanes){vector_select(is_swapped, right, left) & lanes->is_gap,
                        vector_select(is_swapped, left, right) & lanes->is_gap,
                        ((before == 0) | (after == 0)) & lanes->is_gap};
}

/* Recomputes the lanes in `lane_bits` with scalar code. `planes` holds the query and the row. */
static void measure_long_repeats(const StrandPlanes planes[2], const Differences *differences,
                                 uint32_t first, uint64_t lane_bits, ShiftLanes *shifts)
{
    for (; lane_bits != 0; lane_bits &= lane_bits - 1) {
        const uint32_t lane = count_trailing_zeros(lane_bits);
        const CigarOp gap = differences->ops.items[first + lane];
        const bool is_insertion = get_op_type(gap) == CIGAR_INS;
        const int32_t *starts =
            is_insertion ? differences->offsets.items : differences->positions.items;
        const Span shift = get_gap_shift_range(&planes[is_insertion],
                                               (uint32_t)starts[first + lane], get_op_length(gap));
        shifts->left[lane] = (int32_t)shift.start;
        shifts->right[lane] = (int32_t)shift.end;
    }
}

/* The vector form of get_gap_error_kind, for gaps with `shift` other equivalent positions. */
ALWAYS_INLINE I32s get_gap_error_kinds(I32s is_insertion, I32s shift)
{
    constexpr int32_t min_grouped = MIN_GROUPED_HOMOPOLYMER;
    const I32s length = shift + (1 & ~is_insertion);
    const I32s grouped_class = vector_min_32(min_grouped + ((length - min_grouped) >> 2),
                                             broadcast_value(HOMOPOLYMER_CLASS_COUNT - 1));
    return (int32_t)FIRST_GAP_KIND + (1 & is_insertion) + 2 * vector_min_32(length, grouped_class);
}

/* Sets the contexts of the differences `chunk`, and adds them to `change_counts`. */
static void compute_contexts(Pileup *pileup, const PileupRow *row, Span chunk)
{
    Differences *differences = &pileup->differences;
    const StrandPlanes planes[] = {get_strand_planes(&pileup->query, STRAND_FORWARD), row->planes};
    const bool is_reverse = planes[1].is_reverse;
    const uint32_t count = get_span_length(chunk);
    Flanks flanks[2];
    for (uint32_t i = 0; i < count; i += LANES_32) {
        const DifferenceLanes lanes = load_differences(differences, chunk.start + i, chunk.end);
        /* The first base of a mismatch operation determines its kind. On the reverse strand, the
         * end offset gives the forward-strand start. */
        const I32s end_offset =
            lanes.offset + vector_select(lanes.is_gap, lanes.row_length, broadcast_value(1));
        store_lanes(flanks[0].start.values + i, lanes.position);
        store_lanes(flanks[1].start.values + i,
                    is_reverse ? (int32_t)planes[1].length - end_offset : lanes.offset);
    }
    gather_flanks(planes[0], count, &flanks[0]);
    gather_flanks(planes[1], count, &flanks[1]);
    Chunk indices;
    for (uint32_t i = 0; i < count; i += LANES_32) {
        const DifferenceLanes lanes = load_differences(differences, chunk.start + i, chunk.end);
        const FlankLanes query_flanks = load_flanks(&flanks[0], i);
        const FlankLanes row_flanks = load_flanks(&flanks[1], i);
        ShiftLanes shifts = compute_shifts(&lanes, query_flanks, row_flanks, is_reverse);
        const uint64_t truncated = get_mask_bits(shifts.is_truncated) & make_low_mask(count - i);
        if (truncated != 0)
            measure_long_repeats(planes, differences, chunk.start + i, truncated, &shifts);
        const I32s left = vector_min_32(shifts.left, lanes.position - (int32_t)row->span.start);
        const I32s kind = vector_select(
            lanes.is_gap, get_gap_error_kinds(lanes.is_insertion, left + shifts.right),
            get_base_codes(query_flanks) ^ get_base_codes(row_flanks) ^ 2 * is_reverse);
        store_lanes(differences->contexts.items + chunk.start + i,
                    (I32s)((U32s)left | (U32s)shifts.right << 8 | (U32s)kind << 16));
        store_lanes(indices.values + i, get_change_indices(lanes.position, left, kind));
    }
    uint16_t *counts = pileup->change_counts.items;
    for (size_t i = 0; i < count; i++)
        counts[indices.values[i]] += counts[indices.values[i]] < UINT16_MAX;
}

void KERNEL(list_differences)(Pileup *pileup, PileupRow *row, CigarView cigar)
{
    const uint32_t end = list_edits(&pileup->differences, row->differences.start, cigar);
    row->differences.end = end;
    for (uint32_t start = row->differences.start; start < end; start += CHUNK_SIZE)
        compute_contexts(pileup, row, get_chunk_range(start, end));
}

void KERNEL(compute_prefix_sums)(int32_t *values, size_t count)
{
    I32s carry = {};
    for (size_t i = 0; i < count; i += LANES_32) {
        const I32s sums = vector_prefix_sum(load_lanes(values + i));
        store_lanes(values + i, carry + sums);
        carry += vector_broadcast_last(sums);
    }
}
