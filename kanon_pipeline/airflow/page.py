"""The "Suppression cost" page. A plugin's routes are open unless they ask for the user."""

from functools import cache
from typing import Any

from airflow.api_fastapi.app import get_auth_manager
from airflow.api_fastapi.auth.managers.models.resource_details import DagDetails
from airflow.api_fastapi.core_api.security import GetUserDep
from airflow.models import DagModel
from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import HTMLResponse

from kanon_pipeline.airflow.links import page_url, run_url
from kanon_pipeline.airflow.settings import history_url
from kanon_pipeline.core.errors import KanonError
from kanon_pipeline.monitoring import dashboard
from kanon_pipeline.monitoring.history import History

app = FastAPI(openapi_url=None)
_NO_DAG = "(no DAG)"  # no DAG has this id, so it is readable only by those who may read them all


@app.get("/", response_class=HTMLResponse)
def page(user: GetUserDep, dataset: str | None = None) -> str:
    @cache
    def may_read(dag_id: str | None) -> bool:
        team = DagModel.get_team_name(dag_id) if dag_id else None
        details = DagDetails(id=dag_id or _NO_DAG, team_name=team)
        return get_auth_manager().is_authorized_dag(method="GET", details=details, user=user)

    last = dashboard.RUNS_IN_LIST if dataset is None else dashboard.RUNS_IN_CHART
    try:
        runs = [run for run in History(history_url()).runs(dataset, last) if may_read(run.dag_id)]
    except KanonError as error:
        raise HTTPException(503, str(error)) from None
    if dataset is None:
        return dashboard.overview(runs, page_url)
    if not runs:
        raise HTTPException(404, "There is no such dataset among the DAGs that you may read.")
    return dashboard.detail(runs, page_url, run_url)


@app.exception_handler(HTTPException)
def refusal(request: Request, error: Any) -> HTMLResponse:
    reason = (
        "Sign in to Airflow to see this page." if error.status_code in (401, 403) else error.detail
    )
    return HTMLResponse(dashboard.notice(reason), error.status_code)
