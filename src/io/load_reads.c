/* Loads reads in three steps: pack (concurrent), register (in input order), copy (concurrent). */
#include <ctype.h>
#include <stdatomic.h>
#include <sys/stat.h>

#include "io/load.h"
#include "io/source.h"
#include "util/hash.h"

typedef struct {
    size_t name_offset, bases_offset; /* in StagedReads.bytes */
    size_t comment_length;            /* the comment follows the name */
    uint32_t name_length;
    bool has_dropped_tags;
    bool has_extent; /* false until the read is registered, and for a duplicate */
    Read entry;
    uint64_t ordinal; /* in its file */
    uint64_t hash;    /* of the packed bases */
} StagedRead;

/* One thread's packed reads that are not yet in the store. */
typedef struct {
    alignas(CACHE_LINE) ByteBuffer bytes;
    VEC(StagedRead) reads;
} StagedReads;

typedef struct {
    const Runtime *runtime;
    ReadLoadOptions options;
    ReadStore *store;
    InputStats *stats;
    StagedReads *staged; /* by thread index */
    Role role;           /* of the current files */
    NameTable query_names, target_names;
    bool is_table_full; /* further reads are only counted */
} ReadLoader;

bool register_name(NameTable *table, uint32_t name_id, NameEntry entry, bool *is_new, Error *error)
{
    while (table->entries.count <= name_id)
        vec_push(&table->entries, (NameEntry){});
    NameEntry *first = &table->entries.items[name_id];
    *is_new = first->path == nullptr;
    if (*is_new)
        *first = entry;
    else if (first->hash == entry.hash)
        table->duplicate_count++;
    else
        return fail(error,
                    "record %s of %s has the same name but a different sequence; `seqkit rename` "
                    "makes names unique",
                    format_count(first->ordinal).text, get_input_label(first->path));
    return true;
}

/* Returns the entry of `name_id`, or null if it is not registered. */
static const NameEntry *find_name_entry(const NameTable *table, uint32_t name_id)
{
    return name_id < table->entries.count && table->entries.items[name_id].path != nullptr
               ? &table->entries.items[name_id]
               : nullptr;
}

static bool pack_record(const ReadLoader *loader, Record *record, uint8_t *packed, Dna *dna,
                        Error *error)
{
    const StringView chars = {record->chars, record->length};
    if (pack_dna(loader->runtime->simd, chars, packed, dna, error))
        return true;
    if (!loader->options.is_permissive)
        return false;
    for (size_t i = 0; i < record->length; i++) {
        if (isgraph((uint8_t)record->chars[i]) && !is_iupac_base(record->chars[i]))
            record->chars[i] = 'N';
    }
    return pack_dna(loader->runtime->simd, chars, packed, dna, error);
}

static bool stage_read(const ReadLoader *loader, Record *record, uint64_t ordinal,
                       StagedReads *staged, Error *error)
{
    ByteBuffer *bytes = &staged->bytes;
    const StringView comment =
        loader->options.comments != nullptr ? get_record_comment(record) : (StringView){};
    const uint32_t length = (uint32_t)record->length;
    const char *qualities = loader->options.keeps_qualities ? unwrap_qualities(record) : nullptr;
    vec_reserve_more(bytes, record->name.length + comment.length + sizeof(uint64_t)
                                + get_packed_size(length, true)
                                + (qualities != nullptr ? get_confidence_size(length) : 0));
    StagedRead read = {.name_offset = bytes->count,
                       .name_length = (uint32_t)record->name.length,
                       .ordinal = ordinal};
    char *name_end = write_view(bytes->items + read.name_offset, record->name);
    if (comment.length > 0)
        read.comment_length = filter_comment(loader->options.comments, comment, record->length,
                                             name_end, &read.has_dropped_tags);
    const size_t header_end = read.name_offset + read.name_length + read.comment_length;
    read.bases_offset = divide_round_up(header_end, sizeof(uint64_t)) * sizeof(uint64_t);

    uint8_t *packed = (uint8_t *)bytes->items + read.bases_offset;
    Dna dna;
    if (!pack_record(loader, record, packed, &dna, error))
        return false;
    const size_t size = get_packed_size(dna.length, dna.has_ambiguous);
    read.entry =
        (Read){.length = length,
               .ambiguous_count = dna.has_ambiguous ? count_plane_bits(&dna, PLANE_AMBIGUOUS) : 0,
               .roles = (uint8_t)loader->role};
    read.hash = hash_bytes(packed, size, dna.length);
    if (qualities != nullptr)
        pack_qualities(&read.entry, qualities, packed + size);
    bytes->count = read.bases_offset + get_packed_read_size(&read.entry);
    vec_push(&staged->reads, read);
    return true;
}

