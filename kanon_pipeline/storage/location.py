"""A file or folder, on the local disk or in an object store."""

from __future__ import annotations

import hashlib
import os
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath
from typing import IO, Any

import fsspec
import pyarrow as pa
from fsspec.implementations.local import LocalFileSystem

from kanon_pipeline.core.errors import InputError


@dataclass(frozen=True)
class Location:
    fs: fsspec.AbstractFileSystem
    path: str

    @classmethod
    def of(cls, where: Any) -> Location:
        """From a path, a URL, or an object with `fs` and `path`, as Airflow's paths have."""
        if not hasattr(where, "fs"):
            if not (text := os.fspath(where)):
                raise InputError("A path is empty. Give a file, a folder or a URL.")
            if "://" not in text:
                return cls(LocalFileSystem(), str(Path(text).expanduser().resolve()))
            try:
                where = cls(*fsspec.url_to_fs(text))
            except (ImportError, ValueError):
                raise InputError(
                    f"Nothing is installed to open {text.partition('://')[0]}:// URLs. "
                    "For S3, install kanon-pipeline[s3], and for a database its SQLAlchemy dialect."
                ) from None
        if isinstance(where.fs, LocalFileSystem):
            return cls.of(where.path)
        return cls(where.fs, where.path.rstrip("/"))

    @property
    def local(self) -> bool:
        return isinstance(self.fs, LocalFileSystem)

    @property
    def name(self) -> str:
        return PurePosixPath(self.path).name

    @property
    def digest(self) -> str:
        """So that a history or a ledger can know it again without naming it."""
        return hashlib.sha256(str(self).encode()).hexdigest()[:16]

    def __truediv__(self, name: str) -> Location:
        return Location(self.fs, f"{self.path}/{name}")

    def __str__(self) -> str:
        """Without credentials or a connection id."""
        return self.path if self.local else self.fs.unstrip_protocol(self.path)

    @property
    def parent(self) -> Location:
        return Location(self.fs, self.path.rpartition("/")[0])

    def overlaps(self, other: object) -> bool:
        """`other` is any place, whose text says where it is."""
        ours, theirs = (f"{str(location).rstrip('/')}/" for location in (self, other))
        return ours.startswith(theirs) or theirs.startswith(ours)

    def kind(self) -> str | None:
        """`file`, `directory`, or None where there is nothing."""
        self.fs.invalidate_cache()
        try:  # in one look, since another run may be making it
            info = self.fs.info(self.path)
        except (FileNotFoundError, NotADirectoryError):
            return None
        return (
            "directory"
            if info["type"] == "directory" or (self.local and self.fs.isdir(self.path))
            else "file"
        )

    def require_a_place(self, option: str) -> None:
        """Refuse a file that could not be written, before any work is done for it."""
        if self.local:
            above = next(folder for folder in Path(self.path).parents if folder.exists())
            if not above.is_dir() or not os.access(above, os.W_OK | os.X_OK):
                raise InputError(
                    f"`{option}` lies in {above}, which is not a folder that this user can write "
                    "to. Choose another place."
                )
        elif bucket := self.path.partition("/")[0]:
            try:
                with suppress(PermissionError):  # a role may be limited to a prefix
                    self.fs.info(bucket)
            except FileNotFoundError:
                raise InputError(
                    f"`{option}` lies in the bucket {bucket!r}, which does not exist. Create it, "
                    "or mend the URL."
                ) from None

    def files(self) -> dict[str, str]:
        """Every file below here ("" if this is one), with a stamp that changes when it does.

        A link is listed as a file, and is not followed.
        """
        if (kind := self.kind()) != "directory":
            if kind and self.local:
                return {"": stamp_of(Path(self.path).stat())}
            return {"": _stamp(self.fs.info(self.path))} if kind else {}
        if self.local:
            found = dict(_local_files(self.path))
        else:
            found = {p: _stamp(info) for p, info in self.fs.find(self.path, detail=True).items()}
        start = len(self.path) + 1
        return {path[start:]: found[path] for path in sorted(found) if path[-1] != "/"}

    def open(self, mode: str = "rb") -> IO[bytes]:
        return Path(self.path).open(mode) if self.local else self.fs.open(self.path, mode)

    def arrow(self, mode: str = "rb") -> Any:
        """A file for pyarrow, which reads and writes its own without holding the GIL."""
        return pa.OSFile(self.path, mode) if self.local else self.open(mode)

    def read(self) -> bytes:
        with self.open() as stream:
            return stream.read()

    def head(self, size: int) -> bytes:
        """The first bytes, without fetching more."""
        return self.fs.cat_file(self.path, 0, min(size, self.size)) if self.size else b""

    @property
    def size(self) -> int:
        return self.fs.size(self.path)

    def write(self, content: bytes) -> None:
        with self.open("wb") as stream:
            stream.write(content)

    def make_folder(self, mode: int = 0o777) -> None:
        if self.local:
            Path(self.path or "/").mkdir(mode, parents=True, exist_ok=True)

    def move(self, target: Location) -> None:
        if self.local:
            Path(self.path).replace(target.path)
        else:
            self.fs.cp_file(self.path, target.path)
            self.fs.rm_file(self.path)

    def remove(self) -> None:
        if self.local:
            _remove(Path(self.path))
        else:
            for name in self.files():  # one by one: `rm` would read a name as a pattern
                self.fs.rm_file((self / name).path if name else self.path)


def sha256(files: Iterable[Location]) -> str:
    digest = hashlib.sha256()
    for file in files:
        with file.open() as stream:
            while block := stream.read(2**20):
                digest.update(block)
    return digest.hexdigest()


def sync(path: Path) -> None:
    """Wait until a file or folder is on the disk."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def stamp_of(status: os.stat_result) -> str:
    return f"{status.st_size} {int(status.st_mtime)} <{status.st_mtime_ns} {status.st_ctime_ns}>"


def portable(stamps: str) -> str:
    """Without the part that two machines may see differently on a shared volume."""
    return re.sub(r" <-?\d+ -?\d+>", "", stamps)


def _stamp(info: dict[str, Any]) -> str:
    marks = ("size", "mtime", "created", "ETag", "etag", "generation")
    return " ".join(str(info[mark]) for mark in marks if mark in info)


def _local_files(folder: str) -> Iterator[tuple[str, str]]:
    with os.scandir(folder) as entries:
        for entry in entries:
            if entry.is_dir(follow_symlinks=False):
                yield from _local_files(entry.path)
            else:
                yield entry.path, stamp_of(entry.stat(follow_symlinks=False))


def _remove(path: Path) -> None:
    """Never through a link, and even where a folder was made read-only."""
    if path.is_symlink() or not path.is_dir():
        path.unlink(missing_ok=True)
        return
    if not os.access(path, os.R_OK | os.W_OK | os.X_OK):
        path.chmod(0o700)
    for child in path.iterdir():
        _remove(child)
    path.rmdir()
