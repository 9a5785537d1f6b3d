reads: reads # a read file, a directory of read files, or a directory with one subdirectory per sample
reference: "" # a FASTA file to compare the contigs with
route: auto # auto, correct or polish
phase: false # true omits the overlaps between different haplotypes or strains
minjoin_options: "" # further options for `minjoin overlap --for miniasm`
miniasm_options: ""
shards: 4 # overlap jobs per sample
threads: 16 # per job
mem_mb: 16000 # per job
