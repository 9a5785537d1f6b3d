#include "pipeline/passes.h"

#include "util/hash.h"

/* The reads of a bacterium overlap in a sample of this size; for a larger genome it grows. */
constexpr double INITIAL_SAMPLE_BASES = 2000000;
/* The sample starts with at most 1/12 of the bases, and grows to at most twice that. */
constexpr double SAMPLE_DIVISOR = 12;
/* A sample without overlaps does not predict the required size, so it grows in bounded steps. */
constexpr double MAX_SAMPLE_GROWTH = 4;
/* With fewer complete overlaps than this, all overlaps of the sample are measured. */
constexpr size_t MIN_COMPLETE_OVERLAPS = 10;
/* With more targets per query, one deep molecule would dominate the sample. */
constexpr size_t MAX_SAMPLED_TARGETS = 4;
/* At this depth, three quarters of the queries have that many targets that sort after them. */
constexpr uint32_t MIN_DEEP_SAMPLE_DEPTH = 4 * MAX_SAMPLED_TARGETS;
/* With small slices, a deep query stops chaining soon after it has found those targets. */
constexpr uint64_t SAMPLE_SLICE_HITS = 8 * 1024;

typedef struct {
    const Overlapper *overlapper; /* of the complete read set */
    SampleStats stats;
    uint32_t long_overlap; /* LONG_OVERLAP, or less if the reads are short */

    ReadSet sample;
    SpillStore spill_store; /* adjacent copies of the sampled reads that are not in memory */
    SeededReads seeds;      /* of the sample */
    const Overlapper *sample_overlapper; /* during its pass */
    Measurements *thread_measurements;
} Calibrator;

static uint32_t count_usable_bases(const Read *read)
{
    const uint32_t count = read->length - read->ambiguous_count;
    return count >= MIN_USABLE_BASES ? count : 0;
}

[[nodiscard]] static bool add_sampled_read(Calibrator *calibrator, ReadId id, ByteBuffer *buffer,
                                           uint64_t *gc_count, Error *error)
{
    const ReadSet *reads = calibrator->overlapper->reads;
    SpillStore *store = &calibrator->spill_store;
    Read read = reads->table.items[id];
    read.roles = ROLE_BOTH;
    const Dna dna = load_read_bases(reads, id, buffer);
    *gc_count += count_plane_bits(&dna, PLANE_LOW);
    const size_t size = get_packed_read_size(&read);
    if (read.packed.memory == nullptr)
        read.packed = add_extent(store, dna.packed, size);
    return add_read(&calibrator->sample, &read, error);
}

/* Replaces the sample by `fraction` of the reads, and measures its GC content. */
[[nodiscard]] static bool select_sample(Calibrator *calibrator, double fraction, Error *error)
{
    const ReadSet *reads = calibrator->overlapper->reads;
    ReadSet *sample = &calibrator->sample;
    sample->table.count = sample->base_count = sample->query_count = 0;
    free_spill_store(&calibrator->spill_store);
    ByteBuffer buffer = {};
    uint64_t gc_count = 0;
    uint64_t base_count = 0;
    bool ok = true;
    for (ReadId id = 0; ok && id < get_read_count(reads); id++) {
        const StringView name = get_read_name(reads, id);
        const uint32_t usable_count = count_usable_bases(&reads->table.items[id]);
        if (usable_count > 0
            && (uint32_t)hash_bytes(name.start, name.length, 0) <= fraction * UINT32_MAX) {
            ok = add_sampled_read(calibrator, id, &buffer, &gc_count, error);
            base_count += usable_count;
        }
    }
    vec_free(&buffer);
    calibrator->stats.gc_fraction = base_count == 0 ? 0.5 : (double)gc_count / (double)base_count;
    return ok;
}

/* The satellite arrays of all chromosomes are similar. In a sparse sample of a large genome, their
 * reads therefore overlap far more often than true neighbours do, and would be measured as very
 * noisy. They are skipped unless they are the majority, as in a set of concatemers. */
static bool are_arrays_a_minority(const SeededReads *seeds)
{
    uint32_t count = 0;
    for (ReadId id = 0; id < get_read_count(seeds->reads); id++)
        count += seeds->profiles[id].is_self_repetitive;
    return count < get_read_count(seeds->reads) / 2;
}

static bool is_measurable_pair(const void *context, const Candidates *candidates,
                               const CandidatePair *pair)
{
    const Calibrator *calibrator = context;
    const Region region =
        get_chain_region(candidates, &candidates->chains.items[pair->chain_start]);
    return get_span_length(region.query) >= calibrator->long_overlap / 2;
}

