/* The kernels of align/distance.h for DNA. */
#include "align/distance.h"
#include "align/myers_lanes.h"

/* A base's code is its bits in the three planes. Codes from AMBIGUOUS_CODE on match nothing. */
constexpr uint64_t AMBIGUOUS_CODE = 4;

ALWAYS_INLINE uint64_t get_base_code(DnaWord word, uint32_t index)
{
    return (word.low >> index & 1) | (word.high >> index & 1) << 1
           | (word.ambiguous >> index & 1) << 2;
}

/* ---- One pair. The matrix is divided into tiles of 64 rows and 16 columns. A tile depends only on
 * those to its left and above it, so the lanes compute the tiles of one anti-diagonal. */

constexpr size_t VECTOR_COUNT = 2;
constexpr size_t LANE_COUNT = VECTOR_COUNT * LANES_64;
/* The band width is a multiple of this many tiles for every instruction set, so that distances
 * above `max_distance` are identical too. */
constexpr size_t BAND_TILE_MULTIPLE = 8;
/* Consecutive anti-diagonals are dependent, so scalar columns are faster up to this height. */
constexpr uint32_t MAX_SCALAR_WORDS = 4;
constexpr size_t TILE_COLUMNS = 16;
/* The diagonals between adjacent tiles of an anti-diagonal. */
constexpr size_t TILE_SPACING = 64 + TILE_COLUMNS;
/* Lanes without a tile use LANE_COUNT padding words at the start of each array. */
constexpr size_t ROW_WORDS = LANE_COUNT + MAX_DNA_DISTANCE_LENGTH / 64;
constexpr size_t COLUMN_WORDS = LANE_COUNT + MAX_DNA_DISTANCE_LENGTH / TILE_COLUMNS;

/* One word per row of tiles, from top to bottom. */
typedef struct {
    uint64_t low[ROW_WORDS], high[ROW_WORDS], ambiguous[ROW_WORDS];
    uint64_t pv[ROW_WORDS], mv[ROW_WORDS];
} TileRows;

/* One word per column of tiles, from right to left, so that an anti-diagonal is contiguous in both
 * structs. A tile's first column is in the sign bit. */
typedef struct {
    uint64_t low[COLUMN_WORDS], high[COLUMN_WORDS], ambiguous[COLUMN_WORDS];
    uint64_t ph[COLUMN_WORDS], mh[COLUMN_WORDS]; /* of the last computed row */
} TileColumns;

/* The last row is bit 63 of the last word. A padding row above the first matches nothing and costs
 * its distance from row 0, so it propagates the carry MYERS_FIRST_ROW unchanged. */
static void init_tile_rows(TileRows *rows, const DnaSlice *query, size_t word_count)
{
    int64_t first = query->length;
    for (size_t word = word_count; word-- > 0;) {
        first -= 64;
        const uint32_t padding = (uint32_t)CLAMP(-first, 0, 64);
        const DnaWord bases = padding < 64 ? load_slice_word(query, first + padding) : (DnaWord){};
        rows->low[word] = bases.low << padding % 64;
        rows->high[word] = bases.high << padding % 64;
        rows->ambiguous[word] = bases.ambiguous << padding % 64 | make_low_mask(padding);
        rows->pv[word] = ~make_low_mask(padding);
        rows->mv[word] = make_low_mask(padding);
    }
}

static void init_tile_columns(TileColumns *columns, const DnaSlice *target, size_t word_count)
{
    DnaWord bases = {};
    for (size_t word = word_count, first = 0; word-- > 0; first += TILE_COLUMNS) {
        if (first % 64 == 0 && first < target->length) {
            bases = load_slice_word(target, (int64_t)first);
            bases = (DnaWord){reverse_bits(bases.low), reverse_bits(bases.high),
                              reverse_bits(bases.ambiguous)};
        }
        columns->low[word] = bases.low << first % 64;
        columns->high[word] = bases.high << first % 64;
        columns->ambiguous[word] = bases.ambiguous << first % 64;
        columns->ph[word] = UINT64_MAX;
        columns->mh[word] = 0;
    }
}

