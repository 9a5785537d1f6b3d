#include "util/system.h"

#include <errno.h>
#include <fcntl.h>
#include <limits.h>
#include <poll.h>
#include <sched.h>
#include <stdckdint.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/resource.h>
#include <time.h>
#include <unistd.h>

/* Returns the integer in field `field_index` of the first line of a cgroup file, or UINT64_MAX for
 * "max", -1 or a missing file. */
static uint64_t read_cgroup_value(const char *directory, const char *name, uint32_t field_index)
{
    char path[2 * PATH_MAX];
    char line[128];
    (void)snprintf(path, sizeof path, "%s/%s", directory, name);
    FILE *file = fopen(path, "r");
    if (file == nullptr)
        return UINT64_MAX;
    const char *field = fgets(line, sizeof line, file);
    (void)fclose(file);
    for (; field != nullptr && field_index > 0; field_index--)
        field = strchr(field + 1, ' ');
    const long long value = field == nullptr ? 0 : strtoll(field, nullptr, 10);
    return value > 0 ? (uint64_t)value : UINT64_MAX;
}

static uint64_t convert_quota_to_cpus(uint64_t quota, uint64_t period)
{
    return quota == UINT64_MAX || period == UINT64_MAX ? UINT64_MAX
                                                       : divide_round_up(quota, period);
}

/* Reduces `limits` to those of the cgroup in `directory`. */
static void apply_cgroup(ResourceLimits *limits, const char *directory)
{
    static const char *const memory_files[] = {"memory.max", "memory.high",
                                               "memory.limit_in_bytes"};
    for (size_t i = 0; i < ARRAY_LENGTH(memory_files); i++) {
        const uint64_t memory = read_cgroup_value(directory, memory_files[i], 0);
        limits->memory = MIN(limits->memory, memory);
    }
    const uint64_t v2_cpus = convert_quota_to_cpus(read_cgroup_value(directory, "cpu.max", 0),
                                                   read_cgroup_value(directory, "cpu.max", 1));
    const uint64_t v1_cpus =
        convert_quota_to_cpus(read_cgroup_value(directory, "cpu.cfs_quota_us", 0),
                              read_cgroup_value(directory, "cpu.cfs_period_us", 0));
    limits->cpus = MIN(limits->cpus, MIN(v1_cpus, v2_cpus));
}

/* Applies `cgroup` and each of its ancestors, because Slurm sets its limit on an ancestor. */
static void apply_cgroup_ancestors(ResourceLimits *limits, const char *mount_path,
                                   const char *hierarchy, const char *cgroup)
{
    char directory[PATH_MAX];
    if (snprintf(directory, sizeof directory, "%s/%s%s", mount_path, hierarchy, cgroup) >= PATH_MAX)
        return;
    char *path = directory + strlen(directory) - strlen(cgroup);
    for (char *end = path + strlen(path); end != nullptr; end = strrchr(path, '/')) {
        *end = '\0';
        apply_cgroup(limits, directory);
    }
}

/* `line` is "id:controllers:/path". A v1 hierarchy is mounted under its controller names in either
 * order, and typically has a symbolic link for each controller. */
static void apply_cgroup_hierarchy(ResourceLimits *limits, char *line, const char *mount_path)
{
    char *controllers = strchr(line, ':');
    char *cgroup = controllers == nullptr ? nullptr : strchr(++controllers, ':');
    if (cgroup == nullptr)
        return;
    *cgroup++ = '\0';
    *strchrnul(cgroup, '\n') = '\0';
    apply_cgroup_ancestors(limits, mount_path, controllers, cgroup);
    char *comma = strchr(controllers, ',');
    if (comma == nullptr)
        return;
    char swapped[PATH_MAX];
    *comma = '\0';
    (void)snprintf(swapped, sizeof swapped, "%s,%s", comma + 1, controllers);
    const char *const aliases[] = {swapped, controllers, comma + 1};
    for (size_t i = 0; i < ARRAY_LENGTH(aliases); i++)
        apply_cgroup_ancestors(limits, mount_path, aliases[i], cgroup);
}

