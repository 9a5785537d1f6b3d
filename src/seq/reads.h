/* The read store: a table in memory, and the packed bases in a SpillStore. */
#pragma once

#include "seq/dna.h"
#include "util/sort.h"
#include "util/spill_store.h"

typedef uint32_t ReadId;

constexpr int MAX_READ_COUNT = 1'000'000'000;

/* Bit flags. In all-versus-all mode, every read has both roles. */
typedef enum { ROLE_QUERY = 1, ROLE_TARGET = 2, ROLE_BOTH = ROLE_QUERY | ROLE_TARGET } Role;

typedef struct {
    Extent packed;
    uint32_t length;
    uint32_t name_id; /* in ReadSet.names */
    uint32_t ambiguous_count;
    uint8_t roles;
    bool has_qualities;    /* confidence bits follow the packed bases in the extent */
    uint16_t mean_quality; /* see get_read_error_rate */
} Read;

/* Reads in input order, with the queries first. */
typedef struct {
    VEC(Read) table;
    const NameSet *names;
    const SpillStore *spill_store;
    uint64_t base_count;
    uint32_t query_count;
} ReadSet;

/* A ReadSet and the data that it references. It must not be moved after initialization. */
typedef struct {
    ReadSet reads;
    NameSet names;
    SpillStore spill_store;
} ReadStore;

/* Packed bases beyond `budget` bytes spill to a temporary file in `directory`. */
void init_read_store(ReadStore *store, uint64_t budget, const char *directory);
void free_read_store(ReadStore *store);

/* Queries must be added before any read that is only a target. Fails at MAX_READ_COUNT. */
[[nodiscard]] bool add_read(ReadSet *reads, const Read *read, Error *error);

/* The result is valid until `buffer` is reused. */
Dna load_read_bases(const ReadSet *reads, ReadId id, ByteBuffer *buffer);

static inline uint32_t get_read_count(const ReadSet *reads)
{
    return (uint32_t)reads->table.count;
}

static inline uint32_t get_read_length(const ReadSet *reads, ReadId id)
{
    return reads->table.items[id].length;
}

static inline StringView get_read_name(const ReadSet *reads, ReadId id)
{
    return get_interned_name(reads->names, reads->table.items[id].name_id);
}

/* Returns the bytes of the confidence bits of `length` bases, including DNA_PADDING. */
static inline size_t get_confidence_size(uint32_t length)
{
    return get_plane_size(length) + DNA_PADDING;
}

/* Returns the size of the extent of `read`. */
static inline size_t get_packed_read_size(const Read *read)
{
    return get_packed_size(read->length, read->ambiguous_count > 0)
           + (read->has_qualities ? get_confidence_size(read->length) : 0);
}

/* Writes get_confidence_size(read->length) bytes to `confidence`, from `read->length` Phred+33
 * `qualities`, and sets `has_qualities` and `mean_quality`. */
void pack_qualities(Read *read, const char *qualities, uint8_t *confidence);

/* Returns one bit per base on the forward strand, laid out like a plane, or null if `read` has no
 * qualities. A bit is set if all bases within two positions have quality 20 or more. `dna` must be
 * the result of load_read_bases or get_cached_read for `read`, and determines the lifetime. */
static inline const uint8_t *get_confidence_bits(const Read *read, const Dna *dna)
{
    return read->has_qualities ? dna->packed + get_packed_size(dna->length, dna->has_ambiguous)
                               : nullptr;
}

/* Returns the mean error probability of the qualities, within 0.03%, or 0 if there are none. */
float get_read_error_rate(const Read *read);

/* An in-memory copy of spilled reads. Zero-initialize it. */
typedef struct {
    ByteBuffer bytes;
    uint64_t offset; /* after load_read_range: the file offset of `bytes` */
    /* After load_read_list: the file offset of each read, ascending, and its offset in `bytes`. */
    VEC(uint64_t) offsets, starts;
} ReadCache;

/* Caches the spilled reads in the range `ids`, with one read call. */
void load_read_range(ReadCache *cache, const ReadSet *reads, Span ids);

/* Caches the spilled reads among `ids`, which must be sorted and may contain duplicates. */
void load_read_list(ReadCache *cache, const ReadSet *reads, const uint64_t *ids, size_t count);

/* `read` must be resident or in `cache`. */
static inline Dna get_cached_read(const ReadCache *cache, const Read *read)
{
    const uint8_t *packed = read->packed.memory;
    if (packed == nullptr) {
        const uint64_t offset = read->packed.offset;
        const size_t index = find_lower_bound(cache->offsets.items, cache->offsets.count, offset);
        packed = (const uint8_t *)cache->bytes.items
                 + (cache->offsets.count > 0 ? cache->starts.items[index] : offset - cache->offset);
    }
    return (Dna){packed, read->length, read->ambiguous_count > 0};
}
