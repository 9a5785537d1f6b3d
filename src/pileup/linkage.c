/* Groups heterozygous sites into bipartitions, and assigns the rows to their sides. */
#include <math.h>

#include "pileup/phase.h"

/* One error can affect two sites this close: twice the bases that a nanopore senses at once. */
constexpr uint32_t MIN_INDEPENDENT_DISTANCE = 30;
/* A site fits a bipartition with at most one conflict per this many reads of the smaller side, plus
 * those that a substitution rate of 0.4% at each of two sites gives in all reads. */
constexpr uint32_t READS_PER_CONFLICT = 4;
constexpr uint32_t READS_PER_RANDOM_CONFLICT = 128;
/* An unlinked allele in under one read of this many is a mutation or heteroplasmy, not a haplotype.
 * Correction keeps it at its site. */
constexpr uint32_t READS_PER_UNLINKED_ALLELE = 4;
/* The four-gamete test counts a combination of sides from this many reads. */
constexpr uint32_t MIN_GAMETE_READS = 2;

void begin_linkage(Linkage *linkage, const Pileup *pileup)
{
    const size_t row_count = pileup->rows.count;
    const size_t word_count = divide_round_up(row_count, 64);
    linkage->site_count = linkage->minor_site_count = linkage->bipartition_count = 0;
    vec_resize(&linkage->results, row_count);
    vec_resize(&linkage->votes, word_count);
    vec_reserve(&linkage->supports, MAX_OPEN_BIPARTITIONS * row_count);
    vec_reserve(&linkage->sides, MAX_OPEN_BIPARTITIONS * word_count);
    vec_reserve(&linkage->reverse_rows, word_count);
    memset(linkage->results.items, 0, row_count * sizeof(PhaseSupport));
    memset(linkage->votes.items, 0, word_count * sizeof(RowVotes));
    memset(linkage->reverse_rows.items, 0, word_count * sizeof(uint64_t));
    for (size_t i = 0; i < row_count; i++)
        linkage->reverse_rows.items[i / 64] |= (uint64_t)pileup->rows.items[i].strand << i % 64;
}

static PhaseSupport *get_supports(const Linkage *linkage, size_t index)
{
    return linkage->supports.items + index * linkage->results.count;
}

static RowVotes *get_sides(const Linkage *linkage, size_t index)
{
    return linkage->sides.items + index * linkage->votes.count;
}

/* Adds each row to table[its side of bipartition `index`][its vote]. `row_mask` may be nullptr. */
static void count_contingency(const Linkage *linkage, size_t index, const RowVotes *all_votes,
                              const uint64_t *row_mask, uint32_t table[2][2])
{
    const RowVotes *sides = get_sides(linkage, index);
    for (size_t word = 0; word < linkage->votes.count; word++) {
        const uint64_t mask = row_mask != nullptr ? row_mask[word] : UINT64_MAX;
        const RowVotes votes = {all_votes[word].agree & mask, all_votes[word].differ & mask};
        if ((votes.agree | votes.differ) == 0)
            continue;
        table[0][0] += count_set_bits(sides[word].agree & votes.agree);
        table[0][1] += count_set_bits(sides[word].agree & votes.differ);
        table[1][0] += count_set_bits(sides[word].differ & votes.agree);
        table[1][1] += count_set_bits(sides[word].differ & votes.differ);
    }
}

/* Returns -ln of the hypergeometric probability of the 2x2 table [a b; c d]. */
static float score_contingency(uint32_t a, uint32_t b, uint32_t c, uint32_t d)
{
    return compute_log_binomial(a + c, b + d) - compute_log_binomial(a, b)
           - compute_log_binomial(c, d);
}

typedef struct {
    float log_odds;  /* that the votes follow the bipartition, against random errors */
    bool is_flipped; /* at this site the query has the allele of the opposite side */
} VoteFit;

/* The strands are scored separately, because miscalls of one strand also give equal bipartitions.
 */
