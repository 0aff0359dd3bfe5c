"""A database's tables, and the keys that it declares."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import sqlalchemy as sql

from kanon_pipeline.core.failures import restated
from kanon_pipeline.storage.databases import connecting
from kanon_pipeline.storage.databases.driver_errors import failure_to
from kanon_pipeline.storage.databases.mysql_settings import to_mysql
from kanon_pipeline.storage.places import Database

Names = tuple[str, ...]
_PARTITIONS = "SELECT relname FROM pg_class WHERE relispartition AND pg_table_is_visible(oid)"


class Constraints(NamedTuple):
    key: Names
    references: dict[Names, tuple[str, Names]]  # by columns: a table, and its columns
    is_complete: bool = False  # whether no other key or reference is to be sought


def table_names(database: Database) -> list[str]:
    """Those of its default schema. A partition's rows are read with its table."""
    with _inspected(database) as inspector:
        names = set(inspector.get_table_names())
        if database.product == "postgresql":
            with inspector.bind.connect() as connection:
                names -= set(connection.execute(sql.text(_PARTITIONS)).scalars())
        return sorted(names)


def constraints(database: Database) -> dict[str, Constraints]:
    """A table of another schema is named with it."""
    names = table_names(database)
    with _inspected(database) as inspector:
        columns = {name: [c["name"] for c in inspector.get_columns(name)] for name in names}
        keys = {name: inspector.get_pk_constraint(name)["constrained_columns"] for name in names}
        found = {name: Constraints(_as_stored(keys[name], columns[name]), {}) for name in names}
        for name in names:
            for one in inspector.get_foreign_keys(name):
                (other,) = _as_stored([one["referred_table"]], names)
                if one["referred_schema"] not in (None, inspector.default_schema_name):
                    other = f"{one['referred_schema']}.{other}"
                elif other not in names and database.product == "postgresql":
                    continue  # each partition has a copy of a reference to its table
                key = one["referred_columns"] or keys.get(other, [])
                ours = _as_stored(one["constrained_columns"], columns[name])
                found[name].references[ours] = other, _as_stored(key, columns.get(other, []))
    return found


def _as_stored(typed: list[str], stored: list[str]) -> Names:
    """SQLite gives a name as it was typed, and ignores its case."""
    folded = {name.casefold(): name for name in stored}
    return tuple(n if n in stored else folded.get(n.casefold(), n) for n in typed)


@contextmanager
def _inspected(database: Database) -> Iterator[Any]:
    """SQLAlchemy is given our own connections, which have all of their security settings."""
    ours = {
        "sqlite": ("sqlite://", partial(connecting.to_sqlite, database, "ro")),
        "mysql": ("mysql+pymysql://", partial(to_mysql, database)),
        "postgresql": ("postgresql+psycopg2://", partial(_by_psycopg2, database)),
    }
    with restated(partial(failure_to, "read", database)):
        if database.product in ours:
            dialect, connect = ours[database.product]
            engine = sql.create_engine(dialect, creator=connect)
        else:
            engine = connecting.engine_of(database)
        try:
            yield sql.inspect(engine)
        finally:
            engine.dispose()


def _by_psycopg2(database: Database) -> Any:
    """SQLAlchemy 1.4 has no dialect for psycopg 3."""
    settings = connecting.libpq_settings(database)
    import psycopg2

    return psycopg2.connect(settings)
