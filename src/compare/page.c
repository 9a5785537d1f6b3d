/* The metrics as one self-contained HTML page with SVG bar charts. It has no script. */
#include <math.h>

#include "compare/metrics.h"
#include "io/json.h"
#include "io/source.h"

/* Each {{name}} in it is replaced by generated markup. */
static const char page_template[] = {
#embed "page.html" suffix(, 0)
};

static const char page_style[] = {
#embed "page.css" suffix(, 0)
};

typedef struct {
    const char *label, *css_class;
    double percentages[HISTOGRAM_BINS]; /* NAN for no bar */
} ChartSeries;

typedef struct {
    const char *name; /* the id of its heading in page.html */
    const char *x_label, *y_label;
    const char *empty_reason; /* replaces a plot without bars */
    const HistogramScale *scale;
    bool is_stacked;
    ChartSeries series[3];
    size_t series_count;
} Chart;

enum { AGREEMENT, RECALL, END_DIFFERENCE, END_ERROR, DIVERGENCE, DEGREE, CHART_COUNT };

static const Chart empty_charts[CHART_COUNT] = {
    {"agreement", "overlap length (kb)", "% of pairs", "this needs two files with overlaps",
     &length_scale, .is_stacked = true},
    {"recall", "true overlap length (kb)", "% of true pairs",
     "this needs a truth (--truth) in which reads overlap", .scale = &length_scale},
    {"end_difference", "difference (bases, up to)", "% of shared pairs",
     "this needs two files that share a pair", .scale = &end_scale},
    {"end_error", "error (bases, up to)", "% of ends",
     "this needs a truth (--truth) and recalled overlaps", .scale = &end_scale},
    {"divergence", "divergence (%)", "% of pairs", "no record has an NM, de or dv tag",
     .scale = &divergence_scale},
    {"degree", "overlaps", "% of reads", "the files name no read", .scale = &count_scale},
};

/* The SVG's size and its plot area, in user units. */
enum { WIDTH = 440, HEIGHT = 250, LEFT = 48, RIGHT = WIDTH - 4, TOP = 10, BOTTOM = HEIGHT - 44 };
constexpr int BIN_WIDTH = (RIGHT - LEFT) / HISTOGRAM_BINS;

void append_html_text(ByteBuffer *html, StringView text)
{
    while (text.length > 0) {
        const StringView character = pop_utf8_char(&text);
        const uint8_t byte = (uint8_t)character.start[0];
        if (byte < ' ' || strchr("<>&\"'", byte) != nullptr)
            append_format(html, "&#%d;", byte);
        else
            append_format(html, "%.*s", (int)character.length, character.start);
    }
}

/* Adds `counts` as percentages of `totals` bin by bin, or of their sum if `totals` is nullptr. */
static void add_series(Chart *chart, const char *label, const char *css_class,
                       const uint64_t counts[HISTOGRAM_BINS], const uint64_t *totals)
{
    ChartSeries *series = &chart->series[chart->series_count++];
    *series = (ChartSeries){.label = label, .css_class = css_class};
    uint64_t sum = 0;
    for (size_t bin = 0; bin < HISTOGRAM_BINS; bin++)
        sum += counts[bin];
    for (size_t bin = 0; bin < HISTOGRAM_BINS; bin++)
        series->percentages[bin] =
            compute_percentage(counts[bin], totals != nullptr ? totals[bin] : sum);
}

static void build_charts(const ComparisonMetrics *metrics, Chart charts[CHART_COUNT])
{
    memcpy(charts, empty_charts, sizeof empty_charts);
    for (PafFile index = FILE_A; index < metrics->file_count; index++) {
        const FileMetrics *file = &metrics->files[index];
        const char *label = index == FILE_A ? "A" : "B";
        const char *css_class = index == FILE_A ? "a" : "b";
        add_series(&charts[RECALL], label, css_class, file->accuracy.recalled_by_length,
                   metrics->true_pairs_by_length);
        add_series(&charts[END_ERROR], label, css_class, file->accuracy.end_errors, nullptr);
        add_series(&charts[DIVERGENCE], label, css_class, file->divergences, nullptr);
        add_series(&charts[DEGREE], label, css_class, file->overlaps_per_read, nullptr);
    }
    if (metrics->file_count < PAF_FILE_COUNT)
        return;
    uint64_t shared[HISTOGRAM_BINS];
    uint64_t exclusive[PAF_FILE_COUNT][HISTOGRAM_BINS];
    uint64_t totals[HISTOGRAM_BINS];
    for (size_t bin = 0; bin < HISTOGRAM_BINS; bin++) {
        shared[bin] = metrics->by_length[bin].shared;
        exclusive[FILE_A][bin] = metrics->by_length[bin].exclusive[FILE_A];
        exclusive[FILE_B][bin] = metrics->by_length[bin].exclusive[FILE_B];
        totals[bin] = shared[bin] + exclusive[FILE_A][bin] + exclusive[FILE_B][bin];
    }
    add_series(&charts[AGREEMENT], "shared", "both", shared, totals);
    add_series(&charts[AGREEMENT], "only A", "a", exclusive[FILE_A], totals);
    add_series(&charts[AGREEMENT], "only B", "b", exclusive[FILE_B], totals);
    add_series(&charts[END_DIFFERENCE], "shared", "both", metrics->end_differences, nullptr);
}

