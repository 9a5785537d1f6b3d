#include "io/json.h"

#include <inttypes.h>
#include <math.h>

/* Values at a greater nesting depth are written on the line of their parent. */
constexpr uint32_t MAX_INDENTED_DEPTH = 1;

/* Returns the length of the valid multibyte sequence at the start of `text`, or 0. */
static size_t get_utf8_sequence_length(StringView text)
{
    static const uint32_t min_code_points[] = {0, 0, 0x80, 0x800, 0x10000};
    const uint8_t *bytes = (const uint8_t *)text.start;
    const size_t length = bytes[0] >= 0xf0 ? 4 : bytes[0] >= 0xe0 ? 3 : 2;
    if (bytes[0] < 0xc0 || bytes[0] >= 0xf8 || length > text.length)
        return 0;
    uint32_t code_point = bytes[0] & (0x7fU >> length);
    for (size_t i = 1; i < length; i++) {
        if ((bytes[i] & 0xc0) != 0x80)
            return 0;
        code_point = code_point << 6 | (bytes[i] & 0x3fU);
    }
    const bool is_surrogate = code_point >= 0xd800 && code_point <= 0xdfff;
    const bool is_in_range = code_point >= min_code_points[length] && code_point <= 0x10ffff;
    return is_in_range && !is_surrogate ? length : 0;
}

StringView pop_utf8_char(StringView *text)
{
    const StringView character = {
        text->start, (uint8_t)text->start[0] < 0x80 ? 1 : get_utf8_sequence_length(*text)};
    *text = remove_prefix(*text, character.length > 0 ? character.length : 1);
    return character.length > 0 ? character : make_view("\xef\xbf\xbd");
}

static void append_quoted(ByteBuffer *text, StringView value)
{
    append_format(text, "\"");
    while (value.length > 0) {
        const StringView character = pop_utf8_char(&value);
        const uint8_t byte = (uint8_t)character.start[0];
        if (byte < ' ')
            append_format(text, "\\u%04x", byte);
        else
            append_format(text, byte == '"' || byte == '\\' ? "\\%.*s" : "%.*s",
                          (int)character.length, character.start);
    }
    append_format(text, "\"");
}

static void begin_value(JsonWriter *writer, const char *key)
{
    if (writer->depth > MAX_INDENTED_DEPTH)
        append_format(&writer->text, "%s", writer->needs_comma ? ", " : "");
    else if (writer->depth > 0)
        append_format(&writer->text, "%s\n  ", writer->needs_comma ? "," : "");
    if (key != nullptr) {
        append_quoted(&writer->text, make_view(key));
        append_format(&writer->text, ": ");
    }
    writer->needs_comma = true;
}

static void begin_container(JsonWriter *writer, const char *key, char bracket)
{
    begin_value(writer, key);
    append_format(&writer->text, "%c", bracket);
    writer->depth++;
    writer->needs_comma = false;
}

static void end_container(JsonWriter *writer, char bracket)
{
    writer->depth--;
    append_format(&writer->text, writer->depth == 0 ? "\n%c\n" : "%c", bracket);
    writer->needs_comma = true;
}

void json_begin_object(JsonWriter *writer, const char *key)
{
    begin_container(writer, key, '{');
}

void json_end_object(JsonWriter *writer)
{
    end_container(writer, '}');
}

void json_begin_array(JsonWriter *writer, const char *key)
{
    begin_container(writer, key, '[');
}

void json_end_array(JsonWriter *writer)
{
    end_container(writer, ']');
}

void json_write_integer(JsonWriter *writer, const char *key, uint64_t value)
{
    begin_value(writer, key);
    append_format(&writer->text, "%" PRIu64, value);
}

void json_write_real(JsonWriter *writer, const char *key, double value, int decimals)
{
    begin_value(writer, key);
    if (isfinite(value))
        append_format(&writer->text, "%.*f", decimals, value);
    else
        append_format(&writer->text, "null");
}

void json_write_string(JsonWriter *writer, const char *key, StringView value)
{
    begin_value(writer, key);
    append_quoted(&writer->text, value);
}
