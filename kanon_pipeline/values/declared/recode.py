"""`recode`: coarsen or replace every value of a column, as it is read."""

import math
import re
from collections.abc import Iterator, Sequence
from functools import partial

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from kanon_pipeline.core.errors import InputError, counted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.rows.arrays import plain, plain_type
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.source import Batch, Columns, Source, View
from kanon_pipeline.values.declared.derived import with_derived
from kanon_pipeline.values.declared.keyed import pseudonyms, shifted
from kanon_pipeline.values.declared.lookup import Change, Lookup
from kanon_pipeline.values.declared.placeholders import people_by_day, placeholders
from kanon_pipeline.values.labels.labelling import Labeller
from kanon_pipeline.values.text import dates

_OFFSET = re.compile(r" ?([-+]\d\d:?\d\d|[-+]\d\d|[A-Z]{2,4}T)$")
# As ISO 8601 and CDISC write a date that lacks its day or its month: 2013-05, 2013, 2013---15.
_PARTIAL = re.compile(r"\d{4}(-(0[1-9]|1[0-2])(--)?|---\d\d|----)?")
_UUID = pa.binary(16)  # in the plain form


def recoded(
    source: Source, terms: Terms, secret: Secret, engine: Engine, format_version: int
) -> Source:
    require_columns(terms.demanded("any").get("recode", []), source.names, "recode")
    for name in (
        name for name, recoding in terms.recode.items() if recoding.shift and recoding.per is None
    ):
        raise InputError(f"`shift` of {name!r} needs `per`, the column that names a person.")
    recodings = {
        name: recoding for name, recoding in terms.recode.items() if name not in terms.drop
    }
    recodings = {
        n: recoding
        for n, recoding in recodings.items()
        if not (recoding.gives_numbers or (terms.kind(n).is_measure and recoding.only_caps))
    }
    source = with_derived(source, terms, engine)
    return (
        _Recoded(source, recodings, terms, secret, engine, format_version) if recodings else source
    )


class _Recoded(View):
    """One pass finds each column's different values and labels them. Reading looks them up."""

    def __init__(
        self,
        source: Source,
        recodings: dict[str, Recoding],
        terms: Terms,
        secret: Secret,
        engine: Engine,
        format_version: int,
    ) -> None:
        super().__init__(source)
        self._recodings, self._secret, self._changes = recodings, secret, dict[str, Lookup]()
        for name, recoding in recodings.items():
            if not recoding.pseudonym and not (recoding.shift and _is_dated(source.type_of(name))):
                self._changes[name] = _looked_up(source, name, recoding, terms, engine)
        self._fixed: dict[str, Array] = {}  # by shifted column: the days that do not move
        for name, recoding in recodings.items():
            if recoding.shift and recoding.per:
                as_dates = partial(self._as_dates, name)
                found = placeholders(*people_by_day(source, name, recoding.per, as_dates, engine))
                self._fixed[name] = found if format_version > 3 else found[:0]

    def type_of(self, name: str) -> pa.DataType:
        if name not in self._recodings:
            return self.inner.type_of(name)
        kind = plain_type(self.inner.type_of(name))
        return kind if self._recodings[name].shift and _is_dated(kind) else pa.string()

    def remarks(self, released: Sequence[str], engine: Engine) -> list[str]:
        names = [name for name in self._recodings if name in released]
        ours = (remark for name in names for remark in self._remarks_on(name))
        return [*self.inner.remarks(released, engine), *dict.fromkeys(ours)]

    def _remarks_on(self, name: str) -> Iterator[str]:
        recoding = self._recodings[name]
        keyed = name if recoding.pseudonym else recoding.per
        if keyed is not None and plain_type(self.inner.type_of(keyed)) == _UUID:
            yield (
                f"Column {keyed!r} holds UUIDs or other ids as bytes. They get other pseudonyms "
                "and shifts than the same ids as text, as a CSV file has them. To join such "
                "releases, cast it to lower-case text with hyphens before the first of them."
            )
        if not recoding.shift:
            return
        if len(self._fixed[name]):
            yield (
                f"Column {name!r} has {counted(len(self._fixed[name]), 'date')} that many people "
                "share, far from all others. Such a date is taken to mean unknown, and `shift` "
                "leaves it, since moving it would give each shift away. Declare it in `missing`."
            )
        lookup = self._changes.get(name)
        if lookup and (partials := lookup.results.field("is_partial").true_count):
            yield (
                f"Column {name!r} has {counted(partials, 'value')} with a month or a year but no "
                "day. `shift` cannot move those, so they are released as null."
            )

    def _as_dates(self, name: str, array: pa.Array) -> pa.Array:
        return self._changes[name](array).field("day") if name in self._changes else plain(array)

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        people = [
            recoding.per
            for name, recoding in self._recodings.items()
            if name in names and recoding.per
        ]
        for batch in self.inner.batches(chunk, list(dict.fromkeys([*names, *people]))):
            yield {name: self._column(batch, name) for name in names}

    def _column(self, batch: Batch, name: str) -> pa.Array:
        array, recoding = batch.columns[name], self._recodings.get(name)
        if recoding is None:
            return array
        if recoding.pseudonym:
            return pseudonyms(plain(array), self._secret)
        array = self._changes.get(name, plain)(array)
        if not (recoding.shift and recoding.per):
            return array
        people, fixed = plain(batch.columns[recoding.per]), self._fixed[name]
        if name not in self._changes:
            return shifted(array, people, recoding.shift, fixed, self._secret)
        days = shifted(array.field("day"), people, recoding.shift, fixed, self._secret).cast(
            pa.large_string()
        )
        return pc.binary_join_element_wise(days, array.field("time"), pa.scalar("", days.type))


