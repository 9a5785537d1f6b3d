/* For one combination at a time, a hash table holds the keys of the strings of one length, and each
 * string that is up to K longer looks up its key under each shift pattern. */
#include "join/combinations.h"

constexpr uint32_t WORDS_PER_TASK = 16 * 1024;
constexpr uint32_t PROBE_BATCH_SIZE = 1024;
constexpr uint32_t PREFETCH_DISTANCE = 16;
/* A bitmap with 2^FILTER_SHIFT bits per bucket stays in the cache and rejects most probes. */
constexpr uint32_t FILTER_SHIFT = 4;
constexpr uint32_t TABLE_BYTES_PER_STRING = 28; /* a node, and up to two buckets with their bits */
constexpr uint32_t MIN_SLICE_SIZE = 4096;

typedef struct {
    PackedWord word;
    uint32_t next; /* nodes are indexed from 1; 0 ends a bucket's list */
} KeyNode;

/* One thread's chained hash table, for a slice of a LengthClass. */
typedef struct {
    alignas(CACHE_LINE) VEC(uint32_t) buckets;
    VEC(uint64_t) filter;
    VEC(KeyNode) nodes;
    uint32_t first_entry;
    uint32_t hash_shift; /* reduces a hash to a bit index in `filter` */
    PackedWord mask;
    ByteBuffer buffers[2];
} KeyTable;

typedef struct {
    const JoinInput *input;
    JoinResults *results;
    PackedWord *words[2]; /* indexed by strand and entry; nullptr for an unused strand */
    Span packed_entries;  /* those whose words were packed last */
    KeyTable *tables;     /* one per thread */

    const LengthClass *class;
    ShiftPatterns patterns[MAX_COMBINATION_DISTANCE + 1]; /* indexed by length difference */
    VEC(uint32_t) combinations;
    uint32_t slice_count;
} CombinationSearch;

/* The lookups in one table by the strings of one length, on one strand, with one shift pattern. */
typedef struct {
    const CombinationSearch *search;
    KeyTable *table;
    uint32_t thread_index, length_difference;
    Strand strand;
    const ShiftPattern *pattern;
} LookupPass;

/* The position of the probe `entry` in a bucket's list. */
typedef struct {
    PackedWord key;
    uint32_t entry, node;
} BucketCursor;

static inline uint64_t get_filter_bit(const KeyTable *table, PackedWord key)
{
    return key * 0x9e3779b97f4a7c15 >> table->hash_shift;
}

static void fill_table(KeyTable *table, const PackedWord *words, Span entries, PackedWord mask)
{
    const uint32_t count = get_span_length(entries);
    const uint32_t bits = get_bit_width(count | 4);
    vec_resize(&table->buckets, (size_t)1 << bits);
    vec_resize(&table->filter, ((size_t)1 << (bits + FILTER_SHIFT)) / 64);
    vec_resize(&table->nodes, count + 1);
    uint32_t *buckets = memset(table->buckets.items, 0, table->buckets.count * sizeof *buckets);
    uint64_t *filter = memset(table->filter.items, 0, table->filter.count * sizeof *filter);
    table->first_entry = entries.start;
    table->hash_shift = 64 - bits - FILTER_SHIFT;
    table->mask = mask;
    words += entries.start;
    for (uint32_t i = 0; i < count; i++) {
        const uint64_t prefetch_bit =
            get_filter_bit(table, words[MIN(i + PREFETCH_DISTANCE, count - 1)] & mask);
        prefetch_offset(&buckets[prefetch_bit >> FILTER_SHIFT], 0);
        prefetch_offset(&filter[prefetch_bit / 64], 0);
        const uint64_t bit = get_filter_bit(table, words[i] & mask);
        filter[bit / 64] |= UINT64_C(1) << bit % 64;
        table->nodes.items[i + 1] = (KeyNode){words[i], buckets[bit >> FILTER_SHIFT]};
        buckets[bit >> FILTER_SHIFT] = i + 1;
    }
}

