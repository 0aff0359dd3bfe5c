"""What a fresh process imports. Its time is in `benchmarks/startup.py`."""

import subprocess
import sys

import pandas as pd
import pytest

from tests.helpers import PEOPLE_FLAGS, people, published, write

pytestmark = pytest.mark.slow


def imported(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "kanon_pipeline", *map(str, arguments)]
    log = subprocess.run(command, capture_output=True, text=True, check=True).stderr
    return {line.rpartition("|")[2].strip() for line in log.splitlines()}


def test_a_plain_run_loads_no_library_that_it_does_not_use(kanon):
    run = ["anonymize", write("in.parquet", people()), "out", *PEOPLE_FLAGS, "--solver", "approx"]
    loaded = imported(*run)
    assert "numba" in loaded
    assert not loaded & {
        "sqlalchemy",
        "jinja2",
        "rich",
        "networkx",
        "scipy.linalg",
        "airflow",
    }


def test_types_that_need_pandas_are_released_as_if_it_were_loaded(kanon):
    moments = pd.to_datetime([1, 2, 3, 4], unit="ns")
    pd.DataFrame(
        {"at": moments, "month": pd.period_range("2024-01", periods=4, freq="M")}
    ).to_parquet("in.parquet")
    options = ["--k", 2, "--ranges", "at", "--keep", "month", "--report", "r.html"]
    kanon("anonymize", "in.parquet", "here", *options)
    imported("anonymize", "in.parquet", "fresh", *options)
    imported("report", "fresh", "--source", "in.parquet", "--values")
    assert published("fresh") == published("here")
