"""The "Suppression cost" page, on Airflow's API server and in Chromium."""

import pytest

from kanon_pipeline.monitoring.record import Record

pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("airflow")]
SCRIPT = "<script>alert(1)</script>"


@pytest.fixture(scope="module")
def page(airflow, browser):
    page = browser.new_page()
    page.goto(airflow.url)
    page.fill("input[name=username]", "admin")
    page.fill("input[name=password]", airflow.password("admin"))
    page.click("button[type=submit]")
    page.wait_for_url(lambda url: "/auth/" not in url)
    return page


def test_it_needs_a_login(airflow, browser, daily):
    page = browser.new_page()
    assert page.goto(f"{airflow.url}/kanon/?dataset=visits").status == 401
    assert "Sign in" in page.inner_text("body") and "visits" not in page.content()
    assert airflow.client().get("/kanon/docs").status_code == 404


def test_a_name_is_text_and_nothing_else_is_loaded(airflow, page, failures):
    page.goto(f"{airflow.url}/kanon/")
    requests = []
    page.on("request", lambda request: requests.append(request.url))
    assert "stopped by a gate" in page.inner_text("tr:has-text('failures.stopped')")
    page.get_by_role("link", name=SCRIPT).click()
    assert page.inner_text("h1").startswith(SCRIPT) and page.locator("script").count() == 0
    assert len(requests) == 1


def test_inside_airflows_ui_a_dataset_has_its_chart_and_leads_to_its_run(airflow, page, daily):
    page.goto(f"{airflow.url}/plugin/kanon")
    frame = page.frame_locator("iframe")
    frame.get_by_role("link", name="visits", exact=True).click()
    frame.get_by_text("Loss over time").wait_for()
    assert frame.locator(".chart circle").count() == 1
    assert (
        airflow.history.runs("visits")[0].metrics.solver_reason
        in frame.locator("main").inner_text()
    )
    frame.get_by_role("link", name=daily["dag_run_id"]).click()
    frame.get_by_text("Task Instances").first.wait_for()
    assert "/dags/kanon_daily/runs/" in page.frames[1].url


def test_a_user_sees_only_the_dags_that_they_may_read(airflow, daily, staged):
    airflow.history.save(Record("from the command line", "1"))
    assert "from the command line" in airflow.api.get("/kanon/").text
    narrow = airflow.client("narrow")
    text = narrow.get("/kanon/").text
    assert "kanon_staged.anonymize" in text and "visits" not in text and "command line" not in text
    assert narrow.get("/kanon/?dataset=visits").status_code == 404
    assert "No runs yet" in airflow.client("newcomer").get("/kanon/").text
