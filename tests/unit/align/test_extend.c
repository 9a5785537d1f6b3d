#include "unit/align/fixture.h"

#include "align/end_search.h"

constexpr size_t CASE_COUNT = 150;
constexpr uint32_t MAX_LENGTH = 1500;

static const ExtendParams param_sets[] = {
    {16, 25 * EDIT_PENALTY, 32, 0}, {28, 25 * EDIT_PENALTY, 16, 0}, {20, 25 * EDIT_PENALTY, 32, 9}};

/* ---- The scalar reference of run_extensions() */

/* Rows above the narrow band keep their deltas, and rows below it have a delta of +1. */
static void advance_narrow_band(const Extension *extension, Band *band, uint32_t column)
{
    const Tile tile = load_tile(extension, band->top, column);
    const uint64_t mask = make_low_mask(NARROW_ROWS);
    MyersColumn *deltas = &band->deltas;
    for (uint32_t i = 0; i < MAX_STRIDE; i++, band->cost++) {
        const uint32_t offset = get_narrow_offset(i);
        MyersColumn inside = {deltas->pv >> offset, deltas->mv >> offset};
        (void)advance_myers(&inside, get_tile_matches(&tile, i) >> offset, MYERS_FIRST_ROW);
        deltas->pv = (deltas->pv & make_low_mask(offset)) | (inside.pv | ~mask) << offset;
        deltas->mv = (deltas->mv & make_low_mask(offset)) | (inside.mv & mask) << offset;
    }
}

static int64_t score_band(const ExtendParams *params, const Band *band, uint32_t column)
{
    const uint32_t best = find_best_sample(params, band);
    return score_cell(params, band->top + best, column, get_band_cost(band, best));
}

static bool advance_end_search(EndSearch *search)
{
    const Tile tile = load_tile(search->extension, search->band.top, search->column);
    const uint64_t center_rows = get_center_rows(search->params, search->column);
    uint64_t *ends = search->match_ends;
    MyersColumn deltas = search->band.deltas;
    for (uint32_t i = 0; i < count_search_columns(search); i++) {
        const uint64_t eq = get_tile_matches(&tile, i);
        const uint64_t minima = ~(deltas.pv | deltas.mv >> 1);
        update_best_end(search, i, deltas,
                        ends[END_MATCH_LENGTH - 1] & ~(eq >> 1) & minima & center_rows << i);
        for (uint32_t n = END_MATCH_LENGTH - 1; n > 0; n--)
            ends[n] = ends[n - 1] << 1 & eq;
        ends[0] = eq;
        (void)advance_myers(&deltas, eq, MYERS_FIRST_ROW);
    }
    return finish_search_stride(search, deltas);
}

static void extend_scalar(const ExtendParams *params, Extension *extension)
{
    Band band = make_first_band(get_start_row(extension));
    Band best_band = band;
    uint32_t best_column = 0;
    int64_t best_score = 0;
    int64_t score = 0;
    uint32_t column = 0;
    for (; is_stride_in_bounds(params, extension, band.top, column)
           && score + params->x_drop >= best_score;
         column += params->stride) {
        const Band before = band;
        const uint32_t end = column + params->stride;
        store_checkpoint(params, extension, before, column);
        if (params->min_widening_edits > 0)
            advance_narrow_band(extension, &band, column);
        if (params->min_widening_edits == 0
            || score_band(params, &band, end) - score < get_min_narrow_gain(params)) {
            band = before;
            advance_band(extension, &band, column, params->stride);
        }
        score = score_band(params, &band, end);
        if (score > best_score) {
            best_score = score;
            best_band = before;
            best_column = column;
        }
        (void)center_band(params, &band);
    }
    if (best_score > 0 && best_column + params->stride == column
        && can_end_in_band(params, extension, &band, column)) {
        best_band = band;
        best_column = column;
    }
    EndSearch search;
    for (bool continues = start_end_search(&search, params, extension, best_band, best_column);
         continues;)
        continues = advance_end_search(&search);
}

/* ---- Extension */

typedef struct {
    SlicePair pair;
    Extension extension;
    Band checkpoints[2 * MAX_LENGTH / MIN_STRIDE];
} Case;

/* Pairs with 0 to 35% edits. In every fifth, the second half is unrelated. */
static Case *make_cases(uint64_t seed)
{
    Case *cases = calloc(CASE_COUNT, sizeof *cases);
    expect(cases != nullptr);
    Random random = {seed << 32};
    for (Case *c = cases; c < cases + CASE_COUNT; c++) {
        const char *alphabet = draw_random(&random, 4) == 0 ? "ACGTACGTACGTACGTACGTACGTN" : "ACGT";
        const uint32_t length =
            draw_random(&random, draw_random(&random, 3) == 0 ? 100 : MAX_LENGTH);
        const ByteBuffer query = make_random_text(&random, alphabet, length);
        const ByteBuffer target = mutate_text(&random, view_buffer(query), alphabet,
                                              length * draw_random(&random, 35) / 100);
        for (size_t i = length / 2; (c - cases) % 5 == 0 && i < length; i++)
            query.items[i] = "ACGT"[draw_random(&random, 4)];
        init_slice_pair(&c->pair, &random, query, target);
        c->extension = (Extension){c->pair.query, c->pair.target, c->checkpoints, true, {}};
    }
    return cases;
}

