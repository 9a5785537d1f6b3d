import random
from types import SimpleNamespace

import pytest

from support import (format_fasta, generate_sequence, get_package_file, parse_fasta, run_overlap, run_tool,
                     simulate_reads)


def pytest_make_parametrize_id(val, argname):
    """Omit bytes from test IDs: gzip data contains a timestamp, and all xdist workers must collect the same IDs."""
    return argname if isinstance(val, bytes) else None


@pytest.fixture(scope="session")
def small_set(tmp_path_factory):
    """3 Mb of simulated reads at 3% error: several chunks, batches and blocks."""
    genome = generate_sequence(random.Random(1), 150_000)
    reads, spans = simulate_reads(2, genome, 600, 5000, 0.03)
    path = tmp_path_factory.mktemp("small") / "reads.fa"
    path.write_bytes(format_fasta(reads))
    return SimpleNamespace(genome=genome, reads=reads, spans=spans, path=path, paf=run_overlap("-t1", path))


@pytest.fixture(scope="session")
def lambda_set(tmp_path_factory):
    """Real Nanopore reads of phage lambda, from Debian's racon package."""
    directory = get_package_file("racon", "/usr/share/doc/racon/examples/data", tmp_path_factory)
    path, reference = directory / "sample_reads.fastq.gz", directory / "sample_reference.fasta.gz"
    return SimpleNamespace(path=path, reference=reference, reads=parse_fasta(run_tool("seqkit", "fq2fa", path)))
