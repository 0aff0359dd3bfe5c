"""Each feature through each interface, as a ratio to a plain run through the same one.

The table `claims` is one that no solver has been tuned to. `visits` is that of `../shared`.
"""

import argparse
import json
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager
from functools import partial
from pathlib import Path
from subprocess import PIPE, STDOUT
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.parquet as pq

from benchmarks.common import ROOT, header, row, timed, tool, warm_up
from demo import home
from kanon_pipeline import anonymize
from kanon_pipeline.api import anonymize_files

QI = ["age", "sex", "zip", "language"]
PLAIN: dict[str, Any] = {"k": 5, "qi": QI, "keep": ["diagnosis"], "others": "drop"}
FEATURES: dict[str, dict[str, Any]] = {
    "age in `ranges`": {"ranges": ["age"]},
    "age and day in `ranges`": {"qi": [*QI, "day"], "ranges": ["age", "day"]},
    "`means`": {"means": ["age"]},
    "`bins`": {"bins": {"age": [5, 10, 20], "zip": [{"prefix": 4}, {"prefix": 3}]}},
    "`objective: information`": {"objective": "information"},
    "`diversity`": {"diversity": {"diagnosis": 2}},
    "`closeness`, not resisting": {"closeness": {"died": 0.3}, "resist_minimality": False},
    "`entity`": {"entity": "patient", "max_withheld": 1},
    "`ledger`": {"ledger": "ledger", "row_key": "visit"},
    "`min_fidelity`": {"min_fidelity": 0.01},
    "`report`": {"report": "report.html"},
    "export to `.zip`": {"export": "export.zip"},
    "export to `.xlsx`": {"export": "export.xlsx"},
}
PROFILES = {
    "`profile --draft`": ["--draft"],
    "`profile --cost`": ["--qi", ",".join(QI), "--cost"],
}
_ONLY_FOR_FILES, _MOST_IN_A_WORKBOOK = {"report", "export"}, 2**20 - 1
_PLACES = _ONLY_FOR_FILES | {"ledger"}
DAG_FILE = """
import json
from pathlib import Path
from airflow.sdk import DAG
from kanon_pipeline.airflow.operators import AnonymizeOperator, anonymize_in_stages

for number, job in enumerate(json.loads(Path(__file__).with_name("jobs.json").read_text())):
    with DAG(f"operator_{number}"):
        AnonymizeOperator(task_id="anonymize", **job)
    with DAG(f"group_{number}"):
        anonymize_in_stages("anonymize", workspace=job["destination"] + ".workspace", **job)
"""
Job = dict[str, Any]  # options, with a `source` and a `destination`


def claims(rows: int, seed: int) -> pd.DataFrame:
    """With the columns of `visits`. But a patient's rows agree, and a place has its language."""
    random, people = np.random.default_rng(seed), rows // 2
    sizes = random.lognormal(0, 1.3, 3_000)
    place = random.choice(len(sizes), people, p=sizes / sizes.sum())
    is_child = random.random(people) < 0.2
    age = np.where(is_child, random.integers(18, size=people), 18 + random.gamma(5, 8, people))
    is_local = random.random(people) < 0.7
    language = np.where(is_local, place % 7, random.geometric(0.15, people).clip(max=60))
    of_people = {
        "age": age.clip(max=104).astype(int),
        "sex": random.choice(["f", "m", "x"], people, p=[0.53, 0.465, 0.005]),
        "zip": (20_000 + 23 * place).astype(str),
        "language": np.char.add("l", language.astype(str)),
    }
    illness = random.gamma(2, size=people)
    patient = random.choice(people, rows, p=illness / illness.sum())
    of_visits = {
        "visit": np.arange(rows),
        "patient": patient,
        "day": (
            np.datetime64("2020-01-01") + random.triangular(0, 1_400, 1_500, rows).astype(int)
        ).tolist(),
        "diagnosis": np.char.add("D", random.geometric(0.02, rows).astype(str)),
        "died": (random.random(rows) < 0.05 + age[patient] / 500).astype(int),
    }
    return pd.DataFrame(of_visits | {name: cells[patient] for name, cells in of_people.items()})


def jobs_in(folder: Path) -> dict[str, Job]:
    """All that they write goes to `out`."""
    jobs = {}
    for name, options in {"plain": {}, **FEATURES}.items():
        places = {option: options[option] for option in _PLACES & options.keys()}
        written = {option: f"{folder}/out/{file}" for option, file in places.items()}
        source = folder / ("people.parquet" if "entity" in options else "table.parquet")
        jobs[name] = PLAIN | options | written | {"source": str(source)}
        jobs[name]["destination"] = f"{folder}/out/release"
    return jobs


