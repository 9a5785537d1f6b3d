"""The workflows, wrappers and modules. MINJOIN_ENGINES selects the engines; the default is snakemake."""
import gzip
import json
import os
import random
import re
import shlex
import shutil
import subprocess

import pytest

from support import (MINJOIN, PROJECT_ROOT, add_errors, assert_message, format_fasta, format_fastq, generate_sequence,
                     parse_fasta, reverse_complement, run_minjoin, run_tool, skip_if_sanitized,
                     skip_missing_dependency)

ENGINES = os.environ.get("MINJOIN_ENGINES", "snakemake").split()
SNAKEMAKE, NEXTFLOW = PROJECT_ROOT / "workflows/snakemake", PROJECT_ROOT / "workflows/nextflow"
ENGINE_TIMEOUT_SECONDS = 900
for_each_engine = pytest.mark.parametrize("engine", ENGINES)
requires_snakemake = pytest.mark.skipif("snakemake" not in ENGINES, reason="scripts/test runs Snakemake")
requires_nextflow = pytest.mark.skipif("nextflow" not in ENGINES, reason="scripts/test-workflows runs Nextflow")
pytestmark = skip_if_sanitized


def install_mock(directory, name, script):
    path = directory / ".bin" / name
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{script}\n")
    path.chmod(0o755)


@pytest.fixture(autouse=True)
def install_minjoin_spy(tmp_path):
    """The engines call minjoin through a script that appends its arguments to the file .calls."""
    install_mock(tmp_path, "minjoin",
                 f'echo "$*" >>{shlex.quote(str(tmp_path))}/.calls; exec {shlex.quote(MINJOIN)} "$@"')


def get_calls(directory, pattern):
    return [line for line in (directory / ".calls").read_text().splitlines() if re.search(pattern, line)]


def run_engine(directory, *command, status=0):
    """Run `command` in `directory` with its mocks on the PATH. Return the standard output and standard error."""
    if not shutil.which(command[0]):
        skip_missing_dependency(command[0])
    env = os.environ | {"PATH": f"{directory}/.bin:{os.environ['PATH']}", "XDG_CACHE_HOME": f"{directory}/.cache"}
    result = subprocess.run(list(map(str, command)), cwd=directory, env=env, stdout=subprocess.PIPE,
                            stderr=subprocess.STDOUT, text=True, timeout=ENGINE_TIMEOUT_SECONDS)
    assert result.returncode == status, result.stdout
    return result.stdout


def run_snakemake(directory, workflow, status=0, core_count=2, **settings):
    return run_engine(directory, "snakemake", "--cores", core_count, "--snakefile", SNAKEMAKE / workflow / "Snakefile",
                      "--config", *(f"{name}={value}" for name, value in settings.items()), status=status)


def run_assembly(engine, directory, status=0, **settings):
    """`threads` keeps its default of 16, which must also work on a machine with fewer cores."""
    if engine == "snakemake":
        return run_snakemake(directory, "assembly", status, **settings)
    return run_engine(directory, "nextflow", "run", "-ansi-log", "false", NEXTFLOW / "main.nf", "-resume",
                      *(f"--{name}={value}" for name, value in settings.items()), status=status)


