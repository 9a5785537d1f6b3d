/* Assigns hits to chains, with one open chain in each vector lane. */
#include "overlap/chain.h"
#include "util/vector.h"

constexpr int32_t SLOT_BITS = 5;
constexpr uint32_t VECTOR_COUNT = MAX_OPEN_CHAINS / LANES_32;
constexpr int32_t MAX_DRIFT = 1 << 20; /* saturates a drift, so that shifting cannot overflow */
static_assert(MAX_OPEN_CHAINS == 1 << SLOT_BITS, "a slot index is packed below its drift");

/* The last hit of the chain in each slot. */
typedef struct {
    I32s query[VECTOR_COUNT], target[VECTOR_COUNT];
} ChainTails;

ALWAYS_INLINE I32s get_slot_indices(uint32_t vector)
{
    I32s slots = {};
#pragma GCC unroll 16
    for (int32_t lane = 0; lane < LANES_32; lane++)
        slots[lane] = lane;
    return slots + (int32_t)vector * LANES_32;
}

ALWAYS_INLINE int32_t reduce_min(I32s lanes)
{
    int32_t values[LANES_32];
    vector_store(values, (U8s)lanes);
    int32_t minimum = INT32_MAX;
    for (uint32_t lane = 0; lane < LANES_32; lane++)
        minimum = MIN(minimum, values[lane]);
    return minimum;
}

/* Returns the slot with the minimum get_step_drift to `hit`, or UNCHAINABLE. */
ALWAYS_INLINE uint32_t find_best_slot(const ChainTails *tails, uint32_t open_count, Hit hit)
{
    I32s best = (I32s){} + INT32_MAX;
    for (uint32_t v = 0; v < divide_round_up(open_count, LANES_32); v++) {
        const I32s query_step = (int32_t)hit.query - tails->query[v];
        const I32s target_step = (int32_t)hit.target - tails->target[v];
        const I32s sign = query_step < target_step;
        const I32s drift =
            vector_min_32(((query_step - target_step) ^ sign) - sign, (I32s){} + MAX_DRIFT);
        const I32s excess = drift - DRIFT_TOLERANCE;
        const I32s is_chainable =
            (query_step > 0) & (target_step > 0)
            & ((excess * BASES_PER_LONG_DRIFT <= query_step)
               | ((excess * BASES_PER_DRIFT <= query_step) & (query_step <= MAX_SHORT_STEP)));
        best = vector_min_32(best, drift << SLOT_BITS | get_slot_indices(v)
                                       | (~is_chainable & INT32_MAX));
    }
    const int32_t key = reduce_min(best);
    return key == INT32_MAX ? UNCHAINABLE : (uint32_t)key % MAX_OPEN_CHAINS;
}

/* Returns the first slot whose last hit has the minimum query position. */
ALWAYS_INLINE uint32_t find_oldest_slot(const ChainTails *tails)
{
    I32s minimum = tails->query[0];
    for (uint32_t v = 1; v < VECTOR_COUNT; v++)
        minimum = vector_min_32(minimum, tails->query[v]);
    const I32s bound = (I32s){} + reduce_min(minimum) + 1;
    uint64_t slots = 0;
    for (uint32_t v = 0; v < VECTOR_COUNT; v++)
        slots |= vector_compare_less_32(tails->query[v], bound) << v * LANES_32;
    return count_trailing_zeros(slots);
}

/* Stores full vectors, as a store of one lane would stall the next load. */
ALWAYS_INLINE void set_tail(ChainTails *tails, uint32_t slot, Hit hit)
{
    const uint32_t v = slot / LANES_32;
    const I32s is_slot = get_slot_indices(v) == (int32_t)slot;
    tails->query[v] = vector_select(is_slot, (int32_t)hit.query, tails->query[v]);
    tails->target[v] = vector_select(is_slot, (int32_t)hit.target, tails->target[v]);
}

uint32_t KERNEL(assign_hits)(const Hit *hits, size_t count, uint32_t *chain_ids)
{
    ChainTails tails;
    uint32_t slot_chains[MAX_OPEN_CHAINS];
    /* No hit can follow this position, so empty slots never match. */
#pragma GCC unroll 8
    for (uint32_t v = 0; v < VECTOR_COUNT; v++)
        tails.query[v] = tails.target[v] = (I32s){} + (int32_t)MAX_SEQUENCE_LENGTH;
    uint32_t chain_count = 0;
    uint32_t slot = UNCHAINABLE;
    for (size_t i = 0; i < count; i++) {
        if (i > 0 && get_step_drift(hits[i - 1], hits[i]) > SAME_CHAIN_DRIFT) {
            set_tail(&tails, slot, hits[i - 1]);
            slot = find_best_slot(&tails, MIN(chain_count, MAX_OPEN_CHAINS), hits[i]);
        }
        if (slot == UNCHAINABLE) {
            slot = chain_count < MAX_OPEN_CHAINS ? chain_count : find_oldest_slot(&tails);
            slot_chains[slot] = chain_count++;
        }
        chain_ids[i] = slot_chains[slot];
    }
    return chain_count;
}
