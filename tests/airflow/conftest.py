"""One real Airflow for all these tests: API server, scheduler, and a history in PostgreSQL."""

import json
import shutil
import socket
import subprocess
import sys
import time
from collections.abc import Callable
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from threading import Thread

import httpx
import psycopg
import pytest

from demo import home
from kanon_pipeline.monitoring.history import History
from tests.helpers import ROOT, people, uniform, write
from tests.servers import execute, free_port

HERE = Path(__file__).parent


@contextmanager
def dag_runner(env):
    """One process for many runs of DAGs, since its first run takes ten times as long as the next.

    Gives a function that makes one run. What the run prints is added to `runs.log`.
    """
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    command = [sys.executable, "-m", "demo.runs"]
    log = Path(env["AIRFLOW_HOME"], "runs.log")

    def run(dag_id, day=None, **conf):
        print(json.dumps([dag_id, day and f"{day}T00:00:00+00:00", conf]), file=process.stdin)
        process.stdin.flush()
        with log.open("a") as printed:
            for line in process.stdout:
                printed.write(line)
                if f"{dag_id} ended: " in line:
                    return
        pytest.fail(f"The process that runs {dag_id} has died:\n{log.read_text()[-3000:]}")

    with subprocess.Popen(command, env=env, cwd=ROOT, text=True, **pipes) as process:
        try:
            yield run
        finally:
            process.kill()


@dataclass
class Airflow:
    env: dict[str, str]
    run: Callable
    stats: list[str]

    def __post_init__(self):
        self.home, self.url = Path(self.env["AIRFLOW_HOME"]), self.env["AIRFLOW__API__BASE_URL"]
        self.data, self.history = self.home / "data", History(self.env["AIRFLOW_CONN_HISTORY"])
        self.api = self.client("admin")

    @cached_property
    def secret(self):
        command = ["airflow", "variables", "get", "kanon_secret"]
        return subprocess.check_output(command, env=self.env, text=True).split()[-1]

    def password(self, user):
        return json.loads((self.home / "simple_auth_manager_passwords.json.generated").read_text())[
            user
        ]

    def client(self, user=None):
        client = httpx.Client(base_url=self.url, trust_env=False, timeout=60)
        if user:
            answer = client.post(
                "/auth/token", json={"username": user, "password": self.password(user)}
            )
            client.headers["Authorization"] = f"Bearer {answer.json()['access_token']}"
        return client

    def get(self, path):
        return self.api.get(f"/api/v2/{path}").raise_for_status().json()

    def test(self, dag_id, days=(None,), **conf):
        """Run a DAG without the scheduler, and give its state and its tasks."""
        for day in days:
            self.run(dag_id, day, **conf)
        return self.finished(dag_id)

    def trigger(self, dag_id):
        """Have the scheduler run a DAG. Gives the path of its tasks."""
        self.unpause(dag_id)
        run = self.api.post(f"/api/v2/dags/{dag_id}/dagRuns", json={"logical_date": None}).json()
        return f"dags/{dag_id}/dagRuns/{run['dag_run_id']}/taskInstances"

    def unpause(self, dag_id):
        self.api.patch(f"/api/v2/dags/{dag_id}", json={"is_paused": False}).raise_for_status()

    def finished(self, dag_id):
        for waited in range(600):
            runs = self.get(f"dags/{dag_id}/dagRuns")["dag_runs"]
            assert runs or waited < 120, f"{dag_id} has not been run"
            if runs and runs[-1]["state"] in ("success", "failed"):
                path = f"dags/{dag_id}/dagRuns/{runs[-1]['dag_run_id']}/taskInstances"
                tasks = {task["task_id"]: task for task in self.get(path)["task_instances"]}
                return runs[-1] | {"tasks": tasks, "path": path}
            time.sleep(0.5)
        pytest.fail(f"{dag_id} did not finish")


