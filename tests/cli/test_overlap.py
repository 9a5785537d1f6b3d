"""The output of `minjoin overlap`."""
import operator
import random

import edlib
import pytest

from support import (JUNCTION_TOLERANCE, MIN_RECALL, add_errors, assert_no_overlaps, check_records, compute_recall,
                     find_cross_pairs, find_overlaps, find_overlaps_with_background, find_true_pairs, format_fasta,
                     generate_sequence, get_pairs, has_message, parse_paf, read_json, reverse_complement, run_minjoin,
                     run_overlap, run_tool, simulate_reads)

GENOME = generate_sequence(random.Random(7), 60_000)


def test_overlaps_match_truth_with_accurate_nm(small_set):
    records = parse_paf(small_set.paf)
    check_records(records, small_set.reads)
    assert find_true_pairs(small_set.spans, 1500) <= get_pairs(records) <= find_true_pairs(small_set.spans, 1)
    forward_records = [record for record in records if record.strand == "+"]
    assert forward_records
    for record in forward_records[:100]:
        spans = (
            small_set.reads[record.query][record.qstart : record.qend],
            small_set.reads[record.target][record.tstart : record.tend],
        )
        assert int(record.tags["NM"]) <= 1.03 * edlib.align(*spans)["editDistance"] + 2  # minjoin-overlap(1): within 3%


def test_pairs_are_unique_and_in_query_order(small_set):
    records = parse_paf(small_set.paf)
    assert all(record.query < record.target for record in records) and len(get_pairs(records)) == len(records)
    rank = {name: i for i, name in enumerate(small_set.reads)}
    assert [rank[record.query] for record in records] == sorted(rank[record.query] for record in records)


def test_output_is_independent_of_input_order(small_set):
    reversed_reads = dict(reversed(small_set.reads.items()))
    assert sorted(run_overlap("-", stdin=format_fasta(reversed_reads)).splitlines()) == sorted(
        small_set.paf.splitlines()
    )


@pytest.mark.parametrize("simd", ["portable", "wide", "avx2", "avx512"])
def test_output_is_independent_of_simd_level(small_set, simd):
    result = run_minjoin("overlap", small_set.path, env={"MINJOIN_SIMD": simd}, status=None)
    if simd.startswith("avx") and result.returncode == 2 and "MINJOIN_SIMD" in result.log:
        pytest.skip(result.log)
    assert result.stdout == small_set.paf


@pytest.mark.parametrize("alphabet", ["ACGT", "AAAATTTTCG"])
def test_unrelated_reads_give_no_overlap_and_warn(alphabet):
    rng = random.Random(3)
    result = run_minjoin(
        "overlap", "-", stdin=format_fasta({f"r{i}": generate_sequence(rng, 8000, alphabet) for i in range(200)})
    )
    assert result.stdout == b"" and has_message(result.log, "warning", "no overlap")


@pytest.mark.parametrize("count", [3, 30])
def test_noisy_reads_among_accurate_reads_are_recalled(count):
    reads, spans = simulate_reads(5, GENOME, 120, 10_000, 0.002)
    noisy_reads, noisy_spans = simulate_reads(6, GENOME, count, 10_000, 0.11, prefix="poor")
    assert (
        compute_recall(find_cross_pairs(spans, noisy_spans, 3000), find_overlaps_with_background(reads | noisy_reads))
        >= MIN_RECALL
    )


@pytest.mark.parametrize("options", [["-c"], ["-c", "--eqx", "--dual"]])
def test_cigar_is_valid_and_preserves_endpoints(lambda_set, options):
    records, default_records = (
        parse_paf(run_overlap(*options, lambda_set.path)),
        parse_paf(run_overlap(*options[1:], lambda_set.path)),
    )
    check_records(records, lambda_set.reads, sample_size=60)
    assert all(
        list(record.tags)[-1] == "cg" and ("M" in record.tags["cg"]) != ("--eqx" in options) for record in records
    )
    assert [record[:9] for record in records] == [record[:9] for record in default_records]
    assert all(int(a.tags["NM"]) <= int(b.tags["NM"]) for a, b in zip(records, default_records))


