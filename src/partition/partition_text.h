/* MinJoin's partitions of a string of any bytes. */
#pragma once

#include "partition/anchors.h"
#include "partition/seed.h"
#include "util/numbers.h"
#include "util/text.h"

constexpr uint32_t TEXT_MAX_QGRAM = 32;

/* The `sequence` argument of the QgramHasher for text. Two vectors past `text` must be readable. */
typedef struct {
    StringView text;
    uint32_t qgram, salt;
} TextQgrams;

/* With tail_length = min_length = 0 and sample_rate = SAMPLE_RATE_ALL, these are the paper's
 * partitions: from the start to the first anchor, between anchors, and from the last to the end. */
typedef struct {
    uint32_t qgram, radius;
    uint32_t tail_length; /* bytes past the closing anchor that a partition includes */
    uint32_t min_length;  /* a shorter partition is extended to this length */
    uint32_t sample_rate; /* out of SAMPLE_RATE_ALL */
} TextPartitionParams;

typedef VEC(Span) Partitions;

QgramHasher *get_text_hasher(SimdTarget simd);

/* The paper's radius for `partitions` in a string of `length`; 0 if it is too short for them. */
uint32_t get_text_radius(uint32_t length, uint32_t qgram, uint32_t partitions);

/* Sets `partitions`, in ascending order. Requires qgrams.qgram == params->qgram. */
void partition_text(SimdTarget simd, QgramHasher *hasher, TextQgrams qgrams,
                    const TextPartitionParams *params, Anchors *anchors, Partitions *partitions);

/* The hash of one q-gram, as the kernels compute it. Reads up to eight bytes past the q-gram. */
static inline int32_t hash_text_qgram(const char *chars, uint32_t qgram, uint32_t salt)
{
    const uint32_t width = MIN(qgram, sizeof(uint32_t));
    const uint32_t mask = (uint32_t)make_low_mask(8 * (uint64_t)width);
    uint32_t code = salt;
    for (uint32_t offset = 0; offset < qgram; offset += sizeof(uint32_t)) {
        code += (uint32_t)load_word(chars + MIN(offset, qgram - width)) & mask;
        MIX_QGRAM_HASH(code);
    }
    return (int32_t)code;
}

SIMD_DECLARE(QgramHasher, hash_text_qgrams);
