"""Edits contigs where the mapped reads disagree with their structure: rearrangements, missing joins and short ends."""
import itertools
from collections import Counter, defaultdict
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from .drafts import MIN_SUPPORT, REPEAT_KMER_LENGTH
from .sequences import (Alignment, Contig, Mappings, ReadFile, compute_mean_depth, group_clusters, reverse_complement,
                        slice_cyclic)

type End = tuple[int, bool]  # a contig's index, and whether this is its right end

# A repeat with two copies splits the reads at a contig's end in half, and a unique end does not split them.
MIN_JOIN_FRACTION = 0.75
# At the terminus of a linear molecule, all reads that cover it start. Adapters and trimming disperse many of them.
MIN_TERMINUS_FRACTION = 0.25


class Bridge(NamedTuple):
    """A read that leaves a contig after `left`, and continues at `right`. Both are on the forward strand."""

    left: Alignment
    right: Alignment
    is_read_reverse: bool

    def get_end_overlap(self) -> int:
        """Return the length by which the read implies that the two contigs overlap."""
        left, right, _ = self
        return left.query_end + left.target_length - left.target_end - right.query_start + right.target_start

    def get_junction(self, reads: ReadFile) -> tuple[str, int]:
        """Return the read's bases between the alignments, and the target position at which `right` continues them."""
        bases = reads.get_bases(self.left.query, self.is_read_reverse)[self.left.query_end : self.right.query_start]
        return bases, self.right.target_start + max(0, self.left.query_end - self.right.query_start)


class Rearrangement(NamedTuple):
    """Reads that replace the contig's interval [start, end) with another sequence."""

    start: int
    end: int
    bases: str
    read_count: int
    contig_read_count: int  # the reads that agree with the contig


def find_bridges(alignments: list[Alignment]) -> Iterator[Bridge]:
    """Pair each alignment of one read with the next one on the same contig and strand as the longest."""
    longest = max(alignments, key=lambda item: item.match_count)
    flanks = [item for item in alignments if (item.target, item.is_reverse) == (longest.target, longest.is_reverse)]
    if longest.is_reverse:
        flanks = [item.reverse_query() for item in reversed(flanks)]
    return (Bridge(left, right, longest.is_reverse) for left, right in itertools.pairwise(flanks))


def count_spanning_reads(alignments: list[Alignment], start: int, end: int) -> int:
    return sum((start - item.target_start) % item.target_length + end - start <= item.target_end - item.target_start
               for item in alignments)


