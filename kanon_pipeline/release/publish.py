"""Put a release in place whole, or not at all."""

import ctypes
import os
import shutil
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from kanon_pipeline.errors import InputError, VerificationError, quoted
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.release.folder import DATA, METRICS, read_metrics, release_files
from kanon_pipeline.release.lock import LOCK, locked
from kanon_pipeline.sources.location import Location

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2


def check_destination(destination: Location, source: Location | None = None) -> None:
    """Refuse a folder whose replacement could destroy anything but an earlier release."""
    cure = "Choose a folder of its own for the release."
    if source is not None and destination.overlaps(source):
        raise InputError(f"The output {destination} overlaps the input {source}. {cure}")
    if os.path.ismount(destination.path) if destination.local else "/" not in destination.path:
        raise InputError(f"{destination} is a whole volume or bucket. Choose a folder inside it.")
    if destination.kind() == "file":
        raise InputError(f"{destination} is a file. {cure}")
    if destination.local:
        above = next(path for path in Path(destination.path).parents if path.exists())
        if not above.is_dir() or not os.access(above, os.W_OK | os.X_OK):
            raise InputError(f"{above} is not a folder that this user can write to. {cure}")
    for _ in range(3):  # another run may replace the release while we look
        with suppress(FileNotFoundError):
            if foreign := _foreign(destination):
                names = quoted(name.partition("=")[0] for name in foreign[:3])
                raise InputError(f"{destination} holds something else ({names}). {cure}")
            return


def _foreign(folder: Location) -> list[str]:
    """A damaged release may be replaced, but not someone's own files with the same names."""
    alike, strays = release_files(folder)
    if strays:
        return strays
    ours = {name: _is_ours(folder, name) for name in alike}
    return [name for name in alike if ours[name] is False or not any(ours.values())]


def _is_ours(folder: Location, name: str) -> bool | None:
    """None for a file that cannot be read."""
    with suppress(VerificationError, pa.ArrowException):
        if name == METRICS:
            return bool(read_metrics(folder))
        with (folder / name).arrow() as stream:
            return VECTOR_ID in pq.read_schema(stream).names
    return None


@contextmanager
def staged(destination: Location) -> Iterator[Location]:
    """A private folder to build a release in. It replaces `destination` if all goes well."""
    work = destination.parent / f".{destination.name}.kanon"
    with _parents(destination), locked(work) as confirm:
        try:
            _sweep(work)  # what a killed run left
            (stage := work / "release").make_folder()
            yield stage
            confirm()
            check_destination(destination)
            if not (destination.local and _swap(Path(stage.path), Path(destination.path))):
                _replace_files(stage, destination, confirm)
        finally:
            confirm()
            _sweep(work)


@contextmanager
def _parents(destination: Location) -> Iterator[None]:
    """Leave none of the folders above it that a failed run made."""
    parents = Path(destination.path).parents if destination.local else []
    missing = [path for path in parents if not path.exists()]
    try:
        yield
    except BaseException:
        for path in missing:
            with suppress(OSError):
                path.rmdir()
        raise


def _sweep(work: Location) -> None:
    for name in {"release", *(name.split("/")[0] for name in work.files())} - {LOCK}:
        (work / name).remove()


def _swap(stage: Path, destination: Path) -> bool:
    """Exchange two folders in one step. False where the system cannot."""
    for path in [*stage.rglob("*"), stage]:
        _sync(path)
    if not destination.exists():
        stage.rename(destination)
    else:
        shutil.copymode(destination, stage)
        with suppress(OSError):
            os.chown(stage, -1, destination.stat().st_gid)
        rename = getattr(ctypes.CDLL(None), "renameat2", None)
        paths = (_AT_FDCWD, os.fsencode(stage), _AT_FDCWD, os.fsencode(destination))
        if rename is None or rename(*paths, _RENAME_EXCHANGE) != 0:
            return False
    _sync(destination.parent)
    return True


def _sync(path: Path) -> None:
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def _replace_files(stage: Location, destination: Location, confirm: Callable[[], None]) -> None:
    """Without `metrics.json` a folder is no release: it goes first, and comes back last."""
    for name in sorted(release_files(destination)[0], key=lambda name: name != METRICS):
        (destination / name).remove()
    (destination / DATA).make_folder()
    for name in sorted(stage.files(), key=lambda name: name == METRICS):
        confirm()
        (stage / name).move(destination / name)
