#include "unit/support.h"

#include "partition/counts.h"
#include "partition/index.h"
#include "partition/partition_dna.h"
#include "partition/partition_text.h"

static const uint32_t radii[] = {1, 2, 3, 4, 7, 8, 33, 700};

/* The scalar reference of the DNA kernel, given the codes of a q-gram on both strands. */
static int32_t hash_dna_qgram(int32_t forward, int32_t reverse, uint32_t salt)
{
    uint32_t code = (uint32_t)MIN(forward, reverse) + salt;
    MIX_QGRAM_HASH(code);
    return (int32_t)code;
}

static bool is_anchor(const int32_t *hashes, size_t count, size_t index, uint32_t radius)
{
    if (index < radius || index + radius >= count)
        return false;
    for (size_t other = index - radius; other <= index + radius; other++) {
        if (other != index && hashes[other] <= hashes[index])
            return false;
    }
    return true;
}

static void expect_anchors(const int32_t *hashes, size_t count, uint32_t radius,
                           const Anchors *anchors)
{
    size_t found = 0;
    for (size_t index = 0; index < count; index++) {
        if (!is_anchor(hashes, count, index, radius))
            continue;
        expect(found < anchors->positions.count && anchors->positions.items[found] == index);
        found++;
    }
    expect(found == anchors->positions.count);
}

START_TEST(test_text_anchors_are_strict_local_minima)
{
    static int32_t hashes[9000];
    Random random = {(uint64_t)_i << 32};
    Anchors anchors = {0};
    for (uint32_t qgram = 1; qgram <= TEXT_MAX_QGRAM; qgram += 1 + qgram / 4) {
        ByteBuffer text = make_random_text(&random, "abc\xf0",
                                           qgram + draw_random(&random, ARRAY_LENGTH(hashes)));
        const TextQgrams qgrams = {view_buffer(text), qgram, 7};
        const uint32_t count = (uint32_t)text.count - qgram + 1;
        for (uint32_t index = 0; index < count; index++)
            hashes[index] = hash_text_qgram(text.items + index, qgram, qgrams.salt);
        for (SimdTarget simd = 0; simd < SIMD_COUNT && is_simd_supported(simd); simd++) {
            find_anchors(simd, (QgramSource){get_text_hasher(simd), &qgrams, count}, radii[_i],
                         &anchors);
            expect_anchors(hashes, count, radii[_i], &anchors);
        }
        vec_free(&text);
    }
    free_anchors(&anchors);
}
END_TEST

static int32_t encode_qgram(const char *qgram_chars, uint32_t qgram)
{
    uint32_t code = 0;
    for (uint32_t i = 0; i < qgram; i++)
        code |= (uint32_t)(qgram_chars[i] == 'C' || qgram_chars[i] == 'G') << i
                | (uint32_t)(qgram_chars[i] == 'T' || qgram_chars[i] == 'G') << (16 + i);
    return (int32_t)code;
}

/* Compresses the homopolymers of `read` in place, and hashes its q-grams. Returns their number. */
static size_t compute_reference_hashes(ByteBuffer *read, const DnaPartitionParams *params,
                                       int32_t *hashes)
{
    size_t length = 1;
    for (size_t i = 1; i < read->count; i++) {
        if (read->items[i] != read->items[length - 1])
            read->items[length++] = read->items[i];
    }
    read->count = length;
    ByteBuffer reverse = reverse_complement(view_buffer(*read));
    for (size_t index = 0; index + params->qgram <= length; index++)
        hashes[index] = hash_dna_qgram(
            encode_qgram(read->items + index, params->qgram),
            encode_qgram(reverse.items + length - params->qgram - index, params->qgram),
            get_qgram_salt(params->seed));
    vec_free(&reverse);
    return length - params->qgram + 1;
}

static Seeds partition_chars(SimdTarget simd, const DnaPartitionParams *params, StringView chars,
                             PartitionScratch *scratch)
{
    Seeds seeds = {0};
    Dna dna = pack_test_dna(chars);
    partition_dna(simd, params, &dna, scratch, &seeds);
    free_test_dna(&dna);
    return seeds;
}

