#include "cli/read_commands.h"

static const char usage[] =
    "Usage: minjoin overlap [options] READS            all against all\n"
    "       minjoin overlap [options] TARGETS QUERIES  every query against every target\n"
    "\n"
    "Finds overlaps between long reads, verifies each by alignment, and writes PAF.\n"
    "An operand is a file, a pipe, a directory or -, with FASTA, FASTQ (also gzip) or BAM.\n";

static const char epilog[] =
    "minimap2's options for seeding, chaining, scoring and batching are accepted and ignored.\n"
    "MINJOIN_SIMD=portable|avx2|avx512 overrides the selection of kernels.\n";

/* The advice names only options that are not already at their limit. */
static void warn_about_unmatched_reads(Log *log, const Overlapper *overlapper,
                                       const OverlapStats *stats)
{
    const uint32_t radius = overlapper->calibration.partition.radius;
    const uint32_t qgram = overlapper->calibration.partition.qgram;
    const struct {
        const char *problem, *advice;
    } warnings[UNMATCHED_REASON_COUNT] = {
        [UNMATCHED_TOO_SHORT] = {"are shorter than the minimum overlap length",
                                 "; lower --min-overlap to include them"},
        [UNMATCHED_LOW_COMPLEXITY] = {"have too few seeds because of low complexity or N bases",
                                      radius > 1 ? "; --radius 1 yields more seeds" : ""},
        [UNMATCHED_NO_TARGET] = {"have no overlap; unless the depth is low, use --explain on an "
                                 "expected pair, or lower --min-overlap for shorter overlaps",
                                 radius > MIN_QGRAM_RADIUS || qgram > MIN_QGRAM
                                     ? ", or use --radius 2 --qgram 8 for noisier ones"
                                     : ""},
    };
    for (UnmatchedReason reason = 0; reason < UNMATCHED_REASON_COUNT; reason++) {
        const double fraction =
            (double)stats->unmatched_reads[reason] / MAX(get_read_count(overlapper->reads), 1);
        if (fraction > WARNING_READ_FRACTION)
            log_warning(log, "%.0f%% of reads %s%s", 100 * fraction, warnings[reason].problem,
                        warnings[reason].advice);
    }
}

static void report_phasing(Log *log, const Config *config, const OverlapStats *stats)
{
    const Statistic phasing[] = {
        {"same", "{} overlaps within a haplotype", .count = stats->phase_calls[PHASE_SAME]},
        {"different",
         config->phase == PHASE_FILTER ? "{} between haplotypes (omitted)"
                                       : "{} between haplotypes (tagged)",
         .count = stats->phase_calls[PHASE_DIFFERENT]},
        {"unknown", "{} undetermined", .count = stats->phase_calls[PHASE_UNKNOWN]},
        {"informative_share", "{} estimated heterozygosity",
         .fraction = get_het_site_fraction(&stats->phase), .decimals = 6},
        {"reads_too_noisy", .count = stats->phase.noisy_pileups},
    };
    report_stats(log, "phase", "phase", phasing);
    if ((double)stats->phase.noisy_pileups > WARNING_READ_FRACTION * stats->search.query_count)
        log_warning(log, "%s of %s reads are too noisy to phase, so all their overlaps are kept",
                    format_count(stats->phase.noisy_pileups).text,
                    format_count(stats->search.query_count).text);
}

static void report_overlaps(Log *log, const Overlapper *overlapper, const OverlapStats *stats)
{
    const Config *config = overlapper->config;
    const SearchStats *search = &stats->search;
    const uint32_t *unmatched_reads = stats->unmatched_reads;
    const bool is_sharded = config->shard.count > 1;
    const Statistic seeds[] = {
        {"partitions", "{} in total", .count = search->seed_count},
        {"partitions_joined", "{} after frequency filtering", .count = search->kept_seed_count},
        {"reads_capped_on_repeats", "{} reads with repeats", .count = search->reads_with_repeats},
        {"reads_capped_on_depth", "{} reads downsampled for high depth",
         .count = search->reads_downsampled},
    };
    const Statistic overlaps[] = {
        {"overlaps", "{} records", .count = stats->overlap_count},
        {"pairs_aligned", "{} read pairs aligned", .count = search->pairs_aligned},
        {"queries", "{} queries", .count = search->query_count},
        {"reads_capped_on_max_overlaps",
         config->max_overlaps > 0 ? "{} reads limited by --max-overlaps" : nullptr,
         .count = search->reads_over_max_overlaps},
    };
    const Statistic unmatched[] = {
        {"reads_without_overlap", "{} in total", .count = count_unmatched_reads(stats)},
        {"reads_too_short", "{} too short", .count = unmatched_reads[UNMATCHED_TOO_SHORT]},
        {"reads_too_simple", "{} of low complexity",
         .count = unmatched_reads[UNMATCHED_LOW_COMPLEXITY]},
        {"reads_without_partner", "{} with no matching read",
         .count = unmatched_reads[UNMATCHED_NO_TARGET]},
    };
    report_stats(log, "seeds", nullptr, seeds);
    report_stats(log, "overlaps", nullptr, overlaps);
    report_stats(log, is_sharded ? "reads without overlap in this shard" : "reads without overlap",
                 nullptr, unmatched);
    if (config->phase != PHASE_OFF)
        report_phasing(log, config, stats);
    if (!is_sharded)
        warn_about_unmatched_reads(log, overlapper, stats);
    if (stats->overlap_count == 0)
        log_warning(log, "no overlap was found%s; racon and other programs fail on an empty PAF",
                    is_sharded ? " in this shard" : "");
}

