"""Figures that follow from a run's metrics, and their summary."""

import math
from fractions import Fraction

from kanon_pipeline.core.errors import counted
from kanon_pipeline.release.metrics import Metrics


def column_rates(metrics: Metrics) -> dict[str, float]:
    return {name: n / max(1, metrics.rows) for name, n in metrics.suppressed_by_column.items()}


def withheld_rate(metrics: Metrics) -> float:
    return metrics.withheld_rows / max(1, metrics.rows + metrics.withheld_rows)


def frozen_rate(metrics: Metrics) -> float:
    """The share of the released rows that this run froze."""
    return metrics.newly_frozen_rows / max(1, metrics.rows)


def bound_rate(metrics: Metrics) -> float:
    """The suppression rate that no release of this table can go under."""
    return metrics.cells_lower_bound / max(1, metrics.rows * metrics.m)


def bound_loss(metrics: Metrics) -> float:
    """The `loss` that no release of this table can go under, with the same rows withheld."""
    of_rows = withheld_rate(metrics)
    return min(metrics.loss, of_rows + (metrics.loss - of_rows) * (1 - metrics.gap))


def excess(metrics: Metrics) -> str:
    """How far above the optimum the cost can be. Unlike `gap`, this divides by the bound."""
    if metrics.optimal:
        return "optimal"
    if not metrics.lower_bound:
        return "no limit is proven on how far above the optimum that is"
    bound = Fraction(metrics.lower_bound)
    hundredths = math.ceil(10_000 * (Fraction(metrics.cost) - bound) / bound)
    return f"at most {hundredths / 100:.2f}% above the optimum"


def assumption(metrics: Metrics) -> str:
    """A sentence to follow any claim about the bound, where the source's nulls limit it."""
    if not metrics.null_cells or not metrics.lower_bound or metrics.policy.get("nulls") == "blank":
        return ""
    return (
        " The bound assumes that a blank matches only a blank. A tool that lets it match a null "
        f"(the source's QIs have {metrics.null_cells:,}) may lose fewer cells, "
        "as `nulls: blank` does."
    )


def summary(metrics: Metrics) -> str:
    """A few lines for a terminal or a task log."""
    proof = excess(metrics)
    ranked = sorted(metrics.suppressed_by_column.items(), key=lambda item: -item[1])
    lines = [
        f"{counted(metrics.rows, 'row')} in {counted(metrics.vectors, 'class', 'classes')} "
        f"of {metrics.k} or more",
        f"Suppressed {metrics.suppressed_cells:,} of {metrics.rows * metrics.m:,} cells "
        f"({metrics.suppression_rate:.2%})",
        f"Cost {round(metrics.cost, 3):,}, lower bound {round(metrics.lower_bound, 3):,}: {proof}",
        f"Loss {metrics.loss:.2%} of what blanking every QI cell would lose",
        f"Solver {metrics.solver}: {metrics.solver_reason}",
        "Cells by column: " + ", ".join(f"{name!r} {cells:,}" for name, cells in ranked),
    ]
    if metrics.values_lost not in (None, metrics.suppressed_cells):
        lines.insert(2, f"Of those, {metrics.values_lost:,} had a value, and the rest were null")
    if metrics.cost != metrics.suppressed_cells and metrics.cost_by_column:
        dearest = sorted(metrics.cost_by_column.items(), key=lambda item: -item[1])
        lines.append(
            "Cost by column: " + ", ".join(f"{n!r} {round(cost, 1):,}" for n, cost in dearest)
        )
    if series := metrics.series:
        lines.append(
            f"Release {series.release} of its series, with timing {series.timing}: "
            f"{counted(metrics.withheld_rows, 'row')} withheld ({withheld_rate(metrics):.2%})"
        )
    if metrics.freezes:
        lines.append(
            f"Frozen as last shown: {counted(metrics.frozen_rows, 'row')}, of which "
            f"{metrics.newly_frozen_rows:,} in this release, and {metrics.departed_rows:,} have "
            "left the source"
        )
    if metrics.erased_rows:
        lines.append(f"Erased: {counted(metrics.erased_rows, 'row')}")
    if coarsened := metrics.generalized_by_column.items():
        lines.append("Coarsened: " + ", ".join(f"{name!r} {cells:,}" for name, cells in coarsened))
    return "\n".join([*lines, assumption(metrics).strip()]).strip()
