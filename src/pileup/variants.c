/* Compares the alleles of a site, and finds the two that are most likely both true. */
#include <math.h>

#include "align/distance.h"
#include "pileup/sites.h"

/* Two alleles are one sequence if this many bases beyond the site agree as well. */
constexpr uint32_t FLANK_LENGTH = 4;

/* An allele is distant from the major one from this edit distance on, and from one edit per
 * BASES_PER_DISTANT_EDIT. Each read has errors in such a long site, so its reads are grouped by
 * distance and not by equality. */
constexpr uint32_t MIN_DISTANT_EDITS = 8;
constexpr uint32_t BASES_PER_DISTANT_EDIT = 5;
constexpr size_t MAX_DISTANT_CANDIDATES = 32; /* keeps the time linear in the depth */

constexpr Variant NO_VARIANT = {.log_odds = -INFINITY};

/* True if linkage to other sites could confirm an allele of `read_count` reads. Its evidence grows
 * with that count, so a rare allele of a deep pileup needs no positive `log_odds`. */
static bool is_candidate(float log_odds, uint32_t read_count)
{
    constexpr float max_deficit = 5;
    return log_odds > -CLAMP((float)read_count / 2 - (float)MIN_ALLELE_READS, 0, max_deficit);
}

static uint32_t count_common_bases(const DnaSlice *a, const DnaSlice *b, bool is_suffix)
{
    const uint32_t length = MIN(a->length, b->length);
    const DnaSlice first =
        make_dna_slice(a->dna, a->strand, a->start + is_suffix * a->length, length, !is_suffix);
    const DnaSlice second =
        make_dna_slice(b->dna, b->strand, b->start + is_suffix * b->length, length, !is_suffix);
    for (uint32_t start = 0; start < length; start += 64) {
        const DnaWord x = load_slice_word(&first, start);
        const DnaWord y = load_slice_word(&second, start);
        const uint64_t mismatches = (x.low ^ y.low) | (x.high ^ y.high) | x.ambiguous | y.ambiguous;
        if (mismatches != 0)
            return MIN(start + count_trailing_zeros(mismatches), length);
    }
    return length;
}

CommonEnds find_common_ends(const DnaSlice *a, const DnaSlice *b)
{
    return (CommonEnds){count_common_bases(a, b, false), count_common_bases(a, b, true)};
}

uint32_t compute_allele_distance(SimdTarget simd, const DnaSlice *a, const DnaSlice *b,
                                 CommonEnds common)
{
    const uint32_t common_length = common.prefix + common.suffix;
    if (common_length >= MIN(a->length, b->length))
        return get_abs_difference(a->length, b->length);
    const DnaSlice first = {a->dna, a->strand, a->start + common.prefix, a->length - common_length};
    const DnaSlice second = {b->dna, b->strand, b->start + common.prefix,
                             b->length - common_length};
    const uint32_t length = MAX(first.length, second.length);
    return length > 1 && length <= MAX_DNA_DISTANCE_LENGTH
               ? compute_dna_distance(simd, &first, &second, length)
               : length;
}

static uint32_t compare_alleles(const Pileup *pileup, const Allele *a, const Allele *b)
{
    return a == b ? 0
                  : compute_allele_distance(pileup->simd, &a->bases, &b->bases,
                                            find_common_ends(&a->bases, &b->bases));
}

uint32_t find_longest_homopolymer(const DnaSlice *bases)
{
    uint32_t max_length = 1;
    for (uint32_t start = 0; start + 1 < bases->length; start += 32) {
        const DnaWord word = load_slice_word(bases, start);
        uint64_t matches = ~((word.low ^ word.low >> 1) | (word.high ^ word.high >> 1))
                           & make_low_mask(MIN(bases->length - start - 1, 63));
        for (uint32_t length = 2; matches != 0; length++, matches &= matches >> 1)
            max_length = MAX(max_length, length);
    }
    return max_length;
}

/* Returns the shortest period of the `length` bases of `bases` that end at `end`. */
static uint32_t find_repeat_unit(const DnaSlice *bases, uint32_t end, uint32_t length)
{
    const DnaWord word = load_slice_word(bases, end - length);
    uint32_t unit = 1;
    for (; unit < MIN(length, MAX_REPEAT_UNIT); unit++) {
        const uint64_t mismatches = (word.low ^ word.low >> unit) | (word.high ^ word.high >> unit);
        if ((mismatches & make_low_mask(MIN(length, 64) - unit)) == 0)
            break;
    }
    return unit;
}

