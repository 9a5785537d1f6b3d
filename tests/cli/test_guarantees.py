"""Edge cases of the guarantees on output, memory and record order."""
import functools
import random
import re
import subprocess

import pytest

from support import (MINJOIN, SAMPLE_READS, add_errors, assert_message, format_fasta, generate_sequence, get_pairs,
                     parse_paf, read_json, run_minjoin, run_overlap, simulate_reads, skip_if_sanitized)

COMMANDS = ["overlap reads.fa", "correct reads.fa", "minimap2 -X reads.fa reads.fa", "join -K200 reads.fa",
            "compare a.paf a.paf"]


@pytest.fixture
def work_directory(tmp_path):
    (tmp_path / "reads.fa").write_bytes(
        format_fasta(simulate_reads(1, generate_sequence(random.Random(1), 2000), 6, 2000, 0.02)[0])
    )
    run_overlap(tmp_path / "reads.fa", "-o", tmp_path / "a.paf")
    return tmp_path


def run_in_shell(arguments, work_directory):
    return subprocess.run(
        ["sh", "-c", f'"$0" {arguments}', MINJOIN], cwd=work_directory, capture_output=True, timeout=60
    )


@pytest.mark.parametrize("redirection", ["<&-", ">&-", "2>&-", "<&- >&- 2>&-"])
@pytest.mark.parametrize("command", COMMANDS)
def test_closed_standard_descriptor_does_not_affect_output_file(work_directory, command, redirection):
    assert run_in_shell(f"{command} -o out {redirection}", work_directory).returncode == 0
    assert (work_directory / "out").read_bytes() == run_in_shell(command, work_directory).stdout != b""


@pytest.mark.parametrize("arguments", [f"{command} >&-" for command in COMMANDS] + ["overlap - <&-", "join -K1 - <&-"])
def test_using_closed_descriptor_is_error(work_directory, arguments):
    result = run_in_shell(arguments, work_directory)
    assert result.returncode == 1 and re.search(b"standard|std(in|out)", result.stderr)


@pytest.mark.parametrize("position", [1, 20, 38])
@pytest.mark.parametrize("byte", b"\0\x01\t \x7f\xc3\xff")
def test_invalid_quality_byte_is_error(byte, position):
    quality = b"!~" * 20
    record = b"@a\n" + b"ACGT" * 10 + b"\n+\n"
    log = run_minjoin(
        "overlap", "-", stdin=record + quality[:position] + bytes([byte]) + quality[position + 1 :], status=1
    ).log
    assert_message(log, rf"record 1 \(a\):.*\b{position + 1}\b", "quality", f"0x{byte:02x}")


@functools.cache
def generate_stress_reads(name):
    rng = random.Random(name)
    if name == "long and noisy":
        return simulate_reads(1, generate_sequence(rng, 300_000), 10, 300_000, 0.07)[0]
    if name == "long gaps":
        return dict.fromkeys("abc", generate_sequence(rng, 30_000) + "N" * 19_800 + generate_sequence(rng, 30_000))
    if name == "deep":
        return simulate_reads(2, generate_sequence(rng, 1500), 400, 1500, 0.03)[0]
    if name == "many":
        return {f"read-{i}": generate_sequence(rng, 12) for i in range(200_000)}
    return {"chromosome": generate_sequence(rng, 50_000) * 120}


def run_within_limit(command, path, megabytes):
    """Run with --memory `megabytes`, or with the limit that the error message suggests; return the output."""
    stats = path.with_name("stats")
    result = run_minjoin(*command.split(), "--memory", f"{megabytes}M", "--stats", stats, path, status=None)
    if result.returncode != 0:
        megabytes = int(re.search(r"out of memory.*--memory (\d+)M", result.log)[1])
        result = run_minjoin(*command.split(), "--memory", f"{megabytes}M", "--stats", stats, path)
    assert read_json(stats)["peak_memory"] <= megabytes << 20
    return result.stdout


@skip_if_sanitized
@pytest.mark.parametrize("command", ["overlap --dual", "overlap -c --max-gap 20000", "correct",
                                     "overlap --for dorado --phase=tag --min-overlap 1000"])
@pytest.mark.parametrize("name", ["long and noisy", "long gaps", "deep", "many", "one huge"])
def test_memory_limit_holds_or_error_gives_sufficient_limit(name, command, tmp_path):
    (tmp_path / "reads.fa").write_bytes(format_fasta(generate_stress_reads(name)))
    unlimited = run_minjoin(*command.split(), tmp_path / "reads.fa").stdout
    assert run_within_limit(command + " -t4", tmp_path / "reads.fa", 52) == unlimited


@skip_if_sanitized
@pytest.mark.parametrize("count, length", [(300_000, 20), (2500, 5)])
def test_join_memory_error_gives_sufficient_limit(count, length, tmp_path):
    rng = random.Random(2)
    alphabet = "ACGTNRYKMS"[: 24 - length]
    (tmp_path / "tags").write_text("".join(generate_sequence(rng, length, alphabet) + "\n" for _ in range(count)))
    command = f"join --clusters -K{1 if length > 5 else 5}"
    assert "out of memory" in run_minjoin(*command.split(), "--memory", "48M", tmp_path / "tags", status=1).log
    assert run_within_limit(command, tmp_path / "tags", 48).count(b"\n") == count


@pytest.mark.parametrize("options", ["", "--max-overlaps 2", "--max-overlaps 3 --dual -c", "--align ends --best-line"])
@pytest.mark.parametrize("sets", ["one", "two", "two that share reads"])
def test_order_and_resource_options_preserve_record_set(sets, options, tmp_path):
    items = list(simulate_reads(3, generate_sequence(random.Random(4), 30_000), 180, 5000, 0.02)[0].items())
    files = {"one": [items], "two": [items[:150], items[150:]],
             "two that share reads": [items[:150], items[120:]]}[sets]
    paths = [tmp_path / f"{i}.fa" for i in range(len(files))]
    for path, reads in zip(paths, files):
        path.write_bytes(format_fasta(dict(reads)))

    def get_lines(*extra_options):
        return run_overlap(*options.split(), *extra_options, *paths).splitlines()

    sharded = [row for i in (1, 2) for row in get_lines("--group-by", "target", "--shard", f"{i}/2", "--memory", "48M")]
    assert sorted(get_lines("-t1")) == sorted(get_lines("--group-by", "target")) == sorted(sharded) != []


def test_max_overlaps_keeps_deep_amplicon_connected():
    rng = random.Random(5)
    amplicon = generate_sequence(rng, 400)
    reads = {f"r{i}": add_errors(rng, amplicon, 0.002) for i in range(5000)}
    components = {name: {name} for name in reads}
    for a, b in get_pairs(parse_paf(run_overlap("--max-overlaps", 5, "-", stdin=format_fasta(reads)))):
        smaller, larger = sorted((components[a], components[b]), key=len)
        if smaller is not larger:
            larger |= smaller
            components |= dict.fromkeys(smaller, larger)
    assert len(components["r0"]) == len(reads)


def test_explain_reports_shard_and_self_pair():
    first = parse_paf(run_overlap(SAMPLE_READS))[0]

    def explain_pair(other, *options):
        return run_overlap("--explain", f"{first.query},{other}", *options, SAMPLE_READS).decode()

    record_prefix = "\t".join(map(str, first[:6]))
    assert record_prefix in explain_pair(first.target, "--shard", "1/3")
    assert_message(explain_pair(first.target, "--shard", "3/3"), "3/3", "1/3")
    assert_message(explain_pair(first.query), "own strand|itself|self")
