"""The driver of `minjoin assemble`. This module finds the samples, and runs their stages."""
import json
import os
import shlex
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict, replace
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

from .report import format_report, format_summary
from .runtime import RunError, SampleError, Settings, UsageError, escape_controls, require_program
from .stages import Record, finish_sample, load_reference, overlap_sample, prepare_sample

RECORD_NAME = "sample.json"
RESULT_NAMES = ("assembly.fa", "assembly.gfa", "assembly.tsv", "corrected.fa", "differences.tsv", "draft.fa",
                "draft.gfa", "overlaps.paf.gz", "route.txt", "sites.tsv", "unassembled.fa")
REPORT_NAMES = "summary.tsv", "report.html"


class Sample(NamedTuple):
    name: str
    reads: list[str]


def list_read_files(settings: Settings, directory: Path) -> list[str]:
    return os.fsdecode(settings.run_minjoin("assemble-pool", "--list", directory).encode("latin-1")).split("\0")[:-1]


def is_output(settings: Settings, directory: Path) -> bool:
    """True for the results of this run or of an earlier one, whose FASTA files are not reads."""
    return any(os.path.exists(directory / name) for name in (RECORD_NAME, REPORT_NAMES[0])) \
        or (bool(settings.output) and directory.resolve() == Path(settings.output).resolve())


def find_samples(settings: Settings, operands: list[str]) -> tuple[list[Sample], bool]:
    """Return the samples, and whether they come from subdirectories. Subdirectories with one name are one sample."""
    samples: dict[str, list[str]] = {}
    pooled: list[str] = []
    for operand in operands:
        path = Path(operand).absolute()
        if operand == "-" or not path.is_dir():
            if operand != "-":
                path.stat()
            pooled.append(operand if operand == "-" else str(path))
            continue
        subdirectories = {item: list_read_files(settings, item) for item in sorted(path.iterdir())
                          if item.is_dir() and not item.name.startswith(".") and not is_output(settings, item)}
        pooled += (files := list_read_files(settings, path))
        if any(subdirectories.values()):
            for item, item_files in subdirectories.items():
                samples.setdefault(item.name, []).extend(item_files or [str(item)])
        elif not files:
            raise RunError(f"{operand}: no FASTA, FASTQ or BAM file is in this directory or in its subdirectories")
    is_multi_sample = bool(samples)
    if pooled:
        samples.setdefault(os.path.basename(os.path.abspath(operands[0])), []).extend(pooled)
    # A directory without read files is an error only if the sample has no other reads.
    return [Sample(name, [path for path in paths if not os.path.isdir(path)] or paths)
            for name, paths in samples.items()], is_multi_sample


def replace_file(path: Path, text: str) -> None:
    temporary = path.with_name(f".{path.name}.part")
    temporary.write_text(text, encoding="utf-8")
    temporary.replace(path)


def read_record(directory: Path) -> Record:
    return dict(json.loads((directory / RECORD_NAME).read_text()))


@contextmanager
def capture_failure(settings: Settings, record: Record, directory: Path, name: str) -> Iterator[None]:
    """Store a SampleError in `record`, and then write `record` to `directory`."""
    directory.mkdir(parents=True, exist_ok=True)
    try:
        yield
    except SampleError as error:
        record.pop("contigs", None)
        record["reason"] = escape_controls(str(error))
        settings.log(f"sample {name} failed: {error}", is_error=True)
    replace_file(directory / RECORD_NAME, json.dumps(record))


def publish_sample(settings: Settings, prepared: Path, shards: list[Path], record: Record, directory: Path) -> None:
    """Run the last stage. The result files in `directory` are replaced only if it succeeds."""
    with TemporaryDirectory(prefix="minjoin-", dir=settings.tmpdir) as scratch:
        output = Path(scratch) / "results"
        output.mkdir()
        finish_sample(settings, prepared, shards, record, output, Path(scratch))
        (directory / RECORD_NAME).unlink(missing_ok=True)
        record["files"] = [name for name in RESULT_NAMES if (output / name).exists()]
        for name in RESULT_NAMES:
            if name in record["files"]:
                (output / name).move(directory / f".{name}.part").replace(directory / name)
            else:
                (directory / name).unlink(missing_ok=True)


def compute_fingerprint(settings: Settings, sample: Sample) -> str | None:
    """Identify everything that the results depend on. A pipe has no fingerprint."""
    paths = [*sample.reads, *filter(None, [settings.reference])]
    if not all(path != "-" and os.path.isfile(path) for path in paths):
        return None
    options = replace(settings, executable="", output="", threads="", memory="", tmpdir="", is_quiet=False)
    return json.dumps([asdict(options), [(path, os.stat(path).st_size, os.stat(path).st_mtime_ns) for path in paths]])


def assemble_sample(settings: Settings, sample: Sample, directory: Path) -> Record:
    fingerprint = compute_fingerprint(settings, sample)
    if fingerprint is not None and (directory / RECORD_NAME).exists():
        record = read_record(directory)
        if record.get("fingerprint") == fingerprint and "files" in record \
                and all((directory / name).exists() for name in record["files"]):
            settings.log("skipping the sample, since its results are up to date")
            return record
    record = {"fingerprint": fingerprint}
    with capture_failure(settings, record, directory, sample.name), \
            TemporaryDirectory(prefix="minjoin-", dir=settings.tmpdir) as temporary:
        prepared = Path(temporary)
        try:
            prepare_sample(settings, sample.reads, prepared, record)
            overlap_sample(settings, prepared, record, prepared / "overlaps.paf.gz")
            publish_sample(settings, prepared, [prepared / "overlaps.paf.gz"], record, directory)
        except RunError as error:  # such as the OOM killer; the next sample may be smaller
            raise SampleError(error) from error
    return record


