/* A pileup: an interval of one sequence (the query), the reads aligned to it (the rows), and their
 * differences from it. A `position` is relative to the start of that interval, on the query's
 * forward strand. An `offset` is in a row's read, on the strand that matches the query. */
#pragma once

#include "io/paf.h"
#include "overlap/overlaps.h"

/* ---- Gap shifts: the equivalent positions of a gap in a homopolymer or tandem repeat */

constexpr uint32_t FLANK_WINDOW = 28; /* bases on each side of a position in one 57-bit load */
constexpr uint32_t MAX_GAP_SHIFT = 8 * FLANK_WINDOW; /* fits DifferenceContext */

/* The bit planes of a sequence (see seq/dna.h), and the strand to read from them. */
typedef struct {
    const uint8_t *low, *high;
    uint32_t length;
    bool is_reverse;
} StrandPlanes;

static inline StrandPlanes get_strand_planes(const Dna *dna, Strand strand)
{
    return (StrandPlanes){get_plane(dna, PLANE_LOW), get_plane(dna, PLANE_HIGH), dna->length,
                          strand == STRAND_REVERSE};
}

/* Returns at least 57 bits of `plane`, starting at `index`, which may lie in the padding. */
static inline uint64_t load_plane_bits(const uint8_t *plane, int64_t index)
{
    return load_word(plane + (index >> 3)) >> (index & 7);
}

/* Returns the number of consecutive bases before `index` (.start) and from `index` on (.end) that
 * equal the base `period` later, on the forward strand. Each is at most FLANK_WINDOW. */
static inline Span measure_repeat(const StrandPlanes *planes, int64_t index, uint32_t period)
{
    const int64_t first = index - FLANK_WINDOW;
    const uint64_t mismatches =
        (load_plane_bits(planes->low, first) ^ load_plane_bits(planes->low, first + period))
        | (load_plane_bits(planes->high, first) ^ load_plane_bits(planes->high, first + period));
    return (Span){(uint32_t)__builtin_clzll((2 * mismatches + 1) << (63 - FLANK_WINDOW)),
                  count_trailing_zeros(mismatches >> FLANK_WINDOW | UINT64_C(1) << FLANK_WINDOW)};
}

/* Returns how far a gap of `length` bases at `index` can shift left (.start) and right (.end). */
static inline Span get_gap_shift_range(const StrandPlanes *planes, uint32_t index, uint32_t length)
{
    const uint32_t start = planes->is_reverse ? planes->length - index - length : index;
    const uint32_t max_left = MIN(start, MAX_GAP_SHIFT);
    const uint32_t max_right = MIN(planes->length - start - length, MAX_GAP_SHIFT);
    Span shift = measure_repeat(planes, start, length);
    for (uint32_t step = FLANK_WINDOW; shift.start == step && step < max_left; step += FLANK_WINDOW)
        shift.start += measure_repeat(planes, start - step, length).start;
    for (uint32_t step = FLANK_WINDOW; shift.end == step && step < max_right; step += FLANK_WINDOW)
        shift.end += measure_repeat(planes, start + step, length).end;
    return planes->is_reverse ? (Span){shift.end, shift.start} : shift;
}

/* ---- Differences */

/* A substitution's value is the XOR of the two base codes of seq/dna.h. */
typedef enum {
    CHANGE_DELETION,
    CHANGE_TRANSVERSION,
    CHANGE_OTHER_TRANSVERSION,
    CHANGE_TRANSITION,
    CHANGE_INSERTION,
    CHANGE_TYPE_COUNT
} ChangeType;

/* Each homopolymer length below MIN_GROUPED_HOMOPOLYMER is a class; above it, four lengths are. */
constexpr uint32_t MIN_GROUPED_HOMOPOLYMER = 8;
constexpr uint32_t HOMOPOLYMER_CLASS_COUNT = 12;
constexpr uint32_t FIRST_GAP_KIND = CHANGE_TRANSITION + 1;
constexpr uint32_t ERROR_KIND_COUNT = FIRST_GAP_KIND + 2 * HOMOPOLYMER_CLASS_COUNT;

static inline uint32_t get_homopolymer_class(uint32_t length)
{
    return length < MIN_GROUPED_HOMOPOLYMER
               ? length
               : MIN(MIN_GROUPED_HOMOPOLYMER + (length - MIN_GROUPED_HOMOPOLYMER) / 4,
                     HOMOPOLYMER_CLASS_COUNT - 1);
}

/* The error kind of a substitution is its ChangeType. The kinds of gaps follow those. */
static inline uint32_t get_gap_error_kind(bool is_insertion, uint32_t homopolymer_class)
{
    return FIRST_GAP_KIND + 2 * homopolymer_class + is_insertion;
}

typedef struct {
    uint8_t left_shift, right_shift; /* see get_gap_shift_range; 0 for a substitution */
    uint16_t error_kind;
} DifferenceContext;

/* Extra capacity of each array in Differences, so that vector loads may overrun. */
constexpr uint32_t DIFFERENCE_PADDING = 32;

/* The CIGAR operations other than matches, of all rows, as parallel arrays. Two sentinel entries
 * enclose the differences of each row, and hold the start and the end of its alignment. */
typedef struct {
    VEC(int32_t) positions;
    VEC(int32_t) offsets;
    Cigar ops; /* CIGAR_INS: bases that only the row has */
    VEC(DifferenceContext) contexts;
    uint32_t count;
} Differences;

/* ---- Rows */

typedef struct {
    ReadId id;
    Dna bases;
    const uint8_t *confidence; /* one bit per base of the forward strand, or nullptr */
    /* By the strand that starts there: an unaligned end of this length needs no further template.
     */
    uint32_t max_end_lengths[2];
} PileupRead;

