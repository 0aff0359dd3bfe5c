"""What every format of export provides."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from kanon_pipeline.release.exports.rows import AllRows


@dataclass(frozen=True)
class Format:
    write: Callable[[Path, AllRows], None]
    holds: Callable[[Path, AllRows], bool]  # reads the file back
    library: tuple[str, str] | None = None  # the module, and the extra that has it
    only_flat: bool = True
    limits: dict[str, int] = field(default_factory=dict)  # on rows, columns, cells and bytes a cell
    largest: float = math.inf  # of a finite number
    renamed: Callable[[list[str]], list[str]] = list
