#include "unit/support.h"

#include <ctype.h>
#include <math.h>

#include "seq/reads.h"

constexpr size_t MAX_LENGTH = 400;

static void check_round_trip(SimdTarget simd, ByteBuffer chars)
{
    uint8_t bytes[1024];
    char unpacked[MAX_LENGTH + UNPACK_PADDING];
    Dna dna;
    Error error;
    expect(pack_dna(simd, view_buffer(chars), bytes, &dna, &error));
    for (size_t i = 0; i < chars.count; i++)
        chars.items[i] = "ACGTTN"[strcspn("ACGTU", (char[]){(char)toupper(chars.items[i]), 0})];
    ByteBuffer reverse = reverse_complement(view_buffer(chars));
    const Span span = {dna.length / 3, dna.length};
    unpack_dna(simd, &dna, STRAND_FORWARD, span, 'N', unpacked);
    expect(memcmp(unpacked, chars.items + span.start, get_span_length(span)) == 0);
    unpack_dna(simd, &dna, STRAND_REVERSE, span, 'N', unpacked);
    expect(memcmp(unpacked, reverse.items + span.start, get_span_length(span)) == 0);
    vec_free(&reverse);
}

START_TEST(test_pack_round_trip_on_both_strands)
{
    Random random = {3};
    for (size_t length = 0; is_simd_supported((SimdTarget)_i) && length <= MAX_LENGTH; length++) {
        ByteBuffer chars =
            make_random_text(&random, length % 3 == 0 ? "ACGTacgtUuNnRy" : "ACGTacgtUu", length);
        check_round_trip((SimdTarget)_i, chars);
        vec_free(&chars);
    }
}
END_TEST

START_TEST(test_pack_rejects_each_non_base_byte)
{
    for (int byte = 0; is_simd_supported((SimdTarget)_i) && byte <= UINT8_MAX; byte++) {
        char chars[128];
        uint8_t bytes[256];
        Dna dna;
        Error error;
        memset(chars, 'C', sizeof chars);
        chars[70] = (char)byte;
        const bool is_base =
            byte != 0 && strchr("ACGTUNRYKMSWBDHVacgtunrykmswbdhv", byte) != nullptr;
        expect(pack_dna((SimdTarget)_i, (StringView){chars, sizeof chars}, bytes, &dna, &error)
               == is_base);
        expect(is_base || strstr(error.message, "position 71") != nullptr);
    }
}
END_TEST

START_TEST(test_complement_of_ambiguity_codes)
{
    const char chars[] = "ACGTRYKMBVDHSWNacgt-";
    for (size_t i = 0; i < strlen(chars); i++)
        ck_assert_int_eq(complement_base(chars[i]), "TGCAYRMKVBHDSWNtgca-"[i]);
}
END_TEST

START_TEST(test_pack_qualities_matches_definition)
{
    Random random = {4};
    for (uint32_t length = 1; length <= MAX_LENGTH; length++) {
        char qualities[MAX_LENGTH];
        double error_sum = 0;
        for (uint32_t i = 0; i < length; i++) {
            const uint32_t quality = draw_random(&random, 3) > 0 ? 20 : draw_random(&random, 94);
            qualities[i] = (char)('!' + quality);
            error_sum += pow(10, quality / -10.0);
        }
        uint8_t confidence[MAX_LENGTH];
        Read read = {.length = length};
        pack_qualities(&read, qualities, confidence);
        for (uint32_t i = 0; i < length; i++) {
            bool expected = true;
            for (uint32_t j = i < 2 ? 0 : i - 2; j <= i + 2 && j < length; j++)
                expected &= qualities[j] - '!' >= 20;
            expect(get_bit(confidence, i) == expected);
        }
        expect(fabs(get_read_error_rate(&read) / (error_sum / length) - 1) < 3e-4);
    }
}
END_TEST

Suite *seq_suite(void)
{
    Suite *suite = suite_create("seq");
    add_cases(suite, test_pack_round_trip_on_both_strands, SIMD_COUNT);
    add_cases(suite, test_pack_rejects_each_non_base_byte, SIMD_COUNT);
    add_cases(suite, test_complement_of_ambiguity_codes, 1);
    add_cases(suite, test_pack_qualities_matches_definition, 1);
    return suite;
}
