"""minjoin assemble: replicons, result files, samples, stages and the report."""
import csv
import gzip
import json
import os
import random
import shutil
import signal
import subprocess
import sys
from html.parser import HTMLParser

import edlib
import pytest

from support import (MINJOIN, add_errors, assert_message, format_fasta, format_fastq, generate_sequence, parse_fasta,
                     parse_paf, reverse_complement, run_minjoin, run_tool, skip_missing_dependency)

ERROR_RATE = 0.012
MAX_END_LOSS = 20  # an alignment ends at an exact match, so the errors nearest to a linear end can shorten it


@pytest.fixture(autouse=True)
def require_miniasm():
    if not shutil.which("miniasm"):
        skip_missing_dependency("miniasm")


def simulate_molecule(rng, molecule, depth, median_length, is_circular=True, error_rate=ERROR_RATE):
    """Return reads with uniform start positions and log-normal lengths, none longer than `molecule`."""
    reads, remaining_bases = [], depth * len(molecule)
    while remaining_bases > 0:
        length = min(len(molecule), max(500, int(median_length * rng.lognormvariate(0, 0.5))))
        start = rng.randrange(len(molecule)) if is_circular else rng.randrange(500 - length, len(molecule) - 500)
        read = add_errors(rng, (molecule * (1 + is_circular))[max(start, 0) : start + length], error_rate)
        reads.append(rng.choice([read, reverse_complement(read)]))
        remaining_bases -= len(read)
    return reads


def write_reads(path, reads):
    path.parent.mkdir(parents=True, exist_ok=True)
    shuffled = random.Random(0).sample(reads, len(reads))
    path.write_bytes(format_fasta({f"r{index}": read for index, read in enumerate(shuffled)}))
    return path


def read_table(path):
    with open(path, newline="") as file:
        return list(csv.DictReader(file, delimiter="\t", quoting=csv.QUOTE_NONE))


def assemble_reads(directory, reads, *options):
    output = directory / "results"
    run_minjoin("assemble", write_reads(directory / "reads.fa", reads), "-o", output, *options)
    return output


def read_contigs(output):
    return parse_fasta((output / "assembly.fa").read_bytes())


def is_same_molecule(contig, is_circular, molecule):
    is_complete = len(molecule) - len(contig) in (range(1) if is_circular else range(2 * MAX_END_LOSS))
    unrolled = molecule * (1 + is_circular)
    return is_complete and (contig in unrolled or reverse_complement(contig) in unrolled)


def assert_replicons(output, circles, linear_molecules=()):
    """Assert that the contigs are exactly these molecules, without any error."""
    contigs = read_contigs(output)
    actual = [(contigs[row["contig"]], row["circular"] == "true") for row in read_table(output / "assembly.tsv")]
    expected = [*((molecule, True) for molecule in circles), *((molecule, False) for molecule in linear_molecules)]
    description = [(len(contig), is_circular) for contig, is_circular in actual]
    assert len(actual) == len(expected), description
    for molecule, is_circular in expected:
        assert any(item[1] == is_circular and is_same_molecule(*item, molecule) for item in actual), description


def read_results(output):
    return {path.name: gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
            for path in output.iterdir() if path.name != "sample.json"}


# Each circle is a string of parts, its depth and its median read length.
@pytest.mark.parametrize("part_lengths, circles", [
    pytest.param({"a": 30_000, "b": 800, "c": 1200, "d": 2150}, [(part, 30, 8000) for part in "abcd"], id="small"),
    pytest.param({"a": 2500, "b": 9000}, [("a", 50, 900), ("b", 50, 900)], id="fragmented"),
    pytest.param({"a": 4000, "b": 2200}, [("a", 600, 5000), ("b", 15, 5000)], id="uneven_depth"),
    pytest.param({"b": 3000, "x": 1500, "y": 1500}, [("bx", 40, 6000), ("by", 40, 6000)], id="shared_backbone"),
    pytest.param({"b": 3000, "x": 800, "y": 2000}, [("bx", 400, 6000), ("by", 20, 6000)], id="rare_shared_backbone"),
    pytest.param({"b": 5000, "x": 15_000, "y": 25_000}, [("bx", 35, 9000), ("by", 35, 9000)], id="long_backbone"),
    pytest.param({"b": 3000, "x": 1500}, [("b", 40, 6000), ("bx", 50, 6000)], id="empty_vector"),
    pytest.param({"a": 5000, "u": 1500}, [("auuu", 60, 6000)], id="tandem_repeat"),
    pytest.param({"i": 1300, "a": 30_000, "b": 6000, "c": 2500}, [("iaib", 50, 6000), ("ic", 80, 7000)],
                 id="shared_transposon"),
])
def test_each_circle_is_one_exact_contig(part_lengths, circles, tmp_path):
    rng = random.Random(1)
    parts = {name: generate_sequence(rng, length) for name, length in part_lengths.items()}
    molecules = ["".join(map(parts.get, names)) for names, _, _ in circles]
    reads = [read for molecule, (_, *library) in zip(molecules, circles)
             for read in simulate_molecule(rng, molecule, *library)]
    assert_replicons(assemble_reads(tmp_path, reads), molecules)