typedef struct {
    PileupRead read;
    Strand strand;
    Span template_span, read_span; /* each on the forward strand of its full sequence */
    CigarView cigar;               /* the template's forward strand is the reference */
    bool is_support;               /* the row votes, but gets no Correction */
} RowAlignment;

typedef struct {
    Span span; /* positions */
    PileupRead read;
    Strand strand;
    StrandPlanes planes;
    Span differences;       /* indices in Pileup.differences, without the sentinels */
    Span overhangs;         /* unaligned bases that both sequences have before and after `span` */
    uint32_t overlap_index; /* set by build_pileup */
    bool is_support;
    bool is_duplicate;    /* a copy of the query or of another row, errors included */
    PhaseCall phase_call; /* PHASE_UNKNOWN until the caller sets it */
    float relative_rate;  /* its error rate divided by the pileup's; set by estimate_error_model */
} PileupRow;

/* Zero-initialize, then set `simd`. */
typedef struct {
    SimdTarget simd;
    Dna query;           /* the interval only */
    PileupRow query_row; /* the query's read, as a row without differences */
    VEC(PileupRow) rows; /* sorted by span.start */
    bool has_ambiguous;  /* some row contains N */
    Differences differences;
    VEC(int32_t) depths; /* voting rows at each position; zero-padded to a multiple of 64 */
    /* Rows with each ChangeType at each position. A gap counts at its leftmost position. */
    VEC(uint16_t) change_counts;
    VEC(uint8_t) packed_query;
    ByteBuffer query_chars;
} Pileup;

/* Call begin_pileup, add_pileup_row for each alignment within `interval`, then finish_pileup. The
 * bases and confidence bits must outlive the pileup's use; the CIGARs need not. */
void begin_pileup(Pileup *pileup, PileupRead query, Span interval);
void add_pileup_row(Pileup *pileup, const RowAlignment *alignment);
void finish_pileup(Pileup *pileup);

/* Builds the pileup of the full read `query` from the records `range` of `overlaps`, which must
 * have CIGARs. Skips the read's overlaps with itself. */
void build_pileup(Pileup *pileup, const ReadSet *reads, PairCaches caches, ReadId query,
                  const Overlaps *overlaps, Span range);

/* Recomputes `depths` after a change to the rows' `phase_call`. */
void count_pileup_depths(Pileup *pileup);

void free_pileup(Pileup *pileup);

/* Packs `chars`, which must be bases or N, into `storage`. */
Dna pack_chars(SimdTarget simd, StringView chars, uint8_t *storage);

/* Returns the offset that `row` aligns to `position`, before any insertion there. */
uint32_t find_row_offset(const Pileup *pileup, const PileupRow *row, uint32_t position);

/* Returns the number of confident bases among `offsets` of a row that has confidence bits. */
uint32_t count_confident_bases(const PileupRow *row, Span offsets);

/* `index` is at most rows.count, which denotes the query. */
static inline const PileupRow *get_row(const Pileup *pileup, size_t index)
{
    return index < pileup->rows.count ? &pileup->rows.items[index] : &pileup->query_row;
}

/* Converts offsets to forward-strand coordinates, or back. */
static inline Span orient_row_span(const PileupRow *row, Span span)
{
    return row->strand == STRAND_FORWARD ? span : reverse_span(span, row->read.bases.length);
}

static inline bool is_voting_row(const PileupRow *row)
{
    return row->phase_call != PHASE_DIFFERENT && !row->is_duplicate;
}

static inline Span get_aligned_offsets(const Pileup *pileup, const PileupRow *row)
{
    const int32_t *offsets = pileup->differences.offsets.items;
    return (Span){(uint32_t)offsets[row->differences.start - 1],
                  (uint32_t)offsets[row->differences.end]};
}

/* As find_row_offset, given the index `next` of the first difference at or after `position`. A
 * position inside the preceding deletion maps to the offset of that deletion. */
ALWAYS_INLINE uint32_t compute_row_offset(const Differences *differences, size_t next,
                                          uint32_t position)
{
    const int32_t *offsets = differences->offsets.items;
    return (uint32_t)MAX((int32_t)position + offsets[next] - differences->positions.items[next],
                         offsets[next - 1]);
}

/* Returns the element of `change_counts` that counts difference `index`. */
static inline uint16_t *get_change_count(const Pileup *pileup, uint32_t index)
{
    const DifferenceContext context = pileup->differences.contexts.items[index];
    const size_t position = (size_t)pileup->differences.positions.items[index] - context.left_shift;
    const uint32_t kind = context.error_kind;
    const uint32_t change = kind < FIRST_GAP_KIND ? kind : kind % 2 * CHANGE_INSERTION;
    return &pileup->change_counts.items[position * CHANGE_TYPE_COUNT + change];
}

/* Returns the range of the records of `query` that starts at `first`. The records must be grouped
 * by query. */
static inline Span find_query_overlaps(const Overlaps *overlaps, ReadId query, uint32_t first)
{
    Span range = {first, first};
    while (range.end < overlaps->records.count && overlaps->records.items[range.end].query == query)
        range.end++;
    return range;
}

/* Writes the differences of `cigar` from index row->differences.start, whose preceding sentinel
 * must be set. Sets row->differences.end, and updates `change_counts`. */
typedef void DifferenceListKernel(Pileup *pileup, PileupRow *row, CigarView cigar);
SIMD_DECLARE(DifferenceListKernel, list_differences);

/* Replaces `values` by their inclusive prefix sums. `count` is a multiple of 64. */
typedef void PrefixSumKernel(int32_t *values, size_t count);
SIMD_DECLARE(PrefixSumKernel, compute_prefix_sums);
