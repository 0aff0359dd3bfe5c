"""Whether `metrics.json` is true of the files beside it."""

import math

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import counted, quoted
from kanon_pipeline.core.numeric import side_by_side
from kanon_pipeline.policy import Terms
from kanon_pipeline.release.folder import Written
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.storage.location import sha256
from kanon_pipeline.values.declared.as_numbers import extremes, places
from kanon_pipeline.verify.checks import Check, Verdict
from kanon_pipeline.verify.declared_classes import Classes


def check_digests(written: Written) -> Verdict:
    metrics = written.metrics
    if metrics.format_version == 1 and not metrics.files and metrics.secret_id is None:
        return Verdict([], ["the files' digests, which a release of format 1 does not record"])
    found = {name: sha256([file]) for name, file in written.files.items()}
    differing = {name for name, _ in found.items() ^ metrics.files.items()}
    if differing:
        detail = f"{quoted(sorted(differing))} changed, or was added or removed, after the run"
    else:
        detail = f"{counted(len(found), 'file')}, each with the SHA-256 that the run recorded"
    return Verdict([Check("digests", not differing, detail)])


def check_metrics(metrics: Metrics, classes: Classes) -> Check:
    terms, sizes = classes.terms, classes.sizes
    blank = side_by_side(list(classes.blank.values()), len(sizes), bool).T
    by_column = {name: int(sizes[which].sum()) for name, which in classes.blank.items()}
    coarsened = {name: int(sizes[classes.level[name] > 0].sum()) for name in classes.level}
    cells, rows = sum(by_column.values()), int(sizes.sum())
    lost = {
        n: min(max(0, metrics.values_lost_by_column.get(n, -1)), by_column[n]) for n in by_column
    }
    paid_for = lost if terms.nulls == "blank" else by_column
    costs = {name: _cost(name, paid_for[name], metrics, classes) for name in by_column}
    counted_again = {
        "k": metrics.policy["k"],
        "qi": terms.qi,
        "levels": {name: metrics.levels.get(name) for name in terms.hierarchies}
        | {name: len(widths) + 1 for name, widths in terms.bins.items()},
        "withheld_rows": max(0, metrics.withheld_rows) if metrics.may_withhold else 0,
        "m": len(blank),
        "rows": rows,
        "vectors": len(sizes),
        "achieved_k": int(sizes.min()) if len(sizes) else 0,
        "suppressed_cells": cells,
        "suppressed_by_column": by_column,
        "generalized_by_column": {name: coarsened.get(name) for name in metrics.levels},
        "rows_affected": int(sizes[blank.any(axis=0)].sum()),
        "rows_fully_suppressed": int(sizes[blank.all(axis=0)].sum()) * bool(by_column),
        "optimal": metrics.lower_bound == metrics.cost,
    }
    counted_again |= classes.figures_of_the_others(metrics)
    if metrics.format_version > 1:
        counted_again |= {"values_lost": sum(lost.values()), "values_lost_by_column": lost}
    measured = {
        "cost": sum(costs.values()),
        "suppression_rate": cells / max(1, rows * len(blank)),
        "gap": (metrics.cost - metrics.lower_bound) / (metrics.cost or 1),
        "lower_bound": min(max(0, metrics.lower_bound), metrics.cost),
        "cells_lower_bound": min(metrics.cells_lower_bound, cells),
    }
    if terms.objective == "cells":
        paid_at_most = {name: rows - by_column[name] + paid_for[name] for name in by_column}
        with_rows = metrics.withheld_rows * sum(map(terms.weight, by_column))
        everything = sum(terms.weight(name) * cells for name, cells in paid_at_most.items())
        measured["loss"] = (metrics.cost + with_rows) / (everything + with_rows or 1)
    wrong = [name for name, value in counted_again.items() if getattr(metrics, name) != value]
    wrong += [
        name
        for name, value in measured.items()
        if not math.isclose(getattr(metrics, name), value, rel_tol=1e-9, abs_tol=1e-9)
    ]
    if metrics.stakes:
        of_withheld, of_all = metrics.stakes
        loss = (metrics.cost + of_withheld) / (of_all or 1)
        wrong += ["linked"] * (not math.isclose(loss, metrics.loss, abs_tol=1e-9))
    stated = metrics.cost_by_column
    if metrics.format_version > 2 and not (
        stated.keys() == costs.keys()
        and np.allclose(list(stated.values()), [costs[name] for name in stated], 1e-6, 1e-7)
    ):
        wrong.append("cost_by_column")
    return Check("metrics", not wrong, f"wrong {quoted(wrong)}" if wrong else "counted again")


def _cost(name: str, blanks: int, metrics: Metrics, classes: Classes) -> float:
    """The cost by the files alone. Where it needs the source, only blanks count."""
    terms, stated = classes.terms, metrics.cost_by_column.get(name, 0)
    if terms.objective == "information":
        return max(stated, 0)
    if _shows_its_scale(name, metrics, terms):
        ends = [classes.values[end] for end in terms.shown_as(name)]
        low, high = (places(end, *extremes(pa.concat_arrays(ends))) for end in ends)
        cost = terms.weight(name) * float(classes.sizes @ np.nan_to_num(high - low).clip(max=1))
        return stated if math.isclose(cost, stated, rel_tol=1e-6, abs_tol=1e-7) else cost
    steps = int(classes.sizes @ classes.level[name]) / max(1, metrics.levels.get(name, 1))
    cost = terms.weight(name) * (blanks + steps)
    return max(stated, cost) if terms.kind(name).is_measure else cost


def _shows_its_scale(name: str, metrics: Metrics, terms: Terms) -> bool:
    """Whether it is in ranges that hold all of the source's values, the extreme ones too."""
    hides_some = (
        metrics.suppressed_by_column.get(name) or metrics.withheld_rows or metrics.has_memory
    )
    return name in terms.ranges and not hides_some


def worst_loss(release: Metrics) -> float:
    """The most that it can have lost, if every cost that needs the source is understated."""
    unproven, everything = 0.0, 0.0
    for metrics in release.by_table.values():
        terms = Terms.model_validate(metrics.policy)
        if terms.objective == "information":
            return 1
        for name in metrics.qi:
            weight, blanks = terms.weight(name), metrics.suppressed_by_column[name]
            everything += weight * (metrics.rows + metrics.withheld_rows)
            if terms.kind(name).is_measure and not _shows_its_scale(name, metrics, terms):
                unproven += weight * metrics.rows - metrics.cost_by_column.get(name, 0)
            elif terms.nulls == "blank":
                unproven += weight * (blanks - metrics.values_lost_by_column.get(name, blanks))
    return min(1, release.loss + unproven / (everything or 1))
