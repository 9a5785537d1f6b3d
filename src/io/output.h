/* Output files that are replaced atomically, and writers for them. */
#pragma once

#include <sys/stat.h>

#include "seq/reads.h"

/* A regular file is written as an anonymous file, or under a temporary name if the file system
 * lacks O_TMPFILE, and is renamed by commit_output. Devices and pipes are written directly. */
typedef struct {
    const char *label; /* for messages */
    int file;
    bool is_compressed;
    ByteBuffer destination; /* the path after symbolic links; empty for a device or a pipe */
    ByteBuffer temporary_path;
    bool temporary_exists; /* if true, a signal handler must unlink `temporary_path` */
    struct stat status; /* of the file that is written or replaced; zeroed if there is none yet */
} Output;

/* A null `path` or "-" is standard output. A path that ends in .gz is written as BGZF. Call
 * close_output even after a failure. */
[[nodiscard]] bool open_output(Output *output, const char *path, Error *error);

/* True if two open outputs would overwrite or interleave with each other, under any names.
 * Terminals and /dev/null may be shared. */
bool have_same_destination(const Output *a, const Output *b);

/* Compresses `text` in place if the output is compressed. Thread-safe. */
void encode_output(const Output *output, ByteBuffer *text, ByteBuffer *scratch);
[[nodiscard]] bool write_encoded_output(Output *output, const ByteBuffer *encoded, Error *error);

/* Encodes, writes and clears `text`. */
[[nodiscard]] bool flush_to_output(Output *output, ByteBuffer *text, Error *error);

/* Writes the trailer and closes the file, without replacing the destination. A command finishes
 * all its outputs before it commits any. */
[[nodiscard]] bool finish_output(Output *output, Error *error);
[[nodiscard]] bool commit_output(Output *output, Error *error);

/* Frees `output`, and removes its file unless it was committed. */
void close_output(Output *output);

/* If `path` is a FIFO, opens and closes it, so that a reader gets EOF and does not block forever.
 * For a command that fails before it opens its output. Waits up to 10 seconds for a reader. */
void unblock_fifo_reader(const char *path);

/* Writes the reads that have `role` in upper case, with N for each ambiguous base. The first
 * header gets `comment`. */
[[nodiscard]] bool write_fasta(const ReadSet *reads, Role role, const char *comment, Output *output,
                               Error *error);

/* Items per thread that may be formatted ahead of the oldest unwritten item. */
constexpr int ORDERED_LOOKAHEAD = 4;

/* Appends the output of `item` to the empty `text`. */
typedef void FormatTask(void *context, size_t item, uint32_t thread_index, ByteBuffer *text);

/* Runs `task` like parallel_for, and writes the results in item order. `output` may be null if no
 * item produces text. htslib's ordered queue is unsuitable, because its jobs have no thread index
 * and cannot run on the calling thread. */
[[nodiscard]] bool parallel_write_ordered(const ThreadPool *threads, size_t count, FormatTask *task,
                                          void *context, Output *output, Error *error);
