/* The driver of `correct`: computes the corrections of all reads, then applies them to each read
 * and writes its records and its report row. */
#include "pipeline/templates.h"

/* The reads are written in batches of about this many bases. It must not depend on the thread
 * count, since the blocks of compressed output end with a batch. */
constexpr uint64_t OUTPUT_BATCH_BASES = 256 * 1024;

/* The spilled report rows of one batch. */
typedef struct {
    size_t batch_index, size;
    Extent extent;
} ReportChunk;

/* The scratch and the counts of one thread. */
typedef struct {
    alignas(CACHE_LINE) CorrectedRead corrected;
    ReadCache bases;
    ByteBuffer records; /* the StoredCorrections of the current read */
    VEC(CorrectionView) corrections;
    CorrectionCounts counts;
    ByteBuffer scratch, report;
    VEC(ReportChunk) chunks;
} ReadWriter;

typedef struct {
    const Overlapper *overlapper;
    const CorrectOutputs *outputs;
    CorrectionStore store;
    Spans batches;
    ReadWriter *writers;     /* for each thread */
    SpillStore report_store; /* batches finish in any order, so their rows are written last */
} CorrectRun;

/* Appends the suffix ":1" for `number` 1 to the name that starts at `name_start`, or ":1.2", ":1.3"
 * and so on if an input read has that name. The text after the last colon identifies the fragment,
 * so no two fragments get the same name. Returns true if the first choice was in use. */
static bool append_fragment_suffix(const NameSet *names, size_t name_start, size_t number,
                                   ByteBuffer *text)
{
    append_format(text, ":%zu", number);
    const size_t end = text->count;
    uint32_t name_id;
    for (uint32_t attempt = 2; find_name_id(
             names, (StringView){text->items + name_start, text->count - name_start}, &name_id);
         attempt++) {
        text->count = end;
        append_format(text, ".%u", attempt);
    }
    return text->count > end;
}

/* `fragment_number` is 1-based, and 0 for a read that is not split. */
static void append_header(const CorrectRun *run, ReadWriter *writer, ReadId read,
                          size_t fragment_number, ByteBuffer *text)
{
    const ReadSet *reads = run->overlapper->reads;
    const StringView name = get_read_name(reads, read);
    StringView comment = {};
    if (run->outputs->comments != nullptr)
        comment = load_comment(run->outputs->comments, read, &writer->scratch);
    vec_push(text, run->overlapper->config->fastq ? '@' : '>');
    vec_append(text, name.start, name.length);
    if (fragment_number > 0)
        writer->counts.fragments_renamed +=
            append_fragment_suffix(reads->names, text->count - name.length, fragment_number, text);
    if (comment.length > 0) {
        vec_push(text, '\t');
        vec_append(text, comment.start, comment.length);
    }
    vec_push(text, '\n');
}

/* Returns the error rate of `read` from its input qualities, or else that of the median read. */
static float get_uncovered_error_rate(const Overlapper *overlapper, ReadId read)
{
    const float rate = get_read_error_rate(&overlapper->reads->table.items[read]);
    return rate > 0 ? rate : (float)overlapper->calibration.divergence / 2;
}

/* Appends the rest of the record of `span`, and returns its corrected length. */
static size_t append_sequence(const Overlapper *overlapper, ReadWriter *writer, ReadId read,
                              Span span, ByteBuffer *text)
{
    const CorrectedRead *corrected = &writer->corrected;
    const size_t start = text->count;
    append_corrected_bases(corrected, span, text);
    const size_t length = text->count - start;
    uint32_t uncovered_count = 0;
    for (size_t i = 0; i < corrected->uncovered.count; i++)
        uncovered_count += get_intersection_length(corrected->uncovered.items[i], span);
    writer->counts.bases_corrected += get_span_length(span) - uncovered_count;
    writer->counts.bases_uncorrected += uncovered_count;
    if (overlapper->config->fastq) {
        append_format(text, "\n+\n");
        append_corrected_qualities(corrected, span, get_uncovered_error_rate(overlapper, read),
                                   text);
    }
    vec_push(text, '\n');
    return length;
}

