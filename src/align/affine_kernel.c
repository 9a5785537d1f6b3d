/* realign_affine_gaps(): Gotoh's recurrence for each cluster of indels, by anti-diagonals.
 *
 * A mismatch costs as much as two gap bases, so the cost of a global alignment is a constant minus
 * twice the score MATCH_SCORE * matches - GAP_OPEN_PENALTY * gaps. That score needs no term for gap
 * length, and some optimal path takes every match that it meets. */
#include "align/refine.h"
#include "util/vector.h"

static_assert(AFFINE_MISMATCH_COST == 2 * AFFINE_GAP_EXTEND_COST);
constexpr int16_t MATCH_SCORE = AFFINE_MISMATCH_COST / 2;
constexpr int16_t GAP_OPEN_PENALTY = AFFINE_GAP_OPEN_COST / 2;

/* A match of MIN_SEPARATOR_LENGTH separates two clusters. Random matches inside a long gap are
 * longer, so the required length grows, up to MAX_SEPARATOR_LENGTH, by one for every
 * DRIFT_PER_SEPARATOR_BASE diagonals that the DRIFT_OPS operations on each side cross. */
constexpr uint32_t MIN_SEPARATOR_LENGTH = 6;
constexpr int32_t MAX_SEPARATOR_LENGTH = 20;
constexpr uint32_t DRIFT_PER_SEPARATOR_BASE = 4;
constexpr size_t DRIFT_OPS = 16;
/* The band's margin grows with a gap, because its random matches contain errors too. */
constexpr int32_t DIAGONALS_PER_MARGIN = 12;

/* Limits the memory of one cluster. */
constexpr size_t MAX_CELLS = 1 << 20;
/* Cells outside the matrix start at 0 and the first cell at ORIGIN_SCORE. Within this many
 * anti-diagonals, the former stay below the latter, and no score overflows. */
constexpr uint32_t MAX_ANTIDIAGONALS = 10'000;
constexpr int16_t ORIGIN_SCORE = 16'000;

/* A lane covers two diagonals, alternately. A band has NARROW_LANES, which stay in registers, or a
 * multiple of WIDE_LANE_MULTIPLE. Neither depends on the instruction set. */
constexpr int32_t NARROW_LANES = 8;
constexpr int32_t WIDE_LANE_MULTIPLE = 32;
constexpr int32_t WIDE_LANES = VECTOR_BYTES / 2;

typedef int16_t NarrowScores __attribute__((vector_size(2 * NARROW_LANES)));
typedef int8_t NarrowBytes __attribute__((vector_size(sizeof(NarrowScores) / 2)));
typedef int8_t WideBytes __attribute__((vector_size(sizeof(I16s) / 2)));

/* A move has 2 bits per gap type for the score lost by continuing in that gap, at most
 * GAP_OPEN_PENALTY, and MOVE_ENDS_IN_GAP if no optimal path ends in an aligned pair. */
constexpr int MOVE_DEL_SHIFT = 2;
constexpr int16_t MOVE_ENDS_IN_GAP = 16;

/* The matrix of a cluster. A diagonal is column - row, and an anti-diagonal is column + row. */
typedef struct {
    int32_t row_count, column_count;
    int32_t first_diagonal; /* even */
    int32_t lane_count;
    int32_t stride; /* the lanes computed per anti-diagonal, which include all inside the matrix */
    const uint8_t *reversed_query, *target;
    uint8_t *moves;
} Matrix;

typedef struct {
    Span ops;
    int32_t min_diagonal, max_diagonal;
    int32_t score;
} Cluster;

/* ---- The recurrence */

/* Computes one vector of an anti-diagonal. `best` is the score two anti-diagonals before, and `ins`
 * and `del` are the scores of entering by a gap. Updates `best`, and sets `ins` and `del` to the
 * scores of leaving by a gap. A macro, because it serves two vector types. */
