"""Output is byte-identical for any thread count. CI also runs this file under ThreadSanitizer."""
import gzip
import random

import pytest

from support import PROJECT_ROOT, format_fasta, generate_sequence, read_json, run_minjoin, run_overlap, simulate_reads


@pytest.mark.parametrize("options", [[], ["--dual", "-c"], ["--max-overlaps", "6"], ["--phase"]])
def test_overlap_is_independent_of_thread_count(small_set, options):
    assert run_overlap("-t32", *options, small_set.path) == run_overlap("-t1", *options, small_set.path) != b""


def test_spilling_run_is_independent_of_thread_count(tmp_path):
    reads = format_fasta(simulate_reads(1, generate_sequence(random.Random(2), 6_000_000), 1500, 10_000, 0.01)[0])
    paf = run_overlap("-t3", "--radius=3", "--memory", "48M", "--stats", tmp_path / "stats", "-", stdin=reads)
    assert read_json(tmp_path / "stats")["spilled_bytes"] > 0
    assert paf == run_overlap("--radius=3", "-", stdin=reads) != b""


def test_gzip_output_is_independent_of_thread_count(small_set, tmp_path):
    for threads in (1, 32):
        run_overlap(
            "-t", threads, "-o", tmp_path / f"{threads}.gz", "-", stdin=gzip.compress(small_set.path.read_bytes(), 1)
        )
    assert (tmp_path / "1.gz").read_bytes() == (tmp_path / "32.gz").read_bytes()
    assert gzip.decompress((tmp_path / "1.gz").read_bytes()) == small_set.paf


@pytest.mark.parametrize("options", [[], ["--exact", "--both-strands"]])
def test_join_is_independent_of_thread_count(options):
    strings = (PROJECT_ROOT / "test-data/strings.txt").read_bytes()
    strings = b"".join(line[offset:] for offset in range(12) for line in strings.splitlines(keepends=True))
    serial, parallel = (
        run_minjoin("join", "-K20", "-t", thread_count, *options, "-", stdin=strings).stdout for thread_count in (1, 32)
    )
    assert serial == parallel != b""


def test_compare_is_independent_of_thread_count(small_set, tmp_path):
    (tmp_path / "a.paf").write_bytes(small_set.paf)
    serial, parallel = (
        run_minjoin("compare", "-t", thread_count, tmp_path / "a.paf", "-", stdin=small_set.paf).stdout
        for thread_count in (1, 32)
    )
    assert serial == parallel != b""
