"""Output files are replaced atomically."""
import os
import pty
import random
import resource
import signal
import subprocess

import pytest

from support import (MINJOIN, SAMPLE_READS, add_substitutions, assert_message, format_fasta, generate_sequence,
                     run_minjoin, run_overlap, skip_if_sanitized)


@pytest.fixture
def existing_output(tmp_path):
    """An existing output file. Teardown asserts that it is unchanged, and that its directory has no other file."""
    path = tmp_path / "out.paf"
    path.write_bytes(b"existing\n")
    yield path
    assert list(tmp_path.iterdir()) == [path] and path.read_bytes() == b"existing\n"


def limit_resource(resource_id, size):
    return {"preexec_fn": lambda: resource.setrlimit(resource_id, (size, size))}


def test_invalid_input_preserves_existing_output(existing_output):
    run_minjoin(
        "overlap",
        "-o",
        existing_output,
        "--stats",
        existing_output.with_name("stats"),
        "-",
        stdin=b"@a\nAC\n",
        status=1,
    )


def test_write_error_preserves_existing_output(existing_output, small_set):
    result = run_minjoin(
        "overlap", "-o", existing_output, small_set.path, status=1, **limit_resource(resource.RLIMIT_FSIZE, 50_000)
    )
    assert_message(result.log, "out.paf", "File too large")


@pytest.mark.parametrize("signal_number", [signal.SIGTERM, signal.SIGKILL])
def test_signal_preserves_existing_output(existing_output, small_set, signal_number):
    with subprocess.Popen([MINJOIN, "overlap", "-o", existing_output, "-"], stdin=subprocess.PIPE) as process:
        process.stdin.write(small_set.path.read_bytes())  # exceeds the pipe capacity, so the output is open
        process.stdin.flush()
        process.send_signal(signal_number)
        assert process.wait() == -signal_number


@skip_if_sanitized
def test_allocation_failure_preserves_existing_output(existing_output):
    data = b"".join(b">%d\n%s\n" % (i, b"ACGTTGCATC" * 100_000) for i in range(300))
    result = run_minjoin(
        "overlap",
        "-t1",
        "--memory",
        "9G",
        "-o",
        existing_output,
        "-",
        stdin=data,
        status=1,
        **limit_resource(resource.RLIMIT_AS, 100 << 20),
    )
    assert "out of memory" in result.log


def test_output_equal_to_input_is_usage_error(existing_output):
    assert_message(
        run_minjoin("overlap", "-o", existing_output, f"{existing_output.parent}/./out.paf", status=2).log,
        "out.paf",
        "input",
    )


def test_two_outputs_with_same_path_is_usage_error(existing_output):
    assert (
        "out.paf"
        in run_minjoin("overlap", "-o", existing_output, "--stats", existing_output, SAMPLE_READS, status=2).log
    )


def test_full_disk_and_missing_directory_are_errors(tmp_path):
    assert "No space left" in run_minjoin("overlap", "-o", "/dev/full", SAMPLE_READS, status=1).log
    assert "no/out.paf" in run_minjoin("overlap", "-o", tmp_path / "no/out.paf", SAMPLE_READS, status=1).log
    assert "--tmpdir" in run_minjoin("overlap", "--tmpdir", tmp_path / "no", SAMPLE_READS, status=1).log


def test_symlink_output_preserves_link_and_mode(tmp_path):
    (tmp_path / "real").touch(mode=0o640)
    (tmp_path / "link").symlink_to("real")
    run_overlap("-o", tmp_path / "link", SAMPLE_READS)
    assert (tmp_path / "link").is_symlink() and (tmp_path / "real").stat().st_mode & 0o777 == 0o640
    assert (tmp_path / "real").read_bytes() == run_overlap(SAMPLE_READS) != b""


def test_devices_and_named_pipes_are_written_directly(tmp_path):
    os.mkfifo(tmp_path / "pipe")
    with subprocess.Popen([MINJOIN, "overlap", "-o", tmp_path / "pipe", SAMPLE_READS]) as process:
        piped = (tmp_path / "pipe").read_bytes()
    assert (
        process.returncode == 0
        and piped == run_overlap("-o", "/dev/stdout", SAMPLE_READS) == run_overlap(SAMPLE_READS) != b""
    )


def test_closed_pipe_exits_silently(small_set):
    command = [MINJOIN, "overlap", "--quiet", small_set.path]
    with subprocess.Popen(command, stdout=subprocess.PIPE, stderr=subprocess.PIPE) as process:
        process.stdout.readline()
        process.stdout.close()
        assert process.stderr.read() == b"" and process.wait() == -signal.SIGPIPE


def test_progress_bar_requires_terminal():
    controller, terminal = pty.openpty()
    subprocess.run(
        [MINJOIN, "overlap", "-o", os.devnull, SAMPLE_READS], stderr=terminal, env={"TERM": "xterm"}, check=True
    )
    assert b"%" in os.read(controller, 1 << 16).split(b"\r\x1b[K")[1]
    assert "\r" not in run_minjoin("overlap", SAMPLE_READS).log


@pytest.mark.parametrize("command, option", [("correct", "--report"), ("overlap", "--stats"), ("minimap2", "-d")])
def test_early_failure_unblocks_reader_of_auxiliary_output(tmp_path, command, option):
    os.mkfifo(tmp_path / "pipe")
    with subprocess.Popen([MINJOIN, command, option, "pipe", "missing.fq"], cwd=tmp_path) as writer:
        subprocess.run(["cat", "pipe"], cwd=tmp_path, timeout=10, check=True)
    assert writer.returncode == 1


@pytest.mark.parametrize("arguments", [
    "--report out > out", "--stats link > out", "--report hard >> out", "--report /dev/stdout > out",
    "--stats /dev/fd/1 | cat", "--report /dev/stdout | cat", "-o /dev/fd/3 --report out 3> out",
    "-o pipe --report ./pipe 3<> pipe",
])
def test_outputs_that_alias_one_file_are_usage_error(arguments, tmp_path):
    (tmp_path / "out").touch()
    (tmp_path / "link").symlink_to("out")
    (tmp_path / "hard").hardlink_to(tmp_path / "out")
    os.mkfifo(tmp_path / "pipe")
    command = ["bash", "-o", "pipefail", "-c", f'"$0" correct /dev/null {arguments}', MINJOIN]
    result = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=20)
    assert result.returncode == 2 and "two outputs" in result.stderr


def test_distinct_pipes_and_null_device_are_not_collisions():
    result = run_minjoin("correct", "-o", os.devnull, "--report", os.devnull, "--stats", "/dev/stdout", SAMPLE_READS)
    assert result.stdout.startswith(b"{")
    assert '"version"' in run_minjoin("overlap", "--stats", "/dev/stderr", SAMPLE_READS).log


@skip_if_sanitized
def test_default_memory_limit_is_enforced(tmp_path):
    """The pileup of a concatemer exceeds the plan. The default limit is 80% of the Slurm allocation."""
    rng = random.Random(1)
    unit = generate_sequence(rng, 1000)
    reads = {f"r{i}": add_substitutions(rng, unit, 0.012) for i in range(200)}
    reads["concatemer"] = add_substitutions(rng, unit * 400, 0.012)
    result = run_minjoin("overlap", "--phase", "-t1", "-o", tmp_path / "out.paf", "-", stdin=format_fasta(reads),
                         env={"SLURM_MEM_PER_NODE": "60"}, status=1)
    assert_message(result.log, "out of memory", r"\d+ bytes", "--memory 48M", r"--memory \d{2,}M$")
    assert not list(tmp_path.iterdir())