/* A pair can match under many shift patterns, and only the first reports it. */
static bool matches_earlier_pattern(const LookupPass *pass, PackedWord shorter, PackedWord longer)
{
    for (const ShiftPattern *pattern = pass->search->patterns[pass->length_difference].items;
         pattern < pass->pattern; pattern++) {
        PackedWord mask = 0;
        for (uint32_t i = 0; i < pattern->shift_count; i++)
            mask |= pattern->masks[i];
        if (get_shifted_key(pattern, pattern->shift_count, longer) == (shorter & mask))
            return true;
    }
    return false;
}

/* The edit distance of two packed words, by furthest-reaching diagonals, without a load from the
 * strings. Compares `layout.length` characters of `shorter` with a prefix of `longer`, which has
 * `longer_length`. The result is exact if the words are lossless and `layout.length` is the shorter
 * string's length, and else a lower bound. Above `layout.max_distance`, it is any larger value. */
static inline uint32_t compute_word_distance(SegmentLayout layout, PackedWord shorter,
                                             PackedWord longer, uint32_t longer_length,
                                             int32_t end_diagonal)
{
    constexpr int32_t UNREACHED = -2;
    constexpr int32_t CENTER = MAX_COMBINATION_DISTANCE + 1;
    const int32_t rows = (int32_t)layout.length;
    const int32_t columns = (int32_t)longer_length;
    const uint32_t char_shift = count_trailing_zeros(layout.char_bits);
    int8_t furthest_rows[2 * CENTER + 1];
    memset(furthest_rows, UNREACHED, sizeof furthest_rows);
    furthest_rows[CENTER] = -1;
    int32_t distance = (int32_t)layout.max_distance + 1;
    for (int32_t edits = 0; edits < distance; edits++) {
        const int32_t remaining = (int32_t)layout.max_distance - edits;
        const int32_t low = MAX(MAX(-edits, end_diagonal - remaining), -rows);
        const int32_t high = MIN(MIN(edits, end_diagonal + remaining), columns);
        int32_t previous = (int32_t)furthest_rows[CENTER + low - 1];
        for (int32_t diagonal = low; diagonal <= high; diagonal++) {
            int8_t *cell = &furthest_rows[CENTER + diagonal];
            const int32_t last = MIN(rows, columns - diagonal);
            int32_t row = CLAMP(MAX(previous, MAX(cell[0], cell[1]) + 1), MAX(-diagonal, 0), last);
            const PackedWord mismatches =
                (shorter >> (row << char_shift) ^ longer >> ((row + diagonal) << char_shift))
                | (PackedWord)1 << PACKED_WORD_BITS;
            row = MIN(row + (int32_t)(count_trailing_zeros(mismatches) >> char_shift), last);
            previous = (int32_t)*cell;
            *cell = (int8_t)row;
            distance = row == rows ? MIN(distance, edits + abs(end_diagonal - diagonal)) : distance;
        }
    }
    return (uint32_t)distance;
}

/* True if the words alone prove that the distance exceeds K. Each gap in the word positions can add
 * as many edits as the strings are shifted there, so the threshold increases by the largest shift.
 */
static bool are_words_distant(const LookupPass *pass, PackedWord shorter, PackedWord longer,
                              uint32_t *distance)
{
    const LengthClass *class = pass->search->class;
    SegmentLayout layout = class->layout;
    const uint32_t extra = pass->length_difference;
    const uint32_t longer_length = MIN(class->length + extra - class->selection.skipped_count,
                                       layout.length + layout.max_distance);
    layout.max_distance += class->selection.gap_count * ((layout.max_distance + extra) / 2);
    *distance = layout.max_distance > MAX_COMBINATION_DISTANCE
                    ? 0
                    : compute_word_distance(layout, shorter, longer, longer_length, (int32_t)extra);
    return *distance > layout.max_distance;
}

