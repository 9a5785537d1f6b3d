"""Snakemake wrapper for `minjoin correct`; meta.yaml describes its inputs and parameters."""

__license__ = "MIT"

import shlex
from typing import Any

from snakemake.shell import shell

snakemake: Any  # defined by the preamble that Snakemake prepends to this file


def build_command(job: Any) -> list[str]:
    output = str(job.output.get("reads", job.output[0]))
    arguments = ["minjoin", "correct", "--threads", str(job.threads), "--output", output]
    if output.removesuffix(".gz").endswith((".fq", ".fastq")):
        arguments += ["--fastq"]
    for name in ("report", "stats"):
        if job.output.get(name):
            arguments += [f"--{name}", job.output.get(name)]
    if job.params.get("shard"):
        arguments += ["--shard", job.params.shard]
    if isinstance(job.resources.get("mem_mb"), int):
        # A fifth of mem_mb is reserved for Snakemake, which runs in the same job.
        arguments += ["--memory", f"{job.resources.mem_mb * 4 // 5}M"]
    if job.resources.get("tmpdir"):
        arguments += ["--tmpdir", job.resources.tmpdir]
    reads = job.input.get("reads", job.input)
    operands = [reads] if isinstance(reads, str) else reads
    return [*arguments, *shlex.split(job.params.get("extra", "")), "--", *map(str, operands)]


command = shlex.join(build_command(snakemake))  # noqa: F821
log_redirection = f"2> {shlex.quote(snakemake.log[0])}" if snakemake.log else ""  # noqa: F821
shell("{command} {log_redirection}")
