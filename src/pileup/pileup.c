#include "pileup/pileup.h"

#include "util/sort.h"

/* Two independent reads are identical only if neither has an error. With this many errors expected
 * in each, that has a probability below e^-20, so they are copies of one read. */
constexpr uint64_t MIN_DUPLICATE_ERRORS = 10;
/* Bounds the time of the duplicate search in a deep amplicon. */
constexpr size_t MAX_DUPLICATE_COMPARISONS = 32;

Dna pack_chars(SimdTarget simd, StringView chars, uint8_t *storage)
{
    Dna dna;
    Error error;
    if (!pack_dna(simd, chars, storage, &dna, &error))
        abort();
    return dna;
}

/* Writes the sentinel that precedes the differences of `row`, and reserves `op_count` entries. */
static void begin_row(Differences *differences, PileupRow *row, uint32_t offset, size_t op_count)
{
    const size_t capacity = differences->count + op_count + 2 + DIFFERENCE_PADDING;
    vec_reserve(&differences->positions, capacity);
    vec_reserve(&differences->offsets, capacity);
    vec_reserve(&differences->ops, capacity);
    vec_reserve(&differences->contexts, capacity);
    differences->positions.items[differences->count] = (int32_t)row->span.start;
    differences->offsets.items[differences->count] = (int32_t)offset;
    row->differences.start = row->differences.end = differences->count + 1;
}

void begin_pileup(Pileup *pileup, PileupRead query, Span interval)
{
    const uint32_t length = get_span_length(interval);
    pileup->query = query.bases;
    if (length < query.bases.length) {
        vec_reserve(&pileup->query_chars, (size_t)length + UNPACK_PADDING);
        vec_reserve(&pileup->packed_query, get_packed_size(length, true));
        unpack_dna(pileup->simd, &query.bases, STRAND_FORWARD, interval, 'N',
                   pileup->query_chars.items);
        pileup->query = pack_chars(pileup->simd, (StringView){pileup->query_chars.items, length},
                                   pileup->packed_query.items);
    }
    pileup->rows.count = 0;
    pileup->has_ambiguous = query.bases.has_ambiguous;
    vec_resize(&pileup->depths, 64 * ((size_t)length / 64 + 1));
    vec_resize(&pileup->change_counts, pileup->depths.count * CHANGE_TYPE_COUNT);
    memset(pileup->change_counts.items, 0, pileup->change_counts.count * sizeof(uint16_t));
    Differences *differences = &pileup->differences;
    pileup->query_row = (PileupRow){.span = {0, length},
                                    .read = query,
                                    .planes = get_strand_planes(&query.bases, STRAND_FORWARD)};
    differences->count = 0;
    begin_row(differences, &pileup->query_row, interval.start, 0);
    differences->positions.items[1] = (int32_t)length;
    differences->offsets.items[1] = (int32_t)interval.end;
    differences->count = 2;
}

void add_pileup_row(Pileup *pileup, const RowAlignment *alignment)
{
    static DifferenceListKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(list_differences)};
    const Dna *bases = &alignment->read.bases;
    const uint32_t origin = get_aligned_offsets(pileup, &pileup->query_row).start;
    const Span span = {alignment->template_span.start - origin,
                       alignment->template_span.end - origin};
    const Span offsets = alignment->strand == STRAND_FORWARD
                             ? alignment->read_span
                             : reverse_span(alignment->read_span, bases->length);
    PileupRow row = {
        .span = span,
        .read = alignment->read,
        .strand = alignment->strand,
        .planes = get_strand_planes(bases, alignment->strand),
        .overhangs = {MIN(span.start, offsets.start),
                      MIN(pileup->query.length - span.end, bases->length - offsets.end)},
        .is_support = alignment->is_support};
    prefetch_slice(&(DnaSlice){bases, row.strand, offsets.start, get_span_length(offsets)}, 4);
    begin_row(&pileup->differences, &row, offsets.start, alignment->cigar.count);
    kernels[pileup->simd](pileup, &row, alignment->cigar);
    pileup->differences.count = row.differences.end + 1;
    pileup->has_ambiguous |= bases->has_ambiguous;
    vec_push(&pileup->rows, row);
}

/* Orders rows by start. Duplicates compare equal. */
static int compare_row_shapes(const PileupRow *a, const PileupRow *b)
{
    if (a->span.start != b->span.start)
        return COMPARE(a->span.start, b->span.start);
    if (a->span.end != b->span.end)
        return COMPARE(a->span.end, b->span.end);
    if (a->strand != b->strand)
        return COMPARE(a->strand, b->strand);
    return COMPARE(get_span_length(a->differences), get_span_length(b->differences));
}

