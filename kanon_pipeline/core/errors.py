"""The failures that a user can act on. Their messages never hold a cell value."""

import difflib
from collections.abc import Iterable
from importlib import import_module
from typing import Any, SupportsInt


class KanonError(Exception):
    """A failure whose message names the cause and the cure."""

    exit_status = 2


class InputError(KanonError, ValueError):
    """The table, the options or the destination cannot be used as given."""


class NothingToResume(InputError):
    """A stage was run without the stages before it, as after its job has ended."""


class Overlap(InputError):
    """One of a job's files would replace another, so even its history must not be written."""


class DemandError(KanonError):
    """No release was found that meets a demand."""

    exit_status = 3


class GateError(KanonError):
    """The release is valid but costs more than a gate allows."""

    exit_status = 3


class HazardError(GateError):
    """Going on could leak, mislead or destroy. `hazards` has the words that `accept` takes."""

    def __init__(self, message: str, hazards: Iterable[str] = ()) -> None:
        super().__init__(message)
        self.hazards = list(hazards)


class VerificationError(KanonError):
    """A release or a table does not hold what it claims."""

    exit_status = 3


class TransientError(KanonError):
    """A disk, a database or the input itself got in the way. Another try may succeed."""


def input_changed() -> TransientError:
    return TransientError(
        "The input changed during the run, so nothing was published. "
        "Run again once whatever writes it has finished."
    )


def counted(count: SupportsInt, noun: str, plural: str = "") -> str:
    return f"{int(count):,} {noun if count == 1 else plural or noun + 's'}"


def quoted(names: Iterable[str], most: int = 12) -> str:
    """Names for a message, with control characters escaped and a long list cut short."""
    names = list(names)
    rest = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + rest


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the closest known name, or lists them all."""
    folded = {candidate.casefold(): candidate for candidate in known}
    if close := difflib.get_close_matches(name.casefold(), folded, n=1):
        return f"Did you mean {folded[close[0]]!r}?"
    return f"Choose from {quoted(folded.values(), most=30)}."


def needing(module: str, extra: str, what: str) -> Any:
    """Import a library that only an extra installs."""
    try:
        return import_module(module)
    except ImportError:
        raise InputError(f"{what} needs {module}. Install kanon-pipeline[{extra}].") from None
