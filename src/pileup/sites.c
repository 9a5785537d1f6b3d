#include "pileup/sites.h"

#include <math.h>

/* ---- Site boundaries */

/* Sites this close are merged, because two nearby errors have several equivalent alignments. */
constexpr uint32_t MIN_MERGE_DISTANCE = 2;
/* A long site is a low-quality interval or a long gap, whose alignment varies between rows. Its
 * merge distance grows by 1 per this many bases, up to MAX_EXTRA_MERGE_DISTANCE. */
constexpr uint32_t BASES_PER_MERGE_STEP = 4;
constexpr float MAX_EXTRA_MERGE_DISTANCE = 16;
/* The extra distance is also at most this fraction of the mean distance between errors; otherwise
 * the errors of noisy reads would merge all sites. */
constexpr float MAX_MERGE_ERRORS = 0.15F;
/* The long gaps of unrelated R10 reads cover a position in about this percentage of the rows. */
constexpr int32_t LONG_GAP_PERCENT = 1;
/* The query may be wrong, or its quality low, where this fraction of the otherwise error-free rows
 * differ from it. */
constexpr float CORE_FRACTION = 0.25F;
/* A site extends over positions at which this percentage of the rows differ, and at least
 * EDGE_BACKGROUND_FACTOR times as many as errors explain. */
constexpr float EDGE_PERCENT = 12;
constexpr float EDGE_BACKGROUND_FACTOR = 2.5F;
/* The mean number of positions that one error marks. */
constexpr float MARKS_PER_ERROR = 3.5F;
/* Reads slip in tandem repeats with units up to this length. */
constexpr uint32_t MAX_SLIPPAGE_UNIT = 4;
/* A repeat lets a gap of one unit shift by at least the unit length plus this. */
constexpr uint32_t MIN_EXTRA_SHIFT = 2;

static void mark_rows(Sites *sites, const Pileup *pileup, MarkFilter filter, int32_t core_percent,
                      int32_t edge_percent)
{
    static MarkDifferencesKernel *const mark_kernels[SIMD_COUNT] = {
        SIMD_VARIANTS(mark_differences)};
    static MarkThresholdKernel *const threshold_kernels[SIMD_COUNT] = {
        SIMD_VARIANTS(apply_mark_thresholds)};
    memset(sites->mark_deltas.items, 0, sites->mark_deltas.count * sizeof(int32_t));
    for (size_t i = 0; i < pileup->rows.count; i++) {
        if (is_voting_row(&pileup->rows.items[i]))
            mark_kernels[pileup->simd](pileup, &pileup->rows.items[i], filter,
                                       sites->mark_deltas.items);
    }
    threshold_kernels[pileup->simd](pileup, core_percent, edge_percent, sites);
}

/* Clears sites->cores and sites->edges, then sets them for the possible variants. */
static void mark_variants(Sites *sites, const Pileup *pileup, const ErrorModel *model,
                          bool has_long_gaps)
{
    vec_resize(&sites->mark_deltas, pileup->depths.count);
    vec_resize(&sites->cores, pileup->depths.count / 64);
    vec_resize(&sites->edges, sites->cores.count);
    memset(sites->cores.items, 0, sites->cores.count * sizeof(uint64_t));
    memset(sites->edges.items, 0, sites->edges.count * sizeof(uint64_t));
    float rates[ERROR_KIND_COUNT];
    get_change_rates(model, rates);
    mark_rows(sites, pileup, (MarkFilter){rates, has_long_gaps},
              has_long_gaps ? LONG_GAP_PERCENT : 0, (int32_t)EDGE_PERCENT);
}

/* Returns the first index from `start` whose bit equals `value`, or an index >= `end` if none. */
static inline uint32_t find_next_bit(const uint64_t *bits, uint32_t start, uint32_t end, bool value)
{
    for (; start < end; start += 64 - start % 64) {
        const uint64_t word = (value ? bits[start / 64] : ~bits[start / 64]) >> start % 64;
        if (word != 0)
            return start + count_trailing_zeros(word);
    }
    return start;
}

