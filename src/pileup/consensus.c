/* The consensus of the alleles that represent one true allele. */
#include <math.h>

#include "pileup/correct.h"

/* Reads with up to this multiple of the accurate reads' error rate have full weight. */
constexpr float MAX_FULL_WEIGHT_RATE = 2;
/* The total weight of the other haplotypes, which therefore never outvote four reads. */
constexpr float OTHER_HAPLOTYPES_WEIGHT = 3;
/* A low-confidence read has weight ErrorModel.confident_rate_ratio to this power, about 0.4. The
 * full ratio would overstate the evidence, since such reads err at the same sites. */
constexpr float LOW_CONFIDENCE_EXPONENT = 0.2F;
/* An allele is absent from a strand if it is MIN_STRAND_RATIO times rarer there, and sampling
 * explains that with less than MAX_ABSENCE_PROBABILITY. */
constexpr float MIN_STRAND_RATIO = 10;
constexpr float MAX_ABSENCE_PROBABILITY = 0.02F;
/* In a long homopolymer, reads have up to 8 times their mean error rate, but at most 0.1 additional
 * edits per base. Unrelated strings, such as UMIs, differ by about 0.45. */
constexpr float ERROR_PRONE_FACTOR = 8;
constexpr float MAX_ERROR_PRONE_RATE = 0.1F;
/* More alleles or rounds changed the residual errors of real R9 reads by under 10%. */
constexpr size_t MAX_ALIGNED_ALLELES = 32;
constexpr uint32_t MAX_REFINEMENT_ROUNDS = 3;

/* From this length on, a homopolymer gets a quantile of the reads' lengths; see
 * correct_homopolymer_bias. The coefficient minimizes the errors in real R10 reads of Arabidopsis
 * without adding any in human reads of another basecaller. */
constexpr uint32_t MIN_BIASED_HOMOPOLYMER = 8;
constexpr float HOMOPOLYMER_BIAS = 0.45F;
constexpr float DEFAULT_LOW_CONFIDENCE_FRACTION = 0.5F; /* without qualities */

/* The alleles of one cluster, among those of a site. */
typedef struct {
    const Allele *first, *end;
    uint32_t id;
    float total_weight;
    uint32_t read_count;
} Cluster;

static float get_weight(const Cluster *cluster, const Allele *allele)
{
    return allele->cluster == cluster->id ? allele->weight : 0;
}

/* The weight of a read falls with the square of its error rate, because noisy reads share their
 * homopolymer errors, and must not outvote a few accurate reads. */
void compute_allele_weights(Site *site, const Pileup *pileup, const ErrorModel *model)
{
    Allele *alleles = site->alleles.items;
    const float low_confidence_weight =
        powf(model->confident_rate_ratio[0], LOW_CONFIDENCE_EXPONENT);
    for (size_t i = 0; i < site->observations.count; i++) {
        const Observation *observation = &site->observations.items[i];
        const PileupRow *row = get_row(pileup, observation->row_index);
        const float excess =
            MAX(row->relative_rate / (MAX_FULL_WEIGHT_RATE * model->accurate_relative_rate), 1);
        if (is_voting_row(row)
            && get_support_count(&alleles[observation->allele_index].support) > 0)
            alleles[observation->allele_index].weight +=
                (observation->confidence == CONFIDENCE_LOW ? low_confidence_weight : 1)
                / (excess * excess);
    }
    /* Other haplotypes support only alleles that the template's haplotype is known to have. */
    uint32_t other_count = 1;
    for (size_t i = 0; i < site->alleles.count; i++)
        other_count += alleles[i].other_haplotype_count;
    for (size_t i = 0; other_count > 1 && i < site->alleles.count; i++) {
        if (i == 0 || alleles[i].is_confirmed)
            alleles[i].weight += OTHER_HAPLOTYPES_WEIGHT * (float)alleles[i].other_haplotype_count
                                 / (float)other_count;
    }
}

