"""Command-line parsing, minimap2's options, and consistency with the man pages."""
import re

import pytest

from support import PROJECT_ROOT, SAMPLE_READS, assert_message, run_minjoin, run_overlap


@pytest.mark.parametrize("minimap2_arguments, overlap_options, warning_count", [
    ("-x ava-ont -t 2 R R", "", 0),
    ("-x ava-pb -t2 -I 100G R R", "", 1),
    ("-k19 -Xw7 -e0 -m100 R R", "", 1),
    ("-Hk19 -Xw5 -m100 -g10000 --max-chain-skip 25 R R", "", 1),
    ("-x ava-ont --dual=yes R R", "--dual", 0),
    ("--dual yes -DP R R", "--dual", 0),
    ("-x ava-ont -g 500 -r 500,2000 R R -o /dev/stdout", "", 1),
    ("-K8g -cx ava-ont -k25 -w17 -e200 -r150 -m2500 -z200 -f 0.005 --dual=yes - R", "-c --dual", 1),
])
def test_minimap2_command_lines_are_accepted(minimap2_arguments, overlap_options, warning_count):
    result = run_minjoin(
        "overlap",
        *(SAMPLE_READS if argument == "R" else argument for argument in minimap2_arguments.split()),
        stdin=SAMPLE_READS.read_bytes(),
    )
    assert (
        result.stdout == run_overlap(*overlap_options.split(), SAMPLE_READS) != b""
        and len(re.findall("no effect|ignor", result.log)) == warning_count
    )


@pytest.mark.parametrize("command_line, pattern", [
    ("", "[Uu]sage"),
    ("-x ava-ont R R", "minjoin overlap"),
    ("overlap", "(?i)reads|input"),
    ("overlap R R R", "--pool"),
    ("overlap -a R", "-a .*SAM"),
    ("overlap -d index R", "-d .*index"),
    ("overlap --cs R", "--cs .*--eqx"),
    ("overlap --MD R", "--MD .*--eqx"),
    ("overlap -x map-ont R", "map-ont.*minimap2"),
    ("overlap -x asm5 R", "asm5.*minimap2"),
    ("overlap -x ava R", "ava-ont.*ava-pb.*ava-hifi"),
    ("overlap --frobnicate R", "--frobnicate"),
    ("overlap R -t", "(-t|--threads) .*(value|argument)"),
    ("overlap -t0 R", r"(-t|--threads)\b.*\b0\b"),
    ("overlap --dual=maybe R", "--dual.*yes.*no"),
    ("overlap --max-divergence 5 R", "--max-divergence.*5"),
    ("overlap --memory 1M R", "--memory.*48M"),
    ("overlap --memory lots R", "--memory.*lots"),
    ("overlap --shard 0/4 R", "--shard.*I/N"),
    ("overlap --shard 5/4 R", "--shard.*I/N"),
    ("join R", "-K"),
    ("join -K -1 R", "-K.*-1"),
    ("join -K1 R R R", r"\b3\b"),
    ("compare", "PAF"),
    ("compare --differences d - R", "(standard input|stdin).*file"),
])
def test_usage_error_names_option_or_alternative(command_line, pattern):
    result = run_minjoin(
        *(SAMPLE_READS if argument == "R" else argument for argument in command_line.split()), status=2
    )
    assert result.stdout == b"" and re.search(pattern, result.log)


def test_unknown_simd_level_is_usage_error():
    assert "MINJOIN_SIMD" in run_minjoin("overlap", SAMPLE_READS, env={"MINJOIN_SIMD": "mmx"}, status=2).log


def test_version_is_consistent_across_files():
    version = run_minjoin("--version").stdout.decode().removesuffix("\n")
    assert re.fullmatch(r"\d+\.\d+\.\d+", version)
    for pattern in ("man/*.1", "packaging/bioconda/minjoin/meta.yaml", "workflows/**/environment.y*ml"):
        paths = list(PROJECT_ROOT.glob(pattern))
        assert paths and [path for path in paths if version not in path.read_text()] == []


@pytest.mark.parametrize("command", ["overlap", "correct", "assemble", "join", "compare"])
def test_help_and_man_page_list_same_options(command):
    page = (PROJECT_ROOT / f"man/minjoin-{command}.1").read_text().replace("\\-", "-")
    documented_options = {
        option for heading in re.findall(r"^\.TP\n(.*)", page, re.M) for option in re.findall(r"--[a-z-]+", heading)
    }
    assert documented_options and documented_options == set(
        re.findall(r"^ +(?:-\w, )?(--[a-z-]+)", run_minjoin(command, "--help").stdout.decode(), re.M)
    )


def test_long_option_prefix_must_be_unambiguous():
    assert run_overlap("--prop", SAMPLE_READS) == run_overlap("--proper", SAMPLE_READS) != b""
    assert_message(run_minjoin("overlap", "--pr", SAMPLE_READS, status=2).log, "ambiguous", "--pr")
