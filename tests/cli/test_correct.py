"""`minjoin correct` on reads with a known true sequence."""
import csv
import gzip
import random

import edlib
import pytest

from support import (JUNCTION_TOLERANCE, MIN_ALLELE_RETENTION, MIN_RECALL, add_errors, add_substitutions, format_fasta,
                     generate_sequence, has_message, parse_fasta, read_json, reverse_complement, run_minjoin,
                     simulate_reads, skip_if_sanitized)


def correct_reads(reads, *options):
    return parse_fasta(run_minjoin("correct", *options, "-", stdin=format_fasta(reads)).stdout)


def count_edits(read, source):
    return min(
        edlib.align(strand, source, "HW")["editDistance"] for strand in (read.upper(), reverse_complement(read.upper()))
    )


def measure_error_rate(corrected, spans, genome):
    """Return the edits per base, excluding reads within 2,000 bases of the genome's ends, where the depth is low."""
    interior_names = [name for name, (start, end) in spans.items() if start > 2000 and end < len(genome) - 2000]
    edit_count = sum(count_edits(corrected[name][20:-20], genome[slice(*spans[name])]) for name in interior_names)
    return edit_count / sum(len(corrected[name]) for name in interior_names)


@pytest.mark.parametrize("rate, count, max_residual_fraction", [
    # At depth 20, a majority vote is wrong at fewer than one in 1,000 errors for each of these rates.
    (0.002, 150, 0.001), (0.015, 150, 0.001), (0.06, 150, 0.001),
    # At depth 6, `dorado correct` leaves 73 of 1,297 errors (docs/correct.md).
    (0.015, 50, 73 / 1297),
])
def test_correct_removes_random_errors(rate, count, max_residual_fraction):
    genome = generate_sequence(random.Random(1), 30_000)
    reads, spans = simulate_reads(2, genome, count, 4000, rate)
    corrected = correct_reads(reads)
    assert (
        list(corrected) == list(reads) and measure_error_rate(corrected, spans, genome) <= max_residual_fraction * rate
    )


@pytest.mark.parametrize("counts", [(100, 100), (200, 30)])
def test_correct_preserves_haplotypes_and_rare_strains(counts):
    rng = random.Random(3)
    first_sequence = generate_sequence(rng, 24_000)
    genomes = [first_sequence, add_substitutions(rng, first_sequence, 0.004)]
    sets = [simulate_reads(4 + i, genomes[i], counts[i], 6000, 0.01, prefix="ab"[i]) for i in (0, 1)]
    corrected = correct_reads(sets[0][0] | sets[1][0])
    assert max(measure_error_rate(corrected, sets[i][1], genomes[i]) for i in (0, 1)) < 0.004 * (
        1 - MIN_ALLELE_RETENTION
    )


def test_correct_preserves_five_percent_variant_in_deep_amplicon():
    rng = random.Random(5)
    major = generate_sequence(rng, 800)
    minor = add_substitutions(rng, major, 0.02)
    sources = {f"r{i}": minor if i % 20 == 0 else major for i in range(1000)}
    corrected = correct_reads({name: add_errors(rng, source, 0.015) for name, source in sources.items()})
    for allele in (minor, major):
        actual = [
            count_edits(corrected[name][10:-10], allele) == 0 for name, source in sources.items() if source is allele
        ]
        assert sum(actual) > MIN_ALLELE_RETENTION * len(actual) > 0


@pytest.mark.parametrize("target_count, is_corrected", [(1, False), (2, True), (3, True)])
def test_correct_requires_two_supporting_reads(target_count, is_corrected):
    truth = generate_sequence(random.Random(6), 3000)
    read = truth[:1500] + reverse_complement(truth[1500]) + truth[1501:]
    assert correct_reads({"read": read} | {f"p{i}": truth for i in range(target_count)})["read"] == (
        truth if is_corrected else read
    )


@pytest.mark.parametrize("length", [25, 60, -40])
def test_correct_repairs_long_indel(length):
    rng = random.Random(7)
    truth = generate_sequence(rng, 4000)
    reads = simulate_reads(8, truth, 20, 4000, 0.02)[0]
    read = truth[:2000] + generate_sequence(rng, max(-length, 0)) + truth[2000 + max(length, 0) :]
    assert count_edits(correct_reads(reads | {"read": add_errors(rng, read, 0.02)})["read"][20:-20], truth) == 0


@pytest.fixture(scope="module")
def edge_cases():
    rng = random.Random(9)
    genome = generate_sequence(rng, 30_000)
    segments = [genome[5000:8000], genome[20_000:23_000]]
    return segments, simulate_reads(10, genome, 120, 4000, 0.01)[0] | {
        "isolated": generate_sequence(rng, 2000) + "NNN",
        "tiny": "ACGT",
        "empty": "",
        "tail": segments[0] + generate_sequence(rng, 500),
        "chimera": "".join(segments),
        "adapter": segments[0] + generate_sequence(rng, 60) + reverse_complement(segments[1]),
    }


