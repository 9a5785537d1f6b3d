"""Memory limits, shards, --max-overlaps and repetitive genomes."""
import gzip
import random
import re
import resource

import pytest

from support import (MIN_RECALL, add_errors, assert_message, compute_recall, find_overlaps, find_true_pairs,
                     format_fasta, generate_sequence, get_pairs, measure_peak_megabytes, parse_paf, read_json,
                     reverse_complement, run_minjoin, run_overlap, run_tool, simulate_reads, skip_if_sanitized)


@pytest.fixture(scope="module")
def large_set(tmp_path_factory):
    """50 Mb at low depth, which does not fit in the minimum --memory of 48M."""
    path = tmp_path_factory.mktemp("large") / "reads.fa"
    path.write_bytes(
        format_fasta(simulate_reads(1, generate_sequence(random.Random(2), 8_000_000), 5000, 10_000, 0.01)[0])
    )
    return path


@pytest.mark.parametrize("options", [["--radius=6"], ["--radius=6", "--dual", "--max-overlaps=4"],
                                     ["--radius=6", "--phase", "-c"]])
def test_memory_limit_spills_without_changing_output(large_set, tmp_path, options):
    stats = tmp_path / "stats"
    paf = run_overlap(
        *options, "--memory", "48M", "--tmpdir", tmp_path, "--stats", stats, "-", stdin=large_set.read_bytes()
    )
    metrics = read_json(stats)
    assert metrics["spilled_bytes"] > 0 and metrics["blocks"] > 1 and list(tmp_path.iterdir()) == [stats]
    assert paf == run_overlap(*options, large_set) != b""


@pytest.mark.parametrize("command", [["overlap"], ["join", "-K", "20"]])
def test_spill_write_error_preserves_existing_output(large_set, tmp_path, command):
    output = tmp_path / "out"
    output.write_bytes(b"existing\n")
    result = run_minjoin(*command, "--memory", "48M", "--tmpdir", tmp_path, "-o", output, large_set, status=1,
                         preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (1000, 1000)))
    assert_message(result.log, f"{tmp_path}: cannot write a temporary file", "File too large")
    assert list(tmp_path.iterdir()) == [output] and output.read_bytes() == b"existing\n"


@skip_if_sanitized
def test_correction_in_blocks_preserves_output(large_set, tmp_path):
    result = run_minjoin("correct", "--memory", "48M", "--stats", tmp_path / "stats", large_set)
    assert read_json(tmp_path / "stats")["blocks"] > 1 and result.stdout == run_minjoin("correct", large_set).stdout


def test_output_size_estimate_is_stable_across_blocks(large_set, tmp_path):
    result = run_minjoin(
        "overlap",
        "--radius=6",
        "--dual",
        "-c",
        "--memory",
        "52M",
        "-t1",
        "--stats",
        tmp_path / "stats",
        large_set,
        env={"MINJOIN_PROGRESS": "0"},
    )
    reports = re.findall(r"overlap: (\d+)%.*?(\d+) MB", result.log)
    estimates = [int(megabytes) for percent, megabytes in reports if int(percent) >= 10]
    assert read_json(tmp_path / "stats")["blocks"] > 1 and max(estimates) <= 1.1 * min(estimates) + 1
    assert all(0.5 < megabytes * 1e6 / len(result.stdout) < 2 for megabytes in estimates)


@skip_if_sanitized
@pytest.mark.parametrize("options", [[], ["--for", "dorado", "--phase"]])
def test_peak_memory_is_below_limit(large_set, options):
    assert measure_peak_megabytes("overlap", "--radius=4", "--memory", "48M", "-t8", *options, large_set) <= 48


@pytest.mark.parametrize("options", [[], ["--dual", "-c"], ["--max-overlaps", "5"]])
def test_concatenated_shards_equal_full_output(small_set, options):
    shards = [run_overlap(*options, "--shard", f"{i}/3", small_set.path) for i in (1, 2, 3)]
    assert b"".join(shards) == run_overlap(*options, small_set.path)
    assert max(map(len, shards)) < 1.5 * min(map(len, shards))


def test_shard_count_may_exceed_read_count(small_set):
    reads = format_fasta({"a": small_set.genome[:3000], "b": small_set.genome[1000:4000]})
    assert b"".join(run_overlap("--shard", f"{i}/5", "-", stdin=reads) for i in range(1, 6)).count(b"\n") == 1


def test_high_depth_molecule_with_low_depth_genome_is_recalled(small_set):
    """The reads are too long to be classified as amplicons, which are exempt from the seed frequency filter."""
    deep, spans = simulate_reads(3, generate_sequence(random.Random(4), 3500), 200, 3000, 0.02, prefix="deep")
    records = find_overlaps(small_set.reads | deep)
    assert compute_recall(find_true_pairs(spans, 2000), records) >= MIN_RECALL and find_true_pairs(
        small_set.spans, 2000
    ) <= get_pairs(records)


