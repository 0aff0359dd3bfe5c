"""The plugin that adds the "Suppression cost" page to Airflow's UI."""

from typing import Any

from airflow.plugins_manager import AirflowPlugin

from kanon_pipeline.airflow.links import page_url


async def _page(scope: Any, receive: Any, send: Any) -> None:
    """Every Airflow process loads plugins, but only the API server needs the page."""
    from kanon_pipeline.airflow.page import app

    await app(scope, receive, send)


class KanonPlugin(AirflowPlugin):
    name = "kanon"
    fastapi_apps = [{"name": "Suppression cost", "app": _page, "url_prefix": "/kanon"}]  # noqa: RUF012
    external_views = [  # noqa: RUF012
        {
            "name": "Suppression cost",
            "href": page_url(),
            "destination": "nav",
            "category": "browse",
            "url_route": "kanon",
        }
    ]
