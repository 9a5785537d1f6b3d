#include "partition/partition_dna.h"

#include "util/vector.h"

constexpr uint32_t MARGIN_WORDS = 2;
constexpr uint32_t MARGIN_BITS = 64 * MARGIN_WORDS;
constexpr int32_t MAX_SHORT_PARTITION = 31; /* both planes and a length bit fit in 64 bits */
constexpr uint32_t BATCH_SIZE = 64;         /* partitions; a 64-bit mask has a bit for each */

/* One strand's bit planes. Each begins with MARGIN_WORDS of padding. */
typedef struct {
    uint64_t *low, *high;
} Planes;

/* A homopolymer-compressed interval of a read. */
typedef struct {
    Planes forward, reverse;
    uint32_t length;
    uint32_t reverse_start;       /* the bit at which the reverse strand begins */
    uint64_t *homopolymer_starts; /* a bit per uncompressed base */
    uint64_t *word_ranks; /* set bits before each word of homopolymer_starts, and the total */
    uint64_t *byte_ranks; /* byte k counts the word's set bits in bytes 0 to k */
    uint32_t qgram, salt;
} CompressedRead;

typedef struct {
    uint64_t low, high;
} BaseWord;

static void allocate_planes(CompressedRead *compressed, Span span, PartitionScratch *scratch)
{
    uint64_t **const arrays[] = {&compressed->forward.low,        &compressed->forward.high,
                                 &compressed->reverse.low,        &compressed->reverse.high,
                                 &compressed->homopolymer_starts, &compressed->word_ranks,
                                 &compressed->byte_ranks};
    const size_t words =
        divide_round_up(get_span_length(span), 64) + 2 * (size_t)MARGIN_WORDS + LANES_64;
    vec_resize(&scratch->words, ARRAY_LENGTH(arrays) * words);
    memset(scratch->words.items, 0, scratch->words.count * sizeof *scratch->words.items);
    for (size_t i = 0; i < ARRAY_LENGTH(arrays); i++)
        *arrays[i] = scratch->words.items + i * words;
}

ALWAYS_INLINE void append_bits(uint64_t *plane, uint32_t position, uint64_t bits)
{
    plane[position / 64] |= bits << position % 64;
    plane[position / 64 + 1] = bits >> 1 >> (63 - position % 64);
}

/* Copies the bases to `copy`, and marks each base that differs from the base before it. */
static void mark_homopolymer_starts(const Dna *dna, Span span, Planes copy,
                                    uint64_t *homopolymer_starts)
{
    const uint8_t *lows = get_plane(dna, PLANE_LOW);
    const uint8_t *highs = get_plane(dna, PLANE_HIGH);
    BaseWord previous = {~load_bits(lows, span.start) << 63, 0};
    for (uint32_t index = span.start, word = 0; index < span.end; index += 64, word++) {
        const BaseWord bases = {load_bits(lows, index), load_bits(highs, index)};
        homopolymer_starts[word] = ((bases.low ^ (bases.low << 1 | previous.low >> 63))
                                    | (bases.high ^ (bases.high << 1 | previous.high >> 63)))
                                   & make_low_mask(span.end - index);
        copy.low[word] = bases.low;
        copy.high[word] = bases.high;
        previous = bases;
    }
}

/* Prefix sums: byte k of the result is the sum of bytes 0 to k. */
#define SUM_BYTES(bytes) ((bytes) * UINT64_C(0x0101010101010101))

