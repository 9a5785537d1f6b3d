"""Helpers of the report scripts: building, timing, tables and plots."""
import json
import os
import statistics
import subprocess
import time
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
from cycler import cycler

BENCH_DIRECTORY = Path(__file__).resolve().parents[1]
PROJECT_ROOT = BENCH_DIRECTORY.parent
MINJOIN = PROJECT_ROOT / "build/minjoin"
RESULTS_DIRECTORY = PROJECT_ROOT / "build/bench"
OUTPUT_PATH = RESULTS_DIRECTORY / "output"
COLOURS = ["#0072b2", "#e69f00", "#009e73", "#a4aeba", "#cc79a7"]


@dataclass(frozen=True)
class ResourceUsage:
    seconds: float
    megabytes: int


def build_programs(*programs: str) -> None:
    """Build minjoin and the additional make targets `programs`, and set the plot style."""
    subprocess.run([PROJECT_ROOT / "scripts/install-packages", "bench"], check=True)
    subprocess.run([PROJECT_ROOT / "scripts/build"], check=True)
    subprocess.run(["make", "--silent", "-C", PROJECT_ROOT / "build", "minjoin", *programs], check=True)
    RESULTS_DIRECTORY.mkdir(exist_ok=True)
    plt.switch_backend("svg")
    plt.rcParams.update({"svg.fonttype": "none", "axes.spines.top": False, "axes.spines.right": False,
                         "axes.prop_cycle": cycler(color=COLOURS), "legend.frameon": False, "font.size": 9})


def get_dataset(name: str) -> Path:
    return Path(subprocess.check_output([BENCH_DIRECTORY / "sets/datasets", name], text=True).strip())


def write_reads(directory: Path, mappings: Iterable[list[str]], reads: Path) -> Path:
    """Write to `reads` the reads of the set in `directory` that `mappings` (rows of truth.paf) name."""
    subprocess.run(["seqkit", "grep", "--quiet", "-w0", "-f", "-", "-o", reads, directory / "reads.fq"],
                   input="\n".join(mapping[0] for mapping in mappings), text=True, check=True)
    return reads


def preload_file(path: Path) -> Path:
    """Load `path` into the page cache, so that timings exclude disk reads."""
    subprocess.run(["cat", path], stdout=subprocess.DEVNULL, check=True)
    return path


def measure_command(*command: object, run_count: int = 1, simd: str = "") -> ResourceUsage:
    """Return the median wall time of `run_count` runs and the last peak RSS. Standard output goes to OUTPUT_PATH."""
    seconds, peak_path = [], RESULTS_DIRECTORY / "peak"
    for _ in range(run_count):
        with open(OUTPUT_PATH, "wb") as output_file:
            start = time.monotonic()
            subprocess.run(["time", "-f", "%M", "-o", str(peak_path), *map(str, command)], stdout=output_file,
                           stderr=subprocess.DEVNULL, env=os.environ | {"MINJOIN_SIMD": simd}, check=True)
            seconds.append(time.monotonic() - start)
    return ResourceUsage(statistics.median(seconds), int(peak_path.read_text()) // 1024)


def run_benchmark(name: str, *options: str) -> Any:
    return json.loads(
        subprocess.check_output([BENCH_DIRECTORY / "timing/benchmark", "--json", *options, MINJOIN, name])
    )


def score_output(directory: Path, *options: str | Path) -> dict[str, Any]:
    """Return the scores of `minjoin compare` for OUTPUT_PATH, against truth.paf in `directory`."""
    report = subprocess.check_output(
        [MINJOIN, "compare", "--json", "--truth", directory / "truth.paf", *options, OUTPUT_PATH]
    )
    metrics = json.loads(report)["a"]
    return {key: round(value, 2) if isinstance(value, float) else value for key, value in metrics.items()}


def format_table(header: Iterable[object], rows: Iterable[Iterable[object]]) -> str:
    names = list(header)
    lines: list[Iterable[object]] = [names, ["---"] * len(names), *rows]
    return "".join("| " + " | ".join(map(str, line)) + " |\n" for line in lines) + "\n"


def save_figure(figure: Any, name: str) -> None:
    figure.tight_layout()
    figure.savefig(RESULTS_DIRECTORY / name, metadata={"Date": None})
