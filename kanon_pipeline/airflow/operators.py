"""The operators. Tasks pass paths and counts to each other, never rows."""

import re
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Unpack

from kanon_pipeline.airflow.arguments import AIRFLOWS_OWN, OUR_OWN, StageArguments
from kanon_pipeline.airflow.base import KanonOperator, failing_fast
from kanon_pipeline.airflow.compat import (
    HAS_APPROVALS,
    AirflowSkipException,
    BranchMixIn,
    EmptyOperator,
    TaskGroup,
    TriggerRule,
    fails_fast,
)
from kanon_pipeline.airflow.stage import StageOperator
from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.registry import SOLVERS
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.signatures import spelt_out

if TYPE_CHECKING:
    from kanon_pipeline.flow.file_job import Job
    from kanon_pipeline.flow.workspace import Workspace
    from kanon_pipeline.release.metrics import Metrics

__all__ = [
    "AnonymizeOperator",
    "ChooseSolverOperator",
    "CleanUpOperator",
    "EmitOperator",
    "GroupRowsOperator",
    "PublishOperator",
    "SolveOperator",
    "VerifyOperator",
    "anonymize_in_stages",
]


class AnonymizeOperator(KanonOperator):
    """Turn `source` into a verified release at `destination`, and return its metrics."""

    publishes = True

    def work(self, job: "Job", context: Any) -> dict[str, Any]:
        from kanon_pipeline.flow.engines import engine_for
        from kanon_pipeline.flow.whole import release_files

        with engine_for(job.policy) as engine:
            return release_files(job, engine).model_dump()


class GroupRowsOperator(StageOperator):
    """Load the table and count its identical rows."""

    def step(self, workspace: "Workspace", context: Any) -> dict[str, int]:
        if (run := workspace.take("group")).is_past:
            return run.metrics.model_dump(include={"rows", "groups"})
        found = [table.groups for table in run.tables]
        return {"rows": sum(g.rows for g in found), "groups": sum(len(g.keys) for g in found)}


class ChooseSolverOperator(StageOperator, BranchMixIn):
    """Pick a solver. If a task `solve_<solver>` follows, the tasks beside it are skipped."""

    inherits_from_skipmixin = True

    def step(self, workspace: "Workspace", context: Any) -> str:
        choice = workspace.take("choose").choice
        self.log.info("%s: %s", choice.solver, choice.reason)
        return choice.solver

    def result_of(self, metrics: "Metrics") -> str:
        return metrics.solver

    def execute(self, context: Any) -> str:
        solver = super().execute(context)
        mapped = context["ti"].map_index not in (None, -1)
        taken = [name for name in self.downstream_task_ids if name.endswith(_branch(solver))]
        if taken and not mapped:
            self.do_branch(context, taken)
        return solver


class SolveOperator(StageOperator):
    """Decide which cells to suppress."""

    def step(self, workspace: "Workspace", context: Any) -> dict[str, Any] | None:
        if self._is_a_rival_of(workspace.chosen()):
            return None
        return workspace.take("solve").metrics.model_dump(include={"solver", "cost", "lower_bound"})

    def execute(self, context: Any) -> Any:
        if (solved := super().execute(context)) is None:  # a branch skips nothing in a mapped group
            raise AirflowSkipException("Another solver was picked.")
        return solved

    def _is_a_rival_of(self, chosen: str | None) -> bool:
        """Whether this is one solver's branch, and the chosen solver has another."""
        for solver in SOLVERS.names() if chosen and self.has_dag() else ():
            stem = self.task_id.removesuffix(_branch(solver))
            if stem != self.task_id and solver != chosen:
                return self.dag.has_task(stem + _branch(chosen or ""))
        return False


def _branch(solver: str) -> str:
    return "solve_" + re.sub(r"[^\w-]", "_", solver)


class EmitOperator(StageOperator):
    """Check the gates, then write a draft of the release in the workspace."""

    def step(self, workspace: "Workspace", context: Any) -> None:
        workspace.take("emit")