static void compress_homopolymers(const Dna *dna, Span span, CompressedRead *compressed)
{
    const size_t words = divide_round_up(get_span_length(span), 64);
    /* The reverse strand's planes are not filled yet, so they serve as scratch. */
    const Planes packed = {compressed->reverse.low + MARGIN_WORDS,
                           compressed->reverse.high + MARGIN_WORDS};
    mark_homopolymer_starts(dna, span, packed, compressed->homopolymer_starts);
    for (size_t word = 0; word < words; word += LANES_64) {
        const U64s starts = (U64s)vector_load(compressed->homopolymer_starts + word);
        U64s low = (U64s)vector_load(packed.low + word);
        U64s high = (U64s)vector_load(packed.high + word);
        vector_extract_bits(starts, &low, &high);
        vector_store(packed.low + word, (U8s)low);
        vector_store(packed.high + word, (U8s)high);
        vector_store(compressed->byte_ranks + word, (U8s)SUM_BYTES(vector_popcount_8(starts)));
    }
    uint32_t length = 0;
    for (size_t word = 0; word < words; word++) {
        append_bits(compressed->forward.low, MARGIN_BITS + length, packed.low[word]);
        append_bits(compressed->forward.high, MARGIN_BITS + length, packed.high[word]);
        compressed->word_ranks[word] = length;
        length += (uint32_t)(compressed->byte_ranks[word] >> 56);
    }
    compressed->word_ranks[words] = length;
    compressed->length = length;
}

static void add_reverse_strand(CompressedRead *compressed)
{
    const size_t words = divide_round_up(compressed->length, 64);
    for (size_t word = 0; word < words; word++) {
        const size_t reverse_index = MARGIN_WORDS + words - 1 - word;
        compressed->reverse.low[reverse_index] =
            reverse_bits(compressed->forward.low[MARGIN_WORDS + word]);
        compressed->reverse.high[reverse_index] =
            ~reverse_bits(compressed->forward.high[MARGIN_WORDS + word]);
    }
    compressed->reverse_start = (uint32_t)(MARGIN_BITS + 64 * words - compressed->length);
}

/* In each lane, the q-gram that starts at `bit` + `shifts`, as low plane | high plane << 16. */
ALWAYS_INLINE I32s load_qgram_codes(Planes planes, uint32_t bit, U32s shifts, uint32_t mask)
{
    const uint32_t low = (uint32_t)(load_word((const uint8_t *)planes.low + bit / 8) >> bit % 8);
    const uint32_t high = (uint32_t)(load_word((const uint8_t *)planes.high + bit / 8) >> bit % 8);
    return (I32s)((low >> shifts & mask) | (high >> shifts & mask) << 16);
}

static void hash_qgrams(const void *sequence, uint32_t first, uint32_t count, int32_t *hashes)
{
    const CompressedRead read = *(const CompressedRead *)sequence;
    const uint32_t mask = (uint32_t)make_low_mask(read.qgram);
    const uint32_t reverse_index =
        read.reverse_start + read.length - read.qgram - (LANES_32 - 1) - first;
    const U32s lanes = (U32s)vector_get_lane_indices();
    for (uint32_t i = 0; i < count; i += LANES_32) {
        const I32s forward = load_qgram_codes(read.forward, MARGIN_BITS + first + i, lanes, mask);
        const I32s reverse =
            load_qgram_codes(read.reverse, reverse_index - i, LANES_32 - 1 - lanes, mask);
        U32s codes = (U32s)vector_min_32(forward, reverse) + read.salt;
        MIX_QGRAM_HASH(codes);
        vector_store(hashes + i, (U8s)codes);
    }
}

ALWAYS_INLINE BaseWord load_base_word(Planes planes, uint32_t bit, uint32_t count)
{
    const uint64_t mask = make_low_mask(count);
    return (BaseWord){load_bits((const uint8_t *)planes.low, bit) & mask,
                      load_bits((const uint8_t *)planes.high, bit) & mask};
}

/* The hash of `length` bases from `bit` on. */
static uint64_t hash_bases(Planes planes, uint32_t bit, uint32_t length, uint64_t seed)
{
    uint64_t hash = seed + length;
    for (uint32_t offset = 0; offset < length; offset += 64) {
        const BaseWord word = load_base_word(planes, bit + offset, length - offset);
        hash = hash_bytes(&word, sizeof word, hash);
    }
    return hash;
}

/* Packs up to MAX_SHORT_PARTITION bases into one word, with a set bit at index `length`. */
ALWAYS_INLINE uint64_t encode_short_partition(Planes planes, uint32_t bit, uint32_t length)
{
    const uint64_t mask = (UINT64_C(1) << length) - 1;
    const uint64_t low = load_word((const uint8_t *)planes.low + bit / 8) >> bit % 8;
    const uint64_t high = load_word((const uint8_t *)planes.high + bit / 8) >> bit % 8;
    return (low & mask) | (high & mask) << 32 | (mask + 1);
}

