/* Runs the stages that need the complete read set, before any pair is aligned. */
#include "pipeline/stages.h"

bool prepare_search(Overlapper *overlapper, SeededReads *seeds, TargetSelection *selection,
                    Error *error)
{
    MemoryPlan plan;
    if (!plan_seeding(overlapper, &plan, error))
        return false;
    *overlapper = apply_plan(*overlapper, plan);
    seed_reads(overlapper, get_seeding_budget(overlapper), seeds);
    overlapper->seeds = seeds;
    if (!plan_search(overlapper, &plan, error))
        return false;
    *overlapper = apply_plan(*overlapper, plan);
    if (!overlapper->config->is_correction && !select_top_targets(overlapper, selection, error))
        return false;
    overlapper->selection = selection->is_unlimited.count > 0 ? selection : nullptr;
    overlapper->plan.block_bytes -= selection->pairs.count * sizeof *selection->pairs.items;
    return true;
}

void free_search_data(SeededReads *seeds, TargetSelection *selection)
{
    vecs_free(&selection->is_unlimited, &selection->pairs);
    if (seeds->reads != nullptr)
        free_seeded_reads(seeds);
}

void add_seeding_stats(const Overlapper *overlapper, SearchStats *stats)
{
    const SeededReads *seeds = overlapper->seeds;
    stats->seed_count = seeds->unfiltered_seed_count;
    stats->kept_seed_count = seeds->table.seed_count;
    stats->genome_size = seeds->set.genome_size;
    stats->thread_count = overlapper->plan.thread_count;
    stats->spilled_bytes +=
        overlapper->reads->spill_store->spilled_bytes + seeds->table.spill_store.spilled_bytes;
    if (overlapper->selection != nullptr)
        stats->reads_over_max_overlaps = overlapper->selection->limited_read_count;
    for (ReadId read = 0; read < get_read_count(overlapper->reads); read++) {
        const Masks masks = get_read_masks(seeds, read);
        stats->reads_with_masks += masks.count > 0;
        stats->masked_bases += count_masked_bases(masks, (Span){0, UINT32_MAX});
        stats->reads_with_repeats += seeds->profiles[read].has_dropped_repeats;
        stats->reads_downsampled += seeds->profiles[read].is_downsampled;
    }
}
