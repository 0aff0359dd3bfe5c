"""The README's example and the tutorial are run as they are written."""

import csv
import json
import os
import re
import shlex
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path

import pyarrow.csv
import pytest

from kanon_pipeline import anonymize_files
from kanon_pipeline.sample import register
from tests.airflow.conftest import dag_runner
from tests.helpers import ROOT, released

README = (ROOT / "README.md").read_text()


def blocks(page):
    """Each fenced block, as the line before it, its language and its text."""
    return re.findall(r"([^\n]*)\n\n```(\w+)\n(.*?)```", page, re.DOTALL)


def as_pattern(shown):
    """A `…` stands for anything, and any white space for any other."""
    parts = (r"\s+".join(map(re.escape, part.split())) for part in shown.split("…"))
    return re.compile(".*?".join(parts), re.DOTALL)


def test_the_readmes_eight_rows_are_what_its_command_makes(kanon):
    (_, _, picture), (_, _, commands), *_ = blocks(README)
    lines = picture.replace("→", " ").splitlines()
    starts = [found.start() for found in re.finditer(r"\S+", lines[0])]
    spans = list(zip(starts, [*starts[1:], None], strict=True))
    header, *rows = ([line[start:end].strip() for start, end in spans] for line in lines)
    source = list(csv.reader((ROOT / "docs/eight.csv").read_text().splitlines()))
    assert [row[:5] for row in (header, *rows)] == source

    Path("docs").symlink_to(ROOT / "docs")
    kanon(*shlex.split(commands.splitlines()[1])[1:])
    made = released("release").select(header[5:]).to_pylist()
    assert sorted(row[5:] for row in rows) == sorted(
        [str(cell or "") for cell in row.values()] for row in made
    )


@pytest.fixture(scope="module")
def tutorial(tmp_path_factory):
    """Its folder, once it has been followed. A block of `sh` installs or starts a server."""
    tmp_path = tmp_path_factory.mktemp("tutorial")
    env = {n: v for n, v in os.environ.items() if not n.startswith(("AIRFLOW", "KANON"))}
    env["PATH"] = f"{Path(sys.executable).parent}{os.pathsep}{env['PATH']}"
    exports = ""
    for lead, language, text in blocks((ROOT / "docs/tutorial.md").read_text()):
        if language == "python":
            (tmp_path / re.search("`(.+)`", lead)[1]).write_text(text)
        steps = re.findall(r"^\$ ((?:.*\\\n)*.*)\n((?:[^$].*\n)*)", text, re.MULTILINE)
        for command, shown in steps if language == "console" else ():
            done = subprocess.run(
                ["bash", "-c", exports + command],
                cwd=tmp_path,
                env=env,
                capture_output=True,
                text=True,
            )
            assert done.returncode == 0, (command, done.stdout[-3000:], done.stderr[-3000:])
            assert as_pattern(shown).search(done.stdout), (command, done.stdout[-5000:])
            exports += f"{command}\n" * command.startswith("export ")
    airflow = {"AIRFLOW_HOME": str(tmp_path / "airflow"), "AIRFLOW__CORE__LOAD_EXAMPLES": "false"}
    return tmp_path, env | airflow


@pytest.mark.slow
@pytest.mark.xdist_group("tutorial")
def test_the_tutorial_says_what_its_commands_print(tutorial):
    assert (tutorial[0] / "packages/2025-01-12.zip").exists()


@pytest.mark.slow
@pytest.mark.xdist_group("tutorial")
def test_its_dag_runs_for_a_year_of_birthdays_leavers_and_erasures(kanon, tutorial):
    folder, env = tutorial
    with (folder / "policy.yaml").open("a") as policy:
        policy.write("erase: erase.csv\n")
    job = {"policy": folder / "policy.yaml", "ledger": folder / "ledger", "row_key": "patient_id"}
    job |= {"departures": "freeze", "max_loss": 0.2}
    with dag_runner(env) as run:
        for week in range(2, 53):
            table, day = register(week), date(2025, 1, 5) + timedelta(weeks=week)
            ids = table["patient_id"].to_numpy()
            ages = table["age"].to_numpy() + (ids % 52 + 1 < week)
            pyarrow.csv.write_csv(table.set_column(1, "age", [ages]), folder / "patients.csv")
            erased = [37 * earlier for earlier in range(2, week + 1, 2)]
            (folder / "erase.csv").write_text("\n".join(map(str, ["patient_id", *erased])))
            if week in (2, 3, 26, 52):
                run("patients", day)
            else:  # what the DAG's task does, in this process
                anonymize_files(folder / "patients.csv", folder / f"weekly/{day}", **job)
    weekly = sorted((folder / "weekly").glob("2*"))
    assert len(weekly) == 52
    last = json.loads((weekly[-1] / "metrics.json").read_text())
    assert last["erased_rows"] == 26 and last["departed_rows"] > 300
    assert kanon("audit", folder / "release", *weekly, "--json").json["holds"]
