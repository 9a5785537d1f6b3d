/* Stores header comments, without the SAM tags that correction or trimming invalidates. */
#include <ctype.h>

#include "io/load.h"

constexpr size_t TAG_PREFIX_LENGTH = sizeof "NM:i:" - 1;

typedef char TagKey[sizeof "NM:i"];

/* The type is part of the key, because programs reuse names: PacBio's sm:B has one value per base,
 * but Dorado's sm:f describes the signal. */
static const TagKey stale_tags[] = {
    /* Modified bases (standard and draft names), and Dorado's move table. */
    "MM:Z", "ML:B", "MN:i", "Mm:Z", "Ml:B", "mv:B",
    /* The SAM standard's other per-base calls, qualities and annotations. */
    "OQ:Z", "BQ:Z", "E2:Z", "U2:Z", "CS:Z", "CQ:Z", "PT:Z",
    /* PacBio's kinetics, subread pileup, and qualities by error type. */
    "ip:B", "pw:B", "fi:B", "fp:B", "ri:B", "rp:B", "sa:B", "sm:B", "sx:B", "dq:Z", "dt:Z", "iq:Z",
    "mq:Z", "sq:Z",
    /* PacBio's query end, which implies the read length; see is_stale_token for the start. */
    "qe:i",
    /* Fiber-seq's nucleosomes, accessible regions and lifted-over annotations. */
    "ns:B", "nl:B", "as:B", "al:B", "aq:B", "fs:B", "fl:B", "fa:Z",
    /* Molecular annotations, with their lengths, qualities and names, in both spellings. */
    "MA:Z", "AL:B", "AQ:B", "AN:Z", "Ma:Z", "Al:B", "Aq:B", "An:Z",
    /* The alignment of the uncorrected read: standard tags, then minimap2's. */
    "NM:i", "MD:Z", "AS:i", "SA:Z", "OA:Z", "OC:Z", "CG:B", "cs:Z", "cg:Z", "ds:Z", "de:f", "dv:f",
    "ms:i", "nn:i", "tp:A", "ts:A", "cm:i", "s1:i", "s2:i", "rl:i", "zd:i"};

/* The tags that describe the ends of the read, and so remain valid unless it is trimmed. */
static const TagKey end_tags[] = {
    /* Dorado's signal range and duration, and PacBio's frame range. */
    "ns:i", "ts:i", "du:f", "ws:i", "we:i",
    /* The adapters and barcodes that lima found next to the read, or clipped from it. */
    "cx:i", "bl:Z", "bt:Z", "ql:Z", "qt:Z", "ls:B"};

void init_comment_store(CommentStore *comments, uint64_t budget, const char *directory)
{
    *comments = (CommentStore){};
    init_spill_store(&comments->spill_store, budget, directory);
}

void free_comment_store(CommentStore *comments)
{
    vec_free(&comments->table);
    free_spill_store(&comments->spill_store);
}

void add_comment(CommentStore *comments, StringView comment)
{
    StoredComment stored = {.length = comment.length};
    if (comment.length > 0)
        stored.extent = add_extent(&comments->spill_store, comment.start, comment.length);
    vec_push(&comments->table, stored);
}

StringView load_comment(const CommentStore *comments, ReadId id, ByteBuffer *buffer)
{
    const StoredComment *stored = &comments->table.items[id];
    if (stored->length == 0)
        return make_view("");
    return (StringView){load_extent(&comments->spill_store, stored->extent, stored->length, buffer),
                        stored->length};
}

static bool contains_tag(const TagKey *keys, size_t key_count, const char *name, char type)
{
    const char key[] = {name[0], name[1], ':', type};
    for (size_t i = 0; i < key_count; i++) {
        if (memcmp(keys[i], key, sizeof key) == 0)
            return true;
    }
    return false;
}

bool is_stale_tag(const char *name, char type)
{
    return contains_tag(stale_tags, ARRAY_LENGTH(stale_tags), name, type);
}

