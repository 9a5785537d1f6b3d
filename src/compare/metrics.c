#include "compare/metrics.h"

#include <math.h>

#include "util/sort.h"

/* miniasm's rule: a match is internal if it leaves over 1,000 bases of both reads at one end, or
 * over a quarter of its length at both ends together. */
constexpr uint64_t MAX_DOVETAIL_OVERHANG = 1000;
constexpr uint64_t LENGTH_PER_OVERHANG = 4;
/* The true overlap lengths that the metrics count; docs/compare.md publishes them. */
constexpr uint32_t MIN_SHORT_OVERLAP = 500;
constexpr uint32_t MIN_LONG_OVERLAP = 2000;
constexpr uint32_t MIN_CROSS_HAPLOTYPE_OVERLAP = 5000;

const HistogramScale length_scale = {
    {0, 500, 1000, 2000, 5000, 10000, 20000, 50000},
    {"<0.5", "0.5-1", "1-2", "2-5", "5-10", "10-20", "20-50", "50+"}};
const HistogramScale end_scale = {{0, 1, 11, 31, MAX_AGREEING_END_DIFFERENCE + 1, 301, 1001, 3001},
                                  {"0", "10", "30", "100", "300", "1,000", "3,000", "more"}};
const HistogramScale divergence_scale = {
    {0, 50, 100, 200, 500, 1000, 2000, 3000},
    {"<0.5", "0.5-1", "1-2", "2-5", "5-10", "10-20", "20-30", "30+"}};
const HistogramScale count_scale = {
    {0, 1, 3, 10, 30, 100, 300, 1000},
    {"0", "1-2", "3-9", "10-29", "30-99", "100+", "300+", "1,000+"}};

const char *const overlap_kind_names[OVERLAP_KIND_COUNT] = {"dovetail", "containment", "internal"};

double compute_percentage(uint64_t count, uint64_t total)
{
    return total == 0 ? NAN : 100.0 * (double)count / (double)total;
}

static size_t find_bin(const HistogramScale *scale, uint32_t value)
{
    size_t bin = 0;
    while (bin + 1 < HISTOGRAM_BINS && value >= scale->starts[bin + 1])
        bin++;
    return bin;
}

static OverlapKind classify_overlap(const Comparison *comparison, const PafPair *pair,
                                    const PairOverlap *overlap)
{
    uint32_t before[2];
    uint32_t after[2];
    for (size_t i = 0; i < 2; i++) {
        const uint32_t length = comparison->reads.items[pair->reads[i]].length;
        const Span span = i == 1 && overlap->is_reverse ? reverse_span(overlap->spans[i], length)
                                                        : overlap->spans[i];
        before[i] = span.start;
        after[i] = length - span.end;
    }
    const uint64_t left = MIN(before[0], before[1]);
    const uint64_t right = MIN(after[0], after[1]);
    if (MAX(left, right) > MAX_DOVETAIL_OVERHANG
        || LENGTH_PER_OVERHANG * (left + right) > get_pair_overlap_length(overlap))
        return KIND_INTERNAL;
    const bool is_contained = (before[0] <= before[1] && after[0] <= after[1])
                              || (before[1] <= before[0] && after[1] <= after[0]);
    return is_contained ? KIND_CONTAINMENT : KIND_DOVETAIL;
}

/* A pair has the length and the kind of the longer of its two overlaps. */
static void count_agreement(const Comparison *comparison, const PafPair *pair,
                            ComparisonMetrics *metrics)
{
    PairOverlap longest = pair->overlaps[FILE_A];
    keep_longer_overlap(&longest, &pair->overlaps[FILE_B]);
    const Agreement agreement = classify_agreement(pair);
    AgreementCounts *const groups[] = {
        &metrics->all,
        &metrics->by_length[find_bin(&length_scale, get_pair_overlap_length(&longest))],
        &metrics->by_kind[classify_overlap(comparison, pair, &longest)]};
    for (size_t i = 0; i < ARRAY_LENGTH(groups); i++) {
        if (agreement == AGREEMENT_ONE_FILE)
            groups[i]->exclusive[pair->overlaps[FILE_A].is_present ? FILE_A : FILE_B]++;
        groups[i]->shared += agreement > AGREEMENT_ONE_FILE;
        groups[i]->same_strand += agreement > AGREEMENT_STRAND_DIFFERS;
        groups[i]->same_ends += agreement > AGREEMENT_ENDS_DIFFER;
    }
    if (agreement > AGREEMENT_STRAND_DIFFERS)
        metrics->end_differences[find_bin(&end_scale, get_max_end_difference(pair))]++;
}

