"""`minjoin correct` preserves true variants."""
import random

import edlib
import pytest

from support import (MIN_ALLELE_RETENTION, MIN_RECALL, add_errors, format_fasta, generate_sequence, parse_fasta,
                     reverse_complement, run_minjoin)

RNG = random.Random(1)
LEFT, RIGHT = generate_sequence(RNG, 1500) + "ACGTC", "GACTG" + generate_sequence(RNG, 1500)


def simulate_and_correct(molecules, rates, seed=2):
    """Simulate one read of each molecule at its error rate, on alternating strands; return the corrected reads."""
    rng = random.Random(seed)
    orient = [str, reverse_complement]
    reads = {f"r{i}": orient[i % 2](add_errors(rng, *source)) for i, source in enumerate(zip(molecules, rates))}
    corrected_reads = parse_fasta(run_minjoin("correct", "-", stdin=format_fasta(reads)).stdout)
    return [orient[i % 2](corrected_reads[name].upper()) for i, name in enumerate(reads)]


def count_exact_reads(reads, molecules):
    """Count the reads that equal their molecule, excluding 30 bases at each end."""
    return sum(molecule[30:-30] in read for read, molecule in zip(reads, molecules))


ALLELES = {"substitution": ("A", "T"), "deletion": ("A", ""), "insertion": ("", "A"), "codon": ("TCA", ""),
           "twelve": (generate_sequence(RNG, 12), ""), "long deletion": (generate_sequence(RNG, 200), ""),
           "long insertion": ("", generate_sequence(RNG, 200))}


@pytest.mark.parametrize("variant_type", ALLELES)
@pytest.mark.parametrize("rate, carrier_count, depth", [(0.01, 10, 40), (0.002, 12, 120)])
def test_isolated_minor_variant_is_preserved(variant_type, rate, carrier_count, depth):
    major, minor = (LEFT + allele + RIGHT for allele in ALLELES[variant_type])
    molecules = [minor] * carrier_count + [major] * (depth - carrier_count)
    reads = simulate_and_correct(molecules, [rate] * depth)
    assert count_exact_reads(reads[:carrier_count], molecules) >= MIN_ALLELE_RETENTION * carrier_count
    assert count_exact_reads(reads[carrier_count:], molecules[carrier_count:]) >= MIN_ALLELE_RETENTION * (
        depth - carrier_count
    )


def test_umis_are_preserved():
    rng = random.Random(3)
    molecules = [LEFT + generate_sequence(rng, 18) + RIGHT for _ in range(100)]
    assert count_exact_reads(simulate_and_correct(molecules, [1e-9] * 100), molecules) >= MIN_RECALL * 100


def test_poly_a_tail_lengths_are_preserved():
    rng = random.Random(4)
    molecules = [LEFT + "A" * rng.randrange(20, 200) + RIGHT[:60] for _ in range(100)]
    reads = simulate_and_correct(molecules, [0.002] * 100)
    assert (
        sum(abs(len(read) - len(molecule)) <= 5 for read, molecule in zip(reads, molecules))
        >= MIN_ALLELE_RETENTION * 100
    )


def test_strand_specific_miscall_does_not_propagate():
    truth, miscalled = LEFT + "A" + RIGHT, LEFT + "G" + RIGHT
    molecules = [miscalled if i % 2 else truth for i in range(40)]
    reads = simulate_and_correct(molecules, [0.01] * 40)
    assert count_exact_reads(reads[::2], [truth] * 20) >= 19


def test_accurate_reads_outweigh_noisy_reads_in_homopolymer():
    rng = random.Random(5)
    truth = LEFT + "T" * 12 + RIGHT
    shortened = [LEFT + "T" * rng.choice([10, 11, 11, 11, 12]) + RIGHT for _ in range(36)]
    reads = simulate_and_correct([truth] * 12 + shortened, [0.001] * 12 + [0.015] * 36)
    assert count_exact_reads(reads[:12], [truth] * 12) == 12


def test_coincident_errors_are_not_variants():
    truth = LEFT + RIGHT
    reads = simulate_and_correct([truth] * 60, [0.06] * 60)
    # A site that is mistaken for a variant leaves an error in each of its carriers. Allow one read in ten.
    max_errors = round((1 - MIN_ALLELE_RETENTION) * len(reads))
    assert sum(edlib.align(truth[30:-30], read, "HW")["editDistance"] for read in reads) <= max_errors
