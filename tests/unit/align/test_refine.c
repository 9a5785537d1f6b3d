#include "unit/align/fixture.h"

#include "align/distance.h"
#include "align/refine.h"

/* Returns an optimal unit-cost alignment of the pair, which must not contain N in both. */
static Cigar align_pair(const SlicePair *pair)
{
    Pattern pattern = {};
    Cigar reversed = {};
    Cigar cigar = {};
    set_pattern(&pattern, SIMD_PORTABLE, view_buffer(pair->query_chars));
    align_pattern(
        &pattern, view_buffer(pair->target_chars),
        get_abs_difference((uint32_t)pair->query_chars.count, (uint32_t)pair->target_chars.count),
        &reversed);
    append_cigar(&cigar, make_cigar_view(&reversed, true));
    free_pattern(&pattern);
    vec_free(&reversed);
    return cigar;
}

static uint32_t verify_global_cigar(const SlicePair *pair, const Cigar *cigar)
{
    return verify_cigar(pair, make_cigar_view(cigar, false), pair->query.length,
                        pair->target.length);
}

static uint32_t compute_affine_cost(const Cigar *cigar)
{
    uint32_t cost = 0;
    for (const CigarOp *op = cigar->items; op < cigar->items + cigar->count; op++) {
        if (is_indel_op(get_op_type(*op)))
            cost += AFFINE_GAP_OPEN_COST + AFFINE_GAP_EXTEND_COST * get_op_length(*op);
        else if (get_op_type(*op) == CIGAR_DIFF)
            cost += AFFINE_MISMATCH_COST * get_op_length(*op);
    }
    return cost;
}

/* Gotoh's algorithm on the full matrix. */
static uint32_t compute_naive_affine_cost(const SlicePair *pair)
{
    constexpr uint32_t MAX_LENGTH = 1000;
    constexpr uint32_t UNREACHED = 1 << 20;
    const char *query = pair->query_chars.items;
    const char *target = pair->target_chars.items;
    uint32_t best[MAX_LENGTH + 1];
    uint32_t insertions[MAX_LENGTH + 1];
    expect(pair->target.length <= MAX_LENGTH);
    for (uint32_t j = 0; j <= pair->target.length; j++) {
        best[j] = j == 0 ? 0 : AFFINE_GAP_OPEN_COST + AFFINE_GAP_EXTEND_COST * j;
        insertions[j] = UNREACHED;
    }
    for (uint32_t i = 1; i <= pair->query.length; i++) {
        uint32_t diagonal = best[0];
        uint32_t deletion = UNREACHED;
        best[0] = AFFINE_GAP_OPEN_COST + AFFINE_GAP_EXTEND_COST * i;
        for (uint32_t j = 1; j <= pair->target.length; j++) {
            const uint32_t cost = diagonal + (query[i - 1] != target[j - 1]) * AFFINE_MISMATCH_COST;
            insertions[j] =
                MIN(insertions[j], best[j] + AFFINE_GAP_OPEN_COST) + AFFINE_GAP_EXTEND_COST;
            deletion = MIN(deletion, best[j - 1] + AFFINE_GAP_OPEN_COST) + AFFINE_GAP_EXTEND_COST;
            diagonal = best[j];
            best[j] = MIN(cost, MIN(insertions[j], deletion));
        }
    }
    return best[pair->target.length];
}

