/* Encodes patches, and applies the corrections of several templates to one read. */
#include "pileup/correct.h"

/* ---- Encoding: the quality spans, then the patches in forward-strand order, as varints */

/* A patch's two lengths and its edit count share one byte if each is below this. */
constexpr uint32_t SHORT_PATCH_LIMIT = 4;
constexpr uint32_t LONG_PATCH_CODE = SHORT_PATCH_LIMIT * SHORT_PATCH_LIMIT * SHORT_PATCH_LIMIT;

static inline void append_varint(ByteBuffer *bytes, uint32_t value)
{
    vec_reserve_more(bytes, VARINT_PADDING);
    bytes->count = (size_t)(write_varint(bytes->items + bytes->count, value) - bytes->items);
}

void encode_patches(const Corrector *corrector, const PileupRow *row, ByteBuffer *bytes)
{
    const bool is_reverse = row->strand == STRAND_REVERSE;
    append_varint(bytes, (uint32_t)corrector->row_qualities.count);
    for (size_t i = 0; i < corrector->row_qualities.count; i++) {
        const Span span = orient_row_span(row, corrector->row_qualities.items[i].span);
        append_varint(bytes, span.start);
        append_varint(bytes, get_span_length(span));
        append_varint(bytes, corrector->row_qualities.items[i].quality);
    }
    const size_t count = corrector->row_patches.count;
    uint32_t previous_end = 0;
    for (size_t i = 0; i < count; i++) {
        const Patch *patch = &corrector->row_patches.items[is_reverse ? count - 1 - i : i];
        const Span span = orient_row_span(row, patch->span);
        const uint32_t fields[] = {get_span_length(span), get_span_length(patch->chars),
                                   patch->edit_count};
        const bool is_short = (fields[0] | fields[1] | fields[2]) < SHORT_PATCH_LIMIT;
        append_varint(bytes, span.start - previous_end);
        append_varint(
            bytes, is_short
                       ? fields[0] + SHORT_PATCH_LIMIT * (fields[1] + SHORT_PATCH_LIMIT * fields[2])
                       : LONG_PATCH_CODE);
        for (size_t k = 0; !is_short && k < ARRAY_LENGTH(fields); k++)
            append_varint(bytes, fields[k]);
        const char *chars = corrector->chars.items;
        for (uint32_t k = 0; k < fields[1]; k++)
            vec_push(bytes, is_reverse ? complement_base(chars[patch->chars.end - 1 - k])
                                       : chars[patch->chars.start + k]);
        previous_end = span.end;
    }
}

/* Appends the quality spans and the patches of `correction` to those of `read`. */
static void decode_patches(CorrectedRead *read, const CorrectionView *correction)
{
    /* The replacements stay where they are, in a padded copy of the encoded bytes. */
    const size_t size = correction->header.patch_size;
    vec_reserve_more(&read->chars, size + VARINT_PADDING);
    const char *bytes = memcpy(read->chars.items + read->chars.count, correction->patches, size);
    read->chars.count += size;
    memset(read->chars.items + read->chars.count, 0, VARINT_PADDING);
    for (uint32_t count = read_varint(&bytes); count > 0; count--) {
        const uint32_t start = read_varint(&bytes);
        const uint32_t end = start + read_varint(&bytes);
        vec_push(&read->qualities, (QualitySpan){{start, end}, read_varint(&bytes)});
    }
    for (uint32_t end = 0; bytes < read->chars.items + read->chars.count;) {
        const uint32_t start = end + read_varint(&bytes);
        const uint32_t code = read_varint(&bytes);
        uint32_t fields[] = {code % SHORT_PATCH_LIMIT, code / SHORT_PATCH_LIMIT % SHORT_PATCH_LIMIT,
                             code / SHORT_PATCH_LIMIT / SHORT_PATCH_LIMIT};
        for (size_t k = 0; code == LONG_PATCH_CODE && k < ARRAY_LENGTH(fields); k++)
            fields[k] = read_varint(&bytes);
        const uint32_t first_char = (uint32_t)(bytes - read->chars.items);
        end = start + fields[0];
        vec_push(&read->patches,
                 (Patch){{start, end}, {first_char, first_char + fields[1]}, fields[2]});
        bytes += fields[1];
    }
}

