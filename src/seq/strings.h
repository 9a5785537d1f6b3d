/* The store of byte strings for `join`. Long strings of only A, C, G and T are packed. */
#pragma once

#include "seq/dna.h"
#include "util/spill_store.h"

constexpr int MAX_STRING_COUNT = 1'000'000'000;
/* Readable bytes after the characters of a string, so that vector loads may overrun them. */
constexpr int STRING_PADDING = SPILL_PADDING;
constexpr uint32_t STRING_UNNAMED = UINT32_MAX;

typedef struct {
    union {
        const uint8_t *bytes;
        uint64_t offset; /* in `file`, if `is_spilled` */
    };
    uint64_t hash; /* of the stored bytes */
    uint32_t length;
    uint32_t name_id;    /* in StringSet.names, or STRING_UNNAMED for a text line */
    uint32_t copy_count; /* from --counts, or 1 */
    int file : 30;
    bool is_packed : 1, is_spilled : 1;
} String;

/* The strings of one operand, in input order. */
typedef struct {
    VEC(String) table;
    VEC(uint64_t) skipped_rows; /* for each table row without a string, the next index in `table` */
    NameSet names;
    SpillStore store;
} StringSet;

/* Characters beyond `budget` bytes spill to a temporary file in `directory`. */
void init_string_set(StringSet *set, uint64_t budget, const char *directory);
void free_string_set(StringSet *set);

/* One thread's batch of encoded strings. Zero-initialize it; zero both counts to clear it. */
typedef struct {
    alignas(CACHE_LINE) VEC(String) strings;
    ByteBuffer bytes;
} StagedStrings;

void stage_string(StagedStrings *staged, SimdTarget simd, StringView chars);

/* Copies the staged bytes to `set->store`, and sets each staged string's location. Thread-safe. */
void store_staged_strings(StagedStrings *staged, StringSet *set);
void free_staged_strings(StagedStrings *staged);

void prefetch_string(const String *string);

/* Returns `string` or its reverse complement, followed by STRING_PADDING readable bytes. The result
 * is valid until `buffer` is reused. */
StringView get_string_chars(SimdTarget simd, const String *string, Strand strand,
                            ByteBuffer *buffer);

/* `buffer` is scratch memory for spilled strings. */
bool are_strings_equal(const String *a, const String *b, ByteBuffer *buffer);
