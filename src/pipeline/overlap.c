/* The driver of `overlap`: phases and ranks the overlaps of each batch, and writes them as PAF. */
#include <stdatomic.h>

#include "align/refine.h"
#include "pipeline/passes.h"

/* For the output size estimate: the mean bytes of a record without its names, and of ten CIGAR
 * operations. */
constexpr uint64_t MEAN_RECORD_BYTES = 76;
constexpr uint64_t MEAN_BYTES_PER_TEN_OPS = 24;
/* A read with under 1/8 of the expected seeds is one short tandem repeat, or mostly N. */
constexpr double LOW_COMPLEXITY_SEED_DIVISOR = 8;

/* The scratch and the counts of one thread. */
typedef struct {
    alignas(CACHE_LINE) VEC(PhaseTags) phase_tags; /* for each overlap of the batch */
    Phaser phaser;
    Pileup pileup;
    MapqBuffer mapq;
    uint64_t overlap_count;
    uint64_t phase_calls[PHASE_CALL_COUNT];
} PafWriter;

typedef struct {
    const Overlapper *overlapper;
    PafWriter *writers;       /* for each thread */
    atomic_bool *has_overlap; /* for each read */
} OverlapRun;

/* --phase needs complete pileups, so it also aligns the pairs that the other read reports. */
static bool is_reported_by_query(const Overlapper *overlapper, const Overlap *overlap)
{
    const Config *config = overlapper->config;
    return config->phase == PHASE_OFF
           || is_pair_assigned_to_query(get_output_pair_rule(config), overlapper->reads,
                                        overlap->query, overlap->target, !overlap->is_swapped);
}

/* Returns `overlap` with the query and target of its PAF record. */
static Overlap orient_for_output(const Overlapper *overlapper, const Overlap *overlap)
{
    return overlapper->config->group_by_target ? swap_overlap(*overlap, 0) : *overlap;
}

/* Appends the CIGAR of the PAF record of `overlap` to `ops`. */
static void append_paf_cigar(const Overlapper *overlapper, PairCaches bases,
                             const Overlaps *overlaps, const Overlap *overlap,
                             RefineScratch *refine, Cigar *ops)
{
    const Read *table = overlapper->reads->table.items;
    const Overlap oriented = orient_for_output(overlapper, overlap);
    if (overlapper->config->group_by_target)
        bases = (PairCaches){bases.targets, bases.queries};
    const Dna query = get_cached_read(bases.queries, &table[oriented.query]);
    const Dna target = get_cached_read(bases.targets, &table[oriented.target]);
    const SliceAlignment alignment = {get_overlap_cigar(overlaps, &oriented, false),
                                      get_overlap_slice(&oriented, &query, oriented.query_span),
                                      {&target, STRAND_FORWARD, oriented.target_span.start,
                                       get_span_length(oriented.target_span)}};
    /* Only = and X, and minimap2's scores, need the positions of mismatches. */
    const bool keeps_mismatches =
        overlapper->config->cigar == CIGAR_EQX || overlapper->config->minimap2_mode;
    left_align_indels(overlapper->runtime.simd, &alignment, keeps_mismatches, refine, ops);
}

void prepare_paf_records(const Overlapper *overlapper, PairCaches bases, Overlaps *overlaps,
                         Cigar *scratch, RefineScratch *refine)
{
    uint64_t record_count = 0;
    scratch->count = 0;
    for (size_t i = 0; i < overlaps->records.count; i++) {
        Overlap *overlap = &overlaps->records.items[i];
        const uint32_t start = (uint32_t)scratch->count;
        const bool is_reported = is_reported_by_query(overlapper, overlap);
        if (is_reported && overlapper->config->cigar != CIGAR_NONE)
            append_paf_cigar(overlapper, bases, overlaps, overlap, refine, scratch);
        overlap->cigar = (Span){start, (uint32_t)scratch->count};
        record_count += is_reported;
    }
    swap_cigars(&overlaps->cigar_ops, scratch);
    const NameSet *names = overlapper->reads->names;
    const uint64_t name_bytes = 2 * names->bytes.count / MAX(get_name_count(names), 1);
    report_output_bytes(&overlapper->runtime,
                        record_count * (MEAN_RECORD_BYTES + name_bytes)
                            + overlaps->cigar_ops.count * MEAN_BYTES_PER_TEN_OPS / 10);
}

static void explain_phase_call(Explanation *explanation, const Overlap *overlap, PhaseTags tags)
{
    static const char *const descriptions[PHASE_CALL_COUNT] = {
        "Their phase is unknown", "They are of the same haplotype",
        "They are of different haplotypes, strains or copies of a repeat (--phase)"};
    if (is_explained(explanation, overlap->query, overlap->target))
        append_explanation(
            explanation,
            "Phase: the reads differ at %u of the %u informative sites of an overlap. %s.",
            tags.differing_count, tags.site_count, descriptions[tags.call]);
}

