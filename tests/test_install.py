"""Installed away from the checkout: from a wheel, from git, and as the Docker image does it."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from importlib.metadata import version
from pathlib import Path

import pytest
import yaml

from tests.helpers import ROOT, copy_kernels, need, unprivileged, write

pytestmark = pytest.mark.slow
TOOLS = Path(sys.executable).parent
COMPOSE = ROOT / "docker/compose.yaml"


@pytest.fixture
def call(tmp_path):
    need(shutil.which("uv", path=TOOLS), "uv")
    write(tmp_path / "in.parquet", {"x": list("aabbc")})

    def run(*command, **env):
        path = os.pathsep.join(map(str, [tmp_path / "venv/bin", TOOLS, os.environ["PATH"]]))
        env = os.environ | {"PATH": path, "AIRFLOW_HOME": str(tmp_path)} | env
        env.pop("PYTHONDONTWRITEBYTECODE", None)
        return subprocess.check_output(command, cwd=tmp_path, env=env, text=True)

    return run


RELEASE = ["anonymize", "in.parquet", "out", "--k=2", "--report=report.html"]


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_it_runs_outside_the_checkout(call, tmp_path, origin):
    if origin == "wheel":
        call("uv", "build", "--quiet", "--wheel", "--out-dir", "dist", ROOT)
        package = next(tmp_path.glob("dist/*.whl"))
    else:
        need((ROOT / ".git").exists(), "a git checkout")
        package = f"git+{ROOT.as_uri()}"
    call(
        "uv",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--python",
        sys.executable,
        "--target",
        "site",
        package,
    )
    where = call("python", "-c", "import kanon_pipeline as k; print(k.__file__)", PYTHONPATH="site")
    assert where.startswith(str(tmp_path))
    assert "Cost 3" in call(tmp_path / "site/bin/kanon", *RELEASE, PYTHONPATH="site")


def test_the_images_install_steps(call, tmp_path):
    dockerfile = (ROOT / "docker/Dockerfile").read_text()
    airflow = re.search(r"FROM apache/airflow:([\d.]+)-", dockerfile)[1]
    assert airflow == version("apache-airflow")
    (tmp_path / "source").mkdir()
    for line in re.findall(r"^COPY \S+ (.+) /tmp/source/(\S*)$", dockerfile, re.MULTILINE):
        call("cp", "-r", *(ROOT / name for name in line[0].split()), f"source/{line[1]}")
    call("uv", "venv", "--quiet", "--python", sys.executable, "venv")
    installed = copy_kernels(tmp_path / "venv")
    left_to_compile = installed / "solvers/kernels/__pycache__"
    shutil.rmtree(left_to_compile, ignore_errors=True)
    call("bash", "source/install.sh", AIRFLOW_VERSION=airflow)
    assert list(left_to_compile.glob("kanon-*/*"))
    assert "Cost 3" in call("kanon", *RELEASE)
    # `kanon compile` has run. Its kernels serve a read-only install on another model of CPU.
    kernels = [*installed.rglob("kanon-*"), *installed.rglob("kanon-*/*")]
    assert kernels and all(
        path.stat().st_mode & 0o004 for path in kernels
    )  # any user may read them
    call("find", installed, "-name", "*.py", "-exec", "touch", "{}", "+")
    call("chmod", "-R", "a-w", installed)
    code = "from numba.core import event; from kanon_pipeline.cli.warm_up import warm_up\n"
    code += (
        "with event.install_recorder('numba:compile') as seen: warm_up()\nprint(len(seen.buffer))"
    )
    assert (
        call(*unprivileged(), "python", "-c", code, NUMBA_CPU_NAME="haswell", HOME="/nowhere")
        == "0\n"
    )
    call("chmod", "-R", "u+w", installed)
    assert "kanon-pipeline" in call("airflow", "providers", "list", "--output", "plain")
    assert "Suppression cost" in call("airflow", "plugins", "--output", "json")


def test_the_compose_file():
    checker = need(shutil.which("check-jsonschema", path=TOOLS), "check-jsonschema")
    subprocess.run([checker, "--builtin-schema", "vendor.compose-spec", COMPOSE], check=True)
    services = yaml.safe_load(COMPOSE.read_text())["services"]
    for name, service in services.items():
        assert "NUMBA_CACHE_DIR" not in service["environment"]  # it would hide the image's kernels
        assert name == "migrate" or service["healthcheck"]["test"]
        assert all(port.startswith("127.0.0.1:") for port in service.get("ports", []))
        for key, value in service["environment"].items():
            if re.search("PASSWORD$|SECRET|KEY|CONN|HISTORY", key):
                assert re.search(r"\$\{\w+:\?", value), key


def test_the_secrets_are_made_once_and_kept_private(tmp_path):
    command = ["bash", shutil.copy(ROOT / "docker/make-env.sh", tmp_path)]
    made = [
        (subprocess.run(command, check=True), (tmp_path / ".env").read_text())[1] for _ in range(2)
    ]
    assert made[0] == made[1] and (tmp_path / ".env").stat().st_mode & 0o077 == 0
    assert len(re.findall(r"PASSWORD=[0-9a-f]{32,}$", made[0], re.M)) == 2  # none starts with `-`
    assert set(re.findall(r"^(\w+)=.{20}", made[0], re.M)) == set(
        re.findall(r"\$\{(\w+):\?", COMPOSE.read_text())
    )


MISTAKES = {
    'kanon_pipeline.anonymize(frame, k=5, efort="fast")': 'Unexpected keyword argument "efort"',
    'kanon_pipeline.anonymize(frame, k=5, effort="quick")': "No overload variant",
    'kanon_pipeline.anonymize_files("a", "b", timing="now")': 'Argument "timing"',
    'kanon_pipeline.anonymize_files("a", "b", diversity=["x"])': 'Argument "diversity"',
    'kanon_pipeline.anonymize_files("a", "b", k=5).gapp': 'has no attribute "gapp"',
    "kanon_pipeline.anonymise": 'has no attribute "anonymise"',
    'AnonymizeOperator(task_id="t", source="a", destination="b", seed="x")': 'Argument "seed"',
    'anonymize_in_stages("g", source="a", destination="b")': 'Missing named argument "workspace"',
}


def test_mypy_sees_the_installed_types(call, tmp_path):
    call(
        "uv", "pip", "install", "-q", "--no-deps", "--python", sys.executable, "--target=site", ROOT
    )
    pages = "".join(page.read_text() for page in [ROOT / "README.md", *ROOT.glob("docs/**/*.md")])
    examples = re.findall(r"```python\n(.*?)```", pages, re.DOTALL)
    (program := tmp_path / "program").mkdir()
    for number, example in enumerate(examples):
        (program / f"example{number}.py").write_text(example)
    start = "import kanon_pipeline, pandas\nfrom kanon_pipeline.airflow.operators import *\n"
    (program / "wrong.py").write_text(start + "frame = pandas.DataFrame()\n" + "\n".join(MISTAKES))
    if (ROOT / ".mypy_cache").exists():  # under our settings, it saves reading the libraries again
        shutil.copytree(ROOT / ".mypy_cache", tmp_path / ".mypy_cache")
    with pytest.raises(subprocess.CalledProcessError) as failure:
        call("mypy", "--config-file", ROOT / "pyproject.toml", "program", PYTHONPATH="site")
    errors = [line for line in failure.value.output.splitlines() if ": error:" in line]
    assert len(examples) >= 4 and all(error.startswith("program/wrong.py") for error in errors)
    for line, words in enumerate(MISTAKES.values(), 4):
        assert any(f".py:{line}:" in error and words in error for error in errors), errors


def test_the_lowest_readers_that_we_declare_work(call, tmp_path):
    extras = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"][
        "optional-dependencies"
    ]
    lowest = [bound.replace(">=", "==") for bound in extras["excel"] + extras["stats"]]
    call(
        "uv",
        "pip",
        "install",
        "-q",
        "--no-deps",
        "--python",
        sys.executable,
        "--target",
        "site",
        *lowest,
    )
    files = ["sources/test_statistics.py", "sources/test_workbooks.py", "exports/test_exports.py"]
    chosen = ["-k", "not bucket and not solver_runs", *(ROOT / "tests" / file for file in files)]
    site = os.pathsep.join([str(tmp_path / "site"), str(ROOT)])
    assert " passed" in call("pytest", "-q", "-p", "no:cacheprovider", *chosen, PYTHONPATH=site)
