"""Assembles in rounds. Each round receives the reads that the contigs of the earlier rounds do not explain."""
import itertools
import re
import zlib
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from .drafts import (MAX_MULTIMER_READS, MIN_SUPPORT, Link, find_central_reads, find_spanned_circles, is_satellite,
                     parse_unitigs, read_paf_blocks, reduce_multimers)
from .refine import (apply_majority, extend_contigs, find_rearrangements, is_closed_by_repeat, join_contigs,
                     open_terminal_repeat)
from .runtime import Settings, run_program
from .sequences import (Alignment, Contig, Interval, Mappings, ReadFile, align_files, compute_mean_depth, find_gaps,
                        group_by_contig, is_half_mapped, map_reads, write_fasta)

# At this depth a Poisson coverage gap has a probability under 1e-15 for each read, even if half of each read is
# spent on the minimum overlap. The overlaps of deeper reads only cost quadratic time.
MAX_DEPTH = 80
# Samples one 20-mer in 256, on one strand. The depth is averaged over windows of about 2,000 bases.
KMER_PATTERN, KMER_LENGTH, WINDOW_KMER_COUNT = re.compile("GTCA(.{16})"), 20, 8
SAMPLE_STRIDE = 10
MAX_MIN_OVERLAP, MAX_BUBBLE_LENGTH = 2000, 50_000  # miniasm's defaults
# At this depth, not counting the minimum overlap of each read, the Lander-Waterman model predicts a gap after one
# read in 1,000. join_contigs closes those that shorter overlaps span.
MIN_USABLE_DEPTH = 7
# A circle that consists of parts of a longer contig is a replicon from this fraction of that contig's depth on.
# Under it, it is a deletion variant, and sites.tsv lists it.
MIN_DERIVATIVE_FRACTION = 0.1
# A circle is evidence of a replicon in itself. A linear contig of fewer reads is typically a random overlap of host
# reads, or a fragment of a repeat.
MIN_LINEAR_READ_COUNT = 10
# The loops end when nothing changes. These limits only bound the time for a fragmented metagenome.
MAX_ROUND_COUNT, MAX_REFINEMENT_COUNT, MAX_REVISION_COUNT = 12, 12, 5


@dataclass(frozen=True)
class Thresholds:
    divergence: float  # between two of the reads to assemble
    tolerance: int  # the longest unaligned interval that read errors explain
    min_overlap: int  # of the first round
    min_coverage: int  # miniasm's -c


def select_thresholds(lengths: list[int], depth: float, divergence: float, is_corrected: bool) -> Thresholds:
    """Select the longest minimum overlap that leaves MIN_USABLE_DEPTH, and half of the bases, to bridge gaps."""
    tolerance = 200 if is_corrected else 500
    min_usable_bases, min_overlap = sum(lengths) * max(0.5, MIN_USABLE_DEPTH / max(1, depth)), MAX_MIN_OVERLAP
    while min_overlap > 2.5 * tolerance and sum(max(0, length - min_overlap) for length in lengths) < min_usable_bases:
        min_overlap -= 250
    return Thresholds(0 if is_corrected else divergence, tolerance, min_overlap, 1 if is_corrected else MIN_SUPPORT)


def select_shallow_reads(reads: ReadFile, names: list[str], max_count: float) -> set[str]:
    """Select the reads that have a window in which the k-mers occur under `max_count` times in the reads selected
    before them. The order is pseudorandom, weighted by length."""
    counts: Counter[str] = Counter()
    selected = set()
    for name in sorted(names, key=lambda name: zlib.crc32(name.encode()) / (reads.lengths[name] + 1)):
        kmers = KMER_PATTERN.findall(reads.get_bases(name)) or [""]
        depths = [counts.get(kmer, 0) for kmer in kmers]
        size = min(WINDOW_KMER_COUNT, len(depths))
        if any(sum(depths[start : start + size]) < size * max_count for start in range(len(depths) - size + 1)):
            selected.add(name)
            counts.update(kmers)
    return selected


def normalize_depth(reads: ReadFile, names: list[str], divergence: float) -> list[str]:
    """Subsample to MAX_DEPTH. A rare replicon keeps its reads, even if it shares sequence with an abundant one."""
    max_count = max(1, MAX_DEPTH / 2 * (1 - divergence) ** KMER_LENGTH)
    # A sample suffices to find that the excess reads cannot even double the number of overlaps.
    if len(sample := names[::SAMPLE_STRIDE]) > MAX_DEPTH:
        excess_count = len(sample) - len(select_shallow_reads(reads, sample, max_count / SAMPLE_STRIDE))
        if (SAMPLE_STRIDE * excess_count) ** 2 < MAX_DEPTH * len(names):
            return names
    selected = select_shallow_reads(reads, names, max_count)
    return [name for name in names if name in selected]


