/* The code that `overlap`, `correct` and `minimap2` have in common. */
#pragma once

#include <limits.h>

#include "cli/context.h"
#include "pipeline/pipeline.h"

/* ---- overlap_options.c */

/* The program that --for names. */
typedef enum { CONSUMER_NONE, CONSUMER_MINIASM, CONSUMER_DORADO, CONSUMER_HERRO } Consumer;

typedef struct {
    Config config;
    bool is_pooled, has_cigar, has_eqx;
    Consumer consumer;
    const char *explained_pair; /* or nullptr */
    const char *index_path;     /* of minimap2's -d, or nullptr */
} OverlapOptions;

/* The target of `shard_options` is a Config, and that of the others is an OverlapOptions. */
extern const OptionSpec overlap_input_options[], overlap_output_options[], seeding_options[],
    shard_options[];

/* Checks the options together, and derives the dependent fields of their Config. */
CommandStep validate_overlap_options;

/* Logs the options that --for implies, and warns about whatever its consumer cannot read. Requires
 * the context's inputs. */
void log_consumer_warnings(Context *context, const OverlapOptions *options);

/* ---- minimap2_options.c */

/* minimap2's options that `overlap` ignores or rejects. The target is unused. */
extern const OptionSpec minimap2_options[];

/* Marks an option that minjoin ignores although it changes the output of minimap2. */
OptionParser ignore_tuning_option;
OptionParser reject_option;

void log_ignored_options(Context *context, const OverlapOptions *options);

/* ---- minimap2_link.c */

/* Sets `directory` to the libexec/minjoin that belongs to this executable, if there is one. */
[[nodiscard]] bool find_link_directory(char directory[PATH_MAX]);

/* Prints a directory in which `minimap2` is a link to this executable, or fails. */
[[nodiscard]] ExitStatus print_link_directory(void);

/* Logs `reason`, and executes the first minimap2 on the PATH that is not minjoin with the same
 * arguments. Returns only if there is none. */
void forward_to_minimap2(char **argv, const Error *reason);

/* ---- cmd_overlap.c */

CommandStep execute_overlap;

/* ---- read_search.c */

/* A warning is logged if a problem affects more than this fraction of the reads. */
constexpr double WARNING_READ_FRACTION = 0.2;

/* Assigns the operands to the queries and targets, and copies the context's limits to `config`. */
[[nodiscard]] bool add_read_inputs(Context *context, Config *config, bool is_pooled, Error *error);

/* Loads and reports the inputs. `comments` may be nullptr. Call free_read_store even on failure. */
[[nodiscard]] bool load_read_inputs(Context *context, const Config *config, ReadStore *store,
                                    CommentStore *comments, Error *error);

void report_calibration(Log *log, const Overlapper *overlapper);

/* Reports adapters, memory use and times, and closes the statistics. */
void report_search(Context *context, const Overlapper *overlapper, const SearchStats *stats);