START_TEST(test_affine_realignment_is_valid_and_near_optimal)
{
    Random random = {(uint64_t)_i + 1};
    RefineScratch scratch = {};
    Cigar realigned = {};
    uint64_t unit_excess = 0; /* above the optimal affine cost */
    uint64_t realigned_excess = 0;
    for (uint32_t trial = 0; trial < 100; trial++) {
        const ByteBuffer query = make_random_text(&random, "ACGT", 200 + draw_random(&random, 100));
        const size_t edit_count = 10 + 10 * (size_t)(_i / SIMD_COUNT);
        SlicePair pair;
        init_slice_pair(&pair, &random, query,
                        mutate_text(&random, view_buffer(query), "ACGT", edit_count));
        Cigar unit = align_pair(&pair);
        const SliceAlignment alignment = {make_cigar_view(&unit, false), pair.query, pair.target};
        realign_affine_gaps(get_test_simd(_i), &alignment, UINT32_MAX, &scratch, &realigned);
        (void)verify_global_cigar(&pair, &realigned);
        const uint32_t optimum = compute_naive_affine_cost(&pair);
        const uint32_t cost = compute_affine_cost(&realigned);
        expect(optimum <= cost && cost <= compute_affine_cost(&unit));
        unit_excess += compute_affine_cost(&unit) - optimum;
        realigned_excess += cost - optimum;
        vec_free(&unit);
        free_slice_pair(&pair);
    }
    ck_assert_uint_lt(5 * realigned_excess, unit_excess);
    vec_free(&realigned);
    free_refine_scratch(&scratch);
}
END_TEST

/* Returns the realignment of the pair, after checking that it is valid and that the portable kernel
 * gives the same. */
static Cigar realign_pair(SimdTarget simd, const SlicePair *pair, const Cigar *unit)
{
    const SliceAlignment alignment = {make_cigar_view(unit, false), pair->query, pair->target};
    RefineScratch scratch = {};
    Cigar cigar = {};
    Cigar portable = {};
    realign_affine_gaps(simd, &alignment, UINT32_MAX, &scratch, &cigar);
    realign_affine_gaps(SIMD_PORTABLE, &alignment, UINT32_MAX, &scratch, &portable);
    (void)verify_global_cigar(pair, &cigar);
    expect(are_cigars_equal(&cigar, &portable));
    vec_free(&portable);
    free_refine_scratch(&scratch);
    return cigar;
}

/* Unit costs scatter the gap, and the substitutions near it prevent merging by left-alignment. */
START_TEST(test_affine_realignment_of_long_gap_is_optimal)
{
    Random random = {(uint64_t)_i << 32};
    const size_t gap_length = 15 + draw_random(&random, 300);
    const ByteBuffer longer = make_random_text(&random, "ACGT", 400 + gap_length);
    const ByteBuffer shorter = make_random_text(&random, "ACGT", 400);
    memcpy(shorter.items, longer.items, 200);
    memcpy(shorter.items + 200, longer.items + 200 + gap_length, 200);
    shorter.items[195] = shorter.items[204] = 'N';
    const bool is_insertion = draw_random(&random, 2);
    SlicePair pair;
    init_slice_pair(&pair, &random, is_insertion ? longer : shorter,
                    is_insertion ? shorter : longer);
    Cigar unit = align_pair(&pair);
    Cigar cigar = realign_pair(get_test_simd(_i), &pair, &unit);
    ck_assert_uint_eq(compute_affine_cost(&cigar), compute_naive_affine_cost(&pair));
    vecs_free(&unit, &cigar);
    free_slice_pair(&pair);
}
END_TEST

