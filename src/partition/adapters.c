/* Learns adapters, barcodes and primers. A k-mer belongs to one if it is enriched at read ends,
 * which a repeat is not, and if different sequences follow it in different reads, which is not so
 * for the end of an amplicon or a transcript. */
#include "partition/masks.h"

#include "util/hash.h"
#include "util/sort.h"

/* Each of 96 barcodes then occurs about 40 times. */
constexpr uint32_t SAMPLE_READ_COUNT = 4096;
/* A read end has a terminal window of ADAPTER_LENGTH bases, followed by an interior window. With
 * this length, two interior windows from a 3 kb plasmid overlap with probability 1/9. */
constexpr uint32_t INTERIOR_LENGTH = 300;
/* A short read's interior window is its middle quarter. Below 80 bases, two noisy copies too often
 * share no k-mer, so shorter reads are not sampled. */
constexpr uint32_t MIN_SAMPLED_LENGTH = 4 * 80;
/* A count n is enriched over m if n > 4 * (m + 3). Isoforms with a common first exon are similar in
 * over 1/4 of their pairs; the pseudocount keeps false positives below about 1 in 10,000. */
constexpr uint32_t ENRICHMENT_FACTOR = 4;
constexpr uint32_t PSEUDOCOUNT = 3;
constexpr uint32_t MIN_TERMINAL_COUNT = ENRICHMENT_FACTOR * PSEUDOCOUNT + 1;
/* Sufficient to distinguish a fraction of 1/4 from 1/2. */
constexpr uint32_t MAX_COMPARED_PAIRS = 64;

constexpr uint32_t END_WINDOWS = (ADAPTER_LENGTH + INTERIOR_LENGTH) / KMERS_PER_WINDOW + 1;
constexpr uint32_t KMER_SET_SLOTS = 2048;

/* One end of a sampled read, oriented from the end towards the interior. */
typedef struct {
    KmerWindow windows[END_WINDOWS];
    uint32_t terminal_length;
    uint32_t last_compared; /* id of the last end compared with this one; ids start at 1 */
    bool was_similar;       /* the result of that comparison */
} ReadEnd;

/* Statistics of a k-mer that is frequent in terminal windows. */
typedef struct {
    uint32_t key; /* the k-mer plus one, or 0 in an empty slot */
    uint32_t terminal_count, interior_count;
    uint16_t last_end;                 /* id of the last end whose terminal window contains it */
    uint8_t pair_count, similar_count; /* pairs of consecutive such ends */
} KmerStats;
static_assert(2 * SAMPLE_READ_COUNT < UINT16_MAX, "KmerStats.last_end stores an end id");

typedef struct {
    VEC(ReadEnd) ends;
    uint64_t terminal_bases, interior_bases;
    /* A saturating count-min sketch with one row; only k-mers that saturate it get KmerStats. */
    VEC(uint8_t) sketch;
    VEC(KmerStats) kmer_stats;
    size_t kmer_count;
} Sample;

/* Bit i of the result is the OR of bits [i, i + width). */
static uint64_t smear_bits(uint64_t bits, uint32_t width)
{
    uint32_t smeared = 1;
    for (; 2 * smeared < width; smeared *= 2)
        bits |= bits >> smeared;
    return bits | bits >> (width - smeared);
}

/* Homopolymer k-mers are excluded: a poly-A tail is enriched at ends but is part of the molecule.
 */
KmerWindow load_kmer_window(const Dna *dna, Strand strand, uint32_t position, uint32_t end)
{
    if (position + ADAPTER_KMER > end)
        return (KmerWindow){0};
    const DnaWord bases = load_dna_word(dna, strand, position);
    const uint64_t changes = (bases.low ^ bases.low >> 1) | (bases.high ^ bases.high >> 1);
    const uint64_t homopolymers = ~smear_bits(changes, ADAPTER_KMER / 2 - 1);
    const uint64_t invalid_mask =
        smear_bits(bases.ambiguous, ADAPTER_KMER) | smear_bits(homopolymers, ADAPTER_KMER / 2 + 1);
    return (KmerWindow){
        bases.low, bases.high,
        ~invalid_mask & make_low_mask(MIN(end - position - ADAPTER_KMER + 1, KMERS_PER_WINDOW))};
}

