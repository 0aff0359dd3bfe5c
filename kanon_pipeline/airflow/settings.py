"""Places and databases, as Airflow's configuration and connections name them."""

from typing import Any

from airflow.configuration import AIRFLOW_HOME
from sqlalchemy.engine import URL

from kanon_pipeline.airflow.compat import (
    AirflowNotFoundException,
    BaseHook,
    ObjectStoragePath,
    conf,
    connection_of,
)
from kanon_pipeline.core.errors import InputError
from kanon_pipeline.storage.places import Database

_LIBPQ = ("sslmode", "sslcert", "sslkey", "sslrootcert", "options")


def database_of(conn_id: str) -> Database:
    """By its hook, where the connection's provider is installed, and else by its fields."""
    found = _connection(conn_id)
    if (kind := found.conn_type) == "sqlite":
        return Database.of(found.host or found.schema or "")
    try:
        hook = found.get_hook()
    except Exception:  # each version of Airflow has its own way to say that there is none
        hook = None
    if kind in ("postgres", "postgresql"):
        url = _url(found, "postgresql")
        if hook is not None and found.extra_dejson.get("iam"):
            url = hook.sqlalchemy_url.set(drivername=url.drivername, query=url.query)
        return Database(url)
    if hook is None:
        return Database(_url(found, kind or ""))
    if not hasattr(hook, "get_sqlalchemy_engine"):
        raise InputError(f"The connection {conn_id!r} is not to a SQL database. Name another.")
    return Database(_url(found, kind), hook.get_sqlalchemy_engine)


def _url(connection: Any, driver: str) -> URL:
    extra = connection.extra_dejson if driver == "postgresql" else {}
    query = {name: str(value) for name, value in extra.items() if name in _LIBPQ}
    login, password, host = (
        own or None for own in (connection.login, connection.password, connection.host)
    )
    return URL.create(
        driver, login, password, host, connection.port, connection.schema or None, query
    )


def history_url(conn_id: str | None = None) -> str:
    if not (conn_id := conn_id or conf.get("kanon", "history_conn_id", fallback=None)):
        return conf.get("kanon", "history", fallback=None) or f"{AIRFLOW_HOME}/kanon/history.db"
    found = _connection(conn_id)
    if found.conn_type == "sqlite":
        return found.host or found.schema
    if found.conn_type not in ("postgres", "postgresql"):
        raise InputError(f"The history needs a Postgres or SQLite connection, unlike {conn_id!r}.")
    return _url(found, "postgresql").render_as_string(hide_password=False)


def storage_path(where: Any, conn_id: str | None, option: str, default: str | None = None) -> Any:
    """A local path as it is, or a URL with its connection.

    A URL names its own before an @. A store never falls back on the worker's credentials when a
    connection was named, in either place.
    """
    if not is_remote(where):
        return where
    try:
        path = ObjectStoragePath(where) if isinstance(where, str) else where
        own = connection_of(path)
        if own and conn_id and own != conn_id:
            raise InputError(
                f"`{option}` names two connections, {own!r} and {conn_id!r}. Give one."
            )
        if chosen := own or conn_id or default:
            _connection(chosen)
        if chosen and not own:
            options = {n: v for n, v in path.storage_options.items() if n != "conn_id"}
            path = ObjectStoragePath(f"{path.protocol}://{path.path}", conn_id=chosen, **options)
        path.fs  # noqa: B018
    except InputError:
        raise
    except (ImportError, ValueError):
        raise InputError(
            f"No Airflow provider is installed for {str(where).partition('://')[0]}:// URLs. "
            "For S3, install kanon-pipeline[s3]."
        ) from None
    return path


def is_remote(where: Any) -> bool:
    if isinstance(where, ObjectStoragePath):
        return where.protocol not in ("", "file", "local")
    return isinstance(where, str) and "://" in where and not where.startswith("file://")


def _connection(conn_id: str) -> Any:
    try:
        return BaseHook.get_connection(conn_id)
    except AirflowNotFoundException:
        raise InputError(
            f"Airflow has no connection {conn_id!r}. Add it, or mend the id."
        ) from None