ALWAYS_INLINE U64s load_words(const uint64_t *words)
{
    return (U64s)vector_load(words);
}

/* Broadcasts the bit of `column` over each lane. */
ALWAYS_INLINE U64s load_column_mask(const uint64_t *words, uint32_t column)
{
    return (U64s)((I64s)(load_words(words) << column) >> 63);
}

/* Computes one tile in each lane. The carries of the row above it are shifted out of `carries` as
 * those of its last row are shifted in. */
ALWAYS_INLINE void compute_tiles(TileRows *restrict rows, size_t row_word,
                                 TileColumns *restrict columns, size_t column_word,
                                 size_t vector_count)
{
    VectorColumn deltas[VECTOR_COUNT] = {};
    VectorCarry carries[VECTOR_COUNT] = {};
#pragma GCC unroll 2
    for (size_t v = 0; v < vector_count; v++) {
        deltas[v].pv = load_words(rows->pv + row_word + v * LANES_64);
        deltas[v].mv = load_words(rows->mv + row_word + v * LANES_64);
        carries[v].ph = load_words(columns->ph + column_word + v * LANES_64);
        carries[v].mh = load_words(columns->mh + column_word + v * LANES_64);
    }
#pragma GCC unroll 16
    for (uint32_t column = 0; column < TILE_COLUMNS; column++) {
#pragma GCC unroll 2
        for (size_t v = 0; v < vector_count; v++) {
            const size_t i = row_word + v * LANES_64;
            const size_t j = column_word + v * LANES_64;
            const U64s mismatches =
                (load_words(rows->low + i) ^ load_column_mask(columns->low + j, column))
                | (load_words(rows->high + i) ^ load_column_mask(columns->high + j, column))
                | load_words(rows->ambiguous + i)
                | load_column_mask(columns->ambiguous + j, column);
            const VectorCarry carry = advance_myers_lanes(
                &deltas[v], ~mismatches, (VectorCarry){carries[v].ph >> 63, carries[v].mh >> 63});
            carries[v].ph = (carries[v].ph + carries[v].ph) | carry.ph;
            carries[v].mh = (carries[v].mh + carries[v].mh) | carry.mh;
        }
    }
#pragma GCC unroll 2
    for (size_t v = 0; v < vector_count; v++) {
        const size_t j = column_word + v * LANES_64;
        vector_store(rows->pv + row_word + v * LANES_64, (U8s)deltas[v].pv);
        vector_store(rows->mv + row_word + v * LANES_64, (U8s)deltas[v].mv);
        vector_store(columns->ph + j, (U8s)(carries[v].ph << (64 - TILE_COLUMNS)));
        vector_store(columns->mh + j, (U8s)(carries[v].mh << (64 - TILE_COLUMNS)));
    }
}

/* Computes the full matrix column by column. `word_count` must be a compile-time constant. */
ALWAYS_INLINE uint32_t compute_scalar_distance(const DnaSlice *query, const DnaSlice *target,
                                               uint32_t word_count)
{
    uint64_t eq[2 * AMBIGUOUS_CODE][MAX_SCALAR_WORDS] = {};
    MyersColumn deltas[MAX_SCALAR_WORDS];
#pragma GCC unroll 4
    for (uint32_t word = 0; word < word_count; word++) {
        const DnaWord bases = load_slice_word(query, 64 * (int64_t)word);
#pragma GCC unroll 4
        for (uint64_t code = 0; code < AMBIGUOUS_CODE; code++)
            eq[code][word] = ~find_mismatches(bases, (DnaWord){-(code & 1), -(code >> 1), 0});
        deltas[word] = MYERS_FIRST_COLUMN;
    }
    for (uint32_t first = 0; first < target->length; first += 64) {
        const DnaWord bases = load_slice_word(target, first);
        for (uint32_t i = 0; i < MIN(target->length - first, 64); i++) {
            MyersCarry carry = MYERS_FIRST_ROW;
#pragma GCC unroll 4
            for (uint32_t word = 0; word < word_count; word++)
                carry = advance_myers(&deltas[word], eq[get_base_code(bases, i)][word], carry);
        }
    }
    int32_t cost = (int32_t)target->length;
#pragma GCC unroll 4
    for (uint32_t word = 0; word < word_count; word++)
        cost += sum_deltas(deltas[word], MIN(query->length - 64 * word, 64));
    return (uint32_t)cost;
}

