"""The output of `minjoin compare`."""
import gzip
import json
import os
import re
import sys
from types import SimpleNamespace

import pytest

from support import PROJECT_ROOT, TRUNCATED, assert_message, get_pairs, parse_paf, run_minjoin, run_overlap, run_tool

PAF_LINE = "a\t9000\t5000\t9000\t+\tb\t8000\t0\t4000\t3900\t4000\t0\n"


def run_compare(*arguments, **options):
    return json.loads(run_minjoin("compare", "--json", *arguments, **options).stdout)


def dump_page(page, profile):
    flags = ["--headless", "--disable-gpu", "--no-first-run", "--disable-background-networking", "--disable-sync",
             "--disable-component-update", f"--user-data-dir={profile}"] + ["--no-sandbox"] * (os.geteuid() == 0)
    return run_tool("chromium", *flags, "--dump-dom", page.as_uri()).decode()


@pytest.fixture(scope="module")
def paf_files(lambda_set, tmp_path_factory):
    directory = tmp_path_factory.mktemp("compare")
    files = SimpleNamespace(**{name: directory / f"{name}.paf" for name in ("minjoin", "minimap2", "mapped")})
    files.minjoin.write_bytes(run_overlap(lambda_set.path))
    files.minimap2.write_bytes(run_tool("minimap2", "-x", "ava-ont", lambda_set.path, lambda_set.path))
    files.mapped.write_bytes(
        run_tool("minimap2", "-c", "-x", "map-ont", "--paf-no-hit", lambda_set.reference, lambda_set.path)
    )
    return files


def test_compare_agrees_with_set_operations_and_reference_script(paf_files, lambda_set, tmp_path):
    a, b = (
        {pair for pair in get_pairs(parse_paf(path.read_bytes())) if len(pair) == 2}
        for path in (paf_files.minjoin, paf_files.minimap2)
    )
    report = run_compare("--truth", paf_files.mapped, paf_files.minjoin, paf_files.minimap2)
    assert a & b and (report["shared"], report["only_a"], report["only_b"]) == (len(a & b), len(a - b), len(b - a))
    assert sum(group["shared"] for group in report["by_length"]) == len(a & b)
    confident_mappings = [
        record
        for record in parse_paf(paf_files.mapped.read_bytes())
        if record.mapq >= 10 and record.qend - record.qstart >= 0.9 * record.qlen
    ]
    (tmp_path / "truth").write_text("".join("\t".join(map(str, record[:9])) + "\n" for record in confident_mappings))
    assert report["truth"]["placed_reads"] == len(confident_mappings) > 0
    assert report["truth"]["unplaced_reads"] == len(lambda_set.reads) - len(confident_mappings)
    for side, path in (("a", paf_files.minjoin), ("b", paf_files.minimap2)):
        score = json.loads(
            run_tool(sys.executable, PROJECT_ROOT / "tests/cli/reference/score.py", tmp_path / "truth", path)
        )
        for key in ("recall", "any_hit", "short", "orphans", "precision", "end50", "end95"):
            assert report[side][key] == pytest.approx(score[key], abs=0.006)  # score.py rounds to 0.01


def test_compare_ignores_order_dual_gzip_and_crlf(paf_files, lambda_set):
    copy = gzip.compress(
        b"\xef\xbb\xbf" + b"\r\n".join(run_overlap("--dual", lambda_set.path).splitlines()[::-1]) + b"\r\n\r\n"
    )
    report = run_compare(paf_files.minjoin, "-", stdin=copy)
    assert (report["only_a"], report["only_b"]) == (0, 0) and report["same_ends"] == report["shared"] > 0


def test_compare_classifies_worked_example(tmp_path):
    contained = "a\t9000\t100\t2100\t-\tc\t2000\t0\t2000\t9\t9\t0\n"
    internal = "a\t9000\t3000\t4000\t+\td\t9000\t4000\t5000\t9\t9\t0\n"
    (tmp_path / "a").write_text(PAF_LINE + contained + internal)
    (tmp_path / "b").write_text(PAF_LINE.replace("5000", "5200") + contained.replace("-", "+"))
    report = run_compare("--differences", tmp_path / "d", tmp_path / "a", tmp_path / "b")
    by_kind = [list(group.values()) for group in report["by_kind"].values()]
    assert by_kind == [[1, 0, 0, 1, 0], [1, 0, 0, 0, 0], [0, 1, 0, 0, 0]]
    assert report["a"]["first_reads_only_here"] == ["d"]
    assert [
        (record.target, record.tags["fi"], record.tags["df"]) for record in parse_paf((tmp_path / "d").read_bytes())
    ] == [("b", "A", "ends"), ("c", "A", "strand"), ("d", "A", "only"), ("b", "B", "ends"), ("c", "B", "strand")]


@pytest.mark.parametrize("data, pattern", [
    ((PAF_LINE + PAF_LINE[:20]).encode(), r"line 2: .*\b12\b"),
    (PAF_LINE.replace("\t", " ").encode(), "line 1: .*tab"),
    (PAF_LINE.replace("5000", "5e3").encode(), "line 1: (?=.*column 3).*5e3"),
    (PAF_LINE.replace("+", "x").encode(), "line 1: .*column 5"),
    (PAF_LINE.replace("8000", "800").encode(), r"line 1: .*\b8\b.*\b9\b"),
    ((PAF_LINE + PAF_LINE.replace("8000", "8001")).encode(), r"line 2: (?=.*\bb\b).*length"),
    (gzip.compress(PAF_LINE.encode() * 99)[:-12], rf"line \d+: .*{TRUNCATED}"),
])
def test_compare_invalid_paf_names_file_and_line(data, pattern, tmp_path):
    (tmp_path / "bad.paf").write_bytes(data)
    result = run_minjoin("compare", "--html", tmp_path / "page", tmp_path / "bad.paf", status=1)
    assert re.search(f"bad.paf: {pattern}", result.log) and result.stdout == b"" and not (tmp_path / "page").exists()


def test_compare_disjoint_read_names_warns(paf_files):
    assert_message(
        run_minjoin("compare", paf_files.minjoin, "-", stdin=PAF_LINE.encode()).log, "warning", "read", "common|share"
    )


def test_html_report_has_six_plots_and_no_external_resources(paf_files, tmp_path):
    run_minjoin(
        "compare", "--truth", paf_files.mapped, "--html", tmp_path / "page.html", paf_files.minjoin, paf_files.minimap2
    )
    page = dump_page(tmp_path / "page.html", tmp_path / "profile")
    assert page.count("<svg") == 6 and "No data" not in page and not re.search(r"src=|href=|url\(|<script", page)


def test_html_report_escapes_names_and_labels_empty_plots(tmp_path):
    name, path = "<script>alert(\"&\\\")</script>", tmp_path / "<img src=x>'\".paf"
    path.write_text(PAF_LINE.replace("a\t", name + "\t"))
    report = run_compare("--html", tmp_path / "page.html", path, "-", stdin=PAF_LINE.encode())
    assert (report["a"]["file"], report["a"]["first_reads_only_here"]) == (str(path), [name])
    page = dump_page(tmp_path / "page.html", tmp_path / "profile")
    assert "&lt;script&gt;" in page and "<script" not in page and "<img" not in page and page.count("No data") == 4
