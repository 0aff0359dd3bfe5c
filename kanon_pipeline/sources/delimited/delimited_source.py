"""CSV and TSV as people save them. Every column is text, and nothing ambiguous is guessed."""

import csv
import io
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice, tee
from statistics import median
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError, counted, input_changed
from kanon_pipeline.core.text import unicode_encoding
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.engine import LocalEngine, joined, serialised
from kanon_pipeline.rows.fingerprint import MAX_CELL_BYTES
from kanon_pipeline.rows.source import BATCH_BYTES, Columns, Source
from kanon_pipeline.sources.delimited import arrow_parser
from kanon_pipeline.sources.delimited.compressed import unpacked
from kanon_pipeline.sources.header import PANDAS_INDEX, Record, read_header
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.mirror import Piece, Scratch

DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
_PROBE = 2_000  # cells that tell whether a column repeats its values
_SAMPLE = 200

csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_BYTES))


def records(lines: Iterable[str], delimiter: str, name: str, skipped: int = 0) -> Iterator[Record]:
    """The rows that are not empty. If the first has a space after each delimiter, all may."""
    ahead, lines = tee(lines)
    first = next(filter(str.strip, ahead), "")
    del ahead  # or it would keep every line
    spaced = _is_spaced(first, delimiter)
    reader = csv.reader(lines, delimiter=delimiter, strict=True, skipinitialspace=spaced)
    line = skipped + 1
    try:
        for cells in reader:
            if "".join(cells).strip(" \t\x1a"):
                yield line, cells
            line = skipped + reader.line_num + 1
    except csv.Error:
        raise InputError(
            f"{name}, line {line}: a quotation mark is not closed where its cell ends, or the "
            f"cell is over {MAX_CELL_BYTES >> 20} MiB. Mend the line, or check the delimiter."
        ) from None


def likely_delimiters(read: Callable[[str], Iterable[Record]]) -> dict[str, list[int]]:
    """Those that split the most lines, each with the lines' widths. `read` tries one on a text."""
    widths, split = {}, Counter[str]()
    for delimiter in DELIMITERS:
        with suppress(InputError):
            rows = [cells for _, cells in read(delimiter)]
            widths[delimiter] = list(map(len, rows))
            for cells in rows:  # a cut within quotes leaves a cell with a stray mark
                split[delimiter] += len(cells) > 1 and not any(c.count('"') % 2 for c in cells)
    return {one: widths[one] for one in widths if split[one] == max(split.values(), default=0)}


def _is_spaced(line: str, delimiter: str) -> bool:
    return 0 < line.count(delimiter) == line.count(f"{delimiter} ")


def _loaded(piece: Piece) -> pa.Array:
    column = joined([piece.scratch.read(piece.start, piece.size)]).column(0)
    return column.chunk(0) if column.num_chunks else pa.nulls(0, pa.large_string())


