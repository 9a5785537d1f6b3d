unit_tests_SOURCES =
include %D%/unit/local.mk
unit_tests_CPPFLAGS = $(AM_CPPFLAGS) -I$(srcdir)/tests $(CHECK_CFLAGS)
unit_tests_LDADD = $(LDADD) $(CHECK_LIBS)
EXTRA_DIST += %D%/cli %D%/run-cli-tests
if HAVE_CHECK
check_PROGRAMS = unit_tests
TESTS = unit_tests$(EXEEXT) %D%/run-cli-tests
else
check-local:
	@echo "The tests require Check: install the package check, and run configure again." >&2; exit 1
endif

# `make fuzzers` needs clang: see scripts/fuzz.
fuzzers = fuzz_reads fuzz_records fuzz_paf
EXTRA_PROGRAMS += $(fuzzers)
fuzz_reads_SOURCES = \
    %D%/fuzz/fuzz.h \
    %D%/fuzz/fuzz_reads.c
fuzz_reads_CPPFLAGS = $(AM_CPPFLAGS) -I$(srcdir)/tests
fuzz_reads_LDFLAGS = -fsanitize=fuzzer
fuzz_records_SOURCES = %D%/fuzz/fuzz_records.c
fuzz_records_CPPFLAGS = $(fuzz_reads_CPPFLAGS)
fuzz_records_LDFLAGS = $(fuzz_reads_LDFLAGS)
fuzz_paf_SOURCES = %D%/fuzz/fuzz_paf.c
fuzz_paf_CPPFLAGS = $(fuzz_reads_CPPFLAGS)
fuzz_paf_LDFLAGS = $(fuzz_reads_LDFLAGS)
.PHONY: fuzzers
fuzzers: $(fuzzers)
