#include "cli/context.h"

#include <errno.h>
#include <inttypes.h>
#include <signal.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/system.h"

constexpr uint64_t MIN_MEMORY_LIMIT = 48 * MIB;

// clang-format off
#define FIELD(member) offsetof(Context, member)
const OptionSpec general_options[] = {
    {"-t, --threads", "N", parse_count, FIELD(requested_threads),
     "number of threads [all available CPUs]", 1, MAX_THREAD_COUNT},
    {"-o, --output", "FILE", parse_output_path, FIELD(output_path),
     .help = "output file, replaced atomically; .gz compresses [standard output]"},
    {"--quiet", .help = "log errors only"},
    {"-h, --help", .help = "print this help"},
    {"-V, --version", .help = "print the version"},
    {},
};

const OptionSpec resource_options[] = {
    {"--memory", "SIZE", parse_size, FIELD(memory_limit),
     .help = "memory limit, such as 500M or 16G [80% of the available memory]"},
    {"--tmpdir", "DIR", parse_string, FIELD(temporary_directory),
     .help = "directory for data that exceeds the limit [$TMPDIR, or /tmp]"},
    {"--stats", "FILE", parse_output_path, FIELD(stats_path),
     .help = "write counts, parameters and times as JSON"},
    {},
};
// clang-format on

/* Global because the handlers for signals and fatal errors receive no context. */
static _Atomic(Context *) active_context;

ExitStatus print_text(const char *text)
{
    if (fputs(text, stdout) != EOF && fflush(stdout) == 0)
        return STATUS_SUCCESS;
    perror("minjoin: standard output: cannot write");
    return STATUS_FAILURE;
}

/* Async-signal-safe. */
static void remove_temporary_outputs(void)
{
    const Context *context = active_context;
    for (size_t i = 0; context != nullptr && i < MAX_OUTPUT_COUNT; i++) {
        if (context->outputs[i].temporary_exists)
            (void)unlink(context->outputs[i].temporary_path.items);
    }
}

static void handle_fatal_signal(int signal_number)
{
    remove_temporary_outputs();
    (void)raise(signal_number); /* SA_RESETHAND has restored the default action */
}

static void install_signal_handlers(void)
{
    static const int fatal_signals[] = {SIGHUP, SIGINT, SIGQUIT, SIGPIPE, SIGTERM, SIGXCPU};
    for (size_t i = 0; i < ARRAY_LENGTH(fatal_signals); i++) {
        struct sigaction action;
        /* Preserve SIG_IGN, which nohup and background jobs depend on. */
        if (sigaction(fatal_signals[i], nullptr, &action) != 0 || action.sa_handler == SIG_IGN)
            continue;
        action =
            (struct sigaction){.sa_handler = handle_fatal_signal, .sa_flags = (int)SA_RESETHAND};
        (void)sigaction(fatal_signals[i], &action, nullptr);
    }
    (void)signal(SIGXFSZ, SIG_IGN); /* a write beyond `ulimit -f` then fails with EFBIG */
}

/* After a failure, sends EOF to the reader of each output FIFO that was never opened. */
static void unblock_fifo_readers(const Context *context)
{
    for (size_t i = 0; i < context->arguments.options.count; i++) {
        const Option *option = &context->arguments.options.items[i];
        bool is_pending = option->spec->parse == parse_output_path;
        for (size_t output = 0; output < context->output_count; output++)
            is_pending &= context->output_paths[output] != option->value;
        if (is_pending)
            unblock_fifo_reader(option->value);
    }
}

bool add_input(Context *context, size_t set_index, const char *operand, Error *error)
{
    Inputs *inputs = &context->inputs[set_index];
    const size_t first_skipped = inputs->skipped_paths.count;
    if (!add_input_operand(inputs, operand, error))
        return false;
    if (inputs->skipped_paths.count > first_skipped)
        log_info(&context->log, "%s: skipping entries that are not read files: %zu, such as %s",
                 operand, inputs->skipped_paths.count - first_skipped,
                 inputs->skipped_paths.items[first_skipped]);
    return true;
}

static bool is_standard_output(const char *path)
{
    return path == nullptr || strcmp(path, "-") == 0;
}

static bool check_input_collision(const Context *context, const char *path, Error *error)
{
    const char *destination = is_standard_output(path) ? "/dev/stdout" : path;
    struct stat status;
    if (stat(destination, &status) != 0 || !S_ISREG(status.st_mode))
        return true;
    for (size_t set = 0; set < ARRAY_LENGTH(context->inputs); set++) {
        const Paths *paths = &context->inputs[set].paths;
        for (size_t i = 0; i < paths->count; i++) {
            if (is_same_file(destination, paths->items[i]))
                return fail(error, "the output would overwrite the input %s", paths->items[i]);
        }
    }
    return true;
}

/* Compares the last output with the others. It must be open, so that its symlinks are resolved. */
static bool check_output_collision(const Context *context, Error *error)
{
    const size_t last = context->output_count - 1;
    for (size_t i = 0; i < last; i++) {
        if ((is_standard_output(context->output_paths[i])
             && is_standard_output(context->output_paths[last]))
            || have_same_destination(&context->outputs[i], &context->outputs[last]))
            return fail(error, "two outputs have the same destination, %s",
                        context->outputs[last].label);
    }
    return true;
}

bool add_output(Context *context, const char *path, Output **output, Error *error)
{
    context->is_usage_error = !check_input_collision(context, path, error);
    if (context->is_usage_error)
        return false;
    context->output_paths[context->output_count] = path;
    *output = &context->outputs[context->output_count++];
    if (!open_output(*output, path, error))
        return false;
    context->is_usage_error = !check_output_collision(context, error);
    return !context->is_usage_error;
}

