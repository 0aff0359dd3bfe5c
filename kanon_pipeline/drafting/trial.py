"""Try a drafted policy on a sample of its input, to say what it will cost."""

import math
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple

import yaml

from kanon_pipeline.core.errors import KanonError
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.flow import steps
from kanon_pipeline.flow.run import Run
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.hazards import identifiers
from kanon_pipeline.hazards.kinds import Hazard, TooRare
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import require_a_sound_schema
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.rows.excerpts import FirstRows
from kanon_pipeline.rows.source import Source

ANY_SECRET = Secret(b"a profile releases nothing")
SAMPLE_ROWS = 100_000  # that a draft looks at
_MOST_CELLS, _FEWEST_ROWS = 100_000, 2_000  # of those, the QI cells that are solved


class Trial(NamedTuple):
    metrics: Metrics | None = None
    is_whole: bool = True  # whether it had all rows
    failure: str = ""
    hazards: Sequence[Hazard] = ()
    loss: float = 0

    @property
    def fidelity(self) -> float | None:
        """Of the filled table."""
        return self.metrics.fidelity.filled if self.metrics and self.metrics.fidelity else None

    @property
    def losses(self) -> dict[str, float]:
        return self.metrics.loss_by_column if self.metrics else {}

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


@dataclass(frozen=True)
class Trials:
    """They are made at fast effort, and for a large input on a sample."""

    source: Source

    def as_written(self, text: str, folder: Path, **options: Any) -> Trial:
        """The files that it names are sought in `folder`."""
        try:
            policy = Policy.of(yaml.safe_load(text), **options)
            return self.of(policy.with_lookups(lambda _, file: str(folder / file)))
        except KanonError as error:
            return Trial(failure=_on_one_line(str(error)))

    def of(self, policy: Policy) -> Trial:
        policy = policy.model_copy(update={"effort": "fast", "outcome": None})
        try:
            require_a_sound_schema(policy)
            sample = self._sample(policy)
            if not (is_whole := sample is self.source):
                policy = policy.model_copy(update={"rules": []})  # they count the whole table
            run = steps.solved_in_memory(_quiet(sample, policy))  # which no hazard stops
            steps.look_for_giveaways(run)
            loss = self._measure(run)
            for table in () if is_whole else self._tables(_quiet(self.source, policy)):
                run.context.flag(_in_all_rows(table))
            return Trial(run.metrics, is_whole, hazards=run.context.hazards.open, loss=loss)
        except KanonError as error:
            return Trial(failure=_on_one_line(str(error)))

    def _sample(self, policy: Policy) -> Source:
        first = FirstRows(source := self.source, SAMPLE_ROWS)
        rows = sum(batch.rows for batch in first.all_batches((policy.qi or source.names)[:1]))
        step = 1 + rows // max(_FEWEST_ROWS, _MOST_CELLS // len(policy.qi or [""]))
        return source if step == 1 and rows < SAMPLE_ROWS else FirstRows(source, SAMPLE_ROWS, step)

    def _measure(self, run: Run) -> float:
        """Gives the loss by which two trials are compared."""
        steps.measure_fidelity(run, is_rough=True)
        return run.metrics.loss

    def _tables(self, context: Context) -> Iterable[Context]:
        return [context]


def _in_all_rows(table: Context) -> Iterator[Hazard]:
    """A few addresses can hide anywhere."""
    for hazard in (*identifiers.in_cells(table.inspected), *identifiers.copies(table.inspected)):
        yield hazard.in_table(table.name)


def _quiet(source: Source, policy: Policy) -> Context:
    return _Quiet(lambda: source, policy, ANY_SECRET, LocalEngine())


def _on_one_line(text: str) -> str:
    return " ".join(text.split())


class _Quiet(Context):
    def warn(self, warnings: Iterable[str]) -> None:
        """A trial releases nothing."""
