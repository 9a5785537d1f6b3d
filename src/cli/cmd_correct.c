#include <strings.h>

#include "cli/read_commands.h"

/* Above this pairwise divergence, one round of consensus leaves an error rate of over 1%. */
constexpr double MAX_CORRECTABLE_DIVERGENCE = 0.2;

typedef struct {
    Config config;
    bool copies_comments;
    const char *report_path; /* or nullptr */
} CorrectOptions;

static const char usage[] =
    "Usage: minjoin correct [options] READS...\n"
    "\n"
    "Corrects each long read with the overlapping reads of its haplotype, and writes FASTA.\n"
    "An operand is a file, a pipe, a directory or -, with FASTA, FASTQ (also gzip) or BAM.\n"
    "All operands form one read set. Bases that no other read covers are written in lower case.\n";

// clang-format off
#define FIELD(member) offsetof(CorrectOptions, member)
static const OptionSpec correct_options[] = {
    {"--trim", nullptr, parse_flag, FIELD(config.trim),
     .help = "remove uncovered bases and adapters; split chimeras into NAME:1, ..."},
    {"--fastq", nullptr, parse_flag, FIELD(config.fastq),
     .help = "write FASTQ, with the residual error probability as the quality"},
    {"-y", nullptr, parse_flag, FIELD(copies_comments),
     .help = "copy each read's comment or BAM tags to its header"},
    {"--report", "FILE", parse_output_path, FIELD(report_path),
     .help = "write a table with one row for each read"},
    {.names = "--pool"},
    {},
};
// clang-format on

static void warn_about_extension(Log *log, const char *path, bool is_fastq)
{
    static const struct {
        const char *extension, *format;
    } formats[] = {{".fa", "FASTA"},    {".fasta", "FASTA"}, {".fna", "FASTA"}, {".fq", "FASTQ"},
                   {".fastq", "FASTQ"}, {".bam", "BAM"},     {".sam", "SAM"},   {".paf", "PAF"}};
    const char *actual_format = is_fastq ? "FASTQ" : "FASTA";
    const size_t length = path == nullptr ? 0 : strlen(path) - (has_suffix(path, ".gz") ? 3 : 0);
    for (size_t i = 0; i < ARRAY_LENGTH(formats); i++) {
        const size_t size = strlen(formats[i].extension);
        if (length >= size && strncasecmp(path + length - size, formats[i].extension, size) == 0
            && strcmp(formats[i].format, actual_format) != 0)
            log_warning(log, "the name %s suggests %s, but the output is %s; --fastq selects FASTQ",
                        path, formats[i].format, actual_format);
    }
}

static void report_correction(Log *log, const Config *config, const CorrectStats *stats)
{
    const CorrectionCounts *counts = &stats->correction;
    const Statistic corrected[] = {
        {"queries", .count = stats->search.query_count},
        {"reads_corrected", "{} reads", .count = counts->reads_corrected},
        {"bases_corrected", "{} bases", .count = counts->bases_corrected},
        {"errors", "{} edits", .count = counts->errors},
        {"errors_per_base", "{} error rate", .fraction = compute_errors_per_base(counts),
         .decimals = 6},
        {"alleles_kept", "{} minority alleles kept", .count = counts->alleles_kept},
        {"reads_too_noisy_to_phase", .count = stats->phase.noisy_pileups},
    };
    const Statistic uncovered[] = {
        {"reads_left_alone", "{} reads without coverage", .count = counts->reads_uncorrected},
        {"bases_left_alone", config->trim ? nullptr : "{} bases written in lower case",
         .count = counts->bases_uncorrected},
        {"bases_cut", config->trim ? "{} bases removed" : nullptr, .count = counts->bases_trimmed},
        {"reads_cut",
         config->trim ? "{} reads split at a chimeric junction, adapter or coverage gap" : nullptr,
         .count = counts->reads_split},
    };
    const Statistic templates[] = {
        {"count", "{} intervals", .count = stats->template_count},
        {"bases", "{} bases", .count = stats->template_bases},
        {"rounds", "{} rounds", .count = stats->round_count},
    };
    report_stats(log, "templates", "templates", templates);
    report_stats(log, "corrected", nullptr, corrected);
    report_stats(log, config->trim ? "trimmed" : "uncorrected", nullptr, uncovered);
}

