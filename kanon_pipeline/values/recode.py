"""`recode`: coarsen or replace every value of a column, as it is read."""

import binascii
import math
from collections.abc import Callable, Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from kanon_pipeline.core.errors import InputError, counted, input_changed
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import require_columns
from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.rows.arrays import as_counted, is_text, plain, plain_type
from kanon_pipeline.rows.engine import Engine, Scan
from kanon_pipeline.rows.fingerprint import Hasher, lookup
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Batch, Columns, Source, View
from kanon_pipeline.values import ids
from kanon_pipeline.values.labels import Labeller

Change = Callable[[pa.Array], pa.Array]


def recoded(source: Source, terms: Terms, secret: Secret, engine: Engine) -> Source:
    require_columns(terms.demanded("any").get("recode", []), source.names, "recode")
    words = {name: word for name, word in terms.recode.items() if name not in terms.drop}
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
        self._engine = engine
        self._words, self._secret, self._changes = words, secret, dict[str, Change]()
        for name, word in words.items():
            if not word.pseudonym and not (word.shift and _is_dated(source.type_of(name))):
                self._changes[name] = _looked_up(source, name, word, terms, engine)

    def type_of(self, name: str) -> pa.DataType:
        if name not in self._words:
            return self.inner.type_of(name)
        kind = plain_type(self.inner.type_of(name))
        return kind if self._words[name].shift and _is_dated(kind) else pa.string()

    def remarks(self, released: Sequence[str]) -> list[str]:
        shifted = [name for name, word in self._words.items() if word.shift and name in released]
        return self.inner.remarks(released) + [
            f"Column {name!r} has one date for everybody, so it shows each person's `shift`, and "
            "that undoes it in every other column. Drop it, or keep it unshifted."
            for name in shifted
            if self._has_one_day(name)
        ]

    def _has_one_day(self, name: str) -> bool:
        def step(batch: Batch) -> set[object]:
            dates = plain(self._changes.get(name, plain)(batch.columns[name]))
            return set(
                dates.cast(pa.date32()).cast(pa.int32()).drop_null().unique()[:2].to_pylist()
            )

        def merge(parts: list[set[object]]) -> set[object]:
            return set(list(set().union(*parts))[:2])

        scan = Scan("Recoding", self.inner, [name], step)
        return len(self._engine.fold(scan, merge, set[object]())) == 1

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        people = [word.per for name, word in self._words.items() if name in names and word.per]
        for batch in self.inner.batches(chunk, list(dict.fromkeys([*names, *people]))):
            yield {name: self._column(batch, name) for name in names}

    def _column(self, batch: Batch, name: str) -> pa.Array:
        array, word = batch.columns[name], self._words.get(name)
        if word is None:
            return array
        if word.pseudonym:
            return pseudonyms(_as_id(plain(array)), self._secret)
        array = self._changes.get(name, plain)(array)
        if word.shift and word.per:
            array = _shifted(
                plain(array), _as_id(plain(batch.columns[word.per])), word.shift, self._secret
            )
            return array.cast(pa.large_string()) if name in self._changes else array
        return array


def _is_dated(kind: pa.DataType) -> bool:
    return types.is_date(plain_type(kind)) or types.is_timestamp(plain_type(kind))


def _looked_up(source: Source, name: str, word: Recoding, terms: Terms, engine: Engine) -> Change:
    hasher, rough = Hasher.fresh(), _roughly(plain_type(source.type_of(name)), word)

    def step(batch: Batch) -> Groups:
        return Groups.of_batch(
            batch._replace(columns={name: rough(batch.columns[name])}), [name], hasher
        )

    nothing = step(Batch({name: pa.nulls(0, plain_type(source.type_of(name)))}, 0, 0))
    groups = engine.fold(Scan("Recoding", source, [name], step), Groups.merged, nothing)
    labeller = Labeller(name, groups.values[name], terms, groups.sizes)
    if word.shift:
        labels = _as_dates(labeller, groups.sizes)
    else:
        labels = pa.array(labeller.from_word(word, "recode"), pa.large_string()).dictionary_encode()
    index = lookup(groups.keys)

    def change(array: pa.Array) -> pa.Array:
        at = index.get_indexer(hasher.cells(rough(array), name))
        if at.min() < 0:
            raise input_changed()
        return labels.take(at)

    return change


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
            if not types.is_integer(kind):  # a fraction stays one, since the labels tell of it
                low = np.where(np.isfinite(numbers), low + (numbers % 1 > 0) / 2, numbers)
        return pa.array(low, mask=np.asarray(array.is_null()))

    return rough


def _as_dates(labeller: Labeller, rows: Array) -> pa.Array:
    placed = iter(labeller.column.days)
    days = [None if text is None else next(placed) for text in labeller.texts]
    lacking = [
        v
        for v, (text, found) in enumerate(zip(labeller.texts, days, strict=True))
        if text is not None and (found is None or found[0] != found[1])
    ]
    if lacking:
        raise InputError(
            f"Column {labeller.name!r} has {counted(rows[lacking].sum(), 'row')} that `shift` "
            "cannot read as a day. Declare them in `missing`, or give `date_format`."
        )
    return pa.array([found and found[0] for found in days], pa.date32())


def _as_id(values: pa.Array) -> pa.Array:
    """A number is one id in any type, and NaN is nobody's."""
    values = as_counted(values) if is_text(values.type) else values
    is_written_out = types.is_floating(values.type) or types.is_decimal(values.type)
    return ids.as_text(values) if is_written_out else values


def _keyed(values: pa.Array, purpose: str, secret: Secret) -> Array:
    """A word for each value, whatever its column. A whole number gets the same one as text."""
    if types.is_integer(values.type):
        return secret.words(purpose, np.asarray(values.fill_null(0).cast(pa.int64(), safe=False)))
    first, second = (Hasher(secret.word(f"{purpose} {i}")).cells(values, "") for i in (1, 2))
    if is_text(values.type):
        is_whole = pc.match_substring_regex(values, r"^(0|-?[1-9][0-9]{0,17})$").fill_null(False)
        whole = np.asarray(is_whole)
        first[whole], second[whole] = np.asarray(values.filter(is_whole).cast(pa.int64())), 0
    return secret.words(purpose, first, second)


def pseudonyms(values: pa.Array, secret: Secret) -> pa.Array:
    digits = pa.py_buffer(
        binascii.hexlify(_keyed(values, "pseudonym", secret).astype("<u8").tobytes())
    )
    ends = pa.py_buffer(np.arange(len(values) + 1, dtype=np.int64) * 16)
    names = pa.LargeStringArray.from_buffers(len(values), ends, digits)
    return pc.if_else(values.is_null(), None, names) if values.null_count else names


def _shifted(dates: pa.Array, people: pa.Array, most: int, secret: Secret) -> pa.Array:
    """A date of nobody's becomes null: all of those would share one shift."""
    days = (_keyed(people, "shift", secret) % np.uint64(2 * most + 1)).astype(np.int64) - most
    days = pa.array(days, mask=np.asarray(people.is_null()))
    if types.is_timestamp(dates.type):
        return pc.add_checked(dates, pc.multiply(days, 86_400).cast(pa.duration("s"))).cast(
            dates.type
        )
    moved = pc.add(dates.cast(pa.date32()).cast(pa.int32()), days).cast(pa.int32())
    return moved.cast(pa.date32()).cast(dates.type)
