"""One row for each try of each run, in a SQL database. A try that has ended is never changed."""

from __future__ import annotations

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import sqlalchemy as sql
from sqlalchemy.dialects import postgresql, sqlite
from sqlalchemy.engine import Connection
from sqlalchemy.pool import NullPool

from kanon_pipeline.core.errors import InputError, TransientError
from kanon_pipeline.monitoring.record import Record
from kanon_pipeline.release.metrics import Metrics, Series
from kanon_pipeline.storage.places import parsed_url

SCHEMA_VERSION = 2
_DRIVER = "psycopg2" if sql.__version__.startswith("1.") else "psycopg"  # Airflow 2 pins the first
_tables = sql.MetaData()
_schema = sql.Table("kanon_schema", _tables, sql.Column("version", sql.Integer, primary_key=True))
_tries = sql.Table(
    "kanon_runs",
    _tables,
    sql.Column("id", sql.Integer, primary_key=True),
    sql.Column("dataset", sql.Text, nullable=False),
    sql.Column("run_id", sql.Text, nullable=False),
    sql.Column("time", sql.DateTime(timezone=True), nullable=False),
    sql.Column("published", sql.Boolean, nullable=False),
    sql.Column("status", sql.Text, nullable=False),
    sql.Column("message", sql.Text, nullable=False),
    sql.Column("dag_id", sql.Text),
    sql.Column("dag_run_id", sql.Text),
    sql.Column("logical_date", sql.DateTime(timezone=True)),
    sql.Column("metrics", sql.Text),
    sql.Column("destination", sql.Text),
    sql.Index("kanon_runs_by_time", "dataset", "time"),
)
_FIELDS = [column.name for column in _tries.c if column is not _tries.c.id]
# Format 1 has only each run's last try, and no destination. Only writing migrates it.
_FORMAT_1 = sql.select(
    sql.func.row_number().over(order_by=_tries.c.time).label("id"),
    *(_tries.c[name] for name in _FIELDS if name != "destination"),
    sql.cast(sql.null(), sql.Text).label("destination"),
).subquery()
# By the files that it is about, so that a retry cannot change what an approver is shown.
_reports = sql.Table(
    "kanon_reports",
    _tables,
    sql.Column("id", sql.Text, primary_key=True),
    sql.Column("dag_id", sql.Text),
    sql.Column("page", sql.Text, nullable=False),
)
_OVERTAKEN = "The run was started again while this try waited, so it was not published."