static void append_report_row(const ReadSet *reads, ReadWriter *writer, ReadId read,
                              size_t corrected_length, uint32_t edit_count)
{
    const CorrectedRead *corrected = &writer->corrected;
    const StringView name = get_read_name(reads, read);
    const size_t count = corrected->fragments.count;
    append_tsv_field(&writer->report, name);
    append_format(&writer->report, "\t%u\t%zu\t%u\t%u\t%u\t%s", get_read_length(reads, read),
                  corrected_length, corrected->median_depth, edit_count,
                  corrected->kept_allele_count, count == 0 ? "-" : "");
    for (size_t i = 0; i < count; i++)
        append_format(&writer->report, "%s%u-%u", i > 0 ? "," : "",
                      corrected->fragments.items[i].start, corrected->fragments.items[i].end);
    append_format(&writer->report, "\t%s\t",
                  count == 0   ? "unsupported"
                  : count == 1 ? "corrected"
                               : "chimeric");
    const StringView template_name =
        corrected->is_corrected ? get_read_name(reads, corrected->template_read) : make_view("-");
    append_tsv_field(&writer->report, template_name);
    vec_push(&writer->report, '\n');
}

/* Appends the records of the read in `writer->corrected` to `text`, and its row to the report. */
static void write_read(const CorrectRun *run, ReadWriter *writer, ReadId read, ByteBuffer *text)
{
    const Overlapper *overlapper = run->overlapper;
    const CorrectedRead *corrected = &writer->corrected;
    const Span full = {0, get_read_length(overlapper->reads, read)};
    const Span *spans = overlapper->config->trim ? corrected->fragments.items : &full;
    const size_t count = overlapper->config->trim ? corrected->fragments.count : 1;
    CorrectionCounts *counts = &writer->counts;
    size_t corrected_length = 0;
    uint32_t edit_count = 0;
    counts->bases_trimmed += full.end;
    for (size_t i = 0; i < count; i++) {
        append_header(run, writer, read, count == 1 ? 0 : i + 1, text);
        corrected_length += append_sequence(overlapper, writer, read, spans[i], text);
        edit_count += count_corrected_edits(corrected, spans[i]);
        counts->bases_trimmed -= get_span_length(spans[i]);
    }
    counts->reads_corrected += corrected->is_corrected;
    counts->reads_uncorrected += !corrected->is_corrected;
    counts->reads_split += count > 1;
    counts->errors += edit_count;
    counts->alleles_kept += corrected->kept_allele_count;
    if (run->outputs->report != nullptr)
        append_report_row(overlapper->reads, writer, read, corrected_length, edit_count);
}

static void spill_report_rows(CorrectRun *run, ReadWriter *writer, size_t batch_index)
{
    ReportChunk chunk = {.batch_index = batch_index, .size = writer->report.count};
    chunk.extent = add_extent(&run->report_store, writer->report.items, chunk.size);
    vec_push(&writer->chunks, chunk);
    writer->report.count = 0;
}

/* Sets `writer->corrections` to the stored corrections of `read`. */
static void load_corrections(const CorrectionStore *store, ReadId read, ReadWriter *writer)
{
    ByteBuffer *records = &writer->records;
    records->count = writer->corrections.count = 0;
    for (CorrectionLink link = store->lists[read]; link.size > 0;) {
        const StoredCorrection *record =
            load_extent(&store->bytes, link.extent, link.size, &writer->scratch);
        vec_append(records, record + 1, record->correction.patch_size);
        vec_push(&writer->corrections, (CorrectionView){.header = record->correction});
        link = record->next;
    }
    vec_reserve(records, 1);
    for (size_t i = 0, offset = 0; i < writer->corrections.count; i++) {
        writer->corrections.items[i].patches = (const uint8_t *)records->items + offset;
        offset += writer->corrections.items[i].header.patch_size;
    }
}

static void write_batch(void *context, size_t batch_index, uint32_t thread_index, ByteBuffer *text)
{
    CorrectRun *run = context;
    const Overlapper *overlapper = run->overlapper;
    const Span ids = run->batches.items[batch_index];
    ReadWriter *writer = &run->writers[thread_index];
    load_read_range(&writer->bases, overlapper->reads, ids);
    for (ReadId read = ids.start; read < ids.end; read++) {
        load_corrections(&run->store, read, writer);
        apply_corrections(&writer->corrected, overlapper->runtime.simd,
                          get_cached_read(&writer->bases, &overlapper->reads->table.items[read]),
                          writer->corrections.items, writer->corrections.count);
        write_read(run, writer, read, text);
    }
    report_output_bytes(&overlapper->runtime, text->count);
    advance_stage(&overlapper->runtime, 1);
    if (run->outputs->report != nullptr)
        spill_report_rows(run, writer, batch_index);
}

static int compare_batch_indices(const void *a, const void *b)
{
    return COMPARE(((const ReportChunk *)a)->batch_index, ((const ReportChunk *)b)->batch_index);
}

