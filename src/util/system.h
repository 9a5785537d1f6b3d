/* The interface to Linux: resource limits, resource usage and file descriptor I/O. */
#pragma once

#include <stddef.h>

#include "util/error.h"
#include "util/numbers.h"

/* Each member is UINT64_MAX if there is no limit. */
typedef struct {
    uint64_t memory; /* bytes */
    uint64_t cpus;
} ResourceLimits;

/* Returns the minimum limits of a cgroup (v1 or v2) and its ancestors. `membership_path` has the
 * format of /proc/self/cgroup, and `mount_path` the layout of /sys/fs/cgroup. Ignores unreadable
 * files. */
ResourceLimits read_cgroup_limits(const char *membership_path, const char *mount_path);

/* Returns this task's allocation from Slurm's environment variables, which are the only record of
 * it on clusters without cgroups. Ignores values that are not positive integers. */
ResourceLimits read_slurm_limits(void);

/* Returns the minimum of the affinity mask, the cgroup quota and the Slurm allocation. */
uint32_t get_available_cpus(void);

/* Returns the minimum, in bytes, of physical memory, the cgroup limit, the Slurm allocation, and
 * half of RLIMIT_AS and RLIMIT_DATA. The tasks of a Slurm step divide the first three. */
uint64_t get_available_memory(void);

/* Both return 0 if /proc is not mounted. */
uint64_t get_resident_bytes(void);
uint64_t get_peak_resident_bytes(void);

double get_monotonic_seconds(void);

/* The memory for code, libraries and the partly used huge pages of large arrays. */
constexpr uint64_t BASE_MEMORY_BYTES = 16 * MIB;
constexpr uint64_t THREAD_MEMORY_BYTES = 4 * MIB;

/* Reduces `requested_count` until the threads need no more than a quarter of `memory_limit`. */
static inline uint32_t limit_thread_count(uint64_t memory_limit, uint32_t requested_count)
{
    return (uint32_t)CLAMP(memory_limit / 4 / THREAD_MEMORY_BYTES, 1, requested_count);
}

/* Returns the bytes of `memory_limit` that remain after the fixed overhead. */
static inline uint64_t get_data_budget(uint64_t memory_limit, uint32_t thread_count)
{
    return memory_limit - BASE_MEMORY_BYTES - thread_count * THREAD_MEMORY_BYTES;
}

/* pread, pwrite and write, retried after partial transfers and EINTR. On failure, each returns
 * false with errno set. `read_size` is less than `size` only at the end of the file. */
[[nodiscard]] bool pread_full(int descriptor, void *bytes, size_t size, uint64_t offset,
                              size_t *read_size);
[[nodiscard]] bool pwrite_full(int descriptor, const void *bytes, size_t size, uint64_t offset);
[[nodiscard]] bool write_full(int descriptor, const void *bytes, size_t size);

/* Opens an O_TMPFILE file in `directory`, which not even SIGKILL leaves behind. Returns -1 on
 * failure, as on file systems without O_TMPFILE. */
int open_anonymous_file(const char *directory);

/* Opens an anonymous file, or else creates a file and unlinks it. */
[[nodiscard]] bool open_temporary_file(const char *directory, int *descriptor, Error *error);

/* Reads exactly `size` bytes, and returns `bytes`. A failure is fatal. */
void *read_temporary_file(int descriptor, void *bytes, size_t size, uint64_t offset);
