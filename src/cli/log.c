#include "cli/log.h"

#include <inttypes.h>
#include <stdarg.h>
#include <stdio.h>
#include <unistd.h>

#include "util/numbers.h"
#include "util/system.h"

#define CLEAR_LINE "\r\x1b[K"

constexpr int BAR_WIDTH = 20;
constexpr int SECONDS_DECIMALS = 4;
constexpr size_t ESTIMATE_SIZE = 96;
constexpr double TERMINAL_PROGRESS_SECONDS = 0.1;
constexpr double FILE_PROGRESS_SECONDS = 30;
/* An extrapolation from a smaller fraction of a stage is too inaccurate to print. */
constexpr double MIN_ESTIMATE_FRACTION = 0.005;

void init_log(Log *log, bool is_quiet)
{
    const char *terminal = getenv("TERM");
    const char *interval = getenv("MINJOIN_PROGRESS");
    *log = (Log){.is_quiet = is_quiet, .start_time = get_monotonic_seconds()};
    log->is_terminal =
        isatty(STDERR_FILENO) && (terminal == nullptr || strcmp(terminal, "dumb") != 0);
    log->progress_interval = log->is_terminal ? TERMINAL_PROGRESS_SECONDS : FILE_PROGRESS_SECONDS;
    if (interval != nullptr && interval[0] != '\0')
        log->progress_interval = strtod(interval, nullptr);
}

double get_elapsed_seconds(const Log *log)
{
    return get_monotonic_seconds() - log->start_time;
}

/* Ignores write errors, which cannot be reported. */
static void print_message(Log *log, const char *severity, char *message)
{
    replace_control_chars(message);
    (void)fprintf(stderr, "%sminjoin: %s%s\n", log->is_bar_visible ? CLEAR_LINE : "", severity,
                  message);
    log->is_bar_visible = false;
}

void log_message(Log *log, const char *severity, const char *format, ...)
{
    char message[2 * ERROR_MESSAGE_SIZE];
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(message, sizeof message, format, arguments);
    va_end(arguments);
    if (!log->is_quiet)
        print_message(log, severity, message);
}

void log_error(Log *log, const Error *error)
{
    Error copy = *error;
    print_message(log, "", copy.message);
}

/* Extrapolates the remaining time and the output size from the completed `fraction` of the stage.
 */
static void format_estimate(const Log *log, double fraction, char estimate[ESTIMATE_SIZE])
{
    const double seconds =
        (get_monotonic_seconds() - log->stage_start_time) * (1 - fraction) / fraction;
    const double unit = seconds < 120 ? 1 : seconds < 7200 ? 60 : 3600;
    const char *unit_name = unit == 1 ? "s" : unit == 60 ? "min" : "h";
    const size_t length = (size_t)snprintf(estimate, ESTIMATE_SIZE, ", about %.0f %s left",
                                           seconds / unit, unit_name);
    const uint64_t output_bytes = (uint64_t)((double)log->output_bytes / fraction);
    if (output_bytes > 0 && length < ESTIMATE_SIZE)
        (void)snprintf(estimate + length, ESTIMATE_SIZE - length, "; %s MB of output",
                       format_count(divide_round_up(output_bytes, MIB)).text);
}

static void print_progress(const Log *log, uint64_t completed_units)
{
    static const char full_bar[BAR_WIDTH + 1] = "####################";
    const double fraction =
        log->total_units == 0 ? 0 : MIN((double)completed_units / (double)log->total_units, 1);
    char progress[BAR_WIDTH + 16] = "";
    char estimate[ESTIMATE_SIZE] = "";
    if (log->total_units > 0 && log->is_terminal)
        (void)snprintf(progress, sizeof progress, "[%-*.*s] %3.0f%% ", BAR_WIDTH,
                       (int)(fraction * BAR_WIDTH), full_bar, 100 * fraction);
    else if (log->total_units > 0)
        (void)snprintf(progress, sizeof progress, "%.0f%% ", 100 * fraction);
    if (fraction >= MIN_ESTIMATE_FRACTION)
        format_estimate(log, fraction, estimate);
    (void)fprintf(stderr,
                  log->is_terminal ? CLEAR_LINE "%-10s %s%.0f s%s"
                                   : "minjoin: %s: %safter %.0f s%s\n",
                  log->stage->name, progress, get_elapsed_seconds(log), estimate);
}

