/* String views, text formatting and name interning. */
#pragma once

#include <stdarg.h>
#include <stdint.h>

#include "util/memory.h"

/* A non-owning reference to characters, without a null terminator. */
typedef struct {
    const char *start;
    size_t length;
} StringView;

static inline StringView make_view(const char *string)
{
    return (StringView){string, strlen(string)};
}

/* Returns `view` without its first `count` characters; `count` must not exceed the length. */
static inline StringView remove_prefix(StringView view, size_t count)
{
    return (StringView){view.start + count, view.length - count};
}

static inline bool are_views_equal(StringView a, StringView b)
{
    return a.length == b.length && (a.length == 0 || memcmp(a.start, b.start, a.length) == 0);
}

/* Lexicographic comparison, with the result convention of strcmp. */
static inline int compare_views(StringView a, StringView b)
{
    const int order = memcmp(a.start, b.start, a.length < b.length ? a.length : b.length);
    return order != 0 ? order : (a.length > b.length) - (a.length < b.length);
}

static inline bool has_prefix(StringView text, StringView prefix)
{
    return text.length >= prefix.length && memcmp(text.start, prefix.start, prefix.length) == 0;
}

bool has_suffix(const char *string, const char *suffix);

/* The write_ functions do not check capacity. Each returns the end of its output. */
static inline char *write_view(char *destination, StringView text)
{
    memcpy(destination, text.start, text.length);
    return destination + text.length;
}

constexpr int MAX_DECIMAL_DIGITS = 20; /* of UINT64_MAX */

static inline char *write_decimal(char *destination, uint64_t value)
{
    size_t digit_count = 1;
    for (uint64_t quotient = value; quotient >= 10; quotient /= 10)
        digit_count++;
    for (size_t i = digit_count; i-- > 0; value /= 10)
        destination[i] = (char)('0' + value % 10);
    return destination + digit_count;
}

/* Appends printf output to `buffer`, followed by a null terminator that `count` excludes. */
[[gnu::format(printf, 2, 3)]] void append_format(ByteBuffer *buffer, const char *format, ...);
[[gnu::format(printf, 2, 0)]] void append_vformat(ByteBuffer *buffer, const char *format,
                                                  va_list arguments);

/* Appends `field`, which has no tab or newline, to a TSV row. A field that contains '"' is quoted
 * as in RFC 4180, because TSV readers would otherwise merge it with the following rows. */
void append_tsv_field(ByteBuffer *buffer, StringView field);

typedef struct {
    char text[MAX_DECIMAL_DIGITS + MAX_DECIMAL_DIGITS / 3 + 1];
} FormattedCount;

/* Formats `value` with thousands separators: format_count(18204).text is "18,204". */
FormattedCount format_count(uint64_t value);

/* Interned names, with consecutive ids in insertion order. Zero-initialize it.
 *
 * A slot holds only a hash and an id, because the table counts against --memory. khash would need
 * a pointer, a length and an id per slot, and key storage that never moves. */
typedef struct {
    ByteBuffer bytes;
    VEC(uint64_t) ends; /* by id: the end offset of the name in `bytes` */
    struct NameSlot *slots;
    size_t slot_count;
} NameSet;

constexpr int MAX_NAME_COUNT = INT32_MAX;

/* Sets `id` to the id of `name`, and inserts the name if necessary. Fails at MAX_NAME_COUNT. */
[[nodiscard]] bool intern_name(NameSet *names, StringView name, uint32_t *id, Error *error);

/* Returns false if `name` is absent. Thread-safe while no thread inserts. */
bool find_name_id(const NameSet *names, StringView name, uint32_t *id);

void free_name_set(NameSet *names);
uint64_t get_name_set_bytes(const NameSet *names);

static inline uint32_t get_name_count(const NameSet *names)
{
    return (uint32_t)names->ends.count;
}

/* The view is valid until the next insertion. */
static inline StringView get_interned_name(const NameSet *names, uint32_t id)
{
    const uint64_t start = id == 0 ? 0 : names->ends.items[id - 1];
    return (StringView){names->bytes.items + start, names->ends.items[id] - start};
}
