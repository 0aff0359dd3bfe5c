"""What each event does to a series. `test_histories.py` draws them all at random."""

import json
import runpy
import sys
from collections import Counter
from dataclasses import replace

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kanon_pipeline import VerificationError, anonymize, anonymize_files
from kanon_pipeline.series import advance
from kanon_pipeline.series.check import check_series
from kanon_pipeline.series.cohorts import changes
from tests.helpers import SHARED, needs_shared, write
from tests.series.reader import Reader, looks

QI = ["age", "state", "county"]
SCHEMA = pa.schema(
    {
        "id": "int64",
        "age": "int64",
        "state": "string",
        "county": "string",
        "illness": "string",
        "person": "int64",
    }
)


def release(rows, k=3, **options):
    table = pa.Table.from_pylist(list(rows), SCHEMA)
    options = {"keep": ["id", "illness"], "others": "drop", "row_key": "id"} | options
    return anonymize(table, k, QI, **options)


def test_the_reader_breaks_a_series_without_a_ledger():
    reader = Reader(3, QI, "known", {})
    rows = alike(range(2)) + alike([2], county="q") + alike([3])
    with pytest.raises(AssertionError, match=r"told apart|shows more"):
        for source in (rows[:3], rows + alike([4, 5], county="q")):
            made = anonymize(pa.Table.from_pylist(source, SCHEMA), 3, QI, ["id"], others="drop")
            reader.read({row["id"]: row for row in source}, made)


def alike(ids, **cells):
    return [{"id": i, "age": 1, "state": "A", "county": "p"} | cells for i in ids]


@pytest.mark.parametrize(
    "timing, rows, withheld, cells",
    [
        ("known", alike(range(12)), 2, 0),  # two new rows wait
        ("secret", alike(range(12)), 0, 0),
        ("known", alike(range(13)), 0, 0),
        ("known", alike(range(9)), 2, 0),  # two stay away with the one who left
        ("secret", alike(range(9)), 0, 0),
        ("secret", alike(range(2)), 2, 0),
        ("secret", alike([0, 1, 50]), 0, 0),  # a new row refills the cohort
        ("known", alike(range(9)) + alike([9], county="q"), 0, 3),
        ("secret", alike(range(9)) + alike([9], county="q"), 0, 3),
        ("known", alike(range(10), illness="x"), 0, 0),
    ],
)
@pytest.mark.accepts("withheld")
def test_what_each_event_costs(kanon, timing, rows, withheld, cells):
    first = release(alike(range(10)), ledger="l", timing=timing)
    metrics = release(rows, ledger="l", timing=timing).metrics
    assert (metrics.withheld_rows, metrics.suppressed_cells) == (withheld, cells)
    assert metrics.optimal
    if not cells:  # those who waited return with the rest
        assert release(alike(range(10)), ledger="l", timing=timing).table.equals(first.table)


@pytest.mark.parametrize("timing", ["known", "secret"])
def test_an_edit_outside_a_range_widens_it_in_k_rows_for_good(kanon, timing):
    def ranges(age):
        rows = alike(range(9)) + alike([9], age=age)
        shown = looks(release(rows, ledger="l", timing=timing, ranges="age"), QI).values()
        return Counter(look[0] for _, look in shown)

    assert ranges(1) == {(1, 1): 10}
    assert ranges(5) == ranges(2) == ranges(1) == {(1, 1): 7, (1, 5): 3}


@pytest.mark.slow
def test_the_secret_picks_who_stays_away_with_one_who_left(kanon, monkeypatch):
    away = []
    for i in range(40):
        monkeypatch.setenv("KANON_SECRET", f"{i:040}")
        release(alike(range(8)), ledger=f"l{i}")
        away += set(range(7)) - set(looks(release(alike(range(7)), ledger=f"l{i}"), QI))
    assert len(away) == 80 and np.bincount(away).min() >= 4


