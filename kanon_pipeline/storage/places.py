"""Where a table can be: at a location, in a SQL database, or in an Iceberg catalog."""

import os
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fsspec

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.storage.location import Location

if TYPE_CHECKING:
    from sqlalchemy.engine import URL, Engine

_DATABASE_URL = re.compile(r"(postgres(ql)?|sqlite|mysql|mariadb|mssql|oracle|\w+\+\w+)(\+\w+)?://")
# An @ within a password: the rest of that would be taken for the host, and so be shown.
_BARE_AT = re.compile(r":.*@.*@|:\d+[/?][^@]*=[^@]*@|^[^:?]*/[^?]*@", re.DOTALL)


def parsed_url(text: str) -> "URL":
    """A path is that of a SQLite file. It raises ValueError, whose message may hold a password."""
    from sqlalchemy.engine import URL, make_url
    from sqlalchemy.exc import ArgumentError

    try:
        url = make_url(text) if "://" in text else URL.create("sqlite", database=text)
    except ArgumentError:
        raise ValueError from None
    if url.get_backend_name() != "sqlite" and _BARE_AT.search(text.partition("://")[2]):
        raise ValueError
    return url


@dataclass(frozen=True, repr=False)
class Database:
    url: "URL"
    engine: "Callable[[], Engine] | None" = field(default=None, compare=False)  # an Airflow hook's

    @classmethod
    def of(cls, text: str) -> "Database":
        """From a SQLAlchemy URL, or the path of a SQLite file."""
        try:
            return cls(parsed_url(text))
        except ValueError:
            raise InputError(
                "A database's URL cannot be read. Give sqlite:///path or "
                "postgresql://user:password@host/database, with special characters %-escaped."
            ) from None

    @property
    def product(self) -> str:
        name = self.url.get_backend_name()
        return {"postgres": "postgresql", "mariadb": "mysql"}.get(name, name)

    @property
    def file(self) -> Path | None:
        is_a_file = self.product == "sqlite"
        return Path(self.url.database or "").expanduser().resolve() if is_a_file else None

    def __str__(self) -> str:
        """Without the user, the password and the settings, any of which may be secret."""
        url = self.url
        server = f"{url.host or ''}{f':{url.port}' if url.port else ''}"
        return str(self.file or f"{url.get_backend_name()}://{server}/{url.database or ''}")


@dataclass(frozen=True)
class InCatalog:
    """`iceberg://catalog/namespace.table`"""

    catalog: str
    table: str

    def __str__(self) -> str:
        return f"iceberg://{self.catalog}/{self.table}"


Place = Location | Database | InCatalog


def is_database_url(where: Any) -> bool:
    if not isinstance(where, str) or "://" not in where:
        return False
    return _DATABASE_URL.match(where) is not None or _has_a_dialect(where.partition("://")[0])


def _has_a_dialect(scheme: str) -> bool:
    """As `snowflake` has, once its package is installed."""
    if scheme in fsspec.available_protocols():
        return False
    from sqlalchemy.dialects import registry
    from sqlalchemy.exc import NoSuchModuleError

    try:
        return bool(registry.load(scheme))
    except (ImportError, NoSuchModuleError):
        return False


def place_of(where: Any, is_database: bool = False) -> Place:
    """`is_database` where an option names a table or a query in it."""
    if isinstance(where, Place):
        return where
    text = "" if hasattr(where, "fs") else os.fspath(where)
    if text.startswith("iceberg://"):
        return InCatalog(*text.removeprefix("iceberg://").partition("/")[::2])
    if is_database_url(text) or (is_database and text):
        return Database.of(text)
    return Location.of(where)


def overlap(one: Place, other: Place) -> bool:
    """Whether writing one could replace the other. A database has room for both."""
    if isinstance(one, Location):
        return one.overlaps(other)
    return isinstance(other, Location) and other.overlaps(one)
