"""The "Suppression cost" page. A plugin's routes are open unless they ask for the user."""

from collections.abc import Callable
from functools import cache
from typing import Any

from airflow.api_fastapi.app import get_auth_manager
from airflow.api_fastapi.auth.managers.models.resource_details import DagAccessEntity, DagDetails
from airflow.api_fastapi.core_api.security import GetUserDep
from airflow.models import DagModel
from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import HTMLResponse

from kanon_pipeline.airflow.links import base_url, page_url, report_url, run_url
from kanon_pipeline.airflow.settings import history_url
from kanon_pipeline.core.errors import KanonError
from kanon_pipeline.monitoring import dashboard
from kanon_pipeline.monitoring.gates import RECENT_RUNS
from kanon_pipeline.monitoring.history import History

app = FastAPI(openapi_url=None)
_NO_DAG = "(no DAG)"  # no DAG has this id, so it is readable only by those who may read them all
# A worker wrote the report, so whatever it holds, it may run nothing as the signed-in user.
_PRIVATE = {
    "Cache-Control": "private, no-store",
    "Content-Security-Policy": "default-src 'none'; style-src 'unsafe-inline'; img-src data:",
}
_LINKS = dashboard.Links(page_url, run_url, report_url)
_NOT_THERE = "There is no such {} among the DAGs that you may read."


def _reader(user: Any) -> Callable[[str | None], bool]:
    """Whether this user may read a DAG's runs."""

    @cache
    def may_read(dag_id: str | None) -> bool:
        team = DagModel.get_team_name(dag_id) if dag_id else None
        details = DagDetails(id=dag_id or _NO_DAG, team_name=team)
        return get_auth_manager().is_authorized_dag(
            method="GET", access_entity=DagAccessEntity.RUN, details=details, user=user
        )

    return may_read


@app.get("/", response_class=HTMLResponse)
def page(user: GetUserDep, dataset: str | None = None, run: str | None = None) -> str:
    history, may_read = History(history_url()), _reader(user)
    if dataset is not None and run is not None:
        tries = [one for one in history.tries(dataset, run) if may_read(one.dag_id)]
        if not tries:
            raise HTTPException(
                404, _NOT_THERE.format("run") + " A run is listed once it has ended."
            )
        found = tries[-1]
        before = [one for one in history.before(found, RECENT_RUNS) if may_read(one.dag_id)]
        return dashboard.of_run(tries, before, history.report(found.report_id) is not None, _LINKS)
    last = dashboard.RUNS_IN_LIST if dataset is None else dashboard.RUNS_IN_CHART
    runs = [one for one in history.runs(dataset, last) if may_read(one.dag_id)]
    runs = history.as_they_stand(runs)
    if dataset is None:
        return dashboard.overview(runs, _LINKS)
    if not runs:
        raise HTTPException(404, _NOT_THERE.format("dataset"))
    return dashboard.of_dataset(runs, _LINKS)


@app.get("/report", response_class=HTMLResponse)
def report(user: GetUserDep, id: str = "") -> HTMLResponse:
    found = History(history_url()).report(id)
    if found is None or not _reader(user)(found[0]):
        raise HTTPException(404, _NOT_THERE.format("report"))
    return HTMLResponse(found[1], headers=_PRIVATE)


@app.exception_handler(KanonError)
def unavailable(request: Request, error: KanonError) -> HTMLResponse:
    return HTMLResponse(dashboard.notice(str(error), "Try again", page_url()), 503)


@app.exception_handler(HTTPException)
def refusal(request: Request, error: Any) -> HTMLResponse:
    if error.status_code in (401, 403):
        page = dashboard.notice("Sign in to Airflow to see this page.", "Sign in", f"{base_url()}/")
    else:
        page = dashboard.notice(error.detail, "See all datasets", page_url())
    return HTMLResponse(page, error.status_code)
