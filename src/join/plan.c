/* Selects the method of each string length from the estimated cost of each exact method. */
#include <math.h>

#include "join/combinations.h"
#include "join/search.h"

/* Costs are in nanoseconds of one core, for unrelated strings, measured on the grid of lengths and
 * K in bench/reports. They select among exact methods, so they never change the output. */
constexpr double POSITION_COST = 8; /* segments: to hash one q-gram and look it up */
constexpr double POSTING_COST = 3;
constexpr double TABLE_COST = 2000; /* combinations: to set up one hash table */
constexpr double INSERTION_COST = 8;
constexpr double LOOKUP_COST = 2;
constexpr double KEY_MATCH_COST = 24;

/* The mean cost per candidate pair. An unrelated pair takes K^2 steps on diagonals, or about 2K
 * columns of K / 64 words. A join of two sets verifies only the pairs with a string from each. */
static double estimate_verification_cost(const JoinInput *input, uint32_t length)
{
    const double distance = input->options.max_distance;
    return input->cross_pair_fraction
           * (distance <= MAX_DIAGONAL_DISTANCE
                  ? 12 + 2 * distance * distance
                  : 60 + MIN(length, 2 * distance + 32) * (1 + distance / 64));
}

/* The expected segment matches of two unrelated strings: K + 1 segments at K + 1 shifts each. */
static double estimate_random_matches(const JoinInput *input, uint32_t qgram)
{
    return pow(input->options.max_distance + 1.0, 2)
           * pow(input->alphabet.match_probability, qgram);
}

/* The cost of METHOD_SEGMENTS per pair that passes the length filter. Each q-gram of the probe
 * visits the postings of equal segments at any position. */
static double estimate_segment_pair_cost(const JoinInput *input, uint32_t length)
{
    const uint32_t qgram = get_segment_qgram(input, length);
    const double posting_count = (input->options.max_distance + 2.0) * length
                                 * pow(input->alphabet.match_probability, qgram);
    const double matches = estimate_random_matches(input, qgram);
    const bool needs_two = get_min_segment_matches(input, qgram, length / qgram) > 1;
    const double candidate_probability = MIN(needs_two ? matches * matches / 2 : matches, 1);
    return POSTING_COST * posting_count
           + candidate_probability * estimate_verification_cost(input, length);
}

static int compare_doubles(const void *a, const void *b)
{
    return COMPARE(*(const double *)a, *(const double *)b);
}

/* The extra cost of METHOD_SEGMENTS per pair if constant regions leave too few variable segments:
 * a string matches every string that has one of its indexed segments at the same position. */
static double estimate_constant_region_cost(const JoinInput *input, const DiversityProfile *profile,
                                            uint32_t length)
{
    if (length > profile->length)
        return 0;
    const uint32_t max_distance = input->options.max_distance;
    const uint32_t qgram = get_segment_qgram(input, length);
    const uint32_t segment_count = length / qgram;
    double probabilities[MAX_PROFILE_LENGTH];
    for (uint32_t segment = 0; segment < segment_count; segment++) {
        probabilities[segment] = 1;
        for (uint32_t i = 0; i < qgram; i++)
            probabilities[segment] *=
                profile->match_probabilities[segment * length / segment_count + i];
    }
    qsort(probabilities, segment_count, sizeof *probabilities, compare_doubles);
    const uint32_t min_matches = get_min_segment_matches(input, qgram, segment_count);
    double posting_count = 0;
    double candidate_probability = 1;
    for (uint32_t i = 0; i < MIN(max_distance + min_matches, segment_count); i++) {
        posting_count += probabilities[i];
        candidate_probability *= i < max_distance ? 1 : probabilities[i];
    }
    return POSTING_COST * posting_count
           + candidate_probability * estimate_verification_cost(input, length);
}

