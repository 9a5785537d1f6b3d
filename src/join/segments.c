/* The exact method for longer strings. As in PassJoin, K edits leave one of K + 1 disjoint segments
 * unchanged. A string is indexed by one q-gram from each of its rarest segments, and a probe looks
 * up all of its q-grams. Nearly all lookups end in one word of a Bloom filter. */
#include "join/search.h"

constexpr uint32_t TILE_POSITIONS = 4096; /* hashed at once, so that the hashes stay in L1 */

/* The largest supported q-gram length up to `max_length`. */
static uint32_t round_segment_qgram(uint32_t max_length)
{
    /* There are few lengths, because a probe is hashed once for each length in its window. */
    static const uint32_t qgrams[] = {TEXT_MAX_QGRAM, 24, 16, 12, 9, 8, 7, 6, 5, 4, 3, 2, 1, 0};
    size_t i = 0;
    while (qgrams[i] > max_length)
        i++;
    return qgrams[i];
}

/* Segments beyond K + 1 let a string omit its most frequent ones, or require more matches. So a
 * string gets a quarter more, plus two, unless that makes them shorter than `selective_length`. */
uint32_t get_segment_qgram(const JoinInput *input, uint32_t length)
{
    const uint32_t min_count = input->options.max_distance + 1;
    return round_segment_qgram(MAX(length / (min_count + min_count / 4 + 2),
                                   MIN(length / min_count, input->selective_length)));
}

uint32_t get_min_segment_matches(const JoinInput *input, uint32_t qgram, uint32_t segment_count)
{
    constexpr uint32_t EDITS_PER_MATCH = 32;
    const uint32_t max_distance = input->options.max_distance;
    const uint32_t unchanged_count = segment_count - max_distance;
    const uint32_t max_matches =
        qgram < input->selective_length ? unchanged_count : (unchanged_count + 1) / 2;
    return MIN(MIN(max_matches, 2 + max_distance / EDITS_PER_MATCH), PROBE_BIN_COUNT);
}

/* Strings of similar length with one q-gram length. Each band has its own range of keys. The Bloom
 * filter thus also acts as the length filter, and probes in order of length use a part of the index
 * that stays in the cache. */
typedef struct {
    Span strings; /* indices into SegmentIndex.entries */
    uint32_t qgram, first_key, key_count;
} LengthBand;

static uint32_t get_indexed_length(const SegmentIndex *segments, size_t string)
{
    return segments->lengths[segments->entries.items[string]];
}

static void find_length_bands(SegmentIndex *segments)
{
    const JoinInput *input = segments->input;
    const uint64_t width = 2 * ((uint64_t)input->options.max_distance + 1);
    for (size_t end = 0; end < segments->entries.count;) {
        const uint32_t min_length = get_indexed_length(segments, end);
        const uint32_t qgram = get_segment_qgram(input, min_length);
        while (end < segments->entries.count
               && get_indexed_length(segments, end) < min_length + width
               && get_segment_qgram(input, get_indexed_length(segments, end)) == qgram)
            end++;
        vec_push(&segments->band_ends, end);
    }
}

static LengthBand get_length_band(const SegmentIndex *segments, size_t string)
{
    const uint64_t *ends = segments->band_ends.items;
    const size_t band = find_lower_bound(ends, segments->band_ends.count, string + 1);
    const Span strings = {band == 0 ? 0 : (uint32_t)ends[band - 1], (uint32_t)ends[band]};
    const uint32_t keys_per_string = UINT32_MAX / (uint32_t)segments->entries.count;
    return (LengthBand){
        strings, get_segment_qgram(segments->input, get_indexed_length(segments, string)),
        strings.start * keys_per_string, get_span_length(strings) * keys_per_string};
}

static inline Key get_band_key(LengthBand band, int32_t hash)
{
    return (((uint64_t)band.first_key << 32) + (uint64_t)(uint32_t)hash * band.key_count)
           >> (64 - KEY_BITS);
}

/* The distance between the positions that a probe looks up. If few strings use this method, the
 * others should not have to hash every position. Each segment is then indexed by `step` consecutive
 * shorter q-grams, one of which a probe must hit. */
static uint32_t get_probe_step(const SegmentIndex *segments, uint32_t qgram)
{
    return segments->is_sparse && qgram >= 16 ? qgram / 2 : 1;
}

/* The hash for a step over 1, where `length` is over 8. It is scalar, because these q-grams are too
 * far apart for vector lanes to share work. */
static inline int32_t hash_sparse_qgram(const char *qgram, uint32_t length)
{
    const uint64_t last_word = load_word(qgram + length - sizeof last_word);
    return (int32_t)((load_word(qgram) * 0x9e3779b97f4a7c15 + last_word * 0xc2b2ae3d27d4eb4f)
                     >> 32);
}

/* Adds `segment` to the filter for each position bin in which a probe can match it. A probe is no
 * shorter, so d deletions before the segment need d insertions after it: d is at most K / 2. */
