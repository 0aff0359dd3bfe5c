"""Where a ledger is kept: one file in a private folder, replaced whole by one run at a time."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.release.folder import LITTER
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.storage.location import Location, sync
from kanon_pipeline.storage.lock import locked

Save = Callable[[Ledger], None]
FILE, _DRAFT, _LOCK = "ledger.kanon", "ledger.draft", ".lock"


@dataclass(frozen=True)
class Store:
    folder: Location

    def load(self) -> Ledger | None:
        """None where no series has begun."""
        if (file := self.folder / FILE).kind() == "file":
            return Ledger.from_bytes(file.read(), self.folder)
        with suppress(FileNotFoundError):  # a run that was in line has just left
            if {name.split("/")[0] for name in self.folder.files()} - {
                FILE,
                _DRAFT,
                _LOCK,
                *LITTER,
            }:
                raise self._not_its_own()
        return None

    @contextmanager
    def held(self) -> Iterator[Save]:
        """Keep other runs out. Yields the function that saves a ledger."""
        if self.folder.kind() == "file":
            raise self._not_its_own()
        self.folder.make_folder(0o700)
        with locked(self.folder / _LOCK, "ledger") as confirm:

            def save(ledger: Ledger) -> None:
                content = ledger.in_pieces()
                confirm()
                self._write(content)

            yield save

    def _write(self, content: list[bytes | memoryview]) -> None:
        if not self.folder.local:  # an object appears whole or not at all
            self.folder.fs.pipe_file((self.folder / FILE).path, b"".join(content))
            return
        draft = Path(self.folder.path, _DRAFT)
        try:
            for_the_group = partial(os.open, mode=0o660)
            with open(draft, "wb", opener=for_the_group) as stream:
                stream.writelines(content)
            sync(draft)
            draft.replace(draft.with_name(FILE))
        finally:
            draft.unlink(missing_ok=True)
        sync(draft.parent)
        sync(draft.parent.parent)

    def require_none(self) -> None:
        if self.load() is not None:
            raise InputError(f"There is a ledger at {self.folder} already. Name a new folder.")

    def missing(self) -> InputError:
        return InputError(f"There is no ledger at {self.folder}. Check the path.")

    def _not_its_own(self) -> InputError:
        return InputError(
            f"{self.folder} is not a ledger, and not empty. Give `ledger` a folder of its own."
        )
