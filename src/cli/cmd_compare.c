#include <math.h>
#include <sys/stat.h>

#include "cli/context.h"
#include "compare/metrics.h"
#include "io/source.h"

typedef struct {
    Comparison comparison;
    const char *html_path, *differences_path; /* or nullptr */
    bool is_json;
    Output *report, *html, *differences;
} CompareOptions;

static const char usage[] =
    "Usage: minjoin compare [options] A.paf [B.paf]\n"
    "\n"
    "Compares two PAF files of overlaps with each other and, optionally, with the ground truth.\n"
    "A file may be compressed with gzip, single or dual, and in any order.\n";

// clang-format off
#define FIELD(member) offsetof(CompareOptions, member)
static const OptionSpec compare_options[] = {
    {"--truth", "MAPPED.paf", parse_string, FIELD(comparison.truth_path),
     .help = "the reads mapped to a reference; adds recall, precision, end error"},
    {"--haplotypes", "TABLE", parse_string, FIELD(comparison.haplotypes_path),
     .help = "with --truth: each read's haplotype, to score overlap --phase"},
    {"--json", nullptr, parse_flag, FIELD(is_json), .help = "write JSON instead of tables"},
    {"--html", "FILE", parse_output_path, FIELD(html_path),
     .help = "also write a self-contained HTML report with plots"},
    {"--differences", "FILE", parse_output_path, FIELD(differences_path),
     .help = "also write the records on which the files differ, as PAF"},
    {},
};
// clang-format on

/* True for a missing file too, so that opening it reports the actual error. */
static bool is_rereadable(const char *path)
{
    struct stat status;
    return strcmp(path, "-") != 0 && (stat(path, &status) != 0 || S_ISREG(status.st_mode));
}

static bool validate_compare_options(Context *context, void *command_options, Error *error)
{
    CompareOptions *options = command_options;
    const char *const *operands = context->arguments.operands.items;
    const size_t count = context->arguments.operands.count;
    const char *truth_path = options->comparison.truth_path;
    if (count < 1 || count > PAF_FILE_COUNT)
        return fail(error, "compare expects one or two PAF files, but got %zu operands", count);
    if (options->comparison.haplotypes_path != nullptr && truth_path == nullptr)
        return fail(error, "--haplotypes requires --truth");
    if (options->differences_path != nullptr && count < PAF_FILE_COUNT)
        return fail(error, "--differences requires two PAF files");
    for (size_t i = 0; i < count; i++) {
        const bool is_read_twice =
            options->differences_path != nullptr
            || (i > 0 && is_same_file(operands[0], operands[i]))
            || (truth_path != nullptr && is_same_file(truth_path, operands[i]));
        if (is_read_twice && !is_rereadable(operands[i]))
            return fail(error, "%s would be read twice, so it must be a file, not a pipe",
                        get_input_label(operands[i]));
        options->comparison.paths[i] = operands[i];
    }
    return true;
}

static bool add_compare_files(Context *context, CompareOptions *options, Error *error)
{
    const Comparison *comparison = &options->comparison;
    const char *const paths[] = {comparison->paths[FILE_A], comparison->paths[FILE_B],
                                 comparison->truth_path, comparison->haplotypes_path};
    for (size_t i = 0; i < ARRAY_LENGTH(paths); i++) {
        if (paths[i] != nullptr)
            add_input_file(&context->inputs[0], paths[i]);
    }
    return add_main_outputs(context, &options->report, error)
           && (options->html_path == nullptr
               || add_output(context, options->html_path, &options->html, error))
           && (options->differences_path == nullptr
               || add_output(context, options->differences_path, &options->differences, error));
}

static void warn_about_unrelated_inputs(Log *log, const ComparisonMetrics *metrics)
{
    for (PafFile index = FILE_A; index < metrics->file_count; index++) {
        const FileMetrics *file = &metrics->files[index];
        if (file->pair_count == 0)
            log_warning(log, "%s contains no overlap of two reads", get_input_label(file->path));
        else if (metrics->truth_path != nullptr && isnan(file->accuracy.precision))
            log_warning(log, "no read pair of %s is mapped in --truth; check the read names",
                        get_input_label(file->path));
    }
    if (metrics->files[FILE_A].pair_count > 0 && metrics->files[FILE_B].pair_count > 0
        && metrics->shared_read_count == 0)
        log_warning(log, "the two PAF files have no read in common; check the read names");
}

static bool write_report(ReportFormat *format, const ComparisonMetrics *metrics, Output *output,
                         Error *error)
{
    ByteBuffer text = format(metrics);
    const bool ok = flush_to_output(output, &text, error);
    vec_free(&text);
    return ok;
}

static bool write_reports(Context *context, const CompareOptions *options, Error *error)
{
    ComparisonMetrics metrics;
    compute_comparison_metrics(&options->comparison, &metrics);
    end_log_stage(&context->log);
    warn_about_unrelated_inputs(&context->log, &metrics);
    if (options->differences != nullptr) {
        begin_stage(&context->runtime, "differences", get_total_input_size(&context->inputs[0]));
        if (!write_differences(&options->comparison, &context->runtime, options->differences,
                               error))
            return false;
        end_log_stage(&context->log);
    }
    return (options->html == nullptr
            || write_report(format_html_report, &metrics, options->html, error))
           && write_report(options->is_json ? format_json_report : format_text_report, &metrics,
                           options->report, error);
}

static bool execute_compare(Context *context, void *command_options, Error *error)
{
    CompareOptions *options = command_options;
    if (!add_compare_files(context, options, error))
        return false;
    begin_stage(&context->runtime, "read", get_total_input_size(&context->inputs[0]));
    const bool ok = read_comparison(&options->comparison, &context->runtime, error)
                    && write_reports(context, options, error);
    free_comparison(&options->comparison);
    return ok;
}

ExitStatus run_compare_command(int argc, char **argv)
{
    Context context = {};
    CompareOptions options = {};
    const Command command = {
        .syntax = {"compare", usage,
                   .groups = {{"Options", compare_options, &options},
                              {"General", general_options, &context}}},
        .options = &options,
        .validate = validate_compare_options,
        .execute = execute_compare,
    };
    return run_command(&command, &context, argc, argv);
}
