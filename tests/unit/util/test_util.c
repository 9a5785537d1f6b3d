#include "unit/support.h"

#include <stdio.h>
#include <stdlib.h>
#include <sys/stat.h>
#include <unistd.h>

#include "util/sort.h"
#include "util/spill_store.h"
#include "util/system.h"
#include "util/text.h"

static int compare_ascending(const void *a, const void *b)
{
    return COMPARE(*(const uint64_t *)a, *(const uint64_t *)b);
}

static const size_t sort_sizes[] = {0, 1, 2, 100, 1000, 5000};

START_TEST(test_radix_sort_matches_qsort)
{
    static uint64_t words[5000], scratch[5000], expected[5000];
    Random random = {1};
    const size_t count = sort_sizes[_i];
    for (size_t i = 0; i < count; i++)
        words[i] = expected[i] =
            (uint64_t)draw_random(&random, UINT32_MAX) << 32 | draw_random(&random, 9);
    qsort(expected, count, sizeof *expected, compare_ascending);
    ck_assert_int_eq(memcmp(sort_words(words, scratch, count, 64), expected, count * sizeof *words),
                     0);
}
END_TEST

START_TEST(test_radix_sort_ignores_bits_above_key)
{
    static uint64_t words[5000], scratch[5000];
    const size_t count = sort_sizes[_i];
    for (uint32_t key_bits = 1; key_bits < 40; key_bits++) {
        for (uint64_t i = 0; i < count; i++)
            words[i] = i << key_bits;
        const uint64_t *sorted = sort_words(words, scratch, count, key_bits);
        for (uint64_t i = 0; i < count; i++)
            expect(sorted[i] == i << key_bits);
    }
}
END_TEST

START_TEST(test_lower_bound_matches_linear_scan)
{
    const uint64_t words[] = {1, 3, 3, 3, 4, 8, 9, 9};
    for (size_t count = 0; count <= ARRAY_LENGTH(words); count++) {
        for (uint64_t value = 0; value <= 10; value++) {
            size_t expected = 0;
            while (expected < count && words[expected] < value)
                expected++;
            expect(find_lower_bound(words, count, value) == expected);
        }
    }
}
END_TEST

START_TEST(test_name_ids_are_stable_after_rehash)
{
    NameSet names = {};
    Error error;
    uint32_t id;
    for (uint32_t i = 0; i < 2 * 5000; i++) {
        const FormattedCount name = format_count(i % 5000);
        expect(intern_name(&names, make_view(name.text), &id, &error) && id == i % 5000);
    }
    ck_assert(are_views_equal(get_interned_name(&names, 1234), make_view("1,234")));
    ck_assert(!find_name_id(&names, make_view("1234"), &id));
    free_name_set(&names);
}
END_TEST

static const char *const tsv_cases[][2] = {
    {"read'1,x", "read'1,x"}, {"\"read", "\"\"\"read\""}, {"a\"b\"", "\"a\"\"b\"\"\""}};

START_TEST(test_tsv_field_is_quoted_only_if_it_contains_quote)
{
    ByteBuffer text = {};
    append_tsv_field(&text, make_view(tsv_cases[_i][0]));
    ck_assert(are_views_equal(view_buffer(text), make_view(tsv_cases[_i][1])));
    vec_free(&text);
}
END_TEST

START_TEST(test_spill_store_round_trip_beyond_budget)
{
    enum { EXTENT_COUNT = 8, SIZE = 1024, BUDGET = 3 * SIZE };
    SpillStore store;
    Extent extents[EXTENT_COUNT];
    Random random = {2};
    ByteBuffer bytes = make_random_text(&random, "abcdef", (size_t)EXTENT_COUNT * SIZE);
    ByteBuffer buffer = {};
    init_spill_store(&store, BUDGET, ".");
    for (size_t i = 0; i < EXTENT_COUNT; i++)
        extents[i] = add_extent(&store, bytes.items + i * SIZE, SIZE);
    ck_assert_uint_eq(store.resident_bytes, BUDGET);
    for (size_t i = 0; i < EXTENT_COUNT; i++)
        ck_assert_mem_eq(load_extent(&store, extents[i], SIZE, &buffer), bytes.items + i * SIZE,
                         SIZE);
    free_spill_store(&store);
    vec_free(&buffer);
    vec_free(&bytes);
}
END_TEST

