/* Selects and aligns the rows of each template, and stores the corrections of its pileup. */
#include "pipeline/templates.h"

#include <stdatomic.h>

#include "util/sort.h"

/* The depth of the rows that are already explained. They supply the other haplotype for phasing,
 * and the consensus for a single read. On real R10 reads, 60 leaves no fewer errors than 12. */
constexpr uint32_t SUPPORT_DEPTH = 16;
/* A read is a row if its chain has a hit within this distance of the template. */
constexpr uint32_t MAX_ROW_FLANK = 3000;
/* Where a locus has several templates, a read seeks its correction only from those with this
 * fraction of its best hit density. A seed of 20 bases survives 1.8% more divergence at this rate.
 */
constexpr float MIN_RELATIVE_DENSITY = 0.7F;
/* An alignment stops up to this many bases before the end of a read, or the edge of its mask,
 * because of a few errors there. A longer end is low-quality sequence that another pileup may
 * correct. */
constexpr uint32_t MAX_UNALIGNED_END = 3 * JUNCTION_MARGIN;
/* A row's depth is counted in bins of this many bases of the template. */
constexpr uint32_t DEPTH_BIN_SIZE = 256;

/* A read that may be a row of the current template. */
typedef struct {
    size_t index;        /* in PileupThread.candidates */
    Span span;           /* of the template */
    float score;         /* its hits within the template, weighted by its accuracy */
    uint64_t byte_count; /* that its bases and alignments are expected to need */
    bool is_unexplained;
} RowCandidate;

typedef struct {
    alignas(CACHE_LINE) Corrector corrector;
    Candidates candidates; /* those of the current template, clipped to it */
    VEC(RowCandidate) rows;
    VEC(SpanPair) chain_spans;
    VEC(uint64_t) read_ids;
    Cigar clipped_ops;
    ByteBuffer records;
    ReadIntervals explained;
} PileupThread;

typedef struct PileupRun {
    const Overlapper *overlapper;
    const Round *round;
    Span shard;
    CorrectionStore *store;
    PileupThread *threads;
    _Atomic(float) *max_densities; /* for each read: of its chains with any template, or 0 */
    /* Processes one template, whose read has the candidates `pairs` of `batch`. */
    void (*visit)(const struct PileupRun *run, ReadInterval template, Span pairs, Batch *batch);
} PileupRun;

static bool intersects_unexplained(const Round *round, ReadId read, Span span)
{
    const Span range = find_read_intervals(&round->unexplained, read);
    for (uint32_t i = range.start; i < range.end; i++) {
        if (get_intersection_length(round->unexplained.items[i].span, span) > 0)
            return true;
    }
    return false;
}

/* ---- Rows */

/* True if `better`, the spans of a pair's better chains, cover most of `spans` on both reads, as
 * they do for a shifted alignment of a tandem array. */
static bool is_redundant_chain(SpanPair spans, const SpanPair *better, size_t count)
{
    uint64_t query_overlap = 0;
    uint64_t target_overlap = 0;
    for (size_t i = 0; i < count; i++) {
        query_overlap += get_intersection_length(spans.query, better[i].query);
        target_overlap += get_intersection_length(spans.target, better[i].target);
    }
    return 2 * query_overlap > get_span_length(spans.query)
           && 2 * target_overlap > get_span_length(spans.target);
}

/* Returns the indices of the hits of `chain` within `interval` of the batch's query; if there is
 * none, the index of the nearest hit. */
static Span find_interval_hits(const Candidates *candidates, const CandidatePair *pair,
                               const Chain *chain, Span interval)
{
    const Hit *hits = get_chain_hits(candidates, chain);
    const bool is_target = pair->is_swapped;
    if (is_target && chain->strand == STRAND_REVERSE)
        interval = reverse_span(interval, pair->target_length);
    const uint32_t start = (uint32_t)PARTITION_POINT(
        chain->count - 1, i, (is_target ? hits[i].target : hits[i].query) < interval.start);
    const uint32_t end = (uint32_t)PARTITION_POINT(
        chain->count, i, (is_target ? hits[i].target : hits[i].query) < interval.end);
    return (Span){start, MAX(end, start + 1)};
}

/* A chain, clipped to a template. */
typedef struct {
    SpanPair spans;
    Span hits;     /* indices within the chain */
    float density; /* hits per base if the template had no errors; 0 if the chain gives no row */
} ClippedChain;

