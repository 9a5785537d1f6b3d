"""The output of `minjoin join`."""
import csv
import random
import subprocess

import edlib
import pytest

from support import (MINJOIN, add_errors, assert_message, format_fasta, generate_sequence, measure_peak_megabytes,
                     read_json, reverse_complement, run_minjoin, skip_if_sanitized)


def run_join(strings, *options):
    return run_minjoin("join", *options, "-", stdin=strings).stdout.decode().replace("\t", " ").splitlines()


def compute_distance(a, b):
    return edlib.align(a, b)["editDistance"]


def test_join_compares_lines_verbatim():
    assert run_join(b"kitten\r\nsitting\n\nKITTEN\nab\nkitten", "-K3") == ["1 2 3", "1 6 0", "2 6 3", "3 5 2"]
    assert run_join(b"a\0b\xff\n a\0b\n", "-K2") == ["1 2 2"]


def test_join_empty_lines_warn():
    assert_message(run_minjoin("join", "-K1", "-", stdin=b"abc\n\n\n").log, "warning", "empty", r"\b2\b")
    assert "warning" not in run_minjoin("join", "-K1", "-", stdin=b"abc\n").log


def test_join_threshold_above_all_lengths_gives_all_pairs():
    assert run_join(b"abc\n\nxy\n", "-K", "9" * 30) == ["1 2 3", "1 3 3", "2 3 2"]


def test_join_names_records_unless_lines_option():
    assert run_join(b">z\nmkle\n>a\nMKLQ\n", "-K1") == ["z a 1"]
    assert run_join(b">z\nmkle\n>a\nMKLQ\n", "-K1", "--lines") == ["1 3 1"]
    assert "--lines" in run_minjoin("join", "-K1", "-", stdin=b"@ann hello\n@bob hello\n", status=1).log


@pytest.mark.parametrize("options, expected", [
    ([], [['"a', 'b"', "1"], ['"a', "c", "1"], ['b"', "c", "1"]]),
    (["--clusters"], [['"a', '"a'], ['b"', '"a'], ["c", '"a']]),
])
def test_join_quote_in_name_does_not_merge_tsv_rows(options, expected):
    result = run_minjoin("join", "-K1", *options, "-", stdin=b'>"a\nAAAA\n>b"\nAAAC\n>c\nAAAG\n')
    assert list(csv.reader(result.stdout.decode().splitlines(), delimiter="\t")) == expected


def test_join_two_files_gives_cross_pairs(tmp_path):
    (tmp_path / "first").write_bytes(b"aaaa\naaab\nzzzz\n")
    assert run_join(b"zzzy\naaaa\naaaa\n", "-K1", tmp_path / "first") == ["1 2 0", "1 3 0", "2 2 1", "2 3 1", "3 1 1"]


def test_join_verifies_identical_strings_once(tmp_path):
    lines = run_join(b"ACGTACGT\nACGTACGA\n" * 200, "-K1", "--stats", tmp_path / "stats")
    assert len(lines) == 400 * 399 // 2 and read_json(tmp_path / "stats")["candidates"] == 1


@pytest.mark.parametrize("options", [[], ["--exact"], ["-T", "100", "--qgram", "6", "--repetitions", "2"]])
def test_join_both_strands_agrees_with_edlib(options):
    rng = random.Random(1)
    sources = [generate_sequence(rng, 1500) for _ in range(10)] + ["AT" * 750, "A" * 1400 + generate_sequence(rng, 100)]
    reads = {f"s{i}": rng.choice([str, reverse_complement])(add_errors(rng, sources[i % 12], 0.01)) for i in range(60)}
    names = list(reads)
    best = [
        (
            a,
            b,
            *min(
                (compute_distance(reads[a], reads[b]), "+"),
                (compute_distance(reads[a], reverse_complement(reads[b])), "-"),
            ),
        )
        for i, a in enumerate(names)
        for b in names[i + 1 :]
    ]
    expected = [" ".join(map(str, row)) for row in best if row[2] <= 30]
    assert len(expected) > 50 and run_join(format_fasta(reads), "-K30", "--both-strands", *options) == expected


