import argparse
import json
import logging
import secrets
import shutil
import signal
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from demo import home
from kanon_pipeline import KanonError, anonymize_files
from kanon_pipeline.cli.display import table
from kanon_pipeline.cli.series import audit
from kanon_pipeline.drafting.draft import Request, draft_policy
from kanon_pipeline.flow.summary import summary
from kanon_pipeline.monitoring.history import History
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.release.folder import read_metrics
from kanon_pipeline.storage.location import Location
from kanon_pipeline.values.declared.as_declared import open_source

HOME = home.ROOT / ".demo"
HISTORY = History(str(HOME / "kanon" / "history.db"))
DAYS = 14
WEEKS = ["2025-01-05", "2025-01-12", "2025-01-19", "2025-01-26"]
REGISTER: list[Any] = [("kanon_register", f"{day}T00:00:00+00:00", {}) for day in WEEKS]


def run_dags(runs: list[tuple[str, str | None, dict[str, Any]]]) -> None:
    print("Setting up Airflow on SQLite...", flush=True)
    home.migrate(env := home.environment(HOME))
    print("Running. The first run also compiles the solver, for about a minute...", flush=True)
    home.call([sys.executable, "-m", "demo.runs", json.dumps(runs)], env)


def compare_series() -> None:
    """The register's weeks again with no ledger, and what a reader learns from each series."""
    data, metrics = HOME / "data", HISTORY.runs("register")[-1].metrics
    assert metrics is not None
    logging.disable(logging.WARNING)
    shutil.rmtree(data / "releases/bare", ignore_errors=True)
    for day in WEEKS:
        source, bare = data / f"incoming/register/{day}.parquet", data / f"releases/bare/{day}"
        anonymize_files(source, bare, policy=metrics.policy, secret_file=_secret())
    rows: list[tuple[str, ...]] = [
        ("", "hidden cells revealed", "rows told apart", "cells", "withheld", "frozen")
    ]
    for label, name in (("without a ledger", "bare"), ("with a ledger", "register")):
        folders = [str(data / f"releases/{name}/{day}") for day in WEEKS]
        found, last = audit(folders, None, None)[0], read_metrics(Location.of(folders[-1]))
        figures = (
            found["cells_revealed"],
            found["rows_under_k"],
            last.suppressed_cells,
            last.withheld_rows,
            last.frozen_rows,
        )
        rows.append((label, *(f"{figure:,}" for figure in figures)))
    print(f"\n`kanon audit` on {len(WEEKS)} weeks of a register, and what the last one cost:\n")
    print(table(rows, "<>>>>>"))


def once() -> None:
    start = datetime.now(UTC)
    run_dags([("kanon_daily", None, {}), *REGISTER])
    runs = [run for run in HISTORY.runs("visits") if run.time >= start]
    if not runs or not runs[-1].published or runs[-1].metrics is None:
        sys.exit(runs[-1].message if runs else f"The run failed. See {HOME / 'setup.log'}.")
    print(f"\n{summary(runs[-1].metrics)}\n")
    for kind in ("release", "report"):
        print(f"The {kind} is at {max((HOME / 'data' / f'{kind}s/visits').iterdir())}")
    compare_series()


def release_own(file: str, qi: str, k: int) -> None:
    """Draft a policy for the user's table, and release it once."""
    source = open_source(Location.of(file), Policy.of(k=k))
    require_columns(names := qi.split(",") if qi else [], source.names, "QI")
    folder = HOME / f"{Path(file).stem}-k{k}-{datetime.now(UTC):%Y%m%d-%H%M%S}"
    folder.mkdir(0o700, parents=True)
    policy, release, report = (folder / n for n in ("policy.yaml", "release", "report.html"))
    policy.write_text(draft_policy(source, Request(Policy.of(k=k, qi=names or None))), "utf-8")
    print(f"Using this policy:\n\n{policy.read_text('utf-8')}", flush=True)
    metrics = anonymize_files(file, release, policy=policy, report=report, secret_file=_secret())
    print(f"{summary(metrics)}\n\nThe release is at {release}\nThe report is at {report}")


def _secret() -> Path:
    """The demo's own, or a run would make the user's."""
    if not (file := HOME / "secret").exists():
        file.write_text(secrets.token_hex(32))
    return file


def up(port: int) -> None:
    """It has a home for each port, since a task's links are stored with their address."""
    folder = HOME / f"ui-{port}"
    env, prepared = home.environment(folder, port), folder / "prepared"
    if not prepared.exists():
        shutil.rmtree(folder, ignore_errors=True)  # what an interrupted try has left
        print("Setting up Airflow on SQLite...", flush=True)
        home.migrate(env)
    with home.serving(env) as processes:
        if not prepared.exists():
            print(f"Filling the history with {DAYS} days of runs, which takes a few minutes.")
            runs = json.dumps(past_runs())
            home.call([sys.executable, "-m", "demo.runs", runs], env | {"WITH_LOGS": "1"})
            for dag_id in ("kanon_on_release", "kanon_approval"):
                home.call(["airflow", "dags", "unpause", dag_id], env)
            home.call(["airflow", "dags", "trigger", "kanon_approval"], env)
            prepared.touch()
        passwords = json.loads(
            (folder / "simple_auth_manager_passwords.json.generated").read_text()
        )
        print(f"\nSign in at http://127.0.0.1:{port} as admin, password {passwords['admin']}")
        print("Then open Browse > Suppression cost. Ctrl-C stops Airflow.", flush=True)
        while all(process.poll() is None for process in processes):
            time.sleep(1)
        sys.exit(f"A part of Airflow stopped. Its logs are in {folder}.")


def past_runs() -> list[Any]:
    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    days = [today - timedelta(back) for back in range(DAYS, 0, -1)]
    daily: list[Any] = [("kanon_daily", day.isoformat(), {}) for day in days]
    # The last day has far more postcodes, and the gate stops its release.
    daily[-1][2]["postcodes"] = 4_000
    return [*daily, *REGISTER, ("kanon_staged", None, {}), ("kanon_many_tables", None, {})]


parser = argparse.ArgumentParser(prog="python -m demo")
parser.add_argument("command", choices=["once", "up"])
parser.add_argument("--file", default="")
parser.add_argument("--qi", default="")
parser.add_argument("--k", type=int, default=5)
parser.add_argument("--port", type=int, default=8080)
given = parser.parse_args()
signal.signal(signal.SIGTERM, signal.default_int_handler)
try:
    with suppress(KeyboardInterrupt):
        if given.command == "up":
            up(given.port)
        elif given.file:
            release_own(given.file, given.qi, given.k)
        else:
            once()
except KanonError as error:
    sys.exit(str(error))
