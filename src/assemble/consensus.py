"""Maps the raw reads to the contigs, and derives the consensus, the depth and the uncertain sites."""
import bisect
import itertools
import math
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple

from .drafts import MIN_SUPPORT
from .refine import Rearrangement, find_rearrangements
from .runtime import Settings, run_program
from .sequences import (Alignment, Contig, Interval, Mappings, ReadFile, compute_mean_depth, group_by_contig, map_reads,
                        rotate, slice_cyclic, write_fasta, write_lines)

RACON_ROUND_COUNT = 2
ORIGIN_RADIUS = 50  # alignments of noisy reads end up to this far from the end of a contig
# The pileups have bounded size. The margin exceeds the length of nearly all sites, so none is cut at a boundary.
WINDOW_LENGTH, WINDOW_MARGIN, MAX_PILEUP_DEPTH = 200_000, 500, 500
# Under this depth, the consensus can change with the errors of two reads.
LOW_DEPTH = 5
# A rearrangement in a smaller fraction of the reads can be a recurrent chimera.
MIN_REARRANGEMENT_FRACTION = 0.02


class Site(NamedTuple):
    """A row of sites.tsv."""

    start: int
    end: int
    kind: str
    depth: int
    consensus: str = ""
    allele: str = ""
    fraction: float = 0


@dataclass(frozen=True)
class FinalContig:
    contig: Contig
    depth: float
    depth_steps: list[tuple[int, int]]  # each position at which the depth changes, with the new depth
    sites: list[Site]


