"""Arguments, credentials, skips, kills and timeouts, in a real Airflow."""

import json
import time

import pytest

from kanon_pipeline.monitoring.history import History
from kanon_pipeline.release.folder import read_metrics
from kanon_pipeline.storage.location import Location

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("airflow")]


@pytest.fixture(scope="module")
def arguments(airflow, s3):
    s3.put_file(str(airflow.data / "people.parquet"), "private-data/people.parquet")
    return airflow.test("arguments")


def states(run):
    return {name: task["state"] for name, task in run["tasks"].items()}


def test_any_option_may_come_from_xcom_and_a_name_is_never_a_template(airflow, arguments):
    metrics = read_metrics(Location.of(airflow.data / "results"))
    assert (metrics.qi, metrics.seed) == (["sex", "{{ town }}"], 3)
    assert read_metrics(Location.of(airflow.data / "mapped")).qi == ["sex"]


def test_the_history_is_rendered_and_not_shown(airflow, arguments):
    assert len(History(str(airflow.data / "own.db")).runs()) == 1
    shown = airflow.get(f"{arguments['path']}/results")["rendered_fields"]
    assert "source" in shown and "own.db" not in json.dumps(shown)


def test_a_relative_policy_is_found_beside_the_dag(arguments):
    assert states(arguments)["beside"] == "success"


def test_a_connection_that_was_named_is_used_or_the_task_fails(airflow, arguments, s3):
    assert states(arguments)["object"] == states(arguments)["report_object"] == "success"
    assert Location(s3, "public-data/a.html").kind() and Location(s3, "public-data/b.html").kind()
    for name, words in (("misspelt", "no connection 'aws_defualt'"), ("two", "two connections")):
        assert words in airflow.history.runs(f"arguments.{name}")[0].message


def test_the_commonest_failures_raise_the_alert(airflow, arguments, failures):
    for name in ("failures__no_connection", "failures__no_database", "bad_policy_"):
        sent = [line for line in airflow.stats if line.startswith(f"airflow.kanon.{name}")]
        assert sent and all(line.endswith(".published:0|g") for line in sent), name
    for dataset in ("failures.no_connection", "bad policy"):
        assert [run.status for run in airflow.history.runs(dataset)] == ["failed"]


def test_the_group_is_skipped_with_one_of_its_upstream_tasks(airflow):
    airflow.trigger("skipped")
    run = airflow.finished("skipped")
    ran = {name for name, state in states(run).items() if state != "skipped"}
    assert (run["state"], ran) == ("success", {"given", "g.clean_up"})


def test_a_dag_that_fails_fast_and_clearing_publish_after_a_success(airflow):
    run = airflow.test("fail_fast")
    assert run["state"] == "success"
    airflow.unpause("fail_fast")
    clear = {
        "dry_run": False,
        "only_failed": False,
        "task_ids": ["g.publish"],
        "dag_run_id": run["dag_run_id"],
    }
    airflow.api.post("/api/v2/dags/fail_fast/clearTaskInstances", json=clear).raise_for_status()
    again = airflow.finished("fail_fast")["tasks"]["g.publish"]
    assert (again["state"], again["try_number"]) == ("success", 2)
    assert [run.published for run in airflow.history.runs("fail_fast.g")] == [True]


def test_in_a_mapped_group_one_solver_runs(airflow):
    run = airflow.test("mapped_group")
    solved = [
        name for name, state in states(run).items() if "solve_" in name and state != "skipped"
    ]
    assert (run["state"], solved) == ("success", ["each.g.solve_fpt"])


def test_after_a_kill_or_a_timeout_nothing_is_published(airflow):
    path = airflow.trigger("stopped")
    for _ in range(600):
        if airflow.get(f"{path}/killed")["state"] == "running":
            break
        time.sleep(0.3)
    time.sleep(6)
    airflow.api.patch(f"/api/v2/{path}/killed", json={"new_state": "failed"}).raise_for_status()
    assert set(states(airflow.finished("stopped")).values()) == {"failed"}
    for name, cause in (("killed", "Killed"), ("blocks", "Timeout"), ("milp", "Timeout")):
        for _ in range(100):
            if runs := airflow.history.runs(f"stopped.{name}"):
                break
            time.sleep(0.3)
        assert cause in runs[0].message and not runs[0].published
        assert not list(airflow.data.glob(f"*{name}*"))