typedef struct {
    uint32_t items[END_WINDOWS * KMERS_PER_WINDOW];
    uint32_t count;
} KmerList;

/* Lists the k-mers that begin within `starts`. */
static void list_kmers(const ReadEnd *end, Span starts, KmerList *list)
{
    uint32_t count = 0;
    for (uint32_t first = 0, i = 0; i < END_WINDOWS; i++, first += KMERS_PER_WINDOW) {
        const KmerWindow kmers = end->windows[i];
        const uint64_t range_mask = make_low_mask(starts.end - MIN(first, starts.end))
                                    & ~make_low_mask(starts.start - MIN(first, starts.start));
        for (uint64_t remaining = kmers.usable & range_mask; remaining != 0;
             remaining &= remaining - 1)
            list->items[count++] = get_kmer(kmers, count_trailing_zeros(remaining));
    }
    list->count = count;
}

static Span get_terminal_span(const ReadEnd *end)
{
    return (Span){0, end->terminal_length};
}

static Span get_interior_span(const ReadEnd *end)
{
    return (Span){end->terminal_length, end->terminal_length + INTERIOR_LENGTH};
}

/* ---- Sampling */

static void load_read_end(Sample *sample, const Dna *dna, Strand strand, ReadEnd *end)
{
    const uint32_t terminal_length = MIN(ADAPTER_LENGTH, dna->length / 8 * 3);
    const uint32_t length = MIN(terminal_length + INTERIOR_LENGTH, dna->length - terminal_length);
    *end = (ReadEnd){.terminal_length = terminal_length};
    for (uint32_t i = 0; i < END_WINDOWS; i++)
        end->windows[i] = load_kmer_window(dna, strand, i * KMERS_PER_WINDOW, length);
    sample->terminal_bases += terminal_length;
    sample->interior_bases += length - terminal_length;
}

/* Consecutive ends are compared, so reads are shuffled by the hash of their name, and the two ends
 * of a read are stored far apart. */
static void sample_read_ends(const ReadSet *reads, Sample *sample)
{
    uint64_t eligible = 0;
    for (ReadId id = 0; id < get_read_count(reads); id++)
        eligible += get_read_length(reads, id) >= MIN_SAMPLED_LENGTH;
    VEC(uint64_t) selected = {0};
    ByteBuffer buffer = {0};
    for (ReadId id = 0; id < get_read_count(reads); id++) {
        const StringView name = get_read_name(reads, id);
        const uint64_t hash = hash_bytes(name.start, name.length, 1) >> 32;
        if (get_read_length(reads, id) >= MIN_SAMPLED_LENGTH
            && hash * eligible >> 32 < SAMPLE_READ_COUNT)
            vec_push(&selected, hash << 32 | id);
    }
    vec_sort(&selected, compare_words);
    const size_t count = MIN(selected.count, SAMPLE_READ_COUNT);
    vec_resize(&sample->ends, 2 * count);
    for (size_t i = 0; i < count; i++) {
        const Dna dna = load_read_bases(reads, (ReadId)selected.items[i], &buffer);
        for (Strand strand = STRAND_FORWARD; strand <= STRAND_REVERSE; strand++)
            load_read_end(sample, &dna, strand, &sample->ends.items[strand * count + i]);
    }
    vecs_free(&selected, &buffer);
}

/* ---- Test 1: enrichment in terminal windows */

static uint32_t get_kmer_slot(uint32_t kmer, size_t slots)
{
    return reduce_hash((uint32_t)(hash_kmer(kmer) >> 32), (uint32_t)slots);
}

static uint8_t *get_sketch_counter(const Sample *sample, uint32_t kmer)
{
    return &sample->sketch.items[get_kmer_slot(kmer, sample->sketch.count)];
}