#define COMPUTE_CELLS(Scores, Bytes, max, matrix, antidiagonal, lane, best, ins, del, moves)     \
    do {                                                                                         \
        const int32_t column = ((antidiagonal) + 1) / 2 + (matrix).first_diagonal / 2 + (lane);  \
        Bytes query;                                                                             \
        Bytes target;                                                                            \
        memcpy(&query, (matrix).reversed_query + ((matrix).row_count - (antidiagonal) + column), \
               sizeof query);                                                                    \
        memcpy(&target, (matrix).target + (column - 1), sizeof target);                          \
        const Scores pair =                                                                      \
            (best) + (__builtin_convertvector(query == target, Scores) & MATCH_SCORE);           \
        (best) = max(max(pair, ins), del);                                                       \
        (ins) = max(ins, (best) - GAP_OPEN_PENALTY);                                             \
        (del) = max(del, (best) - GAP_OPEN_PENALTY);                                             \
        const Bytes move =                                                                       \
            __builtin_convertvector(((best) - (ins)) | ((best) - (del)) << MOVE_DEL_SHIFT        \
                                        | (((best) > pair) & MOVE_ENDS_IN_GAP),                  \
                                    Bytes);                                                      \
        memcpy(moves, &move, sizeof move);                                                       \
    } while (false)

ALWAYS_INLINE NarrowScores select_narrow_max(NarrowScores a, NarrowScores b)
{
#pragma GCC unroll 1
    for (int32_t lane = 0; lane < NARROW_LANES; lane++)
        a[lane] = MAX(a[lane], b[lane]);
    return a;
}

ALWAYS_INLINE int32_t get_lane(const Matrix *matrix, int32_t row, int32_t column)
{
    return (column - row - matrix->first_diagonal) >> 1;
}

/* Returns the first computed lane of an anti-diagonal. */
ALWAYS_INLINE int32_t get_first_lane(const Matrix *matrix, int32_t antidiagonal)
{
    const int32_t row = MIN(antidiagonal, matrix->row_count);
    return CLAMP(get_lane(matrix, row, antidiagonal - row), 0, matrix->lane_count - matrix->stride);
}

/* Fills the moves of a band of NARROW_LANES. Returns the score of the last cell. */
static int32_t fill_narrow_band(Matrix matrix)
{
    const NarrowScores zero = {};
    const NarrowScores lanes = {0, 1, 2, 3, 4, 5, 6, 7};
    NarrowScores even = (lanes == (int16_t)get_lane(&matrix, 0, 0)) & ORIGIN_SCORE;
    NarrowScores odd = zero;
    NarrowScores ins = even - GAP_OPEN_PENALTY;
    NarrowScores del = ins;
    const int32_t last = matrix.row_count + matrix.column_count;
    uint8_t *moves = matrix.moves + NARROW_LANES;
    for (int32_t pair_index = 0; 2 * pair_index < last; pair_index++, moves += 2 * NARROW_LANES) {
        ins = __builtin_shufflevector(ins, zero, 1, 2, 3, 4, 5, 6, 7, 8);
        COMPUTE_CELLS(NarrowScores, NarrowBytes, select_narrow_max, matrix, 2 * pair_index + 1, 0,
                      odd, ins, del, moves);
        del = __builtin_shufflevector(zero, del, 7, 8, 9, 10, 11, 12, 13, 14);
        COMPUTE_CELLS(NarrowScores, NarrowBytes, select_narrow_max, matrix, 2 * pair_index + 2, 0,
                      even, ins, del, moves + NARROW_LANES);
    }
    const NarrowScores scores = last % 2 == 0 ? even : odd;
    return scores[get_lane(&matrix, matrix.row_count, matrix.column_count)] - ORIGIN_SCORE;
}

