"""`approval` under a real scheduler, answered through Airflow's API."""

import re
import time
from urllib.parse import urlencode

import pytest

from kanon_pipeline.release.folder import joint_digest, read_metrics
from kanon_pipeline.storage.location import Location

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("airflow")]


def page_url(dataset, run=None):
    return "/kanon/?" + urlencode({"dataset": dataset} | ({"run": run} if run else {}))


@pytest.fixture(scope="module")
def asking(airflow):
    """By DAG, the path of its tasks."""
    return {dag_id: airflow.trigger(dag_id) for dag_id in ("kanon_approval", "approvals")}


def request_of(airflow, tasks, task_id, index=-1, try_number=1):
    """Once the scheduler has seen the asking end. Airflow fails a task that is answered before."""
    run_id, task = re.escape(tasks.split("/")[3]), f"{tasks}/{task_id}/{index}"
    ended = re.compile(
        rf"Received executor event .* task_id='{task_id}', run_id='{run_id}', "
        rf"try_number={try_number}, map_index={index}"
    )
    for _ in range(600):
        is_seen = ended.search((airflow.home / "scheduler.log").read_text())
        if is_seen and airflow.get(task.removesuffix("/-1"))["state"] == "awaiting_input":
            return airflow.get(f"{task}/hitlDetails")
        time.sleep(0.5)
    pytest.fail(f"{task_id} asked nobody")


def answer(airflow, tasks, task_id, option, index=-1):
    path = f"/api/v2/{tasks}/{task_id}/{index}/hitlDetails"
    airflow.api.patch(path, json={"chosen_options": [option]}).raise_for_status()


def test_the_approver_reads_the_report_and_just_those_files_are_published(airflow, asking):
    tasks, release = asking["kanon_approval"], airflow.data / "releases/approved"
    body = request_of(airflow, tasks, "anonymize.approve")["body"]
    assert "Department of Public Health" in body and "meets the limit of 9.0%" in body
    link, digest = re.search(r"report\]\((.*?)\)", body)[1], re.search(r"`(\w{64})`", body)[1]
    assert digest in airflow.api.get(link).text and not release.exists()
    assert airflow.client("narrow").get(link).status_code == 404
    assert airflow.client().get(link).status_code == 401
    assert [run.status for run in airflow.history.runs("visits for research")] == ["waiting"]

    answer(airflow, tasks, "anonymize.approve", "Approve")
    ended = airflow.finished("kanon_approval")
    assert ended["state"] == "success", {
        name: task["state"] for name, task in ended["tasks"].items()
    }
    approval = read_metrics(Location.of(release)).approval
    assert (approval.by, approval.sha256) == ("admin", digest)
    assert joint_digest(Location.of(release)) == digest
    (run,) = airflow.history.runs("visits for research")
    assert run.published and run.metrics.approval == approval
    assert "admin approved these files" in airflow.api.get(link).text


def test_a_rejection_and_a_timeout_publish_nothing_and_are_recorded(airflow, asking):
    body = request_of(airflow, asking["approvals"], "rejected.approve")["body"]
    assert body.startswith("Asked by the *data team*")
    answer(airflow, asking["approvals"], "rejected.approve", "Reject")
    tasks = airflow.finished("approvals")["tasks"]
    assert tasks["rejected.publish"]["state"] == "skipped"
    assert (tasks["late.approve"]["state"], tasks["late.approve"]["try_number"]) == ("failed", 1)
    for name, words in (("rejected", "admin rejected"), ("late", "in time")):
        (run,) = airflow.history.runs(f"approvals.{name}")
        assert (run.status, run.published) == ("rejected", False) and words in run.message
    assert not (airflow.data / "approvals").exists() and not list(
        (airflow.data / "asking").iterdir()
    )


def test_the_history_has_every_try_and_only_the_files_that_were_shown_are_published(airflow):
    def next_try(number, k, option):
        policy.write_text(f"{{k: {k}, qi: [age, sex], others: drop}}")
        airflow.api.post(f"/api/v2/{run}/clear", json={"dry_run": False}).raise_for_status()
        request_of(airflow, tasks, "one.approve", try_number=number)
        answer(airflow, tasks, "one.approve", option)
        airflow.finished("tries")

    (policy := airflow.data / "tries.yaml").write_text("{k: 20, qi: [age, sex], others: drop}")
    run = (tasks := airflow.trigger("tries")).removesuffix("/taskInstances")
    request_of(airflow, tasks, "one.approve")
    answer(airflow, tasks, "one.approve", "Approve")
    airflow.finished("tries")
    next_try(2, k=2, option="Approve")
    assert read_metrics(Location.of(airflow.data / "tries")).k == 20
    next_try(3, k=20, option="Reject")

    first, stale, rejected = airflow.history.tries("tries.one")
    assert first.published and first.metrics.approval.by == "admin"
    assert (stale.status, stale.metrics.k) == ("failed", 2) and "a new run" in stale.message
    assert rejected.status == "rejected"
    page = airflow.api.get(page_url("tries.one", first.run_id)).text
    assert "Approved by admin" in page and "does not withdraw" in page
    assert "badge passed" in airflow.api.get(page_url("tries.one")).text

    tasks = airflow.trigger("tries")
    request_of(airflow, tasks, "one.approve")
    cancel = f"/api/v2/{tasks.removesuffix('/taskInstances')}"
    airflow.api.patch(cancel, json={"state": "failed"}).raise_for_status()
    airflow.finished("tries")
    cancelled = airflow.history.tries("tries.one")[3]
    assert cancelled.status == "failed" and "ended while it waited" in cancelled.message


def test_in_a_mapped_group_too(airflow):
    tasks, approve = airflow.trigger("mapped_approval"), "each_asked.one.approve"
    for index in (0, 1):
        request_of(airflow, tasks, approve, index)
    answer(airflow, tasks, approve, "Reject", 0)
    skip = airflow.api.patch(f"/api/v2/{tasks}/{approve}/1", json={"new_state": "skipped"})
    skip.raise_for_status()
    assert airflow.finished("mapped_approval")["state"] == "success"
    assert [one.status for one in airflow.history.tries("mapped rejected")] == ["rejected"]
    assert [one.status for one in airflow.history.tries("mapped cancelled")] == ["failed"]
