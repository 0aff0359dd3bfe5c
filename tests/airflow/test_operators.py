"""The operators as a DAG file builds them. Nothing is run."""

import inspect
import logging
import subprocess
import sys
from typing import Any

import pytest

from demo import home
from kanon_pipeline.policy import Policy


@pytest.fixture(scope="module")
def sdk(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        root = logging.getLogger()  # importing Airflow would send every later log to stdout
        patch.setattr(root, "handlers", list(root.handlers))
        patch.setattr(root, "level", root.level)
        patch.setenv("AIRFLOW_HOME", str(tmp_path_factory.mktemp("home")))
        from airflow import sdk

        from kanon_pipeline.airflow import operators

        yield sdk, operators


def test_every_option_is_declared_with_a_type(sdk):
    airflow, operators = sdk
    from kanon_pipeline.airflow.arguments import AIRFLOWS_OWN

    for taker in (
        operators.AnonymizeOperator.__init__,
        operators.SolveOperator.__init__,
        operators.anonymize_in_stages,
    ):
        parameters = inspect.signature(taker).parameters
        assert all(parameters[name].annotation is not Any for name in Policy.model_fields)
    theirs = inspect.signature(airflow.BaseOperator.__init__).parameters
    assert set(theirs) - {"self", "kwargs"} == AIRFLOWS_OWN


def test_default_args_reach_the_options_and_a_misspelt_one_is_refused(sdk):
    airflow, operators = sdk
    defaults = {"k": 7, "source": "in", "retries": 3, "workspace": "work"}
    with airflow.DAG("d", default_args=defaults):
        task = operators.AnonymizeOperator(task_id="t", destination="out", diversity={"a": 2})
        stages = operators.anonymize_in_stages("g", destination="out")
        with pytest.raises(TypeError, match="efort"):
            operators.AnonymizeOperator(task_id="u", destination="out", efort="fast")
    assert (task.k, task.source, task.retries, task.diversity) == (7, "in", 3, {"a": 2})
    ours = [stage for stage in stages if stage.task_id != "g.join"]
    assert {(stage.k, stage.workspace) for stage in ours} == {(7, "work")}
    assert task.outlets == [airflow.Asset("d.t")]


def test_a_mapped_task_takes_the_options_and_gets_no_outlet_of_its_own(sdk):
    airflow, operators = sdk
    with airflow.DAG("d"):
        partial = operators.AnonymizeOperator.partial(task_id="t", source="a", destination="b")
        task = partial.expand(k=[2, 3]).unmap({"k": 3})
    assert (task.k, task.outlets) == (3, [])


def test_a_stats_name_is_one_segment(sdk):
    from kanon_pipeline.airflow.signals import stat_name

    assert stat_name("a.b") == "a__b"
    assert stat_name("a:1|c").startswith("a_1_c_") and stat_name("a:1|c") != stat_name("a|1:c")


@pytest.mark.slow
def test_parsing_a_dag_loads_no_pipeline(tmp_path):
    code = "import sys, kanon_pipeline.airflow.operators; print(*sys.modules)"
    loaded = subprocess.check_output([sys.executable, "-c", code], env=home.environment(tmp_path))
    assert b"kanon_pipeline.policy" in loaded and b"kanon_pipeline.rows" not in loaded
