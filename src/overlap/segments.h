/* From chains to overlaps, base by base.
 *
 * A segment is extended in both directions from a hit. Hits that it does not cover, beyond a
 * low-identity interval or a long gap, start further segments in further rounds. Collinear segments
 * are then merged, stitched and filtered. A pair's result depends only on that pair. */
#pragma once

#include "align/distance.h"
#include "overlap/chain.h"
#include "overlap/config.h"
#include "overlap/overlaps.h"

constexpr uint32_t NO_SEGMENT = UINT32_MAX;

/* Two reads rarely have more chains, segments or overlaps than this, but two chromosomes may have
 * 100,000. Those are processed in query order, and each is compared only with its neighbors. */
constexpr uint32_t MAX_COMPARED_SEGMENTS = 256;

/* The read-only input for aligning one candidate pair. */
typedef struct {
    const Overlapper *overlapper;
    const Config *config;
    const CandidatePair *candidate;
    Region inserts; /* on the forward strands */
    Region bounds;  /* of the extensions, on the forward strands */
    Dna query, target;
    PairModel model;
    ErrorClass error_class;
    bool is_in_repeat; /* all hits of the best chain are */
} ReadPair;

/* With --align ends: an interval that is not aligned, and what its hits show about its edits. */
typedef struct {
    uint32_t bases, step_count;
    uint32_t drift;       /* the diagonal change, summed over the steps that errors explain */
    int32_t indel_length; /* target bases minus query bases, in the other steps */
} SkippedInterval;

/* The hits inside an alignment. `unique` and `informative` are as in Chain. */
typedef struct {
    uint32_t total, unique, informative;
} HitCounts;

static inline void add_hit_counts(HitCounts *sum, HitCounts counts)
{
    *sum = (HitCounts){sum->total + counts.total, sum->unique + counts.unique,
                       sum->informative + counts.informative};
}

/* A local alignment, extended in both directions from one hit. */
typedef struct {
    Region region;
    Strand strand;
    uint32_t edits; /* excluding the skipped interval */
    HitCounts hits;
    SkippedInterval skipped;
    EndTrim end_trims[2]; /* find_end_trim of its start and its end, where `has_end_trim` */
    bool has_end_trim[2];
    Span cigar;        /* in ExtendBuffer.cigar_ops; empty unless the pair is traced */
    uint32_t previous; /* the pair's previously found segment, or NO_SEGMENT */
} AlignedSegment;

static inline bool is_traced(const ReadPair *pair)
{
    return pair->config->traceback != TRACE_NONE;
}

static inline bool is_self_pair(const ReadPair *pair)
{
    return pair->candidate->query == pair->candidate->target;
}

static inline DnaSlice get_query_slice(const ReadPair *pair, Span span)
{
    return (DnaSlice){&pair->query, STRAND_FORWARD, span.start, get_span_length(span)};
}

static inline DnaSlice get_target_slice(const ReadPair *pair, Strand strand, Span span)
{
    return (DnaSlice){&pair->target, strand, span.start, get_span_length(span)};
}

/* ---- extend.c, starts.c and segments.c */

enum { BACKWARD, FORWARD, DIRECTION_COUNT };

/* The progress of one pair. */
typedef struct {
    Chain *chains;
    const Hit *hits; /* of all its chains, for prefetching */
    uint32_t hit_count;
    uint32_t chain_index;   /* the first chain that may have an uncovered hit */
    uint32_t covered_count; /* the covered hits at the start of that chain */
    uint32_t last_segment;  /* or NO_SEGMENT */
} ExtendState;

/* The origin of one segment. */
typedef struct {
    uint32_t pair_index;
    Strand strand;
    Hit hits[DIRECTION_COUNT]; /* the same hit, unless the interval between them is skipped */
    Hit limit;                 /* of the forward extension */
    SkippedInterval skipped;
    Endpoint wavefront_ends[DIRECTION_COUNT]; /* where the banded extension continues */
    Span wavefront_cigars[DIRECTION_COUNT];   /* in ExtendBuffer.wavefront_ops */
} SegmentStart;

