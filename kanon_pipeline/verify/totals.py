"""Whether `totals.parquet` is true, and names nothing that fewer than k people have."""

from collections import Counter
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.numeric import Array, count_distinct
from kanon_pipeline.policy import Terms
from kanon_pipeline.release.annex import Total
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.arrays import null_where
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.groups import Groups, count_groups, ranked
from kanon_pipeline.rows.source import Source
from kanon_pipeline.values.cells_as_text import from_texts, to_texts
from kanon_pipeline.values.labels.hierarchy import hierarchy_of
from kanon_pipeline.verify.checks import Check
from kanon_pipeline.verify.declared_classes import Classes
from kanon_pipeline.verify.people import persons


def check(
    written: Written, classes: Classes, asked: Terms, source: Source | None, engine: Engine
) -> Iterator[Check]:
    if (totals := written.totals) is None:
        if asked.totals or classes.terms.totals:
            yield Check("totals", False, "the release has none")
        return
    if (
        not (asked.totals and classes.terms.totals)
        or asked.population
        or written.metrics.has_memory
    ):
        yield Check("totals", False, "they are published, which the policy does not allow")
        return
    k = max([asked.k, *(rule.k for rule in asked.rules)])
    fault = next(_faults(totals, classes, k, source, engine), None)
    compared = "and is true of the source" if source else "and agrees with the rows"
    yield Check("totals", not fault, fault or f"each is of {k} or more, {compared}")


def _faults(
    totals: list[Total], classes: Classes, k: int, source: Source | None, engine: Engine
) -> Iterator[str]:
    groups, person = None, None
    if any(total.column not in classes.cells or (total.rows or 0) < k for total in totals):
        yield f"one is under {k}, or not of a QI"
    if source is not None and totals:
        person = classes.metrics.person
        groups = count_groups(source, [*classes.cells, *filter(None, [person])], engine)
    for name in classes.cells:
        ours = [total for total in totals if total.column == name]
        if sum(total.rows for total in ours) != classes.sizes.sum():
            yield f"those of {name!r} do not add up to the rows"
        elif not _are_well_formed(ours, name, classes):
            yield f"those of {name!r} name what they may not, or less than the rows show"
        elif groups is not None and not _are_true(ours, name, classes, groups, person, k):
            yield f"those of {name!r} are not the source's, or count fewer than {k} people"


def _are_well_formed(totals: list[Total], name: str, classes: Classes) -> bool:
    terms, kind = classes.terms, classes.terms.kind(name)
    shown = to_texts(classes.values[terms.shown_as(name)[0]]) or []
    allowed = {"value", "pool", *["band"] * kind.is_measure, *["label"] * kind.has_labels}
    is_exact = ~classes.blank[name] & (classes.level[name] == 0)
    exact = Counter[str | None]()
    for text, rows in zip(shown, (classes.sizes * is_exact).tolist(), strict=False):
        exact[text] += rows
    edges = {None, *exact}

    def is_sound(total: Total) -> bool:
        if total.kind == "band":
            return {total.value, total.below} <= edges
        if total.kind == "pool" or total.below is not None:
            return total.value is None and total.below is None
        if total.value is None:
            return total.kind == "value" and terms.nulls != "blank" and total.rows >= exact[None]
        return not kind.is_measure and (total.kind == "label" or total.rows >= exact[total.value])

    bands = [total for total in totals if total.kind == "band"]
    return (
        len({total[:4] for total in totals}) == len(totals)
        and all(total.kind in allowed and is_sound(total) for total in totals)
        and all(None not in (first.below, second.value) for first, second in pairwise(bands))
    )


def _are_true(
    totals: list[Total], name: str, classes: Classes, groups: Groups, person: str | None, k: int
) -> bool:
    """Where rows are withheld, the source has more than the totals count."""
    entry, stated = _entries(totals, name, classes, groups), np.array([t.rows for t in totals])
    rows = np.bincount(entry, groups.sizes, len(totals) + 1)[:-1]
    if person is not None:
        who = persons(groups.values[person], person)
        if (count_distinct(entry, who, len(totals) + 1)[:-1] < k).any():
            return False
    return bool((rows >= stated).all())


def _entries(totals: list[Total], name: str, classes: Classes, groups: Groups) -> Array:
    """For each group of the source, the place of the total that counts it, or one past the last."""
    values, terms = groups.values[name], classes.terms
    place = {(total.kind, total.value): at for at, total in enumerate(totals)}
    rest, kind = place.get(("pool", None), len(totals)), "value"
    if any(total.kind == "label" for total in totals):
        hierarchy, kind = hierarchy_of(name, terms, groups), "label"
        labels = hierarchy.levels[1].take(hierarchy.find(values))
        values = null_where(values.is_null(), labels)
    code, different = ranked(values, name)
    texts = to_texts(different) or [""] * len(different)
    entry = np.array([place.get((kind, text), rest) for text in texts], np.int64)  # type: ignore[arg-type]
    for at, band in ((at, total) for at, total in enumerate(totals) if total.kind == "band"):
        shown_type = classes.values[terms.shown_as(name)[0]].type
        numbers, ends = different.cast(shown_type, safe=False), [band.value, band.below]
        low, below = from_texts(ends, shown_type) or pa.nulls(2, shown_type)
        is_outside = pc.or_kleene(pc.less(numbers, low), pc.greater_equal(numbers, below))
        entry[np.asarray(numbers.is_valid()) & ~np.asarray(is_outside.fill_null(False))] = at
    return entry[code]