@pytest.mark.parametrize("depth_by_copy_count", [{1: 40, 2: 1}, {1: 5, 2: 15, 4: 5}, {12: 6}])
def test_multimers_are_reduced_to_one_unit(depth_by_copy_count, tmp_path):
    rng = random.Random(2)
    plasmid = generate_sequence(rng, 2500)
    reads = [read for copy_count, depth in depth_by_copy_count.items()
             for read in simulate_molecule(rng, plasmid * copy_count, depth, 9000)]
    assert_replicons(assemble_reads(tmp_path, reads), [plasmid])


@pytest.mark.parametrize("length, repeat_length, spanning_count", [(20_000, 0, 3), (20_000, 2000, 6), (900, 0, 30)])
def test_linear_molecule_that_reads_span_is_linear_contig(length, repeat_length, spanning_count, tmp_path):
    rng = random.Random(3)
    terminal_repeat = generate_sequence(rng, repeat_length)
    molecule = terminal_repeat + generate_sequence(rng, length) + terminal_repeat
    reads = [add_errors(rng, molecule, ERROR_RATE) for _ in range(spanning_count)]
    reads += simulate_molecule(rng, molecule, 30, 6000, is_circular=False)
    assert_replicons(assemble_reads(tmp_path, reads), [], [molecule])


@pytest.mark.parametrize("kind", ["inversion", "deletion", "insertion"])
def test_minority_rearrangement_is_site_even_if_longest_reads_have_it(kind, tmp_path):
    rng = random.Random(4)
    plasmid = generate_sequence(rng, 30_000)
    segment = plasmid[10_000:12_000]
    allele = {"inversion": reverse_complement(segment), "deletion": "", "insertion": segment + segment}[kind]
    variant = plasmid[:10_000] + allele + plasmid[12_000:]
    reads = simulate_molecule(rng, plasmid, 45, 7000)
    reads += [add_errors(rng, variant[start : start + 22_000], ERROR_RATE) for start in range(0, 2500, 500)]
    output = assemble_reads(tmp_path, reads)
    assert_replicons(output, [plasmid])
    [site] = [row for row in read_table(output / "sites.tsv") if row["type"] == "rearrangement"]
    assert 0.03 < float(site["fraction"]) < 0.5


def test_overlaps_that_miniasm_rejects_are_joined_by_reads(tmp_path):
    rng = random.Random(5)
    circle = generate_sequence(rng, 60_000)
    reads = [read for start in (0, 20_000, 40_000)
             for read in simulate_molecule(rng, circle[start : start + 20_000], 20, 6000, is_circular=False)]
    reads += [add_errors(rng, (circle * 2)[end - 700 : end + 700], ERROR_RATE) for end in (20_000, 40_000, 60_000) * 8]
    output = assemble_reads(tmp_path, reads, "--miniasm-options=-s 2000")
    assert len(parse_fasta((output / "draft.fa").read_bytes())) != 1
    assert_replicons(output, [circle])


def test_one_read_closes_circle_whose_ends_overlap(tmp_path):
    rng = random.Random(15)
    circle = generate_sequence(rng, 30_000)
    reads = simulate_molecule(rng, circle + circle[:1000], 20, 3000, is_circular=False)
    reads.append(add_errors(rng, circle[-1300:] + circle[:2300], ERROR_RATE))
    assert_replicons(assemble_reads(tmp_path, reads, "--miniasm-options=-s 2500 -c 3"), [circle])


