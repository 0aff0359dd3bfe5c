"""Threads that an interrupt does not have to wait for."""

import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from typing import Any, TypeVar

T = TypeVar("T")
_NAME = "kanon"


def each(
    function: Callable[[Any], T], items: Iterable[Any], threads: int, grace: float = 0
) -> Iterator[T]:
    """Results in order, with few items under way. The caller's thread produces the items.

    On a failure, work that has begun gets `grace` seconds to end, and is then left to itself.
    """
    pending: deque[Future[T]] = deque()
    pool = ThreadPoolExecutor(threads, _NAME)
    try:
        for item in items:
            pending.append(pool.submit(function, item))
            while len(pending) > threads:
                yield _first(pending)
        while pending:
            yield _first(pending)
    finally:
        pool.shutdown(wait=not pending, cancel_futures=True)
        wait([future for future in pending if not future.cancelled()], grace)


def _first(pending: deque[Future[T]]) -> T:
    result = pending[0].result()
    pending.popleft()
    return result


def started(function: Callable[[], T]) -> Future[T]:
    pool = ThreadPoolExecutor(1, _NAME)
    future = pool.submit(function)
    pool.shutdown(wait=False)
    return future


def any_left() -> bool:
    """Whether Python would wait for one of these threads before it exits."""
    return any(thread.name.startswith(_NAME) for thread in threading.enumerate())
