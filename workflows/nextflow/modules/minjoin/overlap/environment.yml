channels:
  - conda-forge
  - bioconda
dependencies:
  - bioconda::minjoin=0.4.0
