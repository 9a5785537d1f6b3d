/* Selects the templates of each round. The highest-priority reads with an unexplained interval are
 * chained with each other, and each is a template where no read of higher priority covers it. The
 * result depends only on the complete read set. */
#include "pipeline/templates.h"

#include "util/sort.h"

/* The depth of the reads that compete for templates. With random read positions, they miss a
 * fraction e^-6 of the genome, which the next round covers. */
constexpr double CANDIDATE_DEPTH = 6;
/* Templates extend this far beyond the interval that they are selected for, so that every read that
 * reaches the interval overlaps them by more than DEFAULT_MIN_OVERLAP. */
constexpr uint32_t TEMPLATE_PADDING = 600;
/* A template does not count as covering this many bases at each end of its read, so that adjacent
 * templates overlap by more than an adapter. */
constexpr uint32_t COVER_MARGIN = 150;
/* The ends of a read that need no template until the last round. The excess over COVER_MARGIN
 * allows for the error of predict_overlap between reads that end together. */
constexpr uint32_t CANDIDATE_MARGIN = 250;
/* An interval is chained with this many bases on each side, which locate it if it is a repeat or
 * has no seeds. */
constexpr uint32_t CHAIN_CONTEXT = 2000;
/* The same in the last round, for intervals among repeats, where hits are kilobases apart. */
constexpr uint32_t LAST_ROUND_CHAIN_CONTEXT = 6000;
/* A chain covers this many times the mean spacing of its hits beyond the outermost ones. A true
 * overlap has a longer flank with probability e^-4, and a shared repeat covers little more than
 * itself. */
constexpr uint32_t COVER_FLANK_SPACINGS = 4;
/* If a round explains under a third of its bases, its loci have many haplotypes, and the next round
 * selects this many times the templates per locus. */
constexpr uint32_t TEMPLATE_GROWTH = 4;
constexpr uint32_t MAX_ROUND_COUNT = 8;
/* The last round starts when it would align at most this fraction of the input's bases, which is
 * about the fixed cost of one more round. */
constexpr double LAST_ROUND_FRACTION = 0.25;

Span find_read_intervals(const ReadIntervals *intervals, ReadId read)
{
    const uint32_t first =
        (uint32_t)PARTITION_POINT(intervals->count, i, intervals->items[i].read < read);
    Span range = {first, first};
    while (range.end < intervals->count && intervals->items[range.end].read == read)
        range.end++;
    return range;
}

static int compare_intervals(const void *first, const void *second)
{
    const ReadInterval *a = first;
    const ReadInterval *b = second;
    return a->read != b->read ? COMPARE(a->read, b->read) : COMPARE(a->span.start, b->span.start);
}

/* Removes the positions of `removed` from `intervals`. Sorts `removed`. */
static void subtract_intervals(ReadIntervals *intervals, ReadIntervals *removed)
{
    ReadIntervals result = {};
    vec_sort(removed, compare_intervals);
    for (size_t i = 0; i < intervals->count; i++) {
        ReadInterval rest = intervals->items[i];
        const Span range = find_read_intervals(removed, rest.read);
        for (uint32_t j = range.start; j < range.end; j++) {
            const Span span = removed->items[j].span;
            if (get_intersection_length(span, rest.span) == 0)
                continue;
            if (rest.span.start < span.start)
                vec_push(&result, (ReadInterval){rest.read, {rest.span.start, span.start}});
            rest.span.start = MIN(span.end, rest.span.end);
        }
        if (get_span_length(rest.span) > 0)
            vec_push(&result, rest);
    }
    vec_free(intervals);
    *intervals = result;
}

static Span pad_span(Span span, uint32_t padding, uint32_t length)
{
    return (Span){span.start - MIN(padding, span.start), MIN(span.end + padding, length)};
}

/* Returns the diagonal of the first hit at or after `position` of the pair's query or target. */
static int64_t find_diagonal(const Hit *hits, uint32_t count, uint32_t position, bool is_target)
{
    return get_hit_diagonal(hits[PARTITION_POINT(
        count - 1, i, (is_target ? hits[i].target : hits[i].query) < position)]);
}