/* NAN if `series` has no bar. */
static double get_max_percentage(const ChartSeries *series)
{
    double result = NAN;
    for (size_t bin = 0; bin < HISTOGRAM_BINS; bin++)
        result = fmax(result, series->percentages[bin]);
    return result;
}

static void append_axes(ByteBuffer *html, const Chart *chart, double y_max)
{
    constexpr int GRID_STEPS = 4;
    for (int step = 0; step <= GRID_STEPS; step++) {
        const int y = BOTTOM - (BOTTOM - TOP) * step / GRID_STEPS;
        append_format(
            html,
            "<path class='%s' d='M%d %dH%d'/><text x='%d' y='%d' text-anchor='end'>%g</text>\n",
            step == 0 ? "axis" : "grid", LEFT, y, RIGHT, LEFT - 6, y + 4,
            y_max * step / GRID_STEPS);
    }
    for (int bin = 0; bin < (int)HISTOGRAM_BINS; bin++) {
        append_format(html, "<text x='%d' y='%d'>", LEFT + bin * BIN_WIDTH + BIN_WIDTH / 2,
                      BOTTOM + 17);
        append_html_text(html, make_view(chart->scale->labels[bin]));
        append_format(html, "</text>");
    }
    append_format(html, "\n<text x='%d' y='%d'>%s</text>", (LEFT + RIGHT) / 2, HEIGHT - 6,
                  chart->x_label);
    append_format(html, "<text transform='translate(12 %d) rotate(-90)'>%s</text>\n",
                  (TOP + BOTTOM) / 2, chart->y_label);
}

static void append_bars(ByteBuffer *html, const Chart *chart, size_t bin, double y_max)
{
    constexpr double MARGIN = 6;
    const double width =
        (BIN_WIDTH - 2 * MARGIN) / (chart->is_stacked ? 1 : (double)chart->series_count);
    double x = LEFT + (double)bin * BIN_WIDTH + MARGIN;
    double baseline = BOTTOM;
    for (size_t i = 0; i < chart->series_count; i++) {
        const ChartSeries *series = &chart->series[i];
        const double height = fmax(series->percentages[bin], 0) / y_max * (BOTTOM - TOP);
        if (height > 0)
            append_format(html,
                          "<rect class='%s' x='%.1f' y='%.1f' width='%.1f' height='%.1f'>"
                          "<title>%s: %.2f%%</title></rect>\n",
                          series->css_class, x, baseline - height, width, height, series->label,
                          series->percentages[bin]);
        x += chart->is_stacked ? 0 : width;
        baseline -= chart->is_stacked ? height : 0;
    }
}

static void append_chart(ByteBuffer *html, const Chart *chart)
{
    double max_percentage = NAN;
    for (size_t i = 0; i < chart->series_count; i++)
        max_percentage = fmax(max_percentage, get_max_percentage(&chart->series[i]));
    if (isnan(max_percentage)) {
        append_format(html, "<p class='empty'>No data: %s.</p>", chart->empty_reason);
        return;
    }
    const double y_max = chart->is_stacked ? 100 : 20 * ceil(fmax(max_percentage, 1) / 20);
    append_format(html, "<p class='legend'>");
    for (const ChartSeries *series = chart->series; series < chart->series + chart->series_count;
         series++)
        append_format(html, "<span><i class='%s'></i>%s%s</span>", series->css_class, series->label,
                      isnan(get_max_percentage(series)) ? " (no data)" : "");
    append_format(html, "</p>\n<svg viewBox='0 0 %d %d' role='img' aria-labelledby='%s'>\n", WIDTH,
                  HEIGHT, chart->name);
    append_axes(html, chart, y_max);
    for (size_t bin = 0; bin < HISTOGRAM_BINS; bin++)
        append_bars(html, chart, bin, y_max);
    append_format(html, "</svg>");
}

