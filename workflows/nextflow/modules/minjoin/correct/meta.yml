name: minjoin_correct
description: Correct one shard of a set of long reads, preserving the variants of each haplotype
keywords:
  - error correction
  - long reads
  - assembly
  - haplotype
tools:
  - minjoin:
      description: A long-read overlapper built on MinJoin's partitions
      # minjoin has no website, so this is the paper that describes its algorithm.
      documentation: https://arxiv.org/abs/1810.08833
      identifier: ""
      licence: ["MIT"]
input:
  - - meta:
        type: map
        description: Sample information, such as `[ id:'sample1' ]`
    - reads:
        type: file
        description: FASTA, FASTQ or BAM files, which are pooled into one read set
        pattern: "*.{fa,fas,fasta,fna,fq,fastq,bam,ubam}{,.gz,.bgz}"
        ontologies: []
    - shard:
        type: integer
        description: The shard index, starting at 1
    - shard_count:
        type: integer
        description: The shard count; 1 disables sharding
output:
  reads:
    - - meta:
          type: map
          description: Sample information
      - shard:
          type: integer
          description: The shard index; the shards concatenated in order equal the unsharded output
      - "*.{fa,fq}.gz":
          type: file
          description: The corrected reads, as FASTQ if `ext.args` has `--fastq`
          pattern: "*.{fa,fq}.gz"
          ontologies: []
  report:
    - - meta:
          type: map
          description: Sample information
      - shard:
          type: integer
          description: The shard index
      - "*.tsv":
          type: file
          description: The corrections of each read, if `ext.args` has `--report NAME.tsv`
          pattern: "*.tsv"
          ontologies: []
  stats:
    - - meta:
          type: map
          description: Sample information
      - shard:
          type: integer
          description: The shard index
      - "*.json":
          type: file
          description: Counts, parameters and times
          pattern: "*.json"
          ontologies: []
  versions_minjoin:
    - - ${task.process}:
          type: string
          description: The process
      - minjoin:
          type: string
          description: The tool
      - minjoin --version:
          type: eval
          description: The command that prints its version
topics:
  versions:
    - - ${task.process}:
          type: string
          description: The process
      - minjoin:
          type: string
          description: The tool
      - minjoin --version:
          type: eval
          description: The command that prints its version
authors:
  - The minjoin developers
