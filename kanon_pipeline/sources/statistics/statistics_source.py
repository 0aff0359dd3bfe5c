"""The files of SPSS, Stata and SAS. Value labels replace their codes."""

import re
from collections import Counter
from typing import Any

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError, needing
from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.source import Codebook
from kanon_pipeline.sources import kinds
from kanon_pipeline.sources.memory import LoadedSource
from kanon_pipeline.sources.statistics.times import as_times
from kanon_pipeline.sources.typed_cells import MAX_CELLS, as_text, typed
from kanon_pipeline.storage.location import Location

PRODUCTS = {"sav": "SPSS", "dta": "Stata", "sas7bdat": "SAS", "xport": "SAS"}
MAX_BYTES = 2**32
_IBM_ZERO = 16.0**-65  # what some converters make of a zero in a transport file
_CARD = 80  # bytes, of each header in a transport file; its rows are padded to whole cards
_HEADER = re.compile(rb"HEADER RECORD\*{7}(MEMB|OBS)")
_PADDED = re.compile(r"(?:N|Z|%0)(\d+)(?:\.0?f?)?")  # the formats that show leading zeros


def read_statistics(file: Location, kind: str, policy: Policy) -> LoadedSource:
    library = needing("pyreadstat", "stats", f"Reading a file of {PRODUCTS[kind]}")
    stamp, limit = repr(file.files()), f"{MAX_CELLS:,} cells or {MAX_BYTES >> 30} GiB"

    def read(**options: Any) -> Any:
        try:
            with file.open() as stream:
                reader = getattr(library, f"read_{kind}")
                return reader(
                    stream,
                    encoding=policy.encoding,
                    output_format="dict",
                    disable_datetime_conversion=True,
                    **options,
                )
        except (
            library.ReadstatError,
            library.PyreadstatError,
            UnicodeError,
            OverflowError,
        ) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise InputError(
                    f"The text in {file} is not in the encoding that it declares. Give --encoding."
                ) from None
            raise kinds.damaged(file, f"a file of {PRODUCTS[kind]}") from None

    about = read(metadataonly=True)[1]
    width = sum(size or 8 for size in about.variable_storage_width.values())
    most = min(MAX_CELLS // max(1, about.number_columns), MAX_BYTES // max(1, width))
    if (about.number_rows or 0) > most:
        raise kinds.too_large(file, limit)
    if kind == "xport":
        _require_one_whole_member(file, width)
    columns, about = read(row_limit=0 if about.number_rows is not None else most + 1)
    if about.number_rows > most:
        raise kinds.too_large(file, limit)
    arrays, codebooks = [], {}
    for name, title in zip(about.column_names, about.column_labels, strict=True):
        column, codebooks[name] = _column(columns.pop(name), name, title, kind, about)
        arrays.append(column)
    return LoadedSource(pa.table(arrays, about.column_names), file, stamp, {}, codebooks)


def _require_one_whole_member(file: Location, row_bytes: int) -> None:
    """A transport file has no count of rows: the library reads on to its end, whatever is there."""
    members, first_row, size, last = 0, 0, 0, b""
    with file.open() as stream:
        while block := stream.read(_CARD * 2**14):
            for header in _HEADER.finditer(block):
                if header.start() % _CARD == 0:
                    members += header[1] == b"MEMB"
                    first_row = size + header.start() + _CARD
            size, last = size + len(block), (last + block)[-_CARD:]
    if members > 1:
        raise InputError(f"{file} is a library of {members} data sets. Save the one to read alone.")
    padding = (size - first_row) % max(1, row_bytes)
    if size % _CARD or padding >= _CARD or last[_CARD - padding :].strip(b" \0"):
        raise InputError(f"{file} ends within a row, so it was cut short. Copy it again.")


def _column(
    stored: Any, name: str, title: str | None, kind: str, about: Any
) -> tuple[pa.Array, Codebook]:
    """The library has made the declared missing values NaN. Text has no null but the empty one."""
    values = stored.tolist() if hasattr(stored, "tolist") else stored
    cells = [None if cell == "" or cell != cell else cell for cell in values]
    if kind == "xport":
        cells = [0.0 if cell == _IBM_ZERO else cell for cell in cells]
    display = about.original_variable_types.get(name) or ""
    column = _unlabelled(cells, kind, display, about.readstat_variable_types[name])
    labels = about.variable_value_labels.get(name, {})
    if not any(cell in labels for cell in cells):
        return column, Codebook(title, {}, labels)
    codes = {cell: i for i, cell in enumerate(cells) if cell is not None}
    plain = dict(zip(codes, _texts(column.take(list(codes.values()))), strict=True))
    shown = {code: labels.get(code) or plain[code] for code in codes}
    meanings = Counter((shown | labels).values())
    shown = {c: f"{text} ({plain[c]})" if meanings[text] > 1 else text for c, text in shown.items()}
    codebook = Codebook(title, shown, labels)
    return pa.array([shown.get(cell) for cell in cells], pa.string()), codebook


def _unlabelled(cells: list[Any], kind: str, display: str, storage: str) -> pa.Array:
    times = None if storage == "string" else as_times(np.array(cells, float), kind, display)
    if times is not None:
        return times
    column, padded = typed(cells), _PADDED.fullmatch(display)
    if padded and pa.types.is_integer(column.type):
        texts = [cell if cell is None else f"{int(cell):0{padded[1]}}" for cell in cells]
        return pa.array(texts, pa.string())
    return (
        column.cast(pa.float32()) if storage == "float" and column.type == pa.float64() else column
    )


def _texts(column: pa.Array) -> list[Any]:
    if column.type == pa.float32():
        return column.cast(pa.string()).to_pylist()
    return [as_text(cell) for cell in column.to_pylist()]
