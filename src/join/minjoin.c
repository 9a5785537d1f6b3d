/* MinJoin, the paper's algorithm: partition each string at the local minima of a q-gram hash.
 * Strings that share a partition and pass the length and position filters are candidates. */
#include <math.h>

#include "join/search.h"

constexpr uint32_t PARTITIONS_PER_EDIT = 4; /* a partition and its flanks fit between two edits */
constexpr uint32_t SAMPLED_PARTITIONS = 64; /* per string; more would hardly lower the miss rate */
/* Below either of these, METHOD_SEGMENTS was measured to be faster. */
constexpr uint32_t MIN_CHARS_PER_EDIT = 24;
constexpr uint32_t MIN_MINJOIN_DISTANCE = 12;
constexpr uint32_t MAX_PADDED_LENGTH = 32; /* to which short partitions are extended */
/* If 14 partitions survive on average, none does with a probability of e^-14, under 10^-6. */
constexpr double MIN_SURVIVORS = 14;
/* Each 3 further expected survivors raise `min_bins` by one, up to 6. */
constexpr double SURVIVORS_PER_BIN = 3;
constexpr double MAX_REQUIRED_BINS = 6;

uint32_t get_target_partition_count(const JoinOptions *options)
{
    return options->partitions != 0
               ? options->partitions
               : MAX(PARTITIONS_PER_EDIT * (options->max_distance + 1), SAMPLED_PARTITIONS);
}

/* A length at which the q-grams within one radius are seldom equal. */
static uint32_t select_qgram(const JoinInput *input, uint32_t length)
{
    const uint32_t spacing = length / get_target_partition_count(&input->options) + 1;
    const uint32_t qgram = get_distinguishing_length(input, ldexp(32, (int)get_bit_width(spacing)));
    return input->options.qgram != 0 ? input->options.qgram : MIN(qgram, TEXT_MAX_QGRAM);
}

/* A string within K of a change of radius is partitioned twice. To make such changes rare, `length`
 * is rounded to steps of 25%, with the median length at the center of a step. */
static uint32_t round_length(const JoinInput *input, uint32_t length)
{
    constexpr double STEP = 1.25;
    const double exponent = round(log(MAX(length, 1) / (double)input->median_length) / log(STEP));
    return (uint32_t)(input->median_length * pow(STEP, exponent));
}

bool select_minjoin_params(const JoinInput *input, uint32_t length, TextPartitionParams *params)
{
    const JoinOptions *options = &input->options;
    const uint32_t partition_count = get_target_partition_count(options);
    const uint32_t nominal_length = options->partitions != 0 ? length : round_length(input, length);
    const uint32_t qgram = select_qgram(input, nominal_length);
    const uint32_t radius = get_text_radius(nominal_length, qgram, partition_count);
    if (options->partitions != 0) {
        *params =
            (TextPartitionParams){.qgram = qgram, .radius = radius, .sample_rate = SAMPLE_RATE_ALL};
        return radius > 0;
    }
    const uint32_t min_length =
        MAX(input->unique_length + 1, MIN(3 * radius + 1, MAX_PADDED_LENGTH));
    const double sampled_fraction = (double)SAMPLED_PARTITIONS / partition_count;
    *params = (TextPartitionParams){qgram, radius, qgram, min_length,
                                    (uint32_t)(SAMPLE_RATE_ALL * sampled_fraction)};
    return radius > 0 && options->max_distance >= MIN_MINJOIN_DISTANCE
           && length / (options->max_distance + 1)
                  >= MAX(2 * input->unique_length, MIN_CHARS_PER_EDIT);
}

/* A partition's key includes its start divided by this width. Most equal partitions would fail the
 * position filter, and thus do not even match. */
static uint32_t get_position_bin_width(const JoinOptions *options)
{
    return options->partitions != 0 ? UINT32_MAX : 4 * (options->max_distance + 1);
}

/* The length over which K edits are assumed to be spread. The edits could all avoid the intervals
 * without anchors, so an interval counts for at most four times the typical spacing. */
static double get_anchored_length(const TextPartitionParams *params, uint32_t length,
                                  const Partitions *partitions)
{
    const uint64_t spacing =
        (2 * (uint64_t)params->radius + 1) * SAMPLE_RATE_ALL / MAX(params->sample_rate, 1);
    uint64_t anchored_length = 0;
    for (size_t i = 0; i < partitions->count; i++) {
        const uint32_t next = i + 1 < partitions->count ? partitions->items[i + 1].start : length;
        anchored_length += MIN(next - partitions->items[i].start, 4 * spacing);
    }
    return (double)MAX(anchored_length, 1);
}

