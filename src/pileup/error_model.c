#include "pileup/error_model.h"

#include <math.h>

/* The weight of each prior, in errors. The prior of a homopolymer class is the preceding class. */
constexpr float PRIOR_COUNT = 2;
constexpr float PRIOR_LONG_GAP_FRACTION = 0.25F;
/* Some sites are error-prone for no reason that their context shows, so each single-base error has
 * at least this fraction of the total error rate. */
constexpr float MIN_EDIT_RATE_FRACTION = 0.2F;
/* One read in 100 has a long gap or a low-quality interval per 10 kb; a site has about 10 bases. */
constexpr float MIN_ERROR_RATE = 1e-5F;
/* At this depth the accurate reads correct each other, so noisier reads add little. */
constexpr float ACCURATE_DEPTH = 5;
/* A pileup with under one row in this many on a strand cannot show strand bias. */
constexpr size_t MAX_STRAND_IMBALANCE = 10;
/* Errors that recur on one strand only, as at methylated motifs, are this much more frequent than
 * compute_tail_probability predicts. */
constexpr float STRAND_SPECIFIC_FACTOR = 20;
/* Real qualities give a `confident_rate_ratio` below 0.05, and placeholders give 1. */
constexpr float MAX_INFORMATIVE_RATE_RATIO = 0.25F;
/* The fractions of recurrent errors whose `confident_rate_ratio` is 1, the square root of the
 * pileup's, and the pileup's. In five real R10 clones, confident bases rule out 94 to 99% of them.
 */
constexpr float RECURRENT_ERROR_WEIGHTS[] = {0.002F, 0.048F, 0.95F};
/* The fraction of true variants that are called with the low qualities of errors. */
constexpr float LOW_QUALITY_VARIANT_FRACTION = 0.01F;

/* Sets `opportunities`, from the homopolymers of the query. */
static void count_homopolymer_reads(const Pileup *pileup, float *opportunities)
{
    constexpr uint32_t stride = 40; /* the longest class must end within the same 64-bit word */
    for (uint32_t start = 0; start < pileup->query.length; start += stride) {
        const DnaWord word = load_dna_word(&pileup->query, STRAND_FORWARD, (int64_t)start - 1);
        const uint64_t boundaries = (word.low ^ word.low >> 1) | (word.high ^ word.high >> 1);
        const uint32_t count = MIN(stride, pileup->query.length - start);
        const uint32_t middle = start + count / 2;
        const float depth = (float)pileup->depths.items[middle];
        uint64_t open = boundaries & make_low_mask(count); /* starts of unfinished homopolymers */
        for (uint32_t length = 1; open != 0; length++) {
            const uint32_t class = get_homopolymer_class(length);
            const uint64_t ended =
                class == HOMOPOLYMER_CLASS_COUNT - 1 ? open : open & boundaries >> length;
            opportunities[class] += depth * (float)count_set_bits(ended);
            open ^= ended;
        }
    }
}

/* Returns the rate of gaps of any length. It about doubles per class, and never decreases. */
static float estimate_gap_rate(const ErrorModel *model, uint32_t class, bool is_insertion,
                               uint32_t excluded_count)
{
    // NOLINTBEGIN(clang-analyzer-security.ArrayBound): class < HOMOPOLYMER_CLASS_COUNT
    const uint32_t *counts = model->counts.by_kind[get_gap_error_kind(is_insertion, class)];
    const bool is_first = class == !is_insertion || class == 0; /* no deletion has class 0 */
    const float previous = is_first ? model->per_base / 8 : model->gap[class - 1][is_insertion];
    // NOLINTEND(clang-analyzer-security.ArrayBound)
    const uint32_t count = counts[0] + counts[1];
    const float rate = ((float)(count - MIN(count, excluded_count)) + PRIOR_COUNT)
                       / (model->opportunities[class] + PRIOR_COUNT / (2 * previous));
    return class <= 1 ? rate : CLAMP(rate, previous, 1.0F / 3);
}

static void estimate_gap_rates(ErrorModel *model)
{
    float long_fraction = PRIOR_LONG_GAP_FRACTION;
    for (uint32_t class = 0; class < HOMOPOLYMER_CLASS_COUNT; class++) {
        const uint32_t *deletions = model->counts.by_kind[get_gap_error_kind(false, class)];
        const uint32_t *insertions = model->counts.by_kind[get_gap_error_kind(true, class)];
        const float long_count = (float)(deletions[1] + insertions[1]);
        const float count = (float)(deletions[0] + insertions[0]) + long_count;
        long_fraction = (long_count + PRIOR_COUNT) / (count + PRIOR_COUNT / long_fraction);
        model->long_gap_fraction[class] = long_fraction;
        model->gap[class][0] = estimate_gap_rate(model, class, false, 0);
        model->gap[class][1] = estimate_gap_rate(model, class, true, 0);
    }
}

