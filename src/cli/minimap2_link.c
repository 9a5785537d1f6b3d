/* Locates the link named minimap2, and the real minimap2 that it shadows on the PATH. */
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <sys/stat.h>
#include <unistd.h>

#include "cli/read_commands.h"

static const char executable_path[] = "/proc/self/exe";

/* A copy of minjoin, or a script that calls it, is indistinguishable from the real minimap2. This
 * variable passes on the number of PATH entries already tried, which prevents a forwarding loop. */
static const char tried_count_variable[] = "MINJOIN_HANDED_ON";

/* Returns false if the result does not fit in `path`. */
static bool join_path(char path[PATH_MAX], StringView directory, const char *name)
{
    const int length =
        snprintf(path, PATH_MAX, "%.*s/%s", (int)directory.length, directory.start, name);
    return length > 0 && length < PATH_MAX;
}

/* Sets `directory` to the absolute path of `candidate`. Returns true if it contains the link. */
static bool resolve_link_directory(const char *candidate, char directory[PATH_MAX])
{
    char link[PATH_MAX];
    return realpath(candidate, directory) != nullptr
           && join_path(link, make_view(directory), "minimap2")
           && is_same_file(link, executable_path);
}

bool find_link_directory(char directory[PATH_MAX])
{
    /* Relative to the executable: in a build tree, and in a relocated installation. */
    static const char *const relative_paths[] = {"libexec/minjoin", "../libexec/minjoin"};
    char executable[PATH_MAX];
    char candidate[PATH_MAX];
    if (resolve_link_directory(LINK_DIRECTORY, directory))
        return true;
    if (realpath(executable_path, executable) == nullptr)
        return false;
    const StringView parent = {executable, (size_t)(strrchr(executable, '/') - executable)};
    for (size_t i = 0; i < ARRAY_LENGTH(relative_paths); i++) {
        if (join_path(candidate, parent, relative_paths[i])
            && resolve_link_directory(candidate, directory))
            return true;
    }
    return false;
}

ExitStatus print_link_directory(void)
{
    char directory[PATH_MAX];
    if (find_link_directory(directory))
        return print_text(directory) == STATUS_SUCCESS ? print_text("\n") : STATUS_FAILURE;
    (void)fputs("minjoin: no link named minimap2 points to this executable, in " LINK_DIRECTORY
                " or in an adjacent libexec/minjoin; run `make install`, or create one with "
                "`ln -s`\n",
                stderr);
    return STATUS_FAILURE;
}

static bool is_other_executable(const char *path)
{
    struct stat status;
    char resolved_path[PATH_MAX];
    return stat(path, &status) == 0 && S_ISREG(status.st_mode) && access(path, X_OK) == 0
           && !is_same_file(path, executable_path) && realpath(path, resolved_path) != nullptr
           && !has_suffix(resolved_path, "/minjoin");
}

/* Logs `reason` up to its first colon or semicolon, after which it gives advice. */
static void exec_minimap2(char *path, size_t tried_count, char **argv, const Error *reason)
{
    Log log;
    char digits[MAX_DECIMAL_DIGITS + 1];
    *write_decimal(digits, tried_count) = '\0';
    init_log(&log, false);
    log_info(&log, "forwarding this call to %s: %.*s", path, (int)strcspn(reason->message, ":;"),
             reason->message);
    char *const original_name = argv[0];
    argv[0] = path;
    if (setenv(tried_count_variable, digits, true) == 0)
        (void)execv(path, argv);
    argv[0] = original_name;
    log_warning(&log, "cannot execute %s: %s", path, strerror(errno));
}

void forward_to_minimap2(char **argv, const Error *reason)
{
    const char *inherited = getenv(tried_count_variable);
    const size_t skipped_count = inherited != nullptr ? strtoul(inherited, nullptr, 10) : 0;
    size_t tried_count = 0;
    for (const char *entry = getenv("PATH"); entry != nullptr;) {
        const char *colon = strchr(entry, ':');
        const size_t length = colon != nullptr ? (size_t)(colon - entry) : strlen(entry);
        /* As in the shell, an empty entry is the current directory. */
        const StringView directory = length > 0 ? (StringView){entry, length} : make_view(".");
        char path[PATH_MAX];
        if (++tried_count > skipped_count && join_path(path, directory, "minimap2")
            && is_other_executable(path))
            exec_minimap2(path, tried_count, argv, reason);
        entry = colon != nullptr ? colon + 1 : nullptr;
    }
}
