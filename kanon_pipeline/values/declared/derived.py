"""The two words of `recode` that give numbers: `since` and `round`."""

from collections.abc import Iterator, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import types

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows.arrays import null_where
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.source import Codebook, Columns, Source, View
from kanon_pipeline.values.declared.as_numbers import Measures, is_number
from kanon_pipeline.values.declared.keyed import day_numbers


def with_derived(source: Source, terms: Terms, engine: Engine) -> Source:
    is_wanted = any(r.gives_numbers and name not in terms.drop for name, r in terms.recode.items())
    return _Derived(source, terms, engine) if is_wanted else source


class _Derived(View):
    """Both go by the source's own values, before any other recoding."""

    def __init__(self, source: Source, terms: Terms, engine: Engine) -> None:
        super().__init__(source)
        ours = {name: r for name, r in terms.recode.items() if name not in terms.drop}
        self._since = {name: r.since for name, r in ours.items() if r.since is not None}
        self._decimals = {name: r.round for name, r in ours.items() if r.round is not None}
        dates = [*self._since, *self._since.values()]
        names = list(dict.fromkeys([*dates, *self._decimals]))
        as_read = terms.model_copy(update={"means": [], "recode": {}})
        self._typed = Measures(source, names, as_read, engine, "`since` or `round`")
        for name in (name for name in dates if not self._is_a_date(name)):
            raise InputError(
                f"`since` is for dates, and {name!r} has none. Give its `date_format`."
            )
        for name in (name for name in self._decimals if not is_number(self._typed.type_of(name))):
            raise InputError(f"`round` is for numbers, and {name!r} has dates. Give it a `period`.")

    def type_of(self, name: str) -> pa.DataType:
        if name in self._decimals and self._decimals[name] > 0:
            return pa.float64()
        return pa.int64() if self._is_ours(name) else self.inner.type_of(name)

    def codebook(self, name: str) -> Codebook | None:
        return None if self._is_ours(name) else self.inner.codebook(name)

    def _is_ours(self, name: str) -> bool:
        return name in self._since or name in self._decimals

    def _is_a_date(self, name: str) -> bool:
        return types.is_date(kind := self._typed.type_of(name)) or types.is_timestamp(kind)

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        starts = [self._since[name] for name in names if name in self._since]
        for batch in self.inner.batches(chunk, list(dict.fromkeys([*names, *starts]))):
            columns = {name: batch.columns[name] for name in names}
            for name in filter(self._is_ours, names):
                values = self._typed.measured(batch.columns[name], name)
                if (start := self._since.get(name)) is None:
                    columns[name] = self._rounded(values, name)
                else:
                    columns[name] = _days(self._typed.measured(batch.columns[start], start), values)
            yield columns

    def _rounded(self, values: pa.Array, name: str) -> pa.Array:
        decimals, kind = self._decimals[name], self.type_of(name)
        exact = types.is_integer(values.type) and decimals <= 0
        try:
            values = values.cast(pa.int64()) if exact else values.cast(pa.float64(), safe=False)
            values = values if exact else null_where(pc.is_nan(values), values)
            rounded = pc.round(values, decimals, round_mode="half_towards_infinity")
            return pc.add(rounded, pa.scalar(0, rounded.type)).cast(kind)  # -0.0 + 0.0 is 0.0
        except pa.ArrowInvalid:  # its message quotes the value
            raise InputError(
                f"{name!r} has a number that is too large for `round`. Declare it in `missing`."
            ) from None


def _days(first: pa.Array, last: pa.Array) -> pa.Array:
    """By the calendar, so a night in hospital is one day."""
    is_null = np.asarray(pc.or_(first.is_null(), last.is_null()))
    return pa.array(day_numbers(last) - day_numbers(first), mask=is_null)
