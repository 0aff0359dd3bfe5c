"""Where a cell can be read in two ways, its column must settle which."""

from typing import TypeVar

from kanon_pipeline.core.errors import InputError

T = TypeVar("T")


def settled(first: list[T | None], second: list[T | None], doubt: str) -> list[T | None]:
    """The one of two readings that some value calls for, or either where they agree."""
    only_first = any(a is not None and b is None for a, b in zip(first, second, strict=True))
    only_second = any(a is None and b is not None for a, b in zip(first, second, strict=True))
    if only_first != only_second:
        return first if only_first else second
    if first != second:
        raise InputError(doubt)
    return first
