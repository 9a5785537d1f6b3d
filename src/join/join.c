#include "join/join.h"

#include "join/combinations.h"
#include "join/search.h"

constexpr uint64_t BYTES_PER_PAIR = sizeof(SimilarPair) + 2 * sizeof(SimilarityEdge);

void init_join_results(JoinResults *results, uint32_t thread_count, uint64_t memory_bytes)
{
    const uint64_t machine_bytes = get_available_memory();
    *results = (JoinResults){.thread_count = thread_count,
                             .memory_bytes = memory_bytes,
                             .max_pair_count = MAX(machine_bytes, memory_bytes) / BYTES_PER_PAIR};
    allocate(results->threads, thread_count);
}

void free_join_results(JoinResults *results)
{
    for (size_t i = 0; i < results->thread_count; i++)
        vec_free(&results->threads[i].pairs);
    free(results->threads);
    results->threads = nullptr;
    results->thread_count = 0;
}

static bool is_over_budget(const JoinResults *results)
{
    return results->pair_count > results->memory_bytes / BYTES_PER_PAIR;
}

void count_new_pairs(JoinResults *results, uint32_t thread_index)
{
    ThreadResults *thread = &results->threads[thread_index];
    if (thread->pairs.count == thread->counted_pairs)
        return;
    results->pair_count += thread->pairs.count - thread->counted_pairs;
    if (is_over_budget(results))
        thread->pairs.count = 0;
    thread->counted_pairs = thread->pairs.count;
    if (results->pair_count > results->max_pair_count)
        exit_with_error(
            0,
            "out of memory: over %s pairs of distinct strings are within -K edits, which "
            "exceeds this machine's %lluM; use a smaller -K",
            format_count(results->max_pair_count).text,
            (unsigned long long)(results->max_pair_count * BYTES_PER_PAIR / MIB));
}

/* Fails, with a sufficient --memory, if the pairs have exceeded `memory_bytes`. */
static bool finish_join_results(JoinResults *results, uint64_t memory_limit, Error *error)
{
    for (uint32_t thread = 0; thread < results->thread_count; thread++)
        count_new_pairs(results, thread);
    if (!is_over_budget(results))
        return true;
    /* The pairs get half of any added memory: 3/4 of the 2/3 that the characters leave. */
    const uint64_t missing_bytes = results->pair_count * BYTES_PER_PAIR - results->memory_bytes;
    return fail(error,
                "out of memory: %s pairs of distinct strings are within -K edits; use a smaller "
                "-K, or about --memory %lluM",
                format_count(results->pair_count).text,
                (unsigned long long)divide_round_up(
                    memory_limit + 2 * missing_bytes + THREAD_MEMORY_BYTES, MIB));
}

static uint64_t get_set_bytes(const StringSet *set)
{
    return set == nullptr ? 0
                          : set->store.resident_bytes + get_name_set_bytes(&set->names)
                                + set->table.count * BYTES_PER_STRING
                                + set->skipped_rows.capacity * sizeof(uint64_t);
}

/* During the search the pairs use less than half of their budget, so the budgets of the pairs and
 * of a search may add up to more than `free_bytes`. */
static bool find_pairs(const JoinInput *input, JoinPlan *plan, JoinResults *results,
                       JoinSummary *summary, Error *error)
{
    const uint32_t thread_count = input->runtime->threads.thread_count;
    const uint64_t budget = get_data_budget(input->options.memory_limit, thread_count);
    const uint64_t used_bytes =
        get_set_bytes(input->distinct->first) + get_set_bytes(input->distinct->second);
    const uint64_t free_bytes = budget - MIN(budget, used_bytes);
    init_join_results(results, thread_count, free_bytes / 4 * 3);
    search_combinations(input, plan, free_bytes / 2, results);
    if (plan->combination_entry_count < input->entry_count)
        summary->partitions = search_seeds(input, plan, free_bytes / 3 * 2, results);
    return finish_join_results(results, input->options.memory_limit, error);
}

static void summarize_join(const JoinInput *input, const JoinPlan *plan, const JoinResults *results,
                           JoinSummary *summary)
{
    const DistinctStrings *distinct = input->distinct;
    summary->strings = distinct->string_count;
    summary->distinct = input->entry_count;
    summary->char_count = distinct->char_count;
    summary->target_partitions = get_target_partition_count(&input->options);
    for (uint32_t entry = 0; entry < input->entry_count; entry++)
        summary->method_counts[plan->assignments[entry].method]++;
    const PartitionClass *classes = plan->partition_classes.items;
    for (size_t i = 0; i < plan->partition_classes.count; i++) {
        if (classes[i].entries.start <= (classes[0].entries.start + input->entry_count) / 2)
            summary->partition_params = classes[i].params;
    }
    if (find_min_length_entry(distinct, 1) > 0)
        summary->empty = get_span_length(distinct->entries.items[0].members);
    for (uint32_t thread = 0; thread < results->thread_count; thread++)
        summary->candidates += results->threads[thread].candidate_count;
}

bool join_strings(JoinRequest request, Output *output, JoinSummary *summary, Error *error)
{
    DistinctStrings distinct;
    JoinInput input;
    JoinResults results = {};
    *summary = (JoinSummary){};
    begin_stage(request.runtime, "sort", 0);
    build_distinct_strings(&distinct, request.strings, request.others);
    init_join_input(&input, &distinct, request.options, request.runtime);
    JoinPlan plan = plan_join(&input);
    if (request.log_estimate != nullptr)
        request.log_estimate(request.context,
                             plan.cpu_seconds / request.runtime->threads.thread_count);
    bool ok = find_pairs(&input, &plan, &results, summary, error);
    if (ok) {
        summarize_join(&input, &plan, &results, summary);
        ok = request.options->clusters != CLUSTERS_NONE
                 ? write_join_clusters(&input, &results, output, &summary->clusters, error)
                 : write_join_pairs(&input, &results, output, &summary->pairs, error);
    }
    free_join_results(&results);
    free_join_plan(&plan);
    free_distinct_strings(&distinct);
    return ok;
}