/* The number of probe bins in which a string with `partitions` can be expected to match any similar
 * string. Returns 0 if not even one match is certain enough. */
static uint8_t compute_min_bins(const JoinOptions *options, const TextPartitionParams *params,
                                uint32_t length, const Partitions *partitions)
{
    if (options->partitions != 0)
        return 2 * partitions->count > options->partitions / 2;
    const double edit_rate =
        options->max_distance / get_anchored_length(params, length, partitions);
    double even_survivors = 0; /* with evenly spread edits: a lower bound */
    double random_survivors = 0;
    for (size_t i = 0; i < partitions->count; i++) {
        /* An edit within one radius on either side moves an anchor about half of the time. */
        const double edits = edit_rate * (get_span_length(partitions->items[i]) + params->radius);
        even_survivors += MAX(1 - edits, 0);
        random_survivors += 1 / (1 + edits * (1 + edits * (0.5 + edits / 5))); /* about e^-edits */
    }
    /* Evenly spread indels shift a partition by K / 2 on average, possibly out of its bin. */
    const double same_bin_fraction =
        1 - options->max_distance / 2.0 / get_position_bin_width(options);
    const double extra_survivors = even_survivors * same_bin_fraction - MIN_SURVIVORS;
    if (extra_survivors < 0)
        return random_survivors * same_bin_fraction >= MIN_SURVIVORS;
    return (uint8_t)MIN(1 + extra_survivors / SURVIVORS_PER_BIN, MAX_REQUIRED_BINS);
}

typedef struct {
    alignas(CACHE_LINE) ByteBuffer chars;
    Anchors anchors;
    Partitions partitions;
    VEC(uint64_t) counts;
} PartitionScratch;

typedef struct {
    const JoinInput *input;
    JoinPlan *plan;
    PartitionScratch *scratch; /* one per thread */
} MinJoinBuilder;

/* Appends the partitions of `entry` on `strand` under the parameters of `class`. */
static void append_partition_seeds(const MinJoinBuilder *builder, const PartitionClass *class,
                                   uint32_t entry, Strand strand, PartitionScratch *scratch,
                                   Seeds *seeds)
{
    const JoinInput *input = builder->input;
    const uint32_t bin_width = get_position_bin_width(&input->options);
    Partitions *partitions = &scratch->partitions;
    const StringView chars = get_entry_chars(input, entry, strand, &scratch->chars);
    for (uint32_t repetition = 0; repetition < input->options.repetitions; repetition++) {
        const uint64_t salt = hash_word(repetition, input->options.seed);
        const TextQgrams qgrams = {chars, class->params.qgram, (uint32_t)salt};
        partition_text(input->runtime->simd, input->options.hasher, qgrams, &class->params,
                       &scratch->anchors, partitions);
        if (repetition == 0 && strand == STRAND_FORWARD && entry < class->entries.end) {
            MethodAssignment *assignment = &builder->plan->assignments[entry];
            assignment->min_bins = compute_min_bins(&input->options, &class->params,
                                                    (uint32_t)chars.length, partitions);
            if (assignment->min_bins == 0)
                assignment->method = assignment->exact_method;
        }
        vec_reserve_more(seeds, partitions->count);
        for (size_t i = 0; i < partitions->count; i++) {
            const Span span = partitions->items[i];
            const uint64_t hash = hash_bytes(chars.start + span.start, get_span_length(span),
                                             salt + span.start / bin_width);
            seeds->items[seeds->count++] =
                (Seed){.key = make_key(hash),
                       .pos = set_pos_flag(make_seed_pos(span.start), POS_REVERSE,
                                           strand == STRAND_REVERSE)};
        }
    }
}

/* A string is also partitioned with the parameters of the strings that are up to K shorter.
 * Otherwise two similar strings with different radii would share no partition. */
static void partition_entry(void *context, uint32_t entry, uint32_t thread_index, Seeds *seeds)
{
    const MinJoinBuilder *builder = context;
    const JoinInput *input = builder->input;
    const PartitionClass *classes = builder->plan->partition_classes.items;
    const size_t class_count = builder->plan->partition_classes.count;
    prefetch_entry(input->distinct, entry + 1);
    const Span window = get_length_window(input->distinct, input->options.max_distance, entry);
    const Strand last_strand = input->options.both_strands ? STRAND_REVERSE : STRAND_FORWARD;
    const size_t first = PARTITION_POINT(class_count, i, classes[i].entries.end <= window.start);
    for (size_t i = first; i < class_count && classes[i].entries.start <= entry; i++) {
        for (Strand strand = STRAND_FORWARD; strand <= last_strand; strand++)
            append_partition_seeds(builder, &classes[i], entry, strand,
                                   &builder->scratch[thread_index], seeds);
    }
}