def simulate_plasmid(seed, length=8000, read_length=4000, depth=24):
    """Return a circular sequence, and reads of it with 1% errors at uniform depth."""
    rng, reads = random.Random(seed), {}
    plasmid = generate_sequence(rng, length)
    for start in range(0, length, read_length // depth):
        read = add_errors(rng, (plasmid + plasmid)[start : start + read_length], 0.01)
        reads[f"r{len(reads)}"] = rng.choice([read, reverse_complement(read)])
    return plasmid, reads


def write_reads(path, reads):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.write_bytes(format_fastq(reads))
    return path


def write_all_formats(directory, reads):
    """Distribute `reads` over more than ten files, so that their order matters, and add two files without reads."""
    def format_bam(part):
        return run_tool("samtools", "import", "-O", "bam", "-", stdin=format_fastq(part))

    formatters = {
        "it's (a).fq.gz": lambda part: gzip.compress(format_fastq(part)),
        "b.bam": format_bam,
        "c.ubam": format_bam,
        "d.fas": format_fasta,
        "e.fastq.bgz": lambda part: run_tool("bgzip", stdin=format_fastq(part)),
        "no suffix": format_fastq,
    } | {f"part {index}.fa": format_fasta for index in range(6)}
    directory.mkdir(parents=True)
    for index, (name, format_reads) in enumerate(formatters.items()):
        (directory / name).write_bytes(format_reads(dict(list(reads.items())[index :: len(formatters)])))
    (directory / "notes.txt").write_text("no reads")
    (directory / "._part 0.fa").write_text("no reads")


def read_results(directory):
    """Return the content of each result file by name. The compressed bytes depend on the shard count."""
    return {path.name: gzip.decompress(path.read_bytes()) if path.suffix == ".gz" else path.read_bytes()
            for path in directory.iterdir() if path.name != "sample.json"}


def read_summary(directory):
    header, *rows = (line.split("\t") for line in (directory / "summary.tsv").read_text().splitlines())
    return [dict(zip(header, row, strict=True)) for row in rows]


@for_each_engine
def test_multiple_samples_match_single_command_and_rerun_only_if_changed(engine, tmp_path):
    run, results, expected = tmp_path / "my run", tmp_path / "results", tmp_path / "expected"
    special_name = "it's {a} (b)" if engine == "nextflow" else "it's $a, b=c"
    plasmid, reads = simulate_plasmid(1)
    write_all_formats(run / "barcode01", reads)
    write_reads(run / special_name / "reads.fq", simulate_plasmid(2, length=9000)[1])
    write_reads(run / "corrupt/1.fq", simulate_plasmid(3)[1])
    (run / "corrupt/2.fq.gz").write_bytes(gzip.compress(format_fastq({"truncated": plasmid}))[:-100])
    (run / "empty").mkdir()
    reference = tmp_path / "my reference.fa"
    reference.write_bytes(format_fasta({"plasmid": plasmid}))
    settings = {"reads": "my run", "reference": reference.name, "shards": 2, "phase": "true"}

    log = run_assembly(engine, tmp_path, status=1, **settings)
    assert_message(log, "sample corrupt failed", "2.fq.gz")
    assert_message(log, "sample empty failed")
    if engine == "nextflow":
        assert "PREPARE (it_s__a___b_)" in log  # the tag is also the Slurm job name, which is unquoted
    summary = read_summary(results)
    assert [(row["sample"], row["status"], row["circles"]) for row in summary if row["status"] != "failed"] == [
        ("barcode01", "ok", "1"), (special_name, "ok", "1")]
    assert len(summary) == 4 and summary[0]["reads"] == str(len(reads))
    assert len(get_calls(tmp_path, "(?=.*--phase).*--stage overlap --shard [12]/2")) == 2 * len(summary)

    # No modification time increases, so only the list of files shows that the sample has changed.
    (run / "corrupt/2.fq.gz").unlink()
    (run / "empty").rmdir()
    (tmp_path / ".calls").unlink()
    run_assembly(engine, tmp_path, **settings)
    assert len(get_calls(tmp_path, "--stage prepare")) == len(get_calls(tmp_path, "--stage finish")) == 1
    run_minjoin("assemble", "--phase", "--reference", reference, run, "-o", expected)
    for name in ("barcode01", "corrupt", special_name):
        assert read_results(results / name) == read_results(expected / name)
    for name in ("summary.tsv", "report.html"):
        assert (results / name).read_text() == (expected / name).read_text()


@for_each_engine
def test_single_sample_with_options_matches_single_command(engine, tmp_path):
    """Nextflow gets a glob pattern, and Snakemake the directory. mem_mb exceeds the memory of the machine."""
    reads = list(simulate_plasmid(1)[1].items())
    paths = [write_reads(tmp_path / f"reads/{index}.fq", dict(reads[index::2])) for index in range(2)]
    source, operands = ("reads/*.fq", paths) if engine == "nextflow" else ("reads", [tmp_path / "reads"])
    minjoin_options, miniasm_options = "--min-overlap 2500", "-c '2' -e 2"
    run_assembly(engine, tmp_path, reads=source, route="polish", shards=1, minjoin_options=minjoin_options,
                 miniasm_options=miniasm_options, mem_mb=10_000_000)
    run_minjoin("assemble", "--route=polish", f"--minjoin-options={minjoin_options}",
                f"--miniasm-options={miniasm_options}", *operands, "-o", tmp_path / "expected")
    results = read_results(tmp_path / "results")
    assert results == read_results(tmp_path / "expected")
    assert results["route.txt"] == b"polish\n" and len(parse_fasta(results["assembly.fa"])) == 1
    [finish_call] = get_calls(tmp_path, "--stage finish")
    assert minjoin_options in finish_call and miniasm_options in finish_call and "--phase" not in finish_call


@for_each_engine
def test_working_directory_as_input_adds_no_sample(engine, tmp_path):
    write_reads(tmp_path / "barcode01/reads.fq", {"only": "ACGT"})
    (tmp_path / ("work" if engine == "nextflow" else "logs")).mkdir()
    (tmp_path / "results").mkdir()
    assert_message(run_assembly(engine, tmp_path, status=1, reads=".", shards=1), "barcode01", "no contig")
    assert [row["sample"] for row in read_summary(tmp_path / "results")] == ["barcode01"]


@for_each_engine
@pytest.mark.parametrize("settings, patterns", [
    ({}, ["reads", "no FASTA, FASTQ or BAM"]),
    ({"route": "both"}, ["route", "both"]),
    ({"shards": 0}, ["shards", "at least 1"]),
], ids=["reads", "route", "shards"])
def test_invalid_setting_is_error(engine, settings, patterns, tmp_path):
    (tmp_path / "reads").mkdir()
    assert_message(run_assembly(engine, tmp_path, status=1, **settings), "minjoin:|must be", *patterns)


@for_each_engine
def test_reference_that_results_would_overwrite_is_error(engine, tmp_path):
    write_reads(tmp_path / "reads/reads.fq", {"only": "ACGT"})
    write_reads(tmp_path / "results/assembly.fa", {"previous": "ACGT"})
    log = run_assembly(engine, tmp_path, status=1, reference="results/assembly.fa")
    assert_message(log, "results/assembly.fa", "is an input")


@for_each_engine
def test_sample_name_that_engine_would_expand_is_error(engine, tmp_path):
    write_reads(tmp_path / "reads/${HOME}/reads.fq", {"only": "ACGT"})
    assert_message(run_assembly(engine, tmp_path, status=1), "dollar sign|braces", re.escape("reads/${HOME}"))


@requires_snakemake
def test_correction_runs_one_job_and_splits_its_output(tmp_path):
    reads = write_reads(tmp_path / "my reads.fastq", simulate_plasmid(1)[1])
    expected = run_minjoin("correct", "--trim", reads).stdout
    for shard_count in (3, 2):
        run_snakemake(tmp_path, "correction", reads=reads.name, shards=shard_count, trim="true")
        shards = [(tmp_path / f"corrected/{index + 1}.fasta").read_bytes() for index in range(shard_count)]
        assert b"".join(shards) == expected and all(shard.startswith(b">") for shard in shards)
    assert len(get_calls(tmp_path, "^correct --trim")) == 2


@requires_snakemake
def test_correction_pipes_shards_to_dorado_on_one_core(tmp_path):
    reads = write_reads(tmp_path / "my reads.fastq", simulate_plasmid(1, length=12_000, read_length=6000)[1])
    install_mock(tmp_path, "dorado", 'test -f "my reads.fastq.fai" && while [ "$1" != --from-paf ]; do shift; done '
                                     '&& test -p "$2" && cat "$2"')
    run_snakemake(tmp_path, "correction", core_count=1, reads=reads.name, shards=2, corrector="dorado")
    shards = [(tmp_path / f"corrected/{index}.fasta").read_bytes() for index in (1, 2)]
    assert b"".join(shards) == run_minjoin("overlap", "--for", "dorado", reads).stdout != b""


@requires_snakemake
@pytest.mark.parametrize("command, output", [(["overlap", "--dual"], "overlaps/a b.paf.gz"),
                                             (["correct", "--trim"], "corrected/a b.fa.gz")])
def test_wrapper_example_matches_command(command, output, tmp_path):
    wrappers = SNAKEMAKE / "wrappers"
    reads = write_reads(tmp_path / "reads/a b.fq", simulate_plasmid(1)[1])
    run_engine(tmp_path, "snakemake", "--cores", 2, "--snakefile",
               wrappers / f"bio/minjoin/{command[0]}/test/Snakefile", "--wrapper-prefix", f"file://{wrappers}/", output)
    assert gzip.decompress((tmp_path / output).read_bytes()) == run_minjoin(*command, reads).stdout != b""


@requires_snakemake
def test_correct_wrapper_converts_outputs_and_resources_to_options(tmp_path):
    install_mock(tmp_path, "minjoin", 'echo "$@" >out.fq.gz; touch out.tsv')
    (tmp_path / "Snakefile").write_text(f"""rule correct:
    input: "Snakefile"
    output: reads="out.fq.gz", report="out.tsv"
    resources: mem_mb=1000, tmpdir="."
    wrapper: "file:{SNAKEMAKE}/wrappers/bio/minjoin/correct"
""")
    run_engine(tmp_path, "snakemake", "--cores", 1)
    assert (tmp_path / "out.fq.gz").read_text() == (
        "correct --threads 1 --output out.fq.gz --fastq --report out.tsv --memory 800M --tmpdir . -- Snakefile\n")


def write_module_workflow(directory, body):
    includes = (f"include {{ MINJOIN_{name.upper()} }} from '{NEXTFLOW}/modules/minjoin/{name}/main'\n"
                for name in ("overlap", "correct"))
    (directory / "main.nf").write_text(f"{''.join(includes)}workflow {{\n{body}\n}}\n")


@requires_nextflow
def test_nextflow_containers_match_containerfile_tags(tmp_path):
    def get_images(profile, script):
        output = run_engine(tmp_path, "nextflow", "inspect", "-format", "json", "-profile", profile, script)
        return {process["container"] for process in json.loads(output[output.index("{") :])["processes"]}

    pipeline_tag, module_tag = re.findall(r" -t (\S+)", (PROJECT_ROOT / "packaging/Containerfile").read_text())
    assert get_images("docker", NEXTFLOW / "main.nf") == {pipeline_tag}
    write_module_workflow(tmp_path, "")
    (tmp_path / "nextflow.config").write_text("profiles { docker { docker.enabled = true }\n"
                                              "apptainer { apptainer.enabled = true } }\n")
    assert get_images("docker", "main.nf") == {module_tag}
    [image] = get_images("apptainer", "main.nf")
    assert image.startswith("https://") and image.endswith(module_tag.rsplit("/")[-1])


@requires_nextflow
@pytest.mark.parametrize("is_stub", [False, True], ids=["script", "stub"])
def test_nextflow_modules_emit_shard_and_version(is_stub, tmp_path):
    reads = write_reads(tmp_path / "reads.fq", simulate_plasmid(1)[1])
    write_module_workflow(tmp_path, """
        def input = [[id: "it's"], file('reads.fq'), 2, 3]
        MINJOIN_OVERLAP(input)
        MINJOIN_CORRECT(input)
        channel.topic('versions').view { version -> "=${version.join(' ')}" }""")
    (tmp_path / "nextflow.config").write_text("""process {
        publishDir = 'results'
        withName: MINJOIN_CORRECT { ext.args = '--fastq' }
    }""")
    log = run_engine(tmp_path, "nextflow", "run", "-ansi-log", "false", "main.nf", *["-stub"] * is_stub)
    version = run_minjoin("--version").stdout.decode().strip()
    assert sorted(re.findall("^=(.*)", log, re.M)) == [f"MINJOIN_{name} minjoin {version}"
                                                       for name in ("CORRECT", "OVERLAP")]
    for name, command in {"it's.2.paf.gz": ["overlap"], "it's.2.fq.gz": ["correct", "--fastq"]}.items():
        expected = run_minjoin(*command, "--shard", "2/3", reads).stdout
        assert expected and read_results(tmp_path / "results")[name] == (b"" if is_stub else expected)
