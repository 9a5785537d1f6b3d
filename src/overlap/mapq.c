/* --primary: selects the best mapping of each query interval, and computes its mapping quality. */
#include "overlap/overlaps.h"

/* minimap2's maximum, which its consumers interpret as a unique mapping. */
constexpr uint32_t MAX_MAPQ = 60;
/* Each edit by which a mapping beats the second best is a base that distinguishes the two loci,
 * unless it is an error. In noisy reads up to 1/4 are, which is 6 on the Phred scale. */
constexpr uint32_t MAPQ_PER_EDIT = 6;
/* A mapping scores the edits that it has fewer than an overlap of reads of 85% accuracy. */
constexpr float zero_score_divergence = 0.3F;

constexpr uint32_t NO_INDEX = UINT32_MAX;

typedef struct ScoredMapping {
    Overlap *overlap;
    double score;
    double second_score; /* the best score of another mapping of the same query bases */
} ScoredMapping;

/* The query is divided into bins, each with a linked list of the primary mappings that intersect
 * it. A mapping is thus compared only with its neighbors, even among 100,000 of a chromosome. */
typedef struct BinEntry {
    uint32_t primary; /* in MapqBuffer.mappings */
    uint32_t next;    /* in MapqBuffer.entries, or NO_INDEX */
} BinEntry;

static uint32_t count_non_indel_edits(const Overlap *overlap)
{
    return overlap->edits - MIN(overlap->gap_edits, overlap->edits);
}

/* A long indel is one event, and weak evidence against a locus. Its bases count as unaligned. */
static double score_mapping(const Overlap *overlap)
{
    const double aligned_bases = get_span_length(overlap->query_span) - overlap->gap_bases;
    return zero_score_divergence * (aligned_bases - get_indel_cost(overlap->gap_edits))
           - count_non_indel_edits(overlap);
}

/* Sorts by descending score, then by target position. A consumer that doubles a circular target, as
 * Trycycler does, retains only the mappings that start in the first copy. */
static int compare_mappings(const void *first, const void *second)
{
    const ScoredMapping *a = first;
    const ScoredMapping *b = second;
    if (a->score != b->score)
        return COMPARE(b->score, a->score);
    if (a->overlap->target_rank != b->overlap->target_rank)
        return COMPARE(a->overlap->target_rank, b->overlap->target_rank);
    const int order = COMPARE(a->overlap->target_span.start, b->overlap->target_span.start);
    return order != 0 ? order : COMPARE(a->overlap, b->overlap);
}

/* True if the query spans intersect in over half of the shorter one. */
static bool map_same_bases(const Overlap *a, const Overlap *b)
{
    return 2 * get_intersection_length(a->query_span, b->query_span)
           > MIN(get_span_length(a->query_span), get_span_length(b->query_span));
}

/* Repetitive seeds are dropped or downsampled, so without a hit outside repeats, a better locus may
 * never have been aligned. Only a hit of an informative seed, which is looked up in all copies,
 * then distinguishes the loci. Of such mappings in simulated human repeats, 15% were wrong with no
 * informative hit and 9% with one, against 1 in 4,000 of the mappings with a unique hit. */
uint8_t get_max_mapq(uint32_t unique_count, uint32_t informative_count)
{
    return unique_count > 0
               ? MAX_MAPQ
               : (uint8_t)MIN(MAPQ_PER_EDIT * (informative_count + UINT64_C(1)), MAX_MAPQ);
}

/* NM may exceed the edit distance by nm_tolerance, so a smaller score margin counts as none. */
static uint8_t compute_mapq(const ScoredMapping *mapping)
{
    const double margin = mapping->score - mapping->second_score
                          - nm_tolerance * count_non_indel_edits(mapping->overlap);
    return (uint8_t)CLAMP(MAPQ_PER_EDIT * margin, 0, mapping->overlap->mapq);
}

/* Empties the bins, and returns their width. There are at most as many bins as mappings, and the
 * average mapping intersects at most two. */
static uint32_t reset_bins(MapqBuffer *buffer)
{
    uint64_t total_length = 0;
    uint32_t end = 0;
    for (size_t i = 0; i < buffer->mappings.count; i++) {
        const Span span = buffer->mappings.items[i].overlap->query_span;
        total_length += get_span_length(span);
        end = MAX(end, span.end);
    }
    const uint32_t width = (uint32_t)(MAX(total_length, end) / MAX(buffer->mappings.count, 1)) + 1;
    buffer->entries.count = 0;
    vec_resize(&buffer->bins, end / width + 1);
    for (size_t bin = 0; bin < buffer->bins.count; bin++)
        buffer->bins.items[bin] = NO_INDEX;
    return width;
}

/* Returns the best primary mapping in `bins` of the same bases as `overlap`, or NO_INDEX. */
static uint32_t find_primary(const MapqBuffer *buffer, const Overlap *overlap, Span bins)
{
    const BinEntry *entries = buffer->entries.items;
    uint32_t best = NO_INDEX;
    for (uint32_t bin = bins.start; bin < bins.end; bin++) {
        for (uint32_t i = buffer->bins.items[bin]; i != NO_INDEX; i = entries[i].next) {
            if (map_same_bases(buffer->mappings.items[entries[i].primary].overlap, overlap))
                best = MIN(best, entries[i].primary);
        }
    }
    return best;
}

static void add_primary(MapqBuffer *buffer, uint32_t primary, Span bins)
{
    for (uint32_t bin = bins.start; bin < bins.end; bin++) {
        vec_push(&buffer->entries, (BinEntry){primary, buffer->bins.items[bin]});
        buffer->bins.items[bin] = (uint32_t)buffer->entries.count - 1;
    }
}

/* Sets the mapq of `buffer->mappings`, which are those of one query. */
static void rank_query_mappings(MapqBuffer *buffer, SecondaryRule secondary)
{
    const uint32_t width = reset_bins(buffer);
    vec_sort(&buffer->mappings, compare_mappings);
    ScoredMapping *mappings = buffer->mappings.items;
    for (uint32_t i = 0; i < buffer->mappings.count; i++) {
        Overlap *overlap = mappings[i].overlap;
        const Span bins = {overlap->query_span.start / width, overlap->query_span.end / width + 1};
        const uint32_t primary_index = find_primary(buffer, overlap, bins);
        if (primary_index == NO_INDEX) {
            overlap->mapq = compute_mapq(&mappings[i]);
            add_primary(buffer, i, bins);
            continue;
        }
        ScoredMapping *primary = &mappings[primary_index];
        primary->second_score = MAX(primary->second_score, mappings[i].score);
        primary->overlap->mapq = compute_mapq(primary);
        const bool is_reported = secondary.max_count > 0
                                 && mappings[i].score >= secondary.min_score_ratio * primary->score;
        secondary.max_count -= is_reported;
        overlap->mapq = is_reported ? SECONDARY : NOT_PRIMARY;
    }
}

void assign_mapping_qualities(MapqBuffer *buffer, SecondaryRule secondary, Overlaps *overlaps)
{
    Overlap *records = overlaps->records.items;
    for (size_t i = 0; i < overlaps->records.count;) {
        buffer->mappings.count = 0;
        const ReadId query = records[i].query;
        for (; i < overlaps->records.count && records[i].query == query; i++)
            vec_push(&buffer->mappings,
                     (ScoredMapping){&records[i], score_mapping(&records[i]), 0});
        rank_query_mappings(buffer, secondary);
    }
}