static StringView get_staged_name(const StagedReads *staged, const StagedRead *read)
{
    return (StringView){staged->bytes.items + read->name_offset, read->name_length};
}

/* Appends `read` to the read table, stores its comment, and reserves the extent for its bases. */
static bool insert_read(ReadLoader *loader, const StagedReads *staged, StagedRead *read,
                        uint32_t name_id, Error *error)
{
    CommentStore *comments = loader->options.comments;
    if (comments != nullptr) {
        const StringView comment = {staged->bytes.items + read->name_offset + read->name_length,
                                    read->comment_length};
        comments->reads_with_dropped_tags += read->has_dropped_tags;
        add_comment(comments, comment);
    }
    Read *entry = &read->entry;
    entry->name_id = name_id;
    entry->packed =
        allocate_extent(&loader->store->spill_store, get_packed_read_size(entry), false);
    read->has_extent = true;
    return add_read(&loader->store->reads, entry, error);
}

static bool register_read(ReadLoader *loader, const char *path, const StagedReads *staged,
                          StagedRead *read, Error *error)
{
    const bool is_target = loader->role == ROLE_TARGET;
    uint32_t name_id;
    if (!intern_name(&loader->store->names, get_staged_name(staged, read), &name_id, error))
        return false;
    const NameEntry *query = find_name_entry(&loader->query_names, name_id);
    if (query != nullptr && loader->role == ROLE_QUERY && loader->options.is_permissive)
        return insert_read(loader, staged, read, name_id, error);
    const NameEntry entry = {path, read->hash, (uint32_t)read->ordinal,
                             get_read_count(&loader->store->reads)};
    bool is_new;
    if (!register_name(is_target ? &loader->target_names : &loader->query_names, name_id, entry,
                       &is_new, error))
        return false;
    if (!is_new)
        return true;
    if (is_target && query != nullptr && query->hash == read->hash) {
        loader->store->reads.table.items[query->id].roles = ROLE_BOTH;
        return true;
    }
    return insert_read(loader, staged, read, name_id, error);
}

static uint64_t get_table_bytes(const ReadLoader *loader)
{
    const uint64_t entry_count =
        loader->query_names.entries.count + loader->target_names.entries.count;
    const size_t bytes_per_read =
        sizeof(Read) + (loader->options.comments != nullptr ? sizeof(StoredComment) : 0);
    return get_name_set_bytes(&loader->store->names) + entry_count * sizeof(NameEntry)
           + get_read_count(&loader->store->reads) * bytes_per_read;
}

/* Calls must be serialized, in input order. */
static bool register_reads(ReadLoader *loader, const char *path, const StagedReads *staged,
                           Error *error)
{
    for (size_t i = 0; !loader->is_table_full && i < staged->reads.count; i++) {
        StagedRead *read = &staged->reads.items[i];
        if (!register_read(loader, path, staged, read, error)) {
            prefix_record_location(SYNTAX_READS, read->ordinal, get_staged_name(staged, read),
                                   error);
            return false;
        }
    }
    loader->is_table_full = get_table_bytes(loader) > loader->options.table_memory;
    return true;
}

/* Copies the bases to their extents, and clears `staged`. This step is concurrent, because the
 * first write to each page of the store causes a page fault. */
