"""The Spark engine, on two real executor processes."""

import os
import shutil
import sys
from importlib.util import find_spec
from pathlib import Path

import duckdb
import pandas as pd
import polars as pl
import pytest

from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.engine import silent
from kanon_pipeline.sources.parquet_source import ParquetSource
from kanon_pipeline.spark.executors import spark_engine
from tests.helpers import (
    ADULT,
    ADULT_QI,
    PEOPLE_FLAGS,
    check_release,
    need,
    needs_shared,
    people,
    published,
    write,
)

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("spark")]
SPARK = ["--engine", "spark"]


@pytest.mark.parametrize(
    "missing, words", [("pyspark", "Install kanon-pipeline[spark]"), ("java", "Install Java 17")]
)
def test_a_missing_part_is_named(kanon, monkeypatch, missing, words):
    if missing == "pyspark":
        monkeypatch.setitem(sys.modules, "pyspark", None)
    else:
        need(find_spec("pyspark"), "pyspark")
        monkeypatch.setenv("JAVA_HOME", "nowhere")
    assert words in kanon("anonymize", "in.parquet", "out", "--k", 2, *SPARK, expect=2).err


def test_entity_is_refused_by_name(kanon):
    Path("p.yaml").write_text("{k: 2, entity: row_id, engine: spark}")
    assert "`entity`" in kanon("anonymize", "in.parquet", "out", "--policy", "p.yaml", expect=2).err


@pytest.fixture(scope="module")
def cluster():
    need(find_spec("pyspark") and shutil.which("java"), "Spark with Java")
    with spark_engine(Policy.of(k=2, spark_master="local-cluster[2,1,2048]"), silent) as engine:
        yield engine


def test_the_release_is_the_local_engines_and_the_driver_reads_no_row(cluster, kanon, monkeypatch):
    for i in range(3):
        write(f"in/{i}.parquet", people(400, seed=i))
    Path("p.yaml").write_text(
        "{bins: {age: [4]}, diversity: {illness: 2}, solver: approx, blocks: 2}"
    )
    flags = [*PEOPLE_FLAGS, "--policy", "p.yaml", "--history", "runs.db"]
    kanon("anonymize", "in", "local", *flags)

    read, original = set(), ParquetSource._read

    def spy(source, *rest):
        read.add(source._location.name)
        return original(source, *rest)

    with monkeypatch.context() as patch:
        patch.setattr(ParquetSource, "_read", spy)
        kanon("anonymize", "in", "spark", *flags, *SPARK)
    assert read == {"resolution_vectors.parquet"}
    assert published("spark") == published("local")
    kanon("verify", "spark", "--source", "in")
    kanon("verify", "local", "--source", "in", *SPARK)
    assert len({run["cost"] for run in kanon("history", "runs.db", "--json").json}) == 1
    environment = cluster.context._jsc.sc().statusStore().environmentInfo()  # Spark's own page
    shown = str(
        [environment.sparkProperties().toString(), environment.systemProperties().toString()]
    )
    assert "spark.master" in shown and os.environ["KANON_SECRET"] not in shown
    assert os.getpid() not in cluster.map(lambda _: os.getpid(), [1, 2])


def test_an_executors_refusal_reaches_the_user(cluster, kanon):
    write("in/a.parquet", {"x": [0.5]})
    write("in/b.parquet", {"x": [2**60 + 1]})
    assert "'x' of b.parquet" in kanon("anonymize", "in", "out", "--k", 2, *SPARK, expect=2).err


@needs_shared
def test_adult(cluster, kanon):
    flags = ["--k", 5, "--keep", "row_id", "--json"]
    local = kanon("anonymize", ADULT, "local", *flags).json
    kanon("anonymize", ADULT, "spark", *flags, *SPARK)
    assert check_release(ADULT, "spark", 5, ADULT_QI) == local["cost"]


@pytest.mark.accepts("replace")
def test_what_each_tool_writes_is_released_and_read_by_all_four(cluster, kanon):
    from pyspark.sql import SparkSession

    spark = SparkSession(cluster.context)
    values = """(1, 'a', timestamp '2020-01-01 08:30:00.123456', date '1980-05-13', 1.50),
        (1, 'b', timestamp '2020-01-01 08:30:00.123456', date '1980-05-13', 1.50)"""
    query = f"SELECT * FROM (VALUES {values}) t(n, x, seen, born, paid)"
    spark.sql(query).coalesce(1).write.parquet(str(Path("spark").resolve()))
    duckdb.sql(query).write_parquet("duckdb")
    duckdb.sql(query).pl().write_parquet("polars")
    duckdb.sql(query).pl().to_pandas().to_parquet("pandas")
    for writer in ("spark", "duckdb", "polars", "pandas"):
        kanon("anonymize", writer, "out", "--k", 2, "--qi", "n,x,seen", "--others", "keep")
        data = str(Path("out/data").resolve())
        readings = [
            pd.read_parquet(data).to_dict("records"),
            pl.read_parquet(data).to_dicts(),
            duckdb.read_parquet(f"{data}/*").pl().to_dicts(),
            [row.asDict() for row in spark.read.parquet(data).collect()],
        ]
        for rows in readings:
            assert [(r["n"], pd.isna(r["x"]), r["seen"].microsecond, r["paid"]) for r in rows] == [
                (1, True, 123456, 1.5)
            ] * 2


@pytest.mark.parametrize("flags", [["--ranges", "age", "--missing", "mumps"], ["--means", "age"]])
def test_ranges_and_means_are_the_local_engines(kanon, cluster, flags):
    run = ["anonymize", write("in.parquet", people()), "--effort", "fast", *PEOPLE_FLAGS, *flags]
    kanon(*run, "local")
    kanon(*run, "cluster", *SPARK)
    assert published("cluster") == published("local")


def test_hazards_are_found_by_the_executors(cluster, kanon):
    for i in range(3):
        notes = ["seen"] * 399 + ["call ann@example.org" if i == 2 else "seen"]
        write(f"in/{i}.parquet", people(400, seed=i).append_column("note", [notes]))
    run = ["anonymize", "in", "out", "--k", 5, "--qi", "age", "--others", "drop", "--keep", "note"]
    assert "--accept identifier:note" in kanon(*run, *SPARK, expect=3).err
    accepted = kanon(*run, *SPARK, "--accept", "identifier:note", "--json").json["accepted"]
    assert accepted == ["identifier:note"]