static void count_visit(void *context, size_t item, uint32_t thread_index)
{
    expect(thread_index < 8);
    ((uint32_t *)context)[item]++;
}

START_TEST(test_parallel_for_visits_each_item_once)
{
    uint32_t visit_counts[1000] = {};
    Runtime runtime = start_test_runtime(8);
    parallel_for(&runtime.threads, ARRAY_LENGTH(visit_counts), count_visit, visit_counts);
    for (size_t i = 0; i < ARRAY_LENGTH(visit_counts); i++)
        expect(visit_counts[i] == 1);
    stop_thread_pool(&runtime.threads);
}
END_TEST

/* Each entry is a path and its content, or null for a directory. */
static const struct {
    const char *entries[6][2];
    ResourceLimits limits;
} cgroup_cases[] = {
    {{{"self", "0::/job/step\n"},
      {"job", nullptr},
      {"job/step", nullptr},
      {"job/step/memory.max", "max\n"},
      {"job/memory.max", "5000\n"},
      {"job/cpu.max", "250000 100000\n"}},
     {5000, 3}},
    {{{"self", "4:memory:/job\n3:cpu:/\n"},
      {"memory", nullptr},
      {"memory/job", nullptr},
      {"memory/job/memory.limit_in_bytes", "7000\n"},
      {"cpu", nullptr},
      {"cpu/cpu.cfs_quota_us", "-1\n"}},
     {7000, UINT64_MAX}},
    {{{"self", "3:cpuacct,cpu:/job\n"},
      {"cpu,cpuacct", nullptr},
      {"cpu,cpuacct/job", nullptr},
      {"cpu,cpuacct/job/cpu.cfs_quota_us", "200000\n"},
      {"cpu,cpuacct/job/cpu.cfs_period_us", "100000\n"},
      {"cpu,cpuacct/job/tasks", "1\n"}},
     {UINT64_MAX, 2}},
};

START_TEST(test_cgroup_limits_include_ancestors)
{
    char directory[] = "cgroup_cases.XXXXXX";
    ck_assert(mkdtemp(directory) != nullptr && chdir(directory) == 0);
    for (size_t i = 0; i < ARRAY_LENGTH(cgroup_cases[_i].entries); i++) {
        const char *const *entry = cgroup_cases[_i].entries[i];
        FILE *file = entry[1] != nullptr ? fopen(entry[0], "w") : nullptr;
        ck_assert(file != nullptr ? fputs(entry[1], file) >= 0 && fclose(file) == 0
                                  : mkdir(entry[0], 0700) == 0);
    }
    const ResourceLimits limits = read_cgroup_limits("self", ".");
    for (size_t i = ARRAY_LENGTH(cgroup_cases[_i].entries); i-- > 0;)
        ck_assert_int_eq(remove(cgroup_cases[_i].entries[i][0]), 0);
    ck_assert(chdir("..") == 0 && rmdir(directory) == 0);
    ck_assert_uint_eq(limits.memory, cgroup_cases[_i].limits.memory);
    ck_assert_uint_eq(limits.cpus, cgroup_cases[_i].limits.cpus);
}
END_TEST

static const char *const slurm_variables[] = {"SLURM_CPUS_PER_TASK",       "SLURM_CPUS_ON_NODE",
                                              "SLURM_MEM_PER_NODE",        "SLURM_MEM_PER_CPU",
                                              "SLURM_STEP_TASKS_PER_NODE", "SLURM_NODEID"};

