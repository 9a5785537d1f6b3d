#include "io/output.h"

#include <errno.h>
#include <fcntl.h>
#include <htslib/bgzf.h>
#include <limits.h>
#include <stdio.h>
#include <time.h>
#include <unistd.h>

#include "util/system.h"

constexpr int COMPRESSION_LEVEL = 3;
constexpr uint32_t MAX_SYMLINK_DEPTH = 40; /* Linux's limit */
constexpr uint32_t MAX_NAME_ATTEMPTS = 1000;

static bool fail_to_write(const Output *output, Error *error)
{
    return fail_system(error, errno, "%s: cannot write", output->label);
}

/* Returns the length of the directory part of `path`, including the final slash. */
static int get_directory_length(const char *path)
{
    const char *slash = strrchr(path, '/');
    return slash == nullptr ? 0 : (int)(slash - path) + 1;
}

/* True for paths such as /dev/fd/1, which refer to an open file that must not be replaced. */
static bool is_descriptor_path(const char *path)
{
    return has_prefix(make_view(path), make_view("/dev/fd/"))
           || has_prefix(make_view(path), make_view("/proc/"));
}

/* Sets `output->destination`. Unlike realpath, this also follows a dangling link. */
static bool resolve_symlinks(Output *output, const char *path, Error *error)
{
    ByteBuffer *resolved = &output->destination;
    append_format(resolved, "%s", path);
    for (uint32_t depth = 0; depth < MAX_SYMLINK_DEPTH; depth++) {
        char target[PATH_MAX];
        const ssize_t length = readlink(resolved->items, target, sizeof target);
        if (length <= 0 || is_descriptor_path(resolved->items))
            return true;
        resolved->count = target[0] == '/' ? 0 : (size_t)get_directory_length(resolved->items);
        append_format(resolved, "%.*s", (int)length, target);
    }
    return fail_system(error, ELOOP, "%s: cannot write", output->label);
}

/* Links the open anonymous file to an unused name in the destination's directory. If no file is
 * open, creates one with that name. */
static bool create_temporary_path(Output *output, Error *error)
{
    char descriptor_path[64];
    (void)snprintf(descriptor_path, sizeof descriptor_path, "/proc/self/fd/%d", output->file);
    const char *destination = output->destination.items;
    for (uint32_t attempt = 0; attempt < MAX_NAME_ATTEMPTS; attempt++) {
        output->temporary_path.count = 0;
        append_format(&output->temporary_path, "%.*s.minjoin-%ld-%u.part",
                      get_directory_length(destination), destination, (long)getpid(), attempt);
        const char *path = output->temporary_path.items;
        if (output->file >= 0) {
            output->temporary_exists =
                linkat(AT_FDCWD, descriptor_path, AT_FDCWD, path, AT_SYMLINK_FOLLOW) == 0;
        } else {
            output->file = open(path, O_WRONLY | O_CREAT | O_EXCL | O_CLOEXEC, 0666);
            output->temporary_exists = output->file >= 0;
        }
        if (output->temporary_exists || errno != EEXIST)
            break;
    }
    return output->temporary_exists || fail_to_write(output, error);
}

static bool open_replacement(Output *output, bool exists, Error *error)
{
    const char *destination = output->destination.items;
    if (exists && access(destination, W_OK) != 0)
        return fail_to_write(output, error);
    append_format(&output->temporary_path, "%.*s.", get_directory_length(destination), destination);
    if (access("/proc/self/fd", X_OK) == 0) /* required to link an anonymous file */
        output->file = open_anonymous_file(output->temporary_path.items);
    if (output->file < 0 && !create_temporary_path(output, error))
        return false;
    if (exists) /* some file systems lack modes, so a failure is ignored */
        (void)fchmod(output->file, output->status.st_mode & 0777);
    return true;
}

bool open_output(Output *output, const char *path, Error *error)
{
    *output = (Output){.label = path, .file = -1};
    if (path == nullptr || strcmp(path, "-") == 0 || strcmp(path, "/dev/stdout") == 0) {
        output->label = "standard output";
        if ((fcntl(STDOUT_FILENO, F_GETFL) & O_ACCMODE) == O_RDONLY)
            return fail(error, "standard output: cannot write: the descriptor is closed");
        output->file = dup(STDOUT_FILENO);
        return (output->file >= 0 && fstat(output->file, &output->status) == 0)
               || fail_to_write(output, error);
    }
    output->is_compressed = has_suffix(path, ".gz");
    if (!resolve_symlinks(output, path, error))
        return false;
    const bool exists = stat(path, &output->status) == 0;
    if (!exists && (errno != ENOENT || path[0] == '\0'))
        return fail_to_write(output, error);
    if (!is_descriptor_path(output->destination.items)
        && (!exists || S_ISREG(output->status.st_mode)))
        return open_replacement(output, exists, error);
    output->destination.count = 0;
    output->file = open(path, O_WRONLY | O_APPEND | O_CLOEXEC);
    return output->file >= 0 || fail_to_write(output, error);
}

static bool stat_parent_directory(const char *path, struct stat *status)
{
    char parent[PATH_MAX];
    return snprintf(parent, sizeof parent, "%.*s.", get_directory_length(path), path) < PATH_MAX
           && stat(parent, status) == 0;
}

static bool is_same_inode(const struct stat *a, const struct stat *b)
{
    return a->st_dev == b->st_dev && a->st_ino == b->st_ino;
}