/* As fill_narrow_band() for any band, with the scores in memory. */
static int32_t fill_wide_band(Matrix matrix, RefineScratch *scratch)
{
    /* Each array has a sentinel lane on each side, and exists for each parity. */
    const size_t size = (size_t)matrix.lane_count + 2;
    vec_reserve(&scratch->scores, 6 * size);
    memset(scratch->scores.items, 0, 6 * size * sizeof(int16_t));
    int16_t *const bests = scratch->scores.items + 1;
    int16_t *const insertions = bests + 2 * size;
    int16_t *const deletions = insertions + 2 * size;
    const int32_t origin = get_lane(&matrix, 0, 0);
    bests[origin] = ORIGIN_SCORE;
    insertions[origin] = deletions[origin] = ORIGIN_SCORE - GAP_OPEN_PENALTY;
    const int32_t last = matrix.row_count + matrix.column_count;
    uint8_t *moves = matrix.moves + matrix.stride;
    for (int32_t antidiagonal = 1; antidiagonal <= last; antidiagonal++) {
        const size_t parity = antidiagonal & 1;
        const size_t current = parity * size;
        const size_t previous = size - current;
        const int32_t first = get_first_lane(&matrix, antidiagonal);
        for (int32_t lane = first; lane < first + matrix.stride;
             lane += WIDE_LANES, moves += WIDE_LANES) {
            I16s best = (I16s)vector_load(bests + current + lane);
            I16s ins = (I16s)vector_load(insertions + previous + parity + lane);
            I16s del = (I16s)vector_load(deletions + previous + parity + lane - 1);
            COMPUTE_CELLS(I16s, WideBytes, vector_max_16, matrix, antidiagonal, lane, best, ins,
                          del, moves);
            vector_store(bests + current + lane, (U8s)best);
            vector_store(insertions + current + lane, (U8s)ins);
            vector_store(deletions + current + lane, (U8s)del);
        }
    }
    return (bests + (last & 1) * size)[get_lane(&matrix, matrix.row_count, matrix.column_count)]
           - ORIGIN_SCORE;
}

/* `row` and `column` must be positive. */
ALWAYS_INLINE uint8_t get_move(const Matrix *matrix, int32_t row, int32_t column)
{
    const int32_t lane = get_lane(matrix, row, column) - get_first_lane(matrix, row + column);
    return matrix->moves[(row + column) * matrix->stride + lane];
}

/* Sets `reversed` to an optimal path. */
ALWAYS_INLINE void trace_matrix(Matrix matrix, Cigar *reversed)
{
    int32_t row = matrix.row_count;
    int32_t column = matrix.column_count;
    vec_reserve(reversed, (size_t)(row + column));
    Cigar path = {reversed->items, 0, reversed->capacity};
    while (row > 0 && column > 0) {
        /* Compares up to 7 bases, which is longer than most matches within a cluster. */
        const uint64_t mismatches = load_word(matrix.reversed_query + (matrix.row_count - row))
                                    ^ __builtin_bswap64(load_word(matrix.target + column - 8));
        const int32_t match_length = MIN(
            (int32_t)count_trailing_zeros(mismatches | UINT64_C(1) << 63) / 8, MIN(row, column));
        push_cigar_op(&path, CIGAR_EQUAL, (uint32_t)match_length);
        row -= match_length;
        column -= match_length;
        if (match_length == 7 || row == 0 || column == 0)
            continue;
        const uint8_t move = get_move(&matrix, row, column);
        const CigarOpType type = move < MOVE_ENDS_IN_GAP ? CIGAR_DIFF : CIGAR_INS + (move % 4 != 0);
        const int shift = type == CIGAR_DEL ? MOVE_DEL_SHIFT : 0;
        uint32_t length = 0;
        do {
            length++;
            row -= type != CIGAR_DEL;
            column -= type != CIGAR_INS;
        } while (type != CIGAR_DIFF && row > 0 && column > 0
                 && (get_move(&matrix, row, column) >> shift) % 4 < GAP_OPEN_PENALTY);
        push_cigar_op(&path, type, length);
    }
    push_cigar_op(&path, row > 0 ? CIGAR_INS : CIGAR_DEL, (uint32_t)(row + column));
    reversed->count = path.count;
}

