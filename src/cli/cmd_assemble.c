/* Parses the options of `assemble`, and executes the Python package in src/assemble. */
#include <errno.h>
#include <inttypes.h>
#include <limits.h>
#include <unistd.h>

#include "cli/read_commands.h"

typedef struct {
    Config config; /* only `shard` is used */
    bool is_phased;
    const char *minjoin_options, *miniasm_options, *reference_path, *sample_name;
} AssembleOptions;

typedef VEC(char *) Words;

static const char usage[] =
    "Usage: minjoin assemble [options] READS... -o DIRECTORY\n"
    "\n"
    "Assembles long reads with miniasm, and writes the contigs and a report to DIRECTORY.\n"
    "An operand is a file, a pipe, a directory or -, with FASTA, FASTQ (also gzip) or BAM.\n"
    "If the subdirectories of an operand contain reads, each of them is one sample.\n";

static const char python_script[] = "import sys; sys.path.append(sys.argv[1]); import assemble; "
                                    "sys.exit(assemble.main(sys.argv[2:]))";

/* The driver receives the name of the choice, so its index is not stored. */
static bool check_choice(const Option *option, void *, Error *error)
{
    uint32_t index;
    return parse_choice(option, &index, error);
}

// clang-format off
#define FIELD(member) offsetof(AssembleOptions, member)
static const OptionSpec assemble_options[] = {
    {"--reference", "FASTA", parse_string, FIELD(reference_path),
     .help = "write each contig's differences from its best match in FASTA"},
    {"--phase", nullptr, parse_flag, FIELD(is_phased),
     .help = "omit the overlaps between different haplotypes or strains"},
    {"--route", "auto|correct|polish", check_choice,
     .help = "correct the reads, or polish the contigs with racon [auto]"},
    {"--minjoin-options", "WORDS", parse_string, FIELD(minjoin_options),
     .help = "further options for `minjoin overlap --for miniasm`"},
    {"--miniasm-options", "WORDS", parse_string, FIELD(miniasm_options),
     .help = "further options for miniasm"},
    {},
};

static const OptionSpec workflow_options[] = {
    {"--stage", "list|prepare|overlap|finish|report|check", check_choice,
     .help = "run one stage, as a job of a workflow; see minjoin-assemble(1)"},
    {"--sample-name", "NAME", parse_string, FIELD(sample_name),
     .help = "the name of the only sample in the stage report"},
    {},
};

/* These rows replace those of the common tables. */
static const OptionSpec output_options[] = {
    {"-o, --output", "DIRECTORY", parse_string, offsetof(Context, output_path),
     .help = "directory for the results; finished samples in it are skipped"},
    {.names = "--stats", .value = "FILE"},
    {},
};
// clang-format on

/* Returns the value of the option `name`, or "" if it is absent. */
static const char *get_option_value(const Context *context, const char *name)
{
    const Option *option = find_option(&context->arguments, name);
    return option != nullptr ? option->value : "";
}

static bool validate_assemble_options(Context *context, void *, Error *error)
{
    const char *stage = get_option_value(context, "--stage");
    if (context->arguments.operands.count == 0)
        return fail(error, "no reads were given");
    if (find_option(&context->arguments, "--stats") != nullptr)
        return fail(error, "assemble has no --stats; it writes summary.tsv");
    if (find_option(&context->arguments, "--shard") != nullptr && strcmp(stage, "overlap") != 0)
        return fail(error, "--shard requires --stage overlap");
    return *get_option_value(context, "--output") != '\0' || strcmp(stage, "list") == 0
           || strcmp(stage, "check") == 0 || fail(error, "-o DIRECTORY is required");
}

[[gnu::format(printf, 2, 3)]] static void append_word(Words *words, const char *format, ...)
{
    ByteBuffer word = {};
    va_list arguments;
    va_start(arguments, format);
    append_vformat(&word, format, arguments);
    va_end(arguments);
    vec_push(words, word.items);
}

/* Appends a word NAME=VALUE for each field of Settings in runtime.py. */
static void append_settings(Words *words, const Context *context, const AssembleOptions *options)
{
    const Shard shard = options->config.shard;
    const char *route = get_option_value(context, "--route");
    append_word(words, "version=%s", PACKAGE_VERSION);
    append_word(words, "stage=%s", get_option_value(context, "--stage"));
    append_word(words, "output=%s", get_option_value(context, "--output"));
    append_word(words, "threads=%u", context->requested_threads);
    append_word(words, "memory=%" PRIu64, context->memory_limit);
    append_word(words, "tmpdir=%s", context->temporary_directory);
    append_word(words, "shard=%u/%u", shard.index + 1, shard.count);
    append_word(words, "route=%s", strcmp(route, "auto") == 0 ? "" : route);
    append_word(words, "reference=%s", get_option_value(context, "--reference"));
    append_word(words, "sample_name=%s", get_option_value(context, "--sample-name"));
    append_word(words, "minjoin_options=%s", get_option_value(context, "--minjoin-options"));
    append_word(words, "miniasm_options=%s", get_option_value(context, "--miniasm-options"));
    append_word(words, "is_phased=%s", options->is_phased ? "1" : "");
    append_word(words, "is_quiet=%s", context->log.is_quiet ? "1" : "");
}

/* Returns only on failure. */
static bool execute_assemble(Context *context, void *options, Error *error)
{
    char directory[PATH_MAX];
    if (!find_link_directory(directory))
        return fail(error, "cannot find libexec/minjoin for this executable; run `make install`");
    Words words = {};
    /* -I ignores PYTHONPATH and the working directory, and -S the site packages. */
    const char *const command[] = {"python3", "-ISB", "-c", python_script, directory};
    for (size_t i = 0; i < ARRAY_LENGTH(command); i++)
        append_word(&words, "%s", command[i]);
    append_word(&words, "executable=%s/minimap2", directory);
    append_settings(&words, context, options);
    append_word(&words, "--");
    for (size_t i = 0; i < context->arguments.operands.count; i++)
        append_word(&words, "%s", context->arguments.operands.items[i]);
    vec_push(&words, nullptr);
    (void)execvp(words.items[0], words.items);
    const int errno_value = errno;
    for (size_t i = 0; i < words.count; i++)
        free(words.items[i]);
    vec_free(&words);
    return fail_system(error, errno_value, "cannot execute python3");
}

ExitStatus run_assemble_command(int argc, char **argv)
{
    Context context = {};
    AssembleOptions options = {.config = get_default_config()};
    const Command command = {
        .syntax = {"assemble", usage,
                   .groups = {{"Assembly", output_options, &context},
                              {"", assemble_options, &options},
                              {"Workflows", workflow_options, &options},
                              {"", shard_options, &options.config},
                              {"Resources", resource_options, &context},
                              {"General", general_options, &context}}},
        .options = &options,
        .validate = validate_assemble_options,
        .execute = execute_assemble,
    };
    return run_command(&command, &context, argc, argv);
}
