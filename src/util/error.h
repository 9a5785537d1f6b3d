/* Error reporting: a fallible function fills an Error and returns false; src/cli prints it. */
#pragma once

constexpr int ERROR_MESSAGE_SIZE = 2048;

typedef struct {
    char message[ERROR_MESSAGE_SIZE]; /* truncated if necessary */
    int errno_value;                  /* 0 unless a system call failed */
    bool is_over_limit;               /* --memory is too small; the caller adds a sufficient size */
} Error;

#define PRINTF_LIKE(format_index) __attribute__((format(printf, format_index, (format_index) + 1)))

PRINTF_LIKE(3) void format_error(Error *error, int errno_value, const char *format, ...);
PRINTF_LIKE(2) void prefix_error(Error *error, const char *format, ...);

/* Replaces each control character by '?', so that a name cannot send terminal escape sequences. */
void replace_control_chars(char *message);

/* `handler` runs once, on the failing thread, before exit_with_error exits. It removes partial
 * outputs. */
void set_fatal_error_handler(void (*handler)(void));

/* Prints the message and exits with status 1. For exhausted memory, failed I/O on a temporary file
 * and exceeded internal limits, which no caller can handle. Thread-safe. */
[[noreturn]] PRINTF_LIKE(2) void exit_with_error(int errno_value, const char *format, ...);

/* Each macro takes printf arguments and evaluates to false, for `return fail(...)`. They are macros
 * so that static analysis sees that value. */
#define fail(error, ...) (format_error(error, 0, __VA_ARGS__), false)
/* Appends strerror(errno_value). */
#define fail_system(error, errno_value, ...) (format_error(error, errno_value, __VA_ARGS__), false)
/* Prefixes the existing message with a location, such as a file or a record. */
#define fail_within(error, ...) (prefix_error(error, __VA_ARGS__), false)
#define fail_over_limit(error, ...) \
    (format_error(error, 0, "out of memory: " __VA_ARGS__), (error)->is_over_limit = true, false)
