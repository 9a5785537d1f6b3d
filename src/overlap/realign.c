/* Realigns the windows around bursts of edits in a wide band. There the extension may have missed
 * the optimal path, or a segment may have followed the wrong copy of a tandem repeat. */
#include "overlap/overlapper.h"

/* Where the band loses the optimal path, it aligns unrelated bases, with about one edit per match.
 * Such a burst has MIN_BURST_EXCESS edits more than a baseline allows; the narrow band follows
 * shorter indels. The baseline is half of that density, or twice the overlap's if that is more. */
constexpr int64_t MIN_BURST_EXCESS = 16;
constexpr double min_burst_edits_per_match = 0.5;
constexpr double burst_density_factor = 2;
/* Tracing a window costs more than its distance. It must save this fraction of its edits. */
constexpr double min_saved_fraction = 0.02;
/* A window has a margin of one stride of the band, plus one base per excess edit, as a longer indel
 * can belong further away. */
constexpr uint32_t WINDOW_MARGIN = 32;
constexpr uint32_t MAX_EXTRA_MARGIN = 96;
/* An overlap has few windows, so one that cannot save 1/3 of nm_tolerance is skipped. */
constexpr uint32_t WINDOWS_PER_TOLERANCE = 3;
/* Noisier sets are not realigned: a quarter of their overlaps have a burst of pure errors. */
constexpr double max_realigned_divergence = 0.15;
/* A window has 1.25 times the edit density of its overlap. */
constexpr double window_density_factor = 1.25;

/* A boundary between two operations of a CIGAR. */
typedef struct {
    size_t index;
    uint32_t query, target, edits;
    uint32_t indel_bases; /* a subset of the edits */
} CigarPos;

/* A position `offset` bases into the CIGAR_EQUAL operation after `pos`. */
typedef struct {
    CigarPos pos;
    uint32_t offset;
} WindowBound;

typedef struct {
    const ReadPair *pair;
    AlignBuffer *buffer; /* its `path` receives the result */
    Strand strand;
    CigarView cigar;
    WindowBound done; /* the end of the prefix of `cigar` that the result covers */
    uint32_t saved_edits;
    double divergence; /* of the overlap */
    uint32_t min_gain; /* a window that cannot save more edits is skipped */
} Realigner;

static CigarPos advance_cigar_pos(CigarPos pos, CigarOp op)
{
    const uint32_t length = get_op_length(op);
    return (CigarPos){pos.index + 1, pos.query + length * (get_op_type(op) != CIGAR_DEL),
                      pos.target + length * (get_op_type(op) != CIGAR_INS),
                      pos.edits + length * (get_op_type(op) != CIGAR_EQUAL),
                      pos.indel_bases + length * is_indel_op(get_op_type(op))};
}

static CigarPos rewind_cigar_pos(CigarPos pos, CigarOp op)
{
    const CigarPos step = advance_cigar_pos((CigarPos){}, op);
    return (CigarPos){pos.index - 1, pos.query - step.query, pos.target - step.target,
                      pos.edits - step.edits, pos.indel_bases - step.indel_bases};
}

/* Returns the bound about `margin` query bases before `pos`, but not before `done`. Windows exclude
 * the first and the last base of an overlap, so that it never ends in an indel. */
static WindowBound find_window_start(const Realigner *realigner, CigarPos pos, uint32_t margin)
{
    const WindowBound done = realigner->done;
    const uint32_t start = pos.query - MIN(pos.query, margin);
    while (pos.index > done.pos.index && pos.query > start)
        pos = rewind_cigar_pos(pos, realigner->cigar.ops[pos.index - 1]);
    const bool is_equal = get_op_type(realigner->cigar.ops[pos.index]) == CIGAR_EQUAL;
    const uint32_t offset =
        is_equal && start > pos.query ? start - pos.query : is_equal && pos.index == 0;
    return (WindowBound){pos, MAX(offset, pos.index == done.pos.index ? done.offset : 0)};
}