static VoteFit fit_votes(const Linkage *linkage, size_t index)
{
    uint32_t all[2][2] = {};
    count_contingency(linkage, index, linkage->votes.items, nullptr, all);
    const bool flip = all[0][1] + all[1][0] > all[0][0] + all[1][1];
    const uint32_t conflict_count = all[0][!flip] + all[1][flip];
    const uint32_t smaller_side = MIN(all[0][flip] + !flip, all[1][!flip]);
    const uint32_t total = all[0][0] + all[0][1] + all[1][0] + all[1][1];
    if (smaller_side < 2
        || conflict_count > smaller_side / READS_PER_CONFLICT + total / READS_PER_RANDOM_CONFLICT)
        return (VoteFit){-INFINITY, false};
    uint32_t reverse[2][2] = {};
    count_contingency(linkage, index, linkage->votes.items, linkage->reverse_rows.items, reverse);
    const float score =
        score_contingency(reverse[0][0], reverse[0][1], reverse[1][0], reverse[1][1])
        + score_contingency(all[0][0] - reverse[0][0] + !flip, all[0][1] - reverse[0][1],
                            all[1][0] - reverse[1][0] + flip, all[1][1] - reverse[1][1]);
    /* The bipartition also determines the allele counts, which are free at an unlinked site. */
    return (VoteFit){score + logf((float)(total + 2)), flip};
}

static void add_votes(Linkage *linkage, size_t index, HetSite site, bool is_flipped)
{
    Bipartition *bipartition = &linkage->bipartitions[index];
    PhaseSupport *supports = get_supports(linkage, index);
    const float weight = is_flipped ? -site.vote_weight : site.vote_weight;
    for (size_t word = 0; word < linkage->votes.count; word++) {
        const RowVotes votes = linkage->votes.items[word];
        RowVotes *sides = &get_sides(linkage, index)[word];
        for (uint64_t rows = votes.agree | votes.differ; rows != 0; rows &= rows - 1) {
            const uint64_t bit = rows & -rows;
            const bool differs = votes.differ & bit;
            PhaseSupport *support = &supports[64 * word + count_trailing_zeros(rows)];
            support->log_odds += differs ? weight : -weight;
            support->site_count++;
            support->mismatch_count += differs;
            sides->agree = (sides->agree & ~bit) | (support->log_odds < 0 ? bit : 0);
            sides->differ = (sides->differ & ~bit) | (support->log_odds > 0 ? bit : 0);
        }
    }
    bipartition->query_log_odds -= weight;

    bipartition->site_count++;
}

static bool is_linked(const Bipartition *bipartition)
{
    return bipartition->linkage_log_odds + VARIANT_PRIOR_LOG_ODDS > 0;
}

/* Haplotypes form a tree, so two true bipartitions show at most three combinations of sides. An
 * error on both strands, as at a methylated motif, shows all four. */
static bool fails_four_gamete_test(const Linkage *linkage, size_t index)
{
    for (size_t other = 0; other < linkage->bipartition_count; other++) {
        uint32_t table[2][2] = {};
        if (is_linked(&linkage->bipartitions[other]))
            count_contingency(linkage, other, get_sides(linkage, index), nullptr, table);
        if (MIN(MIN(table[0][0], table[0][1]), MIN(table[1][0], table[1][1])) >= MIN_GAMETE_READS)
            return true;
    }
    return false;
}

/* Adds bipartition `index` to `results`. A row's log odds are limited by those of the bipartition
 * and of the query's side. */
static void close_bipartition(Linkage *linkage, size_t index)
{
    const Bipartition *bipartition = &linkage->bipartitions[index];
    const float limit = MIN(bipartition->log_odds, fabsf(bipartition->query_log_odds));
    if (limit <= 0 || (!is_linked(bipartition) && fails_four_gamete_test(linkage, index)))
        return;
    linkage->site_count += bipartition->site_count;
    linkage->minor_site_count += limit >= MIN_PHASE_LOG_ODDS ? bipartition->minor_site_count : 0;
    for (size_t i = 0; i < linkage->results.count; i++) {
        const PhaseSupport support = get_supports(linkage, index)[i];
        PhaseSupport *result = &linkage->results.items[i];
        const float log_odds = CLAMP(
            bipartition->query_log_odds < 0 ? support.log_odds : -support.log_odds, -limit, limit);
        const float max_log_odds = MAX(log_odds, result->log_odds);
        result->log_odds = max_log_odds > 0 ? max_log_odds : MIN(log_odds, result->log_odds);
        result->site_count += support.site_count;
        result->mismatch_count += support.mismatch_count;
    }
}

