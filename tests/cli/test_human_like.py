"""Simulated reads of a genome with human repeat content and a centromere."""
import sys

from support import MIN_RECALL, PROJECT_ROOT, find_regressions, run_tool, score_versus_minimap2, skip_if_sanitized


@skip_if_sanitized
def test_human_like_recall_and_precision_match_minimap2(tmp_path):
    """-f 60 makes minimap2 ignore seeds with four or more copies at depth 15. Its default threshold suits large
    genomes: here it would report most pairs of centromeric reads, and be a weak baseline for precision."""
    genome, reads, truth = tmp_path / "genome.fa", tmp_path / "reads.fq", tmp_path / "truth.paf"
    genome.write_bytes(run_tool(sys.executable, "-B", PROJECT_ROOT / "bench/sets/genomes.py", "humanoid", 2_000_000, 1))
    run_tool(sys.executable, "-B", PROJECT_ROOT / "bench/sets/simulate.py", "r10", genome, 15, 1, reads, truth)
    scores, minimap2_scores = score_versus_minimap2(reads, truth, "-x ava-ont -k21 -w30 -f 60", tmp_path)
    assert (
        scores["recall"] >= 100 * MIN_RECALL
        and find_regressions(scores, minimap2_scores, "recall", "short", "precision") == {}
    )
