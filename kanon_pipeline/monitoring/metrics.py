"""Figures that follow from a run's metrics, and their summary."""

from kanon_pipeline.errors import counted
from kanon_pipeline.release.metrics import Metrics


def column_rates(metrics: Metrics) -> dict[str, float]:
    return {name: n / max(1, metrics.rows) for name, n in metrics.suppressed_by_column.items()}


def bound_rate(metrics: Metrics) -> float:
    """The suppression rate that no release of this table can go under."""
    return metrics.cells_lower_bound / max(1, metrics.rows * metrics.m)


def summary(metrics: Metrics) -> str:
    """A few lines for a terminal or a task log."""
    proof = "optimal" if metrics.optimal else f"at most {metrics.gap:.2%} above the optimum"
    ranked = sorted(metrics.suppressed_by_column.items(), key=lambda item: -item[1])
    lines = [
        f"{counted(metrics.rows, 'row')} in {counted(metrics.vectors, 'class', 'classes')} "
        f"of {metrics.k} or more",
        f"Suppressed {metrics.suppressed_cells:,} of {metrics.rows * metrics.m:,} cells "
        f"({metrics.suppression_rate:.2%})",
        f"Cost {round(metrics.cost, 3):,}, lower bound {round(metrics.lower_bound, 3):,}: {proof}",
        f"Solver {metrics.solver}: {metrics.solver_reason}",
        "Cells by column: " + ", ".join(f"{name!r} {cells:,}" for name, cells in ranked),
    ]
    if coarsened := metrics.generalized_by_column.items():
        lines.append("Coarsened: " + ", ".join(f"{name!r} {cells:,}" for name, cells in coarsened))
    return "\n".join(lines)
