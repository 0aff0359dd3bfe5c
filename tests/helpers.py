import os
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kanon_pipeline.flow.steps import STAGES

ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
ADULT = SHARED / "data" / "adult.parquet"
ADULT_QI = [
    *("sex", "age", "race", "marital-status", "education"),
    *("native-country", "workclass", "occupation", "salary-class"),
]
needs_shared = pytest.mark.skipif(not SHARED.is_dir(), reason="../shared is absent")


def need(found, what):
    """A part that CI must have, and that a developer's machine may lack."""
    if not found:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(f"{what} is not installed")
    return found


def check_release(source, release, k, qi):
    """The suppressed cells, by an independent checker that raises on any fault."""
    check = runpy.run_path(str(SHARED / "tools" / "check_release.py"))["check"]
    return check(pq.read_table(source), Path(release), k, qi)


def people(rows=300, seed=0):
    random = np.random.default_rng(seed)
    return pa.table(
        {
            "row_id": np.arange(rows),
            "age": random.integers(20, 32, rows),
            "sex": random.choice(["f", "m"], rows),
            "town": random.choice([f"town-{i}" for i in range(9)], rows),
            "illness": random.choice(["flu", "gout", "mumps"], rows),
        }
    )


def uniform(rows, m, sigma):
    """A table that keeps the solvers busy."""
    random = np.random.default_rng(0)
    return pa.table({f"c{j}": random.integers(sigma, size=rows) for j in range(m)})


POSTCODES = {"postcode": ["10001"] * 400 + ["10002"] * 600 + ["73519"], "charge": range(1001)}
PEOPLE = {"k": 3, "qi": ["age", "sex", "town"], "keep": ["row_id", "illness"]}
PEOPLE_FLAGS = ["--k", "3", "--qi", "age,sex,town", "--keep", "row_id,illness"]


def write(path, table, **options):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(table if isinstance(table, pa.Table) else pa.table(table), path, **options)
    return Path(path)


def released(folder):
    parts = sorted(Path(folder, "data").iterdir())
    return pa.concat_tables(pq.ParquetFile(part).read() for part in parts)


def snapshot(folder):
    """Everything below a folder, to the byte."""
    return {
        str(path.relative_to(folder)): path.is_file() and path.read_bytes()
        for path in Path(folder).rglob("*")
    }


def published(folder):
    """A release's files without its metrics, which hold timings."""
    return {name: content for name, content in snapshot(folder).items() if name != "metrics.json"}


def unprivileged():
    """What to put before a command, so that permissions on files bind it even as root."""
    if os.geteuid() != 0:
        return []
    rights = "-dac_override,-dac_read_search,-chown,-fowner"
    setpriv = need(shutil.which("setpriv"), "setpriv")
    return [setpriv, f"--bounding-set={rights}", f"--inh-caps={rights}"]


def as_a_plain_user(*arguments, cwd):
    command = [*unprivileged(), sys.executable, "-m", "kanon_pipeline", *arguments]
    return subprocess.run(command, cwd=cwd, capture_output=True, text=True)


def before_stage(monkeypatch, stage, action):
    """Have every run do something just before one of its stages."""
    monkeypatch.setitem(STAGES, stage, [lambda run: action(), *STAGES[stage]])


def copy_kernels(venv):
    """Save the package in another environment from compiling them. Gives its folder."""
    (site,) = venv.glob("lib/*/site-packages")
    for kernels in (ROOT / "kanon_pipeline").rglob("__pycache__/kanon-*"):
        shutil.copytree(kernels, site / kernels.relative_to(ROOT))
    return site / "kanon_pipeline"


def slow_but_the_first(first, *others):
    """Parameters, of which `make check` takes one."""
    return [first, *(pytest.param(other, marks=pytest.mark.slow) for other in others)]
