/* Fuzzes the loaders: format detection, decompression, parsing and packing. */
#include <stdio.h>
#include <sys/mman.h>
#include <unistd.h>

#include "fuzz/fuzz.h"
#include "io/load.h"
#include "util/system.h"

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const int file = memfd_create("input", 0);
    require(file >= 0 && write_full(file, data, size));
    char path[64];
    require(snprintf(path, sizeof path, "/proc/self/fd/%d", file) > 0);
    const Runtime runtime = {.threads.thread_count = 1};
    Inputs inputs = {};
    Error error;
    add_input_file(&inputs, path);

    ReadStore store;
    CommentStore comments;
    init_comment_store(&comments, MIB, ".");
    init_read_store(&store, MIB, ".");
    require(load_reads(
                &runtime,
                (ReadLoadOptions){.queries = &inputs, .table_memory = GIB, .comments = &comments},
                &store, &(InputStats){}, &error)
            || strstr(error.message, path) == error.message);
    free_read_store(&store);
    free_comment_store(&comments);

    StringSet set;
    init_string_set(&set, UINT64_MAX, nullptr);
    set.store.budget = MIB; /* small slabs, because zeroing a huge page would dominate the time */
    require(load_strings(&runtime,
                         (StringLoadOptions){.inputs = &inputs,
                                             .set_count = 1,
                                             .syntax = SYNTAX_AUTO,
                                             .max_string_count = UINT64_MAX},
                         &set, &(InputStats){}, &error)
            || strstr(error.message, path) == error.message);
    free_string_set(&set);
    free_inputs(&inputs);
    require(close(file) == 0);
    return 0;
}
