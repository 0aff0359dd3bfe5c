"""An Airflow home of its own, whose servers listen on loopback only."""

import os
import socket
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent


def environment(home: Path, port: int = 8080) -> dict[str, str]:
    """The current environment, without any settings of another Airflow."""
    settings = {
        "CORE__DAGS_FOLDER": ROOT / "dags",
        "CORE__LOAD_EXAMPLES": False,
        "CORE__PARALLELISM": 2,
        "CORE__SIMPLE_AUTH_MANAGER_USERS": "admin:admin",
        "API__HOST": "127.0.0.1",
        "API__PORT": port,
        "API__BASE_URL": f"http://127.0.0.1:{port}",
    }
    return {
        **{name: value for name, value in os.environ.items() if not name.startswith("AIRFLOW")},
        **{f"AIRFLOW__{name}": str(value) for name, value in settings.items()},
        "AIRFLOW_HOME": str(home),
        "KANON_DATA": str(home / "data"),
        "PATH": f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
    }


def call(command: list[str], env: dict[str, str]) -> None:
    """Run a command with its output in a log, which is shown only if it fails."""
    log = _log(env, "setup")
    with log.open("w") as output:
        done = subprocess.run(command, env=env, stdout=output, stderr=subprocess.STDOUT, cwd=ROOT)
    if done.returncode:
        raise SystemExit(f"{log.read_text()[-3000:]}\n{command[:3]} failed. The log is {log}.")


def migrate(env: dict[str, str]) -> None:
    call(["airflow", "db", "migrate"], env)


@contextmanager
def serving(env: dict[str, str]) -> Iterator[list[subprocess.Popen[bytes]]]:
    """Run Airflow. The API server starts first, since tasks report to it."""
    with socket.socket() as probe:
        if probe.connect_ex(("127.0.0.1", port := int(env["AIRFLOW__API__PORT"]))) == 0:
            raise SystemExit(f"Port {port} is in use. Choose another with PORT=...")
    processes = []

    def start(*part: str) -> None:
        with _log(env, part[0]).open("w") as log:
            processes.append(subprocess.Popen(["airflow", *part], env=env, stdout=log, stderr=log))

    try:
        start("api-server")
        deadline = time.monotonic() + 180
        while not _answers(env["AIRFLOW__API__BASE_URL"]):
            if time.monotonic() > deadline or processes[0].poll() is not None:
                raise SystemExit(f"Airflow did not start. Its logs are in {env['AIRFLOW_HOME']}.")
            time.sleep(0.5)
        start("scheduler", "--skip-serve-logs")  # its log server would listen on every interface
        start("dag-processor")
        yield processes
    finally:
        for process in processes:
            process.terminate()
        for process in processes:
            with suppress(subprocess.TimeoutExpired):
                process.wait(30)
            process.kill()


def _answers(url: str) -> bool:
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with suppress(OSError), direct.open(f"{url}/api/v2/version", timeout=5):
        return True
    return False


def _log(env: dict[str, str], name: str) -> Path:
    Path(env["AIRFLOW_HOME"]).mkdir(0o700, parents=True, exist_ok=True)
    return Path(env["AIRFLOW_HOME"], f"{name}.log")