/* Returns the probability of reading `truth` as `observed`, which is `distance` edits away. */
static float get_miscall_rate(const ErrorModel *model, const DnaSlice *truth,
                              const Allele *observed, CommonEnds common, uint32_t distance)
{
    const DnaSlice *bases = &observed->bases;
    const uint32_t min_length = MIN(truth->length, bases->length);
    const uint32_t common_length = common.prefix + common.suffix;
    if (distance == 0)
        return 1;
    if (common_length >= min_length) {
        const bool is_insertion = bases->length > truth->length;
        const uint32_t shift = common_length - min_length;
        const uint32_t unit = find_repeat_unit(is_insertion ? bases : truth,
                                               common.prefix + distance, shift + distance);
        return get_gap_error_rate(model, (Gap){is_insertion, distance, shift, unit},
                                  get_support_count(&observed->support));
    }
    if (truth->length == bases->length && distance == 1) {
        const DnaWord x = load_slice_word(truth, common.prefix);
        const DnaWord y = load_slice_word(bases, common.prefix);
        return model->substitution[((x.low ^ y.low) & 1) + 2 * ((x.high ^ y.high) & 1)];
    }
    /* Several edits count as one deletion of that length in the longest homopolymer. */
    return get_gap_error_rate(
        model, (Gap){false, MAX(distance, 2), find_longest_homopolymer(truth) - 1, 1}, 0);
}

/* Two candidates for the true alleles. */
typedef struct {
    const Allele *major, *alt;
    Miscall miscall;
    uint32_t distance;
} AllelePair;

static AllelePair make_allele_pair(const Pileup *pileup, const ErrorModel *model,
                                   const Allele *major, const Allele *alt)
{
    const CommonEnds common = find_common_ends(&major->bases, &alt->bases);
    const uint32_t distance =
        compute_allele_distance(pileup->simd, &major->bases, &alt->bases, common);
    return (AllelePair){major,
                        alt,
                        {{get_miscall_rate(model, &alt->bases, major, common, distance),
                          get_miscall_rate(model, &major->bases, alt, common, distance)},
                         major->bases.length != alt->bases.length},
                        distance};
}

/* Returns up to `length` bases that start where `bases` starts, or end where it ends. */
static DnaSlice extend_slice(const DnaSlice *bases, uint32_t length, bool is_suffix)
{
    const uint32_t max_length =
        is_suffix ? bases->start + bases->length : bases->dna->length - bases->start;
    length = MIN(length, max_length);
    return (DnaSlice){bases->dna, bases->strand, is_suffix ? max_length - length : bases->start,
                      length};
}

/* True if `a` and `b` are one sequence, of which one alignment has some bases outside the site.
 * That occurs where the query has several errors with two equivalent alignments. */
static bool is_alignment_artifact(const DnaSlice *a, const DnaSlice *b)
{
    const uint32_t length = MAX(a->length, b->length) + FLANK_LENGTH;
    for (size_t is_suffix = 0; is_suffix < 2; is_suffix++) {
        const DnaSlice first = extend_slice(a, length, is_suffix);
        const DnaSlice second = extend_slice(b, length, is_suffix);
        if (count_common_bases(&first, &second, is_suffix) == length)
            return true;
    }
    return false;
}

/* Returns the read count of `allele`, or 0 if it is no longer in cluster 0. */
static uint32_t get_active_count(const Allele *allele)
{
    return allele->cluster == 0 ? get_support_count(&allele->support) : 0;
}

/* Sets distances[index] of each active allele to its distance from `reference`. A distance above
 * `limit` may be given as any value above `limit`. */
static void measure_distances(Site *site, const Pileup *pileup, const Allele *reference,
                              uint32_t limit, size_t index)
{
    Allele *const end = site->alleles.items + site->alleles.count;
    for (Allele *allele = site->alleles.items; allele < end;) {
        DnaDistanceBatch batch;
        Allele *batch_alleles[DNA_BATCH_SIZE];
        for (batch.count = 0; allele < end && batch.count < DNA_BATCH_SIZE; allele++) {
            if (allele == reference || get_active_count(allele) == 0) {
                allele->distances[index] = 0;
            } else if (allele == site->alleles.items
                       || allele->bases.length > MAX_DNA_BATCH_LENGTH) {
                allele->distances[index] = compare_alleles(pileup, reference, allele);
            } else {
                batch_alleles[batch.count] = allele;
                batch.queries[batch.count++] = allele->bases;
            }
        }
        const uint32_t count = batch.count;
        compute_dna_distances(pileup->simd, &reference->bases, limit, &batch);
        for (uint32_t i = 0; i < count; i++)
            batch_alleles[i]->distances[index] = batch.distances[i];
    }
}

