"""The expected number of re-identifications, by the model of Benedetti and Franconi (1998).

A row's risk is the chance that a match on its QIs is the right person, where the table is a sample
and its weights estimate the population. A household is exposed if any of its members is.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.emitting.emit import Placement
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.grouping.group import hasher_of
from kanon_pipeline.policy.roles import SIZE
from kanon_pipeline.release.metrics import Expected
from kanon_pipeline.rows.arrays import as_counted, plain
from kanon_pipeline.rows.engine import Scan
from kanon_pipeline.rows.fingerprint import Hasher, Index, distinct, mix
from kanon_pipeline.rows.source import Batch, Source

NAMES = ("reidentifications", "household_reidentifications")  # in the metrics
_BUCKET_ROWS = 2**20
_DIGITS = 6  # so that the order of a sum changes no figure
_CENSUS = 1e-8  # weights that are this near 1 would lose the formulas to rounding


class Risk(NamedTuple):
    people: float
    households: float | None


def risk_of_a_row(rows: Array, people: Array) -> Array:
    """By class, given its rows and the sum of their weights."""
    with np.errstate(divide="ignore", invalid="ignore"):
        p = rows / people
        odds, log = rows / (people - rows), np.log1p((people - rows) / rows)
        cases = [people <= rows * (1 + _CENSUS), rows == 1, rows == 2]
        return np.select(cases, [1 / rows, odds * log, odds - odds**2 * log], p / (rows - 1 + p))


def in_source(context: Context, encoding: Encoding) -> Risk:
    groups, hasher = encoding.groups, hasher_of(context.secret)
    names, index = list(groups.values), Index(groups.keys)

    def class_of(batch: Batch) -> Array:
        return encoding.alike[index.find(batch.fingerprints(names, hasher))]

    return _measured(context, context.source, names, class_of, encoding.qi_sizes)


def in_release(context: Context, placement: Placement) -> Risk:
    """The risk after. A frozen row has no survey weight or household, so it counts as one."""
    sizes = np.asarray(placement.vectors[SIZE])
    return _measured(context, placement.rows, placement.classes.names, placement.classes, sizes)


def as_metrics(before: Risk, after: Risk) -> dict[str, Expected | None]:
    return {
        name: None if old is None or new is None else Expected(before=old, after=new)
        for name, old, new in zip(NAMES, before, after, strict=True)
    }


def _measured(
    context: Context,
    source: Source,
    names: list[str],
    class_of: Callable[[Batch], Array],
    sizes: Array,
) -> Risk:
    weights, household, people = context.weights, context.policy.household, np.zeros(len(sizes))

    def weighed(batch: Batch) -> Array:
        return np.bincount(class_of(batch), weights(batch), len(sizes))

    if weights.names:
        scan = Scan("Measuring risk", source, list(dict.fromkeys(names + weights.names)), weighed)
        people = context.engine.fold(scan, lambda pieces: np.sum(pieces, axis=0), people)
    risk = risk_of_a_row(sizes.astype(float), people)
    of_people = round(float(sizes @ risk), _DIGITS)
    if household is None:
        return Risk(of_people, None)

    hasher, buckets = Hasher.fresh(), np.uint64(sizes.sum() // _BUCKET_ROWS + 1)

    def scatter(batch: Batch) -> tuple[Array, pa.Table]:
        """Send each household's rows to one bucket. A row without one is a household of one."""
        named = as_counted(plain(batch.columns[household]))
        alone = mix(batch.position + np.arange(batch.rows), hasher.key)
        key = np.where(np.asarray(named.is_null()), alone, hasher.cells(named, household))
        return (key % buckets).astype(np.int64), pa.table([key, risk[class_of(batch)]], ["", ""])

    def gather(bucket: int, table: pa.Table) -> float:
        member_of = distinct(np.asarray(table.column(0)))[0]
        with np.errstate(divide="ignore"):
            log_of_safe = np.bincount(member_of, np.log1p(-np.asarray(table.column(1))))
        return float(-np.expm1(log_of_safe)[member_of].sum())

    scan = Scan("Measuring risk", source, list(dict.fromkeys([*names, household])), scatter)
    return Risk(of_people, round(sum(context.engine.shuffle([scan], gather)), _DIGITS))
