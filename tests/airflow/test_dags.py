"""Every example DAG, run by a real Airflow."""

import json
import shutil
import time
from datetime import date
from functools import cache
from importlib.util import find_spec
from urllib.parse import quote

import pyarrow.parquet as pq
import pytest

from kanon_pipeline import anonymize_files
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.release.folder import read_metrics
from kanon_pipeline.sample import extract, extract_by, visits
from kanon_pipeline.storage.location import Location
from tests.helpers import ADULT, ADULT_QI, ROOT, check_release, need, needs_shared, published, write
from tests.servers import execute, load

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("airflow")]
EXAMPLES = [
    "kanon_linked",
    "kanon_many_tables",
    "kanon_object_storage",
    "kanon_register",
    "kanon_spark",
]


@pytest.fixture(scope="module")
def examples(airflow, s3):
    """Runs an example the first time that it is asked for."""
    for day in (1, 2):
        with s3.open(f"private-data/visits/{day}.parquet", "wb") as file:
            pq.write_table(visits(date(2025, 1, day))[:500], file)
    small = write(airflow.data / "small.parquet", visits(date(2025, 1, 1))[:500])

    @cache
    def run(dag_id):
        if dag_id == "kanon_register":  # the first week is cleared at the end
            return airflow.test(dag_id, days=["2025-01-05", "2025-01-12", "2025-01-05"])
        if dag_id == "kanon_linked":
            return airflow.test(dag_id, days=["2025-03-01", "2025-04-01", "2025-03-01"])
        if dag_id != "kanon_spark":
            return airflow.test(dag_id)
        need(find_spec("pyspark") and shutil.which("java"), "Spark with Java")
        return airflow.test(dag_id, source=str(small))

    return run


def test_the_daily_dag_logs_its_cost_and_links_to_the_page(airflow, daily):
    assert daily["state"] == "success"
    (record,) = airflow.history.runs("visits")
    assert (record.run_id, record.published) == (daily["dag_run_id"], True)
    log = json.dumps(airflow.get(f"{daily['path']}/anonymize/logs/1"))
    for words in (
        f"Cost {round(record.metrics.cost, 3):,}",
        "lower bound",
        "Solver approx",
        "Cells by column",
    ):
        assert words in log
    assert airflow.env["AIRFLOW_CONN_HISTORY"].split(":")[2].split("@")[0] not in log
    assert "Spanish" not in log + json.dumps(
        airflow.get(f"{daily['path']}/anonymize/xcomEntries/return_value")
    )
    links = airflow.get(f"{daily['path']}/anonymize/links")["extra_links"]
    run = quote(daily["dag_run_id"], safe="")
    assert links == {"Suppression cost": f"{airflow.url}/kanon/?dataset=visits&run={run}"}
    assert len(list((airflow.data / "reports/visits").glob("*.html"))) == 1


def test_the_secret_is_made_once_and_shown_nowhere(airflow, daily, staged):
    runs = [airflow.history.runs(name)[0] for name in ("visits", "kanon_staged.anonymize")]
    assert {run.metrics.secret_id for run in runs} == {Secret(airflow.secret.encode()).id}
    shown = [
        airflow.get(f"{daily['path']}/anonymize{part}")
        for part in ("", "/xcomEntries/return_value")
    ]
    assert airflow.secret not in json.dumps(shown) + repr(runs)
    for file in airflow.home.rglob("*"):
        if file.is_file() and not file.name.startswith("airflow.db"):
            assert airflow.secret.encode() not in file.read_bytes(), file


def test_the_asset_carries_the_cost_to_a_waiting_dag(airflow, daily):
    waiting = airflow.finished("kanon_on_release")
    said = airflow.get(f"{waiting['path']}/announce/xcomEntries/return_value")["value"]
    rate = airflow.history.runs("visits")[0].metrics.suppression_rate
    assert said.startswith(f"{airflow.data}/releases/visits/") and f"{rate:.1%}" in said


def test_statsd_gets_the_figures_by_dataset(airflow, daily):
    sent = dict(line.removesuffix("|g").split(":") for line in airflow.stats)
    metrics = airflow.history.runs("visits")[0].metrics
    for name in ("suppressed_cells", "suppression_rate", "gap", "rows"):
        assert float(sent[f"airflow.kanon.visits.{name}"]) == getattr(metrics, name)
    assert float(sent["airflow.kanon.visits.seconds"]) > 0


