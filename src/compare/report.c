/* The metrics as tables and as JSON. docs/compare.md lists the JSON members. */
#include <math.h>
#include <stdio.h>

#include "compare/metrics.h"
#include "io/json.h"
#include "io/source.h"

/* Sets a cell of the last row; `column` 0 starts a new row. */
PRINTF_LIKE(3) static void set_cell(ReportTable *table, size_t column, const char *format, ...)
{
    table->row_count += column == 0;
    table->column_count = MAX(table->column_count, column + 1);
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(table->cells[table->row_count - 1][column], sizeof **table->cells, format,
                    arguments);
    va_end(arguments);
}

static void set_percent_cell(ReportTable *table, size_t column, double percentage)
{
    set_cell(table, column, isnan(percentage) ? "-" : "%.2f%%", percentage);
}

static void add_count_row(ReportTable *table, const char *label, uint64_t a, uint64_t b)
{
    set_cell(table, 0, "%s", label);
    for (size_t column = 1; column < table->column_count; column++)
        set_cell(table, column, "%s", format_count(column == 1 ? a : b).text);
}

static void add_accuracy_rows(ReportTable *table, const ComparisonMetrics *metrics)
{
    const Accuracy *a = &metrics->files[FILE_A].accuracy;
    const Accuracy *b = &metrics->files[FILE_B].accuracy;
    const struct {
        const char *label;
        double values[PAF_FILE_COUNT];
        bool is_in_bases;
    } rows[] = {
        {"recall, overlaps of 2 kb or more", {a->recall, b->recall}, false},
        {"recall, overlaps of 0.5 to 2 kb", {a->short_recall, b->short_recall}, false},
        {"precision", {a->precision, b->precision}, false},
        {"reads that lose all overlaps", {a->orphans, b->orphans}, false},
        {"end error, median", {a->end_error_median, b->end_error_median}, true},
        {"end error, 95th percentile", {a->end_error_p95, b->end_error_p95}, true},
        {"pairs of one haplotype kept", {a->same_haplotype_kept, b->same_haplotype_kept}, false},
        {"pairs of two haplotypes joined",
         {a->cross_haplotype_kept, b->cross_haplotype_kept},
         false},
        {"false pairs per true pair", {a->false_pairs, b->false_pairs}, false},
    };
    const size_t row_count =
        ARRAY_LENGTH(rows) - (metrics->has_haplotypes ? 0 : HAPLOTYPE_METRIC_COUNT);
    for (size_t row = 0; row < row_count; row++) {
        set_cell(table, 0, "%s", rows[row].label);
        for (PafFile file = FILE_A; file < metrics->file_count; file++) {
            const double value = rows[row].values[file];
            if (rows[row].is_in_bases && !isnan(value))
                set_cell(table, 1 + file, "%s bp", format_count((uint64_t)value).text);
            else
                set_percent_cell(table, 1 + file, value);
        }
    }
}

static void build_file_table(const ComparisonMetrics *metrics, ReportTable *table)
{
    const FileMetrics *a = &metrics->files[FILE_A];
    const FileMetrics *b = &metrics->files[FILE_B];
    set_cell(table, 0, "file");
    for (PafFile file = FILE_A; file < metrics->file_count; file++)
        set_cell(table, 1 + file, "%c", "AB"[file]);
    add_count_row(table, "lines", a->record_count, b->record_count);
    add_count_row(table, "pairs", a->pair_count, b->pair_count);
    add_count_row(table, "reads with overlaps", a->read_count, b->read_count);
    if (b->path != nullptr)
        add_count_row(table, "reads with overlaps only here", a->exclusive_read_count,
                      b->exclusive_read_count);
    if (metrics->truth_path != nullptr)
        add_accuracy_rows(table, metrics);
}

/* Omits an empty group, unless it is the first. */
static void add_agreement_row(ReportTable *table, const char *label, const char *unit,
                              const AgreementCounts *counts)
{
    const bool has_two_files = table->column_count > 2;
    if (table->row_count > 1
        && counts->shared + counts->exclusive[FILE_A] + counts->exclusive[FILE_B] == 0)
        return;
    set_cell(table, 0, "%s%s", label, unit);
    set_cell(table, 1, "%s",
             format_count(has_two_files ? counts->shared : counts->exclusive[FILE_A]).text);
    if (!has_two_files)
        return;
    set_cell(table, 2, "%s", format_count(counts->exclusive[FILE_A]).text);
    set_cell(table, 3, "%s", format_count(counts->exclusive[FILE_B]).text);
    set_percent_cell(table, 4, compute_percentage(counts->same_strand, counts->shared));
    set_percent_cell(table, 5, compute_percentage(counts->same_ends, counts->shared));
}

