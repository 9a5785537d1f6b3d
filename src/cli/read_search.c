/* Input loading and statistics of the commands that search for overlaps. */
#include "cli/read_commands.h"

enum { QUERY_SET, TARGET_SET };

/* The overlap lengths for which the sensitivity is reported; they are part of two JSON keys. */
constexpr uint32_t SHORT_OVERLAP_LENGTH = 1000;
constexpr uint32_t LONG_OVERLAP_LENGTH = 5000;
/* bgzip is suggested only if reading took this time and this fraction of the total, or more. */
constexpr double SLOW_READING_SECONDS = 0.1;
constexpr double SLOW_READING_FRACTION = 0.25;

bool add_read_inputs(Context *context, Config *config, bool is_pooled, Error *error)
{
    const char *const *operands = context->arguments.operands.items;
    size_t count = context->arguments.operands.count;
    config->memory_limit = context->memory_limit;
    config->temporary_directory = context->temporary_directory;
    if (count == 2 && is_same_file(operands[0], operands[1]))
        count = 1;
    context->is_usage_error = count == 1 && config->primary;
    if (context->is_usage_error)
        return fail(error, "cannot map %s to itself; omit --primary for overlaps within one file",
                    operands[0]);
    for (size_t i = 0; i < count; i++) {
        const bool is_target = count > 1 && !is_pooled && (i == 0) != config->group_by_target;
        if (!add_input(context, is_target ? TARGET_SET : QUERY_SET, operands[i], error))
            return false;
    }
    return true;
}

static void report_input(Log *log, const ReadSet *reads, const Config *config)
{
    const uint32_t read_count = get_read_count(reads);
    const Statistic input[] = {
        {"reads", "{} reads", .count = read_count},
        {"bases", "{} bases", .count = reads->base_count},
    };
    report_stats(log, "input", nullptr, input);
    if (read_count == 0)
        log_warning(log, "the input is empty: it contains no reads");
    uint32_t role_counts[ROLE_BOTH + 1] = {};
    for (ReadId id = 0; id < read_count; id++)
        role_counts[reads->table.items[id].roles]++;
    const uint32_t set_sizes[] = {role_counts[ROLE_TARGET] + role_counts[ROLE_BOTH],
                                  reads->query_count};
    if (role_counts[ROLE_BOTH] < read_count)
        log_info(log, "input: %s targets, %s queries%s",
                 format_count(set_sizes[config->group_by_target]).text,
                 format_count(set_sizes[!config->group_by_target]).text,
                 config->primary ? "" : "; reads of the same set are not compared without --pool");
}

bool load_read_inputs(Context *context, const Config *config, ReadStore *store,
                      CommentStore *comments, Error *error)
{
    const Inputs *targets = &context->inputs[TARGET_SET];
    InputStats stats;
    if (!load_input_reads(config, &context->runtime, &context->inputs[QUERY_SET],
                          targets->paths.count > 0 ? targets : nullptr, comments, store, &stats,
                          error))
        return suggest_memory_limit(
            context, estimate_min_memory(&stats, config, context->requested_threads), error);
    report_input(&context->log, &store->reads, config);
    warn_about_duplicates(&context->log, stats.duplicate_count);
    if (stats.duplex_parent_count > 0)
        log_warning(&context->log,
                    "%s reads are simplex parents of duplex reads (dx:i:-1), so their molecules "
                    "count up to three times; to remove them, pipe the file through "
                    "`samtools view -u -e '![dx] || [dx] != -1'`",
                    format_count(stats.duplex_parent_count).text);
    return true;
}

static void report_sensitivity(Log *log, const Config *config, const Calibration *calibration)
{
    const uint32_t min_length = get_min_output_length(config, MAX_SEQUENCE_LENGTH);
    const uint32_t short_read_min_length = get_min_output_length(config, 0);
    const Statistic sensitivity[] = {
        {"min_overlap", "overlaps of {} bases or more", .count = min_length},
        {"min_overlap_of_short_reads",
         short_read_min_length < min_length ? "or half of a short read down to {}" : nullptr,
         .count = short_read_min_length},
        {"divergence_at_1000",
         min_length <= SHORT_OVERLAP_LENGTH ? "up to {} divergence at 1,000 bases" : nullptr,
         .fraction = compute_max_divergence(calibration, SHORT_OVERLAP_LENGTH), .decimals = 3},
        {"divergence_at_5000",
         min_length <= LONG_OVERLAP_LENGTH ? "up to {} divergence at 5,000 bases" : nullptr,
         .fraction = compute_max_divergence(calibration, LONG_OVERLAP_LENGTH), .decimals = 3},
    };
    report_stats(log, "sensitivity", "sensitivity", sensitivity);
}

