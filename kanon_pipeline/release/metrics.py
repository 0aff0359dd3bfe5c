"""What a run cost: the content of `metrics.json`. It names columns, and holds no cell value."""

from typing import Any

from pydantic import BaseModel, ConfigDict

from kanon_pipeline.errors import counted

FORMAT_VERSION = 1


class Metrics(BaseModel):
    """The fields are described in `docs/release.md`."""

    model_config = ConfigDict(frozen=True)

    format_version: int
    k: int
    achieved_k: int
    qi: list[str]
    rows: int
    groups: int
    m: int
    sigma: int
    solver: str
    solver_reason: str
    effort: str
    seed: int
    cut_short: bool
    suppressed_cells: int
    suppression_rate: float
    suppressed_by_column: dict[str, int]
    generalized_by_column: dict[str, int]
    levels: dict[str, int]
    rows_affected: int
    rows_fully_suppressed: int
    vectors: int
    cost: int | float
    lower_bound: int | float
    cells_lower_bound: int
    gap: float
    optimal: bool
    warnings: list[str]
    policy: dict[str, Any]
    seconds: dict[str, float]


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
