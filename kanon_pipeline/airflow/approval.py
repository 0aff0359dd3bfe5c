"""The task in which a person approves a verified release, on Airflow 3.1 or later."""

from collections.abc import Mapping, Sequence
from inspect import signature
from typing import TYPE_CHECKING, Any

from airflow.providers.standard.exceptions import HITLRejectException
from airflow.providers.standard.operators.hitl import ApprovalOperator, HITLOperator

from kanon_pipeline.airflow.compat import AirflowFailException
from kanon_pipeline.airflow.links import origin, report_url
from kanon_pipeline.airflow.stage import StageOperator
from kanon_pipeline.core.errors import InputError

if TYPE_CHECKING:
    from kanon_pipeline.flow.workspace import Workspace

_TOO_LATE = "Nobody approved the release in time, so it is not published."


class ApproveOperator(StageOperator, ApprovalOperator):  # type: ignore[misc, unused-ignore]
    """Shows the report's summary, waits, and notes who approved which files.

    It runs twice: once to ask, and once with the answer. In between it holds no lock or worker.
    """

    template_fields: Sequence[str] = (*StageOperator.template_fields, "subject", "body")
    _answer: dict[str, Any] | None = None

    @classmethod
    def asking(cls, approval: Mapping[str, Any], job: dict[str, Any]) -> "ApproveOperator":
        if approval.get("defaults") in (cls.APPROVE, [cls.APPROVE]):
            raise InputError(
                "A timeout never approves a release. Remove `defaults` from `approval`."
            )
        # To Airflow, `execution_timeout` limits the wait. The job's is meant for its work.
        usual: dict[str, Any] = {"task_id": "approve", "subject": "", "execution_timeout": None}
        arguments = job | usual | dict(approval)
        if "response_timeout" not in signature(HITLOperator.__init__).parameters:  # before 1.12.2
            arguments["execution_timeout"] = (
                arguments.pop("response_timeout", None) or arguments["execution_timeout"]
            )
        return cls(**arguments)

    def execute(self, context: Any) -> Any:
        is_past = self._perform(context) is not None
        return None if is_past else ApprovalOperator.execute(self, context)

    def execute_complete(self, context: Any, event: dict[str, Any]) -> Any:
        self._answer, self.follows_a_request = event, True
        self._perform(context)
        if self._user is None:
            raise AirflowFailException(_TOO_LATE)
        try:
            return ApprovalOperator.execute_complete(self, context, event)
        except HITLRejectException as error:  # under `fail_on_reject`; a retry would ask again
            raise AirflowFailException(str(error)) from None

    def step(self, workspace: "Workspace", context: Any) -> None:
        if (answer := self._answer) is None:
            report, record = workspace.ask(), workspace.job.monitor.record
            link = f"[Read the whole report]({origin()}{report_url(record.report_id)})"
            self.subject = self.subject or f"Publish {record.dataset}?"
            self.body = "\n\n".join(filter(None, [self.body, link, report.markdown()]))
            if report.digest not in self._request_as_shown(context):
                workspace.withdraw()
        elif self._user is None:
            workspace.reject(_TOO_LATE)
        elif answer["chosen_options"] == [self.APPROVE]:
            self._require_an_assignee(answer["responded_by_user"]["id"])
            workspace.approve(self._user, answer["responded_at"])
        else:
            workspace.reject(f"{self._user} rejected the release, so it is not published.")

    def _request_as_shown(self, context: Any) -> str:
        """Before 3.4, a cleared task keeps its first request. Only making one gives its text."""
        from airflow.sdk.execution_time.comms import CreateHITLDetailPayload
        from airflow.sdk.execution_time.task_runner import SUPERVISOR_COMMS

        request = CreateHITLDetailPayload(
            ti_id=context["ti"].id,
            options=self.options,
            subject=self.subject,
            body=self.body,
            defaults=self.defaults,
            params=self.serialized_params,
            assigned_users=self.assigned_users or [],  # type: ignore[arg-type, unused-ignore]
        )
        return getattr(SUPERVISOR_COMMS.send(request), "body", None) or ""

    def _require_an_assignee(self, user_id: str) -> None:
        """Airflow goes by those of the first request."""
        if self.assigned_users and user_id not in (user["id"] for user in self.assigned_users):
            raise InputError(f"{self._user} is no longer in `assigned_users`. Trigger a new run.")

    @property
    def _user(self) -> str | None:
        """Who answered. After a timeout, Airflow sends an error, or its default with no user."""
        answer = self._answer or {}
        if (
            "error" in answer
            or answer.get("timedout")
            or not (user := answer.get("responded_by_user"))
        ):
            return None
        return str(user["name"] or user["id"])
