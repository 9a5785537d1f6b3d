/* The execution environment of every stage: SIMD dispatch, threads and progress reporting. */
#pragma once

#include <pthread.h>
#include <stddef.h>
#include <stdint.h>

#include "util/error.h"

/* Each *_kernel.c file is compiled once for each of these targets. */
typedef enum {
    SIMD_PORTABLE, /* 16-byte vectors, baseline instructions */
    SIMD_WIDE,     /* 64-byte vectors, baseline instructions: tests the AVX-512 width on any CPU */
    SIMD_AVX2,
    SIMD_AVX512,
    SIMD_COUNT
} SimdTarget;

const char *get_simd_name(SimdTarget simd);
bool is_simd_supported(SimdTarget simd);

/* Selects the target called `name`, or the fastest supported one if `name` is null or empty. */
[[nodiscard]] bool select_simd_target(const char *name, SimdTarget *simd, Error *error);

/* Declares the variants of a kernel. */
#define SIMD_DECLARE(Type, name) Type name##_portable, name##_wide, name##_avx2, name##_avx512
/* The initializer of a dispatch table that is indexed by SimdTarget. All variants give identical
 * results, so the portable one replaces any that is not built. */
#define SIMD_VARIANTS(name) \
    name##_portable, SIMD_WIDE_VARIANT(name), SIMD_AVX2_VARIANT(name), SIMD_AVX512_VARIANT(name)

#ifdef HAVE_WIDE_KERNELS
#define SIMD_WIDE_VARIANT(name) name##_wide
#else
#define SIMD_WIDE_VARIANT(name) name##_portable
#endif
#ifdef HAVE_AVX2_KERNELS
#define SIMD_AVX2_VARIANT(name) name##_avx2
#else
#define SIMD_AVX2_VARIANT(name) name##_portable
#endif
#ifdef HAVE_AVX512_KERNELS
#define SIMD_AVX512_VARIANT(name) name##_avx512
#else
#define SIMD_AVX512_VARIANT(name) name##_portable
#endif

constexpr int MAX_THREAD_COUNT = 1024;

/* A wrapper of htslib's thread pool. */
typedef struct {
    struct hts_tpool *pool;
    struct hts_tpool_process *queue;
    uint32_t thread_count; /* includes the calling thread; may be reduced between loops */
} ThreadPool;

[[nodiscard]] bool start_thread_pool(ThreadPool *threads, uint32_t thread_count, Error *error);
void stop_thread_pool(ThreadPool *threads);

/* Processes `item`. Concurrent calls have distinct values of `thread_index`, so it can index
 * per-thread scratch memory. */
typedef void ParallelTask(void *context, size_t item, uint32_t thread_index);

/* Calls `task` for each item in [0, count), starting them in ascending order. */
void parallel_for(const ThreadPool *threads, size_t count, ParallelTask *task, void *context);

/* A critical section that the items of a parallel loop enter in ascending order, like OpenMP's
 * `ordered`. Every item must enter and leave it, even after a failure. */
typedef struct {
    pthread_mutex_t lock;
    pthread_cond_t advanced;
    size_t next_item;
} OrderedSection;

#define ORDERED_SECTION_INITIALIZER \
    ((OrderedSection){PTHREAD_MUTEX_INITIALIZER, PTHREAD_COND_INITIALIZER, 0})

void enter_ordered_section(OrderedSection *section, size_t item);
void leave_ordered_section(OrderedSection *section);

/* Progress callbacks, each of which may be null. All but `begin` must be thread-safe. */
typedef struct {
    /* Ends the current stage and starts `stage`, with `total` work units (0 if unknown). */
    void (*begin)(void *context, const char *stage, uint64_t total);
    void (*advance)(void *context, uint64_t units);
    /* Reports results that will add `bytes` to the output. */
    void (*report_output)(void *context, uint64_t bytes);
    void *context;
} ProgressObserver;

typedef struct {
    ThreadPool threads;
    SimdTarget simd;
    ProgressObserver observer;
} Runtime;

static inline void begin_stage(const Runtime *runtime, const char *stage, uint64_t total)
{
    if (runtime->observer.begin != nullptr)
        runtime->observer.begin(runtime->observer.context, stage, total);
}

static inline void advance_stage(const Runtime *runtime, uint64_t units)
{
    if (runtime->observer.advance != nullptr)
        runtime->observer.advance(runtime->observer.context, units);
}

static inline void report_output_bytes(const Runtime *runtime, uint64_t bytes)
{
    if (runtime->observer.report_output != nullptr)
        runtime->observer.report_output(runtime->observer.context, bytes);
}
