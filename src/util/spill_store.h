/* A byte store that uses memory up to a budget, and an anonymous temporary file beyond it.
 * An I/O error on that file is fatal, like an allocation failure. */
#pragma once

#include <pthread.h>
#include <stdint.h>

#include "util/memory.h"

/* Readable bytes after each extent in memory, so that vector loads may overrun it. */
constexpr int SPILL_PADDING = 128;

/* The location of reserved bytes. */
typedef struct {
    uint8_t *memory; /* null if the bytes are in the file */
    uint64_t offset; /* in the file */
} Extent;

/* All functions except init_spill_store and free_spill_store are thread-safe. */
typedef struct {
    pthread_mutex_t lock;
    const char *directory;
    uint64_t budget; /* the maximum of `resident_bytes`, unless extents are pinned */
    uint64_t resident_bytes, spilled_bytes;
    VEC(struct Slab) slabs;
    size_t slab_used; /* bytes of the last slab */
    int file;         /* open if `spilled_bytes` > 0 */
} SpillStore;

void init_spill_store(SpillStore *store, uint64_t budget, const char *directory);
void free_spill_store(SpillStore *store);

/* Reserves `size` bytes, 16-byte aligned. A pinned extent is in memory regardless of the budget. */
Extent allocate_extent(SpillStore *store, size_t size, bool is_pinned);

/* Returns a new extent with a copy of `bytes`. */
Extent add_extent(SpillStore *store, const void *bytes, size_t size);

/* Releases an extent in memory, with the `size` that was reserved. Unmaps its slab if empty. */
void release_extent(SpillStore *store, Extent extent, size_t size);

/* Exits with an error if reserving `size` more bytes would exceed the free space in the store's
 * directory. */
void check_spill_space(SpillStore *store, uint64_t size);

/* Copies `bytes` to `extent`. `bytes` may equal `extent.memory`. */
void store_extent(const SpillStore *store, Extent extent, const void *bytes, size_t size);

/* Returns `extent.memory`, or else reads the extent into `buffer`. */
void *load_extent(const SpillStore *store, Extent extent, size_t size, ByteBuffer *buffer);

static inline Extent advance_extent(Extent extent, uint64_t byte_count)
{
    return extent.memory != nullptr ? (Extent){extent.memory + byte_count, 0}
                                    : (Extent){nullptr, extent.offset + byte_count};
}