/* Sets `codes` to the 64-bit code of the partition on each strand. */
ALWAYS_INLINE void encode_both_strands(const CompressedRead *read, Span partition,
                                       uint64_t codes[2])
{
    const uint32_t length = get_span_length(partition);
    const uint32_t forward = MARGIN_BITS + partition.start;
    const uint32_t reverse = read->reverse_start + read->length - partition.end;
    const bool is_short = length <= MAX_SHORT_PARTITION;
    codes[STRAND_FORWARD] = is_short ? encode_short_partition(read->forward, forward, length)
                                     : hash_bases(read->forward, forward, length, 0);
    codes[STRAND_REVERSE] = is_short ? encode_short_partition(read->reverse, reverse, length)
                                     : hash_bases(read->reverse, reverse, length, 0);
}

/* Counts the bytes of `sums` that are at most `rank`. All must be below 128. */
ALWAYS_INLINE uint32_t count_bytes_up_to(uint64_t sums, uint64_t rank)
{
    const uint64_t high_bits = SUM_BYTES(0x80);
    return (uint32_t)(SUM_BYTES((((SUM_BYTES(rank) | high_bits) - sums) & high_bits) >> 7) >> 56);
}

/* The index of the set bit that has `rank` set bits below it: first its byte, then its bit. */
ALWAYS_INLINE uint32_t select_bit(uint64_t bits, uint64_t sums, uint64_t rank)
{
    const uint32_t first = 8 * count_bytes_up_to(sums, rank);
    const uint64_t spread = SUM_BYTES(bits >> first & UINT8_MAX) & 0x8040201008040201;
    const uint64_t ones = (spread + SUM_BYTES(0x7f)) >> 7 & SUM_BYTES(1);
    return first + count_bytes_up_to(SUM_BYTES(ones), rank - (sums << 8 >> first & UINT8_MAX));
}

/* Maps a compressed offset to the first base of its homopolymer. The search resumes at `*word`. */
ALWAYS_INLINE uint32_t get_uncompressed_offset(const CompressedRead *compressed,
                                               uint32_t compressed_offset, size_t *word)
{
    /* The step is typically 0 or 1 and unpredictable, so it is branchless. */
    *word += compressed->word_ranks[*word + 1] <= compressed_offset;
    while (compressed->word_ranks[*word + 1] <= compressed_offset)
        ++*word;
    const uint32_t rank = compressed_offset - (uint32_t)compressed->word_ranks[*word];
    return (uint32_t)(64 * *word)
           + select_bit(compressed->homopolymer_starts[*word], compressed->byte_ranks[*word], rank);
}

/* Extends `partition` symmetrically by at least `extra_length`; false if it exceeds the read. */
ALWAYS_INLINE bool pad_partition(const CompressedRead *read, Span *partition, uint32_t extra_length)
{
    const uint32_t flank = (extra_length + 1) / 2;
    const bool fits = flank <= partition->start && partition->end + flank <= read->length;
    *partition = (Span){partition->start - flank, partition->end + flank};
    return fits;
}

/* The length of a uniformly random sequence that has the same probability as `partition`. */
ALWAYS_INLINE uint32_t get_information_length(const CompressedRead *read,
                                              const DnaPartitionParams *params, Span partition)
{
    const uint32_t length = get_span_length(partition);
    const uint32_t gc =
        count_set_bits(load_base_word(read->forward, MARGIN_BITS + partition.start, length).low);
    return length > 64
               ? length
               : (gc * params->gc_weight + (length - gc) * params->at_weight) / UNIT_BASE_WEIGHT;
}

/* Pads by the deficit in information length, once. Padding until the deficit is zero would make
 * partitions in low-complexity sequence too long to be free of errors. */
ALWAYS_INLINE bool pad_by_information(const CompressedRead *read, const DnaPartitionParams *params,
                                      Span *partition, uint32_t *effective_length)
{
    if (!pad_partition(
            read, partition,
            params->min_length
                - MIN(params->min_length, get_information_length(read, params, *partition))))
        return false;
    *effective_length = get_information_length(read, params, *partition);
    return true;
}

