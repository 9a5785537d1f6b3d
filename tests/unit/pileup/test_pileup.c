/* Compares the pileup kernels with scalar references that work on characters. */
#include "unit/pileup/fixture.h"

constexpr uint32_t GENOME_LENGTH = 4000;
constexpr uint32_t READ_COUNT = 90;

typedef struct {
    uint32_t position, query_length, row_length;
    uint32_t offset, left_shift, right_shift;
    uint32_t error_kind;
    ChangeType change;
} ScalarDifference;

typedef struct {
    VEC(ScalarDifference) differences;
    VEC(uint32_t) offsets; /* for each position of the row's span, and for its end */
} ScalarRow;

typedef struct {
    PileupFixture *input;
    Pileup *pileup;
    ScalarRow rows[READ_COUNT];
    uint32_t change_counts[2 * GENOME_LENGTH][CHANGE_TYPE_COUNT];
    uint32_t depths[2 * GENOME_LENGTH];
} Reference;

/* The genome has repeats of many lengths. A third of the reads share a substitution and a long
 * deletion, some contain N, and their error rates vary. */
static PileupFixture *create_varied_reads(uint64_t seed)
{
    PileupFixture *fixture = create_pileup_fixture(seed, GENOME_LENGTH);
    Random *random = &fixture->random;
    for (uint32_t start = 100; start < GENOME_LENGTH - 100; start += 90) {
        const uint32_t unit = 1 + draw_random(random, 5);
        for (uint32_t i = start, end = start + draw_random(random, 45); i < end; i++)
            fixture->genome.items[i] = fixture->genome.items[i - unit];
    }
    const uint32_t query_length =
        (uint32_t)add_noisy_read(fixture, view_buffer(fixture->genome), 40, STRAND_FORWARD)
            ->chars.count;
    for (uint32_t i = 1; i < READ_COUNT; i++) {
        const Span span = {draw_random(random, GENOME_LENGTH / 3),
                           MIN(query_length, GENOME_LENGTH)
                               - draw_random(random, GENOME_LENGTH / 4)};
        ByteBuffer molecule = mutate_text(random, view_buffer(fixture->genome), "ACGT", 0);
        const uint32_t deleted_length = i % 3 == 1 ? 40 : 0;
        if (deleted_length > 0)
            substitute_base(&molecule, 1500);
        memmove(molecule.items + 2000, molecule.items + 2000 + deleted_length,
                GENOME_LENGTH - 2000 - deleted_length);
        ByteBuffer chars = mutate_text(
            random,
            (StringView){molecule.items + span.start, get_span_length(span) - deleted_length},
            i % 5 == 0 ? "ACGTACGTN" : "ACGT", 20 + draw_random(random, 90));
        /* Alignments end in matches, as the overlapper's do. */
        memcpy(chars.items, fixture->reads[0].chars.items + span.start, 50);
        memcpy(chars.items + chars.count - 50, fixture->reads[0].chars.items + span.end - 50, 50);
        add_aligned_read(fixture, chars, i % 2, span);
        vec_free(&molecule);
    }
    return fixture;
}

static uint32_t get_base_code(const Dna *dna, Strand strand, uint32_t index)
{
    const DnaWord word = load_dna_word(dna, strand, index);
    return (uint32_t)((word.low & 1) + 2 * (word.high & 1));
}

/* Returns get_gap_shift_range, and checks it against `chars` unless an end or an N is near. */
static Span get_verified_shift(const StrandPlanes *planes, StringView chars, uint32_t start,
                               uint32_t length)
{
    const Span shift = get_gap_shift_range(planes, start, length);
    Span repeat = {start, start};
    while (repeat.start > 0
           && chars.start[repeat.start - 1] == chars.start[repeat.start - 1 + length])
        repeat.start--;
    while (repeat.end + length < chars.length
           && chars.start[repeat.end] == chars.start[repeat.end + length])
        repeat.end++;
    if (repeat.start > 0 && repeat.end + length < chars.length
        && memchr(chars.start + repeat.start - 1, 'N', get_span_length(repeat) + length + 2)
               == nullptr)
        expect(shift.start == start - repeat.start && shift.end == repeat.end - start);
    return shift;
}

