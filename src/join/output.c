/* Expands the similar pairs of distinct strings to output lines for all their copies. */

#include "join/methods.h"
#include "util/sort.h"

constexpr uint32_t LINES_PER_TASK = 32 * 1024;

/* The adjacency lists of the entries, in compressed sparse row form. */
typedef struct {
    size_t *offsets;
    Pages edges;
} SimilarityGraph;

/* The edges of `entry` end at the first edge of `entry + 1`. */
static inline const SimilarityEdge *get_first_edge(const SimilarityGraph *graph, uint32_t entry)
{
    return (const SimilarityEdge *)graph->edges.start + graph->offsets[entry];
}

/* Increments `cursors[entry]` for each edge of an entry. Unless `edges` is nullptr, also stores the
 * edge at the cursor. */
static void scatter_edges(const DistinctStrings *distinct, const JoinResults *results,
                          bool is_symmetric, size_t *cursors, SimilarityEdge *edges)
{
    for (size_t thread = 0; thread < results->thread_count; thread++) {
        for (size_t i = 0; i < results->threads[thread].pairs.count; i++) {
            const SimilarPair pair = results->threads[thread].pairs.items[i];
            const uint32_t entries[] = {pair.longer, pair.shorter};
            for (size_t side = 0; side < 2; side++) {
                if (!is_symmetric && !can_entry_precede(distinct, entries[side], entries[1 - side]))
                    continue;
                const size_t index = cursors[entries[side]]++;
                if (edges != nullptr)
                    edges[index] = (SimilarityEdge){entries[1 - side], pair.distance_strand};
            }
        }
    }
}

/* Frees `results`. Unless `is_symmetric`, an edge (a, b) needs can_entry_precede(a, b). */
static SimilarityGraph build_similarity_graph(const DistinctStrings *distinct, JoinResults *results,
                                              bool is_symmetric)
{
    const size_t count = distinct->entries.count;
    SimilarityGraph graph = {};
    allocate(graph.offsets, count + 1);
    size_t *cursors = graph.offsets + 1;
    scatter_edges(distinct, results, is_symmetric, cursors, nullptr);
    map_pages(&graph.edges, convert_counts_to_offsets(cursors, count) * sizeof(SimilarityEdge));
    scatter_edges(distinct, results, is_symmetric, cursors, graph.edges.start);
    free_join_results(results);
    return graph;
}

static void free_similarity_graph(SimilarityGraph *graph)
{
    free(graph->offsets);
    unmap_pages(&graph->edges);
}

typedef struct {
    alignas(CACHE_LINE) VEC(SimilarityEdge) edges; /* here, `neighbor` is a StringId */
    VEC(SimilarityEdge) sort_scratch;
} PairScratch;

typedef struct {
    const DistinctStrings *distinct;
    bool has_strand_column;
    SimilarityGraph graph;
    VEC(Span) tasks;      /* ranges of StringId with about LINES_PER_TASK pairs each */
    PairScratch *scratch; /* one per thread */
    atomic_uint_least64_t pair_count;
} PairWriter;

static inline uint32_t get_neighbor(const SimilarityEdge *edge)
{
    return edge->neighbor;
}

DEFINE_RADIX_SORT(sort_edges, SimilarityEdge, get_neighbor)

/* Appends `first`, a tab and `second`, and reserves MAX_DECIMAL_DIGITS - 1 more bytes. Returns the
 * end of the text; the caller updates `text->count`. */
static inline char *write_labels(const DistinctStrings *distinct, ByteBuffer *text,
                                 StringView first, StringView second)
{
    if (distinct->has_quote_in_names) {
        append_tsv_field(text, first);
        vec_push(text, '\t');
        append_tsv_field(text, second);
        vec_reserve_more(text, MAX_DECIMAL_DIGITS);
        return text->items + text->count;
    }
    vec_reserve_more(text, first.length + second.length + MAX_DECIMAL_DIGITS);
    char *end = write_view(text->items + text->count, first);
    *end++ = '\t';
    return write_view(end, second);
}

