channels:
  - conda-forge
  - bioconda
  - nodefaults
dependencies:
  - minjoin =0.3.0