static bool search_overlaps(Context *context, const OverlapOptions *options, const ReadSet *reads,
                            Output *output, Error *error)
{
    const bool is_explaining = options->explained_pair != nullptr;
    Explanation explanation = {};
    Overlapper overlapper = {.config = &options->config,
                             .reads = reads,
                             .runtime = context->runtime,
                             .explanation = is_explaining ? &explanation : nullptr};
    OverlapStats stats = {};
    if ((is_explaining
         && !find_explained_pair(&explanation, reads, &options->config, options->explained_pair,
                                 error))
        || !calibrate_reads(&overlapper, error))
        return false;
    report_calibration(&context->log, &overlapper);
    const bool ok = run_overlap(&overlapper, output, &stats, error);
    if (ok) {
        context->log.is_quiet |= is_explaining; /* the counts then cover only one pair */
        report_overlaps(&context->log, &overlapper, &stats);
        report_search(context, &overlapper, &stats.search);
    }
    vec_free(&explanation.text);
    return ok;
}

/* Canu compares each block that it stored with -d to each other block in one order only, so
 * minimap2's name order filter would lose pairs between them. */
static bool are_distinct_index_blocks(const Context *context, const ReadSet *reads)
{
    for (ReadId id = 0; id < get_read_count(reads); id++) {
        if (reads->table.items[id].roles == ROLE_BOTH)
            return false;
    }
    return is_minjoin_index(context->arguments.operands.items[0]);
}

bool execute_overlap(Context *context, void *overlap_options, Error *error)
{
    OverlapOptions *options = overlap_options;
    Config *config = &options->config;
    const bool has_index = options->index_path != nullptr;
    const bool is_index_only = has_index && context->arguments.operands.count == 1;
    Output *output = nullptr;
    Output *index = nullptr;
    if (!add_read_inputs(context, config, options->is_pooled, error)
        || (has_index && !add_output(context, options->index_path, &index, error))
        || (!is_index_only && !add_main_outputs(context, &output, error)))
        return false;
    if (has_index)
        index->is_compressed = true;
    resolve_overlap_config(config);
    log_ignored_options(context, options);
    log_consumer_warnings(context, options);
    ReadStore store;
    bool ok = load_read_inputs(context, config, &store, nullptr, error);
    if (ok && config->requires_name_order && are_distinct_index_blocks(context, &store.reads)) {
        config->requires_name_order = false;
        config->pair_rule.is_strict = false;
    }
    ok = ok
         && (!has_index
             || write_fasta(&store.reads, config->reference_role, INDEX_COMMENT, index, error))
         && (is_index_only || search_overlaps(context, options, &store.reads, output, error));
    free_read_store(&store);
    return ok;
}

ExitStatus run_overlap_command(int argc, char **argv)
{
    Context context = {};
    OverlapOptions options = {.config = get_default_config()};
    const Command command = {
        .syntax = {"overlap", usage, epilog, .accepts_detached_yes_no = true,
                   .groups = {{"Input", overlap_input_options, &options},
                              {"Output", overlap_output_options, &options},
                              {"Seeding (calibrated by default)", seeding_options, &options},
                              {"Resources", shard_options, &options.config},
                              {"", resource_options, &context},
                              {"General", general_options, &context},
                              {nullptr, minimap2_options, &options}}},
        .has_memory_limit = true,
        .options = &options,
        .validate = validate_overlap_options,
        .execute = execute_overlap,
    };
    return run_command(&command, &context, argc, argv);
}