/* `degrees` has the number of the read's pairs in each file. */
static void count_read(StringView name, const uint32_t degrees[PAF_FILE_COUNT],
                       ComparisonMetrics *metrics)
{
    metrics->shared_read_count += degrees[FILE_A] > 0 && degrees[FILE_B] > 0;
    for (PafFile file = FILE_A; file < metrics->file_count; file++) {
        FileMetrics *counts = &metrics->files[file];
        counts->overlaps_per_read[find_bin(&count_scale, degrees[file])]++;
        counts->read_count += degrees[file] > 0;
        if (degrees[file] == 0 || degrees[FILE_B - file] > 0)
            continue;
        if (counts->exclusive_read_count < MAX_LISTED_READS)
            counts->exclusive_read_names[counts->exclusive_read_count] = name;
        counts->exclusive_read_count++;
    }
}

static void count_pairs_and_reads(const Comparison *comparison, ComparisonMetrics *metrics)
{
    uint32_t (*degrees)[PAF_FILE_COUNT];
    allocate(degrees, comparison->reads.count);
    for (size_t i = 0; i < comparison->table.pairs.count; i++) {
        const PafPair *pair = &comparison->table.pairs.items[i];
        count_agreement(comparison, pair, metrics);
        for (PafFile file = FILE_A; file < PAF_FILE_COUNT; file++) {
            const PairOverlap *overlap = &pair->overlaps[file];
            if (!overlap->is_present)
                continue;
            metrics->files[file].pair_count++;
            degrees[pair->reads[0]][file]++;
            degrees[pair->reads[1]][file]++;
            if (overlap->divergence != NO_DIVERGENCE)
                metrics->files[file]
                    .divergences[find_bin(&divergence_scale, overlap->divergence)]++;
        }
    }
    for (uint32_t read = 0; read < comparison->reads.count; read++)
        count_read(get_interned_name(&comparison->names, read), degrees[read], metrics);
    free(degrees);
}

/* The counts of a set of pairs of mapped reads, by their true overlap. */
typedef struct {
    uint64_t total, overlapping, short_overlaps, long_overlaps, same_haplotype, cross_haplotype;
    uint64_t by_length[HISTOGRAM_BINS];
    uint64_t connected_reads; /* those in a pair with a long overlap */
    bool *is_connected;       /* for each read */
} TruePairCounts;

/* Adds the pair of `reads` to `counts`, and returns the length of its true overlap. */
static uint32_t count_true_pair(const Comparison *comparison, const uint32_t reads[2],
                                TruePairCounts *counts)
{
    const ComparedRead *a = &comparison->reads.items[reads[0]];
    const ComparedRead *b = &comparison->reads.items[reads[1]];
    const uint32_t length = get_true_overlap_length(&a->mapping, &b->mapping);
    const bool is_long = length >= MIN_LONG_OVERLAP;
    counts->total++;
    counts->overlapping += length > 0;
    counts->short_overlaps += length >= MIN_SHORT_OVERLAP && !is_long;
    counts->long_overlaps += is_long;
    counts->by_length[find_bin(&length_scale, length)]++;
    if (a->haplotype != 0 && b->haplotype != 0) {
        counts->same_haplotype += a->haplotype == b->haplotype && is_long;
        counts->cross_haplotype +=
            a->haplotype != b->haplotype && length >= MIN_CROSS_HAPLOTYPE_OVERLAP;
    }
    for (size_t i = 0; is_long && i < 2; i++) {
        counts->connected_reads += !counts->is_connected[reads[i]];
        counts->is_connected[reads[i]] = true;
    }
    return length;
}

typedef struct {
    uint64_t start; /* the contig id above the 32-bit position, so that it sorts by both */
    uint32_t length, read;
} ReferenceInterval;

/* Counts all pairs of mapped reads that overlap on the reference. */
static TruePairCounts count_truth(const Comparison *comparison, ComparisonMetrics *metrics)
{
    VEC(ReferenceInterval) intervals = {};
    for (uint32_t read = 0; read < comparison->reads.count; read++) {
        const TrueMapping *mapping = get_true_mapping(comparison, read);
        if (mapping == nullptr)
            continue;
        metrics->mapped_read_count++;
        const ReferenceInterval interval = {(uint64_t)mapping->contig << 32
                                                | mapping->contig_span.start,
                                            get_span_length(mapping->contig_span), read};
        if (interval.length > 0)
            vec_push(&intervals, interval);
    }
    vec_sort(&intervals, compare_words);
    TruePairCounts counts = {};
    allocate(counts.is_connected, comparison->reads.count);
    const ReferenceInterval *sorted = intervals.items;
    for (size_t i = 0; i < intervals.count; i++) {
        for (size_t j = i + 1;
             j < intervals.count && sorted[j].start < sorted[i].start + sorted[i].length; j++)
            count_true_pair(comparison, (uint32_t[]){sorted[i].read, sorted[j].read}, &counts);
    }
    vec_free(&intervals);
    metrics->unmapped_read_count = comparison->reads.count - metrics->mapped_read_count;
    metrics->long_true_pair_count = counts.long_overlaps;
    memcpy(metrics->true_pairs_by_length, counts.by_length, sizeof counts.by_length);
    return counts;
}

