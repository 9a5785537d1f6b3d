/* Phasing, and the corrections that follow from it. */
#include "unit/pileup/fixture.h"

constexpr uint32_t GENOME_LENGTH = 8000;

/* Adds a read with a substitution at `first` and then at every `step`-th base. */
static void add_haplotype_read(PileupFixture *fixture, uint32_t first, uint32_t step, Strand strand)
{
    ByteBuffer molecule = mutate_text(&fixture->random, view_buffer(fixture->genome), "ACGT", 0);
    for (uint32_t position = first; position < GENOME_LENGTH; position += step)
        substitute_base(&molecule, position);
    add_noisy_read(fixture, view_buffer(molecule), 60, strand);
    vec_free(&molecule);
}

/* Counts the rows by their read's id modulo `ploidy`, and by their call. Frees `fixture`. */
static void count_phase_calls(PileupFixture *fixture, uint32_t ploidy,
                              uint32_t counts[][PHASE_CALL_COUNT])
{
    Pileup *pileup = build_fixture_pileup(fixture);
    const ErrorModel model = estimate_error_model(pileup);
    phase_pileup(&fixture->corrector.phaser, pileup, &model);
    for (size_t i = 0; i < pileup->rows.count; i++)
        counts[pileup->rows.items[i].read.id % ploidy]
              [get_phase_tags(&fixture->corrector.phaser, i).call]++;
    free_pileup_fixture(fixture);
}

START_TEST(test_rows_are_separated_by_haplotype_at_any_ploidy)
{
    constexpr uint32_t depth = 12;
    const uint32_t ploidy = (uint32_t)_i + 1;
    PileupFixture *fixture = create_pileup_fixture((uint64_t)_i, GENOME_LENGTH);
    for (uint32_t i = 0; i < depth * ploidy; i++)
        add_haplotype_read(fixture, 100 + 200 * (i % ploidy), 1000, i / ploidy % 2);
    uint32_t counts[4][PHASE_CALL_COUNT] = {};
    count_phase_calls(fixture, ploidy, counts);
    ck_assert_uint_eq(counts[0][ploidy == 1 ? PHASE_UNKNOWN : PHASE_SAME], depth - 1);
    for (uint32_t haplotype = 1; haplotype < MIN(ploidy, ARRAY_LENGTH(counts)); haplotype++)
        ck_assert_uint_eq(counts[haplotype][PHASE_DIFFERENT], depth);
}
END_TEST

/* Haplotype 1 differs from the query's at one site, and haplotype 2 at many. */
START_TEST(test_distant_haplotype_does_not_hide_near_one)
{
    constexpr uint32_t depth = 20;
    const uint32_t firsts[] = {GENOME_LENGTH, GENOME_LENGTH / 2, 100};
    PileupFixture *fixture = create_pileup_fixture(1, GENOME_LENGTH);
    for (uint32_t i = 0; i < 3 * depth; i++)
        add_haplotype_read(fixture, firsts[i % 3], i % 3 == 2 ? 200 : GENOME_LENGTH, i % 2);
    uint32_t counts[3][PHASE_CALL_COUNT] = {};
    count_phase_calls(fixture, 3, counts);
    ck_assert_uint_eq(counts[0][PHASE_DIFFERENT], 0);
    ck_assert_uint_ge(counts[1][PHASE_DIFFERENT], depth - 2); /* an error there removes a vote */
    ck_assert_uint_eq(counts[2][PHASE_DIFFERENT], depth);
}
END_TEST

/* Half of the reads differ at eight sites: those of one strand in case 0, and of both in case 1. */
START_TEST(test_strand_specific_sites_are_miscalls)
{
    constexpr uint32_t read_count = 40;
    PileupFixture *fixture = create_pileup_fixture(2, GENOME_LENGTH);
    for (uint32_t i = 0; i < read_count; i++)
        add_haplotype_read(fixture, i % 2 == 1 ? 500 : GENOME_LENGTH, 1000, (i >> _i) % 2);
    uint32_t counts[2][PHASE_CALL_COUNT] = {};
    count_phase_calls(fixture, 2, counts);
    ck_assert_uint_eq(counts[1][PHASE_DIFFERENT], _i == 0 ? 0 : read_count / 2);
}
END_TEST

