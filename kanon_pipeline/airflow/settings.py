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

_LIBPQ = ("sslmode", "sslcert", "sslkey", "sslrootcert", "options")


def history_url(conn_id: str | None = None) -> str:
    if not (conn_id := conn_id or conf.get("kanon", "history_conn_id", fallback=None)):
        return conf.get("kanon", "history", fallback=None) or f"{AIRFLOW_HOME}/kanon/history.db"
    found = _connection(conn_id)
    if found.conn_type == "sqlite":
        return found.host or found.schema
    if found.conn_type not in ("postgres", "postgresql"):
        raise InputError(f"The history needs a Postgres or SQLite connection, unlike {conn_id!r}.")
    query = {name: str(value) for name, value in found.extra_dejson.items() if name in _LIBPQ}
    login, password, host = found.login or None, found.password or None, found.host or None
    url = URL.create("postgresql", login, password, host, found.port, found.schema, query)
    return url.render_as_string(hide_password=False)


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