/* Fills the sketch and allocates `kmer_stats`, with no slots if no counter saturates. */
static void fill_sketch(Sample *sample)
{
    vec_resize(&sample->sketch, sample->terminal_bases + 1);
    memset(sample->sketch.items, 0, sample->sketch.count);
    size_t saturated_count = 0;
    KmerList list;
    for (size_t index = 0; index < sample->ends.count; index++) {
        list_kmers(&sample->ends.items[index], get_terminal_span(&sample->ends.items[index]),
                   &list);
        for (uint32_t i = 0; i < list.count; i++) {
            uint8_t *counter = get_sketch_counter(sample, list.items[i]);
            saturated_count += *counter == MIN_TERMINAL_COUNT - 1;
            *counter += *counter < MIN_TERMINAL_COUNT;
        }
    }
    /* A saturated counter has its frequent k-mer and, on average, one colliding k-mer. */
    sample->kmer_stats.count = saturated_count > 0 ? 4 * saturated_count + KMER_SET_SLOTS : 0;
    allocate(sample->kmer_stats.items, sample->kmer_stats.count);
}

/* Returns the k-mer's slot, which may be empty, or null if the sketch shows that it is rare. */
static KmerStats *find_kmer_stats(const Sample *sample, uint32_t kmer)
{
    if (*get_sketch_counter(sample, kmer) < MIN_TERMINAL_COUNT)
        return nullptr;
    KmerStats *kmer_stats = sample->kmer_stats.items;
    size_t slot = get_kmer_slot(kmer, sample->kmer_stats.count);
    while (kmer_stats[slot].key != 0 && kmer_stats[slot].key != kmer + 1)
        slot = slot + 1 < sample->kmer_stats.count ? slot + 1 : 0;
    return &kmer_stats[slot];
}

static void count_frequent_kmers(Sample *sample, bool is_terminal)
{
    KmerList list;
    for (const ReadEnd *end = sample->ends.items; end < sample->ends.items + sample->ends.count;
         end++) {
        list_kmers(end, is_terminal ? get_terminal_span(end) : get_interior_span(end), &list);
        for (uint32_t i = 0; i < list.count; i++) {
            KmerStats *stats = find_kmer_stats(sample, list.items[i]);
            if (stats == nullptr
                || (stats->key == 0
                    && (!is_terminal || 4 * sample->kmer_count >= 3 * sample->kmer_stats.count)))
                continue;
            sample->kmer_count += stats->key == 0;
            stats->key = list.items[i] + 1;
            stats->terminal_count += is_terminal;
            stats->interior_count += !is_terminal;
        }
    }
}

static bool is_enriched(double count, uint32_t background)
{
    return count > ENRICHMENT_FACTOR * (background + PSEUDOCOUNT);
}

/* `scale` corrects for short reads, whose terminal windows are longer than their interior ones. */
static bool is_terminal_kmer(const Sample *sample, const KmerStats *stats)
{
    const double scale = MIN((double)sample->interior_bases / (double)sample->terminal_bases, 1);
    return is_enriched(stats->terminal_count * scale, stats->interior_count);
}

/* ---- Test 2: different interior windows follow the k-mer */

/* A set of k-mers, each plus one. */
typedef struct {
    uint32_t keys[KMER_SET_SLOTS];
} KmerSet;

static uint32_t *find_set_slot(KmerSet *interior, uint32_t kmer)
{
    uint32_t slot = get_kmer_slot(kmer, KMER_SET_SLOTS);
    while (interior->keys[slot] != 0 && interior->keys[slot] != kmer + 1)
        slot = (slot + 1) % KMER_SET_SLOTS;
    return &interior->keys[slot];
}

static void fill_interior_set(KmerSet *interior, const ReadEnd *end)
{
    KmerList list;
    list_kmers(end, get_interior_span(end), &list);
    *interior = (KmerSet){0};
    for (uint32_t i = 0; i < list.count; i++)
        *find_set_slot(interior, list.items[i]) = list.items[i] + 1;
}

