"""What a ledger costs.

python -m benchmarks.series [rows] [growing] [year] [five_years] [daily] [large_classes]
"""

import shutil
import sys
import tempfile
from datetime import date
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks.common import SHARED, apart, header, reference, row, table_path, timed, tool
from benchmarks.scale import generate, release
from kanon_pipeline import Release, anonymize
from kanon_pipeline.sample import visits

ROWS = 10_000_000


def two_weeks(before: Path, now: Path) -> None:
    """Of the second week's rows 1% are new, and as many have gone."""
    generate(now, ROWS * 101 // 100)
    table = pq.read_table(now)
    pq.write_table(table[:ROWS], before)
    pq.write_table(table[ROWS // 100 :], now)


def rows() -> None:
    header("ledger", "seconds", "× no ledger", "MiB", "ledger MiB", "seconds by stage")
    cases = [(None, None), *product(("known", "secret"), ("withhold", "freeze"))]
    with tempfile.TemporaryDirectory() as name:
        folder, plain = Path(name), 0.0
        apart(two_weeks, before := folder / "before.parquet", now := folder / "now.parquet")
        for timing, departures in cases:
            ledger = folder / f"{timing}-{departures}"
            out = folder / "out"
            options = dict[str, Any]()
            if timing:
                options = {
                    "ledger": ledger,
                    "row_key": "row_id",
                    "timing": timing,
                    "departures": departures,
                }
                shutil.rmtree(out)
                apart(release, before, out, "fast", options)
            metrics, seconds, mib = apart(release, now, out, "fast", options)
            plain = plain or seconds
            size = sum(file.stat().st_size for file in ledger.glob("*")) >> 20
            stages = ", ".join(f"{stage} {spent:.1f}" for stage, spent in metrics.seconds.items())
            row(ledger.name, f"{seconds:.1f}", f"{seconds / plain:.2f}", mib, size, stages)


def year() -> None:
    """The cells that are shown and true after 52 weeks, as an independent reader counts them."""
    sys.path.append(str(SHARED / "tools"))
    made = tool("check_frozen")
    header("table", "timing", "departures", "week 0", "week 52", "withheld", "frozen", "departed")
    for name, timing, departures in product(
        ("adult", "bank"), ("known", "secret"), ("withhold", "freeze")
    ):
        qi = reference()[name]["qi"]
        table = pq.read_table(table_path(name), columns=["row_id", *qi])
        sources = list(made["a_year"](table, qi))
        with tempfile.TemporaryDirectory() as folder:
            weeks = [_week(source, folder, timing, departures) for source in sources]
            if (timing, departures) == ("known", "freeze"):
                folders = [Path(folder, str(week)) for week in range(len(weeks))]
                for week, place in zip(weeks, folders, strict=True):
                    week.write(place)
                made["check_frozen"](sources, folders, 5, qi)
        shares = (f"{_true_cells(sources[i], weeks[i].table, qi):.1%}" for i in (0, -1))
        last = weeks[-1].metrics
        row(
            name,
            timing,
            departures,
            *shares,
            last.withheld_rows,
            last.frozen_rows,
            last.departed_rows,
        )


def five_years() -> None:
    """Time for each released row. The table is drawn again, so that rows keep arriving."""
    qi = reference()["adult"]["qi"]
    table = pa.concat_tables([pq.read_table(table_path("adult"), columns=qi)] * 2)
    table, size = table.append_column("row_id", [range(len(table))]), 18_000
    random, present, pace = np.random.default_rng(0), np.arange(size), []
    with tempfile.TemporaryDirectory() as folder:
        for arrived in range(size, size + 261 * 90, 90):
            made, seconds = timed(partial(_week, table.take(present), folder, "known", "freeze"), 0)
            pace.append(seconds / made.metrics.rows)
            present = np.r_[random.permutation(present)[90:], arrived : arrived + 90]
    header("weeks 256 to 260 over weeks 1 to 5, for each row", "rows", "frozen", "departed")
    last = made.metrics
    row(
        f"{np.median(pace[-5:]) / np.median(pace[1:6]):.2f}",
        last.rows,
        last.frozen_rows,
        last.departed_rows,
    )


def _week(source: pa.Table, folder: str, timing: Any, departures: Any) -> Release:
    series: dict[str, Any] = {"timing": timing, "departures": departures, "row_key": "row_id"}
    return anonymize(
        source, 5, keep="row_id", effort="fast", ledger=Path(folder, "ledger"), **series
    )


def _true_cells(source: pa.Table, released: pa.Table, qi: list[str]) -> float:
    both = source.to_pandas().merge(released.to_pandas(), on="row_id")
    same = (both[f"{name}_x"].astype(object) == both[f"{name}_y"].astype(object) for name in qi)
    return float(sum(own.sum() for own in same) / (len(source) * len(qi)))


def growing() -> None:
    sys.path.append(str(SHARED / "tools"))
    header("table", "known / no ledger", "secret / no ledger")
    for name in ("adult", "bank"):
        table = pq.read_table(table_path(name), columns=["row_id", *reference()[name]["qi"]])
        sources = list(tool("check_series")["growing"](table))
        cells = [anonymize(sources[-1], 5, drop="row_id").metrics.cost]
        for timing in ("known", "secret"):
            with tempfile.TemporaryDirectory() as ledger:
                options: dict[str, Any] = {"ledger": ledger, "row_key": "row_id", "timing": timing}
                *_, last = (anonymize(source, 5, **options).metrics for source in sources)
            cells.append(last.cost)
        row(name, *(f"{count / cells[0]:.2f}" for count in cells[1:]))


def daily() -> None:
    """Ten days of 300 visits by 5,000 made-up patients, each with one lasting diagnosis."""
    patients, random = visits(date(2025, 1, 1))[:5_000], np.random.default_rng(0)
    days = [patients.take(random.choice(5_000, 300, replace=False)) for _ in range(10)]
    table = pa.concat_tables(days).append_column("visit", [range(3_000)])
    policy: dict[str, Any] = {"qi": ["age", "sex", "postcode"], "ranges": "age", "others": "drop"}
    policy |= {"keep": ["visit", "diagnosis"], "entity": "patient_id", "known_rows": "one"}
    with tempfile.TemporaryDirectory() as ledger:
        *_, last = (
            anonymize(table[: 300 * day], 5, ledger=ledger, row_key="visit", **policy)
            for day in range(1, 11)
        )
    rows = last.table.to_pandas().merge(table.select(["visit", "patient_id"]).to_pandas())
    # The reader knows on which day a patient came, so a crowd is one day's rows of a class.
    crowds = rows.groupby(["kanon_vector_id", rows["visit"] // 300])["diagnosis"]
    rows["possible"] = crowds.transform(lambda values: [frozenset(values)] * len(values))
    returning = rows.groupby("patient_id").filter(lambda own: len(own) > 1).groupby("patient_id")
    left = returning["possible"].agg(lambda sets: len(frozenset.intersection(*sets)))
    at_once = anonymize(table, 5, **policy).metrics.loss
    header("returning patients", "diagnosis certain", "loss, daily", "loss, at once")
    row(len(left), int((left == 1).sum()), f"{last.metrics.loss:.1%}", f"{at_once:.1%}")


def large_classes() -> None:
    """Eight classes under entropy diversity, from which 1% of the rows leave."""
    header("rows", "seconds", "× a tenth of the rows")
    before = None
    for size in (50_000, 50_000, 500_000):  # the first only warms up
        random = np.random.default_rng(0)
        illness = random.choice(4, size, p=[0.55, 0.25, 0.15, 0.05])
        table = pa.table({"id": range(size), "zip": random.integers(8, size=size), "ill": illness})
        with tempfile.TemporaryDirectory() as ledger:
            policy: dict[str, Any] = {"diversity": {"ill": {"entropy": 2.5}}, "row_key": "id"}
            anonymize(table, 5, "zip", ledger=ledger, **policy)
            week = partial(anonymize, table[size // 100 :], 5, "zip", ledger=ledger, **policy)
            seconds = timed(week, 0)[1]
        row(size, f"{seconds:.2f}", f"{seconds / before:.1f}" if size > 50_000 else "")
        before = seconds


if __name__ == "__main__":
    parts = [rows, growing, year, five_years, daily, large_classes]
    for part in parts:
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
