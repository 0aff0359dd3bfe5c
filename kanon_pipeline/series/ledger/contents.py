"""The ledger: what a series has shown of each row. `docs/reference/ledger.md` has its format.

It divides the rows ever released into *cohorts*, each with one *view*: what its rows show.
Cohorts are joined only to reach a higher k. Each then lives on as a *strand* of the new one.
"""

import hashlib
import io
import zipfile
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, fields, replace
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
from pydantic import BaseModel, ConfigDict

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.policy.values import DiversityRule
from kanon_pipeline.release.metrics import Amendment
from kanon_pipeline.rows.fingerprint import Index
from kanon_pipeline.series.ledger.digests import CHANGED

FORMAT_VERSION = 4
_MAGIC = b"kanon ledger "
_BY_ROW = ("keys", "cohort", "shown", "steady", "strands")
_IN_THE_FILE = {"cohort": "part", "blanks": "stars"}  # what it calls two of the arrays
_TABLE = "table "
_IN_PIECES = ("live_rows", "frozen_rows")
_NO_WORDS, _NO_BYTES, _NO_NUMBERS, _NO_FLAGS = (
    partial(np.empty, 0, kind) for kind in (np.uint64, np.uint8, np.int32, bool)
)


class LastRun(BaseModel):
    time: datetime
    dataset: str
    run_id: str
    rows: int
    withheld_rows: int
    destination: str | None = None  # a digest of it; None in memory, or if it was not recorded


class Dated(BaseModel):
    """A scheduler's run, and the release that it made."""

    dataset: str
    run_id: str
    due: datetime
    release: int


class Solved(BaseModel):
    """How the latest release's new rows were solved, for the metrics of a retry."""

    solver: str
    reason: str
    cut_short: bool = False
    unproven: float = 0  # their cost less its bound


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
    upgraded_at: int | None = None  # its last release in format 1, if it began in that
    departures: str = "withhold"  # under `freeze`, the ledger holds the latest release's rows
    solved: Solved = Solved(solver="approx", reason="The release was adopted.")
    last_run: LastRun | None = None
    # Formats 1 and 2 have none of these.
    amendments: list[Amendment] = []
    kept: list[str] = []  # the columns that it has released as they are
    knows_its_kept: bool = False  # whether those are all, since its first release
    # Nor has format 3 these.
    dated: list[Dated] = []
    absent_rows: int = 0  # of a linked table: those that it shows, and that have left the source

    def pending(self, option: str) -> list[Amendment]:
        """The amendments that no release has been made under."""
        return [a for a in self.amendments if (a.option, a.after_release) == (option, self.release)]

    @property
    def new_qi(self) -> list[str]:
        return [str(amendment.new) for amendment in self.pending("qi")]

    @property
    def counted(self) -> list[tuple[str, int | DiversityRule]]:
        """The columns whose different values a cohort needs, and how many or how spread."""
        people = [(self.terms["entity"], self.terms["k"])] if "entity" in self.terms else []
        asked = sorted(self.terms.get("diversity", {}).items())
        rules = [(name, v if isinstance(v, int) else DiversityRule(**v)) for name, v in asked]
        return rules + people


def as_words(digests: Iterable[str]) -> Array:
    """The first 64 bits of each of some digests in hex."""
    return np.array([int(digest[:16], 16) for digest in digests], np.uint64)


