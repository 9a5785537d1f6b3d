channels:
  - conda-forge
  - bioconda
  - nodefaults
dependencies:
  - minjoin =0.2.0
