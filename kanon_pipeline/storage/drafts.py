"""A private folder for the draft of one file. What a killed run leaves, the next one removes."""

import fcntl
import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

_SUFFIX = ".kanon-draft"


@contextmanager
def draft_folder(parent: Path | None = None) -> Iterator[Path]:
    """It is locked while it is in use, so that an unlocked one is known to be left over."""
    _sweep(parent := parent or Path(tempfile.gettempdir()))
    with ExitStack() as holding:
        while True:
            folder = Path(tempfile.mkdtemp(_SUFFIX, ".", parent))
            with suppress(FileNotFoundError):  # another run swept it before it was locked
                holding.enter_context(_locked(folder, fcntl.LOCK_EX))
            if folder.exists():
                break
        try:
            yield folder
        finally:
            shutil.rmtree(folder, ignore_errors=True)


def _sweep(parent: Path) -> None:
    """Remove all drafts that killed runs left here."""
    with suppress(OSError):  # a folder that can be written to need not be readable
        for folder in parent.iterdir():
            if folder.name.endswith(_SUFFIX):
                with suppress(OSError), _locked(folder, fcntl.LOCK_EX | fcntl.LOCK_NB):
                    shutil.rmtree(folder)


@contextmanager
def _locked(folder: Path, how: int) -> Iterator[None]:
    descriptor = os.open(folder / "lock", os.O_WRONLY | os.O_CREAT | os.O_NOFOLLOW, 0o600)
    try:
        fcntl.flock(descriptor, how)
        yield
    finally:
        os.close(descriptor)
