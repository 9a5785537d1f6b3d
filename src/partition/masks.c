#include "partition/masks.h"

/* A mask extends over four times as many bases as its k-mers cover. That spans a barcode too rare
 * to be learned, or the low-quality start of a read. */
constexpr uint32_t MASK_EXTENSION_FACTOR = 4;
constexpr uint32_t MAX_MASK_GAP = MASK_EXTENSION_FACTOR * ADAPTER_KMER;
/* A mask extends to the end of the read only over an interval too short to give an overlap. */
constexpr uint32_t MAX_END_EXTENSION = 100;
/* An interior mask needs more covered bases than a random match or a primer binding site gives. */
constexpr uint32_t MIN_INTERIOR_COVERAGE = 30;
constexpr uint32_t READS_PER_TASK = 64;

typedef struct {
    ReadId read;
    Span span;
} ReadMask;

typedef struct {
    alignas(CACHE_LINE) ByteBuffer bases;
    VEC(ReadMask) masks; /* those of one read are adjacent, and in order */
} Scratch;

typedef struct {
    const ReadSet *reads;
    Adapters adapters;
    Scratch *scratch; /* for each thread */
} MaskBuilder;

/* Adapter k-mers at most MAX_MASK_GAP apart, which cover `covered` bases of `span`. */
typedef struct {
    Span span;
    uint32_t covered;
} Cluster;

/* Appends the cluster's mask if it has sufficient coverage, merged with the previous one if they
 * touch. */
static void append_cluster_mask(Cluster cluster, ReadId read, uint32_t length, Scratch *scratch)
{
    const uint32_t max_extension = MIN(MASK_EXTENSION_FACTOR * cluster.covered, MAX_END_EXTENSION);
    const Span span = {cluster.span.start > max_extension ? cluster.span.start : 0,
                       length - cluster.span.end > max_extension ? cluster.span.end : length};
    if (cluster.covered < (span.start == 0 || span.end == length ? 1 : MIN_INTERIOR_COVERAGE))
        return;
    ReadMask *last = scratch->masks.count > 0 ? &vec_last(&scratch->masks) : nullptr;
    if (last == nullptr || last->read != read || last->span.end < span.start)
        vec_push(&scratch->masks, ((ReadMask){read, span}));
    else
        last->span = (Span){MIN(last->span.start, span.start), MAX(last->span.end, span.end)};
}

/* Tests every `stride`-th k-mer of the window; returns a mask of the adapter k-mers. */
ALWAYS_INLINE uint64_t match_adapter_kmers(const Adapters *adapters, KmerWindow kmers,
                                           uint32_t stride)
{
    uint64_t hits = 0;
    for (uint32_t offset = 0; offset < KMERS_PER_WINDOW; offset += stride) {
        if (is_adapter_kmer(adapters, get_kmer(kmers, offset)))
            hits |= UINT64_C(1) << offset;
    }
    return hits & kmers.usable;
}

/* False if match_adapter_kmers cannot match at INTERIOR_STRIDE in the window at `first`. Each of
 * those k-mers contains a whole byte of the bit planes. */
static inline bool can_contain_adapter(const Adapters *adapters, const Dna *dna, uint32_t first)
{
    const uint8_t *low = get_plane(dna, PLANE_LOW) + first / 8;
    const uint8_t *high = get_plane(dna, PLANE_HIGH) + first / 8;
    bool any = false;
#pragma GCC unroll 8
    for (uint32_t byte = 0; byte <= KMERS_PER_WINDOW / 8; byte++)
        any |= adapters->has_8mer[pack_8mer(low[byte], high[byte])];
    return any;
}