SpanPair predict_overlap(const Candidates *candidates, const CandidatePair *pair,
                         const Chain *chain, uint32_t max_flank, SpanPair bounds)
{
    const Hit *hits = get_chain_hits(candidates, chain);
    const Region forward = pair->is_swapped ? (Region){bounds.target, bounds.query}
                                            : (Region){bounds.query, bounds.target};
    const Region limits = get_region_on_strand(pair, forward, chain->strand);
    const Span reach =
        pad_span(get_chain_region(candidates, chain).query, max_flank, pair->query_length);
    const int64_t start =
        MAX(MAX(limits.query.start, reach.start),
            limits.target.start - find_diagonal(hits, chain->count, limits.target.start, true));
    const int64_t end =
        MIN(MIN(limits.query.end, reach.end),
            limits.target.end - find_diagonal(hits, chain->count, limits.target.end, true));
    if (start >= end)
        return (SpanPair){};
    Region region = {.query = {(uint32_t)start, (uint32_t)end}};
    region.target.start =
        (uint32_t)CLAMP(start + find_diagonal(hits, chain->count, region.query.start, false),
                        limits.target.start, limits.target.end);
    region.target.end =
        (uint32_t)CLAMP(end + find_diagonal(hits, chain->count, region.query.end, false),
                        region.target.start, limits.target.end);
    region = get_region_on_strand(pair, region, chain->strand);
    return pair->is_swapped ? (SpanPair){region.target, region.query}
                            : (SpanPair){region.query, region.target};
}

bool run_interval_pass(const Overlapper *overlapper, const Round *round,
                       const ReadIntervals *queries, Pass pass, SearchStats *stats, Error *error)
{
    const uint32_t context_length = round->is_last ? LAST_ROUND_CHAIN_CONTEXT : CHAIN_CONTEXT;
    Span *bounds;
    allocate(bounds, get_read_count(overlapper->reads));
    for (size_t i = 0; i < queries->count; i++) {
        const ReadId read = queries->items[i].read;
        const Span span = pad_span(queries->items[i].span, context_length,
                                   get_read_length(overlapper->reads, read));
        bounds[read] = (Span){bounds[read].end > 0 ? bounds[read].start : span.start, span.end};
    }
    pass.kind = PASS_CANDIDATES;
    pass.queries = (Span){0, get_read_count(overlapper->reads)};
    pass.query_bounds = bounds;
    const bool ok = run_pass(overlapper, &pass, stats, error);
    free(bounds);
    return ok;
}

/* ---- Selection */

typedef struct {
    alignas(CACHE_LINE) ReadIntervals selected;
    VEC(uint64_t) events; /* twice a position, plus 1 where a covering interval starts */
} SelectorThread;

typedef struct {
    const Overlapper *overlapper;
    const Round *round;
    ReadIntervals candidates;
    SelectorThread *threads;
} TemplateSelector;

/* Returns a key that is distinct for each read, and larger for a better template. Length gives few
 * junctions, and accuracy gives hits with noisy reads. A concatemer comes last, since each read
 * would be aligned with each of its copies. */
static uint64_t get_priority(const SeededReads *seeds, ReadId read)
{
    const ReadStats *stats = get_read_stats(seeds, read);
    const float score = (float)get_span_length(stats->insert) * expf(-2 * stats->seed_loss);
    return (uint64_t)!seeds->profiles[read].is_self_repetitive << 63
           | (uint64_t)MIN(16 * score, (float)(1 << 30)) << 32 | seeds->ranks[read];
}

/* Returns the insert of `read` without `margin` bases at each end, or less in a short read. */
static Span get_inner_span(const SeededReads *seeds, ReadId read, uint32_t margin)
{
    const Span insert = get_read_stats(seeds, read)->insert;
    margin =
        MIN(margin, (uint32_t)((uint64_t)get_span_length(insert) * margin / CANDIDATE_MARGIN / 4));
    return (Span){insert.start + margin, insert.end - margin};
}

typedef struct {
    uint64_t priority;
    size_t index;
} RankedInterval;

/* Sets the candidates to the unexplained intervals of highest priority. An interval is included if
 * those before it amount to less than the candidate depth, at the genome size that its read's depth
 * implies. */
static void list_candidates(TemplateSelector *selector)
{
    const SeededReads *seeds = selector->overlapper->seeds;
    const ReadIntervals *unexplained = &selector->round->unexplained;
    VEC(RankedInterval) order = {};
    for (size_t i = 0; i < unexplained->count; i++)
        vec_push(&order, (RankedInterval){~get_priority(seeds, unexplained->items[i].read), i});
    vec_sort(&order, compare_words);
    const double max_product = (CANDIDATE_DEPTH + 2 * selector->round->templates_per_locus)
                               * (double)seeds->reads->base_count;
    uint64_t base_count = 0;
    for (size_t i = 0, preceding_count = 0; i < order.count; i++) {
        const ReadInterval interval = unexplained->items[order.items[i].index];
        if (i > 0 && order.items[i].priority != order.items[i - 1].priority)
            preceding_count = base_count;
        base_count += get_span_length(interval.span);
        const Span span =
            intersect_spans(interval.span, get_inner_span(seeds, interval.read, CANDIDATE_MARGIN));
        if (get_span_length(span) > 0
            && (double)preceding_count * seeds->profiles[interval.read].depth <= max_product)
            vec_push(&selector->candidates, (ReadInterval){interval.read, span});
    }
    vec_sort(&selector->candidates, compare_intervals);
    vec_free(&order);
}