/* ---- Clusters */

/* Writes one byte per base, rounded up to 64. `complement_mask` inverts the high plane. */
ALWAYS_INLINE void unpack_codes(DnaSlice slice, uint64_t complement_mask, uint8_t ambiguous_code,
                                uint8_t *codes)
{
    for (uint32_t first = 0; first < slice.length; first += 64) {
        const DnaWord word = load_slice_word(&slice, first);
#pragma GCC unroll 4
        for (uint32_t bit = 0; bit < 64; bit += VECTOR_BYTES)
            vector_store(codes + first + bit,
                         (vector_expand_bits(word.low >> bit) & 1)
                             | (vector_expand_bits((word.high ^ complement_mask) >> bit) & 2)
                             | (vector_expand_bits(word.ambiguous >> bit) & ambiguous_code));
    }
}

/* Returns the dimensions and the band of the cluster's matrix. */
ALWAYS_INLINE Matrix plan_matrix(const RefineScratch *scratch, const Cluster *cluster)
{
    const Span ops = cluster->ops;
    const int32_t *diagonals = scratch->diagonals.items + DRIFT_OPS;
    Matrix matrix = {.row_count =
                         (int32_t)(scratch->rows.items[ops.end] - scratch->rows.items[ops.start])};
    matrix.column_count = matrix.row_count + diagonals[ops.end] - diagonals[ops.start];
    const int32_t span = cluster->max_diagonal - cluster->min_diagonal + 1;
    /* One more diagonal allows for rounding `first_diagonal` down. */
    const int32_t width = span + 2 * (1 + span / DIAGONALS_PER_MARGIN) + 1;
    matrix.lane_count = matrix.stride = NARROW_LANES;
    if (width > 2 * NARROW_LANES) {
        const int32_t max_lanes = MIN(matrix.row_count, matrix.column_count) + 1;
        matrix.lane_count = ((width + 1) / 2 + WIDE_LANE_MULTIPLE - 1) & -WIDE_LANE_MULTIPLE;
        matrix.stride =
            MIN(matrix.lane_count, (max_lanes + WIDE_LANE_MULTIPLE - 1) & -WIDE_LANE_MULTIPLE);
    }
    matrix.first_diagonal =
        (cluster->min_diagonal - diagonals[ops.start] - (2 * matrix.lane_count - span - 1) / 2)
        & -2;
    return matrix;
}

/* True if the matrix, scaled by `factor`, is within the size limits. */
ALWAYS_INLINE bool is_within_limits(const Matrix *matrix, uint32_t factor)
{
    const size_t antidiagonal_count = factor * (size_t)(matrix->row_count + matrix->column_count);
    return antidiagonal_count <= MAX_ANTIDIAGONALS
           && antidiagonal_count * (size_t)matrix->stride <= MAX_CELLS;
}

/* Returns true, and sets `scratch->reversed`, if a path in the band scores above the cluster. */
ALWAYS_INLINE bool realign_cluster(const SliceAlignment *alignment, const Cluster *cluster,
                                   RefineScratch *scratch)
{
    Matrix matrix = plan_matrix(scratch, cluster);
    if (!is_within_limits(&matrix, 1))
        return false;
    const uint32_t row_count = (uint32_t)matrix.row_count;
    const uint32_t column_count = (uint32_t)matrix.column_count;
    const uint32_t row = scratch->rows.items[cluster->ops.start];
    const uint32_t column =
        row + (uint32_t)scratch->diagonals.items[DRIFT_OPS + cluster->ops.start];
    /* Cells outside the matrix read the padding, and their scores are never used. */
    const size_t padding = 64 + (size_t)matrix.stride;
    vec_reserve(&scratch->bases, row_count + column_count + 3 * padding);
    vec_reserve(&scratch->moves, (row_count + column_count + 2) * (size_t)matrix.stride);
    uint8_t *reversed_query = scratch->bases.items + padding;
    uint8_t *target_codes = reversed_query + row_count + padding;
    const DnaSlice *query = &alignment->query;
    const DnaSlice *target = &alignment->target;
    unpack_codes(
        make_dna_slice(query->dna, query->strand, query->start + row + row_count, row_count, false),
        UINT64_MAX, 4, reversed_query);
    unpack_codes((DnaSlice){target->dna, target->strand, target->start + column, column_count}, 0,
                 8, target_codes);
    matrix.reversed_query = reversed_query;
    matrix.target = target_codes;
    matrix.moves = scratch->moves.items;
    if (matrix.lane_count == NARROW_LANES) {
        if (fill_narrow_band(matrix) <= cluster->score)
            return false;
        matrix.lane_count = matrix.stride = NARROW_LANES; /* constants for trace_matrix() */
        trace_matrix(matrix, &scratch->reversed);
        return true;
    }
    if (fill_wide_band(matrix, scratch) <= cluster->score)
        return false;
    trace_matrix(matrix, &scratch->reversed);
    return true;
}

