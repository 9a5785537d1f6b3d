/* Expands command-line operands to input files. */
#pragma once

#include <stdint.h>

#include "util/memory.h"

typedef VEC(char *) Paths;

/* Zero-initialize it. */
typedef struct {
    Paths paths;
    Paths skipped_paths; /* directory entries that are not read files */
} Inputs;

/* Adds a file, a pipe or "-". For a directory, adds in name order each file whose content or
 * suffix indicates reads. That skips indexes and reports, but not a corrupt read file. */
[[nodiscard]] bool add_input_operand(Inputs *inputs, const char *operand, Error *error);

/* Adds `path` without checking it. */
void add_input_file(Inputs *inputs, const char *path);
void free_inputs(Inputs *inputs);

/* Returns the sum of the file sizes, or 0 if any input is not a regular file. */
uint64_t get_total_input_size(const Inputs *inputs);

/* The format properties that matter to downstream programs. */
typedef struct {
    bool is_bam, is_fasta;
    bool is_plain_gzip; /* gzip but not BGZF */
} InputFormat;

/* Returns the format of the first input. All members are false unless that is a regular file,
 * because a pipe can be read only once. */
InputFormat detect_input_format(const Inputs *inputs);

/* The comment of the first FASTA header in a file that `minjoin minimap2 -d` wrote. */
#define INDEX_COMMENT "minjoin-index"

/* True if `path` is a regular file whose first header has INDEX_COMMENT. */
[[nodiscard]] bool is_minjoin_index(const char *path);

/* Fails if `path` is a regular file that contains a minimap2 index. */
[[nodiscard]] bool reject_minimap2_index(const char *path, Error *error);

/* True if both paths refer to one file. "-" is standard input. */
bool is_same_file(const char *a, const char *b);
