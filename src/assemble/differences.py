"""Lists the differences of each contig from its best match in a reference."""
import itertools
import os
import re
from collections import Counter
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from .runtime import Settings
from .sequences import Alignment, Contig, ReadFile, align_files, rotate, slice_cyclic, write_fasta

ALIGNMENT_OPTIONS = "--primary", "--cigar", "--eqx", "--gaps", "affine"


class Difference(NamedTuple):
    """A row of differences.tsv. The alleles are on the forward strand of the reference."""

    contig: str
    contig_start: int | str
    reference: str
    reference_start: int | str
    strand: str
    type: str
    reference_allele: str = ""
    contig_allele: str = ""


class Match(NamedTuple):
    """Identical bases, on the forward strand of the reference."""

    contig_start: int
    reference_start: int
    length: int


def find_matches(alignments: list[Alignment]) -> Iterator[Match]:
    for item in (item for item in alignments if not item.is_reverse):
        contig_position, reference_position = item.query_start, item.target_start
        for digits, operation in re.findall(r"(\d+)(\D)", item.cigar):
            if operation == "=":
                yield Match(contig_position, reference_position, int(digits))
            contig_position += int(digits) * (operation != "D")
            reference_position += int(digits) * (operation != "I")


def classify_difference(reference_allele: str, contig_allele: str, is_inverted: bool) -> str:
    if reference_allele and contig_allele:
        return "inversion" if is_inverted else "substitution"
    return "deletion" if reference_allele else "insertion"


def compare_contig(settings: Settings, name: str, contig: Contig, alignments: list[Alignment], references: ReadFile,
                   directory: Path) -> Iterator[Difference]:
    totals: Counter[tuple[str, bool]] = Counter()
    for item in alignments:
        totals[item.target, item.is_reverse] += item.match_count
    target, is_reverse = max(totals, key=totals.__getitem__)
    bases, reference = (contig.reverse() if is_reverse else contig).bases, references.get_bases(target)
    alignments = [item.reverse_query() if is_reverse else item for item in alignments if item.target == target]
    contig_origin = reference_origin = 0
    if contig.is_circular:
        # Open both circles within their longest match, so that their alignment is collinear and complete.
        longest = max(find_matches(alignments), key=lambda match: match.length)
        contig_origin, reference_origin = (start + longest.length // 2 for start in longest[:2])
        bases, reference = rotate(bases, contig_origin), rotate(reference, reference_origin)
        alignments = align_files(settings, *ALIGNMENT_OPTIONS, write_fasta(directory / "target.fa", [("t", reference)]),
                                 write_fasta(directory / "query.fa", [("q", bases)]))
    matches = sorted(find_matches(alignments))
    # A linear contig need not cover the reference, so only its own unaligned ends are differences.
    start = 0 if contig.is_circular else matches[0].reference_start
    end = len(reference) if contig.is_circular else matches[-1].reference_start + matches[-1].length
    for left, right in itertools.pairwise([Match(0, start, 0), *matches, Match(len(bases), end, 0)]):
        contig_start, reference_start = left.contig_start + left.length, left.reference_start + left.length
        contig_gap, reference_gap = right.contig_start - contig_start, right.reference_start - reference_start
        if not contig.is_circular and -reference_gap > len(reference) // 2:  # across the origin of the reference
            reference_gap += len(reference)
        overlap = -min(0, contig_gap, reference_gap)  # a duplication in either sequence
        old = slice_cyclic(reference, reference_start, reference_start + reference_gap + overlap)
        new = slice_cyclic(bases, contig_start, contig_start + contig_gap + overlap)
        if old != new:
            prefix = len(os.path.commonprefix([old, new]))
            suffix = len(os.path.commonprefix([old[prefix:][::-1], new[prefix:][::-1]]))
            old, new = old[prefix : len(old) - suffix], new[prefix : len(new) - suffix]
            is_inverted = any(item.is_reverse and contig_start < (item.query_start + item.query_end) // 2
                              < right.contig_start for item in alignments)
            position = contig_origin + contig_start + prefix
            position = len(bases) - position - len(new) if is_reverse else position
            yield Difference(name, position % len(bases), target, (reference_origin + reference_start + prefix)
                             % len(reference), "+-"[is_reverse], classify_difference(old, new, is_inverted), old, new)
    yield Difference(name, "", target, "", "+-"[is_reverse], "identical")


def find_differences(settings: Settings, contigs: dict[str, Contig], references: ReadFile,
                     directory: Path) -> list[Difference]:
    """A contig without a difference has one row, of type identical or unmatched."""
    path = write_fasta(directory / "final.fa", ((f"{name}:", contig.bases) for name, contig in contigs.items()))
    groups: dict[str, list[Alignment]] = {name: [] for name in contigs}
    for item in align_files(settings, *ALIGNMENT_OPTIONS, references.path, path):
        groups[item.query[:-1]].append(item)
    rows = []
    for name, alignments in groups.items():
        if alignments:
            *differences, identical = compare_contig(settings, name, contigs[name], alignments, references, directory)
            rows += sorted(differences, key=lambda row: row.reference_start) or [identical]
        else:
            rows.append(Difference(name, "", "", "", "", "unmatched"))
    return rows
