#include "util/spill_store.h"

#include <errno.h>
#include <sys/statvfs.h>
#include <unistd.h>

#include "util/system.h"
#include "util/text.h"

constexpr size_t EXTENT_ALIGNMENT = 16;
/* A slab is unmapped only when it is empty, so its size is a small fraction of the store's. */
constexpr uint64_t TARGET_SLAB_COUNT = 64;
constexpr uint64_t MIN_SLAB_SIZE = 2 * MIB; /* one huge page */
constexpr uint64_t MAX_SLAB_SIZE = 16 * MIB;

typedef struct Slab {
    Pages pages;
    size_t reserved_bytes; /* excludes released extents */
} Slab;

static size_t align_extent_size(size_t size)
{
    return divide_round_up(MAX(size, 1), EXTENT_ALIGNMENT) * EXTENT_ALIGNMENT;
}

void init_spill_store(SpillStore *store, uint64_t budget, const char *directory)
{
    *store =
        (SpillStore){.lock = PTHREAD_MUTEX_INITIALIZER, .directory = directory, .budget = budget};
}

void free_spill_store(SpillStore *store)
{
    for (size_t i = 0; i < store->slabs.count; i++)
        unmap_pages(&store->slabs.items[i].pages);
    vec_free(&store->slabs);
    if (store->spilled_bytes > 0)
        (void)close(store->file); /* the contents are discarded */
    init_spill_store(store, store->budget, store->directory);
}

static Extent reserve_in_memory(SpillStore *store, size_t size)
{
    if (store->slabs.count == 0
        || store->slab_used + size + SPILL_PADDING > vec_last(&store->slabs).pages.size) {
        const uint64_t default_size =
            CLAMP(store->resident_bytes / TARGET_SLAB_COUNT, MIN_SLAB_SIZE, MAX_SLAB_SIZE);
        Slab slab = {};
        map_pages(&slab.pages, MAX(size + SPILL_PADDING, MIN(default_size, store->budget)));
        vec_push(&store->slabs, slab);
        store->slab_used = 0;
    }
    Slab *slab = &vec_last(&store->slabs);
    const Extent extent = {(uint8_t *)slab->pages.start + store->slab_used, 0};
    slab->reserved_bytes += size;
    store->slab_used += size;
    store->resident_bytes += size;
    return extent;
}

static Extent reserve_in_file(SpillStore *store, size_t size)
{
    Error error;
    if (store->spilled_bytes == 0 && !open_temporary_file(store->directory, &store->file, &error))
        exit_with_error(0, "%s", error.message);
    store->spilled_bytes += size;
    return (Extent){nullptr, store->spilled_bytes - size};
}

Extent allocate_extent(SpillStore *store, size_t size, bool is_pinned)
{
    size = align_extent_size(size);
    pthread_mutex_lock(&store->lock);
    const bool fits = is_pinned || store->resident_bytes + size <= store->budget;
    const Extent extent = fits ? reserve_in_memory(store, size) : reserve_in_file(store, size);
    pthread_mutex_unlock(&store->lock);
    return extent;
}

Extent add_extent(SpillStore *store, const void *bytes, size_t size)
{
    const Extent extent = allocate_extent(store, size, false);
    store_extent(store, extent, bytes, size);
    return extent;
}

void release_extent(SpillStore *store, Extent extent, size_t size)
{
    pthread_mutex_lock(&store->lock);
    Slab *slab = store->slabs.items;
    while ((uintptr_t)extent.memory - (uintptr_t)slab->pages.start >= slab->pages.size)
        slab++;
    slab->reserved_bytes -= align_extent_size(size);
    store->resident_bytes -= align_extent_size(size);
    if (slab->reserved_bytes == 0)
        unmap_pages(&slab->pages);
    pthread_mutex_unlock(&store->lock);
}

void check_spill_space(SpillStore *store, uint64_t size)
{
    pthread_mutex_lock(&store->lock);
    const uint64_t free_memory = store->budget - MIN(store->budget, store->resident_bytes);
    pthread_mutex_unlock(&store->lock);
    struct statvfs disk;
    /* If statvfs fails, the first write reports the error. */
    if (size <= free_memory || statvfs(store->directory, &disk) != 0 || disk.f_blocks == 0)
        return;
    const uint64_t free_disk = (uint64_t)disk.f_bavail * disk.f_frsize;
    if (size - free_memory > free_disk)
        exit_with_error(0,
                        "%s: temporary files need about %s MB more, but only %s MB are free; use "
                        "another --tmpdir or a larger --memory",
                        store->directory,
                        format_count(divide_round_up(size - free_memory, MIB)).text,
                        format_count(free_disk / MIB).text);
}

void store_extent(const SpillStore *store, Extent extent, const void *bytes, size_t size)
{
    if (extent.memory == nullptr && !pwrite_full(store->file, bytes, size, extent.offset))
        exit_with_error(errno, "%s: cannot write a temporary file (see --tmpdir)",
                        store->directory);
    if (extent.memory != nullptr && extent.memory != bytes && size > 0)
        memcpy(extent.memory, bytes, size);
}

void *load_extent(const SpillStore *store, Extent extent, size_t size, ByteBuffer *buffer)
{
    if (extent.memory != nullptr)
        return extent.memory;
    vec_reserve(buffer, size + SPILL_PADDING);
    return read_temporary_file(store->file, buffer->items, size, extent.offset);
}
