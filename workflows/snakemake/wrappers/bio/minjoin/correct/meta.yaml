name: minjoin correct
description: Correct long reads from their overlaps, preserving the variants of each haplotype.
authors:
  - The minjoin developers
input:
  - reads: FASTA, FASTQ or BAM files, or directories of them, which are pooled into one read set
output:
  - reads: the corrected reads, as FASTQ if the name ends in .fq or .fastq and otherwise as FASTA; .gz compresses
  - report: a table with the corrections of each read (optional)
  - stats: counts, parameters and times as JSON (optional)
params:
  - shard: shard I of N, as I/N (optional)
  - extra: further options for `minjoin correct`, such as `--trim` (optional)
notes: |
  80% of the rule's `mem_mb` resource is passed as `--memory`, and its `tmpdir` resource as `--tmpdir`.
