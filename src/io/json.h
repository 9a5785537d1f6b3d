/* A streaming JSON writer. */
#pragma once

#include "util/text.h"

/* Zero-initialize it, and free `text` with vec_free. In the functions below, `key` is the member
 * name inside an object, and nullptr inside an array or for the root value. */
typedef struct {
    ByteBuffer text;
    uint32_t depth;
    bool needs_comma;
} JsonWriter;

void json_begin_object(JsonWriter *writer, const char *key);
void json_end_object(JsonWriter *writer);
void json_begin_array(JsonWriter *writer, const char *key);
void json_end_array(JsonWriter *writer);

void json_write_integer(JsonWriter *writer, const char *key, uint64_t value);

/* Rounds `value` to `decimals` fractional digits. Writes null if it is NaN or infinite. */
void json_write_real(JsonWriter *writer, const char *key, double value, int decimals);

/* Replaces each byte of `value` that is invalid UTF-8 with U+FFFD. */
void json_write_string(JsonWriter *writer, const char *key, StringView value);

/* Removes the first UTF-8 character from the non-empty `text`, and returns it. Returns U+FFFD for
 * an invalid byte. */
StringView pop_utf8_char(StringView *text);