class History:
    def __init__(self, url: str) -> None:
        """`url` is a SQLAlchemy URL, or the path of a SQLite file."""
        try:
            parsed = parsed_url(url)
            if parsed.drivername in ("postgres", "postgresql"):
                parsed = parsed.set(drivername=f"postgresql+{_DRIVER}")
            self._sqlite = parsed.get_backend_name() == "sqlite"
            if not (self._sqlite or parsed.get_backend_name() == "postgresql"):
                raise ValueError
            waits = {"timeout": 60} if self._sqlite else {"connect_timeout": 15}
            self._engine = sql.create_engine(
                parsed, poolclass=NullPool, future=True, connect_args=waits
            )
        except (ValueError, sql.exc.ArgumentError):
            raise InputError(  # the URL is not repeated: it may hold a password
                "`history` is not a URL that can be used. Give sqlite:///path or "
                "postgresql://user:password@host/database, with special characters %-escaped."
            ) from None
        except ImportError:
            raise InputError("A PostgreSQL history needs kanon-pipeline[postgres].") from None
        self._url = parsed

    def __str__(self) -> str:
        return self._url.set(query={}).render_as_string(hide_password=True)

    @property
    def file(self) -> Path | None:
        return Path(self._url.database or "") if self._sqlite else None

    @property
    def file_is_missing(self) -> bool:
        return self.file is not None and not self.file.is_file()

    def version(self) -> int:
        """Of its format; 0 if nothing has been recorded."""
        if self.file_is_missing:
            return 0
        with self._transaction() as connection:
            return self._version(connection)

    def _version(self, connection: Connection) -> int:
        if not sql.inspect(connection).has_table(_schema.name):
            return 0
        version = connection.scalar(sql.select(sql.func.max(_schema.c.version))) or 0
        if version > SCHEMA_VERSION:
            raise InputError(f"The history at {self} has a newer schema. Upgrade kanon-pipeline.")
        return version

    def create(self) -> None:
        """Make the tables, or bring them up to date. Runs that start together take turns."""
        if self.version() == SCHEMA_VERSION:
            return
        if self._sqlite:
            with suppress(OSError):  # SQLite will say that it cannot open the file
                Path(self._url.database or "").parent.mkdir(parents=True, exist_ok=True)
        with self._transaction() as connection:
            lock = "BEGIN IMMEDIATE" if self._sqlite else "SELECT pg_advisory_xact_lock(7526)"
            connection.exec_driver_sql(lock)
            if self._version(connection) == 1:
                self._migrate(connection)
            _tables.create_all(connection)
            row = self._insert(_schema).values(version=SCHEMA_VERSION)
            connection.execute(row.on_conflict_do_nothing())

    def _migrate(self, connection: Connection) -> None:
        """From format 1. In PostgreSQL the table stays, and so do its grants and its views."""
        if not self._sqlite:
            connection.exec_driver_sql(
                "ALTER TABLE kanon_runs DROP CONSTRAINT kanon_runs_pkey, "
                "ADD COLUMN id SERIAL PRIMARY KEY, ADD COLUMN destination TEXT"
            )
            return
        rows = [dict(row) for row in connection.execute(sql.select(_FORMAT_1)).mappings()]
        _tries.drop(connection)
        _tries.create(connection)
        if rows:
            connection.execute(_tries.insert(), rows)

    def save(self, record: Record, was_waiting: bool = False) -> None:
        """Add a try. One that `was_waiting` for its approval has a row already, which goes on."""
        self.create()
        row = vars(record) | {"metrics": record.metrics and json.dumps(record.metrics.model_dump())}
        known = {name: value for name, value in row.items() if value is not None}
        waiting = _waiting(record.dataset, record.run_id)
        with self._transaction() as connection:
            if not (was_waiting and connection.execute(waiting.values(known)).rowcount):
                connection.execute(waiting.values(status="failed", message=_OVERTAKEN))
                connection.execute(_tries.insert().values(row))

    def end_wait(self, dataset: str, run_id: str, why: str) -> None:
        """If a try of this run still waits, record that it has failed."""
        self.create()
        ended = _waiting(dataset, run_id).values(
            status="failed", message=why, time=datetime.now(UTC)
        )
        with self._transaction() as connection:
            connection.execute(ended)

    def save_report(self, record: Record, page: str) -> None:
        self.create()
        row = {"id": record.report_id, "dag_id": record.dag_id, "page": page}
        insert = self._insert(_reports).values(row)
        with self._transaction() as connection:
            connection.execute(insert.on_conflict_do_update(index_elements=["id"], set_=row))

    def report(self, report_id: str) -> tuple[str | None, str] | None:
        """The DAG that it is from, and its page."""
        if not (self.version() and self._has_reports()):
            return None
        query = sql.select(_reports.c.dag_id, _reports.c.page).where(_reports.c.id == report_id)
        with self._transaction() as connection:
            found = connection.execute(query).first()
        return found and (found[0], found[1])

    def _has_reports(self) -> bool:
        """A history from an earlier version lacks their table."""
        with self._transaction() as connection:
            return sql.inspect(connection).has_table(_reports.name)

    def tries(self, dataset: str | None = None, run_id: str | None = None) -> list[Record]:
        """All of them, in the order that they ended."""
        tries = self._stored()
        asked = {"dataset": dataset, "run_id": run_id}.items()
        chosen = (tries.c[name] == value for name, value in asked if value is not None)
        return self._records(sql.select(tries).where(*chosen).order_by(tries.c.time, tries.c.id))

    def runs(self, dataset: str | None = None, last: int | None = None) -> list[Record]:
        """Each run's latest try. `last` takes the latest dates of each dataset and DAG."""
        tries = self._stored()
        runs = _latest(tries, sql.true() if dataset is None else tries.c.dataset == dataset)
        age = sql.func.row_number().over(
            partition_by=(runs.c.dataset, runs.c.dag_id),
            order_by=(_when(runs).desc(), runs.c.time.desc()),
        )
        query = sql.select(aged := sql.select(runs, age.label("age")).subquery())
        found = self._records(query if last is None else query.where(aged.c.age <= last))
        return sorted(found, key=lambda run: run.time)

    def as_they_stand(self, runs: list[Record]) -> list[Record]:
        """For each run that ended badly: the last try that published it, if there is one."""
        tries = self._stored()
        ids = [run.run_id for run in runs if run.has_ended_badly]
        query = sql.select(_latest(tries, tries.c.published, tries.c.run_id.in_(ids)))
        out = {(one.dataset, one.run_id, one.dag_id): one for one in self._records(query)}
        return [out.get((run.dataset, run.run_id, run.dag_id), run) for run in runs]

    def before(self, record: Record, count: int) -> list[Record]:
        """The published runs up to this one's date, latest first, leaving out empty days."""
        tries = self._stored()
        others = tries.c.dataset == record.dataset, tries.c.run_id != record.run_id
        runs = _latest(tries, *others, tries.c.published, record.when >= _when(tries))
        query = sql.select(runs).order_by(_when(runs).desc(), runs.c.time.desc()).limit(20 * count)
        return [run for run in self._records(query) if run.metrics and run.metrics.rows][:count]

    def destinations(self, dataset: str) -> set[str | None]:
        """Where releases of this dataset have gone that had any rows."""
        releases = (one for one in self.tries(dataset) if one.published)
        return {one.destination for one in releases if one.metrics and one.metrics.rows}

    def in_series(self, dataset: str, location: str) -> list[Series]:
        """The latest releases of this dataset, or from the ledger at this location."""
        tries = self._stored()
        ours = (tries.c.dataset == dataset) | tries.c.metrics.contains(f'"location": "{location}"')
        in_a_series = tries.c.metrics.contains('"series": {"ledger_id"')
        query = sql.select(tries).where(ours, tries.c.published, in_a_series)
        latest = self._records(query.order_by(tries.c.time.desc()).limit(20))
        return [run.metrics.series for run in latest if run.metrics and run.metrics.series]

    def _stored(self) -> Any:
        return _FORMAT_1 if self.version() == 1 else _tries

    def _records(self, query: Any) -> list[Record]:
        if not self.version():
            return []
        with self._transaction() as connection:
            rows = [
                {name: row[name] for name in _FIELDS}
                for row in connection.execute(query).mappings()
            ]
        for row in rows:
            for name in ("time", "logical_date"):
                if at := row[name]:  # SQLite drops the zone
                    row[name] = at.astimezone(UTC) if at.tzinfo else at.replace(tzinfo=UTC)
            row["metrics"] = row["metrics"] and Metrics.model_validate_json(row["metrics"])
        return [Record(**row) for row in rows]

    def _insert(self, table: sql.Table) -> Any:
        return sqlite.insert(table) if self._sqlite else postgresql.insert(table)

    @contextmanager
    def _transaction(self) -> Iterator[Connection]:
        try:
            with self._engine.begin() as connection:
                yield connection
        except (sql.exc.SQLAlchemyError, sqlite3.Error) as error:
            cause = str(getattr(error, "orig", type(error).__name__)).partition("\n")[0]
            for secret in (self._url.password, *self._url.normalized_query.get("password", ())):
                cause = cause.replace(secret, "***") if secret else cause
            raise TransientError(
                f"Cannot use the history at {self}: {cause}. Check the URL and the database."
            ) from None


def _when(tries: Any) -> Any:
    return sql.func.coalesce(tries.c.logical_date, tries.c.time)


def _latest(tries: Any, *chosen: Any) -> Any:
    """Of the chosen tries, each run's last."""
    last = (
        sql.select(sql.func.max(tries.c.id))
        .where(*chosen)
        .group_by(tries.c.dataset, tries.c.run_id)
    )
    return sql.select(tries).where(tries.c.id.in_(last.correlate(None))).subquery()


def _waiting(dataset: str, run_id: str) -> Any:
    """An update of the one try of a run that may still be open."""
    ours = _tries.c.dataset == dataset, _tries.c.run_id == run_id
    return _tries.update().where(*ours, _tries.c.status == "waiting")