bool add_main_outputs(Context *context, Output **output, Error *error)
{
    return add_output(context, context->output_path, output, error)
           && (context->stats_path == nullptr
               || add_output(context, context->stats_path, &context->stats_output, error));
}

bool suggest_memory_limit(const Context *context, uint64_t estimated_bytes, Error *error)
{
    if (!error->is_over_limit)
        return false;
    const Error original = *error;
    return fail(error, "%s; use --memory %" PRIu64 "M", original.message,
                divide_round_up(MAX(estimated_bytes, 2 * context->memory_limit), MIB));
}

void warn_about_duplicates(Log *log, uint64_t duplicate_count)
{
    if (duplicate_count > 0)
        log_warning(log,
                    "duplicate records (same name and sequence): %s; keeping the first of each",
                    format_count(duplicate_count).text);
}

/* Tests an explicit --tmpdir now, so that it cannot fail hours later at the first spill. */
static bool resolve_temporary_directory(Context *context, Error *error)
{
    if (context->temporary_directory == nullptr) {
        const char *variable = getenv("TMPDIR");
        context->temporary_directory = variable != nullptr && *variable != '\0' ? variable : "/tmp";
        return true;
    }
    int descriptor;
    if (!open_temporary_file(context->temporary_directory, &descriptor, error))
        return false;
    (void)close(descriptor); /* nothing was written */
    return true;
}

static bool commit_outputs(Context *context, Error *error)
{
    bool ok = context->stats_output == nullptr
              || flush_to_output(context->stats_output, &context->log.json.text, error);
    for (size_t i = 0; ok && i < context->output_count; i++)
        ok = finish_output(&context->outputs[i], error);
    for (size_t i = 0; ok && i < context->output_count; i++)
        ok = commit_output(&context->outputs[i], error);
    return ok;
}

static bool execute_command(const Command *command, Context *context, Error *error)
{
    uint32_t thread_count = context->requested_threads;
    context->runtime.observer = make_progress_observer(&context->log);
    json_begin_object(&context->log.json, nullptr);
    active_context = context;
    install_signal_handlers();
    set_fatal_error_handler(remove_temporary_outputs);
    if (command->has_memory_limit) {
        thread_count = limit_thread_count(context->memory_limit, thread_count);
#if !defined(__SANITIZE_ADDRESS__) && !defined(__SANITIZE_THREAD__) /* shadow memory is resident \
                                                                     */
        set_memory_limit(context->memory_limit);
#endif
    }
    const bool ok = start_thread_pool(&context->runtime.threads, thread_count, error)
                    && resolve_temporary_directory(context, error)
                    && command->execute(context, command->options, error)
                    && commit_outputs(context, error);
    end_log_stage(&context->log);
    for (size_t i = 0; i < context->output_count; i++)
        close_output(&context->outputs[i]);
    active_context = nullptr;
    stop_thread_pool(&context->runtime.threads);
    for (size_t set = 0; set < ARRAY_LENGTH(context->inputs); set++)
        free_inputs(&context->inputs[set]);
    return ok;
}

static bool validate_command(const Command *command, Context *context, Error *error)
{
    if (context->memory_limit < MIN_MEMORY_LIMIT)
        return fail(error, "--memory must be %" PRIu64 "M or more", MIN_MEMORY_LIMIT / MIB);
    return command->validate(context, command->options, error)
           && (select_simd_target(getenv("MINJOIN_SIMD"), &context->runtime.simd, error)
               || fail_within(error, "MINJOIN_SIMD"));
}

static ExitStatus print_help_or_version(const Command *command, bool is_help)
{
    ByteBuffer text = {};
    if (is_help)
        format_help(&command->syntax, &text);
    else
        append_format(&text, "%s\n",
                      command->version != nullptr ? command->version : PACKAGE_VERSION);
    const ExitStatus status = print_text(text.items);
    vec_free(&text);
    return status;
}

static ExitStatus report_failure(const Command *command, Context *context, const Error *error)
{
    if (error->errno_value != EPIPE) /* the reader, such as `head`, closed the pipe deliberately */
        log_error(&context->log, error);
    if (context->is_usage_error)
        (void)fprintf(stderr, "See `minjoin %s --help`.\n", command->syntax.name);
    unblock_fifo_readers(context);
    return context->is_usage_error ? STATUS_USAGE_ERROR : STATUS_FAILURE;
}

ExitStatus run_command(const Command *command, Context *context, int argc, char **argv)
{
    Arguments *arguments = &context->arguments;
    const uint32_t cpu_count = get_available_cpus();
    /* The default limit leaves 20% for the other programs of a pipeline and for the page cache. */
    const uint64_t default_limit = get_available_memory() / 5 * 4;
    context->requested_threads = MIN(cpu_count, MAX_THREAD_COUNT);
    context->memory_limit = MAX(default_limit, MIN_MEMORY_LIMIT);
    Error error;
    const bool is_parsed = parse_arguments(&command->syntax, argc, argv, arguments, &error);
    const bool is_help = has_option(arguments, "--help");
    init_log(&context->log, has_option(arguments, "--quiet"));
    ExitStatus status = STATUS_SUCCESS;
    if (is_help || has_option(arguments, "--version")) {
        status = print_help_or_version(command, is_help);
    } else if (!is_parsed || !validate_command(command, context, &error)) {
        if (command->handle_usage_error != nullptr)
            command->handle_usage_error(context, &error);
        context->is_usage_error = true;
        status = report_failure(command, context, &error);
    } else if (!execute_command(command, context, &error)) {
        status = report_failure(command, context, &error);
    }
    vecs_free(&arguments->declared, &arguments->operands, &arguments->options,
              &context->log.json.text);
    return status;
}
