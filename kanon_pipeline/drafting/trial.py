"""Try a drafted policy on a sample of its table, to say what it will cost."""

import json
import math
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import NamedTuple

import yaml

from kanon_pipeline.core.errors import KanonError
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.flow import steps
from kanon_pipeline.flow.run import Run
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.hazards import identifiers
from kanon_pipeline.hazards.kinds import Dates, Determines, Hazard, Identifier, Place, TooRare
from kanon_pipeline.monitoring.figures import withheld_rate
from kanon_pipeline.planning.costs import cost_of_blanking
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.engine import LocalEngine
from kanon_pipeline.rows.first_rows import FirstRows
from kanon_pipeline.rows.source import Source

ANY_SECRET = Secret(b"a profile releases nothing")
SAMPLE_ROWS = 100_000  # that a draft looks at
_MOST_CELLS, _FEWEST_ROWS = 200_000, 2_000  # of those, the QI cells that are solved
_MOSTLY = 0.5
_WHY_DROPPED = {
    Identifier: "some of its cells identify a person",
    Determines: "it gives a QI away",
    Dates: "its dates would tell people apart",
    Place: "its ranges would end at people's homes",
}


class Trial(NamedTuple):
    rows: int = 0
    is_whole: bool = True  # whether those were all of the table's
    loss: float = 0
    mostly_lost: tuple[tuple[str, float], ...] = ()  # names in quotes, each with the share lost
    failure: str = ""
    fidelity: float | None = None  # of the filled table
    hazards: Sequence[Hazard] = ()
    withheld: float = 0  # a share of the rows


def tried(text: str, source: Source, rows: int, folder: Path) -> Trial:
    """`rows` is how many the draft has looked at. Files are sought in `folder`."""
    try:
        policy = Policy.of(yaml.safe_load(text), effort="fast").model_copy(update={"outcome": None})
        policy = policy.with_lookups(lambda _, file: str(folder / file))
        step = 1 + rows // max(_FEWEST_ROWS, _MOST_CELLS // len(policy.qi or [""]))
        is_whole = step == 1 and rows < SAMPLE_ROWS
        if not is_whole:  # a sample cannot be held to counts that are meant for the table
            policy = policy.model_copy(update={"rules": []})
        sample = FirstRows(source, SAMPLE_ROWS, step)
        context = Quiet(lambda: sample, policy, ANY_SECRET, LocalEngine())
        run = solved(context)
        if not is_whole:  # a few addresses can hide anywhere
            run.context.flag(in_all_rows(Quiet(lambda: source, policy, ANY_SECRET, LocalEngine())))
    except KanonError as error:
        return Trial(failure=on_one_line(str(error)))
    (table,), metrics = run.tables, run.metrics
    if_blank = cost_of_blanking(table.encoding, table.plan.solution)
    lost = {
        json.dumps(name, ensure_ascii=not name.isprintable()): float(cost / if_blank[name])
        for name, cost in metrics.cost_by_column.items()
        if cost
    }
    worst = sorted(lost.items(), key=lambda item: -item[1])
    mostly_lost = tuple(pair for pair in worst if pair[1] >= _MOSTLY)
    fidelity = metrics.fidelity.filled if metrics.fidelity else None
    return Trial(
        table.groups.rows,
        is_whole,
        metrics.loss,
        mostly_lost,
        "",
        fidelity,
        run.context.hazards.open,
        withheld_rate(metrics),
    )


def in_all_rows(context: Context) -> Iterator[Hazard]:
    yield from identifiers.in_cells(context.inspected)
    yield from identifiers.copies(context.inspected)


def on_one_line(text: str) -> str:
    return " ".join(text.split())


class Quiet(Context):
    def warn(self, warnings: Iterable[str]) -> None:
        """A trial releases nothing."""


def solved(context: Context) -> Run:
    """As a run would, with its fidelity. Nothing is written, and no hazard stops it."""
    run = steps.solved_in_memory(context)
    steps.look_for_giveaways(run)
    steps.measure_fidelity(run)
    return run


def to_leave_out(hazards: Sequence[Hazard], policy: Policy, table: str = "") -> dict[str, str]:
    """By column of this table, why it must go. One that the user has named stays, as a question."""
    named, start = [*(policy.qi or []), *policy.keep, policy.outcome], f"{table}." * bool(table)
    found = {
        hazard.subject.removeprefix(start): _WHY_DROPPED[type(hazard)]
        for hazard in hazards
        if type(hazard) in _WHY_DROPPED and hazard.subject.startswith(start)
    }
    return {name: why for name, why in found.items() if name not in named}


def answers(hazards: Sequence[Hazard], withheld: float) -> tuple[str, list[str]]:
    """A line for the policy, and what is left to ask. `withheld` is a share of all rows."""
    about_rows = [hazard for hazard in hazards if hazard.name == TooRare.name]
    setting = ""
    # The limit would also pass rows that belong to nobody, and those need the user.
    if about_rows and all(isinstance(hazard, TooRare) for hazard in about_rows):
        limit = min(1, math.ceil(20 * withheld + 0.5) / 20)
        setting = (
            f"max_withheld: {limit:g}  # {withheld:.0%} of all rows are left out, since few people "
            "have any like them. Is that acceptable?\n"
        )
        hazards = [hazard for hazard in hazards if hazard not in about_rows]
    return setting, [on_one_line(hazard.finding) for hazard in hazards]
