"""Places and databases, as Airflow's configuration and connections name them."""

from typing import Any

from airflow.configuration import AIRFLOW_HOME
from airflow.sdk import BaseHook, ObjectStoragePath
from airflow.sdk.configuration import conf
from airflow.sdk.exceptions import AirflowNotFoundException
from sqlalchemy import URL

from kanon_pipeline.errors import InputError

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


def storage_path(where: Any, conn_id: str | None) -> Any:
    """A local path as it is; a URL with its connection, which may also stand before an @."""
    if not isinstance(where, str) or "://" not in where or where.startswith("file://"):
        return where
    try:
        path = ObjectStoragePath(where, conn_id=conn_id)
        if path.conn_id:
            _connection(path.conn_id)  # or the store would fall back on ambient credentials
        path.fs  # noqa: B018
    except InputError:
        raise
    except (ImportError, ValueError):
        raise InputError(
            f"No Airflow provider is installed for {where.partition('://')[0]}:// URLs. "
            "For S3, install kanon-pipeline[s3]."
        ) from None
    return path


def _connection(conn_id: str) -> Any:
    try:
        return BaseHook.get_connection(conn_id)
    except AirflowNotFoundException:
        raise InputError(
            f"Airflow has no connection {conn_id!r}. Add it, or mend the id."
        ) from None
