"""Output for dorado correct and HERRO. The tests do not run either program; they check its input requirements."""
import gzip
import itertools
import os
import random
import re
import subprocess

import pytest

from support import (MINJOIN, add_errors, check_records, find_overlaps, find_true_pairs, format_fasta, format_fastq,
                     generate_sequence, get_pairs, has_message, parse_paf, reverse_complement, run_minjoin, run_overlap,
                     simulate_reads)

WINDOW_LENGTH = 4096  # both programs discard overlaps that are shorter than one window


@pytest.fixture(scope="module")
def long_reads(tmp_path_factory):
    reads, spans = simulate_reads(1, generate_sequence(random.Random(2), 60_000, "AAACGT"), 150, 9000, 0.01)
    path = tmp_path_factory.mktemp("long_reads") / "reads.fa"
    path.write_bytes(
        format_fasta(
            reads | {"palindrome": next(iter(reads.values())) + reverse_complement(next(iter(reads.values())))}
        )
    )
    return reads, spans, path


def check_corrector_input(records, operations):
    ordered_pairs = [(record.query, record.target) for record in records]
    assert len(set(ordered_pairs)) == len(ordered_pairs) > 0 and set(ordered_pairs) == {
        (b, a) for a, b in ordered_pairs
    }
    for record in records:
        assert (
            record.query != record.target
            and min(record.qend - record.qstart, record.tend - record.tstart) >= WINDOW_LENGTH
        )
        assert list(record.tags)[-1] == "cg" and re.fullmatch(f"(\\d+[{operations}])+", record.tags["cg"])
        assert not re.search(r"^\d+[ID]|[ID]$", record.tags["cg"])


def check_gaps_are_leftmost(record, reads):
    query, target = reads[record.query][record.qstart : record.qend], reads[record.target][record.tstart : record.tend]
    query, i, j, previous_op = query if record.strand == "+" else reverse_complement(query), 0, 0, None
    for digits, op in re.findall(r"(\d+)(.)", record.tags["cg"]):
        length, (sequence, position) = int(digits), (query, i) if op == "I" else (target, j)
        assert (
            op not in "ID"
            or previous_op != "="
            or min(i, j) == 1
            or sequence[position - 1] != sequence[position + length - 1]
        )
        i, j, previous_op = i + length * (op != "D"), j + length * (op != "I"), op


def test_for_dorado_groups_records_by_target(long_reads):
    reads, spans, path = long_reads
    records = parse_paf(run_overlap("--for", "dorado", path))
    check_corrector_input(records, "=XID")
    assert [name for name, _ in itertools.groupby(record.target for record in records)] == [*reads, "palindrome"]
    assert find_true_pairs(spans, 1.05 * WINDOW_LENGTH) <= get_pairs(
        records
    )  # indels and trimmed ends shorten a span by under 5%
    records = [record for record in records if "palindrome" not in (record.query, record.target)]
    check_records(records, reads, sample_size=30)
    for record in records[::10]:
        check_gaps_are_leftmost(record, reads)


def test_for_herro_reports_dual_records_with_m_operations(long_reads):
    check_corrector_input(parse_paf(run_overlap("--for", "herro", long_reads[2])), "MID")


def test_later_options_override_for_preset(long_reads):
    records = parse_paf(run_overlap("--for", "herro", "--min-overlap", "1000", long_reads[2]))
    assert 1000 <= min(record.qend - record.qstart for record in records) < WINDOW_LENGTH / 2


@pytest.mark.parametrize("options", [[], ["--dual"]])
def test_group_by_target_changes_only_order(small_set, options):
    by_target = run_overlap("--group-by", "target", *options, small_set.path)
    assert sorted(by_target.splitlines()) == sorted(run_overlap(*options, small_set.path).splitlines()) != []
    targets = [name for name, _ in itertools.groupby(record.target for record in parse_paf(by_target))]
    assert targets == [name for name in small_set.reads if name in targets]


