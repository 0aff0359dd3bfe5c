"""What the operators of a task group share."""

import hashlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Unpack

from kanon_pipeline.airflow.arguments import AIRFLOWS_OWN, StageArguments
from kanon_pipeline.airflow.base import KanonOperator
from kanon_pipeline.policy.signatures import spelt_out

if TYPE_CHECKING:
    from kanon_pipeline.flow.file_job import Job
    from kanon_pipeline.flow.workspace import Workspace
    from kanon_pipeline.release.metrics import Metrics
    from kanon_pipeline.storage.location import Location


class StageOperator(KanonOperator):
    """One stage of a job. All take the same arguments, and stand in the same task group.

    `workspace` is a private folder or URL that every worker can reach.
    """

    template_fields: Sequence[str] = (
        *KanonOperator.template_fields,
        "workspace",
        "workspace_conn_id",
    )

    workspace: Any
    workspace_conn_id: str | None
    approval: bool

    @spelt_out(leaving=AIRFLOWS_OWN)
    def __init__(self, **arguments: Unpack[StageArguments]) -> None:
        """The arguments of `AnonymizeOperator`, and a `workspace`."""
        given: dict[str, Any] = dict(arguments)
        workspace, conn_id = given.pop("workspace"), given.pop("workspace_conn_id", None)
        needs_approval = given.pop("approval", None) not in (None, False)
        super().__init__(**given)
        self.approval = needs_approval
        self.workspace, self.workspace_conn_id = workspace, conn_id

    @property
    def job_name(self) -> str:
        return f"{self.dag_id}.{self.task_id}".rpartition(".")[0]

    def step(self, workspace: "Workspace", context: Any) -> Any:
        raise NotImplementedError

    def result_of(self, metrics: "Metrics") -> Any:
        """What the task returns where its release stands already, so that it has nothing to do."""
        return metrics.model_dump()

    def folder(self, context: Any) -> "Location":
        job = f"{self.job_name} {context['run_id']} {context['ti'].map_index}"
        name = f"kanon-{hashlib.sha256(job.encode()).hexdigest()[:20]}"
        return self.location(self.workspace, self.workspace_conn_id, "workspace") / name

    def work(self, job: "Job", context: Any) -> Any:
        from kanon_pipeline.core.failures import explained
        from kanon_pipeline.flow.engines import engine_for
        from kanon_pipeline.flow.workspace import Workspace

        with job.monitor.recording(), explained(), engine_for(job.policy) as engine:
            workspace = Workspace(self.folder(context), job, engine)
            if metrics := workspace.made_long_ago():
                return self.result_of(metrics)
            return self.step(workspace, context)