def test_unresolved_repeat_keeps_its_links(tmp_path):
    rng = random.Random(6)
    repeat, *unique = (generate_sequence(rng, length) for length in (12_000, *[30_000] * 4))
    molecules = unique[0] + repeat + unique[1], unique[2] + repeat + unique[3]
    reads = [read[:5000] for molecule in molecules for read in simulate_molecule(rng, molecule, 25, 3000, False)]
    output = assemble_reads(tmp_path, reads)
    contigs = read_contigs(output)
    links = [line.split("\t") for line in (output / "assembly.gfa").read_text().splitlines() if line[0] == "L"]
    assert links
    for _, source, source_strand, destination, destination_strand, cigar in links:
        left, right = (contigs[name] if strand == "+" else reverse_complement(contigs[name])
                       for name, strand in ((source, source_strand), (destination, destination_strand)))
        overlap = int(cigar[:-1])
        assert edlib.align(left[-overlap:], right[:overlap])["editDistance"] < overlap / 4  # 1/2 if unrelated


def test_result_files_account_for_every_read(tmp_path):
    rng = random.Random(7)
    plasmid, host_reads = generate_sequence(rng, 6000), [generate_sequence(rng, 3000) for _ in range(20)]
    reads = simulate_molecule(rng, plasmid, 40, 4000) + host_reads
    output = assemble_reads(tmp_path, reads)
    assert sorted(parse_fasta((output / "unassembled.fa").read_bytes()).values()) == sorted(host_reads)
    [summary], [row] = read_table(output / "summary.tsv"), read_table(output / "assembly.tsv")
    base_count = sum(map(len, reads))
    assert [summary[key] for key in ("status", "reads", "bases", "contigs", "circles")] == [
        "ok", str(len(reads)), str(base_count), "1", "1"]
    assert float(summary["unassembled_fraction"]) == pytest.approx(60_000 / base_count, abs=1e-4)
    assert float(summary["error_rate"]) == pytest.approx(ERROR_RATE * 11 / 12, rel=0.1)  # see add_errors
    assert list(row)[:4] == ["contig", "length", "depth", "circular"]
    assert float(row["depth"]) == pytest.approx((base_count - 60_000) / 6000, rel=0.01)
    assert (output / "assembly.gfa").read_text().splitlines()[1:] == [
        f"S\tutg000001c\t{read_contigs(output)['utg000001c']}\tLN:i:6000\tdp:f:{row['depth']}",
        "L\tutg000001c\t+\tutg000001c\t+\t0M"]
    assert (output / "route.txt").read_text() == "correct\n"
    assert (output / "corrected.fa").read_bytes() == run_minjoin("correct", "--trim", tmp_path / "reads.fa").stdout


def test_deep_sample_is_subsampled_for_overlaps_only(tmp_path):
    rng = random.Random(8)
    output = assemble_reads(tmp_path, simulate_molecule(rng, generate_sequence(rng, 3000), 1000, 9000))
    records = parse_paf(gzip.decompress((output / "overlaps.paf.gz").read_bytes()))
    assert 20 < len({record.query for record in records}) < 200
    assert float(read_table(output / "assembly.tsv")[0]["depth"]) == pytest.approx(1000, rel=0.03)


def test_consensus_is_majority_and_minority_alleles_are_sites(tmp_path):
    """The longest reads, of which the draft consists, have the minority alleles."""
    rng = random.Random(9)
    plasmid = generate_sequence(rng, 8000)
    variant = "".join(reverse_complement(base) if index % 1000 == 500 else base for index, base in enumerate(plasmid))
    reads = simulate_molecule(rng, plasmid, 60, 2000) + simulate_molecule(rng, variant, 20, 50_000)
    output = assemble_reads(tmp_path, reads)
    assert_replicons(output, [plasmid])
    [contig], sites = read_contigs(output).values(), read_table(output / "sites.tsv")
    assert [site["type"] for site in sites] == ["minority_allele"] * 8
    for site in sites:
        start, end = int(site["start"]), int(site["end"])
        assert contig[start:end] == site["consensus"] and 0.15 < float(site["fraction"]) < 0.4
        context = (contig * 3)[8000 + start - 20 : 8000 + start] + site["allele"] + (contig * 2)[end : end + 20]
        assert context in variant or reverse_complement(context) in variant