static void copy_reads(const ReadLoader *loader, StagedReads *staged)
{
    for (size_t i = 0; i < staged->reads.count; i++) {
        const StagedRead *read = &staged->reads.items[i];
        if (read->has_extent)
            store_extent(&loader->store->spill_store, read->entry.packed,
                         staged->bytes.items + read->bases_offset,
                         get_packed_read_size(&read->entry));
    }
    staged->reads.count = staged->bytes.count = 0;
}

/* Consecutive gzip files that are loaded with one thread each, because inflating one gzip stream
 * cannot be parallelized. */
typedef struct {
    ReadLoader *loader;
    char *const *paths;
    uint64_t max_staged_bytes; /* for a file that is waiting for its predecessors */
    OrderedSection section;
    atomic_bool has_failed;
    Error *error; /* of the first file that fails */
} FileGroup;

/* The context of the batch handlers. */
typedef struct {
    ReadLoader *loader;
    const char *path;
    StagedReads *staged; /* by RecordBatch.thread_index */
    InputStats stats;
    FileGroup *group; /* null if all threads load this file */
    size_t index;     /* in the group */
    bool is_in_section;
} FileLoader;

static bool stage_batch(void *context, RecordBatch *batch, Error *error)
{
    const FileLoader *file = context;
    for (size_t i = 0; i < batch->records.count; i++) {
        if (!stage_read(file->loader, &batch->records.items[i], batch->first_ordinal + i,
                        &file->staged[batch->thread_index], error))
            return fail_in_record(batch, i, error);
    }
    return true;
}

static bool register_batch(void *context, RecordBatch *batch, Error *error)
{
    const FileLoader *file = context;
    return register_reads(file->loader, file->path, &file->staged[batch->thread_index], error);
}

static void copy_batch(void *context, const RecordBatch *batch)
{
    const FileLoader *file = context;
    copy_reads(file->loader, &file->staged[batch->thread_index]);
}

static RecordSink make_sink(FileLoader *file, BatchHandler *commit, InfallibleBatchHandler *finish)
{
    const ReadLoadOptions *options = &file->loader->options;
    return (RecordSink){.parse = stage_batch,
                        .commit = commit,
                        .finish = finish,
                        .context = file,
                        .stats = &file->stats,
                        .max_record_bytes = options->table_memory / 2,
                        .keeps_bam_tags = options->comments != nullptr,
                        .keeps_bam_qualities = options->keeps_qualities};
}

static bool load_file(ReadLoader *loader, const char *path, Error *error)
{
    FileLoader file = {.loader = loader, .path = path, .staged = loader->staged};
    const bool ok = read_records(loader->runtime, path, SYNTAX_READS,
                                 make_sink(&file, register_batch, copy_batch), error);
    merge_input_stats(loader->stats, &file.stats);
    return ok;
}

/* Waits for the preceding files of the group, and registers the staged reads. */
static bool register_in_file_order(FileLoader *file, Error *error)
{
    if (!file->is_in_section)
        enter_ordered_section(&file->group->section, file->index);
    file->is_in_section = true;
    if (file->group->has_failed)
        return fail(error, "an earlier file has an error");
    return register_reads(file->loader, file->path, file->staged, error);
}

/* Leaves the reads staged until they reach `max_staged_bytes`. */
static bool commit_group_batch(void *context, [[maybe_unused]] RecordBatch *batch, Error *error)
{
    FileLoader *file = context;
    const uint64_t staged_bytes =
        file->staged->bytes.count + file->staged->reads.count * sizeof(StagedRead);
    if (!file->is_in_section && staged_bytes < file->group->max_staged_bytes)
        return true;
    if (!register_in_file_order(file, error))
        return false;
    copy_reads(file->loader, file->staged);
    return true;
}