static ClippedChain clip_chain(const SeededReads *seeds, const Candidates *source,
                               const CandidatePair *pair, const Chain *chain, Span interval)
{
    const SpanPair bounds = {interval, {0, get_read_length(seeds->reads, get_batch_target(pair))}};
    ClippedChain clipped = {.spans = predict_overlap(source, pair, chain, MAX_ROW_FLANK, bounds)};
    const uint32_t length = get_span_length(clipped.spans.query);
    if (length < SHORT_MIN_OVERLAP || pair->query == pair->target)
        return clipped;
    clipped.hits = find_interval_hits(source, pair, chain, interval);
    /* The added length keeps a short chain from being the densest at random. */
    clipped.density = (float)get_span_length(clipped.hits)
                      * expf(get_read_stats(seeds, get_batch_query(pair))->seed_loss)
                      / (float)(length + DEFAULT_MIN_OVERLAP);
    return clipped;
}

/* Raises the `max_densities` of the reads whose unexplained intervals chain with `template`. */
static void measure_densities(const PileupRun *run, ReadInterval template, Span pairs, Batch *batch)
{
    const Candidates *candidates = &batch->candidates;
    for (uint32_t i = pairs.start; i < pairs.end; i++) {
        const CandidatePair *pair = &candidates->pairs.items[i];
        const ReadId read = get_batch_target(pair);
        for (uint32_t j = 0; j < pair->chain_count; j++) {
            const ClippedChain part =
                clip_chain(run->overlapper->seeds, candidates, pair,
                           &candidates->chains.items[pair->chain_start + j], template.span);
            float known = run->max_densities[read];
            if (part.density <= known
                || !intersects_unexplained(run->round, read, part.spans.target))
                continue;
            while (!atomic_compare_exchange_weak(&run->max_densities[read], &known,
                                                 MAX(known, part.density))) {
            }
        }
    }
}

/* Appends `pair` to `thread->candidates` with the chains and hits that belong to the template
 * `interval`, and to `thread->rows`, unless it has none. */
static void add_row_candidate(const PileupRun *run, const Candidates *source,
                              const CandidatePair *pair, Span interval, PileupThread *thread)
{
    const ReadId read = get_batch_target(pair);
    const SeededReads *seeds = run->overlapper->seeds;
    Candidates *clipped = &thread->candidates;
    CandidatePair copy = *pair;
    copy.chain_start = clipped->chains.count;
    copy.hit_start = clipped->hits.count;
    copy.hit_counts[STRAND_FORWARD] = copy.hit_counts[STRAND_REVERSE] = 0;
    RowCandidate row = {.index = clipped->pairs.count, .span = {interval.end, interval.start}};
    uint64_t base_count = 0;
    float max_density = 0;
    thread->chain_spans.count = 0;
    for (uint32_t i = 0; i < pair->chain_count; i++) {
        Chain chain = source->chains.items[pair->chain_start + i];
        const ClippedChain part = clip_chain(seeds, source, pair, &chain, interval);
        const SpanPair spans = part.spans;
        /* If a low-quality interval ends the alignment, a hit beyond it aligns the rest. Only the
         * last round pays for that, since it has no other template to fall back on. */
        const uint32_t outer_count = run->round->is_last;
        const Span range = {part.hits.start - MIN(part.hits.start, outer_count),
                            MIN(part.hits.end + outer_count, chain.count)};
        const bool is_competitive = part.density >= MIN_RELATIVE_DENSITY * run->max_densities[read];
        /* In an array, the true alignment may be the shorter one, but its hits are denser. */
        if (part.density <= max_density
            && (part.density == 0 || !is_competitive
                || is_redundant_chain(spans, thread->chain_spans.items, thread->chain_spans.count)))
            continue;
        max_density = MAX(max_density, part.density);
        vec_append(&clipped->hits, get_chain_hits(source, &chain) + range.start,
                   get_span_length(range));
        chain.count = get_span_length(range);
        chain.start = clipped->hits.count - chain.count;
        copy.hit_counts[chain.strand] += chain.count;
        vec_push(&clipped->chains, chain);
        vec_push(&thread->chain_spans, spans);
        row.span =
            (Span){MIN(row.span.start, spans.query.start), MAX(row.span.end, spans.query.end)};
        row.score += (float)chain.count;
        row.is_unexplained |=
            is_competitive && intersects_unexplained(run->round, read, spans.target);
        base_count += get_span_length(spans.query);
    }
    copy.chain_count = (uint32_t)thread->chain_spans.count;
    if (copy.chain_count == 0)
        return;
    row.score *= expf(-2 * get_read_stats(seeds, read)->seed_loss);
    row.byte_count = estimate_row_bytes(run->overlapper, get_batch_query(pair), read, base_count);
    vec_push(&clipped->pairs, copy);
    vec_push(&thread->rows, row);
}