/* Returns the index of a new bipartition. If all are in use, closes the one with the leftmost last
 * site, preferring those without positive log odds. */
static size_t open_bipartition(Linkage *linkage)
{
    size_t index = linkage->bipartition_count;
    if (index < MAX_OPEN_BIPARTITIONS) {
        linkage->bipartition_count++;
    } else {
        uint64_t min_priority = UINT64_MAX;
        for (size_t i = 0; i < MAX_OPEN_BIPARTITIONS; i++) {
            const Bipartition *bipartition = &linkage->bipartitions[i];
            const uint64_t priority =
                (uint64_t)(bipartition->log_odds > 0) << 32 | bipartition->last_span.end;
            index = priority < min_priority ? i : index;
            min_priority = MIN(priority, min_priority);
        }
        close_bipartition(linkage, index);
    }
    memset(get_supports(linkage, index), 0, linkage->results.count * sizeof(PhaseSupport));
    memset(get_sides(linkage, index), 0, linkage->votes.count * sizeof(RowVotes));
    return index;
}

/* Adds `site` to the bipartition that it fits best, or to a new one. */
static void assign_site(Linkage *linkage, HetSite site)
{
    uint32_t agree_count = 1;
    uint32_t differ_count = 0;
    for (size_t word = 0; word < linkage->votes.count; word++) {
        agree_count += count_set_bits(linkage->votes.items[word].agree);
        differ_count += count_set_bits(linkage->votes.items[word].differ);
    }
    const float posterior = site.log_odds + VARIANT_PRIOR_LOG_ODDS;
    const bool is_rare =
        READS_PER_UNLINKED_ALLELE * MIN(agree_count, differ_count) < agree_count + differ_count;
    const float unlinked_log_odds = is_rare ? MIN(posterior, 0) : posterior;
    VoteFit best = {MAX(-posterior, 0), false};
    size_t index = MAX_OPEN_BIPARTITIONS;
    for (size_t i = 0; i < linkage->bipartition_count; i++) {
        const VoteFit fit = fit_votes(linkage, i);
        index = fit.log_odds > best.log_odds ? i : index;
        best = fit.log_odds > best.log_odds ? fit : best;
    }
    if (index == MAX_OPEN_BIPARTITIONS) {
        index = open_bipartition(linkage);
        linkage->bipartitions[index] =
            (Bipartition){.log_odds = unlinked_log_odds, .last_span = site.span};
    } else {
        Bipartition *bipartition = &linkage->bipartitions[index];
        const bool is_independent = get_abs_difference(site.span.start, bipartition->last_span.end)
                                    >= MIN_INDEPENDENT_DISTANCE;
        const float gain = is_independent ? posterior + best.log_odds : 0;
        bipartition->last_span = is_independent ? site.span : bipartition->last_span;
        bipartition->linkage_log_odds += gain;
        bipartition->log_odds = MAX(bipartition->log_odds + gain, unlinked_log_odds);
    }
    add_votes(linkage, index, site, best.is_flipped);
    linkage->bipartitions[index].minor_site_count += agree_count < differ_count && !best.is_flipped;
}

void add_het_site(Linkage *linkage, HetSite site)
{
    if (site.log_odds > -INFINITY)
        assign_site(linkage, site);
    memset(linkage->votes.items, 0, linkage->votes.count * sizeof(RowVotes));
}

void end_linkage(Linkage *linkage)
{
    for (size_t i = 0; i < linkage->bipartition_count; i++)
        close_bipartition(linkage, i);
}