def test_openlineage_gets_inputs_outputs_and_dropped_columns(airflow, daily):
    airflow.finished("kanon_on_release")  # by now the events have been written
    events = map(json.loads, (airflow.home / "lineage.json").read_text().splitlines())
    (event,) = (
        e
        for e in events
        if (e["job"]["name"], e["eventType"]) == ("kanon_daily.anonymize", "COMPLETE")
    )
    assert (
        "/incoming/" in event["inputs"][0]["name"] and "/releases/" in event["outputs"][0]["name"]
    )
    facets = event["outputs"][0]["facets"]
    assert facets["kanon"]["droppedColumns"] == ["patient_id"]
    assert facets["columnLineage"]["fields"]["age_min"]["inputFields"][0]["transformations"][0][
        "masking"
    ]


def test_the_staged_dag_shows_its_solver_and_gives_the_same_release(airflow, staged, tmp_path):
    assert staged["state"] == "success"
    (record,) = airflow.history.runs("kanon_staged.anonymize")
    solvers = [
        name
        for name, task in staged["tasks"].items()
        if "solve_" in name and task["state"] != "skipped"
    ]
    assert solvers == [f"anonymize.solve_{record.metrics.solver}"]
    assert not list((airflow.data / "work").iterdir())
    (tmp_path / "secret").write_text(airflow.secret)
    anonymize_files(
        airflow.data / f"incoming/staged/{staged['dag_run_id']}.parquet",
        tmp_path / "r",
        policy=record.metrics.policy,
        secret_file=tmp_path / "secret",
    )
    assert published(airflow.data / "releases/staged") == published(tmp_path / "r")
    events = airflow.get("assets/events?source_dag_id=kanon_staged")["asset_events"]
    assert [event["extra"]["cost"] for event in events] == [record.metrics.cost]


def test_only_a_transient_failure_is_retried(airflow, failures):
    ended = {name: (task["state"], task["try_number"]) for name, task in failures["tasks"].items()}
    assert ended["misspelt"] == ended["stopped"] == ended["no_connection"] == ("failed", 1)
    assert (ended["warned"], ended["no_database"]) == (("success", 1), ("failed", 2))
    assert (ended["staged.emit"], ended["staged.clean_up"]) == (("failed", 1), ("success", 1))
    assert [run.status for run in airflow.history.runs("failures.staged")] == ["stopped"]
    assert not list((airflow.data / "work").iterdir()) and not (airflow.data / "staged").exists()


def test_a_schedule_without_a_ledger_is_stopped_and_not_retried(airflow):
    tasks = airflow.test("careless")["tasks"]
    for name in ("stopped", "staged.group"):
        assert (tasks[name]["state"], tasks[name]["try_number"]) == ("failed", 1)
    (stopped,), (accepted,) = (
        airflow.history.tries(f"careless.{n}") for n in ("stopped", "accepted")
    )
    assert stopped.status == "stopped" and stopped.message.endswith("--accept schedule")
    assert accepted.published and accepted.metrics.accepted == ["schedule"]
    page = airflow.api.get("/kanon/", params={"dataset": "careless.stopped"})
    assert "stopped by a hazard" in page.text


def test_task_mapping(airflow, examples):
    assert examples("kanon_many_tables")["state"] == "success"
    assert [airflow.history.runs(name)[0].metrics.m for name in ("languages", "coverage")] == [2, 3]


def test_object_storage_in_stages(examples, s3):
    assert examples("kanon_object_storage")["state"] == "success"
    assert read_metrics(Location(s3, "public-data/visits")).rows == 1000
    assert not Location(s3, "private-data/work").files()


def states(airflow, dag_id):
    return {run["state"] for run in airflow.get(f"dags/{dag_id}/dagRuns")["dag_runs"]}


def test_an_old_week_of_the_register_is_cleared_without_a_change(airflow, examples, kanon):
    examples("kanon_register")
    runs = airflow.history.tries("register")
    assert states(airflow, "kanon_register") == {"success"}
    assert [run.metrics.series.release for run in runs] == [1, 2]
    folders = [airflow.data / f"releases/register/{run.logical_date.date()}" for run in runs]
    assert read_metrics(Location.of(folders[0])) == runs[0].metrics
    assert kanon("audit", *folders, "--json").json["rows_linked"] > 3900
    assert (
        f"airflow.kanon.register.withheld_rows:{runs[1].metrics.withheld_rows}|g" in airflow.stats
    )
    for run, query in ((runs[1], {}), (runs[0], {"run": runs[0].run_id})):
        page = airflow.api.get("/kanon/", params={"dataset": "register", **query}).text
        assert f"Frozen<b>{run.metrics.frozen_rows:,}</b>" in page


def test_an_old_month_of_the_extract_is_cleared_in_stages(airflow, examples, kanon):
    examples("kanon_linked")
    runs = airflow.history.tries("kanon_linked.anonymize")
    assert states(airflow, "kanon_linked") == {"success"} and len(runs) == 2
    folders = [airflow.data / f"releases/linked/2025-0{month}" for month in (3, 4)]
    assert [read_metrics(Location.of(folder)) for folder in folders] == [r.metrics for r in runs]
    assert kanon("audit", *folders, "--json").json["holds"]
    assert not list((airflow.data / "workspace").iterdir())