/* `errors` has capacity for twice `count` values. */
static void summarize_end_errors(uint64_t *errors, size_t count, Accuracy *accuracy)
{
    const uint64_t *sorted = sort_words(errors, errors + count, count, 32);
    const size_t median_index = count / 2;
    const size_t p95_index = count * 95 / 100;
    accuracy->end_error_median = count == 0 ? NAN : (double)sorted[median_index];
    accuracy->end_error_p95 = count == 0 ? NAN : (double)sorted[p95_index];
    for (size_t i = 0; i < count; i++)
        accuracy->end_errors[find_bin(&end_scale, (uint32_t)sorted[i])]++;
}

static Accuracy measure_accuracy(const Comparison *comparison, PafFile file,
                                 const TruePairCounts *truth)
{
    TruePairCounts reported = {};
    TruePairCounts found = {}; /* reported with the true strand and half of the true length */
    VEC(uint64_t) end_errors = {};
    allocate(reported.is_connected, comparison->reads.count);
    allocate(found.is_connected, comparison->reads.count);
    for (size_t i = 0; i < comparison->matches[file].count; i++) {
        const PafPair *pair = &comparison->table.pairs.items[i];
        const TruthMatch match = comparison->matches[file].items[i];
        if (!pair->overlaps[file].is_present
            || get_true_mapping(comparison, pair->reads[0]) == nullptr
            || get_true_mapping(comparison, pair->reads[1]) == nullptr)
            continue;
        count_true_pair(comparison, pair->reads, &reported);
        if (match.is_found
            && count_true_pair(comparison, pair->reads, &found) >= MIN_LONG_OVERLAP) {
            vec_push(&end_errors, match.left_error);
            vec_push(&end_errors, match.right_error);
        }
    }
    Accuracy accuracy = {
        .recall = compute_percentage(found.long_overlaps, truth->long_overlaps),
        .any_hit = compute_percentage(reported.long_overlaps, truth->long_overlaps),
        .short_recall = compute_percentage(found.short_overlaps, truth->short_overlaps),
        .orphans = compute_percentage(truth->connected_reads - found.connected_reads,
                                      truth->connected_reads),
        .precision = compute_percentage(reported.overlapping, reported.total),
        .same_haplotype_kept = compute_percentage(reported.same_haplotype, truth->same_haplotype),
        .cross_haplotype_kept =
            compute_percentage(reported.cross_haplotype, truth->cross_haplotype),
        .false_pairs =
            compute_percentage(reported.total - reported.overlapping, truth->long_overlaps)};
    memcpy(accuracy.recalled_by_length, found.by_length, sizeof found.by_length);
    vec_reserve(&end_errors, 2 * end_errors.count);
    summarize_end_errors(end_errors.items, end_errors.count, &accuracy);
    vec_free(&end_errors);
    free(reported.is_connected);
    free(found.is_connected);
    return accuracy;
}

void compute_comparison_metrics(const Comparison *comparison, ComparisonMetrics *metrics)
{
    *metrics = (ComparisonMetrics){
        .file_count = comparison->paths[FILE_B] != nullptr ? PAF_FILE_COUNT : FILE_B,
        .truth_path = comparison->truth_path,
        .has_haplotypes = comparison->haplotypes_path != nullptr};
    for (PafFile file = FILE_A; file < PAF_FILE_COUNT; file++)
        metrics->files[file] =
            (FileMetrics){.path = comparison->paths[file],
                          .record_count = comparison->record_counts[file],
                          .self_record_count = comparison->self_record_counts[file]};
    count_pairs_and_reads(comparison, metrics);
    if (comparison->truth_path == nullptr)
        return;
    const TruePairCounts truth = count_truth(comparison, metrics);
    for (PafFile file = FILE_A; file < metrics->file_count; file++)
        metrics->files[file].accuracy = measure_accuracy(comparison, file, &truth);
    free(truth.is_connected);
}
