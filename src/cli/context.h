/* What all commands have in common: options, threads, inputs, outputs, signals and exit status. */
#pragma once

#include "cli/log.h"
#include "cli/options.h"
#include "io/inputs.h"
#include "io/output.h"

constexpr size_t MAX_OUTPUT_COUNT = 4;

typedef enum {
    STATUS_SUCCESS = 0,
    STATUS_FAILURE = 1, /* invalid input, an I/O error, or insufficient memory */
    STATUS_USAGE_ERROR = 2,
} ExitStatus;

typedef struct {
    Arguments arguments;
    uint32_t requested_threads;
    uint64_t memory_limit;
    const char *temporary_directory;
    const char *output_path, *stats_path; /* or nullptr */
    Log log;
    Runtime runtime;
    Inputs inputs[2];
    Output outputs[MAX_OUTPUT_COUNT];
    const char *output_paths[MAX_OUTPUT_COUNT];
    size_t output_count;
    Output *stats_output; /* or nullptr */
    bool is_usage_error;  /* set by a failing Command.execute to select STATUS_USAGE_ERROR */
} Context;

/* The target of both tables is a Context. */
extern const OptionSpec general_options[];
extern const OptionSpec resource_options[];

typedef bool CommandStep(Context *context, void *options, Error *error);

typedef struct {
    CommandSyntax syntax;
    const char *version; /* nullptr for PACKAGE_VERSION */
    bool has_memory_limit;
    void *options;         /* passed to the steps */
    CommandStep *validate; /* checks the parsed options together; a failure is a usage error */
    CommandStep *execute;
    /* Optional: called before a usage error of the command line is printed. */
    void (*handle_usage_error)(const Context *context, const Error *error);
} Command;

/* Parses the command line and runs the command. Commits all of its outputs, or none. `context` must
 * be zeroed. */
[[nodiscard]] ExitStatus run_command(const Command *command, Context *context, int argc,
                                     char **argv);

/* Adds `operand` to context->inputs[set_index], and logs any directory entries that it skips. */
[[nodiscard]] bool add_input(Context *context, size_t set_index, const char *operand, Error *error);

/* Opens `path`, or standard output for nullptr. Fails if it is an input or another output, so add
 * the inputs first. */
[[nodiscard]] bool add_output(Context *context, const char *path, Output **output, Error *error);

/* Opens the outputs of -o and --stats, and sets `*output` to the first. */
[[nodiscard]] bool add_main_outputs(Context *context, Output **output, Error *error);

/* Appends a sufficient --memory value to `error` if it has `is_over_limit` set. Returns false. */
bool suggest_memory_limit(const Context *context, uint64_t estimated_bytes, Error *error);

void warn_about_duplicates(Log *log, uint64_t duplicate_count);

/* Writes `text` to standard output, and reports a write error. */
[[nodiscard]] ExitStatus print_text(const char *text);

/* The commands; argv[0] is the command's name. */
[[nodiscard]] ExitStatus run_overlap_command(int argc, char **argv);
[[nodiscard]] ExitStatus run_correct_command(int argc, char **argv);
[[nodiscard]] ExitStatus run_assemble_command(int argc, char **argv);
[[nodiscard]] ExitStatus run_pool_command(int argc, char **argv);
[[nodiscard]] ExitStatus run_sites_command(int argc, char **argv);
[[nodiscard]] ExitStatus run_minimap2_command(int argc, char **argv);
[[nodiscard]] ExitStatus run_join_command(int argc, char **argv);
[[nodiscard]] ExitStatus run_compare_command(int argc, char **argv);
