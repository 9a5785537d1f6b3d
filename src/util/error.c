#include "util/error.h"

#include <stdarg.h>
#include <stdatomic.h>
#include <stdio.h>
#include <stdlib.h>
#include <string.h>
#include <unistd.h>

static void append_reason(Error *error, const char *reason)
{
    const size_t length = strlen(error->message);
    (void)snprintf(error->message + length, sizeof error->message - length, ": %.*s",
                   (int)(sizeof error->message - length), reason);
}

void format_error(Error *error, int errno_value, const char *format, ...)
{
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(error->message, sizeof error->message, format, arguments);
    va_end(arguments);
    error->errno_value = errno_value;
    error->is_over_limit = false;
    if (errno_value != 0)
        append_reason(error, strerror(errno_value));
}

void prefix_error(Error *error, const char *format, ...)
{
    const Error original = *error;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(error->message, sizeof error->message, format, arguments);
    va_end(arguments);
    append_reason(error, original.message);
}

void replace_control_chars(char *message)
{
    for (char *byte = message; *byte != '\0'; byte++) {
        if ((unsigned char)*byte < ' ' || *byte == '\x7f')
            *byte = '?';
    }
}

static void (*fatal_error_handler)(void);

void set_fatal_error_handler(void (*handler)(void))
{
    fatal_error_handler = handler;
}

void exit_with_error(int errno_value, const char *format, ...)
{
    static atomic_bool has_failed;
    while (atomic_exchange(&has_failed, true))
        pause(); /* the first thread to fail ends the process */
    if (fatal_error_handler != nullptr)
        fatal_error_handler();
    Error error;
    va_list arguments;
    va_start(arguments, format);
    (void)vsnprintf(error.message, sizeof error.message, format, arguments);
    va_end(arguments);
    if (errno_value != 0)
        append_reason(&error, strerror(errno_value));
    replace_control_chars(error.message);
    (void)fprintf(stderr, "minjoin: %s\n", error.message);
    _exit(EXIT_FAILURE);
}