static void set_context(const Reference *reference, const PileupRow *row,
                        ScalarDifference *difference)
{
    const PileupRow *query = &reference->pileup->query_row;
    if (difference->query_length == difference->row_length) {
        difference->change = difference->error_kind =
            get_base_code(&query->read.bases, STRAND_FORWARD, difference->position)
            ^ get_base_code(&row->read.bases, row->strand, difference->offset);
        return;
    }
    const bool is_insertion = difference->row_length > 0;
    const PileupRow *source = is_insertion ? row : query;
    const Span shift = get_verified_shift(
        &source->planes, view_buffer(reference->input->reads[source->read.id].chars),
        is_insertion ? difference->offset : difference->position,
        difference->row_length + difference->query_length);
    difference->left_shift = MIN(shift.start, difference->position - row->span.start);
    difference->right_shift = shift.end;
    difference->change = is_insertion ? CHANGE_INSERTION : CHANGE_DELETION;
    difference->error_kind = get_gap_error_kind(
        is_insertion, get_homopolymer_class(difference->left_shift + shift.end + !is_insertion));
}

static uint32_t *get_shared_count(Reference *reference, const ScalarDifference *difference)
{
    return &reference
                ->change_counts[difference->position - difference->left_shift][difference->change];
}

static void add_scalar_row(Reference *reference, size_t index)
{
    const PileupRow *row = &reference->pileup->rows.items[index];
    const CigarView cigar = reference->input->reads[row->read.id].alignment.cigar;
    ScalarRow *scalar = &reference->rows[index];
    uint32_t position = row->span.start;
    uint32_t offset = 0;
    vec_push(&scalar->offsets, offset);
    for (size_t i = 0; i < cigar.count; i++) {
        const CigarOpType type = get_op_type(get_view_op(cigar, i));
        const uint32_t length = get_op_length(get_view_op(cigar, i));
        ScalarDifference difference = {.position = position,
                                       .query_length = type != CIGAR_INS ? length : 0,
                                       .row_length = type != CIGAR_DEL ? length : 0,
                                       .offset = offset};
        if (type != CIGAR_EQUAL) {
            set_context(reference, row, &difference);
            ++*get_shared_count(reference, &difference);
            vec_push(&scalar->differences, difference);
        }
        for (uint32_t k = 1; k <= difference.query_length; k++) {
            reference->depths[position++]++;
            vec_push(&scalar->offsets, offset + MIN(k, difference.row_length));
        }
        offset += difference.row_length;
    }
}

/* `test_case` selects the seed and the instruction set. Returns nullptr if that is unsupported. */
static Reference *create_reference(int test_case)
{
    const SimdTarget simd = (SimdTarget)(test_case % SIMD_COUNT);
    if (!is_simd_supported(simd))
        return nullptr;
    Reference *reference;
    allocate(reference, 1);
    reference->input = create_varied_reads((uint64_t)test_case / SIMD_COUNT);
    reference->input->corrector.pileup.simd = simd;
    reference->pileup = build_fixture_pileup(reference->input);
    ck_assert_uint_eq(reference->pileup->rows.count, READ_COUNT - 1);
    for (size_t i = 0; i < reference->pileup->rows.count; i++)
        add_scalar_row(reference, i);
    return reference;
}

static void free_reference(Reference *reference)
{
    for (size_t i = 0; i < READ_COUNT; i++)
        vecs_free(&reference->rows[i].differences, &reference->rows[i].offsets);
    free_pileup_fixture(reference->input);
    free(reference);
}

START_TEST(test_differences_match_reference)
{
    Reference *reference = create_reference(_i);
    if (reference == nullptr)
        return;
    const Pileup *pileup = reference->pileup;
    const Differences *differences = &pileup->differences;
    for (size_t i = 0; i < pileup->rows.count; i++) {
        const PileupRow *row = &pileup->rows.items[i];
        expect(get_span_length(row->differences) == reference->rows[i].differences.count);
        for (uint32_t k = row->differences.start; k < row->differences.end; k++) {
            const ScalarDifference expected =
                reference->rows[i].differences.items[k - row->differences.start];
            const DifferenceContext context = differences->contexts.items[k];
            expect((uint32_t)differences->positions.items[k] == expected.position);
            expect((uint32_t)differences->offsets.items[k] == expected.offset);
            expect(get_op_length(differences->ops.items[k])
                   == MAX(expected.query_length, expected.row_length));
            expect(context.left_shift == expected.left_shift
                   && context.right_shift == expected.right_shift);
            expect(context.error_kind == expected.error_kind);
            expect(*get_change_count(pileup, k) == *get_shared_count(reference, &expected));
        }
        for (uint32_t position = row->span.start; position <= row->span.end; position++)
            expect(find_row_offset(pileup, row, position)
                   == reference->rows[i].offsets.items[position - row->span.start]);
    }
    for (uint32_t position = 0; position < pileup->query.length; position++)
        expect((uint32_t)pileup->depths.items[position] == reference->depths[position]);
    free_reference(reference);
}
END_TEST

