/* Splits text into lines, and lines into fields that tabs, commas or semicolons separate. */
#include "io/records.h"
#include "seq/dna.h"

constexpr uint32_t MAX_SAMPLED_LINES = 50;

bool split_lines(InputText text, char line_ending, Records *records, SplitResult *result,
                 Error *error)
{
    *result = (SplitResult){};
    while (result->consumed < text.length) {
        char *start = text.start + result->consumed;
        const size_t remaining = text.length - result->consumed;
        const char *end = memchr(start, line_ending, remaining);
        const size_t length = end != nullptr ? (size_t)(end - start) : remaining;
        if (length > MAX_SEQUENCE_LENGTH)
            return fail(error, "the length exceeds the limit of %s bytes",
                        format_count(MAX_SEQUENCE_LENGTH).text);
        if (end == nullptr && !text.is_last)
            break;
        const bool has_crlf = length > 0 && start[length - 1] == '\r';
        vec_push(records, ((Record){.chars = start, .length = length - has_crlf}));
        result->consumed += length + (end != nullptr);
    }
    return true;
}

/* Returns the number of sampled lines that contain `separator` outside quotes, and sets
 * `line_count` to the sample size. Skips blank lines and '#' comments. */
static uint32_t count_lines_with(StringView prefix, char separator, uint32_t *line_count)
{
    uint32_t match_count = 0;
    *line_count = 0;
    for (size_t i = 0; i < prefix.length && *line_count < MAX_SAMPLED_LINES; i++) {
        const size_t start = i;
        bool is_quoted = false;
        bool has_separator = false;
        bool is_blank = true;
        for (; i < prefix.length && prefix.start[i] != '\n' && prefix.start[i] != '\r'; i++) {
            is_quoted ^= prefix.start[i] == '"' && separator != '\t';
            has_separator |= !is_quoted && prefix.start[i] == separator;
            is_blank &= prefix.start[i] == ' ' || prefix.start[i] == '\t';
        }
        const bool is_sampled = !is_blank && prefix.start[start] != '#';
        *line_count += is_sampled;
        match_count += is_sampled && has_separator;
    }
    return match_count;
}

char detect_separator(StringView prefix)
{
    uint32_t line_count;
    const uint32_t tab_count = count_lines_with(prefix, '\t', &line_count);
    const uint32_t semicolon_count = count_lines_with(prefix, ';', &line_count);
    const uint32_t comma_count = count_lines_with(prefix, ',', &line_count);
    if (2 * tab_count >= line_count || 2 * MAX(semicolon_count, comma_count) <= line_count)
        return '\t';
    /* A tie selects the semicolon, because such tables use the comma as decimal separator. */
    return semicolon_count >= comma_count ? ';' : ',';
}

/* The length of the space, tab or UTF-8 no-break space at the start or the end of `field`, or 0. */
static size_t get_padding_length(const Record *field, bool is_at_end)
{
    if (field->length == 0)
        return 0;
    const char byte = field->chars[is_at_end ? field->length - 1 : 0];
    if (byte == ' ' || byte == '\t')
        return 1;
    if (field->length < 2)
        return 0;
    return memcmp(field->chars + (is_at_end ? field->length - 2 : 0), "\xc2\xa0", 2) == 0 ? 2 : 0;
}

static void trim_padding(Record *field)
{
    for (size_t length; (length = get_padding_length(field, false)) > 0; field->length -= length)
        field->chars += length;
    for (size_t length; (length = get_padding_length(field, true)) > 0;)
        field->length -= length;
}

/* The index of the quote that closes the one at `text->chars[0]`, or else `text->length`. Two
 * consecutive quotes are an escaped quote. */
static size_t find_closing_quote(const Record *text)
{
    for (size_t i = 1; i < text->length; i++) {
        if (text->chars[i] != '"')
            continue;
        if (i + 1 == text->length || text->chars[i + 1] != '"')
            return i;
        i++;
    }
    return text->length;
}

void unquote_field(Record *field)
{
    trim_padding(field);
    if (field->length < 2 || field->chars[0] != '"'
        || find_closing_quote(field) != field->length - 1)
        return;
    size_t length = 0;
    for (size_t i = 1; i < field->length - 1; i += field->chars[i] == '"' ? 2 : 1)
        field->chars[length++] = field->chars[i];
    field->length = length;
    trim_padding(field);
}

/* Returns the end of the field that starts at `start`, or nullptr if it has an unclosed quote. As
 * in RFC 4180, a quote is special only at the start of a field; it never hides a tab. */
static char *find_field_end(char *start, char *line_end, char separator)
{
    Record text = {.chars = start, .length = (size_t)(line_end - start)};
    if (separator != '\t') {
        trim_padding(&text);
        if (text.length > 0 && text.chars[0] == '"') {
            const size_t quote = find_closing_quote(&text);
            if (quote == text.length)
                return nullptr;
            start = text.chars + quote;
        }
    }
    char *end = memchr(start, separator, (size_t)(line_end - start));
    return end != nullptr ? end : line_end;
}

bool select_field(const Record *line, char separator, uint32_t column, Record *field, Error *error)
{
    char *line_end = line->chars + line->length;
    *field = (Record){.chars = line->chars};
    uint32_t field_count = 0;
    bool is_blank = true;
    for (char *start = line->chars, *end = nullptr; end != line_end; start = end + 1) {
        end = find_field_end(start, line_end, separator);
        if (end == nullptr)
            return fail(error, "field %u has no closing quote; a field cannot contain a line break",
                        field_count + 1);
        Record current = {.chars = start, .length = (size_t)(end - start)};
        trim_padding(&current);
        is_blank &= current.length == 0;
        if (++field_count == column)
            *field = current;
    }
    return field_count >= column || is_blank
           || fail(error, "column %u is missing: the line has only %u field%s, separated by %s",
                   column, field_count, field_count == 1 ? "" : "s",
                   separator == '\t'  ? "tabs"
                   : separator == ',' ? "commas"
                                      : "semicolons");
}
