#!/usr/bin/env python3
"""Build a large data set with real errors from eight replicates of each input set. Writes reads.fq and truth.paf.

usage: replicate.py SET_DIRECTORY...

Eight permutations of ACGT preserve complementarity. Each maps a data set to reads of an unrelated
genome with the same read lengths, errors, error bursts and repeats.
"""
import itertools
import random
import sys
from pathlib import Path

COMPLEMENT = dict(zip("ACGT", "TGCA"))


def main() -> None:
    # The replacements for A and C determine those for T and G.
    replacements = [(new_a, new_c) for new_a, new_c in itertools.permutations("ACGT", 2) if COMPLEMENT[new_a] != new_c]
    records = []
    with open("truth.paf", "w") as truth_file:
        for index, (directory, (new_a, new_c)) in enumerate(itertools.product(map(Path, sys.argv[1:]), replacements)):
            permutation = str.maketrans("ACGT", new_a + new_c + COMPLEMENT[new_c] + COMPLEMENT[new_a])
            lines = (directory / "reads.fq").read_text().splitlines()
            for header, bases, quality in zip(lines[::4], lines[1::4], lines[3::4]):
                records.append(f"{header.split()[0]}.{index}\n{bases.translate(permutation)}\n+\n{quality}\n")
            for fields in map(str.split, open(directory / "truth.paf")):
                print(
                    f"{fields[0]}.{index}",
                    *fields[1:5],
                    f"{fields[5]}.{index}",
                    *fields[6:9],
                    sep="\t",
                    file=truth_file,
                )
    random.Random(1).shuffle(records)
    Path("reads.fq").write_text("".join(records))


if __name__ == "__main__":
    main()