def write_overlaps(settings: Settings, reads_path: Path, min_overlap: int, shard: str, output: Path) -> None:
    settings.run_minjoin("overlap", "--for", "miniasm", "--min-overlap", min_overlap, *["--phase"] * settings.is_phased,
                         *settings.minjoin_options, "--shard", shard, "--output", output, reads_path)


def is_explained(alignments: list[Alignment], tolerance: int) -> bool:
    """True if the alignments cover their read, and continue each other on one contig, as those of a multimer do."""
    for first, second in itertools.pairwise(alignments):
        gap = first.target_start - second.target_end if first.is_reverse else second.target_start - first.target_end
        read_gap = second.query_start - first.query_end
        if (first.target, first.is_reverse) != (second.target, second.is_reverse) or read_gap > tolerance \
                or (gap - read_gap + tolerance) % first.target_length > 2 * tolerance:
            return False
    return max(alignments[0].query_start, alignments[-1].query_length - alignments[-1].query_end) <= tolerance


def is_supported(contig: Contig, alignments: list[Alignment]) -> bool:
    min_read_count = MIN_SUPPORT if contig.is_circular else MIN_LINEAR_READ_COUNT
    return len({item.query for item in alignments}) >= min_read_count and compute_mean_depth(alignments) >= 2


@dataclass
class Assembler:
    settings: Settings
    reads: ReadFile
    thresholds: Thresholds
    directory: Path
    contigs: list[Contig] = field(default_factory=list)
    links: list[Link] = field(default_factory=list)
    graphs: list[str] = field(default_factory=list)  # miniasm's output in each round

    def __post_init__(self) -> None:
        self.tolerance = self.thresholds.tolerance
        self.max_read_length = max(self.reads.lengths.values(), default=0)
        self.unexplained = list(self.reads.lengths)

    def map_subset(self, contigs: list[Contig], names: list[str]) -> Mappings:
        is_complete = len(names) == len(self.reads.lengths)
        path = self.reads.path if is_complete else self.reads.write_subset(self.directory / "subset.fa", names)
        return map_reads(self.settings, contigs, path, self.max_read_length, self.directory,
                         "--max-gap", self.tolerance)

    def find_explained(self, mappings: Mappings) -> set[str]:
        return {name for name, alignments in mappings.items() if is_explained(alignments, self.tolerance)}

    def remove_explained(self, mappings: Mappings) -> None:
        explained = self.find_explained(mappings)
        self.unexplained = [name for name in self.unexplained if name not in explained]

    def is_long(self, contig: Contig) -> bool:
        return len(contig) > MAX_MULTIMER_READS * self.max_read_length

    def find_linked_labels(self, contigs: Iterable[Contig]) -> set[str]:
        labels = {label for contig in contigs for label in contig.end_labels}
        return {link.destination for link in self.links if link.source in labels}

    def run_miniasm(self, overlaps_path: Path, min_overlap: int) -> list[Contig]:
        graph = ""
        if next(read_paf_blocks(overlaps_path), ""):  # miniasm can crash without overlaps
            # The default -e 4 deletes a linear contig of four reads. A bubble that read errors cause spans at most two
            # reads; with a higher -d, miniasm also removes one branch of a repeat, and so joins the wrong flanks.
            options = ("-s", min_overlap, "-c", self.thresholds.min_coverage, "-h", 2 * self.tolerance, "-e", 2,
                       "-d", min(MAX_BUBBLE_LENGTH, 2 * self.max_read_length))
            graph = run_program("miniasm", *options, *self.settings.miniasm_options, "-f", self.reads.path,
                                overlaps_path)
        self.graphs.append(graph)
        unitigs, links = parse_unitigs(graph, f"{len(self.graphs)}:")
        self.links += links
        return unitigs

    def generate_candidates(self, overlaps_path: Path, min_overlap: int) -> Iterator[list[Contig]]:
        """Yield sets of candidates, the most reliable first. A round uses the first that adds a contig.

        The reads of a spanned circle yield misassembled unitigs. Short unitigs are therefore deferred to the next
        round, which lacks those reads, unless they are part of the graph of a long one.
        """
        unitigs = self.run_miniasm(overlaps_path, min_overlap)
        if circles := find_spanned_circles(overlaps_path, self.reads, self.tolerance):
            labels = self.find_linked_labels(filter(self.is_long, unitigs))
            yield circles + [item for item in unitigs if self.is_long(item) or labels & set(item.end_labels)]
        yield unitigs
        yield find_central_reads(overlaps_path, self.reads)

    def remove_redundant(self, contigs: list[Contig],
                         is_final: bool = False) -> tuple[list[Contig], dict[Contig, Contig]]:
        """Return the contigs that add sequence, and for each circle among them that a longer contig covers, that one.

        Short circles have priority, so that a multimer or a fusion of two plasmids is redundant, and not its units.
        With `is_final`, so is a linear contig that is an allele of another: it matches at both ends and for over half.
        """
        contigs = sorted(contigs, key=lambda item: (False, len(item) // self.tolerance) if item.is_circular
                         else (True, -len(item)))
        path = write_fasta(self.directory / "contigs.fa", ((str(i), item.bases) for i, item in enumerate(contigs)))
        matches: list[dict[int, list[Interval]]] = [defaultdict(list) for _ in contigs]  # by the other contig's index
        for item in align_files(self.settings, "--min-overlap", 100, "--max-gap", self.tolerance,
                                *["--max-divergence", "0.0001"] * self.settings.is_phased, path) if contigs[1:] else []:
            matches[int(item.query)][int(item.target)].append((item.query_start, item.query_end))
            matches[int(item.target)][int(item.query)].append((item.target_start, item.target_end))

        def is_covered(index: int, others: list[int]) -> bool:
            length = len(contigs[index])
            gaps = [gap for gap in find_gaps((span for other in others for span in matches[index][other]), length)
                    if gap[1] - gap[0] > self.tolerance]
            return not gaps or (is_final and not contigs[index].is_circular and gaps[0][0] > 0 and gaps[-1][1] < length
                                and 2 * sum(end - start for start, end in gaps) < length)

        kept: dict[int, Contig] = {}
        for index, contig in enumerate(contigs):
            if not is_covered(index, [other for other in matches[index] if other in kept]):
                kept[index] = contig
        labels = self.find_linked_labels(kept.values())  # a repeat is covered by its flanks, but connects them
        kept |= {index: contig for index, contig in enumerate(contigs) if labels.intersection(contig.end_labels)}
        containers = {}
        for index in [index for index in kept if contigs[index].is_circular]:
            for other in [other for other in matches[index] if other in kept and other != index]:
                if is_covered(index, [other]):
                    containers[contigs[index]] = contigs[other]
                    gaps = list(find_gaps(matches[other][index], len(contigs[other])))
                    repeats = find_gaps((gap for gap in gaps if gap[1] - gap[0] > self.tolerance), len(contigs[other]))
                    if any(end - start > len(contigs[index]) + self.tolerance for start, end in repeats):
                        kept.pop(index, None)  # the unit of a tandem repeat
        return list(kept.values()), containers

    def add_contigs(self, candidates: list[Contig]) -> bool:
        """Add the candidates that are new and supported, refine them, and return True if there are any."""
        candidates = reduce_multimers(self.settings, candidates, self.max_read_length, self.tolerance, self.directory)
        candidates = [item for item in candidates if any(item.end_labels) or not is_satellite(item, self.tolerance)]
        contigs, _ = self.remove_redundant(self.contigs + candidates)
        old_contigs = set(self.contigs)
        if old_contigs.issuperset(contigs):
            return False
        contigs, mappings = self.verify_contigs(contigs, old_contigs)
        if old_contigs.issuperset(contigs):
            return False
        self.contigs = contigs
        self.refine_ends(mappings)
        return True

    def verify_contigs(self, contigs: list[Contig], old_contigs: set[Contig]) -> tuple[list[Contig], Mappings]:
        """Revise `contigs` until the unexplained reads agree with them, and return them with the last mappings."""
        for iteration in itertools.count(1):
            mappings = self.map_subset(contigs, self.unexplained)
            revised = list(self.revise_contigs(contigs, mappings, old_contigs))
            if revised == contigs or iteration == MAX_REVISION_COUNT:
                break
            if old_contigs.issuperset(revised):
                return revised, {}
            # A long contig is revised only once, which saves mapping nearly all reads again.
            self.remove_explained({name: items for name, items in mappings.items()
                                   if self.is_long(contigs[int(items[0].target)])})
            contigs, old_contigs = revised, old_contigs | set(filter(self.is_long, revised))
        return contigs, mappings

    def revise_contigs(self, contigs: list[Contig], mappings: Mappings, old_contigs: set[Contig]) -> Iterator[Contig]:
        """`old_contigs` are not edited, since the reads that agree with them are no longer mapped."""
        groups, explained = group_by_contig(mappings, len(contigs)), self.find_explained(mappings)
        variants = find_rearrangements(contigs, mappings, groups, self.reads, self.tolerance)
        for contig, alignments, rearrangements in zip(contigs, groups, variants):
            if contig in old_contigs:
                yield contig
            elif (revised := apply_majority(contig, rearrangements)) != contig:
                yield revised
            elif is_supported(contig, alignments) and not (
                    contig.is_tentative and is_closed_by_repeat(contig, alignments, explained, self.tolerance)):
                yield open_terminal_repeat(contig, alignments, self.tolerance)

    def refine_ends(self, mappings: Mappings) -> None:
        """Join and extend the contigs until they converge, and remove the reads that they explain."""
        for _ in range(MAX_REFINEMENT_COUNT):
            self.remove_explained(mappings)
            contigs = join_contigs(self.contigs, mappings, self.reads, self.tolerance)
            if contigs == self.contigs:
                contigs = extend_contigs(contigs, mappings, self.reads, self.tolerance)
            if contigs == self.contigs:
                break
            self.contigs = contigs
            mappings = self.map_subset(contigs, self.unexplained)
        # Noisy reads have low-quality intervals that do not map. Such reads would assemble into duplicates.
        if self.thresholds.divergence > 0:
            self.unexplained = [name for name in self.unexplained if not is_half_mapped(mappings.get(name, []))]

    def assemble(self, overlaps_path: Path) -> None:
        """`overlaps_path` has the overlaps of the first round."""
        min_overlap = self.thresholds.min_overlap
        for round_number in range(1, MAX_ROUND_COUNT + 1):
            has_grown = any(map(self.add_contigs, filter(None, self.generate_candidates(overlaps_path, min_overlap))))
            self.settings.log(f"round {round_number}: min_overlap={min_overlap}; {len(self.contigs)} contigs with "
                              f"{sum(map(len, self.contigs)):,} bases; {len(self.unexplained):,} reads remain")
            if len(self.unexplained) < MIN_SUPPORT or (round_number > 1 and not has_grown):
                break
            names = normalize_depth(self.reads, self.unexplained, self.thresholds.divergence)
            reads_path = self.reads.write_subset(self.directory / "round.fa", names)
            min_overlap, overlaps_path = self.tolerance, self.directory / "round.paf.gz"
            write_overlaps(self.settings, reads_path, min_overlap, "1/1", overlaps_path)

    def remove_rare_derivatives(self, contigs: list[Contig], containers: dict[Contig, Contig]) -> list[Contig]:
        """Keep a key of `containers` only if it explains sufficient reads that the other contigs do not."""
        others = [contig for contig in contigs if contig not in containers]
        if not containers or not others:
            return contigs
        mappings = self.map_subset(others, list(self.reads.lengths))
        depths = dict(zip(others, map(compute_mean_depth, group_by_contig(mappings, len(others)))))
        explained = self.find_explained(mappings)
        mappings = self.map_subset(contigs, [name for name in mappings if name not in explained])
        counts = Counter(contigs[int(mappings[name][0].target)] for name in self.find_explained(mappings))
        return [contig for contig in contigs if contig not in containers
                or counts[contig] >= max(MIN_SUPPORT, MIN_DERIVATIVE_FRACTION * depths.get(containers[contig], 0))]

    def deduplicate_contigs(self) -> None:
        """Joins and polishing can reveal further multimers and duplicates."""
        candidates = reduce_multimers(self.settings, self.contigs, self.max_read_length, self.tolerance, self.directory)
        contigs = self.remove_rare_derivatives(*self.remove_redundant(candidates, not self.settings.is_phased))
        # The reads of a removed isoform can be the majority.
        if len(contigs) < len(self.contigs) and not all(map(self.is_long, contigs)):
            self.unexplained = list(self.reads.lengths)
            contigs, _ = self.verify_contigs(contigs, set(filter(self.is_long, contigs)))
        self.contigs = contigs