static void load_group_file(void *context, size_t item, uint32_t thread_index)
{
    FileGroup *group = context;
    ReadLoader *loader = group->loader;
    FileLoader file = {.loader = loader,
                       .path = group->paths[item],
                       .staged = &loader->staged[thread_index],
                       .group = group,
                       .index = item};
    Runtime serial_runtime = *loader->runtime;
    serial_runtime.threads = (ThreadPool){.thread_count = 1};
    Error error;
    bool ok = !group->has_failed
              && read_records(&serial_runtime, file.path, SYNTAX_READS,
                              make_sink(&file, commit_group_batch, nullptr), &error);
    if (!file.is_in_section && !register_in_file_order(&file, &error))
        ok = fail_within(&error, "%s", file.path);
    if (!ok && !atomic_exchange(&group->has_failed, true))
        *group->error = error;
    merge_input_stats(loader->stats, &file.stats);
    leave_ordered_section(&group->section);
    if (ok)
        copy_reads(loader, file.staged);
}

/* True if the packed reads of `path` probably fit `max_staged_bytes`: they are under half the size
 * of their gzipped FASTQ. A wrong estimate affects only the running time. */
static bool is_small_gzip_file(const char *path, uint64_t max_staged_bytes)
{
    struct stat status;
    return has_suffix(path, ".gz") && stat(path, &status) == 0 && S_ISREG(status.st_mode)
           && (uint64_t)status.st_size / 2 <= max_staged_bytes;
}

static bool load_files(ReadLoader *loader, const Inputs *inputs, Error *error)
{
    const ThreadPool *threads = &loader->runtime->threads;
    const uint64_t max_staged_bytes = loader->options.table_memory / 2 / threads->thread_count;
    for (size_t first = 0; first < inputs->paths.count;) {
        FileGroup group = {.loader = loader,
                           .paths = inputs->paths.items + first,
                           .max_staged_bytes = max_staged_bytes,
                           .section = ORDERED_SECTION_INITIALIZER,
                           .error = error};
        size_t file_count = 0;
        while (threads->thread_count > 1 && first + file_count < inputs->paths.count
               && is_small_gzip_file(group.paths[file_count], max_staged_bytes))
            file_count++;
        if (file_count > 1)
            parallel_for(threads, file_count, load_group_file, &group);
        else
            group.has_failed = !load_file(loader, group.paths[0], error);
        if (group.has_failed)
            return false;
        first += MAX(file_count, 1);
    }
    return true;
}

bool load_reads(const Runtime *runtime, ReadLoadOptions options, ReadStore *store,
                InputStats *stats, Error *error)
{
    *stats = (InputStats){};
    const bool has_targets = options.targets != nullptr;
    ReadLoader loader = {.runtime = runtime,
                         .options = options,
                         .store = store,
                         .stats = stats,
                         .role = has_targets ? ROLE_QUERY : ROLE_BOTH};
    allocate(loader.staged, runtime->threads.thread_count);
    const uint64_t query_size = get_total_input_size(options.queries);
    const uint64_t target_size = has_targets ? get_total_input_size(options.targets) : 0;
    const bool is_size_known = query_size > 0 && (!has_targets || target_size > 0);
    begin_stage(runtime, "read", is_size_known ? query_size + target_size : 0);
    bool ok = load_files(&loader, options.queries, error);
    loader.role = ROLE_TARGET;
    ok = ok && (!has_targets || load_files(&loader, options.targets, error));
    stats->duplicate_count =
        loader.query_names.duplicate_count + loader.target_names.duplicate_count;
    for (uint32_t i = 0; i < runtime->threads.thread_count; i++)
        vecs_free(&loader.staged[i].bytes, &loader.staged[i].reads);
    free(loader.staged);
    vecs_free(&loader.query_names.entries, &loader.target_names.entries);
    if (ok && stats->oversized_path != nullptr)
        return fail_over_limit(error, "%s: record %s is too long for --memory",
                               get_input_label(stats->oversized_path),
                               format_count(stats->oversized_ordinal).text);
    if (ok && loader.is_table_full)
        return fail_over_limit(error, "the names of %s reads exceed --memory",
                               format_count(stats->record_count).text);
    return ok;
}
