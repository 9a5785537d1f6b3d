/* `assemble-sites`, which the driver of `assemble` calls: computes the consensus and the minority
 * alleles of windows of contigs.
 *
 * Each input line has a window's bases, and then after a tab each alignment to it, as
 * "READ STRAND READ_START READ_END WINDOW_START CIGAR". The CIGAR uses = and X. An alignment may
 * extend beyond the window, so that WINDOW_START can be negative.
 *
 * Each output line is a site: the window's index, start, end, depth, consensus allele, and the read
 * count and the bases of the minority allele. */
#include <inttypes.h>

#include "cli/read_commands.h"
#include "pileup/correct.h"

typedef struct {
    ReadId id;
    Strand strand;
    Span read_span;
    int64_t window_start;
    char *cigar; /* null-terminated */
} WindowRow;

typedef struct {
    alignas(CACHE_LINE) Corrector corrector;
    VEC(WindowRow) rows;
    VEC(uint64_t) read_ids;
    ReadCache cache;
    Cigar cigar;
    ByteBuffer line, packed_window, text;
} WindowBuffer;

typedef struct {
    const ReadSet *reads;
    Output *output;
    WindowBuffer *buffers; /* by thread index */
} SiteCaller;

static bool parse_row(const ReadSet *reads, char *text, WindowRow *row, Error *error)
{
    const StringView name = {text, strcspn(text, " ")};
    /* The names are unique, so the id of a name is that of its read. */
    if (!find_name_id(reads->names, name, &row->id) || strlen(text) < name.length + 2)
        return fail(error, "no alignment of a known read: '%.*s'", get_display_length(name), text);
    char *cursor = text + name.length + 2;
    row->strand = cursor[-1] == '-' ? STRAND_REVERSE : STRAND_FORWARD;
    row->read_span.start = (uint32_t)strtoul(cursor, &cursor, 10);
    row->read_span.end = (uint32_t)strtoul(cursor, &cursor, 10);
    row->window_start = (int32_t)strtol(cursor, &row->cigar, 10);
    return (row->read_span.start < row->read_span.end
            && row->read_span.end <= get_read_length(reads, row->id))
           || fail(error, "the interval exceeds the read %.*s", get_display_length(name), text);
}

/* Sets `cigar` and the spans of `alignment` to the part of `row` from its first to its last match
 * within the window. Returns false if there is no such match. */
static bool clip_row(const WindowRow *row, int64_t window_length, Cigar *cigar,
                     RowAlignment *alignment)
{
    static const char op_chars[] = {
        [CIGAR_EQUAL] = '=', [CIGAR_DIFF] = 'X', [CIGAR_INS] = 'I', [CIGAR_DEL] = 'D', '\0'};
    const int64_t read_length = row->read_span.end - row->read_span.start;
    int64_t position = row->window_start;
    int64_t offset = 0; /* in `read_span`, on the aligned strand */
    Span offsets = {};
    size_t op_count = cigar->count = 0;
    for (char *cursor = row->cigar; position < window_length; cursor++) {
        const int64_t length = (uint32_t)strtoul(cursor, &cursor, 10);
        const size_t type = (size_t)(strchrnul(op_chars, *cursor) - op_chars);
        if (*cursor == '\0' || type > CIGAR_DEL
            || (type != CIGAR_DEL && offset + length > read_length))
            break;
        const int64_t start = MAX(position, 0);
        const int64_t end = MIN(position + length, window_length);
        if (type == CIGAR_EQUAL && start < end) {
            if (cigar->count == 0) {
                alignment->template_span.start = (uint32_t)start;
                offsets.start = (uint32_t)(offset + start - position);
            }
            vec_push(cigar, make_op(CIGAR_EQUAL, (uint32_t)(end - start)));
            op_count = cigar->count;
            alignment->template_span.end = (uint32_t)end;
            offsets.end = (uint32_t)(offset + end - position);
        } else if (cigar->count > 0) {
            vec_push(cigar, make_op((CigarOpType)type, (uint32_t)length));
        }
        position += type != CIGAR_INS ? length : 0;
        offset += type != CIGAR_DEL ? length : 0;
    }
    cigar->count = op_count;
    const Span span = row->read_span;
    alignment->read_span = row->strand == STRAND_FORWARD
                               ? (Span){span.start + offsets.start, span.start + offsets.end}
                               : (Span){span.end - offsets.end, span.end - offsets.start};
    alignment->cigar = make_cigar_view(cigar, false);
    return op_count > 0;
}

/* Packs the window's bases, parses its rows, and caches their reads. */
static bool parse_window(const ReadSet *reads, const Record *line, WindowBuffer *buffer,
                         Dna *window, Error *error)
{
    buffer->line.count = buffer->rows.count = buffer->read_ids.count = 0;
    vec_append(&buffer->line, line->chars, line->length);
    vec_push(&buffer->line, '\0');
    char *remaining = buffer->line.items;
    const StringView bases = make_view(strsep(&remaining, "\t"));
    vec_reserve(&buffer->packed_window, get_packed_size((uint32_t)bases.length, true));
    while (remaining != nullptr) {
        WindowRow row;
        if (!parse_row(reads, strsep(&remaining, "\t"), &row, error))
            return false;
        vec_push(&buffer->rows, row);
        vec_push(&buffer->read_ids, row.id);
    }
    vec_sort(&buffer->read_ids, compare_words);
    load_read_list(&buffer->cache, reads, buffer->read_ids.items, buffer->read_ids.count);
    return pack_dna(buffer->corrector.pileup.simd, bases, (uint8_t *)buffer->packed_window.items,
                    window, error);
}