static uint64_t get_builder_length(const void *context, uint32_t entry)
{
    return ((const MinJoinBuilder *)context)->plan->lengths[entry];
}

/* The occurrence count above which one of a string's `seeds` is repetitive and mainly yields false
 * candidates: 4 * the median count + 16, but at least the upper quartile. */
static uint64_t compute_repeat_threshold(const Seeds *seeds, PartitionScratch *scratch)
{
    constexpr uint64_t MEDIAN_FACTOR = 4;
    constexpr uint64_t TOLERANCE = 16;
    const size_t count = seeds->count;
    uint32_t max_count = 0;
    for (size_t i = 0; i < count; i++)
        max_count = MAX(max_count, seeds->items[i].count);
    if (max_count <= MEDIAN_FACTOR + TOLERANCE)
        return max_count;
    vec_reserve(&scratch->counts, 2 * count);
    uint64_t *counts = scratch->counts.items;
    for (size_t i = 0; i < count; i++)
        counts[i] = seeds->items[i].count;
    counts = sort_words(counts, counts + count, count, get_bit_width(max_count));
    return MAX(MEDIAN_FACTOR * counts[count / 2] + TOLERANCE, counts[count - 1 - count / 4]);
}

/* Removes the `seeds` that occur once in the input, and flags the repetitive ones. */
static void filter_partitions(void *context, uint32_t, uint32_t thread_index, Seeds *seeds)
{
    const MinJoinBuilder *builder = context;
    const uint64_t threshold =
        builder->input->options.partitions != 0
            ? UINT64_MAX
            : compute_repeat_threshold(seeds, &builder->scratch[thread_index]);
    Seed *items = seeds->items;
    size_t kept_count = 0;
    for (size_t i = 0; i < seeds->count; i++) {
        const Seed seed = items[i];
        items[kept_count] =
            (Seed){seed.key, seed.pos, seed.count, seed.count > threshold ? SEED_REPETITIVE : 0};
        kept_count += seed.count > 1;
    }
    seeds->count = kept_count;
}

void build_minjoin_seeds(MinJoinIndex *minjoin, const JoinInput *input, JoinPlan *plan,
                         uint64_t count_bytes)
{
    const Runtime *runtime = input->runtime;
    MinJoinBuilder builder = {.input = input, .plan = plan};
    allocate(builder.scratch, runtime->threads.thread_count);
    const SeedSequences sequences = {input->entry_count, get_builder_length, partition_entry,
                                     &builder};
    begin_stage(runtime, "partition", input->distinct->char_count);
    fill_seed_table(&minjoin->seeds, runtime, sequences);
    minjoin->partition_count = minjoin->seeds.seed_count;
    begin_stage(runtime, "index", 0);
    count_seed_keys(&minjoin->seeds, runtime, count_bytes);
    filter_seed_table(&minjoin->seeds, runtime, filter_partitions, &builder);
    for (uint32_t thread = 0; thread < runtime->threads.thread_count; thread++) {
        PartitionScratch *scratch = &builder.scratch[thread];
        free_anchors(&scratch->anchors);
        vecs_free(&scratch->chars, &scratch->partitions, &scratch->counts);
    }
    free(builder.scratch);
}

void probe_minjoin_index(const MinJoinIndex *minjoin, const JoinProbe *probe,
                         const uint32_t *lengths, SeedBuffer *scratch, CandidateSet *candidates)
{
    load_seeds(&minjoin->seeds, probe->entry, scratch);
    Seed *seeds = scratch->seeds.items;
    size_t count = 0;
    for (size_t i = 0; i < scratch->seeds.count; i++) {
        seeds[count] = seeds[i];
        const bool is_on_strand =
            has_pos_flag(seeds[i].pos, POS_REVERSE) == (probe->strand == STRAND_REVERSE);
        count += !(seeds[i].flags & SEED_REPETITIVE) & is_on_strand;
    }
    add_seed_matches(candidates, probe, lengths, &minjoin->index, seeds, count, COUNT_BINS);
}
