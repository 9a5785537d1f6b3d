/* The options of `overlap`, which `minimap2` also accepts. */
#include <math.h>

#include "cli/read_commands.h"

constexpr uint32_t MAX_SHARD_COUNT = 1'000'000;

static bool parse_preset(const Option *option, void *field, Error *error)
{
    static const char *const mapping_prefixes[] = {"map", "splice", "sr",  "short",
                                                   "asm", "lr:",    "cdna"};
    for (size_t i = 0; i < ARRAY_LENGTH(mapping_prefixes); i++) {
        if (has_prefix(make_view(option->value), make_view(mapping_prefixes[i])))
            return fail(error,
                        "%s %s is a mapping preset: use --primary, `minjoin minimap2` or minimap2 "
                        "itself; for overlaps, use ava-ont, ava-pb, ava-hifi or no preset",
                        option->name, option->value);
    }
    return parse_choice(option, field, error);
}

static bool parse_shard(const Option *option, void *field, Error *error)
{
    const char *slash = strchr(option->value, '/');
    if (slash != nullptr) {
        const StringView numerator = {option->value, (size_t)(slash - option->value)};
        const double index = parse_scaled_number(numerator, 1000);
        const double count = parse_scaled_number(make_view(slash + 1), 1000);
        if (index >= 1 && index <= count && count <= MAX_SHARD_COUNT && index == floor(index)
            && count == floor(count)) {
            *(Shard *)field = (Shard){(uint32_t)index - 1, (uint32_t)count};
            return true;
        }
    }
    return fail(error, "--shard expects I/N with 1 <= I <= N <= %s, not '%s'",
                format_count(MAX_SHARD_COUNT).text, option->value);
}

static bool parse_group_by(const Option *option, void *field, Error *error)
{
    uint32_t index = 0;
    const bool ok = parse_choice(option, &index, error);
    *(bool *)field = index == 1;
    return ok;
}

static bool clear_flag(const Option *, void *field, Error *)
{
    *(bool *)field = false;
    return true;
}

/* dorado starts a new pileup whenever the target changes, removes neither additional overlaps of a
 * pair nor self-overlaps, and fails on M. HERRO accepts any order, and fails on = and X. */
static bool parse_consumer(const Option *option, void *field, Error *error)
{
    OverlapOptions *options = field;
    Config *config = &options->config;
    if (!parse_choice(option, &options->consumer, error))
        return false;
    const bool is_corrector = options->consumer != CONSUMER_MINIASM;
    config->min_overlap = is_corrector ? CORRECTION_WINDOW : MINIASM_MIN_SPAN;
    config->align_mode = is_corrector ? ALIGN_ALL : ALIGN_ENDS;
    if (is_corrector) {
        options->has_eqx = config->group_by_target = options->consumer == CONSUMER_DORADO;
        options->has_cigar = config->dual = config->best_only = true;
        config->gap_costs = GAPS_AFFINE;
    }
    return true;
}

static_assert(PRESET_PACBIO == PRESET_ONT + 1 && PRESET_HIFI == PRESET_ONT + 2);
static_assert(ALIGN_ENDS == ALIGN_ALL + 1 && GAPS_AFFINE == GAPS_UNIT + 1);
static_assert(PHASE_TAG == PHASE_FILTER + 1);

// clang-format off
#define FIELD(member) offsetof(OverlapOptions, member)
const OptionSpec overlap_input_options[] = {
    {"-x, --preset", "ava-ont|ava-pb|ava-hifi", parse_preset, FIELD(config.preset),
     "read type, used only if calibration finds no overlap", .min = PRESET_ONT},
    {"--pool", nullptr, parse_flag, FIELD(is_pooled), .help = "all operands form one read set"},
    {},
};