def write_reports(settings: Settings, records: dict[str, Record]) -> None:
    Path(settings.output).mkdir(parents=True, exist_ok=True)
    for name, text in zip(REPORT_NAMES, (format_summary(records), format_report(records, settings.version))):
        replace_file(Path(settings.output) / name, text)


def assign_directories(settings: Settings, samples: list[Sample], is_multi_sample: bool,
                       operands: list[str]) -> list[Path]:
    """Return the output directory of each sample. Raise UsageError if an output would replace an input."""
    directories = [Path(settings.output, sample.name if is_multi_sample else "") for sample in samples]
    inputs = {Path(path).resolve() for sample in samples for path in sample.reads}
    inputs |= {Path(path).resolve().parent for sample in samples for path in sample.reads if is_multi_sample}
    inputs |= {Path(path).resolve() for path in [*operands, *filter(None, [settings.reference])]}
    for sample, directory in zip(samples, directories):
        if is_multi_sample and sample.name in REPORT_NAMES:
            raise UsageError(f"the sample {sample.name} has the name of an output file")
        for path in [directory, *(directory / name for name in (*RESULT_NAMES, RECORD_NAME))]:
            if path.resolve() in inputs:
                raise UsageError(f"the output {path} is an input; select another directory with -o")
    return directories


def assemble_run(settings: Settings, operands: list[str]) -> int:
    require_program("miniasm")
    if settings.route == "polish":
        require_program("racon")
    samples, is_multi_sample = find_samples(settings, operands)
    directories = assign_directories(settings, samples, is_multi_sample, operands)
    if settings.reference:
        with TemporaryDirectory(prefix="minjoin-", dir=settings.tmpdir) as scratch:
            load_reference(settings, Path(scratch))
    records = {}
    for number, (sample, directory) in enumerate(zip(samples, directories), 1):
        settings.log(f"sample {number} of {len(samples)}: {sample.name}")
        records[sample.name] = assemble_sample(settings, sample, directory)
    write_reports(settings, records)
    failure_count = sum("reason" in record for record in records.values())
    settings.log(f"{len(records) - failure_count} of {len(records)} samples were assembled; see "
                 f"{Path(settings.output, 'report.html')}")
    return int(failure_count > 0)


def run_stage(settings: Settings, operands: list[str]) -> int:
    """A failed sample is a result of a stage, so that a workflow continues with the others. Only `check` fails."""
    output, paths = Path(settings.output).absolute(), [Path(os.path.abspath(operand)) for operand in operands]
    match settings.stage:
        case "list":
            samples, is_multi_sample = find_samples(settings, operands)
            if settings.output:
                assign_directories(settings, samples, is_multi_sample, operands)
            print(json.dumps({"multi_sample": is_multi_sample, "samples": [item._asdict() for item in samples]}))
        case "prepare":
            require_program("miniasm")
            with capture_failure(settings, record := dict[str, object](), output, operands[0]):
                prepare_sample(settings, operands, output, record)
        case "overlap":
            if "reason" in (record := read_record(paths[0])):
                output.write_bytes(b"")
            else:
                overlap_sample(settings, paths[0], record, output)
        case "finish":
            with capture_failure(settings, record := read_record(paths[0]), output, output.name):
                if "reason" not in record:
                    publish_sample(settings, paths[0], paths[1:], record, output)
        case "report":
            write_reports(settings, {settings.sample_name or path.name: read_record(path) for path in paths})
        case _:
            reasons = {path.name: record["reason"] for path in paths if "reason" in (record := read_record(path))}
            for name, reason in reasons.items():
                settings.log(f"sample {name} failed: {reason}", is_error=True)
            return int(bool(reasons))
    return 0


def parse_settings(words: list[str]) -> Settings:
    """Parse the words NAME=VALUE that cmd_assemble.c passes."""
    values = dict(word.split("=", 1) for word in words)
    texts = values.pop("minjoin_options"), values.pop("miniasm_options")
    values["executable"] = os.path.realpath(values["executable"])  # the link's name would select minimap2 mode
    is_phased, is_quiet = (bool(values.pop(name)) for name in ("is_phased", "is_quiet"))
    try:
        minjoin_options, miniasm_options = map(shlex.split, texts)
    except ValueError as error:
        raise UsageError(f"--minjoin-options or --miniasm-options: {error}") from error
    return Settings(minjoin_options=minjoin_options, miniasm_options=miniasm_options, is_phased=is_phased,
                    is_quiet=is_quiet, **values)


def main(arguments: list[str]) -> int:
    # SystemExit unwinds the stack, which kills the child process and removes the temporary directories.
    for number in (signal.SIGHUP, signal.SIGINT, signal.SIGTERM):
        if signal.getsignal(number) != signal.SIG_IGN:
            signal.signal(number, lambda number, _: sys.exit(128 + number))
    separator = arguments.index("--")
    try:
        settings, operands = parse_settings(arguments[:separator]), arguments[separator + 1 :]
        return run_stage(settings, operands) if settings.stage else assemble_run(settings, operands)
    except (OSError, RunError, SampleError, UsageError) as error:
        message = f"{error.filename}: {error.strerror}" if isinstance(error, OSError) and error.filename else str(error)
        print("minjoin:", escape_controls(message), file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