/* Returns the maximum number of errors that a read has in a site of `length` bases. */
static uint32_t get_max_site_errors(const ErrorModel *model, uint32_t length)
{
    const float rate =
        2 * model->per_base + MIN(ERROR_PRONE_FACTOR * model->per_base, MAX_ERROR_PRONE_RATE);
    return (uint32_t)(rate * (float)length);
}

/* The lengths are scattered unless one, within the error tolerance, has a third of the reads. */
bool has_scattered_lengths(const Site *site, const ErrorModel *model)
{
    const Allele *alleles = site->alleles.items;
    for (size_t i = 0; i < MIN(site->alleles.count, MAX_ALIGNED_ALLELES); i++) {
        const uint32_t tolerance =
            MAX(get_max_site_errors(model, alleles[i].bases.length), SITE_EDIT_TOLERANCE);
        uint32_t counts[2] = {}; /* [is within the tolerance] */
        for (size_t k = 0; k < site->alleles.count; k++)
            counts[get_abs_difference(alleles[i].bases.length, alleles[k].bases.length)
                   <= tolerance] += get_support_count(&alleles[k].support);
        if (2 * counts[1] >= counts[0])
            return false;
    }
    return true;
}

/* Returns the allele of highest positive weight other than `excluded`, or nullptr. */
static const Allele *find_best_allele(const Cluster *cluster, const Allele *excluded)
{
    const Allele *best = nullptr;
    for (const Allele *allele = cluster->first; allele < cluster->end; allele++) {
        if (allele != excluded
            && get_weight(cluster, allele) > (best != nullptr ? best->weight : 0))
            best = allele;
    }
    return best;
}

/* True if one strand mostly shows `other`, and shows `allele` far less often than the opposite
 * strand does. `allele` is then a miscall of the opposite strand, unless `other` is one too. */
static bool is_strand_specific(const Cluster *cluster, const Allele *allele, const Allele *other)
{
    for (Strand strand = STRAND_FORWARD; strand <= STRAND_REVERSE; strand++) {
        const Strand opposite = get_opposite_strand(strand);
        const float count = (float)allele->support.count[strand];
        const float other_count = (float)other->support.count[strand];
        uint32_t depth = 0;
        for (const Allele *member = cluster->first; member < cluster->end; member++)
            depth += member->cluster == cluster->id ? member->support.count[strand] : 0;
        const float fraction =
            (float)allele->support.count[opposite]
            / (float)(allele->support.count[opposite] + other->support.count[opposite] + 1);
        if (2 * other->support.count[strand] > depth
            && MIN_STRAND_RATIO * count <= fraction * (count + other_count)
            && powf(1 - fraction, other_count) < MAX_ABSENCE_PROBABILITY)
            return true;
    }
    return false;
}

/* ---- Refinement: the consensus of alleles that all have errors */

constexpr char BASE_CHARS[] = "ACTG";

/* The weights for each edit at one base of the draft. */
typedef struct ColumnVotes {
    float insertion[4]; /* before the base */
    float substitution[4];
    float deletion;
} ColumnVotes;

/* Returns the index of `base` in BASE_CHARS. */
static uint32_t get_base_index(char base)
{
    return (uint32_t)base >> 1 & 3;
}

/* `cigar` is reversed, and CIGAR_INS is a base that only the draft has. */
static void add_column_votes(const Cigar *cigar, const char *bases, float weight,
                             ColumnVotes *column)
{
    for (size_t i = cigar->count; i-- > 0;) {
        const CigarOpType type = get_op_type(cigar->items[i]);
        const uint32_t length = get_op_length(cigar->items[i]);
        if (type == CIGAR_DEL)
            column->insertion[get_base_index(*bases)] += weight;
        for (uint32_t k = 0; type == CIGAR_DIFF && k < length; k++)
            column[k].substitution[get_base_index(bases[k])] += weight;
        for (uint32_t k = 0; type == CIGAR_INS && k < length; k++)
            column[k].deletion += weight;
        column += type != CIGAR_DEL ? length : 0;
        bases += type != CIGAR_INS ? length : 0;
    }
}

