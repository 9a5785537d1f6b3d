channels:
  - conda-forge
  - bioconda
dependencies:
  - bioconda::minjoin=0.3.0