def test_accurate_reads_have_same_nm_with_and_without_cigar():
    reads, spans = simulate_reads(7, GENOME, 100, 6000, 0.002)
    records = find_overlaps(reads, "-c", "--eqx")
    assert get_pairs(records) >= find_true_pairs(spans, 2000)
    assert [(record[:9], record.tags["NM"]) for record in records] == [
        (record[:9], record.tags["NM"]) for record in find_overlaps(reads)]


def test_dual_adds_swapped_records_and_reuses_alignments(small_set, tmp_path):
    records, single = (
        parse_paf(run_overlap("--dual", "--stats", tmp_path / "stats", "-t1", small_set.path)),
        parse_paf(small_set.paf),
    )
    swapped = [record[5:9] + record[4:5] + record[:4] for record in single]
    assert sorted(record[:9] for record in records) == sorted([record[:9] for record in single] + swapped)
    assert list(dict.fromkeys(record.query for record in records)) == list(small_set.reads)
    # Without reuse, the count would be 2 * len(single). It includes the candidates that give no overlap.
    assert read_json(tmp_path / "stats")["pairs_aligned"] < 1.2 * len(single)


@pytest.mark.parametrize("option, value, predicate", [
    ("--min-overlap", "3K", lambda record: min(record.qend - record.qstart, record.tend - record.tstart) >= 3000),
    ("--max-divergence", "0.05", lambda record: int(record.tags["NM"]) / record.columns <= 0.05),
])
def test_filters_retain_matching_records(small_set, option, value, predicate):
    expected = [record for record in parse_paf(small_set.paf) if predicate(record)]
    actual = parse_paf(run_overlap(option, value, small_set.path))
    assert 0 < len(expected) < len(parse_paf(small_set.paf)) and all(map(predicate, actual))
    assert len(get_pairs(actual) ^ get_pairs(expected)) <= len(expected) / 1000


def test_chimera_overlaps_end_at_junction_and_are_not_proper():
    reads = {"chimera": GENOME[:4000] + GENOME[30_000:34_000],
             "left": GENOME[1000:9000], "right": GENOME[26_000:33_000]}
    left, right = find_overlaps(reads, "-c")
    assert (left.qstart, right.qend) == (1000, 7000)
    assert abs(left.qend - 4000) < JUNCTION_TOLERANCE and abs(right.qstart - 4000) < JUNCTION_TOLERANCE
    assert_no_overlaps(reads, "--proper")


@pytest.mark.parametrize("loop", [0, 61])
def test_palindromic_read_has_self_overlap(loop):
    """miniasm detects palindromic reads by this record."""
    rng = random.Random(8)
    [record] = find_overlaps(
        {"fold": add_errors(rng, GENOME[: 5000 + loop] + reverse_complement(GENOME[:5000]), 0.03)}, "-c"
    )
    assert record.strand == "-" and (record.qstart, record.qend) == (record.tstart, record.tend)
    assert record.qend - record.qstart > MIN_RECALL * record.qlen


def test_small_circle_gives_one_record_per_segment():
    records = find_overlaps({"a": GENOME[:5000], "b": GENOME[3000:5000] + GENOME[:3000]})
    regions = [(record.qstart, record.qend, record.tstart, record.tend) for record in records]
    assert regions == [(0, 3000, 2000, 5000), (3000, 5000, 0, 2000)]


def test_adapters_and_barcodes_give_no_overlap():
    rng = random.Random(9)
    head, tail = generate_sequence(rng, 140), generate_sequence(rng, 110)
    assert_no_overlaps(
        {f"r{i}": add_errors(rng, head + generate_sequence(rng, 300 + 5 * i) + tail, 0.02) for i in range(100)}
    )


