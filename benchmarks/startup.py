"""`python -m benchmarks.startup`: a fresh process on `adult`, and how soon it can be stopped."""

import json
import os
import signal
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import header, row, table_path, timed

KANON = [sys.executable, "-m", "kanon_pipeline"]


def first_runs(folder: Path) -> None:
    def seconds(cache: str, *arguments: object) -> float:
        env = os.environ | {"NUMBA_CACHE_DIR": str(folder / cache)}
        command = [*KANON, *map(str, arguments)]
        run = partial(subprocess.run, command, env=env, check=True, capture_output=True)
        return timed(run, 0)[1]

    run = ["anonymize", table_path("adult"), folder / "out", "--k=5", "--drop=row_id"]
    times = {"cold": seconds("own", *run), "`kanon compile` itself": seconds("image", "compile")}
    times["the first after it"] = seconds("image", *run)
    times["warm"] = seconds("own", *run)
    header("run", "seconds", "× warm")
    for name, spent in times.items():
        row(name, f"{spent:.1f}", f"{spent / times['warm']:.2f}")


def outside_the_stages(folder: Path) -> None:
    """The least of several runs, since the machine only ever adds time."""

    def run(*command: object) -> tuple[str, float]:
        words, quiet = list(map(str, command)), subprocess.DEVNULL
        return timed(lambda: subprocess.check_output(words, text=True, stderr=quiet), 0)

    importing, around = [], []
    for _ in range(7):
        importing.append(run(sys.executable, "-c", "import numba, pyarrow, pydantic")[1])
        arguments = table_path("adult"), folder / "out", "--k=5", "--drop=row_id", "--json"
        out, seconds = run(*KANON, "anonymize", *arguments)
        around.append(seconds - sum(json.loads(out)["seconds"].values()))
    header("seconds outside the stages", "importing numba, pyarrow, pydantic", "ratio")
    row(*(f"{n:.2f}" for n in (min(around), min(importing), min(around) / min(importing))))


def stopping(folder: Path) -> None:
    header("SIGTERM during", "seconds to exit")
    cases = {"approx": (60_000, 12, "--effort=high"), "blocks": (200_000, 12, "--blocks=4")}
    for name, (rows, m, flag) in (cases | {"milp": (1_500, 6, "--solver=milp")}).items():
        codes = np.random.default_rng(0).integers(5, size=(m, rows))
        pq.write_table(pa.table(list(codes), list(map(str, range(m)))), folder / "in.parquet")
        command = [*KANON, "anonymize", folder / "in.parquet", folder / name, "--k=5", flag]
        with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
            time.sleep(8)
            process.send_signal(signal.SIGTERM)
            status, seconds = timed(process.wait, 0)
        row(name, f"{seconds:.2f}" if status == 130 else "it had ended")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        first_runs(Path(name))
        outside_the_stages(Path(name))
        stopping(Path(name))
