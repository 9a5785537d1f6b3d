#include "seq/strings.h"

#include "util/hash.h"
#include "util/system.h"

/* Shorter strings are compared often and need little memory, so they are stored unpacked. */
constexpr size_t MIN_PACKED_LENGTH = 1024;
/* Beyond this, the hardware prefetcher follows the sequential access. */
constexpr size_t MAX_PREFETCH_BYTES = 2048;

void init_string_set(StringSet *set, uint64_t budget, const char *directory)
{
    *set = (StringSet){};
    init_spill_store(&set->store, budget, directory);
}

void free_string_set(StringSet *set)
{
    vecs_free(&set->table, &set->skipped_rows);
    free_name_set(&set->names);
    free_spill_store(&set->store);
}

/* True if `chars` contains neither lower case nor U, both of which pack_dna would normalize. */
static bool is_normalized(StringView chars)
{
    constexpr uint64_t lower_case_bits = 0x2020202020202020;
    uint64_t bits = 0;
    size_t i = 0;
    for (; i + sizeof bits <= chars.length; i += sizeof bits)
        bits |= load_word(chars.start + i);
    for (; i < chars.length; i++)
        bits |= (uint8_t)chars.start[i];
    return (bits & lower_case_bits) == 0 && memchr(chars.start, 'U', chars.length) == nullptr;
}

static size_t get_stored_size(const String *string)
{
    return string->is_packed ? get_packed_size(string->length, false) : string->length;
}

void stage_string(StagedStrings *staged, SimdTarget simd, StringView chars)
{
    String string = {.length = (uint32_t)chars.length, .name_id = STRING_UNNAMED, .copy_count = 1};
    vec_reserve_more(&staged->bytes, chars.length);
    uint8_t *bytes = (uint8_t *)staged->bytes.items + staged->bytes.count;
    if (chars.length >= MIN_PACKED_LENGTH && is_normalized(chars)) {
        Dna dna;
        Error ignored;
        string.is_packed = pack_dna(simd, chars, bytes, &dna, &ignored) && !dna.has_ambiguous;
    }
    if (!string.is_packed && chars.length > 0)
        memcpy(bytes, chars.start, chars.length);
    string.hash = hash_bytes(bytes, get_stored_size(&string), string.length);
    staged->bytes.count += get_stored_size(&string);
    vec_push(&staged->strings, string);
}

void store_staged_strings(StagedStrings *staged, StringSet *set)
{
    Extent extent = add_extent(&set->store, staged->bytes.items, staged->bytes.count);
    for (size_t i = 0; i < staged->strings.count; i++) {
        String *string = &staged->strings.items[i];
        string->is_spilled = extent.memory == nullptr && staged->bytes.count > 0;
        if (string->is_spilled) {
            string->offset = extent.offset;
            string->file = set->store.file;
        } else {
            string->bytes = extent.memory;
        }
        extent = advance_extent(extent, get_stored_size(string));
    }
}

void free_staged_strings(StagedStrings *staged)
{
    vecs_free(&staged->bytes, &staged->strings);
}

void prefetch_string(const String *string)
{
    const size_t size = string->is_spilled ? 0 : MIN(get_stored_size(string), MAX_PREFETCH_BYTES);
    for (size_t offset = 0; offset < size; offset += CACHE_LINE)
        prefetch_offset(string->bytes, (int64_t)offset);
}

/* Returns the stored bytes, which it reads into `buffer` if they are spilled. */
static const uint8_t *load_stored_bytes(const String *string, char *buffer)
{
    return string->is_spilled
               ? read_temporary_file(string->file, buffer, get_stored_size(string), string->offset)
               : string->bytes;
}

StringView get_string_chars(SimdTarget simd, const String *string, Strand strand,
                            ByteBuffer *buffer)
{
    const size_t length = string->length;
    const bool is_verbatim = !string->is_packed && strand == STRAND_FORWARD;
    if (is_verbatim && !string->is_spilled)
        return (StringView){(const char *)string->bytes, length};
    const size_t padded_length = length + STRING_PADDING;
    vec_reserve(buffer, string->is_spilled ? 2 * padded_length : padded_length);
    const uint8_t *bytes =
        load_stored_bytes(string, buffer->items + (is_verbatim ? 0 : padded_length));
    if (string->is_packed) {
        const Dna dna = {.packed = bytes, .length = string->length};
        unpack_dna(simd, &dna, strand, (Span){0, dna.length}, 'N', buffer->items);
    } else if (!is_verbatim) {
        for (size_t i = 0; i < length; i++)
            buffer->items[i] = complement_base((char)bytes[length - 1 - i]);
    }
    memset(buffer->items + length, 0, STRING_PADDING);
    return (StringView){buffer->items, length};
}

bool are_strings_equal(const String *a, const String *b, ByteBuffer *buffer)
{
    if (a->hash != b->hash || a->length != b->length || a->is_packed != b->is_packed)
        return false;
    const size_t size = get_stored_size(a);
    vec_reserve(buffer, a->is_spilled || b->is_spilled ? 2 * size : 0);
    return size == 0
           || memcmp(load_stored_bytes(a, buffer->items),
                     load_stored_bytes(b, b->is_spilled ? buffer->items + size : nullptr), size)
                  == 0;
}