/* The cheaper of METHOD_SEGMENTS and METHOD_SCAN, unless the options force one. */
static JoinMethod select_exact_method(const JoinInput *input, uint32_t length)
{
    const JoinMethod forced = input->options.forced_method;
    if (get_segment_qgram(input, length) == 0 || forced == METHOD_SCAN)
        return METHOD_SCAN;
    const bool is_cheaper =
        estimate_segment_pair_cost(input, length) < estimate_verification_cost(input, length);
    return is_cheaper || forced == METHOD_SEGMENTS ? METHOD_SEGMENTS : METHOD_SCAN;
}

/* The cost of `class` with `method`, which is not METHOD_COMBINATIONS. */
static double estimate_method_cost(const JoinInput *input, const LengthClass *class,
                                   JoinMethod method, const DiversityProfile *profile)
{
    const uint32_t length = class->length;
    const double string_count = get_span_length(class->entries);
    const double pairs_per_string =
        find_min_length_entry(input->distinct, length + input->options.max_distance + 1)
        - class->entries.start - string_count / 2;
    if (method == METHOD_SCAN)
        return string_count * pairs_per_string * estimate_verification_cost(input, length);
    if (method != METHOD_SEGMENTS)
        return 0; /* MinJoin's cost is negligible beside that of an exact method */
    const double pair_cost = estimate_segment_pair_cost(input, length)
                             + estimate_constant_region_cost(input, profile, length);
    return string_count * (POSITION_COST * length + pairs_per_string * pair_cost);
}

/* The probability that two unrelated strings share a given key, averaged over the two segment
 * lengths that a key can omit. */
static double estimate_key_match_probability(SegmentLayout layout, double match_probability)
{
    const uint32_t char_count = count_set_bits(layout.key_mask);
    // NOLINTNEXTLINE(clang-analyzer-core.DivideZero): a layout has at least K + 1 segments
    const uint32_t min_length = char_count / layout.segment_count;
    const double longer_fraction =
        (double)(char_count % layout.segment_count) / layout.segment_count;
    const double omission_factor = pow(match_probability, -(double)min_length)
                                   * (1 + longer_fraction * (1 / match_probability - 1));
    return MIN(pow(match_probability, char_count) * pow(omission_factor, layout.max_distance), 1);
}

static double estimate_combination_cost(const DistinctStrings *distinct, const LengthClass *class,
                                        const ShiftPatternCounts *counts, KeySimilarity similarity)
{
    const SegmentLayout layout = class->layout;
    const uint32_t *pattern_counts = counts->counts[layout.segment_count];
    const double string_count = get_span_length(class->entries);
    /* If the word omits a suffix, strings with similar prefixes match in most shift patterns. */
    const bool omits_suffix = class->length > layout.length + class->selection.skipped_count;
    const double match_probability =
        estimate_key_match_probability(layout, similarity.match_probability)
        + (omits_suffix ? similarity.half_match_fraction : 0);
    const double match_cost = string_count * match_probability
                              * (KEY_MATCH_COST + 2.0 * layout.max_distance * layout.max_distance);
    /* One table per combination; at a length difference of K, each has about one pattern. */
    double cost =
        pattern_counts[layout.max_distance] * (TABLE_COST + INSERTION_COST * string_count);
    for (uint32_t extra = 0; extra <= layout.max_distance; extra++) {
        const double probe_count = find_min_length_entry(distinct, class->length + extra + 1)
                                   - find_min_length_entry(distinct, class->length + extra);
        cost += pattern_counts[extra] * probe_count
                * (LOOKUP_COST + (extra == 0 ? match_cost / 2 : match_cost));
    }
    return cost;
}

/* If METHOD_COMBINATIONS is cheaper than `*cost` for some segment count, sets `selection` and
 * `layout` of `class` and lowers `*cost`. */
