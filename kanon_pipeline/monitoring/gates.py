"""Limits on what a release may cost. They are checked before anything is written."""

from collections.abc import Iterator, Sequence
from statistics import median

from kanon_pipeline.core.errors import DemandError, counted, quoted
from kanon_pipeline.monitoring.figures import assumption, bound_rate, column_rates
from kanon_pipeline.monitoring.words import Words
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import of_table, qualified
from kanon_pipeline.release.metrics import Metrics

RECENT_RUNS = 7
_LOOK_FIRST = " Look at the feed first: it may have come short, or with values coded another way."
_NO_BOUND = "The solver saves loss here and not blanks, so it proves nothing of their number."


def require_budget(metrics: Metrics, max_cells: int | None) -> None:
    """The paper's decision problem: is there a release with at most this many blanks?"""
    if max_cells is None or metrics.suppressed_cells <= max_cells:
        return
    found, bound = metrics.suppressed_cells, metrics.cells_lower_bound
    if bound > max_cells:
        raise DemandError(
            f"A budget of {max_cells:,} cells (`max_cells`) is proven impossible: every release "
            f"needs at least {bound:,}, and the best found needs {found:,}. Raise it, or lower k."
            f"{assumption(metrics)}"
        )
    if not bound and metrics.lower_bound:
        raise DemandError(
            f"A budget of {max_cells:,} cells (`max_cells`) was not reached: the release needs "
            f"{found:,}. {_NO_BOUND} Raise it, or limit `max_loss` instead."
        )
    raise DemandError(
        f"A budget of {max_cells:,} cells (`max_cells`) was not reached, but may be possible: the "
        f"best release found needs {found:,}, and the lower bound is {bound:,}. {_harder(metrics)}"
    )


def faults(metrics: Metrics, policy: Policy) -> tuple[list[str], list[float]]:
    """A sentence for each rate that is too high, and the limits implied for the whole table."""
    rate, rates, faults, limits = metrics.suppression_rate, column_rates(metrics), [], []
    if policy.max_rate is not None and rate > policy.max_rate:
        faults.append(
            f"The suppression rate is {rate:.2%}, over `max_rate` ({policy.max_rate:.2%})."
        )
        limits.append(policy.max_rate)
    caps = _column_caps(metrics, policy)
    faults += [
        f"Column {name!r} is {rates[name]:.2%} suppressed, over `max_column_rate` ({cap:.2%})."
        for name, cap in caps.items()
        if rates.get(name, 0) > cap
    ]
    return faults, [*limits, sum(caps.get(name, 1) for name in rates) / len(rates)]


def _column_caps(metrics: Metrics, policy: Policy) -> dict[str, float]:
    caps: dict[str, float] = {}
    for name, table in metrics.by_table.items():
        asked = of_table(policy, name).max_column_rate
        by_column = asked if isinstance(asked, dict) else dict.fromkeys(table.qi, asked)
        caps |= {qualified(name, column): cap for column, cap in by_column.items()}
    return caps


def other_faults(
    metrics: Metrics, policy: Policy, recent: Sequence[Metrics], rooms: Sequence[Words]
) -> Iterator[str]:
    """A sentence for each gate that is not on a rate of blanks, and is passed."""
    if policy.max_rise is not None:
        yield from _rise(metrics, policy.max_rise, recent)
    if policy.max_loss is not None and metrics.loss > policy.max_loss:
        dearest = sorted(metrics.cost_by_column, key=lambda name: -metrics.cost_by_column[name])
        most = f" Most is lost in {quoted(dearest[:3])}." * bool(dearest and metrics.cost)
        over = f"The loss is {metrics.loss:.2%}, over `max_loss` ({policy.max_loss:.2%})."
        yield f"{over}{most} {_outlook(metrics, policy.max_loss)}"
    least, fidelity = policy.min_fidelity, metrics.fidelity
    if least is not None and fidelity is not None and fidelity.filled < least:
        yield (
            f"The filled table's fidelity is {fidelity.filled:.4f}, under `min_fidelity` "
            f"({least:g}). `kanon profile --cost` compares what might raise it."
        )
    if least is not None and fidelity is None and metrics.withheld_rows:
        yield f"No row is released, so the fidelity is under `min_fidelity` ({least:g})."
    if policy.max_withheld is not None and metrics.withheld_rate > policy.max_withheld:
        yield (
            f"{metrics.withheld_rate:.2%} of the rows are withheld, over `max_withheld` "
            f"({policy.max_withheld:.2%}). Check that the source is the whole table, or raise it."
        )
    for words in rooms:
        yield from words.faults(policy)


