"""What the overview shows that no single run can."""

from datetime import UTC, datetime, timedelta
from pathlib import Path

import pytest

from kanon_pipeline.monitoring import dashboard
from kanon_pipeline.monitoring.history import History
from kanon_pipeline.monitoring.html import as_rejected
from kanon_pipeline.monitoring.record import Record
from tests.helpers import people, write

LINKS = dashboard.Links(lambda *_: "#", lambda dag, run: f"/dags/{dag}/runs/{run}", str)


def daily(dataset, statuses, days_ago=0):
    last = datetime.now(UTC) - timedelta(days_ago)
    return [
        Record(dataset, f"r{n}", last - timedelta(n), s == "passed", s, "", "dag", f"r{n}")
        for n, s in enumerate(reversed(statuses))
    ]


@pytest.mark.parametrize(
    ("runs", "days_ago", "is_late"), [(4, 2, True), (4, 1, False), (2, 9, False)]
)
def test_a_dataset_that_has_missed_its_rhythm_comes_first(runs, days_ago, is_late):
    page = dashboard.overview(
        [*daily("a", ["passed"] * 4), *daily("z", ["passed"] * runs, days_ago)], LINKS
    )
    assert ("it usually runs every day" in page) == is_late
    assert (page.index(">z<") < page.index(">a<")) == is_late


def test_a_request_behind_a_later_run_and_each_kind_of_trouble_are_named():
    runs = daily("z", ["failed", "rejected", "rejected", "waiting", "passed"])
    page = dashboard.overview([*daily("a", ["passed"]), *runs], LINKS)
    assert "1 earlier run failed" in page and "2 earlier runs not approved" in page
    assert "/dags/dag/runs/r1/required_actions" in page and page.index(">z<") < page.index(">a<")


def test_a_dataset_shows_its_loss_by_column_and_what_was_accepted(kanon):
    flags = [
        "--k",
        5,
        "--qi",
        "age,sex",
        "--ranges",
        "age",
        "--others",
        "drop",
        "--history",
        "h.db",
    ]
    source = write("in.parquet", people())
    for _ in range(2):
        source = write("in.parquet", people(300 + _))
        ended = kanon(
            "anonymize",
            source,
            "out",
            *flags,
            "--accept",
            "replace",
            "--report",
            "r.html",
            "--json",
        )
    page = dashboard.of_dataset(History("h.db").runs(), LINKS)
    assert f"{ended.json['loss_by_column']['age']:.2%}" in page and "<code>replace</code>" in page
    assert "was not approved" in as_rejected(Path("r.html").read_text())