bool have_same_destination(const Output *a, const Output *b)
{
    if (a->destination.count == 0 || b->destination.count == 0)
        return is_same_inode(&a->status, &b->status) && !S_ISCHR(a->status.st_mode);
    const char *a_path = a->destination.items;
    const char *b_path = b->destination.items;
    struct stat a_parent;
    struct stat b_parent;
    return strcmp(a_path + get_directory_length(a_path), b_path + get_directory_length(b_path)) == 0
           && stat_parent_directory(a_path, &a_parent) && stat_parent_directory(b_path, &b_parent)
           && is_same_inode(&a_parent, &b_parent);
}

/* A `size` of 0 appends the EOF marker. */
static void append_bgzf_block(ByteBuffer *encoded, const char *bytes, size_t size)
{
    size_t block_size = BGZF_MAX_BLOCK_SIZE;
    vec_reserve_more(encoded, block_size);
    if (bgzf_compress(encoded->items + encoded->count, &block_size, bytes, size, COMPRESSION_LEVEL))
        fail_allocation(BGZF_MAX_BLOCK_SIZE); /* of the compressor's state */
    encoded->count += block_size;
}

void encode_output(const Output *output, ByteBuffer *text, ByteBuffer *scratch)
{
    if (!output->is_compressed)
        return;
    scratch->count = 0;
    for (size_t offset = 0; offset < text->count; offset += BGZF_BLOCK_SIZE)
        append_bgzf_block(scratch, text->items + offset,
                          MIN(BGZF_BLOCK_SIZE, text->count - offset));
    const ByteBuffer encoded = *scratch;
    *scratch = *text;
    *text = encoded;
}

bool write_encoded_output(Output *output, const ByteBuffer *encoded, Error *error)
{
    return write_full(output->file, encoded->items, encoded->count) || fail_to_write(output, error);
}

bool flush_to_output(Output *output, ByteBuffer *text, Error *error)
{
    ByteBuffer scratch = {};
    encode_output(output, text, &scratch);
    const bool ok = write_encoded_output(output, text, error);
    vec_free(&scratch);
    text->count = 0;
    return ok;
}

bool finish_output(Output *output, Error *error)
{
    ByteBuffer trailer = {};
    if (output->is_compressed)
        append_bgzf_block(&trailer, "", 0);
    const bool is_written = write_encoded_output(output, &trailer, error);
    vec_free(&trailer);
    const bool is_anonymous = output->destination.count > 0 && !output->temporary_exists;
    if (!is_written || (is_anonymous && !create_temporary_path(output, error)))
        return false;
    const int file = output->file;
    output->file = -1;
    return close(file) == 0 || fail_to_write(output, error);
}

bool commit_output(Output *output, Error *error)
{
    if (output->temporary_exists
        && rename(output->temporary_path.items, output->destination.items) != 0)
        return fail_to_write(output, error);
    output->temporary_exists = false;
    return true;
}

void close_output(Output *output)
{
    /* Errors are ignored: a file remains open or uncommitted only after another failure. */
    if (output->file >= 0)
        (void)close(output->file);
    if (output->temporary_exists)
        (void)unlink(output->temporary_path.items);
    output->file = -1;
    output->temporary_exists = false;
    vecs_free(&output->destination, &output->temporary_path);
}

void unblock_fifo_reader(const char *path)
{
    constexpr uint32_t max_attempts = 500;
    static const struct timespec retry_interval = {.tv_nsec = 20'000'000};
    struct stat status;
    if (path == nullptr || is_descriptor_path(path) || stat(path, &status) != 0
        || !S_ISFIFO(status.st_mode))
        return;
    for (uint32_t attempt = 0; attempt < max_attempts; attempt++) {
        const int file = open(path, O_WRONLY | O_NONBLOCK | O_CLOEXEC);
        if (file >= 0)
            (void)close(file); /* nothing was written */
        if (file >= 0 || errno != ENXIO)
            return;
        (void)nanosleep(&retry_interval, nullptr);
    }
}

/* Flushes `text` at every MiB, so that a chromosome needs no larger buffer. */
static bool append_fasta_sequence(const Dna *dna, ByteBuffer *text, Output *output, Error *error)
{
    constexpr uint32_t flush_size = MIB;
    for (uint32_t start = 0; start < dna->length; start += flush_size) {
        const Span span = {start, MIN(start + flush_size, dna->length)};
        vec_reserve_more(text, get_span_length(span) + UNPACK_PADDING);
        unpack_dna(SIMD_PORTABLE, dna, STRAND_FORWARD, span, 'N', text->items + text->count);
        text->count += get_span_length(span);
        if (text->count >= flush_size && !flush_to_output(output, text, error))
            return false;
    }
    vec_push(text, '\n');
    return true;
}

bool write_fasta(const ReadSet *reads, Role role, const char *comment, Output *output, Error *error)
{
    ByteBuffer text = {};
    ByteBuffer buffer = {};
    bool ok = true;
    for (ReadId id = 0; ok && id < get_read_count(reads); id++) {
        if (!(reads->table.items[id].roles & role))
            continue;
        const StringView name = get_read_name(reads, id);
        append_format(&text, ">%.*s%s%s\n", (int)name.length, name.start, *comment ? " " : "",
                      comment);
        comment = "";
        const Dna dna = load_read_bases(reads, id, &buffer);
        ok = append_fasta_sequence(&dna, &text, output, error);
    }
    ok = ok && flush_to_output(output, &text, error);
    vecs_free(&text, &buffer);
    return ok;
}