/* Unexplained rows come first, then those with a higher score. */
static int compare_rows(const void *first, const void *second)
{
    const RowCandidate *a = first;
    const RowCandidate *b = second;
    if (a->is_unexplained != b->is_unexplained)
        return COMPARE(b->is_unexplained, a->is_unexplained);
    return a->score != b->score ? COMPARE(b->score, a->score) : COMPARE(a->index, b->index);
}

/* Sets `thread->rows` to the unexplained reads among `pairs` that overlap `interval`, and to the
 * best other reads up to SUPPORT_DEPTH. */
static void select_rows(const PileupRun *run, const Candidates *candidates, Span pairs,
                        Span interval, PileupThread *thread)
{
    thread->rows.count = 0;
    clear_candidates(&thread->candidates);
    for (uint32_t i = pairs.start; i < pairs.end; i++)
        add_row_candidate(run, candidates, &candidates->pairs.items[i], interval, thread);
    vec_sort(&thread->rows, compare_rows);
    const uint32_t max_unexplained_depth = run->round->is_last ? LAST_ROUND_DEPTH : UINT32_MAX;
    uint32_t depths[MAX_TEMPLATE_LENGTH / DEPTH_BIN_SIZE + 1] = {};
    size_t kept_count = 0;
    for (size_t i = 0; i < thread->rows.count; i++) {
        const RowCandidate row = thread->rows.items[i];
        if (i > 0 && row.is_unexplained != thread->rows.items[kept_count - 1].is_unexplained)
            memset(depths, 0, sizeof depths);
        const Span bins = {(row.span.start - interval.start) / DEPTH_BIN_SIZE,
                           (row.span.end - 1 - interval.start) / DEPTH_BIN_SIZE + 1};
        uint32_t min_depth = UINT32_MAX;
        for (uint32_t bin = bins.start; bin < bins.end; bin++)
            min_depth = MIN(min_depth, depths[bin]);
        if (min_depth >= (row.is_unexplained ? max_unexplained_depth : SUPPORT_DEPTH))
            continue;
        for (uint32_t bin = bins.start; bin < bins.end; bin++)
            depths[bin]++;
        thread->rows.items[kept_count++] = row;
    }
    thread->rows.count = kept_count;
}

/* ---- Alignment */

/* Aligns every `group_count`-th row from `group` on with `template`, into `batch->buffer`. */
static void align_rows(const Overlapper *overlapper, ReadInterval template, size_t group,
                       size_t group_count, Batch *batch, PileupThread *thread)
{
    ThreadBuffer *buffer = &batch->buffer;
    clear_candidates(&buffer->candidates);
    clear_overlaps(&buffer->overlaps);
    thread->read_ids.count = 0;
    vec_push(&thread->read_ids, template.read);
    for (size_t i = group; i < thread->rows.count; i += group_count) {
        copy_candidate(&thread->candidates, thread->rows.items[i].index, &buffer->candidates);
        vec_push(&thread->read_ids, get_batch_target(&vec_last(&buffer->candidates.pairs)));
    }
    vec_sort(&thread->read_ids, compare_words);
    buffer->candidates.query_bounds = template.span;
    batch->bases = (PairCaches){&buffer->targets, &buffer->targets};
    load_read_list(&buffer->targets, overlapper->reads, thread->read_ids.items,
                   thread->read_ids.count);
    verify_candidates(overlapper, batch->bases, buffer);
}

/* Removes the part of `row` outside `interval` of the template, which it has if it was extended
 * from a hit outside. Its new CIGAR is in `ops`, and is empty if nothing remains. */
