/* Seed rescue. All reads sample their partitions at one rate. A short or noisy read needs a higher
 * rate, so its additional keys go into a Bloom filter, and every read that has such a key also
 * makes it a seed. A few noisy reads thus do not raise the seed density of all others.
 *
 * Two very noisy reads may share no partition at all, so they also get dense seeds. */
#include <math.h>

#include "overlap/seed_stages.h"

constexpr uint32_t READS_PER_TASK = 16;
/* At two keys per word, the false positive rate is 1/250. The filter is limited to 1/16 of the size
 * of the packed bases. */
constexpr uint32_t KEYS_PER_FILTER_WORD = 2;
constexpr uint32_t MIN_BASES_PER_FILTER_WORD = 512;
constexpr size_t MAX_RESCUE_INTERVALS = 3;

typedef struct {
    Span span;
    uint32_t sample_rate;
} RescueInterval;

typedef struct {
    const Seeder *seeder;
    const Calibration *calibration;
    const ReadSet *reads;
    BloomFilter *keys;
} RescueState;

/* ---- Noisy reads */

/* A read at low depth shares few seeds too, but those are consecutive. */
static ReadKind classify_read(const Seeds *seeds, uint32_t sample_rate)
{
    uint32_t count = 0;
    uint32_t shared_count = 0;
    uint32_t consecutive_count = 0;
    bool was_shared = false;
    for (const Seed *seed = seeds->items; seed < seeds->items + seeds->count; seed++) {
        if (!is_regular_key(seed->key, sample_rate))
            continue;
        count++;
        shared_count += seed->count > 1;
        consecutive_count += was_shared & (seed->count > 1);
        was_shared = seed->count > 1;
    }
    if (count < MIN_CLASSIFIED_SEEDS || 2 * shared_count > count
        || 2 * consecutive_count > shared_count)
        return READ_TYPICAL;
    return shared_count > 0 ? READ_NOISY : READ_UNMATCHED;
}

static float get_interval_rate(const Calibration *calibration, uint32_t length, size_t solid_count)
{
    return get_required_sample_rate(calibration, (float)length / MAX((float)solid_count, 0.5F));
}

void measure_requirement(const Seeder *seeder, ReadId id, const Seeds *seeds)
{
    const Overlapper *overlapper = seeder->overlapper;
    const Calibration *calibration = &overlapper->calibration;
    const uint32_t sample_rate = calibration->partition.sample_rate;
    const uint32_t length = get_read_length(overlapper->reads, id);
    SeedRequirement *requirement = &seeder->requirements[id];
    /* In a noisy set, calibration has chosen dense seeds for all reads. */
    if (get_error_class(calibration->divergence) == ERROR_CLASS_LOW && !overlapper->config->primary
        && overlapper->config->radius == 0)
        requirement->kind = classify_read(seeds, sample_rate);
    if (requirement->kind == READ_TYPICAL && !expects_noisy_reads(calibration))
        return;
    /* In a deep set, several reads share each error. */
    const uint32_t min_solid_count = MAX(SOLID_COUNT, get_upper_quartile_count(seeds) / 4);
    uint32_t recent[DENSITY_RADIUS]; /* a ring buffer of the last solid seeds' positions */
    uint32_t start_length = 0;
    size_t solid_count = 0;
    for (const Seed *seed = seeds->items; seed < seeds->items + seeds->count; seed++) {
        if (seed->count < min_solid_count || !is_key_sampled(seed->key, sample_rate))
            continue;
        recent[solid_count++ % DENSITY_RADIUS] = get_seed_offset(seed->pos);
        start_length = solid_count == DENSITY_RADIUS ? get_seed_offset(seed->pos) : start_length;
    }
    requirement->miss_rate =
        expf(-(float)solid_count * (float)calibration->density.end_length / (float)length);
    const float overall = get_interval_rate(calibration, length, solid_count);
    requirement->start_rate = requirement->overall_rate = requirement->end_rate = overall;
    if (solid_count > DENSITY_RADIUS) {
        const uint32_t end_length = length - recent[solid_count % DENSITY_RADIUS];
        requirement->start_rate =
            MAX(overall, get_interval_rate(calibration, start_length, DENSITY_RADIUS));
        requirement->end_rate =
            MAX(overall, get_interval_rate(calibration, end_length, DENSITY_RADIUS));
    }
}