/* A string's pairs are three dependent cache misses away, so each level of indirection is
 * prefetched for a later string than `id`. */
static void prefetch_pairs(const PairWriter *writer, StringId id)
{
    constexpr size_t STEP = 4;
    const DistinctStrings *distinct = writer->distinct;
    const DistinctEntry *entries = distinct->entries.items;
    const SimilarityGraph *graph = &writer->graph;
    if (id + 3 * STEP >= distinct->string_count)
        return;
    const uint32_t *upcoming = distinct->entry_indices + id;
    prefetch_offset(&graph->offsets[upcoming[3 * STEP]], 0);
    prefetch_offset(&entries[upcoming[3 * STEP]].members, 0);
    prefetch_offset(get_first_edge(graph, upcoming[2 * STEP]), 0);
    prefetch_offset(&distinct->members[entries[upcoming[2 * STEP]].members.start], 0);
    const SimilarityEdge *edges = get_first_edge(graph, upcoming[STEP]);
    for (size_t i = 0; i < STEP && edges + i < get_first_edge(graph, upcoming[STEP] + 1); i++)
        prefetch_offset(&entries[edges[i].neighbor].members, 0);
}

static void plan_pair_tasks(PairWriter *writer)
{
    const DistinctStrings *distinct = writer->distinct;
    const uint32_t first_count = (uint32_t)distinct->first->table.count;
    for (Span ids = {0, 0}; ids.end < first_count; ids.start = ids.end) {
        for (size_t count = 0; ids.end < first_count && count < LINES_PER_TASK; ids.end++) {
            prefetch_pairs(writer, ids.end);
            const uint32_t entry = distinct->entry_indices[ids.end];
            count += get_span_length(distinct->entries.items[entry].members);
            for (const SimilarityEdge *edge = get_first_edge(&writer->graph, entry);
                 edge < get_first_edge(&writer->graph, entry + 1); edge++)
                count += get_span_length(distinct->entries.items[edge->neighbor].members);
        }
        vec_push(&writer->tasks, ids);
    }
}

/* Appends to `scratch->edges` one edge for each member of `edge.neighbor` from `min_id` on. */
static void expand_edge(const DistinctStrings *distinct, SimilarityEdge edge, StringId min_id,
                        PairScratch *scratch)
{
    const Span members = distinct->entries.items[edge.neighbor].members;
    for (uint32_t i = members.end; i > members.start && distinct->members[i - 1] >= min_id; i--)
        vec_push(&scratch->edges,
                 ((SimilarityEdge){distinct->members[i - 1], edge.distance_strand}));
}

/* Appends the pairs whose first string is `id`, and returns their number. */
static size_t format_string_pairs(const PairWriter *writer, StringId id, PairScratch *scratch,
                                  ByteBuffer *text)
{
    const DistinctStrings *distinct = writer->distinct;
    const uint32_t entry = distinct->entry_indices[id];
    const StringId min_id = get_min_second_id(distinct, id);
    scratch->edges.count = 0;
    expand_edge(distinct, (SimilarityEdge){entry, 0}, min_id, scratch);
    for (const SimilarityEdge *edge = get_first_edge(&writer->graph, entry);
         edge < get_first_edge(&writer->graph, entry + 1); edge++)
        expand_edge(distinct, *edge, min_id, scratch);
    const size_t count = scratch->edges.count;
    vec_reserve(&scratch->sort_scratch, count);
    SimilarityEdge *edges = sort_edges(scratch->edges.items, scratch->sort_scratch.items, count,
                                       get_bit_width(distinct->string_count));
    char digits[2][MAX_DECIMAL_DIGITS];
    const StringView label = get_string_label(distinct, id, digits[0]);
    size_t pair_count = 0;
    for (size_t i = 0; i < count; i++) {
        const uint32_t distance_strand = edges[i].distance_strand;
        /* A pair that is similar on both strands gets one line, with the smaller distance. */
        if (i + 1 < count && edges[i + 1].neighbor == edges[i].neighbor) {
            edges[i + 1].distance_strand = MIN(distance_strand, edges[i + 1].distance_strand);
            continue;
        }
        char *end = write_labels(distinct, text, label,
                                 get_string_label(distinct, edges[i].neighbor, digits[1]));
        *end++ = '\t';
        end = write_decimal(end, distance_strand / 2);
        if (writer->has_strand_column) {
            *end++ = '\t';
            *end++ = distance_strand % 2 == STRAND_FORWARD ? '+' : '-';
        }
        *end++ = '\n';
        text->count = (size_t)(end - text->items);
        pair_count++;
    }
    return pair_count;
}