static void log_correction_warnings(Log *log, const Calibration *calibration,
                                    const CorrectStats *stats)
{
    const CorrectionCounts *counts = &stats->correction;
    const double query_count = stats->search.query_count;
    if (counts->fragments_renamed > 0)
        log_warning(log, "%s fragments are named NAME:1.2, because another read is named NAME:1",
                    format_count(counts->fragments_renamed).text);
    if ((double)counts->reads_uncorrected > WARNING_READ_FRACTION * query_count)
        log_warning(log, "%.0f%% of reads have no overlap; they are too short, or the depth is low",
                    100 * (double)counts->reads_uncorrected / query_count);
    if ((double)stats->phase.noisy_pileups > WARNING_READ_FRACTION * query_count)
        log_warning(log, "%s of %s reads are too noisy to phase, so their haplotypes may be mixed",
                    format_count(stats->phase.noisy_pileups).text,
                    format_count(stats->search.query_count).text);
    if (calibration->divergence > MAX_CORRECTABLE_DIVERGENCE)
        log_warning(log,
                    "the divergence exceeds %.0f%%; `racon -f` leaves fewer errors in such reads",
                    100 * MAX_CORRECTABLE_DIVERGENCE);
}

static void log_dropped_tags(Log *log, const CommentStore *comments)
{
    if (comments == nullptr || comments->reads_with_dropped_tags == 0)
        return;
    ByteBuffer names = {};
    format_dropped_tags(comments, &names);
    log_info(log, "-y: dropped tags that %s invalidates from %s reads: %s",
             comments->is_trimming ? "correction or --trim" : "correction",
             format_count(comments->reads_with_dropped_tags).text, names.items);
    vec_free(&names);
}

static bool correct_loaded_reads(Context *context, const Config *config, const ReadSet *reads,
                                 const CorrectOutputs *outputs, Error *error)
{
    Log *log = &context->log;
    Overlapper overlapper = {.config = config, .reads = reads, .runtime = context->runtime};
    CorrectStats stats = {};
    if (!calibrate_reads(&overlapper, error))
        return false;
    report_calibration(log, &overlapper);
    if (!run_correct(&overlapper, outputs, &stats, error))
        return false;
    report_correction(log, config, &stats);
    log_dropped_tags(log, outputs->comments);
    log_correction_warnings(log, &overlapper.calibration, &stats);
    report_search(context, &overlapper, &stats.search);
    return true;
}

static bool validate_correct_options(Context *context, void *, Error *error)
{
    return context->arguments.operands.count > 0 || fail(error, "no reads were given");
}

static bool execute_correct(Context *context, void *command_options, Error *error)
{
    CorrectOptions *options = command_options;
    Config *config = &options->config;
    CorrectOutputs outputs = {};
    if (!add_read_inputs(context, config, true, error)
        || !add_main_outputs(context, &outputs.reads, error)
        || (options->report_path != nullptr
            && !add_output(context, options->report_path, &outputs.report, error)))
        return false;
    resolve_correct_config(config);
    warn_about_extension(&context->log, context->output_path, config->fastq);
    ReadStore store;
    CommentStore comment_store;
    CommentStore *comments = options->copies_comments ? &comment_store : nullptr;
    /* Each comment is read only once, so all of them are spilled. */
    init_comment_store(&comment_store, 0, config->temporary_directory);
    comment_store.is_trimming = config->trim;
    outputs.comments = comments;
    const bool ok = load_read_inputs(context, config, &store, comments, error)
                    && correct_loaded_reads(context, config, &store.reads, &outputs, error);
    free_read_store(&store);
    free_comment_store(&comment_store);
    return ok;
}

ExitStatus run_correct_command(int argc, char **argv)
{
    Context context = {};
    CorrectOptions options = {.config = get_default_config()};
    const Command command = {
        .syntax = {"correct", usage,
                   .groups = {{"Output", correct_options, &options},
                              {"Resources", shard_options, &options.config},
                              {"", resource_options, &context},
                              {"General", general_options, &context}}},
        .has_memory_limit = true,
        .options = &options,
        .validate = validate_correct_options,
        .execute = execute_correct,
    };
    return run_command(&command, &context, argc, argv);
}