/* Adds the events of the intervals of the batch's query that the candidates of `target` cover. */
static void add_cover_events(const TemplateSelector *selector, const Candidates *candidates,
                             const CandidatePair *pair, ReadId target, SelectorThread *thread)
{
    const SeededReads *seeds = selector->overlapper->seeds;
    const Span range = find_read_intervals(&selector->candidates, target);
    const Span inner = get_inner_span(seeds, target, COVER_MARGIN);
    for (uint32_t i = range.start; i < range.end; i++) {
        const Span padded = pad_span(selector->candidates.items[i].span, TEMPLATE_PADDING / 2,
                                     get_read_length(seeds->reads, target));
        const SpanPair bounds = {{0, pair->is_swapped ? pair->target_length : pair->query_length},
                                 intersect_spans(padded, inner)};
        for (uint32_t j = 0; j < pair->chain_count; j++) {
            const Chain *chain = &candidates->chains.items[pair->chain_start + j];
            const uint32_t spacing =
                get_span_length(get_chain_region(candidates, chain).query) / chain->count;
            const Span span =
                predict_overlap(candidates, pair, chain, COVER_FLANK_SPACINGS * spacing, bounds)
                    .query;
            if (get_span_length(span) == 0)
                continue;
            vec_push(&thread->events, 2 * (uint64_t)span.start + 1);
            vec_push(&thread->events, 2 * (uint64_t)span.end);
        }
    }
}

/* Selects the parts of the candidates of `read` that too few intervals of `events` cover. */
static void select_uncovered(const TemplateSelector *selector, ReadId read, SelectorThread *thread)
{
    const Span range = find_read_intervals(&selector->candidates, read);
    vec_push(&thread->events, 2 * (uint64_t)get_read_length(selector->overlapper->reads, read) + 1);
    vec_sort(&thread->events, compare_words);
    uint32_t depth = 0;
    uint32_t position = 0;
    for (size_t i = 0; i < thread->events.count; i++) {
        const Span step = {position, (uint32_t)(thread->events.items[i] / 2)};
        for (uint32_t j = range.start;
             depth < selector->round->templates_per_locus && j < range.end; j++) {
            const Span span = intersect_spans(step, selector->candidates.items[j].span);
            if (get_span_length(span) > 0)
                vec_push(&thread->selected, (ReadInterval){read, span});
        }
        position = step.end;
        depth += thread->events.items[i] % 2 == 1 ? 1 : -1;
    }
}

static void select_in_batch(void *context, Batch *batch, ByteBuffer *)
{
    const TemplateSelector *selector = context;
    const SeededReads *seeds = selector->overlapper->seeds;
    const Candidates *candidates = &batch->candidates;
    SelectorThread *thread = &selector->threads[batch->thread_index];
    size_t i = 0;
    for (ReadId read = batch->queries.start; read < batch->queries.end; read++) {
        thread->events.count = 0;
        for (; i < candidates->pairs.count && get_batch_query(&candidates->pairs.items[i]) == read;
             i++) {
            const ReadId target = get_batch_target(&candidates->pairs.items[i]);
            if (get_priority(seeds, target) > get_priority(seeds, read))
                add_cover_events(selector, candidates, &candidates->pairs.items[i], target, thread);
        }
        select_uncovered(selector, read, thread);
    }
}

/* Appends to `selected`, in no order, the intervals that need a template in this round. */
[[nodiscard]] static bool select_intervals(const Overlapper *overlapper, const Round *round,
                                           ReadIntervals *selected, SearchStats *stats,
                                           Error *error)
{
    TemplateSelector selector = {.overlapper = overlapper, .round = round};
    list_candidates(&selector);
    allocate(selector.threads, overlapper->plan.thread_count);
    uint32_t *target_ranks;
    allocate(target_ranks, get_read_count(overlapper->reads));
    for (ReadId read = 0; read < get_read_count(overlapper->reads); read++)
        target_ranks[read] = NO_LABEL;
    for (size_t i = 0; i < selector.candidates.count; i++) {
        const ReadId read = selector.candidates.items[i].read;
        target_ranks[read] = overlapper->seeds->ranks[read];
    }
    const Pass pass = {.stage = "choose",
                       .target_ranks = target_ranks,
                       .process_batch = select_in_batch,
                       .context = &selector};
    Overlapper limited = *overlapper;
    limited.plan.block_bytes /= round->index_cache->is_built ? 2 : 1;
    const bool ok = run_interval_pass(&limited, round, &selector.candidates, pass, stats, error);
    for (uint32_t i = 0; i < overlapper->plan.thread_count; i++) {
        SelectorThread *thread = &selector.threads[i];
        vec_append(selected, thread->selected.items, thread->selected.count);
        vecs_free(&thread->selected, &thread->events);
    }
    vec_free(&selector.candidates);
    free(selector.threads);
    free(target_ranks);
    return ok;
}

