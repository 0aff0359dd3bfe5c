"""Several tables at one place: a folder's files, a workbook's sheets, or a database's tables."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import PurePosixPath
from typing import Any

import pyarrow as pa

from kanon_pipeline.core.errors import InputError, KanonError, quoted, suggestion
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import of_table
from kanon_pipeline.rows.source import Columns, Source
from kanon_pipeline.sources.databases.opening import in_one_snapshot
from kanon_pipeline.sources.formats import open_table
from kanon_pipeline.sources.kinds import kind_of
from kanon_pipeline.sources.memory import MemorySource
from kanon_pipeline.sources.workbook.workbook_source import WORKBOOKS, sheets_of
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Database, Place


class Extract(Source):
    """It has no columns of its own. It changes when any of its tables does."""

    def __init__(self, tables: dict[str, Source], title: str) -> None:
        self.tables, self.title, self.names = tables, title, []
        self.stamp = " ".join(table.stamp for table in tables.values())
        files = {str(file): file for table in tables.values() for file in table.files}
        self.files = [files[name] for name in sorted(files)]

    def changed(self) -> bool:
        return any(table.changed() for table in self.tables.values())

    def type_of(self, name: str) -> pa.DataType:
        raise KeyError(name)

    def _read(self, chunk: int, names: Sequence[str]) -> Iterator[Columns]:
        raise KeyError(names)


@contextmanager
def in_table(name: str) -> Iterator[None]:
    """Say which of several tables an error is about."""
    try:
        yield
    except KanonError as error:
        if not name or str(error).startswith("In the table "):
            raise
        raise type(error)(f"In the table {name!r}: {error}") from None


def open_input(place: Place, policy: Policy) -> Source:
    """A table, or the extract of a policy with `tables`."""
    return open_extract(place, policy) if policy.tables else open_table(place, policy)


def open_extract(place: Place, policy: Policy) -> Extract:
    wanted = {name: table.source or name for name, table in policy.tables.items()}
    place, tables = as_database(place), {}
    if isinstance(place, Database):
        each = {n: _or_else(of_table(policy, n), "source_table", wanted[n]) for n in wanted}
        with in_one_snapshot(place, list(each.values())) as read:
            for name, its_policy in each.items():
                with in_table(name):
                    tables[name] = read(its_policy)
        return Extract(tables, "a database")
    if not isinstance(place, Location) or place.kind() is None:
        raise InputError(f"{place} is no folder, workbook or database. Check the path.")
    for name, called in wanted.items():
        with in_table(name):
            if place.kind() == "directory":
                tables[name] = open_table(_find(place, called), of_table(policy, name))
            else:
                _require_a_workbook(place)
                tables[name] = open_table(place, _or_else(of_table(policy, name), "sheet", called))
    return Extract(tables, place.name)


def places_of(place: Place, policy: Policy) -> list[Place]:
    """Where each table is stored."""
    place = as_database(place) if policy.tables else place
    if not (policy.tables and isinstance(place, Location) and place.kind() == "directory"):
        return [place]
    return [_find(place, table.source or name) for name, table in policy.tables.items()]


def in_memory(given: Any, policy: Policy) -> Source:
    if not policy.tables:
        if isinstance(given, Mapping):
            raise InputError("A mapping of tables needs `tables`, to say how they are linked.")
        return MemorySource(given)
    if not isinstance(given, Mapping):
        raise InputError("With `tables`, give a mapping from each table's name to the table.")
    tables: dict[str, Source] = {}
    for name, table in policy.tables.items():
        if (called := table.source or name) not in given:
            raise InputError(
                f"No table is given as {called!r}. {suggestion(called, map(str, given))}"
            )
        with in_table(name):
            tables[name] = MemorySource(given[called])
    return Extract(tables, "tables in memory")


def names_in(place: Place) -> list[str]:
    """Of all that could be tables."""
    if isinstance(place := as_database(place), Database):
        from kanon_pipeline.sources.databases.catalogue import table_names

        return table_names(place)
    if isinstance(place, Location) and place.kind() == "directory":
        return list(dict.fromkeys(map(_stem, _entries(place))))
    if not isinstance(place, Location) or place.kind() is None:
        raise InputError(f"{place} is no folder, workbook or database. Check the path.")
    _require_a_workbook(place)
    return sheets_of(place)


def as_database(place: Place) -> Place:
    is_local_file = isinstance(place, Location) and place.local and place.kind() == "file"
    if isinstance(place, Location) and is_local_file and place.head(15) == b"SQLite format 3":
        return Database.of(place.path)
    return place


def _require_a_workbook(file: Location) -> None:
    if kind_of(file) not in WORKBOOKS:
        raise InputError(
            f"{file} holds one table. For several, give a folder, a workbook or a database."
        )


def _or_else(policy: Policy, option: str, name: str) -> Policy:
    is_chosen = policy.reads_a_database or policy.sheet is not None
    return policy if is_chosen else policy.model_copy(update={option: name})


def _entries(folder: Location) -> list[str]:
    names = (PurePosixPath(path).name for path in folder.fs.ls(folder.path, detail=False))
    return sorted(name for name in names if not name.startswith((".", "_", "~$")))


def _stem(name: str) -> str:
    for _ in range(1 + name.lower().endswith((".gz", ".zst", ".zip"))):
        name = PurePosixPath(name).stem
    return name


def _find(folder: Location, name: str) -> Location:
    """The file or folder of this name, with any suffix. Case counts only if it must."""
    if name.startswith("/") or "://" in name:
        return Location.of(name)
    entries = _entries(folder)
    if "/" in name or ("." in name and name in entries):
        return folder / name
    found = [entry for entry in entries if _stem(entry) == name]
    found = found or [entry for entry in entries if _stem(entry).casefold() == name.casefold()]
    if len(found) > 1:
        raise InputError(f"It could be any of {quoted(found)} in {folder}. Name one as `source`.")
    if not found:
        hint = suggestion(name, map(_stem, entries)) if entries else "Check the path."
        raise InputError(f"{folder} has no file or folder named {name!r}. {hint}")
    return folder / found[0]