const OptionSpec overlap_output_options[] = {
    {"-c, --cigar", nullptr, parse_flag, FIELD(has_cigar),
     .help = "add the alignment as cg:Z:, with M, I and D"},
    {"--eqx", nullptr, parse_flag, FIELD(has_eqx), .help = "with -c: write = and X instead of M"},
    {"--gaps", "unit|affine", parse_choice, FIELD(config.gap_costs),
     "with -c: gap costs; affine does not split gaps [unit]", .min = GAPS_UNIT},
    {"--dual", "[=yes|no]", parse_yes_no, FIELD(config.dual),
     .help = "report each pair in both directions"},
    {"-X", nullptr, clear_flag, .offset = FIELD(config.dual)},
    {"--proper", nullptr, parse_flag, FIELD(config.proper_only),
     .help = "report only dovetails and containments"},
    {"--best-line", nullptr, parse_flag, FIELD(config.best_only),
     .help = "report only the best overlap of each pair, and no self-overlap"},
    {"--primary", nullptr, parse_flag, FIELD(config.primary),
     .help = "with two sets: report only the best mapping of each query interval"},
    {"--min-overlap", "N", parse_count, FIELD(config.min_overlap),
     "minimum length on both reads [450, or half of the shorter read]", 0, MAX_SEQUENCE_LENGTH},
    {"--max-gap", "N", parse_count, FIELD(config.max_gap),
     "maximum unaligned interval inside an overlap [1000]", 0, MAX_GAP_LIMIT},
    {"--max-divergence", "F", parse_fraction, FIELD(config.max_divergence),
     .help = "maximum edits per base of the longer span [1]"},
    {"--max-overlaps", "N", parse_count, FIELD(config.max_overlaps),
     "align only the best N targets of each read [all]", 1, MAX_READ_COUNT},
    {"--phase", "[=keep|tag]", parse_choice, FIELD(config.phase),
     "omit, or only tag, overlaps between different haplotypes or strains", .min = PHASE_FILTER},
    {"--group-by", "query|target", parse_group_by, FIELD(config.group_by_target),
     .help = "the read whose records are adjacent [query]"},
    {"--align", "all|ends", parse_choice, FIELD(config.align_mode),
     "ends is faster: it skips seeded intervals, and writes no NM [all]", .min = ALIGN_ALL},
    {"--for", "miniasm|dorado|herro", parse_consumer, 0,
     "set the options that this program requires", .min = CONSUMER_MINIASM},
    {"--explain", "A,B", parse_string, FIELD(explained_pair),
     .help = "instead of PAF, trace reads A and B through each stage"},
    {},
};

const OptionSpec seeding_options[] = {
    {"--qgram", "Q", parse_count, FIELD(config.qgram),
     "length of the hashed q-grams, 4 to 16", 4, DNA_MAX_QGRAM},
    {"--radius", "R", parse_count, FIELD(config.radius),
     "partitions span about 2R+1 bases; lower finds noisier overlaps", 1, 1000},
    {"--seed", "S", parse_seed, FIELD(config.seed), .help = "seed of the hash function [0]"},
    {},
};

const OptionSpec shard_options[] = {
    {"--shard", "I/N", parse_shard, offsetof(Config, shard),
     .help = "write shard I of N, from 1; concatenated shards are the full output"},
    {},
};
// clang-format on

static bool validate_operands(size_t count, const OverlapOptions *options, Error *error)
{
    if (count == 0)
        return fail(error, "no reads were given");
    if (count > 2 && !options->is_pooled && !options->config.minimap2_mode)
        return fail(error, "got %zu operands; give TARGETS and QUERIES, or use --pool for one set",
                    count);
    return !options->config.primary || (count > 1 && !options->is_pooled)
           || fail(error, "--primary requires two read sets, TARGETS and QUERIES");
}

/* A mapping does not extend across an interval that could be a mapping itself, so --max-gap applies
 * to it as a limit on long indels. miniasm discards a dovetail that is split in two. */
static void resolve_gap_options(const Arguments *arguments, OverlapOptions *options)
{
    Config *config = &options->config;
    if (config->primary && config->min_overlap == MIN_OVERLAP_BY_LENGTH)
        config->min_overlap = MAPPING_MIN_OVERLAP;
    if (config->primary && config->indel_limits.max_longer_side == 0)
        config->indel_limits = (IndelLimits){config->max_gap, config->max_gap};
    if (!config->primary && options->consumer == CONSUMER_MINIASM
        && !has_option(arguments, "--max-gap") && !has_option(arguments, "-g"))
        config->max_gap = MINIASM_MAX_GAP;
}

