"""Solve a release's source again, to learn which class each row went to.

The files do not say, and where the kept columns do not tell rows apart the verifier may be unable
to count each class's people. With the release's secret and policy, solving again gives the same
classes. That is only a claim, which the verifier checks row by row as it does a run's.
"""

import logging

from kanon_pipeline.core.errors import DemandError
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.flow import steps
from kanon_pipeline.flow.run import Table
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.folder import Written
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.source import Source
from kanon_pipeline.stages.context import Context

log = logging.getLogger(__name__)


def replayed(written: Written, stored: Source, secret: Secret, engine: Engine) -> Table | None:
    """None where it cannot give this release. A series depends on what its ledger held then."""
    metrics = written.metrics
    if metrics.secret_id != secret.id or metrics.series or metrics.policy.get("tables"):
        return None
    log.info("Solving the source again, to settle who is in each class.")
    terms = written.terms.model_dump(exclude_defaults=True)
    policy = Policy.as_recorded(terms, effort=metrics.effort, seed=metrics.seed)
    context = Context(lambda: stored, policy, secret, engine, warnings=list(metrics.warnings))
    try:
        (table,) = steps.solved_in_memory(context).tables
    except DemandError:
        return None
    return table if len(table.placement.vectors) == len(written.annex.vectors) else None