@pytest.mark.parametrize(
    "fault, rows, words",
    [
        (
            lambda m: m.setattr(
                changes.Cohorts, "_split", lambda p, going, *_: p._new_cohort(going)
            ),
            alike(range(9)),
            "split off with too few",
        ),
        (
            lambda m: [
                m.setattr(changes.Cohorts, name, lambda p: np.ones(1, bool))
                for name in ("_can_show", "_send_away")
            ],
            alike(range(4)),
            "without all of its rows",
        ),
        (lambda m: m.setattr(advance, "Cohorts", careless), alike(range(11)), "new rows joined"),
    ],
)
@pytest.mark.accepts("withheld")
def test_a_fault_in_the_planning_publishes_nothing(
    kanon, monkeypatch, tmp_path, fault, rows, words
):
    release(alike(range(10)), ledger="l")
    before = (tmp_path / "l/ledger.kanon").read_bytes()
    fault(monkeypatch)
    with pytest.raises(VerificationError, match=words):
        release(rows, ledger="l")
    assert (tmp_path / "l/ledger.kanon").read_bytes() == before


@pytest.mark.parametrize(
    "field, change, words",
    [
        ("keys", lambda keys: np.r_[keys[:-1], keys[-2]], "holds a row twice"),
        ("keys", lambda keys: keys + np.uint64(1), "has forgotten rows"),
        ("shown", np.zeros_like, "does not record the rows"),
        ("cohort", np.zeros_like, "do not all show the same"),
        ("views", lambda views: views + np.uint64(1), "does not show what the ledger records"),
        ("closed", np.ones_like, "closed for an erasure"),
        ("pristine", np.logical_not, "misstates which cohorts"),
    ],
)
def test_a_ledger_that_is_not_true_of_its_release_is_not_stored(
    kanon, monkeypatch, field, change, words
):
    def with_a_fault(before, after, *others):
        after = replace(after, **{field: change(getattr(after, field))})
        return check_series(before, after, *others)

    release(rows := alike(range(4)), ledger="l")
    monkeypatch.setattr("kanon_pipeline.series.memory.check_series", with_a_fault)
    with pytest.raises(VerificationError, match=words):
        release(rows + alike(range(4, 8), county="q"), ledger="l")


def careless(*given):
    planned = changes.Cohorts(*given)
    planned.known = False
    return planned


@needs_shared
@pytest.mark.slow
@pytest.mark.parametrize(
    "name, series, timing, most",
    [
        ("adult", "growing", "known", 55_643),
        ("adult", "growing", "secret", 44_495),
        ("bank", "growing", "known", 32_543),
        ("bank", "growing", "secret", 18_315),
        ("adult", "changing", "known", 5_713),
        ("adult", "changing", "secret", 1_852),
        ("bank", "changing", "known", 7_822),
        ("bank", "changing", "secret", 999),
    ],
)
def test_the_reference_series(tmp_path, monkeypatch, name, series, timing, most):
    monkeypatch.setattr(sys, "path", [*sys.path, str(SHARED / "tools")])
    tool = runpy.run_path(str(SHARED / "tools/check_series.py"))
    qi = json.loads((SHARED / "data/reference.json").read_text())[name]["qi"]
    table = pq.read_table(SHARED / f"data/{name}.parquet", columns=["row_id", *qi])
    sources = list(tool["growing"](table) if series == "growing" else tool["changing"](table, qi))
    folders = [tmp_path / str(i) for i in range(len(sources))]
    options = {"ledger": tmp_path / "ledger", "row_key": "row_id", "timing": timing}
    for source, folder in zip(sources, folders, strict=True):
        anonymize_files(
            write(tmp_path / "in.parquet", source), folder, k=5, keep="row_id", **options
        )
    cells, withheld = tool["check_series"](sources, folders, 5, qi, timing)
    assert (cells <= most and withheld == 0) if series == "growing" else withheld <= most