START_TEST(test_error_counts_match_reference)
{
    static ErrorCountKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(count_row_errors)};
    Reference *reference = create_reference(_i);
    if (reference == nullptr)
        return;
    const Pileup *pileup = reference->pileup;
    ErrorCounts expected = {};
    ErrorCounts actual = {};
    for (size_t i = 0; i < pileup->rows.count; i++) {
        uint32_t error_count = 0;
        for (size_t k = 0; k < reference->rows[i].differences.count; k++) {
            const ScalarDifference *difference = &reference->rows[i].differences.items[k];
            const uint32_t shared_count = *get_shared_count(reference, difference);
            const uint32_t depth = reference->depths[difference->position];
            const bool is_query_error = 4 * shared_count > 3 * depth;
            const bool is_error =
                shared_count <= 1 + depth / RARE_DEPTH_DIVISOR
                || (difference->error_kind >= get_gap_error_kind(false, MIN_ERROR_PRONE_HOMOPOLYMER)
                    && !is_query_error);
            expected.by_kind[difference->error_kind]
                            [get_abs_difference(difference->query_length, difference->row_length)
                             > 1] += is_error;
            expected.query_count += is_query_error;
            error_count += is_error;
        }
        expect(kernels[pileup->simd](pileup, pileup->rows.items[i].differences, &actual)
               == error_count);
    }
    ck_assert_uint_gt(expected.query_count, 0);
    ck_assert_mem_eq(&actual, &expected, sizeof actual);
    free_reference(reference);
}
END_TEST

static bool passes_filter(Reference *reference, MarkFilter filter,
                          const ScalarDifference *difference)
{
    if (filter.error_rates == nullptr)
        return true;
    const uint32_t shared_count = *get_shared_count(reference, difference);
    const float expected =
        filter.error_rates[difference->error_kind] * (float)reference->depths[difference->position];
    const float excess = (float)shared_count - 1 - expected;
    return (filter.has_long_gaps
            && get_abs_difference(difference->query_length, difference->row_length)
                   >= MIN_GAP_FRAGMENT)
           || (shared_count >= MIN_ALLELE_READS && excess > expected
               && excess * excess >= 9 * expected);
}

/* True if a selected difference of `row` may belong at `position`. */
static bool is_marked(Reference *reference, const ScalarRow *row, MarkFilter filter,
                      uint32_t position)
{
    for (size_t i = 0; i < row->differences.count; i++) {
        const ScalarDifference *difference = &row->differences.items[i];
        const uint32_t radius = MIN(
            get_abs_difference(difference->query_length, difference->row_length), MAX_GAP_RADIUS);
        if (passes_filter(reference, filter, difference)
            && position < difference->position + difference->query_length
                              + MAX(difference->right_shift + 1, radius))
            return position + MAX(difference->left_shift + 1, radius) >= difference->position;
    }
    return false;
}

START_TEST(test_marks_match_reference)
{
    static MarkDifferencesKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(mark_differences)};
    Reference *reference = create_reference(_i);
    if (reference == nullptr)
        return;
    Pileup *pileup = reference->pileup;
    const ErrorModel model = estimate_error_model(pileup);
    float rates[ERROR_KIND_COUNT];
    get_change_rates(&model, rates);
    const MarkFilter filters[] = {{}, {rates, false}, {rates, true}};
    for (size_t i = 0; i < pileup->rows.count; i++) {
        const PileupRow *row = &pileup->rows.items[i];
        const MarkFilter filter = filters[i % ARRAY_LENGTH(filters)];
        int32_t deltas[2 * GENOME_LENGTH] = {};
        kernels[pileup->simd](pileup, row, filter, deltas);
        int32_t count = 0;
        for (uint32_t position = 0; position < pileup->query.length; position++) {
            count += deltas[position];
            expect(count
                   == (position - row->span.start < get_span_length(row->span)
                       && is_marked(reference, &reference->rows[i], filter, position)));
        }
    }
    free_reference(reference);
}
END_TEST