@dataclass(frozen=True)
class Ledger:
    """A view has a column for each level of each QI, as a solver's vector does."""

    header: Header
    keys: Array  # by row, ascending: the digest of its key
    cohort: Array  # by row
    shown: Array  # by row: whether the latest release has it
    steady: Array  # by counted column and row: the digest of its value, or CHANGED
    blanks: Array  # by cohort and column
    views: Array  # by cohort and column: the digest of the label, or 0 under a blank
    pristine: Array  # by cohort: whether it shows all that it first did
    # Raising k merges small cohorts, which a reader still tells apart by the earlier releases. Each
    # stays on record as a *strand*. strands[0] is each row's strand, or 0, and strands[1] is the k
    # that it was formed under. The array is empty until k has been raised.
    strands: Array
    # Format 1 has none of these.
    marks: Array = field(default_factory=_NO_WORDS)  # of the releases before the latest, in order
    files: Array = field(default_factory=_NO_WORDS)  # the start of each published file's SHA-256
    ends: Array = field(default_factory=_NO_BYTES)  # sealed: by cohort, the ends of its ranges
    family: Array = field(default_factory=_NO_NUMBERS)  # by cohort: its first ancestor
    closed: Array = field(default_factory=_NO_FLAGS)  # by cohort: never to be shown again
    frozen_since: Array = field(default_factory=_NO_NUMBERS)  # by cohort: a release, or 0
    erased: Array = field(default_factory=_NO_WORDS)  # ascending: the digests of erased keys
    matched: Array = field(default_factory=_NO_FLAGS)  # by erased key: whether a row has had it
    cells: Array = field(default_factory=_NO_BYTES)  # sealed: by cohort, what it shows
    live_rows: tuple[Array, ...] = ()  # sealed pieces, as `stored_rows.py` writes them
    frozen_rows: tuple[Array, ...] = ()
    # Nor has format 2 this.
    inherited: Array = field(default_factory=_NO_BYTES)  # sealed: subkeys of the earlier secrets
    # Nor has format 3 these.
    erased_people: Array = field(default_factory=_NO_WORDS)  # under `entity`: their digests
    tables: dict[str, "Ledger"] = field(default_factory=dict)  # each linked table has its own
    retired: Array = field(default_factory=_NO_NUMBERS)  # of one: released keys of rows that went

    @classmethod
    def empty(cls, header: Header) -> "Ledger":
        columns = sum(header.levels.values())
        return cls(
            header,
            keys=np.empty(0, np.uint64),
            cohort=np.empty(0, np.int32),
            shown=np.empty(0, bool),
            steady=np.empty((len(header.counted), 0), np.uint32),
            blanks=np.empty((0, columns), bool),
            views=np.empty((0, columns), np.uint64),
            pristine=np.empty(0, bool),
            strands=np.empty((0, 0), np.int32),
        )

    def find(self, keys: Array) -> Array:
        """The row of each of these ascending keys, or -1."""
        if len(self.keys) == 0:
            return np.full(len(keys), -1)
        at = np.searchsorted(self.keys, keys).clip(max=len(self.keys) - 1)
        at[self.keys[at] != keys] = -1
        return at

    def groups_of(self, keys: Array, group: Array) -> Array:
        """By row: its group in a source that has these ascending keys, or -1."""
        at, found = self.find(keys), np.full(len(self.keys), -1, np.int32)
        found[at[at >= 0]] = group[at >= 0]
        return found

    @property
    def has_strand(self) -> Array:
        """By row."""
        return np.asarray(self.strands[:1].any(axis=0))

    @property
    def frozen(self) -> Array:
        """By row: whether the latest release has it frozen."""
        return self.shown & (self.frozen_since > 0)[self.cohort]

    def is_erased(self, keys: Array) -> Array:
        return Index(self.erased).find(keys) >= 0

    def reordered(self, rows: Array) -> "Ledger":
        return replace(self, **{name: getattr(self, name)[..., rows] for name in _BY_ROW})

    def has_release(self, number: int, mark: str) -> bool:
        """A ledger that began in format 1 lacks the marks of that time, and takes them on trust."""
        age = self.header.release - number
        if age <= 0:
            return age == 0 and mark == self.header.mark
        return age > len(self.marks) or f"{self.marks[-age]:016x}" == mark

    @property
    def knows_its_files(self) -> bool:
        """Not so until two releases after format 1: a killed run may leave files of that time."""
        upgraded = self.header.upgraded_at
        return upgraded is None or self.header.release >= upgraded + 2

    def has_files(self, digests: Iterable[str]) -> bool:
        return bool(np.isin(as_words(digests), self.files).all())

    def with_files(self, digests: Iterable[str]) -> "Ledger":
        return replace(self, files=sorted_set(self.files, as_words(digests)))

    def people_in_cohorts(self) -> tuple[Array, Array]:
        """Under `entity`: the person (or -1) and cohort of each row that a reader can follow."""
        followed = self.shown | (self.header.terms["timing"] == "known")
        person = self.steady[-1, followed].astype(np.int64)
        return np.where(person > CHANGED, person, -1), self.cohort[followed]

    def to_bytes(self) -> bytes:
        return b"".join(self.in_pieces())

    def in_pieces(self) -> list[bytes | memoryview]:
        """Its bytes, without the copy that joining them would make."""
        arrays: dict[str, Any] = {
            "header": np.frombuffer(self.header.model_dump_json().encode(), np.uint8)
        }
        for name in (declared.name for declared in fields(self)[1:]):
            held = getattr(self, name)
            if name == "tables":
                arrays |= {
                    _TABLE + n: np.frombuffer(t.to_bytes(), np.uint8) for n, t in held.items()
                }
            elif name in _IN_PIECES:
                arrays |= {f"{name}.{i}": piece for i, piece in enumerate(held)}
            else:
                arrays[name] = held
        arrays = {_IN_THE_FILE.get(name, name): array for name, array in arrays.items()}
        np.savez(archive := io.BytesIO(), **arrays)
        digest = hashlib.sha256(body := archive.getbuffer()).hexdigest()
        return [_MAGIC, f"{FORMAT_VERSION} {digest}\n".encode(), body]

    @classmethod
    def _from_archive(cls, archive: Mapping[str, Array], version: int) -> "Ledger":
        header = Header.model_validate_json(archive["header"].tobytes())
        arrays: dict[str, Any] = {name: archive[name] for name in archive if name != "header"}
        arrays |= {ours: arrays.pop(stored) for ours, stored in _IN_THE_FILE.items()}
        for name in _IN_PIECES:
            count = sum(stored.startswith(f"{name}.") for stored in arrays)
            arrays[name] = tuple(arrays.pop(f"{name}.{i}") for i in range(count))
        names = [name.removeprefix(_TABLE) for name in arrays if name.startswith(_TABLE)]
        arrays["tables"] = {n: cls.from_bytes(arrays.pop(_TABLE + n).tobytes(), n) for n in names}
        arrays.setdefault("strands", np.empty((0, len(arrays["keys"])), np.int32))
        if version == 1:
            header = header.model_copy(update={"upgraded_at": header.release})
            cohorts = len(arrays["blanks"])
            arrays["family"] = np.arange(cohorts, dtype=np.int32)
            arrays["closed"] = np.zeros(cohorts, bool)
            arrays["frozen_since"] = np.zeros(cohorts, np.int32)
        return cls(header, **arrays)

    @classmethod
    def from_bytes(cls, content: bytes, where: object) -> "Ledger":
        stream = io.BytesIO(content)
        try:
            version, digest = stream.readline(200).removeprefix(_MAGIC).split()
            if hashlib.sha256(memoryview(content)[stream.tell() :]).hexdigest() != digest.decode():
                raise ValueError
            if 1 <= int(version) <= FORMAT_VERSION:
                return cls._from_archive(np.load(stream), int(version))
            if int(version) < 1:
                raise ValueError
        except (KeyError, TypeError, ValueError, zipfile.BadZipFile):
            raise InputError(
                f"The ledger at {where} is damaged. Restore its latest backup: a new ledger would "
                "let the next release be combined with the earlier ones."
            ) from None
        raise InputError(f"The ledger at {where} is in a newer format. Upgrade kanon-pipeline.")


def format_of(start: bytes) -> int:
    """Of a ledger's file that has been read without a fault."""
    return int(start.removeprefix(_MAGIC).split()[0])
