/* The join: looks up a query's seeds in the index, and groups the matches by target. */
#include "overlap/overlapper.h"

constexpr size_t PREFETCH_MATCHES = 64;

static inline uint32_t get_target_strand(const SeedMatch *match)
{
    return match->target_strand;
}

DEFINE_RADIX_SORT(sort_matches, SeedMatch, get_target_strand)

Span get_target_ranks(const Overlapper *overlapper, ReadId query)
{
    const PairSide side = overlapper->config->pair_rule.side;
    const Span all = {0, get_read_count(overlapper->reads)};
    const Rank rank = overlapper->seeds->ranks[query];
    if (!overlapper->seeds->all_against_all || side == SIDE_BOTH)
        return all;
    return side == SIDE_LAST ? (Span){0, rank + 1} : (Span){rank, all.end};
}

void begin_seed_lookup(const Overlapper *overlapper, const SeedIndex *index, ReadId query,
                       Span bounds, uint32_t stride, SeedLookup *lookup)
{
    load_seeds(&overlapper->seeds->table, query, &lookup->probes);
    Seeds *seeds = &lookup->probes.seeds;
    if (get_span_length(bounds) > 0) {
        size_t count = 0;
        for (size_t i = 0; i < seeds->count; i++) {
            seeds->items[count] = seeds->items[i];
            count += get_seed_offset(seeds->items[i].pos) - bounds.start < get_span_length(bounds);
        }
        seeds->count = count;
    }
    if (stride > 1 && seeds->count > 0) {
        size_t count = 0;
        for (size_t i = (seeds->count - 1) % stride / 2; i < seeds->count; i += stride)
            seeds->items[count++] = seeds->items[i];
        seeds->count = count;
    }
    vec_reserve(&lookup->postings, seeds->count);
    Postings *postings = lookup->postings.items;
    find_postings_by_role(index, seeds->items, seeds->count, postings);
    lookup->query = overlapper->seeds->ranks[query];
    lookup->posting_count = 0;
    for (size_t i = 0; i < seeds->count; i++)
        lookup->posting_count += (uint64_t)(postings[i].end - postings[i].first);
}

/* Sets the bits of the query's selected targets in `allowed_targets`, or restores them. */
static void mark_selected_targets(const TargetSelection *selection, SeedLookup *lookup, bool is_set)
{
    const uint64_t *pairs = selection->pairs.items;
    const size_t end =
        find_lower_bound(pairs, selection->pairs.count, pack_pair_key(lookup->query + 1, 0));
    for (size_t i = find_lower_bound(pairs, end, pack_pair_key(lookup->query, 0)); i < end; i++)
        set_bit(lookup->allowed_targets.items, (Rank)pairs[i],
                is_set || get_bit(selection->is_unlimited.items, (Rank)pairs[i]));
}

/* Writes the postings within `targets` to `out`, and returns its new end. Every posting is stored:
 * a random half is in range, so a branch would cost more than the store. */
static inline SeedMatch *write_matches(Postings postings, SeedPos pos, Rank query, Span targets,
                                       const uint8_t *allowed_targets, SeedMatch *out)
{
    for (const Posting *posting = postings.first; posting < postings.end; posting++) {
        const Rank target = posting->label;
        if (allowed_targets != nullptr && !get_bit(allowed_targets, target))
            continue;
        const uint32_t target_strand =
            target << 1 | has_pos_flag((SeedPos){posting->pos.word ^ pos.word}, POS_REVERSE);
        *out = (SeedMatch){target_strand, pos, posting->pos};
        out += (target - targets.start < get_span_length(targets)) & (target_strand != query << 1);
    }
    return out;
}