def kanon(*arguments: object) -> None:
    command = [sys.executable, "-m", "kanon_pipeline", *map(str, arguments)]
    subprocess.run(command, check=True, capture_output=True)


def by_command(source: str, destination: str, **options: Any) -> None:
    (policy := Path(destination).with_name("policy.json")).write_text(json.dumps(options))
    kanon("anonymize", source, destination, "--policy", policy)


def in_python(source: str, destination: str, **options: Any) -> None:
    if _ONLY_FOR_FILES.isdisjoint(options):
        anonymize(pq.read_table(source), **options)
    else:
        anonymize_files(source, destination, **options)


@contextmanager
def airflow(folder: Path, jobs: list[Job]) -> Iterator[Callable[..., None]]:
    """Runs a job's `operator` or its `group` in a real Airflow, with all tasks in one process."""
    (dags := folder / "dags").mkdir()
    (dags / "jobs.json").write_text(json.dumps(jobs))
    (dags / "jobs.py").write_text(DAG_FILE)
    env = home.environment(folder / "airflow") | {"AIRFLOW__CORE__DAGS_FOLDER": str(dags)}
    home.migrate(env)
    pipes: Any = {"stdin": PIPE, "stdout": PIPE, "stderr": STDOUT, "text": True}
    with subprocess.Popen(
        [sys.executable, "-m", "demo.runs"], env=env, cwd=ROOT, **pipes
    ) as runner:

        def run(kind: str, **job: Any) -> None:
            dag_id = f"{kind}_{jobs.index(job)}"
            print(json.dumps([dag_id, None, {}]), file=runner.stdin, flush=True)
            ending = next(line for line in runner.stdout if f"{dag_id} ended: " in line)
            if "success" not in ending:
                raise SystemExit(ending)
            (folder / "airflow/kanon/history.db").unlink()  # which would remember the job

        yield run


def seconds(folder: Path, call: Callable[..., None], *arguments: object, **job: Any) -> float:
    """No run finds an earlier one's ledger or release."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    (folder / "out").mkdir()
    return timed(lambda: call(*arguments, **job), 0)[1]


def compare(table: pd.DataFrame, folder: Path, interfaces: dict[str, Callable[..., None]]) -> None:
    table.to_parquet(folder / "people.parquet")
    table.drop(columns="patient").to_parquet(source := folder / "table.parquet")
    jobs = jobs_in(folder)
    job = jobs.pop("plain")
    plain = {
        name: min(seconds(folder, call, **job) for _ in range(2))
        for name, call in interfaces.items()
    }
    header(f"{len(table):,} rows", *interfaces)
    row("plain", *(f"{taken:.2g} s" for taken in plain.values()))
    for feature, job in jobs.items():
        if "xlsx" not in feature or len(table) <= _MOST_IN_A_WORKBOOK:
            ratios = (
                seconds(folder, call, **job) / plain[name] for name, call in interfaces.items()
            )
            row(feature, *(f"{ratio:.1f}" for ratio in ratios))
    for feature, flags in PROFILES.items() if "command" in interfaces else ():
        row(feature, f"{seconds(folder, kanon, 'profile', source, *flags) / plain['command']:.1f}")


def main() -> None:
    every = ["command", "python", "operator", "group"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", nargs="*", type=int, default=[2_000, 50_000, 2_000_000])
    parser.add_argument("--table", choices=["claims", "visits"], default="claims")
    parser.add_argument("--seed", type=int, default=7)
    parser.add_argument("--interfaces", nargs="*", default=every, choices=every)
    given = parser.parse_args()
    made_up = claims if given.table == "claims" else tool("visits")["visits"]
    warm_up()
    with tempfile.TemporaryDirectory() as name, ExitStack() as running:
        calls, folder = {"command": by_command, "python": in_python}, Path(name)
        if {"operator", "group"} & set(given.interfaces):
            run = running.enter_context(airflow(folder, list(jobs_in(folder).values())))
            calls |= {kind: partial(run, kind) for kind in ("operator", "group")}
        for rows in given.rows:
            compare(made_up(rows, given.seed), folder, {n: calls[n] for n in given.interfaces})


if __name__ == "__main__":
    main()