def test_correct_writes_uncovered_bases_in_lower_case(edge_cases, tmp_path):
    segments, reads = edge_cases
    corrected = correct_reads(reads, "--stats", tmp_path / "stats")
    assert list(corrected) == list(reads)
    assert all(corrected[name] == reads[name].lower() for name in ("isolated", "tiny", "empty"))
    assert corrected["tail"][:2900] == segments[0][:2900] and corrected["tail"][-480:] == reads["tail"][-480:].lower()
    stats = read_json(tmp_path / "stats")
    assert (stats["reads_corrected"], stats["reads_left_alone"], stats["reads_cut"]) == (len(reads) - 3, 3, 0)
    assert stats["bases_corrected"] + stats["bases_left_alone"] == sum(map(len, reads.values()))
    # One in 12 simulated errors replaces a base by itself. Three standard deviations of 4,400 errors are 5%.
    assert stats["errors_per_base"] == pytest.approx(0.01 * 11 / 12, rel=0.05)


def test_trim_splits_at_junctions_and_drops_uncovered_bases(edge_cases):
    segments, reads = edge_cases
    corrected = correct_reads(reads, "--trim")
    expected = {
        "tail": segments[0],
        "chimera:1": segments[0],
        "chimera:2": segments[1],
        "adapter:1": segments[0],
        "adapter:2": reverse_complement(segments[1]),
    }
    assert [name for name in corrected if not name.startswith("r")] == list(expected)
    # --trim may remove the bases between a junction and the last exact match of each overlap.
    assert all(
        corrected[name] in segment and len(corrected[name]) > len(segment) - JUNCTION_TOLERANCE
        for name, segment in expected.items()
    )


def test_correct_is_independent_of_threads_shards_and_simd(small_set, tmp_path):
    expected = run_minjoin("correct", "-t1", small_set.path).stdout
    assert (
        b"".join(run_minjoin("correct", "-t5", "--shard", f"{i}/3", small_set.path).stdout for i in (1, 2, 3))
        == expected
        != b""
    )
    run_minjoin("correct", "-o", tmp_path / "out.gz", small_set.path, env={"MINJOIN_SIMD": "portable"})
    assert gzip.decompress((tmp_path / "out.gz").read_bytes()) == expected


@pytest.mark.parametrize("reads", [{}, {"a": "ACGT"}, {"a": ""}])
def test_correct_without_overlaps_returns_input(reads):
    assert correct_reads(reads) == {name: read.lower() for name, read in reads.items()}


def test_correct_invalid_input_preserves_existing_output(tmp_path):
    (tmp_path / "out").write_text("existing")
    log = run_minjoin("correct", "-o", tmp_path / "out", "-", stdin=b"@a\nACGT\n+\nII", status=1).log
    assert "record 1 (a)" in log and (tmp_path / "out").read_text() == "existing"


@skip_if_sanitized
def test_correct_noisy_real_reads_improves_them_and_suggests_racon(lambda_set):
    result = run_minjoin("correct", lambda_set.path)
    [genome] = parse_fasta(gzip.decompress(lambda_set.reference.read_bytes())).values()
    after, names = parse_fasta(result.stdout), list(lambda_set.reads)[:30]
    # docs/correct.md gives a ratio of 0.31 for --trim; without it, uncovered bases keep their errors.
    assert sum(count_edits(after[name], genome) for name in names) < 0.7 * sum(
        count_edits(lambda_set.reads[name], genome) for name in names
    )
    assert "racon" in result.log