/* Returns the relative rate up to which the rows have a mean depth of ACCURATE_DEPTH. */
static float find_accurate_relative_rate(const Pileup *pileup, float aligned_length)
{
    const float min_length = MIN(ACCURATE_DEPTH * (float)pileup->query.length, aligned_length / 2);
    float max_rate = 1.0F / 32;
    while (max_rate < 1) {
        uint64_t length = 0;
        for (size_t i = 0; i < pileup->rows.count; i++) {
            const PileupRow *row = &pileup->rows.items[i];
            length += row->relative_rate <= max_rate && !row->is_duplicate
                          ? get_span_length(row->span)
                          : 0;
        }
        if ((float)length >= min_length)
            break;
        max_rate *= 1.25F;
    }
    return max_rate;
}

/* Sets `confident_fraction` and `confident_rate_ratio`, from the rare differences. */
static void estimate_quality_effect(ErrorModel *model, const Pileup *pileup)
{
    const Differences *differences = &pileup->differences;
    uint64_t base_counts[2] = {1, 1}; /* [is_confident] */
    uint32_t error_counts[2][2] = {}; /* [is_gap][is_confident] */
    for (size_t i = 0; i < pileup->rows.count; i++) {
        const PileupRow *row = &pileup->rows.items[i];
        if (row->read.confidence == nullptr)
            continue;
        const Span offsets = get_aligned_offsets(pileup, row);
        const uint32_t confident_count = count_confident_bases(row, offsets);
        base_counts[0] += get_span_length(offsets) - confident_count;
        base_counts[1] += confident_count;
        for (uint32_t k = row->differences.start; k < row->differences.end; k++) {
            const uint32_t depth = (uint32_t)pileup->depths.items[differences->positions.items[k]];
            const uint32_t offset = MIN((uint32_t)differences->offsets.items[k], offsets.end - 1);
            const bool is_confident = get_bit(
                row->read.confidence,
                row->strand == STRAND_FORWARD ? offset : row->read.bases.length - 1 - offset);
            error_counts[is_indel_op(get_op_type(differences->ops.items[k]))][is_confident] +=
                *get_change_count(pileup, k) <= 1 + depth / RARE_DEPTH_DIVISOR;
        }
    }
    const float fraction = (float)base_counts[1] / (float)(base_counts[0] + base_counts[1]);
    model->confident_fraction = fraction;
    for (size_t is_gap = 0; is_gap < 2; is_gap++) {
        /* The prior adds PRIOR_COUNT errors to each class, at the mean rate. */
        const uint32_t *errors = error_counts[is_gap];
        const float prior_length = PRIOR_COUNT * (float)(base_counts[0] + base_counts[1])
                                   / (float)(errors[0] + errors[1] + 1);
        const float ratio =
            ((float)errors[1] + PRIOR_COUNT) / ((float)base_counts[1] + prior_length)
            / (((float)errors[0] + PRIOR_COUNT) / ((float)base_counts[0] + prior_length));
        model->confident_rate_ratio[is_gap] = MIN(ratio, 1);
    }
    model->has_informative_qualities = model->confident_rate_ratio[0] <= MAX_INFORMATIVE_RATE_RATIO;
}

ErrorModel estimate_error_model(Pileup *pileup)
{
    static ErrorCountKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(count_row_errors)};
    PileupRow *rows = pileup->rows.items;
    ErrorModel model = {};
    float error_count = 1;
    float aligned_length = 1;
    size_t reverse_count = 0;
    for (size_t i = 0; i < pileup->rows.count; i++) {
        rows[i].relative_rate =
            (float)kernels[pileup->simd](pileup, rows[i].differences, &model.counts);
        error_count += rows[i].relative_rate; /* an error count until the next loop */
        aligned_length += (float)get_span_length(rows[i].span);
        reverse_count += rows[i].strand == STRAND_REVERSE;
    }
    model.per_base = error_count / aligned_length;
    model.min_edit_rate = model.per_base * MIN_EDIT_RATE_FRACTION;
    model.is_single_stranded =
        MAX_STRAND_IMBALANCE * (MIN(reverse_count, pileup->rows.count - reverse_count) + 1)
        <= pileup->rows.count;
    for (size_t i = 0; i < pileup->rows.count; i++)
        rows[i].relative_rate =
            (rows[i].relative_rate + PRIOR_COUNT)
            / (model.per_base * (float)get_span_length(rows[i].span) + PRIOR_COUNT);
    model.accurate_relative_rate = find_accurate_relative_rate(pileup, aligned_length);
    const float prior = PRIOR_COUNT * MAX(aligned_length / (float)MAX(pileup->query.length, 1), 1);
    pileup->query_row.relative_rate =
        ((float)model.counts.query_count + prior) / (error_count + prior);
    model.substitution_fraction = 1 / (error_count + 1);
    for (ChangeType change = CHANGE_TRANSVERSION; change <= CHANGE_TRANSITION; change++) {
        const float count = (float)model.counts.by_kind[change][0];
        model.substitution[change] = MAX(count / aligned_length, model.min_edit_rate);
        model.substitution_fraction += count / (error_count + 1);
    }
    model.opportunities[0] = aligned_length;
    count_homopolymer_reads(pileup, model.opportunities);
    estimate_gap_rates(&model);
    estimate_quality_effect(&model, pileup);
    return model;
}

