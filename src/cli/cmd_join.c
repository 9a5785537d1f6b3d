#include <math.h>

#include "cli/context.h"
#include "io/load.h"
#include "join/join.h"
#include "util/system.h"

constexpr uint32_t MAX_REPETITIONS = 64;
/* A warning is logged above this estimated time, and above this fraction of chained strings. */
constexpr double SLOW_JOIN_SECONDS = 20;
constexpr double MAX_CHAINED_FRACTION = 0.01;

typedef struct {
    JoinOptions join;
    bool has_one_string_per_line;
    uint32_t string_column, count_column; /* 1-based, or 0 if not given */
} JoinCommandOptions;

static const char usage[] =
    "Usage: minjoin join -K EDITS [options] STRINGS [OTHERS]\n"
    "\n"
    "Writes each pair of strings within edit distance K as: first <tab> second <tab> distance.\n"
    "Input is one string per line, FASTA, FASTQ or BAM. With OTHERS, it joins the two sets.\n";

/* Every K from the maximum string length upward gives the same result, so K saturates. */
static bool parse_max_distance(const Option *option, void *field, Error *error)
{
    const size_t digit_count = strspn(option->value, "0123456789");
    *(uint32_t *)field = UINT32_MAX;
    return (option->value[digit_count] == '\0' && strtod(option->value, nullptr) > UINT32_MAX)
           || parse_count(option, field, error);
}

static_assert(CLUSTERS_DIRECTIONAL == CLUSTERS_LINKED + 1);
static_assert(METHOD_SEGMENTS == METHOD_COMBINATIONS + 1 && METHOD_SCAN == METHOD_COMBINATIONS + 2);

// clang-format off
#define FIELD(member) offsetof(JoinCommandOptions, member)
static const OptionSpec join_options[] = {
    {"-K", "EDITS", parse_max_distance, FIELD(join.max_distance),
     "maximum edit distance to report", 0, UINT32_MAX},
    {"--exact", nullptr, parse_flag, FIELD(join.exact),
     .help = "use only methods that miss no pair; slower on long strings"},
    {"--both-strands", nullptr, parse_flag, FIELD(join.both_strands),
     .help = "also compare reverse complements, and add the strand as column 4"},
    {"--lines", nullptr, parse_flag, FIELD(has_one_string_per_line),
     .help = "read one string per line, even if the first starts with > or @"},
    {"--column", "N", parse_count, FIELD(string_column),
     "read field N of a table separated by tabs, commas or semicolons", 1, UINT32_MAX},
    {"--clusters", "[=linked|directional]", parse_choice, FIELD(join.clusters),
     "write each string's cluster instead of pairs; directional is for UMIs",
     .min = CLUSTERS_LINKED},
    {"--counts", "N", parse_count, FIELD(count_column),
     "field with each string's count [its number of copies]", 1, UINT32_MAX},
    {},
};

static const OptionSpec partition_options[] = {
    {"-T", "N", parse_count, FIELD(join.partitions),
     "partitions per string, as in the paper; a low value misses pairs", 1, MAX_SEQUENCE_LENGTH},
    {"--qgram", "Q", parse_count, FIELD(join.qgram),
     "length of the hashed q-grams, 1 to 32", 1, TEXT_MAX_QGRAM},
    {"--repetitions", "N", parse_count, FIELD(join.repetitions),
     "number of hash functions to partition with [1]", 1, MAX_REPETITIONS},
    {"--seed", "S", parse_seed, FIELD(join.seed), .help = "seed of the hash functions [0]"},
    {},
};
// clang-format on

static bool parse_forced_method(JoinOptions *join, Error *error)
{
    static const OptionSpec spec = {.value = "combinations|pieces|scan",
                                    .min = METHOD_COMBINATIONS};
    const Option option = {&spec, .name = "MINJOIN_ROUTE", .value = getenv("MINJOIN_ROUTE")};
    return option.value == nullptr || option.value[0] == '\0'
           || parse_choice(&option, &join->forced_method, error);
}

