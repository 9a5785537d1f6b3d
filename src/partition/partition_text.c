#include "partition/partition_text.h"

QgramHasher *get_text_hasher(SimdTarget simd)
{
    static QgramHasher *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(hash_text_qgrams)};
    return kernels[simd];
}

uint32_t get_text_radius(uint32_t length, uint32_t qgram, uint32_t partitions)
{
    const int64_t free_positions = (int64_t)length - qgram + 1 - partitions;
    return (uint32_t)(MAX(free_positions, 0) / (2 * (int64_t)partitions + 2));
}

/* Writes the sampled intervals between anchors to `partitions`, and returns their number. Sampling
 * hashes at most the first eight bytes, all within min_length, so equal partitions are treated
 * alike. */
static size_t sample_partitions(TextQgrams qgrams, const TextPartitionParams *params,
                                const Anchors *anchors, Span *partitions)
{
    const uint64_t mask = make_low_mask(8 * (uint64_t)params->min_length);
    const uint64_t sample_rate = params->sample_rate;
    const uint32_t *ends = anchors->positions.items;
    const size_t count = anchors->positions.count;
    size_t sampled_count = 0;
    uint32_t start = 0;
#pragma GCC unroll 4
    for (size_t i = 0; i < count; i++) {
        const uint64_t prefix = (load_word(qgrams.text.start + start) & mask) + qgrams.salt;
        partitions[sampled_count] = (Span){start, ends[i]};
        sampled_count += prefix * 0x9e3779b97f4a7c15 >> 48 < sample_rate;
        start = ends[i];
    }
    return sampled_count;
}

void partition_text(SimdTarget simd, QgramHasher *hasher, TextQgrams qgrams,
                    const TextPartitionParams *params, Anchors *anchors, Partitions *partitions)
{
    const uint32_t length = (uint32_t)qgrams.text.length;
    const uint32_t count = length < params->qgram ? 0 : length - params->qgram + 1;
    find_anchors(simd, (QgramSource){hasher, &qgrams, count}, params->radius, anchors);
    vec_push(&anchors->positions, length);
    vec_reserve(partitions, anchors->positions.count);
    const size_t sampled_count = sample_partitions(qgrams, params, anchors, partitions->items);
    Span *output = partitions->items;
    for (size_t i = 0; i < sampled_count; i++) {
        const Span partition = partitions->items[i];
        *output = (Span){partition.start, MAX(MIN(partition.end + params->tail_length, length),
                                              partition.start + params->min_length)};
        output += (partition.end > partition.start) & (output->end <= length);
    }
    partitions->count = (size_t)(output - partitions->items);
}
