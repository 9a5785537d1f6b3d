"""The three stages of one sample: prepare, overlap and finish. Workflows run them as separate jobs."""
import bisect
import itertools
import json
import math
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator
from dataclasses import asdict
from pathlib import Path
from typing import Any

from .consensus import FinalContig, compute_consensus, polish_with_racon
from .differences import Difference, find_differences
from .drafts import MIN_SUPPORT, Link, parse_unitigs
from .layout import Assembler, Thresholds, normalize_depth, select_thresholds, write_overlaps
from .runtime import SampleError, Settings, escape_controls, require_program
from .sequences import Contig, ReadFile, is_half_mapped, write_fasta, write_lines

type Record = dict[str, Any]  # the content of sample.json, which each stage extends

# Overlapping R10 and HiFi reads differ at under 5% of their bases, and R9 and PacBio CLR reads at over 10%.
# Correction leaves fewer errors than racon on the former, and more on the latter.
MAX_CORRECTABLE_DIVERGENCE = 0.08
# The divergence is measured on every tenth read, which has overlaps at any depth that can be assembled.
MAX_SAMPLE_STRIDE, MIN_SAMPLE_BASES = 10, 2_000_000
PLOT_BIN_COUNT, MAX_REPORTED_DIFFERENCES = 100, 50


def measure_reads(settings: Settings, path: Path, directory: Path) -> Record:
    """Each shard calibrates on all reads, so a nearly empty one suffices."""
    settings.run_minjoin("overlap", "--for", "miniasm", "--shard", "1/1000", "--stats", directory / "stats.json", path)
    return dict(json.loads((directory / "stats.json").read_text()))