static void build_agreement_table(const ComparisonMetrics *metrics, ReportTable *table)
{
    static const char *const headers[] = {"pairs",  "shared",      "only A",
                                          "only B", "same strand", "same ends"};
    const bool has_two_files = metrics->file_count == PAF_FILE_COUNT;
    for (size_t column = 0; column < (has_two_files ? ARRAY_LENGTH(headers) : 2); column++)
        set_cell(table, column, "%s", has_two_files || column == 0 ? headers[column] : "A");
    add_agreement_row(table, "all", "", &metrics->all);
    for (OverlapKind kind = 0; kind < OVERLAP_KIND_COUNT; kind++)
        add_agreement_row(table, overlap_kind_names[kind], "", &metrics->by_kind[kind]);
    for (size_t bin = 0; bin < HISTOGRAM_BINS; bin++)
        add_agreement_row(table, length_scale.labels[bin], " kb", &metrics->by_length[bin]);
}

void build_report_tables(const ComparisonMetrics *metrics, ReportTable tables[REPORT_TABLE_COUNT])
{
    memset(tables, 0, REPORT_TABLE_COUNT * sizeof *tables);
    build_file_table(metrics, &tables[0]);
    build_agreement_table(metrics, &tables[1]);
}

static void append_text_table(ByteBuffer *text, const ReportTable *table)
{
    int widths[MAX_TABLE_COLUMNS] = {};
    for (size_t row = 0; row < table->row_count; row++) {
        for (size_t column = 0; column < table->column_count; column++)
            widths[column] = MAX(widths[column], (int)strlen(table->cells[row][column]));
    }
    for (size_t row = 0; row < table->row_count; row++) {
        append_format(text, "\n%-*s", widths[0], table->cells[row][0]);
        for (size_t column = 1; column < table->column_count; column++)
            append_format(text, "  %*s", widths[column], table->cells[row][column]);
    }
    append_format(text, "\n");
}

/* Replaces control bytes, because `path` could hold terminal escape sequences. */
static void append_path(ByteBuffer *text, const char *label, const char *path)
{
    if (path == nullptr)
        return;
    append_format(text, "%s: ", label);
    for (const char *byte = get_input_label(path); *byte != '\0'; byte++)
        append_format(text, "%c", (unsigned char)*byte < ' ' ? '?' : *byte);
    append_format(text, "\n");
}

ByteBuffer format_text_report(const ComparisonMetrics *metrics)
{
    ByteBuffer text = {};
    append_path(&text, "A", metrics->files[FILE_A].path);
    append_path(&text, "B", metrics->files[FILE_B].path);
    append_path(&text, "truth", metrics->truth_path);
    if (metrics->truth_path != nullptr)
        append_format(&text, "       %s reads placed, %s left out\n",
                      format_count(metrics->mapped_read_count).text,
                      format_count(metrics->unmapped_read_count).text);
    ReportTable tables[REPORT_TABLE_COUNT];
    build_report_tables(metrics, tables);
    for (size_t i = 0; i < REPORT_TABLE_COUNT; i++)
        append_text_table(&text, &tables[i]);
    return text;
}

static void write_agreement_members(JsonWriter *json, const AgreementCounts *counts)
{
    json_write_integer(json, "shared", counts->shared);
    json_write_integer(json, "only_a", counts->exclusive[FILE_A]);
    json_write_integer(json, "only_b", counts->exclusive[FILE_B]);
    json_write_integer(json, "same_strand", counts->same_strand);
    json_write_integer(json, "same_ends", counts->same_ends);
}

static void write_histogram(JsonWriter *json, const char *key, const HistogramScale *scale,
                            const uint64_t counts[HISTOGRAM_BINS])
{
    json_begin_array(json, key);
    for (size_t bin = 0; bin < HISTOGRAM_BINS; bin++) {
        json_begin_object(json, nullptr);
        if (scale == &divergence_scale)
            json_write_real(json, "from", (double)scale->starts[bin] / DIVERGENCE_UNIT, 3);
        else
            json_write_integer(json, "from", scale->starts[bin]);
        json_write_integer(json, "count", counts[bin]);
        json_end_object(json);
    }
    json_end_array(json);
}

