"""Valid variants of the input formats and corrupt input, for `overlap` and `join`."""
import bz2
import gzip
import io
import lzma
import os
import random
import re
import subprocess
import tarfile
import time
import zlib

import pytest

from support import (MINJOIN, TRUNCATED, assert_message, format_fasta, format_fastq, generate_sequence, has_message,
                     read_json, reverse_complement, run_minjoin, run_overlap, run_tool, simulate_reads,
                     skip_if_sanitized)

READS = simulate_reads(1, generate_sequence(random.Random(2), 3030), 30, 3000, 0.01)[0]
HEAD_READS, TAIL_READS = dict(list(READS.items())[:12]), dict(list(READS.items())[12:])
FIRST_NAME = next(iter(READS))
COMMANDS = [["overlap", "-t3"], ["join", "-K100", "--both-strands", "-t3"]]


def format_sam(reads):
    return "@HD\tVN:1.6\n" + "".join(f"{name}\t4\t*\t0\t0\t*\t*\t0\t0\t{read}\t*\n" for name, read in reads.items())


def format_aligned_sam(clip="S"):
    text = "@SQ\tSN:c\tLN:9000\n"
    for i, (name, read) in enumerate(READS.items()):
        stored = reverse_complement(read) if i % 2 else read
        text += f"{name}\t256\tc\t1\t0\t9M\t*\t0\t0\t*\t*\n{name}\t2048\tc\t1\t9\t5H4M\t*\t0\t0\tACGT\t*\n"
        text += f"{name}\t{16 * (i % 2)}\tc\t1\t9\t5{clip}{len(read) - 5}M\t*\t0\t0\t{stored[5 * (clip == 'H'):]}\t*\n"
    return text


def convert_to_bam(text):
    return run_tool("samtools", "view", "-b", stdin=text.encode())


def compress_bgzf(data):
    return run_tool("bgzip", stdin=data)


def create_tar(data):
    archive, member = io.BytesIO(), tarfile.TarInfo("reads.fq")
    member.size = len(data)
    with tarfile.open(fileobj=archive, mode="w:gz") as file:
        file.addfile(member, io.BytesIO(data))
    return archive.getvalue()


def corrupt_byte(data, position):
    return data[:position] + bytes([data[position] ^ 0x55]) + data[position + 1 :]


def compress_with_file_name(data):
    buffer = io.BytesIO()
    with gzip.GzipFile("reads.fq", "wb", fileobj=buffer) as file:
        file.write(data)
    return buffer.getvalue()


VALID_INPUTS = {
    "fastq": lambda: format_fastq(READS),
    "wrapped fasta": lambda: format_fasta(READS, 60),
    "wrapped fastq with @ qualities": lambda: format_fastq(READS, 80, "@"),
    "+ qualities": lambda: format_fastq(READS, 80, "+"),
    "crlf": lambda: format_fastq(READS, 70).replace(b"\n", b"\r\n"),
    "cr": lambda: format_fasta(READS, 70).replace(b"\n", b"\r"),
    "byte order marks of concatenated files": lambda: (
        b"\xef\xbb\xbf" + format_fasta(HEAD_READS) + b"\xef\xbb\xbf" + format_fasta(TAIL_READS)
    ),
    "blank lines and trailing whitespace": lambda: b"\n" + format_fastq(READS).replace(b"\n", b" \t\n\n"),
    "no last newline": lambda: format_fastq(READS)[:-1],
    "comments": lambda: b"; a note\n;\n" + format_fasta({f"{name} ch=1\tx": read for name, read in READS.items()}),
    "lower case and U": lambda: format_fasta({name: read.lower().replace("t", "u") for name, read in READS.items()}),
    "fasta then fastq": lambda: format_fasta(HEAD_READS) + format_fastq(TAIL_READS),
    "duplicate records": lambda: format_fastq(READS) + format_fasta(HEAD_READS),
    "a megabase of N": lambda: format_fasta(HEAD_READS | {"n" * 5000: "NRYK" * 500_000} | TAIL_READS, 100),
    "gzip members and padding": lambda: (
        compress_with_file_name(format_fastq(HEAD_READS))
        + gzip.compress(b"")
        + compress_with_file_name(format_fastq(TAIL_READS))
        + bytes(99)
    ),
    "bgzf": lambda: compress_bgzf(format_fastq(HEAD_READS)) + compress_bgzf(format_fastq(TAIL_READS)),
    "bgzf then gzip": lambda: compress_bgzf(format_fastq(HEAD_READS)) + gzip.compress(format_fastq(TAIL_READS)),
    "gzip then bgzf": lambda: gzip.compress(format_fastq(HEAD_READS)) + compress_bgzf(format_fastq(TAIL_READS)),
    "bgzf and padding": lambda: compress_bgzf(format_fastq(READS)) + bytes(999),
    "unaligned bam": lambda: convert_to_bam(format_sam(READS)),
    "aligned bam": lambda: convert_to_bam(format_aligned_sam()),
}

