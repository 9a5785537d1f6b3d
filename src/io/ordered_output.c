/* A parallel loop with ordered output. Each thread leaves its text in a ring buffer, and the thread
 * that completes the oldest item writes all consecutive completed items. */
#include "io/output.h"

/* A larger slot is freed after use, so that one large item does not retain its memory. */
constexpr size_t MAX_RETAINED_CAPACITY = MIB;

typedef struct {
    ByteBuffer text;
    bool is_ready;
} Slot;

typedef struct {
    FormatTask *task;
    void *context;
    Output *output;
    ByteBuffer *scratch; /* by thread index */
    Slot *slots;         /* by item, modulo `slot_count` */
    size_t slot_count;

    pthread_mutex_t lock; /* protects the members below, and Slot.is_ready */
    pthread_cond_t advanced;
    size_t written_count;
    bool is_writing, has_failed;
    Error *error;
} OrderedWriter;

/* Returns false if a write has failed. */
static bool wait_for_slot(OrderedWriter *writer, size_t item)
{
    pthread_mutex_lock(&writer->lock);
    while (!writer->has_failed && item >= writer->written_count + writer->slot_count)
        pthread_cond_wait(&writer->advanced, &writer->lock);
    const bool ok = !writer->has_failed;
    pthread_mutex_unlock(&writer->lock);
    return ok;
}

/* Requires the lock, and releases it during each write. */
static void write_ready_slots(OrderedWriter *writer)
{
    writer->is_writing = true;
    while (!writer->has_failed) {
        Slot *slot = &writer->slots[writer->written_count % writer->slot_count];
        if (!slot->is_ready)
            break;
        pthread_mutex_unlock(&writer->lock);
        const bool ok = slot->text.count == 0
                        || write_encoded_output(writer->output, &slot->text, writer->error);
        if (slot->text.capacity > MAX_RETAINED_CAPACITY)
            vec_free(&slot->text);
        pthread_mutex_lock(&writer->lock);
        writer->has_failed = !ok;
        slot->is_ready = false;
        writer->written_count++;
        pthread_cond_broadcast(&writer->advanced);
    }
    writer->is_writing = false;
}

static void format_and_write(void *context, size_t item, uint32_t thread_index)
{
    OrderedWriter *writer = context;
    if (!wait_for_slot(writer, item))
        return;
    Slot *slot = &writer->slots[item % writer->slot_count];
    slot->text.count = 0;
    writer->task(writer->context, item, thread_index, &slot->text);
    if (slot->text.count > 0)
        encode_output(writer->output, &slot->text, &writer->scratch[thread_index]);
    pthread_mutex_lock(&writer->lock);
    slot->is_ready = true;
    if (!writer->is_writing)
        write_ready_slots(writer);
    pthread_mutex_unlock(&writer->lock);
}

bool parallel_write_ordered(const ThreadPool *threads, size_t count, FormatTask *task,
                            void *context, Output *output, Error *error)
{
    OrderedWriter writer = {.task = task,
                            .context = context,
                            .output = output,
                            .slot_count = (size_t)ORDERED_LOOKAHEAD * threads->thread_count,
                            .lock = PTHREAD_MUTEX_INITIALIZER,
                            .advanced = PTHREAD_COND_INITIALIZER,
                            .error = error};
    allocate(writer.scratch, threads->thread_count);
    allocate(writer.slots, writer.slot_count);
    parallel_for(threads, count, format_and_write, &writer);
    for (size_t i = 0; i < threads->thread_count; i++)
        vec_free(&writer.scratch[i]);
    for (size_t i = 0; i < writer.slot_count; i++)
        vec_free(&writer.slots[i].text);
    free(writer.scratch);
    free(writer.slots);
    return !writer.has_failed;
}
