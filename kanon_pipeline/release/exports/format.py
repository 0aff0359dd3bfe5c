"""What every format of export provides."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

import pyarrow as pa
from pyarrow import types

from kanon_pipeline.rows.arrays import is_text, plain_type


@dataclass(frozen=True)
class Rows:
    """Some released rows. `hidden` has, by QI, which of its cells are to show the `blank` text."""

    table: pa.Table
    hidden: dict[str, pa.Array]
    blank: str


AllRows = Callable[[], Iterator[Rows]]  # they are gone through twice: to write, and to compare


def is_flat(kind: pa.DataType) -> bool:
    """Whether a value has a plain meaning as text or as a number."""
    if isinstance(kind, pa.BaseExtensionType):
        return kind.extension_name == "arrow.json"
    simple = (
        types.is_null,
        types.is_boolean,
        types.is_integer,
        types.is_floating,
        types.is_decimal,
    )
    kind = plain_type(kind)
    return is_text(kind) or types.is_temporal(kind) or any(is_kind(kind) for is_kind in simple)


@dataclass(frozen=True)
class Format:
    write: Callable[[Path, AllRows], None]
    holds: Callable[[Path, AllRows], bool]  # reads the file back
    library: tuple[str, str] | None = None  # the module, and the extra that has it
    only_flat: bool = True
    limits: dict[str, int] = field(default_factory=dict)  # on rows, columns, cells and bytes a cell
    renamed: Callable[[list[str]], list[str]] = list
