"""Addresses in Airflow's UI, and the operators' link to the cost page."""

from typing import Any
from urllib.parse import quote, urlsplit

from kanon_pipeline.airflow.compat import BaseOperatorLink, conf


def base_url() -> str:
    return (conf.get("api", "base_url", fallback=None) or "").rstrip("/")


def page_url(dataset: str | None = None) -> str:
    query = "" if dataset is None else f"?dataset={quote(dataset, safe='')}"
    return f"{urlsplit(base_url()).path}/kanon/{query}"


def run_url(dag_id: str, run_id: str) -> str:
    return (
        f"{urlsplit(base_url()).path}/dags/{quote(dag_id, safe='')}/runs/{quote(run_id, safe='')}"
    )


class CostLink(BaseOperatorLink):
    name = "Suppression cost"

    def get_link(self, operator: Any, *, ti_key: Any) -> str:
        record = getattr(operator, "record", None)
        origin = urlsplit(base_url())._replace(path="").geturl()
        return origin + page_url(record and record.dataset)