/* ---- Selection */

/* Two corrections are joined at most this far inside the better one, where its template has full
 * depth, and within JOIN_RADIUS of that point. */
constexpr uint32_t MAX_JOIN_DISTANCE = 1000;
constexpr uint32_t JOIN_RADIUS = 128;

/* A longer alignment has more evidence of its haplotype. Of two whose ends differ by a few bases,
 * this penalty selects the one with fewer edits. */
constexpr int64_t CORRECTION_EDIT_COST = 8;

static int64_t score_correction(const Correction *correction)
{
    return (int64_t)get_span_length(correction->span) + get_span_length(correction->supported)
           - CORRECTION_EDIT_COST * correction->edit_count;
}

static int compare_scores(const void *first, const void *second)
{
    const Correction *a = &((const CorrectionView *)first)->header;
    const Correction *b = &((const CorrectionView *)second)->header;
    const int order = COMPARE(score_correction(b), score_correction(a));
    return order != 0 ? order : memcmp(a, b, sizeof *a);
}

static int compare_starts(const void *first, const void *second)
{
    const Span a = ((const CorrectionView *)first)->header.span;
    const Span b = ((const CorrectionView *)second)->header.span;
    return a.start != b.start ? COMPARE(a.start, b.start) : COMPARE(b.end, a.end);
}

/* Moves to the front, sorted by start and by end, each correction that covers bases or a junction
 * that no better one does. Returns their number. */
static size_t select_corrections(CorrectedRead *read, CorrectionView *corrections, size_t count)
{
    qsort(corrections, count, sizeof *corrections, compare_scores);
    read->template_read = corrections[0].header.template_read;
    vec_resize(&read->is_covered, read->bases.length);
    uint8_t *is_covered = memset(read->is_covered.items, 0, read->bases.length);
    size_t selected_count = 0;
    for (size_t i = 0; i < count; i++) {
        const Span span = corrections[i].header.span;
        const uint32_t length = get_span_length(span);
        const uint32_t margin = MIN(JUNCTION_MARGIN, length / 5);
        if (memchr(is_covered + span.start + 2 * margin, 0, length - 4 * margin) == nullptr)
            continue;
        memset(is_covered + span.start + margin, 1, length - 2 * margin);
        corrections[selected_count++] = corrections[i];
    }
    qsort(corrections, selected_count, sizeof *corrections, compare_starts);
    count = 0;
    for (size_t i = 0; i < selected_count; i++) {
        if (count == 0 || corrections[i].header.span.end > corrections[count - 1].header.span.end)
            corrections[count++] = corrections[i];
    }
    return count;
}

/* Returns the position in `overlap` at which to switch from correction `left` to `right`. It is far
 * from all patches, since two templates may put the same edit at different positions of a repeat.
 */
static uint32_t find_join(const CorrectedRead *read, size_t first_patch, Span overlap,
                          bool is_left_better)
{
    const uint32_t distance = MIN(get_span_length(overlap) / 2, MAX_JOIN_DISTANCE);
    const uint32_t center = is_left_better ? overlap.end - distance : overlap.start + distance;
    const uint32_t radius = MIN(distance / 2, JOIN_RADIUS);
    const uint32_t start = center - radius;
    bool is_patched[2 * JOIN_RADIUS + 1] = {};
    for (size_t i = first_patch; i < read->patches.count; i++) {
        const Span span = read->patches.items[i].span;
        for (uint32_t k = MAX(span.start, start); k <= MIN(span.end, center + radius); k++)
            is_patched[k - start] = true;
    }
    uint32_t join = center;
    for (uint32_t i = 0, length = 0, max_length = 0; i <= 2 * radius; i++) {
        length = is_patched[i] ? 0 : length + 1;
        join = length > max_length ? start + i - length / 2 : join;
        max_length = MAX(length, max_length);
    }
    return join;
}

