/* The overlap records that find_overlaps produces. */
#pragma once

#include "overlap/seeding.h"

/* As Overlap.mapq: another mapping of the same query bases is better, and this one is dropped. */
constexpr uint8_t NOT_PRIMARY = UINT8_MAX;

/* One local alignment of two reads: a PAF record. */
typedef struct {
    ReadId query, target;
    Rank target_rank;
    Span query_span, target_span; /* each on its read's forward strand */
    uint32_t edits;
    /* A range of Overlaps.cigar_ops. Its query is the forward strand of `query`, or of `target` if
     * `is_swapped`. */
    Span cigar;
    uint32_t hit_count;            /* only in minimap2 mode */
    uint32_t gap_bases, gap_edits; /* the query bases and the edits in long indels */
    uint8_t strand;
    uint8_t mapq;    /* with --primary; see also NOT_PRIMARY and SECONDARY */
    bool is_swapped; /* `target` sorts first by name, so it was aligned as the query */
} Overlap;

/* The records of a pair are adjacent, the best first. Empty when zeroed. */
typedef struct {
    VEC(Overlap) records;
    Cigar cigar_ops;
} Overlaps;

/* The caches that contain the bases of the queries and of the targets. */
typedef struct {
    const ReadCache *queries, *targets;
} PairCaches;

static inline void clear_overlaps(Overlaps *overlaps)
{
    overlaps->records.count = overlaps->cigar_ops.count = 0;
}

static inline CigarView get_cigar_range(const Cigar *store, Span range)
{
    return (CigarView){store->items + range.start, get_span_length(range), false, false};
}

/* Appends `count` operations, which must not be in `store`, and returns their range in it. */
static inline Span store_cigar_ops(Cigar *store, const CigarOp *ops, size_t count)
{
    vec_append(store, ops, count);
    return (Span){(uint32_t)(store->count - count), (uint32_t)store->count};
}

/* Exits before the 32-bit ranges of store_cigar_ops can overflow. Call it after each pair. */
static inline void check_cigar_store(const Cigar *store)
{
    constexpr uint32_t max_count = UINT32_MAX / 4;
    if (store->count > max_count)
        exit_with_error(0,
                        "the alignments of one read exceed %u CIGAR operations; limit them with "
                        "--max-overlaps",
                        max_count);
}

/* Returns `overlap` with query and target exchanged. `query_rank` is the rank of its query. */
static inline Overlap swap_overlap(Overlap overlap, Rank query_rank)
{
    Overlap swapped = overlap;
    swapped.query = overlap.target;
    swapped.target = overlap.query;
    swapped.target_rank = query_rank;
    swapped.query_span = overlap.target_span;
    swapped.target_span = overlap.query_span;
    swapped.is_swapped = !overlap.is_swapped;
    return swapped;
}

/* Returns the edits per base of the longer span: the dv tag. */
static inline double get_overlap_divergence(const Overlap *overlap)
{
    return (double)overlap->edits
           / MAX(get_span_length(overlap->query_span), get_span_length(overlap->target_span));
}

/* Returns the number of unaligned bases that both reads have before the query span (`start`) and
 * after it (`end`). */
static inline Span get_overlap_overhangs(const Overlap *overlap, uint32_t query_length,
                                         uint32_t target_length)
{
    const Span query = overlap->query_span;
    const Span target = orient_span(overlap->target_span, overlap->strand, target_length);
    return (Span){MIN(query.start, target.start),
                  MIN(query_length - query.end, target_length - target.end)};
}

/* True for a dovetail or a containment. */
static inline bool is_proper_overlap(const Overlap *overlap, uint32_t query_length,
                                     uint32_t target_length)
{
    const Span overhangs = get_overlap_overhangs(overlap, query_length, target_length);
    const Span span = overlap->is_swapped ? overlap->target_span : overlap->query_span;
    return MAX(overhangs.start, overhangs.end) <= get_max_overhang(get_span_length(span));
}

/* Returns `span` of `dna`, on the strand that matches the other read's forward strand. */
static inline DnaSlice get_overlap_slice(const Overlap *overlap, const Dna *dna, Span span)
{
    return (DnaSlice){dna, overlap->strand, orient_span(span, overlap->strand, dna->length).start,
                      get_span_length(span)};
}

/* Returns the CIGAR whose reference is the forward strand of the overlap's query if
 * `query_is_reference`, and otherwise of its target. */
static inline CigarView get_overlap_cigar(const Overlaps *overlaps, const Overlap *overlap,
                                          bool query_is_reference)
{
    CigarView cigar = get_cigar_range(&overlaps->cigar_ops, overlap->cigar);
    cigar.is_transposed = query_is_reference != overlap->is_swapped;
    cigar.is_reversed = !cigar.is_transposed && overlap->strand == STRAND_REVERSE;
    return cigar;
}

/* ---- mapq.c, for --primary: the best mapping of each query interval, and its quality */

/* As Overlap.mapq: another mapping of the same query bases is better, but this one is reported. */
constexpr uint8_t SECONDARY = NOT_PRIMARY - 1;

/* Scratch memory. Empty when zeroed. */
typedef struct {
    VEC(struct ScoredMapping) mappings;
    VEC(uint32_t) bins;
    VEC(struct BinEntry) entries;
} MapqBuffer;

/* Returns an upper bound on the mapping quality, from the counts of a mapping's hits. */
[[nodiscard]] uint8_t get_max_mapq(uint32_t unique_count, uint32_t informative_count);

/* Lowers Overlap.mapq from get_max_mapq to its final value. All records of a query must be present
 * and adjacent. */
void assign_mapping_qualities(MapqBuffer *buffer, SecondaryRule secondary, Overlaps *overlaps);

static inline void free_mapq_buffer(MapqBuffer *buffer)
{
    vecs_free(&buffer->mappings, &buffer->bins, &buffer->entries);
}