static bool validate_join_options(Context *context, void *command_options, Error *error)
{
    JoinCommandOptions *options = command_options;
    const size_t count = context->arguments.operands.count;
    if (find_option(&context->arguments, "-K") == nullptr)
        return fail(error, "-K is missing: it sets the maximum edit distance to report");
    if (count != 1 && count != 2)
        return fail(error, "join expects STRINGS and optionally OTHERS, but got %zu operands",
                    count);
    if (options->join.clusters != CLUSTERS_NONE && count == 2)
        return fail(error, "--clusters requires one set of strings; concatenate the files, and "
                           "attach a rule with =, as in --clusters=directional");
    if (options->count_column > 0
        && (options->string_column == 0 || options->string_column == options->count_column))
        return fail(error, "--counts requires --column with a different field for the string");
    return parse_forced_method(&options->join, error);
}

static void report_join_stats(Log *log, const JoinOptions *join, const JoinSummary *summary)
{
    const uint32_t *method_counts = summary->method_counts;
    const Statistic input[] = {
        {"strings", "{} strings", .count = summary->strings},
        {"distinct", "{} distinct", .count = summary->distinct},
        {"letters", "{} characters", .count = summary->char_count},
    };
    const Statistic methods[] = {
        {"by_minjoin", "{} strings by MinJoin", .count = method_counts[METHOD_MINJOIN]},
        {"by_minjoin_unguaranteed", "{} by MinJoin without a guarantee",
         .count = method_counts[METHOD_UNGUARANTEED]},
        {"by_pieces", "{} by exact segment filters",
         .count = method_counts[METHOD_SEGMENTS] + method_counts[METHOD_COMBINATIONS]},
        {"by_combinations", .count = method_counts[METHOD_COMBINATIONS]},
        {"by_scan", "{} by exhaustive scan", .count = method_counts[METHOD_SCAN]},
    };
    const Statistic parameters[] = {
        {"K", "K={}", .count = join->max_distance},
        {"T", "T={}", .count = summary->target_partitions},
        {"qgram", "qgram={}", .count = summary->partition_params.qgram},
        {"radius", "radius={} at the median length", .count = summary->partition_params.radius},
        {"repetitions", "repetitions={}", .count = join->repetitions},
        {"seed", "seed={}", .count = join->seed},
    };
    const bool has_clusters = join->clusters != CLUSTERS_NONE;
    const Statistic results[] = {
        {"partitions", .count = summary->partitions},
        {"candidates", "{} candidates verified", .count = summary->candidates},
        {"pairs", has_clusters ? nullptr : "{} pairs", .count = summary->pairs},
        {"clusters", has_clusters ? "{} clusters" : nullptr, .count = summary->clusters.clusters},
    };
    report_stats(log, "input", nullptr, input);
    report_stats(log, "methods", nullptr, methods);
    report_stats(log, summary->partition_params.radius > 0 ? "partitioning" : nullptr, "parameters",
                 parameters);
    report_stats(log, "results", nullptr, results);
}

static void log_join_warnings(Log *log, const JoinSummary *summary)
{
    if (summary->strings == 0)
        log_warning(log, "the input is empty: it contains no strings");
    if (summary->empty > 0)
        log_warning(log, "empty lines or records: %s; each is joined as an empty string",
                    format_count(summary->empty).text);
    if (summary->method_counts[METHOD_UNGUARANTEED] > 0)
        log_warning(log, "pairs of %s strings may be missed, because -T has no recall guarantee",
                    format_count(summary->method_counts[METHOD_UNGUARANTEED]).text);
    if (summary->clusters.chained > MAX_CHAINED_FRACTION * summary->distinct)
        log_warning(log,
                    "%.0f%% of the distinct strings are in chained clusters, whose ends are far "
                    "more than -K edits apart; for UMIs, use --clusters=directional",
                    100.0 * summary->clusters.chained / summary->distinct);
}

static void log_time_estimate(void *log, double seconds)
{
    if (seconds >= SLOW_JOIN_SECONDS)
        log_warning(
            log,
            "estimated time: about %.0f min; at this -K, the strings are too short or too similar "
            "to filter, so the exact method verifies many pairs; lower -K or use more threads",
            ceil(seconds / 60));
}

