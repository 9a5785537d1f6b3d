"""configure, the conda recipe and the Containerfile."""
import os
import re
import shutil
import subprocess

import yaml

from support import (MINJOIN, PROJECT_ROOT, assert_message, run_minjoin, run_tool, skip_if_sanitized,
                     skip_missing_dependency)

PYTHON_VERSION = (PROJECT_ROOT / ".python-version").read_text().strip()


def load_recipe():
    text = (PROJECT_ROOT / "packaging/bioconda/minjoin/meta.yaml").read_text()
    return yaml.safe_load(re.sub(r"{{.*}}", "jinja", text))


def get_run_requirements():
    """Return the recipe's run-time packages other than Python. Each contains a program of the same name."""
    requirements = load_recipe()["requirements"]["run"]
    requirements.remove(f"python >={PYTHON_VERSION}")
    return requirements


def run_failing_configure(directory, *options, **env):
    """Return the standard error. The symbolic link avoids spaces in the source path, which Automake rejects."""
    (directory / "source").symlink_to(PROJECT_ROOT)
    result = subprocess.run(["source/configure", *options], cwd=directory, capture_output=True, text=True,
                            env=os.environ | env)
    assert result.returncode != 0
    return result.stderr


def test_recipe_test_commands_pass_with_only_run_requirements(tmp_path):
    (tmp_path / "bin").mkdir()
    (tmp_path / "bin/minjoin").symlink_to(MINJOIN)
    for program in ["awk", "grep", "python3", *get_run_requirements()]:
        (tmp_path / "bin" / program).symlink_to(shutil.which(program) or skip_missing_dependency(program))
    outputs = [run_tool(shutil.which("bash"), "-c", command, cwd=tmp_path, env={"PATH": str(tmp_path / "bin")})
               for command in load_recipe()["test"]["commands"]]
    assert b"".join(outputs).count(b"circular=true") == 2


def test_container_has_run_requirements_of_recipe():
    final_stage = (PROJECT_ROOT / "packaging/Containerfile").read_text().split("\nFROM ")[-1]
    assert final_stage.startswith(f"python:{PYTHON_VERSION}-")
    assert set(get_run_requirements()) < set(re.search(r"apt-get install([^&]*)", final_stage)[1].split())


def test_images_and_environments_pin_current_version():
    paths = [path for directory in ("workflows", "packaging") for path in (PROJECT_ROOT / directory).rglob("*")
             if path.is_file() and path.suffix != ".pyc"]
    versions = {version for path in paths for version in re.findall(r"minjoin ?[:=](\d+\.\d+\.\d+)", path.read_text())}
    assert versions == {run_minjoin("--version").stdout.decode().strip()}


@skip_if_sanitized
def test_configure_reports_missing_dependency_of_htslib(tmp_path):
    (tmp_path / "htslib.pc").write_text("Name: htslib\nDescription:\nVersion: 1.21\nRequires.private: libabsent\n")
    log = run_failing_configure(tmp_path, PKG_CONFIG_LIBDIR=str(tmp_path), PKG_CONFIG_PATH="")
    assert "libabsent" in log and "is missing" not in log


@skip_if_sanitized
def test_configure_unknown_kernel_is_error(tmp_path):
    assert_message(run_failing_configure(tmp_path, "--with-kernels=avx2,sse9"), "--with-kernels", "unknown", "'sse9'")