static const struct {
    const char *values[ARRAY_LENGTH(slurm_variables)];
    ResourceLimits limits;
} slurm_cases[] = {
    {{nullptr, nullptr, nullptr, nullptr}, {UINT64_MAX, UINT64_MAX}},
    {{"4", "4", "500", nullptr}, {500 * MIB, 4}},
    {{nullptr, "8", nullptr, "100"}, {800 * MIB, 8}}, /* -n 8 --mem-per-cpu 100 */
    {{"2", "8", nullptr, "100"}, {200 * MIB, 2}},     /* -n 4 -c 2 --mem-per-cpu 100 */
    {{"2", "2", "0", nullptr}, {UINT64_MAX, 2}},      /* --mem 0 */
    {{nullptr, nullptr, nullptr, "100"}, {UINT64_MAX, UINT64_MAX}},
    {{"", "-3", "4G", "99999999999999999999"}, {UINT64_MAX, UINT64_MAX}},
    {{"2000000000", nullptr, nullptr, "2000000000"}, {UINT64_MAX, 2000000000}},
    {{nullptr, "4", "4000", nullptr, "4"}, {1000 * MIB, 1}}, /* srun -n 4 --mem 4000 */
    {{"2", "8", "4000", nullptr, "4"}, {1000 * MIB, 2}},     /* srun -n 4 -c 2 --mem 4000 */
    {{nullptr, "8", nullptr, "100", "4"}, {200 * MIB, 2}},   /* srun -n 4 --mem-per-cpu 100 */
    {{nullptr, "2", "800", nullptr, "8"}, {100 * MIB, 1}},   /* srun --overcommit */
    {{nullptr, "6", "600", nullptr, "2(x3),3,1", "2"}, {300 * MIB, 3}},
    {{nullptr, "6", "600", nullptr, "2(x3),3,1", "3"}, {200 * MIB, 2}},
    {{nullptr, "6", "600", nullptr, "2(x3),3,1", "4"}, {600 * MIB, 6}},
    {{nullptr, "6", "600", nullptr, "x(x", "9"}, {600 * MIB, 6}},
};

START_TEST(test_slurm_limits_match_allocation)
{
    for (size_t i = 0; i < ARRAY_LENGTH(slurm_variables); i++) {
        const char *value = slurm_cases[_i].values[i];
        ck_assert_int_eq(value != nullptr ? setenv(slurm_variables[i], value, 1)
                                          : unsetenv(slurm_variables[i]),
                         0);
    }
    const ResourceLimits limits = read_slurm_limits();
    ck_assert_uint_eq(limits.memory, slurm_cases[_i].limits.memory);
    ck_assert_uint_eq(limits.cpus, slurm_cases[_i].limits.cpus);
    ck_assert_uint_le(get_available_memory(), limits.memory);
    ck_assert_uint_le(get_available_cpus(), limits.cpus);
    for (size_t i = 0; i < ARRAY_LENGTH(slurm_variables); i++)
        ck_assert_int_eq(unsetenv(slurm_variables[i]), 0);
}
END_TEST

START_TEST(test_slurm_tasks_divide_node_memory_without_mem_option)
{
    for (size_t i = 0; i < ARRAY_LENGTH(slurm_variables); i++)
        ck_assert_int_eq(unsetenv(slurm_variables[i]), 0);
    const uint64_t physical = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    ck_assert_int_eq(setenv("SLURM_STEP_TASKS_PER_NODE", "1000", 1), 0);
    ck_assert_uint_le(get_available_memory(), physical / 1000);
    ck_assert_int_eq(unsetenv("SLURM_STEP_TASKS_PER_NODE"), 0);
}
END_TEST

Suite *util_suite(void)
{
    Suite *suite = suite_create("util");
    add_cases(suite, test_radix_sort_matches_qsort, ARRAY_LENGTH(sort_sizes));
    add_cases(suite, test_radix_sort_ignores_bits_above_key, ARRAY_LENGTH(sort_sizes));
    add_cases(suite, test_lower_bound_matches_linear_scan, 1);
    add_cases(suite, test_name_ids_are_stable_after_rehash, 1);
    add_cases(suite, test_tsv_field_is_quoted_only_if_it_contains_quote, ARRAY_LENGTH(tsv_cases));
    add_cases(suite, test_spill_store_round_trip_beyond_budget, 1);
    add_cases(suite, test_parallel_for_visits_each_item_once, 1);
    add_cases(suite, test_cgroup_limits_include_ancestors, ARRAY_LENGTH(cgroup_cases));
    add_cases(suite, test_slurm_limits_match_allocation, ARRAY_LENGTH(slurm_cases));
    add_cases(suite, test_slurm_tasks_divide_node_memory_without_mem_option, 1);
    return suite;
}
