"""Helpers of the end-to-end tests: run minjoin, simulate reads, and validate PAF records."""
import functools
import itertools
import json
import os
import random
import re
import shutil
import subprocess
from collections import namedtuple
from pathlib import Path

import edlib
import pytest

PROJECT_ROOT = Path(__file__).resolve().parents[2]
MINJOIN = os.environ.get("MINJOIN", str(PROJECT_ROOT / "build/minjoin"))
SAMPLE_READS = PROJECT_ROOT / "test-data/reads.fq"
TIMEOUT_SECONDS = 300
skip_if_sanitized = pytest.mark.skipif("MINJOIN_SANITIZED" in os.environ, reason="sanitizers add memory and time")

# Each bound in the tests is the ground truth, a reference program's result on the same input, a documented guarantee,
# a derivation, or this fraction of the ground truth. The remaining 1% allows for pairs in which every seed contains an
# error. If a test is marginal, change its input, not the bound.
MIN_RECALL = 0.99
MIN_ALLELE_RETENTION = 0.9  # docs/correct.md calls a variant preserved if this fraction of its carriers retains it
JUNCTION_TOLERANCE = 50  # an overlap ends at its last exact match before a junction; about two seeds

# Message text is not part of the interface. Tests match the values in a message and a keyword for its cause.
TRUNCATED = "(?:truncat|ends early)"

PafRecord = namedtuple("PafRecord", "query qlen qstart qend strand target tlen tstart tend matches columns mapq tags")


def skip_missing_dependency(name):
    """Skip the current test, or fail it if MINJOIN_TEST_ALL is set."""
    (pytest.fail if os.environ.get("MINJOIN_TEST_ALL") else pytest.skip)(f"{name} is not installed")


def run_tool(*command, stdin=None, **options):
    """Run an external program, assert that it succeeds, and return its standard output."""
    if not shutil.which(command[0]):
        skip_missing_dependency(command[0])
    result = subprocess.run(list(map(str, command)), input=stdin, capture_output=True, timeout=TIMEOUT_SECONDS,
                            **options)
    assert result.returncode == 0, result.stderr.decode(errors="replace")
    return result.stdout


def get_package_file(package, path, tmp_path_factory):
    """Return `path` of the Debian `package`. Container images omit /usr/share/doc, so extract it if necessary."""
    if Path(path).exists():
        return Path(path)
    directory = tmp_path_factory.mktemp(package)
    try:
        run_tool("apt-get", "-o", "APT::Sandbox::User=root", "download", package, cwd=directory)
    except AssertionError:
        skip_missing_dependency(f"the package {package}")
    run_tool("dpkg-deb", "-x", next(directory.glob("*.deb")), directory)
    return directory / Path(path).relative_to("/")


def run_minjoin(*arguments, stdin=b"", status=0, env=None, **options):
    """Run minjoin and assert its exit `status` (None accepts any). The result's `log` is the decoded stderr."""
    result = subprocess.run([MINJOIN, *map(str, arguments)], input=stdin, capture_output=True, timeout=TIMEOUT_SECONDS,
                            env=os.environ | (env or {}), **options)
    result.log = result.stderr.decode(errors="replace")
    assert status in (None, result.returncode), result.log
    return result


def run_overlap(*arguments, **options):
    return run_minjoin("overlap", *arguments, **options).stdout


def read_json(path):
    return json.loads(path.read_text())


def has_message(log, *patterns):
    """True if one line of `log` matches all `patterns`, in any order and ignoring case."""
    return any(all(re.search(pattern, line, re.I) for pattern in patterns) for line in log.splitlines())


def assert_message(log, *patterns):
    assert has_message(log, *patterns), f"no line matches {patterns}:\n{log}"


def score_versus_minimap2(reads_path, truth_path, minimap2_flags, directory):
    """Write minjoin.paf and minimap2.paf to `directory`; return the scores of both, in that order."""
    paths = directory / "minjoin.paf", directory / "minimap2.paf"
    run_overlap("-o", paths[0], reads_path)
    run_tool("minimap2", *minimap2_flags.split(), "-o", paths[1], reads_path, reads_path)
    report = json.loads(run_minjoin("compare", "--json", "--truth", truth_path, *paths).stdout)
    return report["a"], report["b"]


