/* Measures the serial fraction of a single-threaded run: the time outside parallel_for, plus the
 * time in ordered sections and output writes. It is linked into minjoin with --wrap. */
#include <stdio.h>

#include "io/output.h"
#include "util/runtime.h"
#include "util/system.h"

static double start_time, parallel_seconds;

/* The linker's --wrap requires these reserved names, with external linkage. */
// NOLINTBEGIN(bugprone-reserved-identifier,cert-dcl*,misc-use-internal-linkage,*-parentheses)
typeof(parallel_for) __real_parallel_for, __wrap_parallel_for;
typeof(enter_ordered_section) __real_enter_ordered_section, __wrap_enter_ordered_section;
typeof(leave_ordered_section) __real_leave_ordered_section, __wrap_leave_ordered_section;
typeof(write_encoded_output) __real_write_encoded_output, __wrap_write_encoded_output;

void __wrap_parallel_for(const ThreadPool *threads, size_t count, ParallelTask *task, void *context)
{
    parallel_seconds -= get_monotonic_seconds();
    __real_parallel_for(threads, count, task, context);
    parallel_seconds += get_monotonic_seconds();
}

void __wrap_enter_ordered_section(OrderedSection *section, size_t item)
{
    parallel_seconds += get_monotonic_seconds();
    __real_enter_ordered_section(section, item);
}

void __wrap_leave_ordered_section(OrderedSection *section)
{
    __real_leave_ordered_section(section);
    parallel_seconds -= get_monotonic_seconds();
}

bool __wrap_write_encoded_output(Output *output, const ByteBuffer *encoded, Error *error)
{
    parallel_seconds += get_monotonic_seconds();
    const bool ok = __real_write_encoded_output(output, encoded, error);
    parallel_seconds -= get_monotonic_seconds();
    return ok;
}
// NOLINTEND(bugprone-reserved-identifier,cert-dcl*,misc-use-internal-linkage,*-parentheses)

__attribute__((constructor)) static void start_timer(void)
{
    start_time = get_monotonic_seconds();
}

__attribute__((destructor)) static void print_serial_fraction(void)
{
    (void)fprintf(stderr, "serial fraction: %.1f%%\n",
                  100 * (1 - parallel_seconds / (get_monotonic_seconds() - start_time)));
}
