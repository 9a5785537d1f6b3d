"""`minjoin join` on short tags: with primers, in tables, and with counts."""
import collections
import itertools
import random

import edlib
import pytest

from support import add_errors, assert_message, generate_sequence, read_json, reverse_complement, run_minjoin

PRIMER = "CTACACGACGCTCTTCCGATCT"
TEMPLATES = [
    PRIMER + "{0}{1}",
    "{0}{1}" + PRIMER,
    "{0}" + PRIMER + "{1}",
    PRIMER * 2 + "{0}TTAGGC{1}" + PRIMER,
    "/data/project/run-7/{0}/reads-{1}.fastq",
]


def run_join(lines, *options, **run_options):
    return run_minjoin("join", *options, "-", stdin="".join(line + "\n" for line in lines).encode(), **run_options)


def parse_rows(result):
    return [tuple(line.split("\t")) for line in result.stdout.decode().splitlines()]


def find_similar_pairs(strings, max_distance):
    distances = ((i, j, edlib.align(a, b, k=max_distance)["editDistance"])
                 for (i, a), (j, b) in itertools.combinations(enumerate(strings), 2))
    return [actual for actual in distances if actual[2] >= 0]


@pytest.mark.parametrize("max_distance", [1, 2, 3])
@pytest.mark.parametrize("template", TEMPLATES)
def test_tags_with_constant_regions_match_edlib(template, max_distance):
    rng = random.Random(max_distance)
    molecules = [template.format(generate_sequence(rng, 8), generate_sequence(rng, 8)) for _ in range(100)]
    tags = [add_errors(rng, tag, 0.9 * max_distance / len(tag)) for tag in molecules * 5] + molecules
    actual = parse_rows(run_join(tags, "-K", max_distance, env={"MINJOIN_ROUTE": "combinations"}))
    assert (
        actual == [(str(i + 1), str(j + 1), str(edits)) for i, j, edits in find_similar_pairs(tags, max_distance)] != []
    )


def test_tags_after_primer_match_reverse_complements():
    rng = random.Random(4)
    tags = [PRIMER + generate_sequence(rng, 16) for _ in range(300)]
    actual = parse_rows(
        run_join(tags + [reverse_complement(tag[:-3] + tag[-2:]) for tag in tags[:5]], "-K2", "--both-strands")
    )
    assert actual == [(str(i), str(300 + i), "1", "-") for i in range(1, 6)]


@pytest.mark.parametrize("template", TEMPLATES + ["{2}{0}{1}"])
def test_constant_regions_add_few_candidates(template, tmp_path):
    rng = random.Random(5)
    tags = [
        template.format(
            generate_sequence(rng, 8), generate_sequence(rng, 8), rng.choice([PRIMER, reverse_complement(PRIMER)])
        )
        for _ in range(4000)
    ]
    run_join(tags, "-K2", "--stats", tmp_path / "stats")
    assert read_json(tmp_path / "stats")["candidates"] < 4000 * 4000 / 200


@pytest.mark.parametrize("row", ["x\t{}\t1.5", "x,{},1.5", "x;{};1,5", '"x, y","{}",1.5', "x, {}, 1.5", '"a;b",{},1\r'])
def test_table_dialects_give_same_pairs(row):
    tags = ["ACGTACGTAC", "ACGTACGTAA", "TTTTACGGGG", "TTTTACGGGC"]
    assert parse_rows(run_join([row.format(tag) for tag in tags], "-K1", "--column", 2)) == [
        ("1", "2", "1"),
        ("3", "4", "1"),
    ]


@pytest.mark.parametrize("separator", "\t,;")
@pytest.mark.parametrize("cell", [" {}", "{}   ", "\u00a0{}\u00a0", '"{}"', ' " {} " '])
def test_cell_padding_and_quotes_are_removed(cell, separator):
    table = [separator.join(["x", tag, "5"]) for tag in ("ACGTAC", cell.format("ACGTAC"), "ACGTAA")]
    assert parse_rows(run_join(table, "-K0", "--column", 2)) == [("1", "2", "0")]


@pytest.mark.parametrize("separator", "\t,;")
@pytest.mark.parametrize("blank", ["", "  ", "\t", "|", "||", " | | ", '""|""|""', "x||7", "x| |"])
def test_rows_without_string_are_skipped_and_line_numbers_kept(blank, separator):
    table = [row.replace("|", separator) for row in (blank, "x|A|9", blank, blank, "y|C|2", "z|GG|1", blank)]
    result = run_join(table, "-K1", "--column", 2)
    assert parse_rows(result) == [("2", "5", "1")]
    assert_message(result.log, "warning", "skipped", r"\b4\b")
    clusters = run_join(table, "-K1", "--column", 2, "--counts", 3, "--clusters=directional")
    assert parse_rows(clusters) == [("2", "2"), ("5", "2"), ("6", "6")]


