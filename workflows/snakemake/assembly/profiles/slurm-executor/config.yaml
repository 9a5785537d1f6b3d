# Requires snakemake-executor-plugin-slurm. Add your site's slurm_partition
# and slurm_account to the default resources.
executor: slurm
default-resources:
  runtime: 1440
jobs: 64
retries: 2
latency-wait: 30
rerun-incomplete: true
