"""*Measures* are the columns in `ranges` and `means`. They are read as real numbers and dates."""

import math
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from datetime import UTC, datetime, time
from decimal import ROUND_CEILING, ROUND_FLOOR, Context, Decimal
from functools import partial
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.rows.arrays import is_text, plain, plain_type
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.source import Columns, Source, View
from kanon_pipeline.values.declared.lookup import Lookup
from kanon_pipeline.values.labels.labelling import Labeller, format_of
from kanon_pipeline.values.text import dates, numbers

_EXACT = Context(prec=160)  # enough for the widest decimals
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d(\.\d+)?)?")


def is_number(kind: pa.DataType) -> bool:
    return types.is_integer(kind) or types.is_floating(kind) or types.is_decimal(kind)


def as_measures(source: Source, terms: Terms, engine: Engine) -> Source:
    names = [name for name in source.names if terms.kind(name).is_measure]
    return Measures(source, names, terms, engine) if names else source


class Measures(View):
    def __init__(
        self, source: Source, names: list[str], terms: Terms, engine: Engine, asked_by: str = ""
    ) -> None:
        """`asked_by` names the options in a message, unless they are `ranges` and `means`."""
        super().__init__(source)
        self._kinds, self._lookups = dict[str, pa.DataType](), dict[str, Lookup]()
        self._caps = {
            n: recoding for n, recoding in terms.recode.items() if n in names and recoding.only_caps
        }
        for name in names:
            kind = plain_type(source.type_of(name))
            if is_text(kind) or (types.is_integer(kind) and format_of(name, terms)):
                read = partial(_read, self._caps.get(name), asked_by or "`ranges` and `means`")
                self._lookups[name] = Lookup(source, name, terms, engine, read)
                kind = self._lookups[name].results.type
            kind = {pa.null(): pa.int64(), pa.float16(): pa.float32()}.get(kind, kind)
            takes_dates = terms.kind(name).takes_dates
            needs_numbers = name in self._caps or not takes_dates
            if not is_number(kind) and (needs_numbers or not types.is_temporal(kind)):
                is_for_the_caps = needs_numbers and takes_dates
                option = asked_by or f"`{terms.option_of_kind(name)}`"
                option = "`top` and `bottom`" if is_for_the_caps else option
                raise InputError(
                    f"{option} is for numbers{'' if needs_numbers else ' and dates'}, and "
                    f"{name!r} is {kind}. Remove it there."
                )
            self._kinds[name] = kind

    def type_of(self, name: str) -> pa.DataType:
        return self._kinds[name] if name in self._kinds else self.inner.type_of(name)

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        for batch in self.inner.batches(chunk, names):
            yield {
                n: self.measured(batch.columns[n], n) if n in self._kinds else batch.columns[n]
                for n in names
            }

    def measured(self, array: pa.Array, name: str) -> pa.Array:
        values = self._lookups.get(name, plain)(array).cast(self._kinds[name])
        if name in self._caps:
            values = _clamped(values, self._caps[name])
        if types.is_floating(values.type):
            values = pc.add(values, pa.scalar(0, values.type))  # -0.0 + 0.0 is 0.0
        return values


def _read(caps: Recoding | None, asked_by: str, labeller: Labeller) -> pa.Array:
    """A column of text as numbers, dates or times."""
    column = labeller.column
    found: list[Any]
    if column.texts and all(_CLOCK.fullmatch(text.strip()) for text in column.texts):
        found = [_time(text.strip()) for text in column.texts]
    elif column.has_dates:
        found = list(map(partial(_moment, column.date_format), column.texts, column.days))
    else:
        found = [_number(span, caps) for span in column.spans]
    placed = iter(found)
    values = [None if text is None else next(placed) for text in labeller.texts]
    labeller.refuse(
        [v for v, text in enumerate(labeller.texts) if text is not None and values[v] is None],
        f"that {asked_by} cannot read as one number or date. If they stand for no value, "
        "declare them in `missing`. For dates in an unusual form, give `date_format`",
    )
    return _typed(values, labeller.name)


def _time(text: str) -> time | None:
    with suppress(ValueError):
        return time.fromisoformat(text if text[2] == ":" else f"0{text}")
    return None


