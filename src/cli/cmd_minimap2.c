/* minimap2 mode: `overlap` with minimap2's command line, defaults and tags. */
#include <stdio.h>

#include "cli/read_commands.h"

/* Clients parse the number of the emulated minimap2 release from the start of the version. */
#define MINIMAP2_VERSION "2.31-minjoin-" PACKAGE_VERSION

/* The indices of the option groups whose names the real minimap2 accepts. */
enum { MODE_GROUP, UNIMPLEMENTED_GROUP };

/* minimap2's defaults for -m and -p. */
constexpr uint32_t DEFAULT_MIN_CHAIN_SCORE = 40;
constexpr double DEFAULT_SECONDARY_RATIO = 0.8;

typedef struct {
    const char *name;
    Preset read_type;
    uint32_t bandwidths[2]; /* -r: without and with long joins; 0 for all against all */
    uint32_t max_secondary; /* -N */
    Scoring scoring;
} Minimap2Preset;

typedef struct {
    OverlapOptions overlap;
    const Minimap2Preset *preset;
    bool has_overlap_preset;
    uint32_t bandwidths[2]; /* of -r, or 0 for the preset's */
    uint32_t thread_count;  /* like minimap2, -t accepts any value */
} Minimap2Options;

static const char usage[] =
    "Usage: minimap2 [options] TARGETS [QUERIES...]\n"
    "\n"
    "This is minjoin " PACKAGE_VERSION " in minimap2 mode. It aligns long reads and writes PAF.\n";

static const char epilog[] =
    "The options of `minjoin overlap`, such as -c and --dual, also apply. A call that minjoin "
    "does\n"
    "not implement is forwarded to the real minimap2, if that is on the PATH.\n";