/* The canonical codes of consecutive partitions (the smaller of the two strands'), or 0 for a
 * partition that gives no seed. `positions` are in compressed coordinates. */
typedef struct {
    uint32_t code_lows[BATCH_SIZE], code_highs[BATCH_SIZE];
    SeedPos positions[BATCH_SIZE];
} CodeBatch;

/* Encodes the partition from anchors[index] to the next anchor. Midpoints are in ascending order,
 * because either anchors are at least 2 apart or all partitions have the same length. */
ALWAYS_INLINE void encode_partition(const CompressedRead *read, const DnaPartitionParams *params,
                                    const uint32_t *anchors, uint32_t index, CodeBatch *batch)
{
    Span partition = {anchors[index], anchors[index + 1] + params->qgram};
    batch->code_lows[index] = batch->code_highs[index] = batch->positions[index].word = 0;
    if (!pad_partition(read, &partition,
                       MAX(params->min_length, get_span_length(partition))
                           - get_span_length(partition)))
        return;
    uint32_t effective_length = get_span_length(partition);
    if (params->at_weight > 0 && !pad_by_information(read, params, &partition, &effective_length))
        return;
    uint64_t codes[2];
    encode_both_strands(read, partition, codes);
    if (codes[0] == codes[1])
        return; /* a palindrome has no defined strand */
    const bool reverse = codes[STRAND_REVERSE] < codes[STRAND_FORWARD];
    const uint32_t middle = partition.start + (get_span_length(partition) + reverse) / 2;
    batch->code_lows[index] = (uint32_t)MIN(codes[0], codes[1]);
    batch->code_highs[index] = (uint32_t)(MIN(codes[0], codes[1]) >> 32);
    batch->positions[index] =
        set_pos_flag(set_pos_flag(make_seed_pos(middle), POS_REVERSE, reverse), POS_INFORMATIVE,
                     effective_length >= params->informative_length);
}

/* In each lane, the 32 bits that start `offsets` bits after byte `first`. The offsets must be under
 * 8 * VECTOR_BYTES. */
ALWAYS_INLINE U32s load_lane_bits(const uint64_t *plane, uint32_t first, U32s offsets)
{
    const uint8_t *bytes = (const uint8_t *)plane + first;
    const U32s lower = vector_permute_32((U32s)vector_load(bytes), offsets / 32);
    const U32s upper = vector_permute_32((U32s)vector_load(bytes + 4), offsets / 32);
    return lower >> offsets % 32 | upper << 1 << (31 - offsets % 32);
}

/* encode_partition in each lane, for uniform base weights. Returns a mask of the valid lanes:
 * short partitions within one vector load and away from the ends of the read. */
ALWAYS_INLINE uint64_t encode_short_partitions(const CompressedRead *read,
                                               const DnaPartitionParams *params,
                                               const uint32_t *anchors, uint32_t index,
                                               CodeBatch *batch)
{
    const I32s zero = {0};
    const I32s anchor = (I32s)vector_load(anchors + index);
    const I32s unpadded_length =
        (I32s)vector_load(anchors + index + 1) + (int32_t)params->qgram - anchor;
    const I32s flank =
        (1 - vector_min_32(unpadded_length - (int32_t)params->min_length, zero)) >> 1;
    const I32s start = anchor - flank;
    const I32s length = unpadded_length + 2 * flank;
    const uint32_t first = (MARGIN_BITS + anchors[index] - MAX_SHORT_PARTITION / 2) / 8;
    const U32s offsets = (U32s)start + (MARGIN_BITS - 8 * first);

    const U32s length_bit = ((U32s)zero + 1) << (U32s)length % 32;
    const U32s unused_bits = -(U32s)length % 32;
    const U32s lows = load_lane_bits(read->forward.low, first, offsets);
    const U32s highs = load_lane_bits(read->forward.high, first, offsets);
    const I32s low = (I32s)(lows & (length_bit - 1));
    const I32s high = (I32s)(highs & (length_bit - 1));
    const I32s reverse_low = (I32s)(vector_reverse_bits_32(lows) >> unused_bits);
    const I32s reverse_high = (I32s)(vector_reverse_bits_32(~highs) >> unused_bits);
    const I32s reverse = (reverse_high < high) | ((reverse_high == high) & (reverse_low < low));
    const I32s usable = (reverse_high != high) | (reverse_low != low);
    const I32s is_informative = (U32s)length >= params->informative_length;
    const U32s middle = (U32s)(start + ((length - reverse) >> 1));
    vector_store(batch->code_lows + index,
                 (U8s)((vector_select(reverse, reverse_low, low) | (I32s)length_bit) & usable));
    vector_store(batch->code_highs + index,
                 (U8s)(vector_select(reverse, reverse_high, high) & usable));
    vector_store(batch->positions + index,
                 (U8s)(middle << POS_FLAG_BITS
                       | (U32s)((reverse & POS_REVERSE) | (is_informative & POS_INFORMATIVE))));
    return vector_compare_less_32((length <= MAX_SHORT_PARTITION) & (start >= 0)
                                      & (start + length <= (int32_t)read->length)
                                      & ((I32s)offsets < 8 * VECTOR_BYTES),
                                  zero);
}