static void free_cases(Case *cases)
{
    for (size_t i = 0; i < CASE_COUNT; i++)
        free_slice_pair(&cases[i].pair);
    free(cases);
}

static bool are_endpoints_equal(Endpoint a, Endpoint b)
{
    return a.query == b.query && a.target == b.target && a.edits == b.edits;
}

START_TEST(test_extension_matches_scalar_reference)
{
    const ExtendParams *params = &param_sets[_i / SIMD_COUNT];
    Case *cases = make_cases((uint64_t)_i);
    Extension extensions[CASE_COUNT];
    for (size_t i = 0; i < CASE_COUNT; i++)
        extensions[i] = cases[i].extension;
    run_extensions(get_test_simd(_i), params, extensions, CASE_COUNT);
    for (size_t i = 0; i < CASE_COUNT; i++) {
        extend_scalar(params, &cases[i].extension);
        expect(are_endpoints_equal(extensions[i].end, cases[i].extension.end));
    }
    free_cases(cases);
}
END_TEST

START_TEST(test_traceback_cost_is_between_distance_and_extension)
{
    const SimdTarget simd = get_test_simd(_i);
    const ExtendParams *params = &param_sets[_i / SIMD_COUNT];
    Case *cases = make_cases((uint64_t)_i);
    Cigar cigar = {};
    Cigar portable = {};
    uint32_t cheaper_count = 0;
    for (Case *c = cases; c < cases + CASE_COUNT; c++) {
        run_extensions(simd, params, &c->extension, 1);
        const Endpoint end = c->extension.end;
        trace_extension(simd, params, &c->extension, &cigar);
        const uint32_t edits =
            verify_cigar(&c->pair, make_cigar_view(&cigar, true), end.query, end.target);
        const uint32_t distance =
            compute_naive_distance((StringView){c->pair.query_chars.items, end.query},
                                   (StringView){c->pair.target_chars.items, end.target}, 'N');
        expect(distance <= edits && edits <= end.edits);
        cheaper_count += edits < end.edits;
        trace_extension(SIMD_PORTABLE, params, &c->extension, &portable);
        expect(are_cigars_equal(&cigar, &portable));
    }
    ck_assert_uint_lt(cheaper_count, CASE_COUNT / 20);
    vecs_free(&cigar, &portable);
    free_cases(cases);
}
END_TEST

/* Moves `cell` from the end to the middle of the last long match before the last edit. */
static bool find_truncation_cell(const Cigar *reversed, Endpoint *cell)
{
    for (size_t i = 0; i < reversed->count; i++) {
        const CigarOpType type = get_op_type(reversed->items[i]);
        const uint32_t full_length = get_op_length(reversed->items[i]);
        const bool is_found = i > 0 && type == CIGAR_EQUAL && full_length >= 12;
        const uint32_t length = full_length / (1 + is_found);
        cell->query -= type != CIGAR_DEL ? length : 0;
        cell->target -= type != CIGAR_INS ? length : 0;
        cell->edits -= type != CIGAR_EQUAL ? length : 0;
        if (is_found)
            return true;
    }
    return false;
}

START_TEST(test_truncation_removes_later_edits_for_any_checkpoint_interval)
{
    const SimdTarget simd = get_test_simd(_i);
    const ExtendParams *params = &param_sets[_i / SIMD_COUNT];
    Case *cases = make_cases((uint64_t)(_i / SIMD_COUNT));
    Cigar cigar = {};
    uint32_t attempt_count = 0;
    uint32_t success_count = 0;
    for (Case *c = cases; c < cases + CASE_COUNT; c++) {
        Band sparse_checkpoints[2 * MAX_LENGTH / SPARSE_CHECKPOINT_INTERVAL + 1];
        Extension untraced = {c->pair.query, c->pair.target, sparse_checkpoints, false, {}};
        run_extensions(simd, params, &untraced, 1);
        extend_scalar(params, &c->extension);
        Endpoint cell = c->extension.end;
        trace_extension(SIMD_PORTABLE, params, &c->extension, &cigar);
        if (!find_truncation_cell(&cigar, &cell))
            continue;
        attempt_count++;
        expect(truncate_extension(SIMD_PORTABLE, params, &c->extension, cell.query, cell.target)
               == truncate_extension(simd, params, &untraced, cell.query, cell.target));
        const Endpoint end = c->extension.end;
        expect(are_endpoints_equal(end, untraced.end));
        trace_extension(SIMD_PORTABLE, params, &c->extension, &cigar);
        expect(verify_cigar(&c->pair, make_cigar_view(&cigar, true), end.query, end.target)
               <= end.edits);
        success_count += end.query == cell.query && end.edits <= cell.edits;
    }
    ck_assert(attempt_count > CASE_COUNT / 3 && success_count > attempt_count * 9 / 10);
    vec_free(&cigar);
    free_cases(cases);
}
END_TEST