@pytest.fixture(scope="package")
def airflow(tmp_path_factory, postgres_server, s3):
    folder = tmp_path_factory.mktemp("airflow")
    listener = socket.socket(type=socket.SOCK_DGRAM)
    stats = []
    listener.bind(("127.0.0.1", 0))

    def listen():
        with suppress(OSError):
            while True:
                stats.append(listener.recv(9999).decode())

    Thread(target=listen, daemon=True).start()
    shutil.copytree(ROOT / "dags", folder / "dags")
    shutil.copy(HERE / "extra_dags.py", folder / "dags")
    write(folder / "data/people.parquet", people())
    write(folder / "data/fewer.parquet", people()[:280])
    write(folder / "data/braces.parquet", people().rename_columns({"town": "{{ town }}"}))
    write(folder / "data/slow.parquet", uniform(60_000, 12, 4))
    write(folder / "data/ties.parquet", uniform(1_500, 6, 5))
    (folder / "dags/beside.yaml").write_text("{k: 2, qi: [sex], others: drop}")
    databases, tables = (ROOT / "docker/databases.sql").read_text().split("\\connect clinic")
    with psycopg.connect(f"{postgres_server}/postgres", autocommit=True) as connection:
        for statement in databases.split(";"):
            connection.execute(statement)
    execute(f"{postgres_server}/clinic", tables)
    store = {"conn_type": "aws", "login": "test", "password": "test"}
    store["extra"] = {"endpoint_url": s3.endpoint_url, "region_name": "us-east-1"}
    lineage = {"type": "file", "log_file_path": str(folder / "lineage.json"), "append": True}
    env = home.environment(folder, free_port()) | {
        "AIRFLOW__CORE__DAGS_FOLDER": str(folder / "dags"),
        "AIRFLOW__CORE__PLUGINS_FOLDER": str(ROOT / "plugins"),
        "AIRFLOW__CORE__AUTH_MANAGER": "narrow_auth.NarrowAuthManager",
        "AIRFLOW__CORE__SIMPLE_AUTH_MANAGER_USERS": "admin:admin,narrow:viewer,newcomer:viewer",
        "AIRFLOW__DAG_PROCESSOR__MIN_FILE_PROCESS_INTERVAL": "3600",
        "AIRFLOW__KANON__HISTORY_CONN_ID": "history",
        "AIRFLOW__METRICS__STATSD_ON": "true",
        "AIRFLOW__METRICS__STATSD_HOST": "127.0.0.1",
        "AIRFLOW__METRICS__STATSD_PORT": str(listener.getsockname()[1]),
        "AIRFLOW__METRICS__METRICS_ALLOW_LIST": "^kanon",
        "AIRFLOW_CONN_HISTORY": f"{postgres_server}/postgres".replace("postgresql:", "postgres:"),
        "AIRFLOW_CONN_CLINIC": f"{postgres_server}/clinic",
        "AIRFLOW_CONN_PUBLIC_DATA": f"{postgres_server}/public_data",
        "KANON_TEST_URL": f"{postgres_server}/clinic",
        "AIRFLOW_CONN_AWS_DEFAULT": json.dumps(store),
        "AIRFLOW_CONN_SPARK_DEFAULT": json.dumps({"conn_type": "spark", "host": "local[2]"}),
        "AWS_EC2_METADATA_DISABLED": "true",
        "AWS_ENDPOINT_URL": s3.endpoint_url,  # even for a task that names no connection
        "AIRFLOW__WORKERS__MIN_HEARTBEAT_INTERVAL": "1",
        "SPARK_LOCAL_IP": "127.0.0.1",
        "SPARK_SUBMIT_OPTS": "-Dspark.ui.enabled=false",
        "PYTHONPATH": str(HERE),
    }
    del env["KANON_SECRET"]  # as on a first run
    home.migrate(env)
    home.call(["airflow", "dags", "reserialize"], env)
    served = env | {"AIRFLOW__OPENLINEAGE__TRANSPORT": json.dumps(lineage)}
    with listener, dag_runner(env) as run, home.serving(served):
        yield Airflow(env, run, stats)


@pytest.fixture
def run_alone(airflow):
    """In a new process, whose log masks no password that an earlier run has met."""
    with dag_runner(airflow.env) as run:
        yield run


@pytest.fixture(scope="package")
def daily(airflow):
    """The daily DAG, run by the scheduler."""
    airflow.unpause("kanon_on_release")
    airflow.unpause("kanon_daily")
    return airflow.finished("kanon_daily")


@pytest.fixture(scope="package")
def staged(airflow):
    return airflow.test("kanon_staged")


@pytest.fixture(scope="package")
def failures(airflow):
    return airflow.test("failures")