/* The structs are passed by value, so that storing a vector does not force a reload of them. */
static void encode_partitions(const CompressedRead read, const DnaPartitionParams params,
                              const uint32_t *anchors, uint32_t count, CodeBatch *batch)
{
    uint64_t encoded = 0;
    for (uint32_t index = 0; params.at_weight == 0 && index + LANES_32 <= count; index += LANES_32)
        encoded |= encode_short_partitions(&read, &params, anchors, index, batch) << index;
    for (uint64_t remaining = ~encoded & make_low_mask(count); remaining != 0;
         remaining &= remaining - 1)
        encode_partition(&read, &params, anchors, count_trailing_zeros(remaining), batch);
}

/* This is a bijection, so two codes share a key only because a key drops some bits. xxHash would
 * take twice the instructions, in a loop that runs once for every partition. */
ALWAYS_INLINE U64s hash_codes(U64s codes)
{
    codes *= 0x9e3779b97f4a7c15;
    return (codes ^ codes >> 32) * 0xd6e8feb86659fd93 >> (64 - KEY_BITS);
}

/* The keys of consecutive partitions, with masks of those that are valid and that are sampled. */
typedef struct {
    uint32_t lows[BATCH_SIZE], high_words[BATCH_SIZE];
    uint64_t usable, sampled;
} KeyBatch;

ALWAYS_INLINE void compute_keys(const CodeBatch *batch, uint32_t count, uint64_t salt,
                                uint32_t sample_rate, KeyBatch *keys)
{
    const I32s zero = {0};
    uint64_t usable = 0;
    uint64_t sampled = 0;
    for (uint32_t index = 0; index < count; index += LANES_32) {
        const U64s lows = (U64s)vector_load(batch->code_lows + index);
        const U64s highs = (U64s)vector_load(batch->code_highs + index);
        const U64s even = hash_codes(vector_interleave_low(lows, highs) + salt);
        const U64s odd = hash_codes(vector_interleave_high(lows, highs) + salt);
        const U32s sample_hashes = (U32s)vector_interleave_high(even * SAMPLE_HASH_MULTIPLIER,
                                                                odd * SAMPLE_HASH_MULTIPLIER)
                                   / SAMPLE_RATE_ALL;
        vector_store(keys->lows + index, (U8s)vector_interleave_low(even, odd));
        vector_store(keys->high_words + index,
                     (U8s)vector_interleave_low(even >> (KEY_BITS - 32), odd >> (KEY_BITS - 32)));
        usable |= vector_compare_less_32((I32s)(lows | highs) != 0, zero) << index;
        sampled |= vector_compare_less_32((I32s)sample_hashes, zero + (int32_t)sample_rate)
                   << index;
    }
    keys->usable = usable & make_low_mask(count);
    keys->sampled = sampled;
}