def _rise(metrics: Metrics, most: float, recent: Sequence[Metrics]) -> Iterator[str]:
    loss = metrics.watched_loss
    earlier = [run.watched_loss for run in recent if run.watched_loss is not None]
    if loss is None or not earlier or loss <= (usual := median(earlier)) + most + 1e-12:
        return
    whose = f" of the {counted(metrics.new_rows or 0, 'new row')}" * metrics.has_memory
    yield (
        f"The loss{whose} rose to {loss:.2%} from a usual {usual:.2%}, by more than `max_rise` "
        f"({100 * most:.2f} points). {movers(metrics, recent)}"
    )
    if not metrics.has_memory:
        yield _outlook(metrics, usual + most)


def _outlook(metrics: Metrics, limit: float) -> str:
    if (bound := metrics.bound_loss) > limit:
        return f"No release of this data can lose under {bound:.2%}, so more effort cannot pass."
    return f"The lower bound is {bound:.2%}, so more effort might pass."


def breaches(
    metrics: Metrics, policy: Policy, recent: Sequence[Metrics], rooms: Sequence[Words]
) -> str:
    """What the gates have against this run, given the dataset's recent ones; empty if nothing."""
    found, limits = faults(metrics, policy)
    others = " ".join(other_faults(metrics, policy, recent, rooms))
    if not found:
        return others
    if bound_rate(metrics) > min(limits):
        outlook = (
            f"No release of this data can go under {bound_rate(metrics):.2%}, so more effort "
            "cannot pass: the data itself has changed, or the limit is too tight for it."
            f"{assumption(metrics)}"
        )
    elif policy.max_loss is not None and metrics.bound_loss > policy.max_loss:
        outlook = ""  # the sentence on the loss has the proof that nothing could pass
    elif len(limits) > 1 and not metrics.cells_lower_bound and metrics.lower_bound:
        outlook = f"{_NO_BOUND} Limit `max_loss` instead, or give those columns more `weights`."
    elif len(limits) > 1:
        outlook = f"The lower bound is {bound_rate(metrics):.2%}, so more effort could pass. "
        outlook += _harder(metrics)
    else:
        outlook = "The lower bound does not rule out passing: give those columns more `weights`."
    return " ".join(filter(None, [*found, movers(metrics, recent), outlook, others]))


def usual_rates(metrics: Metrics, recent: Sequence[Metrics]) -> dict[str, float]:
    """Each column's median rate in the recent runs, or 0 without any."""
    before = [column_rates(run) for run in recent] or [{}]
    return {name: median(run.get(name, 0.0) for run in before) for name in metrics.qi}


def movers(metrics: Metrics, recent: Sequence[Metrics]) -> str:
    """A sentence on the columns whose blanks rose most, or with nothing to compare, are most."""
    rates, usual = column_rates(metrics), usual_rates(metrics, recent)
    risen = sorted((n for n in rates if rates[n] > usual[n]), key=lambda n: usual[n] - rates[n])
    risen = [n for n in risen[:3] if 5 * (rates[n] - usual[n]) > rates[risen[0]] - usual[risen[0]]]
    if not risen:
        return f"No column has more blanks than usual.{_LOOK_FIRST * bool(recent)}"
    if not recent:
        return "Most suppressed: " + ", ".join(f"{n!r} {rates[n]:.1%}" for n in risen) + "."
    moves = (f"{name!r} from {usual[name]:.1%} to {rates[name]:.1%}" for name in risen)
    return f"Columns that moved: {', '.join(moves)}.{_LOOK_FIRST}"


def _harder(metrics: Metrics) -> str:
    if metrics.cut_short:
        return "Raise the time limit."
    if metrics.cost != metrics.suppressed_cells:
        return "The solver saves weighted cost and not cells, so look at `weights` first."
    return "Try effort high." if metrics.effort != "high" else "Try another seed, or solver milp."