def test_low_depth_interval_is_site(tmp_path):
    rng = random.Random(10)
    molecule = generate_sequence(rng, 20_000)
    spans = [(0, 9000)] * 15 + [(11_000, 20_000)] * 15 + [(5000, 15_000)] * 4
    output = assemble_reads(tmp_path, [add_errors(rng, molecule[start:end], 0.005) for start, end in spans])
    [site] = read_table(output / "sites.tsv")
    assert (site["type"], site["depth"]) == ("low_depth", "4")
    assert [int(site["start"]), int(site["end"])] == pytest.approx([9000, 11_000], abs=2 * MAX_END_LOSS)


@pytest.mark.parametrize("is_reverse", [False, True])
def test_differences_convert_reference_to_contig(is_reverse, tmp_path):
    rng = random.Random(11)
    plasmid, identical, unmatched = (generate_sequence(rng, length) for length in (9000, 4000, 3000))
    reference = (reverse_complement(plasmid[0]) + plasmid[1:1000] + plasmid[1003:2000] + generate_sequence(rng, 1500)
                 + plasmid[2000:5000] + reverse_complement(plasmid[5000:6000]) + plasmid[6000:])
    reference = reverse_complement(reference) if is_reverse else reference
    (tmp_path / "reference.fa").write_bytes(format_fasta({"same": identical, "edited": reference}, 60))
    reads = [read for circle in (plasmid, identical, unmatched) for read in simulate_molecule(rng, circle, 30, 9000)]
    output = assemble_reads(tmp_path, reads, "--reference", tmp_path / "reference.fa")
    *edits, second, third = read_table(output / "differences.tsv")
    assert (second["reference"], second["type"], third["type"]) == ("same", "identical", "unmatched")
    assert sorted(row["type"] for row in edits) == ["deletion", "insertion", "inversion", "substitution"]
    for row in reversed(edits):
        old, new = (row[key].strip("-") for key in ("reference_allele", "contig_allele"))
        start, contig_start = int(row["reference_start"]), int(row["contig_start"])
        assert reference[start : start + len(old)] == old
        contig_allele = (read_contigs(output)[row["contig"]] * 2)[contig_start : contig_start + len(new)]
        assert contig_allele == (new if row["strand"] == "+" else reverse_complement(new))
        reference = reference[:start] + new + reference[start + len(old) :]
    assert is_same_molecule(reference, True, plasmid)


def test_noisy_reads_with_empty_read_are_polished(lambda_set, tmp_path):
    run_tool("racon", "--version")
    (tmp_path / "more.fa").write_text(">empty\n\n>short\nACGT\n")
    run_minjoin("assemble", lambda_set.path, tmp_path / "more.fa", "-o", tmp_path / "results")
    assert (tmp_path / "results/route.txt").read_text() == "polish\n"
    run_tool("bash", "-euo", "pipefail", "-c", """
        minimap2 -x ava-ont "$1" "$1" >all.paf
        miniasm -f "$1" all.paf | awk '$1 == "S" { print ">" $2; print $3 }' >draft.fa
        minimap2 -x map-ont draft.fa "$1" >mapped.paf
        racon -t2 "$1" mapped.paf draft.fa >baseline.fa""", "-", lambda_set.path, cwd=tmp_path)
    [actual], [baseline] = (parse_paf(run_tool("minimap2", "-cx", "map-ont", lambda_set.reference, tmp_path / name))
                            for name in ("results/assembly.fa", "baseline.fa"))
    assert actual.matches >= baseline.matches and actual.matches / actual.columns >= baseline.matches / baseline.columns


def test_noisy_reads_of_small_circle_are_polished_across_origin(tmp_path):
    run_tool("racon", "--version")
    rng = random.Random(14)
    plasmid = generate_sequence(rng, 2000)
    output = assemble_reads(tmp_path, simulate_molecule(rng, plasmid, 50, 5000, error_rate=0.07))
    assert (output / "route.txt").read_text() == "polish\n" and not (output / "corrected.fa").exists()
    assert_replicons(output, [plasmid])


@pytest.fixture
def plasmid_reads():
    rng = random.Random(12)
    return simulate_molecule(rng, generate_sequence(rng, 3000), 20, 5000)