/* Returns the bound about `margin` query bases after `pos`. */
static WindowBound find_window_end(CigarView cigar, CigarPos pos, uint32_t margin)
{
    const uint32_t end = pos.query + margin;
    while (pos.index < cigar.count && pos.query < end) {
        const CigarOp op = cigar.ops[pos.index];
        const bool is_last = pos.index + 1 == cigar.count;
        if (get_op_type(op) == CIGAR_EQUAL && (is_last || pos.query + get_op_length(op) > end))
            return (WindowBound){pos, MIN(end - pos.query, get_op_length(op) - 1)};
        pos = advance_cigar_pos(pos, op);
    }
    return (WindowBound){pos, 0};
}

/* Appends the unchanged operations from `done` to `end` to the result. */
static void copy_cigar_ops(Realigner *realigner, WindowBound end)
{
    Cigar *result = &realigner->buffer->path;
    const WindowBound start = realigner->done;
    const CigarOp *ops = realigner->cigar.ops + start.pos.index;
    const size_t count = end.pos.index - start.pos.index;
    vec_reserve_more(result, count + 1);
    if (count > 0) {
        push_cigar_op(result, get_op_type(*ops), get_op_length(*ops) - start.offset);
        append_cigar(result, (CigarView){.ops = ops + 1, .count = count - 1});
    }
    push_cigar_op(result, CIGAR_EQUAL, end.offset - (count > 0 ? 0 : start.offset));
}

/* Realigns from `start` to `end` with `margin` on each side, if that saves edits. Returns the
 * position at which the scan continues. */
static CigarPos realign_window(Realigner *realigner, CigarPos start, CigarPos end, uint32_t margin)
{
    const WindowBound from = find_window_start(realigner, start, margin);
    const WindowBound to = find_window_end(realigner->cigar, end, margin);
    const Region region = {{from.pos.query + from.offset, to.pos.query + to.offset},
                           {from.pos.target + from.offset, to.pos.target + to.offset}};
    const uint32_t old_edits = to.pos.edits - from.pos.edits;
    /* Where the band has lost the optimal path, about half of the edits are indels. */
    const uint32_t suspect_edits = MIN(old_edits, 2 * (to.pos.indel_bases - from.pos.indel_bases));
    /* Unit costs would fragment a long indel, which stitch_segments has made contiguous. */
    if (get_longer_side(region) > MAX_LOW_IDENTITY_LENGTH
        || get_side_difference(region) > realigner->pair->config->max_gap
        || suspect_edits - get_side_difference(region) <= realigner->min_gain)
        return end;
    const uint32_t new_edits =
        compute_region_distance(realigner->pair, realigner->strand, region,
                                MIN(old_edits, get_side_difference(region) + 2 * GAP_BAND_RADIUS));
    if (new_edits + MIN(realigner->min_gain, min_saved_fraction * old_edits) >= old_edits)
        return end;
    realigner->saved_edits += old_edits - new_edits;
    copy_cigar_ops(realigner, from);
    trace_region(realigner->pair, realigner->strand, region, new_edits, realigner->buffer,
                 &realigner->buffer->path);
    realigner->done = to;
    return to.pos;
}

/* Returns the position of the first operation from `pos` that completes a burst, or the end of the
 * CIGAR with only `index` set. Nearly all operations pass only through this loop. */
static CigarPos find_burst(const Realigner *realigner, CigarPos pos)
{
    constexpr int64_t edit = 1024; /* in fixed point */
    const double edits_per_match =
        burst_density_factor * realigner->divergence / (1 - MIN(realigner->divergence, 0.5));
    const int64_t excess_by_type[] = {
        -(int64_t)(edit * MAX(edits_per_match, min_burst_edits_per_match)), edit, edit, edit};
    const CigarView cigar = realigner->cigar;
    size_t index = pos.index;
    for (int64_t excess = 0;; index++) {
        if (index == cigar.count)
            return (CigarPos){.index = index};
        const CigarOp op = cigar.ops[index];
        excess = MAX(excess + excess_by_type[get_op_type(op)] * get_op_length(op), 0);
        if (excess >= MIN_BURST_EXCESS * edit)
            break;
    }
    const CigarTotals totals = sum_cigar_ops(cigar.ops + pos.index, index - pos.index);
    const uint32_t pair_count = totals.matches + totals.mismatches;
    const uint32_t indel_bases = totals.insertions + totals.deletions;
    return (CigarPos){index, pos.query + pair_count + totals.insertions,
                      pos.target + pair_count + totals.deletions,
                      pos.edits + totals.mismatches + indel_bases, pos.indel_bases + indel_bases};
}