/* Adds `pair`, whose keys match, to the results if it is new and within K edits. */
static void verify_pair(const LookupPass *pass, SimilarPair pair, PackedWord shorter)
{
    const JoinInput *input = pass->search->input;
    const LengthClass *class = pass->search->class;
    const PackedWord longer = pass->search->words[pass->strand][pair.longer];
    uint32_t distance;
    if (are_words_distant(pass, shorter, longer, &distance)
        || matches_earlier_pattern(pass, shorter, longer)
        || !can_pair_entries(input->distinct, pair.longer, pair.shorter))
        return;
    ThreadResults *results = &pass->search->results->threads[pass->thread_index];
    results->candidate_count++;
    const bool are_lossless = (shorter | longer) >> PACKED_WORD_BITS == 0;
    if (!are_lossless || class->layout.length != class->length) {
        ByteBuffer *buffers = pass->table->buffers;
        distance = get_diagonal_distance_kernel(input->runtime->simd)(
            get_entry_chars(input, pair.longer, pass->strand, &buffers[0]),
            get_entry_chars(input, pair.shorter, STRAND_FORWARD, &buffers[1]),
            class->layout.max_distance);
    }
    pair.distance_strand = 2 * distance + pass->strand;
    if (distance <= class->layout.max_distance)
        vec_push(&results->pairs, pair);
}

/* Each step along a list is a cache miss, so all `cursors` advance together to overlap them. */
static void traverse_buckets(const LookupPass *pass, BucketCursor *cursors, size_t count)
{
    const KeyTable *table = pass->table;
    for (size_t active_count = 0; count > 0; count = active_count, active_count = 0) {
        for (size_t i = 0; i < count; i++) {
            const BucketCursor cursor = cursors[i];
            const KeyNode node = table->nodes.items[cursor.node];
            const SimilarPair pair = {cursor.entry, table->first_entry + cursor.node - 1, 0};
            if (((node.word & table->mask) == cursor.key) & (pair.shorter < pair.longer))
                verify_pair(pass, pair, node.word);
            prefetch_offset(&table->nodes.items[node.next], 0);
            cursors[active_count] = (BucketCursor){cursor.key, cursor.entry, node.next};
            active_count += node.next != 0;
        }
    }
}

/* Writes a cursor for each of `probes` that passes the filter, with the bucket index in `node`.
 * Returns the number of cursors. */
static inline size_t filter_probes(const LookupPass *pass, uint32_t shift_count, Span probes,
                                   BucketCursor *cursors)
{
    const ShiftPattern pattern = *pass->pattern;
    const KeyTable table = *pass->table;
    const PackedWord *words = pass->search->words[pass->strand];
    size_t count = 0;
    for (uint32_t first = probes.start; first < probes.end; first += 64) {
        uint64_t passed = 0;
        for (uint32_t entry = MIN(first + 64, probes.end); entry-- > first;) {
            const uint64_t bit =
                get_filter_bit(&table, get_shifted_key(&pattern, shift_count, words[entry]));
            passed = 2 * passed + (table.filter.items[bit / 64] >> bit % 64 & 1);
        }
        for (; passed != 0; passed &= passed - 1) {
            const uint32_t entry = first + count_trailing_zeros(passed);
            const PackedWord key = get_shifted_key(&pattern, shift_count, words[entry]);
            cursors[count++] =
                (BucketCursor){key, entry, (uint32_t)(get_filter_bit(&table, key) >> FILTER_SHIFT)};
        }
    }
    return count;
}

/* For unshifted `probes` that are in `table`: the earlier strings of a probe's bucket follow its
 * node, so it needs no lookup. */
static size_t start_cursors_at_nodes(const KeyTable *table, Span probes, BucketCursor *cursors)
{
    size_t count = 0;
    for (uint32_t entry = probes.start; entry < probes.end; entry++) {
        const KeyNode node = table->nodes.items[entry - table->first_entry + 1];
        prefetch_offset(&table->nodes.items[node.next], 0);
        cursors[count] = (BucketCursor){node.word & table->mask, entry, node.next};
        count += node.next != 0;
    }
    return count;
}