// clang-format off
#define DEFAULT_SCORING {2, 4, {4, 24}, {2, 1}}
#define HIFI_SCORING {1, 4, {6, 26}, {2, 1}}
static const Minimap2Preset presets[] = {
    {"",         PRESET_NONE,   {500, 20'000},   5,   DEFAULT_SCORING},
    {"ava-ont",  PRESET_ONT,    {},              0,   DEFAULT_SCORING},
    {"ava-pb",   PRESET_PACBIO, {},              0,   DEFAULT_SCORING},
    {"ava-hifi", PRESET_HIFI,   {},              0,   DEFAULT_SCORING},
    {"lr",       PRESET_ONT,    {500, 20'000},   5,   DEFAULT_SCORING},
    {"map-ont",  PRESET_ONT,    {500, 20'000},   5,   DEFAULT_SCORING},
    {"map-pb",   PRESET_PACBIO, {500, 20'000},   5,   DEFAULT_SCORING},
    {"map10k",   PRESET_PACBIO, {500, 20'000},   5,   DEFAULT_SCORING},
    {"map-hifi", PRESET_HIFI,   {500, 20'000},   5,   HIFI_SCORING},
    {"map-ccs",  PRESET_HIFI,   {500, 20'000},   5,   HIFI_SCORING},
    {"lr:hq",    PRESET_ONT,    {500, 20'000},   5,   DEFAULT_SCORING},
    {"lr:hqae",  PRESET_ONT,    {500, 20'000},   100, DEFAULT_SCORING},
    {"asm5",     PRESET_NONE,   {1000, 100'000}, 50,  {1, 19, {39, 81}, {3, 1}}},
    {"asm10",    PRESET_NONE,   {1000, 100'000}, 50,  {1, 9, {16, 41}, {2, 1}}},
    {"asm20",    PRESET_NONE,   {1000, 100'000}, 50,  HIFI_SCORING},
};
// clang-format on

static bool parse_minimap2_preset(const Option *option, void *field, Error *error)
{
    Minimap2Options *options = field;
    for (size_t i = 1; i < ARRAY_LENGTH(presets); i++) {
        if (strcmp(option->value, presets[i].name) == 0) {
            options->preset = &presets[i];
            options->has_overlap_preset |= presets[i].bandwidths[0] == 0;
            return true;
        }
    }
    return fail(error, "-x %s is not implemented by minjoin: use the real minimap2", option->value);
}

static bool parse_bandwidths(const Option *option, void *field, Error *error)
{
    const char *text = option->value;
    for (uint32_t *bandwidth = field, *end = bandwidth + 2; bandwidth < end; bandwidth++) {
        const size_t length = strcspn(text, ",");
        const double value = parse_scaled_number((StringView){text, length}, 1000);
        if (!(value >= 1 && value <= MAX_SEQUENCE_LENGTH))
            break;
        *bandwidth = (uint32_t)value;
        if (text[length] == '\0')
            return true;
        text += length + 1;
    }
    return fail(error, "-r expects one or two positive integers, not '%s'", option->value);
}

// clang-format off
#define FIELD(member) offsetof(Minimap2Options, overlap.member)
static const OptionSpec mode_options[] = {
    {"-x, --preset", "PRESET", parse_minimap2_preset,
     .help = "ava-ont, ava-pb; map-ont, map-pb, map-hifi, lr:hq, asm5, asm10, asm20"},
    {"--secondary", "yes|no", .help = "report secondary mappings [yes]"},
    {"-N", "N", .help = "maximum number of secondary mappings of a query [5; 50 for asm*]"},
    {"-p", "F", .help = "minimum ratio of a secondary score to the primary score [0.8]"},
    {"-P, --all-chain", .help = "with -D: report all mappings, for a self-alignment"},
    {"-r", "N[,N]", parse_bandwidths, offsetof(Minimap2Options, bandwidths),
     .help = "the larger is the longest indel in a mapping [500,20k; 1k,100k for asm*]"},
    {"--no-long-join", .help = "use only the first value of -r"},
    {"-g", "N", parse_count, FIELD(config.max_gap),
     "maximum interval that is unaligned on both sequences [1000]", 0, UINT32_MAX},
    {"-m, --min-chain-score", "N", parse_count, FIELD(config.min_overlap),
     "minimum alignment length [40 for mapping]", 0, MAX_SEQUENCE_LENGTH},
    {"-s, --min-dp-score", "N", parse_count, FIELD(config.min_peak_score),
     "with -c: minimum peak alignment score", 0, UINT32_MAX},
    {"-A", "N", .help = "match score of the AS tag"},
    {"-B", "N", .help = "mismatch penalty of the AS tag"},
    {"-O", "N[,N]", .help = "gap open penalties of the AS tag"},
    {"-E", "N[,N]", .help = "gap extension penalties of the AS tag"},
    {"-d", "FILE", parse_output_path, FIELD(index_path),
     .help = "store the targets in FILE, for use as TARGETS"},
    {"--folder", .help = "print the directory that contains the link named minimap2"},
    {"-t, --threads", "N", parse_count, offsetof(Minimap2Options, thread_count), .max = UINT32_MAX},
    {"-y", .parse = reject_option},
    {"-u, --max-qlen", "N", .parse = reject_option},
    {},
};
// clang-format on

static const char *get_option_value(const Arguments *arguments, const char *name)
{
    const Option *option = find_option(arguments, name);
    return option != nullptr ? option->value : nullptr;
}

/* Like minimap2, parses the leading digits of `text`, and stores the score in one byte. */
static void override_score(const char *text, uint8_t *score)
{
    const long value = text != nullptr ? strtol(text, nullptr, 10) : *score;
    *score = (uint8_t)CLAMP(value, 0, INT8_MAX);
}

/* `text` is "N" for both gap cost functions, or "N,N". */
static void override_gap_scores(const char *text, uint8_t scores[GAP_COST_COUNT])
{
    const char *comma = text != nullptr ? strchr(text, ',') : nullptr;
    override_score(text, &scores[0]);
    override_score(comma != nullptr ? comma + 1 : text, &scores[1]);
}

static Scoring resolve_scoring(const Arguments *arguments, const Minimap2Preset *preset)
{
    Scoring scoring = preset->scoring;
    override_score(get_option_value(arguments, "-A"), &scoring.match);
    override_score(get_option_value(arguments, "-B"), &scoring.mismatch);
    override_gap_scores(get_option_value(arguments, "-O"), scoring.open);
    override_gap_scores(get_option_value(arguments, "-E"), scoring.extend);
    return scoring;
}

static SecondaryRule resolve_secondary_rule(const Arguments *arguments,
                                            const Minimap2Preset *preset)
{
    const char *secondary = get_option_value(arguments, "--secondary");
    const char *count = get_option_value(arguments, "-N");
    const char *ratio = get_option_value(arguments, "-p");
    const uint64_t max_count =
        count != nullptr ? strtoul(count, nullptr, 10) : preset->max_secondary;
    return (SecondaryRule){
        secondary != nullptr && secondary[0] == 'n' ? 0 : (uint32_t)MIN(max_count, UINT32_MAX),
        ratio != nullptr ? strtod(ratio, nullptr) : DEFAULT_SECONDARY_RATIO};
}

static bool is_all_against_all(const Arguments *arguments, const Minimap2Options *options)
{
    return options->has_overlap_preset || has_option(arguments, "-X");
}

/* True if the call selects the best mappings of each query, which is minimap2's default. */
static bool is_mapping_call(const Arguments *arguments, const Minimap2Options *options)
{
    return !is_all_against_all(arguments, options) && !has_option(arguments, "-P")
           && options->overlap.consumer == CONSUMER_NONE;
}

static uint32_t resolve_max_indel(const Arguments *arguments, const Minimap2Options *options)
{
    uint32_t bandwidths[2];
    for (size_t i = 0; i < ARRAY_LENGTH(bandwidths); i++)
        bandwidths[i] =
            options->bandwidths[i] > 0 ? options->bandwidths[i] : options->preset->bandwidths[i];
    return has_option(arguments, "--no-long-join") ? bandwidths[0]
                                                   : MAX(bandwidths[0], bandwidths[1]);
}

static void resolve_minimap2_config(const Arguments *arguments, Minimap2Options *options)
{
    OverlapOptions *overlap = &options->overlap;
    Config *config = &overlap->config;
    const bool uses_mapping_defaults =
        !is_all_against_all(arguments, options) && overlap->consumer == CONSUMER_NONE;
    config->minimap2_mode = config->requires_name_order = true;
    config->preset = options->preset->read_type;
    config->max_gap = MIN(config->max_gap, MAX_GAP_LIMIT);
    config->primary |= is_mapping_call(arguments, options) && arguments->operands.count > 1;
    if (!has_option(arguments, "--dual") && overlap->consumer == CONSUMER_NONE)
        config->dual = uses_mapping_defaults && has_option(arguments, "-P");
    if (uses_mapping_defaults && !has_option(arguments, "--max-gap") && !overlap->is_pooled)
        config->indel_limits =
            (IndelLimits){resolve_max_indel(arguments, options), config->max_gap};
    if (config->primary && config->min_overlap == MIN_OVERLAP_BY_LENGTH)
        config->min_overlap = DEFAULT_MIN_CHAIN_SCORE;
    config->scoring = resolve_scoring(arguments, options->preset);
    config->secondary = resolve_secondary_rule(arguments, options->preset);
    if (config->primary && overlap->has_cigar && !has_option(arguments, "--gaps"))
        config->gap_costs = GAPS_AFFINE;
}

/* Returns an option that affects minimap2's output in this call but not minjoin's, or nullptr. */
static const Option *find_unimplemented_option(const Arguments *arguments,
                                               const Minimap2Options *options)
{
    for (size_t i = 0; i < arguments->options.count; i++) {
        if (arguments->options.items[i].spec->parse == ignore_tuning_option)
            return &arguments->options.items[i];
    }
    const Option *no_self = find_option(arguments, "-D");
    const Option *all_chains = find_option(arguments, "-P");
    if (is_all_against_all(arguments, options))
        return find_option(arguments, "-r");
    if ((no_self == nullptr) != (all_chains == nullptr)) /* minjoin implements them only together */
        return no_self != nullptr ? no_self : all_chains;
    const Config *config = &options->overlap.config;
    return config->primary && !config->dual ? find_option(arguments, "--dual") : nullptr;
}

/* Forwards the call, unless it has an option that the real minimap2 would reject. */
static void forward_call(const Context *context, const Error *reason)
{
    const Arguments *arguments = &context->arguments;
    for (size_t i = 0; i < arguments->options.count; i++) {
        const Option *option = &arguments->options.items[i];
        if (option->group_index > UNIMPLEMENTED_GROUP && option->name[1] == '-'
            && strcmp(option->name, "--dual") != 0 && strcmp(option->name, "--eqx") != 0
            && strcmp(option->name, "--seed") != 0)
            return;
    }
    if (arguments->operands.count > 0)
        forward_to_minimap2(arguments->argv, reason);
}

static bool validate_minimap2_options(Context *context, void *command_options, Error *error)
{
    Minimap2Options *options = command_options;
    const Arguments *arguments = &context->arguments;
    const char *const *operands = arguments->operands.items;
    if (has_option(arguments, "--folder"))
        return fail(error, "--folder must be the only argument");
    if (has_option(arguments, "-t"))
        context->requested_threads = CLAMP(options->thread_count, 1, MAX_THREAD_COUNT);
    resolve_minimap2_config(arguments, options);
    const Option *unimplemented = find_unimplemented_option(arguments, options);
    if (unimplemented != nullptr && !reject_option(unimplemented, nullptr, error)) {
        forward_call(context, error);
        log_warning(&context->log,
                    "%s is ignored, because the call cannot be forwarded to minimap2",
                    unimplemented->name);
    }
    /* If there is no real minimap2, loading the index reports the same error. */
    if (arguments->operands.count > 0 && !reject_minimap2_index(operands[0], error))
        forward_call(context, error);
    if (arguments->operands.count == 2 && is_mapping_call(arguments, options)
        && !options->overlap.is_pooled && is_same_file(operands[0], operands[1]))
        return fail(error,
                    "minjoin cannot map a file to itself: for the overlaps within %s, use "
                    "-x ava-ont or -x ava-pb",
                    operands[0]);
    return validate_overlap_options(context, &options->overlap, error);
}

static bool execute_minimap2(Context *context, void *command_options, Error *error)
{
    Minimap2Options *options = command_options;
    const Arguments *arguments = &context->arguments;
    if (arguments->operands.count == 1 && options->overlap.index_path == nullptr
        && is_mapping_call(arguments, options) && !options->overlap.is_pooled)
        return fail(error,
                    "no queries to map to %s: add a query file, or use -d FILE to store the "
                    "targets, or -x ava-ont for the overlaps within this file",
                    arguments->operands.items[0]);
    return execute_overlap(context, &options->overlap, error);
}

ExitStatus run_minimap2_command(int argc, char **argv)
{
    Context context = {};
    Minimap2Options options = {.overlap.config = get_default_config(), .preset = &presets[0]};
    const Command command = {
        .syntax = {"minimap2", usage, epilog, .accepts_detached_yes_no = true,
                   .groups = {[MODE_GROUP] = {"Options", mode_options, &options},
                              [UNIMPLEMENTED_GROUP] = {nullptr, minimap2_options, &options},
                              {"", general_options, &context},
                              {nullptr, overlap_input_options, &options.overlap},
                              {nullptr, overlap_output_options, &options.overlap},
                              {nullptr, seeding_options, &options.overlap},
                              {nullptr, shard_options, &options.overlap.config},
                              {nullptr, resource_options, &context}}},
        .version = MINIMAP2_VERSION,
        .has_memory_limit = true,
        .options = &options,
        .validate = validate_minimap2_options,
        .execute = execute_minimap2,
        .handle_usage_error = forward_call,
    };
    if (argc == 2 && strcmp(argv[1], "--folder") == 0)
        return print_link_directory();
    if (argc >= 2)
        return run_command(&command, &context, argc, argv);
    ByteBuffer help = {};
    format_help(&command.syntax, &help);
    (void)fputs(help.items, stderr);
    vec_free(&help);
    return STATUS_USAGE_ERROR;
}
