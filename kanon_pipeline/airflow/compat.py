"""All that differs between Airflow 2.11 and 3.1 to 3.4.

The example DAGs take `DAG`, `Asset` and `task` from here, so that they run on each of these.
"""

import os
import sys
from importlib import import_module
from typing import TYPE_CHECKING, Any

from airflow import __version__

VERSION = tuple(int(part) for part in __version__.split(".")[:2])
HAS_COST_PAGE = HAS_APPROVALS = VERSION >= (3, 1)

if TYPE_CHECKING or VERSION >= (3, 1):
    from airflow.providers.standard.operators.empty import EmptyOperator
    from airflow.sdk import (
        DAG,
        Asset,
        BaseHook,
        BaseOperator,
        BaseOperatorLink,
        ObjectStoragePath,
        TaskGroup,
        TriggerRule,
        Variable,
        XComArg,
        task,
    )
    from airflow.sdk.log import mask_secret
else:
    from airflow.datasets import Dataset as Asset
    from airflow.decorators import task
    from airflow.hooks.base import BaseHook
    from airflow.io.path import ObjectStoragePath
    from airflow.models import DAG, BaseOperator, Variable
    from airflow.models.baseoperatorlink import BaseOperatorLink
    from airflow.models.xcom_arg import XComArg
    from airflow.operators.empty import EmptyOperator
    from airflow.utils.log.secrets_masker import mask_secret
    from airflow.utils.task_group import TaskGroup
    from airflow.utils.trigger_rule import TriggerRule

if TYPE_CHECKING or VERSION >= (3, 2):
    from airflow.sdk.bases.branch import BranchMixIn
    from airflow.sdk.configuration import conf
    from airflow.sdk.exceptions import (
        AirflowFailException,
        AirflowNotFoundException,
        AirflowSkipException,
        AirflowTaskTimeout,
    )
else:
    from airflow.configuration import conf
    from airflow.exceptions import (
        AirflowFailException,
        AirflowNotFoundException,
        AirflowSkipException,
        AirflowTaskTimeout,
    )

    if VERSION >= (3, 1):
        from airflow.providers.standard.operators.branch import BranchMixIn
    else:
        from airflow.operators.branch import BranchMixIn

__all__ = [
    "DAG",
    "AirflowFailException",
    "AirflowNotFoundException",
    "AirflowSkipException",
    "AirflowTaskTimeout",
    "Asset",
    "BaseHook",
    "BaseOperator",
    "BaseOperatorLink",
    "BranchMixIn",
    "EmptyOperator",
    "ObjectStoragePath",
    "TaskGroup",
    "TriggerRule",
    "Variable",
    "XComArg",
    "conf",
    "mask_secret",
    "task",
]


def gauge(name: str, value: float, tags: dict[str, str]) -> None:
    stats: Any
    if VERSION >= (3, 3):
        stats = import_module("airflow.sdk.observability.stats")
    else:
        module = "airflow.sdk.observability.stats" if VERSION == (3, 2) else "airflow.stats"
        stats = import_module(module).Stats
    stats.gauge(name, value, tags=tags)


def connection_of(path: Any) -> str | None:
    """The one that an `ObjectStoragePath` names."""
    return getattr(path, "conn_id", None) or path.storage_options.get("conn_id")


def fails_fast(dag: Any) -> bool:
    return bool(getattr(dag, "fail_fast" if VERSION >= (3, 1) else "fail_stop", False))


def is_in_a_task() -> bool:
    """Whether Airflow is running a task, and not a unit test calling an operator."""
    if VERSION < (3, 1):
        return "AIRFLOW_CTX_TASK_ID" in os.environ
    runner = sys.modules.get("airflow.sdk.execution_time.task_runner")
    return getattr(runner, "SUPERVISOR_COMMS", None) is not None


def is_listed(variable: str) -> bool:
    """Whether Airflow's database has a Variable. Only 3.3 can tell without reading it."""
    return VERSION >= (3, 3) and variable in Variable.keys(variable)