static void clip_row(RowAlignment *row, Span interval, Cigar *ops)
{
    Span template_span = {};
    Span read_span = {}; /* relative to the row's start on its strand */
    uint32_t position = row->template_span.start;
    uint32_t read_offset = 0;
    size_t kept_count = 0;
    ops->count = 0;
    for (size_t i = 0; i < row->cigar.count && position < interval.end; i++) {
        const CigarOp op = get_view_op(row->cigar, i);
        const CigarOpType type = get_op_type(op);
        const Span span = {position, position + (type != CIGAR_INS) * get_op_length(op)};
        const Span inside = intersect_spans(span, interval);
        if (type == CIGAR_EQUAL && get_span_length(inside) > 0) {
            if (ops->count == 0) {
                template_span.start = inside.start;
                read_span.start = read_offset + inside.start - position;
            }
            vec_push(ops, make_op(type, get_span_length(inside)));
            template_span.end = inside.end;
            read_span.end = read_offset + inside.end - position;
            kept_count = ops->count;
        } else if (ops->count > 0) {
            vec_push(ops, op);
        }
        position = span.end;
        read_offset += (type != CIGAR_DEL) * get_op_length(op);
    }
    if (row->strand == STRAND_REVERSE)
        read_span = reverse_span(read_span, get_span_length(row->read_span));
    row->template_span = template_span;
    row->read_span =
        (Span){row->read_span.start + read_span.start, row->read_span.start + read_span.end};
    row->cigar = (CigarView){ops->items, kept_count, false, false};
}

static PileupRead get_pileup_read(const SeededReads *seeds, const ReadCache *cache, ReadId id)
{
    const Read *read = &seeds->reads->table.items[id];
    const Dna bases = get_cached_read(cache, read);
    const Span insert = get_read_stats(seeds, id)->insert;
    return (PileupRead){
        id,
        bases,
        get_confidence_bits(read, &bases),
        {insert.start + MAX_UNALIGNED_END, read->length - insert.end + MAX_UNALIGNED_END}};
}

static void build_template_pileup(const PileupRun *run, ReadInterval template, const Batch *batch,
                                  PileupThread *thread)
{
    const Overlapper *overlapper = run->overlapper;
    const Overlaps *overlaps = &batch->buffer.overlaps;
    const ReadCache *cache = batch->bases.targets;
    Pileup *pileup = &thread->corrector.pileup;
    begin_pileup(pileup, get_pileup_read(overlapper->seeds, cache, template.read), template.span);
    for (size_t i = 0; i < overlaps->records.count; i++) {
        const Overlap *overlap = &overlaps->records.items[i];
        RowAlignment row = {get_pileup_read(overlapper->seeds, cache, overlap->target),
                            overlap->strand,
                            overlap->query_span,
                            overlap->target_span,
                            get_overlap_cigar(overlaps, overlap, true),
                            false};
        if (row.template_span.start < template.span.start
            || row.template_span.end > template.span.end)
            clip_row(&row, template.span, &thread->clipped_ops);
        row.is_support = run->round->is_last
                         || !intersects_unexplained(run->round, overlap->target, row.read_span);
        if (row.cigar.count > 0)
            add_pileup_row(pileup, &row);
    }
    finish_pileup(pileup);
}

/* ---- Corrections */

static size_t get_record_size(const Correction *correction)
{
    return sizeof(StoredCorrection)
           + divide_round_up(correction->patch_size, sizeof(uint64_t)) * sizeof(uint64_t);
}

/* Writes `records` to `store`, and links each into the list of its read. */
static void store_records(CorrectionStore *store, ByteBuffer *records)
{
    if (records->count == 0)
        return;
    const Extent extent = allocate_extent(&store->bytes, records->count, false);
    pthread_mutex_lock(&store->lock);
    for (size_t offset = 0, size; offset < records->count; offset += size) {
        StoredCorrection *record = (StoredCorrection *)(records->items + offset);
        CorrectionLink *head = &store->lists[record->correction.read];
        size = get_record_size(&record->correction);
        record->next = *head;
        *head = (CorrectionLink){advance_extent(extent, offset), size};
    }
    pthread_mutex_unlock(&store->lock);
    store_extent(&store->bytes, extent, records->items, records->count);
}

