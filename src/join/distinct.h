/* The distinct strings of the input, sorted by length, so that copies are verified once. */
#pragma once

#include "seq/strings.h"

/* A string's index in the input; those of the second set follow those of the first. */
typedef uint32_t StringId;

typedef struct {
    String string;
    Span members; /* its copies in DistinctStrings.members, in input order */
} DistinctEntry;

typedef struct {
    const StringSet *first, *second; /* `second` is nullptr for a self-join */
    VEC(DistinctEntry) entries;
    StringId *members;
    uint32_t *entry_indices; /* indexed by StringId */
    uint32_t string_count;
    uint64_t char_count; /* the total length of `entries` */
    bool has_quote_in_names;
} DistinctStrings;

void build_distinct_strings(DistinctStrings *distinct, const StringSet *first,
                            const StringSet *second);
void free_distinct_strings(DistinctStrings *distinct);

/* The index of the first entry with at least `min_length` characters, or the entry count. */
uint32_t find_min_length_entry(const DistinctStrings *distinct, uint32_t min_length);

/* The entries before `entry` that are at most `max_distance` characters shorter. */
Span get_length_window(const DistinctStrings *distinct, uint32_t max_distance, uint32_t entry);

/* A record's name, or else the line number, formatted in `digits` (MAX_DECIMAL_DIGITS bytes). */
StringView get_string_label(const DistinctStrings *distinct, StringId id, char *digits);

static inline uint32_t get_entry_length(const DistinctStrings *distinct, size_t entry)
{
    return distinct->entries.items[entry].string.length;
}

/* Prefetches the characters of `entry`, which may be out of range. */
static inline void prefetch_entry(const DistinctStrings *distinct, uint32_t entry)
{
    if (entry < distinct->entries.count)
        prefetch_string(&distinct->entries.items[entry].string);
}

static inline const String *get_input_string(const DistinctStrings *distinct, StringId id)
{
    const size_t first_count = distinct->first->table.count;
    return id < first_count ? &distinct->first->table.items[id]
                            : &distinct->second->table.items[id - first_count];
}

/* The smallest StringId that can be second in an output pair whose first string is `id`. */
static inline StringId get_min_second_id(const DistinctStrings *distinct, StringId id)
{
    const uint32_t first_count = (uint32_t)distinct->first->table.count;
    if (distinct->second == nullptr)
        return id + 1;
    return id < first_count ? first_count : distinct->string_count;
}

/* True if an output pair can have a member of entry `a` first and one of entry `b` second. */
static inline bool can_entry_precede(const DistinctStrings *distinct, uint32_t a, uint32_t b)
{
    const StringId min_id = distinct->members[distinct->entries.items[a].members.start];
    return distinct->members[distinct->entries.items[b].members.end - 1]
           >= get_min_second_id(distinct, min_id);
}

typedef enum { FIRST_SET = 1, SECOND_SET = 2, ALL_SETS = 3 } SetMask;

/* The sets in which `entry` has a member. In a self-join, every string is in both. */
static inline SetMask get_entry_sets(const DistinctStrings *distinct, uint32_t entry)
{
    if (distinct->second == nullptr)
        return ALL_SETS;
    const Span members = distinct->entries.items[entry].members;
    const size_t first_count = distinct->first->table.count;
    if (distinct->members[members.start] >= first_count)
        return SECOND_SET;
    return distinct->members[members.end - 1] < first_count ? FIRST_SET : ALL_SETS;
}

/* False if all members of entries `a` and `b` are in the same one of two sets. */
static inline bool can_pair_entries(const DistinctStrings *distinct, uint32_t a, uint32_t b)
{
    return (get_entry_sets(distinct, a) | get_entry_sets(distinct, b)) == ALL_SETS;
}