INVALID_INPUTS = {
    "truncated gzip": (lambda: gzip.compress(format_fastq(READS))[:-900], rf"record \d+(?=.*gzip).*{TRUNCATED}"),
    "gzip without its checksum": (lambda: gzip.compress(format_fastq(READS))[:-5], TRUNCATED),
    "tiny gzip": (lambda: gzip.compress(format_fastq(READS))[:12], TRUNCATED),
    "gzip with a wrong checksum": (lambda: corrupt_byte(gzip.compress(format_fastq(READS)), -6), "corrupt"),
    "gzip then text": (lambda: gzip.compress(format_fastq(HEAD_READS)) + format_fastq(TAIL_READS), "gzip"),
    "gzip twice": (lambda: gzip.compress(gzip.compress(format_fastq(READS))), "twice|nested"),
    "truncated bgzf": (lambda: compress_bgzf(format_fastq(READS))[:-200], TRUNCATED),
    "bgzf truncated between blocks": (lambda: compress_bgzf(format_fastq(READS))[:-28], TRUNCATED),
    "bgzf then truncated gzip": (
        lambda: compress_bgzf(format_fasta(HEAD_READS)) + gzip.compress(format_fasta(TAIL_READS))[:-200],
        TRUNCATED,
    ),
    "gzip then bgzf truncated between blocks": (
        lambda: gzip.compress(format_fasta(HEAD_READS)) + compress_bgzf(format_fasta(TAIL_READS))[:-28],
        TRUNCATED,
    ),
    "corrupt bgzf": (lambda: corrupt_byte(compress_bgzf(format_fastq(READS)), -900), "corrupt"),
    "truncated bam": (lambda: convert_to_bam(format_sam(READS))[:-300], rf"record \d+.*{TRUNCATED}"),
    "bam truncated between blocks": (lambda: convert_to_bam(format_sam(READS))[:-28], TRUNCATED),
    "hard-clipped bam": (lambda: convert_to_bam(format_aligned_sam("H")), f"record 1.*{FIRST_NAME}.*hard.clip"),
    "truncated fastq": (lambda: format_fastq(READS)[:-100], rf"record 30 \(r\w+\).*{TRUNCATED}"),
    "short quality": (lambda: format_fastq(HEAD_READS)[:-9] + b"\n" + format_fastq(TAIL_READS), r"record 12 .*quality"),
    "long quality": (lambda: format_fastq(HEAD_READS)[:-1] + b"5\n" + format_fastq(TAIL_READS), r"record 12 .*quality"),
    "duplicate name": (
        lambda: format_fasta(READS) + format_fasta({FIRST_NAME: "ACGT"}),
        f"record 31 .{FIRST_NAME}.:(?=.*name).*record 1 ",
    ),
    "a zero byte": (lambda: format_fasta(READS | {"x": "AC\0GT"}), r"record 31 .x.:(?=.*0x00).*\b3\b"),
    "name above the maximum length": (lambda: format_fasta({"n" * 1_000_001: "A"}), "1,?000,?000"),
    "utf-16": (lambda: format_fasta(READS).decode().encode("utf-16"), "UTF-16.*iconv"),
    "utf-16 without a byte order mark": (lambda: format_fasta(READS).decode().encode("utf-16-be"), "UTF-16"),
    "sam": (lambda: format_sam(READS).encode(), "SAM.*samtools"),
    "cram": (lambda: run_tool("samtools", "view", "-C", stdin=format_sam(READS).encode()), "CRAM.*samtools"),
    "bzip2": (lambda: bz2.compress(format_fasta(READS)), "bzip2 -dc"),
    "xz": (lambda: lzma.compress(format_fasta(READS)), "xz -dc"),
    "zstd": (lambda: b"\x28\xb5\x2f\xfd" + zlib.compress(format_fasta(READS)), "zstd -dc"),
    "tar": (lambda: create_tar(format_fasta(READS)), r"\btar\b"),
    "pod5": (lambda: b"\x8bPOD\r\n\x1a\n" + bytes(99), "POD5"),
    "fast5": (lambda: b"\x89HDF\r\n\x1a\n" + bytes(99), "FAST5"),
    "minimap2 index": (lambda: b"MMI\2" + bytes(99), "minimap2 index"),
}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
@pytest.mark.parametrize("case", VALID_INPUTS)
def test_valid_input_variant_matches_plain_fasta(command, case, tmp_path):
    expected, data = run_minjoin(*command, "-", stdin=format_fasta(READS)).stdout, VALID_INPUTS[case]()
    (tmp_path / "misnamed.bam").write_bytes(data)
    assert run_minjoin(*command, tmp_path / "misnamed.bam").stdout == expected != b""
    assert run_minjoin(*command, "-", stdin=data).stdout == expected