/* Sets `templates` to the intervals of `selected`: merged where their padding would overlap,
 * divided into parts of at most the maximum length, and padded. Sorts `selected`. */
static void make_templates(const Overlapper *overlapper, ReadIntervals *selected,
                           ReadIntervals *templates)
{
    vec_sort(selected, compare_intervals);
    templates->count = 0;
    for (size_t i = 0; i < selected->count;) {
        const ReadId read = selected->items[i].read;
        Span span = selected->items[i++].span;
        for (; i < selected->count && selected->items[i].read == read
               && selected->items[i].span.start <= span.end + 2 * TEMPLATE_PADDING;
             i++)
            span.end = selected->items[i].span.end;
        const uint64_t length = get_span_length(span);
        const uint64_t count = divide_round_up(length, get_max_template_length(overlapper, read)
                                                           - 2 * TEMPLATE_PADDING);
        for (uint64_t j = 0; j < count; j++) {
            const Span part = {span.start + (uint32_t)(length * j / count),
                               span.start + (uint32_t)(length * (j + 1) / count)};
            vec_push(templates,
                     (ReadInterval){read, pad_span(part, TEMPLATE_PADDING,
                                                   get_read_length(overlapper->reads, read))});
        }
    }
}

/* ---- Rounds */

static uint64_t count_interval_bases(const ReadIntervals *intervals)
{
    uint64_t count = 0;
    for (size_t i = 0; i < intervals->count; i++)
        count += get_span_length(intervals->items[i].span);
    return count;
}

/* Returns a bound on the bases that would be aligned if all of `unexplained` were templates. */
static double estimate_last_round_bases(const SeededReads *seeds, const ReadIntervals *unexplained)
{
    double count = 0;
    for (size_t i = 0; i < unexplained->count; i++)
        count += (get_span_length(unexplained->items[i].span) + 2.0 * TEMPLATE_PADDING)
                 * MIN(seeds->profiles[unexplained->items[i].read].depth, LAST_ROUND_DEPTH);
    return count;
}

[[nodiscard]] static bool run_round(const Overlapper *overlapper, Round *round, Span shard,
                                    CorrectionStore *store, CorrectStats *stats, Error *error)
{
    ReadIntervals intervals = {};
    bool ok = true;
    if (round->is_last)
        vec_append(&intervals, round->unexplained.items, round->unexplained.count);
    else
        ok = select_intervals(overlapper, round, &intervals, &stats->search, error);
    make_templates(overlapper, &intervals, &round->templates);
    stats->template_count += round->templates.count;
    stats->template_bases += count_interval_bases(&round->templates);
    intervals.count = 0;
    vec_append(&intervals, round->templates.items, round->templates.count);
    ok = ok && correct_templates(overlapper, round, shard, store, &intervals, stats, error);
    subtract_intervals(&round->unexplained, &intervals);
    vec_free(&intervals);
    return ok;
}

bool compute_corrections(const Overlapper *overlapper, Span shard, CorrectionStore *store,
                         CorrectStats *stats, Error *error)
{
    const SeededReads *seeds = overlapper->seeds;
    IndexCache index_cache = {};
    Round round = {.index_cache = &index_cache, .templates_per_locus = 1};
    for (ReadId read = 0; read < get_read_count(overlapper->reads); read++) {
        const Span insert = get_read_stats(seeds, read)->insert;
        if (get_span_length(insert) > 0)
            vec_push(&round.unexplained, (ReadInterval){read, insert});
    }
    bool ok = true;
    while (ok && round.unexplained.count > 0) {
        const uint64_t base_count = count_interval_bases(&round.unexplained);
        round.is_last = ++stats->round_count == MAX_ROUND_COUNT
                        || estimate_last_round_bases(seeds, &round.unexplained)
                               <= LAST_ROUND_FRACTION * (double)overlapper->reads->base_count;
        ok = run_round(overlapper, &round, shard, store, stats, error);
        if (3 * count_interval_bases(&round.unexplained) > 2 * base_count)
            round.templates_per_locus *= TEMPLATE_GROWTH;
    }
    if (index_cache.is_built)
        free_index(&index_cache.index);
    vecs_free(&round.unexplained, &round.templates);
    return ok;
}
