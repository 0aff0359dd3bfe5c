"""What the files alone say of ranges and means. `shown_columns.py` holds them to the source."""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import counted
from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.values.text import ids, numbers
from kanon_pipeline.values.text.equality import is_at_most
from kanon_pipeline.verify.checks import Check
from kanon_pipeline.verify.declared_classes import Classes
from kanon_pipeline.verify.evidence import Evidence

_ROUNDING = 1e-7  # of a cap, as a 32-bit float


def check_ranges(evidence: Evidence, names: list[str]) -> Iterator[Check]:
    """No range ends before it starts. That a class shows only one is checked with its rows."""
    release = evidence.release
    for name in names:
        title, ends = f"range of {name!r}", evidence.terms.shown_as(name)
        if release is not None and name not in release.terms.ranges:
            yield Check(title, False, "it was released without one")
            continue
        shown = (
            release.values if release else count_groups(evidence.data, ends, evidence.engine).values
        )
        low, high = (shown[end] for end in ends)
        if low.type == high.type and not pa.types.is_large_string(low.type):
            in_order = np.asarray(pc.less_equal(low, high).fill_null(False))
        else:  # as in a CSV file
            in_order = np.array(
                list(map(is_at_most, *(ids.as_text(e).to_pylist() for e in (low, high)))), bool
            )
        wrong = np.count_nonzero(~in_order & ~np.asarray(pc.and_(low.is_null(), high.is_null())))
        detail = f"{counted(wrong, 'range')} with one end missing, or the two the wrong way round"
        yield Check(title, not wrong, detail if wrong else "each class shows one")


def check_means(evidence: Evidence, release: Classes, names: list[str]) -> Iterator[Check]:
    for name in names:
        holds = name in release.terms.means and release.values[name].type == pa.float64()
        holds = holds and not pc.is_finite(release.values[name]).false_count
        detail = "each class shows one" if holds else "it does not show a number for each class"
        yield Check(f"mean of {name!r}", holds, detail)


def check_caps(evidence: Evidence, name: str, caps: Recoding) -> Check:
    recorded, beyond = evidence.terms if evidence.release is None else evidence.release.terms, 0
    top, bottom = (
        limit if cap is None else float(cap)
        for cap, limit in ((caps.top, np.inf), (caps.bottom, -np.inf))
    )
    top, bottom = top + abs(top) * _ROUNDING, bottom - abs(bottom) * _ROUNDING
    for end in recorded.shown_as(name):
        values = count_groups(evidence.data, [end], evidence.engine).values[end]
        spans = map(numbers.span, ids.as_text(values).drop_null().to_pylist())
        shown = np.array([span.low if span else np.nan for span in spans], float)
        beyond += int(np.sum(~((bottom <= shown) & (shown <= top))))
    return Check(f"recode of {name!r}", not beyond, f"{counted(beyond, 'value')} beyond its caps")


def check_rounding(evidence: Evidence, name: str, decimals: int) -> Check:
    """A mean of rounded numbers need not be round, and a bin's label is no number."""
    recorded, finer = evidence.terms if evidence.release is None else evidence.release.terms, 0
    for end in recorded.shown_as(name) if name not in recorded.means else ():
        values = count_groups(evidence.data, [end], evidence.engine).values[end]
        spans = filter(None, map(numbers.span, ids.as_text(values).drop_null().to_pylist()))
        shown = (span.low for span in spans if span.low == span.high and span.low.is_finite())
        finer += sum(not numbers.is_whole(number.scaleb(decimals)) for number in shown)
    return Check(
        f"recode of {name!r}", not finer, f"{counted(finer, 'value')} shown in more detail"
    )
