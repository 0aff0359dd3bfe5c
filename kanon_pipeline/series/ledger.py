"""The ledger: what a series has shown of each row. `docs/series.md` has its format.

It divides the rows ever released into *parts*, each with one *view*: what its rows show.
"""

import hashlib
import io
import zipfile
from dataclasses import dataclass
from datetime import datetime
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy.values import DiversityRule

FORMAT_VERSION = 1
_MAGIC = b"kanon ledger "
_ARRAYS = ("keys", "part", "shown", "steady", "stars", "views", "pristine")


class LastRun(BaseModel):
    time: datetime
    dataset: str
    run_id: str
    rows: int
    withheld_rows: int


class Solved(BaseModel):
    """How the latest release's new rows were solved, for the metrics of a retry."""

    solver: str
    reason: str
    cut_short: bool = False
    unproven: int = 0  # their cost less its bound


class Header(BaseModel):
    model_config = ConfigDict(frozen=True)

    id: str
    secret_id: str
    terms: dict[str, Any]  # the options that must not change during a series
    levels: dict[str, int]  # by QI, in the order of the views' columns
    families: dict[str, str]  # by QI and key column: the family of its type
    release: int = 0
    mark: str = ""
    source: str = ""  # a keyed digest of the rows that the latest release was made from
    adopted: str | None = None  # the SHA-256 of the release that it was started from
    solved: Solved = Solved(solver="approx", reason="The release was adopted.")
    last_run: LastRun | None = None

    @property
    def counted(self) -> list[tuple[str, int | DiversityRule]]:
        """The columns whose different values a part needs, and how many or how spread."""
        people = [(self.terms["entity"], self.terms["k"])] if "entity" in self.terms else []
        asked = sorted(self.terms.get("diversity", {}).items())
        return [
            (name, v if isinstance(v, int) else DiversityRule(**v)) for name, v in asked
        ] + people


@dataclass(frozen=True)
class Ledger:
    """A view has a column for each level of each QI, as a solver's vector does."""

    header: Header
    keys: Array  # by row, ascending: the digest of its key
    part: Array  # by row
    shown: Array  # by row: whether the latest release has it
    steady: (
        Array  # by counted column and row: the digest of its value, or a mark if it ever changed
    )
    stars: Array  # by part and column
    views: Array  # by part and column: the digest of the label, or 0 under a star
    pristine: Array  # by part: whether it shows all that it first did

    @classmethod
    def empty(cls, header: Header) -> "Ledger":
        columns = sum(header.levels.values())
        return cls(
            header,
            keys=np.empty(0, np.uint64),
            part=np.empty(0, np.int32),
            shown=np.empty(0, bool),
            steady=np.empty((len(header.counted), 0), np.uint32),
            stars=np.empty((0, columns), bool),
            views=np.empty((0, columns), np.uint64),
            pristine=np.empty(0, bool),
        )

    def find(self, keys: Array) -> Array:
        """The row of each of these ascending keys, or -1."""
        if len(self.keys) == 0:
            return np.full(len(keys), -1)
        at = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        at[self.keys[at] != keys] = -1
        return at

    def to_bytes(self) -> bytes:
        header = np.frombuffer(self.header.model_dump_json().encode(), np.uint8)
        np.savez(archive := io.BytesIO(), header=header, **{n: getattr(self, n) for n in _ARRAYS})
        digest = hashlib.sha256(body := archive.getbuffer()).hexdigest()
        return b"".join([_MAGIC, f"{FORMAT_VERSION} {digest}\n".encode(), body])

    @classmethod
    def from_bytes(cls, content: bytes, where: object) -> "Ledger":
        stream = io.BytesIO(content)
        try:
            version, digest = stream.readline(200).removeprefix(_MAGIC).split()
            if hashlib.sha256(memoryview(content)[stream.tell() :]).hexdigest() != digest.decode():
                raise ValueError
            if int(version) == FORMAT_VERSION:
                archive = np.load(stream)
                header = Header.model_validate_json(archive["header"].tobytes())
                return cls(header, *(archive[name] for name in _ARRAYS))
            if int(version) < FORMAT_VERSION:
                raise ValueError
        except (KeyError, ValueError, zipfile.BadZipFile):
            raise InputError(
                f"The ledger at {where} is damaged. Restore its latest backup: a new ledger would "
                "let the next release be combined with the earlier ones."
            ) from None
        raise InputError(f"The ledger at {where} is in a newer format. Upgrade kanon-pipeline.")