def test_failed_samples_do_not_stop_run_and_finished_samples_are_skipped(plasmid_reads, tmp_path):
    run, output = tmp_path / "fastq_pass", tmp_path / "fastq_pass/results"
    records = {f"r{index}": read for index, read in enumerate(plasmid_reads)}
    for name in ("corrupt", "empty", "first", "sparse"):
        (run / name).mkdir(parents=True)
    (run / "corrupt/a.fastq.gz").write_bytes(gzip.compress(format_fastq(records))[:-100])
    (run / "first/a.ubam").write_bytes(run_tool("samtools", "import", "-O", "bam", "-", stdin=format_fastq(records)))
    write_reads(run / "last/a.fas", plasmid_reads)
    write_reads(run / "sparse/a.fa", [generate_sequence(random.Random(seed), 2000) for seed in range(5)])
    run_minjoin("assemble", run, "-o", output, status=1)
    rows = {row["sample"]: row for row in read_table(output / "summary.tsv")}
    assert {name: row["status"] for name, row in rows.items()} == {
        "corrupt": "failed", "empty": "failed", "first": "ok", "last": "ok", "sparse": "failed"}
    assert "a.fastq.gz" in rows["corrupt"]["reason"] and "no contig" in rows["sparse"]["reason"]

    def get_inodes():
        return [(output / name / "assembly.fa").stat().st_ino for name in ("first", "last")]

    inodes = get_inodes()
    write_reads(run / "last/a.fas", plasmid_reads[1:])
    write_reads(run / "sparse/a.fa", plasmid_reads)
    run_minjoin("assemble", run, "-o", output, status=1)
    assert [old == new for old, new in zip(inodes, get_inodes())] == [True, False]
    assert [row["status"] for row in read_table(output / "summary.tsv")] == ["failed", "failed", "ok", "ok", "ok"]