void gather_seed_matches(const Overlapper *overlapper, Span targets, SeedLookup *lookup)
{
    const Seeds *seeds = &lookup->probes.seeds;
    const Rank query = lookup->query;
    const TargetSelection *selection = overlapper->selection;
    const bool is_limited = selection != nullptr && !get_bit(selection->is_unlimited.items, query);
    if (is_limited && lookup->allowed_targets.count == 0)
        vec_append(&lookup->allowed_targets, selection->is_unlimited.items,
                   selection->is_unlimited.count);
    if (is_limited)
        mark_selected_targets(selection, lookup, true);
    const uint8_t *allowed = lookup->allowed_targets.items;
    lookup->gathered.count = 0;
    for (size_t i = 0; i < seeds->count; i++) {
        const Postings postings = lookup->postings.items[i];
        const SeedPos pos = seeds->items[i].pos;
        prefetch_postings(lookup->postings.items, i, seeds->count);
        vec_reserve_more(&lookup->gathered, (size_t)(postings.end - postings.first) + 1);
        SeedMatch *first = lookup->gathered.items + lookup->gathered.count;
        /* Two calls, so that the unlimited one is compiled without the bit test. */
        const SeedMatch *end = is_limited
                                   ? write_matches(postings, pos, query, targets, allowed, first)
                                   : write_matches(postings, pos, query, targets, nullptr, first);
        lookup->gathered.count += (size_t)(end - first);
    }
    if (is_limited)
        mark_selected_targets(selection, lookup, false);
    lookup->count = lookup->gathered.count;
    vec_reserve(&lookup->sort_scratch, lookup->count);
    lookup->matches = sort_matches(lookup->gathered.items, lookup->sort_scratch.items,
                                   lookup->count, get_bit_width(targets.end - 1) + 1);
}

/* Hit's bit fields have the layout of SeedPos; assigning them one by one takes twice as long. */
static inline Hit make_hit(SeedPos query, SeedPos target)
{
    const uint32_t words[] = {get_seed_offset(query),
                              (query.word & (POS_INFORMATIVE | POS_IN_REPEAT))
                                  | (target.word & ~(uint32_t)(POS_REVERSE | POS_INFORMATIVE))};
    Hit hit;
    memcpy(&hit, words, sizeof hit);
    return hit;
}

/* Converts the matches of one strand to hits in the pair's canonical orientation. */
static void write_hits(const CandidatePair *pair, const SeedMatch *matches, size_t count,
                       Strand strand, Hit *hits)
{
    const bool is_reverse = strand == STRAND_REVERSE;
    const bool is_swapped = pair->is_swapped;
    const uint32_t length = pair->target_length;
    for (size_t i = 0; i < count; i++) {
        const SeedMatch match = matches[is_reverse && is_swapped ? count - 1 - i : i];
        const SeedPos target = is_swapped ? match.query_pos : match.target_pos;
        hits[i] =
            make_hit(is_swapped ? match.target_pos : match.query_pos,
                     is_reverse ? move_seed_pos(target, length - get_seed_offset(target)) : target);
    }
}

void add_candidate_pair(const Overlapper *overlapper, const SeedLookup *lookup, size_t first,
                        size_t count, Candidates *candidates)
{
    const SeedMatch *matches = lookup->matches + first;
    /* filter_chains would reject this pair, and the majority of noisy reads' pairs are like it. */
    if (count == 1 && !has_pos_flag(matches->query_pos, POS_INFORMATIVE)
        && overlapper->explanation == nullptr)
        return;
    const RankedRead *reads = overlapper->seeds->by_rank;
    const Rank query = MIN(lookup->query, get_match_target(matches));
    const Rank target = MAX(lookup->query, get_match_target(matches));
    uint32_t forward_count =
        matches[count - 1].target_strand % 2 == STRAND_FORWARD ? (uint32_t)count : 0;
    while (forward_count < count && matches[forward_count].target_strand % 2 == STRAND_FORWARD)
        forward_count++;
    const uint32_t reverse_count = (uint32_t)count - forward_count;
    vec_push(&candidates->pairs, (CandidatePair){.query = reads[query].id,
                                                 .target = reads[target].id,
                                                 .query_rank = query,
                                                 .target_rank = target,
                                                 .query_length = reads[query].length,
                                                 .target_length = reads[target].length,
                                                 .is_swapped = query != lookup->query,
                                                 .hit_start = candidates->hits.count,
                                                 .hit_counts = {forward_count, reverse_count}});
    const CandidatePair *pair = &vec_last(&candidates->pairs);
    vec_resize(&candidates->hits, pair->hit_start + count);
    Hit *hits = candidates->hits.items + pair->hit_start;
    write_hits(pair, matches, forward_count, STRAND_FORWARD, hits);
    write_hits(pair, matches + forward_count, reverse_count, STRAND_REVERSE, hits + forward_count);
}