def prepare_sample(settings: Settings, operands: list[str], prepared: Path, record: Record) -> None:
    """Write reads.fq, corrected.fa on the route `correct`, and normalized.fa if the depth is excessive."""
    settings.run_minjoin("assemble-pool", "--output", prepared / "reads.fq", "--", *operands)
    reads = ReadFile(prepared / "reads.fq")
    record.update(reads=len(reads.lengths), bases=sum(reads.lengths.values()))
    if record["reads"] < MIN_SUPPORT:
        raise SampleError(f"no contig: the input has {record['reads']} reads")
    bin_width = math.ceil(max(1, *reads.lengths.values()) / PLOT_BIN_COUNT)
    histogram = [0] * (PLOT_BIN_COUNT + 1)
    for length in reads.lengths.values():
        histogram[length // bin_width] += length
    stride = min(MAX_SAMPLE_STRIDE, record["bases"] // MIN_SAMPLE_BASES or 1)
    sample = reads.write_subset(prepared / "sample.fa", list(reads.lengths)[::stride])
    divergence = measure_reads(settings, sample, prepared)["divergence"]
    route = settings.route or ("correct" if divergence <= MAX_CORRECTABLE_DIVERGENCE else "polish")
    settings.log(f"input: {record['reads']:,} reads, {record['bases']:,} bases; overlapping reads differ at "
                 f"{divergence:.1%} of bases; route={route}")
    if route == "correct":
        settings.run_minjoin("correct", "--trim", "--stats", prepared / "stats.json", "--output",
                             prepared / "corrected.fa", reads.path)
        stats, reads = json.loads((prepared / "stats.json").read_text()), ReadFile(prepared / "corrected.fa")
    else:
        require_program("racon")
        stats = measure_reads(settings, reads.path, prepared)
    thresholds = select_thresholds(list(reads.lengths.values()), stats["depth"], divergence, route == "correct")
    names = normalize_depth(reads, list(reads.lengths), thresholds.divergence)
    is_subset = len(names) < len(reads.lengths)
    selected = reads.write_subset(prepared / "normalized.fa", names) if is_subset else reads.path
    settings.log(f"genome size {stats['genome_size']:,}, depth {stats['depth']:.0f} (estimates); "
                 f"{len(names):,} of {len(reads.lengths):,} reads remain after depth normalization")
    record.update(route=route, selected_reads=selected.name, genome_size=stats["genome_size"],
                  thresholds=asdict(thresholds), histogram=histogram, bin_width=bin_width)


def overlap_sample(settings: Settings, prepared: Path, record: Record, output: Path) -> None:
    min_overlap = record["thresholds"]["min_overlap"]
    write_overlaps(settings, prepared / record["selected_reads"], min_overlap, settings.shard, output)


def write_table(path: Path, header: Iterable[str], rows: Iterable[Iterable[object]]) -> None:
    write_lines(path, ("\t".join("-" if value == "" else str(value) for value in row) for row in [header, *rows]))


def format_graph(results: dict[str, FinalContig], links: list[Link]) -> Iterator[str]:
    yield "H\tVN:Z:1.0"
    for name, result in results.items():
        yield f"S\t{name}\t{result.contig.bases}\tLN:i:{len(result.contig)}\tdp:f:{result.depth:.1f}"
    ends = {label: (name, side) for name, item in results.items() for side, label in enumerate(item.contig.end_labels)}
    for link in links:
        if link.source in ends and link.destination in ends:
            (source, source_side), (destination, destination_side) = ends[link.source], ends[link.destination]
            yield f"L\t{source}\t{'-+'[source_side]}\t{destination}\t{'+-'[destination_side]}\t{link.cigar}"
    yield from (f"L\t{name}\t+\t{name}\t+\t0M" for name, result in results.items() if result.contig.is_circular)


def write_contigs(results: dict[str, FinalContig], links: list[Link], output: Path) -> None:
    rows = [(name, len(item.contig), f"{item.depth:.1f}", str(item.contig.is_circular).lower(), len(item.sites))
            for name, item in results.items()]
    write_table(output / "assembly.tsv", ["contig", "length", "depth", "circular", "sites"], rows)
    headers = ("{} length={} depth={} circular={}".format(*row) for row in rows)
    write_fasta(output / "assembly.fa", zip(headers, (item.contig.bases for item in results.values())))
    write_lines(output / "assembly.gfa", format_graph(results, links))
    write_table(output / "sites.tsv", ["contig", "start", "end", "type", "depth", "consensus", "allele", "fraction"],
                ((name, *site[:-1], f"{site.fraction:.3f}" if site.fraction else "")
                 for name, item in results.items() for site in item.sites))


def describe_contig(name: str, result: FinalContig) -> Record:
    positions = (len(result.contig) * (2 * index + 1) // (2 * PLOT_BIN_COUNT) for index in range(PLOT_BIN_COUNT))
    steps = result.depth_steps
    return {"name": name, "length": len(result.contig), "depth": result.depth, "is_circular": result.contig.is_circular,
            "site_counts": Counter(site.kind for site in result.sites),
            "depths": [steps[bisect.bisect(steps, (position, math.inf)) - 1][1] for position in positions]}


def load_reference(settings: Settings, directory: Path) -> ReadFile:
    settings.run_minjoin("assemble-pool", "--output", directory / "reference.fa", "--", settings.reference)
    references = ReadFile(directory / "reference.fa")
    if not any(references.lengths.values()):
        raise SampleError(f"{settings.reference}: --reference contains no sequence")
    return references


def write_differences(settings: Settings, contigs: dict[str, Contig], output: Path, scratch: Path) -> Record:
    rows = find_differences(settings, contigs, load_reference(settings, scratch), scratch)
    write_table(output / "differences.tsv", Difference._fields, rows)
    rows = [row._replace(reference=escape_controls(row.reference.encode("latin-1").decode(errors="replace")))
            for row in rows]
    return {"differences": rows[:MAX_REPORTED_DIFFERENCES], "difference_row_count": len(rows)}


def finish_sample(settings: Settings, prepared: Path, shards: list[Path], record: Record, output: Path,
                  scratch: Path) -> None:
    """Write the result files to `output`."""
    with open(output / "overlaps.paf.gz", "wb") as overlaps:
        for shard in shards:
            with open(shard, "rb") as file:
                shutil.copyfileobj(file, overlaps)
    thresholds, is_corrected = Thresholds(**record["thresholds"]), record["route"] == "correct"
    reads = ReadFile(prepared / "reads.fq")
    assembler = Assembler(settings, ReadFile(prepared / "corrected.fa") if is_corrected else reads, thresholds, scratch)
    assembler.assemble(output / "overlaps.paf.gz")
    if assembler.contigs and not is_corrected:
        selected_path = prepared / record["selected_reads"]
        assembler.contigs = polish_with_racon(settings, assembler.contigs, reads, selected_path, scratch)
    assembler.deduplicate_contigs()
    if not assembler.contigs:
        raise SampleError(f"no contig: the depth of the {record['reads']:,} reads is too low")
    contigs, mappings = compute_consensus(settings, assembler.contigs, reads, is_corrected, thresholds.tolerance,
                                          scratch)
    results = {f"utg{number:06}{'lc'[item.contig.is_circular]}": item for number, item in enumerate(contigs, 1)}
    write_contigs(results, assembler.links, output)
    (output / "route.txt").write_text(f"{record['route']}\n")
    (output / "draft.gfa").write_text(assembler.graphs[0], encoding="latin-1")
    write_fasta(output / "draft.fa", ((f"utg{number:06}{'lc'[unitig.is_circular]}", unitig.bases)
                                      for number, unitig in enumerate(parse_unitigs(assembler.graphs[0], "")[0], 1)))
    if is_corrected:
        shutil.copyfile(prepared / "corrected.fa", output / "corrected.fa")
    if settings.reference:
        record |= write_differences(settings, {name: item.contig for name, item in results.items()}, output, scratch)
    unassembled = [name for name in reads.lengths if not is_half_mapped(mappings.get(name, []))]
    reads.write_subset(output / "unassembled.fa", unassembled)
    alignments = list(itertools.chain(*mappings.values()))
    record.update(
        error_rate=1 - sum(item.match_count for item in alignments) / sum(item.column_count for item in alignments),
        unassembled_fraction=sum(reads.lengths[name] for name in unassembled) / record["bases"],
        contigs=list(itertools.starmap(describe_contig, results.items())))
    settings.log(f"assembly: {len(contigs)} contigs, {sum(item.contig.is_circular for item in contigs)} circular, with "
                 f"{sum(len(item.contig) for item in contigs):,} bases; {len(unassembled):,} reads with "
                 f"{record['unassembled_fraction']:.1%} of the bases are unassembled")
