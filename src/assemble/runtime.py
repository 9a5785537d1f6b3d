"""The settings of a run, its log, and the execution of external programs."""
import re
import shutil
import signal
import subprocess
import sys
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

RESOURCE_ERROR_PATTERN = re.compile(r"--memory|out of memory|cannot (write|create|allocate)|bad_alloc", re.IGNORECASE)


class SampleError(Exception):
    """The sample cannot be assembled. The other samples are unaffected."""


class RunError(Exception):
    """A failure that is not a property of a sample, so that a retry may succeed."""


class UsageError(Exception):
    """The command line is invalid."""


@dataclass(frozen=True)
class Settings:
    """The command line, as validated and completed by cmd_assemble.c. An absent option is an empty string."""

    executable: str
    version: str
    stage: str
    output: str
    threads: str
    memory: str
    tmpdir: str
    shard: str
    route: str
    reference: str
    sample_name: str
    minjoin_options: list[str]
    miniasm_options: list[str]
    is_phased: bool
    is_quiet: bool

    def log(self, message: str, is_error: bool = False) -> None:
        if is_error or not self.is_quiet:
            with suppress(OSError):  # as in the other commands, a closed standard error only loses the log
                print("minjoin:", escape_controls(message), file=sys.stderr, flush=True)

    def run_minjoin(self, command: str, *arguments: str | int | Path) -> str:
        resources = ["--threads", self.threads, "--memory", self.memory, "--tmpdir", self.tmpdir]
        return run_program(self.executable, command, "--quiet", *resources, *arguments)


def escape_controls(text: str) -> str:
    """Replace tabs, newlines and other unprintable characters, so that `text` is one field of one line."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text)


def require_program(name: str) -> None:
    if shutil.which(name) is None:
        raise RunError(f"{name} is not on the PATH; install it, for example with `apt-get install {name}`")


def run_program(program: str, *arguments: str | int | Path) -> str:
    """Return the standard output. Descriptors are inherited, since an operand may be /dev/fd/N."""
    result = subprocess.run([program, *map(str, arguments)], capture_output=True, close_fds=False)
    if result.returncode == 0:
        return result.stdout.decode("latin-1")
    name, lines = Path(program).name, result.stderr.decode(errors="replace").strip().split("\n")
    if -result.returncode in (signal.SIGKILL, signal.SIGTERM, signal.SIGINT, signal.SIGXCPU):
        raise RunError(f"{name} was terminated by {signal.Signals(-result.returncode).name}")
    if result.returncode == 2 and lines[0].startswith("minjoin: "):
        raise UsageError(f"--minjoin-options: {lines[0].removeprefix('minjoin: ')}")
    message = lines[-1].removeprefix("minjoin: ")
    if message == lines[-1]:
        message = f"{name} failed with exit status {result.returncode}: {message}"
    raise (RunError if RESOURCE_ERROR_PATTERN.search(message) else SampleError)(message)