START_TEST(test_extension_stops_at_unrelated_sequence)
{
    Random random = {(uint64_t)_i << 32};
    const uint32_t shared_length = 200 + draw_random(&random, 500);
    const bool has_query_tail = _i % 2 == 1;
    const ByteBuffer query =
        make_random_text(&random, "ACGT", shared_length + (has_query_tail ? 800 : 0));
    const ByteBuffer target = make_random_text(&random, "ACGT", shared_length + 800);
    memcpy(target.items, query.items, shared_length);
    target.items[50] = target.items[50] == 'A' ? 'C' : 'A';
    SlicePair pair;
    init_slice_pair(&pair, &random, query, target);
    Extension extension = {.query = pair.query, .target = pair.target};
    run_extensions(SIMD_PORTABLE, &param_sets[_i % 4 < 2 ? 0 : 2], &extension, 1);
    ck_assert_uint_ge(extension.end.query, shared_length);
    ck_assert_uint_le(extension.end.query, shared_length + 40);
    ck_assert(has_query_tail || extension.end.edits == 1);
    free_slice_pair(&pair);
}
END_TEST

/* ---- Wavefront */

/* Returns the aligned query length. */
static uint32_t check_wavefront(SimdTarget simd, const SlicePair *pair, bool checks_distance)
{
    Endpoint end;
    Endpoint other_end;
    Cigar cigar = {};
    Cigar portable = {};
    extend_wavefront(simd, &pair->query, &pair->target, &end, &cigar);
    expect(verify_cigar(pair, make_cigar_view(&cigar, false), end.query, end.target) == end.edits);
    expect(cigar.count == 0 || get_op_type(vec_last(&cigar)) == CIGAR_EQUAL);
    expect(!checks_distance
           || end.edits
                  == compute_naive_distance((StringView){pair->query_chars.items, end.query},
                                            (StringView){pair->target_chars.items, end.target},
                                            'N'));
    extend_wavefront(simd, &pair->query, &pair->target, &other_end, nullptr);
    expect(are_endpoints_equal(end, other_end));
    extend_wavefront(SIMD_PORTABLE, &pair->query, &pair->target, &other_end, &portable);
    expect(are_cigars_equal(&cigar, &portable));
    vecs_free(&cigar, &portable);
    return end.query;
}

START_TEST(test_wavefront_aligns_accurate_reads_optimally)
{
    static const char *const alphabets[] = {"ACGT", "ACGT", "AAAAAAAAAAAAAC", "ACGTN"};
    Random random = {(uint64_t)_i << 32};
    uint64_t accurate_bases = 0;
    uint64_t aligned_bases = 0;
    for (uint32_t trial = 0; trial < 1200; trial++) {
        const char *alphabet = alphabets[trial % ARRAY_LENGTH(alphabets)];
        const uint32_t length = draw_random(&random, trial % 3 == 0 ? 150 : 7000);
        const bool is_accurate = trial % ARRAY_LENGTH(alphabets) == 0;
        const ByteBuffer query = make_random_text(&random, alphabet, length);
        const ByteBuffer target =
            mutate_text(&random, view_buffer(query), alphabet,
                        is_accurate ? length / 300 : draw_random(&random, 2 + length / 30));
        const uint32_t min_length = (uint32_t)MIN(query.count, target.count);
        const uint32_t ambiguous_count = _i >= SIMD_COUNT && min_length > 0 ? trial % 5 : 0;
        for (uint32_t i = 0; i < ambiguous_count; i++) {
            const uint32_t position = draw_random(&random, min_length);
            (draw_random(&random, 2) ? query : target).items[position] = 'N';
        }
        SlicePair pair;
        init_slice_pair(&pair, &random, query, target);
        const uint32_t aligned =
            check_wavefront(get_test_simd(_i), &pair, is_accurate && length < 2000);
        accurate_bases += is_accurate ? length : 0;
        aligned_bases += is_accurate ? aligned : 0;
        free_slice_pair(&pair);
    }
    ck_assert_uint_gt(aligned_bases, accurate_bases * 8 / 10);
}
END_TEST

Suite *extend_suite(void)
{
    Suite *suite = suite_create("extend");
    const size_t kernel_count = ARRAY_LENGTH(param_sets) * SIMD_COUNT;
    add_cases(suite, test_extension_matches_scalar_reference, kernel_count);
    add_cases(suite, test_traceback_cost_is_between_distance_and_extension, kernel_count);
    add_cases(suite, test_truncation_removes_later_edits_for_any_checkpoint_interval, kernel_count);
    add_cases(suite, test_extension_stops_at_unrelated_sequence, 20);
    add_cases(suite, test_wavefront_aligns_accurate_reads_optimally, 2 * (size_t)SIMD_COUNT);
    return suite;
}
