"""Adapter and barcode masking must neither add nor remove overlaps."""
import random
import re

import pytest

from support import (MIN_RECALL, add_errors, add_substitutions, assert_message, assert_no_overlaps, compute_recall,
                     find_overlaps, find_true_pairs, format_fasta, generate_sequence, get_all_pairs, get_pairs,
                     parse_fasta, read_json, reverse_complement, run_minjoin, run_overlap, simulate_reads)

RNG = random.Random(1)
ADAPTER, FLANK, PRIMER = generate_sequence(RNG, 40), generate_sequence(RNG, 50), generate_sequence(RNG, 25)
BARCODES = [generate_sequence(RNG, 24) for _ in range(96)]

# Masks consist of learned 14-mers (docs/adapters.md), so an error near a mask's edge moves it by up to 14 bases.
ADAPTER_KMER_LENGTH = 14

# The prefix and suffix that each library kit adds to a molecule.
KITS = {
    "rapid": lambda rng: (ADAPTER + BARCODES[0] + FLANK, ""),
    "native": lambda rng: (head := ADAPTER + rng.choice(BARCODES[:12]) + FLANK[:8],
                           reverse_complement(head)[: -rng.randrange(1, 30)]),
    "96 barcodes": lambda rng: (head := ADAPTER + rng.choice(BARCODES) + FLANK, reverse_complement(head)),
    "cDNA": lambda rng: (ADAPTER + PRIMER, "A" * rng.randrange(20, 120) + FLANK),
}


def add_adapters(kit, reads, rate):
    rng = random.Random(kit)
    ends = {name: KITS[kit](rng) for name in reads}
    return {
        name: add_errors(rng, head, rate) + reads[name] + add_errors(rng, tail, rate)
        for name, (head, tail) in ends.items()
    }


def simulate_fragments(seed, genome_length, rate):
    genome, reads, spans = generate_sequence(random.Random(seed), genome_length), {}, {}
    for length in (300, 450, 700, 1500):
        batch, batch_spans = simulate_reads(seed + length, genome, 100, length, rate, f"r{length}.")
        reads, spans = reads | batch, spans | batch_spans
    return reads, spans


def get_masks(name, reads):
    trace = run_overlap("--explain", f"{name},{name}", "-", stdin=format_fasta(reads)).decode()
    mask_lines = [line for line in trace.splitlines() if re.match(r"\W*(query )?mask", line, re.I)]
    return sorted({tuple(map(int, re.findall(r"\d+", line)[:2])) for line in mask_lines})


def get_adapter_stats(reads, directory):
    run_minjoin("overlap", "--stats", directory / "stats", "--max-overlaps", "1", "-", stdin=format_fasta(reads))
    return read_json(directory / "stats")["adapters"]


@pytest.mark.parametrize("kit, genome_length, rate", [
    ("rapid", 8000, 0.02), ("native", 40_000, 0.02), ("96 barcodes", 8000, 0.01), ("96 barcodes", 40_000, 0.04),
])
def test_adapters_change_only_borderline_pairs(kit, genome_length, rate):
    def is_borderline(pair):
        """True if the two mask edges can move the overlap length across the default --min-overlap."""
        (start, end), (other_start, other_end) = (spans[name] for name in pair)
        min_overlap = min(450, (end - start) / 2, (other_end - other_start) / 2)
        return abs(min(end, other_end) - max(start, other_start) - min_overlap) <= 2 * ADAPTER_KMER_LENGTH

    reads, spans = simulate_fragments(2, genome_length, rate)
    expected, actual = get_pairs(find_overlaps(reads)), get_pairs(find_overlaps(add_adapters(kit, reads, rate)))
    changed_pairs = [pair for pair in actual ^ expected if not is_borderline(pair)]
    assert len(changed_pairs) <= (1 - MIN_RECALL) * len(expected)
    assert actual <= find_true_pairs(spans, 1)


@pytest.mark.parametrize("kit", KITS)
def test_adapters_on_unrelated_short_reads_give_no_overlap(kit):
    rng = random.Random(3)
    assert_no_overlaps(add_adapters(kit, {f"r{i}": generate_sequence(rng, 100 + 2 * i) for i in range(300)}, 0.03))


def test_masks_cover_adapters_on_both_strands_and_read_interior():
    rng = random.Random(4)
    reads = add_adapters("rapid", {f"r{i}": generate_sequence(rng, 1000) for i in range(100)}, 0.02)
    head = ADAPTER + BARCODES[0] + FLANK
    reads["joined"] = (
        head
        + generate_sequence(rng, 886)
        + reverse_complement(head)
        + generate_sequence(rng, 886)
        + reverse_complement(head)
    )
    edges = [edge for mask in get_masks("joined", reads) for edge in mask]
    # A 14-mer that extends n bases into the insert occurs in 100 / 4^n reads, and learning needs 14 reads, so n <= 1.
    assert edges == pytest.approx([0, 114, 1000, 1114, 2000, 2114], abs=1)


def test_poly_a_tail_is_not_masked():
    rng = random.Random(5)
    reads = add_adapters("cDNA", {f"r{i}": generate_sequence(rng, 800) for i in range(100)}, 0.01)
    reads["tailed"] = generate_sequence(rng, 800) + "A" * 100 + FLANK
    # A 14-mer with a homopolymer of 7 bases is never learned, so the mask contains at most 6 bases of the tail.
    assert get_masks("tailed", reads) == [(pytest.approx(900, abs=6), 950)]