static void mask_read(const MaskBuilder *builder, ReadId read, Scratch *scratch)
{
    const Dna dna = load_read_bases(builder->reads, read, &scratch->bases);
    Cluster cluster = {{0, 0}, 0};
    for (uint32_t first = 0; first < dna.length; first += KMERS_PER_WINDOW) {
        const bool is_interior = first > cluster.span.end + MAX_MASK_GAP
                                 && first + KMERS_PER_WINDOW + ADAPTER_LENGTH < dna.length;
        if (is_interior && !can_contain_adapter(&builder->adapters, &dna, first))
            continue;
        const KmerWindow kmers = load_kmer_window(&dna, STRAND_FORWARD, first, dna.length);
        if (is_interior && match_adapter_kmers(&builder->adapters, kmers, INTERIOR_STRIDE) == 0)
            continue;
        for (uint64_t hits = match_adapter_kmers(&builder->adapters, kmers, 1); hits;
             hits &= hits - 1) {
            const uint32_t start = first + count_trailing_zeros(hits);
            if (cluster.covered == 0 || start > cluster.span.end + MAX_MASK_GAP) {
                append_cluster_mask(cluster, read, dna.length, scratch);
                cluster = (Cluster){{start, start}, 0};
            }
            cluster.covered += start + ADAPTER_KMER - MAX(start, cluster.span.end);
            cluster.span.end = start + ADAPTER_KMER;
        }
    }
    append_cluster_mask(cluster, read, dna.length, scratch);
}

static void mask_reads(void *context, size_t task_index, uint32_t thread_index)
{
    const MaskBuilder *builder = context;
    const ReadId first = (ReadId)task_index * READS_PER_TASK;
    for (ReadId id = first; id < MIN(first + READS_PER_TASK, get_read_count(builder->reads)); id++)
        mask_read(builder, id, &builder->scratch[thread_index]);
}

static void gather_masks(const MaskBuilder *builder, uint32_t thread_count, MaskTable *table)
{
    const size_t reads = get_read_count(builder->reads);
    allocate(table->offsets, reads + 2);
    /* A counting sort: next[read] ends as the offset of the following read's masks. */
    uint64_t *next = table->offsets + 1;
    for (const Scratch *scratch = builder->scratch; scratch < builder->scratch + thread_count;
         scratch++) {
        for (size_t i = 0; i < scratch->masks.count; i++)
            next[scratch->masks.items[i].read + 1]++;
    }
    for (size_t read = 0; read < reads; read++)
        next[read + 1] += next[read];
    allocate(table->spans, next[reads]);
    for (const Scratch *scratch = builder->scratch; scratch < builder->scratch + thread_count;
         scratch++) {
        for (size_t i = 0; i < scratch->masks.count; i++)
            table->spans[next[scratch->masks.items[i].read]++] = scratch->masks.items[i].span;
    }
}

void build_mask_table(MaskTable *table, const ReadSet *reads, const ThreadPool *threads)
{
    *table = (MaskTable){0};
    MaskBuilder builder = {.reads = reads};
    allocate(builder.scratch, threads->thread_count);
    learn_adapters(reads, &builder.adapters);
    if (builder.adapters.kmers.count > 0) {
        parallel_for(threads, divide_round_up(get_read_count(reads), READS_PER_TASK), mask_reads,
                     &builder);
        gather_masks(&builder, threads->thread_count, table);
    }
    free_adapters(&builder.adapters);
    for (uint32_t thread_index = 0; thread_index < threads->thread_count; thread_index++)
        vecs_free(&builder.scratch[thread_index].bases, &builder.scratch[thread_index].masks);
    free(builder.scratch);
}

void free_mask_table(MaskTable *table)
{
    free(table->spans);
    free(table->offsets);
    *table = (MaskTable){0};
}

Span get_insert_span(Masks masks, uint32_t read_length)
{
    if (masks.count == 0)
        return (Span){0, read_length};
    const Span last = masks.items[masks.count - 1];
    const uint32_t start = masks.items[0].start == 0 ? masks.items[0].end : 0;
    return (Span){start, last.end == read_length ? MAX(last.start, start) : read_length};
}

uint32_t drop_masked_seeds(Seeds *seeds, Masks masks, uint32_t margin, uint32_t sample_rate)
{
    if (masks.count == 0)
        return 0;
    const size_t count = seeds->count;
    uint32_t regular_count = 0;
    seeds->count = 0;
    for (size_t i = 0, next = 0; i < count; i++) {
        const Seed seed = seeds->items[i];
        const uint32_t position = get_seed_offset(seed.pos);
        while (next < masks.count && masks.items[next].end + margin <= position)
            next++;
        if (next == masks.count || position + margin <= masks.items[next].start)
            seeds->items[seeds->count++] = seed;
        else
            regular_count += is_regular_key(seed.key, sample_rate);
    }
    return regular_count;
}