/* The even reads have the template's haplotype, which is the genome. */
START_TEST(test_template_corrects_only_its_haplotype)
{
    constexpr uint32_t read_count = 40;
    constexpr uint32_t margin = 50;
    PileupFixture *fixture = create_pileup_fixture(3, GENOME_LENGTH);
    for (uint32_t i = 0; i < read_count; i++)
        add_haplotype_read(fixture, i % 2 == 1 ? 500 : GENOME_LENGTH, 1000, i / 2 % 2);
    build_fixture_pileup(fixture);
    Corrector *corrector = &fixture->corrector;
    correct_pileup(corrector, (Masks){});
    ck_assert_uint_eq(corrector->corrections.count, read_count / 2);
    ByteBuffer strands[] = {mutate_text(&fixture->random, view_buffer(fixture->genome), "ACGT", 0),
                            reverse_complement(view_buffer(fixture->genome))};
    CorrectedRead result = {};
    ByteBuffer text = {};
    CorrectionView view = {.patches = (const uint8_t *)corrector->patches.items};
    for (size_t i = 0; i < corrector->corrections.count; i++) {
        view.patches += view.header.patch_size;
        view.header = corrector->corrections.items[i];
        const FixtureRead *read = &fixture->reads[view.header.read];
        apply_corrections(&result, SIMD_PORTABLE, read->read.bases, &view, 1);
        text.count = 0;
        append_corrected_bases(&result, (Span){0, read->read.bases.length}, &text);
        ck_assert_uint_eq(view.header.read % 2, 0);
        ck_assert_ptr_nonnull(memmem(text.items, text.count,
                                     strands[read->alignment.strand].items + margin,
                                     GENOME_LENGTH - 2 * margin));
    }
    vecs_free(&strands[0], &strands[1], &text);
    free_corrected_read(&result);
    free_pileup_fixture(fixture);
}
END_TEST

/* The contig has the allele of a quarter of the reads at one site, and an error at another. */
START_TEST(test_contig_sites_give_major_and_minor_alleles)
{
    constexpr uint32_t variant = 2000;
    constexpr uint32_t error = 6000;
    PileupFixture *fixture = create_pileup_fixture(4, GENOME_LENGTH);
    ByteBuffer contig = mutate_text(&fixture->random, view_buffer(fixture->genome), "ACGT", 0);
    substitute_base(&contig, variant);
    substitute_base(&contig, error);
    add_aligned_read(fixture, contig, STRAND_FORWARD, (Span){0, GENOME_LENGTH});
    for (uint32_t i = 0; i < 40; i++)
        add_haplotype_read(fixture, i < 10 ? variant : GENOME_LENGTH, GENOME_LENGTH, i % 2);
    build_fixture_pileup(fixture);
    const Corrector *corrector = &fixture->corrector;
    call_consensus_sites(&fixture->corrector);
    ck_assert_uint_eq(corrector->site_calls.count, 2);
    for (size_t i = 0; i < 2; i++) {
        const SiteCall call = corrector->site_calls.items[i];
        ck_assert_uint_eq(call.depth, 40);
        ck_assert_uint_le(get_abs_difference(call.minor_count, i == 0 ? 10 : 0), i == 0);
        ck_assert_uint_eq(get_span_length(call.chars), get_span_length(call.span));
        ck_assert_mem_eq(corrector->chars.items + call.chars.start,
                         fixture->genome.items + call.span.start, get_span_length(call.span));
    }
    free_pileup_fixture(fixture);
}
END_TEST

/* The last read has 100 more bases than its alignment covers. */
START_TEST(test_unaligned_end_is_explained_only_within_max_end_length)
{
    const uint32_t max_end_length = _i == 0 ? 48 : 148;
    PileupFixture *fixture = create_pileup_fixture(1, 2000);
    for (size_t i = 0; i < 8; i++)
        add_noisy_read(fixture, view_buffer(fixture->genome), 0, STRAND_FORWARD);
    FixtureRead *read = add_aligned_read(
        fixture,
        mutate_text(&fixture->random, (StringView){fixture->genome.items, 1000}, "ACGT", 0),
        STRAND_FORWARD, (Span){0, 1000});
    free_test_dna(&read->read.bases);
    read->read.bases = pack_test_dna((StringView){fixture->genome.items, 1100});
    read->read.max_end_lengths[STRAND_REVERSE] = max_end_length;
    build_fixture_pileup(fixture);
    correct_pileup(&fixture->corrector, (Masks){});
    const Correction *correction = &vec_last(&fixture->corrector.corrections);
    for (size_t i = 0; i < fixture->corrector.corrections.count; i++) {
        if (fixture->corrector.corrections.items[i].read == read->read.id)
            correction = &fixture->corrector.corrections.items[i];
    }
    ck_assert_uint_eq(correction->read, read->read.id);
    ck_assert_uint_eq(correction->explained.end, _i == 0 ? 1000 - JUNCTION_MARGIN : 1100);
    free_pileup_fixture(fixture);
}
END_TEST

Suite *phase_suite(void)
{
    Suite *suite = suite_create("phase");
    add_cases(suite, test_rows_are_separated_by_haplotype_at_any_ploidy, 4);
    add_cases(suite, test_distant_haplotype_does_not_hide_near_one, 1);
    add_cases(suite, test_strand_specific_sites_are_miscalls, 2);
    add_cases(suite, test_template_corrects_only_its_haplotype, 1);
    add_cases(suite, test_contig_sites_give_major_and_minor_alleles, 1);
    add_cases(suite, test_unaligned_end_is_explained_only_within_max_end_length, 2);
    return suite;
}
