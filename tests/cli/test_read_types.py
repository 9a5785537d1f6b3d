"""Recall and precision on amplicons, strains, circles and other inputs that are not haploid whole-genome reads."""
import random

import pytest

from support import (MIN_RECALL, add_errors, add_substitutions, assert_message, assert_no_overlaps, compute_recall,
                     find_cross_pairs, find_overlaps, find_overlaps_with_background, find_paralog_pairs,
                     find_true_pairs, format_fasta, generate_sequence, get_all_pairs, get_pairs, parse_paf, read_json,
                     reverse_complement, run_minjoin, run_overlap, simulate_reads)

GENOME = generate_sequence(random.Random(1), 60_000)


@pytest.mark.parametrize("length, rate", [(150, 0.005), (250, 0.02), (400, 0.04), (650, 0.002)])
def test_amplicon_recall(length, rate):
    reads, spans = {}, {}
    for locus in range(5):
        batch, _ = simulate_reads(locus, GENOME[1000 * locus :][:length], 40, length, rate)
        reads, spans = reads | batch, spans | dict.fromkeys(batch, (1000 * locus, 1000 * locus + length))
    assert compute_recall(find_true_pairs(spans, length), find_overlaps(reads)) >= MIN_RECALL


def test_amplicons_of_related_species_overlap_via_conserved_regions():
    rng, reads = random.Random(13), {}
    for species in range(8):
        gene = "".join(
            add_substitutions(rng, GENOME[position : position + 150], 0.15 * (position % 300 > 0))
            for position in range(0, 1500, 150)
        )
        reads |= {f"{species}.{i}": add_errors(rng, gene[: 1500 if i > 3 else 900], 0.01) for i in range(20)}
    assert compute_recall(get_all_pairs(reads), find_overlaps_with_background(reads)) >= MIN_RECALL


def test_amplicon_alignment_is_independent_of_read_order():
    """The first read of a pair in file order computes the alignment, and --dual reuses it for the second."""
    reads = simulate_reads(2, generate_sequence(random.Random("deep"), 1500), 300, 1500, 0.03)[0]
    forward_order, reverse_order = (
        run_overlap("-c", "--dual", "-t1", "-", stdin=format_fasta(dict(order))).splitlines()
        for order in (reads.items(), reversed(reads.items()))
    )
    assert forward_order and set(forward_order) == set(reverse_order)


def test_satellite_reads_do_not_bias_divergence_estimate(tmp_path):
    def estimate_divergence(input_reads):
        run_overlap("--stats", tmp_path / "stats", "-", stdin=format_fasta(input_reads))
        return read_json(tmp_path / "stats")["divergence"]

    rng, rate = random.Random(5), 0.01
    unit = generate_sequence(rng, 1000)
    arrays = {f"array{i}": add_errors(rng, add_substitutions(rng, unit, 0.06) * 8, rate) for i in range(60)}
    reads = simulate_reads(1, generate_sequence(rng, 1_500_000), 150, 8000, rate)[0]
    # Overlaps between different arrays have a divergence of over 12%, six times that of the true overlaps.
    assert estimate_divergence(reads | arrays) == pytest.approx(estimate_divergence(reads), rel=0.1)


def test_short_reads_among_long_reads_are_recalled():
    (reads, spans), (short_sequences, short_spans) = (
        simulate_reads(1, GENOME, 150, 8000, 0.01),
        simulate_reads(2, GENOME, 30, 300, 0.01),
    )
    assert (
        compute_recall(
            find_cross_pairs(spans, short_spans, 300), find_overlaps_with_background(reads | short_sequences)
        )
        >= MIN_RECALL
    )


@pytest.mark.parametrize("divergence", [0.01, 0.02])
def test_second_strain_is_recalled(divergence):
    reads, spans = simulate_reads(3, GENOME, 150, 8000, 0.002)
    strain_reads, strain_spans = simulate_reads(
        4, add_substitutions(random.Random(5), GENOME, divergence), 150, 8000, 0.002
    )
    assert (
        compute_recall(find_cross_pairs(spans, strain_spans, 2000), find_overlaps(reads | strain_reads)) >= MIN_RECALL
    )


@pytest.mark.parametrize("seed", [1, 2])
@pytest.mark.parametrize("is_separate_molecule, error_rate, length, count",
                         [(True, 0.12, 5000, 16), (False, 0.18, 40_000, 2)])
def test_noisy_minority_absent_from_calibration_is_recalled(seed, is_separate_molecule, error_rate, length, count):
    rng = random.Random(seed)
    genome = generate_sequence(rng, 1_000_000)
    reads, spans = simulate_reads(seed, genome, 3000, 5000, 0.002)
    source = generate_sequence(rng, 16_000) if is_separate_molecule else genome
    noisy_reads, noisy_spans = simulate_reads(seed + 10, source, count, length, error_rate, "noisy")
    expected = {pair for pair in find_true_pairs(noisy_spans if is_separate_molecule else spans | noisy_spans, 2000)
                if any(name in noisy_reads for name in pair)}
    assert expected and len(expected & get_pairs(find_overlaps(reads | noisy_reads))) >= MIN_RECALL * len(expected)