static int compare_rows(const void *first, const void *second)
{
    const PileupRow *a = first;
    const PileupRow *b = second;
    const int order = compare_row_shapes(a, b);
    if (order != 0)
        return order;
    return a->read.id != b->read.id ? COMPARE(a->read.id, b->read.id)
                                    : COMPARE(a->differences.start, b->differences.start);
}

static bool is_duplicate_row(const Pileup *pileup, size_t index)
{
    const PileupRow *row = &pileup->rows.items[index];
    const int32_t *positions = pileup->differences.positions.items;
    for (size_t i = 1; i <= MIN(index, MAX_DUPLICATE_COMPARISONS); i++) {
        if (compare_row_shapes(row, row - i) != 0)
            break;
        if (memcmp(positions + row->differences.start, positions + (row - i)->differences.start,
                   get_span_length(row->differences) * sizeof *positions)
            == 0)
            return true;
    }
    return row->strand == STRAND_FORWARD && get_span_length(row->differences) == 0
           && row->read.bases.length == pileup->query_row.read.bases.length;
}

static void mark_duplicates(Pileup *pileup)
{
    uint64_t aligned_length = 1;
    uint64_t difference_count = 0;
    for (size_t i = 0; i < pileup->rows.count; i++) {
        aligned_length += get_span_length(pileup->rows.items[i].span);
        difference_count += get_span_length(pileup->rows.items[i].differences);
    }
    for (size_t i = 0; i < pileup->rows.count; i++) {
        PileupRow *row = &pileup->rows.items[i];
        /* About half of the differences are errors of the query. */
        row->is_duplicate = get_span_length(row->span) * difference_count / aligned_length
                                >= 2 * MIN_DUPLICATE_ERRORS
                            && is_duplicate_row(pileup, i);
        for (uint32_t k = row->differences.start; row->is_duplicate && k < row->differences.end;
             k++)
            --*get_change_count(pileup, k);
    }
}

void count_pileup_depths(Pileup *pileup)
{
    static PrefixSumKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(compute_prefix_sums)};
    int32_t *deltas = memset(pileup->depths.items, 0, pileup->depths.count * sizeof *deltas);
    for (size_t i = 0; i < pileup->rows.count; i++) {
        const PileupRow *row = &pileup->rows.items[i];
        deltas[row->span.start] += is_voting_row(row);
        deltas[row->span.end] -= is_voting_row(row);
    }
    kernels[pileup->simd](deltas, pileup->depths.count);
}

void finish_pileup(Pileup *pileup)
{
    vec_sort(&pileup->rows, compare_rows);
    mark_duplicates(pileup);
    count_pileup_depths(pileup);
}

void build_pileup(Pileup *pileup, const ReadSet *reads, PairCaches caches, ReadId query,
                  const Overlaps *overlaps, Span range)
{
    const Dna bases = get_cached_read(caches.queries, &reads->table.items[query]);
    begin_pileup(pileup, (PileupRead){.id = query, .bases = bases}, (Span){0, bases.length});
    for (uint32_t i = range.start; i < range.end; i++) {
        const Overlap *overlap = &overlaps->records.items[i];
        if (overlap->target == query)
            continue;
        const Dna target = get_cached_read(caches.targets, &reads->table.items[overlap->target]);
        add_pileup_row(pileup,
                       &(RowAlignment){.read = {.id = overlap->target, .bases = target},
                                       .strand = overlap->strand,
                                       .template_span = overlap->query_span,
                                       .read_span = overlap->target_span,
                                       .cigar = get_overlap_cigar(overlaps, overlap, true)});
        vec_last(&pileup->rows).overlap_index = i - range.start;
    }
    finish_pileup(pileup);
}

uint32_t find_row_offset(const Pileup *pileup, const PileupRow *row, uint32_t position)
{
    const int32_t *positions = pileup->differences.positions.items + row->differences.start;
    const size_t preceding =
        PARTITION_POINT(get_span_length(row->differences), i, positions[i] < (int32_t)position);
    return compute_row_offset(&pileup->differences, row->differences.start + preceding, position);
}

uint32_t count_confident_bases(const PileupRow *row, Span offsets)
{
    const Span span = orient_row_span(row, offsets);
    uint32_t count = 0;
    for (uint32_t index = span.start; index < span.end; index += 56)
        count += count_set_bits(load_plane_bits(row->read.confidence, index)
                                & make_low_mask(MIN(span.end - index, 56)));
    return count;
}

void free_pileup(Pileup *pileup)
{
    Differences *differences = &pileup->differences;
    vecs_free(&differences->positions, &differences->offsets, &differences->ops,
              &differences->contexts, &pileup->rows, &pileup->depths, &pileup->change_counts,
              &pileup->packed_query, &pileup->query_chars);
}