bool select_noisy_reads(const Seeder *seeder)
{
    const ReadSet *reads = seeder->overlapper->reads;
    const uint32_t count = get_read_count(reads);
    uint64_t bases[READ_KIND_COUNT] = {};
    double lost_reads = 0;
    double lost_bases = 0;
    for (ReadId id = 0; id < count; id++) {
        const SeedRequirement *read = &seeder->requirements[id];
        const double miss_rate = read->kind == READ_NOISY ? read->miss_rate : 0;
        bases[read->kind] += read->overall_rate > SAMPLE_RATE_ALL ? get_read_length(reads, id) : 0;
        lost_reads += miss_rate;
        lost_bases += miss_rate * get_read_length(reads, id);
    }
    const bool is_dense[READ_KIND_COUNT] = {
        [READ_NOISY] = bases[READ_NOISY] <= MAX_DENSE_BASES,
        [READ_UNMATCHED] = bases[READ_NOISY] + bases[READ_UNMATCHED] <= MAX_DENSE_BASES};
    for (SeedRequirement *read = seeder->requirements; read < seeder->requirements + count; read++)
        read->needs_dense_seeds = is_dense[read->kind] && read->overall_rate > SAMPLE_RATE_ALL;
    return lost_reads > max_noisy_read_loss * count
           || lost_bases > max_noisy_read_loss * (double)reads->base_count;
}

/* ---- The preliminary count */

static uint64_t get_sequence_length(const void *context, uint32_t id)
{
    return get_read_length(((const Seeder *)context)->overlapper->reads, id);
}

static void append_sampled_seeds(void *context, uint32_t id, uint32_t thread, Seeds *seeds)
{
    const Seeder *seeder = context;
    const Overlapper *overlapper = seeder->overlapper;
    partition_read(overlapper->runtime.simd, overlapper->reads, id,
                   &overlapper->calibration.partition, &seeder->buffers[thread].partition, seeds);
}

static void measure_and_discard_seeds(void *context, uint32_t id, uint32_t, Seeds *seeds)
{
    measure_requirement(context, id, seeds);
    seeds->count = 0;
}

void measure_all_requirements(const Seeder *seeder)
{
    const ReadSet *reads = seeder->overlapper->reads;
    const SeedingBudget budget = seeder->budget;
    Seeder context = *seeder;
    Runtime runtime = seeder->overlapper->runtime;
    runtime.observer = (ProgressObserver){};
    const SeedSequences sequences = {get_read_count(reads), get_sequence_length,
                                     append_sampled_seeds, &context};
    SeedTable table;
    init_seed_table(&table, budget.table_bytes, reads->spill_store->directory);
    fill_seed_table(&table, &runtime, sequences);
    const uint64_t memory =
        budget.total_bytes - MIN(table.spill_store.resident_bytes, budget.total_bytes);
    count_seed_keys(&table, &runtime, memory);
    filter_seed_table(&table, &runtime, measure_and_discard_seeds, &context);
    free_seed_table(&table);
}

/* ---- The rescued keys */

/* Writes the intervals of read `id` that need more than the set's sample rate, and returns their
 * number. If the maximum rate gives too few hits at the ends, the end intervals are lengthened. */
