"""--phase on a simulated diploid and on haploid reads."""
import json
import random
import re
import sys
from types import SimpleNamespace

import pytest

from support import (MIN_RECALL, PROJECT_ROOT, add_errors, add_substitutions, assert_message, compute_recall,
                     format_fasta, generate_sequence, get_pairs, parse_paf, read_json, reverse_complement, run_minjoin,
                     run_overlap, run_tool, simulate_reads)

# hifiasm 0.25 keeps 99.9% of the same-haplotype overlaps of the benchmark set hifi-diploid.
MIN_CIS_RETENTION = 0.999


@pytest.fixture(scope="module")
def diploid(tmp_path_factory):
    rng = random.Random(1)
    genome = generate_sequence(rng, 60_000)
    path = tmp_path_factory.mktemp("diploid") / "reads.fa"
    haplotype = add_substitutions(rng, genome, 0.002)
    first, second = (simulate_reads(seed, source, 130, 9000, 0.01, prefix=prefix)
                     for seed, source, prefix in ((2, genome, "a"), (3, haplotype, "b")))
    reads, spans = first[0] | second[0], first[1] | second[1]
    path.write_bytes(format_fasta(reads))
    (path.parent / "haplotypes.tsv").write_text("".join(f"{name}\t{name[0]}\n" for name in list(reads)[5:]))
    (path.parent / "truth.paf").write_text("".join(
        f"{name}\t{len(reads[name])}\t0\t{len(reads[name])}\t+\tg\t60000\t{start}\t{end}\n"
        for name, (start, end) in spans.items()))
    het_sites = [i for i, (a, b) in enumerate(zip(genome, haplotype)) if a != b]
    return SimpleNamespace(path=path, spans=spans, het_sites=het_sites, heterozygosity=len(het_sites) / len(genome))


def test_phase_keeps_cis_and_removes_trans_overlaps(diploid, tmp_path):
    def count_het_sites(pair):
        starts, ends = zip(*(diploid.spans[name] for name in pair))
        return sum(max(starts) <= site < min(ends) for site in diploid.het_sites)

    unphased = get_pairs(parse_paf(run_overlap(diploid.path)))
    phased = parse_paf(run_overlap("--phase", "--stats", tmp_path / "stats", diploid.path))
    cis_pairs = {pair for pair in unphased if len({name[0] for name in pair}) == 1}
    assert compute_recall(cis_pairs, phased) >= MIN_CIS_RETENTION
    # Two sites confirm each other (docs/phase.md); a third allows for a sequencing error at one of them.
    trans_pairs = {pair for pair in unphased - cis_pairs if count_het_sites(pair) >= 3}
    assert compute_recall(trans_pairs, phased) <= 1 - MIN_RECALL
    # The estimate may differ by the sampling error of the site count.
    estimate = read_json(tmp_path / "stats")["phase"]["informative_share"]
    assert estimate == pytest.approx(diploid.heterozygosity, rel=len(diploid.het_sites) ** -0.5)


@pytest.mark.parametrize("options", [[], ["-c", "--dual"], ["--proper", "--max-overlaps", "20"], ["--for", "dorado"]])
def test_phase_only_tags_and_removes_records(diploid, options):
    tagged = run_overlap("--phase=tag", *options, diploid.path)
    assert re.sub(rb"\tph:A:[SDU]\tis:i:\d+\tid:i:\d+", b"", tagged) == run_overlap(*options, diploid.path) != tagged
    assert run_overlap("--phase", *options, diploid.path).splitlines() == [
        row for row in tagged.splitlines() if b"ph:A:D" not in row
    ]


def test_phase_is_independent_of_threads_shards_memory_and_simd(diploid):
    expected = run_overlap("--phase", "-t1", diploid.path)
    assert (
        b"".join(run_overlap("--phase", "-t7", "--shard", f"{i}/3", diploid.path) for i in (1, 2, 3)) == expected != b""
    )
    assert run_overlap("--phase", "--memory", "48M", diploid.path, env={"MINJOIN_SIMD": "portable"}) == expected


def test_compare_haplotypes_agrees_with_reference_script(diploid, tmp_path):
    directory, paf = diploid.path.parent, tmp_path / "phased.paf"
    run_overlap("--phase", "-o", paf, diploid.path)
    command = ["compare", "--json", "--truth", directory / "truth.paf", "--haplotypes", "-", paf]
    table = b"#readname\thaplotype\r\nunknown_read\tH1\n\n" + (directory / "haplotypes.tsv").read_bytes()
    actual = json.loads(run_minjoin(*command, stdin=table).stdout)["a"]
    expected = json.loads(
        run_tool(sys.executable, "-B", PROJECT_ROOT / "tests/cli/reference/score_phase.py", directory, paf)
    )
    assert expected and {key: actual[key] for key in expected} == pytest.approx(expected, abs=0.006)  # two decimals
    assert "line 1:" in run_minjoin(*command, stdin=b"a,1\n", status=1).log
    assert_message(run_minjoin(*command, stdin=b"a\t1\n", status=1).log, r"\b(no|none)\b", "read")


def test_phase_keeps_haploid_overlaps(small_set):
    assert run_overlap("--phase", small_set.path).count(b"\n") >= MIN_CIS_RETENTION * small_set.paf.count(b"\n")


def test_phase_keeps_overlaps_of_noisy_reads_and_warns(lambda_set):
    result = run_minjoin("overlap", "--phase", lambda_set.path)
    assert_message(result.log, "warning", "phas")
    assert result.stdout.count(b"\n") == run_overlap(lambda_set.path).count(b"\n") > 0


@pytest.mark.parametrize("miscall_fraction", [0.4, 0.7, 1])
def test_strand_specific_miscall_is_not_phased(miscall_fraction):
    rng, reads = random.Random(4), {}
    genome = generate_sequence(rng, 20_000)
    for i in range(200):
        molecule = rng.choice([str, reverse_complement])(genome[rng.randrange(12_000) :][:8000])
        called = re.sub("GATCA", lambda match: "GGTCA" if rng.random() < miscall_fraction else match[0], molecule)
        reads[f"r{i}"] = add_errors(rng, called, 0.015)
    unphased, phased = (
        run_overlap(*options, "-", stdin=format_fasta(reads)).count(b"\n") for options in ([], ["--phase"])
    )
    assert phased >= MIN_RECALL * unphased > 0