ResourceLimits read_cgroup_limits(const char *membership_path, const char *mount_path)
{
    ResourceLimits limits = {UINT64_MAX, UINT64_MAX};
    FILE *file = fopen(membership_path, "r");
    if (file == nullptr)
        return limits;
    char line[PATH_MAX];
    while (fgets(line, sizeof line, file) != nullptr)
        apply_cgroup_hierarchy(&limits, line, mount_path);
    (void)fclose(file);
    return limits;
}

/* Returns the positive integer in the environment variable `name`, or 0. */
static uint64_t get_environment_count(const char *name)
{
    const char *text = getenv(name);
    if (text == nullptr)
        return 0;
    char *end = nullptr;
    const long long count = strtoll(text, &end, 10);
    return *end == '\0' && count > 0 && count <= INT32_MAX ? (uint64_t)count : 0;
}

/* Returns the number of tasks that the enclosing srun step runs on this node, or 1 outside a step.
 * The variable lists the count of each node, with run-length encoding: "2(x3),1" is 2, 2, 2, 1. */
static uint64_t get_slurm_task_count(void)
{
    uint64_t node_index = get_environment_count("SLURM_NODEID");
    for (char *cursor = getenv("SLURM_STEP_TASKS_PER_NODE"); cursor != nullptr; cursor++) {
        const long long task_count = strtoll(cursor, &cursor, 10);
        const uint64_t node_count =
            strncmp(cursor, "(x", 2) == 0 ? strtoull(cursor + 2, &cursor, 10) : 1;
        cursor = strchr(cursor, ',');
        if (node_index < node_count || cursor == nullptr)
            return (uint64_t)MAX(task_count, 1);
        node_index -= node_count;
    }
    return 1;
}

ResourceLimits read_slurm_limits(void)
{
    /* SLURM_CPUS_PER_TASK is set only with --cpus-per-task. Without it, the tasks divide the CPUs
     * on this node. A batch script is one task, even with `sbatch -n 8`. */
    const uint64_t task_count = get_slurm_task_count();
    const uint64_t node_cpus = get_environment_count("SLURM_CPUS_ON_NODE");
    uint64_t cpus = get_environment_count("SLURM_CPUS_PER_TASK");
    if (cpus == 0 && node_cpus > 0)
        cpus = MAX(node_cpus / task_count, 1);

    /* `--mem=0` requests all memory of the node. */
    const uint64_t node_mebibytes = get_environment_count("SLURM_MEM_PER_NODE");
    const uint64_t mebibytes = node_mebibytes > 0
                                   ? MAX(node_mebibytes / task_count, 1)
                                   : get_environment_count("SLURM_MEM_PER_CPU") * cpus;
    uint64_t memory;
    if (mebibytes == 0 || ckd_mul(&memory, mebibytes, MIB))
        memory = UINT64_MAX;
    return (ResourceLimits){.memory = memory, .cpus = cpus > 0 ? cpus : UINT64_MAX};
}

/* The tasks of a Slurm step share the physical memory and the memory limit of the step's cgroup. */
static ResourceLimits read_process_limits(void)
{
    const uint64_t physical = (uint64_t)sysconf(_SC_PHYS_PAGES) * (uint64_t)sysconf(_SC_PAGESIZE);
    const ResourceLimits cgroup = read_cgroup_limits("/proc/self/cgroup", "/sys/fs/cgroup");
    const ResourceLimits slurm = read_slurm_limits();
    const uint64_t task_memory = MIN(cgroup.memory, physical) / get_slurm_task_count();
    return (ResourceLimits){.memory = MIN(task_memory, slurm.memory),
                            .cpus = MIN(cgroup.cpus, slurm.cpus)};
}

uint32_t get_available_cpus(void)
{
    cpu_set_t affinity;
    /* sched_getaffinity fails on hosts with more than CPU_SETSIZE CPUs. */
    const int cpus =
        sched_getaffinity(0, sizeof affinity, &affinity) == 0 ? CPU_COUNT(&affinity) : CPU_SETSIZE;
    const uint64_t quota = read_process_limits().cpus;
    return (uint32_t)MIN((uint64_t)cpus, quota);
}