/* Sets each allele's `side`, and sums the supports by side. An allele represents one of `pair` if
 * it is near it, and nearer than to the other by 3/4 of their distance. Any margin suffices for the
 * query, which phasing must put on a side. */
static void assign_sides(Site *site, const Pileup *pileup, AllelePair pair, Support *sides)
{
    const uint32_t max_distance = pair.distance / 3 + SITE_EDIT_TOLERANCE;
    const uint32_t limit = max_distance + pair.distance - pair.distance / 4;
    measure_distances(site, pileup, pair.major, limit, 0);
    measure_distances(site, pileup, pair.alt, limit, 1);
    for (size_t i = 0; i < site->alleles.count; i++) {
        Allele *allele = &site->alleles.items[i];
        const uint32_t *distances = allele->distances;
        const bool is_unambiguous =
            4 * get_abs_difference(distances[0], distances[1]) >= 3 * pair.distance
            && MIN(distances[0], distances[1]) <= max_distance;
        allele->side = distances[0] == distances[1] || (!is_unambiguous && i > 0) ? SIDE_NEITHER
                       : distances[0] < distances[1]                              ? SIDE_MAJOR
                                                                                  : SIDE_ALT;
        if (allele->cluster == 0)
            merge_support(&sides[allele->side], &allele->support);
    }
}

/* Returns the length of the longest homopolymer of the site, if one of MIN_GROUPED_HOMOPOLYMER
 * bases ends within FLANK_LENGTH of the difference between the alleles of `pair`; otherwise 0. */
static uint32_t find_adjacent_homopolymer(AllelePair pair)
{
    constexpr uint32_t radius = MIN_GROUPED_HOMOPOLYMER + FLANK_LENGTH;
    DnaSlice bases = pair.major->bases;
    const CommonEnds common = find_common_ends(&bases, &pair.alt->bases);
    const uint32_t start = MAX(MIN(common.prefix, bases.length - common.suffix), radius) - radius;
    const uint32_t end =
        MIN(MAX(common.prefix, bases.length - common.suffix) + radius, bases.length);
    bases.start += start;
    bases.length = end - start;
    return find_longest_homopolymer(&bases) >= MIN_GROUPED_HOMOPOLYMER
               ? find_longest_homopolymer(&pair.major->bases)
               : 0;
}

static Variant evaluate_pair(Site *site, const Pileup *pileup, const ErrorModel *model,
                             AllelePair pair)
{
    Support sides[SIDE_ALT + 1] = {};
    assign_sides(site, pileup, pair, sides);
    const uint32_t major_count = get_support_count(&sides[SIDE_MAJOR]);
    const uint32_t alt_count = get_support_count(&sides[SIDE_ALT]);
    const uint32_t total = major_count + alt_count + get_support_count(&sides[SIDE_NEITHER]);
    if (MIN(major_count, alt_count) < MIN_ALLELE_READS)
        return NO_VARIANT;
    /* If most reads equal neither allele, they vary in the length of a long homopolymer
     * nearby, and that can imitate any shorter gap. */
    float *rates = pair.miscall.rates;
    const uint32_t homopolymer_length = find_adjacent_homopolymer(pair);
    if ((pair.miscall.is_gap || pair.distance > 1) && pair.distance < homopolymer_length
        && 2 * (get_active_count(pair.major) + get_active_count(pair.alt)) < total) {
        const float rate =
            get_gap_error_rate(model, (Gap){false, pair.distance, homopolymer_length - 1, 1}, 0);
        rates[0] = MAX(rates[0], rate);
        rates[1] = MAX(rates[1], rate);
    }
    /* If a fraction u of the reads is on neither side, about u * u / 2 is on the wrong side. */
    const float unassigned = (float)(total - major_count - alt_count) / (float)total;
    const float log_odds =
        compute_variant_log_odds(model, &sides[SIDE_MAJOR], &sides[SIDE_ALT], pair.miscall);
    if (!is_candidate(log_odds, MIN(major_count, alt_count)))
        return NO_VARIANT;
    return (Variant){log_odds, MAX(MAX(rates[0], rates[1]), unassigned * unassigned / 2),
                     pair.distance,
                     (float)MIN(major_count, alt_count) / (float)(major_count + alt_count)};
}

