"""The minimap2 mode, and --primary."""
import gzip
import math
import os
import random
import re
import shutil
import subprocess
from pathlib import Path

import pytest

from support import (MINJOIN, MIN_RECALL, add_errors, add_substitutions, compute_recall, find_overlaps, find_true_pairs,
                     format_fasta, generate_sequence, get_pairs, has_message, parse_fasta, parse_paf,
                     reverse_complement, run_minjoin, run_overlap, run_tool, skip_if_sanitized)


def run_minimap2_mode(*arguments, **options):
    return run_minjoin("minimap2", *arguments, **options).stdout


def write_fasta(path, reads):
    path.write_bytes(format_fasta(reads))
    return path


@pytest.fixture
def minimap2_link(tmp_path):
    (tmp_path / "minimap2").symlink_to(MINJOIN)
    return tmp_path / "minimap2"


def test_version_and_usage_identify_minjoin(minimap2_link):
    assert re.fullmatch(
        rb"2\.\d+-minjoin-" + re.escape(run_minjoin("--version").stdout), run_tool(minimap2_link, "--version")
    )
    usage = run_minjoin("minimap2", status=2).log
    assert "minimap2" in usage and "options" in usage


def test_link_directory_contains_link_to_same_binary(tmp_path):
    def query_link_directory(program):
        return subprocess.run([program, "minimap2", "--folder"], capture_output=True, text=True)

    assert Path(query_link_directory(MINJOIN).stdout.rstrip("\n"), "minimap2").samefile(MINJOIN)
    directory, program = tmp_path / "libexec/minjoin", tmp_path / "bin/minjoin"
    directory.mkdir(parents=True)
    program.parent.mkdir()
    shutil.copy(MINJOIN, program)
    (directory / "minimap2").symlink_to(MINJOIN)
    result = query_link_directory(program)
    assert (result.returncode, result.stdout) == (1, "") and "link" in result.stderr
    (directory / "minimap2").unlink()
    (directory / "minimap2").symlink_to("../../bin/minjoin")
    assert query_link_directory(program).stdout == f"{directory.resolve()}\n"


@pytest.mark.parametrize("options", [[], ["-c"]])
def test_records_match_overlap_with_minimap2_tags(small_set, options):
    expected = parse_paf(run_overlap(*options, small_set.path))
    records = parse_paf(run_minimap2_mode(*options, "-xava-ont", small_set.path, small_set.path))
    assert [record[:12] for record in expected] == [record[:12] for record in records] != []
    assert {tuple(record.tags)[:4] for record in records} == {("tp", "cm", "s1", "dv")}
    for a, b in zip(expected, records):
        assert 1 - math.exp(-float(a.tags.pop("dv"))) == pytest.approx(float(b.tags["dv"]), abs=2e-4)
        assert a.tags.items() < b.tags.items() and int(b.tags["s1"]) == b.matches
    assert (
        1
        <= min(int(record.tags["cm"]) for record in records)
        < max(int(record.tags["cm"]) for record in records)
        < 5000 / 5
    )


def test_block_jobs_report_each_pair_once(small_set, tmp_path):
    items = list(small_set.reads.items())[:300]
    blocks = [write_fasta(tmp_path / f"{i}.fa", dict(items[i::2])) for i in (0, 1)]
    records = [record for a in blocks for b in blocks for record in parse_paf(run_minimap2_mode("-x", "ava-ont", a, b))]
    assert all(record.query < record.target for record in records) and len(get_pairs(records)) == len(records)
    assert compute_recall(get_pairs(find_overlaps(dict(items))), records) >= MIN_RECALL
    assert get_pairs(records) <= find_true_pairs(small_set.spans, 1)


def test_index_block_reports_all_pairs_with_another_block(small_set, tmp_path):
    """Canu compares two blocks in one order only, and each block with itself."""
    items = sorted(small_set.reads.items())[:300]
    first, second = write_fasta(tmp_path / "1.fa", dict(items[:150])), write_fasta(tmp_path / "2.fa", dict(items[150:]))
    run_minimap2_mode("-xava-ont", "-d", tmp_path / "1.mmi", first)
    for queries in (first, second):
        records = parse_paf(run_minimap2_mode("-xava-ont", tmp_path / "1.mmi", queries))
        assert [record[:9] for record in records] == [record[:9] for record in parse_paf(run_overlap(first, queries))]
        assert records
    assert run_minimap2_mode("-xava-ont", first, second) == b""


def test_index_file_contains_targets(small_set, tmp_path):
    assert run_minimap2_mode("-x", "ava-pb", "-d", tmp_path / "reads.mmi", small_set.path) == b""
    assert parse_fasta(gzip.decompress((tmp_path / "reads.mmi").read_bytes())) == small_set.reads
    assert (
        run_minimap2_mode("-X", tmp_path / "reads.mmi", small_set.path)
        == run_minimap2_mode("-X", small_set.path, small_set.path)
        != b""
    )