static uint32_t compute_tiled_distance(const DnaSlice *query, const DnaSlice *target,
                                       uint32_t max_distance)
{
    const size_t height = divide_round_up(query->length, 64);
    const size_t width = divide_round_up(target->length, TILE_COLUMNS);
    TileRows rows;
    TileColumns columns;
    init_tile_rows(&rows, query, LANE_COUNT + height);
    init_tile_columns(&columns, target, LANE_COUNT + width);
    /* A path within `max_distance` stays in a band of `tile_count` tiles per anti-diagonal. Cells
     * outside it are treated as reached by gaps. */
    const size_t margin = (max_distance - MIN(max_distance, query->length - target->length)) / 2;
    const size_t rows_below = 64 * height - target->length + margin;
    const size_t tile_count =
        divide_round_up(max_distance / TILE_SPACING + 3, BAND_TILE_MULTIPLE) * BAND_TILE_MULTIPLE;
    for (size_t diagonal = 1; diagonal < height + width; diagonal++) {
        /* From the lowest tile upward, so that unused lanes are above or right of the matrix. */
        size_t end =
            MIN(MIN(diagonal, height), (TILE_COLUMNS * diagonal + rows_below) / TILE_SPACING + 1);
        const size_t top = MAX(diagonal - MIN(diagonal, width), end - MIN(end, tile_count));
        for (; end > top + LANES_64; end -= MIN(end, LANE_COUNT))
            compute_tiles(&rows, end, &columns, width + end - diagonal, VECTOR_COUNT);
        if (end > top)
            compute_tiles(&rows, end + LANES_64, &columns, width + end + LANES_64 - diagonal, 1);
    }
    uint32_t cost = query->length;
    for (size_t tile = 0; tile < width; tile++) {
        const uint64_t valid = ~(UINT64_MAX >> MIN(target->length - tile * TILE_COLUMNS, 63));
        const size_t word = LANE_COUNT + width - 1 - tile;
        cost += count_set_bits(columns.ph[word] & valid) - count_set_bits(columns.mh[word] & valid);
    }
    return cost;
}

/* The longer slice is the rows, which are computed in parallel. */
uint32_t KERNEL(compute_dna_distance)(const DnaSlice *longer, const DnaSlice *shorter,
                                      uint32_t max_distance)
{
    if (shorter->length == 0)
        return longer->length;
    switch (divide_round_up(longer->length, 64)) {
    case 1:
        return compute_scalar_distance(longer, shorter, 1);
    case 2:
        return compute_scalar_distance(longer, shorter, 2);
    case 3:
        return compute_scalar_distance(longer, shorter, 3);
    case MAX_SCALAR_WORDS:
        return compute_scalar_distance(longer, shorter, MAX_SCALAR_WORDS);
    default:
        return compute_tiled_distance(longer, shorter, max_distance);
    }
}

/* ---- A batch, with the matrix of one query in each lane */

/* 64 rows of each lane's matrix. */
typedef struct {
    U64s eq[AMBIGUOUS_CODE + 1];
    VectorColumn deltas;
} BatchWord;

/* The extent of the band on each side of the main diagonal. */
typedef struct {
    uint32_t rows_above, rows_below;
} BandExtent;