static void measure_batch(void *context, Batch *batch, ByteBuffer *)
{
    const Calibrator *calibrator = context;
    const ReadSet *reads = &calibrator->sample;
    align_batch(calibrator->sample_overlapper, batch);
    for (size_t i = 0; i < batch->buffer.overlaps.records.count; i++) {
        const Overlap *overlap = &batch->buffer.overlaps.records.items[i];
        const uint32_t length =
            MIN(get_span_length(overlap->query_span), get_span_length(overlap->target_span));
        if (length < calibrator->long_overlap / 2)
            continue;
        const bool is_complete =
            length >= calibrator->long_overlap
            && is_proper_overlap(overlap, get_read_length(reads, overlap->query),
                                 get_read_length(reads, overlap->target));
        const Measurement measurement = {overlap->query, overlap->target, is_complete,
                                         (float)get_overlap_divergence(overlap)};
        vec_push(&calibrator->thread_measurements[batch->thread_index], measurement);
    }
}

[[nodiscard]] static bool run_sample_pass(Calibrator *calibrator, const Overlapper *overlapper,
                                          Error *error)
{
    SeededReads *seeds = &calibrator->seeds;
    const uint32_t read_count = get_read_count(overlapper->reads);
    const bool skips_arrays = are_arrays_a_minority(seeds);
    Span *bounds;
    allocate(bounds, read_count);
    for (ReadId id = 0; id < read_count; id++) {
        if (skips_arrays && seeds->profiles[id].is_self_repetitive)
            seeds->target_ranks[id] = NO_LABEL;
        else
            bounds[id] = (Span){0, get_read_length(overlapper->reads, id)};
    }
    const Pass pass = {.kind = PASS_CANDIDATES,
                       .queries = {0, read_count},
                       .query_bounds = bounds,
                       .target_ranks = seeds->target_ranks,
                       .filter = is_measurable_pair,
                       .max_pairs = MAX_SAMPLED_TARGETS,
                       .process_batch = measure_batch,
                       .context = calibrator};
    calibrator->sample_overlapper = overlapper;
    const bool ok = run_pass(overlapper, &pass, &(SearchStats){}, error);
    calibrator->sample_overlapper = nullptr;
    free(bounds);
    return ok;
}

[[nodiscard]] static bool overlap_sample(Calibrator *calibrator, Error *error)
{
    const Overlapper *parent = calibrator->overlapper;
    Config config = get_default_config();
    config.min_overlap = 0;
    config.best_only = true;
    config.seed = parent->config->seed;
    config.temporary_directory = parent->config->temporary_directory;
    resolve_overlap_config(&config);
    Overlapper overlapper = {.config = &config,
                             .calibration = select_sample_calibration(&calibrator->stats, &config),
                             .plan = parent->plan,
                             /* Without the observer, since calibration is one stage. */
                             .runtime = {parent->runtime.threads, parent->runtime.simd, {}},
                             .reads = &calibrator->sample,
                             .seeds = &calibrator->seeds};
    const uint64_t total_bytes = parent->plan.block_bytes;
    const SeedingBudget budget = {.table_bytes = total_bytes / 3, .total_bytes = total_bytes};
    overlapper.plan.block_bytes = total_bytes / 2;
    overlapper.plan.slice_hits = SAMPLE_SLICE_HITS;
    seed_reads(&overlapper, budget, &calibrator->seeds);
    const bool ok = run_sample_pass(calibrator, &overlapper, error);
    free_seeded_reads(&calibrator->seeds);
    return ok;
}

static void keep_complete_overlaps(Measurements *measurements, bool has_all_reads)
{
    size_t count = 0;
    for (size_t i = 0; i < measurements->count; i++)
        count += measurements->items[i].is_complete;
    if (has_all_reads && count < MIN_COMPLETE_OVERLAPS)
        return;
    count = 0;
    for (size_t i = 0; i < measurements->count; i++) {
        measurements->items[count] = measurements->items[i];
        count += measurements->items[i].is_complete;
    }
    measurements->count = count;
}

static int compare_divergences(const void *first, const void *second)
{
    const Measurement *a = first;
    const Measurement *b = second;
    return COMPARE(a->divergence, b->divergence);
}

void filter_measurements(Measurements *measurements, uint32_t read_count, bool has_all_reads,
                         Divergences *divergences)
{
    keep_complete_overlaps(measurements, has_all_reads);
    vec_sort(measurements, compare_divergences);
    float *min_divergences; /* for each read */
    allocate(min_divergences, read_count);
    for (size_t i = measurements->count; i-- > 0;) {
        const Measurement overlap = measurements->items[i];
        min_divergences[overlap.query] = min_divergences[overlap.target] = overlap.divergence;
    }
    divergences->count = 0;
    for (size_t i = 0; i < measurements->count; i++) {
        const Measurement overlap = measurements->items[i];
        /* A read differs from any other by at least its error rate, so the divergence of a true
         * overlap is at most the sum of its two reads' minimum divergences. */
        if (overlap.divergence <= min_divergences[overlap.query] + min_divergences[overlap.target])
            vec_push(divergences, overlap.divergence);
    }
    free(min_divergences);
}