def test_fastq_quality_is_low_at_ambiguous_sites():
    rng = random.Random(11)
    truth = generate_sequence(rng, 3000)
    miscalled = truth[:1500] + reverse_complement(truth[1500]) + truth[1501:]
    reads = {f"r{i}": add_errors(rng, reverse_complement(miscalled) if i % 2 else truth, 0.01) for i in range(30)}
    reads |= {"r0": truth, "isolated": generate_sequence(rng, 500)}
    fastq_lines = run_minjoin("correct", "--fastq", "-", stdin=format_fasta(reads)).stdout.decode().splitlines()
    headers, sequences, quality_strings = fastq_lines[::4], fastq_lines[1::4], fastq_lines[3::4]
    assert dict(zip((header[1:] for header in headers), sequences)) == correct_reads(reads)
    assert list(map(len, sequences)) == list(map(len, quality_strings))
    qualities, isolated_qualities = ([ord(char) - 33 for char in quality_strings[i]] for i in (0, -1))
    # An even split is wrong with probability 0.5 (Q3), a consensus of 30 reads is better than Q30, and an uncovered
    # base has the input's error rate of 0.3% to 1% (at most Q25).
    assert qualities[1500] < 10 and sorted(qualities)[len(qualities) // 10] >= 30 and max(isolated_qualities) <= 25


def test_comments_are_copied_only_with_y(edge_cases):
    reads = format_fasta({f"{name}\tRG:Z:{name}": read for name, read in edge_cases[1].items()})
    for options, header in [([], b">tail\n"), (["-y"], b">tail\tRG:Z:tail\n"),
                            (["-y", "--trim"], b">chimera:2\tRG:Z:chimera\n")]:
        assert header in run_minjoin("correct", *options, "-", stdin=reads).stdout


def test_report_has_one_row_per_read_and_matches_stats(edge_cases, tmp_path):
    reads = edge_cases[1]
    corrected = correct_reads(reads, "--report", tmp_path / "report", "--stats", tmp_path / "stats")
    with open(tmp_path / "report") as file:
        rows = list(csv.DictReader(file, delimiter="\t"))
    assert [(row["name"], int(row["length_before"]), int(row["length_after"])) for row in rows] == [
        (name, len(read), len(corrected[name])) for name, read in reads.items()]
    assert sum(int(row["errors_mended"]) for row in rows) == read_json(tmp_path / "stats")["errors"]
    assert [row["name"] for row in rows if row["median_depth"] == "0"] == ["isolated", "tiny", "empty"]
    for i in (1, 2):
        correct_reads(reads, "--shard", f"{i}/2", "--report", tmp_path / f"part{i}")
    assert (tmp_path / "part1").read_text() + (tmp_path / "part2").read_text() == (tmp_path / "report").read_text()


def test_trim_fragment_names_are_unique(edge_cases):
    reads = edge_cases[1] | {"chimera:1": edge_cases[0][0]}
    output = run_minjoin("correct", "--trim", "-", stdin=format_fasta(reads)).stdout
    names = [header for header in output.split() if header.startswith(b">chimera")]
    assert len(set(names)) == len(names) == 3


@pytest.mark.parametrize("name, options, warns", [("out.fq.gz", [], True), ("out.fa", ["--fastq"], True),
                                                  ("out.fq", ["--fastq"], False), ("out.fa", [], False)])
def test_output_extension_of_other_format_warns(name, options, warns, tmp_path):
    log = run_minjoin("correct", *options, "-o", tmp_path / name, "-", stdin=b">a\nACGT\n").log
    assert has_message(log, "warning", "FAST[AQ]") == warns


def test_correct_reports_adapters_in_stats_and_log(tmp_path):
    rng = random.Random(12)
    adapter = generate_sequence(rng, 70)
    reads = {name: add_errors(rng, adapter, 0.02) + read
             for name, read in simulate_reads(13, generate_sequence(rng, 60_000), 400, 2000, 0.01)[0].items()}
    result = run_minjoin("correct", "--stats", tmp_path / "stats", "-", stdin=format_fasta(reads))
    assert read_json(tmp_path / "stats")["adapters"]["share_of_reads"] >= MIN_RECALL and "adapter" in result.log


def test_report_quotes_names_for_tsv_readers(tmp_path):
    names = ['"first', "second", 'thi"rd', '"fourth"']
    sequence = generate_sequence(random.Random(1), 3000)
    correct_reads(dict.fromkeys(names, sequence), "--report", tmp_path / "report")
    with open(tmp_path / "report") as file:
        assert [row["name"] for row in csv.DictReader(file, delimiter="\t")] == names


def test_templates_tile_each_haplotype_once(tmp_path):
    rng = random.Random(14)
    first_sequence = generate_sequence(rng, 60_000)
    genomes = {"a": first_sequence, "b": add_substitutions(rng, first_sequence, 0.004)}
    reads = {}
    for seed, (prefix, genome) in enumerate(genomes.items()):
        reads |= simulate_reads(seed, genome, 150, 10_000, 0.01, prefix=prefix)[0]
    correct_reads(reads, "--report", tmp_path / "report", "--stats", tmp_path / "stats")
    with open(tmp_path / "report") as file:
        templates = {row["name"]: row["template"] for row in csv.DictReader(file, delimiter="\t")}
    assert list(templates) == list(reads)
    assert all(template in reads and template[0] == name[0] for name, template in templates.items())
    # Each haplotype has depth 25. Padding and the junctions between templates at most double the tiling.
    tiling_depth = read_json(tmp_path / "stats")["templates"]["bases"] / sum(map(len, genomes.values()))
    assert 0.9 < tiling_depth < 2


def test_deep_amplicon_is_corrected_in_linear_work(tmp_path):
    rng = random.Random(15)
    amplicon = generate_sequence(rng, 1500)
    reads = {f"r{i}": add_errors(rng, amplicon, 0.015) for i in range(3000)}
    corrected = correct_reads(reads, "--stats", tmp_path / "stats")
    edit_counts = [sum(count_edits(read[20:-20], amplicon) for read in stage.values()) for stage in (reads, corrected)]
    assert edit_counts[1] < 0.01 * edit_counts[0]
    assert read_json(tmp_path / "stats")["templates"]["count"] < 0.02 * len(reads)