static void call_window(const ReadSet *reads, Dna window, uint64_t index, WindowBuffer *buffer)
{
    Corrector *corrector = &buffer->corrector;
    begin_pileup(&corrector->pileup, (PileupRead){.id = get_read_count(reads), .bases = window},
                 (Span){0, window.length});
    for (size_t i = 0; i < buffer->rows.count; i++) {
        const WindowRow *row = &buffer->rows.items[i];
        const Read *read = &reads->table.items[row->id];
        const Dna bases = get_cached_read(&buffer->cache, read);
        RowAlignment alignment = {.read = {.id = row->id,
                                           .bases = bases,
                                           .confidence = get_confidence_bits(read, &bases)},
                                  .strand = row->strand};
        if (clip_row(row, window.length, &buffer->cigar, &alignment))
            add_pileup_row(&corrector->pileup, &alignment);
    }
    finish_pileup(&corrector->pileup);
    call_consensus_sites(corrector);
    for (size_t i = 0; i < corrector->site_calls.count; i++) {
        const SiteCall *call = &corrector->site_calls.items[i];
        const char *chars = corrector->chars.count > 0 ? corrector->chars.items : "";
        append_format(&buffer->text, "%" PRIu64 "\t%u\t%u\t%u\t%.*s\t%u\t%.*s\n", index,
                      call->span.start, call->span.end, call->depth,
                      (int)(call->chars.end - call->chars.start), chars + call->chars.start,
                      call->minor_count, (int)(call->minor_chars.end - call->minor_chars.start),
                      chars + call->minor_chars.start);
    }
}

static bool call_batch(void *context, RecordBatch *batch, Error *error)
{
    const SiteCaller *caller = context;
    WindowBuffer *buffer = &caller->buffers[batch->thread_index];
    for (size_t i = 0; i < batch->records.count; i++) {
        Dna window;
        if (!parse_window(caller->reads, &batch->records.items[i], buffer, &window, error))
            return fail_in_record(batch, i, error);
        if (window.length > 0)
            call_window(caller->reads, window, batch->first_ordinal - 1 + i, buffer);
    }
    return true;
}

static bool write_sites(void *context, RecordBatch *batch, Error *error)
{
    const SiteCaller *caller = context;
    return flush_to_output(caller->output, &caller->buffers[batch->thread_index].text, error);
}

static bool execute_sites(Context *context, void *, Error *error)
{
    const Runtime *runtime = &context->runtime;
    const char *const *operands = context->arguments.operands.items;
    ReadStore store;
    InputStats stats;
    init_read_store(&store, context->memory_limit / 4, context->temporary_directory);
    const ReadLoadOptions options = {.queries = &context->inputs[0],
                                     .table_memory = context->memory_limit / 2,
                                     .keeps_qualities = true};
    SiteCaller caller = {.reads = &store.reads};
    allocate(caller.buffers, runtime->threads.thread_count);
    for (uint32_t i = 0; i < runtime->threads.thread_count; i++)
        caller.buffers[i].corrector.pileup.simd = runtime->simd;
    const RecordSink sink = {.parse = call_batch, .commit = write_sites, .context = &caller};
    const bool ok = add_input(context, 0, operands[0], error)
                    && add_main_outputs(context, &caller.output, error)
                    && load_reads(runtime, options, &store, &stats, error)
                    && read_records(runtime, operands[1], SYNTAX_LINES, sink, error);
    for (uint32_t i = 0; i < runtime->threads.thread_count; i++) {
        WindowBuffer *buffer = &caller.buffers[i];
        free_corrector(&buffer->corrector);
        vecs_free(&buffer->cache.bytes, &buffer->cache.offsets, &buffer->cache.starts);
        vecs_free(&buffer->rows, &buffer->read_ids, &buffer->cigar);
        vecs_free(&buffer->line, &buffer->packed_window, &buffer->text);
    }
    free(caller.buffers);
    free_read_store(&store);
    return ok;
}

static bool validate_sites_operands(Context *context, void *, Error *error)
{
    return context->arguments.operands.count == 2 || fail(error, "expected READS and WINDOWS");
}

ExitStatus run_sites_command(int argc, char **argv)
{
    Context context = {};
    const Command command = {
        .syntax = {"assemble-sites", "Usage: minjoin assemble-sites [options] READS WINDOWS\n",
                   .groups = {{"Resources", resource_options, &context},
                              {"General", general_options, &context}}},
        .has_memory_limit = true,
        .validate = validate_sites_operands,
        .execute = execute_sites,
    };
    return run_command(&command, &context, argc, argv);
}
