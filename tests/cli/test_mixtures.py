"""The result for a pair of reads must not depend on the other reads in the input."""
import functools
import itertools
import random

import pytest

from support import (MIN_RECALL, add_errors, add_substitutions, assert_no_overlaps, compute_recall, find_overlaps,
                     find_overlaps_with_background, find_true_pairs, format_fasta, generate_sequence, get_all_pairs,
                     parse_paf, run_overlap, simulate_reads)


@functools.cache
def simulate_read_type(name, count):
    """Return up to `count` reads of the type `name`, and their expected pairs."""
    rng = random.Random(name)
    if name in ("accurate", "noisy"):
        rate = 0.005 if name == "accurate" else 0.06
        reads, spans = simulate_reads(1, generate_sequence(rng, 4000 + 250 * count), count, 4000, rate, name)
        return reads, find_true_pairs(spans, 2000)
    molecule, length = (
        (generate_sequence(rng, 600), 600) if name == "amplicon" else (generate_sequence(rng, 1500) * 6, 7500)
    )
    reads, _ = simulate_reads(2, molecule, min(count, 60), length, 0.02, name)
    return reads, get_all_pairs(reads)


@pytest.mark.parametrize("count", [10, 400])
@pytest.mark.parametrize(
    "read_type, other_type", list(itertools.permutations(["accurate", "noisy", "amplicon", "concatemer"], 2))
)
def test_recall_is_independent_of_other_read_types(read_type, other_type, count):
    reads, expected = simulate_read_type(read_type, 60)
    assert (
        compute_recall(
            expected, parse_paf(run_overlap("-", stdin=format_fasta(reads | simulate_read_type(other_type, count)[0])))
        )
        >= MIN_RECALL
    )


@pytest.mark.parametrize("find_function", [find_overlaps, find_overlaps_with_background])
def test_distant_amplicons_overlap_with_and_without_background(find_function):
    """As in 16S rRNA, variable regions alternate with conserved regions that are shorter than a long partition."""
    rng, reads = random.Random(7), {}
    gene = [generate_sequence(rng, 100) for _ in range(15)]
    for species in range(6):
        variant = "".join(segment[:24] + add_substitutions(rng, segment[24:], 0.19) for segment in gene)
        reads |= {f"{species}.{i}": add_errors(rng, variant, 0.01) for i in range(10)}
    assert compute_recall(get_all_pairs(reads), find_function(reads)) >= MIN_RECALL


def test_short_reads_sharing_diverged_repeat_do_not_overlap():
    rng = random.Random(3)
    repeat = generate_sequence(rng, 290)
    short_reads = {
        f"s{i}": generate_sequence(rng, rng.randrange(20, 150))
        + add_substitutions(rng, repeat, 0.09)
        + generate_sequence(rng, rng.randrange(20, 150))
        for i in range(400)
    }
    records = find_overlaps(short_reads | simulate_read_type("accurate", 60)[0])
    assert compute_recall(get_all_pairs(short_reads), records) <= 1 - MIN_RECALL


def test_interior_adapters_give_no_overlap():
    rng = random.Random(4)
    adapter = generate_sequence(rng, 120)
    reads = {
        f"r{i}": add_errors(
            rng,
            "".join(
                adapter * (1 + (i % 14 == 0)) + generate_sequence(rng, rng.randrange(300, 1500))
                for _ in range(1 + i % 2)
            ),
            0.02,
        )
        for i in range(200)
    }
    assert_no_overlaps(reads)


def test_unrelated_at_rich_intervals_are_not_merged():
    rng, reads = random.Random(5), {}
    for pair in range(10):
        left, right = generate_sequence(rng, 5000), generate_sequence(rng, 5000)
        reads |= {
            f"{side}{pair}": add_errors(rng, left + generate_sequence(rng, 3000, "AAAACGTTTT") + right, 0.03)
            for side in "ab"
        }
    assert len(find_overlaps(reads)) == 20


@pytest.mark.parametrize("rate", [0.002, 0.015, 0.05])
def test_overlaps_end_before_chimeric_junction(rate):
    rng = random.Random(6)
    genome = generate_sequence(rng, 60_000)
    reads, junctions = simulate_reads(7, genome, 200, 6000, rate)[0], {}
    for i in range(20):
        left = add_errors(rng, genome[5000 + 1000 * i :][:3000], rate)
        reads[f"c{i}"], junctions[f"c{i}"] = left + add_errors(rng, genome[33_000 + 900 * i :][:3000], rate), len(left)
    records = [
        record
        for record in find_overlaps(reads, "--dual")
        if record.query in junctions and record.target not in junctions
    ]
    assert {record.query for record in records} == junctions.keys()
    assert sum(not record.qstart < junctions[record.query] < record.qend for record in records) >= MIN_RECALL * len(
        records
    )
