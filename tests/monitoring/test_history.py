from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import pytest
import sqlalchemy

from kanon_pipeline.monitoring.history import History
from kanon_pipeline.monitoring.record import Record
from tests.helpers import ROOT, write
from tests.servers import free_port

pytestmark = pytest.mark.xdist_group("postgres")


@pytest.fixture(params=["sqlite", "postgres"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/new/runs.db"
    return request.getfixturevalue("postgres")


@pytest.fixture
def record(kanon):
    source = write("in.parquet", {"x": list("aabbc")})
    return lambda url, *flags, **ended: kanon(
        "anonymize", source, "out", "--history", url, *flags, **ended
    )


def test_a_retry_is_recorded_beside_the_first_try(kanon, record, url):
    name = "x'; DROP TABLE kanon_runs; --"
    record(url, "--k", 9, "--dataset", name, "--run-id", "1", expect=3, says="k=9 needs")
    (failed,) = kanon("history", url, "--json").json
    assert (failed["published"], failed["status"], failed["cost"]) == (False, "failed", None)
    record(url, "--k", 2, "--dataset", name, "--run-id", "1")
    record(url, "--k", 2)
    first, retried = kanon("history", url, "--dataset", name, "--json").json
    assert first == failed
    assert (retried["run_id"], retried["published"], retried["suppressed_cells"]) == ("1", True, 3)
    assert (
        datetime.fromisoformat(failed["time"])
        < datetime.fromisoformat(retried["time"])
        < datetime.now(UTC)
    )
    assert [run["dataset"] for run in kanon("history", url, "--json").json] == [name, name, "out"]


def test_parallel_runs_on_a_new_database_lose_none(url):
    with ThreadPoolExecutor(12) as pool:
        list(pool.map(lambda i: History(url).save(Record("d", str(i % 20))), range(40)))
    assert len(History(url).tries()) == 40 and len(History(url).runs()) == 20
    assert len(History(url).runs("d", last=3)) == 3


def test_a_history_with_a_row_for_each_run_takes_another_try(kanon, record, url):
    script = (ROOT / "tests/stored/v4/history.sql").read_text().replace("DATETIME", "TIMESTAMP")
    statements = script.replace("',1,'passed'", "',true,'passed'").split(";\n")[1:-2]
    Path("new").mkdir()
    engine = sqlalchemy.create_engine(url.replace("postgresql:", "postgresql+psycopg:"))
    with engine.begin() as connection:
        for statement in statements:
            connection.execute(sqlalchemy.text(statement.replace(":", "\\:")))
    engine.dispose()
    record(url, "--k", 9, "--dataset", "stored", "--run-id", "1", expect=3)
    tries = kanon("history", url, "--json").json
    assert [(one["published"], one["cost"]) for one in tries] == [(True, 8), (False, None)]


def test_a_newer_schema_is_left_alone(record, url):
    record(url, "--k", 2)
    engine = sqlalchemy.create_engine(url.replace("postgresql:", "postgresql+psycopg:"))
    with engine.begin() as connection:
        connection.exec_driver_sql("UPDATE kanon_schema SET version = version + 1")
    engine.dispose()
    assert "Upgrade" in record(url, "--k", 2, expect=2).err


def test_no_password_is_shown(kanon, record, postgres):
    at = postgres.rpartition("@")[2]
    for url in (
        f"postgresql://kanon:hunter2@{at}",
        f"postgresql://kanon@{at}?password=hunter2",
        f"postgresql://kanon:hunter2@127.0.0.1:{free_port()}/db",
        f"postgresql://kanon:a@hunter2@{at}",
        "postgresql://kanon:hunter2",
        "oracle://kanon:hunter2@127.0.0.1/db",
    ):
        for ended in (record(url, "--k", 2, expect=2), kanon("history", url, expect=2)):
            assert "hunter2" not in ended.err and "history" in ended.err


def test_reading_a_history_that_is_not_there_makes_none(kanon, tmp_path):
    assert "no history" in kanon("history", "typo.db", expect=2).err
    assert not list(tmp_path.iterdir())