static void add_to_filter(SegmentIndex *segments, Seed segment)
{
    const uint32_t max_distance = segments->input->options.max_distance;
    const uint32_t offset = get_seed_offset(segment.pos);
    const uint32_t first_bin = (offset - MIN(offset, max_distance / 2)) >> segments->bin_bits;
    const uint32_t last_bin = (offset + max_distance) >> segments->bin_bits;
    const uint32_t key = get_key_high_word(segment.key);
    /* Adjacent keys select adjacent words, which keeps a band together in the cache. */
    for (uint32_t bin = first_bin; bin <= last_bin; bin++)
        add_bloom_key(&segments->filter, key + bin * segments->hashes_per_word, key);
}

typedef struct {
    alignas(CACHE_LINE) ByteBuffer chars;
    VEC(uint64_t) order;
} SegmentBuilderScratch;

typedef struct {
    SegmentIndex *segments;
    MethodAssignment *assignments;
    SegmentBuilderScratch *scratch; /* one per thread */
} SegmentBuilder;

static uint64_t get_builder_length(const void *context, uint32_t entry)
{
    return ((const SegmentBuilder *)context)->segments->lengths[entry];
}

/* The hash's salt is the q-gram length, so that q-grams of different lengths get different keys. */
static void append_segment_seeds(void *context, uint32_t entry, uint32_t thread_index, Seeds *seeds)
{
    const SegmentBuilder *builder = context;
    if (builder->assignments[entry].method != METHOD_SEGMENTS)
        return;
    const SegmentIndex *segments = builder->segments;
    const JoinInput *input = segments->input;
    const LengthBand band = get_length_band(
        segments, find_lower_bound(segments->entries.items, segments->entries.count, entry));
    const uint32_t qgram = band.qgram;
    const uint32_t step = get_probe_step(segments, qgram);
    /* About twice the K + 1 that are needed, to select the rarest from. */
    const uint64_t count =
        MIN(segments->lengths[entry] / qgram, 2 * (uint64_t)input->options.max_distance + 24);
    prefetch_entry(input->distinct, entry + 1);
    const StringView chars =
        get_entry_chars(input, entry, STRAND_FORWARD, &builder->scratch[thread_index].chars);
    vec_reserve_more(seeds, count * step);
    for (uint64_t segment = 0; segment < count; segment++) {
        const uint32_t start = (uint32_t)(segment * chars.length / count);
        for (uint32_t offset = start; offset < start + step; offset++) {
            const int32_t hash = step > 1
                                     ? hash_sparse_qgram(chars.start + offset, qgram - step + 1)
                                     : hash_text_qgram(chars.start + offset, qgram, qgram);
            seeds->items[seeds->count++] =
                (Seed){.key = get_band_key(band, hash), .pos = make_seed_pos(offset)};
        }
    }
}

/* Keeps the rarest K + `min_matches` segments, of which any similar string has `min_matches`. */
static void keep_rarest_segments(void *context, uint32_t entry, uint32_t thread_index, Seeds *seeds)
{
    constexpr uint32_t LOG_COUNT_BITS = 6;
    if (seeds->count == 0)
        return;
    const SegmentBuilder *builder = context;
    const JoinInput *input = builder->segments->input;
    const uint32_t qgram = get_segment_qgram(input, builder->segments->lengths[entry]);
    const size_t step = get_probe_step(builder->segments, qgram);
    const uint32_t count = (uint32_t)(seeds->count / step);
    const uint32_t min_matches = get_min_segment_matches(input, qgram, count);
    builder->assignments[entry].min_bins = (uint8_t)min_matches;
    vec_reserve(&builder->scratch[thread_index].order, 2 * (size_t)count);
    uint64_t *order = builder->scratch[thread_index].order.items;
    Seed *items = seeds->items;
    for (uint32_t segment = 0; segment < count; segment++) {
        const uint64_t occurrences = items[segment * step].count;
        order[segment] = (uint64_t)segment << 32 | get_bit_width(occurrences * occurrences);
    }
    order = sort_words(order, order + count, count, LOG_COUNT_BITS);
    for (uint32_t i = input->options.max_distance + min_matches; i < count; i++)
        items[(order[i] >> 32) * step].count = 0;
    seeds->count = 0;
    for (const Seed *segment = items; segment < items + count * step; segment += step) {
        for (size_t i = 0; i < step && segment->count > 0; i++)
            items[seeds->count++] = segment[i];
    }
    for (size_t i = 0; i < seeds->count; i++)
        add_to_filter(builder->segments, items[i]);
}

