"""CSV and TSV as people save them. Every column is text, and nothing ambiguous is guessed."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import islice, tee
from typing import IO

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.errors import InputError, counted, input_changed
from kanon_pipeline.rows.fingerprint import MAX_CELL_BYTES
from kanon_pipeline.rows.source import BATCH_BYTES, Columns, Source
from kanon_pipeline.sources import header
from kanon_pipeline.sources.location import Location
from kanon_pipeline.text import unicode_encoding

SUFFIXES = (".csv", ".tsv", ".tab", ".txt")
DELIMITERS = {",": "commas", ";": "semicolons", "\t": "tabs", "|": "bars"}
Record = tuple[int, list[str]]  # the line where it starts, and its cells
_CACHE_BYTES = 2**27  # a file up to this size is parsed once, not on every pass
_SAMPLE = 200
_ROWS_OVER_HEADER = 1.5  # the rows say more about the delimiter, since the header may be a title

csv.field_size_limit(max(csv.field_size_limit(), MAX_CELL_BYTES))


def records(lines: Iterable[str], delimiter: str, name: str, skipped: int = 0) -> Iterator[Record]:
    """The rows that are not empty. If the first has a space after each delimiter, all may."""
    ahead, lines = tee(lines)
    first = next(filter(str.strip, ahead), "")
    del ahead  # or it would keep every line
    spaced = 0 < first.count(delimiter) == first.count(f"{delimiter} ")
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


class DelimitedSource(Source):
    def __init__(
        self,
        location: Location,
        encoding: str | None,
        delimiter: str | None,
        skip: int,
        columns: list[str] | None = None,
    ) -> None:
        self._location, self._skip, self.stamp = location, skip, repr(location.files())
        self.title, self.files = location.name, [location]
        with location.open() as stream:
            found = unicode_encoding(stream)
        marked = found in ("utf-8-sig", "utf-16", "utf-32")
        self._encoding = found if marked else encoding or found
        with self._lines() as lines:
            declared = re.fullmatch(r'"?sep=(.)"?\s*', lines.readline(100))  # Excel's hint
        self._skip += bool(declared)
        self._delimiter = delimiter or (declared[1] if declared else self._find_delimiter())
        sample = self._sample(self._delimiter)
        self._header_rows = int(columns is None)
        self.names = columns or self._read_header(sample)
        if columns and sample and [cell.strip() for cell in sample[0][1]] == columns:
            self._header_rows = 1  # it has those very names as its header
        if not self.names[0]:  # as pandas writes its index
            self.names[0] = "__index_level_0__"
            self.index = self.names[:1]
        self._small = location.fs.size(location.path) <= _CACHE_BYTES
        self._cache: list[Columns] | None = None

    def type_of(self, name: str) -> pa.DataType:
        return pa.string()

    def changed(self) -> bool:
        return repr(self._location.files()) != self.stamp

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        if not self._small:
            return self._parse(names)
        if self._cache is None:
            self._cache = list(self._parse(self.names))
        return ({name: batch[name] for name in names} for batch in self._cache)

    def _parse(self, names: Sequence[str]) -> Iterator[Columns]:
        width, rows, size = len(self.names), [], 0
        with self._lines() as lines:
            found = records(lines, self._delimiter, str(self._location), self._skip)
            for line, cells in islice(found, self._header_rows, None):
                if len(cells) < width or any(cells[width:]):
                    raise input_changed() if self.changed() else self._ragged(line, cells)
                rows.append(cells)
                size += sum(map(len, cells)) + 60 * width
                if size > BATCH_BYTES:
                    yield self._columns(rows, names)
                    rows, size = [], 0
        yield self._columns(rows, names)

    def _columns(self, rows: list[list[str]], names: Sequence[str]) -> Columns:
        columns = {}
        for name in names:
            j = self.names.index(name)
            text = pa.array([row[j] or None for row in rows], pa.large_string())
            # A line break within a cell follows the file's line endings.
            if pc.any(pc.match_substring(text, "\r")).as_py():
                text = pc.replace_substring_regex(text, "\r\n?", "\n")
            columns[name] = text.dictionary_encode()
        return columns

    @contextmanager
    def _lines(self) -> Iterator[IO[str]]:
        try:
            with io.TextIOWrapper(self._location.open(), self._encoding, newline="") as lines:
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
        """The one that splits the header and the rows alike, or failing that, most lines."""
        even, score = [], {}
        for delimiter in DELIMITERS:
            with suppress(InputError):
                widths = [len(cells) for _, cells in self._sample(delimiter)] or [1]
                width, lines = Counter(widths).most_common(1)[0]
                if width > 1 and lines == len(widths):
                    even.append(delimiter)
                splits_header = widths[0] > 1
                share_split_alike = lines / len(widths) if width > 1 else 0
                score[delimiter] = splits_header + _ROWS_OVER_HEADER * share_split_alike
        usual = "\t" if self._location.name.lower().endswith((".tsv", ".tab")) else ","
        settled_by_name = usual == "\t" and usual in even
        if len(even) > 1 and not settled_by_name:
            kinds = " and ".join(DELIMITERS[delimiter] for delimiter in even)
            raise InputError(
                f"{kinds.capitalize()} both split {self._location} into even columns. "
                "Name the one that is meant with --delimiter."
            )
        if even:
            return usual if usual in even else even[0]
        return max(score, key=score.__getitem__) if any(score.values()) else usual

    def _read_header(self, sample: list[Record]) -> list[str]:
        if not sample:
            raise InputError(
                f"{self._location} has no header. Its first line must name the columns."
            )
        names = [name.strip() for name in sample[0][1]]
        if header.is_data(names, [cells for _, cells in sample[1:] if len(cells) == len(names)]):
            raise InputError(
                f"{self._location}: line {sample[0][0]} looks like data, and as a header it would "
                "be published. Give the names in `columns` (--columns a,b,c). If that line is the "
                "header, give its own names there."
            )
        while len(names) > 1 and not names[-1]:  # a delimiter at the end of every line
            names.pop()
        self._refuse_title(sample, len(names))
        return names

    def _refuse_title(self, sample: list[Record], width: int) -> None:
        """Skipping a line unasked could turn a row of personal data into column names."""
        filled = [sum(bool(cell.strip()) for cell in cells) for _, cells in sample]
        wider = [i for i, count in enumerate(filled[:20]) if count > width]
        if wider and (wider[0] == 1 or max(filled[: wider[0]]) <= 2):
            line = sample[filled.index(max(filled[:20]))][0]
            raise InputError(
                f"{self._location}: line {line} has more cells than line {sample[0][0]}, which may "
                f"be a title. If line {line} is the header, pass --skip-rows {line - 1}. "
                "Otherwise name every column in the header, or set --delimiter."
            )

    def _ragged(self, line: int, cells: list[str]) -> InputError:
        return InputError(
            f"{self._location}, line {line}: {counted(len(cells), 'cell')}, where "
            f"{'the header' if self._header_rows else '`columns`'} has "
            f"{len(self.names)}. Mend or remove the line, or set --delimiter or --skip-rows."
        )
