"""One run at a time for each destination or ledger. A killed run must not keep the others out."""

import fcntl
import logging
import os
import threading
import time
import uuid
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kanon_pipeline.core.errors import TransientError
from kanon_pipeline.storage.location import Location

log = logging.getLogger(__name__)
LOCK = "lock"
HEARTBEAT_SECONDS = 5.0
MISSED_BEATS = 8  # after which a lease is taken for abandoned


@contextmanager
def locked(folder: Location, what: str = "destination") -> Iterator[Callable[[], None]]:
    """Hold a private folder, which exists only meanwhile. Yields a check that it is still ours."""
    with (_flock if folder.local else _lease)(folder, what) as confirm:
        yield confirm


@contextmanager
def _flock(folder: Location, what: str) -> Iterator[Callable[[], None]]:
    path = Path(folder.path, LOCK)
    while True:
        folder.make_folder(0o700)
        with suppress(FileNotFoundError):  # the last holder has just removed it
            file = path.open("ab")
            try:
                try:
                    fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    log.warning("Waiting for another run to the same %s.", what)
                    fcntl.flock(file, fcntl.LOCK_EX)
                if os.path.samestat(os.fstat(file.fileno()), path.stat()):
                    break
            except BaseException:
                file.close()
                raise
            file.close()
    with file:
        try:
            yield lambda: None
        finally:
            with suppress(OSError):
                path.unlink()
                path.parent.rmdir()


@contextmanager
def _lease(folder: Location, what: str) -> Iterator[Callable[[], None]]:
    """Object stores have no locks, so the holder rewrites a file for as long as it lives."""
    file, token, done = folder / LOCK, uuid.uuid4().hex.encode(), threading.Event()

    def holder() -> bytes:
        try:
            return file.fs.cat_file(file.path)
        except FileNotFoundError:
            return b""

    seen, missed = b"", 0
    while not _created(file, token):
        if not seen:
            log.warning("Waiting for another run to the same %s.", what)
        missed, seen = (missed + 1, seen) if (now := holder()) == seen else (0, now)
        if missed >= MISSED_BEATS:
            file.remove()
        time.sleep(HEARTBEAT_SECONDS)

    def beat() -> None:
        while not done.wait(HEARTBEAT_SECONDS):
            with suppress(OSError):
                if holder().startswith(token):
                    file.fs.pipe_file(file.path, token + uuid.uuid4().hex.encode())

    def confirm() -> None:
        if not holder().startswith(token):
            raise TransientError(f"Another run took over the {what}. Run again.")

    thread = threading.Thread(target=beat, daemon=True)
    thread.start()
    try:
        yield confirm
    finally:
        done.set()
        thread.join()
        if holder().startswith(token):
            file.remove()


def _created(file: Location, content: bytes) -> bool:
    """False if it is there, or if another run is creating it."""
    try:
        file.fs.pipe_file(file.path, content, mode="create")
    except OSError as error:  # s3fs gives FileExistsError only for AWS's wording of a 412
        answer = getattr(error.__cause__, "response", {}).get("ResponseMetadata", {})
        if isinstance(error, FileExistsError) or answer.get("HTTPStatusCode") in (409, 412):
            return False
        raise
    return True