/* Sets `patches` and `qualities`, from each of the selected corrections in its own range. */
static void join_corrections(CorrectedRead *read, const CorrectionView *corrections, size_t count)
{
    Span patches = {}; /* indices of the previous correction's */
    Span qualities = {};
    uint32_t join = 0;
    for (size_t i = 0; i < count; i++) {
        decode_patches(read, &corrections[i]);
        const Correction *right = &corrections[i].header;
        const Correction *left = &corrections[i - (i > 0)].header;
        if (i > 0 && right->span.start < left->span.end) {
            join =
                find_join(read, patches.start, (Span){MAX(right->span.start, join), left->span.end},
                          score_correction(left) > score_correction(right));
            size_t kept_count = patches.start;
            size_t left_end = kept_count;
            for (size_t k = patches.start; k < read->patches.count; k++) {
                const Patch patch = read->patches.items[k];
                if (k < patches.end ? patch.span.end < join : patch.span.start >= join)
                    read->patches.items[kept_count++] = patch;
                left_end = k < patches.end ? kept_count : left_end;
            }
            read->patches.count = kept_count;
            patches.end = (uint32_t)left_end;
            for (size_t k = qualities.start; k < read->qualities.count; k++) {
                Span *span = &read->qualities.items[k].span;
                *span = k < qualities.end ? (Span){MIN(span->start, join), MIN(span->end, join)}
                                          : (Span){MAX(span->start, join), MAX(span->end, join)};
            }
        }
        patches = (Span){patches.end, (uint32_t)read->patches.count};
        qualities = (Span){qualities.end, (uint32_t)read->qualities.count};
    }
}

/* A fragment is a series of corrections that overlap. Its ends of depth 1 are trimmed, unless that
 * would remove half of it. */
static void find_fragments(CorrectedRead *read, const CorrectionView *corrections, size_t count)
{
    uint32_t covered_end = 0;
    for (size_t i = 0; i < count;) {
        Span span = corrections[i].header.span;
        Span supported = {UINT32_MAX, 0};
        do {
            const Correction *correction = &corrections[i++].header;
            span.end = correction->span.end;
            if (get_span_length(correction->supported) > 0)
                supported = (Span){MIN(supported.start, correction->supported.start),
                                   MAX(supported.end, correction->supported.end)};
        } while (i < count && corrections[i].header.span.start + 2 * JUNCTION_MARGIN <= span.end);
        if (covered_end < span.start)
            vec_push(&read->uncovered, (Span){covered_end, span.start});
        Span fragment = supported.end > 0 && 2 * get_span_length(supported) > get_span_length(span)
                            ? supported
                            : span;
        fragment.start = MAX(fragment.start, covered_end);
        if (fragment.start + 2 * JUNCTION_MARGIN <= fragment.end)
            vec_push(&read->fragments, fragment);
        covered_end = span.end;
    }
    if (covered_end < read->bases.length)
        vec_push(&read->uncovered, (Span){covered_end, read->bases.length});
}

static int compare_depths(const void *a, const void *b)
{
    return COMPARE(((const CorrectionView *)b)->header.median_depth,
                   ((const CorrectionView *)a)->header.median_depth);
}

void apply_corrections(CorrectedRead *result, SimdTarget simd, Dna read,
                       CorrectionView *corrections, size_t count)
{
    result->simd = simd;
    result->bases = read;
    result->fragments.count = result->uncovered.count = 0;
    result->patches.count = result->qualities.count = result->chars.count = 0;
    result->median_depth = result->kept_allele_count = 0;
    result->is_corrected = count > 0;
    if (count > 0)
        count = select_corrections(result, corrections, count);
    join_corrections(result, corrections, count);
    find_fragments(result, corrections, count);
    if (count > 1)
        qsort(corrections, count, sizeof *corrections, compare_depths);
    uint64_t deeper_length = 0;
    for (size_t i = 0; i < count; i++) {
        const Correction *correction = &corrections[i].header;
        result->kept_allele_count += correction->kept_allele_count;
        deeper_length += get_span_length(correction->span);
        if (2 * deeper_length > read.length)
            result->median_depth = MAX(result->median_depth, correction->median_depth);
    }
}