/* -c and --phase override the ALIGN_ENDS that --for implies, but conflict with an explicit one. */
static bool resolve_align_mode(const Arguments *arguments, OverlapOptions *options, Error *error)
{
    Config *config = &options->config;
    if (config->align_mode != ALIGN_ENDS || (!options->has_cigar && config->phase == PHASE_OFF))
        return true;
    const Option *align = find_option(arguments, "--align");
    const Option *consumer = find_option(arguments, "--for");
    config->align_mode = ALIGN_ALL;
    return align == nullptr || (consumer != nullptr && consumer > align)
           || fail(error, "%s requires a full alignment, so it conflicts with --align ends",
                   options->has_cigar ? "-c" : "--phase");
}

bool validate_overlap_options(Context *context, void *overlap_options, Error *error)
{
    OverlapOptions *options = overlap_options;
    Config *config = &options->config;
    if (!validate_operands(context->arguments.operands.count, options, error))
        return false;
    if (options->explained_pair != nullptr && strchr(options->explained_pair, ',') == nullptr)
        return fail(error, "--explain expects two read names separated by a comma, not '%s'",
                    options->explained_pair);
    if (config->primary && config->group_by_target)
        return fail(error, "--primary ranks the mappings of each query, so it conflicts with "
                           "--group-by target");
    resolve_gap_options(&context->arguments, options);
    if (options->has_cigar)
        config->cigar = options->has_eqx ? CIGAR_EQX : CIGAR_MATCH;
    else
        config->gap_costs = GAPS_UNIT;
    return resolve_align_mode(&context->arguments, options, error);
}

static void log_consumer_options(Log *log, const char *name, const OverlapOptions *options)
{
    const Config *config = &options->config;
    if (options->consumer == CONSUMER_MINIASM)
        log_info(log,
                 "effective options of --for miniasm: --align %s --min-overlap %u --max-gap %u",
                 config->align_mode == ALIGN_ENDS ? "ends" : "all", config->min_overlap,
                 config->max_gap);
    else
        log_info(log,
                 "effective options of --for %s: --dual%s -c%s --gaps %s --best-line --group-by %s "
                 "--min-overlap %u",
                 name, config->dual ? "" : "=no", options->has_eqx ? " --eqx" : "",
                 config->gap_costs == GAPS_AFFINE ? "affine" : "unit",
                 config->group_by_target ? "target" : "query", config->min_overlap);
}

void log_consumer_warnings(Context *context, const OverlapOptions *options)
{
    if (options->consumer == CONSUMER_NONE)
        return;
    const Config *config = &options->config;
    const bool is_dorado = options->consumer == CONSUMER_DORADO;
    const bool is_corrector = options->consumer != CONSUMER_MINIASM;
    const InputFormat input = detect_input_format(&context->inputs[0]);
    const struct {
        bool applies;
        const char *message;
    } warnings[] = {
        {is_corrector && !config->dual,
         "requires both directions of a pair; omit -X and --dual=no"},
        {!is_corrector && config->dual, "requires each pair once; omit --dual"},
        {options->consumer == CONSUMER_HERRO && options->has_eqx,
         "crashes on the = and X that --eqx writes"},
        {is_dorado && !config->group_by_target,
         "requires records grouped by target; omit --group-by query"},
        {is_corrector && config->gap_costs == GAPS_UNIT, "leaves more errors with --gaps unit"},
        {config->primary, "requires all overlaps; omit --primary"},
        {is_dorado && context->output_path != nullptr && has_suffix(context->output_path, ".gz"),
         "reads only uncompressed PAF, and the output is compressed"},
        {context->inputs[0].paths.count > 1, "requires one read file; concatenate the inputs"},
        {input.is_bam, "cannot read BAM; convert the reads with `samtools fastq`"},
        {is_corrector && input.is_fasta, "requires FASTQ, and the reads are FASTA"},
        {is_dorado && input.is_plain_gzip,
         "cannot index non-BGZF gzip; decompress it or use bgzip"},
    };
    const char *name = find_option(&context->arguments, "--for")->value;
    log_consumer_options(&context->log, name, options);
    for (size_t i = 0; i < ARRAY_LENGTH(warnings); i++) {
        if (warnings[i].applies)
            log_warning(&context->log, "%s %s", name, warnings[i].message);
    }
}
