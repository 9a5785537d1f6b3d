/* --explain: the beginning and the end of the trace of one pair. The stages in between append to it
 * through append_explanation while they process the pair. */
#include "pipeline/stages.h"

#include "util/sort.h"

/* A name can denote two reads: a query, and a target with a different sequence. */
static bool find_read(const ReadSet *reads, StringView name, Role role, ReadId *id)
{
    uint32_t name_id;
    if (!find_name_id(reads->names, name, &name_id))
        return false;
    for (*id = 0; *id < get_read_count(reads); ++*id) {
        if (reads->table.items[*id].name_id == name_id && reads->table.items[*id].roles & role)
            return true;
    }
    return false;
}

static bool find_pair(Explanation *explanation, const ReadSet *reads, PairRule rule,
                      StringView query, StringView target)
{
    return find_read(reads, query, ROLE_QUERY, &explanation->query)
           && find_read(reads, target, ROLE_TARGET, &explanation->target)
           && is_pair_assigned_to_query(rule, reads, explanation->query, explanation->target,
                                        compare_views(query, target) <= 0);
}

bool find_explained_pair(Explanation *explanation, const ReadSet *reads, const Config *config,
                         const char *names, Error *error)
{
    const PairRule rule = get_output_pair_rule(config);
    *explanation = (Explanation){};
    /* A name may contain commas, so each comma is tried as the separator. */
    for (const char *comma = names; (comma = strchr(comma, ',')) != nullptr; comma++) {
        const StringView pair[] = {{names, (size_t)(comma - names)}, make_view(comma + 1)};
        if (find_pair(explanation, reads, rule, pair[0], pair[1])
            || find_pair(explanation, reads, rule, pair[1], pair[0]))
            return true;
        ReadId id;
        const StringView missing = find_read(reads, pair[0], ROLE_BOTH, &id) ? pair[1] : pair[0];
        if (find_read(reads, missing, ROLE_BOTH, &id))
            return fail(error, "--explain: both reads are in the same input set, and such pairs "
                               "are compared only with --pool");
        (void)fail(error, "--explain: no read is named '%.*s'", (int)missing.length, missing.start);
    }
    return false;
}

/* Returns the number of distinct keys that occur in both `seeds[0]` and `seeds[1]`. */
static size_t count_shared_keys(const Seeds seeds[2])
{
    const size_t count = seeds[0].count + seeds[1].count;
    VEC(uint64_t) keys = {};
    vec_reserve(&keys, 2 * count);
    for (size_t side = 0; side < 2; side++) {
        for (size_t i = 0; i < seeds[side].count; i++)
            keys.items[keys.count++] = seeds[side].items[i].key << 1 | side;
    }
    const uint64_t *sorted = sort_words(keys.items, keys.items + count, count, KEY_BITS + 1);
    size_t shared_count = 0;
    for (size_t i = 1; i < count; i++)
        shared_count += (sorted[i - 1] ^ sorted[i]) == 1;
    vec_free(&keys);
    return shared_count;
}

static void explain_shared_keys(const Overlapper *overlapper, size_t partition_count,
                                size_t seed_count)
{
    Explanation *explanation = overlapper->explanation;
    const DnaPartitionParams *params = &overlapper->calibration.partition;
    append_explanation(explanation,
                       "Partitions: the reads share %zu distinct partitions, of which %zu are "
                       "seeds in both.",
                       partition_count, seed_count);
    if (explanation->query == explanation->target)
        append_explanation(explanation,
                           "Self: a read is aligned only with its reverse complement, so it has an "
                           "overlap only if it is a palindrome, and never with --best-line.");
    else if (partition_count == 0)
        append_explanation(explanation,
                           "They have no exact match that is long enough to be a partition. A "
                           "smaller --radius and --qgram make partitions shorter.");
    else if (seed_count == 0)
        append_explanation(explanation,
                           "The shared partitions are masked, repetitive, or not in the %.0f%% "
                           "that this run samples. --radius %u disables sampling.",
                           100.0 * params->sample_rate / SAMPLE_RATE_ALL, params->radius);
    else if (overlapper->config->max_overlaps > 0)
        append_explanation(explanation, "If no hits are listed, neither read selected the other "
                                        "under --max-overlaps.");
}