def test_amplicon_ends_are_not_masked(tmp_path):
    rng = random.Random(6)
    genes = [generate_sequence(rng, 500) for _ in range(12)]
    reads = {f"{gene}.{i}": add_errors(rng, genes[gene], 0.03) for gene in range(12) for i in range(25)}
    assert get_adapter_stats(reads, tmp_path)["masked_bases"] == 0
    reads = add_adapters("96 barcodes", reads, 0.02)
    # An error in an adapter's innermost 14-mer shortens the mask by half of the 14-mer on average. The 0.5 is three
    # standard errors of the mean of 600 masks.
    max_edge_error = 0.02 * ADAPTER_KMER_LENGTH**2 / 2 + 0.5
    mean_mask_length = get_adapter_stats(reads, tmp_path)["masked_bases"] / (2 * len(reads))
    assert mean_mask_length == pytest.approx(len(ADAPTER + BARCODES[0] + FLANK), abs=max_edge_error)
    expected = {pair for pair in get_all_pairs(reads) if len({name.split(".")[0] for name in pair}) == 1}
    records = find_overlaps(reads)
    assert compute_recall(expected, records) >= MIN_RECALL and get_pairs(records) <= expected


def test_shared_first_exon_is_not_masked(tmp_path):
    rng = random.Random(7)
    exon, suffixes = generate_sequence(rng, 120), [generate_sequence(rng, 1000) for _ in range(3)]
    reads = {f"r{i}": add_errors(rng, exon + rng.choices(suffixes, (5, 3, 2))[0], 0.01) for i in range(200)}
    assert get_adapter_stats(reads, tmp_path)["masked_bases"] == 0


def test_interspersed_repeat_is_not_masked(tmp_path):
    rng = random.Random(8)
    repeat = generate_sequence(rng, 300)
    genome = "".join(generate_sequence(rng, 1000) + add_substitutions(rng, repeat, 0.02) for _ in range(400))
    assert get_adapter_stats(simulate_reads(9, genome, 400, 1200, 0.01)[0], tmp_path)["masked_bases"] == 0


def test_stats_and_log_count_masked_reads(tmp_path):
    rng = random.Random(10)
    reads = {f"r{i}": ADAPTER * (i % 2) + generate_sequence(rng, 1000) for i in range(100)}
    # A 14-mer that extends n bases into the insert occurs in 50 / 4^n reads, and learning needs 14 reads, so n <= 1.
    expected_bases = pytest.approx(50 * len(ADAPTER), abs=50)
    assert get_adapter_stats(reads, tmp_path) == {"reads": 50, "share_of_reads": 0.5, "masked_bases": expected_bases}
    assert_message(run_minjoin("overlap", "-", stdin=format_fasta(reads)).log, "adapter", r"\b50\b")


def test_masks_are_independent_of_thread_count():
    reads = format_fasta(add_adapters("native", simulate_fragments(11, 40_000, 0.02)[0], 0.02))
    assert run_overlap("-t1", "-", stdin=reads) == run_overlap("-t3", "-", stdin=reads) != b""


def test_sequence_that_the_target_contains_is_never_masked(tmp_path):
    """Every query starts with the end of a transposon, as an adapter would."""
    rng = random.Random(2)
    transposon = generate_sequence(rng, 1300)
    (tmp_path / "target.fa").write_bytes(format_fasta({"transposon": transposon}))
    reads = {f"r{index}": add_errors(rng, transposon[-220:], 0.01) + generate_sequence(rng, 2000)
             for index in range(200)}
    paf = run_minjoin("minimap2", "-x", "map-ont", tmp_path / "target.fa", "-", stdin=format_fasta(reads)).stdout
    assert {record.split()[0].decode() for record in paf.splitlines()} == set(reads)


def test_trim_keeps_telomeres():
    rng = random.Random(3)
    reads = {}
    for _ in range(8):
        chromosome = "CCCTAA" * 25 + generate_sequence(rng, 8000) + "TTAGGG" * 25
        for start in range(-3000, 7400, 200):
            read = add_errors(rng, chromosome[max(start, 0) : start + 4000], 0.015)
            reads[f"r{len(reads)}"] = rng.choice([read, reverse_complement(read)])

    def count_telomeric(sequences):
        return sum(bool(re.search("(TTAGGG){4}|(CCCTAA){4}", sequence, re.I)) for sequence in sequences)

    trimmed = parse_fasta(run_minjoin("correct", "--trim", "-", stdin=format_fasta(reads)).stdout)
    assert count_telomeric(trimmed.values()) >= count_telomeric(reads.values()) > 200


def test_trim_does_not_split_reads_at_a_repeat_beside_a_cut_site():
    """Reads from Cas9 or restriction cuts start inside the copies of a repeat, which other reads span."""
    rng = random.Random(4)
    genome = generate_sequence(rng, 1300).join(generate_sequence(rng, 5000) for _ in range(13))
    spans = [(6150 + 6300 * index, 3000) for index in range(12) for _ in range(10)]
    spans += [(start, 6000) for start in range(0, len(genome) - 6000, 300)]
    reads = {f"r{index}": add_errors(rng, genome[start : start + length], 0.015)
             for index, (start, length) in enumerate(spans)}
    trimmed = parse_fasta(run_minjoin("correct", "--trim", "-", stdin=format_fasta(reads)).stdout)
    assert set(trimmed) == set(reads)