def find_regressions(scores, baseline_scores, *keys):
    """Map each of `keys` whose score is below the baseline to both values."""
    return {key: (scores[key], baseline_scores[key]) for key in keys if scores[key] < baseline_scores[key]}


def measure_peak_megabytes(*arguments):
    """Return minjoin's peak RSS. Uses GNU time, because a direct child would inherit the peak RSS of pytest."""
    script = '/usr/bin/time -f %M "$@" 2>&1 >/dev/null'
    return int(run_tool("sh", "-c", script, "-", MINJOIN, *arguments, "--quiet")) / 1024


def parse_paf(paf):
    rows = [line.split("\t") for line in paf.decode().splitlines()]
    return [PafRecord(*(field if i in (0, 4, 5) else int(field) for i, field in enumerate(row[:12])),
                      {tag[:2]: tag[5:] for tag in row[12:]}) for row in rows]


def find_overlaps(reads, *options):
    """Return the validated overlaps among `reads`, of which there must be at least one."""
    records = parse_paf(run_overlap(*options, "-", stdin=format_fasta(reads)))
    check_records(records, reads)
    return records


def assert_no_overlaps(reads, *options):
    assert reads and run_overlap(*options, "-", stdin=format_fasta(reads)) == b""


def get_pairs(records):
    return {frozenset((record.query, record.target)) for record in records}


def compute_recall(expected_pairs, records):
    assert expected_pairs
    return len(expected_pairs & get_pairs(records)) / len(expected_pairs)


@functools.cache
def simulate_background():
    genome = generate_sequence(random.Random(99), 1_000_000)
    return format_fasta(simulate_reads(99, genome, 1500, 10_000, 0.002, "background")[0])


def find_overlaps_with_background(reads):
    """Like find_overlaps, but add 15 Mb of accurate reads of another genome, and omit the overlaps among those.

    An input of a few megabases has a seed sample rate of 1, so it cannot detect overlaps that sampling loses.
    """
    paf = run_overlap("-", stdin=format_fasta(reads) + simulate_background())
    records = parse_paf(re.sub(rb"background.*\tbackground.*\n", b"", paf))
    check_records(records, reads)
    return records


def generate_sequence(rng, length, alphabet="ACGT"):
    return "".join(rng.choices(alphabet, k=length))


def reverse_complement(sequence):
    return sequence.translate(str.maketrans("ACGT", "TGCA"))[::-1]


def add_errors(rng, sequence, rate):
    """Apply `rate` replacements, deletions and insertions per base. A replacement may equal the original base."""
    segments, start = [], 0
    while (position := start + int(rng.expovariate(rate))) < len(sequence):
        deleted_length, inserted_length = rng.choice([(1, 1), (1, 0), (0, 1)])
        segments += [sequence[start:position], generate_sequence(rng, inserted_length)]
        start = position + deleted_length
    return "".join(segments) + sequence[start:]


def add_substitutions(rng, sequence, rate):
    """Substitute the fraction `rate` of the bases, as in another strain or haplotype."""
    return "".join(rng.choice("ACGT".replace(base, "")) if rng.random() < rate else base for base in sequence)


def simulate_reads(seed, genome, count, length, error_rate, prefix="r"):
    """Sample both strands of `genome`. Return two dicts by read name: the sequences and their genome intervals."""
    rng, reads, spans = random.Random(seed), {}, {}
    for _ in range(count):
        name, start = f"{prefix}{rng.getrandbits(40):010x}", rng.randrange(len(genome) - length + 1)
        read = add_errors(rng, genome[start : start + length], error_rate)
        reads[name], spans[name] = rng.choice([read, reverse_complement(read)]), (start, start + length)
    return reads, spans