/* The end of an interval that maximizes `excess`: its edits above those expected. */
typedef struct {
    CigarPos pos;
    double excess;
} DenseBound;

/* Extends an interval from `pos` toward operation `limit`, with `edit_rate` expected edits per
 * base. It stops two margins beyond the best bound. */
static DenseBound extend_dense_interval(CigarView cigar, CigarPos pos, size_t limit,
                                        double edit_rate)
{
    DenseBound best = {pos, 0};
    for (double excess = 0;
         pos.index != limit
         && get_abs_difference(pos.query, best.pos.query) < 2 * (WINDOW_MARGIN + best.excess);) {
        const bool is_forward = pos.index < limit;
        const CigarOp op = cigar.ops[pos.index - !is_forward];
        excess += get_op_length(op)
                  * ((get_op_type(op) != CIGAR_EQUAL) - edit_rate * !is_indel_op(get_op_type(op)));
        pos = is_forward ? advance_cigar_pos(pos, op) : rewind_cigar_pos(pos, op);
        if (excess > best.excess)
            best = (DenseBound){pos, excess};
    }
    return best;
}

/* Realigns the dense interval around each burst. The result is set only if `saved_edits` is
 * nonzero. */
static void realign_windows(Realigner *realigner)
{
    const CigarView cigar = realigner->cigar;
    const double edit_rate =
        MIN(window_density_factor * realigner->divergence + haplotype_divergence, 0.5);
    CigarPos pos = realigner->done.pos;
    for (CigarPos burst; (burst = find_burst(realigner, pos)).index < cigar.count;) {
        const DenseBound start = extend_dense_interval(cigar, burst, pos.index, edit_rate);
        const DenseBound end = extend_dense_interval(cigar, burst, cigar.count, edit_rate);
        const double excess = start.excess + end.excess;
        pos = realign_window(realigner, start.pos, end.pos,
                             WINDOW_MARGIN + (uint32_t)MIN(excess, MAX_EXTRA_MARGIN));
    }
    if (realigner->saved_edits > 0)
        copy_cigar_ops(realigner, (WindowBound){{.index = cigar.count}, 0});
}

void realign_overlap(const ReadPair *pair, const Cigar *source, AlignBuffer *buffer,
                     Overlap *overlap, Cigar *destination)
{
    const DnaSlice query = get_query_slice(pair, overlap->query_span);
    const DnaSlice target = get_overlap_slice(overlap, &pair->target, overlap->target_span);
    CigarView cigar = get_cigar_range(source, overlap->cigar);
    Realigner realigner = {.pair = pair,
                           .buffer = buffer,
                           .strand = overlap->strand,
                           .cigar = cigar,
                           .done.pos = {.query = query.start, .target = target.start},
                           .divergence = get_overlap_divergence(overlap),
                           .min_gain =
                               (uint32_t)(nm_tolerance * overlap->edits) / WINDOWS_PER_TOLERANCE};
    buffer->path.count = 0;
    if (pair->config->traceback >= TRACE_REALIGNED
        && pair->overlapper->calibration.divergence <= max_realigned_divergence)
        realign_windows(&realigner);
    if (realigner.saved_edits > 0)
        cigar = make_cigar_view(&buffer->path, false);
    if (pair->config->gap_costs == GAPS_AFFINE) {
        /* An indel above max_gap comes from merging two segments, and is one operation already. */
        realign_affine_gaps(pair->overlapper->runtime.simd, &(SliceAlignment){cigar, query, target},
                            pair->config->max_gap, &buffer->refine, &buffer->scratch);
        cigar = make_cigar_view(&buffer->scratch, false);
    }
    if (pair->config->traceback == TRACE_RESCORED)
        overlap->edits = count_cigar_edits(cigar);
    overlap->cigar = store_cigar_ops(destination, cigar.ops, cigar.count);
}
