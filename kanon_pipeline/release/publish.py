"""Put a release in place whole, or not at all."""

import ctypes
import os
import re
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.parquet as pq

from kanon_pipeline.core import stopping
from kanon_pipeline.core.errors import (
    InputError,
    Overlap,
    TransientError,
    VerificationError,
    quoted,
)
from kanon_pipeline.policy.roles import VECTOR_ID
from kanon_pipeline.release.annex import TOTALS_SCHEMA
from kanon_pipeline.release.folder import (
    CODEBOOK,
    DATA,
    DRAFTS,
    METRICS,
    TABLES,
    TOTALS,
    read_metrics,
    release_files,
    within_its_table,
)
from kanon_pipeline.storage.access import copy_access, hand_over, has_own_access, same_access
from kanon_pipeline.storage.location import Location, sync
from kanon_pipeline.storage.lock import locked
from kanon_pipeline.storage.places import Place

_AT_FDCWD, _RENAME_EXCHANGE = -100, 2
_LOOKS = 5
_OUR_FOLDERS = re.compile(rf"{DATA}|{TABLES}(/[^/]+(/{DATA})?)?")


def check_destination(destination: Location, source: Place | None = None) -> None:
    """Refuse a folder whose replacement could destroy anything but an earlier release."""
    cure = "Choose a folder of its own for the release."
    if source is not None and destination.overlaps(source):
        raise InputError(f"The output {destination} overlaps the input {source}. {cure}")
    if os.path.ismount(destination.path) if destination.local else "/" not in destination.path:
        raise InputError(f"{destination} is a whole volume or bucket. Choose a folder inside it.")
    if destination.kind() == "file":
        raise InputError(f"{destination} is a file. {cure}")
    if destination.local:
        _check_access(destination, cure)
    for _ in range(_LOOKS):
        with suppress(FileNotFoundError):  # another run replaced the release while we looked
            if foreign := _foreign(destination):
                names = quoted(name.partition("=")[0] for name in foreign[:3])
                raise InputError(f"{destination} holds something else ({names}). {cure}")
            return
    raise TransientError(f"{destination} keeps changing, so it cannot be checked. Run again.")


def check_outside(destination: Location, files: Mapping[str, Place]) -> None:
    """Refuse to keep any of these, by option, where a release will replace it."""
    for option, file in files.items():
        if destination.overlaps(file) or _work_folder(destination).overlaps(file):
            raise Overlap(
                f"`{option}` overlaps the output {destination}, which each run replaces whole. "
                "Put it elsewhere."
            )


def _check_access(destination: Location, cure: str) -> None:
    path, work = Path(destination.path), Path(_work_folder(destination).path)
    above = next(folder for folder in path.parents if folder.exists())
    if not above.is_dir() or not os.access(above, os.W_OK | os.X_OK):
        raise InputError(f"{above} is not a folder that this user can write to. {cure}")
    for folder in (path, path / DATA):
        if folder.is_dir() and not os.access(folder, os.R_OK | os.W_OK | os.X_OK):
            raise InputError(
                f"{folder} is read-only for this user, so its release cannot be replaced. Make it "
                "writable, or choose another folder."
            )
    if work.is_symlink() or work.is_file():
        raise InputError(f"{work} is in the way: a run keeps its drafts there. Move it.")


def _work_folder(destination: Location) -> Location:
    return destination.parent / f".{destination.name}.kanon"


def _foreign(folder: Location) -> list[str]:
    """The files there that no run wrote. A damaged release may be replaced, but these may not."""
    alike, strays = release_files(folder)
    if folder.local and folder.kind():  # even an empty folder is someone's
        below = (path for path in Path(folder.path).rglob("*") if path.is_dir())
        names = (str(path.relative_to(folder.path)) for path in below)
        strays += [name for name in names if not _OUR_FOLDERS.fullmatch(name)]
    if strays:
        return strays
    ours = {name: _is_ours(folder, name) for name in alike}
    return [name for name in alike if ours[name] is False or not any(ours.values())]


def _is_ours(folder: Location, name: str) -> bool | None:
    """Whether a run wrote this file. None if it cannot be read."""
    with suppress(VerificationError, pa.ArrowException):
        if within_its_table(name) == METRICS:
            return bool(read_metrics((folder / name).parent))
        if within_its_table(name) == CODEBOOK:  # it is ours if the rest is
            return None
        with (folder / name).arrow() as stream:
            schema = pq.read_schema(stream)
        return schema == TOTALS_SCHEMA if name.endswith(TOTALS) else VECTOR_ID in schema.names
    return None


class Stage(NamedTuple):
    """A private folder to build a release in."""

    folder: Location
    publish: Callable[[], None]  # replace the destination with it


@contextmanager
def staged(destination: Location) -> Iterator[Stage]:
    """Other runs to this destination wait meanwhile. What was not published is removed."""
    work = _work_folder(destination)
    with _parents(destination), locked(work) as confirm:
        try:
            _sweep(work)  # what a killed run left
            stage = _make_stage(work, destination)
            yield Stage(stage, partial(_publish, stage, destination, confirm))
        finally:
            confirm()
            _sweep(work)


def _publish(stage: Location, destination: Location, confirm: Callable[[], None]) -> None:
    confirm()
    check_destination(destination)
    if not (stage / DATA).files():  # it was made ready, and the rows went elsewhere
        (stage / DATA).remove()
    if destination.local:
        hand_over(Path(stage.path))
    if not (destination.local and _swap(Path(stage.path), Path(destination.path))):
        _replace_files(stage, destination, confirm)


def _make_stage(work: Location, destination: Location) -> Location:
    """Files take their group and access list from the folder that they are first written in."""
    stage, old = work / "release", Path(destination.path)
    has_model = destination.local and old.is_dir()
    for folder in (stage, work / DRAFTS):
        folder.make_folder()
        if has_model:
            copy_access(old, Path(folder.path))
    (stage / DATA).make_folder()
    if has_model and (old / DATA).is_dir() and has_own_access(old / DATA):
        for folder in (stage / DATA, work / DRAFTS):
            copy_access(old / DATA, Path(folder.path))
    return stage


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
    for name in ("release", DRAFTS):
        (work / name).remove()


def _swap(stage: Path, destination: Path) -> bool:
    """Exchange two folders in one step. False where the system cannot."""
    for path in [*stage.rglob("*"), stage]:
        sync(path)
    stopping.check()
    if not destination.exists():
        stage.rename(destination)
    elif not same_access(stage, destination):  # only root can give a folder to another owner
        return False
    else:
        rename = getattr(ctypes.CDLL(None), "renameat2", None)
        paths = (_AT_FDCWD, os.fsencode(stage), _AT_FDCWD, os.fsencode(destination))
        if rename is None or rename(*paths, _RENAME_EXCHANGE) != 0:
            return False
    sync(destination.parent)
    return True


def _replace_files(stage: Location, destination: Location, confirm: Callable[[], None]) -> None:
    """Without `metrics.json` a folder is no release: it goes first, and comes back last."""
    stopping.check()
    for name in sorted(release_files(destination)[0], key=_finality, reverse=True):
        (destination / name).remove()
    (destination / TABLES).remove()
    if not (stage / DATA).kind():
        (destination / DATA).remove()
    for name in sorted(stage.files(), key=_finality):
        confirm()
        stopping.check()
        (destination / name).parent.make_folder()
        (stage / name).move(destination / name)


def _finality(name: str) -> tuple[bool, bool]:
    return name == METRICS, within_its_table(name) == METRICS
