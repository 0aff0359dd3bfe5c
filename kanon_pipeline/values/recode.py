"""`recode`: coarsen or replace every value of a column, as it is read."""

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from kanon_pipeline.core.secret import Secret
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.rows.arrays import plain, plain_type
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.source import Batch, Columns, Source, View
from kanon_pipeline.values import dates
from kanon_pipeline.values.keyed import pseudonyms, shifted
from kanon_pipeline.values.labels import Labeller
from kanon_pipeline.values.lookup import Change, Lookup

_OFFSET = re.compile(r" ?([-+]\d\d:?\d\d|[-+]\d\d|[A-Z]{2,4}T)$")


def recoded(source: Source, terms: Terms, secret: Secret, engine: Engine) -> Source:
    require_columns(terms.demanded("any").get("recode", []), source.names, "recode")
    words = {name: word for name, word in terms.recode.items() if name not in terms.drop}
    words = {n: word for n, word in words.items() if not (n in terms.measures and word.only_caps)}
    return _Recoded(source, words, terms, secret, engine) if words else source


class _Recoded(View):
    """One pass finds each column's different values and labels them. Reading looks them up."""

    def __init__(
        self,
        source: Source,
        words: dict[str, Recoding],
        terms: Terms,
        secret: Secret,
        engine: Engine,
    ) -> None:
        super().__init__(source)
        self._words, self._secret, self._changes = words, secret, dict[str, Change]()
        for name, word in words.items():
            if not word.pseudonym and not (word.shift and _is_dated(source.type_of(name))):
                self._changes[name] = _looked_up(source, name, word, terms, engine)

    def type_of(self, name: str) -> pa.DataType:
        if name not in self._words:
            return self.inner.type_of(name)
        kind = plain_type(self.inner.type_of(name))
        return kind if self._words[name].shift and _is_dated(kind) else pa.string()

    def remarks(self, released: Sequence[str], engine: Engine) -> list[str]:
        shifted = [name for name, word in self._words.items() if word.shift and name in released]
        return self.inner.remarks(released, engine) + [
            f"Column {name!r} has one date for everybody, so it shows each person's `shift`, and "
            "that undoes it in every other column. Drop it, or keep it unshifted."
            for name in shifted
            if self._has_one_day(name, engine)
        ]

    def _has_one_day(self, name: str, engine: Engine) -> bool:
        def step(batch: Batch) -> set[object]:
            days = self._changes.get(name, plain)(batch.columns[name])
            days = days.field("day") if name in self._changes else days
            return set(days.cast(pa.date32()).cast(pa.int32()).drop_null().unique()[:2].to_pylist())

        def merge(parts: list[set[object]]) -> set[object]:
            return set(list(set().union(*parts))[:2])

        scan = Scan("Recoding", self.inner, [name], step)
        return len(engine.fold(scan, merge, set[object]())) == 1

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        people = [word.per for name, word in self._words.items() if name in names and word.per]
        for batch in self.inner.batches(chunk, list(dict.fromkeys([*names, *people]))):
            yield {name: self._column(batch, name) for name in names}

    def _column(self, batch: Batch, name: str) -> pa.Array:
        array, word = batch.columns[name], self._words.get(name)
        if word is None:
            return array
        if word.pseudonym:
            return pseudonyms(plain(array), self._secret)
        array = self._changes.get(name, plain)(array)
        if not (word.shift and word.per):
            return array
        people = plain(batch.columns[word.per])
        if name not in self._changes:
            return shifted(array, people, word.shift, self._secret)
        days = shifted(array.field("day"), people, word.shift, self._secret).cast(pa.large_string())
        return pc.binary_join_element_wise(days, array.field("time"), pa.scalar("", days.type))


def _is_dated(kind: pa.DataType) -> bool:
    return types.is_date(plain_type(kind)) or types.is_timestamp(plain_type(kind))


def _looked_up(source: Source, name: str, word: Recoding, terms: Terms, engine: Engine) -> Change:
    def labels(labeller: Labeller) -> pa.Array:
        if word.shift:
            return _as_days_and_times(labeller)
        return pa.array(labeller.from_word(word, "recode"), pa.large_string()).dictionary_encode()

    rough = _roughly(plain_type(source.type_of(name)), word)
    return Lookup(source, name, terms, engine, labels, rough)


def _roughly(kind: pa.DataType, word: Recoding) -> Change:
    """Drop the detail that no label depends on, so that few different values are left."""
    if types.is_timestamp(kind) and (word.period or word.width):
        return lambda array: plain(array).cast(pa.date32())
    bounds = [b for b in (*(word.edges or []), word.width, word.top, word.bottom) if b is not None]
    is_number = types.is_signed_integer(kind) or kind in (pa.float32(), pa.float64())
    if not (is_number and (word.edges or word.width)) or any(bound % 1 for bound in bounds):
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
    labeller.refuse(
        [v for v, text in enumerate(labeller.texts) if text is not None and not _is_a_day(days[v])],
        "that `shift` cannot read as a day. Declare them in `missing`, or give `date_format`",
    )
    times = [dates.time_of_day(text or "", labeller.column.date_format) for text in labeller.texts]
    if len({found[1] for time in times if (found := _OFFSET.search(time))}) > 1:
        times = [_OFFSET.sub("", time) for time in times]  # summer time would tell the true season
    columns = (
        pa.array([day and day[0] for day in days], pa.date32()),
        pa.array(times, pa.large_string()),
    )
    return pa.StructArray.from_arrays(columns, ["day", "time"])


def _is_a_day(days: dates.Days | None) -> bool:
    return days is not None and days[0] == days[1]
