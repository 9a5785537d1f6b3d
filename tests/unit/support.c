#include "unit/support.h"

#include "seq/strings.h"
#include "util/hash.h"

enum { TIMEOUT_SECONDS = 120 };

void fail_expectation(const char *file, int line, const char *condition)
{
    ck_abort_msg("%s:%d: expected %s", file, line, condition);
    abort();
}

uint32_t draw_random(Random *random, uint32_t bound)
{
    return (uint32_t)(hash_word(random->state++ * 0x9e3779b97f4a7c15, 1) % bound);
}

static ByteBuffer allocate_text(size_t capacity)
{
    ByteBuffer text = {calloc(capacity + STRING_PADDING, 1), 0, capacity + STRING_PADDING};
    expect(text.items != nullptr);
    return text;
}

static char draw_char(Random *random, const char *alphabet)
{
    return alphabet[draw_random(random, (uint32_t)strlen(alphabet))];
}

ByteBuffer make_random_text(Random *random, const char *alphabet, size_t length)
{
    ByteBuffer text = allocate_text(length);
    while (text.count < length)
        text.items[text.count++] = draw_char(random, alphabet);
    return text;
}

ByteBuffer mutate_text(Random *random, StringView source, const char *alphabet, size_t edits)
{
    ByteBuffer text = allocate_text(source.length + edits);
    memcpy(text.items, source.start, text.count = source.length);
    for (size_t edit = 0; edit < edits; edit++) {
        char *position = text.items + draw_random(random, (uint32_t)text.count + 1);
        const uint32_t kind = *position == '\0' ? 0 : draw_random(random, 3);
        const size_t removed = kind != 0;
        const size_t added = kind != 1;
        memmove(position + added, position + removed, strlen(position + removed) + 1);
        if (added)
            *position = draw_char(random, alphabet);
        text.count = text.count + added - removed;
    }
    return text;
}

ByteBuffer reverse_complement(StringView source)
{
    ByteBuffer text = allocate_text(source.length);
    for (; text.count < source.length; text.count++)
        text.items[text.count] =
            "TGCAN"[strcspn("ACGT", (char[]){source.start[source.length - 1 - text.count], 0})];
    return text;
}

Dna pack_test_dna(StringView chars)
{
    Dna dna;
    Error error;
    uint8_t *bytes = malloc(get_packed_size((uint32_t)chars.length, true));
    expect(bytes != nullptr && pack_dna(SIMD_PORTABLE, chars, bytes, &dna, &error));
    return dna;
}

void free_test_dna(Dna *dna)
{
    free((void *)dna->packed);
}

uint32_t compute_naive_distance(StringView a, StringView b, int wildcard)
{
    uint32_t *row = calloc(b.length + 1, sizeof *row);
    expect(row != nullptr);
    for (uint32_t j = 0; j <= b.length; j++)
        row[j] = j;
    for (size_t i = 0; i < a.length; i++) {
        uint32_t diagonal = row[0]++;
        for (size_t j = 1; j <= b.length; j++) {
            const uint32_t changed =
                diagonal + (a.start[i] != b.start[j - 1] || a.start[i] == wildcard);
            diagonal = row[j];
            row[j] = MIN(changed, MIN(row[j], row[j - 1]) + 1);
        }
    }
    const uint32_t distance = row[b.length];
    free(row);
    return distance;
}

uint32_t verify_reversed_cigar(const Cigar *cigar, StringView rows, StringView columns,
                               int wildcard)
{
    size_t row = 0;
    size_t column = 0;
    uint32_t edits = 0;
    for (size_t i = cigar->count; i-- > 0;) {
        const CigarOpType kind = get_op_type(cigar->items[i]);
        for (uint32_t step = 0; step < get_op_length(cigar->items[i]); step++) {
            row += kind != CIGAR_DEL;
            column += kind != CIGAR_INS;
            edits += kind != CIGAR_EQUAL;
            expect(row <= rows.length && column <= columns.length);
            if (kind == CIGAR_EQUAL || kind == CIGAR_DIFF)
                expect((kind == CIGAR_EQUAL)
                       == (rows.start[row - 1] == columns.start[column - 1]
                           && rows.start[row - 1] != wildcard));
        }
    }
    expect(row == rows.length && column == columns.length);
    return edits;
}

Runtime start_test_runtime(uint32_t threads)
{
    Runtime runtime = {0};
    Error error;
    expect(select_simd_target(nullptr, &runtime.simd, &error)
           && start_thread_pool(&runtime.threads, threads, &error));
    return runtime;
}

void add_cases(Suite *suite, const TTest *test, size_t count)
{
    TCase *cases = tcase_create(test->name);
    tcase_set_timeout(cases, TIMEOUT_SECONDS);
    tcase_add_loop_test(cases, test, 0, (int)count);
    suite_add_tcase(suite, cases);
}