static void init_batch_word(const DnaSlice *queries, uint32_t count, uint32_t word, BatchWord *out)
{
    U64s low = {0};
    U64s high = {0};
    U64s unambiguous = {0};
    for (uint32_t lane = 0; lane < count; lane++) {
        const DnaWord bases = load_slice_word(&queries[lane], MIN(64 * word, queries[lane].length));
        low[lane] = bases.low;
        high[lane] = bases.high;
        unambiguous[lane] = ~bases.ambiguous;
    }
#pragma GCC unroll 4
    for (uint64_t code = 0; code < AMBIGUOUS_CODE; code++)
        out->eq[code] = unambiguous & ~((low ^ -(code & 1)) | (high ^ -(code >> 1)));
    out->eq[AMBIGUOUS_CODE] = out->deltas.mv = (U64s){};
    out->deltas.pv = ~out->deltas.mv;
}

/* Updates only the words that intersect the band. Cells outside it are treated as reached by gaps,
 * so their deltas do not change. */
ALWAYS_INLINE void advance_batch(const DnaSlice *target, BandExtent band, BatchWord *words,
                                 uint32_t word_count)
{
    for (uint32_t first = 0; first < target->length; first += 64) {
        const DnaWord bases = load_slice_word(target, first);
        for (uint32_t column = first; column < MIN(first + 64, target->length); column++) {
            const uint64_t code = MIN(get_base_code(bases, column % 64), AMBIGUOUS_CODE);
            if (word_count == 1) {
                advance_myers_word(&words->deltas, words->eq[code], false);
                continue;
            }
            const uint32_t end = MIN((column + band.rows_below) / 64 + 1, word_count);
            VectorCarry carry = {(U64s){} + 1, {}};
            for (uint32_t word = (column - MIN(column, band.rows_above)) / 64; word < end; word++)
                carry = advance_myers_lanes(&words[word].deltas, words[word].eq[code], carry);
        }
    }
}

static void compute_lane_distances(const DnaSlice *target, const DnaSlice *queries, uint32_t count,
                                   uint32_t max_distance, uint32_t *distances)
{
    BandExtent band = {};
    uint32_t word_count = 0;
    for (const DnaSlice *query = queries; query < queries + count; query++) {
        if (get_abs_difference(query->length, target->length) > max_distance)
            continue;
        band.rows_above = MAX(band.rows_above, (max_distance + target->length - query->length) / 2);
        band.rows_below = MAX(band.rows_below, (max_distance + query->length - target->length) / 2);
        word_count = MAX(word_count, query->length / 64 + 1);
    }
    BatchWord words[MAX_DNA_BATCH_LENGTH / 64 + 1];
    for (uint32_t word = 0; word < word_count; word++)
        init_batch_word(queries, count, word, &words[word]);
    if (word_count == 1)
        advance_batch(target, band, words, 1);
    else if (word_count > 1)
        advance_batch(target, band, words, word_count);
    for (uint32_t lane = 0; lane < count; lane++) {
        const uint32_t length = queries[lane].length;
        int64_t cost = target->length;
        for (uint32_t word = 0; word < MIN(length / 64 + 1, word_count); word++) {
            const VectorColumn *deltas = &words[word].deltas;
            cost +=
                sum_deltas((MyersColumn){deltas->pv[lane], deltas->mv[lane]}, length - 64 * word);
        }
        const bool is_exact =
            get_abs_difference(length, target->length) <= max_distance && cost <= max_distance;
        distances[lane] = is_exact ? (uint32_t)cost : max_distance + 1;
    }
}

void KERNEL(compute_dna_distances)(const DnaSlice *target, uint32_t max_distance,
                                   DnaDistanceBatch *batch)
{
    for (uint32_t first = 0; first < batch->count; first += LANES_64)
        compute_lane_distances(target, batch->queries + first, MIN(batch->count - first, LANES_64),
                               max_distance, batch->distances + first);
}
