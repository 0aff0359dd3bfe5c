"""Several tables at one place: a folder's files, a workbook's sheets, or a database's tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any, cast

import pyarrow as pa

from kanon_pipeline.core.errors import InputError, quoted, suggestion
from kanon_pipeline.linked.reshaped import LookedUp, OneRowEach
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.linked import in_table, of_table
from kanon_pipeline.rows.source import Columns, Source
from kanon_pipeline.sources.databases.opening import in_one_snapshot
from kanon_pipeline.sources.formats import open_table
from kanon_pipeline.sources.inputs import Input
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


class LinkedInput(Input):
    def at(self, place: Place) -> Extract:
        return open_extract(place, self.policy)

    def in_memory(self, given: Any) -> Extract:
        if not isinstance(given, Mapping):
            raise InputError("With `tables`, give a mapping from each table's name to the table.")
        for called in (called for called, _ in _to_read(self.policy) if called not in given):
            hint = suggestion(called, map(str, given))
            raise InputError(f"No table is given as {called!r}. {hint}")
        return _extract(self.policy, "tables in memory", lambda name, _: MemorySource(given[name]))

    def places(self, place: Place) -> list[Place]:
        if isinstance(place, Location) and place.kind() == "directory":
            return [_find(place, called) for called, _ in _to_read(self.policy)]
        return [as_database(place)]

    def taken_apart(self, source: Source) -> Mapping[str, Source]:
        return cast(Extract, source).tables

    def put_together(self, tables: Mapping[str, Source]) -> Extract:
        return Extract(dict(tables), "")


def open_extract(place: Place, policy: Policy) -> Extract:
    place = as_database(place)
    if isinstance(place, Database):
        wanted = [_or_else(its, "source_table", called) for called, its in _to_read(policy)]
        with in_one_snapshot(place, wanted) as read:
            return _extract(
                policy,
                "a database",
                lambda called, its: read(_or_else(its, "source_table", called)),
            )
    if not isinstance(place, Location) or place.kind() is None:
        raise InputError(f"{place} is no folder, workbook or database. Check the path.")

    def from_files(called: str, its: Policy) -> Source:
        if place.kind() == "directory":
            return open_table(_find(place, called), its)
        _require_a_workbook(place)
        return open_table(place, _or_else(its, "sheet", called))

    return _extract(policy, place.name, from_files)


def _extract(policy: Policy, title: str, read: Callable[[str, Policy], Source]) -> Extract:
    tables = {}
    for name, table in policy.tables.items():
        with in_table(name):
            source = read(table.source or name, its := of_table(policy, name))
            for column, lookup in table.lookups.items():
                other = read(lookup.table, _of_lookups(policy))
                source = LookedUp(source, column, other, lookup.key)
            if _is_read_twice(policy, name):
                source = OneRowEach(source, table.key_columns, [*(its.qi or []), *its.keep])
            tables[name] = source
    return Extract(tables, title)


def _is_read_twice(policy: Policy, name: str) -> bool:
    """Whether it is the people's table, and a table below has the same rows."""

    def origin(name: str) -> list[object]:
        table = policy.tables[name]
        stated = [table.options.get(option) for option in ("source_table", "source_query", "sheet")]
        return stated if any(stated) else [table.source or name]

    is_shared = any(origin(other) == origin(name) for other in policy.tables if other != name)
    return is_shared and bool(policy.tables[name].key_columns) and not policy.tables[name].links


def _to_read(policy: Policy) -> Iterator[tuple[str, Policy]]:
    """What each table is called where it is stored, and how it is read."""
    for name, table in policy.tables.items():
        yield table.source or name, of_table(policy, name)
        yield from ((lookup.table, _of_lookups(policy)) for lookup in table.lookups.values())


def _of_lookups(policy: Policy) -> Policy:
    return policy.model_copy(update={"tables": {}, "known_rows": None})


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