def test_a_year_of_extracts_from_postgresql_with_erasures(airflow, kanon):
    url, erase = airflow.env["KANON_TEST_URL"], airflow.data / "monthly-erase.csv"
    erased = extract_by(1, 600)["patients"]["patient_id"].to_pylist()
    for month in range(1, 13):
        for name, table in extract_by(month, 600).items():
            execute(url, f"DROP TABLE IF EXISTS monthly_{name}")
            load(url, f"monthly_{name}", table)
        erase.write_text("\n".join(map(str, ["patient_id", *erased[: month // 4]])))
        airflow.run("monthly", f"2025-{month:02}-01")
    runs = airflow.history.tries("monthly.anonymize")
    assert [run.metrics.erased_rows for run in runs] == [month // 4 for month in range(1, 13)]
    assert runs[-1].metrics.linked.people > 450
    assert kanon("audit", *sorted((airflow.data / "monthly").iterdir()), "--json").json["holds"]


def test_a_task_group_starts_over_if_the_ledger_on_s3_has_moved_on(airflow, s3, kanon):
    assert airflow.test("series")["state"] == "success"
    runs = [airflow.history.runs(f"series.{name}")[0] for name in ("rival", "staged")]
    assert [run.metrics.series.release for run in runs] == [1, 2]
    kanon("audit", airflow.data / "series/rival", airflow.data / "series/staged")
    Location(s3, "private-data/ledger").remove()


def test_from_postgresql_to_postgresql_with_the_real_tables_in_its_lineage(airflow):
    airflow.trigger("kanon_database")
    run = airflow.finished("kanon_database")
    assert run["state"] == "success"
    exported = execute(airflow.env["AIRFLOW_CONN_PUBLIC_DATA"], "SELECT age_min FROM visits_2025")
    assert len(exported) == 3000
    assert "extract(" not in json.dumps(airflow.get(f"{run['path']}/anonymize/logs/1"))
    for _ in range(60):
        events = map(json.loads, (airflow.home / "lineage.json").read_text().splitlines())
        ours = [e for e in events if e["job"]["name"] == "kanon_database.anonymize"]
        if ours and ours[-1]["eventType"] == "COMPLETE":
            break
        time.sleep(0.5)
    (source,), (_, table) = ours[-1]["inputs"], ours[-1]["outputs"]
    assert (source["name"], table["name"]) == (
        "clinic.public.visits",
        "public_data.public.visits_2025",
    )
    assert source["namespace"].startswith("postgres://127.0.0.1:")


def test_a_task_group_takes_a_url_and_shows_no_password(airflow, run_alone):
    run_alone("by_url")
    run, url = airflow.finished("by_url"), airflow.env["KANON_TEST_URL"]
    assert run["state"] == "success" and len(execute(url, "SELECT * FROM shown")) == 3000
    rendered = json.dumps([task["rendered_fields"] for task in run["tasks"].values()])
    shown = rendered + (airflow.home / "runs.log").read_text()
    assert "kanon:***@" in rendered and url.split(":")[2].partition("@")[0] not in shown


def test_linked_tables_go_from_postgresql_to_postgresql_in_stages(airflow):
    for name, table in extract(300).items():
        load(airflow.env["KANON_TEST_URL"], f"linked_{name}", table)
    assert airflow.test("linked_databases")["state"] == "success"
    joined = "patients JOIN stays USING (patient_id) JOIN diagnoses USING (stay_id)"
    ((rows,),) = execute(airflow.env["AIRFLOW_CONN_PUBLIC_DATA"], f"SELECT count(*) FROM {joined}")
    assert rows == read_metrics(Location.of(airflow.data / "linked")).tables["diagnoses"].rows > 800


def test_the_spark_dag(airflow, examples):
    assert examples("kanon_spark")["state"] == "success"
    assert read_metrics(Location.of(airflow.data / "releases/spark")).rows == 500


@needs_shared
def test_adult(airflow):
    assert airflow.test("adult", source=str(ADULT))["state"] == "success"
    assert check_release(ADULT, airflow.data / "adult", 5, ADULT_QI) <= 37_529


def test_every_example_has_succeeded(airflow, daily, staged, examples):
    assert airflow.get("importErrors")["total_entries"] == 0
    for file in (ROOT / "dags").glob("*.py"):
        dag_id = f"kanon_{file.stem}"
        if dag_id in EXAMPLES:
            examples(dag_id)
        assert airflow.finished(dag_id)["state"] == "success"