/* ---- Output */

/* Returns the indices of the patches that lie within `span`. */
static Span find_patches(const CorrectedRead *read, Span span)
{
    const Patch *patches = read->patches.items;
    const size_t first =
        PARTITION_POINT(read->patches.count, i, patches[i].span.start < span.start);
    const size_t end = PARTITION_POINT(read->patches.count, i, patches[i].span.end <= span.end);
    return (Span){(uint32_t)first, (uint32_t)MAX(first, end)};
}

uint32_t count_corrected_edits(const CorrectedRead *read, Span span)
{
    const Span range = find_patches(read, span);
    uint32_t edit_count = 0;
    for (uint32_t i = range.start; i < range.end; i++)
        edit_count += read->patches.items[i].edit_count;
    return edit_count;
}

/* Reserves the output for `span` in `text`, unpacks the input bases behind it, and returns those.
 */
static char *unpack_input(const CorrectedRead *read, Span span, ByteBuffer *text)
{
    const size_t max_output_length = get_span_length(span) + read->chars.count;
    vec_reserve_more(text, max_output_length + get_span_length(span) + UNPACK_PADDING);
    char *input = text->items + text->count + max_output_length;
    unpack_dna(read->simd, &read->bases, STRAND_FORWARD, span, 'N', input);
    return input;
}

/* Appends `input`, which has one byte per base of `span`, with the patches applied. In qualities, a
 * replacement repeats the preceding byte. */
static void append_patched(const CorrectedRead *read, Span span, const char *input, bool is_quality,
                           ByteBuffer *text)
{
    const Span range = find_patches(read, span);
    char *output = text->items + text->count;
    uint32_t start = 0;
    for (uint32_t i = range.start; i < range.end; i++) {
        const Patch *patch = &read->patches.items[i];
        const uint32_t end = patch->span.start - span.start;
        output = write_view(output, (StringView){input + start, end - start});
        for (uint32_t k = patch->chars.start; k < patch->chars.end; k++)
            *output++ = (char)(is_quality ? input[end - (end > 0)] : read->chars.items[k]);
        start = patch->span.end - span.start;
    }
    output = write_view(output, (StringView){input + start, get_span_length(span) - start});
    text->count = (size_t)(output - text->items);
}

void append_corrected_bases(const CorrectedRead *read, Span span, ByteBuffer *text)
{
    char *input = unpack_input(read, span, text);
    for (size_t i = 0; i < read->uncovered.count; i++) {
        const Span uncovered = read->uncovered.items[i];
        for (uint32_t k = MAX(uncovered.start, span.start); k < MIN(uncovered.end, span.end); k++)
            input[k - span.start] += 'a' - 'A';
    }
    append_patched(read, span, input, false, text);
}

/* Lowers the FASTQ `qualities` of the bases `span` to `limit.quality` within `limit.span`. */
static void limit_qualities(char *qualities, Span span, QualitySpan limit)
{
    for (uint32_t k = MAX(limit.span.start, span.start); k < MIN(limit.span.end, span.end); k++)
        qualities[k - span.start] =
            (char)MIN(qualities[k - span.start], (char)('!' + limit.quality));
}

void append_corrected_qualities(const CorrectedRead *read, Span span, float error_rate,
                                ByteBuffer *text)
{
    char *input = unpack_input(read, span, text);
    for (uint32_t i = 0; i < get_span_length(span); i++)
        input[i] = (char)(input[i] == 'N' ? '!' : '!' + MAX_BASE_QUALITY);
    for (size_t i = 0; i < read->uncovered.count; i++)
        limit_qualities(input, span,
                        (QualitySpan){read->uncovered.items[i], convert_to_phred(error_rate)});
    for (size_t i = 0; i < read->qualities.count; i++)
        limit_qualities(input, span, read->qualities.items[i]);
    append_patched(read, span, input, true, text);
}

void free_corrected_read(CorrectedRead *read)
{
    vecs_free(&read->fragments, &read->uncovered, &read->patches, &read->qualities, &read->chars,
              &read->is_covered);
}
