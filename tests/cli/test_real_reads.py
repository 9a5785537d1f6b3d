"""Real reads from Debian packages, with minimap2 as the baseline."""
import json
import sys

import pytest

from support import (PROJECT_ROOT, find_regressions, get_package_file, parse_paf, run_overlap, run_tool,
                     score_versus_minimap2, skip_if_sanitized)


@pytest.fixture(scope="module")
def pacbio(tmp_path_factory):
    """PacBio RS II reads of E. coli."""
    archive = get_package_file(
        "wtdbg2-examples", "/usr/share/doc/wtdbg2-examples/selfSampleData.tar.gz", tmp_path_factory
    )
    directory = tmp_path_factory.mktemp("pacbio")
    run_tool("tar", "-xzf", archive, "--strip-components=1", "-C", directory)
    return directory / "pacbio_filtered.fastq", directory / "reference.fasta"


def find_true_mappings(reads, genome, flags):
    """Return minimap2's mappings with mapping quality >= 10 that cover at least 90% of the read."""
    rows = [
        row.split(b"\t") for row in run_tool("minimap2", *flags.split(), "--secondary=no", genome, reads).splitlines()
    ]
    return [
        fields for fields in rows if int(fields[11]) >= 10 and int(fields[3]) - int(fields[2]) >= 0.9 * int(fields[1])
    ]


def count_net_pairs(scores):
    """Return true positives minus false positives. Precision alone would favour a program with low recall, because
    the false positives are valid alignments between repeat copies."""
    false_count = scores["pairs"] * (1 - scores["precision"] / 100)
    return sum(group["count"] for group in scores["recalled_by_length"]) - false_count


def check_versus_minimap2(reads, mappings, preset, directory):
    (directory / "truth").write_bytes(b"".join(b"\t".join(fields[:9]) + b"\n" for fields in mappings))
    scores, minimap2_scores = score_versus_minimap2(reads, directory / "truth", f"-x {preset}", directory)
    assert find_regressions(scores, minimap2_scores, "recall", "short") == {} and count_net_pairs(
        scores
    ) >= count_net_pairs(minimap2_scores)
    assert scores["end50"] <= minimap2_scores["end50"] and scores["end95"] <= minimap2_scores["end95"]
    checked = json.loads(
        run_tool(sys.executable, "-B", PROJECT_ROOT / "bench/score/check_paf.py", reads, directory / "minjoin.paf")
    )
    assert checked["bad"] == 0 and checked["nm_close"] >= 90  # as minjoin-overlap(1) guarantees


def test_nanopore_lambda_reads_match_minimap2_quality(lambda_set, tmp_path):
    check_versus_minimap2(
        lambda_set.path, find_true_mappings(lambda_set.path, lambda_set.reference, "-cx map-ont"), "ava-ont", tmp_path
    )


@skip_if_sanitized
def test_pacbio_e_coli_reads_match_minimap2_quality(pacbio, tmp_path):
    """Uses only the reads of the first 500 kb, because minimap2 needs a minute for all reads."""
    mappings = [fields for fields in find_true_mappings(*pacbio, "-x map-pb") if int(fields[7]) < 500_000]
    run_tool(
        "seqkit",
        "grep",
        "-f",
        "-",
        "-o",
        tmp_path / "subset.fq",
        pacbio[0],
        stdin=b"\n".join(fields[0] for fields in mappings),
    )
    check_versus_minimap2(tmp_path / "subset.fq", mappings, "ava-pb", tmp_path)


@skip_if_sanitized
def test_majority_of_short_pacbio_reads_is_mapped(pacbio, tmp_path):
    reads, genome = pacbio
    (tmp_path / "short").write_bytes(run_tool("seqkit", "seq", "--max-len", "550", reads))
    truth = {
        fields[0].decode(): (int(fields[7]), int(fields[8]))
        for fields in find_true_mappings(tmp_path / "short", genome, "-cx map-pb")
    }
    mapped_names = {
        record.query
        for record in parse_paf(run_overlap("--primary", genome, reads))
        if record.query in truth and record.tstart < truth[record.query][1] and truth[record.query][0] < record.tend
    }
    assert len(mapped_names) > len(truth) / 2 > 0
