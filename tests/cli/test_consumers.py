"""The recipes of docs/from-minimap2.md, on the real lambda reads."""
import gzip
import os
import re
import shutil
from pathlib import Path
from types import SimpleNamespace

import pytest

from support import (MINJOIN, MIN_RECALL, PROJECT_ROOT, format_fasta, format_fastq, parse_fasta, parse_paf, run_overlap,
                     run_tool, skip_if_sanitized)

MINJOIN_ENV = os.environ | {"PATH": f"{Path(MINJOIN).parent}:{os.environ['PATH']}"}


def run_recipe(title, read_set, directory, env=MINJOIN_ENV):
    page = (PROJECT_ROOT / "docs/from-minimap2.md").read_text()
    shutil.copy(read_set.path, directory / "reads.fq.gz")
    recipe = re.search(f"### {title}\n.*?```sh\n(.*?)```", page, re.S)[1]
    run_tool("bash", "-euo", "pipefail", "-c", recipe, cwd=directory, env=env)


def measure_identity(path, lambda_set):
    mapped = parse_paf(run_tool("minimap2", "-c", "-x", "map-ont", lambda_set.reference, path))
    records = [record for record in mapped if record.tags["tp"] == "P"]
    return sum(record.matches for record in records) / sum(record.columns for record in records)


def measure_genome_coverage(gfa, lambda_set):
    """Return the length of the longest alignment of the single contig in `gfa` to the reference."""
    [contig] = re.findall(r"^S\t\S+\t(\w+)", gfa.decode(), re.M)
    paf = run_tool("minimap2", "-c", "-x", "map-ont", lambda_set.reference, "-", stdin=format_fasta({"contig": contig}))
    return max(record.tend - record.tstart for record in parse_paf(paf))


@pytest.fixture(scope="module")
def subset(lambda_set, tmp_path_factory):
    """The first 60 reads, for recipes that are slow because they align every overlap."""
    path = tmp_path_factory.mktemp("subset") / "reads.fq.gz"
    path.write_bytes(gzip.compress(run_tool("seqkit", "head", "-n", 60, lambda_set.path), 1))
    return SimpleNamespace(path=path, reads=dict(list(lambda_set.reads.items())[:60]))


def test_miniasm_recipe_matches_minimap2_genome_coverage(lambda_set, tmp_path):
    run_recipe("miniasm", lambda_set, tmp_path)
    run_tool("minimap2", "-x", "ava-ont", "-o", tmp_path / "minimap2.paf", lambda_set.path, lambda_set.path)
    baseline_gfa = run_tool("miniasm", "-f", lambda_set.path, tmp_path / "minimap2.paf")
    coverage = measure_genome_coverage((tmp_path / "assembly.gfa").read_bytes(), lambda_set)
    assert coverage >= MIN_RECALL * measure_genome_coverage(baseline_gfa, lambda_set)


@skip_if_sanitized
def test_racon_recipe_matches_minimap2_identity(lambda_set, subset, tmp_path):
    run_recipe("racon", subset, tmp_path)
    (tmp_path / "minimap2.paf").write_bytes(
        run_tool("minimap2", "-x", "ava-ont", "--dual=yes", subset.path, subset.path)
    )
    minimap2_reads = run_tool("racon", "-t2", "-f", subset.path, tmp_path / "minimap2.paf", subset.path)
    (tmp_path / "minimap2.fa").write_bytes(minimap2_reads)
    minjoin_reads = (tmp_path / "corrected.fa").read_bytes()
    assert minjoin_reads.count(b">") >= minimap2_reads.count(b">") > 0
    baseline_names = parse_fasta(minimap2_reads).keys()
    shared_reads = {name: read for name, read in parse_fasta(minjoin_reads).items() if name in baseline_names}
    (tmp_path / "minjoin.fa").write_bytes(format_fasta(shared_reads))
    assert measure_identity(tmp_path / "minjoin.fa", lambda_set) >= measure_identity(
        tmp_path / "minimap2.fa", lambda_set
    )


def test_racon_accepts_paf_without_cigar(lambda_set, tmp_path):
    subset_path = tmp_path / "subset.fa"
    subset_path.write_bytes(format_fasta(dict(list(lambda_set.reads.items())[:25])))
    run_overlap("--dual", subset_path, "-o", tmp_path / "minjoin.paf")
    run_tool("minimap2", "-x", "ava-ont", "--dual=yes", "-o", tmp_path / "minimap2.paf", subset_path, subset_path)
    read_count, baseline_count = (run_tool("racon", "-t2", "-f", subset_path, tmp_path / name, subset_path).count(b">")
                                  for name in ("minjoin.paf", "minimap2.paf"))
    assert read_count >= baseline_count > 0


def test_bam_from_samtools_gives_same_overlaps(lambda_set, tmp_path):
    (tmp_path / "reads.fq").write_bytes(format_fastq(lambda_set.reads))
    bam = run_tool("samtools", "import", "-O", "bam", tmp_path / "reads.fq")
    assert run_overlap("-", stdin=bam) == run_overlap(lambda_set.path) != b""


def install_mock(directory, name, script):
    """Write the shell `script` to `directory`/`name`; return an environment that has it on PATH."""
    (directory / name).write_text(f"#!/bin/sh\n{script}\n")
    (directory / name).chmod(0o755)
    return MINJOIN_ENV | {"PATH": f"{directory}:{MINJOIN_ENV['PATH']}"}


DORADO_MOCK = 'while [ "$1" != --from-paf ]; do shift; done; test -p "$2" && test -f "$3" && cat "$2"'


def test_herro_recipe_passes_read_names_and_overlaps(subset, tmp_path):
    run_recipe("HERRO", subset, tmp_path, install_mock(tmp_path, "batch.py", 'cp "$1" "$3/ids" && cat >"$3/paf"'))
    assert (tmp_path / "batches/ids").read_text().split() == list(subset.reads)
    assert (tmp_path / "batches/paf").read_bytes() == run_overlap("--for", "herro", subset.path) != b""


def test_dorado_recipe_streams_through_named_pipe(subset, tmp_path):
    (tmp_path / "reads.fastq").write_bytes(format_fastq(subset.reads))
    run_recipe("dorado correct", subset, tmp_path, install_mock(tmp_path, "dorado", DORADO_MOCK))
    assert (tmp_path / "corrected.fasta").read_bytes() == run_overlap("--for", "dorado", subset.path) != b""


@pytest.mark.parametrize("dorado, has_reads", [("exit 3", True), (DORADO_MOCK, False)])
def test_dorado_recipe_fails_without_hanging(subset, tmp_path, dorado, has_reads):
    (tmp_path / "reads.fastq").write_bytes(format_fastq(subset.reads) if has_reads else b"@truncated")
    with pytest.raises(AssertionError):
        run_recipe("dorado correct", subset, tmp_path, install_mock(tmp_path, "dorado", dorado))
