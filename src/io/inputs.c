#include "io/inputs.h"

#include <dirent.h>
#include <errno.h>
#include <limits.h>
#include <stdio.h>
#include <strings.h>
#include <sys/stat.h>
#include <unistd.h>

#include "io/records.h"
#include "io/source.h"

constexpr size_t PREFIX_SIZE = 4096;

static bool stat_input(const char *path, struct stat *status)
{
    return (strcmp(path, "-") == 0 ? fstat(STDIN_FILENO, status) : stat(path, status)) == 0;
}

bool is_same_file(const char *a, const char *b)
{
    struct stat a_status;
    struct stat b_status;
    return stat_input(a, &a_status) && stat_input(b, &b_status)
           && a_status.st_dev == b_status.st_dev && a_status.st_ino == b_status.st_ino;
}

typedef struct {
    htsFormat format;
    char text[PREFIX_SIZE];
    size_t length;
} FilePrefix;

/* Returns the format and the first decoded bytes of a regular file. Returns zeros for a pipe, which
 * can be read only once. Ignores errors, which recur when the file is loaded. */
static FilePrefix peek_file(const char *path)
{
    FilePrefix prefix = {};
    struct stat status;
    Source source;
    Error ignored;
    if (strcmp(path, "-") == 0 || stat(path, &status) != 0 || !S_ISREG(status.st_mode)
        || !open_source(&source, path, 1, &ignored))
        return prefix;
    SourceChunk chunk = {.text = prefix.text, .capacity = sizeof prefix.text};
    (void)read_source_chunk(&source, 0, &chunk, &ignored);
    (void)decode_source_chunk(&source, &chunk, &ignored);
    prefix.format = source.format;
    prefix.length = chunk.length;
    free_source_chunk(&chunk);
    (void)close_source(&source, &ignored);
    return prefix;
}

/* Removes the first matching entry of the null-terminated `suffixes` from `name`, ignoring case. */
static bool strip_suffix(StringView *name, const char *const *suffixes)
{
    for (; *suffixes != nullptr; suffixes++) {
        const size_t length = strlen(*suffixes);
        if (name->length > length
            && strncasecmp(name->start + name->length - length, *suffixes, length) == 0) {
            name->length -= length;
            return true;
        }
    }
    return false;
}

static bool has_read_suffix(const char *path)
{
    static const char *const compressions[] = {".gz", ".bgz", ".bz2", ".xz", ".zst", nullptr};
    static const char *const formats[] = {".fa",  ".fasta", ".fna", ".fas",  ".fq",  ".fastq",
                                          ".bam", ".ubam",  ".sam", ".cram", nullptr};
    StringView name = make_view(path);
    (void)strip_suffix(&name, compressions);
    return strip_suffix(&name, formats);
}

static bool has_read_content(const char *path)
{
    const FilePrefix prefix = peek_file(path);
    const StringView text = {prefix.text, prefix.length};
    /* A sequence dictionary is a SAM header, so it starts with '@'. */
    return has_fastx_prefix(remove_prefix(text, get_bom_length(text)))
           && !has_suffix(path, ".dict");
}

static void append_path(Paths *paths, const char *path)
{
    ByteBuffer copy = {};
    append_format(&copy, "%s", path);
    vec_push(paths, copy.items);
}

static void add_directory_entry(Inputs *inputs, const char *directory, const char *name)
{
    char path[PATH_MAX + NAME_MAX + 1]; /* scandir succeeded, so `directory` fits PATH_MAX */
    (void)snprintf(path, sizeof path, "%s%s%s", directory, has_suffix(directory, "/") ? "" : "/",
                   name);
    struct stat status;
    const bool exists = stat(path, &status) == 0;
    const bool is_input =
        exists && S_ISREG(status.st_mode)
            ? has_read_suffix(name) || access(path, R_OK) != 0 || has_read_content(path)
            : has_read_suffix(name) && !(exists && S_ISDIR(status.st_mode));
    append_path(is_input ? &inputs->paths : &inputs->skipped_paths, path);
}

static int is_visible(const struct dirent *entry)
{
    return entry->d_name[0] != '.';
}

static bool add_directory(Inputs *inputs, const char *directory, Error *error)
{
    struct dirent **entries;
    const int entry_count = scandir(directory, &entries, is_visible, alphasort);
    if (entry_count < 0)
        return fail_system(error, errno, "%s: cannot list", directory);
    const size_t previous_count = inputs->paths.count;
    for (int i = 0; i < entry_count; i++) {
        add_directory_entry(inputs, directory, entries[i]->d_name);
        free(entries[i]);
    }
    free(entries);
    return inputs->paths.count > previous_count
           || fail(error,
                   "%s: the directory contains no FASTA, FASTQ or BAM file; subdirectories are "
                   "not searched",
                   directory);
}

bool add_input_operand(Inputs *inputs, const char *operand, Error *error)
{
    struct stat status;
    if (!stat_input(operand, &status))
        return fail_system(error, errno, "%s: cannot open", get_input_label(operand));
    if (S_ISDIR(status.st_mode))
        return add_directory(inputs, operand, error);
    add_input_file(inputs, operand);
    return true;
}

void add_input_file(Inputs *inputs, const char *path)
{
    append_path(&inputs->paths, path);
}

void free_inputs(Inputs *inputs)
{
    for (size_t i = 0; i < inputs->paths.count; i++)
        free(inputs->paths.items[i]);
    for (size_t i = 0; i < inputs->skipped_paths.count; i++)
        free(inputs->skipped_paths.items[i]);
    vecs_free(&inputs->paths, &inputs->skipped_paths);
}

uint64_t get_total_input_size(const Inputs *inputs)
{
    uint64_t size = 0;
    for (size_t i = 0; i < inputs->paths.count; i++) {
        struct stat status;
        if (!stat_input(inputs->paths.items[i], &status) || !S_ISREG(status.st_mode))
            return 0;
        size += (uint64_t)status.st_size;
    }
    return size;
}

InputFormat detect_input_format(const Inputs *inputs)
{
    if (inputs->paths.count == 0)
        return (InputFormat){};
    const htsFormat format = peek_file(inputs->paths.items[0]).format;
    return (InputFormat){.is_bam = format.format == bam,
                         .is_fasta = format.format == fasta_format,
                         .is_plain_gzip = format.compression == gzip};
}

bool is_minjoin_index(const char *path)
{
    static const char marker[] = " " INDEX_COMMENT "\n";
    const FilePrefix prefix = peek_file(path);
    const char *space = memchr(prefix.text, ' ', prefix.length);
    return space != nullptr
           && has_prefix((StringView){space, prefix.length - (size_t)(space - prefix.text)},
                         make_view(marker));
}

bool reject_minimap2_index(const char *path, Error *error)
{
    const FilePrefix prefix = peek_file(path);
    return !has_prefix((StringView){prefix.text, prefix.length}, make_view("MMI\2"))
           || fail(error, "the target is an index that only minimap2 can read");
}
