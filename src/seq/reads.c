#include "seq/reads.h"

#include <math.h>

constexpr int PHRED_OFFSET = 33;
/* On nine real Nanopore read sets, 69 to 94% of the bases have this quality within two positions,
 * but only 2 to 8% of the substitution errors do. */
constexpr int MIN_CONFIDENT_QUALITY = 20;
/* Read.mean_quality is a Phred score in fixed point; the maximum of 93 fits 16 bits. */
constexpr double MEAN_QUALITY_SCALE = 512;

void init_read_store(ReadStore *store, uint64_t budget, const char *directory)
{
    *store = (ReadStore){.reads = {.names = &store->names, .spill_store = &store->spill_store}};
    init_spill_store(&store->spill_store, budget, directory);
}

void free_read_store(ReadStore *store)
{
    vec_free(&store->reads.table);
    free_name_set(&store->names);
    free_spill_store(&store->spill_store);
}

bool add_read(ReadSet *reads, const Read *read, Error *error)
{
    if (get_read_count(reads) == MAX_READ_COUNT)
        return fail(error, "the read count exceeds the limit of %s",
                    format_count(MAX_READ_COUNT).text);
    vec_push(&reads->table, *read);
    reads->base_count += read->length;
    reads->query_count += (read->roles & ROLE_QUERY) != 0;
    return true;
}

Dna load_read_bases(const ReadSet *reads, ReadId id, ByteBuffer *buffer)
{
    const Read *read = &reads->table.items[id];
    return (Dna){load_extent(reads->spill_store, read->packed, get_packed_read_size(read), buffer),
                 read->length, read->ambiguous_count > 0};
}

/* Returns a mask with bit i set if qualities[i] is below MIN_CONFIDENT_QUALITY, for
 * i < min(count, 64). */
static uint64_t find_low_qualities(const char *qualities, size_t count)
{
    constexpr int threshold = PHRED_OFFSET + MIN_CONFIDENT_QUALITY;
    constexpr uint64_t ones = 0x0101010101010101;
    uint64_t mask = 0;
    size_t i = 0;
    for (; i + 8 <= MIN(count, 64); i += 8) {
        /* The sum sets the top bit of each byte >= threshold; the product gathers those bits. */
        const uint64_t top_bits =
            ~(load_word(qualities + i) + (0x80 - threshold) * ones) & 0x80 * ones;
        mask |= top_bits * 0x0002040810204081 >> 56 << i;
    }
    for (; i < MIN(count, 64); i++)
        mask |= (uint64_t)(qualities[i] < threshold) << i;
    return mask;
}

static double sum_error_probabilities(const char *qualities, size_t count)
{
/* 10^(-q/10) for ten consecutive values of q. */
#define DECADE(first)                                                                        \
    (first), (first) * 0.794328, (first) * 0.630957, (first) * 0.501187, (first) * 0.398107, \
        (first) * 0.316228, (first) * 0.251189, (first) * 0.199526, (first) * 0.158489,      \
        (first) * 0.125893
    static const double probabilities[] = {[PHRED_OFFSET] = DECADE(1),
                                           DECADE(1e-1),
                                           DECADE(1e-2),
                                           DECADE(1e-3),
                                           DECADE(1e-4),
                                           DECADE(1e-5),
                                           DECADE(1e-6),
                                           DECADE(1e-7),
                                           DECADE(1e-8),
                                           DECADE(1e-9)};
#undef DECADE
    const uint8_t *bytes = (const uint8_t *)qualities;
    double sum = 0;
    size_t i = 0;
    /* Adding in pairs shortens the dependency chain on `sum`. */
    for (; i + 4 <= count; i += 4)
        sum += (probabilities[bytes[i]] + probabilities[bytes[i + 1]])
               + (probabilities[bytes[i + 2]] + probabilities[bytes[i + 3]]);
    for (; i < count; i++)
        sum += probabilities[bytes[i]];
    return sum;
}

void pack_qualities(Read *read, const char *qualities, uint8_t *confidence)
{
    const size_t length = read->length;
    uint64_t previous = 0;
    uint64_t current = find_low_qualities(qualities, length);
    for (size_t i = 0; i < length; i += 64) {
        const uint64_t next =
            i + 64 < length ? find_low_qualities(qualities + i + 64, length - i - 64) : 0;
        const uint64_t near_low = current | (current << 1 | previous >> 63)
                                  | (current << 2 | previous >> 62) | (current >> 1 | next << 63)
                                  | (current >> 2 | next << 62);
        store_word(confidence + i / 8, ~near_low & make_low_mask(length - i));
        previous = current;
        current = next;
    }
    memset(confidence + get_plane_size(read->length), 0, DNA_PADDING);
    const double error_rate =
        length > 0 ? sum_error_probabilities(qualities, length) / (double)length : 1;
    read->has_qualities = true;
    read->mean_quality = (uint16_t)lround(-10 * log10(error_rate) * MEAN_QUALITY_SCALE);
}

float get_read_error_rate(const Read *read)
{
    return read->has_qualities ? (float)pow(10, -read->mean_quality / MEAN_QUALITY_SCALE / 10) : 0;
}

void load_read_range(ReadCache *cache, const ReadSet *reads, Span ids)
{
    const Read *table = reads->table.items;
    while (ids.start < ids.end && table[ids.start].packed.memory != nullptr)
        ids.start++;
    if (get_span_length(ids) == 0)
        return;
    while (table[ids.end - 1].packed.memory != nullptr)
        ids.end--;
    const Extent first = table[ids.start].packed;
    const Read *last = &table[ids.end - 1];
    const size_t size = last->packed.offset + get_packed_read_size(last) - first.offset;
    cache->offset = first.offset;
    load_extent(reads->spill_store, first, size, &cache->bytes);
}

void load_read_list(ReadCache *cache, const ReadSet *reads, const uint64_t *ids, size_t count)
{
    ByteBuffer buffer = {};
    cache->bytes.count = cache->offsets.count = cache->starts.count = 0;
    for (size_t i = 0; i < count; i++) {
        const Read *read = &reads->table.items[ids[i]];
        if (read->packed.memory != nullptr || (i > 0 && ids[i] == ids[i - 1]))
            continue;
        const Dna dna = load_read_bases(reads, (ReadId)ids[i], &buffer);
        vec_push(&cache->offsets, read->packed.offset);
        vec_push(&cache->starts, cache->bytes.count);
        vec_append(&cache->bytes, dna.packed, get_packed_read_size(read));
    }
    vec_free(&buffer);
    vec_reserve_more(&cache->bytes, SPILL_PADDING);
}