static void explain_read(const Overlapper *overlapper, const char *label, ReadId read,
                         size_t partition_count, size_t kept_count)
{
    const SeededReads *seeds = overlapper->seeds;
    const ReadProfile *profile = &seeds->profiles[read];
    const StringView name = get_read_name(overlapper->reads, read);
    const Masks masks = get_read_masks(seeds, read);
    append_explanation(overlapper->explanation,
                       "%s: %.*s has %u bases and %zu partitions. %u are sampled as seeds, and %zu "
                       "of those are kept; the rest occur in no other read%s%s%s.",
                       label, (int)name.length, name.start,
                       get_read_length(overlapper->reads, read), partition_count,
                       profile->seed_count, kept_count, masks.count > 0 ? ", or are masked" : "",
                       profile->has_dropped_repeats ? ", or belong to repeats" : "",
                       profile->is_downsampled ? ", or were downsampled for high depth" : "");
    if (overlapper->calibration.dense_partition.sample_rate > 0
        && get_read_stats(seeds, read)->is_amplicon)
        append_explanation(overlapper->explanation,
                           "Amplicon: the kept seeds include those of a second, denser "
                           "partitioning of the read.");
    for (uint32_t i = 0; i < masks.count; i++)
        append_explanation(overlapper->explanation,
                           "Mask: bases %u to %u are an adapter or a barcode. They have no seeds, "
                           "and the overlap filters ignore them.",
                           masks.items[i].start, masks.items[i].end);
}

void explain_seeds(const Overlapper *overlapper)
{
    const ReadId ids[] = {overlapper->explanation->query, overlapper->explanation->target};
    DnaPartitionParams unsampled = overlapper->calibration.partition;
    unsampled.sample_rate = SAMPLE_RATE_ALL;
    PartitionBuffer buffer = {};
    Seeds partitions[2] = {};
    SeedBuffer kept[2] = {};
    for (size_t side = 0; side < 2; side++) {
        partition_read(overlapper->runtime.simd, overlapper->reads, ids[side], &unsampled, &buffer,
                       &partitions[side]);
        load_seeds(&overlapper->seeds->table, ids[side], &kept[side]);
        explain_read(overlapper, side == 0 ? "Query" : "Target", ids[side], partitions[side].count,
                     kept[side].seeds.count);
    }
    explain_shared_keys(overlapper, count_shared_keys(partitions),
                        count_shared_keys((Seeds[]){kept[0].seeds, kept[1].seeds}));
    for (size_t side = 0; side < 2; side++) {
        vec_free(&partitions[side]);
        free_seed_buffer(&kept[side]);
    }
    free_partition_buffer(&buffer);
}

void prepend_explanation(const Overlapper *overlapper, ByteBuffer *paf)
{
    Explanation *explanation = overlapper->explanation;
    const Shard shard = overlapper->config->shard;
    const uint32_t query_shard = find_query_shard(overlapper, explanation->query);
    if (paf->count == 0)
        append_explanation(explanation, "Result: the pair has no overlap, for the reason above.");
    else if (query_shard == shard.index)
        append_explanation(explanation, "Result: the pair is reported, as follows.");
    else
        append_explanation(explanation,
                           "Result: the pair has no overlap in shard %u/%u. Shard %u/%u contains "
                           "its query, and reports the following.",
                           shard.index + 1, shard.count, query_shard + 1, shard.count);
    vec_append(&explanation->text, paf->items, paf->count);
    paf->count = 0;
    vec_append(paf, explanation->text.items, explanation->text.count);
}