void build_segment_seeds(SegmentIndex *segments, const JoinInput *input, JoinPlan *plan,
                         uint64_t count_bytes)
{
    constexpr uint64_t SEEDS_PER_FILTER_WORD = 3;
    constexpr uint64_t MIN_FILTER_WORDS = 4096;
    const Runtime *runtime = input->runtime;
    segments->input = input;
    segments->lengths = plan->lengths;
    segments->hasher = get_text_hasher(runtime->simd);
    segments->bin_bits = get_bit_width(input->options.max_distance);
    for (uint32_t entry = 0; entry < input->entry_count; entry++) {
        if (plan->assignments[entry].method == METHOD_SEGMENTS)
            vec_push(&segments->entries, entry);
    }
    segments->is_sparse = segments->entries.count <= input->entry_count / 64;
    find_length_bands(segments);
    SegmentBuilder builder = {.segments = segments, .assignments = plan->assignments};
    allocate(builder.scratch, runtime->threads.thread_count);
    SeedTable *table = &segments->seeds;
    const SeedSequences sequences = {input->entry_count, get_builder_length, append_segment_seeds,
                                     &builder};
    fill_seed_table(table, runtime, sequences);
    count_seed_keys(table, runtime, count_bytes);
    init_bloom_filter(&segments->filter,
                      MAX(table->seed_count / SEEDS_PER_FILTER_WORD, MIN_FILTER_WORDS));
    segments->hashes_per_word = UINT32_MAX / segments->filter.word_count;
    filter_seed_table(table, runtime, keep_rarest_segments, &builder);
    for (uint32_t thread = 0; thread < runtime->threads.thread_count; thread++)
        vecs_free(&builder.scratch[thread].chars, &builder.scratch[thread].order);
    free(builder.scratch);
}

void free_segment_index(SegmentIndex *segments)
{
    vecs_free(&segments->entries, &segments->band_ends);
    free_seed_table(&segments->seeds);
    unmap_pages(&segments->filter.pages);
}

/* `count` positions of a probe, `step` apart. */
typedef struct {
    uint32_t first, count, step;
} ProbeTile;

/* Appends a seed for each position of `tile` that passes the filter. Tests 64 positions before any
 * store, because a store whose address depends on a filter word would stall the next loads. */
static void filter_tile(const SegmentIndex *segments, const int32_t *hashes, LengthBand band,
                        ProbeTile tile, Seeds *seeds)
{
    const BloomFilter filter = segments->filter;
    const uint32_t bin_bits = segments->bin_bits;
    const uint32_t hashes_per_word = segments->hashes_per_word;
    Seed *next_seed = seeds->items + seeds->count;
    for (uint32_t start = 0; start < tile.count; start += 64) {
        uint64_t passed = 0;
        for (uint32_t i = MIN(start + 64, tile.count); i-- > start;) {
            const uint32_t bin = (tile.first + i * tile.step) >> bin_bits;
            const uint32_t key = get_key_high_word(get_band_key(band, hashes[i]));
            passed = 2 * passed + has_bloom_key(&filter, key + bin * hashes_per_word, key);
        }
        for (; passed != 0; passed &= passed - 1) {
            const uint32_t i = start + count_trailing_zeros(passed);
            *next_seed++ = (Seed){.key = get_band_key(band, hashes[i]),
                                  .pos = make_seed_pos(tile.first + i * tile.step)};
        }
    }
    seeds->count = (size_t)(next_seed - seeds->items);
}

static void flush_seeds(const SegmentIndex *segments, const JoinProbe *probe, Seeds *seeds,
                        CandidateSet *candidates)
{
    add_seed_matches(candidates, probe, segments->lengths, &segments->index, seeds->items,
                     seeds->count, COUNT_MATCHES);
    seeds->count = 0;
}

/* Searches `chars` for the segments of `band`. Lookups are faster in batches, so some seeds may
 * remain in `scratch->seeds`. */
static void probe_band(const SegmentIndex *segments, const JoinProbe *probe, StringView chars,
                       LengthBand band, SegmentScratch *scratch, CandidateSet *candidates)
{
    const uint32_t step = get_probe_step(segments, band.qgram);
    const TextQgrams qgrams = {chars, band.qgram - step + 1, band.qgram};
    const uint32_t position_count = (probe->length - qgrams.qgram) / step + 1;
    int32_t *hashes = scratch->hashes.items;
    for (uint32_t start = 0; start < position_count; start += TILE_POSITIONS) {
        const ProbeTile tile = {start * step, MIN(TILE_POSITIONS, position_count - start), step};
        if (step == 1)
            segments->hasher(&qgrams, tile.first, tile.count, hashes);
        for (size_t i = 0; step > 1 && i < tile.count; i++)
            hashes[i] = hash_sparse_qgram(chars.start + tile.first + i * step, qgrams.qgram);
        if (scratch->seeds.count + tile.count > TILE_POSITIONS)
            flush_seeds(segments, probe, &scratch->seeds, candidates);
        filter_tile(segments, hashes, band, tile, &scratch->seeds);
    }
}

void probe_segment_index(const SegmentIndex *segments, const JoinProbe *probe, StringView chars,
                         SegmentScratch *scratch, CandidateSet *candidates)
{
    const Span strings =
        find_word_range(segments->entries.items, segments->entries.count, probe->window);
    if (get_span_length(strings) == 0)
        return;
    vec_reserve(&scratch->hashes, TILE_POSITIONS + HASH_PADDING);
    vec_reserve(&scratch->seeds, TILE_POSITIONS);
    for (uint32_t string = strings.start; string < strings.end;) {
        const LengthBand band = get_length_band(segments, string);
        probe_band(segments, probe, chars, band, scratch, candidates);
        string = band.strings.end;
    }
    flush_seeds(segments, probe, &scratch->seeds, candidates);
}
