#include "partition/index.h"

/* The keys are needed only until their bucket is grouped, so a large index takes a quarter of them
 * at a time. */
constexpr uint32_t PASS_COUNT = 4;
constexpr uint32_t MIN_PASS_SEEDS = 512 * 1024;
constexpr size_t LOOKUP_PREFETCH_DISTANCE = 16;

/* Greater than any key suffix, and odd, which no key suffix is. */
constexpr uint32_t NO_KEY = UINT32_MAX;

typedef struct {
    alignas(CACHE_LINE) KeyTable table;
    VEC(Posting) postings;
    VEC(uint64_t) keys; /* each distinct key, as key << 32 | slot */
} Scratch;

typedef struct {
    SeedIndex *index;
    bool is_complete; /* the keys carry roles, and every seed of the table is indexed */
    Scatter scatter;
    Scratch *scratch; /* for each thread */
} Builder;

/* Writes the posting and the key of each seed of the current pass to its bucket. */
static void distribute_postings(void *context, const SeedChunk *chunk, PackedSeed *words,
                                uint64_t *cursors)
{
    const Builder *builder = context;
    const Scatter *scatter = &builder->scatter;
    const Span pass = scatter->pass;
    const uint64_t start = get_pass_start(scatter);
    Posting *postings = builder->index->postings.start;
    uint32_t *keys = scatter->values;
    for (uint32_t id = chunk->sequences.start; id < chunk->sequences.end; id++) {
        const uint32_t label = scatter->labels != nullptr ? scatter->labels[id] : id;
        const SeedRange range = scatter->table->ranges[id];
        uint32_t position = 0;
        for (uint32_t i = 0; label != NO_LABEL && i < range.count; i++) {
            const PackedSeed word = words[range.first + i];
            const SeedPos pos = decode_packed_pos(word, &position);
            const uint32_t bucket = get_key_bucket(get_packed_key(word));
            if (is_jump_word(word) || bucket - pass.start >= get_span_length(pass))
                continue;
            const uint64_t offset = cursors[bucket]++;
            prefetch_offset(&postings[offset], CACHE_LINE);
            postings[offset] = (Posting){label, pos};
            keys[offset - start] = get_key_suffix(get_packed_key(word));
        }
    }
}

/* The hash table has the keys nearly in order already, so an insertion sort is linear. */
static void sort_distinct_keys(Scratch *scratch)
{
    vec_reserve(&scratch->keys, (size_t)scratch->table.distinct_count + 1);
    uint64_t *keys = scratch->keys.items;
    size_t count = 0;
    for (size_t slot = 0; slot < scratch->table.slots.count; slot++) {
        keys[count] = (uint64_t)scratch->table.slots.items[slot].key << 32 | slot;
        count += scratch->table.slots.items[slot].count > 0;
    }
    for (size_t i = 1; i < count; i++) {
        const uint64_t key = keys[i];
        size_t offset = i;
        for (; offset > 0 && keys[offset - 1] > key; offset--)
            keys[offset] = keys[offset - 1];
        keys[offset] = key;
    }
    scratch->keys.count = count;
}

/* Drops the keys that have only index-only seeds, which no lookup can match. Valid only for a
 * complete index: otherwise an active seed of another block may look them up. */
static void drop_unmatched_keys(Scratch *scratch)
{
    uint64_t *keys = scratch->keys.items;
    size_t kept = 0;
    for (size_t i = 0, previous_key = NO_KEY; i < scratch->keys.count; i++) {
        const uint32_t key = (uint32_t)(keys[i] >> 32);
        const bool is_unmatched =
            (key & get_key_suffix(1)) != 0 && previous_key != (key ^ get_key_suffix(1));
        scratch->table.slots.items[(uint32_t)keys[i]].key |= is_unmatched;
        previous_key = key;
        keys[kept] = keys[i];
        kept += !is_unmatched;
    }
    scratch->keys.count = kept;
}

/* Both roles of a key have the same home slot, so that no empty entry comes between them. */
static inline uint32_t get_home_slot(uint32_t key, uint32_t slot_count)
{
    return reduce_hash(key & ~get_key_suffix(1), slot_count);
}

/* Builds the bucket's entries, and replaces each key's count by the offset of its postings. */
static void build_bucket_entries(SeedIndex *index, IndexBucket *bucket, Scratch *scratch)
{
    const uint64_t *keys = scratch->keys.items;
    const uint32_t slot_count = (uint32_t)(scratch->keys.count + scratch->keys.count / 3);
    size_t size = 0;
    for (size_t i = 0; i < scratch->keys.count; i++)
        size = MAX(size, get_home_slot((uint32_t)(keys[i] >> 32), slot_count)) + 1;
    size = MAX(size, slot_count) + 1;
    IndexEntry *entries =
        (IndexEntry *)allocate_extent(&index->entries, size * sizeof *entries, true).memory;
    uint32_t start = 0;
    size_t offset = 0;
    for (size_t i = 0; i < scratch->keys.count; i++) {
        KeySlot *slot = &scratch->table.slots.items[(uint32_t)keys[i]];
        while (offset < get_home_slot(slot->key, slot_count))
            entries[offset++] = (IndexEntry){NO_KEY, start};
        entries[offset++] = (IndexEntry){slot->key, start};
        start += slot->count;
        slot->count = start - slot->count;
    }
    while (offset < size)
        entries[offset++] = (IndexEntry){NO_KEY, start};
    *bucket = (IndexBucket){entries, nullptr, slot_count};
}