@pytest.mark.parametrize("command", [*COMMANDS, ["overlap", "-t1"]], ids=" ".join)
@pytest.mark.parametrize("case", INVALID_INPUTS)
def test_invalid_input_names_file_and_cause(command, case, tmp_path):
    make_input, pattern = INVALID_INPUTS[case]
    (tmp_path / "reads").write_bytes(make_input())
    result = run_minjoin(*command, tmp_path / "reads", status=1)
    assert result.stdout == b"" and re.search(f"{re.escape(str(tmp_path))}/reads: .*{pattern}", result.log)


@pytest.mark.parametrize("case", ["truncated bam", "truncated bgzf", "corrupt bgzf"])
def test_invalid_stream_fails_under_any_thread_schedule(case, tmp_path):
    (tmp_path / "reads").write_bytes(INVALID_INPUTS[case][0]())
    for _ in range(40):
        assert re.search(INVALID_INPUTS[case][1], run_minjoin("overlap", "-t8", tmp_path / "reads", status=1).log)


@pytest.mark.parametrize(
    "encode",
    [lambda reads: compress_bgzf(format_fastq(reads)), lambda reads: convert_to_bam(format_sam(reads))],
    ids=["bgzf", "bam"],
)
def test_multi_chunk_bgzf_and_bam_decode_in_parallel(encode, small_set):
    assert run_overlap("-t5", "-", stdin=encode(small_set.reads)) == small_set.paf


@pytest.mark.parametrize("memory", ["48M", "1G"])
def test_parallel_file_reading_preserves_order_and_reports_first_error(memory, small_set, tmp_path):
    items = list(small_set.reads.items())
    for i in range(12):
        (tmp_path / f"{i:02}.fq.gz").write_bytes(gzip.compress(format_fastq(dict(items[50 * i :][:50])), 1))
    assert run_overlap("-t4", "--memory", memory, tmp_path) == small_set.paf
    (tmp_path / "06.fq.gz").write_bytes(gzip.compress(format_fasta({items[0][0]: "ACGT"})))
    (tmp_path / "07.fq.gz").write_bytes(gzip.compress(format_fastq(READS))[:99])
    assert re.search(r"06.fq.gz: record 1 .*00.fq.gz", run_minjoin("overlap", "-t4", tmp_path, status=1).log)


def test_duplex_parents_warning_gives_working_filter(tmp_path):
    text = format_sam(HEAD_READS).replace("\t*\n", "\t*\tdx:i:-1\n", 4).replace("\t*\n", "\t*\tdx:i:0\n", 4)
    log = run_minjoin("overlap", "-", stdin=convert_to_bam(text)).log
    assert_message(log, r"\b4\b", "simplex|duplex")
    filtered = run_tool("sh", "-c", re.search("`(samtools .*)`", log)[1], stdin=convert_to_bam(text))
    run_overlap("--stats", tmp_path / "stats", "-", stdin=filtered)
    assert read_json(tmp_path / "stats")["reads"] == 8


def test_non_blocking_pipes_are_supported(small_set):
    (in_read, in_write), (out_read, out_write) = os.pipe(), os.pipe()
    os.set_blocking(in_read, False)
    os.set_blocking(out_write, False)
    with subprocess.Popen([MINJOIN, "overlap", "--quiet", "-"], stdin=in_read, stdout=out_write) as process:
        os.close(in_read)
        os.close(out_write)
        time.sleep(0.2)  # so that the first read() returns EAGAIN
        with open(in_write, "wb") as pipe:
            pipe.write(small_set.path.read_bytes())
        with open(out_read, "rb") as pipe:
            assert pipe.read() == small_set.paf
    assert process.returncode == 0


@skip_if_sanitized
@pytest.mark.parametrize("limits", ["ulimit -d 150000", "ulimit -v 1000000; ulimit -s 900000"])
def test_shell_resource_limits_are_respected(limits, small_set):
    assert run_tool("sh", "-c", f'{limits}; "$0" overlap -t4 "$1"', MINJOIN, small_set.path) == small_set.paf


