channels:
  - conda-forge
  - bioconda
  - nodefaults
dependencies:
  - minjoin =0.4.0
