/* align_pattern(): banded Myers with traceback. */
#include "align/distance.h"

/* A path with n edits rarely deviates by more than about sqrt(n) diagonals from those of its ends,
 * so the band starts with at most this many extra diagonals, and doubles until it is sufficient. */
constexpr size_t INITIAL_BAND_MARGIN = 127;

/* The stored part of the matrix: `width` words per column, plus one below them from which the next
 * column starts if the band moves down. */
typedef struct {
    size_t rows_above; /* the extent of the band above the main diagonal */
    size_t width;
    uint32_t block_bits; /* a block has 2 ^ block_bits columns */
} MatrixLayout;

static size_t get_block_size(MatrixLayout layout)
{
    return (size_t)1 << layout.block_bits;
}

static size_t get_first_word(MatrixLayout layout, size_t column)
{
    return (column - MIN(column, layout.rows_above + 1)) / 64;
}

/* The storage contains the columns of the current block, then the first column of every block. */
static inline MyersColumn *get_column(const Pattern *pattern, MatrixLayout layout, size_t column)
{
    const size_t offset = column & (get_block_size(layout) - 1);
    const size_t slot =
        offset != 0 ? offset : get_block_size(layout) + (column >> layout.block_bits);
    return pattern->matrix.items + (slot * (layout.width + 1) - get_first_word(layout, column));
}

/* Computes the columns from `start` + 1 to `end`, inclusive. */
static void fill_columns(const Pattern *pattern, StringView target, MatrixLayout layout,
                         size_t start, size_t end)
{
    const MyersColumn *previous = get_column(pattern, layout, start);
    for (size_t column = start + 1; column <= end; column++) {
        const uint64_t *eq = get_match_mask(pattern, target.start[column - 1]);
        MyersColumn *current = get_column(pattern, layout, column);
        const size_t first_word = get_first_word(layout, column);
        const size_t end_word = MIN(first_word + layout.width, pattern->word_count);
        MyersCarry carry = MYERS_FIRST_ROW;
        for (size_t word = first_word; word < end_word; word++) {
            MyersColumn deltas = previous[word];
            carry = advance_myers(&deltas, eq[word], carry);
            current[word] = deltas;
        }
        current[end_word] = MYERS_FIRST_COLUMN;
        previous = current;
    }
}

/* fill_columns() for a matrix of one word and one block. */
static void fill_single_word(const Pattern *pattern, StringView target, MatrixLayout layout)
{
    MyersColumn deltas = MYERS_FIRST_COLUMN;
    MyersColumn *out = get_column(pattern, layout, 1);
    for (size_t column = 0; column < target.length; column++, out += 2) {
        const uint64_t eq = *get_match_mask(pattern, target.start[column]);
        (void)advance_myers(&deltas, eq, MYERS_FIRST_ROW);
        *out = deltas;
    }
}

/* Returns the edit count of the path, or UINT32_MAX if it leaves the band. */
static uint32_t trace_matrix(const Pattern *pattern, StringView target, MatrixLayout layout,
                             Cigar *reversed)
{
    size_t row = pattern->length;
    size_t column = target.length;
    size_t block_start = column & -get_block_size(layout);
    reversed->count = 0;
    for (uint32_t edit_count = 0;; edit_count++) {
        size_t match_length = 0;
        while (match_length < MIN(row, column)
               && pattern->chars[row - 1 - match_length] == target.start[column - 1 - match_length])
            match_length++;
        push_cigar_op(reversed, CIGAR_EQUAL, (uint32_t)match_length);
        row -= match_length;
        column -= match_length;
        if (row == 0 || column == 0) {
            push_cigar_op(reversed, row > 0 ? CIGAR_INS : CIGAR_DEL, (uint32_t)(row + column));
            return edit_count + (uint32_t)(row + column);
        }
        if (column <= block_start) {
            block_start = (column - 1) & -get_block_size(layout);
            fill_columns(pattern, target, layout, block_start, column);
        }
        const size_t word = (row - 1) / 64;
        if (word - get_first_word(layout, column) >= layout.width)
            return UINT32_MAX;
        const CigarOpType type =
            get_traceback_op(get_column(pattern, layout, column - 1)[word],
                             get_column(pattern, layout, column)[word], 0, (row - 1) % 64);
        push_cigar_op(reversed, type, 1);
        row -= type != CIGAR_DEL;
        column -= type != CIGAR_INS;
    }
}

void align_pattern(Pattern *pattern, StringView target, uint32_t distance, Cigar *reversed)
{
    vec_reserve(reversed, pattern->length + target.length);
    const size_t length_difference =
        get_abs_difference((uint32_t)pattern->length, (uint32_t)target.length);
    /* A band of `band_width` diagonals contains every path with that many edits. */
    for (size_t band_width = MIN(distance, length_difference + INITIAL_BAND_MARGIN);;
         band_width = 2 * band_width + 1) {
        const size_t width = MIN(band_width / 64 + 2, pattern->word_count);
        const size_t max_columns = MAX(PATTERN_MATRIX_BYTES / sizeof(MyersColumn) / (width + 1), 2);
        const bool is_full = width == pattern->word_count;
        const MatrixLayout layout = {
            is_full ? target.length : (band_width + target.length - pattern->length) / 2, width,
            MIN(get_bit_width(max_columns) - 1, get_bit_width(target.length))};
        const size_t slot_count = get_block_size(layout) + (target.length >> layout.block_bits) + 1;
        vec_reserve(&pattern->matrix, slot_count * (width + 1));
        for (size_t word = 0; word <= width; word++)
            get_column(pattern, layout, 0)[word] = MYERS_FIRST_COLUMN;
        if (width == 1 && target.length < get_block_size(layout))
            fill_single_word(pattern, target, layout);
        else
            fill_columns(pattern, target, layout, 0, target.length);
        if (trace_matrix(pattern, target, layout, reversed) <= MAX(distance, band_width) || is_full)
            return;
    }
}
