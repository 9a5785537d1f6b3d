/* Shared by the unit tests: a seeded generator, random sequences and reference implementations. */
#pragma once

/* Check defines a deprecated `fail` macro, so every test includes this header first. */
#include <check.h>
#undef fail

#include "align/cigar.h"
#include "seq/dna.h"
#include "util/runtime.h"

/* For calls that take an Error named `error`. */
#define assert_ok(call) ck_assert_msg(call, "%s", error.message)
/* Check's own assertions write to a file even when they pass, which is slow in a loop. */
#define expect(condition) ((condition) ? (void)0 : fail_expectation(__FILE__, __LINE__, #condition))
[[noreturn]] void fail_expectation(const char *file, int line, const char *condition);

typedef struct {
    uint64_t state;
} Random;

uint32_t draw_random(Random *random, uint32_t bound);

/* Each returns a NUL-terminated buffer with STRING_PADDING extra bytes; the caller frees it. */
ByteBuffer make_random_text(Random *random, const char *alphabet, size_t length);
ByteBuffer mutate_text(Random *random, StringView source, const char *alphabet, size_t edits);
ByteBuffer reverse_complement(StringView source);

static inline StringView view_buffer(ByteBuffer text)
{
    return (StringView){text.items, text.count};
}

/* Free the result with free_test_dna. */
Dna pack_test_dna(StringView chars);
void free_test_dna(Dna *dna);

/* The edit distance by full dynamic programming. `wildcard` matches nothing, not even itself. */
uint32_t compute_naive_distance(StringView a, StringView b, int wildcard);

/* Checks that `cigar`, read backwards, aligns `rows` with `columns` exactly. Returns its edit
 * count. */
uint32_t verify_reversed_cigar(const Cigar *cigar, StringView rows, StringView columns,
                               int wildcard);

Runtime start_test_runtime(uint32_t threads);

/* Adds a test that runs once for each of `count` values of _i. */
void add_cases(Suite *suite, const TTest *test, size_t count);

Suite *util_suite(void);
Suite *seq_suite(void);
Suite *io_suite(void);
Suite *extend_suite(void);
Suite *distance_suite(void);
Suite *partition_suite(void);
Suite *calibrate_suite(void);
Suite *model_suite(void);
Suite *seed_suite(void);
Suite *passes_suite(void);
Suite *chain_suite(void);
Suite *align_suite(void);
Suite *pileup_suite(void);
Suite *phase_suite(void);
Suite *errors_suite(void);
Suite *refine_suite(void);
Suite *join_suite(void);
Suite *compare_suite(void);