/* Writes a cursor for each of `probes` that may have a match, and returns their number. */
static size_t start_cursors(const LookupPass *pass, Span probes, BucketCursor *cursors)
{
    const KeyTable *table = pass->table;
    const uint32_t shift_count = pass->pattern->shift_count;
    if (shift_count == 1 && pass->pattern->rotations[0] == 0 && pass->strand == STRAND_FORWARD
        && probes.end < table->first_entry + table->nodes.count)
        return start_cursors_at_nodes(table, probes, cursors);
    const size_t count = shift_count == 1   ? filter_probes(pass, 1, probes, cursors)
                         : shift_count == 2 ? filter_probes(pass, 2, probes, cursors)
                                            : filter_probes(pass, shift_count, probes, cursors);
    for (size_t i = 0; i < count; i++)
        prefetch_offset(&table->buckets.items[cursors[i].node], 0);
    for (size_t i = 0; i < count; i++) {
        cursors[i].node = table->buckets.items[cursors[i].node];
        prefetch_offset(&table->nodes.items[cursors[i].node], 0);
    }
    return count;
}

static void run_lookup_pass(const LookupPass *pass)
{
    const DistinctStrings *distinct = pass->search->input->distinct;
    const uint32_t length = pass->search->class->length + pass->length_difference;
    const uint32_t start = MAX(find_min_length_entry(distinct, length), pass->table->first_entry);
    const uint32_t end = find_min_length_entry(distinct, length + 1);
    BucketCursor cursors[PROBE_BATCH_SIZE];
    for (uint32_t first = start; first < end; first += PROBE_BATCH_SIZE) {
        const Span probes = {first, MIN(first + PROBE_BATCH_SIZE, end)};
        traverse_buckets(pass, cursors, start_cursors(pass, probes, cursors));
        count_new_pairs(pass->search->results, pass->thread_index);
    }
}

/* Builds and probes the table of one combination and one slice of the class. */
static void search_slice(void *context, size_t task, uint32_t thread_index)
{
    const CombinationSearch *search = context;
    const LengthClass *class = search->class;
    const uint32_t combination = search->combinations.items[task / search->slice_count];
    const uint64_t count = get_span_length(class->entries);
    const uint64_t slice = task % search->slice_count;
    const Span entries = {class->entries.start + (uint32_t)(count * slice / search->slice_count),
                          class->entries.start
                              + (uint32_t)(count * (slice + 1) / search->slice_count)};
    LookupPass pass = {search, &search->tables[thread_index], .thread_index = thread_index};
    fill_table(pass.table, search->words[STRAND_FORWARD], entries,
               get_combination_mask(class->layout, combination));
    for (; pass.length_difference <= class->layout.max_distance; pass.length_difference++) {
        const ShiftPatterns *patterns = &search->patterns[pass.length_difference];
        for (size_t i = 0; i < patterns->count; i++) {
            pass.pattern = &patterns->items[i];
            if (pass.pattern->combination != combination)
                continue;
            for (pass.strand = STRAND_FORWARD; pass.strand <= STRAND_REVERSE; pass.strand++) {
                if (search->words[pass.strand] != nullptr)
                    run_lookup_pass(&pass);
            }
        }
    }
}

