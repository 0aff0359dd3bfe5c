"""pandas takes as long to import as all else that a run needs, and most runs have no use for it."""

import sys
from importlib import import_module
from typing import Any

import pyarrow as pa


class _NoPandas:
    def find_spec(self, name: str, *where: Any) -> None:
        if name == "pandas":
            raise ImportError(name)


def spare_pandas() -> None:
    """pyarrow imports pandas to ask whether a list is a Series, unless it once found it missing.

    Only for a process that is ours alone, and so gives it none. pandas can still be imported.
    """
    finder: Any = _NoPandas()
    sys.meta_path.insert(0, finder)
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)


def load_pandas_for(types: object) -> bool:
    """Arrow needs it to give nanoseconds to Python, and for its periods and intervals.

    `types` is anything whose text names them. Returns whether it was needed.
    """
    is_needed = (
        "[ns" in str(types) or "pandas.period" in str(types) or "pandas.interval" in str(types)
    )
    if is_needed:
        import_module("pandas.core.arrays.arrow.extension_types")
        pa.nulls(0).to_pandas()  # which makes pyarrow look for it again
    return is_needed
