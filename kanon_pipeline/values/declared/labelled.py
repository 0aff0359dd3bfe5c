"""A labelled column of SPSS or Stata is read as its labels, unless the policy needs its codes."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.values import Recoding
from kanon_pipeline.rows.arrays import plain
from kanon_pipeline.rows.source import Codebook, Columns, Source, View
from kanon_pipeline.sources.typed_cells import as_text, typed
from kanon_pipeline.values.text import numbers

_CODE = re.compile(r"\S{0,6}\d\S{0,8}( \d\w\w)?")  # as 02139, E11.9 and SW1A 1AA are


def with_numbers(source: Source, terms: Terms, format_version: int) -> Source:
    books = {name: book for name in source.names if (book := source.codebook(name)) and book.shown}
    wanted = {
        name: book
        for name, book in books.items()
        if _needs_numbers(name, book, terms) or (format_version > 3 and _is_cut(name, book, terms))
    }
    return _Coded(source, wanted) if wanted else source


def _first_words(name: str, terms: Terms) -> list[Recoding]:
    """The recodings that are applied to a column's own values, and not to a coarser level."""
    if name in terms.recode:
        return [terms.recode[name]]
    return [Recoding.of(level) for level in terms.bins.get(name, [])]


def _needs_numbers(name: str, book: Codebook, terms: Terms) -> bool:
    """Labels that are bands, as `20-29` is, serve `recode` and `bins` better than their codes."""
    if any(isinstance(code, str) for code in book.shown):
        return False
    has_bands = any(
        w.width or w.edges or w.only_caps or w.gives_numbers for w in _first_words(name, terms)
    )
    return terms.kind(name).is_measure or (
        has_bands and not all(map(numbers.span, book.shown.values()))
    )


def _is_cut(name: str, book: Codebook, terms: Terms) -> bool:
    """It is a code that `prefix` and `before` shorten. That may be the label, as in a postcode."""
    is_cut = any(word.prefix or word.before for word in _first_words(name, terms))
    labels = [book.labels[code] for code in book.shown if code in book.labels]
    return is_cut and not all(map(_CODE.fullmatch, labels))


class _Coded(View):
    def __init__(self, source: Source, books: dict[str, Codebook]) -> None:
        super().__init__(source)
        self._texts = {
            n: pa.array(book.shown.values(), pa.large_string()) for n, book in books.items()
        }
        self._codes = {name: typed(list(book.shown)) for name, book in books.items()}

    def type_of(self, name: str) -> pa.DataType:
        return self._codes[name].type if name in self._codes else self.inner.type_of(name)

    def codebook(self, name: str) -> Codebook | None:
        if (book := self.inner.codebook(name)) is None or name not in self._codes:
            return book
        return replace(
            book, shown={code: as_text(code) or "" for code in [*book.shown, *book.labels]}
        )

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        for batch in self.inner.batches(chunk, names):
            yield batch.columns | {
                name: codes.take(pc.index_in(plain(batch.columns[name]), self._texts[name]))
                for name, codes in self._codes.items()
                if name in names
            }
