/* Anchors: the positions at which MinJoin partitions a sequence. An anchor's q-gram (k-mer) has a
 * smaller hash than all others within `radius`, and at least `radius` positions on each side. */
#pragma once

#include "util/memory.h"
#include "util/runtime.h"

/* Kernels process whole vectors, so they may access this many items past the end of an array. */
constexpr uint32_t HASH_PADDING = 64;

/* Writes to `hashes` the hashes of the `count` q-grams that start at position `first`. */
typedef void QgramHasher(const void *sequence, uint32_t first, uint32_t count, int32_t *hashes);

typedef struct {
    QgramHasher *hash;
    const void *sequence;
    uint32_t count; /* of q-grams */
} QgramSource;

/* Empty when zeroed. */
typedef struct {
    VEC(uint32_t) positions;
    VEC(int32_t) hashes, minima; /* scratch for one tile */
} Anchors;

typedef void AnchorKernel(QgramSource qgrams, uint32_t radius, Anchors *anchors);
SIMD_DECLARE(AnchorKernel, find_anchors);

/* Sets `anchors->positions`, in ascending order. With radius 0, every position is an anchor. */
static inline void find_anchors(SimdTarget simd, QgramSource qgrams, uint32_t radius,
                                Anchors *anchors)
{
    static AnchorKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(find_anchors)};
    kernels[simd](qgrams, radius, anchors);
}

static inline void free_anchors(Anchors *anchors)
{
    vecs_free(&anchors->positions, &anchors->hashes, &anchors->minima);
}

/* The finalizer of a q-gram's hash, for a scalar or a vector. A multiplication propagates bits only
 * upwards, so the shift feeds the high bits into a second round. */
#define MIX_QGRAM_HASH(code) ((code) *= 0x9e3779b1U, (code) ^= (code) >> 15, (code) *= 0x85ebca77U)