static size_t list_rescue_intervals(const RescueState *state, ReadId id,
                                    RescueInterval intervals[MAX_RESCUE_INTERVALS])
{
    const SeedDensity *density = &state->calibration->density;
    const uint32_t set_rate = state->calibration->partition.sample_rate;
    const uint32_t length = get_read_length(state->reads, id);
    if (length < MIN_USABLE_BASES)
        return 0;
    const SeedRequirement rates = state->seeder->requirements[id];
    const float max_rate =
        rates.kind == READ_NOISY ? SAMPLE_RATE_ALL : (float)MAX(density->max_sample_rate, set_rate);
    const uint32_t end_length = (uint32_t)MIN(
        (double)density->end_length * MAX(rates.overall_rate / max_rate, 1), (double)length);
    const uint32_t start_rate = (uint32_t)MIN(rates.start_rate, max_rate);
    const uint32_t end_rate = (uint32_t)MIN(rates.end_rate, max_rate);
    if (length < MAX(2 * end_length, SHORT_READ_LENGTH)) {
        const uint32_t rate = MAX(set_rate, MAX(start_rate, end_rate));
        intervals[0] = (RescueInterval){{0, length}, get_read_sample_rate(rate, length)};
        return intervals[0].sample_rate > set_rate;
    }
    const RescueInterval candidates[MAX_RESCUE_INTERVALS] = {
        {{0, end_length}, start_rate},
        {{0, length}, (uint32_t)MIN(rates.overall_rate * density->interior_fraction, max_rate)},
        {{length - end_length, length}, end_rate}};
    size_t count = 0;
    for (size_t i = 0; i < MAX_RESCUE_INTERVALS; i++) {
        intervals[count] = candidates[i];
        count += candidates[i].sample_rate > set_rate;
    }
    return count;
}

static void add_interval_keys(const RescueState *state, const Dna *dna, RescueInterval interval,
                              SeedingBuffer *buffer)
{
    DnaPartitionParams partition = state->calibration->partition;
    partition.sample_rate = interval.sample_rate;
    Seeds *seeds = &buffer->seeds;
    seeds->count = 0;
    partition_dna_span(state->seeder->overlapper->runtime.simd, &partition, dna, interval.span,
                       &buffer->partition.scratch, seeds);
    for (const Seed *seed = seeds->items; seed < seeds->items + seeds->count; seed++) {
        if (!is_key_sampled(seed->key, state->calibration->partition.sample_rate))
            add_bloom_key(state->keys, get_key_high_word(seed->key), seed->key);
    }
}

static void add_rescued_keys_task(void *context, size_t task, uint32_t thread)
{
    const RescueState *state = context;
    SeedingBuffer *buffer = &state->seeder->buffers[thread];
    const ReadId first = (ReadId)task * READS_PER_TASK;
    for (ReadId id = first; id < MIN(first + READS_PER_TASK, get_read_count(state->reads)); id++) {
        RescueInterval intervals[MAX_RESCUE_INTERVALS];
        const size_t count = list_rescue_intervals(state, id, intervals);
        if (count == 0)
            continue;
        const Dna dna = load_read_bases(state->reads, id, &buffer->partition.bases);
        for (size_t i = 0; i < count; i++)
            add_interval_keys(state, &dna, intervals[i], buffer);
    }
}

void collect_rescued_keys(const Seeder *seeder, BloomFilter *keys)
{
    const ReadSet *reads = seeder->overlapper->reads;
    const DnaPartitionParams *partition = &seeder->overlapper->calibration.partition;
    RescueState state = {seeder, &seeder->overlapper->calibration, reads, keys};
    *keys = (BloomFilter){};
    double key_count = 0;
    for (ReadId id = 0; id < get_read_count(reads); id++) {
        RescueInterval intervals[MAX_RESCUE_INTERVALS];
        for (size_t i = list_rescue_intervals(&state, id, intervals); i-- > 0;)
            key_count += get_span_length(intervals[i].span) * get_seed_density(partition)
                         * (intervals[i].sample_rate - partition->sample_rate)
                         / partition->sample_rate;
    }
    if (key_count <= 0)
        return;
    init_bloom_filter(keys, MIN((uint64_t)key_count / KEYS_PER_FILTER_WORD,
                                reads->base_count / MIN_BASES_PER_FILTER_WORD));
    parallel_for(&seeder->overlapper->runtime.threads,
                 divide_round_up(get_read_count(reads), READS_PER_TASK), add_rescued_keys_task,
                 &state);
}