static void select_segment_layout(const JoinInput *input, const ShiftPatternCounts *counts,
                                  const DiversityProfile *profile, LengthClass *class, double *cost)
{
    if (counts->max_segment_count == 0 || *cost <= TABLE_COST)
        return;
    const uint32_t max_distance = input->options.max_distance;
    const uint32_t char_bits = input->alphabet.char_bits;
    LengthClass trial = *class;
    trial.selection = select_word_positions(profile, max_distance, PACKED_WORD_BITS / char_bits);
    trial.layout = (SegmentLayout){trial.selection.key_length, max_distance + 1, max_distance,
                                   char_bits, trial.selection.key_mask};
    const KeySimilarity similarity =
        measure_key_similarity(input, class->entries, &trial.selection);
    const uint32_t max_count =
        MIN(counts->max_segment_count, count_set_bits(trial.layout.key_mask));
    for (; trial.layout.segment_count <= max_count; trial.layout.segment_count++) {
        const double trial_cost =
            estimate_combination_cost(input->distinct, &trial, counts, similarity);
        if (trial_cost < *cost) {
            *cost = trial_cost;
            *class = trial;
        }
    }
}

/* The best method other than METHOD_COMBINATIONS. Sets `*params` if it is MinJoin. */
static JoinMethod select_seed_method(const JoinInput *input, uint32_t length,
                                     TextPartitionParams *params)
{
    const bool is_exact = input->options.exact || input->options.forced_method != METHOD_MINJOIN;
    if (is_exact || !select_minjoin_params(input, length, params))
        return select_exact_method(input, length);
    return input->options.partitions != 0 ? METHOD_UNGUARANTEED : METHOD_MINJOIN;
}

/* Appends `class`, or extends the last class if that is adjacent and has the same parameters. */
static void add_partition_class(JoinPlan *plan, PartitionClass class)
{
    PartitionClass *last =
        plan->partition_classes.count > 0 ? &vec_last(&plan->partition_classes) : nullptr;
    if (last != nullptr && last->entries.end == class.entries.start
        && memcmp(&last->params, &class.params, sizeof class.params) == 0)
        last->entries.end = class.entries.end;
    else
        vec_push(&plan->partition_classes, class);
}

static void plan_length_class(const JoinInput *input, const ShiftPatternCounts *counts,
                              LengthClass class, JoinPlan *plan)
{
    DiversityProfile profile = {};
    if (class.length <= MAX_PROFILE_LENGTH || counts->max_segment_count > 0)
        measure_diversity(input, class.entries, &profile);
    PartitionClass partition_class = {.entries = class.entries};
    JoinMethod method = select_seed_method(input, class.length, &partition_class.params);
    double cost = estimate_method_cost(input, &class, method, &profile);
    double combination_cost = input->options.forced_method == METHOD_COMBINATIONS ? HUGE_VAL : cost;
    select_segment_layout(input, counts, &profile, &class, &combination_cost);
    if (class.layout.segment_count > 0) {
        method = METHOD_COMBINATIONS;
        cost = combination_cost;
        vec_push(&plan->combination_classes, class);
        plan->combination_entry_count += get_span_length(class.entries);
    } else if (method == METHOD_MINJOIN || method == METHOD_UNGUARANTEED) {
        add_partition_class(plan, partition_class);
    }
    plan->cpu_seconds += cost * (input->options.both_strands ? 2e-9 : 1e-9);
    const JoinMethod exact_method = select_exact_method(input, class.length);
    for (uint32_t entry = class.entries.start; entry < class.entries.end; entry++) {
        plan->assignments[entry] = (MethodAssignment){(uint8_t)method, (uint8_t)exact_method, 0};
        plan->lengths[entry] = class.length;
    }
}

JoinPlan plan_join(const JoinInput *input)
{
    JoinPlan plan = {};
    allocate(plan.assignments, input->entry_count);
    allocate(plan.lengths, input->entry_count);
    const ShiftPatternCounts counts = count_shift_patterns(input);
    for (Span entries = {}; entries.end < input->entry_count; entries.start = entries.end) {
        const uint32_t length = get_entry_length(input->distinct, entries.start);
        entries.end = find_min_length_entry(input->distinct, length + 1);
        plan_length_class(input, &counts, (LengthClass){.length = length, .entries = entries},
                          &plan);
    }
    return plan;
}

void free_join_plan(JoinPlan *plan)
{
    free(plan->assignments);
    free(plan->lengths);
    vecs_free(&plan->combination_classes, &plan->partition_classes);
}