/* Only the first shard has the header, so that the concatenated shards are the full report. */
[[nodiscard]] static bool write_report(const CorrectRun *run, Error *error)
{
    ReadWriter *first = run->writers;
    ByteBuffer *text = &first->report;
    for (uint32_t i = 1; i < run->overlapper->plan.thread_count; i++)
        vec_append(&first->chunks, first[i].chunks.items, first[i].chunks.count);
    vec_sort(&first->chunks, compare_batch_indices);
    if (run->overlapper->config->shard.index == 0) {
        append_format(text, "name\tlength_before\tlength_after\tmedian_depth\terrors_mended\t"
                            "alleles_kept\ttrim\tstatus\ttemplate\n");
        if (!flush_to_output(run->outputs->report, text, error))
            return false;
    }
    for (size_t i = 0; i < first->chunks.count; i++) {
        const ReportChunk chunk = first->chunks.items[i];
        const char *rows =
            load_extent(&run->report_store, chunk.extent, chunk.size, &first->scratch);
        vec_append(text, rows, chunk.size);
        if (!flush_to_output(run->outputs->report, text, error))
            return false;
    }
    return true;
}

/* Adds the counts of `writer` to `stats`, and frees it. */
static void finish_read_writer(ReadWriter *writer, CorrectStats *stats)
{
    CorrectionCounts *total = &stats->correction;
    total->reads_corrected += writer->counts.reads_corrected;
    total->reads_uncorrected += writer->counts.reads_uncorrected;
    total->reads_split += writer->counts.reads_split;
    total->fragments_renamed += writer->counts.fragments_renamed;
    total->bases_corrected += writer->counts.bases_corrected;
    total->bases_uncorrected += writer->counts.bases_uncorrected;
    total->bases_trimmed += writer->counts.bases_trimmed;
    total->errors += writer->counts.errors;
    total->alleles_kept += writer->counts.alleles_kept;
    free_corrected_read(&writer->corrected);
    vecs_free(&writer->bases.bytes, &writer->records, &writer->corrections, &writer->scratch,
              &writer->report, &writer->chunks);
}

[[nodiscard]] static bool write_reads(CorrectRun *run, Span shard, CorrectStats *stats,
                                      Error *error)
{
    const Overlapper *overlapper = run->overlapper;
    for (Span batch = {shard.start, shard.start}; batch.end < shard.end; batch.start = batch.end) {
        for (uint64_t base_count = 0; batch.end < shard.end && base_count < OUTPUT_BATCH_BASES;)
            base_count += get_read_length(overlapper->reads, batch.end++) + sizeof(Read);
        vec_push(&run->batches, batch);
    }
    init_spill_store(&run->report_store, 0, overlapper->config->temporary_directory);
    allocate(run->writers, overlapper->plan.thread_count);
    begin_stage(&overlapper->runtime, "write", run->batches.count);
    const bool ok = parallel_write_ordered(&overlapper->runtime.threads, run->batches.count,
                                           write_batch, run, run->outputs->reads, error)
                    && (run->outputs->report == nullptr || write_report(run, error));
    for (uint32_t i = 0; i < overlapper->plan.thread_count; i++)
        finish_read_writer(&run->writers[i], stats);
    free(run->writers);
    free_spill_store(&run->report_store);
    vec_free(&run->batches);
    return ok;
}

/* A shard's reads touch nearly all templates, so each shard computes all of them. */
[[nodiscard]] static bool correct_shard(Overlapper overlapper, const CorrectOutputs *outputs,
                                        CorrectStats *stats, Error *error)
{
    const Span shard = get_shard_queries(&overlapper, overlapper.config->shard);
    CorrectRun run = {&overlapper, outputs, .store.lock = PTHREAD_MUTEX_INITIALIZER};
    init_spill_store(&run.store.bytes, overlapper.plan.cache_bytes,
                     overlapper.config->temporary_directory);
    overlapper.plan.cache_bytes = 0;
    allocate(run.store.lists, get_read_count(overlapper.reads));
    const bool ok = compute_corrections(&overlapper, shard, &run.store, stats, error)
                    && write_reads(&run, shard, stats, error);
    stats->search.query_count = get_span_length(shard);
    stats->search.spilled_bytes += run.store.bytes.spilled_bytes;
    add_seeding_stats(&overlapper, &stats->search);
    free(run.store.lists);
    free_spill_store(&run.store.bytes);
    return ok;
}

bool run_correct(const Overlapper *calibrated, const CorrectOutputs *outputs, CorrectStats *stats,
                 Error *error)
{
    Overlapper overlapper = *calibrated;
    SeededReads seeds = {};
    TargetSelection selection = {};
    *stats = (CorrectStats){};
    const bool ok = prepare_search(&overlapper, &seeds, &selection, error)
                    && correct_shard(overlapper, outputs, stats, error);
    free_search_data(&seeds, &selection);
    return ok;
}