def test_join_finds_strings_without_anchors():
    rng = random.Random(3)
    lines = [generate_sequence(rng, 2000) for _ in range(400)] + ["A" * 1990, "AC" * 990]
    lines += [add_errors(rng, line + line[:20], 0.012) for line in lines[-2:]]
    expected = [f"{i + 1} {i + 3} {compute_distance(lines[i], lines[i + 2])}" for i in (400, 401)]
    assert run_join("\n".join(lines).encode(), "-K60") == expected


@pytest.mark.parametrize("length, max_distance", [(5000, 150), (1000, 20), (400, 12), (90, 25)])
def test_join_finds_evenly_spaced_edits_up_to_threshold(length, max_distance):
    rng, lines = random.Random(2), []
    for _ in range(100):
        chars = list(generate_sequence(rng, length))
        lines.append("".join(chars))
        for edit in range(max_distance):
            chars[(edit + 1) * length // (max_distance + 1)] = "x"
        lines.append("".join(chars))
    assert {f"{i} {i + 1} {max_distance}" for i in range(1, 200, 2)} <= set(
        run_join("\n".join(lines).encode(), "-K", max_distance)
    )


def substitute_evenly(sequence, edit_count):
    chars = list(sequence)
    for edit in range(edit_count):
        position = edit * len(chars) // edit_count
        chars[position] = "CGTA"["ACGT".index(chars[position])]
    return "".join(chars)


def test_join_is_exact_by_default_at_large_threshold(tmp_path):
    """With K = 500 for 3,000 bases, no MinJoin partition survives evenly spaced edits."""
    rng = random.Random(4)
    originals = [generate_sequence(rng, 3000) for _ in range(300)]
    (tmp_path / "copies").write_text("".join(substitute_evenly(line, 500) + "\n" for line in originals[:10]))
    lines = run_join("\n".join(originals).encode(), "-K500", "--stats", tmp_path / "stats", tmp_path / "copies")
    assert [line.split()[:2] for line in lines] == [[str(i), str(i)] for i in range(1, 11)]
    assert read_json(tmp_path / "stats")["by_minjoin_unguaranteed"] == 0


def test_join_partition_count_option_selects_paper_algorithm_and_warns(tmp_path):
    strings = generate_sequence(random.Random(5), 3000).encode()
    result = run_minjoin("join", "-K500", "-T100", "--stats", tmp_path / "stats", "-", stdin=strings)
    assert read_json(tmp_path / "stats")["by_minjoin_unguaranteed"] == 1
    assert_message(result.log, "warning", "missed", "-T")


def test_join_estimates_time_before_long_exact_search(tmp_path):
    """The self-join verifies 50 million pairs; the join with one query verifies 10,000."""
    rng = random.Random(6)
    strings = tmp_path / "strings"
    strings.write_text("".join(generate_sequence(rng, 400) + "\n" for _ in range(10_000)))
    with subprocess.Popen([MINJOIN, "join", "-t1", "-K150", strings], stdout=subprocess.DEVNULL,
                          stderr=subprocess.PIPE, text=True) as process:
        warning = next((line for line in process.stderr if "warning" in line), "")
        process.kill()
    assert_message(warning, "estimated time", r"\d+ min")
    query = generate_sequence(rng, 400).encode()
    assert "warning" not in run_minjoin("join", "-t1", "-K150", "-", strings, stdin=query).log


def generate_families(seed, count, lengths, rate, alphabet="ACGT"):
    rng = random.Random(seed)
    sources = [generate_sequence(rng, rng.choice(lengths), alphabet) for _ in range(count // 4)]
    strings = (rng.choice([str, reverse_complement])(add_errors(rng, rng.choice(sources), rate)) for _ in range(count))
    return "".join(string + "\n" for string in strings).encode()


@pytest.mark.parametrize("max_distance, lengths", [(1, [8]), (2, [12]), (2, [16, 31, 300]), (3, [20, 29]), (5, [40])])
@pytest.mark.parametrize("options", [[], ["--both-strands"], ["OTHERS"]])
def test_join_methods_agree_on_short_strings(max_distance, lengths, options, tmp_path):
    (tmp_path / "OTHERS").write_bytes(generate_families(1, 3000, lengths, 0.03)[:9000])
    strings = (
        generate_families(1, 3000, lengths, 0.05, "ACGT" * 20 + "N") + generate_families(1, 3000, lengths, 0.03)[-9000:]
    )
    command = ["join", "-K", max_distance, *options, "-"]
    actual = {
        run_minjoin(*command, stdin=strings, cwd=tmp_path, env={"MINJOIN_ROUTE": method}).stdout
        for method in ("", "combinations", "pieces", "scan")
    }
    assert len(actual) == 1 and b"" not in actual


def test_join_tag_candidates_are_linear_in_output(tmp_path):
    lines = run_join(generate_families(2, 100_000, [12], 0.05), "-K1", "--stats", tmp_path / "stats")
    # Comparing all pairs would verify 5 * 10^9 candidates.
    assert 0 < read_json(tmp_path / "stats")["candidates"] <= 2 * len(lines)


def test_join_column_option_selects_table_column():
    table = b"ACGTAC\t17\tx\nACGTAA\t250\ty\nTTTTTT\t17\t\n"
    assert (run_join(table, "-K1", "--column", "1"), run_join(table, "-K0", "--column", "2")) == (["1 2 1"], ["1 3 0"])
    assert "--column 1" in run_minjoin("join", "-K1", "-", stdin=b"tag\tcount\n" + table).log
    assert "--column" not in run_minjoin("join", "-K1", "--column=1", "-", stdin=table).log
    result = run_minjoin("join", "-K1", "--column=4", "-", stdin=table, status=1)
    assert_message(result.log, "line 1:", "column", r"\b4\b", r"\b3\b")


def test_clusters_are_connected_components():
    strings = generate_families(3, 2000, [7], 0.1)
    representatives = list(range(2001))
    similar_pairs = [tuple(map(int, line.split()[:2])) for line in run_join(strings, "-K1")]
    assert similar_pairs
    while any(representatives[a] != representatives[b] for a, b in similar_pairs):
        for a, b in similar_pairs:
            representatives[a] = representatives[b] = min(representatives[a], representatives[b])
    assert run_join(strings, "-K1", "--clusters") == [f"{i} {representatives[i]}" for i in range(1, 2001)]


def test_clusters_merge_million_identical_tags():
    assert run_join(b"ACGTACGT\n" * 1_000_000, "-K1", "--clusters")[-1] == "1000000 1"


@skip_if_sanitized
@pytest.mark.parametrize("alphabet, options", [("ACGT", ["--both-strands"]), ("ACGT", ["--exact"]), ("ACGTNRY", [])])
def test_join_memory_limit_holds_and_preserves_output(alphabet, options, tmp_path):
    (tmp_path / "strings").write_bytes(generate_families(4, 20_000, [2000], 0.005, alphabet))
    command = ["join", "-K30", *options, tmp_path / "strings"]
    assert run_minjoin(*command, "--memory=48M").stdout == run_minjoin(*command).stdout != b""
    assert measure_peak_megabytes(*command, "--memory=48M") <= 48


@pytest.mark.parametrize("count, pattern", [(20_000, "pairs"), (400_000, "strings")])
def test_join_exceeding_memory_limit_is_error(count, pattern):
    log = run_minjoin("join", "-K5", "--memory=48M", "-", stdin=generate_families(5, count, [8], 0.1), status=1).log
    assert_message(log, "--memory", pattern)
