"""Try a draft for linked tables, and change it so that the people's own columns survive."""

from collections.abc import Iterable
from dataclasses import replace
from statistics import fmean

import numpy as np

from kanon_pipeline.drafting.remedies import NOTABLE, ROUNDS, Drafting
from kanon_pipeline.drafting.sketch import Drafted
from kanon_pipeline.drafting.trial import ANY_SECRET, Trial, Trials
from kanon_pipeline.emitting.by_position import ByPosition, Released
from kanon_pipeline.flow import steps
from kanon_pipeline.flow.run import Run
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.linked.extract import Extract
from kanon_pipeline.linked.references import Links
from kanon_pipeline.monitoring.figures import MOSTLY
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.source import Source

_MOST_ROWS = 400_000  # in all tables
_WORTH_SHOWING = 0.15  # what all tables may lose in addition, to show one column of the people
_HEAVIEST, _FEW_VALUES = 1_000, 12


class LinkedTrials(Trials):
    source: Extract

    def _sample(self, policy: Policy) -> Extract:
        """All rows of some people."""
        linked = Links(tables := self.source.tables, policy, ANY_SECRET).tables
        rows = [len(links.person) for links in linked.values()]
        if (share := _MOST_ROWS / max(1, sum(rows))) >= 1:
            return self.source
        is_taken = np.random.default_rng(0).random(rows[0] + 1) < share
        taken: dict[str, Source] = {
            name: Released(tables[name], ByPosition([], is_taken[links.person] - 1, links.starts))
            for name, links in linked.items()
        }
        return Extract(taken, self.source.title)

    def _measure(self, run: Run) -> float:
        """As if no column had a weight, so that a weight cannot pass for a gain."""
        lost = cells = 0.0
        for table in run.metrics.tables.values():
            lost += table.rows * sum(table.loss_by_column.values()) + table.withheld_rows * table.m
            cells += (table.rows + table.withheld_rows) * table.m
        return lost / (cells or 1)

    def _tables(self, context: Context) -> Iterable[Context]:
        return steps.in_memory(context).shape.contexts.values()


class LinkedDrafting(Drafting):
    """The first of `sketches` is of the people."""

    def spare_the_people(self) -> None:
        """A larger table below would have their own columns blanked to keep its own."""
        own = self._qi(self.sketches[:1])
        if (metrics := self.trial.metrics) is None or not own:
            return

        def lost(trial: Trial) -> float:
            return fmean(trial.losses.get(name, 1) for name in own)

        people = metrics.tables[self.sketches[0].name]
        as_heavy_as_the_rest = max(2, round(metrics.cells / max(1, people.cells)) - 1)
        for weight in (as_heavy_as_the_rest, 4 * as_heavy_as_the_rest):
            if any(self.trial.losses.get(name, 1) >= MOSTLY / 2 for name in own):
                changes = replace(self.changes, weight=min(weight, _HEAVIEST))
                self.tried(changes, lambda trial: lost(trial) < lost(self.trial) - NOTABLE)
        plain = [name for name, column in own.items() if _is_plain(column)]
        for _ in range(min(ROUNDS, len(plain))):  # showing one may cost another its place
            name = max(plain, key=lambda name: self.trial.losses.get(name, 0))
            if self.trial.losses.get(name, 0) >= MOSTLY - NOTABLE:
                plain.remove(name)
                changes = replace(self.changes, shown=self.changes.shown | {name})
                self.tried(changes, lambda trial: trial.loss < self.trial.loss + _WORTH_SHOWING)

    def _spared(self) -> set[str]:
        own = self._qi(self.sketches[:1]) if len(self.sketches) > 1 else {}
        return super()._spared() | {name for name, column in own.items() if _is_plain(column)}


def _is_plain(column: Drafted) -> bool:
    """As a sex or a trial's arm is."""
    return column.found.sample.different <= _FEW_VALUES and not column.found.is_measure
