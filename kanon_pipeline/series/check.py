"""Check the promise against the ledger, before anything is published.

It reads the source and the written vectors again, and shares nothing with `parts.py` or the stages
but the ledger's format. If each step from one ledger to the next passes, the whole series holds.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from kanon_pipeline.core.errors import counted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.engine import Engine, Scan, chained
from kanon_pipeline.rows.fingerprint import distinct
from kanon_pipeline.rows.source import Batch, Source
from kanon_pipeline.series import digests
from kanon_pipeline.series.digests import CHANGED
from kanon_pipeline.series.ends import stored_ends
from kanon_pipeline.series.ledger import Ledger
from kanon_pipeline.stages.context import Context
from kanon_pipeline.verify import Check
from kanon_pipeline.verify.classes import Classes
from kanon_pipeline.verify.distributions import is_diverse


class _Released(NamedTuple):
    """The released rows, in order of their keys."""

    keys: Array
    vector: Array
    tags: Array


def check_series(
    before: Ledger,
    after: Ledger,
    written: Written,
    vector_of: Callable[[Batch], Array],
    context: Context,
) -> Check:
    """`vector_of` gives the class of each source row, or -1 if it is withheld."""
    secret = context.secret
    released, withheld = _read(after, context.source, vector_of, secret, context.engine)
    classes = Classes.read(written, written.terms)
    fault = next(_faults(before, after, released, classes, secret), None)
    if withheld != written.metrics.withheld_rows:
        fault = fault or "the withheld rows are miscounted"
    k, timing = after.header.terms["k"], after.header.terms["timing"]
    holds = f"with timing {timing}, linking all releases so far leaves each row among {k} or more"
    return Check("series", fault is None, fault or holds)


def _read(
    ledger: Ledger,
    source: Source,
    vector_of: Callable[[Batch], Array],
    secret: Secret,
    engine: Engine,
) -> tuple[_Released, int]:
    row_key = ledger.header.terms["row_key"]
    names = [name for name, _ in ledger.header.counted]

    def step(batch: Batch) -> list[tuple[Array, Array, Array]]:
        tags = [digests.of_tags(batch.columns[name], name, secret) for name in names]
        keys = digests.of_keys(batch.columns, row_key, secret)
        return [(keys, vector_of(batch), np.array(tags, np.uint32).reshape(len(names), batch.rows))]

    scan = Scan("Checking the series", source, list(dict.fromkeys(row_key + names)), step)
    nothing = (ledger.keys[:0], ledger.part[:0], ledger.steady[:, :0])
    pieces = engine.fold(scan, chained, [nothing])
    keys, vector, tags = (np.concatenate(arrays, axis=-1) for arrays in zip(*pieces, strict=True))
    del pieces
    order = np.argsort(keys)
    order = order[vector[order] >= 0]
    return _Released(keys[order], vector[order], tags[:, order]), len(keys) - len(order)


def _faults(
    before: Ledger, after: Ledger, released: _Released, classes: Classes, secret: Secret
) -> Iterator[str]:
    terms, parts = after.header.terms, len(after.stars)
    known, needs = terms["timing"] == "known", [need for _, need in after.header.counted]

    def invalid(part: Array, tags: Array) -> Array:
        rows = np.bincount(part, minlength=parts)
        lacking = rows < terms["k"]
        for values, need in zip(tags, needs, strict=True):
            code = np.where(values > CHANGED, distinct(values)[0], -1)
            for unknown in (0, np.bincount(part, values == CHANGED, parts)):
                lacking |= ~is_diverse(part, code, np.ones(len(part)), parts, need, unknown)
        return lacking & (rows > 0)

    old = after.find(before.keys)
    if (old < 0).any() or (after.keys[1:] <= after.keys[:-1]).any():
        yield "the ledger has forgotten rows, or holds one twice"
    if not np.array_equal(after.keys[after.shown], released.keys):
        yield "the ledger does not record the rows that were released"
    is_new = np.ones(len(after.keys), bool)
    is_new[old] = False
    if (is_new & ~after.shown).any():
        yield "the ledger records a row that was never released"

    part = after.part[after.shown]
    vector, origin = np.full(parts, -1, np.int32), np.full(parts, -1, np.int32)
    vector[part], origin[after.part[old]] = released.vector, before.part
    if (vector[part] != released.vector).any():
        yield "the rows of a part do not all show the same"
    if not _shows_its_view(after, vector, classes, secret):
        yield "a part does not show what the ledger records"
    if short := np.count_nonzero(invalid(part, released.tags)):
        yield f"{counted(short, 'part')} shown with too few rows, values or people"

    if (origin[after.part[old]] != before.part).any():
        yield "rows that showed different things were put in one part"
    aged, was = np.flatnonzero(origin >= 0), origin[origin >= 0]
    if ((before.stars[was] | (after.views[aged] != before.views[was])) & ~after.stars[aged]).any():
        yield "a row shows something that it did not show before"
    unchanged = (after.stars[aged] == before.stars[was]).all(axis=1)
    for name in classes.terms.ranges:
        shown_ends = [classes.values[end] for end in classes.terms.shown_as(name)]
        old_ends, ends = (
            stored_ends(own, name, shown_ends[0].type, secret) for own in (before, after)
        )
        for was_at, now_at, shown_at, within in zip(
            old_ends, ends, shown_ends, (pc.greater, pc.less), strict=True
        ):
            if within(now_at.take(aged), was_at.take(was)).true_count:
                yield "a range is narrower than it was"
            if not now_at.filter(vector >= 0).equals(shown_at.take(vector[vector >= 0])):
                yield "a part does not show the range that the ledger records"
            unchanged &= np.asarray(pc.equal(now_at.take(aged), was_at.take(was)).fill_null(True))
    if (after.pristine[aged] != (before.pristine[was] & unchanged)).any():
        yield "the ledger misstates which parts have lost cells"
    joined = np.intersect1d(after.part[is_new], aged)
    if len(joined) and (known or not after.pristine[joined].all()):
        yield "new rows joined rows that a reader can tell from them"

    if known:
        if (vector[after.part[~after.shown]] >= 0).any():
            yield "a part is shown without all of its rows"
        steady = after.steady[:, old]
        if ((steady != before.steady) & (steady != CHANGED)).any() or (
            (after.steady[:, after.shown] != released.tags)
            & (after.steady[:, after.shown] != CHANGED)
        ).any():
            yield "a value that changed is recorded as steady"
        split = np.zeros(parts, bool)
        split[aged] = np.bincount(was)[was] > 1
        if short := np.count_nonzero(split & invalid(after.part, after.steady)):
            yield f"{counted(short, 'part')} split off with too few rows, values or people"


def _shows_its_view(ledger: Ledger, vector: Array, classes: Classes, secret: Secret) -> bool:
    shown, start = np.flatnonzero(vector >= 0), 0
    vector = vector[shown]
    for name, levels in ledger.header.levels.items():
        level = np.where(classes.hidden[name], levels, classes.level[name])[vector]
        for i in range(levels):
            stars, views = ledger.stars[shown, start + i], ledger.views[shown, start + i]
            values = classes.values[classes.terms.shown_as(name)[0]]
            values = values.is_null() if name in classes.terms.ranges else values
            labels = digests.of_labels(values, name, i, secret)[vector]
            if (stars != (level > i)).any() or ((level == i) & (labels != views)).any():
                return False
        start += levels
    return True