/* The segments of all candidates, and scratch memory. Empty when zeroed. */
typedef struct {
    VEC(ReadPair) pairs;
    VEC(ExtendState) states; /* for each pair */
    VEC(AlignedSegment) segments;
    Cigar cigar_ops;

    VEC(uint32_t) pending; /* a stack of the pairs that may have an uncovered hit */
    VEC(uint64_t) order;
    /* One round, which gives many pairs of one error class their next segment. */
    ErrorClass error_class;
    VEC(SegmentStart) starts;
    VEC(Extension) extensions; /* backward and forward from each start */
    VEC(Band) checkpoints;
    Cigar wavefront_ops, extension_ops, segment_ops;
} ExtendBuffer;

/* Sets `buffer` to the pairs of `candidates` and their segments.  */
void extend_chains(const Overlapper *overlapper, PairCaches bases, Candidates *candidates,
                   ExtendBuffer *buffer);
void free_extend_buffer(ExtendBuffer *buffer);

/* Sets up the next round from the pending pairs, within MemoryPlan.traceback_bytes. */
void prepare_round(const Overlapper *overlapper, Candidates *candidates, ExtendBuffer *buffer);

/* Converts the round's finished extensions to segments, and marks the hits that they cover. */
void finish_round(Candidates *candidates, ExtendBuffer *buffer);

/* An extension continues into unrelated sequence while random matches sustain it. Returns how far
 * to trim the start of `segment`, or its end, so that it ends in a significant exact match. */
EndTrim find_end_trim(const ReadPair *pair, const AlignedSegment *segment, bool at_end);

/* True if --align ends may skip the bases between the hits of `chain`. In a repeat, only the edits
 * distinguish the copies. */
static inline bool can_skip_alignment(const ReadPair *pair, const Chain *chain)
{
    return pair->config->align_mode == ALIGN_ENDS && chain->count >= MIN_SKIPPED_HITS
           && !pair->is_in_repeat && !is_self_pair(pair);
}

constexpr size_t PREFETCH_DISTANCE = 4;

/* Pairs are processed by length, and so in random memory order. `near` is the index of the pair
 * PREFETCH_DISTANCE iterations ahead, and `far` of the one twice as far. */
static inline void prefetch_pairs(const ExtendBuffer *buffer, uint32_t near, uint32_t far)
{
    prefetch_offset(&buffer->pairs.items[far], 0);
    prefetch_offset(&buffer->pairs.items[far], sizeof(ReadPair) - 1);
    prefetch_offset(&buffer->states.items[far], 0);
    prefetch_offset(buffer->pairs.items[near].candidate, 0);
    prefetch_offset(buffer->pairs.items[near].candidate, sizeof(CandidatePair) - 1);
    const ExtendState *state = &buffer->states.items[near];
    prefetch_offset(state->chains, 0);
    prefetch_offset(state->hits, 0);
    prefetch_offset(state->hits + state->hit_count / 2, 0);
    prefetch_offset(state->hits + state->hit_count - 1, 0);
}

/* Returns the maximum diagonal distance at which a segment bounds or covers a hit. */
static inline uint32_t get_diagonal_radius(const ReadPair *pair)
{
    return MAX(pair->config->max_gap, DEFAULT_MAX_GAP);
}

/* True if `hit` is within get_diagonal_radius of the start of `region`, or of its end. */
static inline bool is_near_diagonal(const ReadPair *pair, Hit hit, Region region, bool at_end)
{
    const int64_t diagonal = at_end ? (int64_t)region.target.end - region.query.end
                                    : (int64_t)region.target.start - region.query.start;
    return llabs(get_hit_diagonal(hit) - diagonal) <= get_diagonal_radius(pair);
}

/* ---- merge.c */

/* The successor of a segment in its alignment. */
typedef struct {
    uint32_t next;
    uint32_t gap_edits; /* 0 if not yet computed */
    bool is_long_indel; /* the gap is within Config.indel_limits only */
} SegmentLink;

/* Linked collinear segments, and a node of the dynamic program that merges such groups. */
typedef struct {
    Region region;
    Strand strand;
    uint32_t first_segment, last_segment;
    uint32_t aligned_bases;
    int64_t score; /* matching bases minus gap costs */

    /* The best path of groups that ends in this one. */
    int64_t path_score;
    uint32_t path_bases;
    uint32_t predecessor; /* or NO_SEGMENT */
    SegmentLink link;     /* from the predecessor */
    bool is_consumed;
} SegmentGroup;

