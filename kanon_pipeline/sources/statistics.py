"""The files of SPSS, Stata and SAS. Value labels replace their codes, and no label is kept."""

import re
from typing import Any

import pyarrow as pa

from kanon_pipeline.core.errors import InputError, needing
from kanon_pipeline.policy import Policy
from kanon_pipeline.sources import kinds
from kanon_pipeline.sources.memory import LoadedSource
from kanon_pipeline.sources.typed_cells import MAX_CELLS, as_text, typed
from kanon_pipeline.storage.location import Location

PRODUCTS = {"sav": "SPSS", "dta": "Stata", "sas7bdat": "SAS"}
MAX_BYTES = 2**32
_PADDED = re.compile(r"(?:N|Z|%0)(\d+)(?:\.0?f?)?")  # the formats that show leading zeros


def read_statistics(file: Location, kind: str, policy: Policy) -> LoadedSource:
    library = needing("pyreadstat", "stats", f"Reading a file of {PRODUCTS[kind]}")
    stamp, limit = repr(file.files()), f"{MAX_CELLS:,} cells or {MAX_BYTES >> 30} GiB"

    def read(**options: Any) -> Any:
        try:
            with file.open() as stream:
                reader = getattr(library, f"read_{kind}")
                return reader(stream, encoding=policy.encoding, output_format="dict", **options)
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
    columns, about = read(row_limit=0 if about.number_rows is not None else most + 1)
    if about.number_rows > most:
        raise kinds.too_large(file, limit)
    arrays = [_column(columns.pop(name), name, about) for name in about.column_names]
    return LoadedSource(pa.table(arrays, about.column_names), file, stamp, {})


def _column(stored: Any, name: str, about: Any) -> pa.Array:
    """The library has made the declared missing values NaN. Text has no null but the empty one."""
    values = stored.tolist() if hasattr(stored, "tolist") else stored
    cells = [None if cell == "" or cell != cell else cell for cell in values]
    labels = about.variable_value_labels.get(name, {})
    if any(cell in labels for cell in cells):
        return pa.array([labels.get(cell) or as_text(cell) for cell in cells], pa.string())
    column = typed(cells)
    padded = _PADDED.fullmatch(about.original_variable_types.get(name) or "")
    if padded and pa.types.is_integer(column.type):
        return pa.array(
            [cell if cell is None else f"{int(cell):0{padded[1]}}" for cell in cells], pa.string()
        )
    return column