/* Returns the distant allele whose length and distance from `major` the most reads approximate, or
 * nullptr if fewer than MIN_ALLELE_READS do. */
static const Allele *find_distant_allele(Site *site, const Pileup *pileup, const Allele *major)
{
    const Allele *const end = site->alleles.items + site->alleles.count;
    uint32_t max_length = 0;
    uint32_t max_gap = 0;
    for (const Allele *allele = site->alleles.items; allele < end; allele++) {
        max_length = MAX(max_length, allele->bases.length);
        max_gap = MAX(max_gap, get_abs_difference(allele->bases.length, major->bases.length));
    }
    if (max_gap < MIN_DISTANT_EDITS && max_length < 4 * MIN_DISTANT_EDITS)
        return nullptr;
    measure_distances(site, pileup, major, max_length, 0);
    const uint32_t min_distance =
        MAX(MIN_DISTANT_EDITS, major->bases.length / BASES_PER_DISTANT_EDIT);
    const Allele *best = nullptr;
    uint32_t best_count = MIN_ALLELE_READS - 1;
    size_t candidate_count = 0;
    for (const Allele *allele = site->alleles.items; allele < end; allele++) {
        const uint32_t distance = allele->distances[0];
        const uint32_t gap = get_abs_difference(allele->bases.length, major->bases.length);
        if (distance < MIN(min_distance, 2 * MIN_DISTANT_EDITS)
            || (distance < min_distance && 2 * gap < distance)
            || ++candidate_count > MAX_DISTANT_CANDIDATES)
            continue;
        uint32_t count = 0;
        for (const Allele *other = site->alleles.items; other < end; other++) {
            if (4 * get_abs_difference(allele->bases.length, other->bases.length) <= distance
                && 4 * get_abs_difference(distance, other->distances[0]) <= distance)
                count += get_active_count(other);
        }
        if (count > best_count
            || (count == best_count && best != nullptr
                && get_active_count(allele) > get_active_count(best))) {
            best = allele;
            best_count = count;
        }
    }
    return best;
}

/* Pairs `major` with each allele that several reads have exactly, and returns the pair with the
 * highest log odds; `alt` is nullptr if none is a candidate. Phasing needs the query's own allele,
 * so a plausible allele that is nearer to the query than `major` has priority. */
static AllelePair find_frequent_pair(const Site *site, const Pileup *pileup,
                                     const ErrorModel *model, const Allele *major)
{
    constexpr float min_priority_log_odds = 5;
    const Allele *query = site->alleles.items;
    AllelePair best = {};
    float best_log_odds = -INFINITY;
    bool best_has_priority = false;
    for (const Allele *allele = query; allele < query + site->alleles.count; allele++) {
        /* Further reads may have the allele with an additional error. */
        if (allele == major || get_active_count(allele) < MIN_ALLELE_READS - 1)
            continue;
        const AllelePair pair = make_allele_pair(pileup, model, major, allele);
        const float log_odds =
            compute_variant_log_odds(model, &major->support, &allele->support, pair.miscall);
        if (!is_candidate(log_odds, get_active_count(allele))
            || is_alignment_artifact(&allele->bases, &major->bases))
            continue;
        const bool has_priority =
            log_odds > min_priority_log_odds && query != major && query->cluster == 0
            && compare_alleles(pileup, allele, query) < compare_alleles(pileup, major, query);
        if (has_priority != best_has_priority ? has_priority : log_odds > best_log_odds) {
            best = pair;
            best_log_odds = log_odds;
            best_has_priority = has_priority;
        }
    }
    return best;
}

Variant find_site_variant(Site *site, const Pileup *pileup, const ErrorModel *model,
                          float min_log_odds)
{
    const Allele *major = site->alleles.items;
    uint32_t total = 0;
    for (size_t i = 0; i < site->alleles.count; i++) {
        const Allele *allele = &site->alleles.items[i];
        major = get_active_count(allele) > get_active_count(major) ? allele : major;
        total += get_active_count(allele);
    }
    if (total < get_active_count(major) + MIN_ALLELE_READS)
        return NO_VARIANT;
    const Allele *distant = find_distant_allele(site, pileup, major);
    if (distant != nullptr) {
        const Variant variant =
            evaluate_pair(site, pileup, model, make_allele_pair(pileup, model, major, distant));
        if (variant.log_odds > min_log_odds)
            return variant;
    }
    const AllelePair pair = find_frequent_pair(site, pileup, model, major);
    return pair.alt != nullptr ? evaluate_pair(site, pileup, model, pair) : NO_VARIANT;
}