/* Sets `writer->phase_tags` from the pileup of each query of `batch`. */
static void phase_batch(const Overlapper *overlapper, const Batch *batch, PafWriter *writer)
{
    const Overlaps *overlaps = &batch->buffer.overlaps;
    const size_t count = overlaps->records.count;
    Pileup *pileup = &writer->pileup;
    pileup->simd = overlapper->runtime.simd;
    vec_resize(&writer->phase_tags, count);
    PhaseTags *tags = memset(writer->phase_tags.items, 0, count * sizeof *tags);
    for (Span range = {0, 0}; range.end < count;) {
        const ReadId query = overlaps->records.items[range.end].query;
        range = find_query_overlaps(overlaps, query, range.end);
        build_pileup(pileup, overlapper->reads, batch->bases, query, overlaps, range);
        const ErrorModel model = estimate_error_model(pileup);
        phase_pileup(&writer->phaser, pileup, &model);
        for (size_t row = 0; row < pileup->rows.count; row++) {
            const uint32_t i = range.start + pileup->rows.items[row].overlap_index;
            tags[i] = get_phase_tags(&writer->phaser, row);
            explain_phase_call(overlapper->explanation, &overlaps->records.items[i], tags[i]);
        }
    }
}

/* Returns false if --phase, --primary or -s drops `overlap`. */
static bool passes_output_filters(const Overlapper *overlapper, const Overlap *overlap,
                                  const PafOverlap *record, PhaseCall call)
{
    const uint32_t min_score = overlapper->config->min_peak_score;
    const char *reason = nullptr;
    if (call == PHASE_DIFFERENT && overlapper->config->phase == PHASE_FILTER)
        reason = "it joins two haplotypes (--phase)";
    else if (overlap->mapq == NOT_PRIMARY)
        reason = "this interval of the query has a better mapping (--primary)";
    else if (min_score > 0 && record->cigar_op_count > 0 && compute_peak_score(record) < min_score)
        reason = "its peak alignment score is too low (-s)";
    if (reason != nullptr)
        explain_overlap(overlapper->explanation, overlap, reason);
    return reason == nullptr;
}

static void mark_overlapped(atomic_bool *has_overlap)
{
    /* An unconditional store would invalidate the cache line in the other threads each time. */
    if (!atomic_load_explicit(has_overlap, memory_order_relaxed))
        atomic_store_explicit(has_overlap, true, memory_order_relaxed);
}

/* A target's name costs two dependent cache misses. A read's id usually equals its name id, so the
 * name's entry can be prefetched without waiting for the read's. */
static void prefetch_targets(const OverlapRun *run, const Overlap *overlaps, size_t count)
{
    const ReadSet *reads = run->overlapper->reads;
    for (size_t i = 0; i < count; i++) {
        prefetch_offset(&run->has_overlap[overlaps[i].target], 0);
        prefetch_offset(&reads->table.items[overlaps[i].target], 0);
        prefetch_offset(reads->names->ends.items, (int64_t)(overlaps[i].target * sizeof(uint64_t)));
    }
    for (size_t i = 0; i < count; i++)
        prefetch_offset(get_read_name(reads, overlaps[i].target).start, 0);
}

static PafOverlap make_paf_record(const Overlapper *overlapper, const Overlaps *overlaps,
                                  Overlap overlap, const PhaseTags *tags)
{
    const Config *config = overlapper->config;
    const ReadSet *reads = overlapper->reads;
    const uint32_t op_count = get_span_length(overlap.cigar);
    return (PafOverlap){.query = {get_read_name(reads, overlap.query),
                                  get_read_length(reads, overlap.query), overlap.query_span},
                        .target = {get_read_name(reads, overlap.target),
                                   get_read_length(reads, overlap.target), overlap.target_span},
                        .strand = overlap.strand,
                        .edit_count = overlap.edits,
                        .is_estimate = config->align_mode == ALIGN_ENDS,
                        .is_primary = config->primary && overlap.mapq != SECONDARY,
                        .mapping_quality = overlap.mapq != SECONDARY ? overlap.mapq : 0,
                        .hit_count = overlap.hit_count,
                        .phase = tags,
                        .scoring = config->minimap2_mode ? &config->scoring : nullptr,
                        .cigar_ops = op_count > 0 ? overlaps->cigar_ops.items + overlap.cigar.start
                                                  : nullptr,
                        .cigar_op_count = op_count};
}

