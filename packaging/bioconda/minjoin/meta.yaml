# Builds the enclosing checkout. For Bioconda, replace `path` by the `url` and `sha256` of a
# release's tarball.
package:
  name: minjoin
  version: "0.4.0"

source:
  path: ../../..

build:
  number: 0
  skip: true # [not linux]
  script: autoreconf --install && ./configure --prefix="$PREFIX" && make -j"$CPU_COUNT" install
  run_exports:
    - {{ pin_subpackage("minjoin", max_pin="x.x") }}

requirements:
  build:
    - {{ compiler("c") }} # GCC 16, by conda_build_config.yaml
    - {{ stdlib("c") }}
    - autoconf
    - automake
    - make
    - pkg-config
  host:
    # htslib.pc requires the .pc files of bzip2 and liblzma, which are not dependencies of htslib's package.
    - bzip2
    - htslib
    - isa-l
    - liblzma-devel
    - xxhash
    - zlib
  run:
    # For `minjoin assemble`.
    - miniasm
    - python >=3.15
    - racon

test:
  commands:
    - minjoin --version
    - |-
      awk 'BEGIN { for (i = 0; i < 2000; i++) s = s substr("ACGT", int(4 * rand()) + 1, 1); print ">a"; print s; print ">b"; print s }' | minjoin overlap - | grep NM:i:0
    # Reads of 4,000 bases from a circle of 8,000, assembled by each route.
    - |-
      awk 'BEGIN { for (i = 0; i < 8000; i++) s = s substr("ACGT", int(4 * rand()) + 1, 1); for (i = 1; i < 8000; i += 200) { print ">r" i; print substr(s s, i, 4000) } }' > reads.fa
    - minjoin assemble --route correct reads.fa -o correct && grep circular=true correct/assembly.fa
    - minjoin assemble --route polish reads.fa -o polish && grep circular=true polish/assembly.fa

about:
  # minjoin has no website, so this is the paper that describes its algorithm.
  home: https://arxiv.org/abs/1810.08833
  license: MIT
  license_file: LICENSE
  summary: A long-read overlapper that verifies every overlap base by base

extra:
  additional-platforms:
    - linux-aarch64