static void format_pairs(void *context, size_t task, uint32_t thread_index, ByteBuffer *text)
{
    PairWriter *writer = context;
    uint64_t pair_count = 0;
    for (StringId id = writer->tasks.items[task].start; id < writer->tasks.items[task].end; id++) {
        prefetch_pairs(writer, id);
        pair_count += format_string_pairs(writer, id, &writer->scratch[thread_index], text);
    }
    writer->pair_count += pair_count;
}

bool write_join_pairs(const JoinInput *input, JoinResults *results, Output *output,
                      uint64_t *pair_count, Error *error)
{
    const ThreadPool *threads = &input->runtime->threads;
    begin_stage(input->runtime, "write", 0);
    PairWriter writer = {input->distinct, input->options.both_strands,
                         .graph = build_similarity_graph(input->distinct, results, false)};
    allocate(writer.scratch, threads->thread_count);
    plan_pair_tasks(&writer);
    const bool ok =
        parallel_write_ordered(threads, writer.tasks.count, format_pairs, &writer, output, error);
    *pair_count = writer.pair_count;
    for (uint32_t thread = 0; thread < threads->thread_count; thread++)
        vecs_free(&writer.scratch[thread].edges, &writer.scratch[thread].sort_scratch);
    free(writer.scratch);
    free_similarity_graph(&writer.graph);
    vec_free(&writer.tasks);
    return ok;
}

/* --clusters. The directional rule is that of UMI-tools (Smith, Heger and Sudbery, 2017): a string
 * A absorbs a similar string B if count(A) >= 2 * count(B) - 1, and B then absorbs in turn. The
 * most frequent strings start clusters first, with ties in input order. */

constexpr StringId UNASSIGNED = UINT32_MAX;
/* A molecule is similar to most of its erroneous copies. So a cluster with over CHAIN_FACTOR times
 * as many strings as its largest neighbourhood merges several molecules. */
constexpr uint32_t CHAIN_FACTOR = 3;

typedef struct {
    uint64_t copy_count;
    StringId id; /* the entry's first member */
} ClusterRoot;

/* The arrays have one item per entry. */
typedef struct {
    const DistinctStrings *distinct;
    SimilarityGraph graph;
    uint64_t *copy_counts; /* all 0 for linked clusters, so that every edge absorbs */
    StringId *representatives;
    uint32_t *queue;
} Clusters;

static int compare_by_frequency(const void *first, const void *second)
{
    const ClusterRoot *a = first;
    const ClusterRoot *b = second;
    return a->copy_count != b->copy_count ? COMPARE(b->copy_count, a->copy_count)
                                          : COMPARE(a->id, b->id);
}

/* Assigns to `root` every entry that it absorbs, breadth first. Returns the size of the cluster if
 * that merges several molecules, and else 0. */