static void search_class(CombinationSearch *search, uint64_t memory_bytes)
{
    const ThreadPool *threads = &search->input->runtime->threads;
    const SegmentLayout layout = search->class->layout;
    for (uint32_t extra = 0; extra <= layout.max_distance; extra++)
        list_shift_patterns(layout, extra, &search->patterns[extra]);
    search->combinations.count = 0;
    for (uint64_t combination = get_first_combination(layout);
         combination >> layout.segment_count == 0; combination = get_next_combination(combination))
        vec_push(&search->combinations, (uint32_t)combination);
    /* Enough slices to use every thread and to fit the tables in `memory_bytes`. */
    const uint64_t count = get_span_length(search->class->entries);
    const uint64_t slice_count =
        MAX(divide_round_up(threads->thread_count, MAX(search->combinations.count, 1)),
            divide_round_up(count * TABLE_BYTES_PER_STRING * threads->thread_count,
                            MAX(memory_bytes, 1)));
    search->slice_count = (uint32_t)MIN(slice_count, divide_round_up(count, MIN_SLICE_SIZE));
    parallel_for(threads, search->combinations.count * search->slice_count, search_slice, search);
}

static void pack_words(void *context, size_t task, uint32_t thread_index)
{
    const CombinationSearch *search = context;
    const JoinInput *input = search->input;
    const uint32_t first = search->packed_entries.start + (uint32_t)task * WORDS_PER_TASK;
    const uint32_t end = MIN(first + WORDS_PER_TASK, search->packed_entries.end);
    for (uint32_t entry = first; entry < end; entry++) {
        prefetch_entry(input->distinct, entry + PREFETCH_DISTANCE);
        for (Strand strand = STRAND_FORWARD;
             strand <= STRAND_REVERSE && search->words[strand] != nullptr; strand++) {
            const StringView chars =
                get_entry_chars(input, entry, strand, search->tables[thread_index].buffers);
            search->words[strand][entry] =
                pack_word(&input->alphabet, &search->class->selection, chars);
        }
    }
}

/* Packs the words of `class` and of the strings that are up to K longer. Reuses the words of the
 * previous class if it selected the same positions. */
static void begin_class(CombinationSearch *search, const LengthClass *class)
{
    const WordPositions *selection = &class->selection;
    const bool can_reuse = search->class != nullptr
                           && memcmp(search->class->selection.positions, selection->positions,
                                     sizeof selection->positions)
                                  == 0;
    const uint32_t max_length = class->length + class->layout.max_distance;
    search->class = class;
    search->packed_entries =
        (Span){MAX(class->entries.start, can_reuse ? search->packed_entries.end : 0),
               find_min_length_entry(search->input->distinct, max_length + 1)};
    const size_t task_count =
        divide_round_up(get_span_length(search->packed_entries), WORDS_PER_TASK);
    parallel_for(&search->input->runtime->threads, task_count, pack_words, search);
}

void search_combinations(const JoinInput *input, const JoinPlan *plan, uint64_t memory_bytes,
                         JoinResults *results)
{
    if (plan->combination_entry_count == 0)
        return;
    begin_stage(input->runtime, "tags", plan->combination_entry_count);
    CombinationSearch search = {.input = input, .results = results};
    const uint32_t max_length =
        vec_last(&plan->combination_classes).length + input->options.max_distance;
    const uint32_t word_count = find_min_length_entry(input->distinct, max_length + 1);
    allocate(search.tables, results->thread_count);
    allocate(search.words[STRAND_FORWARD], word_count);
    if (input->options.both_strands)
        allocate(search.words[STRAND_REVERSE], word_count);
    for (size_t i = 0; i < plan->combination_classes.count; i++) {
        begin_class(&search, &plan->combination_classes.items[i]);
        search_class(&search, memory_bytes);
        advance_stage(input->runtime, get_span_length(search.class->entries));
    }
    for (KeyTable *table = search.tables; table < search.tables + results->thread_count; table++)
        vecs_free(&table->buckets, &table->filter, &table->nodes, &table->buffers[0],
                  &table->buffers[1]);
    for (size_t i = 0; i < ARRAY_LENGTH(search.patterns); i++)
        vec_free(&search.patterns[i]);
    vec_free(&search.combinations);
    free(search.tables);
    free(search.words[STRAND_FORWARD]);
    free(search.words[STRAND_REVERSE]);
}
