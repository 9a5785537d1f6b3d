"""Each long-running code path with MINJOIN_PROGRESS=0, which reports progress after every work item."""
import pytest

from support import PROJECT_ROOT, run_minjoin

STRINGS = PROJECT_ROOT / "test-data/strings.txt"


@pytest.mark.parametrize("command", [
    "overlap READS", "overlap --phase --max-overlaps 5 --memory 48M READS", "overlap --for dorado --shard 1/2 READS",
    "join -K200 STRINGS", "join -K200 --exact --both-strands STRINGS STRINGS",
    "compare PAF PAF", "compare --differences OUT PAF PAF",
])
def test_progress_reports_do_not_change_output(command, small_set, tmp_path):
    (tmp_path / "a.paf").write_bytes(small_set.paf)
    files = {"READS": small_set.path, "STRINGS": STRINGS, "PAF": tmp_path / "a.paf", "OUT": tmp_path / "out"}
    arguments = [files.get(argument, argument) for argument in command.split()]
    default, reporting = run_minjoin(*arguments), run_minjoin(*arguments, env={"MINJOIN_PROGRESS": "0"})
    assert reporting.stdout == default.stdout != b"" and reporting.log.count("\n") > default.log.count("\n")
