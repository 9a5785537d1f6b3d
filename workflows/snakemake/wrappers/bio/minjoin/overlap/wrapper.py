"""Snakemake wrapper for `minjoin overlap`; meta.yaml describes its inputs and parameters."""

__license__ = "MIT"

import shlex
from typing import Any

from snakemake.shell import shell

snakemake: Any  # defined by the preamble that Snakemake prepends to this file


def list_paths(files: Any) -> list[str]:
    return [str(files)] if isinstance(files, str) else [str(file) for file in files]


def build_operands(inputs: Any) -> list[str]:
    targets = list_paths(inputs.get("targets", []))
    reads = list_paths(inputs.get("reads", [] if targets else inputs))
    if not targets:
        return ["--pool", "--", *reads]
    if len(targets) != 1 or len(reads) != 1:
        raise ValueError(f"`targets` and `reads` must be one path each, not {len(targets)} and {len(reads)} paths")
    return ["--", *targets, *reads]


def build_command(job: Any) -> list[str]:
    arguments = ["minjoin", "overlap", "--threads", str(job.threads)]
    arguments += ["--output", job.output.get("paf", job.output[0])]
    if job.output.get("stats"):
        arguments += ["--stats", job.output.stats]
    if job.params.get("shard"):
        arguments += ["--shard", job.params.shard]
    if isinstance(job.resources.get("mem_mb"), int):
        # A fifth of mem_mb is reserved for Snakemake, which runs in the same job.
        arguments += ["--memory", f"{job.resources.mem_mb * 4 // 5}M"]
    if job.resources.get("tmpdir"):
        arguments += ["--tmpdir", job.resources.tmpdir]
    return arguments + shlex.split(job.params.get("extra", "")) + build_operands(job.input)


command = shlex.join(build_command(snakemake))  # noqa: F821
log_redirection = f"2> {shlex.quote(snakemake.log[0])}" if snakemake.log else ""  # noqa: F821
shell("{command} {log_redirection}")