uint64_t get_available_memory(void)
{
    uint64_t memory = read_process_limits().memory;
    static const int resources[] = {RLIMIT_AS, RLIMIT_DATA};
    for (size_t i = 0; i < ARRAY_LENGTH(resources); i++) {
        struct rlimit limit;
        /* Half, because these limits also count stacks and non-resident pages. */
        if (getrlimit(resources[i], &limit) == 0 && limit.rlim_cur != RLIM_INFINITY)
            memory = MIN(memory, limit.rlim_cur / 2);
    }
    return memory;
}

/* Returns the size after `key` in /proc/self/status, in bytes, or 0. */
static uint64_t read_status_bytes(const char *key)
{
    uint64_t bytes = 0;
    char line[128];
    FILE *file = fopen("/proc/self/status", "r");
    if (file == nullptr)
        return 0;
    while (bytes == 0 && fgets(line, sizeof line, file) != nullptr) {
        if (strncmp(line, key, strlen(key)) == 0)
            bytes = strtoull(line + strlen(key), nullptr, 10) * KIB;
    }
    (void)fclose(file);
    return bytes;
}

uint64_t get_resident_bytes(void)
{
    return read_status_bytes("VmRSS:");
}

/* Not getrusage, whose ru_maxrss can be the peak of the parent process before exec. */
uint64_t get_peak_resident_bytes(void)
{
    return read_status_bytes("VmHWM:");
}

double get_monotonic_seconds(void)
{
    struct timespec now = {};
    (void)clock_gettime(CLOCK_MONOTONIC, &now);
    return (double)now.tv_sec + (double)now.tv_nsec * 1e-9;
}

bool pread_full(int descriptor, void *bytes, size_t size, uint64_t offset, size_t *read_size)
{
    for (*read_size = 0; *read_size < size;) {
        const ssize_t result = pread(descriptor, (char *)bytes + *read_size, size - *read_size,
                                     (off_t)(offset + *read_size));
        if (result == 0)
            break;
        if (result < 0 && errno != EINTR)
            return false;
        *read_size += result < 0 ? 0 : (size_t)result;
    }
    return true;
}

/* A negative `offset` selects the current file position. */
static bool write_with_retry(int descriptor, const char *bytes, size_t size, off_t offset)
{
    for (size_t written = 0; written < size;) {
        const ssize_t result = offset < 0 ? write(descriptor, bytes + written, size - written)
                                          : pwrite(descriptor, bytes + written, size - written,
                                                   offset + (off_t)written);
        if (result < 0 && errno == EAGAIN) /* another process set O_NONBLOCK on the pipe */
            (void)poll(&(struct pollfd){.fd = descriptor, .events = POLLOUT}, 1, -1);
        else if (result < 0 && errno != EINTR)
            return false;
        written += result < 0 ? 0 : (size_t)result;
    }
    return true;
}

bool pwrite_full(int descriptor, const void *bytes, size_t size, uint64_t offset)
{
    return write_with_retry(descriptor, bytes, size, (off_t)offset);
}

bool write_full(int descriptor, const void *bytes, size_t size)
{
    return write_with_retry(descriptor, bytes, size, -1);
}

int open_anonymous_file(const char *directory)
{
    return open(directory, O_TMPFILE | O_RDWR | O_CLOEXEC, 0666);
}

bool open_temporary_file(const char *directory, int *descriptor, Error *error)
{
    *descriptor = open_anonymous_file(directory);
    if (*descriptor >= 0)
        return true;
    char path[PATH_MAX];
    (void)snprintf(path, sizeof path, "%s/minjoin.XXXXXX", directory);
    *descriptor = mkstemp(path);
    if (*descriptor < 0)
        return fail_system(error, errno, "%s: cannot create a temporary file (see --tmpdir)",
                           directory);
    (void)unlink(path); /* the descriptor is usable even if this fails */
    return true;
}

void *read_temporary_file(int descriptor, void *bytes, size_t size, uint64_t offset)
{
    size_t read_size;
    const bool ok = pread_full(descriptor, bytes, size, offset, &read_size);
    if (!ok || read_size < size)
        exit_with_error(ok ? EIO : errno, "cannot read a temporary file (see --tmpdir)");
    return bytes;
}
