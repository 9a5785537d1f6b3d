# Programs that only the benchmarks use; built on demand.
EXTRA_PROGRAMS += minhash_join minjoin_serial
minhash_join_SOURCES = %D%/baselines/minhash_join.c
minjoin_serial_SOURCES = $(minjoin_SOURCES) %D%/timing/serial_fraction.c
minjoin_serial_CPPFLAGS = $(minjoin_CPPFLAGS)
minjoin_serial_LDFLAGS = \
    -Wl,--wrap=parallel_for,--wrap=enter_ordered_section,--wrap=leave_ordered_section,--wrap=write_encoded_output

# Files are listed individually, because listing a directory would distribute generated files.
EXTRA_DIST += \
    %D%/README.md \
    %D%/requirements.txt \
    %D%/baselines/exact_join.c \
    %D%/baselines/near_join.c \
    %D%/reports/assembly \
    %D%/reports/chain_scores \
    %D%/reports/compare_revisions \
    %D%/reports/correct \
    %D%/reports/human \
    %D%/reports/join_methods \
    %D%/reports/measure.py \
    %D%/reports/paper \
    %D%/reports/performance \
    %D%/reports/phase_plots \
    %D%/reports/scale \
    %D%/score/alleles.py \
    %D%/score/check_paf.py \
    %D%/score/score_assembly.py \
    %D%/score/score_correction.py \
    %D%/score/score_real.py \
    %D%/sets/circles.py \
    %D%/sets/datasets \
    %D%/sets/genomes.py \
    %D%/sets/replicate.py \
    %D%/sets/simulate.py \
    %D%/sets/strings.py \
    %D%/sets/ultra_long.py \
    %D%/timing/benchmark \
    %D%/timing/speedup