class DelimitedSource(Source):
    """It is parsed once, into a scratch file that every pass then reads."""

    names_may_be_data = True

    def __init__(
        self, location: Location, kind: str, policy: Policy, scratch: Scratch | None = None
    ) -> None:
        self._location, self._skip, self.stamp = location, policy.skip_rows, repr(location.files())
        self.title, self.files, self._scratch = location.name, [location], scratch or Scratch()
        self._text: Location | Piece = location
        self._name = location.name
        if kind != "text":
            self._text, self._name = unpacked(location, kind, self._scratch)
        with self._text.open() as stream:
            found = unicode_encoding(stream)
        marked = found in ("utf-8-sig", "utf-16", "utf-32")
        self._encoding = found if marked else policy.encoding or found
        with self._lines() as lines:
            declared = re.fullmatch(r'"?sep=(.)"?\s*', lines.readline(100))  # Excel's hint
        self._skip += bool(declared)
        self._delimiter = policy.delimiter or (declared[1] if declared else self._find_delimiter())
        self.usual_decimal_mark = "," if self._delimiter == ";" else None
        self._first_rows = self._sample(self._delimiter)
        self.names, self._header_rows = read_header(self._first_rows, policy, location)
        self.index = [name for name in self.names[:1] if name == PANDAS_INDEX]
        self._batches: list[list[Piece]] | None = None

    def type_of(self, name: str) -> pa.DataType:
        return pa.string()

    def changed(self) -> bool:
        return repr(self._location.files()) != self.stamp

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        if self._batches is None:
            try:
                self._batches = self._parse_quickly()
            except arrow_parser.Irregular:
                self._batches = [self._stored(columns) for columns in self._parse_by_line()]
        for pieces in self._batches:
            yield {name: _loaded(pieces[self.names.index(name)]) for name in names}

    def _parse_quickly(self) -> list[list[Piece]]:
        with self._lines() as lines:
            if not self._first_rows or _is_spaced(next(filter(str.strip, lines)), self._delimiter):
                raise arrow_parser.Irregular
        cells, width = len(self._first_rows[0][1]), len(self.names)
        if cells < width:
            raise arrow_parser.Irregular

        def parsed(block: bytes) -> list[Piece]:
            return self._stored(arrow_parser.parse(block, self._delimiter, cells, width))

        with self._lines() as lines:
            list(islice(records(iter(lines.readline, ""), self._delimiter, ""), self._header_rows))
            return list(LocalEngine().each(parsed, arrow_parser.blocks(lines)))

    def _parse_by_line(self) -> Iterator[list[pa.Array]]:
        def columns() -> list[pa.Array]:
            return [
                pa.array([row[j] or None for row in rows], pa.large_string()) for j in range(width)
            ]

        width, size, rows = len(self.names), 0, list[list[str]]()
        with self._lines() as lines:
            found = records(lines, self._delimiter, str(self._location), self._skip)
            for line, cells in islice(found, self._header_rows, None):
                if len(cells) < width or any(cells[width:]):
                    raise input_changed() if self.changed() else self._ragged(line, cells)
                rows.append(cells)
                size += sum(map(len, cells)) + 60 * width
                if size > BATCH_BYTES:
                    yield columns()
                    rows, size = [], 0
        yield columns()

    def _stored(self, columns: list[pa.Array]) -> list[Piece]:
        pieces = []
        for text in columns:
            repeats = 2 * len(text[:_PROBE].unique()) <= len(text[:_PROBE])
            coded = text.dictionary_encode() if repeats else text
            # A line break within a cell follows the file's line endings.
            if pc.any(pc.match_substring(coded.dictionary if repeats else text, "\r")).as_py():
                coded = pc.replace_substring_regex(text, "\r\n?", "\n")
            pieces.append(self._scratch.add(io.BytesIO(serialised(pa.table({"": coded})))))
        return pieces

    @contextmanager
    def _lines(self) -> Iterator[IO[str]]:
        try:
            with io.TextIOWrapper(self._text.open(), self._encoding, newline="") as lines:
                for _ in islice(iter(lines.readline, ""), self._skip):
                    pass
                yield lines
        except UnicodeError:
            raise InputError(
                f"{self._location} is not valid {self._encoding}, and a code page cannot be told "
                "from its bytes. Name its encoding with --encoding, such as cp1252 for Windows "
                "in Western Europe and the Americas."
            ) from None

    def _sample(self, delimiter: str) -> list[Record]:
        with self._lines() as lines:
            return list(islice(records(lines, delimiter, str(self._location), self._skip), _SAMPLE))

    def _find_delimiter(self) -> str:
        """Of the likely ones, that which splits the header and the rows most alike."""
        usual = "\t" if self._name.lower().endswith((".tsv", ".tab")) else ","
        alike = {
            delimiter: Counter(widths).most_common(1)[0][1] / len(widths)
            for delimiter, widths in likely_delimiters(self._sample).items()
            if widths and (widths[0] > 1 or median(widths) > 1)
        }
        even = [delimiter for delimiter in alike if alike[delimiter] == 1]
        settled_by_name = usual == "\t" and usual in even
        if len(even) > 1 and not settled_by_name:
            kinds = " and ".join(DELIMITERS[delimiter] for delimiter in even)
            raise InputError(
                f"{kinds.capitalize()} both split {self._location} into even columns. "
                "Name the one that is meant with --delimiter."
            )
        return usual if usual in even else max(alike, key=alike.__getitem__, default=usual)

    def _ragged(self, line: int, cells: list[str]) -> InputError:
        return InputError(
            f"{self._location}, line {line}: {counted(len(cells), 'cell')}, where "
            f"{'the header' if self._header_rows else '`columns`'} has "
            f"{len(self.names)}. Mend or remove the line, or set --delimiter or --skip-rows."
        )