def _is_dated(kind: pa.DataType) -> bool:
    return types.is_date(plain_type(kind)) or types.is_timestamp(plain_type(kind))


def _looked_up(
    source: Source, name: str, recoding: Recoding, terms: Terms, engine: Engine
) -> Lookup:
    def labels(labeller: Labeller) -> pa.Array:
        if recoding.shift:
            return _as_days_and_times(labeller)
        return pa.array(
            labeller.from_recoding(recoding, "recode"), pa.large_string()
        ).dictionary_encode()

    rough = _roughly(plain_type(source.type_of(name)), recoding)
    return Lookup(source, name, terms, engine, labels, rough)


def _roughly(kind: pa.DataType, recoding: Recoding) -> Change:
    """Drop the detail that no label depends on, so that few different values are left."""
    if types.is_timestamp(kind) and (recoding.period or recoding.width):
        return lambda array: plain(array).cast(pa.date32())
    bounds = [
        b
        for b in (*(recoding.edges or []), recoding.width, recoding.top, recoding.bottom)
        if b is not None
    ]
    is_number = types.is_signed_integer(kind) or kind in (pa.float32(), pa.float64())
    if not (is_number and (recoding.edges or recoding.width)) or any(bound % 1 for bound in bounds):
        return lambda array: array
    step = math.gcd(*map(int, bounds)) or 1

    def rough(array: pa.Array) -> pa.Array:
        array = plain(array)
        numbers = np.asarray(
            array.fill_null(0).cast(pa.int64() if types.is_integer(kind) else pa.float64())
        )
        with np.errstate(invalid="ignore"):
            low = numbers // step * step
            if types.is_integer(kind):  # the floor of the least integers wraps around
                low = np.where(low > numbers, numbers, low)
            else:  # a fraction stays one, since the labels tell of it
                low = np.where(np.isfinite(numbers), low + (numbers % 1 > 0) / 2, numbers)
        return pa.array(low, mask=np.asarray(array.is_null()))

    return rough


def _as_days_and_times(labeller: Labeller) -> pa.Array:
    placed = iter(labeller.column.days)
    days = [None if text is None else next(placed) for text in labeller.texts]
    is_partial = [_is_partial(text) for text in labeller.texts]
    if not any(map(_is_a_day, days)):  # then it is no column of dates with a few gaps
        is_partial = [False] * len(days)
    days = [day if _is_a_day(day) else None for day in days]
    labeller.refuse(
        [
            v
            for v, text in enumerate(labeller.texts)
            if text is not None and not (days[v] or is_partial[v])
        ],
        "that `shift` cannot read as a day. Declare them in `missing`, or give `date_format`",
    )
    times = [dates.time_of_day(text or "", labeller.column.date_format) for text in labeller.texts]
    if len({found[1] for time in times if (found := _OFFSET.search(time))}) > 1:
        times = [_OFFSET.sub("", time) for time in times]  # summer time would tell the true season
    columns = (
        pa.array([day and day[0] for day in days], pa.date32()),
        pa.array(times, pa.large_string()),
        pa.array(is_partial, pa.bool_()),
    )
    return pa.StructArray.from_arrays(columns, ["day", "time", "is_partial"])


def _is_partial(text: str | None) -> bool:
    return text is not None and bool(_PARTIAL.fullmatch(text.strip()))


def _is_a_day(days: dates.Days | None) -> bool:
    return days is not None and days[0] == days[1]