/* True if the configuration reports the pair of these two ranks from the side of `query`. */
static bool is_pair_requested(const Overlapper *overlapper, Rank query, Rank target)
{
    const RankedRead *reads = overlapper->seeds->by_rank;
    if (query == target)
        return !overlapper->config->best_only;
    return overlapper->seeds->all_against_all
           || is_pair_assigned_to_query(overlapper->config->pair_rule, overlapper->reads,
                                        reads[query].id, reads[target].id, query < target);
}

/* Advances `cursor->known` to the pair of the current query and `target`; true if it is listed. */
static bool seek_known_pair(HitCursor *cursor, Rank target)
{
    const uint64_t key = pack_pair_key(cursor->queries.start, target);
    for (; cursor->known.count > 0 && *cursor->known.items < key; cursor->known.count--)
        cursor->known.items++;
    return cursor->known.count > 0 && *cursor->known.items == key;
}

/* Prefetches the targets of the matches from index `first`, and returns the index after them. */
static size_t prefetch_targets(const SeededReads *seeded, const SeedLookup *lookup, size_t first)
{
    const size_t end = first + 2 * PREFETCH_MATCHES;
    for (size_t i = first; i < MIN(end, lookup->count); i++)
        prefetch_offset(&seeded->by_rank[get_match_target(lookup->matches + i)], 0);
    return end;
}

/* Adds the pairs of the current query with the next slice of `cursor->targets`. A query with over
 * MemoryPlan.slice_hits postings needs several slices, which bounds its memory. */
static void collect_slice(const Overlapper *overlapper, HitCursor *cursor, SeedLookup *lookup,
                          Candidates *candidates)
{
    const uint64_t slice_count =
        MAX(divide_round_up(lookup->posting_count, overlapper->plan.slice_hits), 1);
    const uint32_t width =
        (uint32_t)divide_round_up(get_read_count(overlapper->reads), slice_count);
    const Span slice = {cursor->targets.start,
                        MIN(cursor->targets.start + width, cursor->targets.end)};
    cursor->targets.start = slice.end;
    gather_seed_matches(overlapper, slice, lookup);
    for (size_t i = 0, count, prefetched = 0; i < lookup->count; i += count) {
        if (prefetched < i + PREFETCH_MATCHES)
            prefetched = prefetch_targets(overlapper->seeds, lookup, MAX(prefetched, i));
        const Rank target = get_match_target(lookup->matches + i);
        count = count_target_matches(lookup, i);
        if (!seek_known_pair(cursor, target)
            && is_pair_requested(overlapper, lookup->query, target))
            add_candidate_pair(overlapper, lookup, i, count, candidates);
    }
}

void collect_hits(const Overlapper *overlapper, HitCursor *cursor, SeedLookup *lookup,
                  Candidates *candidates)
{
    clear_candidates(candidates);
    while (get_span_length(cursor->queries) > 0
           && candidates->hits.count < overlapper->plan.slice_hits) {
        const ReadId query = cursor->queries.start;
        if (get_span_length(cursor->targets) == 0) {
            cursor->targets = get_target_ranks(overlapper, query);
            begin_seed_lookup(overlapper, cursor->index, query, candidates->query_bounds, 1,
                              lookup);
        }
        collect_slice(overlapper, cursor, lookup, candidates);
        cursor->queries.start += get_span_length(cursor->targets) == 0;
    }
}
