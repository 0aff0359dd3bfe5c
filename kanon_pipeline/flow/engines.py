"""The engines by name. One is loaded only when a policy asks for it."""

from contextlib import AbstractContextManager
from pkgutil import resolve_name

from kanon_pipeline.policy import Policy
from kanon_pipeline.rows.engine import Engine, Progress, silent

_ENGINES = {
    "local": "kanon_pipeline.rows.engine:local_engine",
    "spark": "kanon_pipeline.spark.engine:spark_engine",
}


def engine_for(policy: Policy, progress: Progress = silent) -> AbstractContextManager[Engine]:
    return resolve_name(_ENGINES[policy.engine])(policy, progress)