@pytest.mark.parametrize("deleted_length, inserted_length, alphabet, expected_count", [
    (400, 400, "ACGT", 1), (300, 0, "ACGT", 1), (0, 45, "ACGT", 1), (200, 200, "N", 1), (3000, 3000, "ACGT", 2),
])
def test_gap_is_merged_only_below_max_gap(deleted_length, inserted_length, alphabet, expected_count):
    rng = random.Random(10)
    other = GENOME[:5000] + generate_sequence(rng, inserted_length, alphabet) + GENOME[5000 + deleted_length : 14_000]
    assert (
        len(find_overlaps({"a": add_errors(rng, GENOME[:14_000], 0.01), "b": reverse_complement(other)}, "-c"))
        == expected_count
    )


def test_ambiguous_bases_never_match():
    read = GENOME[:2000] + "N" * 7 + GENOME[2007:4000]
    [record] = find_overlaps({"a": read, "b": read, "gap1": "N" * 5000, "gap2": "N" * 5000}, "-c", "--eqx")
    assert (record.qstart, record.qend, record.tags["cg"]) == (0, 4000, "2000=7X1993=")


def test_two_sets_give_all_cross_pairs(small_set, tmp_path):
    names = list(small_set.reads)
    targets, queries = ({name: small_set.reads[name] for name in half} for half in (names[:300], names[300:]))
    (tmp_path / "targets").write_bytes(format_fasta(targets))
    result = run_minjoin("overlap", tmp_path / "targets", "-", stdin=format_fasta(queries))
    records = parse_paf(result.stdout)
    assert (
        records
        and all(record.query in queries and record.target in targets for record in records)
        and "--pool" in result.log
    )
    assert get_pairs(records) == {
        pair for pair in get_pairs(parse_paf(small_set.paf)) if len(pair & targets.keys()) == 1
    }


@pytest.mark.parametrize("options", [[], ["--dual"]])
def test_copy_of_input_as_second_operand_matches_one_operand(small_set, options):
    assert (
        run_overlap(*options, "-", small_set.path, stdin=small_set.path.read_bytes())
        == run_overlap(*options, small_set.path)
        != b""
    )


def test_targets_may_be_subset_of_queries(small_set):
    batch = dict(list(small_set.reads.items())[100:150])
    expected = [record for record in parse_paf(run_overlap("--dual", small_set.path)) if record.target in batch]
    assert parse_paf(run_overlap("--dual", "-", small_set.path, stdin=format_fasta(batch))) == expected != []


def test_targets_may_be_megabase_contigs(tmp_path):
    contig = generate_sequence(random.Random(11), 3_000_000)
    reads, spans = simulate_reads(12, contig, 100, 6000, 0.05)
    (tmp_path / "contig").write_bytes(format_fasta({"a": contig}, 60))
    records = parse_paf(run_overlap("-c", tmp_path / "contig", "-", stdin=format_fasta(reads)))
    check_records(records, reads | {"a": contig}, sample_size=10)
    assert [record.query for record in records] == list(reads)

    def get_max_and_total_offset(actual):
        offsets = [abs(record.tstart - spans[record.query][0]) for record in actual]
        return max(offsets), sum(offsets)

    minimap2_records = parse_paf(
        run_tool("minimap2", "-x", "map-ont", tmp_path / "contig", "-", stdin=format_fasta(reads))
    )
    assert all(map(operator.le, get_max_and_total_offset(records), get_max_and_total_offset(minimap2_records)))


def test_stats_contain_counts_parameters_and_times(small_set, tmp_path):
    result = run_minjoin(
        "overlap", "--quiet", "--qgram=10", "--radius=5", "--seed=9", "--stats", tmp_path / "s", small_set.path
    )
    stats = read_json(tmp_path / "s")
    assert result.log == "" and (stats["reads"], stats["bases"]) == (600, sum(map(len, small_set.reads.values())))
    assert stats["overlaps"] == result.stdout.count(b"\n") and stats["reads_without_overlap"] == 0
    assert [stats["parameters"][key] for key in ("qgram", "radius", "seed")] == [10, 5, 9]
    assert {"read", "partition", "overlap", "total"} <= stats["seconds"].keys()
