"""Try a drafted policy on a sample of its input, to say what it will cost."""

import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import yaml

from kanon_pipeline.core.errors import KanonError
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.emitting.by_position import ByPosition, Released
from kanon_pipeline.flow import steps
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.hazards import identifiers
from kanon_pipeline.hazards.kinds import Hazard, TooRare
from kanon_pipeline.linked.extract import Extract
from kanon_pipeline.linked.references import Links
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import require_a_sound_schema
from kanon_pipeline.release.metrics import Metrics, qualified
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.rows.first_rows import FirstRows
from kanon_pipeline.rows.source import Source

ANY_SECRET = Secret(b"a profile releases nothing")
SAMPLE_ROWS = 100_000  # that a draft looks at
_MOST_CELLS, _FEWEST_ROWS = 100_000, 2_000  # of those, the QI cells that are solved
_MOST_LINKED_ROWS = 400_000  # in all tables


class Trial(NamedTuple):
    metrics: Metrics | None = None
    is_whole: bool = True  # whether it had all rows
    failure: str = ""
    hazards: Sequence[Hazard] = ()

    @property
    def fidelity(self) -> float | None:
        """Of the filled table."""
        return self.metrics.fidelity.filled if self.metrics and self.metrics.fidelity else None

    @property
    def losses(self) -> dict[str, float]:
        return self.metrics.loss_by_column if self.metrics else {}

    @property
    def loss(self) -> float:
        """As if no column had a weight, so that a weight cannot pass for a gain."""
        if self.metrics is None:
            return 0
        if not self.metrics.tables:
            return self.metrics.loss
        lost = cells = 0.0
        for name, table in self.metrics.tables.items():
            shares = sum(self.losses[qualified(name, column)] for column in table.qi)
            lost += table.rows * shares + table.withheld_rows * table.m
            cells += (table.rows + table.withheld_rows) * table.m
        return lost / (cells or 1)

    def answers(self) -> tuple[str, list[str]]:
        """A line for the policy, and what is left to ask."""
        about_rows = [hazard for hazard in self.hazards if hazard.name == TooRare.name]
        hazards, setting = self.hazards, ""
        # The limit would also pass rows that belong to nobody, and those need the user.
        if self.metrics and about_rows and all(isinstance(one, TooRare) for one in about_rows):
            withheld = self.metrics.withheld_rate
            limit = min(1, math.ceil(20 * withheld + 0.5) / 20)
            setting = (
                f"max_withheld: {limit:g}  # {withheld:.0%} of all rows are left out, since few "
                "people have any like them. Is that acceptable?\n"
            )
            hazards = [hazard for hazard in hazards if hazard not in about_rows]
        return setting, [_on_one_line(hazard.finding) for hazard in hazards]


def tried_as_written(text: str, source: Source, folder: Path, **options: Any) -> Trial:
    """The files that it names are sought in `folder`."""
    try:
        policy = Policy.of(yaml.safe_load(text), **options)
        return tried(policy.with_lookups(lambda _, file: str(folder / file)), source)
    except KanonError as error:
        return Trial(failure=_on_one_line(str(error)))


def tried(policy: Policy, source: Source) -> Trial:
    """At fast effort, and for a large input on a sample."""
    policy = policy.model_copy(update={"effort": "fast", "outcome": None})
    try:
        require_a_sound_schema(policy)
        is_linked = isinstance(source, Extract)
        sample = _some_people(policy, source) if is_linked else _some_rows(policy, source)  # type: ignore[arg-type]
        if sample is not source:  # it cannot be held to counts that are meant for the whole
            policy = policy.model_copy(update={"rules": []})
        context = Quiet(lambda: sample, policy, ANY_SECRET, LocalEngine())
        run = steps.solved_in_memory(context)  # nothing is written, and no hazard stops it
        steps.look_for_giveaways(run)
        if not is_linked:
            steps.measure_fidelity(run, is_rough=True)
        if sample is not source:  # a few addresses can hide anywhere
            run.context.flag(_in_all_rows(Quiet(lambda: source, policy, ANY_SECRET, LocalEngine())))
        return Trial(run.metrics, sample is source, hazards=run.context.hazards.open)
    except KanonError as error:
        return Trial(failure=_on_one_line(str(error)))


def _some_rows(policy: Policy, source: Source) -> Source:
    first = FirstRows(source, SAMPLE_ROWS)
    rows = sum(batch.rows for batch in first.all_batches((policy.qi or source.names)[:1]))
    step = 1 + rows // max(_FEWEST_ROWS, _MOST_CELLS // len(policy.qi or [""]))
    return source if step == 1 and rows < SAMPLE_ROWS else FirstRows(source, SAMPLE_ROWS, step)


def _some_people(policy: Policy, extract: Extract) -> Extract:
    linked = Links(extract.tables, policy, ANY_SECRET).tables
    rows = sum(len(links.person) for links in linked.values())
    if (share := _MOST_LINKED_ROWS / max(1, rows)) >= 1:
        return extract
    is_taken = np.random.default_rng(0).random(len(next(iter(linked.values())).person) + 1) < share
    tables: dict[str, Source] = {
        name: Released(
            extract.tables[name], ByPosition([], is_taken[links.person] - 1, links.starts)
        )
        for name, links in linked.items()
    }
    return Extract(tables, extract.title)


def _in_all_rows(context: Context) -> Iterator[Hazard]:
    contexts = [t.context for t in steps.in_memory(context).tables] if context.policy.tables else []
    for table in contexts or [context]:
        for hazard in (
            *identifiers.in_cells(table.inspected),
            *identifiers.copies(table.inspected),
        ):
            yield hazard.in_table(table.name)


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


class Quiet(Context):
    def warn(self, warnings: Iterable[str]) -> None:
        """A trial releases nothing."""