class VerifyOperator(StageOperator):
    """Check the draft's files against the policy and the source."""

    def step(self, workspace: "Workspace", context: Any) -> None:
        workspace.take("verify")


class PublishOperator(StageOperator):
    """Move the verified files into place, record the run, and return its metrics."""

    publishes = follows_a_request = True

    def step(self, workspace: "Workspace", context: Any) -> dict[str, Any] | None:
        if workspace.is_rejected():
            return None
        if metrics := workspace.already_published():
            self.log.info("This run is published already. To make it again, clear the whole group.")
        return (metrics or workspace.take("publish", self.approval).metrics).model_dump()

    def execute(self, context: Any) -> Any:
        if (metrics := super().execute(context)) is None:  # `approve` skips no mapped task
            raise AirflowSkipException("The release was rejected.")
        return metrics

    def end_wait(self, context: Any) -> None:
        """From a later task: this one will not run, so its try in the history waits no more."""
        self.render_template_fields(context)
        policy = Policy.salvaged(["dataset", "run_id", "history"], **self._options(context))
        self._monitor(policy, context).end_wait()


class CleanUpOperator(StageOperator):
    """Remove the job's working files, which hold source values. Use it as a teardown."""

    def execute(self, context: Any) -> None:
        with failing_fast():
            has_begun = (folder := self.folder(context)).kind()
            folder.remove()
            for task in self.upstream_list if has_begun and self.has_dag() else ():
                if isinstance(task, PublishOperator) and task.approval:
                    task.prepare_for_execution().end_wait(context)


@spelt_out(leaving=AIRFLOWS_OWN)
def anonymize_in_stages(group_id: str, **given: Unpack[StageArguments]) -> TaskGroup:
    """`AnonymizeOperator` as a task group, with the same arguments and a `workspace`.

    With `approval`, a person decides on the verified files before they are published. It is True,
    or the arguments for Airflow's `ApprovalOperator`.
    """
    arguments: dict[str, Any] = dict(given)
    outlets, approval = arguments.pop("outlets", None), arguments.pop("approval", None)
    needs_approval = approval not in (None, False)
    with TaskGroup(group_id) as stages:
        group = GroupRowsOperator(task_id="group", **arguments)
        arguments.pop("trigger_rule", None)  # it says when the job starts
        choose = ChooseSolverOperator(task_id="choose", **arguments)
        emit = EmitOperator(task_id="emit", **arguments)
        if fails_fast(group.dag):  # such a DAG allows no trigger rule that could join branches
            choose >> SolveOperator(task_id="solve", **arguments) >> emit
        else:
            branches = dict.fromkeys(map(_branch, SOLVERS.names()))
            solve = [SolveOperator(task_id=branch, **arguments) for branch in branches]
            # `emit` also follows the tasks that give it arguments, so it cannot be the join itself.
            rule = TriggerRule.NONE_FAILED_MIN_ONE_SUCCESS
            join = EmptyOperator(task_id="join", trigger_rule=rule, dag=group.dag)
            choose >> solve >> join >> emit
        verify = VerifyOperator(task_id="verify", **arguments)
        last = verify >> _approve(approval, arguments) if needs_approval else verify
        publish = PublishOperator(
            task_id="publish", outlets=outlets, approval=needs_approval, **arguments
        )
        # It must run even if a task that gives the others their arguments did not.
        for_airflow = {name: value for name, value in arguments.items() if name not in OUR_OWN}
        clean_up = CleanUpOperator(
            task_id="clean_up", source="", destination="", **for_airflow
        ).as_teardown()
        group >> choose
        emit >> verify
        last >> publish >> clean_up
    return stages


def _approve(approval: Any, arguments: dict[str, Any]) -> StageOperator:
    if not HAS_APPROVALS:
        raise InputError("`approval` needs Airflow 3.1 or later. Upgrade, or leave it out.")
    if approval is not True and not isinstance(approval, Mapping):
        raise InputError("`approval` must be True, or a mapping of `ApprovalOperator`'s arguments.")
    from kanon_pipeline.airflow.approval import ApproveOperator

    return ApproveOperator.asking({} if approval is True else approval, arguments)
