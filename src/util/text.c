#include "util/text.h"

#include <stdio.h>

#include "util/hash.h"

bool has_suffix(const char *string, const char *suffix)
{
    const size_t length = strlen(string);
    return length >= strlen(suffix) && strcmp(string + length - strlen(suffix), suffix) == 0;
}

void append_vformat(ByteBuffer *buffer, const char *format, va_list arguments)
{
    va_list copy;
    va_copy(copy, arguments);
    const int length = vsnprintf(nullptr, 0, format, copy);
    va_end(copy);
    if (length < 0)
        abort(); /* only for output over INT_MAX bytes, which the input limits exclude */
    vec_reserve_more(buffer, (size_t)length + 1);
    (void)vsnprintf(buffer->items + buffer->count, (size_t)length + 1, format, arguments);
    buffer->count += (size_t)length;
}

void append_format(ByteBuffer *buffer, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    append_vformat(buffer, format, arguments);
    va_end(arguments);
}

void append_tsv_field(ByteBuffer *buffer, StringView field)
{
    if (field.length == 0 || memchr(field.start, '"', field.length) == nullptr) {
        vec_append(buffer, field.start, field.length);
        return;
    }
    vec_push(buffer, '"');
    for (size_t i = 0; i < field.length; i++) {
        if (field.start[i] == '"')
            vec_push(buffer, '"');
        vec_push(buffer, field.start[i]);
    }
    vec_push(buffer, '"');
}

FormattedCount format_count(uint64_t value)
{
    char digits[MAX_DECIMAL_DIGITS];
    const size_t digit_count = (size_t)(write_decimal(digits, value) - digits);
    FormattedCount result = {};
    char *cursor = result.text;
    for (size_t i = 0; i < digit_count; i++) {
        if (i > 0 && (digit_count - i) % 3 == 0)
            *cursor++ = ',';
        *cursor++ = digits[i];
    }
    return result;
}

constexpr size_t MIN_SLOT_COUNT = 1024;

typedef struct NameSlot {
    uint32_t hash;
    uint32_t id_plus_one; /* 0 in an empty slot */
} NameSlot;

static uint32_t hash_name(StringView name)
{
    return (uint32_t)hash_bytes(name.start, name.length, 0);
}

/* Returns the slot that contains `name`, or else the first empty slot of its probe sequence. */
static NameSlot *find_slot(const NameSet *names, StringView name, uint32_t hash)
{
    for (size_t index = hash;; index++) {
        NameSlot *slot = &names->slots[index & (names->slot_count - 1)];
        if (slot->id_plus_one == 0
            || (slot->hash == hash
                && are_views_equal(get_interned_name(names, slot->id_plus_one - 1), name)))
            return slot;
    }
}

static void grow_slots(NameSet *names)
{
    const size_t slot_count = MAX(MIN_SLOT_COUNT, 2 * names->slot_count);
    NameSlot *slots;
    allocate(slots, slot_count);
    for (size_t i = 0; i < names->slot_count; i++) {
        if (names->slots[i].id_plus_one == 0)
            continue;
        size_t index = names->slots[i].hash;
        while (slots[index & (slot_count - 1)].id_plus_one != 0)
            index++;
        slots[index & (slot_count - 1)] = names->slots[i];
    }
    free(names->slots);
    names->slots = slots;
    names->slot_count = slot_count;
}

bool intern_name(NameSet *names, StringView name, uint32_t *id, Error *error)
{
    if (4 * names->ends.count >= 3 * names->slot_count)
        grow_slots(names);
    const uint32_t hash = hash_name(name);
    NameSlot *slot = find_slot(names, name, hash);
    if (slot->id_plus_one == 0) {
        if (get_name_count(names) == MAX_NAME_COUNT)
            return fail(error, "the name count exceeds the limit of %s",
                        format_count(MAX_NAME_COUNT).text);
        vec_reserve(&names->bytes, 1); /* the view of an empty name must not be null */
        vec_append(&names->bytes, name.start, name.length);
        vec_push(&names->ends, names->bytes.count);
        *slot = (NameSlot){hash, get_name_count(names)};
    }
    *id = slot->id_plus_one - 1;
    return true;
}

bool find_name_id(const NameSet *names, StringView name, uint32_t *id)
{
    const uint32_t id_plus_one =
        names->slot_count == 0 ? 0 : find_slot(names, name, hash_name(name))->id_plus_one;
    *id = id_plus_one - 1;
    return id_plus_one != 0;
}

void free_name_set(NameSet *names)
{
    vecs_free(&names->bytes, &names->ends);
    free(names->slots);
    *names = (NameSet){};
}

uint64_t get_name_set_bytes(const NameSet *names)
{
    return names->bytes.count + names->ends.count * sizeof *names->ends.items
           + names->slot_count * sizeof *names->slots;
}
