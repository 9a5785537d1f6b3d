/* Partitions all reads, and stores the sampled partitions as seeds. Tandem arrays, amplicons and
 * very noisy reads get additional seeds. */
#include "overlap/seed_stages.h"

/* An array is partitioned with this margin on each side, so that its outermost partitions fit. */
constexpr uint32_t ARRAY_MARGIN = 256;
constexpr uint32_t READS_PER_TASK = 1024;
constexpr uint32_t COUNTERS_PER_SEED = 2;

typedef struct {
    const Seeder *seeder;
    BloomFilter rescued_keys;
    /* The occurrences of each key in the reads of gene length. Colliding keys share a counter. */
    uint32_t *gene_counters;
    uint32_t gene_counter_count;
} Extractor;

void partition_read(SimdTarget simd, const ReadSet *reads, ReadId read,
                    const DnaPartitionParams *partition, PartitionBuffer *buffer, Seeds *seeds)
{
    const Dna dna = load_read_bases(reads, read, &buffer->bases);
    partition_dna(simd, partition, &dna, &buffer->scratch, seeds);
}

void free_partition_buffer(PartitionBuffer *buffer)
{
    free_partition_scratch(&buffer->scratch);
    vec_free(&buffer->bases);
}

/* ---- Tandem arrays */

/* Returns the read's longest tandem array, or an empty span. That is the interval in which the keys
 * that occur twice in the read outnumber the other keys by the largest margin. */
static Span find_tandem_array(KeyCopies *copies, const Seeds *seeds)
{
    count_key_copies(copies, seeds);
    Span array = {};
    size_t score = 0;
    size_t best_score = MIN_ARRAY_SEEDS - 1;
    for (size_t i = 0, start = 0; i < seeds->count; i++) {
        start = score == 0 ? i : start;
        score = get_copy_count(copies, i) > 1 ? score + 1 : score - (score > 0);
        if (score > best_score) {
            best_score = score;
            array = (Span){get_seed_offset(seeds->items[start].pos),
                           get_seed_offset(seeds->items[i].pos)};
        }
    }
    /* It may extend for a unit on each side, where errors or the read end hide the second copy. */
    const uint32_t margin = MIN(get_span_length(array), MAX_ARRAY_UNIT);
    return (Span){array.start - MIN(array.start, margin), array.end + margin};
}

static size_t count_seeds_before(const Seeds *seeds, uint32_t position)
{
    return PARTITION_POINT(seeds->count, i, get_seed_offset(seeds->items[i].pos) < position);
}

/* Replaces the seeds within `array` by all partitions there. In an array only rare variants locate
 * a read, and sampling would lose them. */
static void add_array_seeds(const Overlapper *overlapper, const Dna *dna, Span array,
                            SeedingBuffer *buffer, Seeds *seeds)
{
    DnaPartitionParams partition = overlapper->calibration.partition;
    partition.sample_rate = SAMPLE_RATE_ALL;
    const Span padded = {array.start - MIN(array.start, ARRAY_MARGIN),
                         MIN(array.end + ARRAY_MARGIN, dna->length)};
    Seeds *suffix = &buffer->seeds;
    suffix->count = 0;
    partition_dna_span(overlapper->runtime.simd, &partition, dna, padded,
                       &buffer->partition.scratch, suffix);
    const size_t first = count_seeds_before(suffix, array.start);
    const size_t after = count_seeds_before(seeds, array.end);
    suffix->count = count_seeds_before(suffix, array.end);
    vec_append(suffix, seeds->items + after, seeds->count - after);
    seeds->count = count_seeds_before(seeds, array.start);
    vec_append(seeds, suffix->items + first, suffix->count - first);
}

/* ---- Amplicons: reads of gene length whose seeds recur in other such reads */

static uint32_t *get_gene_counter(const Extractor *extractor, Key key)
{
    const uint32_t index = reduce_hash(get_key_high_word(key), extractor->gene_counter_count);
    return &extractor->gene_counters[index];
}

static void count_gene_keys_task(void *context, size_t task, uint32_t thread)
{
    const Extractor *extractor = context;
    const Overlapper *overlapper = extractor->seeder->overlapper;
    const ReadSet *reads = overlapper->reads;
    SeedingBuffer *buffer = &extractor->seeder->buffers[thread];
    const ReadId first = (ReadId)task * READS_PER_TASK;
    for (ReadId id = first; id < MIN(first + READS_PER_TASK, get_read_count(reads)); id++) {
        buffer->seeds.count = 0;
        if (is_gene_length(get_read_length(reads, id)))
            partition_read(overlapper->runtime.simd, reads, id, &overlapper->calibration.partition,
                           &buffer->partition, &buffer->seeds);
        for (size_t i = 0; i < buffer->seeds.count; i++)
            __atomic_fetch_add(get_gene_counter(extractor, buffer->seeds.items[i].key), 1,
                               __ATOMIC_RELAXED);
    }
}

