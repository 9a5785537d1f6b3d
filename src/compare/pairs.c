#include "compare/comparison.h"

#include "util/hash.h"

static size_t hash_to_slot(const PairTable *table, const uint32_t reads[2])
{
    return hash_word((uint64_t)reads[0] << 32 | reads[1], 0) >> (64 - table->slot_bits);
}

/* The slot that holds the pair's index + 1, or else the empty slot (0) where it belongs. */
static uint32_t *find_slot(const PairTable *table, uint32_t a, uint32_t b)
{
    const uint32_t reads[] = {MIN(a, b), MAX(a, b)};
    for (size_t index = hash_to_slot(table, reads);; index++) {
        uint32_t *slot = (uint32_t *)table->slots.start + (index & make_low_mask(table->slot_bits));
        if (*slot == 0 || memcmp(table->pairs.items[*slot - 1].reads, reads, sizeof reads) == 0)
            return slot;
    }
}

/* The slots are rebuilt from `pairs`, so the old ones are freed first to lower the peak memory. */
static void grow_slots(PairTable *table)
{
    constexpr uint32_t MIN_SLOT_BITS = 10;
    constexpr size_t PREFETCH_DISTANCE = 16;
    unmap_pages(&table->slots);
    table->slot_bits = MAX(table->slot_bits + 1, MIN_SLOT_BITS);
    map_pages(&table->slots, sizeof(uint32_t) << table->slot_bits);
    uint32_t *slots = table->slots.start;
    for (size_t i = 0; i < table->pairs.count; i++) {
        const size_t upcoming = MIN(i + PREFETCH_DISTANCE, table->pairs.count - 1);
        prefetch_offset(&slots[hash_to_slot(table, table->pairs.items[upcoming].reads)], 0);
        size_t index = hash_to_slot(table, table->pairs.items[i].reads);
        while (slots[index] != 0)
            index = (index + 1) & make_low_mask(table->slot_bits);
        slots[index] = (uint32_t)i + 1;
    }
}

bool insert_paf_pair(PairTable *table, uint32_t a, uint32_t b, size_t *index, Error *error)
{
    if (table->pairs.count == UINT32_MAX)
        return fail(error, "the input exceeds the limit of %s pairs",
                    format_count(UINT32_MAX).text);
    if (table->pairs.count >= ((size_t)3 << table->slot_bits) / 4)
        grow_slots(table);
    uint32_t *slot = find_slot(table, a, b);
    if (*slot == 0) {
        vec_push(&table->pairs, ((PafPair){.reads = {MIN(a, b), MAX(a, b)}}));
        *slot = (uint32_t)table->pairs.count;
    }
    *index = *slot - 1;
    return true;
}

const PafPair *find_paf_pair(const PairTable *table, uint32_t a, uint32_t b)
{
    const uint32_t slot = table->pairs.count == 0 ? 0 : *find_slot(table, a, b);
    return slot == 0 ? nullptr : &table->pairs.items[slot - 1];
}

void free_pair_table(PairTable *table)
{
    vec_free(&table->pairs);
    unmap_pages(&table->slots);
}

/* Ties are broken by sums over both reads, which do not depend on the order of the read ids. */
void keep_longer_overlap(PairOverlap *kept, const PairOverlap *other)
{
    const PairOverlap *overlaps[] = {kept, other};
    uint64_t keys[2][4];
    for (size_t i = 0; i < 2; i++) {
        const Span *spans = overlaps[i]->spans;
        keys[i][0] = (uint64_t)get_pair_overlap_length(overlaps[i]) + overlaps[i]->is_present;
        keys[i][1] = (uint64_t)get_span_length(spans[0]) + get_span_length(spans[1]);
        keys[i][2] = (uint64_t)spans[0].start + spans[1].start;
        keys[i][3] =
            2 * (uint64_t)(NO_DIVERGENCE - overlaps[i]->divergence) + overlaps[i]->is_reverse;
    }
    size_t index = 0;
    while (index < ARRAY_LENGTH(keys[0]) - 1 && keys[0][index] == keys[1][index])
        index++;
    if (keys[1][index] > keys[0][index])
        *kept = *other;
}

uint32_t get_max_end_difference(const PafPair *pair)
{
    uint32_t result = 0;
    for (size_t read = 0; read < 2; read++) {
        const Span a = pair->overlaps[FILE_A].spans[read];
        const Span b = pair->overlaps[FILE_B].spans[read];
        result = MAX(result,
                     MAX(get_abs_difference(a.start, b.start), get_abs_difference(a.end, b.end)));
    }
    return result;
}

Agreement classify_agreement(const PafPair *pair)
{
    if (!pair->overlaps[FILE_A].is_present || !pair->overlaps[FILE_B].is_present)
        return AGREEMENT_ONE_FILE;
    if (pair->overlaps[FILE_A].is_reverse != pair->overlaps[FILE_B].is_reverse)
        return AGREEMENT_STRAND_DIFFERS;
    return get_max_end_difference(pair) > MAX_AGREEING_END_DIFFERENCE ? AGREEMENT_ENDS_DIFFER
                                                                      : AGREEMENT_FULL;
}
