"""What an approver is shown, and the check that only those files are published."""

from kanon_pipeline.core.errors import VerificationError
from kanon_pipeline.flow.run import Run
from kanon_pipeline.release.folder import joint_digest, read_tables, with_digests
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.report import Report
from kanon_pipeline.storage.location import Location


def report_on(run: Run, draft: Location) -> Report:
    _require_as_verified(run.metrics, draft)
    return run.report_on(read_tables(draft, run.context.completed(run.metrics)))


def require_approval(metrics: Metrics, draft: Location) -> None:
    """Publishing then compares each file with the metrics, as it copies it."""
    if metrics.approval is None:
        raise VerificationError(
            "Nobody has approved these files, so they are not published. Run `approve` again."
        )
    _require_as_verified(metrics, draft)
    if joint_digest(draft) != metrics.approval.sha256:
        raise VerificationError("These are not the files that were approved. Run the job again.")


def _require_as_verified(metrics: Metrics, draft: Location) -> None:
    if with_digests(metrics, draft).files != metrics.files:
        raise VerificationError("The draft changed after it was verified. Run the job again.")
