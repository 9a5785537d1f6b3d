#!/usr/bin/env python3
"""Build a circular chromosome and three plasmids from intervals of SOURCE.fa, and simulate their reads.

usage: circles.py PROFILE SOURCE.fa SEED     writes genome.fa and reads.fq; simulate.py lists the profiles
"""
import math
import random
import sys

from simulate import COMPLEMENT, PROFILES, Profile, add_errors, read_fasta, add_artifacts

# Name, length and depth. Smaller plasmids have a higher copy number.
REPLICONS = [("chromosome", 150_000, 30), ("plasmid1", 40_000, 40), ("plasmid2", 15_000, 50), ("plasmid3", 6_000, 80)]
SOURCE_SPACING = 1_000_000


def sample_read(circle: bytes, profile: Profile, rng: random.Random) -> bytes:
    """Return a read with a uniformly random start position and at most the length of `circle`."""
    length = min(len(circle), int(rng.lognormvariate(math.log(profile.median_length), profile.length_sigma)))
    start = rng.randrange(len(circle))
    source = (circle + circle)[start : start + length]
    source = rng.choice([source, source.translate(COMPLEMENT)[::-1]])
    error_rate = min(rng.lognormvariate(math.log(profile.median_error_rate), profile.error_sigma), 0.2)
    return add_errors(source, error_rate, profile, rng)


def main() -> None:
    profile, (_, source), rng = PROFILES[sys.argv[1]], next(read_fasta(sys.argv[2])), random.Random(int(sys.argv[3]))
    reads: list[bytes] = []
    with open("genome.fa", "wb") as genome:
        for index, (name, length, depth) in enumerate(REPLICONS, 1):
            circle = source[index * SOURCE_SPACING :][:length]
            genome.write(b">%s\n%s\n" % (name.encode(), circle))
            remaining_bases = depth * length
            while remaining_bases > 0:
                read = sample_read(circle, profile, rng)
                remaining_bases -= len(read)
                other_read = rng.choice(reads) if reads else b""
                reads.append(b"".join(add_artifacts(read, other_read, profile, rng)))
    rng.shuffle(reads)
    with open("reads.fq", "wb") as reads_file:
        for index, read in enumerate(reads):
            reads_file.write(b"@read%d\n%s\n+\n%s\n" % (index, read, b"5" * len(read)))


if __name__ == "__main__":
    main()