static uint32_t grow_cluster(const Clusters *clusters, StringId root)
{
    uint32_t size = 0;
    uint64_t max_degree = 0;
    clusters->queue[size++] = clusters->distinct->entry_indices[root];
    clusters->representatives[clusters->queue[0]] = root;
    for (uint32_t i = 0; i < size; i++) {
        const uint32_t entry = clusters->queue[i];
        const SimilarityEdge *edge = get_first_edge(&clusters->graph, entry);
        const SimilarityEdge *end = get_first_edge(&clusters->graph, entry + 1);
        max_degree = MAX(max_degree, (uint64_t)(end - edge));
        for (; edge < end; edge++) {
            if (clusters->representatives[edge->neighbor] == UNASSIGNED
                && clusters->copy_counts[entry] + 1 >= 2 * clusters->copy_counts[edge->neighbor]) {
                clusters->representatives[edge->neighbor] = root;
                clusters->queue[size++] = edge->neighbor;
            }
        }
    }
    return size > CHAIN_FACTOR * (max_degree + 1) ? size : 0;
}

/* Fills `representatives`, which must be zeroed. */
static ClusterCounts assign_clusters(const Clusters *clusters, bool is_directional)
{
    const DistinctStrings *distinct = clusters->distinct;
    const uint32_t *entry_indices = distinct->entry_indices;
    for (StringId id = 0; is_directional && id < distinct->string_count; id++)
        clusters->copy_counts[entry_indices[id]] += get_input_string(distinct, id)->copy_count;
    ClusterRoot *roots;
    allocate(roots, distinct->entries.count);
    size_t root_count = 0;
    for (StringId id = 0; id < distinct->string_count; id++) {
        if (clusters->representatives[entry_indices[id]] != UNASSIGNED) /* the first member */
            roots[root_count++] = (ClusterRoot){clusters->copy_counts[entry_indices[id]], id};
        clusters->representatives[entry_indices[id]] = UNASSIGNED;
    }
    if (is_directional)
        qsort(roots, root_count, sizeof *roots, compare_by_frequency);
    ClusterCounts counts = {};
    for (size_t i = 0; i < root_count; i++) {
        if (clusters->representatives[entry_indices[roots[i].id]] != UNASSIGNED)
            continue;
        const uint32_t chained_count = grow_cluster(clusters, roots[i].id);
        counts.chained += is_directional ? 0 : chained_count;
        counts.clusters++;
    }
    free(roots);
    return counts;
}

static void format_clusters(void *context, size_t task, uint32_t, ByteBuffer *text)
{
    const Clusters *clusters = context;
    const DistinctStrings *distinct = clusters->distinct;
    const size_t end_id = MIN((task + 1) * LINES_PER_TASK, distinct->string_count);
    for (StringId id = (StringId)task * LINES_PER_TASK; id < end_id; id++) {
        const StringId representative = clusters->representatives[distinct->entry_indices[id]];
        char digits[2][MAX_DECIMAL_DIGITS];
        char *end = write_labels(distinct, text, get_string_label(distinct, id, digits[0]),
                                 get_string_label(distinct, representative, digits[1]));
        *end++ = '\n';
        text->count = (size_t)(end - text->items);
    }
}

bool write_join_clusters(const JoinInput *input, JoinResults *results, Output *output,
                         ClusterCounts *counts, Error *error)
{
    begin_stage(input->runtime, "write", 0);
    Clusters clusters = {input->distinct,
                         .graph = build_similarity_graph(input->distinct, results, true)};
    allocate(clusters.copy_counts, input->entry_count);
    allocate(clusters.representatives, input->entry_count);
    allocate(clusters.queue, input->entry_count);
    *counts = assign_clusters(&clusters, input->options.clusters == CLUSTERS_DIRECTIONAL);
    const size_t task_count = divide_round_up(input->distinct->string_count, LINES_PER_TASK);
    const bool ok = parallel_write_ordered(&input->runtime->threads, task_count, format_clusters,
                                           &clusters, output, error);
    free_similarity_graph(&clusters.graph);
    free(clusters.copy_counts);
    free(clusters.representatives);
    free(clusters.queue);
    return ok;
}
