/* Loads the truth and the PAF files of a comparison, and writes their differences. */
#include "compare/comparison.h"

#include "io/records.h"
#include "io/source.h"

typedef struct {
    Comparison *comparison;
    PafFile file;
} PafLoader;

typedef struct {
    const Comparison *comparison;
    PafFile file;
    Output *output;
    ByteBuffer text;
} DifferenceWriter;

/* Sets `id` to that of the read `side` of the file `path`, and adds the read if it is new. Fails if
 * it had another length before. */
static bool register_compared_read(Comparison *comparison, const PafSide *side, const char *path,
                                   uint32_t *id, Error *error)
{
    if (!intern_name(&comparison->names, side->name, id, error))
        return false;
    if (*id == comparison->reads.count)
        vec_push(&comparison->reads, ((ComparedRead){.length = side->length, .path = path}));
    const ComparedRead *read = &comparison->reads.items[*id];
    return read->length == side->length
           || fail(error, "read %.*s has two lengths: %u here, and %u earlier in %s",
                   get_display_length(side->name), side->name.start, side->length, read->length,
                   get_input_label(read->path));
}

/* A confident mapping, as docs/compare.md defines it. */
constexpr uint32_t MIN_MAPPING_QUALITY = 10;
constexpr uint64_t MIN_COVERED_PERCENT = 90;

typedef struct {
    Comparison *comparison;
    NameSet contigs, haplotypes;
} TruthLoader;

static bool is_same_locus(const TrueMapping *a, const TrueMapping *b)
{
    return a->contig == b->contig && a->is_reverse == b->is_reverse
           && a->contig_span.start == b->contig_span.start
           && a->contig_span.end == b->contig_span.end;
}

static bool add_mapping(void *context, const PafRecord *record, StringView, Error *error)
{
    TruthLoader *loader = context;
    Comparison *comparison = loader->comparison;
    uint32_t read;
    if (!register_compared_read(comparison, &record->query, comparison->truth_path, &read, error))
        return false;
    if (record->is_unmapped || record->is_secondary || record->mapping_quality < MIN_MAPPING_QUALITY
        || 100 * (uint64_t)get_span_length(record->query.span)
               < MIN_COVERED_PERCENT * record->query.length)
        return true;
    TrueMapping mapping = {0, record->target.span, record->query.span,
                           record->strand == STRAND_REVERSE, .count = 1};
    if (!intern_name(&loader->contigs, record->target.name, &mapping.contig, error))
        return false;
    TrueMapping *stored = &comparison->reads.items[read].mapping;
    if (stored->count == 0)
        *stored = mapping;
    else if (!is_same_locus(stored, &mapping))
        stored->count = 2;
    return true;
}

static bool is_field_separator(char byte)
{
    return byte == ' ' || byte == '\t';
}

/* Removes the first whitespace-separated field from `text`, and returns it. */
static StringView pop_field(StringView *text)
{
    size_t start = 0;
    while (start < text->length && is_field_separator(text->start[start]))
        start++;
    size_t end = start;
    while (end < text->length && !is_field_separator(text->start[end]))
        end++;
    const StringView field = {text->start + start, end - start};
    *text = (StringView){text->start + end, text->length - end};
    return field;
}

/* Skips unknown reads, and the label "none" that WhatsHap gives to unphased reads. */
static bool parse_haplotype_line(TruthLoader *loader, StringView line, Error *error)
{
    const StringView name = pop_field(&line);
    const StringView label = pop_field(&line);
    uint32_t read;
    uint32_t label_id;
    if (name.length == 0 || name.start[0] == '#' || are_views_equal(label, make_view("none")))
        return true;
    if (label.length == 0)
        return fail(error, "expected a read name, a tab and a haplotype");
    if (!find_name_id(&loader->comparison->names, name, &read))
        return true;
    if (!intern_name(&loader->haplotypes, label, &label_id, error))
        return false;
    uint32_t *haplotype = &loader->comparison->reads.items[read].haplotype;
    if (*haplotype != 0 && *haplotype != label_id + 1)
        return fail(error, "an earlier line gives %.*s another haplotype", get_display_length(name),
                    name.start);
    *haplotype = label_id + 1;
    return true;
}

static bool add_haplotypes(void *context, RecordBatch *batch, Error *error)
{
    for (size_t i = 0; i < batch->records.count; i++) {
        const Record *record = &batch->records.items[i];
        if (!parse_haplotype_line(context, (StringView){record->chars, record->length}, error))
            return fail_in_record(batch, i, error);
    }
    return true;
}

/* Reads `truth_path`, and `haplotypes_path` if it is set. */
static bool read_truth(Comparison *comparison, const Runtime *runtime, Error *error)
{
    TruthLoader loader = {.comparison = comparison};
    bool ok =
        read_paf(runtime, comparison->truth_path, (PafSink){add_mapping, &loader, true}, error);
    const char *path = comparison->haplotypes_path;
    if (ok && path != nullptr) {
        const RecordSink sink = {.commit = add_haplotypes, .context = &loader};
        ok = read_records(runtime, path, SYNTAX_LINES, sink, error)
             && (get_name_count(&loader.haplotypes) > 0
                 || fail(error,
                         "%s: it names none of the reads of --truth; each line must have a read "
                         "name, a tab and a haplotype",
                         get_input_label(path)));
    }
    free_name_set(&loader.contigs);
    free_name_set(&loader.haplotypes);
    return ok;
}

/* The distance between one end of `span` and that of the mapped part of the read. */
static uint32_t get_end_error(const TrueMapping *mapping, Span span, bool is_left)
{
    return is_left != mapping->is_reverse ? get_abs_difference(span.start, mapping->read_span.start)
                                          : get_abs_difference(span.end, mapping->read_span.end);
}