/* Adapters differ in length, so the inner half of the other terminal window is searched too. */
static bool shares_interior_kmer(KmerSet *interior, const ReadEnd *other)
{
    KmerList list;
    list_kmers(other, (Span){other->terminal_length / 2, get_interior_span(other).end}, &list);
    for (uint32_t i = 0; i < list.count; i++) {
        if (*find_set_slot(interior, list.items[i]) != 0)
            return true;
    }
    return false;
}

/* For each terminal k-mer of end `end_id`, compares that end with the previous one that has it. */
static void compare_with_previous_ends(const Sample *sample, uint16_t end_id)
{
    const ReadEnd *end = &sample->ends.items[end_id - 1];
    KmerList list;
    KmerSet interior;
    bool is_set_filled = false;
    list_kmers(end, get_terminal_span(end), &list);
    for (uint32_t i = 0; i < list.count; i++) {
        KmerStats *stats = find_kmer_stats(sample, list.items[i]);
        if (stats == nullptr || stats->pair_count == MAX_COMPARED_PAIRS
            || !is_terminal_kmer(sample, stats))
            continue;
        if (stats->last_end != 0 && stats->last_end != end_id) {
            ReadEnd *other = &sample->ends.items[stats->last_end - 1];
            if (!is_set_filled)
                fill_interior_set(&interior, end);
            is_set_filled = true;
            other->was_similar = other->last_compared == end_id
                                     ? other->was_similar
                                     : shares_interior_kmer(&interior, other);
            other->last_compared = end_id;
            stats->pair_count++;
            stats->similar_count += other->was_similar;
        }
        stats->last_end = end_id;
    }
}

static uint32_t reverse_complement_kmer(uint32_t kmer)
{
    const KmerWindow reversed = {reverse_bits(kmer), ~reverse_bits(kmer >> ADAPTER_KMER), 0};
    return get_kmer(reversed, 64 - ADAPTER_KMER);
}

static void collect_adapter_kmers(const Sample *sample, Adapters *adapters)
{
    for (size_t i = 0; i < sample->kmer_stats.count; i++) {
        const KmerStats stats = sample->kmer_stats.items[i];
        if (is_enriched(stats.pair_count, stats.similar_count)) {
            vec_push(&adapters->kmers, stats.key - 1);
            vec_push(&adapters->kmers, reverse_complement_kmer(stats.key - 1));
        }
    }
    vec_sort(&adapters->kmers, compare_words);
    if (adapters->kmers.count == 0)
        return;
    init_bloom_filter(&adapters->filter, adapters->kmers.count);
    allocate(adapters->has_8mer, UINT16_MAX + 1);
    for (size_t i = 0; i < adapters->kmers.count; i++) {
        const uint32_t kmer = (uint32_t)adapters->kmers.items[i];
        const uint64_t hash = hash_kmer(kmer);
        add_bloom_key(&adapters->filter, (uint32_t)(hash >> 32), hash >> 20);
        for (uint32_t index = 0; index < 8; index += INTERIOR_STRIDE)
            adapters->has_8mer[pack_8mer((uint8_t)(kmer >> index),
                                         (uint8_t)(kmer >> ADAPTER_KMER >> index))] = true;
    }
}

void learn_adapters(const ReadSet *reads, Adapters *adapters)
{
    *adapters = (Adapters){0};
    Sample sample = {0};
    sample_read_ends(reads, &sample);
    fill_sketch(&sample);
    if (sample.kmer_stats.count > 0) {
        count_frequent_kmers(&sample, true);
        count_frequent_kmers(&sample, false);
        for (size_t index = 0; index < sample.ends.count; index++)
            compare_with_previous_ends(&sample, (uint16_t)(index + 1));
        collect_adapter_kmers(&sample, adapters);
    }
    vecs_free(&sample.ends, &sample.sketch, &sample.kmer_stats);
}

void free_adapters(Adapters *adapters)
{
    vec_free(&adapters->kmers);
    free(adapters->has_8mer);
    unmap_pages(&adapters->filter.pages);
}
