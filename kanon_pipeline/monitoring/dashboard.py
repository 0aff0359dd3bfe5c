"""The history as HTML: every dataset's latest run, one dataset over time, and one run."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from itertools import pairwise
from statistics import median_low
from typing import Any, NamedTuple

from kanon_pipeline.core.errors import counted
from kanon_pipeline.monitoring.figures import column_rates
from kanon_pipeline.monitoring.gates import RECENT_RUNS, usual_rates
from kanon_pipeline.monitoring.html import render
from kanon_pipeline.monitoring.record import Record, metrics_of
from kanon_pipeline.release.metrics import Metrics

RUNS_IN_LIST, RUNS_IN_CHART = 30, 180
_RUNS_FOR_A_RHYTHM, _SHORTEST_RHYTHM, _LATE = 3, timedelta(hours=1), 1.5
_CALM = ["waiting", "warned", "passed"]


class Point(NamedTuple):
    """A run in a chart, in percent from the top left."""

    x: float
    rate: float
    bound: float
    run: Record


@dataclass(frozen=True)
class Chart:
    points: list[Point]
    rates: list[tuple[float, str]]  # ticks: a position and a label
    dates: list[tuple[float, str]]

    @classmethod
    def of(cls, runs: Sequence[Record]) -> "Chart":
        measured = sorted(((r, r.metrics) for r in runs if r.metrics), key=lambda p: p[0].when)
        if not measured:
            return cls([], [], [])
        highest = max(max(metrics.loss for _, metrics in measured), 1e-4)
        power = 10 ** math.floor(math.log10(highest / 5))
        step = next(size * power for size in (1, 2, 5, 10) if 5 * size * power >= highest)
        steps = math.ceil(highest / step)
        first, span = measured[0][0].when, measured[-1][0].when - measured[0][0].when

        def height(rate: float) -> float:
            return round(100 - 100 * rate / (steps * step), 2)

        def across(at: datetime) -> float:
            return round(100 * ((at - first) / span if span else 0.5), 2)

        points = [
            Point(
                across(run.when),
                height(metrics.loss),
                height(metrics.bound_loss),
                run,
            )
            for run, metrics in measured
        ]
        rates = [(height(i * step), f"{100 * i * step:.4g}%") for i in range(steps + 1)]
        form = "%d %b %Y" if span.days >= 5 else "%d %b %Y %H:%M"
        dates: list[tuple[float, str]] = []
        for point in points:
            if not dates or point.x - dates[-1][0] >= 22:
                dates.append((point.x, point.run.when.strftime(form)))
        return cls(points, rates, dates)


class Links(NamedTuple):
    page: Callable[..., str]  # of a dataset, and perhaps a run's id
    dag_run: Callable[..., str]
    report: Callable[[str], str]


class Row(NamedTuple):
    """A run, and the last one before it that was published."""

    run: Record
    previous: Metrics | None

    @property
    def newly_withheld(self) -> int:
        """Net of the rows that no longer wait."""
        now = self.run.metrics.withheld_rows if self.run.metrics else 0
        return now - (self.previous.withheld_rows if self.previous else 0)


class Dataset(NamedTuple):
    latest: Row
    chart: Chart
    past_trouble: Counter[str]  # by status, the earlier runs that ended badly
    waiting: list[Record]  # the earlier runs that still wait for an approval
    overdue: str  # its usual interval, if far more than that has passed without a run

    @classmethod
    def of(cls, runs: Sequence[Record]) -> "Dataset":
        """The runs are in the order of their dates."""
        trouble = Counter[str](run.status for run in runs[:-1] if run.has_ended_badly)
        waiting = [run for run in runs[:-1] if run.status == "waiting"]
        return cls(_rows(runs)[-1], Chart.of(runs), trouble, waiting, _overdue(runs))

    @property
    def urgency(self) -> tuple[int, bool]:
        """The most urgent sort first."""
        run = self.latest.run
        if run.has_ended_badly or self.overdue:
            return 0, not self.past_trouble
        return _CALM.index("waiting" if self.waiting else run.status) + 1, not self.past_trouble


def _overdue(runs: Sequence[Record]) -> str:
    """A task that never starts leaves no record, as when the one upstream has failed."""
    dates = sorted({run.when for run in runs})[-RECENT_RUNS:]
    if len(dates) < _RUNS_FOR_A_RHYTHM:
        return ""
    usual = median_low(later - earlier for earlier, later in pairwise(dates))
    silence = datetime.now(UTC) - max(run.time for run in runs)
    if usual < _SHORTEST_RHYTHM or silence <= _LATE * usual:
        return ""
    hours = round(usual / timedelta(hours=1))
    interval = counted(hours, "hour") if hours < 24 else counted(round(hours / 24), "day")
    return interval.removeprefix("1 ")


def overview(runs: Sequence[Record], links: Links) -> str:
    by_name: dict[str, list[Record]] = {}
    for run in sorted(runs, key=lambda run: (run.dataset.casefold(), run.when)):
        by_name.setdefault(run.dataset, []).append(run)
    datasets = list(map(Dataset.of, by_name.values()))
    datasets.sort(key=lambda dataset: dataset.urgency)
    shown = _optional_columns([dataset.latest.run for dataset in datasets])
    return render("overview.html", datasets=datasets, shown=shown, links=links)


def of_dataset(runs: Sequence[Record], links: Links) -> str:
    """Its figures are those of the latest run that has any."""
    rows = _rows(runs := sorted(runs, key=lambda run: run.when))
    at = max((at for at, run in enumerate(runs) if run.metrics), default=len(runs) - 1)
    before = [run for run in runs[:at] if run.published and run.metrics and run.metrics.rows]
    return render(
        "dataset.html",
        rows=rows,
        dataset=(dataset := Dataset.of(runs)),
        chart=dataset.chart,
        shown=_optional_columns(runs),
        links=links,
        **_figures(runs[at], before[::-1][:RECENT_RUNS]),
    )


def of_run(
    tries: Sequence[Record], before: Sequence[Record], has_report: bool, links: Links
) -> str:
    """Its figures are those of the last try."""
    figures = _figures(tries[-1], before)
    return render("run.html", tries=tries, has_report=has_report, links=links, **figures)


def _figures(run: Record, before: Sequence[Record]) -> dict[str, Any]:
    """`before` has the recent published runs, latest first."""
    metrics, recent = run.metrics, metrics_of(before)
    return {
        "row": Row(run, next(iter(recent), None)),
        "metrics": metrics,
        "rates": column_rates(metrics) if metrics else {},
        "usual": usual_rates(metrics, recent) if metrics and recent else {},
    }


def _rows(runs: Sequence[Record]) -> list[Row]:
    rows, previous = [], None
    for run in runs:
        rows.append(Row(run, previous))
        previous = run.metrics if run.published else previous
    return rows


def _optional_columns(runs: Sequence[Record]) -> dict[str, bool]:
    measured = metrics_of(runs)
    return {
        "withheld": any(metrics.may_withhold for metrics in measured),
        "frozen": any(metrics.freezes for metrics in measured),
        "fidelity": any(metrics.fidelity for metrics in measured),
    }


def notice(text: str, words: str, url: str) -> str:
    """With a link that leads on."""
    return render("notice.html", text=text, words=words, url=url)