def test_target_shards_are_disjoint_and_stream_to_named_pipe(long_reads, tmp_path):
    os.mkfifo(tmp_path / "pipe")
    shards = []
    for shard in ("1/2", "2/2"):
        with subprocess.Popen([MINJOIN, "overlap", "--quiet", "--for", "dorado", "--shard", shard, "-o",
                               tmp_path / "pipe", long_reads[2]]) as writer:
            shards.append((tmp_path / "pipe").read_bytes())
        assert writer.returncode == 0
    assert b"".join(shards) == run_overlap("--for", "dorado", long_reads[2]) and all(shards)
    assert not {record.target for record in parse_paf(shards[0])} & {record.target for record in parse_paf(shards[1])}


def compute_affine_cost(record):
    cigar_ops = re.findall(r"(\d+)([XID])", record.tags["cg"])
    return sum(6 * int(length) if op == "X" else 4 + 3 * int(length) for length, op in cigar_ops)


def test_affine_gaps_lower_cost_and_preserve_endpoints(small_set):
    reads = dict(list(small_set.reads.items())[:200])
    unit, affine = (find_overlaps(reads, "-c", "--eqx", "--gaps", costs) for costs in ("unit", "affine"))
    assert [record[:9] for record in unit] == [record[:9] for record in affine]
    assert sum(map(compute_affine_cost, affine)) < sum(map(compute_affine_cost, unit))


@pytest.mark.parametrize("seed", range(5))
def test_long_deletion_is_in_two_cigar_gaps_or_fewer(seed):
    rng = random.Random(seed)
    left, deleted, right = generate_sequence(rng, 5000), generate_sequence(rng, 300), generate_sequence(rng, 5000)
    reads = {"a": add_errors(rng, left + right, 0.03), "b": add_errors(rng, left + deleted + right, 0.03)}
    for record in find_overlaps(reads, "--for", "dorado"):
        assert sum(sorted(map(int, re.findall(r"(\d+)[ID]", record.tags["cg"])))[-2:]) > 0.9 * len(deleted)


@pytest.mark.parametrize(
    "options, encode, warning",
    [
        ("dorado", format_fastq, None),
        ("herro", lambda reads: gzip.compress(format_fastq(reads)), None),
        ("miniasm", format_fasta, None),
        ("herro --eqx", format_fastq, "--eqx|= and X"),
        ("dorado -X", format_fastq, "--dual|both"),
        ("dorado --group-by query", format_fastq, "target"),
        ("dorado --gaps unit", format_fastq, "affine|--gaps"),
        ("miniasm --dual", format_fastq, "--dual|once"),
        ("dorado -o out.gz", format_fastq, "PAF"),
        ("dorado", format_fasta, "FASTQ"),
        ("dorado", lambda reads: gzip.compress(format_fastq(reads)), "gzip"),
    ],
)
def test_for_preset_warns_of_incompatible_options_and_input(long_reads, tmp_path, options, encode, warning):
    (tmp_path / "reads").write_bytes(encode(dict(list(long_reads[0].items())[:40])))
    log = run_minjoin("overlap", "--for", *options.split(), "reads", cwd=tmp_path).log
    warnings = re.findall(f"warning: .*{options.split()[0]}.*", log)
    assert [has_message(text, warning) for text in warnings] == [True] * (warning is not None)


@pytest.mark.parametrize("arguments, status", [(["missing.fq"], 1), (["--no-such-option", "reads.fq"], 2)])
def test_early_failure_unblocks_named_pipe_reader(tmp_path, arguments, status):
    os.mkfifo(tmp_path / "pipe")
    with subprocess.Popen([MINJOIN, "overlap", *arguments, "-o", "pipe"], cwd=tmp_path) as writer:
        subprocess.run(["sh", "-c", "sleep 0.2; exec cat pipe"], cwd=tmp_path, timeout=30, check=True)
    assert writer.returncode == status