@pytest.mark.parametrize("data, pattern", [
    (format_fasta({"p": "MKLEEQIFPLSEQWLE" * 9}), "minjoin join"),
    (format_fasta({"x": "ACGT" * 40 + "-"}), r"(?=.*'-').*\b161\b"),
    (b"<html>404</html>\n", "FASTA.*FASTQ.*BAM"),
])
def test_overlap_rejects_non_nucleotide_input(data, pattern):
    assert_message(run_minjoin("overlap", "-", stdin=data, status=1).log, pattern)


def test_read_above_max_length_is_error():
    script = '{ echo ">long"; head -c 500000001 /dev/zero | tr "\\0" A; } | "$0" overlap --memory 8G -'
    result = subprocess.run(["sh", "-c", script, MINJOIN], capture_output=True)
    assert result.returncode == 1 and re.search(b"500,?000,?000", result.stderr)


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command[0])
@pytest.mark.parametrize("data", [b"", gzip.compress(b"")], ids=["plain", "gzip"])
def test_empty_input_warns(command, data):
    result = run_minjoin(*command, "-", stdin=data)
    assert result.stdout == b"" and has_message(result.log, "warning", "empty")


def test_duplicate_records_are_counted_and_empty_reads_accepted(tmp_path):
    data = format_fastq(READS | {"empty": "", "tiny": "ACG"}) + format_fasta(HEAD_READS)
    log = run_minjoin("overlap", "--stats", tmp_path / "stats", "-", stdin=data).log
    assert_message(log, "warning", "duplicate", rf"\b{len(HEAD_READS)}\b")
    assert read_json(tmp_path / "stats")["reads"] == len(READS) + 2


def test_directories_pools_and_special_file_names(tmp_path):
    expected = run_overlap("-", stdin=format_fasta(READS))
    files = {
        "a 'b\".fq.gz": gzip.compress(format_fastq(HEAD_READS)),
        "file:b##idx##": format_fasta(TAIL_READS),
        "c.fai": b"r\t9\t3\t9\t10\n",
        "summary.txt": b"run 7\n",
        ".hidden.fq": b"junk",
    }
    for name, data in files.items():
        (tmp_path / name).write_bytes(data)
    result = run_minjoin("overlap", tmp_path)
    assert result.stdout == expected != b"" and "c.fai" in result.log
    assert run_overlap("--pool", *list(files)[:2], os.devnull, cwd=tmp_path) == expected
    (tmp_path / "broken.fastq").write_bytes(b"404 Not Found\n")
    assert "broken.fastq" in run_minjoin("overlap", tmp_path, status=1).log


def test_missing_file_and_empty_directory_are_errors(tmp_path):
    assert_message(run_minjoin("overlap", tmp_path / "missing.fq", status=1).log, "missing.fq", "No such file")
    assert_message(run_minjoin("overlap", tmp_path, status=1).log, re.escape(str(tmp_path)), "FASTA")


@pytest.mark.parametrize("options, expected_tags, expected_names", [
    ([], "RG:Z:a b\tns:i:900\tts:i:10\tch:i:7", "MA, MM, qe"),
    (["--trim"], "RG:Z:a b\tch:i:7", "MA, MM, ns, qe, ts"),
])
def test_stale_tags_are_dropped_and_logged(options, expected_tags, expected_names):
    tags = "RG:Z:a b\tMM:Z:C+m;\tns:i:900\tMA:Z:x y\tqe:i:9\tts:i:10\tch:i:7"
    sequence = next(iter(READS.values()))
    reads = format_fasta({f"r{index}\t{tags}": sequence for index in range(8)})
    result = run_minjoin("correct", "-y", *options, "-", stdin=reads)
    assert result.stdout.decode().splitlines()[::2] == [f">r{index}\t{expected_tags}" for index in range(8)]
    assert f"8 reads: {expected_names}\n" in result.log


@skip_if_sanitized
@pytest.mark.parametrize("command", [["overlap"], ["correct"], ["join", "-K0"]], ids=" ".join)
def test_memory_error_for_pipe_suggests_sufficient_limit(command):
    data = b"".join(b">%d\nACGTTGCAAC%s\n" % (index, b"%d" % index if "join" in command else b"")
                    for index in range(500_000))
    arguments = [*command, "-t2", "--quiet", "-o", os.devnull, "-", "--memory"]
    log = run_minjoin(*arguments, "48M", stdin=data, status=1).log
    assert_message(log, "out of memory", "500,000")
    run_minjoin(*arguments, re.findall(r"--memory (\d+M)", log)[-1], stdin=data)


def test_record_beyond_memory_limit_is_named():
    data = format_fasta({"short": "ACGT", "long": "ACGT" * 2_000_000})
    log = run_minjoin("overlap", "--memory", "48M", "-", stdin=data, status=1).log
    assert_message(log, "out of memory", "standard input: record 2", "--memory")
