name: minjoin_overlap
description: Find one shard of the overlaps between long reads, verified base by base
keywords:
  - overlap
  - long reads
  - assembly
  - paf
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
  paf:
    - - meta:
          type: map
          description: Sample information
      - shard:
          type: integer
          description: The shard index; the shards concatenated in order equal the unsharded output
      - "*.paf.gz":
          type: file
          description: The overlaps
          pattern: "*.paf.gz"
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
