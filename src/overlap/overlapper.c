#include "overlap/overlapper.h"

void find_candidates(const Overlapper *overlapper, HitCursor *cursor, ThreadBuffer *buffer)
{
    collect_hits(overlapper, cursor, &buffer->lookup, &buffer->candidates);
    build_chains(overlapper->runtime.simd, &buffer->candidates, &buffer->chaining);
    filter_chains(overlapper, 1, &buffer->candidates);
}

/* Turns the segments of pair `index` into overlaps. The stages run pair by pair, while the pair's
 * bases are in the cache. */
static void append_pair_overlaps(size_t index, ThreadBuffer *buffer)
{
    const ReadPair *pair = &buffer->extension.pairs.items[index];
    Cigar *cigar_ops = &buffer->extension.cigar_ops;
    Overlaps *overlaps = &buffer->overlaps;
    const size_t first = overlaps->records.count;
    merge_segments(&buffer->extension, index, &buffer->alignment, &buffer->merging);
    filter_alignments(pair, &buffer->merging, &buffer->alignment, cigar_ops, overlaps);
    drop_redundant_overlaps(pair, first, overlaps);
    for (size_t i = first; i < overlaps->records.count; i++) {
        Overlap *overlap = &overlaps->records.items[i];
        if (is_traced(pair))
            realign_overlap(pair, cigar_ops, &buffer->alignment, overlap, &overlaps->cigar_ops);
        *overlap = orient_overlap(pair->candidate, *overlap);
    }
}

void verify_candidates(const Overlapper *overlapper, PairCaches bases, ThreadBuffer *buffer)
{
    buffer->aligned_pair_count += buffer->candidates.pairs.count;
    extend_chains(overlapper, bases, &buffer->candidates, &buffer->extension);
    for (size_t i = 0; i < buffer->extension.pairs.count; i++) {
        append_pair_overlaps(i, buffer);
        check_cigar_store(&buffer->extension.cigar_ops);
        check_cigar_store(&buffer->overlaps.cigar_ops);
    }
}

void find_overlaps(const Overlapper *overlapper, HitCursor cursor, PairCaches bases,
                   ThreadBuffer *buffer)
{
    while (get_span_length(cursor.queries) > 0) {
        find_candidates(overlapper, &cursor, buffer);
        verify_candidates(overlapper, bases, buffer);
    }
}

void free_thread_buffer(ThreadBuffer *buffer)
{
    vecs_free(&buffer->overlaps.records, &buffer->overlaps.cigar_ops);
    vecs_free(&buffer->queries.bytes, &buffer->targets.bytes, &buffer->targets.offsets,
              &buffer->targets.starts);
    free_candidates(&buffer->candidates, &buffer->lookup, &buffer->chaining);
    free_extend_buffer(&buffer->extension);
    vecs_free(&buffer->merging.segments, &buffer->merging.links, &buffer->merging.groups,
              &buffer->merging.keys);
    free_align_buffer(&buffer->alignment);
}