static void group_bucket(void *context, uint32_t bucket_index, uint32_t *keys, uint32_t count,
                         uint32_t thread_index)
{
    const Builder *builder = context;
    Scratch *scratch = &builder->scratch[thread_index];
    IndexBucket *bucket = &builder->index->buckets[bucket_index];
    Posting *postings =
        (Posting *)builder->index->postings.start + builder->scatter.bucket_starts[bucket_index];
    scratch->postings.count = 0;
    count_distinct_keys(&scratch->table, keys, count,
                        (uint64_t)scratch->table.distinct_count + count / 16);
    sort_distinct_keys(scratch);
    if (builder->is_complete)
        drop_unmatched_keys(scratch);
    build_bucket_entries(builder->index, bucket, scratch);
    vec_append(&scratch->postings, postings, count);
    Posting dropped;
    for (uint32_t i = 0; i < count; i++) {
        KeySlot *slot = &scratch->table.slots.items[get_key_slot(keys[i])];
        *(slot->key & 1 ? &dropped : &postings[slot->count++]) = scratch->postings.items[i];
    }
    bucket->postings = postings;
}

void build_seed_index(SeedIndex *index, const SeedTable *table, Span chunks, const uint32_t *labels,
                      const Runtime *runtime)
{
    static const IndexEntry no_entry = {NO_KEY, 0};
    static const Posting no_posting;
    *index = (SeedIndex){0};
    init_spill_store(&index->entries, UINT64_MAX, nullptr);
    Builder builder = {.index = index,
                       .is_complete =
                           labels != nullptr && get_span_length(chunks) == table->chunks.count};
    const uint32_t sequence_count =
        table->chunks.count > 0 ? vec_last(&table->chunks).sequences.end : 0;
    for (uint32_t id = 0; builder.is_complete && id < sequence_count; id++)
        builder.is_complete = labels[id] != NO_LABEL;
    builder.scatter = (Scatter){table,
                                runtime,
                                chunks,
                                labels,
                                .distribute = distribute_postings,
                                .process = group_bucket,
                                .context = &builder};
    allocate(index->buckets, BUCKET_COUNT);
    allocate(builder.scratch, runtime->threads.thread_count);
    for (size_t bucket = 0; bucket < BUCKET_COUNT; bucket++)
        index->buckets[bucket] = (IndexBucket){&no_entry, &no_posting, 0};
    const uint64_t count = plan_scatter(&builder.scatter);
    map_pages(&index->postings, count * sizeof(Posting));
    run_scatter(&builder.scatter,
                MAX(count / PASS_COUNT + count / BUCKET_COUNT * PASS_COUNT, MIN_PASS_SEEDS));
    for (uint32_t i = 0; i < runtime->threads.thread_count; i++)
        vecs_free(&builder.scratch[i].table.slots, &builder.scratch[i].postings,
                  &builder.scratch[i].keys);
    free(builder.scratch);
}

void free_index(SeedIndex *index)
{
    free(index->buckets);
    index->buckets = nullptr;
    unmap_pages(&index->postings);
    free_spill_store(&index->entries);
}

static inline const IndexEntry *get_home_entry(const SeedIndex *index, Key key)
{
    const IndexBucket *bucket = &index->buckets[get_key_bucket(key)];
    return &bucket->entries[get_home_slot(get_key_suffix(key), bucket->slot_count)];
}

/* With roles, the postings of a key's active seeds and of its index-only seeds are adjacent. */
static inline void lookup_keys(const SeedIndex *index, const Seed *seeds, size_t count,
                               bool with_roles, Postings *found)
{
    const Key mask = ~(Key)with_roles;
    for (size_t i = 0; i < MIN(LOOKUP_PREFETCH_DISTANCE, count); i++)
        prefetch_offset(get_home_entry(index, seeds[i].key), 0);
    for (size_t i = 0; i < count; i++) {
        const IndexEntry *ahead =
            get_home_entry(index, seeds[MIN(i + LOOKUP_PREFETCH_DISTANCE, count - 1)].key);
        prefetch_offset(ahead, 0);
        prefetch_offset(ahead, 3 * sizeof *ahead);
        const uint32_t key = get_key_suffix(seeds[i].key & mask);
        const IndexEntry *entry = get_home_entry(index, seeds[i].key);
        /* The probe distance is typically 0 to 2 and unpredictable, so avoid branches. */
        entry += entry->key < key;
        entry += entry->key < key;
        while (entry->key < key)
            entry++;
        const IndexEntry *end = entry + (entry->key == key);
        if (with_roles)
            end +=
                (end->key == get_key_suffix(seeds[i].key | 1)) & !is_index_only_key(seeds[i].key);
        const Posting *postings = index->buckets[get_key_bucket(seeds[i].key)].postings;
        found[i] = (Postings){postings + entry->start, postings + end->start};
        prefetch_offset(found[i].first, 0);
    }
}

void find_postings(const SeedIndex *index, const Seed *seeds, size_t count, Postings *found)
{
    lookup_keys(index, seeds, count, false, found);
}

void find_postings_by_role(const SeedIndex *index, const Seed *seeds, size_t count, Postings *found)
{
    lookup_keys(index, seeds, count, true, found);
}
