"""True overlaps in repeats are reported; matches between repeat copies and random matches are not."""
import itertools
import random
import re

import pytest

from support import (MIN_RECALL, add_errors, add_substitutions, assert_no_overlaps, compute_recall, find_cross_pairs,
                     find_overlaps, find_paralog_pairs, find_true_pairs, format_fasta, generate_sequence, get_pairs,
                     parse_paf, run_overlap, simulate_reads)


def generate_repeat_genome(rng, repeat, copies, divergence, spacing):
    return "".join(
        generate_sequence(rng, spacing) + add_substitutions(rng, repeat, divergence) for _ in range(copies)
    ) + generate_sequence(rng, spacing)


def test_long_reads_overlapping_only_in_repeat_are_recalled():
    rng = random.Random(1)
    genome = generate_repeat_genome(rng, generate_sequence(rng, 2500), 7, 0, 25_000)
    reads = simulate_reads(2, genome, 200, 20_000, 0.002)[0] | {
        "left": genome[7000:27_200],
        "right": genome[25_300:45_000],
    }
    assert frozenset(("left", "right")) in get_pairs(find_overlaps(reads))


def test_sequence_unique_in_targets_is_not_repeat(tmp_path):
    rng = random.Random(5)
    contig = generate_sequence(rng, 30_000)
    inserts = {
        f"i{i}": generate_sequence(rng, 4000) + contig[9000:10_000] + generate_sequence(rng, 4000) for i in range(150)
    }
    reads = {f"{name}.{copy}": add_errors(rng, read, 0.005) for name, read in inserts.items() for copy in range(4)}
    (tmp_path / "contig").write_bytes(format_fasta({"contig": contig}))
    assert {
        record.query for record in parse_paf(run_overlap(tmp_path / "contig", "-", stdin=format_fasta(reads)))
    } == reads.keys()


def test_short_read_in_repeat_overlaps_reads_of_same_copy():
    rng = random.Random(20)
    genome = generate_repeat_genome(rng, generate_sequence(rng, 3000), 12, 0.02, 10_000)
    reads, spans = simulate_reads(21, genome, 450, 9000, 0.004)
    short_spans = {f"s{i}": (10_500 + 13_000 * i, 12_500 + 13_000 * i) for i in range(12)}
    short_reads = {name: add_errors(rng, genome[start:end], 0.004) for name, (start, end) in short_spans.items()}
    assert compute_recall(find_cross_pairs(spans, short_spans, 2000), find_overlaps(reads | short_reads)) >= MIN_RECALL


def test_diverged_repeat_copies_are_distinguished_by_alignment():
    """One read ends with a copy and the other starts with one, so flanks cannot distinguish the copies. They differ in
    only 100 of every 500 bases, so most seeds match too, and only the alignment can distinguish them."""
    rng = random.Random(27)
    segments = [generate_sequence(rng, 100) for _ in range(25)]
    copies = [
        "".join(add_substitutions(rng, segment, 0.1 * (i % 5 == 2)) for i, segment in enumerate(segments))
        for _ in range(8)
    ]
    genome = "".join(generate_sequence(rng, 10_000) + copy for copy in copies) + generate_sequence(rng, 10_000)
    reads = simulate_reads(28, genome, 200, 12_000, 0.001)[0]
    for i, start in enumerate(range(10_000, 100_000, 12_500)):
        reads |= {f"ends{i}": genome[start - 5000 : start + 2500], f"starts{i}": genome[start : start + 7500]}
    actual = get_pairs(
        record for record in find_overlaps(reads) if record.query.startswith("ends") and record.target[0] == "s"
    )
    assert actual == {frozenset((f"ends{i}", f"starts{i}")) for i in range(8)}


def test_pairs_spanning_two_copy_repeat_are_mostly_rejected():
    rng = random.Random(6)
    reads, spans = simulate_reads(
        7, generate_repeat_genome(rng, generate_sequence(rng, 2500), 2, 0.005, 20_000), 110, 16_000, 0.001
    )
    records = find_overlaps(reads)
    assert compute_recall(find_true_pairs(spans, 2000), records) >= MIN_RECALL
    spanning = find_paralog_pairs(spans, (19_000, 41_500), 4500, 4500)  # each read spans a copy and 1 kb flanks
    assert compute_recall(spanning, records) < 1 / 2


def test_diverged_internal_match_is_not_overlap():
    rng = random.Random(10)
    repeat = generate_sequence(rng, 3000)
    diverged_copy = "".join(
        add_substitutions(rng, repeat[position : position + 300], 0.18 * (position % 900 > 0))
        for position in range(0, 3000, 300)
    )
    genome = (
        generate_sequence(rng, 20_000)
        + repeat
        + generate_sequence(rng, 20_000)
        + diverged_copy
        + generate_sequence(rng, 20_000)
    )
    reads, spans = simulate_reads(11, genome, 150, 12_000, 0.001)
    records = find_overlaps(reads)
    internal_records = [
        record
        for record in records
        if min(record.qstart, record.qlen - record.qend, record.tstart, record.tlen - record.tend) > 1000
    ]
    assert compute_recall(find_true_pairs(spans, 2000), records) >= MIN_RECALL and internal_records == []


