import argparse
import json
import signal
import sys
import time
from contextlib import suppress
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any

from demo import home
from kanon_pipeline import KanonError
from kanon_pipeline.monitoring.history import History
from kanon_pipeline.monitoring.metrics import summary
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.profile import draft_policy
from kanon_pipeline.sample import write_visits
from kanon_pipeline.sources.formats import open_source
from kanon_pipeline.sources.location import Location

HOME = home.ROOT / ".demo"
HISTORY = History(str(HOME / "kanon" / "history.db"))
DAYS = 21


def run_dags(runs: list[tuple[str, str | None, dict[str, Any]]]) -> None:
    print("Setting up Airflow on SQLite...", flush=True)
    home.migrate(env := home.environment(HOME))
    print("Running. The first run also compiles the solver, for about a minute...", flush=True)
    home.call([sys.executable, "-m", "demo.runs", json.dumps(runs)], env)


def once(file: str, qi: str, k: int) -> None:
    conf, start = {}, datetime.now(UTC)
    if file:
        source, policy = (
            open_source(place := Location.of(file), Policy.of(k=k)),
            HOME / "policy.yaml",
        )
        require_columns(names := qi.split(",") if qi else [], source.names, "QI")
        HOME.mkdir(0o700, exist_ok=True)
        policy.write_text(draft_policy(source, k, names or None), "utf-8")
        print(f"Using this policy:\n\n{policy.read_text('utf-8')}")
        dataset = f"{Path(file).stem}-k{k}-{start:%H%M%S}"  # no earlier run to be gated against
        conf = {"source": place.path, "policy": str(policy), "dataset": dataset}
    run_dags([("kanon_daily", None, conf)])
    runs = [run for run in HISTORY.runs() if run.time >= start]
    if not runs or not runs[-1].published or runs[-1].metrics is None:
        sys.exit(runs[-1].message if runs else f"The run failed. See {HOME / 'setup.log'}.")
    print(f"\n{summary(runs[-1].metrics)}\n")
    for kind in ("release", "report"):
        made = (HOME / "data" / f"{kind}s" / runs[-1].dataset).iterdir()
        print(f"The {kind} is at {max(made, key=lambda path: path.stat().st_mtime)}")


def up(port: int) -> None:
    today = datetime.now(UTC).replace(hour=0, minute=0, second=0, microsecond=0)
    if len(HISTORY.runs("visits")) < DAYS:
        days = [today - timedelta(back) for back in range(DAYS, 0, -1)]
        # On one day the feed has far more postcodes, and the gate stops its release.
        odd = {"source": write_visits(HOME / "data/incoming/odd.parquet", days[-6], postcodes=4000)}
        made_up = {"source": ""}
        print(f"Filling the history with {DAYS} days of runs, which takes a few minutes.")
        daily = [
            ("kanon_daily", day.isoformat(), odd if day == days[-6] else made_up) for day in days
        ]
        run_dags([*daily, ("kanon_staged", None, {}), ("kanon_many_tables", None, {})])
    env = home.environment(HOME, port)
    for dag_id in ("kanon_daily", "kanon_on_release"):
        home.call(["airflow", "dags", "unpause", dag_id], env)
    with home.serving(env) as processes:
        passwords = json.loads((HOME / "simple_auth_manager_passwords.json.generated").read_text())
        print(f"\nSign in at http://127.0.0.1:{port} as admin, password {passwords['admin']}")
        print("Then open Browse > Suppression cost. Ctrl-C stops Airflow.", flush=True)
        while all(process.poll() is None for process in processes):
            time.sleep(1)
        sys.exit(f"A part of Airflow stopped. Its logs are in {HOME}.")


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
        up(given.port) if given.command == "up" else once(given.file, given.qi, given.k)
except KanonError as error:
    sys.exit(str(error))