/* Returns the type character of the SAM tag that `text` starts with, or 0 if there is none. */
static char get_tag_type(StringView text)
{
    const bool is_tag = text.length >= TAG_PREFIX_LENGTH && isalpha((uint8_t)text.start[0])
                        && isalnum((uint8_t)text.start[1]) && text.start[2] == ':'
                        && text.start[4] == ':';
    return (char)(is_tag ? text.start[3] : 0);
}

/* True for a listed tag, and for any array with one value per base. */
static bool is_stale_token(StringView token, StringView comment, size_t base_count,
                           bool is_trimming)
{
    const char type = get_tag_type(token);
    if (type == 0)
        return false;
    if (is_stale_tag(token.start, type)
        || (is_trimming && contains_tag(end_tags, ARRAY_LENGTH(end_tags), token.start, type)))
        return true;
    /* With qe, qs:i is PacBio's query start. Without it, it is the mean quality from Dorado. */
    if (has_prefix(token, make_view("qs:i:")))
        return memmem(comment.start, comment.length, "qe:i:", TAG_PREFIX_LENGTH) != nullptr;
    size_t value_count = 0;
    for (size_t i = TAG_PREFIX_LENGTH; type == 'B' && i < token.length; i++)
        value_count += token.start[i] == ',';
    return type == 'B' && value_count == base_count;
}

static bool is_delimiter(char byte)
{
    return (uint8_t)byte <= ' ';
}

/* Returns the word that `text` starts with. If `has_tabs`, a tag of type Z extends to the next tab,
 * because its value may contain spaces. */
static StringView read_token(StringView text, bool has_tabs)
{
    const bool allows_spaces = has_tabs && get_tag_type(text) == 'Z';
    size_t length = 0;
    for (size_t i = 0; i < text.length && text.start[i] != '\t'; i++) {
        if (!is_delimiter(text.start[i]))
            length = i + 1;
        else if (!allows_spaces)
            break;
    }
    return (StringView){text.start, length};
}

static void record_dropped_tag(CommentStore *comments, const char *name)
{
    _Atomic uint64_t *word = &comments->dropped_names[(uint8_t)name[0]][name[1] / 64];
    const uint64_t bit = UINT64_C(1) << name[1] % 64;
    if (!(*word & bit)) /* a load keeps the cache line shared among the threads */
        *word |= bit;
}

size_t filter_comment(CommentStore *comments, StringView comment, size_t base_count,
                      char *destination, bool *has_dropped_tags)
{
    const bool has_tabs = memchr(comment.start, '\t', comment.length) != nullptr;
    bool has_dropped_tab = false; /* since the last token that was kept */
    size_t length = 0;
    *has_dropped_tags = false;
    for (size_t end = 0; end < comment.length;) {
        /* A token is kept or dropped together with its preceding delimiters. */
        const size_t delimiter_start = end;
        size_t start = end;
        while (start < comment.length && is_delimiter(comment.start[start]))
            start++;
        const StringView token = read_token(remove_prefix(comment, start), has_tabs);
        end = start + token.length;
        if (is_stale_token(token, comment, base_count, comments->is_trimming)) {
            record_dropped_tag(comments, token.start);
            *has_dropped_tags = true;
            has_dropped_tab |=
                memchr(comment.start + delimiter_start, '\t', start - delimiter_start) != nullptr;
        } else if (token.length > 0) {
            if (length > 0 && has_dropped_tab) /* a space would extend the previous tag's value */
                destination[length++] = '\t';
            for (size_t i = length == 0 || has_dropped_tab ? start : delimiter_start; i < end;
                 i++) {
                const char byte = comment.start[i];
                destination[length++] = (char)(is_delimiter(byte) && byte != '\t' ? ' ' : byte);
            }
            has_dropped_tab = false;
        }
    }
    return length;
}

void format_dropped_tags(const CommentStore *comments, ByteBuffer *text)
{
    const char *separator = "";
    for (int first = 0; first < 128; first++) {
        for (int second = 0; second < 128; second++) {
            if (comments->dropped_names[first][second / 64] >> second % 64 & 1) {
                append_format(text, "%s%c%c", separator, first, second);
                separator = ", ";
            }
        }
    }
}