/* Returns how far a repeat of period `unit` extends beyond the site boundary `position`. The site
 * may contain a full unit of it, or only one base. */
static uint32_t measure_outer_repeat(const StrandPlanes *query, uint32_t position, uint32_t unit,
                                     bool is_end)
{
    const uint32_t outer_lengths[] = {0, unit - 1};
    uint32_t max_length = 0;
    for (size_t i = 0; i < MIN(unit, ARRAY_LENGTH(outer_lengths)); i++) {
        const uint32_t outer = outer_lengths[i];
        const Span shift =
            get_gap_shift_range(query, is_end ? position - unit + outer : position - outer, unit);
        if (shift.start + shift.end >= unit + MIN_EXTRA_SHIFT)
            max_length = MAX(max_length, outer + (is_end ? shift.end : shift.start));
    }
    return max_length;
}

/* Moves the site boundary `position` outward, past any homopolymer or tandem repeat around it. */
ALWAYS_INLINE uint32_t skip_repeats(const StrandPlanes *query, uint32_t position, bool is_end)
{
    const uint64_t low = load_plane_bits(query->low, (int64_t)position - FLANK_WINDOW);
    const uint64_t high = load_plane_bits(query->high, (int64_t)position - FLANK_WINDOW);
    uint32_t distance = 0;
#pragma GCC unroll 4
    for (uint32_t unit = 1; unit <= MAX_SLIPPAGE_UNIT; unit++) {
        if (unit > position || position + unit > query->length)
            break;
        /* A fast filter: a repeat needs consecutive matches at period `unit` near `position`. */
        uint64_t matches = ~((low ^ low >> unit) | (high ^ high >> unit));
#pragma GCC unroll 8
        for (uint32_t length = 1; length < unit + MIN_EXTRA_SHIFT; length++)
            matches &= matches >> 1;
        const uint32_t first = FLANK_WINDOW - 2 * unit - MIN_EXTRA_SHIFT;
        if ((matches >> first & make_low_mask(FLANK_WINDOW + 1 - first)) != 0) {
            const uint32_t length = measure_outer_repeat(query, position, unit, is_end);
            distance = MAX(distance, length);
        }
    }
    return is_end ? MIN(position + distance, query->length) : position - MIN(distance, position);
}

static uint32_t get_merge_distance(Span site, uint32_t max_extra)
{
    return MIN_MERGE_DISTANCE + MIN(get_span_length(site) / BASES_PER_MERGE_STEP, max_extra);
}

/* Extends `site` over the `edges` within its merge distance and over repeats: to the right until it
 * stops growing, then to the left as far as `min_start`. */
static Span extend_site(const uint64_t *edges, const StrandPlanes *query, uint32_t max_extra,
                        Span site, uint32_t min_start)
{
    for (uint32_t repeat_end = 0;;) {
        const uint32_t search_end = site.end + get_merge_distance(site, max_extra) + 1;
        const uint32_t limit = MIN(search_end, query->length);
        const uint32_t edge = find_next_bit(edges, site.end, limit, true);
        if (edge < limit)
            site.end = find_next_bit(edges, edge, query->length, false);
        else if (search_end <= query->length && site.end != repeat_end)
            repeat_end = site.end = skip_repeats(query, site.end, true);
        else
            break;
    }
    for (uint32_t position = site.start;
         position > min_start + 1 && position + get_merge_distance(site, max_extra) >= site.start;
         position--)
        site.start = get_bit((const uint8_t *)edges, position - 1) ? position - 1 : site.start;
    const uint32_t start = skip_repeats(query, site.start, false);
    return (Span){MAX(start, min_start), site.end};
}

static void list_sites(Sites *sites, const Pileup *pileup, const ErrorModel *model)
{
    const StrandPlanes query = get_strand_planes(&pileup->query, STRAND_FORWARD);
    const uint32_t max_extra =
        (uint32_t)MIN(MAX_MERGE_ERRORS / model->per_base, MAX_EXTRA_MERGE_DISTANCE);

    sites->spans.count = 0;
    for (uint32_t end = 0;; end = vec_last(&sites->spans).end) {
        const uint32_t core = find_next_bit(sites->cores.items, end, query.length, true);
        if (core >= query.length)
            return;
        const uint32_t core_end = find_next_bit(sites->cores.items, core, query.length, false);
        vec_push(&sites->spans,
                 extend_site(sites->edges.items, &query, max_extra, (Span){core, core_end}, end));
    }
}