/* Unrelated sequences form one cluster, which exceeds the limits on cells and anti-diagonals. */
START_TEST(test_affine_realignment_splits_oversized_cluster)
{
    Random random = {(uint64_t)_i << 32};
    const ByteBuffer query = make_random_text(&random, "ACGT", 12'000);
    SlicePair pair;
    init_slice_pair(&pair, &random, query,
                    make_random_text(&random, "ACGT", _i % 2 ? 12'000 : 5000));
    Cigar unit = align_pair(&pair);
    Cigar cigar = realign_pair(get_test_simd(_i / 2), &pair, &unit);
    ck_assert_uint_lt(compute_affine_cost(&cigar), compute_affine_cost(&unit));
    vecs_free(&unit, &cigar);
    free_slice_pair(&pair);
}
END_TEST

/* Returns the pair's left-aligned CIGAR, after checking that it is valid and optimal. */
static Cigar left_align_pair(SimdTarget simd, const SlicePair *pair)
{
    /* Aligning the reverse complements gives right-aligned indels. */
    SlicePair opposite = {.query_chars = reverse_complement(view_buffer(pair->query_chars)),
                          .target_chars = reverse_complement(view_buffer(pair->target_chars))};
    Cigar unit = align_pair(&opposite);
    vecs_free(&opposite.query_chars, &opposite.target_chars);
    Cigar cigar = {};
    Cigar merged = {};
    Cigar expected = {};
    RefineScratch scratch = {};
    const SliceAlignment alignment = {make_cigar_view(&unit, true), pair->query, pair->target};
    left_align_indels(simd, &alignment, true, &scratch, &cigar);
    expect(verify_global_cigar(pair, &cigar) == count_cigar_edits(alignment.cigar));
    left_align_indels(simd, &alignment, false, &scratch, &merged);
    vec_reserve(&expected, cigar.count);
    for (const CigarOp *op = cigar.items; op < cigar.items + cigar.count; op++)
        push_cigar_op(&expected, is_indel_op(get_op_type(*op)) ? get_op_type(*op) : CIGAR_EQUAL,
                      get_op_length(*op));
    expect(are_cigars_equal(&merged, &expected));
    vecs_free(&unit, &merged, &expected);
    free_refine_scratch(&scratch);
    return cigar;
}

START_TEST(test_left_aligned_indel_cannot_shift_further)
{
    Random random = {(uint64_t)_i << 32};
    static const char *const alphabets[] = {"ACGT", "AAAC",
                                            "AAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAAC"};
    const ByteBuffer query = make_random_text(&random, alphabets[_i % 3], 600);
    const ByteBuffer target = mutate_text(&random, view_buffer(query), "ACGTN", 30);
    SlicePair pair;
    init_slice_pair(&pair, &random, query, target);
    Cigar cigar = left_align_pair(get_test_simd(_i / 3), &pair);
    size_t row = 0;
    size_t column = 0;
    uint32_t checked_count = 0;
    for (size_t i = 0; i < cigar.count; i++) {
        const CigarOp op = cigar.items[i];
        const char *gap = get_op_type(op) == CIGAR_INS ? query.items + row : target.items + column;
        if (is_indel_op(get_op_type(op)) && i > 1
            && get_op_type(cigar.items[i - 1]) == CIGAR_EQUAL) {
            expect(gap[-1] != gap[get_op_length(op) - 1] || gap[-1] == 'N');
            checked_count++;
        }
        row += get_op_query_length(op);
        column += get_op_target_length(op);
    }
    ck_assert_uint_gt(checked_count, 0);
    vec_free(&cigar);
    free_slice_pair(&pair);
}
END_TEST

START_TEST(test_left_alignment_merges_long_insertion)
{
    Random random = {(uint64_t)_i << 32};
    const ByteBuffer query = make_random_text(&random, "ACGT", 500);
    const ByteBuffer target = make_random_text(&random, "ACGT", 400);
    memcpy(target.items, query.items, 200);
    memcpy(target.items + 200, query.items + 300, 200);
    SlicePair pair;
    init_slice_pair(&pair, &random, query, target);
    Cigar cigar = left_align_pair(get_test_simd(_i / 3), &pair);
    ck_assert(cigar.count == 3 && cigar.items[1].word == make_op(CIGAR_INS, 100).word);
    vec_free(&cigar);
    free_slice_pair(&pair);
}
END_TEST

Suite *refine_suite(void)
{
    Suite *suite = suite_create("refine");
    add_cases(suite, test_affine_realignment_is_valid_and_near_optimal, 3 * (size_t)SIMD_COUNT);
    add_cases(suite, test_affine_realignment_of_long_gap_is_optimal, 40);
    add_cases(suite, test_affine_realignment_splits_oversized_cluster, 2 * (size_t)SIMD_COUNT);
    add_cases(suite, test_left_aligned_indel_cannot_shift_further, 36);
    add_cases(suite, test_left_alignment_merges_long_insertion, 10);
    return suite;
}
