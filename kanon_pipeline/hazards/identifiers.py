"""Kept columns that say who someone is, or where they live. Every row is read."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, counted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.hazards.inspected import Inspected
from kanon_pipeline.hazards.kinds import Determines, Hazard, Identifier, Place
from kanon_pipeline.policy.column_kinds import RANGE
from kanon_pipeline.policy.linked import qualified
from kanon_pipeline.recognition import contacts, entity, words
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.recognition.recognise import looks_like_identifier
from kanon_pipeline.recognition.suitability import is_an_amount
from kanon_pipeline.rows.arrays import is_text, leaf_arrays, null_where, plain
from kanon_pipeline.rows.engine import Scan
from kanon_pipeline.rows.source import Batch
from kanon_pipeline.values.text import ids

_DROP = "Drop it, or take those out of the source."
# A copy is found in at least so many rows, and so many times as often as chance would have it.
_FEWEST_COPIES, _OVER_CHANCE = 3, 5
_FEW = 1_000  # cells, that show what a column is like
_OF_A_STREET = 3  # decimals of a degree


def in_cells(table: Inspected) -> Iterator[Hazard]:
    """Contact details in a kept column, and exact places there or in a range."""
    unchanged = _unchanged(table)
    in_ranges = [name for name in table.released if table.terms.kind(name) is RANGE]
    titles = {name: sample.titles for name, sample in table.samples.items()}
    decimals = {name: r.round for name, r in table.terms.recode.items() if r.round is not None}
    coordinates = [
        name
        for name in dict.fromkeys(unchanged + in_ranges + [n for n in table.kept if n in decimals])
        if contacts.is_a_coordinate(titles.get(name, [])) and decimals.get(name, 9) > _OF_A_STREET
    ]
    searched = [n for n in unchanged if contacts.may_be_in(table.raw.type_of(n), titles.get(n, []))]

    def step(batch: Batch) -> Counter[tuple[str, str]]:
        found = Counter[tuple[str, str]]()
        for name in searched:
            for cells in leaf_arrays(batch.columns[name]):
                for what, rows in contacts.count(cells, titles.get(name, [])).items():
                    found[name, what] += rows
        for name in coordinates:
            found[name, contacts.COORDINATE] += contacts.exact_coordinates(batch.columns[name])
        return +found  # without the zeros

    if not (names := list(dict.fromkeys(searched + coordinates))):
        return
    scan = Scan("Inspecting", table.raw, names, step)
    for (name, what), rows in sorted(table.engine.fold(scan, _summed, _summed([])).items()):
        if name in in_ranges:
            yield Place(
                f"{name!r} is a coordinate, finer than 100 m in {counted(rows, 'row')}. The ends "
                "of its ranges would be people's homes. Round it to two decimals in the source, or "
                "give it `bins` or `means` in place of `ranges`.",
                name,
            )
        else:
            cells = counted(rows, "cell")
            yield Identifier(f"The kept column {name!r} has {what} in {cells}. {_DROP}", name)


def kept_by_default(
    table: Inspected, distinct: Mapping[str, float], filled: Mapping[str, int]
) -> Iterator[Hazard]:
    """Those that only `others: keep` lets out, where nobody may have looked at them."""
    policy, samples = table.policy, table.samples
    for name in _unchanged(table):
        if name in (*policy.keep, *policy.sensitive):
            continue
        sample, cause = samples.get(name), ""
        if looks_like_identifier(distinct[name], filled[name]):
            cause = "" if sample and is_an_amount(sample) else "differs in nearly every row"
        if sample and entity.names_a_person(sample, list(samples.values())):
            cause = "seems to name a person"
        if cause:
            yield Identifier(
                f"`others: keep` would release {name!r}, which {cause}, in "
                f"{counted(filled[name], 'row')}. Put it in `drop`.",
                name,
            )


def copies(table: Inspected) -> Iterator[Hazard]:
    """Kept cells that repeat what is dropped or replaced in their row, or in a row above it."""
    kept, own = [name for name in _unchanged(table) if name in table.samples], _private(table)
    if not (table.above or table.terms.recode):  # only identifiers are sought
        kept = [name for name in kept if not _is_a_date_or_fraction(table.samples[name].cells)]
    joined = {
        (other, name): (other.raw.whole_column(name), rows_above)
        for other, rows_above in (table.above if kept else ())
        for name in _private(other)
    }
    columns = [*((table, name) for name in own), *joined]
    joined_cells = list(joined.values())

    def step(batch: Batch) -> Counter[tuple[str, int, str]]:
        private = [batch.columns[name] for name in own]
        private += [cells.take(rows_above(batch)) for cells, rows_above in joined_cells]
        texts, found = [_as_text(cells) for cells in private], Counter[tuple[str, int, str]]()
        for name in kept:
            searched = _Searched(batch.columns[name])
            for number, text in enumerate(texts):
                own_rows, by_chance = searched.rows_with(text)
                found[name, number, "own"] += own_rows
                found[name, number, "by chance"] += by_chance
        return found

    found = Counter[tuple[str, int, str]]()
    if kept and columns:
        with suppress(InputError):  # a dropped column never fails a run
            found = table.engine.fold(
                Scan("Inspecting", table.raw, kept + own, step), _summed, found
            )
    for name in kept:
        for number, (owner, original) in enumerate(columns):
            rows = found[name, number, "own"]
            if rows >= _FEWEST_COPIES + _OVER_CHANCE * found[name, number, "by chance"]:
                is_a_qi = original in (owner.terms.qi or [])
                yield (Determines if is_a_qi else Identifier)(
                    f"The kept column {name!r} repeats {qualified(owner.name, original)!r}, as the "
                    f"source has it, in {counted(rows, 'row')}. {_DROP}",
                    name,
                )
                break


class _Words(NamedTuple):
    texts: pa.Array  # all different
    rows: Array  # that have each

    @classmethod
    def of(cls, cells: pa.Array, rows: Array | None = None) -> "_Words":
        coded = cells if pa.types.is_dictionary(cells.type) else plain(cells).dictionary_encode()
        code = np.asarray(coded.indices.cast(pa.int64()).fill_null(-1)) + 1
        return cls(plain(coded.dictionary), np.bincount(code, rows, len(coded.dictionary) + 1)[1:])

    def split(self, lists: pa.Array) -> "_Words":
        return self.of(lists.flatten(), self.rows[np.asarray(pc.list_parent_indices(lists))])


class _Searched:
    """Kept cells, in which a value is sought as the whole cell or as some of its words."""

    def __init__(self, cells: pa.Array) -> None:
        self._cells, words = cells, _Words.of(cells)
        self._has_words = is_text(words.texts.type) and _has_several_words(words.texts)
        if self._has_words:  # first at spaces, which is quick and leaves far fewer different ones
            words = words.split(pc.ascii_split_whitespace(words.texts))
            words = words.split(_words(words.texts))
        self._words = _Words.of(_as_text(words.texts), words.rows)

    def rows_with(self, private: pa.Array) -> tuple[int, Any]:
        """The rows that have their own private value, and how many would if they were shuffled."""
        sought = private
        if self._has_words and _has_several_words(private[:_FEW]):
            sought = pc.list_element(_words(private), 0)
        word = pc.index_in(sought, self._words.texts, skip_nulls=True)
        if word.null_count == len(word):
            return 0, 0
        is_somewhere = word.is_valid()
        cells, private = _as_text(self._cells.filter(is_somewhere)), private.filter(is_somewhere)
        if self._has_words:
            values, texts = _spaced(private).to_pylist(), _spaced(cells).to_pylist()
            own = sum(f" {v} " in f" {text or ''} " for v, text in zip(values, texts, strict=True))
        else:
            own = pc.equal(cells, private).true_count
        return own, self._words.rows[np.asarray(word.drop_null())].sum() / len(self._cells)


def _is_a_date_or_fraction(cells: pa.Array) -> bool:
    if pa.types.is_floating(cells.type):
        floats = cells.cast(pa.float64())
        return pc.not_equal(floats, pc.floor(floats)).true_count > len(cells) / 2
    return bool(pa.types.is_temporal(cells.type))


def _has_several_words(texts: pa.Array) -> bool:
    return bool(pc.match_substring_regex(texts, r"[\s,;:=#/(]").true_count)


def _spaced(texts: pa.Array) -> pa.Array:
    """With one space between words, and no punctuation."""
    spaced = pc.replace_substring_regex(texts, r"\.?[\s,;:=#/()\"]+|\.$", " ")
    return pc.utf8_trim_whitespace(spaced)


def _words(texts: pa.Array) -> pa.Array:
    """Each text has at least one, which may be empty."""
    return pc.split_pattern(_spaced(texts), " ")


def _as_text(cells: pa.Array) -> pa.Array:
    """Null where there is none, as for an empty text or for bytes."""
    with suppress(pa.ArrowException):
        texts = pc.utf8_lower(pc.utf8_trim_whitespace(ids.as_text(cells)))
        return null_where(pc.equal(texts, ""), texts)
    return pa.nulls(len(cells), pa.large_string())


def _unchanged(table: Inspected) -> list[str]:
    return [name for name in table.kept if name not in table.terms.recode]


def _private(table: Inspected) -> list[str]:
    """Columns whose raw values must not get out: keys, identifiers, and what `recode` replaces."""
    terms, samples = table.terms, table.samples
    dropped = [name for name in terms.drop if name in samples and _identifies(samples[name])]
    recoded = [name for name in terms.recode if name in table.released]
    named = [*table.keys, *table.policy.row_key, *filter(None, [terms.entity]), *recoded]
    unchanged = _unchanged(table)
    return [name for name in dict.fromkeys(named + dropped) if name not in unchanged]


def _identifies(sample: Sample) -> bool:
    rows = int(sample.is_filled.sum())
    is_named = not sample.words.isdisjoint(words.KINDS["identifier"] | words.KEYS | words.PEOPLE)
    if is_named and sample.words.isdisjoint(words.CATEGORIES) and sample.different > rows / 20:
        return True
    return looks_like_identifier(sample.different, rows) and not is_an_amount(sample)


def _summed(pieces: list[Counter[Any]]) -> Counter[Any]:
    return sum(pieces, Counter())