static void count_gene_keys(Extractor *extractor)
{
    const Overlapper *overlapper = extractor->seeder->overlapper;
    const ReadSet *reads = overlapper->reads;
    uint64_t bases = 0;
    for (ReadId id = 0; id < get_read_count(reads); id++)
        bases += is_gene_length(get_read_length(reads, id)) ? get_read_length(reads, id) : 0;
    const double seed_count = (double)bases * get_seed_density(&overlapper->calibration.partition);
    extractor->gene_counter_count = 1 + (uint32_t)seed_count * COUNTERS_PER_SEED;
    allocate(extractor->gene_counters, extractor->gene_counter_count);
    parallel_for(&overlapper->runtime.threads,
                 divide_round_up(get_read_count(reads), READS_PER_TASK), count_gene_keys_task,
                 extractor);
}

static bool has_conserved_seeds(const Extractor *extractor, const Seeds *seeds)
{
    const uint32_t sample_rate = extractor->seeder->overlapper->calibration.partition.sample_rate;
    size_t sampled_count = 0;
    size_t conserved_count = 0;
    for (const Seed *seed = seeds->items; seed < seeds->items + seeds->count; seed++) {
        const bool is_sampled = is_key_sampled(seed->key, sample_rate);
        sampled_count += is_sampled;
        conserved_count +=
            is_sampled && *get_gene_counter(extractor, seed->key) >= MIN_AMPLICON_DEPTH;
    }
    return SEEDS_PER_CONSERVED_SEED * conserved_count > sampled_count;
}

/* Merges the seeds of Calibration.dense_partition into `seeds`, by position. Amplicons of related
 * species share only short intervals, which the partitions of a mixed read set would miss. */
static void add_dense_seeds(const Overlapper *overlapper, const Dna *dna, SeedingBuffer *buffer,
                            Seeds *seeds)
{
    Seeds *dense = &buffer->seeds;
    dense->count = 0;
    partition_dna(overlapper->runtime.simd, &overlapper->calibration.dense_partition, dna,
                  &buffer->partition.scratch, dense);
    size_t regular_count = seeds->count;
    vec_resize(seeds, regular_count + dense->count);
    for (size_t i = dense->count; i-- > 0;) {
        Seed seed = dense->items[i];
        for (; regular_count > 0 && seeds->items[regular_count - 1].pos.word > seed.pos.word;
             regular_count--)
            seeds->items[regular_count + i] = seeds->items[regular_count - 1];
        seed.key |= DENSE_KEY_BITS;
        seeds->items[regular_count + i] = seed;
    }
}

/* ---- All reads */

static uint64_t get_sequence_length(const void *context, uint32_t id)
{
    return get_read_length(((const Extractor *)context)->seeder->overlapper->reads, id);
}

static void extract_read_seeds(void *context, uint32_t id, uint32_t thread, Seeds *seeds)
{
    const Extractor *extractor = context;
    const Overlapper *overlapper = extractor->seeder->overlapper;
    const SeededReads *seeded = extractor->seeder->seeded;
    SeedingBuffer *buffer = &extractor->seeder->buffers[thread];
    const Dna dna = load_read_bases(overlapper->reads, id, &buffer->partition.bases);
    DnaPartitionParams partition = overlapper->calibration.partition;
    const uint32_t set_rate = partition.sample_rate;
    partition.sample_rate = dna.length < MAX_GENE_LENGTH ? SAMPLE_RATE_ALL : set_rate;
    if (extractor->rescued_keys.words != nullptr)
        partition.rescued_keys = &extractor->rescued_keys;
    partition_dna(overlapper->runtime.simd, &partition, &dna, &buffer->partition.scratch, seeds);
    const Span array =
        set_rate == SAMPLE_RATE_ALL ? (Span){} : find_tandem_array(&buffer->copies, seeds);
    if (get_span_length(array) > 0)
        add_array_seeds(overlapper, &dna, array, buffer, seeds);

    ReadProfile *profile = &seeded->profiles[id];
    *profile = (ReadProfile){.seed_count = (uint32_t)seeds->count};
    const uint32_t read_rate = get_read_sample_rate(set_rate, dna.length);
    for (size_t i = 0; i < seeds->count; i++)
        profile->sampled_count += is_regular_key(seeds->items[i].key, read_rate);
    ReadStats *stats = &seeded->by_rank[seeded->ranks[id]].stats;
    stats->is_amplicon = get_span_length(array) == 0 && is_gene_length(dna.length)
                         && has_conserved_seeds(extractor, seeds);
    if ((stats->is_amplicon || extractor->seeder->requirements[id].needs_dense_seeds)
        && overlapper->calibration.dense_partition.sample_rate > 0)
        add_dense_seeds(overlapper, &dna, buffer, seeds);
}

void extract_seeds(const Seeder *seeder)
{
    const Overlapper *overlapper = seeder->overlapper;
    const ReadSet *reads = overlapper->reads;
    SeedTable *table = &seeder->seeded->table;
    Extractor extractor = {.seeder = seeder};
    const SeedSequences sequences = {get_read_count(reads), get_sequence_length, extract_read_seeds,
                                     &extractor};
    collect_rescued_keys(seeder, &extractor.rescued_keys);
    count_gene_keys(&extractor);
    fill_seed_table(table, &overlapper->runtime, sequences);
    seeder->seeded->unfiltered_seed_count = table->seed_count;
    unmap_pages(&extractor.rescued_keys.pages);
    free(extractor.gene_counters);
}