TruthMatch match_true_overlap(const TrueMapping *query, const TrueMapping *target,
                              const PafRecord *record)
{
    const uint32_t length = get_true_overlap_length(query, target);
    if (length == 0
        || (record->strand == STRAND_REVERSE) != (query->is_reverse != target->is_reverse)
        || 2 * (uint64_t)get_span_length(record->query.span) < length)
        return (TruthMatch){};
    /* Each end of a true overlap is the end of one of its reads, so its position there is known. */
    return (TruthMatch){.is_found = true,
                        .left_error = query->contig_span.start > target->contig_span.start
                                          ? get_end_error(query, record->query.span, true)
                                          : get_end_error(target, record->target.span, true),
                        .right_error = query->contig_span.end < target->contig_span.end
                                           ? get_end_error(query, record->query.span, false)
                                           : get_end_error(target, record->target.span, false)};
}

/* Keeps the match of `record` if it has the smallest end errors of its pair in `file` so far. */
static void update_truth_match(Comparison *comparison, PafFile file, size_t pair,
                               const uint32_t reads[2], const PafRecord *record)
{
    while (comparison->matches[file].count <= pair)
        vec_push(&comparison->matches[file], (TruthMatch){});
    const TrueMapping *query = get_true_mapping(comparison, reads[0]);
    const TrueMapping *target = get_true_mapping(comparison, reads[1]);
    if (query == nullptr || target == nullptr)
        return;
    const TruthMatch match = match_true_overlap(query, target, record);
    TruthMatch *best = &comparison->matches[file].items[pair];
    const bool is_closer = (uint64_t)match.left_error + match.right_error
                           <= (uint64_t)best->left_error + best->right_error;
    if (match.is_found && (!best->is_found || is_closer))
        *best = match;
}

static bool add_record(void *context, const PafRecord *record, StringView, Error *error)
{
    Comparison *comparison = ((const PafLoader *)context)->comparison;
    const PafFile file = ((const PafLoader *)context)->file;
    const char *path = comparison->paths[file];
    uint32_t reads[2];
    if (!register_compared_read(comparison, &record->query, path, &reads[0], error))
        return false;
    if (record->is_unmapped)
        return true;
    if (!register_compared_read(comparison, &record->target, path, &reads[1], error))
        return false;
    comparison->record_counts[file]++;
    if (reads[0] == reads[1]) {
        comparison->self_record_counts[file]++;
        return true;
    }
    size_t pair;
    if (!insert_paf_pair(&comparison->table, reads[0], reads[1], &pair, error))
        return false;
    const bool is_swapped = reads[0] > reads[1];
    const float divergence = MIN(record->divergence, 1) * DIVERGENCE_UNIT + 0.5F;
    const PairOverlap overlap = {.spans = {is_swapped ? record->target.span : record->query.span,
                                           is_swapped ? record->query.span : record->target.span},
                                 .divergence =
                                     record->divergence < 0 ? NO_DIVERGENCE : (uint16_t)divergence,
                                 .is_present = true,
                                 .is_reverse = record->strand == STRAND_REVERSE};
    keep_longer_overlap(&comparison->table.pairs.items[pair].overlaps[file], &overlap);
    if (comparison->truth_path != nullptr)
        update_truth_match(comparison, file, pair, reads, record);
    return true;
}

bool read_comparison(Comparison *comparison, const Runtime *runtime, Error *error)
{
    if (comparison->truth_path != nullptr && !read_truth(comparison, runtime, error))
        return false;
    for (PafFile file = FILE_A; file < PAF_FILE_COUNT && comparison->paths[file] != nullptr;
         file++) {
        PafLoader loader = {comparison, file};
        if (!read_paf(runtime, comparison->paths[file], (PafSink){add_record, &loader, false},
                      error))
            return false;
    }
    return true;
}

void free_comparison(Comparison *comparison)
{
    free_name_set(&comparison->names);
    free_pair_table(&comparison->table);
    vecs_free(&comparison->reads, &comparison->matches[FILE_A], &comparison->matches[FILE_B]);
}

static bool write_if_different(void *context, const PafRecord *record, StringView text,
                               Error *error)
{
    static const char *const tag_values[] = {"only", "strand", "ends"};
    DifferenceWriter *writer = context;
    const NameSet *names = &writer->comparison->names;
    if (record->is_unmapped || are_views_equal(record->query.name, record->target.name))
        return true;
    uint32_t query;
    uint32_t target;
    const bool are_known = find_name_id(names, record->query.name, &query)
                           && find_name_id(names, record->target.name, &target);
    const PafPair *pair =
        are_known ? find_paf_pair(&writer->comparison->table, query, target) : nullptr;
    if (pair == nullptr)
        return fail(error, "the file has changed since it was first read");
    const Agreement agreement = classify_agreement(pair);
    if (agreement == AGREEMENT_FULL)
        return true;
    while (text.start[text.length - 1] == '\t' || text.start[text.length - 1] == ' ')
        text.length--;
    vec_append(&writer->text, text.start, text.length);
    append_format(&writer->text, "\tfi:A:%c\tdf:Z:%s\n", "AB"[writer->file], tag_values[agreement]);
    return writer->text.count < MIB || flush_to_output(writer->output, &writer->text, error);
}

bool write_differences(const Comparison *comparison, const Runtime *runtime, Output *output,
                       Error *error)
{
    DifferenceWriter writer = {.comparison = comparison, .output = output};
    const PafSink sink = {write_if_different, &writer, false};
    bool ok = true;
    for (; ok && writer.file < PAF_FILE_COUNT; writer.file++)
        ok = read_paf(runtime, comparison->paths[writer.file], sink, error);
    ok = ok && flush_to_output(output, &writer.text, error);
    vec_free(&writer.text);
    return ok;
}
