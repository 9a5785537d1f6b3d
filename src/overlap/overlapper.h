/* The driver: from seeded query reads to their overlaps. */
#pragma once

#include "overlap/overlaps.h"
#include "overlap/segments.h"

/* The trace that --explain prints for one pair of reads. The chain filter and the overlap filter
 * append their decisions to it. Only the batch of `query` is run, so one thread writes at a time.
 */
typedef struct {
    ReadId query, target;
    ByteBuffer text;
} Explanation;

/* True if `explanation`, which may be null, traces reads `a` and `b` in either order. */
static inline bool is_explained(const Explanation *explanation, ReadId a, ReadId b)
{
    return explanation != nullptr
           && ((explanation->query == a && explanation->target == b)
               || (explanation->query == b && explanation->target == a));
}

/* Appends one line of text, given as to printf. */
#define append_explanation(explanation, format, ...) \
    append_format(&(explanation)->text, format "\n" __VA_OPT__(, ) __VA_ARGS__)

/* Describes `overlap` if its pair is traced. `reason` is why it is rejected, or null. */
void explain_overlap(Explanation *explanation, const Overlap *overlap, const char *reason);

/* The read-only input of all stages, shared by all threads. */
struct Overlapper {
    const Config *config;
    Calibration calibration;
    MemoryPlan plan;
    Runtime runtime;
    const ReadSet *reads;
    const SeededReads *seeds;         /* the result of seed_reads */
    const TargetSelection *selection; /* null if all pairs are aligned */
    Explanation *explanation;         /* null without --explain */
};

/* The results and the scratch memory of one thread. Empty when zeroed. */
typedef struct {
    alignas(CACHE_LINE) Overlaps overlaps;
    uint64_t aligned_pair_count; /* summed over all calls */
    ReadCache queries, targets;  /* filled by the caller */

    SeedLookup lookup;
    ChainBuffer chaining;
    Candidates candidates;
    ExtendBuffer extension;
    MergeBuffer merging;
    AlignBuffer alignment;
} ThreadBuffer;

/* Appends the overlaps of `cursor.queries` to `buffer->overlaps`. The overlaps of a pair are
 * adjacent; the order of the pairs is unspecified. */
void find_overlaps(const Overlapper *overlapper, HitCursor cursor, PairCaches bases,
                   ThreadBuffer *buffer);

/* The first half of find_overlaps: sets `buffer->candidates` to the next pairs that pass the chain
 * filter, and advances `cursor`. */
void find_candidates(const Overlapper *overlapper, HitCursor *cursor, ThreadBuffer *buffer);

/* The second half: aligns `buffer->candidates`, and appends to `buffer->overlaps`. */
void verify_candidates(const Overlapper *overlapper, PairCaches bases, ThreadBuffer *buffer);

void free_thread_buffer(ThreadBuffer *buffer);
