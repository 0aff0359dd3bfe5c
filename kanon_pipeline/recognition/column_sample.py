"""Some rows of one column, in the forms that recognising it needs."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.recognition.words import words_of
from kanon_pipeline.rows.fingerprint import Hasher, distinct
from kanon_pipeline.rows.groups import take
from kanon_pipeline.rows.source import Codebook
from kanon_pipeline.values.text import ids

_MOST_TEXTS, _FEW_TEXTS = 20_000, 500
_SHORT_LABEL, _FEW_ANSWERS = 4, 12


@dataclass(frozen=True)
class Sample:
    name: str
    cells: pa.Array
    codebook: Codebook | None = None

    @cached_property
    def _distinct(self) -> tuple[Array, Array]:
        return distinct(Hasher.fresh().cells(self.cells, self.name))

    @property
    def code(self) -> Array:
        """By row: the number of its value."""
        return self._distinct[0]

    @cached_property
    def values(self) -> pa.Array:
        """The different ones, in the plain form. One may be null."""
        return take(self.cells, self._distinct[1])

    @cached_property
    def is_filled(self) -> Array:
        """By row."""
        return np.asarray(self.values.is_valid())[self.code]

    @property
    def different(self) -> int:
        return len(self.values) - self.values.null_count

    @property
    def repeats(self) -> int:
        """How many rows have the value of an earlier one."""
        return int(self.is_filled.sum()) - self.different

    @cached_property
    def rows_by_text(self) -> dict[str, int]:
        """Empty for a type that has no text, such as a list."""
        values = self.values[:_MOST_TEXTS]
        try:
            if values.type == pa.binary(16):
                texts = [None if value is None else value.hex() for value in values.to_pylist()]
            else:
                texts = ids.as_text(values).to_pylist()
                is_nan = np.asarray(values.is_valid()) & np.array(
                    [text is None for text in texts], bool
                )
                texts = ["NaN" if nan else text for nan, text in zip(is_nan, texts, strict=True)]
        except pa.ArrowException:
            return {}
        found: dict[str, int] = {}
        for text, rows in zip(texts, np.bincount(self.code).tolist(), strict=False):
            if text is not None:
                found[text.strip()] = found.get(text.strip(), 0) + rows
        return found

    @property
    def texts(self) -> list[str]:
        return list(self.rows_by_text)

    @cached_property
    def some_texts(self) -> list[str]:
        """Enough to tell their form, and far quicker."""
        return Sample(self.name, self.values[:_FEW_TEXTS]).texts

    @property
    def titles(self) -> list[tuple[str, ...]]:
        """The words of its name, and of its label unless that is a question with a few answers."""
        label = words_of(self.codebook.title or "") if self.codebook else ()
        is_question = len(label) > _SHORT_LABEL and self.different <= _FEW_ANSWERS
        return [words_of(self.name), *[label] * (bool(label) and not is_question)]

    @property
    def words(self) -> set[str]:
        return {word for title in self.titles for word in title}