START_TEST(test_sites_contain_majority_differences)
{
    Reference *reference = create_reference(_i);
    if (reference == nullptr)
        return;
    const ErrorModel model = estimate_error_model(reference->pileup);
    Sites sites = {};
    find_consensus_sites(&sites, reference->pileup, &model, &(SpanList){});
    const Masks spans = {sites.spans.items, (uint32_t)sites.spans.count};
    uint32_t majority_count = 0;
    for (uint32_t position = 0; position < reference->pileup->query.length; position++) {
        for (ChangeType change = 0; change < CHANGE_TYPE_COUNT; change++) {
            const bool is_majority = 2 * reference->change_counts[position][change]
                                     > MAX(reference->depths[position], 2);
            expect(!is_majority || count_masked_bases(spans, (Span){position, position + 1}) == 1);
            majority_count += is_majority;
        }
    }
    for (size_t i = 1; i < sites.spans.count; i++)
        expect(sites.spans.items[i - 1].end <= sites.spans.items[i].start);
    ck_assert_uint_gt(majority_count, 0);
    ck_assert_uint_lt(count_masked_bases(spans, (Span){0, GENOME_LENGTH}), GENOME_LENGTH * 3 / 4);
    free_sites(&sites);
    free_reference(reference);
}
END_TEST

static StringView get_scalar_allele(const Reference *reference, uint32_t row_index, Span span)
{
    const PileupRow *row = get_row(reference->pileup, row_index);
    const char *chars = reference->input->reads[row->read.id].chars.items;
    if (row != &reference->pileup->query_row) {
        const uint32_t *offsets = reference->rows[row_index].offsets.items;
        span = (Span){offsets[span.start - row->span.start], offsets[span.end - row->span.start]};
    }
    return (StringView){chars + span.start, get_span_length(span)};
}

static void verify_observations(const Reference *reference, const Site *site)
{
    size_t spanning_count = 0;
    for (size_t i = 0; i <= reference->pileup->rows.count; i++)
        spanning_count += get_intersection_length(get_row(reference->pileup, i)->span, site->span)
                          == get_span_length(site->span);
    expect(site->observations.count == spanning_count);
    const Observation *observations = site->observations.items;
    for (size_t i = 0; i < spanning_count; i++) {
        const StringView chars =
            get_scalar_allele(reference, observations[i].row_index, site->span);
        const bool is_ambiguous = memchr(chars.start, 'N', chars.length) != nullptr;
        uint32_t equal_count = 0;
        for (size_t k = 0; !is_ambiguous && k < spanning_count; k++) {
            const bool is_equal = are_views_equal(
                chars, get_scalar_allele(reference, observations[k].row_index, site->span));
            expect((observations[k].allele_index == observations[i].allele_index) == is_equal);
            equal_count += is_equal;
        }
        const Allele *allele = &site->alleles.items[observations[i].allele_index];
        expect(get_support_count(&allele->support) == equal_count);
        expect(allele->bases.length == chars.length);
    }
}

START_TEST(test_rows_share_allele_exactly_if_bases_are_equal)
{
    Reference *reference = create_reference(_i);
    if (reference == nullptr)
        return;
    Random *random = &reference->input->random;
    Site site = {};
    for (Span span = {0, 1}; span.end <= reference->pileup->query.length;) {
        load_site(&site, reference->pileup, span);
        verify_observations(reference, &site);
        span.start = span.end + draw_random(random, draw_random(random, 30) == 0 ? 900 : 20);
        span.end = span.start + 1 + draw_random(random, draw_random(random, 3) == 0 ? 100 : 12);
    }
    free_site(&site);
    free_reference(reference);
}
END_TEST

Suite *pileup_suite(void)
{
    constexpr size_t case_count = 2 * (size_t)SIMD_COUNT;
    Suite *suite = suite_create("pileup");
    add_cases(suite, test_differences_match_reference, case_count);
    add_cases(suite, test_error_counts_match_reference, case_count);
    add_cases(suite, test_marks_match_reference, case_count);
    add_cases(suite, test_sites_contain_majority_differences, case_count);
    add_cases(suite, test_rows_share_allele_exactly_if_bases_are_equal, case_count);
    return suite;
}