static void unpack_allele(SimdTarget simd, const Allele *allele, ByteBuffer *chars)
{
    vec_reserve(chars, (size_t)allele->bases.length + UNPACK_PADDING);
    unpack_slice(simd, &allele->bases, 'N', chars->items);
    chars->count = allele->bases.length;
}

typedef struct {
    float weight;
    uint32_t read_count, distant_count;
} VoteTotals;

/* Aligns the alleles to the draft, and sets `votes`. Reads beyond `max_distance` are distant. */
static VoteTotals collect_votes(ConsensusBuffer *buffer, SimdTarget simd, const Cluster *cluster,
                                uint32_t max_distance)
{
    const size_t length = buffer->draft.count;
    vec_reserve_more(&buffer->draft, UNPACK_PADDING);
    vec_resize(&buffer->votes, length + 1);
    memset(buffer->votes.items, 0, (length + 1) * sizeof(ColumnVotes));
    set_pattern(&buffer->pattern, simd, (StringView){buffer->draft.items, length});
    VoteTotals totals = {};
    size_t aligned_count = 0;
    for (const Allele *allele = cluster->first;
         allele < cluster->end && aligned_count < MAX_ALIGNED_ALLELES; allele++) {
        if (get_weight(cluster, allele) == 0 || allele->bases.length > 2 * MAX_REFINED_LENGTH)
            continue;
        unpack_allele(simd, allele, &buffer->chars);
        align_pattern(&buffer->pattern, (StringView){buffer->chars.items, buffer->chars.count},
                      get_abs_difference((uint32_t)length, allele->bases.length) + max_distance / 2,
                      &buffer->cigar);
        add_column_votes(&buffer->cigar, buffer->chars.items, allele->weight, buffer->votes.items);
        const uint32_t count = get_support_count(&allele->support);
        const uint32_t distance = count_cigar_edits(make_cigar_view(&buffer->cigar, false));
        totals.weight += allele->weight;
        totals.read_count += count;
        totals.distant_count += distance > max_distance ? count : 0;
        aligned_count++;
    }
    return totals;
}

/* Returns the base of highest weight if that exceeds the weight of "no edit", which is
 * `total_weight` minus all of `votes`. Otherwise returns 0. */
static char select_base(const float votes[4], float total_weight, float *best_weight)
{
    char best = 0;
    *best_weight = total_weight - (votes[0] + votes[1] + votes[2] + votes[3]);
    for (size_t i = 0; i < 4; i++) {
        best = votes[i] > *best_weight ? BASE_CHARS[i] : best;
        *best_weight = MAX(votes[i], *best_weight);
    }
    return best;
}

/* Applies each edit that wins its column to the draft. Returns false if there is none. */
static bool update_draft(ConsensusBuffer *buffer, float total_weight)
{
    const ByteBuffer draft = buffer->draft;
    ByteBuffer *next = &buffer->next_draft;
    next->count = 0;
    for (size_t i = 0; i <= draft.count; i++) {
        const ColumnVotes *column = &buffer->votes.items[i];
        float weight;
        const char inserted = select_base(column->insertion, total_weight, &weight);
        const char substituted =
            select_base(column->substitution, total_weight - column->deletion, &weight);
        if (inserted != 0)
            vec_push(next, inserted);
        if (i < draft.count && column->deletion <= weight)
            vec_push(next, substituted != 0 ? substituted : draft.items[i]);
    }
    if (next->count == 0
        || are_views_equal((StringView){next->items, next->count},
                           (StringView){draft.items, draft.count}))
        return false;
    buffer->draft = *next;
    *next = draft;
    return true;
}

/* Returns the smallest length L such that the alleles of at most L bases have `min_weight`, among
 * those of `cluster` whose `side` is not SIDE_NEITHER. */