static void write_accuracy_members(JsonWriter *json, const Accuracy *accuracy, bool has_haplotypes)
{
    constexpr int DECIMALS = 4;
    json_write_real(json, "recall", accuracy->recall, DECIMALS);
    json_write_real(json, "any_hit", accuracy->any_hit, DECIMALS);
    json_write_real(json, "short", accuracy->short_recall, DECIMALS);
    json_write_real(json, "orphans", accuracy->orphans, DECIMALS);
    json_write_real(json, "precision", accuracy->precision, DECIMALS);
    json_write_real(json, "end50", accuracy->end_error_median, 0);
    json_write_real(json, "end95", accuracy->end_error_p95, 0);
    if (has_haplotypes) {
        json_write_real(json, "kept", accuracy->same_haplotype_kept, DECIMALS);
        json_write_real(json, "crossed", accuracy->cross_haplotype_kept, DECIMALS);
        json_write_real(json, "strays", accuracy->false_pairs, DECIMALS);
    }
    write_histogram(json, "recalled_by_length", &length_scale, accuracy->recalled_by_length);
    write_histogram(json, "end_errors", &end_scale, accuracy->end_errors);
}

static void write_file_object(JsonWriter *json, const ComparisonMetrics *metrics, PafFile index)
{
    const FileMetrics *file = &metrics->files[index];
    json_begin_object(json, index == FILE_A ? "a" : "b");
    json_write_string(json, "file", make_view(file->path));
    json_write_integer(json, "lines", file->record_count);
    json_write_integer(json, "self_lines", file->self_record_count);
    json_write_integer(json, "pairs", file->pair_count);
    json_write_integer(json, "reads", file->read_count);
    json_write_integer(json, "reads_only_here", file->exclusive_read_count);
    json_begin_array(json, "first_reads_only_here");
    for (size_t i = 0; i < MIN(file->exclusive_read_count, MAX_LISTED_READS); i++)
        json_write_string(json, nullptr, file->exclusive_read_names[i]);
    json_end_array(json);
    if (metrics->truth_path != nullptr)
        write_accuracy_members(json, &file->accuracy, metrics->has_haplotypes);
    write_histogram(json, "divergence", &divergence_scale, file->divergences);
    write_histogram(json, "overlaps_per_read", &count_scale, file->overlaps_per_read);
    json_end_object(json);
}

ByteBuffer format_json_report(const ComparisonMetrics *metrics)
{
    JsonWriter json = {};
    json_begin_object(&json, nullptr);
    write_agreement_members(&json, &metrics->all);
    json_begin_object(&json, "by_kind");
    for (OverlapKind kind = 0; kind < OVERLAP_KIND_COUNT; kind++) {
        json_begin_object(&json, overlap_kind_names[kind]);
        write_agreement_members(&json, &metrics->by_kind[kind]);
        json_end_object(&json);
    }
    json_end_object(&json);
    json_begin_array(&json, "by_length");
    for (size_t bin = 0; bin < HISTOGRAM_BINS; bin++) {
        json_begin_object(&json, nullptr);
        json_write_integer(&json, "from", length_scale.starts[bin]);
        write_agreement_members(&json, &metrics->by_length[bin]);
        json_end_object(&json);
    }
    json_end_array(&json);
    write_histogram(&json, "end_differences", &end_scale, metrics->end_differences);
    for (PafFile file = FILE_A; file < metrics->file_count; file++)
        write_file_object(&json, metrics, file);
    if (metrics->truth_path != nullptr) {
        json_begin_object(&json, "truth");
        json_write_string(&json, "file", make_view(metrics->truth_path));
        json_write_integer(&json, "placed_reads", metrics->mapped_read_count);
        json_write_integer(&json, "unplaced_reads", metrics->unmapped_read_count);
        json_write_integer(&json, "pairs", metrics->long_true_pair_count);
        write_histogram(&json, "pairs_by_length", &length_scale, metrics->true_pairs_by_length);
        json_end_object(&json);
    }
    json_end_object(&json);
    return json.text;
}
