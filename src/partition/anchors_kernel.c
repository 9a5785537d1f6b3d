/* Finds the anchors among q-gram hashes, and computes those hashes for text. */
#include "partition/anchors.h"
#include "partition/partition_text.h"
#include "util/vector.h"

/* Hashes are computed one tile at a time, so that they stay in the L1 cache. */
constexpr uint32_t TILE_POSITIONS = 2048;

ALWAYS_INLINE I32s load_min(const int32_t *a, const int32_t *b)
{
    return vector_min_32((I32s)vector_load(a), (I32s)vector_load(b));
}

/* Writes to `positions` `first` plus the index of each anchor among `count` hashes, and returns the
 * number of anchors. `scratch` is as long as `hashes`. Requires radius > 0, count > 2 * radius. */
static size_t find_local_minima(const int32_t *hashes, uint32_t count, uint32_t radius,
                                uint32_t first, int32_t *scratch, uint32_t *positions)
{
    /* By doubling, minima[i] becomes the minimum of hashes[i, i + width). */
    const int32_t *minima = hashes;
    uint32_t width = 1;
    for (; 2 * width < radius; width *= 2, minima = scratch) {
        for (uint32_t i = 0; i + width < count; i += LANES_32)
            vector_store(scratch + i, (U8s)load_min(minima + i, minima + i + width));
    }
    /* Two overlapping windows of `width` cover the radius on each side. */
    size_t anchor_count = 0;
    for (uint32_t index = radius; index + radius < count; index += 64) {
        uint64_t anchor_bits = 0;
#pragma GCC unroll 4
        for (uint32_t bit = 0; bit < 64; bit += LANES_32) {
            const int32_t *center = minima + index + bit;
            const I32s neighbors = vector_min_32(load_min(center - radius, center - width),
                                                 load_min(center + 1, center + 1 + radius - width));
            anchor_bits |=
                vector_compare_less_32((I32s)vector_load(hashes + index + bit), neighbors) << bit;
        }
        anchor_count += vector_list_bits(anchor_bits & make_low_mask(count - radius - index),
                                         first + index, positions + anchor_count);
    }
    return anchor_count;
}

/* Zeroes the arrays, so that a vector that extends past `count` holds no undefined value. */
static void reserve_tile(Anchors *anchors, size_t count)
{
    if (count <= anchors->hashes.count)
        return;
    vec_reserve(&anchors->minima, count);
    vec_resize(&anchors->hashes, count);
    memset(anchors->hashes.items, 0, count * sizeof *anchors->hashes.items);
    memset(anchors->minima.items, 0, count * sizeof *anchors->minima.items);
}

void KERNEL(find_anchors)(QgramSource qgrams, uint32_t radius, Anchors *anchors)
{
    if (radius == 0) {
        vec_resize(&anchors->positions, qgrams.count);
        for (uint32_t position = 0; position < qgrams.count; position++)
            anchors->positions.items[position] = position;
        return;
    }
    anchors->positions.count = 0;
    const uint64_t margins = 2 * (uint64_t)radius;
    const uint64_t stride = MAX(TILE_POSITIONS, 4 * margins);
    for (uint64_t first = 0; first + margins < qgrams.count; first += stride) {
        const uint32_t count = (uint32_t)MIN(stride + margins, qgrams.count - first);
        reserve_tile(anchors, (size_t)count + HASH_PADDING);
        vec_reserve_more(&anchors->positions, count / (radius + 1) + HASH_PADDING);
        qgrams.hash(qgrams.sequence, (uint32_t)first, count, anchors->hashes.items);
        anchors->positions.count += find_local_minima(
            anchors->hashes.items, count, radius, (uint32_t)first, anchors->minima.items,
            anchors->positions.items + anchors->positions.count);
    }
}

/* First sets hashes[i] to the four bytes at position i. Each hash then mixes the words that cover
 * its q-gram, in place: it reads only entries that are not yet overwritten. */
void KERNEL(hash_text_qgrams)(const void *sequence, uint32_t first, uint32_t count, int32_t *hashes)
{
    const TextQgrams qgrams = *(const TextQgrams *)sequence;
    const char *text = qgrams.text.start + first;
    const uint32_t width = MIN(qgrams.qgram, sizeof(uint32_t));
    const uint32_t mask = (uint32_t)make_low_mask(8 * (uint64_t)width);
    for (uint32_t i = 0; i < count + qgrams.qgram - width; i += LANES_32)
        vector_store(hashes + i, (U8s)(vector_load_sliding(text + i) & mask));
    for (uint32_t i = 0; i < count; i += LANES_32) {
        U32s codes = (U32s){0} + qgrams.salt;
        for (uint32_t offset = 0; offset < qgrams.qgram; offset += sizeof(uint32_t)) {
            codes += (U32s)vector_load(hashes + i + MIN(offset, qgrams.qgram - width));
            MIX_QGRAM_HASH(codes);
        }
        vector_store(hashes + i, (U8s)codes);
    }
}
