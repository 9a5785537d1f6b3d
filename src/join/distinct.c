#include "join/distinct.h"

#include "util/sort.h"

typedef struct {
    uint64_t key; /* the length, above the low 32 bits of the string's hash */
    StringId id;
} KeyedString;

static inline uint64_t get_sort_key(const KeyedString *string)
{
    return string->key;
}

DEFINE_RADIX_SORT(sort_keyed_strings, KeyedString, get_sort_key)

/* Makes one entry of each run of equal strings in `sorted`. If the keys of two different strings
 * collide, a string can get several entries, which costs time but does not change the output. */
static void group_equal_strings(DistinctStrings *distinct, const KeyedString *sorted)
{
    constexpr uint32_t PREFETCH_DISTANCE = 16;
    ByteBuffer buffer = {};
    for (uint32_t i = 0; i < distinct->string_count; i++) {
        const StringId prefetch_id =
            sorted[MIN(i + PREFETCH_DISTANCE, distinct->string_count - 1)].id;
        prefetch_offset(get_input_string(distinct, prefetch_id), 0);
        prefetch_offset(&distinct->entry_indices[prefetch_id], 0);
        const String *string = get_input_string(distinct, sorted[i].id);
        if (i == 0 || !are_strings_equal(string, &vec_last(&distinct->entries).string, &buffer)) {
            distinct->entries.items[distinct->entries.count++] = (DistinctEntry){*string, {i, i}};
            distinct->char_count += string->length;
        }
        vec_last(&distinct->entries).members.end++;
        distinct->members[i] = sorted[i].id;
        distinct->entry_indices[sorted[i].id] = (uint32_t)distinct->entries.count - 1;
    }
    vec_free(&buffer);
}

static bool has_quote_in_names(const StringSet *set)
{
    return set != nullptr && set->names.bytes.count > 0
           && memchr(set->names.bytes.items, '"', set->names.bytes.count) != nullptr;
}

void build_distinct_strings(DistinctStrings *distinct, const StringSet *first,
                            const StringSet *second)
{
    const size_t count = first->table.count + (second != nullptr ? second->table.count : 0);
    *distinct =
        (DistinctStrings){.first = first, .second = second, .string_count = (uint32_t)count};
    distinct->has_quote_in_names = has_quote_in_names(first) || has_quote_in_names(second);
    allocate(distinct->members, count);
    allocate(distinct->entry_indices, count);
    vec_reserve(&distinct->entries, count);
    Pages pages;
    map_pages(&pages, 2 * count * sizeof(KeyedString));
    KeyedString *keyed = pages.start;
    uint32_t max_length = 0;
    for (StringId id = 0; id < count; id++) {
        const String *string = get_input_string(distinct, id);
        keyed[id] = (KeyedString){(uint64_t)string->length << 32 | (uint32_t)string->hash, id};
        max_length = MAX(max_length, string->length);
    }
    keyed = sort_keyed_strings(keyed, keyed + count, count, 32 + get_bit_width(max_length));
    group_equal_strings(distinct, keyed);
    unmap_pages(&pages);
}

void free_distinct_strings(DistinctStrings *distinct)
{
    vec_free(&distinct->entries);
    free(distinct->members);
    free(distinct->entry_indices);
}

uint32_t find_min_length_entry(const DistinctStrings *distinct, uint32_t min_length)
{
    return (uint32_t)PARTITION_POINT(distinct->entries.count, i,
                                     get_entry_length(distinct, i) < min_length);
}

Span get_length_window(const DistinctStrings *distinct, uint32_t max_distance, uint32_t entry)
{
    const uint32_t length = get_entry_length(distinct, entry);
    return (Span){find_min_length_entry(distinct, length - MIN(length, max_distance)), entry};
}

StringView get_string_label(const DistinctStrings *distinct, StringId id, char *digits)
{
    const size_t first_count = distinct->first->table.count;
    const StringSet *set = id < first_count ? distinct->first : distinct->second;
    const size_t index = id < first_count ? id : id - first_count;
    if (get_name_count(&set->names) > 0 && set->table.items[index].name_id != STRING_UNNAMED)
        return get_interned_name(&set->names, set->table.items[index].name_id);
    const size_t skipped_count =
        find_lower_bound(set->skipped_rows.items, set->skipped_rows.count, index + 1);
    return (StringView){digits,
                        (size_t)(write_decimal(digits, index + skipped_count + 1) - digits)};
}
