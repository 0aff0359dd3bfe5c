"""The labels of a column's values, under a word of `recode`, under `bins` or under a hierarchy."""

from dataclasses import dataclass
from typing import Any

import pyarrow as pa
from pyarrow import types

from kanon_pipeline.core.errors import InputError, counted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.rows.arrays import is_bytes
from kanon_pipeline.values.labels import bins
from kanon_pipeline.values.labels.hierarchy_file import Tree, read_hierarchy
from kanon_pipeline.values.text import dates
from kanon_pipeline.values.text.column import TextColumn
from kanon_pipeline.values.text.equality import same_text, same_value

Labels = list[str | None]  # by value; None where it has none
_NULL_KEYS = ("", "NULL", "null", "None")


def format_of(name: str, terms: Terms) -> dates.Format | None:
    """None for a date that `since` has turned into a number of days."""
    pattern, recoding = terms.date_format.get(name), terms.recode.get(name)
    return (
        None
        if pattern is None or (recoding and recoding.since)
        else dates.Format(pattern, terms.first_year.get(name))
    )


@dataclass
class Labeller:
    """For the different, plain values of one column. A value with no place is refused.

    Without `rows`, which has each value's count for the refusal, such a value gets no label.
    """

    name: str
    values: pa.Array
    terms: Terms
    rows: Array | None = None
    literal: bool = False  # as releases of format 1 were made
    is_recoded: bool = False  # so that any decimal mark is a point

    def __post_init__(self) -> None:
        try:
            self.text: pa.Array = self.values.cast(pa.large_string())
        except pa.ArrowException:
            raise InputError(
                f"Column {self.name!r} is {self.values.type}, which has no bins, hierarchy or "
                "recoding. Remove them."
            ) from None
        self.texts: Labels = self.text.to_pylist()
        kind = self.values.type
        is_as_stored = is_bytes(kind) and not self.is_recoded
        is_written = is_bytes(kind) or types.is_integer(kind)
        self.column = TextColumn(
            self.name,
            [text for text in self.texts if text is not None],
            is_number=types.is_integer(kind) or types.is_floating(kind),
            date_format=format_of(self.name, self.terms) if is_written else None,
            decimal_mark=self.terms.decimal_mark.get(self.name) if is_as_stored else None,
            keeps_zeros=not self.literal,
        )

    def levels(self) -> list[Labels]:
        """The labels at each level of the column's `bins` or hierarchy, from fine to coarse."""
        if self.name in self.terms.hierarchies:
            return self.from_tree(self.terms.hierarchies[self.name])
        recodings = [Recoding.of(level) for level in self.terms.bins[self.name]]
        whole = all(recoding.width % 1 == 0 for recoding in recodings if recoding.width)
        levels = [self.from_recoding(recoding, "bins", whole) for recoding in recodings]
        for level in range(1, len(levels)):
            pairs = {pair for pair in zip(*levels[level - 1 : level + 1], strict=True) if pair[0]}
            if len(pairs) > len(dict(pairs)):
                raise InputError(
                    f"Level {level + 1} of the `bins` of {self.name!r} splits a label of level "
                    f"{level}. Put the finest first, and make each lie within one of the next."
                )
        return levels

    def from_recoding(self, recoding: Recoding, option: str, whole_steps: bool = True) -> Labels:
        if recoding.map is not None:
            levels = self.from_tree(recoding.map)
            if (recoding.level or 1) > len(levels):
                raise InputError(
                    f"The `map` of {self.name!r} has no level {recoding.level or 1}. Lower it."
                )
            return levels[(recoding.level or 1) - 1]
        placed = iter(bins.labels(self.column, recoding, whole_steps))
        labels = [None if text is None else next(placed) for text in self.texts]
        self.refuse(
            [v for v, text in enumerate(self.texts) if text is not None and labels[v] is None],
            f"that its `{option}` cannot place. If they stand for no value, declare them in "
            "`missing`. For dates in an unusual form, give `date_format`",
        )
        is_uncut = self.column.texts and labels == [text and text.strip() for text in self.texts]
        if recoding.before is not None and is_uncut and self.rows is not None:
            raise InputError(
                f"No value of {self.name!r} has {recoding.before!r}, so `before` would cut "
                "nothing. Correct it, or use `prefix`."
            )
        return labels

    def from_tree(self, given: Any) -> list[Labels]:
        keys = [None if text is None else self._key(text) for text in self.texts]
        tree = read_hierarchy(given, lambda text: self._key(text) in keys, self.literal)
        lines = self._lines(tree, set(keys))
        self.refuse(
            [v for v, key in enumerate(keys) if key is not None and key not in lines],
            f"that {tree.title} lacks. Add a line for each, or declare them in `missing`",
        )
        nothing = [None] * tree.depth
        return [[lines.get(key, nothing)[level] for key in keys] for level in range(tree.depth)]

    def _key(self, text: str) -> object:
        """Text matches as text, and any other type by value."""
        if self.literal:
            return text.strip()
        return same_text(text) if is_bytes(self.values.type) else same_value(text)

    def _lines(self, tree: Tree, keys: set[object]) -> dict[object, Labels]:
        lines: dict[object, Labels] = {}
        for written, labels in tree.labels.items():
            if lines.setdefault(self._key(written), labels) != labels:
                raise InputError(
                    f"In {tree.title}, one value of {self.name!r} has two lines, written in "
                    "different ways. Remove one."
                )
        for written in () if self.literal else _NULL_KEYS:
            if written in tree.labels and (not written or written not in keys):
                lines.setdefault(None, tree.labels[written])
        return lines

    def refuse(self, lacking: list[int], fault: str) -> None:
        if lacking and self.rows is not None:
            rows = counted(int(self.rows[lacking].sum()), "row")
            raise InputError(
                f"Column {self.name!r} has {counted(len(lacking), 'value')} ({rows}) {fault}."
            )