def is_periodic(bases: str, position: int, period: int, tolerance: int) -> bool:
    """True if a k-mer of the `tolerance` bases at `position` recurs about `period` bases before or after them."""
    kmers = [slice_cyclic(bases, start, start + REPEAT_KMER_LENGTH)
             for start in range(position, position + tolerance, REPEAT_KMER_LENGTH)]
    copies = [slice_cyclic(bases, start, start + 2 * tolerance) for start in (position + period - tolerance // 2,
                                                                              position - period - tolerance // 2)]
    return period > 2 * tolerance and any(kmer in copy for kmer in kmers for copy in copies)


def count_agreeing_reads(contig: Contig, alignments: list[Alignment], start: int, end: int, allele_length: int,
                         tolerance: int) -> int:
    """Count the reads that exclude an allele for [start, end), or the duplication of [end, start).

    In a tandem array, such a read must span all the copies.
    """
    period, (first, last) = abs(allele_length - max(0, end - start)), sorted((start, end))
    while last - first < len(contig) and is_periodic(contig.bases, first - tolerance, period, tolerance):
        first -= tolerance
    while last - first < len(contig) and is_periodic(contig.bases, last, period, tolerance):
        last += tolerance
    windows = [(start, start), (end, end)] if (first, last) == (start, end) else [(first, last)]
    return min(count_spanning_reads(alignments, left - tolerance, right + tolerance) for left, right in windows)


def find_rearrangements(contigs: list[Contig], mappings: Mappings, groups: list[list[Alignment]], reads: ReadFile,
                        tolerance: int) -> list[list[Rearrangement]]:
    """Return, for each contig, the inversions and long indels that MIN_SUPPORT reads share, in order."""
    candidates: list[list[tuple[int, tuple[int, Bridge]]]] = [[] for _ in contigs]
    for bridge in (bridge for items in mappings.values() if len(items) > 1 for bridge in find_bridges(items)):
        left, right, _ = bridge
        contig, read_gap = contigs[int(left.target)], right.query_start - left.query_end
        gap = right.target_start - left.target_end
        if contig.is_circular:  # the shorter way around; a read of a multimer then has no gap
            gap = (gap - read_gap + len(contig) // 2) % len(contig) - len(contig) // 2 + read_gap
        if max(abs(gap - read_gap), read_gap) > tolerance // 2 and abs(gap) < left.query_length:
            candidates[int(left.target)].append(((left.target_end - 1) % len(contig) + 1, (gap, bridge)))
    results: list[list[Rearrangement]] = [[] for _ in contigs]
    for index, contig in enumerate(contigs):
        for same_start in group_clusters(candidates[index], tolerance):
            changes = ((gap + bridge.left.query_end - bridge.right.query_start, (gap, bridge))
                       for gap, bridge in same_start)
            cluster = max(group_clusters(changes, tolerance), key=len)
            if len(cluster) >= MIN_SUPPORT:
                gap, bridge = cluster[len(cluster) // 2]
                bases, position = bridge.get_junction(reads)
                start = (bridge.left.target_end - 1) % len(contig) + 1
                end = start + gap + position - bridge.right.target_start
                bases += slice_cyclic(contig.bases, min(start, end), start)  # a duplication
                count = count_agreeing_reads(contig, groups[index], start, end, len(bases), tolerance)
                results[index].append(Rearrangement(start, max(start, end), bases, len(cluster), count))
    return results


def apply_majority(contig: Contig, rearrangements: list[Rearrangement]) -> Contig:
    """Apply the rearrangements that more reads have than the contig's own structure."""
    segments, first, position = [], 0, 0
    for item in rearrangements:
        if item.read_count > item.contig_read_count and item.start >= position:
            segments += [contig.bases[position : item.start], item.bases]
            position, first = item.end, max(0, item.end - len(contig))
    return replace(contig, bases=("".join(segments) + contig.bases[position:])[first:])


def is_closed_by_repeat(contig: Contig, alignments: list[Alignment], explained: set[str], tolerance: int) -> bool:
    """True if a circle has a repeat that no read spans, as when it is the interval between two transposon copies.

    Alignments are then clipped at the repeat's end, and those that cross that end are clipped at its start.
    """
    oriented = [item.reverse_query() if item.is_reverse else item for item in alignments]
    ends = ((item.target_end % len(contig),) * 2 for item in oriented
            if item.query_length - item.query_end > tolerance and item.query not in explained)
    for cluster in group_clusters(ends, tolerance // 4):
        if len(cluster) >= 2:
            crossing = sorted((distance, item.query_start > tolerance and item.query not in explained)
                              for item in oriented
                              if (distance := (cluster[-1] - item.target_start) % len(contig)) + tolerance
                              <= item.target_end - item.target_start)
            if not crossing or all(is_clipped and crossing[-1][0] - distance < tolerance
                                   for distance, is_clipped in crossing[-2:]):
                return True
    return False


def open_terminal_repeat(contig: Contig, alignments: list[Alignment], tolerance: int) -> Contig:
    """Make a circle linear if it closes only because the molecule has direct terminal repeats, as many phages do.

    The reads then accumulate their starts and ends at the boundaries of the repeat, and none spans it.
    """
    complete = [item for item in alignments if max(item.query_start, item.query_length - item.query_end) <= tolerance]
    if not contig.is_circular or not complete:
        return contig
    starts = max(group_clusters(((item.target_start,) * 2 for item in complete), 1), key=len)
    ends = max(group_clusters(((item.target_end % len(contig),) * 2 for item in complete), 1), key=len)
    start, end = starts[len(starts) // 2], ends[len(ends) // 2]
    end = start + (end - start + tolerance) % len(contig) - tolerance
    min_count = max(MIN_SUPPORT, MIN_TERMINUS_FRACTION * compute_mean_depth(alignments))
    if min(len(starts), len(ends)) >= min_count and 2 * (end - start) < len(contig) \
            and count_spanning_reads(alignments, start - tolerance, end + tolerance) < 2:
        return Contig(slice_cyclic(contig.bases, start, end + len(contig)), False)
    return contig


def orient_forward(item: Alignment) -> Alignment:
    """Return `item` on the strand of the contig that the read matches."""
    return item.reverse_target() if item.is_reverse else item


def find_joins(contigs: list[Contig], mappings: Mappings, tolerance: int) -> list[tuple[End, End, Bridge]]:
    """Return the pairs of ends that MIN_JOIN_FRACTION of the reads through either end connect.

    A single read can be a chimera, so it suffices only if the ends also overlap.
    """
    bridges: dict[tuple[End, End], list[Bridge]] = defaultdict(list)
    totals: Counter[End] = Counter()
    for alignments in mappings.values():
        for first, second in itertools.pairwise(alignments):
            left, right = orient_forward(first), orient_forward(second)
            ends = (int(first.target), not first.is_reverse), (int(second.target), second.is_reverse)
            overhangs = left.target_length - left.target_end, right.target_start
            is_flush = [overhang <= tolerance for overhang in overhangs]
            # If the two contigs overlap, the read maps to only one of them there.
            is_join = overhangs[0] <= first.query_length - first.query_end and overhangs[1] <= second.query_start \
                and any(is_flush) and ends[0] != ends[1] and not any(contigs[index].is_circular for index, _ in ends)
            totals.update(end for end, flush in zip(ends, is_flush) if flush or is_join)
            if is_join and ends[0] < ends[1]:
                bridges[ends].append(Bridge(left, right, False))
            elif is_join:
                left, right = (item.reverse_query().reverse_target() for item in (right, left))
                bridges[ends[1], ends[0]].append(Bridge(left, right, True))
    return [(*ends, max(items, key=lambda bridge: min(bridge.left.match_count, bridge.right.match_count)))
            for ends, items in bridges.items()
            if (len(items) > 1 or items[0].get_end_overlap() > tolerance)
            and all(len(items) >= MIN_JOIN_FRACTION * totals[end] for end in ends)]


def join_contigs(contigs: list[Contig], mappings: Mappings, reads: ReadFile, tolerance: int) -> list[Contig]:
    """Join or circularize each contig at most once, since a join invalidates the coordinates of `mappings`."""
    unchanged = dict(enumerate(contigs))
    joined = []
    for (first, is_right), (second, is_reverse), bridge in find_joins(contigs, mappings, tolerance):
        bases, start = bridge.get_junction(reads)
        if first in unchanged and second in unchanged and (first != second or start < bridge.left.target_end):
            left = contigs[first] if is_right else contigs[first].reverse()
            right = contigs[second].reverse() if is_reverse else contigs[second]
            if first == second:
                joined.append(Contig(left.bases[start : bridge.left.target_end] + bases, True))
            else:
                joined.append(Contig(left.bases[: bridge.left.target_end] + bases + right.bases[start:], False,
                                     (left.end_labels[0], right.end_labels[1])))
            for index in {first, second}:
                del unchanged[index]
    return [*unchanged.values(), *joined]


def extend_contigs(contigs: list[Contig], mappings: Mappings, reads: ReadFile, tolerance: int) -> list[Contig]:
    """Extend each linear end that has no link by the unmapped overhang that MIN_SUPPORT reads reach."""
    overhangs: dict[End, list[tuple[int, Alignment, bool]]] = defaultdict(list)
    for alignments in mappings.values():
        for item, is_reverse in ((alignments[-1], False), (alignments[0].reverse_query(), True)):
            forward = orient_forward(item)
            remainder = forward.target_length - forward.target_end
            if remainder <= tolerance and (length := item.query_length - item.query_end - remainder) > 0:
                overhangs[int(item.target), not item.is_reverse].append((length, forward, is_reverse))
    contigs = contigs.copy()
    for (index, is_right), items in overhangs.items():
        contig = contigs[index]
        if len(items) >= MIN_SUPPORT and not contig.is_circular and not contig.end_labels[is_right]:
            _, item, is_reverse = sorted(items)[-MIN_SUPPORT]
            bases = contig.bases if is_right else reverse_complement(contig.bases)
            bases = bases[: len(bases) - item.target_length + item.target_end]
            bases += reads.get_bases(item.query, is_reverse)[item.query_end :]
            contigs[index] = replace(contig, bases=bases if is_right else reverse_complement(bases))
    return contigs