def test_skipped_rows_keep_line_numbers_across_batches_and_sets(tmp_path):
    (tmp_path / "first").write_text("\n\nAAAA,1\n")
    result = run_join(["CCCC,1", ",2"] * 400_000 + ["AAAC,3"], "-K1", "--column", 1, tmp_path / "first")
    assert parse_rows(result) == [("3", "800001", "1")]


@pytest.mark.parametrize("row, string", [
    ('"a"",b",1', 'a",b'), ('5" disk,1', '5" disk'), ('"a" or "b"\t1', '"a" or "b"'), ('"a\t1', '"a'), ('"""",1', '"')
])
def test_quotes_within_field_are_text(row, string, tmp_path):
    (tmp_path / "expected").write_text('"' + string.replace('"', '""') + '",1\n')
    assert parse_rows(run_join([row, "other" + row[-2:], "other" + row[-2:]], "-K0", "--column", 1,
                               tmp_path / "expected")) == [("1", "1", "0")]


def test_line_break_in_quoted_field_is_error():
    result = run_join(["AAAA,1,x", 'AAAC,2,"two', 'lines"', "CCCC,3,y"], "-K1", "--column", 1, status=1)
    assert_message(result.log, "line 2:", "field 3", "quote")


def test_tab_in_one_row_does_not_change_separator():
    assert parse_rows(run_join(["AAAA,10", "AAAC\t,273", "GGGG,5"], "-K1", "--column", 1)) == [("1", "2", "1")]


def test_string_with_hash_prefix_keeps_its_count():
    table = ["# a comment", "#tags,2", "#tag,50", "other,1"]
    result = run_join(table, "-K1", "--column", 1, "--counts", 2, "--clusters=directional")
    assert parse_rows(result) == [("1", "1"), ("2", "3"), ("3", "3"), ("4", "4")]


def test_comma_in_tab_separated_table_is_text():
    assert parse_rows(run_join(["a,b\t1", "a,c\t2"], "-K1", "--column", 1)) == [("1", "2", "1")]


def test_table_without_column_option_warns():
    assert "--column 1" in run_join(["ACGTACGT,5", "ACGTACGA,7"], "-K1").log


def cluster_directional(counts, max_distance):
    """Reference implementation of the directional method of UMI-tools; maps each tag to its representative."""
    tags, representatives, neighbours = list(counts), {}, collections.defaultdict(list)
    for i, j, _ in find_similar_pairs(tags, max_distance):
        neighbours[tags[i]].append(tags[j])
        neighbours[tags[j]].append(tags[i])
    for representative in sorted(tags, key=lambda tag: -counts[tag]):
        queue = [] if representative in representatives else [representative]
        for tag in queue:
            representatives.setdefault(tag, representative)
            queue += [other for other in neighbours[tag] if counts[tag] >= 2 * counts[other] - 1 and other not in queue]
    return representatives


@pytest.mark.parametrize("seed", range(3))
def test_directional_clusters_match_reference(seed):
    rng = random.Random(seed)
    copies = [tag for _ in range(500) for tag in [generate_sequence(rng, 5)] * rng.choice([1, 1, 2, 3, 5, 20])]
    counts = collections.Counter(copies)
    representatives, tags = cluster_directional(counts, 1), list(counts)
    assert [
        copies[int(representative) - 1]
        for _, representative in parse_rows(run_join(copies, "-K1", "--clusters=directional"))
    ] == [representatives[tag] for tag in copies]
    table = ["sequence;reads"] + [f"{tag};{count}" for tag, count in counts.items()]
    actual = parse_rows(run_join(table, "-K1", "--clusters=directional", "--column", 1, "--counts", 2))[1:]
    assert [tags[int(representative) - 2] for _, representative in actual] == [representatives[tag] for tag in tags]


@pytest.mark.parametrize("count_format", ['"{}"', " {} ", "{}.0"])
def test_counts_accept_spreadsheet_formats(count_format):
    table = ["AAAA\t" + count_format.format(50), "AAAC\t" + count_format.format(3), " "]
    actual = parse_rows(run_join(table, "-K1", "--clusters=directional", "--column", 1, "--counts", 2))
    assert actual == [("1", "1"), ("2", "1")]


@pytest.mark.parametrize("count", ["many", "-1", "1.5", "", "99999999999"])
def test_non_integer_count_is_error(count):
    result = run_join(
        ["AAAA\t5", f"AAAC\t{count}"], "-K1", "--clusters=directional", "--column", 1, "--counts", 2, status=1
    )
    assert_message(result.log, "line 2:", "column 2")


@pytest.mark.parametrize("length, has_chained", [(7, True), (16, False)])
def test_chained_clusters_warn(length, has_chained):
    rng = random.Random(6)
    tags = [add_errors(rng, tag, 0.01) for _ in range(2000) for tag in [generate_sequence(rng, length)] * 5]
    assert ("--clusters=directional" in run_join(tags, "-K1", "--clusters").log) == has_chained
