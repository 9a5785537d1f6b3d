"""--align ends and --for miniasm, and the seed sample rate."""
import random
import statistics

import pytest

from support import (MIN_RECALL, add_errors, format_fasta, generate_sequence, parse_paf, read_json, reverse_complement,
                     run_minjoin, run_overlap, simulate_reads)

GENOME = generate_sequence(random.Random(1), 100_000)
READS = format_fasta(simulate_reads(1, GENOME, 250, 8000, 0.015)[0])
MAX_DV_ERROR = 0.2  # the median relative error of the dv estimate that docs/performance.md guarantees
END_TOLERANCE = 100  # the tolerance of `same_ends` in `minjoin compare`


def get_records_by_pair(*options, reads=READS):
    records = parse_paf(run_overlap(*options, "-", stdin=reads))
    assert records
    return {(record.query, record.target): record for record in records}


def test_align_ends_matches_full_alignment_endpoints():
    full, ends = get_records_by_pair(), get_records_by_pair("--align", "ends")
    shared_pairs = full.keys() & ends.keys()
    assert len(shared_pairs) >= MIN_RECALL * len(full) and not any("NM" in record.tags for record in ends.values())
    shifts = [
        abs(full[pair].qstart - ends[pair].qstart) + abs(full[pair].qend - ends[pair].qend) for pair in shared_pairs
    ]
    assert statistics.median(shifts) == 0 and sum(shift <= END_TOLERANCE for shift in shifts) >= MIN_RECALL * len(
        shifts
    )
    assert (
        statistics.median(abs(float(ends[pair].tags["dv"]) / float(full[pair].tags["dv"]) - 1) for pair in shared_pairs)
        < MAX_DV_ERROR
    )


def test_align_ends_estimates_divergence_of_noisy_reads_in_mixed_set():
    reads = format_fasta(
        simulate_reads(3, GENOME, 120, 15000, 0.001)[0] | simulate_reads(4, GENOME, 300, 4000, 0.03, "noisy")[0]
    )
    full, ends = get_records_by_pair(reads=reads), get_records_by_pair("--align", "ends", reads=reads)
    noisy_pairs = [pair for pair in full.keys() & ends.keys() if "noisy" in "".join(pair)]
    ratios = [float(ends[pair].tags["dv"]) / float(full[pair].tags["dv"]) for pair in noisy_pairs]
    assert statistics.median(ratios) == pytest.approx(1, abs=MAX_DV_ERROR)


def test_for_miniasm_reports_spans_of_2000_bases():
    def is_long(record):
        return min(record.qend - record.qstart, record.tend - record.tstart) >= 2000

    expected, records = (
        {pair for pair, record in get_records_by_pair().items() if is_long(record)},
        get_records_by_pair("--for", "miniasm"),
    )
    assert (
        expected
        and all(map(is_long, records.values()))
        and len(expected & records.keys()) >= MIN_RECALL * len(expected)
    )


@pytest.mark.parametrize("option", ["-c", "--phase"])
def test_cigar_and_phase_require_full_alignment(option):
    assert "--align" in run_minjoin("overlap", "--align", "ends", option, "-", stdin=READS, status=2).log
    assert all("NM" in record.tags for record in get_records_by_pair("--for", "miniasm", option).values())


@pytest.mark.parametrize("options", [["-t", "1"], ["-t", "5", "--memory", "48M"]])
def test_align_ends_is_independent_of_threads_and_memory(options):
    expected = run_overlap("--align", "ends", "-", stdin=READS)
    assert run_overlap("--align", "ends", *options, "-", stdin=READS) == expected != b""


def test_larger_min_overlap_lowers_sample_rate(tmp_path):
    def get_sample_rate(*options):
        run_overlap("--stats", tmp_path / "stats", *options, "-", stdin=reads)
        return read_json(tmp_path / "stats")["parameters"]["seed_share"]

    reads = format_fasta(simulate_reads(2, generate_sequence(random.Random(2), 1_000_000), 1000, 8000, 0.04)[0])
    assert get_sample_rate("--min-overlap", "4000") < get_sample_rate()


@pytest.mark.parametrize("unrelated_length, expected_count", [(0, 1), (1300, 2)])
def test_align_ends_splits_at_gap_above_max_gap(unrelated_length, expected_count):
    """The hits on both sides of the unrelated interval have the same diagonal."""
    rng = random.Random(9)
    left, right = generate_sequence(rng, 6000), generate_sequence(rng, 6000)
    reads = {name: left + generate_sequence(rng, unrelated_length) + right for name in "ab"}
    assert len(parse_paf(run_overlap("--align", "ends", "-", stdin=format_fasta(reads)))) == expected_count


VARIANTS = {
    "deletion": lambda rng, interval: "",
    "duplication": lambda rng, interval: 2 * interval,
    "inversion": lambda rng, interval: reverse_complement(interval),
    "replacement": lambda rng, interval: generate_sequence(rng, len(interval) // 2),
}


@pytest.mark.parametrize("kind", VARIANTS)
@pytest.mark.parametrize("length, options, is_spanned", [(1500, [], True), (4800, [], True), (5500, [], False),
                                                         (2500, ["--max-gap", "1000"], False)])
def test_for_miniasm_spans_variant_of_up_to_5000_bases(kind, length, options, is_spanned):
    rng = random.Random(10)
    left, interval, right = (generate_sequence(rng, size) for size in (6000, length, 6000))
    reads = {"a": left + interval + right, "b": left + VARIANTS[kind](rng, interval) + right}
    reads = {name: add_errors(rng, read, 0.01) for name, read in reads.items()}
    records = parse_paf(run_overlap(*options, "--for", "miniasm", "-", stdin=format_fasta(reads)))
    assert records
    assert any(record.qend - record.qstart > record.qlen - 200 and record.tend - record.tstart > record.tlen - 200
               for record in records) == is_spanned


def test_for_miniasm_leaves_coverage_gap_at_chimeric_junction():
    rng = random.Random(11)
    chimeras = {f"chimera{start}": GENOME[start : start + 5000] + GENOME[95_000 - start : 100_000 - start]
                for start in range(10_000, 40_000, 6000)}
    records = parse_paf(run_overlap("--for", "miniasm", "--dual", "-", stdin=READS + format_fasta(
        {name: add_errors(rng, read, 0.015) for name, read in chimeras.items()})))
    for name in chimeras:
        spans = [(record.qstart, record.qend) for record in records if record.query == name]
        assert len(spans) >= 10 and not any(start < 4950 and end > 5050 for start, end in spans)