/* The string tables get 60% of the data budget, so twice their size is sufficient. */
static uint64_t estimate_join_memory(const InputStats *input, uint32_t thread_count)
{
    return BASE_MEMORY_BYTES + thread_count * THREAD_MEMORY_BYTES
           + 2 * ((input->record_count + 2) * BYTES_PER_STRING + input->name_bytes);
}

static bool load_string_sets(Context *context, const JoinCommandOptions *options, StringSet *sets,
                             size_t set_count, Error *error)
{
    const bool has_lines = options->has_one_string_per_line || options->string_column > 0;
    const StringLoadOptions load_options = {
        .inputs = context->inputs,
        .set_count = set_count,
        .syntax = has_lines ? SYNTAX_LINES : SYNTAX_AUTO,
        .column = options->string_column,
        .count_column = options->count_column,
        .max_string_count =
            get_join_max_strings(context->memory_limit, context->runtime.threads.thread_count)};
    begin_stage(&context->runtime, "read",
                get_total_input_size(&context->inputs[0])
                    + get_total_input_size(&context->inputs[1]));
    InputStats stats;
    if (!load_strings(&context->runtime, load_options, sets, &stats, error))
        return suggest_memory_limit(
            context, estimate_join_memory(&stats, context->requested_threads), error);
    warn_about_duplicates(&context->log, stats.duplicate_count);
    const uint64_t skipped_count = sets[0].skipped_rows.count + sets[1].skipped_rows.count;
    if (skipped_count > 0)
        log_warning(&context->log, "rows skipped because --column %u is empty: %s",
                    options->string_column, format_count(skipped_count).text);
    if (options->count_column > 0 && options->join.clusters != CLUSTERS_DIRECTIONAL)
        log_warning(&context->log, "--counts has no effect without --clusters=directional");
    if (stats.is_probable_table)
        log_warning(&context->log, "the input appears to be a table, but each full line is one "
                                   "string; to join only the sequences, use --column 1");
    return true;
}

static bool execute_join(Context *context, void *command_options, Error *error)
{
    JoinCommandOptions *options = command_options;
    JoinOptions *join = &options->join;
    const Runtime *runtime = &context->runtime;
    const char *const *operands = context->arguments.operands.items;
    const bool has_others = context->arguments.operands.count == 2;
    /* A repeated operand is loaded once, because it may be a pipe. */
    const size_t set_count = has_others && !is_same_file(operands[0], operands[1]) ? 2 : 1;
    Output *output;
    if (!add_input(context, 0, operands[0], error)
        || (set_count == 2 && !add_input(context, 1, operands[1], error))
        || !add_main_outputs(context, &output, error))
        return false;
    join->memory_limit = context->memory_limit;
    join->temporary_directory = context->temporary_directory;
    join->hasher = get_text_hasher(runtime->simd);
    StringSet sets[2];
    const uint64_t text_bytes =
        get_join_text_budget(join->memory_limit, runtime->threads.thread_count);
    for (size_t set = 0; set < ARRAY_LENGTH(sets); set++)
        init_string_set(&sets[set], text_bytes / set_count, join->temporary_directory);
    const StringSet *others = has_others ? &sets[set_count - 1] : nullptr;
    const JoinRequest request = {&sets[0], others, runtime, join, log_time_estimate, &context->log};
    JoinSummary summary;
    const bool ok = load_string_sets(context, options, sets, set_count, error)
                    && join_strings(request, output, &summary, error);
    if (ok) {
        report_join_stats(&context->log, join, &summary);
        log_join_warnings(&context->log, &summary);
        report_resource_usage(&context->log, runtime->threads.thread_count, runtime->simd);
    }
    for (size_t set = 0; set < ARRAY_LENGTH(sets); set++)
        free_string_set(&sets[set]);
    return ok;
}

ExitStatus run_join_command(int argc, char **argv)
{
    Context context = {};
    JoinCommandOptions options = {.join.repetitions = 1};
    const Command command = {
        .syntax = {"join", usage,
                   .groups = {{"Options", join_options, &options},
                              {"Partitioning (automatic by default)", partition_options, &options},
                              {"Resources", resource_options, &context},
                              {"General", general_options, &context}}},
        .has_memory_limit = true,
        .options = &options,
        .validate = validate_join_options,
        .execute = execute_join,
    };
    return run_command(&command, &context, argc, argv);
}
