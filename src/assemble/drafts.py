"""Candidate contigs from the overlaps of one round: circles that two reads span, miniasm's unitigs, single reads."""
import gzip
import itertools
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .runtime import Settings
from .sequences import Alignment, Contig, ReadFile, align_files, find_gaps, group_clusters, write_fasta

# Two reads can be the two strands or two fragments of one artifact, so a feature needs a third.
MIN_SUPPORT = 3
# 16-mers are unique in random sequence of this length, and half of them survive the 4% divergence of satellite units.
REPEAT_KMER_LENGTH, MAX_SATELLITE_LENGTH = 16, 20_000
# A multimer arises only from reads that span its period, so its length is at most that of a few reads.
MAX_MULTIMER_READS = 4
# Two or more consecutive PAF records with the same query and target.
PAIR_PATTERN = re.compile(r"(\n[^\t]++\t\d++\t)\d++\t\d++\t.(\t[^\t]++\t).*+(?:\1\d++\t\d++\t.\2.*+)+")


class Link(NamedTuple):
    """An edge of miniasm's graph, between two of Contig.end_labels."""

    source: str
    destination: str
    cigar: str


class Cycle(NamedTuple):
    """Two overlaps of one read pair that close a circle. Both are on the forward strand of the query."""

    period: int
    prefix: Alignment  # has the lower diagonal
    suffix: Alignment
    is_target_reverse: bool


def read_paf_blocks(path: Path) -> Iterator[str]:
    """Yield complete lines, many at a time, each preceded by its newline."""
    with gzip.open(path, "rt", encoding="latin-1", newline="\n") as file:
        while block := file.read(1 << 24) + file.readline():
            yield "\n" + block[:-1]


def parse_paf_block(block: str) -> list[Alignment]:
    return [Alignment.parse(line) for line in block.split("\n")[1:]]


def find_cycles(overlaps: list[Alignment], tolerance: int) -> Iterator[Cycle]:
    """Yield a cycle for each two adjacent diagonals on which the reads of one pair overlap from end to end."""
    for is_reverse in (False, True):
        oriented = [item.reverse_target() if is_reverse else item for item in overlaps if item.is_reverse == is_reverse]
        proper = [item for item in oriented if min(item.query_start, item.target_start) <= tolerance
                  and min(item.query_length - item.query_end, item.target_length - item.target_end) <= tolerance]
        proper.sort(key=lambda item: item.query_end - item.target_end)
        for prefix, suffix in itertools.pairwise(proper):
            period = suffix.query_end - prefix.query_end + prefix.target_end - suffix.target_end
            if period > 2 * tolerance:
                yield Cycle(period, prefix, suffix, is_reverse)


def build_circle(cycle: Cycle, reads: ReadFile) -> Contig:
    """Follow the query from one overlap's end to the other's, and return along the target."""
    _, prefix, suffix, is_target_reverse = cycle
    query_part = reads.get_bases(prefix.query)[prefix.query_end : suffix.query_end]
    target_part = reads.get_bases(prefix.target, is_target_reverse)[suffix.target_end : prefix.target_end]
    return Contig((query_part + target_part)[: cycle.period], True, is_tentative=True)


