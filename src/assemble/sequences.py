"""Reads, contigs and alignments. Data files are decoded as Latin-1, which preserves any byte of a name."""
import os
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import NamedTuple, Self

from .runtime import Settings

type Interval = tuple[int, int]
type Mappings = dict[str, list[Alignment]]  # by read name, in the order of the query start

COMPLEMENT = str.maketrans("ACGT", "TGCA")


def reverse_complement(bases: str) -> str:
    return bases.translate(COMPLEMENT)[::-1]


def slice_cyclic(bases: str, start: int, end: int) -> str:
    """Return the interval [start, end) of the infinite repetition of `bases`."""
    offset = start % len(bases)
    head = bases[offset : offset + end - start]
    copy_count, remainder = divmod(end - start - len(head), len(bases))
    return head + bases * copy_count + bases[:remainder]


def rotate(bases: str, origin: int) -> str:
    return bases[origin:] + bases[:origin]


def write_lines(path: Path, lines: Iterable[str]) -> Path:
    with open(path, "w", encoding="latin-1") as file:
        file.writelines(f"{line}\n" for line in lines)
    return path


def write_fasta(path: Path, records: Iterable[tuple[str, str]]) -> Path:
    return write_lines(path, (f">{name}\n{bases}" for name, bases in records))


class ReadFile:
    """Random access to a FASTA or FASTQ file that minjoin wrote, and which therefore has unwrapped records."""

    def __init__(self, path: Path) -> None:
        self.path = path
        self.lengths: dict[str, int] = {}
        self.offsets: dict[str, tuple[int, bool]] = {}  # of the bases, and whether qualities follow
        with open(path, "rb", buffering=1 << 20) as file:
            while header := file.readline():
                name, is_fastq = header[1:-1].decode("latin-1"), header.startswith(b"@")
                self.offsets[name] = file.tell(), is_fastq
                self.lengths[name] = len(file.readline()) - 1
                file.seek((self.lengths[name] + len("+\n\n")) * is_fastq, 1)

    def read_text(self, offset: int, length: int) -> str:
        with open(self.path, "rb", buffering=0) as file:
            return os.pread(file.fileno(), length, offset).decode("latin-1")

    def get_bases(self, name: str, is_reverse: bool = False) -> str:
        bases = self.read_text(self.offsets[name][0], self.lengths[name])
        return reverse_complement(bases) if is_reverse else bases

    def get_qualities(self, name: str) -> str | None:
        (offset, is_fastq), length = self.offsets[name], self.lengths[name]
        return self.read_text(offset + length + len("\n+\n"), length) if is_fastq else None

    def write_subset(self, path: Path, names: Iterable[str]) -> Path:
        return write_fasta(path, ((name, self.get_bases(name)) for name in names))


@dataclass(frozen=True)
class Contig:
    bases: str
    is_circular: bool
    end_labels: tuple[str, str] = ("", "")  # identify the left and right ends that have a link in miniasm's graph
    is_tentative: bool = False  # a circle that only overlaps of read pairs imply, which a repeat can cause too

    def __len__(self) -> int:
        return len(self.bases)

    def reverse(self) -> Self:
        return replace(self, bases=reverse_complement(self.bases), end_labels=self.end_labels[::-1])


class Alignment(NamedTuple):
    query: str
    query_length: int
    query_start: int
    query_end: int
    is_reverse: bool
    target: str
    target_length: int
    target_start: int
    target_end: int
    match_count: int
    column_count: int
    cigar: str

    @classmethod
    def parse(cls, line: str) -> Self:
        row = line.rstrip("\n").split("\t")
        return cls(row[0], int(row[1]), int(row[2]), int(row[3]), row[4] == "-", row[5], int(row[6]), int(row[7]),
                   int(row[8]), int(row[9]), int(row[10]), row[-1][5:] if row[-1].startswith("cg:Z:") else "")

    def reverse_query(self) -> Self:
        """Return the same alignment in the coordinates of the query's reverse complement."""
        return self._replace(query_start=self.query_length - self.query_end, is_reverse=not self.is_reverse,
                             query_end=self.query_length - self.query_start)

    def reverse_target(self) -> Self:
        return self._replace(target_start=self.target_length - self.target_end, is_reverse=not self.is_reverse,
                             target_end=self.target_length - self.target_start)


def find_gaps(intervals: Iterable[Interval], length: int) -> Iterator[Interval]:
    """Yield the maximal intervals of [0, length) that `intervals` do not cover."""
    position = 0
    for start, end in [*sorted(intervals), (length, length)]:
        if start > position:
            yield position, start
        position = max(position, end)


def group_clusters[T](items: Iterable[tuple[int, T]], tolerance: int) -> list[list[T]]:
    """Group the values of (key, value) pairs by single linkage of their keys. Each group is sorted by key."""
    clusters: list[list[T]] = []
    previous_key = 0
    for key, value in sorted(items, key=lambda item: item[0]):
        if not clusters or key - previous_key > tolerance:
            clusters.append([])
        clusters[-1].append(value)
        previous_key = key
    return clusters


def align_files(settings: Settings, *arguments: str | int | Path) -> list[Alignment]:
    return [Alignment.parse(line) for line in settings.run_minjoin("overlap", *arguments).split("\n")[:-1]]


def map_reads(settings: Settings, contigs: list[Contig], reads_path: Path, max_read_length: int, directory: Path,
              *options: str | int) -> Mappings:
    """Map each interval of each read to its best contig. Alignment.target is the contig's index.

    A circle is extended by its own prefix, so that a read across the origin has one alignment. Such an alignment
    starts within the contig and ends beyond Alignment.target_length.
    """
    targets = ((str(index), contig.bases + contig.bases[: max_read_length * contig.is_circular])
               for index, contig in enumerate(contigs))
    targets_path = write_fasta(directory / "targets.fa", targets)
    mappings: Mappings = {}
    for item in align_files(settings, "--primary", *options, targets_path, reads_path):
        length = len(contigs[int(item.target)])
        shift = item.target_start // length * length
        mappings.setdefault(item.query, []).append(item._replace(
            target_length=length, target_start=item.target_start - shift, target_end=item.target_end - shift))
    for alignments in mappings.values():
        alignments.sort(key=lambda item: item.query_start)
    return mappings


def group_by_contig(mappings: Mappings, contig_count: int) -> list[list[Alignment]]:
    groups: list[list[Alignment]] = [[] for _ in range(contig_count)]
    for alignments in mappings.values():
        for item in alignments:
            groups[int(item.target)].append(item)
    return groups


def is_half_mapped(alignments: list[Alignment]) -> bool:
    """True if `alignments`, which are those of one read, cover over half of it."""
    length = alignments[0].query_length if alignments else 1
    gaps = find_gaps(((item.query_start, item.query_end) for item in alignments), length)
    return 2 * sum(end - start for start, end in gaps) < length


def compute_mean_depth(alignments: Iterable[Alignment]) -> float:
    """All `alignments` must have the same target."""
    return sum((item.target_end - item.target_start) / item.target_length for item in alignments)
