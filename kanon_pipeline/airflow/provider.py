"""What Airflow reads about this provider, while it is still being imported itself."""

from typing import Any

from kanon_pipeline import __version__


def get_provider_info() -> dict[str, Any]:
    def option(description: str, sensitive: bool = False) -> dict[str, Any]:
        unset = dict.fromkeys(["version_added", "example", "default"])
        return unset | {"description": description, "type": "string", "sensitive": sensitive}

    options = {
        "history": option(
            "The database URL where runs are recorded. The default is the SQLite file "
            "kanon/history.db in AIRFLOW_HOME.",
            sensitive=True,
        ),
        "history_conn_id": option("A Postgres or SQLite connection, to use instead of `history`."),
    }
    return {
        "package-name": "kanon-pipeline",
        "name": "kanon",
        "description": "Verified k-anonymous releases, with a proven bound on the cells lost.",
        "versions": [__version__],
        "extra-links": ["kanon_pipeline.airflow.links.CostLink"],
        "config": {"kanon": {"description": "Options of kanon-pipeline.", "options": options}},
    }