/* Returns a mask of the keys that `filter` contains. The independent lookups overlap. */
ALWAYS_INLINE uint64_t query_key_filter(const KeyBatch *keys, uint32_t count, BloomFilter filter)
{
    uint64_t found = 0;
#pragma GCC unroll 4
    for (uint32_t index = count; index-- > 0;)
        found = 2 * found + has_bloom_key(&filter, keys->high_words[index], keys->lows[index]);
    return found;
}

static size_t make_seeds(const CompressedRead *read, const DnaPartitionParams *params,
                         const Anchors *anchors, Seed *seeds)
{
    const uint64_t salt = hash_word(params->seed, 0);
    Seed *output = seeds;
    CodeBatch batch = {0};
    KeyBatch keys;
    for (size_t first = 0; first + 1 < anchors->positions.count; first += BATCH_SIZE) {
        const uint32_t count = (uint32_t)MIN(anchors->positions.count - first - 1, BATCH_SIZE);
        encode_partitions(*read, *params, anchors->positions.items + first, count, &batch);
        compute_keys(&batch, count, salt, params->sample_rate, &keys);
        uint64_t kept = keys.sampled;
        if (params->rescued_keys != nullptr && params->sample_rate < SAMPLE_RATE_ALL)
            kept |= query_key_filter(&keys, count, *params->rescued_keys);
        for (kept &= keys.usable; kept != 0; kept &= kept - 1, output++) {
            const uint32_t index = count_trailing_zeros(kept);
            output->key = (Key)keys.high_words[index] << (KEY_BITS - 32) | keys.lows[index];
            output->pos = batch.positions[index];
        }
    }
    return (size_t)(output - seeds);
}

static void uncompress_positions(const CompressedRead *read, uint32_t start, Seed *seeds,
                                 size_t count)
{
    size_t word = 0;
    for (Seed *seed = seeds; seed < seeds + count; seed++)
        *seed =
            (Seed){.key = seed->key,
                   .pos = move_seed_pos(
                       seed->pos,
                       start + get_uncompressed_offset(read, get_seed_offset(seed->pos), &word))};
}

static void partition_unambiguous_span(const DnaPartitionParams *params, const Dna *dna, Span span,
                                       PartitionScratch *scratch, Seeds *seeds)
{
    CompressedRead read = {.qgram = params->qgram, .salt = get_qgram_salt(params->seed)};
    allocate_planes(&read, span, scratch);
    compress_homopolymers(dna, span, &read);
    if (read.length <= params->qgram)
        return;
    add_reverse_strand(&read);
    const QgramSource qgrams = {hash_qgrams, &read, read.length - params->qgram + 1};
    KERNEL(find_anchors)(qgrams, params->radius, &scratch->anchors);
    vec_reserve_more(seeds, scratch->anchors.positions.count);
    Seed *added = seeds->items + seeds->count;
    const size_t count = make_seeds(&read, params, &scratch->anchors, added);
    uncompress_positions(&read, span.start, added, count);
    seeds->count += count;
}

/* Returns the first position in `span` whose base is N (or is not, if `is_ambiguous` is false), or
 * span.end if there is none. */
static uint32_t find_base(const Dna *dna, Span span, bool is_ambiguous)
{
    if (!dna->has_ambiguous)
        return is_ambiguous ? span.end : span.start;
    for (uint32_t position = span.start; position < span.end; position += 64) {
        const uint64_t bits = load_dna_plane_bits(dna, PLANE_AMBIGUOUS, STRAND_FORWARD, position);
        const uint64_t matches = is_ambiguous ? bits : ~bits;
        if (matches != 0)
            return MIN(position + count_trailing_zeros(matches), span.end);
    }
    return span.end;
}

void KERNEL(partition_dna_span)(const DnaPartitionParams *params, const Dna *dna, Span span,
                                PartitionScratch *scratch, Seeds *seeds)
{
    for (Span interval = {span.start, span.start}; interval.end < span.end;) {
        interval.start = find_base(dna, (Span){interval.end, span.end}, false);
        interval.end = find_base(dna, (Span){interval.start, span.end}, true);
        if (get_span_length(interval) > params->qgram)
            partition_unambiguous_span(params, dna, interval, scratch, seeds);
    }
}
