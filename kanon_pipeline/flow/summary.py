"""What a run says at its end, in a terminal or a task's log."""

from collections.abc import Iterator, Mapping
from typing import Any

from kanon_pipeline.core.errors import counted, quoted
from kanon_pipeline.flow.run import words_on
from kanon_pipeline.monitoring.figures import assumption, excess, mostly_lost
from kanon_pipeline.policy.column_kinds import KIND_BY_OPTION
from kanon_pipeline.policy.linked import qualified
from kanon_pipeline.release.folder import (
    private_name,
    public_names,
)
from kanon_pipeline.release.metrics import WAYS, Metrics

_NOTABLE_LOSS, _NOTABLE_GAP = 0.02, 0.03
_RISKS = {"reidentifications": "", "household_reidentifications": " through a household"}


def announcement(metrics: Metrics, destination: object, export: object, verbose: bool) -> str:
    """Of a published release: where it is, its figures, and what may leave the house."""
    to_send = ", ".join([*public_names(metrics), *map(str, filter(None, [export]))])
    of_rooms = (thing for words in words_on(metrics) for thing in words.private())
    private = ", ".join([private_name(metrics), "any report", *of_rooms])
    return (
        f"Verified and published at {destination}\n{summary(metrics, verbose)}\n"
        f"May be sent: {to_send}. Keep private: {private}."
    )


def summary(metrics: Metrics, verbose: bool = True) -> str:
    """What was lost and what would help come first. `verbose` adds the solver's reasons."""
    lost = [f"{name!r} {share:.0%}" for name, share in mostly_lost(metrics).items()]
    rooms, classes = words_on(metrics), counted(metrics.vectors, "class", "classes")
    headline = f"{counted(metrics.rows, 'row')} in {classes} of {metrics.k} or more"
    lines = [
        next((line for words in rooms for line in words.headline()), headline),
        f"Mostly lost: {', '.join(lost)}" * bool(lost),
        f"Loss {metrics.loss:.2%} of what blanking every QI cell would lose",
        *_of_cells(metrics),
        *(line for words in rooms for line in words.summary()),
        *_of_answers(metrics),
        f"Accepted hazards: {quoted(metrics.accepted)}" * bool(metrics.accepted),
        *_advice(metrics),
        f"Cost {round(metrics.cost, 3):,}, lower bound {round(metrics.lower_bound, 3):,}: "
        f"{excess(metrics)}",
        assumption(metrics).strip(),
    ]
    people = metrics.reidentifications
    is_weighted = people is not None and people.before != metrics.groups
    if verbose or is_weighted or metrics.household_reidentifications:
        lines += risk_lines(metrics.model_dump(include=set(_RISKS)))
    lines += [f"Solver {metrics.solver}: {metrics.solver_reason}"] * verbose
    return "\n".join(filter(None, lines))


def _of_answers(metrics: Metrics) -> Iterator[str]:
    if fidelity := metrics.fidelity:
        parts = {"in threes": fidelity.triples, "across joins": fidelity.joined}
        also = ", ".join(f"{score:.3f} {how}" for how, score in parts.items() if score is not None)
        yield (
            f"Fidelity {fidelity.filled:.3f} when filled{f' ({also})' * bool(also)}, and "
            f"{fidelity.dropped:.3f} without the "
            f"rows that have a blank{', on a sample' * fidelity.is_sampled}"
        )
    if (outcome := metrics.outcome) and (moves := outcome.moves.get(outcome.best)):
        moved = f"{moves.outside} of {counted(len(outcome.terms), 'coefficient')}"
        if outcome.is_trusted:
            advice = f"To explain {outcome.column!r}, {WAYS[outcome.best]}: {moved} then leave"
        else:
            advice = f"A model of {outcome.column!r} cannot be trusted: at best, {moved} leave"
        yield f"{advice} their 95% interval"


def risk_lines(figures: Mapping[str, Any]) -> Iterator[str]:
    for name, words in _RISKS.items():
        if by_column := figures[name]:
            after = "" if by_column["after"] is None else f", {by_column['after']:,.2f} after"
            yield f"Expected re-identifications{words}: {by_column['before']:,.2f} before{after}"


def _of_cells(metrics: Metrics) -> Iterator[str]:
    yield (
        f"Suppressed {metrics.suppressed_cells:,} of {metrics.cells:,} cells "
        f"({metrics.suppression_rate:.2%})"
    )
    if metrics.values_lost not in (None, metrics.suppressed_cells):
        yield f"Of those, {metrics.values_lost:,} had a value, and the rest were null"
    yield f"Cells by column: {_dearest_first(metrics.suppressed_by_column)}"
    if coarsened := metrics.generalized_by_column.items():
        yield "Coarsened: " + ", ".join(f"{name!r} {cells:,}" for name, cells in coarsened)
    if metrics.cost != metrics.suppressed_cells and metrics.cost_by_column:
        yield f"Cost by column: {_dearest_first(metrics.cost_by_column)}"


def _dearest_first(by_column: Mapping[str, float]) -> str:
    ranked = sorted(by_column.items(), key=lambda item: -item[1])
    return ", ".join(f"{name!r} {round(cost, 1):,}" for name, cost in ranked)


def _advice(metrics: Metrics) -> Iterator[str]:
    """What would lose less. A series is told nothing, since its terms are fixed."""
    costs = metrics.cost_by_column
    if metrics.loss < _NOTABLE_LOSS or not metrics.cost or not costs or metrics.has_memory:
        return
    name = max(costs, key=costs.__getitem__)
    helps = ["fewer QIs", "a lower k" if metrics.k > 2 else "more rows"]
    narrowed = (
        qualified(title, column)
        for title, table in metrics.by_table.items()
        for option in KIND_BY_OPTION
        for column in table.policy.get(option, ())
    )
    if name not in narrowed:
        helps.insert(0, "`ranges`, `bins` or `hierarchies` for it")
    if metrics.gap > _NOTABLE_GAP and metrics.effort == "fast":
        helps.append("more `effort`")
    yield (
        f"To lose less: {quoted([name])} has {costs[name] / metrics.cost:.0%} of the loss. Try "
        f"{', '.join(helps[:-1])}, or {helps[-1]}"
    )