START_TEST(test_dna_anchors_ignore_homopolymer_lengths)
{
    static int32_t hashes[7000];
    Random random = {(uint64_t)_i << 32};
    const DnaPartitionParams params = {.qgram = 9 + (uint32_t)_i,
                                       .radius = radii[_i],
                                       .min_length = 16,
                                       .informative_length = 21,
                                       .seed = (uint64_t)_i,
                                       .sample_rate = SAMPLE_RATE_ALL};
    PartitionScratch scratch = {0};
    for (SimdTarget simd = 0; simd < SIMD_COUNT && is_simd_supported(simd); simd++) {
        ByteBuffer read =
            make_random_text(&random, "ACGT", ARRAY_LENGTH(hashes) - draw_random(&random, 64));
        Seeds seeds = partition_chars(simd, &params, view_buffer(read), &scratch);
        expect_anchors(hashes, compute_reference_hashes(&read, &params, hashes), params.radius,
                       &scratch.anchors);
        Seeds compressed = partition_chars(SIMD_PORTABLE, &params, view_buffer(read), &scratch);
        expect(seeds.count == compressed.count);
        for (size_t i = 0; i < seeds.count; i++)
            expect(seeds.items[i].key == compressed.items[i].key);
        vec_free(&read);
        vec_free(&seeds);
        vec_free(&compressed);
    }
    free_partition_scratch(&scratch);
}
END_TEST

START_TEST(test_partitions_are_strand_symmetric)
{
    Random random = {(uint64_t)_i << 32};
    const DnaPartitionParams params = {.qgram = 11,
                                       .radius = radii[_i],
                                       .min_length = 17,
                                       .informative_length = 21,
                                       .at_weight = _i % 2 * 12,
                                       .gc_weight = _i % 2 * 28,
                                       .sample_rate = SAMPLE_RATE_ALL >> (_i % 3 == 0)};
    PartitionScratch scratch = {0};
    ByteBuffer read = make_random_text(&random, "ACGT", 30000);
    memset(read.items + 777, 'N', 70);
    ByteBuffer reverse = reverse_complement(view_buffer(read));
    Seeds forward = partition_chars(SIMD_WIDE, &params, view_buffer(read), &scratch);
    Seeds backward = partition_chars(SIMD_PORTABLE, &params, view_buffer(reverse), &scratch);
    ck_assert(forward.count > 5 && forward.count == backward.count);
    for (size_t i = 0; i < forward.count; i++) {
        const Seed a = forward.items[i];
        const Seed b = backward.items[forward.count - 1 - i];
        expect(a.key == b.key
               && has_pos_flag(a.pos, POS_REVERSE) != has_pos_flag(b.pos, POS_REVERSE));
        expect(get_seed_offset(a.pos) + get_seed_offset(b.pos) == read.count);
        expect(read.items[get_seed_offset(a.pos)] != 'N');
    }
    vec_free(&read);
    vec_free(&reverse);
    vec_free(&forward);
    vec_free(&backward);
    free_partition_scratch(&scratch);
}
END_TEST

/* Non-zero weights select the scalar path; unit weights change nothing else. */
START_TEST(test_vector_partitions_match_scalar)
{
    Random random = {(uint64_t)_i << 32};
    PartitionScratch scratch = {0};
    size_t compared = 0;
    for (uint32_t round = 0; round < 60; round++) {
        const DnaPartitionParams params = {.qgram = 2 + draw_random(&random, DNA_MAX_QGRAM - 1),
                                           .radius = radii[_i],
                                           .min_length = draw_random(&random, 36),
                                           .informative_length = round % 4 == 0 ? UINT32_MAX : 21,
                                           .sample_rate = SAMPLE_RATE_ALL >> round % 2};
        DnaPartitionParams weighted = params;
        weighted.at_weight = weighted.gc_weight = UNIT_BASE_WEIGHT;
        ByteBuffer read = make_random_text(&random, "ACGT", draw_random(&random, 9000));
        Seeds scalar = partition_chars(SIMD_PORTABLE, &weighted, view_buffer(read), &scratch);
        for (SimdTarget simd = 0; simd < SIMD_COUNT && is_simd_supported(simd); simd++) {
            Seeds vectorized = partition_chars(simd, &params, view_buffer(read), &scratch);
            expect(vectorized.count == scalar.count);
            for (size_t i = 0; i < scalar.count; i++, compared++)
                expect(vectorized.items[i].key == scalar.items[i].key
                       && vectorized.items[i].pos.word == scalar.items[i].pos.word);
            vec_free(&vectorized);
        }
        vec_free(&scalar);
        vec_free(&read);
    }
    ck_assert_uint_gt(compared, 0);
    free_partition_scratch(&scratch);
}
END_TEST

enum { SEQUENCE_COUNT = 300, SEEDS_PER_SEQUENCE = 400, COPY_COUNT = 3 };