/* Sets `divergences` from a sample of `fraction` of the reads. */
[[nodiscard]] static bool measure_sample(Calibrator *calibrator, double fraction,
                                         Divergences *divergences, Error *error)
{
    const bool ok = select_sample(calibrator, fraction, error) && overlap_sample(calibrator, error);
    Measurements merged = {};
    for (uint32_t i = 0; i < calibrator->overlapper->plan.thread_count; i++) {
        Measurements *measurements = &calibrator->thread_measurements[i];
        vec_append(&merged, measurements->items, measurements->count);
        vec_free(measurements);
    }
    filter_measurements(&merged, get_read_count(&calibrator->sample), fraction >= 1, divergences);
    vec_free(&merged);
    return ok;
}

/* The genome size is unknown, so the sample grows until it has sufficient overlaps, whose count is
 * quadratic in its size. Beyond `max_fraction` it would cost more time than calibration saves. */
[[nodiscard]] static bool measure_divergences(Calibrator *calibrator, Divergences *divergences,
                                              Error *error)
{
    const double base_count = (double)MAX(calibrator->stats.base_count, 1);
    const double max_fraction = CLAMP(INITIAL_SAMPLE_BASES / base_count, 2 / SAMPLE_DIVISOR, 1);
    const double initial_bases =
        CLAMP(base_count / SAMPLE_DIVISOR, INITIAL_SAMPLE_BASES / 8, INITIAL_SAMPLE_BASES);
    for (double fraction = MIN(initial_bases / base_count, 1);;) {
        if (!measure_sample(calibrator, fraction, divergences, error))
            return false;
        const double shortfall = TARGET_SAMPLED_OVERLAPS / (double)MAX(divergences->count, 1);
        /* A small set may be sampled completely, unless it is deep: each query then has its targets
         * already, and a larger sample adds overlaps linearly at quadratic cost. */
        const bool is_deep = calibrator->seeds.set.depth >= MIN_DEEP_SAMPLE_DEPTH;
        if (shortfall <= 1.5 || fraction >= (is_deep ? 2 / SAMPLE_DIVISOR : max_fraction))
            return true;
        fraction = MIN(fraction * CLAMP(sqrt(shortfall), 2, MAX_SAMPLE_GROWTH), max_fraction);
    }
}

/* Returns the fields of SampleStats that depend only on the read table. */
static SampleStats count_read_bases(const ReadSet *reads)
{
    SampleStats stats = {};
    uint32_t usable_read_count = 0;
    for (ReadId id = 0; id < get_read_count(reads); id++) {
        const Read *read = &reads->table.items[id];
        stats.base_count += count_usable_bases(read);
        stats.target_base_count += read->roles & ROLE_TARGET ? read->length : 0;
        stats.amplicon_base_count += is_gene_length(read->length) ? read->length : 0;
        usable_read_count += count_usable_bases(read) > 0;
    }
    stats.mean_length = (uint32_t)(stats.base_count / MAX(usable_read_count, 1));
    return stats;
}

bool calibrate_reads(Overlapper *overlapper, Error *error)
{
    MemoryPlan plan;
    if (!plan_calibration(overlapper, &plan, error))
        return false;
    *overlapper = apply_plan(*overlapper, plan);
    begin_stage(&overlapper->runtime, "calibrate", 0);
    Calibrator calibrator = {.overlapper = overlapper,
                             .stats = count_read_bases(overlapper->reads)};
    calibrator.long_overlap = MIN(calibrator.stats.mean_length / 2, LONG_OVERLAP);
    init_spill_store(&calibrator.spill_store, 0, overlapper->config->temporary_directory);
    calibrator.sample =
        (ReadSet){.names = overlapper->reads->names, .spill_store = &calibrator.spill_store};
    allocate(calibrator.thread_measurements, plan.thread_count);
    Divergences divergences = {};
    const bool ok = measure_divergences(&calibrator, &divergences, error);
    calibrator.stats.divergences = divergences.items;
    calibrator.stats.overlap_count = divergences.count;
    if (ok)
        overlapper->calibration = select_calibration(&calibrator.stats, overlapper->config);
    vecs_free(&divergences, &calibrator.sample.table);
    free_spill_store(&calibrator.spill_store);
    free(calibrator.thread_measurements);
    return ok;
}
