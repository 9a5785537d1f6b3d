/* minimap2's options that `overlap` does not implement. Each is ignored or rejected. */
#include "cli/read_commands.h"

static bool ignore_option(const Option *, void *, Error *)
{
    return true;
}

bool ignore_tuning_option(const Option *, void *, Error *)
{
    return true;
}

static bool reject_sam_option(const Option *option, void *, Error *error)
{
    return fail(error,
                "%s requests SAM, and minjoin writes PAF: use -c for alignments, or the real "
                "minimap2 for SAM",
                option->name);
}

static bool reject_index_option(const Option *, void *, Error *error)
{
    return fail(error, "-d requests an index file, which `minjoin overlap` does not use: pass the "
                       "reads directly, or use `minjoin minimap2`");
}

static bool reject_tag_option(const Option *option, void *, Error *error)
{
    return (option->value != nullptr && strcmp(option->value, "none") == 0)
           || fail(error,
                   "%s requests a tag that minjoin does not write: use -c --eqx, whose CIGAR marks "
                   "every difference",
                   option->name);
}

bool reject_option(const Option *option, void *, Error *error)
{
    return fail(error, "%s is not implemented by minjoin: use the real minimap2", option->name);
}

static bool reject_unless_disabled(const Option *option, void *field, Error *error)
{
    const char *value = option->value != nullptr ? option->value : "yes";
    return strcmp(value, "no") == 0 || strcmp(value, "n") == 0
           || reject_option(option, field, error);
}

// clang-format off
const OptionSpec minimap2_options[] = {
    /* minjoin always skips the self-alignment and reports all overlaps. */
    {.names = "-D, --no-self"},
    {.names = "-P, --all-chain"},
    /* Seeding, chaining, scoring and filtering, which change the output of minimap2. */
    {"-H, -y, --no-long-join, --no-end-flt, --no-hash-name, --hard-mask-level",
     .parse = ignore_tuning_option},
    {"-k, -w, -m, -n, -e, -f, -U, -g, -r, -z, -s, -p, -N, -M, -T, -F, -A, -B, -O, -E, -b, -u, "
     "--chain-gap-scale, --chain-skip-scale, --end-bonus, --end-seed-pen, --mask-len, "
     "--mask-level, --max-chain-iter, --max-chain-skip, --max-clip-ratio, --max-qlen, "
     "--min-chain-score, --min-count, --min-dp-len, --min-dp-score, --min-occ-floor, --q-occ-frac, "
     "--rmq-inner, --score-N, --secondary, --cap-sw-mem, --heap-sort", "N",
     .parse = ignore_tuning_option},
    {"--rmq", "[=yes|no]", .parse = ignore_tuning_option},
    /* Batching, debugging, and details of SAM, splicing, pairs and ALT contigs, which do not. */
    {"-2, -L, -Q, -Y, --no-kalloc, --idx-no-seq, --no-pairing, --print-qname, --print-seeds, "
     "--print-aln-seq, --print-chains, --dbg-seed-occ", .parse = ignore_option},
    {"-I, -K, -v, -R, -G, -C, -J, --bucket-bits, --cap-kalloc, --mb-size, --split-prefix, "
     "--lj-min-ratio, --pairing, --cost-non-gt-ag, --splice-flank, --max-intron-len, --junc-bonus, "
     "--junc-pen, --jump-min-match, --spsc-scale, --spsc0, --alt-drop", "N", .parse = ignore_option},
    {"-a, --sam, --sam-hit-only, --secondary-seq", .parse = reject_sam_option},
    {"-d", "FILE", .parse = reject_index_option},
    {"-S, --MD, --ds", .parse = reject_tag_option},
    {"--cs", "[=STYLE]", .parse = reject_tag_option},
    {"--for-only, --rev-only, --qstrand, --paf-no-hit, --splice, --write-junc",
     .parse = reject_option},
    {"-j, --junc-bed, --alt, --spsc, --pass1", "FILE", .parse = reject_option},
    {"--sr, --frag", "[=yes|no]", .parse = reject_unless_disabled},
    {},
};
// clang-format on

static bool is_ignored(const Option *option, const OverlapOptions *options)
{
    static const char *const cigar_options[] = {"--eqx", "--gaps", "-A", "-B", "-O", "-E", "-s"};
    static const char *const mapping_options[] = {"--secondary", "-N", "-p", "-r"};
    bool result =
        option->spec->parse == ignore_option || option->spec->parse == ignore_tuning_option;
    for (size_t i = 0; i < ARRAY_LENGTH(cigar_options); i++)
        result |= !options->has_cigar && strcmp(option->name, cigar_options[i]) == 0;
    for (size_t i = 0; i < ARRAY_LENGTH(mapping_options); i++)
        result |= !options->config.primary && strcmp(option->name, mapping_options[i]) == 0;
    return result;
}

void log_ignored_options(Context *context, const OverlapOptions *options)
{
    const Arguments *arguments = &context->arguments;
    ByteBuffer names = {};
    append_format(&names, "%s", "");
    for (size_t i = 0; i < arguments->options.count; i++) {
        if (is_ignored(&arguments->options.items[i], options))
            append_format(&names, " %s", arguments->options.items[i].name);
    }
    if (names.count > 0)
        log_info(&context->log, "these options have no effect in this call:%s%s", names.items,
                 strstr(names.items, " -g") != nullptr ? " (use --max-gap instead of -g)" : "");
    vec_free(&names);
    static const char *const direction_options[] = {"-x", "-X", "--dual", "--for"};
    bool has_direction = options->config.minimap2_mode;
    for (size_t i = 0; i < ARRAY_LENGTH(direction_options); i++)
        has_direction |= has_option(arguments, direction_options[i]);
    if (!has_direction && (has_option(arguments, "-D") || has_option(arguments, "-P")))
        log_info(&context->log, "with -D or -P and no ava preset, minimap2 reports each pair in "
                                "both directions; minjoin does so only with --dual");
}
