/* Fuzzes split_fastx and split_lines. The records must not depend on the chunk boundary. */
#include "fuzz/fuzz.h"
#include "io/records.h"
#include "util/hash.h"

/* Returns a hash of the records, or 0 if the text is rejected. */
static uint64_t hash_records(const uint8_t *data, size_t size, size_t boundary, bool has_lines)
{
    char *text = malloc(size + 1);
    require(text != nullptr);
    memcpy(text, data, size);
    Records records = {};
    SplitResult result = {};
    Error error;
    bool ok = true;
    for (int index = 0; ok && index < 2; index++) {
        const InputText chunk = {text + result.consumed,
                                 index == 0 ? boundary : size - result.consumed, index == 1};
        ok = has_lines ? split_lines(chunk, '\n', &records, &result, &error)
                       : split_fastx(chunk, records.count == 0, &records, &result, &error);
        require(result.consumed <= chunk.length);
    }
    uint64_t hash = 1;
    for (size_t i = 0; i < records.count; i++) {
        Record *record = &records.items[i];
        unwrap_record(record);
        hash = hash_bytes(record->chars, record->length, hash + record->name.length);
    }
    vec_free(&records);
    free(text);
    return ok ? hash : 0;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    const size_t boundary = hash_bytes(data, size, 0) % (size + 1);
    require(hash_records(data, size, boundary, false) == hash_records(data, size, 0, false));
    require(hash_records(data, size, boundary, true) == hash_records(data, size, 0, true));
    return 0;
}