void find_variant_sites(Sites *sites, const Pileup *pileup, const ErrorModel *model)
{
    mark_variants(sites, pileup, model, true);
    list_sites(sites, pileup, model);
}

void find_consensus_sites(Sites *sites, const Pileup *pileup, const ErrorModel *model,
                          const SpanList *long_variants)
{
    mark_variants(sites, pileup, model, false);
    const float background = 100 * (1 - expf(-MARKS_PER_ERROR * model->per_base));
    const float core_percent = background + (100 - background) * CORE_FRACTION;
    mark_rows(sites, pileup, (MarkFilter){}, (int32_t)core_percent,
              (int32_t)CLAMP(EDGE_BACKGROUND_FACTOR * background, EDGE_PERCENT, core_percent));
    for (size_t i = 0; i < long_variants->count; i++) {
        for (uint32_t k = long_variants->items[i].start; k < long_variants->items[i].end; k++) {
            set_bit((uint8_t *)sites->cores.items, k, true);
            set_bit((uint8_t *)sites->edges.items, k, true);
        }
    }
    list_sites(sites, pileup, model);
}

void free_sites(Sites *sites)
{
    vecs_free(&sites->spans, &sites->mark_deltas, &sites->cores, &sites->edges);
}

/* ---- Alleles */

/* Below this depth, the rows of other haplotypes take part in the consensus. */
constexpr int32_t LOW_DEPTH = 12;

void rewind_site(Site *site)
{
    site->cursors.count = site->next_row = site->min_row_end = 0;
}

/* Adds cursors for the rows that have started, and removes those that end before the site does. The
 * first cursor is the query's. */
static void update_cursors(Site *site, const Pileup *pileup)
{
    const PileupRow *rows = pileup->rows.items;
    if (site->cursors.count == 0)
        vec_push(&site->cursors, (RowCursor){(uint32_t)pileup->rows.count,
                                             pileup->query_row.differences.start, false});
    for (;
         site->next_row < pileup->rows.count && rows[site->next_row].span.start <= site->span.start;
         site->next_row++) {
        const PileupRow *row = &rows[site->next_row];
        vec_push(&site->cursors, (RowCursor){site->next_row, row->differences.start,
                                             row->phase_call == PHASE_DIFFERENT});
        site->min_row_end = MIN(site->min_row_end, row->span.end);
    }
    if (site->min_row_end >= site->span.end)
        return;
    site->min_row_end = UINT32_MAX;
    for (size_t i = site->cursors.count; i-- > 1;) {
        const uint32_t end = rows[site->cursors.items[i].row_index].span.end;
        if (end < site->span.end)
            site->cursors.items[i] = site->cursors.items[--site->cursors.count];
        else
            site->min_row_end = MIN(site->min_row_end, end);
    }
}

static DnaSlice get_observed_bases(const Pileup *pileup, const Observation *observation)
{
    const PileupRow *row = get_row(pileup, observation->row_index);
    return (DnaSlice){&row->read.bases, row->strand, observation->offset, observation->length};
}

/* The key of a short allele has a set bit in its low half, so it never equals one of these. */
static uint64_t get_ambiguous_key(size_t observation_index)
{
    return (uint64_t)observation_index << 32;
}

/* Gives each observation that contains N a key of its own, and so an allele of its own. */
static void mark_ambiguous_observations(Site *site, const Pileup *pileup)
{
    for (size_t i = 0; i < site->observations.count; i++) {
        const DnaSlice bases = get_observed_bases(pileup, &site->observations.items[i]);
        for (uint32_t start = 0; bases.dna->has_ambiguous && start < bases.length; start += 64) {
            if ((load_slice_word(&bases, start).ambiguous & make_low_mask(bases.length - start))
                != 0)
                site->observations.items[i].key = get_ambiguous_key(i);
        }
    }
}

