"""Figures that follow from a run's metrics."""

import math
from fractions import Fraction

from kanon_pipeline.policy.linked import qualified
from kanon_pipeline.release.metrics import Metrics

MOSTLY = 0.5
_WORTH_SAYING = 50  # per cent of the cost
_WEAK = 0.1  # a wider gap is mostly the bound's fault, so it says little about the release


def column_rates(metrics: Metrics) -> dict[str, float]:
    return {
        qualified(name, column): cells / max(1, table.rows)
        for name, table in metrics.by_table.items()
        for column, cells in table.suppressed_by_column.items()
    }


def mostly_lost(metrics: Metrics) -> dict[str, float]:
    """The worst first, each with the share of it that is lost."""
    worst = sorted(metrics.loss_by_column.items(), key=lambda item: -item[1])
    return {name: share for name, share in worst if share >= MOSTLY}


def bound_rate(metrics: Metrics) -> float:
    """The suppression rate that no release of this table can go under."""
    return metrics.cells_lower_bound / max(1, metrics.cells)


def excess(metrics: Metrics) -> str:
    """How far above the optimum the cost can be. Unlike `gap`, this divides by the bound."""
    claim = f", as the solver {metrics.solver} claims" * metrics.bound_is_claimed
    if metrics.has_memory and metrics.new_rows != metrics.rows:
        claim += " for the new rows, with the earlier ones taken as given"
    if metrics.optimal:
        return f"optimal{claim}"
    bound = Fraction(metrics.lower_bound)
    if bound < (1 - _WEAK) * metrics.cost:
        proven = math.floor(100 * bound / metrics.cost)
        if proven < _WORTH_SAYING:
            return "the proof is weak here, so the gap says little"
        return f"the proof is weak here, and shows only that {proven}% of that is needed{claim}"
    hundredths = math.ceil(10_000 * (Fraction(metrics.cost) - bound) / bound)
    return f"at most {hundredths / 100:.2f}% above the optimum{claim}"


def assumption(metrics: Metrics) -> str:
    """A sentence to follow any claim about the bound, where the source's nulls limit it."""
    if not metrics.null_cells or not metrics.lower_bound or metrics.policy.get("nulls") == "blank":
        return ""
    return (
        " The bound assumes that a blank matches only a blank. A tool that lets it match a null "
        f"(the source's QIs have {metrics.null_cells:,}) may lose fewer cells, "
        "as `nulls: blank` does."
    )
