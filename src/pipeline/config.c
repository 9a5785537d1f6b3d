/* Resolves the options of a run, and loads its reads accordingly. */
#include "pipeline/stages.h"

/* `correct` selects the rows of its templates itself. This --max-overlaps only makes seeding
 * downsample the keys of deep reads, which bounds the hits per read at any depth. */
constexpr uint32_t CORRECTION_MAX_TARGETS = 200;

Config get_default_config(void)
{
    return (Config){.min_overlap = MIN_OVERLAP_BY_LENGTH,
                    .max_gap = DEFAULT_MAX_GAP,
                    .max_divergence = 1,
                    .shard = {0, 1},
                    .reference_role = ROLE_TARGET};
}

void resolve_overlap_config(Config *config)
{
    /* A pileup needs every pair from both sides. */
    const bool is_phased = config->phase != PHASE_OFF;
    config->pair_rule = is_phased ? (PairRule){SIDE_BOTH, false} : get_output_pair_rule(config);
    config->reference_role = config->group_by_target ? ROLE_QUERY : ROLE_TARGET;
    config->traceback = config->cigar != CIGAR_NONE ? TRACE_RESCORED
                        : is_phased                 ? TRACE_REALIGNED
                                                    : TRACE_NONE;
    config->x_drop_gap = config->max_gap;
    /* A mapping must not cross unrelated bases that could map separately, such as an inversion. */
    if (is_mapping_across_indels(config))
        config->max_gap = MIN(config->max_gap, MAX(MAX_UNRELATED_LENGTH, config->min_overlap));
}

void resolve_correct_config(Config *config)
{
    config->is_correction = true;
    config->max_overlaps = CORRECTION_MAX_TARGETS;
    config->pair_rule = (PairRule){SIDE_BOTH, false};
    /* Alleles are compared as complete strings, so the alignments need no realignment. */
    config->traceback = TRACE_BANDED;
    config->x_drop_gap = config->max_gap;
}

/* Makes read `query` a query only, and appends a copy of it as a target. */
[[nodiscard]] static bool copy_as_target(ReadStore *store, ReadId query, ByteBuffer *buffer,
                                         Error *error)
{
    Read target = store->reads.table.items[query];
    const size_t size = get_packed_read_size(&target);
    const Dna dna = load_read_bases(&store->reads, query, buffer);
    target.packed = add_extent(&store->spill_store, dna.packed, size);
    target.roles = ROLE_TARGET;
    store->reads.table.items[query].roles = ROLE_QUERY;
    return add_read(&store->reads, &target, error);
}

/* A sequence that is both a query and a target is stored once, and no read overlaps itself. The
 * best mapping of such a query is to its copy, so --primary needs two separate reads. */
[[nodiscard]] static bool separate_roles(ReadStore *store, Error *error)
{
    ByteBuffer buffer = {};
    bool ok = true;
    for (ReadId id = 0; ok && id < store->reads.query_count; id++)
        ok = store->reads.table.items[id].roles != ROLE_BOTH
             || copy_as_target(store, id, &buffer, error);
    vec_free(&buffer);
    return ok;
}

bool load_input_reads(const Config *config, const Runtime *runtime, const Inputs *queries,
                      const Inputs *targets, CommentStore *comments, ReadStore *store,
                      InputStats *stats, Error *error)
{
    const LoadBudget budget = plan_loading(config->memory_limit, runtime->threads.thread_count);
    const ReadLoadOptions options = {.queries = queries,
                                     .targets = targets,
                                     .table_memory = budget.table_bytes,
                                     .comments = comments,
                                     .keeps_qualities = config->is_correction,
                                     .is_permissive = config->minimap2_mode};
    init_read_store(store, budget.base_bytes, config->temporary_directory);
    return load_reads(runtime, options, store, stats, error)
           && (!config->primary || separate_roles(store, error));
}