/* Sets each `allele_index`, and lists the first observation of each allele. A hash table slot holds
 * 1 + the index of the first observation of a key, or 0. To avoid an unpredictable branch, each
 * observation gets the next free allele index, then copies that of the first with its key. */
static void index_alleles(Site *site)
{
    const uint32_t count = (uint32_t)site->observations.count;
    const uint32_t slot_count = 2U << get_bit_width(count);
    vec_reserve(&site->slots, slot_count);
    vec_reserve(&site->first_observations, count);
    uint32_t *slots = memset(site->slots.items, 0, slot_count * sizeof *slots);
    uint32_t *first_observations = site->first_observations.items;
    Observation *observations = site->observations.items;
    uint32_t allele_count = 0;
    for (uint32_t i = 0; i < count; i++) {
        const uint64_t key = observations[i].key;
        uint32_t slot =
            reduce_hash((uint32_t)(key * UINT64_C(0x9e3779b97f4a7c15) >> 32), slot_count);
        uint32_t first;
        for (;; slot = (slot + 1) & (slot_count - 1)) {
            first = MIN(slots[slot] - 1, i); /* an empty slot gives i */
            if (observations[first].key == key)
                break;
        }
        slots[slot] = first + 1;
        first_observations[allele_count] = i;
        observations[i].allele_index = allele_count;
        observations[i].allele_index = observations[first].allele_index;
        allele_count += first == i;
    }
    site->first_observations.count = allele_count;
}

/* A confidence bit covers two neighbours on each side, so those of a site's ends are skipped. */
static Confidence get_confidence(const PileupRow *row, const Observation *observation)
{
    if (row->read.confidence == nullptr)
        return CONFIDENCE_UNKNOWN;
    const uint32_t margin = MIN(observation->length / 2, 2);
    const uint32_t start = MIN(observation->offset + margin, row->read.bases.length - 1);
    const uint32_t length = MAX(observation->length - 2 * margin, 1);
    const uint32_t count = count_confident_bases(row, (Span){start, start + length});
    return length - count <= length / 8 ? CONFIDENCE_HIGH : CONFIDENCE_LOW;
}

static void count_allele_support(Site *site, const Pileup *pileup)
{
    vec_resize(&site->alleles, site->first_observations.count);
    Observation *observations = site->observations.items;
    for (size_t i = 0; i < site->alleles.count; i++)
        site->alleles.items[i] = (Allele){
            .bases = get_observed_bases(pileup, &observations[site->first_observations.items[i]])};
    for (size_t i = 0; i < site->observations.count; i++) {
        const PileupRow *row = get_row(pileup, observations[i].row_index);
        Allele *allele = &site->alleles.items[observations[i].allele_index];
        observations[i].confidence = get_confidence(row, &observations[i]);
        if (row->is_duplicate || observations[i].key == get_ambiguous_key(i))
            continue;
        allele->is_confirmed |= row->phase_call == PHASE_SAME;
        if (row->phase_call == PHASE_DIFFERENT)
            allele->other_haplotype_count++;
        else
            add_supporting_row(&allele->support, row, observations[i].confidence);
    }
}

void load_site(Site *site, const Pileup *pileup, Span span)
{
    static ObservationKernel *const kernels[SIMD_COUNT] = {SIMD_VARIANTS(load_observations)};
    site->span = span;
    update_cursors(site, pileup);
    vec_reserve(&site->observations, site->cursors.count);
    site->observations.count = kernels[pileup->simd](
        pileup, site, pileup->depths.items[span.start] < LOW_DEPTH, site->observations.items);
    if (pileup->has_ambiguous)
        mark_ambiguous_observations(site, pileup);
    index_alleles(site);
    count_allele_support(site, pileup);
}

void free_site(Site *site)
{
    vecs_free(&site->alleles, &site->observations, &site->cursors, &site->slots,
              &site->first_observations);
}