static uint32_t find_length_quantile(const Cluster *cluster, float min_weight)
{
    uint32_t length = 0;
    for (uint32_t step = 1U << get_bit_width(MAX_REFINED_LENGTH); step > 0; step /= 2) {
        float weight = 0;
        for (const Allele *allele = cluster->first; allele < cluster->end; allele++)
            weight += allele->bases.length < length + step ? get_weight(cluster, allele) : 0;
        length += weight < min_weight ? step : 0;
    }
    return length;
}

/* A round inserts at most one base per position, so the first draft has the median length. */
static void refine_consensus(ConsensusBuffer *buffer, const Cluster *cluster, SimdTarget simd,
                             const ErrorModel *model, Consensus *consensus)
{
    const uint32_t median = find_length_quantile(cluster, cluster->total_weight / 2);
    const Allele *seed = nullptr;
    for (const Allele *allele = cluster->first; allele < cluster->end; allele++) {
        if (get_abs_difference(allele->bases.length, median) <= 1
            && get_weight(cluster, allele) > (seed != nullptr ? seed->weight : 0))
            seed = allele;
    }
    consensus->is_resolved = false;
    if (seed == nullptr || seed->bases.length == 0 || seed->bases.length > MAX_REFINED_LENGTH)
        return;
    unpack_allele(simd, seed, &buffer->draft);
    const uint32_t max_distance =
        get_max_site_errors(model, MAX(seed->bases.length, cluster->first->bases.length));
    VoteTotals totals = collect_votes(buffer, simd, cluster, max_distance);
    for (uint32_t round = 0; round < MAX_REFINEMENT_ROUNDS && update_draft(buffer, totals.weight);
         round++)
        totals = collect_votes(buffer, simd, cluster, max_distance);
    const float read_count = (float)totals.read_count;
    if ((float)totals.distant_count > read_count / 2 + sqrtf(read_count)) {
        consensus->error_probability = model->per_base;
        return;
    }
    vec_reserve(&buffer->packed, get_packed_size((uint32_t)buffer->draft.count, true));
    buffer->dna = pack_chars(simd, (StringView){buffer->draft.items, buffer->draft.count},
                             buffer->packed.items);
    consensus->bases = (DnaSlice){&buffer->dna, STRAND_FORWARD, 0, buffer->dna.length};
    consensus->is_resolved = true;
}

/* Basecallers shorten long homopolymers, the more so the lower their qualities are there. So among
 * the alleles that differ from `bases` only in such a homopolymer, this selects a length quantile
 * that exceeds the median by a multiple of (fraction of low-confidence reads)^2 and of the fraction
 * of reads that do not have the modal length. */
static void correct_homopolymer_bias(const Cluster *cluster, const ErrorModel *model,
                                     DnaSlice *bases)
{
    constexpr uint32_t max_gap = 15;
    const uint32_t run_length = find_longest_homopolymer(bases);
    if (run_length < MIN_BIASED_HOMOPOLYMER)
        return;
    const Allele *by_length[2 * max_gap + 1] = {};
    float total_weight = 0;
    float max_weight = 0;
    Support support = {};
    for (const Allele *allele = cluster->first; allele < cluster->end; allele++) {
        const uint32_t index = allele->bases.length + max_gap - bases->length;
        if (get_weight(cluster, allele) == 0 || index > 2 * max_gap || by_length[index] != nullptr)
            continue;
        const CommonEnds common = find_common_ends(bases, &allele->bases);
        /* A gap in the homopolymer can shift over all of its remaining bases. */
        const uint32_t min_length = MIN(allele->bases.length, bases->length);
        if (common.prefix + common.suffix + bases->length < 2 * min_length + run_length)
            continue;
        by_length[index] = allele;
        total_weight += allele->weight;
        max_weight = MAX(max_weight, allele->weight);
        merge_support(&support, &allele->support);
    }
    const float low_fraction = model->has_informative_qualities
                                   ? (float)support.by_confidence[CONFIDENCE_LOW]
                                         / (float)MAX(get_support_count(&support), 1)
                                   : DEFAULT_LOW_CONFIDENCE_FRACTION;
    float weight = total_weight / 2
                   + HOMOPOLYMER_BIAS * low_fraction * low_fraction * (total_weight - max_weight);
    for (size_t i = 0; i < ARRAY_LENGTH(by_length) && weight > 0; i++) {
        if (by_length[i] != nullptr) {
            *bases = by_length[i]->bases;
            weight -= by_length[i]->weight;
        }
    }
}

