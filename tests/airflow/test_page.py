"""The "Suppression cost" page, on Airflow's API server and in Chromium."""

from datetime import UTC, datetime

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
    assert page.inner_text("h1").startswith(SCRIPT) and page.locator("body script").count() == 0
    assert len(requests) == 1


def test_inside_airflows_ui_a_dot_leads_to_its_run_its_report_and_its_tasks(airflow, page, daily):
    page.goto(f"{airflow.url}/plugin/kanon")
    frame = page.frame_locator("iframe")
    frame.get_by_role("link", name="visits", exact=True).click()
    frame.locator(".chart circle").click()
    frame.get_by_role("heading", name="The run for").wait_for()
    reason = airflow.history.runs("visits")[0].metrics.solver_reason
    assert reason.replace("`", "") in frame.locator("main").inner_text()
    frame.get_by_role("link", name="Read its report").click()
    frame.get_by_role("heading", name="What goes out").wait_for()
    page.evaluate("history.back()")
    frame.get_by_role("link", name="See its tasks and logs").click()
    page.get_by_text("Task Instances").first.wait_for()
    assert "/dags/kanon_daily/runs/" in page.url and len(page.frames) == 1
    page.go_back()
    frame.get_by_role("heading", name="The run for").wait_for()
    page.wait_for_url("**/kanon/?dataset=*")
    page.get_by_role("button", name="Browse").click()
    page.get_by_role("menuitem", name="Suppression cost").click()
    frame.get_by_role("heading", name="Suppression cost").wait_for()


def test_the_overview_sorts_by_a_column(airflow, page, daily, failures):
    page.goto(f"{airflow.url}/kanon/")
    for is_descending in (True, False):
        page.get_by_role("button", name="Rows").click()
        texts = page.locator("td[data-label=Rows]").all_inner_texts()
        rows = [int(text.replace(",", "") or 0) for text in texts]
        assert rows == sorted(rows, reverse=is_descending) and len(set(rows)) > 1


def test_it_follows_airflows_theme_and_needs_no_slash(airflow, page):
    page.goto(f"{airflow.url}/kanon")
    assert page.inner_text("h1") == "Suppression cost"
    colours = set()
    for theme in ("dark", "light"):
        page.evaluate("theme => localStorage.setItem('theme', theme)", theme)
        page.reload()
        colours.add(page.evaluate("getComputedStyle(document.body).backgroundColor"))
    assert colours == {"rgb(15, 21, 32)", "rgb(246, 247, 249)"}


@pytest.fixture(scope="module")
def week(airflow, daily):
    """Stopped on the 2nd, failed on the 3rd, and then the 1st is run again."""
    metrics = airflow.history.runs("visits")[0].metrics
    warned = metrics.model_copy(update={"warnings": ["Declare it in `missing`."]})
    for day, status, its in ((2, "stopped", warned), (3, "failed", None), (1, "passed", metrics)):
        run = Record("week", f"day {day}", published=day == 1, status=status, metrics=its)
        run.logical_date, run.message = datetime(2025, 3, day, tzinfo=UTC), f"Over `gate{day}`."
        airflow.history.save(run)


@pytest.mark.parametrize("width", [400, 1280])
def test_a_past_stop_is_explained_at_any_width(airflow, page, week, width):
    def fits():
        sections = "[...document.querySelectorAll('html, section')]"
        return page.evaluate(f"{sections}.every(one => one.scrollWidth <= one.clientWidth)")

    page.set_viewport_size({"width": width, "height": 800})
    page.goto(f"{airflow.url}/kanon/")
    row = page.locator("tr", has=page.get_by_role("link", name="week", exact=True))
    assert "failed" in row.inner_text() and "1 earlier run stopped" in row.inner_text() and fits()
    row.get_by_role("link", name="week").click()
    assert "These figures are from an earlier run" in page.inner_text("main") and fits()
    page.locator("table.runs").get_by_role("link", name="day 2").click()
    assert page.inner_text("h1") == "The run for 2025-03-02 00:00 UTC stopped by a gate"
    assert page.locator(".notice code").all_inner_texts() == ["gate2", "missing"] and fits()
    page.set_viewport_size({"width": 1280, "height": 720})


def test_a_user_sees_only_the_dags_that_they_may_read(airflow, daily, staged):
    airflow.history.save(Record("from the command line", "1"))
    assert "from the command line" in airflow.api.get("/kanon/").text
    narrow = airflow.client("narrow")
    text = narrow.get("/kanon/").text
    assert "kanon_staged.anonymize" in text and "visits" not in text and "command line" not in text
    assert narrow.get("/kanon/?dataset=visits").status_code == 404
    run = airflow.history.runs("visits")[0]
    for path, query in (
        ("", {"dataset": "visits", "run": run.run_id}),
        ("report", {"id": run.report_id}),
    ):
        assert airflow.api.get(f"/kanon/{path}", params=query).status_code == 200
        assert narrow.get(f"/kanon/{path}", params=query).status_code == 404
    assert "No runs yet" in airflow.client("newcomer").get("/kanon/").text
