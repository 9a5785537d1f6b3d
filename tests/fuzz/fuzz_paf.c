/* Fuzzes the PAF parser. Each accepted record must have spans within its sequence lengths. */
#include <math.h>

#include "fuzz/fuzz.h"
#include "io/paf.h"

static bool is_valid_side(const PafSide *side)
{
    return side->name.length > 0 && side->span.start <= side->span.end
           && side->span.end <= side->length;
}

int LLVMFuzzerTestOneInput(const uint8_t *data, size_t size)
{
    PafRecord record;
    Error error;
    if (parse_paf_record((StringView){(const char *)data, size}, size % 2, &record, &error))
        require(is_valid_side(&record.query)
                && (record.is_unmapped || is_valid_side(&record.target))
                && !isnan(record.divergence));
    return 0;
}