def find_true_pairs(spans, min_overlap):
    """Return the pairs of names whose `spans` share at least `min_overlap` bases. There must be at least one."""
    sorted_spans, pairs = sorted(spans.items(), key=lambda item: item[1]), set()
    for i, (name, (_, end)) in enumerate(sorted_spans):
        for other_name, (other_start, other_end) in sorted_spans[i + 1 :]:
            if other_start > end - min_overlap:
                break
            if other_end - other_start >= min_overlap:
                pairs.add(frozenset((name, other_name)))
    assert pairs
    return pairs


def find_cross_pairs(spans, other_spans, min_overlap):
    """Return the true pairs with one read in `spans` and one in `other_spans`."""
    return {pair for pair in find_true_pairs(spans | other_spans, min_overlap) if len(pair & other_spans.keys()) == 1}


def get_all_pairs(reads):
    return set(map(frozenset, itertools.combinations(reads, 2)))


def find_paralog_pairs(spans, copy_starts, repeat_length, min_overlap):
    """Return the pairs with disjoint `spans` that share `min_overlap` bases of the repeat at `copy_starts`."""
    repeat_spans = {(name, offset): (max(start - offset, 0), min(end - offset, repeat_length))
                    for offset in copy_starts for name, (start, end) in spans.items()
                    if start < offset + repeat_length and end > offset}
    similar_pairs = {frozenset((a, b)) for (a, _), (b, _) in find_true_pairs(repeat_spans, min_overlap) if a != b}
    return similar_pairs - find_true_pairs(spans, 1)


def wrap_text(text, width):
    return "\n".join(text[start : start + width] for start in range(0, len(text), width)) if width else text


def format_fasta(reads, width=0):
    return "".join(f">{name}\n{wrap_text(read, width)}\n" for name, read in reads.items()).encode()


def format_fastq(reads, width=0, quality="5"):
    return "".join(f"@{name}\n{wrap_text(read, width)}\n+\n{wrap_text(quality * len(read), width)}\n"
                   for name, read in reads.items()).encode()


def parse_fasta(data):
    records = (record.split("\n", 1) for record in data.decode().split(">")[1:])
    return {header.split()[0]: sequence.replace("\n", "") for header, sequence in records}


def verify_cigar(cigar, query, target):
    """Assert that `cigar` consumes `query` and `target` exactly; return its edit count and column count."""
    i = j = edit_count = column_count = 0
    for digits, op in re.findall(r"(\d+)([MIDX=])", cigar):
        length = int(digits)
        op_edits = length if op in "ID" else sum(a != b for a, b in zip(query[i : i + length], target[j : j + length]))
        assert op not in "=X" or op_edits == (length if op == "X" else 0)
        i, j = i + length * (op != "D"), j + length * (op != "I")
        edit_count, column_count = edit_count + op_edits, column_count + length
    assert (i, j) == (len(query), len(target))
    return edit_count, column_count


def check_records(records, reads, sample_size=150):
    """Validate up to `sample_size` of the non-empty `records` against `reads`. edlib gives the lower bound for NM."""
    assert records
    for record in records[:: len(records) // sample_size + 1]:
        assert (record.qlen, record.tlen, record.mapq) == (len(reads[record.query]), len(reads[record.target]), 0)
        assert 0 <= record.qstart < record.qend <= record.qlen and 0 <= record.tstart < record.tend <= record.tlen
        query = reads[record.query][record.qstart : record.qend].replace("N", "?")
        query = query if record.strand == "+" else reverse_complement(query)
        target = reads[record.target][record.tstart : record.tend]
        edit_count, max_length = int(record.tags["NM"]), max(len(query), len(target))
        assert edit_count >= edlib.align(query, target)["editDistance"]
        assert float(record.tags["dv"]) == pytest.approx(edit_count / max_length, abs=6e-5)  # dv has four decimals
        expected = verify_cigar(record.tags["cg"], query, target) if "cg" in record.tags else (edit_count, max_length)
        assert (edit_count, record.columns) == expected
        assert record.matches == record.columns - edit_count