/* Keeps the template's own correction, and those that explain an unexplained interval. */
static void keep_corrections(const PileupRun *run, PileupThread *thread)
{
    const Corrector *corrector = &thread->corrector;
    ByteBuffer *records = &thread->records;
    records->count = 0;
    for (size_t i = 0, offset = 0; i < corrector->corrections.count; i++) {
        const Correction *correction = &corrector->corrections.items[i];
        const ReadId read = correction->read;
        offset += correction->patch_size;
        if (read != correction->template_read
            && !intersects_unexplained(run->round, read, correction->explained))
            continue;
        vec_push(&thread->explained, (ReadInterval){read, correction->explained});
        if (read < run->shard.start || read >= run->shard.end)
            continue;
        const size_t size = get_record_size(correction);
        vec_reserve_more(records, size);
        StoredCorrection *record = memset(records->items + records->count, 0, size);
        record->correction = *correction;
        if (correction->patch_size > 0)
            memcpy(record + 1, corrector->patches.items + offset - correction->patch_size,
                   correction->patch_size);
        records->count += size;
    }
    store_records(run->store, records);
}

/* If the rows exceed the template's memory, they are divided into groups with separate pileups. */
static void correct_template(const PileupRun *run, ReadInterval template, Span pairs, Batch *batch)
{
    PileupThread *thread = &run->threads[batch->thread_index];
    select_rows(run, &batch->candidates, pairs, template.span, thread);
    uint64_t byte_count = 0;
    for (size_t i = 0; i < thread->rows.count; i++)
        byte_count += thread->rows.items[i].byte_count;
    const size_t group_count =
        MIN(divide_round_up(byte_count, get_max_pileup_bytes(run->overlapper, template.read)),
            thread->rows.count);
    for (size_t group = 0; group < group_count; group++) {
        align_rows(run->overlapper, template, group, group_count, batch, thread);
        build_template_pileup(run, template, batch, thread);
        correct_pileup(&thread->corrector, get_read_masks(run->overlapper->seeds, template.read));
        keep_corrections(run, thread);
    }
}

static void visit_templates(void *context, Batch *batch, ByteBuffer *)
{
    const PileupRun *run = context;
    const ReadIntervals *templates = &run->round->templates;
    const Candidates *candidates = &batch->candidates;
    for (Span pairs = {0, 0}; pairs.end < candidates->pairs.count; pairs.start = pairs.end) {
        const ReadId read = get_batch_query(&candidates->pairs.items[pairs.start]);
        while (pairs.end < candidates->pairs.count
               && get_batch_query(&candidates->pairs.items[pairs.end]) == read)
            pairs.end++;
        const Span range = find_read_intervals(templates, read);
        for (uint32_t i = range.start; i < range.end; i++)
            run->visit(run, templates->items[i], pairs, batch);
    }
}

bool correct_templates(const Overlapper *overlapper, const Round *round, Span shard,
                       CorrectionStore *store, ReadIntervals *explained, CorrectStats *stats,
                       Error *error)
{
    PileupRun run = {overlapper, round, shard, store, .visit = measure_densities};
    allocate(run.max_densities, get_read_count(overlapper->reads));
    allocate(run.threads, overlapper->plan.thread_count);
    for (uint32_t i = 0; i < overlapper->plan.thread_count; i++) {
        run.threads[i].corrector.pileup.simd = overlapper->runtime.simd;
        run.threads[i].corrector.has_qualities = overlapper->config->fastq;
    }
    const Pass pass = {.stage = "correct",
                       .target_ranks = overlapper->seeds->target_ranks,
                       .index_cache = round->index_cache,
                       .process_batch = visit_templates,
                       .context = &run};
    bool ok =
        round->templates_per_locus == 1 || round->is_last
        || run_interval_pass(overlapper, round, &round->templates, pass, &stats->search, error);
    run.visit = correct_template;
    ok = ok && run_interval_pass(overlapper, round, &round->templates, pass, &stats->search, error);
    for (uint32_t i = 0; i < overlapper->plan.thread_count; i++) {
        PileupThread *thread = &run.threads[i];
        vec_append(explained, thread->explained.items, thread->explained.count);
        add_phase_counts(&stats->phase, thread->corrector.phaser.counts);
        free_corrector(&thread->corrector);
        vecs_free(&thread->candidates.pairs, &thread->candidates.chains, &thread->candidates.hits);
        vecs_free(&thread->rows, &thread->chain_spans, &thread->read_ids, &thread->clipped_ops,
                  &thread->records, &thread->explained);
    }
    free(run.threads);
    free(run.max_densities);
    return ok;
}