def _moment(given: dates.Format | None, text: str, days: dates.Days | None) -> Any:
    if days is None or days[0] != days[1]:
        return None
    if not (clock := dates.time_of_day(text, given).strip(" T,").upper()):
        return days[0]
    for form in ("%I:%M %p", "%I:%M:%S %p", "%H:%M", "%H:%M:%S"):
        with suppress(ValueError):
            return datetime.combine(days[0], datetime.strptime(clock, form).time())
    with suppress(ValueError):
        return datetime.combine(days[0], time.fromisoformat(clock.replace(" ", "")))
    return None


def _number(span: numbers.Span | None, caps: Recoding | None) -> Decimal | None:
    """A band such as `90+` is a number if all of it lies beyond a cap."""
    if span is None or span.low.is_nan():
        return None
    low, high = span.ends(whole=True)
    if caps is not None and caps.top is not None and low >= caps.top:
        return caps.top
    if caps is not None and caps.bottom is not None and high <= caps.bottom:
        return caps.bottom
    return span.low if span.low == span.high and math.isfinite(span.low) else None


def _typed(values: list[Any], name: str) -> pa.Array:
    known = [value for value in values if value is not None]
    if all(isinstance(value, Decimal) for value in known):
        if not all(map(numbers.is_whole, known)) or any(abs(value) >= 10**38 for value in known):
            return pa.array(
                [None if value is None else float(value) for value in values], pa.float64()
            )
        kind = (
            pa.int64() if all(-(2**63) <= value < 2**63 for value in known) else pa.decimal128(38)
        )
        return pa.array([None if value is None else int(value) for value in values], kind)
    if not any(isinstance(value, datetime) for value in known):
        return pa.array(values)
    moments = [
        v if v is None or isinstance(v, datetime) else datetime.combine(v, time()) for v in values
    ]
    if len(zoned := {moment.tzinfo is not None for moment in moments if moment}) > 1:
        raise InputError(
            f"Some times of {name!r} have a zone and some have none. Give all or none one."
        )
    in_utc = [moment and moment.astimezone(UTC) for moment in moments] if True in zoned else moments
    return pa.array(in_utc)


def _clamped(values: pa.Array, caps: Recoding) -> pa.Array:
    kind = values.type
    for cap, beyond, rounding in (
        (caps.top, pc.greater, ROUND_FLOOR),
        (caps.bottom, pc.less, ROUND_CEILING),
    ):
        if cap is None:
            continue
        if types.is_floating(kind):
            end = pa.scalar(float(cap), kind)
        else:
            near = cap.quantize(Decimal(1).scaleb(-getattr(kind, "scale", 0)), rounding, _EXACT)
            try:
                end = pa.scalar(near if types.is_decimal(kind) else int(near), kind)
            except (pa.ArrowException, OverflowError):  # no value of this type reaches it
                continue
        values = pc.if_else(beyond(values, end), end, values)
    return values


def places(values: pa.Array, least: pa.Scalar, greatest: pa.Scalar) -> Array:
    """Where each value lies, from 0 at `least` to 1 at `greatest`. A null is NaN.

    Differences are taken exactly, so that times in nanoseconds and huge integers keep theirs.
    """
    both = pa.concat_arrays([values, pa.array([least, greatest], values.type)])
    is_null, kind = np.asarray(both.is_null()), both.type
    if is_null[-1]:
        return np.full(len(values), np.nan)
    both = both.fill_null(least)
    if types.is_decimal(kind):
        apart = np.array([float(_EXACT.subtract(v, least.as_py())) for v in both.to_pylist()])
    elif types.is_floating(kind):
        floats = np.asarray(both.cast(pa.float64()))
        halving = 0.5 if np.abs(floats).max() > 1e300 else 1  # or a difference might overflow
        apart = floats * halving - floats[-2] * halving
    else:
        whole = np.asarray(both.view(f"int{kind.bit_width}") if types.is_temporal(kind) else both)
        is_above, whole = whole >= whole[-2], whole.astype(np.uint64)
        apart = np.where(
            is_above, (whole - whole[-2]).astype(float), -(whole[-2] - whole).astype(float)
        )
    return np.where(is_null, np.nan, apart / (apart[-1] or 1))[:-2]


def extremes(values: pa.Array) -> tuple[pa.Scalar, pa.Scalar]:
    ordered = values.drop_null().sort()
    return (ordered[0], ordered[-1]) if len(ordered) else (pa.scalar(None, values.type),) * 2