void report_calibration(Log *log, const Overlapper *overlapper)
{
    const Calibration *calibration = &overlapper->calibration;
    const Statistic divergence[] = {
        {"divergence",
         calibration->sample_overlap_count > 0 ? "overlapping reads differ at {} of bases (median)"
                                               : "assuming a divergence of {}",
         .fraction = calibration->divergence, .decimals = 4},
        {nullptr, "{} sampled overlaps", .count = calibration->sample_overlap_count},
    };
    report_stats(log, "calibration", nullptr, divergence);
    auto partition = &calibration->partition;
    auto extension = &calibration->extend_params[get_error_class(calibration->divergence)];
    const Statistic parameters[] = {
        {"qgram", "qgram={}", .count = partition->qgram},
        {"radius", "radius={}", .count = partition->radius},
        {"least_length", .count = partition->min_length},
        {"seed", "seed={}", .count = partition->seed},
        {"stop_divergence", .fraction = 2.0 * extension->base_score / EDIT_PENALTY, .decimals = 4},
        {"seed_share", "{} of partitions are sampled as seeds",
         .fraction = (double)partition->sample_rate / SAMPLE_RATE_ALL, .decimals = 4},
    };
    report_stats(log, "seeding", "parameters", parameters);
    report_sensitivity(log, overlapper->config, calibration);
}

/* Returns the largest input if it is non-BGZF gzip and has a quarter of all input bytes, or else
 * nullptr. Smaller files are decompressed in parallel with each other. */
static const char *find_dominant_gzip_input(const Context *context)
{
    Inputs largest = {};
    uint64_t largest_size = 0;
    uint64_t total_size = 0;
    for (size_t set = 0; set < ARRAY_LENGTH(context->inputs); set++) {
        for (size_t i = 0; i < context->inputs[set].paths.count; i++) {
            const Inputs input = {.paths = {&context->inputs[set].paths.items[i], 1, 1}};
            const uint64_t size = get_total_input_size(&input);
            total_size += size;
            largest = size > largest_size ? input : largest;
            largest_size = MAX(size, largest_size);
        }
    }
    const bool is_dominant = largest_size > 0 && 4 * largest_size >= total_size;
    return is_dominant && detect_input_format(&largest).is_plain_gzip ? largest.paths.items[0]
                                                                      : nullptr;
}

static void log_gzip_bottleneck(Context *context, uint32_t thread_count)
{
    Log *log = &context->log;
    const double seconds = log->stages[0].seconds; /* the first stage is "read" */
    const double fraction = seconds / get_elapsed_seconds(log);
    if (thread_count == 1 || seconds < SLOW_READING_SECONDS || fraction < SLOW_READING_FRACTION)
        return;
    const char *path = find_dominant_gzip_input(context);
    if (path != nullptr)
        log_info(
            log,
            "reading took %.0f%% of the time: %s is one gzip stream, which only one thread can "
            "decompress; compress it with bgzip, or pipe it through `rapidgzip -dc`",
            100 * fraction, path);
}

void report_search(Context *context, const Overlapper *overlapper, const SearchStats *stats)
{
    Log *log = &context->log;
    const uint64_t genome_size = stats->genome_size;
    const Statistic genome[] = {
        {"genome_size", "about {} bases", .count = genome_size},
        {"depth", "depth {}",
         .count =
             genome_size > 0 ? (overlapper->reads->base_count + genome_size / 2) / genome_size : 0},
    };
    report_stats(log, overlapper->config->primary ? nullptr : "genome", nullptr, genome);
    const Statistic adapters[] = {
        {"reads", "{} reads have an adapter or a barcode", .count = stats->reads_with_masks},
        {"share_of_reads", "{} of all reads", .decimals = 4,
         .fraction = (double)stats->reads_with_masks / MAX(get_read_count(overlapper->reads), 1)},
        {"masked_bases", "{} bases are masked", .count = stats->masked_bases},
    };
    report_stats(log, stats->reads_with_masks > 0 ? "adapters" : nullptr, "adapters", adapters);
    const Statistic memory[] = {
        {"memory_limit", "limit of {} bytes", .count = context->memory_limit},
        {"blocks", "index in {} blocks", .count = stats->block_count},
        {"spilled_bytes", "{} bytes in temporary files", .count = stats->spilled_bytes},
    };
    const bool is_constrained = stats->block_count > 1 || stats->spilled_bytes > 0;
    report_stats(log, is_constrained ? "memory" : nullptr, nullptr, memory);
    if (stats->thread_count < context->requested_threads)
        log_info(log, "memory: --memory %sM suffices for only %u of %u threads",
                 format_count(context->memory_limit / MIB).text, stats->thread_count,
                 context->requested_threads);
    log_gzip_bottleneck(context, stats->thread_count);
    report_resource_usage(log, stats->thread_count, context->runtime.simd);
}