static void write_overlaps(const OverlapRun *run, const Overlaps *overlaps, PafWriter *writer,
                           ByteBuffer *text)
{
    const Overlapper *overlapper = run->overlapper;
    for (size_t i = 0; i < overlaps->records.count; i++) {
        const Overlap *overlap = &overlaps->records.items[i];
        if (i % PREFETCH_BURST == 0)
            prefetch_targets(run, overlap, MIN(PREFETCH_BURST, overlaps->records.count - i));
        if (!is_reported_by_query(overlapper, overlap)
            || (overlapper->explanation != nullptr
                && !is_explained(overlapper->explanation, overlap->query, overlap->target)))
            continue;
        const PhaseTags *tags =
            overlapper->config->phase != PHASE_OFF ? &writer->phase_tags.items[i] : nullptr;
        const PhaseCall call = tags != nullptr ? tags->call : PHASE_UNKNOWN;
        writer->phase_calls[call]++;
        const PafOverlap record =
            make_paf_record(overlapper, overlaps, orient_for_output(overlapper, overlap), tags);
        if (!passes_output_filters(overlapper, overlap, &record, call))
            continue;
        if (overlap->query != overlap->target) {
            mark_overlapped(&run->has_overlap[overlap->query]);
            mark_overlapped(&run->has_overlap[overlap->target]);
        }
        append_paf_record(text, &record, overlapper->config->cigar);
        writer->overlap_count++;
    }
}

static void write_batch(void *context, Batch *batch, ByteBuffer *text)
{
    const OverlapRun *run = context;
    const Overlapper *overlapper = run->overlapper;
    PafWriter *writer = &run->writers[batch->thread_index];
    Overlaps *overlaps = &batch->buffer.overlaps;
    if (overlapper->config->phase != PHASE_OFF) {
        phase_batch(overlapper, batch, writer);
        prepare_paf_records(overlapper, batch->bases, overlaps, &batch->cigar_ops,
                            &batch->buffer.alignment.refine);
    }
    if (overlapper->config->primary)
        assign_mapping_qualities(&writer->mapq, overlapper->config->secondary, overlaps);
    write_overlaps(run, overlaps, writer, text);
    if (overlapper->explanation != nullptr)
        prepend_explanation(overlapper, text);
}

static UnmatchedReason get_unmatched_reason(const Overlapper *overlapper, ReadId read)
{
    const uint32_t length = get_read_length(overlapper->reads, read);
    if (length < get_min_output_length(overlapper->config, length))
        return UNMATCHED_TOO_SHORT;
    const double expected_seeds = length * get_seed_density(&overlapper->calibration.partition);
    return LOW_COMPLEXITY_SEED_DIVISOR * overlapper->seeds->profiles[read].seed_count
                   < expected_seeds
               ? UNMATCHED_LOW_COMPLEXITY
               : UNMATCHED_NO_TARGET;
}

/* Adds the counts of `writer` to `stats`, and frees it. */
static void finish_paf_writer(PafWriter *writer, OverlapStats *stats)
{
    stats->overlap_count += writer->overlap_count;
    for (PhaseCall call = 0; call < PHASE_CALL_COUNT; call++)
        stats->phase_calls[call] += writer->phase_calls[call];
    add_phase_counts(&stats->phase, writer->phaser.counts);
    vec_free(&writer->phase_tags);
    free_phaser(&writer->phaser);
    free_pileup(&writer->pileup);
    free_mapq_buffer(&writer->mapq);
}

[[nodiscard]] static bool run_overlap_pass(const Overlapper *overlapper, Output *output,
                                           OverlapStats *stats, Error *error)
{
    const Explanation *explanation = overlapper->explanation;
    const uint32_t read_count = get_read_count(overlapper->reads);
    OverlapRun run = {.overlapper = overlapper};
    allocate(run.writers, overlapper->plan.thread_count);
    allocate(run.has_overlap, read_count);
    const Pass pass = {.stage = "overlap",
                       .kind =
                           overlapper->config->phase != PHASE_OFF ? PASS_PILEUPS : PASS_OVERLAPS,
                       .queries = explanation != nullptr
                                      ? (Span){explanation->query, explanation->query + 1}
                                      : get_shard_queries(overlapper, overlapper->config->shard),
                       .target_ranks = overlapper->seeds->target_ranks,
                       .process_batch = write_batch,
                       .context = &run,
                       .output = output};
    const bool ok = run_pass(overlapper, &pass, &stats->search, error);
    stats->search.query_count = get_span_length(pass.queries);
    add_seeding_stats(overlapper, &stats->search);
    for (ReadId read = 0; read < read_count; read++)
        stats->unmatched_reads[get_unmatched_reason(overlapper, read)] += !run.has_overlap[read];
    for (uint32_t i = 0; i < overlapper->plan.thread_count; i++)
        finish_paf_writer(&run.writers[i], stats);
    free(run.writers);
    free(run.has_overlap);
    return ok;
}

bool run_overlap(const Overlapper *calibrated, Output *output, OverlapStats *stats, Error *error)
{
    Overlapper overlapper = *calibrated;
    SeededReads seeds = {};
    TargetSelection selection = {};
    *stats = (OverlapStats){};
    const bool is_prepared = prepare_search(&overlapper, &seeds, &selection, error);
    if (is_prepared && overlapper.explanation != nullptr)
        explain_seeds(&overlapper);
    const bool ok = is_prepared && run_overlap_pass(&overlapper, output, stats, error);
    free_search_data(&seeds, &selection);
    return ok;
}