def test_max_overlaps_limits_alignments_and_covers_both_read_ends(small_set, tmp_path):
    all_records = parse_paf(run_overlap("--dual", small_set.path))
    top_records = parse_paf(
        run_overlap("--dual", "--max-overlaps", "4", "--stats", tmp_path / "stats", "-t1", small_set.path)
    )

    def get_covered_ends(records):
        return {
            (record.query, end)
            for record in records
            for end, gap in enumerate((record.qstart, record.qlen - record.qend))
            if gap < 100
        }

    assert {record[:9] for record in top_records} < {record[:9] for record in all_records} and get_covered_ends(
        top_records
    ) == get_covered_ends(all_records)
    assert read_json(tmp_path / "stats")["pairs_aligned"] <= 1.2 * 4 * len(small_set.reads)


def test_tandem_array_overlaps_have_true_offset():
    rng = random.Random(5)
    unit = generate_sequence(rng, 1500)
    reads, spans = simulate_reads(6, "".join(add_errors(rng, unit, 0.008) for _ in range(60)), 200, 10_000, 0.001)
    expected, correct_pairs = find_true_pairs(spans, 3000), set()
    for record in find_overlaps(reads):
        (a, b), (c, d) = spans[record.query], spans[record.target]
        if abs(record.qend - record.qstart - (min(b, d) - max(a, c))) < 100:
            correct_pairs.add(frozenset((record.query, record.target)))
    assert len(expected & correct_pairs) >= MIN_RECALL * len(expected)


def test_perfect_array_has_bounded_overlap_count(tmp_path):
    reads, _ = simulate_reads(7, generate_sequence(random.Random(8), 171) * 200, 60, 20_000, 0.001)
    run_minjoin("overlap", "--stats", tmp_path / "stats", "-", stdin=format_fasta(reads))
    stats = read_json(tmp_path / "stats")
    assert stats["overlaps"] < 60 * 60 and stats["reads_without_overlap"] == 0


def test_ultra_long_reads_are_aligned_end_to_end():
    rng = random.Random(9)
    genome = generate_sequence(rng, 2_500_000)
    reads = {
        "a": add_errors(rng, genome[:2_000_000], 0.01),
        "b": reverse_complement(add_errors(rng, genome[500_000:], 0.01)),
    }
    [record] = parse_paf(run_overlap("-c", "-", stdin=format_fasta(reads)))
    assert record.qlen - record.qend < 20 and record.tlen - record.tend < 20 and abs(record.qstart - 500_000) < 1000


@skip_if_sanitized
def test_read_above_memory_limit_is_error():
    result = run_minjoin("overlap", "--memory", "48M", "-", stdin=b">long\n" + b"ACGT" * 5_000_000, status=1)
    assert "--memory" in result.log and "record 1" in result.log


@skip_if_sanitized
@pytest.mark.parametrize("limit", [160, 200])
def test_memory_limit_holds_with_chromosome_targets(tmp_path, limit):
    rng, translation = random.Random(10), bytes(b"ACGT"[i % 4] for i in range(256))
    genome = {f"chr{i}": rng.randbytes(10_000_000).translate(translation).decode() for i in range(5)}
    (tmp_path / "genome.fa").write_bytes(format_fasta(genome))
    (tmp_path / "reads.fa").write_bytes(format_fasta(simulate_reads(11, genome["chr4"], 100, 8000, 0.01)[0]))
    assert (
        measure_peak_megabytes(
            "overlap", "--primary", "-t8", f"--memory={limit}M", tmp_path / "genome.fa", tmp_path / "reads.fa"
        )
        <= limit * 0.9
    )


@skip_if_sanitized
@pytest.mark.parametrize("command", ["overlap --for dorado", "correct"])
def test_long_read_overlapping_deep_molecule_fits_memory_limit(command):
    rng = random.Random(12)
    molecule = generate_sequence(rng, 1000)
    reads = {f"deep{i}": add_errors(rng, molecule, 0.01) for i in range(150)}
    reads["long"] = generate_sequence(rng, 150_000) + molecule[400:600] + generate_sequence(rng, 150_000)
    arguments = *command.split(), "-t1", "-"
    expected = run_minjoin(*arguments, stdin=format_fasta(reads)).stdout
    assert run_minjoin(*arguments, "--memory=100M", stdin=format_fasta(reads)).stdout == expected


def test_gzip_bottleneck_is_logged(tmp_path):
    """The input consists almost entirely of comments, so decompression dominates the run time."""
    record = b">read " + generate_sequence(random.Random(13), 100_000).encode() + b"\nACGT\n"
    (tmp_path / "plain.fa.gz").write_bytes(gzip.compress(record, 1) * 3000)
    (tmp_path / "blocks.fa.gz").write_bytes(run_tool("bgzip", stdin=record) * 3000)
    assert_message(run_minjoin("overlap", "-t2", tmp_path / "plain.fa.gz").log, "plain.fa.gz", "bgzip")
    assert "bgzip" not in run_minjoin("overlap", "-t1", tmp_path / "plain.fa.gz").log
    assert "bgzip" not in run_minjoin("overlap", "-t2", tmp_path / "blocks.fa.gz").log
