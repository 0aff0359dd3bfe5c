"""A series of one table under a scheduler: dates, rules, information, and erasing people."""

from collections import Counter
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from kanon_pipeline import InputError, anonymize, sample
from kanon_pipeline.core.secret import find_secret
from kanon_pipeline.flow.file_job import Job
from kanon_pipeline.flow.whole import release_files
from kanon_pipeline.monitoring.monitor import RunMonitor
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.storage.location import Location
from tests.helpers import PEOPLE, people, released, snapshot, write

SERIES = {"ledger": "ledger", "row_key": "row_id", "effort": "fast"}


def scheduled(day, rows, destination):
    monitor = RunMonitor(Policy.of(**PEOPLE, **SERIES), "feed", f"run {day}")
    monitor.due = day and datetime(2025, 1, day, tzinfo=UTC)
    source = Location.of(write("in.parquet", people()[:rows]))
    job = Job.of(source, Location.of(destination), monitor, find_secret(None))
    return release_files(job, LocalEngine())


def test_an_earlier_date_succeeds_where_its_files_stand_and_stops_elsewhere(kanon):
    first, _ = scheduled(5, 100, "out/5"), scheduled(6, 200, "out/6")
    before = snapshot("out"), snapshot("ledger")
    assert scheduled(5, 300, "out/5") == first
    for day, destination in ((5, "out/6"), (5, "out/new"), (4, "out/4"), (4, "out/5")):
        with pytest.raises(InputError, match="has gone on to 2025-01-06"):
            scheduled(day, 300, destination)
    with pytest.raises(InputError, match="will not replace an earlier release"):
        scheduled(None, 300, "out/5")
    assert (snapshot("out"), snapshot("ledger")) == before

    Path("out/5/resolution_vectors.parquet").unlink()
    with pytest.raises(InputError, match="does not hold a release of this run"):
        scheduled(5, 300, "out/5")


def test_the_latest_date_may_run_again_and_a_later_one_may_reuse_a_folder(kanon):
    scheduled(5, 100, "odd"), scheduled(6, 200, "even")
    assert scheduled(6, 250, "even").series.release == 3
    assert scheduled(7, 300, "odd").series.release == 4


@pytest.mark.parametrize("timing", ["known", "secret"])
@settings(max_examples=settings().max_examples // 5)
@given(
    steps=st.lists(st.tuples(st.integers(0, 8), st.integers(0, 40)), min_size=2, max_size=5),
    least=st.integers(4, 15),
    more=st.sampled_from(
        [{}, {"ranges": "age"}, {"never_suppress": "sex"}, {"objective": "information"}]
    ),
)
def test_a_rule_holds_in_each_release_and_no_row_shows_more(
    tmp_path_factory, timing, steps, least, more
):
    rules = [{"qi": ["sex", "town"], "k": least}]
    options = SERIES | {
        "ledger": tmp_path_factory.mktemp("rules"),
        "timing": timing,
        "max_withheld": 1,
    }
    start, stop, blanks = 0, 10, {}
    for leaving, coming in steps:
        start, stop = min(start + leaving, stop - 1), stop + coming
        rows = anonymize(
            people()[start:stop], **PEOPLE, **options, **more, rules=rules
        ).table.to_pylist()
        assert all(
            count >= least for count in Counter((r["sex"], r["town"]) for r in rows).values()
        )
        for row in rows:
            now = {name for name in ("sex", "town") if row[name] is None}
            assert now >= blanks.get(row["row_id"], set())
            blanks[row["row_id"]] = now


def test_new_rows_count_with_the_old_in_a_rules_cell(kanon):
    table = pa.table({"row_id": range(56), "town": ["a"] * 25 + ["b"] * 25 + ["a"] * 3 + ["b"] * 3})
    options = SERIES | {"k": 3, "qi": "town", "keep": "row_id", "rules": [{"qi": "town", "k": 20}]}
    anonymize(table[:50], **options)
    assert anonymize(table, **options).metrics.suppressed_cells == 0
    with pytest.raises(InputError, match="Frozen rows cannot be counted"):
        anonymize(table, **options, departures="freeze")


@pytest.mark.parametrize("more", [[], ["--ranges", "age"], ["--timing", "secret"]])
def test_information_prices_new_rows_and_the_summary_says_what_is_proven(kanon, more):
    flags = ["--k", 3, "--qi", "age,sex,town", "--keep", "row_id", "--others", "drop", *more]
    flags += ["--ledger", "l", "--row-key", "row_id", "--objective", "information"]
    assert "new rows" not in kanon("anonymize", write("1.parquet", people()[:200]), "1", *flags).out
    said = kanon("anonymize", write("2.parquet", people()[2:]), "2", *flags).out
    assert "for the new rows, with the earlier ones taken as given" in said
    kanon("verify", "2", "--source", "2.parquet")
    kanon("audit", "1", "2", "--link", "row_id")


@pytest.mark.parametrize("departures", ["withhold", "freeze"])
def test_an_erased_person_goes_with_their_old_rows_and_their_next(kanon, departures):
    table = people().append_column("patient", pa.array(np.arange(300) % 100 + 5_000))
    flags = ["--k", 3, "--qi", "sex,town", "--keep", "row_id", "--others", "drop", "--json"]
    Path("p.yaml").write_text("{entity: patient, known_rows: one}")
    flags += ["--policy", "p.yaml", "--ledger", "l", "--row-key", "row_id"]
    flags += ["--departures", departures]
    kanon("anonymize", write("in.parquet", table[:150]), "1", *flags)
    Path("erase.csv").write_text("patient\n5000\n5060\n555\n")  # row 0 has left by now
    ended = kanon(
        "anonymize", write("in.parquet", table[1:200]), "2", *flags, "--erase", "erase.csv"
    )
    assert ended.json["erased_rows"] == 4 and "1 key that no row" in ended.err
    Path("new").write_text("n" * 40)
    kanon("ledger", "rekey", "l", "--new-secret-file", "new")
    kanon("anonymize", write("in.parquet", table), "3", *flags, "--secret-file", "new")
    shown = {row % 100 for row in released("3")["row_id"].to_pylist()}
    assert not shown & {0, 60} and len(shown) == 98
    kanon("anonymize", "in.parquet", "4", *flags, "--erasures", "secret", expect=2, says="`timing`")


def test_a_badly_coded_day_is_stopped_and_the_corrected_one_costs_nothing(kanon):
    days = [sample.visits(date(2025, 1, 1) + timedelta(i))[:1_000] for i in range(4)]
    flags = ["--k", 5, "--qi", "sex,postcode", "--others", "drop", "--ledger", "l", "--json"]
    flags += ["--row-key", "patient_id", "--history", "h.db", "--max-rise", 0.03]
    for number, day in enumerate(days[:3]):
        write(f"feed/{number}.parquet", day)
        kanon("anonymize", "feed", "out", *flags)
    before, odd = snapshot("l"), pa.array(map(str, range(1_000)))
    write("feed/3.parquet", days[3].set_column(3, "postcode", odd))
    kanon("anonymize", "feed", "out", *flags, expect=3, says="of the 1,000 new rows rose")
    assert snapshot("l") == before
    write("feed/3.parquet", days[3])
    assert kanon("anonymize", "feed", "out", *flags).json["new_loss"] < 0.05
