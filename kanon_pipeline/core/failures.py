"""Turn the failures of libraries into our own, whose messages never quote a cell."""

import errno
import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import pyarrow as pa

from kanon_pipeline.core.errors import InputError, KanonError, TransientError


class CallOfExit(Exception):
    """Stands in for a plug-in's SystemExit."""


@contextmanager
def restated(ours: Callable[[Exception], KanonError]) -> Iterator[None]:
    """Raise `ours(error)` for a failure of a driver, a library or a plug-in."""
    try:
        yield
    except (KanonError, MemoryError):
        raise
    except SystemExit:  # which would end the run with no release, and perhaps with status 0
        raise ours(CallOfExit()) from None
    except Exception as error:
        if type(error) is OSError and error.errno:
            raise  # the local disk, which `explained` speaks of
        raise ours(error) from None


def plugin_failure(title: str) -> Callable[[Exception], KanonError]:
    return lambda error: InputError(
        f"The {title} failed with {type(error).__name__}, whose message may quote a cell. Check "
        "what it was given, or try it with the checks in `kanon_pipeline.plugins`."
    )


@contextmanager
def explained() -> Iterator[None]:
    """Restate the failures whose own messages may quote a cell."""
    try:
        yield
    except KanonError:
        raise
    except MemoryError:
        raise TransientError(
            "Out of memory. docs/guides/scale.md says what a table needs."
        ) from None
    except OSError as error:
        cause = os.strerror(error.errno) if error.errno else type(error).__name__
        full = error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)
        cure = "Free space beside the output and in TMPDIR" if full else "Check paths and access"
        raise TransientError(
            f"Reading or writing failed: {cause}. {cure}, and run again."
        ) from None
    except pa.ArrowException as error:
        raise InputError(
            f"Arrow cannot process this table ({type(error).__name__}). Look for a column of an "
            "unusual type, and convert or drop it."
        ) from None
    except (ArithmeticError, LookupError, TypeError, ValueError) as error:
        bug = RuntimeError(f"Unexpected {type(error).__name__}; its message might quote a cell.")
        raise bug.with_traceback(error.__traceback__) from None
    except Exception as error:
        if type(error).__module__.partition(".")[0] not in ("botocore", "aiohttp"):
            raise
        raise TransientError(
            f"The object store cannot be used ({type(error).__name__}). Check its address and "
            "credentials, and run again."
        ) from None