def test_tandem_array_gives_no_shifted_duplicate_record():
    def is_mostly_within(span, other):
        return min(span[1], other[1]) - max(span[0], other[0]) > (span[1] - span[0]) / 2

    rng = random.Random(13)
    unit = generate_sequence(rng, 1500)
    genome = (
        generate_sequence(rng, 60_000)
        + "".join(add_substitutions(rng, unit, 0.002) for _ in range(30))
        + generate_sequence(rng, 60_000)
    )
    reads, spans = simulate_reads(14, genome, 400, 10_000, 0.002)
    records = find_overlaps(reads)
    assert compute_recall(find_true_pairs(spans, 2000), records) >= MIN_RECALL
    assert len(records) > len(get_pairs(records))  # the loop needs a pair with several records
    for _, pair_records in itertools.groupby(records, key=lambda record: (record.query, record.target)):
        for best, record in itertools.combinations(sorted(pair_records, key=lambda record: -record.matches), 2):
            is_copy = is_mostly_within(record[2:4], best[2:4]) and is_mostly_within(record[7:9], best[7:9])
            assert not is_copy or float(record.tags["dv"]) < float(best.tags["dv"])


@pytest.mark.parametrize("seed", [15, 16, 17])
@pytest.mark.parametrize("unit_length, unit_count", [(1200, 10), (500, 12)])
def test_tandem_repeat_within_overlap_gives_one_record(unit_length, unit_count, seed):
    """Without unique flanks the shifted chains pass the chain filter, so the overlap filter must remove them."""
    rng = random.Random(seed)
    genome = generate_sequence(rng, unit_length) * unit_count
    assert len(find_overlaps({"a": add_errors(rng, genome, 0.01), "b": add_errors(rng, genome, 0.01)})) == 1


def test_short_match_is_not_merged_across_long_gap():
    rng = random.Random(16)
    shared, short_match = generate_sequence(rng, 3000), generate_sequence(rng, 80)
    [record] = find_overlaps(
        {name: shared + generate_sequence(rng, 900) + short_match + generate_sequence(rng, 2000) for name in "ab"}
    )
    assert record.qend <= 3000


def test_low_quality_interval_above_max_gap_is_merged():
    rng = random.Random(17)
    genome = generate_sequence(rng, 14_000)
    low_quality_read = genome[:5000] + add_substitutions(rng, genome[5000:8000], 0.42) + genome[8000:]
    assert len(find_overlaps({"a": genome, "b": low_quality_read})) == 1


def test_at_rich_intervals_give_no_random_overlap():
    rng = random.Random(18)
    reads = {
        f"r{i}": add_errors(
            rng,
            generate_sequence(rng, 5000)
            + generate_sequence(rng, 3000, "AAAAAAATTTTTTTCG")
            + generate_sequence(rng, 5000),
            0.03,
        )
        for i in range(100)
    }
    assert_no_overlaps(reads)


def test_homopolymer_errors_do_not_split_overlaps():
    """Homopolymer compression hides these errors from the seeds; they only shift the diagonals of the hits."""
    rng = random.Random(25)
    genome = generate_sequence(rng, 10_000)
    reads = {f"r{i}": add_errors(rng, genome, 0.04) for i in range(20)}
    reads["long"] = re.sub(".", lambda base: base[0] * (1 + (rng.random() < 0.33)), add_errors(rng, genome, 0.04))
    full_length_records = [
        record for record in find_overlaps(reads) if record.query == "long" and record.tend - record.tstart > 9000
    ]
    assert len(full_length_records) >= MIN_RECALL * 20


def test_merge_above_max_divergence_keeps_separate_segments():
    rng = random.Random(26)
    left, right = generate_sequence(rng, 3000), generate_sequence(rng, 3000)
    reads = {name: left + generate_sequence(rng, 900) + right for name in "ab"}
    assert (len(find_overlaps(reads)), len(find_overlaps(reads, "--max-divergence", "0.02"))) == (1, 2)


def test_gap_longer_than_both_flanks_is_not_merged():
    rng = random.Random(29)
    left, right = generate_sequence(rng, 260), generate_sequence(rng, 260)
    assert_no_overlaps({name: left + generate_sequence(rng, 950) + right for name in "ab"}, "--min-overlap", "1000")


def test_tandem_array_pair_is_aligned_only_at_best_offset():
    rng = random.Random(23)
    unit = generate_sequence(rng, 2000)
    units = "".join(add_substitutions(rng, unit, 0.001) for _ in range(30))
    records = find_overlaps(
        simulate_reads(24, generate_sequence(rng, 60_000) + units + generate_sequence(rng, 60_000), 400, 9000, 0.01)[0]
    )
    assert len(get_pairs(records)) >= MIN_RECALL * len(records) > 0
