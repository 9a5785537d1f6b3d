"""The genome size and depth that --stats estimates from the seed counts."""
import random

import pytest

from support import format_fasta, generate_sequence, read_json, run_minjoin, simulate_reads

# docs/log.md states this accuracy.
TOLERANCE = 0.1


def estimate(command, reads, directory):
    run_minjoin(command, "--stats", directory / "stats.json", "-", stdin=format_fasta(reads))
    return read_json(directory / "stats.json")


@pytest.mark.parametrize("command, error_rate, depth", [
    ("overlap", 0.002, 10), ("overlap", 0.015, 30), ("overlap", 0.06, 30), ("overlap", 0.015, 150),
    ("correct", 0.015, 20),
])
def test_genome_size_is_independent_of_depth_and_error_rate(command, error_rate, depth, tmp_path):
    genome = generate_sequence(random.Random(1), 100_000)
    reads, _ = simulate_reads(2, genome, depth * len(genome) // 3000, 3000, error_rate)
    stats = estimate(command, reads, tmp_path)
    assert stats["genome_size"] == pytest.approx(len(genome), rel=TOLERANCE)
    assert stats["depth"] == pytest.approx(depth, rel=TOLERANCE)


def test_high_copy_plasmid_counts_once(tmp_path):
    rng = random.Random(3)
    chromosome, plasmid = generate_sequence(rng, 100_000), generate_sequence(rng, 10_000)
    reads = simulate_reads(4, chromosome, 700, 3000, 0.015)[0] | simulate_reads(5, plasmid, 1000, 3000, 0.015, "p")[0]
    assert estimate("overlap", reads, tmp_path)["genome_size"] == pytest.approx(110_000, rel=TOLERANCE)


def test_reads_without_overlaps_have_genome_size_zero(tmp_path):
    rng = random.Random(6)
    stats = estimate("overlap", {f"r{index}": generate_sequence(rng, 2000) for index in range(3)}, tmp_path)
    assert (stats["genome_size"], stats["depth"]) == (0, 0)