@pytest.mark.parametrize(
    "minimap2_options, overlap_options",
    [
        ("-m 2000", "--min-overlap 2000"),
        ("--min-chain-score 2000", "--min-overlap 2000"),
        ("--min-dp-score 2000 -K 1G -2 -t0", ""),
        ("-g 50", "--max-gap 50"),
        ("--dual y --cs=none --sr=no --frag=no", "--dual"),
    ],
)
def test_minimap2_options_map_to_overlap_options(small_set, minimap2_options, overlap_options):
    actual = parse_paf(run_minimap2_mode("-X", *minimap2_options.split(), small_set.path, small_set.path))
    expected = parse_paf(run_overlap(*overlap_options.split(), small_set.path))
    assert [record[:12] for record in actual] == [record[:12] for record in expected] != []


def test_overlap_accepts_options_that_disable_features(small_set):
    assert run_overlap("--frag=no", "--sr=no", "--cs=none", "--dual", "n", small_set.path) == small_set.paf


def create_minimap2_script(directory, body):
    directory.mkdir()
    (directory / "minimap2").write_text(f"#!/bin/sh\n{body}\n")
    (directory / "minimap2").chmod(0o755)
    return directory


@pytest.mark.parametrize("arguments, status, keyword", [
    ("-a t q", 2, "SAM"), ("-xsr t q", 2, "sr"), ("-x splice t q", 2, "splice"),
    ("t q --sr", 2, "--sr"), ("-c --cs t q", 2, "--eqx"), ("--paf-no-hit t q", 2, "--paf-no-hit"),
    ("-y t q", 2, "-y"), ("--max-qlen 9 t q", 2, "--max-qlen"), ("--frobnicate t q", 2, "--frobnicate"),
    ("t t", 2, "-x ava-ont"), ("-x map-ont index q", 1, "minimap2 index")])
def test_unsupported_call_is_forwarded_or_rejected(minimap2_link, tmp_path, arguments, status, keyword):
    for name in "tq":
        write_fasta(tmp_path / name, {name: "ACGT"})
    (tmp_path / "index").write_bytes(b"MMI\2" + bytes(20))
    real_directory = create_minimap2_script(tmp_path / "real", 'read -r line; echo "$line" "$@"; exit 7')
    result = run_minjoin(
        "minimap2",
        *arguments.split(),
        stdin=b"input\n",
        status=7,
        env={"PATH": f"{minimap2_link.parent}:{real_directory}"},
        cwd=tmp_path,
    )
    assert (
        result.stdout.decode() == f"input {arguments}\n"
        and result.log.count("\n") == 1
        and str(real_directory) in result.log
    )
    log = run_minjoin(
        "minimap2", *arguments.split(), status=status, env={"PATH": str(minimap2_link.parent)}, cwd=tmp_path
    ).log
    assert keyword in log and "--primary" not in log


@pytest.mark.parametrize("options, name", [
    ("-k19 -xava-ont", "-k"), ("-X -r150", "-r"), ("--min-count 9", "--min-count"), ("-M0.9", "-M"), ("-D", "-D"),
    ("-P", "-P"), ("--dual=no", "--dual")])
def test_tuning_option_is_forwarded_or_ignored_with_warning(tmp_path, options, name):
    sequence = generate_sequence(random.Random(5), 3000)
    arguments = [*options.split(), write_fasta(tmp_path / "t.fa", {"t": sequence}),
                 write_fasta(tmp_path / "q.fa", {"q": sequence[:2000]})]
    environment = {"PATH": str(create_minimap2_script(tmp_path / "real", "echo real"))}
    assert run_minimap2_mode(*arguments, env=environment) == b"real\n"
    # The real minimap2 would reject --memory.
    for result in (run_minjoin("minimap2", *arguments, env={"PATH": str(tmp_path)}),
                   run_minjoin("minimap2", "--memory=1G", *arguments, env=environment)):
        assert len(parse_paf(result.stdout)) == 1 and has_message(result.log, f"warning: {name} ")


def test_forwarding_through_wrapper_scripts_does_not_loop(small_set, tmp_path):
    wrappers = [create_minimap2_script(tmp_path / name, f'exec "{MINJOIN}" minimap2 "$@"') for name in "ab"]
    real_directory = create_minimap2_script(tmp_path / "real", "echo real")
    path = ":".join(map(str, wrappers))
    assert run_minimap2_mode("-a", small_set.path, env={"PATH": f"{path}:{real_directory}"}) == b"real\n"
    assert "SAM" in run_minjoin("minimap2", "-a", small_set.path, env={"PATH": path}, status=2).log
    assert run_minimap2_mode("--memory", "much", small_set.path, env={"PATH": str(real_directory)}, status=2) == b""