def test_terminated_run_removes_temporary_files_and_resumes(plasmid_reads, tmp_path):
    for name in "ab":
        write_reads(tmp_path / "run" / name / "reads.fa", plasmid_reads)
    (tmp_path / "temporary").mkdir()
    (tmp_path / "miniasm").write_text(f'#!/bin/sh\ntest -e "{tmp_path}/results/a/sample.json" && kill $PPID\n'
                                      f'exec "{shutil.which("miniasm")}" "$@"\n')
    (tmp_path / "miniasm").chmod(0o755)
    arguments = "assemble", tmp_path / "run", "-o", tmp_path / "results", "--tmpdir", tmp_path / "temporary"
    run_minjoin(*arguments, status=128 + signal.SIGTERM, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    assert not any((tmp_path / "temporary").iterdir()) and not any((tmp_path / "results/b").iterdir())
    assert run_minjoin(*arguments).log.count("skipping") == 1
    assert read_results(tmp_path / "results/a") == read_results(tmp_path / "results/b")


def test_failure_leaves_earlier_results_unchanged(plasmid_reads, tmp_path):
    output = assemble_reads(tmp_path, plasmid_reads)
    expected = read_contigs(output)
    result = run_minjoin("assemble", "-", "-o", output, stdin=b">a\nACGT\n>b\nAC?T\n", status=1)
    assert_message(result.log, "standard input", "record 2")
    assert read_contigs(output) == expected and read_table(output / "summary.tsv")[0]["status"] == "failed"


def test_stages_shards_threads_and_pipes_give_identical_results(tmp_path):
    rng = random.Random(13)
    reads = [read for length in (30_000, 1500)
             for read in simulate_molecule(rng, generate_sequence(rng, length), 20, 5000)]
    expected = read_results(assemble_reads(tmp_path, reads, "-t1"))
    listing = json.loads(run_minjoin("assemble", "--stage", "list", tmp_path).stdout)
    assert listing == {"multi_sample": False, "samples": [{"name": tmp_path.name, "reads": [f"{tmp_path}/reads.fa"]}]}
    prepared, output, shards = tmp_path / "prepared", tmp_path / "staged", [tmp_path / f"{i}.paf.gz" for i in (1, 2, 3)]
    run_minjoin("assemble", "--stage", "prepare", "-t3", "-", "-o", prepared,
                stdin=(tmp_path / "reads.fa").read_bytes())
    for number, shard in enumerate(shards, 1):
        run_minjoin("assemble", "--stage", "overlap", "--shard", f"{number}/3", prepared, "-o", shard)
    run_minjoin("assemble", "--stage", "finish", "-t3", prepared, *shards, "-o", output)
    run_minjoin("assemble", "--stage", "report", "--sample-name", "reads.fa", output, "-o", output)
    run_minjoin("assemble", "--stage", "check", output)
    assert read_results(output) == expected


def test_stages_pass_failure_to_check(tmp_path):
    (tmp_path / "empty.fq").touch()
    run_minjoin("assemble", "--stage", "prepare", tmp_path / "empty.fq", "-o", tmp_path / "prepared")
    run_minjoin("assemble", "--stage", "overlap", tmp_path / "prepared", "-o", tmp_path / "1.paf.gz")
    run_minjoin("assemble", "--stage", "finish", tmp_path / "prepared", tmp_path / "1.paf.gz", "-o", tmp_path / "out")
    assert_message(run_minjoin("assemble", "--stage", "check", tmp_path / "out", status=1).log, "out", "0 reads")


def test_explicit_options_replace_thresholds(plasmid_reads, tmp_path):
    output = assemble_reads(tmp_path, plasmid_reads, "--phase", "--minjoin-options", "--min-overlap 1234")
    records = parse_paf(gzip.decompress((output / "overlaps.paf.gz").read_bytes()))
    assert records and all("ph" in record.tags and record.qend - record.qstart >= 1234 for record in records)


class PageParser(HTMLParser):
    def __init__(self, page):
        super().__init__()
        self.tags, self.attributes, self.text = [], set(), ""
        self.feed(page)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.attributes.update(name for name, _ in attributes)

    def handle_data(self, data):
        self.text += data


def test_names_stay_text_in_report_and_summary(plasmid_reads, tmp_path):
    markup = '"><script>alert(1)<img src=x onerror=y>&amp;$(id)'
    write_reads(tmp_path / "run" / f"-{markup}" / "reads.fa", plasmid_reads)
    (tmp_path / "run" / os.fsdecode(b"tab\tnewline\n\xff") / markup).mkdir(parents=True)
    (tmp_path / "reference.fa").write_bytes(format_fasta({"<script>é": plasmid_reads[0]}))
    run_minjoin("assemble", tmp_path / "run", "--reference", tmp_path / "reference.fa", "-o", tmp_path / "out",
                status=1)
    assert [row["status"] for row in read_table(tmp_path / "out/summary.tsv")] == ["ok", "failed"]
    page = PageParser((tmp_path / "out/report.html").read_text())
    assert markup in page.text and "<script>é" in page.text and page.tags.count("svg") == 2
    assert not {"script", "img", "link"} & set(page.tags) and not {"src", "onerror"} & page.attributes


@pytest.mark.parametrize("arguments, status, pattern", [
    ("reads.fa", 2, "-o"),
    ("-o out", 2, "reads"),
    ("reads.fa -o out --route both", 2, "auto.*correct.*polish.*both"),
    ("reads.fa -o out --shard 1/2", 2, "--stage"),
    ("reads.fa -o out --minjoin-options=--frobnicate", 2, "--minjoin-options.*--frobnicate"),
    ("reads.fa -o out --miniasm-options='", 2, "quotation"),
    ("corrected.fa -o .", 2, "corrected.fa.*input"),
    (". -o .", 2, "input"),
    ("missing.fa -o out", 1, "missing.fa"),
    ("reads.fa -o out --reference missing.fa", 1, "missing.fa"),
    ("reads.fa -o reads.fa/out", 1, "reads.fa/out"),
])
def test_invalid_command_line_names_cause(arguments, status, pattern, plasmid_reads, tmp_path):
    expected = write_reads(tmp_path / "reads.fa", plasmid_reads).read_bytes()
    (tmp_path / "corrected.fa").write_bytes(expected)
    result = run_minjoin("assemble", *arguments.split(), cwd=tmp_path, status=status)
    assert_message(result.log, pattern)
    assert (tmp_path / "corrected.fa").read_bytes() == expected and not list(tmp_path.rglob("assembly.fa"))


def test_missing_miniasm_is_error_before_any_work(plasmid_reads, tmp_path):
    (tmp_path / "python3").symlink_to(os.path.realpath(sys.executable))
    reads_path = write_reads(tmp_path / "reads.fa", plasmid_reads)
    result = run_minjoin("assemble", reads_path, "-o", tmp_path / "out", status=1, env={"PATH": str(tmp_path)})
    assert_message(result.log, "miniasm", "PATH")
    assert not (tmp_path / "out").exists()


def test_reads_from_process_substitution(plasmid_reads, tmp_path):
    reads_path = write_reads(tmp_path / "reads.fa", plasmid_reads)
    subprocess.run(["bash", "-c", '"$0" assemble <(gzip -c "$1") -o "$2"', MINJOIN, reads_path, tmp_path / "out"],
                   check=True)
    assert list(map(len, read_contigs(tmp_path / "out").values())) == [3000]
