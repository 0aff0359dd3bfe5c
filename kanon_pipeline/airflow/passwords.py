"""Keep a URL's password out of what Airflow stores and shows: the DAG, and the rendered fields."""

from typing import Any, Generic, TypeVar

from kanon_pipeline.core.text import without_password

T = TypeVar("T")
MASKED = ("source", "export", "policy", "history")
STORED = (
    "`%s` has a URL with a password, and Airflow stores what `expand` and `default_args` are "
    "given. Use a connection: `source_conn_id`, `export_conn_id` or `history_conn_id`."
)


def masked(value: Any) -> Any:
    """With stars for each password, at any depth. If it has none, the very same object."""
    if isinstance(value, str):
        return value if (shown := without_password(value)) == value else shown
    items = list(value.values()) if isinstance(value, dict) else value
    if not isinstance(items, list | tuple):
        return value
    shown_items = list(map(masked, items))
    if all(a is b for a, b in zip(shown_items, items, strict=True)):
        return value
    return dict(zip(value, shown_items, strict=True)) if isinstance(value, dict) else shown_items


def has_password(value: Any) -> bool:
    return masked(value) is not value


class Hidden(Generic[T]):
    """OpenLineage may send all of a task's attributes, and theirs. It does not look in slots."""

    __slots__ = ("value",)

    def __init__(self, value: T) -> None:
        self.value = value


class Veiled(Hidden[Any]):
    """An argument of `partial`. Airflow stores the text of an object that it does not know."""

    __slots__ = ()

    def __repr__(self) -> str:
        return str(masked(self.value))