def find_spanned_circles(overlaps_path: Path, reads: ReadFile, tolerance: int) -> list[Contig]:
    """Return one circle for each group of reads whose pairs agree on a period, the best supported first.

    miniasm cannot assemble these: it discards the reads that a multimer contains, and keeps one overlap of a pair.
    """
    cycles: dict[str, list[Cycle]] = defaultdict(list)
    for match in itertools.chain.from_iterable(map(PAIR_PATTERN.finditer, read_paf_blocks(overlaps_path))):
        for cycle in find_cycles(parse_paf_block(match[0]), tolerance):
            cycles[cycle.prefix.query].append(cycle)
            cycles[cycle.prefix.target].append(cycle)
    clusters = [(name, cluster) for name, items in cycles.items()
                for cluster in group_clusters(((cycle.period, cycle) for cycle in items), tolerance // 2)]
    circles = []
    known_periods: dict[str, set[int]] = defaultdict(set)
    for name, cluster in sorted(clusters, key=lambda item: -len(item[1])):
        median = cluster[len(cluster) // 2]
        members = {member for cycle in cluster for member in (cycle.prefix.query, cycle.prefix.target)}
        periods = {period for member in members for period in known_periods[member]}
        if len(members) >= MIN_SUPPORT and all(abs(period - median.period) > tolerance for period in periods):
            circles.append(build_circle(median, reads))
            for member in members:
                known_periods[member].add(median.period)
    return circles


def parse_unitigs(graph: str, label_prefix: str) -> tuple[list[Contig], list[Link]]:
    """Parse miniasm's GFA, in which the name of a circle ends in c."""
    rows = [line.split("\t") for line in graph.split("\n") if line.startswith(("S", "L"))]
    labels: dict[tuple[str, bool], str] = {}  # by the unitig's name, and whether the end is the right one
    links = []
    for row in rows:
        if row[0] == "L" and not row[1].endswith("c"):
            ends = (row[1], row[2] == "+"), (row[3], row[4] == "-")
            source, destination = (labels.setdefault(end, f"{label_prefix}{len(labels)}") for end in ends)
            links.append(Link(source, destination, row[5]))
    return [Contig(row[2], row[1].endswith("c"), (labels.get((row[1], False), ""), labels.get((row[1], True), "")))
            for row in rows if row[0] == "S"], links


def find_central_reads(overlaps_path: Path, reads: ReadFile) -> list[Contig]:
    """Return reads that overlap many bases of other reads, and do not overlap each other.

    miniasm writes no unitig for a molecule that one read spans, since that read contains all others.
    """
    aligned_bases: Counter[str] = Counter()
    neighbors: dict[str, set[str]] = defaultdict(set)
    for item in itertools.chain.from_iterable(map(parse_paf_block, read_paf_blocks(overlaps_path))):
        for name, other in ((item.query, item.target), (item.target, item.query)):
            if name != other and other not in neighbors[name]:
                aligned_bases[name] += item.match_count
                neighbors[name].add(other)
    contigs = []
    covered: set[str] = set()
    for name, base_count in sorted(aligned_bases.items(), key=lambda item: -item[1]):
        if base_count >= (MIN_SUPPORT - 1) * reads.lengths[name] and name not in covered:
            contigs.append(Contig(reads.get_bases(name), False))
            covered |= neighbors[name]
    return contigs


def is_satellite(contig: Contig, tolerance: int) -> bool:
    """True if no interval longer than `tolerance` is unique in `contig`, so that it is part of a tandem array."""
    if len(contig) > MAX_SATELLITE_LENGTH:
        return False
    kmers = [contig.bases[start : start + REPEAT_KMER_LENGTH] for start in range(len(contig))]
    counts = Counter(kmers)
    repeats = ((start, start + REPEAT_KMER_LENGTH) for start, kmer in enumerate(kmers) if counts[kmer] > 1)
    return all(end - start <= tolerance for start, end in find_gaps(repeats, len(contig)))


def reduce_multimers(settings: Settings, contigs: list[Contig], max_read_length: int, tolerance: int,
                     directory: Path) -> list[Contig]:
    """Cut each circle whose second half repeats its first half to one period."""
    contigs = contigs.copy()
    pending = [index for index, contig in enumerate(contigs)
               if contig.is_circular and len(contig) <= MAX_MULTIMER_READS * max_read_length]
    while pending:
        middles = {str(index): len(contigs[index]) // 2 for index in pending}
        heads = write_fasta(directory / "heads.fa", ((name, contigs[int(name)].bases[: middle + tolerance])
                                                     for name, middle in middles.items()))
        tails = write_fasta(directory / "tails.fa", ((f"{name}:", contigs[int(name)].bases[middle:])
                                                     for name, middle in middles.items()))
        repeats: dict[int, list[Alignment]] = defaultdict(list)
        for item in align_files(settings, "--max-gap", tolerance, heads, tails):
            if item.query == f"{item.target}:" and not item.is_reverse:
                repeats[int(item.target)].append(item)
        pending = []
        for index, items in repeats.items():
            gaps = find_gaps(((item.query_start, item.query_end) for item in items), items[0].query_length)
            best = max(items, key=lambda item: item.match_count)
            unit = contigs[index].bases[best.target_start : middles[str(index)] + best.query_start]
            if all(end - start <= tolerance for start, end in gaps) and tolerance < len(unit) < len(contigs[index]):
                contigs[index] = Contig(unit, True)
                pending.append(index)
    return contigs
