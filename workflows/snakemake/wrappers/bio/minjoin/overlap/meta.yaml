name: minjoin overlap
description: Find overlaps between long reads, verified base by base, and write them as PAF.
authors:
  - The minjoin developers
input:
  - reads: FASTA, FASTQ or BAM files, or directories of them, which are pooled into one read set
  - targets: one file or directory; the reads are then compared with it instead of with each other (optional)
output:
  - paf: the overlaps; a name that ends in .gz is compressed
  - stats: counts, parameters and times as JSON (optional)
params:
  - shard: shard I of N, as I/N (optional)
  - extra: further options for `minjoin overlap` (optional)
notes: |
  80% of the rule's `mem_mb` resource is passed as `--memory`, and its `tmpdir` resource as `--tmpdir`.