void get_change_rates(const ErrorModel *model, float rates[ERROR_KIND_COUNT])
{
    memcpy(rates, model->substitution, sizeof model->substitution);
    for (uint32_t class = 0; class < HOMOPOLYMER_CLASS_COUNT; class++) {
        /* Insertions of related and unrelated bases are counted together. */
        rates[get_gap_error_kind(false, class)] = MAX(model->gap[class][0], model->min_edit_rate);
        rates[get_gap_error_kind(true, class)] = model->gap[0][1] + model->gap[MAX(class, 1)][1];
    }
}

float get_gap_error_rate(const ErrorModel *model, Gap gap, uint32_t excluded_count)
{
    /* A tandem repeat of n units has the class of a homopolymer of n bases. In that, an insertion
     * has n other positions, and a deletion has n - 1. */
    const uint32_t class = get_homopolymer_class(gap.shift / gap.unit_length + !gap.is_insertion);
    const bool is_counted = gap.unit_length == 1 && class >= MIN_ERROR_PRONE_HOMOPOLYMER;
    const float rate =
        MAX(estimate_gap_rate(model, class, gap.is_insertion, is_counted ? excluded_count : 0),
            model->min_edit_rate);
    const float long_fraction = model->long_gap_fraction[class];
    if (gap.length == 1)
        return MAX(rate * (1 - long_fraction), model->min_edit_rate);
    /* Nanopores skip whole intervals, mainly in repeats, so the rate falls only quadratically. */
    const float excess = (float)gap.length - 2;
    const float skip_rate =
        rate * MIN(long_fraction * (float)(1 + gap.shift) / (1 + excess * excess), 1);
    /* Independent single-base errors give the same allele, in each equivalent position and order.
     */
    const float coincidence_rate =
        (float)(gap.length + gap.shift) * powf(model->per_base, (float)gap.length);
    return MAX(skip_rate + coincidence_rate, MIN_ERROR_RATE);
}

void merge_support(Support *total, const Support *addend)
{
    for (Strand strand = STRAND_FORWARD; strand <= STRAND_REVERSE; strand++) {
        total->count[strand] += addend->count[strand];
        total->relative_rate_sum[strand] += addend->relative_rate_sum[strand];
    }
    for (size_t i = 0; i < ARRAY_LENGTH(total->by_confidence); i++)
        total->by_confidence[i] += addend->by_confidence[i];
}

/* Stirling's series; the error is below 0.003 for n >= 1. */
static float compute_log_factorial(uint32_t n)
{
    const float x = (float)n;
    return n < 2 ? 0 : (x + 0.5F) * logf(x) - x + 0.9189385F + 1 / (12 * x);
}

float compute_log_binomial(uint32_t a, uint32_t b)
{
    return compute_log_factorial(a + b) - compute_log_factorial(a) - compute_log_factorial(b);
}

/* Returns the probability that at least `count` reads of one strand have an error with mean count
 * `expected`. Error rates vary between sites, so the tail falls only with the square of `count`: in
 * real R10 pileups, an error of rate 0.2% affects a fifth of a strand at one site in 10,000. The
 * two strands of a site are independent, since a pore reads a different sequence in each. */
static double compute_tail_probability(uint32_t count, double expected)
{
    const double ratio = expected / (expected + MAX(count, 2) - 1.5);
    return count == 0 ? 1 : count == 1 ? ratio : ratio * ratio;
}