def test_rare_strain_absent_from_calibration_is_recalled():
    """Overlaps of 2 to 4 kb are the shortest that assemblers use, and have the fewest seeds."""
    reads, spans = simulate_reads(3, GENOME, 150, 8000, 0.002)
    strain_reads, strain_spans = simulate_reads(4, add_substitutions(random.Random(5), GENOME, 0.05), 15, 8000, 0.002)
    expected = find_cross_pairs(spans, strain_spans, 2000) - find_cross_pairs(spans, strain_spans, 4000)
    assert compute_recall(expected, find_overlaps_with_background(reads | strain_reads)) >= MIN_RECALL


@pytest.mark.parametrize("flank, insertion_length, rate, records_per_pair",
                         [(4000, 3000, 0.1, 2), (4000, 300, 0.002, 1), (420, 420, 0.02, 1)])
def test_insertion_splits_overlap_only_above_max_gap(flank, insertion_length, rate, records_per_pair):
    rng, reads = random.Random(6), {}
    for pair in range(20):
        left, right = generate_sequence(rng, flank), generate_sequence(rng, flank)
        reads[f"a{pair}"] = add_errors(rng, left + right, rate)
        reads[f"b{pair}"] = add_errors(rng, left + generate_sequence(rng, insertion_length) + right, rate)
    actual = find_overlaps(reads)
    assert len(get_pairs(actual)) == 20 and len(actual) == 20 * records_per_pair


@pytest.mark.parametrize("length, copy_count", [(800, 1), (1500, 5)])
def test_circles_and_concatemers_are_recalled(length, copy_count):
    reads, _ = simulate_reads(7, GENOME[:length] * (copy_count + 1), 60, length * copy_count, 0.02)
    assert compute_recall(get_all_pairs(reads), find_overlaps(reads)) >= MIN_RECALL


def test_high_depth_prophage_reads_map_to_contig(tmp_path):
    """The prophage reads must be a minority; otherwise their depth would be the median depth."""
    contig = generate_sequence(random.Random(7), 200_000)
    reads = simulate_reads(8, contig, 250, 5000, 0.02)[0] | simulate_reads(9, contig[20_000:23_000], 180, 3000, 0.02)[0]
    (tmp_path / "contig").write_bytes(format_fasta({"contig": contig}))
    assert {
        record.query for record in parse_paf(run_overlap(tmp_path / "contig", "-", stdin=format_fasta(reads)))
    } == reads.keys()


def test_interspersed_repeats_preserve_recall_and_precision():
    rng = random.Random(10)
    short_repeat, long_repeat = generate_sequence(rng, 300), generate_sequence(rng, 4000)
    genome = "".join(
        generate_sequence(rng, 1200) + add_substitutions(rng, long_repeat if i % 8 == 0 else short_repeat, 0.06)
        for i in range(200)
    )
    reads, spans = simulate_reads(11, genome, 1000, 8000, 0.01)
    records = find_overlaps(reads)
    assert compute_recall(find_true_pairs(spans, 2000), records) >= MIN_RECALL
    period = 8 * 1200 + len(long_repeat) + 7 * len(short_repeat)
    paralog_pairs = find_paralog_pairs(spans, range(1200, len(genome), period), len(long_repeat), 2000)
    assert len(get_pairs(records) - find_true_pairs(spans, 1)) <= (1 - MIN_RECALL) * len(paralog_pairs)


def test_adapters_and_poly_a_give_no_overlap():
    rng = random.Random(12)
    head, tail = generate_sequence(rng, 50), generate_sequence(rng, 40)
    assert_no_overlaps(
        {
            f"r{i}": add_errors(
                rng, head + generate_sequence(rng, 150 + 3 * i) + "A" * rng.randrange(30, 250) + tail, 0.02
            )
            for i in range(300)
        }
    )


def test_max_gap_splits_at_unrelated_interval():
    reads = {"a": GENOME[:9000], "b": reverse_complement(GENOME[:4000] + GENOME[30_000:30_700] + GENOME[4700:9000])}
    assert (len(find_overlaps(reads)), len(find_overlaps(reads, "--max-gap", "500"))) == (1, 2)


def test_stats_count_reads_without_overlap_by_reason(tmp_path):
    reads = {
        "a": GENOME[:3000],
        "b": GENOME[:3000],
        "isolated": GENOME[9000:12_000],
        "tiny": "ACGTTGCA",
        "A": "A" * 3000,
    }
    run_minjoin("overlap", "--stats", tmp_path / "stats", "-", stdin=format_fasta(reads))
    stats = read_json(tmp_path / "stats")
    assert [stats[f"reads_{reason}"] for reason in ("too_short", "too_simple", "without_partner")] == [1, 1, 1]


@pytest.mark.parametrize("names, options, keyword", [
    ("a,b", [], r"a\t3000\t1000\t3000\t\+\tb"), ("b,a", ["--min-overlap", "2500"], "--min-overlap"),
    ("a,c", [], "share 0 distinct partitions"),
])
def test_explain_prints_overlap_or_reason(names, options, keyword):
    reads = {"a": GENOME[:3000], "b": GENOME[1000:4000], "c": GENOME[9000:12_000]}
    assert_message(run_overlap("--explain", names, *options, "-", stdin=format_fasta(reads)).decode(), keyword)


def test_explain_unknown_read_is_error(small_set):
    assert "absent1" in run_minjoin("overlap", "--explain", "absent1,absent2", small_set.path, status=1).log
