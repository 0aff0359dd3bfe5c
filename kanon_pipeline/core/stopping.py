"""Once a run has been told to stop, it publishes nothing.

A signal handler raises an exception wherever the main thread happens to be. In a callback from C,
as while numba compiles, Python prints that exception and carries on. So it is also remembered, and
raised again by `check`.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NoReturn

_watching: list[Callable[[], None]] = []
_requests: list[BaseException] = []


def request(error: BaseException) -> NoReturn:
    """For a signal handler."""
    if _watching:
        _requests.append(error)
    raise error


def check() -> None:
    for error in _requests:
        raise error
    for check_time in _watching:
        check_time()


@contextmanager
def watched(
    seconds: float | None = None, timeout: Callable[[], BaseException] = TimeoutError
) -> Iterator[None]:
    """The run of this process. After `seconds`, `check` raises `timeout()`."""
    start = time.monotonic()

    def check_time() -> None:
        if seconds is not None and time.monotonic() - start > seconds:
            raise timeout()

    _watching.append(check_time)
    try:
        yield
    finally:
        _watching.remove(check_time)
        _requests.clear()
