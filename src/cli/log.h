/* Messages, progress and statistics. Progress is a bar on a terminal, and log lines elsewhere. */
#pragma once

#include <stdatomic.h>

#include "io/json.h"
#include "util/runtime.h"

constexpr size_t MAX_STAGE_COUNT = 16;

typedef struct {
    const char *name;
    double seconds;
} StageTime;

typedef struct {
    bool is_quiet, is_terminal, is_bar_visible;
    double start_time;
    double progress_interval; /* in seconds */
    StageTime stages[MAX_STAGE_COUNT];
    size_t stage_count;
    StageTime *stage; /* the current one, or nullptr */
    double stage_start_time;
    uint64_t total_units;
    _Atomic uint64_t completed_units, output_bytes;
    _Atomic double next_progress_time;
    JsonWriter json; /* the document of --stats; see report_stats */
} Log;

void init_log(Log *log, bool is_quiet);
[[nodiscard]] ProgressObserver make_progress_observer(Log *log);

/* Ends the current stage, if any. */
void end_log_stage(Log *log);
[[nodiscard]] double get_elapsed_seconds(const Log *log);

PRINTF_LIKE(3) void log_message(Log *log, const char *severity, const char *format, ...);
#define log_info(log, ...) log_message(log, "", __VA_ARGS__)
#define log_warning(log, ...) log_message(log, "warning: ", __VA_ARGS__)
/* Prints even with --quiet, and allocates no memory. */
void log_error(Log *log, const Error *error);

/* One value, declared once for the log and for --stats. */
typedef struct {
    const char *key;   /* the JSON member name, or nullptr for the log only */
    const char *label; /* the log text with "{}" for the value, or nullptr for JSON only */
    uint64_t count;
    double fraction; /* replaces `count` if `decimals` > 0; the log prints a percentage */
    int decimals;
} Statistic;

/* Logs `stats` as one line that starts with `topic`, unless `topic` is nullptr. Adds them to the
 * JSON document, inside the member `object_key` unless that is nullptr. */
void report_stat_array(Log *log, const char *topic, const char *object_key, const Statistic *stats,
                       size_t stat_count);
#define report_stats(log, topic, object_key, stats) \
    report_stat_array(log, topic, object_key, stats, ARRAY_LENGTH(stats))

/* Reports the stage times and the peak memory, and closes the JSON document. */
void report_resource_usage(Log *log, uint32_t thread_count, SimdTarget simd);
