#include "util/memory.h"

#include <inttypes.h>
#include <stdckdint.h>
#include <sys/mman.h>
#include <unistd.h>

#include "util/numbers.h"
#include "util/system.h"

constexpr size_t MIN_CAPACITY = 16;
/* Smaller allocations are not checked against the limit, because each check reads /proc. */
constexpr size_t MIN_CHECKED_SIZE = 256 * KIB;
constexpr size_t HUGE_PAGE_SIZE = 2 * MIB;
/* From this size on, an array uses huge pages, and wastes little in its last page. */
constexpr size_t MIN_HUGE_ARRAY_SIZE = 4 * HUGE_PAGE_SIZE;

/* Process-wide, like the heap. It is set before any thread starts. */
static uint64_t resident_limit = UINT64_MAX;

void set_memory_limit(uint64_t limit)
{
    resident_limit = limit;
}

void fail_allocation(size_t size)
{
    const uint64_t resident_bytes = get_resident_bytes();
    const uint64_t required_bytes = resident_bytes + MIN(size, UINT64_MAX / 4);
    if (required_bytes > resident_limit)
        exit_with_error(0,
                        "out of memory: allocating %zu bytes exceeds --memory %" PRIu64
                        "M; use --memory %" PRIu64 "M",
                        size, resident_limit / MIB, divide_round_up(2 * required_bytes, MIB));
    exit_with_error(0,
                    "out of memory: the system rejected an allocation of %zu bytes with %" PRIu64
                    " MB in use; set --memory below the system's limit",
                    size, resident_bytes / MIB);
}

/* Enforces --memory where a stage exceeds its plan. `touched_size` of the `size` bytes are written
 * immediately; the others become resident later. */
static void check_memory_limit(size_t size, size_t touched_size)
{
    if (resident_limit != UINT64_MAX && size >= MIN_CHECKED_SIZE
        && get_resident_bytes() + touched_size > resident_limit)
        fail_allocation(size);
}

/* The advice covers complete pages, so that the mapping is not split and realloc can remap it. */
static void advise_huge_pages(void *start, size_t size)
{
    const size_t page_offset = (uintptr_t)start % (size_t)sysconf(_SC_PAGESIZE);
    (void)madvise((char *)start - page_offset, size + page_offset, MADV_HUGEPAGE);
}

void *allocate_zeroed(size_t count, size_t item_size)
{
    size_t size;
    if (ckd_mul(&size, count, item_size))
        fail_allocation(SIZE_MAX);
    check_memory_limit(size, size);
    void *items;
    if (posix_memalign(&items, CACHE_LINE, MAX(size, item_size)) != 0)
        fail_allocation(size);
    if (size >= MIN_HUGE_ARRAY_SIZE)
        advise_huge_pages(items, size);
    return memset(items, 0, size);
}

void grow_array(void *items, size_t *capacity, size_t min_capacity, size_t item_size)
{
    *capacity = MAX(MAX(min_capacity, MIN_CAPACITY), *capacity + *capacity / 2);
    size_t size;
    if (ckd_mul(&size, *capacity, item_size))
        fail_allocation(SIZE_MAX);
    check_memory_limit(size, 0);
    void *old_array;
    memcpy(&old_array, items, sizeof old_array);
    void *array = realloc(old_array, size);
    if (array == nullptr)
        fail_allocation(size);
    if (size >= MIN_HUGE_ARRAY_SIZE)
        advise_huge_pages(array, size);
    memcpy(items, &array, sizeof array);
}

void free_vectors(void *const *vectors)
{
    for (; *vectors != nullptr; vectors++) {
        ByteBuffer bytes; /* all vectors have one layout */
        memcpy(&bytes, *vectors, sizeof bytes);
        vec_free(&bytes);
        memcpy(*vectors, &bytes, sizeof bytes);
    }
}

void map_pages(Pages *pages, size_t size)
{
    /* Linux aligns a mapping to huge pages when its size is a multiple of their size. */
    size = size >= HUGE_PAGE_SIZE / 4 ? divide_round_up(size, HUGE_PAGE_SIZE) * HUGE_PAGE_SIZE
                                      : MAX(size, 1);
    check_memory_limit(size, 0);
    void *start = mmap(nullptr, size, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (start == MAP_FAILED)
        fail_allocation(size);
    advise_huge_pages(start, size);
    *pages = (Pages){start, size};
}

void unmap_pages(Pages *pages)
{
    if (pages->start != nullptr)
        (void)munmap(pages->start, pages->size);
    *pages = (Pages){};
}