static void append_table_rows(ByteBuffer *html, const ReportTable *table)
{
    for (size_t row = 0; row < table->row_count; row++) {
        append_format(html, row == 0 ? "<thead><tr>" : "<tr>");
        for (size_t column = 0; column < table->column_count; column++) {
            const char *tag = row == 0 || column == 0 ? "th" : "td";
            append_format(html, "<%s>", tag);
            append_html_text(html, make_view(table->cells[row][column]));
            append_format(html, "</%s>", tag);
        }
        append_format(html, row == 0 ? "</tr></thead><tbody>\n" : "</tr>\n");
    }
    append_format(html, "</tbody>");
}

static void append_code(ByteBuffer *html, StringView text)
{
    append_format(html, " <code>");
    append_html_text(html, text);
    append_format(html, "</code>");
}

static void append_inputs(ByteBuffer *html, const ComparisonMetrics *metrics)
{
    for (PafFile file = FILE_A; file < metrics->file_count; file++) {
        append_format(html, "<p><i class='%c'></i><b>%c</b>", "ab"[file], "AB"[file]);
        append_code(html, make_view(get_input_label(metrics->files[file].path)));
        append_format(html, "</p>\n");
    }
    if (metrics->truth_path == nullptr)
        return;
    append_format(html, "<p><b>Truth</b>");
    append_code(html, make_view(get_input_label(metrics->truth_path)));
    append_format(html, ": %s reads placed, %s left out; %s pairs share 2 kb or more</p>\n",
                  format_count(metrics->mapped_read_count).text,
                  format_count(metrics->unmapped_read_count).text,
                  format_count(metrics->long_true_pair_count).text);
}

static void append_exclusive_reads(ByteBuffer *html, const ComparisonMetrics *metrics, PafFile file)
{
    const uint64_t count = metrics->files[file].exclusive_read_count;
    if (count == 0 || metrics->file_count < PAF_FILE_COUNT)
        return;
    append_format(html, "<p class='note'>Reads with overlaps only in %c:", "AB"[file]);
    for (size_t i = 0; i < MIN(count, MAX_LISTED_READS); i++) {
        append_format(html, "%s", i > 0 ? "," : "");
        append_code(html, metrics->files[file].exclusive_read_names[i]);
    }
    if (count > MAX_LISTED_READS)
        append_format(html, " and %s more", format_count(count - MAX_LISTED_READS).text);
    append_format(html, "</p>\n");
}

/* Copies the template from `*cursor` to its next placeholder, and moves `*cursor` past that. */
static void copy_to_placeholder(ByteBuffer *html, const char **cursor)
{
    const char *placeholder = strstr(*cursor, "{{");
    append_format(html, "%.*s", (int)(placeholder - *cursor), *cursor);
    *cursor = strstr(placeholder, "}}") + 2;
}

/* Fills the placeholders in the order in which page.html has them. */
ByteBuffer format_html_report(const ComparisonMetrics *metrics)
{
    ReportTable tables[REPORT_TABLE_COUNT];
    Chart charts[CHART_COUNT];
    build_report_tables(metrics, tables);
    build_charts(metrics, charts);
    ByteBuffer html = {};
    const char *cursor = page_template;
    copy_to_placeholder(&html, &cursor);
    append_format(&html, "%s", page_style);
    copy_to_placeholder(&html, &cursor);
    append_inputs(&html, metrics);
    for (size_t i = 0; i < REPORT_TABLE_COUNT; i++) {
        copy_to_placeholder(&html, &cursor);
        append_table_rows(&html, &tables[i]);
    }
    copy_to_placeholder(&html, &cursor);
    append_format(&html, "%u", MAX_AGREEING_END_DIFFERENCE);
    for (size_t i = 0; i < CHART_COUNT; i++) {
        copy_to_placeholder(&html, &cursor);
        append_chart(&html, &charts[i]);
    }
    copy_to_placeholder(&html, &cursor);
    append_exclusive_reads(&html, metrics, FILE_A);
    append_exclusive_reads(&html, metrics, FILE_B);
    copy_to_placeholder(&html, &cursor);
    append_format(&html, "%s%s", PACKAGE_VERSION, cursor);
    return html;
}
