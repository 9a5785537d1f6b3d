#include <stdio.h>

#include "unit/support.h"

int main(void)
{
    Suite *(*const suites[])(void) = {
        util_suite,      seq_suite,     io_suite,     extend_suite, distance_suite, partition_suite,
        calibrate_suite, seed_suite,    passes_suite, chain_suite,  align_suite,    phase_suite,
        join_suite,      compare_suite, model_suite,  refine_suite, errors_suite,   pileup_suite};
    SRunner *runner = srunner_create(nullptr);
    for (size_t i = 0; i < ARRAY_LENGTH(suites); i++)
        srunner_add_suite(runner, suites[i]());
    for (SimdTarget simd = 0; simd < SIMD_COUNT; simd++)
        printf("Kernels for %s: %s\n", get_simd_name(simd),
               is_simd_supported(simd) ? "tested" : "not on this processor");
    srunner_run_all(runner, CK_ENV);
    const int failed = srunner_ntests_failed(runner);
    srunner_free(runner);
    return failed == 0 ? EXIT_SUCCESS : EXIT_FAILURE;
}