def test_real_minimap2_reads_index_file(minimap2_link, tmp_path):
    genome = generate_sequence(random.Random(3), 5000)
    run_minimap2_mode("-d", tmp_path / "index.mmi", write_fasta(tmp_path / "genome.fa", {"genome": genome}))
    run_tool("minimap2", "--version")
    sam = run_tool(
        minimap2_link,
        "-a",
        tmp_path / "index.mmi",
        write_fasta(tmp_path / "reads.fa", {"read": genome[1000:3000]}),
        env=os.environ | {"PATH": f"{minimap2_link.parent}:{os.environ['PATH']}"},
    )
    assert b"read\t0\tgenome\t1001\t60\t2000M\t" in sam


def test_mapping_requires_queries_but_all_vs_all_does_not(small_set):
    for options in ([], ["-x", "map-ont"]):
        result = run_minjoin("minimap2", *options, small_set.path, status=1)
        assert result.stdout == b"" and has_message(result.log, "quer(y|ies)")
    assert (
        run_minimap2_mode("-x", "ava-ont", small_set.path)
        == run_minimap2_mode("-x", "ava-ont", small_set.path, small_set.path)
        != b""
    )


def test_assembly_self_alignment_finds_duplications(tmp_path):
    rng = random.Random(1)
    first = generate_sequence(rng, 60_000)
    path = write_fasta(
        tmp_path / "assembly.fa",
        {
            "first": first,
            "near": add_substitutions(rng, first[:20_000], 0.01),
            "far": add_substitutions(rng, first[40_000:], 0.08),
        },
    )
    assert {(record.query, record.target) for record in parse_paf(run_minimap2_mode("-xasm5", "-DP", path, path))} == {
        ("first", "near"), ("near", "first"), ("first", "far"), ("far", "first")}


@pytest.mark.parametrize("options", ["-xmap-ont", "-xmap-pb", "-xmap-hifi", "-xasm5", "-xasm10", "-xasm20",
                                     "-A1 -B3 -O5 -E2 -xmap-ont", "-O5,30 -E3,1"])
def test_alignment_score_matches_minimap2(tmp_path, options):
    rng = random.Random(4)
    a, b, c, d = (generate_sequence(rng, 3000) for _ in range(4))
    files = (write_fasta(tmp_path / "t.fa", {"t": a + "A" + b + "CCC" + c + d}),
             write_fasta(tmp_path / "q.fa", {"q": a + "G" + b + c + generate_sequence(rng, 60) + d}))
    arguments = ["-c", *options.split(), *files]
    [record], [expected] = parse_paf(run_minimap2_mode(*arguments)), parse_paf(run_tool("minimap2", *arguments))
    assert (record.tags["AS"], record.tags["de"]) == (expected.tags["AS"], expected.tags["de"])
    assert list(record.tags) == ["tp", "cm", "s1", "dv", "NM", "de", "AS", "cg"]


def test_primary_maps_each_query_segment_with_mapq(tmp_path):
    rng = random.Random(2)
    unique, other, duplicated, family = (generate_sequence(rng, 6000) for _ in range(4))
    draft = write_fasta(
        tmp_path / "draft.fa",
        {"one": unique + duplicated + family, "two": other + duplicated, "three": add_substitutions(rng, family, 0.02)},
    )
    sources = {
        "unique": unique[1000:5000],
        "duplicated": duplicated[1000:5000],
        "family": reverse_complement(family[1000:5000]),
        "chimera": unique[:3000] + other[2000:5000],
    }
    reads = write_fasta(tmp_path / "reads.fa", {name: add_errors(rng, read, 0.02) for name, read in sources.items()})
    records = parse_paf(run_overlap("--primary", draft, reads))
    assert [(record.query, record.mapq, record.tags["tp"]) for record in records] == [
        ("unique", 60, "P"), ("duplicated", 0, "P"), ("family", 60, "P"), ("chimera", 60, "P"), ("chimera", 60, "P")]
    assert [record.target for record in records if record.mapq] == ["one", "one", "one", "two"]
    assert [record[:12] for record in parse_paf(run_minimap2_mode("--secondary=no", draft, reads))] == [
        record[:12] for record in records
    ]
    assert "--primary" in run_overlap("--primary", "--explain", "family,three", draft, reads).decode()
    assert "--primary" in run_minjoin("overlap", "--primary", reads, status=2).log


@skip_if_sanitized
def test_canu_runs_through_link(lambda_set, minimap2_link, tmp_path):
    reads = write_fasta(tmp_path / "reads.fasta", lambda_set.reads)
    run_tool(
        "canu",
        "-correct",
        "-p",
        "lambda",
        "-d",
        tmp_path / "canu",
        "genomeSize=48k",
        "useGrid=false",
        "corThreads=1",
        "corMemory=2g",
        "corOverlapper=minimap",
        "obtOverlapper=minimap",
        "utgOverlapper=minimap",
        "corMMapBlockSize=1000000000",
        f"minimap={minimap2_link}",
        "-nanopore",
        reads,
        "stopAfter=overlap",
        env=os.environ | {"LC_ALL": "C"},
    )
    [converted] = (tmp_path / "canu/correction/1-overlapper/results").glob("*.ovb")
    assert converted.stat().st_size > 3000 * 12  # about 4,800 overlaps, each with at least 12 bytes after compression