/* Of concurrent callers, only the one that advances `next_progress_time` prints. */
static void add_completed_units(void *context, uint64_t units)
{
    Log *log = context;
    if (log->is_quiet || log->stage == nullptr)
        return;
    const uint64_t completed_units = atomic_fetch_add(&log->completed_units, units) + units;
    const double now = get_monotonic_seconds();
    double deadline = log->next_progress_time;
    if (now >= deadline
        && atomic_compare_exchange_strong(&log->next_progress_time, &deadline,
                                          now + log->progress_interval))
        print_progress(log, completed_units);
}

static void add_output_bytes(void *context, uint64_t bytes)
{
    ((Log *)context)->output_bytes += bytes;
}

void end_log_stage(Log *log)
{
    if (log->stage != nullptr)
        log->stage->seconds += get_monotonic_seconds() - log->stage_start_time;
    log->stage = nullptr;
    if (log->is_bar_visible)
        (void)fputs(CLEAR_LINE, stderr);
    log->is_bar_visible = false;
}

/* Stages with the same `name` accumulate their time in one entry. */
static void begin_log_stage(void *context, const char *name, uint64_t total_units)
{
    Log *log = context;
    end_log_stage(log);
    size_t index = 0;
    while (index < MIN(log->stage_count, MAX_STAGE_COUNT - 1)
           && strcmp(log->stages[index].name, name) != 0)
        index++;
    log->stage_count = MAX(log->stage_count, index + 1);
    log->stage = &log->stages[index];
    log->stage->name = name;
    log->stage_start_time = get_monotonic_seconds();
    log->next_progress_time = log->stage_start_time + log->progress_interval;
    log->total_units = total_units;
    log->completed_units = log->output_bytes = 0;
    log->is_bar_visible = log->is_terminal && !log->is_quiet;
    if (log->is_bar_visible)
        print_progress(log, 0);
}

ProgressObserver make_progress_observer(Log *log)
{
    return (ProgressObserver){begin_log_stage, add_completed_units, add_output_bytes, log};
}

static void append_statistic(ByteBuffer *line, const Statistic *stat)
{
    const char *placeholder = strstr(stat->label, "{}");
    append_format(line, "%s%.*s", line->count > 0 ? ", " : "", (int)(placeholder - stat->label),
                  stat->label);
    if (stat->decimals > 0)
        append_format(line, "%.*f%%", stat->decimals - 2, 100 * stat->fraction);
    else if (strstr(stat->label, "={}") != nullptr) /* a parameter, in the syntax of its option */
        append_format(line, "%" PRIu64, stat->count);
    else
        append_format(line, "%s", format_count(stat->count).text);
    append_format(line, "%s", placeholder + 2);
}

void report_stat_array(Log *log, const char *topic, const char *object_key, const Statistic *stats,
                       size_t stat_count)
{
    ByteBuffer line = {};
    end_log_stage(log);
    if (object_key != nullptr)
        json_begin_object(&log->json, object_key);
    for (const Statistic *stat = stats; stat < stats + stat_count; stat++) {
        if (stat->label != nullptr)
            append_statistic(&line, stat);
        if (stat->key != nullptr && stat->decimals > 0)
            json_write_real(&log->json, stat->key, stat->fraction, stat->decimals);
        else if (stat->key != nullptr)
            json_write_integer(&log->json, stat->key, stat->count);
    }
    if (object_key != nullptr)
        json_end_object(&log->json);
    if (topic != nullptr && line.count > 0)
        log_info(log, "%s: %s", topic, line.items);
    vec_free(&line);
}

void report_resource_usage(Log *log, uint32_t thread_count, SimdTarget simd)
{
    end_log_stage(log);
    const uint64_t peak_bytes = get_peak_resident_bytes();
    const double total_seconds = get_elapsed_seconds(log);
    JsonWriter *json = &log->json;
    json_write_string(json, "version", make_view(PACKAGE_VERSION));
    json_write_integer(json, "threads", thread_count);
    json_write_string(json, "simd", make_view(get_simd_name(simd)));
    json_write_integer(json, "peak_memory", peak_bytes);
    json_begin_object(json, "seconds");
    ByteBuffer times = {};
    for (const StageTime *stage = log->stages; stage < log->stages + log->stage_count; stage++) {
        json_write_real(json, stage->name, stage->seconds, SECONDS_DECIMALS);
        append_format(&times, "%s %.2f s, ", stage->name, stage->seconds);
    }
    json_write_real(json, "total", total_seconds, SECONDS_DECIMALS);
    append_format(&times, "total %.2f s", total_seconds);
    json_end_object(json);
    json_end_object(json);
    log_info(log, "resources: %s; threads=%u simd=%s; peak memory %s MB", times.items, thread_count,
             get_simd_name(simd), format_count(peak_bytes / MIB).text);
    vec_free(&times);
}