/* The segments of one pair, and their groups. Empty when zeroed. */
typedef struct {
    VEC(AlignedSegment) segments;
    VEC(SegmentLink) links; /* for each segment */
    VEC(SegmentGroup) groups;
    VEC(uint64_t) keys;
} MergeBuffer;

/* Scratch memory for building CIGARs. Empty when zeroed. */
typedef struct {
    Cigar path, group, scratch;
    Pattern pattern;
    ByteBuffer chars;
    Cigar region_ops;
    RefineScratch refine;
} AlignBuffer;

void free_align_buffer(AlignBuffer *buffer);

/* Sets `merged` to the significant segments of pair `pair_index`, grouped into alignments. */
void merge_segments(ExtendBuffer *extended, size_t pair_index, AlignBuffer *buffer,
                    MergeBuffer *merged);

/* Returns the number of bases at the start of `right` that `left` also aligns, on the read where
 * there are more. This happens at an indel between two copies of a repeat, or of a duplication. */
static inline uint32_t count_repeated_bases(Region left, Region right)
{
    return MAX(left.query.end - MIN(right.query.start, left.query.end),
               left.target.end - MIN(right.target.start, left.target.end));
}

/* Returns the region from the end of `left` to the start of `right` without its repeated bases. */
static inline Region get_gap_between(Region left, Region right)
{
    const uint32_t repeated = count_repeated_bases(left, right);
    return (Region){{left.query.end, right.query.start + repeated},
                    {left.target.end, right.target.start + repeated}};
}

/* True if `left_length` and `right_length` aligned bases are merged across `gap`, which is within
 * Config.max_gap or a low-identity interval. Sets `*gap_edits` if it aligns the gap. */
bool can_merge_across(const ReadPair *pair, Strand strand, Region gap, uint32_t left_length,
                      uint32_t right_length, uint32_t *gap_edits);

/* ---- stitch.c */

/* Linked segments, joined into one alignment. */
typedef struct {
    Region region;
    Strand strand;
    uint32_t aligned_bases, aligned_edits; /* of its segments, excluding the gaps */
    uint32_t length_difference;            /* get_side_difference, summed over its segments */
    HitCounts hits;
    uint32_t edits;
    uint32_t indel_bases, indel_edits; /* see Overlap.gap_bases */
    Span cigar;
} Alignment;

/* Aligns the gaps between the linked segments from `first` to `last`, and trims the two ends.
 * Appends the CIGAR to `cigar_ops`, which contains those of the segments. */
Alignment stitch_segments(const ReadPair *pair, const MergeBuffer *merged, uint32_t first,
                          uint32_t last, AlignBuffer *buffer, Cigar *cigar_ops);

/* Returns the edit distance of `region` if it is at most `max_distance`, else an upper bound. */
uint32_t compute_region_distance(const ReadPair *pair, Strand strand, Region region,
                                 uint32_t max_distance);

/* Returns the edits of the best path across `gap` near the diagonals of its two corners. */
uint32_t compute_gap_edits(const ReadPair *pair, Strand strand, Region gap);

/* Appends to `cigar` an optimal alignment of `region`, whose distance is at most `max_distance`. */
void trace_region(const ReadPair *pair, Strand strand, Region region, uint32_t max_distance,
                  AlignBuffer *buffer, Cigar *cigar);

/* ---- overlap_filter.c */

/* Stitches the groups of `merged`, and appends those that pass the filter to `overlaps`, in
 * canonical orientation and with their CIGARs in `cigar_ops`. */
void filter_alignments(const ReadPair *pair, const MergeBuffer *merged, AlignBuffer *buffer,
                       Cigar *cigar_ops, Overlaps *overlaps);

/* Sorts the records from index `first`, the best first, and removes the redundant ones. */
void drop_redundant_overlaps(const ReadPair *pair, size_t first, Overlaps *overlaps);

/* Converts `overlap` from canonical orientation to that in which the batch's query is the query. */
static inline Overlap orient_overlap(const CandidatePair *pair, Overlap overlap)
{
    return pair->is_swapped ? swap_overlap(overlap, pair->query_rank) : overlap;
}

/* ---- realign.c */

/* Moves the CIGAR of a canonical `overlap` from `source` to the end of `destination`, realigned as
 * Config.traceback and Config.gap_costs require. The spans do not change. */
void realign_overlap(const ReadPair *pair, const Cigar *source, AlignBuffer *buffer,
                     Overlap *overlap, Cigar *destination);
