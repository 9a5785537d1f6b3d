/* `assemble-pool`, which the driver of `assemble` calls: converts any input to one uncompressed
 * file with unwrapped records, upper-case bases and unique names. */
#include "cli/read_commands.h"
#include "io/load.h"
#include "util/hash.h"

typedef struct {
    SimdTarget simd;
    Output *output;
    const char *path; /* of the current input */
    NameSet names;
    NameTable name_table;
    ByteBuffer packed, text;
} Pool;

static const OptionSpec pool_options[] = {
    {"--list", .help = "print the read files of each directory, each with a null terminator"},
    {},
};

static bool append_record(Pool *pool, Record *record, uint64_t ordinal, Error *error)
{
    const char *qualities = unwrap_qualities(record);
    Dna dna;
    vec_reserve(&pool->packed, get_packed_size((uint32_t)record->length, true));
    if (!pack_dna(pool->simd, (StringView){record->chars, record->length},
                  (uint8_t *)pool->packed.items, &dna, error))
        return false;
    const size_t size = get_packed_size(dna.length, dna.has_ambiguous);
    const NameEntry entry = {.path = pool->path,
                             .ordinal = (uint32_t)ordinal,
                             .hash = hash_bytes(dna.packed, size, dna.length)};
    uint32_t name_id;
    bool is_new;
    if (!intern_name(&pool->names, record->name, &name_id, error)
        || !register_name(&pool->name_table, name_id, entry, &is_new, error))
        return false;
    if (!is_new)
        return true;
    ByteBuffer *text = &pool->text;
    append_format(text, "%c%.*s\n", qualities != nullptr ? '@' : '>', (int)record->name.length,
                  record->name.start);
    vec_reserve_more(text, dna.length + UNPACK_PADDING);
    unpack_dna(pool->simd, &dna, STRAND_FORWARD, (Span){0, dna.length}, 'N',
               text->items + text->count);
    text->count += dna.length;
    if (qualities != nullptr) {
        append_format(text, "\n+\n");
        vec_append(text, qualities, dna.length);
    }
    vec_push(text, '\n');
    return true;
}

static bool write_batch(void *context, RecordBatch *batch, Error *error)
{
    Pool *pool = context;
    for (size_t i = 0; i < batch->records.count; i++) {
        if (!append_record(pool, &batch->records.items[i], batch->first_ordinal + i, error))
            return fail_in_record(batch, i, error);
    }
    return flush_to_output(pool->output, &pool->text, error);
}

static bool execute_pool(Context *context, void *, Error *error)
{
    const bool is_listing = find_option(&context->arguments, "--list") != nullptr;
    Pool pool = {.simd = context->runtime.simd};
    for (size_t i = 0; i < context->arguments.operands.count; i++) {
        /* A directory that is empty or unreadable has an empty list. */
        if (!add_input(context, 0, context->arguments.operands.items[i], error) && !is_listing)
            return false;
    }
    const Paths *paths = &context->inputs[0].paths;
    const RecordSink sink = {.commit = write_batch, .context = &pool, .keeps_bam_qualities = true};
    bool ok = add_main_outputs(context, &pool.output, error);
    for (size_t i = 0; ok && i < paths->count; i++) {
        pool.path = paths->items[i];
        if (is_listing)
            vec_append(&pool.text, pool.path, strlen(pool.path) + 1);
        else
            ok = read_records(&context->runtime, pool.path, SYNTAX_READS, sink, error);
    }
    ok = ok && flush_to_output(pool.output, &pool.text, error);
    free_name_set(&pool.names);
    vecs_free(&pool.name_table.entries, &pool.packed, &pool.text);
    return ok;
}

static bool validate_pool_operands(Context *context, void *, Error *error)
{
    return context->arguments.operands.count > 0 || fail(error, "no reads were given");
}

ExitStatus run_pool_command(int argc, char **argv)
{
    Context context = {};
    const Command command = {
        .syntax = {"assemble-pool", "Usage: minjoin assemble-pool [options] READS...\n",
                   .groups = {{"Output", pool_options, &context},
                              {"Resources", resource_options, &context},
                              {"General", general_options, &context}}},
        .validate = validate_pool_operands,
        .execute = execute_pool,
    };
    return run_command(&command, &context, argc, argv);
}