/* Selects between two alleles of which `best` is specific to one strand. If both are, only the base
 * qualities can tell which is true. */
static void resolve_strand_conflict(const Cluster *cluster, const Allele *best,
                                    const Allele *second, const ErrorModel *model,
                                    Consensus *consensus)
{
    constexpr float min_odds = 10;
    consensus->error_probability = 0.5F;
    if (!is_strand_specific(cluster, second, best)) {
        consensus->bases = second->bases;
        return;
    }
    const bool is_gap = best->bases.length != second->bases.length;
    const float odds = compute_quality_ratio(model, &best->support, &second->support, is_gap)
                       / compute_quality_ratio(model, &second->support, &best->support, is_gap);
    if (odds > min_odds)
        consensus->bases = second->bases;
    else if (odds > 1 / min_odds)
        consensus->alternative = second;
}

Consensus compute_consensus(ConsensusBuffer *buffer, const Site *site, uint32_t cluster_id,
                            const Pileup *pileup, const ErrorModel *model)
{
    Cluster cluster = {.first = site->alleles.items,
                       .end = site->alleles.items + site->alleles.count,
                       .id = cluster_id};
    for (const Allele *allele = cluster.first; allele < cluster.end; allele++) {
        cluster.total_weight += get_weight(&cluster, allele);
        cluster.read_count +=
            allele->cluster == cluster_id ? get_support_count(&allele->support) : 0;
    }
    const Allele *best = find_best_allele(&cluster, nullptr);
    if (best == nullptr)
        return (Consensus){.error_probability = model->per_base};
    const Allele *second = find_best_allele(&cluster, best);
    const Support second_support = second != nullptr ? second->support : (Support){};
    const uint32_t count = get_support_count(&best->support);
    Consensus consensus = {
        .bases = best->bases, .read_count = cluster.read_count, .is_resolved = true};
    consensus.error_probability =
        compute_alt_probability(&best->support, &second_support,
                                get_site_error_rate(model, find_longest_homopolymer(&best->bases)));
    /* Errors that most reads share, as in long repeats, show as a strong second allele. */
    const float ratio = get_support_count(&second_support) > 1 ? second->weight / best->weight : 0;
    consensus.error_probability = MAX(consensus.error_probability, ratio * ratio / 2);
    if (get_support_count(&second_support) > 1 && is_strand_specific(&cluster, best, second)) {
        resolve_strand_conflict(&cluster, best, second, model, &consensus);
        return consensus;
    }
    if (cluster.read_count > 2 && (2 * best->weight < cluster.total_weight || count == 1)) {
        refine_consensus(buffer, &cluster, pileup->simd, model, &consensus);
    } else if (count <= 1 && best->other_haplotype_count <= 1) {
        consensus.is_single_read = true;
        consensus.confidence =
            best->support.by_confidence[CONFIDENCE_HIGH] > 0 ? CONFIDENCE_HIGH : CONFIDENCE_UNKNOWN;
        return consensus;
    } else if (second != nullptr && second->weight >= best->weight) {
        consensus.alternative = second;
        return consensus;
    }
    if (consensus.is_resolved)
        correct_homopolymer_bias(&cluster, model, &consensus.bases);
    return consensus;
}

void free_consensus_buffer(ConsensusBuffer *buffer)
{
    vecs_free(&buffer->draft, &buffer->next_draft, &buffer->chars, &buffer->votes, &buffer->packed,
              &buffer->cigar);
    free_pattern(&buffer->pattern);
}
