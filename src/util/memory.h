/* Allocation that is fatal on failure: fixed arrays, dynamic arrays and anonymous mappings. */
#pragma once

#include <stddef.h>
#include <stdint.h>
#include <stdlib.h>
#include <string.h>

#include "util/error.h"

constexpr int CACHE_LINE = 64;

/* After this call, a large allocation is fatal if it would raise the resident size above `limit`
 * bytes. Call it before any thread starts. */
void set_memory_limit(uint64_t limit);

/* Prints `size` (0 if unknown), the limit and a sufficient --memory, and exits with status 1. All
 * allocation failures end here, so no function below returns one. */
[[noreturn]] void fail_allocation(size_t size);

/* Returns a zeroed array for free(). It starts on a cache line, so that the scratch memory of two
 * threads never shares one. */
[[gnu::returns_nonnull]] void *allocate_zeroed(size_t count, size_t item_size);
#define allocate(pointer, count) ((void)((pointer) = allocate_zeroed(count, sizeof *(pointer))))

/* A dynamic array; zero-initialize it. The macros evaluate `vec` more than once. */
#define VEC(Item)               \
    struct {                    \
        Item *items;            \
        size_t count, capacity; \
    }

/* Only for the macros below: `items` is the address of the array's pointer. */
void grow_array(void *items, size_t *capacity, size_t min_capacity, size_t item_size);

/* Ensures a capacity of `total` items; `items` is never null afterwards. */
#define vec_reserve(vec, total)                            \
    ((vec)->items != nullptr && (total) <= (vec)->capacity \
         ? (void)0                                         \
         : grow_array(&(vec)->items, &(vec)->capacity, total, sizeof *(vec)->items))
#define vec_reserve_more(vec, extra_count) vec_reserve(vec, (vec)->count + (extra_count))
/* New items are uninitialized. */
#define vec_resize(vec, total) (vec_reserve(vec, total), (void)((vec)->count = (total)))
#define vec_push(vec, ...) \
    (vec_reserve_more(vec, 1), (void)((vec)->items[(vec)->count++] = (__VA_ARGS__)))
#define vec_append(vec, source, extra_count)                                                   \
    ((extra_count) == 0                                                                        \
         ? (void)0                                                                             \
         : (vec_reserve_more(vec, extra_count),                                                \
            memcpy((vec)->items + (vec)->count, source, (extra_count) * sizeof *(vec)->items), \
            (void)((vec)->count += (extra_count))))
#define vec_sort(vec, compare) \
    ((vec)->count > 1 ? qsort((vec)->items, (vec)->count, sizeof *(vec)->items, compare) : (void)0)
#define vec_last(vec) ((vec)->items[(vec)->count - 1])
#define vec_free(vec) \
    (free((vec)->items), (vec)->items = nullptr, (vec)->count = (vec)->capacity = 0)

/* Calls vec_free on each argument. */
#define vecs_free(...) free_vectors((void *const[]){__VA_ARGS__, nullptr})
void free_vectors(void *const *vectors);

typedef VEC(char) ByteBuffer;

/* A prefetch stalls on a TLB miss, but page walks that start together overlap. Random addresses are
 * therefore prefetched in groups of this size. */
constexpr int PREFETCH_BURST = 16;

/* Prefetches the address `offset` bytes from `base`, which need not be inside any object. */
static inline void prefetch_offset(const void *base, int64_t offset)
{
    // NOLINTNEXTLINE(performance-no-int-to-ptr): pointer arithmetic may not leave its object
    __builtin_prefetch((const void *)((uintptr_t)base + (uintptr_t)offset));
    __asm__ volatile(""); /* otherwise GCC removes calls to a function that only prefetches */
}

/* A zeroed anonymous mapping. It uses transparent huge pages, because a page fault costs more than
 * processing 4 KiB. Unlike free(), unmapping always reduces the resident size. */
typedef struct {
    void *start;
    size_t size;
} Pages;

void map_pages(Pages *pages, size_t size);
void unmap_pages(Pages *pages);