static uint64_t get_sequence_length(const void *, uint32_t sequence_id)
{
    return 10000 + sequence_id;
}

/* Each key occurs in COPY_COUNT consecutive sequences, at the same position. */
static void make_seeds(void *, uint32_t sequence_id, uint32_t, Seeds *seeds)
{
    for (uint32_t i = 0; i < SEEDS_PER_SEQUENCE; i++) {
        const uint64_t key_id = sequence_id / COPY_COUNT * SEEDS_PER_SEQUENCE + i;
        vec_push(seeds, (Seed){make_key(key_id * 0x9e3779b97f4a7c15), make_seed_pos(i), 0, 0});
    }
}

static void expect_copies(const SeedTable *table, const SeedIndex *index, uint32_t sequence_id)
{
    SeedBuffer buffer = {0};
    Postings found[SEEDS_PER_SEQUENCE];
    load_seeds(table, sequence_id, &buffer);
    expect(buffer.seeds.count == SEEDS_PER_SEQUENCE);
    find_postings(index, buffer.seeds.items, SEEDS_PER_SEQUENCE, found);
    for (uint32_t i = 0; i < SEEDS_PER_SEQUENCE; i++) {
        expect(found[i].end - found[i].first == COPY_COUNT
               && buffer.seeds.items[i].count == COPY_COUNT);
        for (uint32_t copy = 0; copy < COPY_COUNT; copy++)
            expect(found[i].first[copy].label == sequence_id - sequence_id % COPY_COUNT + copy
                   && get_seed_offset(found[i].first[copy].pos) == i);
    }
    free_seed_buffer(&buffer);
}

START_TEST(test_counts_and_postings_are_exact_when_spilled)
{
    const uint64_t memory = _i == 0 ? GIB : 200 * KIB;
    Runtime runtime = start_test_runtime(3);
    SeedTable table;
    SeedIndex index;
    init_seed_table(&table, memory, ".");
    fill_seed_table(&table, &runtime,
                    (SeedSequences){SEQUENCE_COUNT, get_sequence_length, make_seeds, nullptr});
    const uint64_t shared_keys = count_seed_keys(&table, &runtime, memory);
    ck_assert_uint_eq(shared_keys, SEQUENCE_COUNT / COPY_COUNT * (uint64_t)SEEDS_PER_SEQUENCE);
    build_seed_index(&index, &table, get_all_chunks(&table), nullptr, &runtime);
    for (uint32_t sequence_id = 0; sequence_id < SEQUENCE_COUNT; sequence_id++)
        expect_copies(&table, &index, sequence_id);
    free_index(&index);
    free_seed_table(&table);
    stop_thread_pool(&runtime.threads);
}
END_TEST

START_TEST(test_packed_seeds_round_trip)
{
    enum { COUNT = 1000 };
    Random random = {(uint64_t)_i << 32};
    Seed seeds[COUNT];
    Seed unpacked[2 * COUNT];
    PackedSeed words[2 * COUNT];
    for (uint32_t i = 0, position = 0; i < COUNT; i++) {
        position += draw_random(&random, i % 4 == 0 ? 2000000 : 4200);
        const Key key =
            (uint64_t)draw_random(&random, 1 << 21) << 21 | draw_random(&random, 1 << 21);
        seeds[i] = (Seed){key,
                          {make_seed_pos(position).word | draw_random(&random, 8)},
                          draw_random(&random, 100 * i + 1),
                          0};
    }
    ck_assert_uint_eq(unpack_seeds(words, pack_seeds(seeds, COUNT, words), unpacked), COUNT);
    for (size_t i = 0; i < COUNT; i++) {
        expect(unpacked[i].key == seeds[i].key && unpacked[i].pos.word == seeds[i].pos.word);
        expect(unpacked[i].count <= seeds[i].count && 9 * unpacked[i].count >= 8 * seeds[i].count);
    }
}
END_TEST

Suite *partition_suite(void)
{
    Suite *suite = suite_create("partition");
    add_cases(suite, test_text_anchors_are_strict_local_minima, ARRAY_LENGTH(radii));
    add_cases(suite, test_dna_anchors_ignore_homopolymer_lengths, ARRAY_LENGTH(radii));
    add_cases(suite, test_vector_partitions_match_scalar, ARRAY_LENGTH(radii));
    add_cases(suite, test_partitions_are_strand_symmetric, ARRAY_LENGTH(radii));
    add_cases(suite, test_counts_and_postings_are_exact_when_spilled, 2);
    add_cases(suite, test_packed_seeds_round_trip, 2);
    return suite;
}
