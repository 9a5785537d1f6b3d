#include <fcntl.h>
#include <malloc.h>
#include <stdio.h>
#include <unistd.h>

#include "cli/context.h"

static const char help[] =
    "Usage: minjoin COMMAND [options] FILES\n"
    "\n"
    "Commands:\n"
    "  overlap    find overlaps between long reads, verified by alignment; writes PAF\n"
    "  correct    correct long reads within their haplotype; writes FASTA\n"
    "  assemble   assemble the reads of each sample; writes contigs and a report\n"
    "  minimap2   run with minimap2's interface, for pipelines that call minimap2\n"
    "  join       find all pairs of strings within an edit distance\n"
    "  compare    compare a PAF file with another, or with the ground truth\n"
    "\n"
    "`minjoin COMMAND --help` lists a command's options; `minjoin --version` prints the version.\n";

static const struct {
    const char *name;
    ExitStatus (*run)(int argc, char **argv);
} commands[] = {
    {"overlap", run_overlap_command},    {"correct", run_correct_command},
    {"minimap2", run_minimap2_command},  {"join", run_join_command},
    {"compare", run_compare_command},    {"assemble", run_assemble_command},
    {"assemble-pool", run_pool_command}, {"assemble-sites", run_sites_command},
};

static ExitStatus dispatch_command(int argc, char **argv)
{
    if (argc > 0 && (strcmp(argv[0], "minimap2") == 0 || has_suffix(argv[0], "/minimap2")))
        return run_minimap2_command(argc, argv);
    if (argc < 2) {
        (void)fputs(help, stderr);
        return STATUS_USAGE_ERROR;
    }
    const char *name = argv[1];
    for (size_t i = 0; i < ARRAY_LENGTH(commands); i++) {
        if (strcmp(name, commands[i].name) == 0)
            return commands[i].run(argc - 1, argv + 1);
    }
    if (strcmp(name, "--help") == 0 || strcmp(name, "-h") == 0 || strcmp(name, "help") == 0)
        return print_text(help);
    if (strcmp(name, "--version") == 0 || strcmp(name, "-V") == 0)
        return print_text(PACKAGE_VERSION "\n");
    (void)fprintf(stderr,
                  "minjoin: unknown command '%s'; to replace minimap2, use `minjoin overlap`\n\n%s",
                  name, help);
    return STATUS_USAGE_ERROR;
}

/* Opens /dev/null on each closed standard descriptor, so that no other file gets its number. Input
 * and output get the wrong access mode, so that using them still fails. */
static bool reserve_standard_descriptors(void)
{
    static const int modes[] = {
        [STDIN_FILENO] = O_WRONLY, [STDOUT_FILENO] = O_RDONLY, [STDERR_FILENO] = O_WRONLY};
    for (int descriptor = 0; descriptor < (int)ARRAY_LENGTH(modes); descriptor++) {
        if (fcntl(descriptor, F_GETFD) < 0 && open("/dev/null", modes[descriptor]) != descriptor)
            return false;
    }
    return true;
}

/* By default, glibc raises its mmap threshold to the size of each freed block. Large arrays would
 * then stay resident in the per-thread arenas after free(), and exceed --memory. */
static void set_malloc_thresholds(void)
{
#ifdef M_MMAP_THRESHOLD
    (void)mallopt(M_MMAP_THRESHOLD, 2 * MIB);
    (void)mallopt(M_TRIM_THRESHOLD, 2 * MIB);
#endif
}

int main(int argc, char **argv)
{
    set_malloc_thresholds();
    return (int)(reserve_standard_descriptors() ? dispatch_command(argc, argv) : STATUS_FAILURE);
}
