"""The hazards by name, and those that a run has found.

Each docstring says when its hazard stops a run. The manual's table is made from them.
"""

import csv
import io
import shlex
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar, Literal

from kanon_pipeline.core.errors import HazardError, InputError, counted, suggestion
from kanon_pipeline.policy.linked import qualified, said_of


@dataclass(frozen=True)
class Hazard:
    finding: str  # sentences with a count and a cure, and no cell value
    subject: str = ""  # the column or the table that it is about

    name: ClassVar[str]
    about: ClassVar[Literal["run", "table", "column"]] = "run"
    if_accepted: ClassVar[str]  # for the report, with {} for the subject

    @property
    def word(self) -> str:
        """As `accept` names it."""
        return f"{self.name}:{self.subject}" if self.subject else self.name

    def in_table(self, table: str) -> "Hazard":
        subject = {"run": "", "table": table, "column": qualified(table, self.subject)}[self.about]
        return replace(self, finding=said_of(table, self.finding), subject=subject)


class Schedule(Hazard):
    """There is no ledger, and the task's DAG has a schedule, or the dataset's history has a release
    elsewhere."""

    name = "schedule"
    if_accepted = "Each run is taken to have other people, since no ledger ties it to the others."


class Replace(Hazard):
    """There is no ledger, and the destination holds a release with other files. A retry gives the
    same files, and passes."""

    name = "replace"
    if_accepted = "The release that this one replaces is taken never to have been sent."


class Rekeyed(Hazard):
    """No row of the ledger is in the source any more. Or over a tenth of a linked table's rows
    have left at once, and as many have come."""

    name = "rekeyed"
    if_accepted = "No row has a key from an earlier release. All are taken to be other people."


class Secret(Hazard):
    """No secret can be kept, so that a retry would differ."""

    name = "secret"
    if_accepted = "The secret was not kept. Another run would differ, and could be laid over this."


class Identifier(Hazard):
    """C is kept, and some cell holds an e-mail address, a phone or social security number, a street
    address or a coordinate, or repeats a key or a dropped identifier of the same person. Or C is
    kept only by `others: keep`, and is nearly unique or names a person. Amounts and measurements do
    not count."""

    name, about = "identifier", "column"
    if_accepted = "{} goes out unchanged, although it seems to identify people."


class Place(Hazard):
    """C is a coordinate in `ranges` that is finer than about 100 m, so that the corner of a box is
    somebody's home."""

    name, about = "place", "column"
    if_accepted = "The ends of each range of {} are exact places, and may be people's homes."


class Person(Hazard):
    """C names a person and repeats, and is neither the `entity` nor a key. Or it is the `entity`,
    and two of its values differ only in case or spaces."""

    name, about = "person", "column"
    if_accepted = "By {}, one person seems to be counted as several, and may fill a group alone."


class Determines(Hazard):
    """The kept C lets a reader fill in or narrow hidden cells of a QI: by values that k people
    share, as a copy, as the difference from another number or date, through a join, or as a
    pseudonym that leads to the person's other rows."""

    name, about = "determines", "column"
    if_accepted = "{} goes out, although it lets a reader work out details that were blurred."


class Dates(Hazard):
    """C is a kept date under `known_rows: all`, or a kept duration between two QIs, or is shifted
    while most people share one of its dates."""

    name, about = "dates", "column"
    if_accepted = "{} goes out, although it can give away a person's dates or the gaps between."


class Values(Hazard):
    """C is a measure with undeclared codes for a refusal; or is sensitive or the `entity`, with
    undeclared markers; or is sensitive, with values that differ only in case or spaces; or has
    years of two digits and no `first_year`."""

    name, about = "values", "column"
    if_accepted = "{} is taken as it stands, although some of its values may mean something else."


class TotalRow(Hazard):
    """The source or a population has a row of totals."""

    name, about = "total_row", "table"
    if_accepted = "What looks like a row of totals in {} is counted like any other row."


class Withheld(Hazard):
    """More than k rows, and over a tenth, of a table can never be released, or of the last release
    have left the source at once. Or over one row in fifty belongs to nobody. Where `max_withheld`
    or `max_frozen` is set, that decides. It never holds an erasure up."""

    name, about = "withheld", "table"
    if_accepted = "Many rows of {} are left out or gone, so counts from this release are too low."

    @staticmethod
    def is_many(rows: int, of: int, k: int) -> bool:
        return rows > max(k, of / 10)


class TooRare(Withheld):
    """The one case of it that lies in the people, and in no fault of the source."""


class Empty(Hazard):
    """A source with no rows would replace a release or an export that has some."""

    name, about = "empty", "table"
    if_accepted = "There are no rows in {}, and this replaces a release that had some."


KINDS: dict[str, type[Hazard]] = {kind.name: kind for kind in Hazard.__subclasses__()}


def as_accepted(word: str) -> str:
    """What it means to have accepted this, in a sentence."""
    name, _, subject = word.partition(":")
    return KINDS[name].if_accepted.format(f"“{subject}”" if subject else "the source")


class Hazards:
    """Those that a run has found so far."""

    def __init__(self, accept: Sequence[str]) -> None:
        for word in accept:
            _require_known(word)
        self._accept = accept
        self.accepted: list[str] = []
        self.open: list[Hazard] = []

    def add(self, found: Iterable[Hazard]) -> None:
        for hazard in found:
            if hazard.word in self._accept or hazard.name in self._accept:
                self.accepted = list(dict.fromkeys([*self.accepted, hazard.word]))
            elif hazard not in self.open:
                self.open.append(hazard)

    def stop_if_any(self) -> None:
        if not (words := list(dict.fromkeys(hazard.word for hazard in self.open))):
            return
        csv.writer(flag := io.StringIO(), lineterminator="").writerow(words)
        lines = [
            f"{counted(len(words), 'hazard')} stopped the run, so nothing was published.",
            *(f"- {hazard.name}: {hazard.finding}" for hazard in self.open),
            "If you are sure that this harms nobody, add to `accept`, or give:",
            f"--accept {shlex.quote(flag.getvalue())}",
        ]
        raise HazardError("\n".join(lines), words)


def _require_known(word: str) -> None:
    name, _, subject = word.partition(":")
    if name not in KINDS:
        raise InputError(f"`accept` has {name!r}, which is no hazard. {suggestion(name, KINDS)}")
    if KINDS[name].about == "column" and not subject:
        raise InputError(f"`accept` takes {name} for one column at a time. Write {name}:COLUMN.")
    if KINDS[name].about == "run" and subject:
        raise InputError(f"`accept` takes {name} for the whole run. Write it without a colon.")