/* Returns the mean error count on `strand`, if all reads had the accuracy of those in `wrong`. */
static double compute_expected_errors(const Support *wrong, const Support *correct, Strand strand,
                                      float rate)
{
    const uint32_t count = wrong->count[strand];
    return (double)rate * (count + correct->count[strand])
           * (count > 0 ? wrong->relative_rate_sum[strand] / (float)count : 1);
}

/* Returns the probability of the read counts of `wrong`, if they are errors. */
static double compute_error_likelihood(const Support *wrong, const Support *correct, float rate)
{
    double likelihood = 1;
    for (Strand strand = STRAND_FORWARD; strand <= STRAND_REVERSE; strand++) {
        const double expected = compute_expected_errors(wrong, correct, strand, rate);
        const uint32_t count = wrong->count[strand];
        likelihood *=
            compute_tail_probability(count, expected)
            - (correct->count[strand] > 0 ? compute_tail_probability(count + 1, expected) : 0);
    }
    const bool is_strand_specific =
        wrong->count[STRAND_FORWARD] == 0 || wrong->count[STRAND_REVERSE] == 0;
    return likelihood
           * (is_strand_specific && get_support_count(wrong) >= MIN_ALLELE_READS
                  ? STRAND_SPECIFIC_FACTOR
                  : 1);
}

float compute_quality_ratio(const ErrorModel *model, const Support *support, const Support *other,
                            bool is_gap)
{
    const float high_count = (float)support->by_confidence[CONFIDENCE_HIGH];
    const float low_count = (float)support->by_confidence[CONFIDENCE_LOW];
    if (high_count + low_count == 0)
        return 1;
    /* The fraction of correct bases that are confident, at this site. */
    const float other_high = (float)other->by_confidence[CONFIDENCE_HIGH];
    const float fraction =
        (other_high + PRIOR_COUNT * model->confident_fraction)
        / (other_high + (float)other->by_confidence[CONFIDENCE_LOW] + PRIOR_COUNT);
    float ratio = RECURRENT_ERROR_WEIGHTS[0];
    for (size_t i = 1; i < ARRAY_LENGTH(RECURRENT_ERROR_WEIGHTS); i++) {
        const float rate_ratio = powf(model->confident_rate_ratio[is_gap], (float)i / 2);
        const float log_ratio =
            high_count * logf(rate_ratio)
            - (high_count + low_count) * logf(fraction * rate_ratio + 1 - fraction);
        ratio += RECURRENT_ERROR_WEIGHTS[i] * expf(CLAMP(log_ratio, -20, 20));
    }
    return ratio / (1 + ratio * LOW_QUALITY_VARIANT_FRACTION);
}

/* Returns `support` with its reads divided equally between the strands. */
static Support balance_strands(Support support)
{
    const uint32_t count = get_support_count(&support);
    const float mean_rate =
        (support.relative_rate_sum[0] + support.relative_rate_sum[1]) / (float)MAX(count, 1);
    for (Strand strand = STRAND_FORWARD; strand <= STRAND_REVERSE; strand++) {
        support.count[strand] = (count + strand) / 2;
        support.relative_rate_sum[strand] = mean_rate * (float)support.count[strand];
    }
    return support;
}

/* A variant's allele fraction is uniform, and its reads are on random strands. */
float compute_variant_log_odds(const ErrorModel *model, const Support *a, const Support *b,
                               Miscall miscall)
{
    const Support x = model->is_single_stranded ? balance_strands(*a) : *a;
    const Support y = model->is_single_stranded ? balance_strands(*b) : *b;
    const float variant = compute_log_binomial(x.count[STRAND_FORWARD], y.count[STRAND_FORWARD])
                          + compute_log_binomial(x.count[STRAND_REVERSE], y.count[STRAND_REVERSE])
                          - compute_log_binomial(get_support_count(a), get_support_count(b))
                          - logf((float)(get_support_count(a) + get_support_count(b) + 1));
    const double error = compute_error_likelihood(&x, &y, miscall.rates[0])
                             * compute_quality_ratio(model, a, b, miscall.is_gap)
                         + compute_error_likelihood(&y, &x, miscall.rates[1])
                               * compute_quality_ratio(model, b, a, miscall.is_gap);
    return variant - (float)log(error);
}

float compute_alt_probability(const Support *major, const Support *alt, float error_rate)
{
    double odds = 1;
    for (Strand strand = STRAND_FORWARD; strand <= STRAND_REVERSE; strand++)
        odds *= compute_tail_probability(major->count[strand],
                                         compute_expected_errors(major, alt, strand, error_rate))
                / compute_tail_probability(alt->count[strand],
                                           compute_expected_errors(alt, major, strand, error_rate));
    return (float)(odds / (1 + odds));
}