/* Sets the row and the diagonal before each operation and after the last. The diagonals are padded
 * for find_separators(). */
static void compute_positions(CigarView cigar, RefineScratch *scratch)
{
    vec_reserve(&scratch->rows, cigar.count + 1);
    vec_reserve(&scratch->diagonals, cigar.count + 2 * DRIFT_OPS + LANES_32);
    memset(scratch->diagonals.items, 0, DRIFT_OPS * sizeof(int32_t));
    int32_t *diagonals = scratch->diagonals.items + DRIFT_OPS;
    uint32_t *rows = scratch->rows.items;
    uint32_t row = 0;
    uint32_t column = 0;
    for (size_t i = 0; i < cigar.count; i++) {
        rows[i] = row;
        diagonals[i] = (int32_t)(column - row);
        row += get_op_query_length(cigar.ops[i]);
        column += get_op_target_length(cigar.ops[i]);
    }
    rows[cigar.count] = row;
    for (size_t i = 0; i < DRIFT_OPS + LANES_32; i++)
        diagonals[cigar.count + i] = (int32_t)(column - row);
}

/* Returns one bit for each of the LANES_32 operations at `ops` that is a separator. `diagonals` are
 * those from DRIFT_OPS operations earlier. */
ALWAYS_INLINE uint64_t find_separators(I32s ops, const int32_t *diagonals, int32_t max_indel_length)
{
    const I32s diagonal = (I32s)vector_load(diagonals + DRIFT_OPS);
    const I32s before = diagonal - (I32s)vector_load(diagonals);
    const I32s after = diagonal - (I32s)vector_load(diagonals + 2 * DRIFT_OPS);
    const U32s drift = (U32s)(vector_max_32(before, -before) + vector_max_32(after, -after));
    const I32s min_length =
        vector_min_32((I32s)(MIN_SEPARATOR_LENGTH + drift / DRIFT_PER_SEPARATOR_BASE),
                      (I32s){} + MAX_SEPARATOR_LENGTH);
    const I32s is_equal = (ops & 3) == CIGAR_EQUAL;
    return vector_compare_less_32(vector_select(is_equal, min_length - 1, max_indel_length),
                                  (I32s)((U32s)ops >> 2));
}

/* Lists the ranges of operations between two separators that have at least two indels. The
 * alignment has the minimum edit count, so a range with one indel is already optimal. A match at
 * either end of the alignment is always a separator, so that no end becomes a gap. */
