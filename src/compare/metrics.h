/* The metrics of a comparison, and its report formats. docs/compare.md defines the metrics. */
#pragma once

#include "compare/comparison.h"

constexpr size_t HISTOGRAM_BINS = 8;
constexpr size_t MAX_LISTED_READS = 10;

/* Each bin extends from its start to the next bin's. */
typedef struct {
    uint32_t starts[HISTOGRAM_BINS];
    const char *labels[HISTOGRAM_BINS];
} HistogramScale;

extern const HistogramScale length_scale, end_scale, divergence_scale, count_scale;

typedef enum { KIND_DOVETAIL, KIND_CONTAINMENT, KIND_INTERNAL, OVERLAP_KIND_COUNT } OverlapKind;

extern const char *const overlap_kind_names[OVERLAP_KIND_COUNT];

typedef struct {
    uint64_t shared, exclusive[PAF_FILE_COUNT];
    uint64_t same_strand, same_ends; /* among the shared pairs */
} AgreementCounts;

/* One file against the truth. Ratios are in percent, and NAN if the denominator is 0. */
typedef struct {
    double recall, any_hit, short_recall, orphans, precision;
    double same_haplotype_kept, cross_haplotype_kept, false_pairs; /* shown with --haplotypes */
    double end_error_median, end_error_p95;                        /* in bases */
    uint64_t recalled_by_length[HISTOGRAM_BINS], end_errors[HISTOGRAM_BINS];
} Accuracy;

constexpr size_t HAPLOTYPE_METRIC_COUNT = 3;

typedef struct {
    const char *path; /* nullptr for a missing FILE_B */
    uint64_t record_count, self_record_count, pair_count;
    uint64_t read_count;           /* reads with an overlap */
    uint64_t exclusive_read_count; /* those without an overlap in the other file */
    StringView exclusive_read_names[MAX_LISTED_READS];
    uint64_t divergences[HISTOGRAM_BINS], overlaps_per_read[HISTOGRAM_BINS];
    Accuracy accuracy;
} FileMetrics;

typedef struct {
    FileMetrics files[PAF_FILE_COUNT];
    PafFile file_count;
    AgreementCounts all, by_length[HISTOGRAM_BINS], by_kind[OVERLAP_KIND_COUNT];
    uint64_t end_differences[HISTOGRAM_BINS];
    uint64_t shared_read_count;

    const char *truth_path;
    bool has_haplotypes;
    uint64_t mapped_read_count, unmapped_read_count;
    uint64_t true_pairs_by_length[HISTOGRAM_BINS], long_true_pair_count;
} ComparisonMetrics;

/* The result refers to the names in `comparison`. */
void compute_comparison_metrics(const Comparison *comparison, ComparisonMetrics *metrics);

/* NAN if `total` is 0. */
double compute_percentage(uint64_t count, uint64_t total);

/* report.c and page.c */

/* Each returns the report in a new buffer: tables for a terminal, JSON, or an HTML page. */
typedef ByteBuffer ReportFormat(const ComparisonMetrics *metrics);
ReportFormat format_text_report, format_json_report, format_html_report;

/* Appends `text` with HTML's special characters escaped. Invalid UTF-8 becomes U+FFFD. */
void append_html_text(ByteBuffer *html, StringView text);

constexpr size_t REPORT_TABLE_COUNT = 2;
constexpr size_t MAX_TABLE_ROWS = 16;
constexpr size_t MAX_TABLE_COLUMNS = 6;

/* Row 0 is the header, and column 0 holds the labels. No cell holds text from the input. */
typedef struct {
    size_t row_count, column_count;
    char cells[MAX_TABLE_ROWS][MAX_TABLE_COLUMNS][48];
} ReportTable;

/* Fills one table with the metrics of each file, and one with the agreement on their pairs. */
void build_report_tables(const ComparisonMetrics *metrics, ReportTable tables[REPORT_TABLE_COUNT]);
