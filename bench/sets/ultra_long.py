#!/usr/bin/env python3
"""Simulate 200 R10 reads of 0.05 to 1 Mb times SCALE, at 15x of a random genome. Writes reads.fq and truth.paf.

usage: ultra_long.py SCALE
"""
import random
import sys

from simulate import PROFILES, add_errors


def main() -> None:
    scale = int(sys.argv[1])
    rng = random.Random(scale)
    genome = bytes(rng.choices(b"ACGT", k=4_000_000 * scale))
    with open("reads.fq", "wb") as reads, open("truth.paf", "w") as truth:
        for index in range(200):
            length = int(50_000 * scale * 20 ** rng.random())
            start = rng.randrange(len(genome) - length)
            read = add_errors(genome[start : start + length], 0.012, PROFILES["r10"], rng)
            reads.write(b">%d\n%s\n" % (index, read))
            print(index, len(read), 0, len(read), "+", "g", len(genome), start, start + length, sep="\t", file=truth)


if __name__ == "__main__":
    main()
