#include "util/runtime.h"

#include <errno.h>
#include <htslib/thread_pool.h>
#include <stdatomic.h>

#include "util/numbers.h"

const char *get_simd_name(SimdTarget simd)
{
    static const char *const names[SIMD_COUNT] = {"portable", "wide", "avx2", "avx512"};
    return names[simd];
}

bool is_simd_supported(SimdTarget simd)
{
#if defined(HAVE_AVX2_KERNELS) || defined(HAVE_AVX512_KERNELS)
    const bool has_avx2 = __builtin_cpu_supports("avx2") && __builtin_cpu_supports("bmi")
                          && __builtin_cpu_supports("bmi2") && __builtin_cpu_supports("popcnt");
#endif
#ifdef HAVE_AVX2_KERNELS
    if (simd == SIMD_AVX2)
        return has_avx2;
#endif
#ifdef HAVE_AVX512_KERNELS
    if (simd == SIMD_AVX512)
        return has_avx2 && __builtin_cpu_supports("avx512f") && __builtin_cpu_supports("avx512bw")
               && __builtin_cpu_supports("avx512dq") && __builtin_cpu_supports("avx512vl");
#endif
    return simd == SIMD_PORTABLE || simd == SIMD_WIDE;
}

bool select_simd_target(const char *name, SimdTarget *simd, Error *error)
{
    if (name == nullptr || name[0] == '\0') {
        *simd = is_simd_supported(SIMD_AVX512) ? SIMD_AVX512
                : is_simd_supported(SIMD_AVX2) ? SIMD_AVX2
                                               : SIMD_PORTABLE;
        return true;
    }
    for (*simd = 0; *simd < SIMD_COUNT; (*simd)++) {
        if (strcmp(name, get_simd_name(*simd)) == 0)
            return is_simd_supported(*simd)
                   || fail(error, "%s is not supported by this CPU or this build", name);
    }
    return fail(error, "invalid value '%s'; expected portable, avx2 or avx512", name);
}

/* The default stack size is RLIMIT_STACK, and every stack counts against RLIMIT_AS. A failure
 * leaves the default in effect. */
static void limit_stack_size(void)
{
    pthread_attr_t attributes;
    if (pthread_attr_init(&attributes) != 0)
        return;
    if (pthread_attr_setstacksize(&attributes, 4 * MIB) == 0)
        (void)pthread_setattr_default_np(&attributes);
    (void)pthread_attr_destroy(&attributes);
}

bool start_thread_pool(ThreadPool *threads, uint32_t thread_count, Error *error)
{
    *threads = (ThreadPool){.thread_count = thread_count};
    if (thread_count == 1)
        return true;
    limit_stack_size();
    threads->pool = hts_tpool_init((int)thread_count - 1);
    if (threads->pool != nullptr)
        threads->queue = hts_tpool_process_init(threads->pool, (int)thread_count, true);
    if (threads->queue != nullptr)
        return true;
    const int saved_errno = errno;
    stop_thread_pool(threads);
    return fail_system(error, saved_errno, "out of memory or processes: cannot start %u threads",
                       thread_count);
}

void stop_thread_pool(ThreadPool *threads)
{
    if (threads->queue != nullptr)
        hts_tpool_process_destroy(threads->queue);
    if (threads->pool != nullptr)
        hts_tpool_destroy(threads->pool);
    *threads = (ThreadPool){};
}

typedef struct {
    ParallelTask *task;
    void *context;
    size_t item_count;
    atomic_size_t next_item;
    atomic_uint next_thread_index;
} ParallelLoop;

static void *process_items(void *argument)
{
    ParallelLoop *loop = argument;
    const uint32_t thread_index = loop->next_thread_index++;
    for (size_t item = loop->next_item++; item < loop->item_count; item = loop->next_item++)
        loop->task(loop->context, item, thread_index);
    return nullptr;
}

void parallel_for(const ThreadPool *threads, size_t count, ParallelTask *task, void *context)
{
    ParallelLoop loop = {.task = task, .context = context, .item_count = count};
    /* If a dispatch fails, the other threads process all items. */
    size_t dispatch_count = 0;
    while (dispatch_count + 1 < MIN(threads->thread_count, count)
           && hts_tpool_dispatch(threads->pool, threads->queue, process_items, &loop) == 0)
        dispatch_count++;
    process_items(&loop);
    if (dispatch_count > 0)
        (void)hts_tpool_process_flush(threads->queue); /* blocks; cannot fail */
}

void enter_ordered_section(OrderedSection *section, size_t item)
{
    pthread_mutex_lock(&section->lock);
    while (section->next_item != item)
        pthread_cond_wait(&section->advanced, &section->lock);
    pthread_mutex_unlock(&section->lock);
}

void leave_ordered_section(OrderedSection *section)
{
    pthread_mutex_lock(&section->lock);
    section->next_item++;
    pthread_cond_broadcast(&section->advanced);
    pthread_mutex_unlock(&section->lock);
}