def polish_with_racon(settings: Settings, contigs: list[Contig], reads: ReadFile, selected_path: Path,
                      directory: Path) -> list[Contig]:
    """Polish with the reads that `selected_path` contains.

    racon cannot correct the origin of a circle, so each round moves it to the opposite position.
    """
    for _ in range(RACON_ROUND_COUNT):
        targets = write_fasta(directory / "racon.fa", ((f"minjoin-contig-{i}", item.bases)
                                                       for i, item in enumerate(contigs)))
        paf = settings.run_minjoin("overlap", "--primary", targets, selected_path).split("\n")[:-1]
        # racon aborts on an empty read and needs one format, so it gets only the mapped reads, with Q20 by default.
        records = (f"@{name}\n{reads.get_bases(name)}\n+\n{reads.get_qualities(name) or '5' * reads.lengths[name]}"
                   for name in dict.fromkeys(line.partition("\t")[0] for line in paf))
        paths = write_lines(directory / "racon.fq", records), write_lines(directory / "racon.paf", paf), targets
        fasta = run_program("racon", "--include-unpolished", "--threads", settings.threads, *paths)
        contigs = [replace(contig, bases=rotate(bases, len(bases) // 2 * contig.is_circular))
                   for contig, bases in zip(contigs, fasta.split("\n")[1::2], strict=True)]
    return contigs


def compute_depth_steps(alignments: list[Alignment], length: int) -> list[tuple[int, int]]:
    changes = Counter({0: 0})
    for item in alignments:
        turn_count, end = divmod(item.target_end, length)
        changes[0] += turn_count
        changes[item.target_start] += 1
        changes[end] -= 1
    positions = sorted(changes)
    return list(zip(positions, itertools.accumulate(changes[position] for position in positions)))


def get_depth_intervals(steps: list[tuple[int, int]], length: int) -> list[tuple[int, int, int]]:
    return [(start, end, depth) for (start, depth), (end, _) in itertools.pairwise([*steps, (length, 0)])]


def find_low_depth(steps: list[tuple[int, int]], length: int, threshold: int) -> Iterator[tuple[int, int, int]]:
    """Yield the start, the end and the minimum depth of each maximal interval with a depth under `threshold`."""
    for is_low, group in itertools.groupby(get_depth_intervals(steps, length), lambda item: item[2] < threshold):
        if is_low:
            starts, ends, depths = zip(*group)
            yield starts[0], ends[-1], min(depths)


def format_window(contig: Contig, alignments: list[Alignment], window: Interval) -> str:
    """Return a line of input for `minjoin assemble-sites`. The window of a circle may extend across the origin."""
    start, end = window
    shifts = (-2 * len(contig), -len(contig), 0, len(contig)) if contig.is_circular else (0,)
    stride = math.ceil(sum(item.target_end - item.target_start for item in alignments)
                       / (min(end - start, len(contig)) * MAX_PILEUP_DEPTH)) or 1
    rows = (f"{item.query} {'+-'[item.is_reverse]} {item.query_start} {item.query_end} "
            f"{item.target_start + shift - start} {item.cigar}" for item in alignments[::stride] for shift in shifts
            if item.target_start + shift < end and item.target_end + shift > start)
    return "\t".join([slice_cyclic(contig.bases, start, end), *rows])


def call_sites(settings: Settings, contigs: list[Contig], groups: list[list[Alignment]], reads: ReadFile,
               directory: Path) -> list[list[Site]]:
    """Return, for each contig, the sites at which the consensus differs from it or a minority allele exists."""
    windows: list[tuple[int, int, int]] = []  # the contig's index, the start with the margin, and that without

    def generate_lines() -> Iterator[str]:
        for index, contig in enumerate(contigs):
            window_count = math.ceil(len(contig) / WINDOW_LENGTH)
            members: list[list[Alignment]] = [[] for _ in range(window_count)]
            for item in groups[index]:
                positions = [*range(item.target_start - WINDOW_MARGIN, item.target_end, WINDOW_LENGTH // 2),
                             item.target_start, item.target_end - 1, item.target_end + WINDOW_MARGIN]
                for number in {position % len(contig) // WINDOW_LENGTH for position in positions}:
                    members[number].append(item)
            for number, alignments in enumerate(members):
                core = number * WINDOW_LENGTH
                start, end = core - WINDOW_MARGIN, min(core + WINDOW_LENGTH, len(contig)) + WINDOW_MARGIN
                if not contig.is_circular:
                    start, end = max(start, 0), min(end, len(contig))
                windows.append((index, start, core))
                yield format_window(contig, alignments, (start, end))

    windows_path = write_lines(directory / "windows.txt", generate_lines())
    output = settings.run_minjoin("assemble-sites", reads.path, windows_path)
    sites: list[list[Site]] = [[] for _ in contigs]
    for line in output.splitlines():
        number, start, end, depth, consensus, allele_count, allele = line.split("\t")
        index, offset, core = windows[int(number)]
        if core <= offset + int(start) < min(core + WINDOW_LENGTH, len(contigs[index])):
            sites[index].append(Site(offset + int(start), offset + int(end), "minority_allele", int(depth), consensus,
                                     allele, int(allele_count) / max(1, int(depth))))
    return sites


def finalize_contig(contig: Contig, alignments: list[Alignment], calls: list[Site],
                    variants: list[Rearrangement]) -> FinalContig:
    """Apply `calls`, trim the linear ends that too few reads cover, and convert all positions to the result."""
    steps = compute_depth_steps(alignments, len(contig))
    depth = compute_mean_depth(alignments)
    first, last = max([0, *(site.end - len(contig) for site in calls)]), len(contig)
    for start, end, _ in find_low_depth(steps, len(contig), min(MIN_SUPPORT, math.ceil(depth / 2))):
        first = end if start == 0 and not contig.is_circular and not contig.end_labels[0] else first
        last = start if end == len(contig) and not contig.is_circular and not contig.end_labels[1] else last
    segments, position, boundaries, shifts, sites = [], first, [0], [-first], []
    for site in calls:
        if position <= site.start < last:
            segments += [contig.bases[position : site.start], bases := site.consensus]
            if site.fraction > 0 and site.allele != bases:
                sites.append(site._replace(start=site.start + shifts[-1], end=site.start + shifts[-1] + len(bases)))
            position = site.end
            boundaries.append(site.end)
            shifts.append(shifts[-1] + len(bases) - (site.end - site.start))
    result = replace(contig, bases="".join(segments) + contig.bases[position:last])

    def convert(position: int) -> int:
        return min(max(0, position + shifts[bisect.bisect(boundaries, position) - 1]), len(result))

    steps = [step for step in {convert(position): depth for position, depth in steps}.items() if step[0] < len(result)]
    sites += [Site(start, end, "low_depth", low) for start, end, low in find_low_depth(steps, len(result), LOW_DEPTH)]
    for item in variants:
        count = item.read_count + item.contig_read_count
        if item.read_count >= MIN_REARRANGEMENT_FRACTION * count:
            sites.append(Site(convert(item.start), convert(item.end), "rearrangement", count, "", item.bases,
                              item.read_count / count))
    base_count = sum((end - start) * depth for start, end, depth in get_depth_intervals(steps, len(result)))
    return FinalContig(result, base_count / max(1, len(result)), steps, sorted(sites))


def restrict_to_origin(contig: Contig, calls: list[Site]) -> list[Site]:
    """Keep racon's bases, which are more accurate for noisy reads, except at the origin of a circle."""
    return [site if contig.is_circular and min(site.start, len(contig) - site.end) < ORIGIN_RADIUS
            else site._replace(consensus=contig.bases[site.start : site.end]) for site in calls]


def compute_consensus(settings: Settings, contigs: list[Contig], reads: ReadFile, is_corrected: bool, tolerance: int,
                      directory: Path) -> tuple[list[FinalContig], Mappings]:
    """Return the finished contigs, longest first, and the mappings of the raw `reads`."""
    mappings = map_reads(settings, contigs, reads.path, max(reads.lengths.values()), directory, "--cigar", "--eqx",
                         "--max-gap", tolerance)
    groups = group_by_contig(mappings, len(contigs))
    calls = call_sites(settings, contigs, groups, reads, directory)
    calls = calls if is_corrected else list(map(restrict_to_origin, contigs, calls))
    variants = find_rearrangements(contigs, mappings, groups, reads, tolerance)
    results = [finalize_contig(*items) for items in zip(contigs, groups, calls, variants) if items[1]]
    return sorted(results, key=lambda result: -len(result.contig)), mappings