static void find_clusters(CigarView cigar, int32_t max_indel_length, RefineScratch *scratch)
{
    vec_reserve(&scratch->clusters, cigar.count / 2 + 1);
    Span *cluster = scratch->clusters.items;
    const uint32_t end =
        (uint32_t)cigar.count - (get_op_type(cigar.ops[cigar.count - 1]) == CIGAR_EQUAL);
    uint32_t start = get_op_type(cigar.ops[0]) == CIGAR_EQUAL;
    uint32_t indel_count = 0;
    for (uint32_t first = start; first < end; first += 64) {
        CigarOp ops[64] = {};
        memcpy(ops, cigar.ops + first, MIN(end - first, 64) * sizeof *ops);
        uint64_t separators = 0;
        uint64_t indels = 0;
        for (uint32_t i = 0; i < MIN(end - first, 64); i += LANES_32) {
            const I32s words = (I32s)vector_load(ops + i);
            separators |=
                find_separators(words, scratch->diagonals.items + first + i, max_indel_length) << i;
            indels |= vector_compare_less_32((I32s){}, words & CIGAR_INS) << i;
        }
        for (indels &= ~separators; separators != 0; separators &= separators - 1) {
            const uint64_t preceding = indels & (separators ^ (separators - 1));
            const uint32_t index = first + count_trailing_zeros(separators);
            *cluster = (Span){start, index};
            cluster += indel_count + count_set_bits(preceding) > 1;
            indels ^= preceding;
            indel_count = 0;
            start = index + 1;
        }
        indel_count += count_set_bits(indels);
    }
    *cluster = (Span){start, end};
    scratch->clusters.count = (size_t)(cluster - scratch->clusters.items) + (indel_count > 1);
}

/* Returns the cluster of `ops`, or of a prefix that ends at a match if the matrix grows too large.
 */
ALWAYS_INLINE Cluster measure_cluster(const CigarOp *cigar, const RefineScratch *scratch, Span ops)
{
    /* Clusters of fewer operations skip the size check. */
    constexpr uint32_t MIN_SPLIT_OPS = 32;
    const int32_t *diagonals = scratch->diagonals.items + DRIFT_OPS;
    Cluster cluster = {{ops.start, ops.start}, diagonals[ops.start], diagonals[ops.start], 0};
    for (; cluster.ops.end < ops.end; cluster.ops.end++) {
        const CigarOp op = cigar[cluster.ops.end];
        if (get_span_length(cluster.ops) >= MIN_SPLIT_OPS && get_op_type(op) == CIGAR_EQUAL) {
            const Matrix matrix = plan_matrix(scratch, &cluster);
            if (!is_within_limits(&matrix, 2))
                break;
        }
        cluster.min_diagonal = MIN(cluster.min_diagonal, diagonals[cluster.ops.end + 1]);
        cluster.max_diagonal = MAX(cluster.max_diagonal, diagonals[cluster.ops.end + 1]);
        cluster.score += MATCH_SCORE * (int32_t)get_op_length(op) * (get_op_type(op) == CIGAR_EQUAL)
                         - GAP_OPEN_PENALTY * is_indel_op(get_op_type(op));
    }
    return cluster;
}

void KERNEL(realign_affine_gaps)(const SliceAlignment *alignment, uint32_t max_indel_length,
                                 RefineScratch *scratch, Cigar *out)
{
    const CigarView cigar = alignment->cigar;
    out->count = 0;
    if (cigar.count == 0)
        return;
    compute_positions(cigar, scratch);
    find_clusters(cigar, (int32_t)MIN(max_indel_length, INT32_MAX), scratch);
    size_t copied_count = 0;
    for (size_t i = 0; i < scratch->clusters.count; i++) {
        for (Span ops = scratch->clusters.items[i]; ops.start < ops.end;) {
            const Cluster cluster = measure_cluster(cigar.ops, scratch, ops);
            if (realign_cluster(alignment, &cluster, scratch)) {
                append_cigar(out, (CigarView){.ops = cigar.ops + copied_count,
                                              .count = ops.start - copied_count});
                append_cigar(out, make_cigar_view(&scratch->reversed, true));
                copied_count = cluster.ops.end;
            }
            ops.start = cluster.ops.end + 1;
        }
    }
    append_cigar(out,
                 (CigarView){.ops = cigar.ops + copied_count, .count = cigar.count - copied_count});
}
