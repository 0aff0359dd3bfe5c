from datetime import UTC, datetime
from pathlib import Path

import pytest

from kanon_pipeline import GateError, anonymize
from kanon_pipeline.monitoring.history import History
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.policy import Policy
from tests.helpers import PEOPLE, PEOPLE_FLAGS, people, snapshot, write


@pytest.fixture
def night(kanon):
    """One night's run. On a bad night, many rows have a town of their own."""

    def run(run_id, *flags, bad=False, rows=600, **ended):
        table = people(rows)
        if bad:
            towns = [f"new-{i}" if i % 2 else "town-0" for i in range(rows)]
            table = table.set_column(3, "town", [towns])
        record = ["--history", "runs.db", "--dataset", "people", "--run-id", run_id]
        source = write("in.parquet", table)
        return kanon("anonymize", source, "out", *PEOPLE_FLAGS, *record, *flags, **ended)

    return run


@pytest.mark.parametrize(
    "gate",
    [
        ("--max-rate", "0.15"),
        ("--max-rise", "0.03"),
        ("--max-column-rate", "town=0.3"),
        ("--max-column-rate", "0.3"),
    ],
)
def test_a_gate_keeps_the_earlier_release_and_names_what_moved(kanon, night, gate):
    night("mon", *gate)
    before = snapshot("out")
    message = night("tue", *gate, bad=True, expect=3).err
    assert gate[0][2:].replace("-", "_") in message and "Columns that moved: 'town' from" in message
    assert snapshot("out") == before
    runs = kanon("history", "runs.db", "--json").json
    assert [(run["published"], run["status"]) for run in runs] == [
        (True, "passed"),
        (False, "stopped"),
    ]
    assert runs[1]["suppressed_by_column"]["town"] >= 300


@pytest.mark.accepts("replace")
def test_the_bound_says_whether_more_effort_could_pass(night):
    rough = night("a", "--solver", "forest", "--json").json
    between = (rough["cost"] - 1) / 1800
    assert (
        "more effort could pass"
        in night("b", "--solver", "forest", "--max-rate", between, expect=3).err
    )
    night("c", "--max-rate", between)
    assert (
        "the data itself has changed" in night("d", "--max-rate", between, bad=True, expect=3).err
    )


@pytest.mark.accepts("replace")
def test_stopped_runs_empty_days_and_the_runs_own_try_do_not_set_the_usual_rate(night):
    night("empty", rows=0)
    night("first", "--max-rise", 0.01)
    for attempt in "abc":
        night(attempt, "--max-rise", 0.01, bad=True, expect=3, says="`max_rise`")
    night("first", "--max-rise", 0.01, bad=True)


def test_a_gate_may_only_warn(kanon, night):
    ended = night("mon", "--max-rate", 0, "--on-gate", "warn")
    assert "over `max_rate`" in ended.err and "max_rate" in Path("out/metrics.json").read_text()
    assert "warned" in kanon("history", "runs.db").out


def test_a_day_that_is_run_again_is_compared_with_the_days_before_it(tmp_path):
    policy = Policy.of(k=3, history=str(tmp_path / "runs.db"), max_rise=0.05)
    metrics = anonymize(people(), **PEOPLE).metrics

    def run(day, rate):
        monitor = RunMonitor(policy, "people", f"day {day}")
        monitor.record.logical_date = datetime(2025, 1, day, tzinfo=UTC)
        with monitor.recording():
            monitor.published(monitor.admit(metrics.model_copy(update={"loss": rate}), []))

    for day, rate in ((1, 0.30), (2, 0.30), (3, 0.1), (4, 0.1), (5, 0.1), (2, 0.31)):
        run(day, rate)
    with pytest.raises(GateError, match="from a usual 10"):
        run(6, 0.2)
    assert History(policy.history).runs(last=1)[0].status == "stopped"


def test_under_ranges_a_gate_claims_no_bound_on_blanks(night):
    said = night("a", "--ranges=age", "--max-rate=0", "--k=20", bad=True, expect=3).err
    assert "proves nothing of their number" in said and "could pass" not in said
