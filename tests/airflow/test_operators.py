"""The operators as a DAG file builds them. Nothing is run."""

import inspect
import json
import logging
import subprocess
import sys
from typing import Any
from unittest.mock import Mock

import pytest
from sqlalchemy import make_url

from demo import home
from kanon_pipeline import InputError
from kanon_pipeline.policy import Policy
from kanon_pipeline.sources.formats import open_table
from tests.helpers import people
from tests.servers import load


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


URL = "postgresql://u:SECRET@{{ params.host }}/db"
WITH_PASSWORDS = {"source": URL, "export": URL, "history": URL, "export_table": "t", "k": 2}
WITH_PASSWORDS["policy"] = {"population": [{"table": URL, "source_table": "c", "qi": "a", "k": 9}]}


@pytest.mark.parametrize("is_mapped", [False, True])
def test_no_password_is_stored_or_shown_and_the_run_still_gets_it(sdk, is_mapped, caplog):
    from airflow.serialization.serialized_objects import DagSerialization

    airflow, operators = sdk
    given = WITH_PASSWORDS | {"task_id": "t", "source_table": "s"}
    with airflow.DAG("d") as dag:
        if is_mapped:
            task = operators.AnonymizeOperator.partial(**given).expand(destination=["a", "b"])
        else:
            task = operators.AnonymizeOperator(destination="a", **given)
    assert "SECRET" not in json.dumps(DagSerialization.to_dict(dag), default=str)
    task, context = (
        task.unmap({"destination": "a"}) if is_mapped else task,
        {"params": {"host": "h"}},
    )
    task.render_template_fields(context)
    options, true = task._options(context), "postgresql://u:SECRET@h/db"
    assert "SECRET" not in str([getattr(task, name) for name in task.template_fields])
    assert (
        options["export"]
        == options["history"]
        == options["policy"]["population"][0]["table"]
        == true
    )
    assert task._source(is_database=True).url.render_as_string(hide_password=False) == true


def test_where_airflow_stores_a_password_the_task_says_so(sdk, monkeypatch):
    airflow, operators = sdk
    said = []
    monkeypatch.setattr(
        operators.AnonymizeOperator, "log", Mock(warning=lambda *words: said.append(words))
    )
    with airflow.DAG("d"):
        operators.AnonymizeOperator(task_id="a", source=URL, destination="b")
        partial = operators.AnonymizeOperator.partial(task_id="b", destination="b", export=URL)
        partial.expand(source=[URL]).unmap({"source": URL})
    with airflow.DAG("d", default_args={"history": URL}):
        operators.AnonymizeOperator(task_id="a", source="a", destination="b")
    assert [name for _, name in said] == ["source", "history"] and "_conn_id" in said[0][0]


def connected(monkeypatch, url, extra):
    """Read through an Airflow connection with these extras."""
    from kanon_pipeline.airflow.settings import database_of

    parts = make_url(url)
    fields = {"login": parts.username, "password": parts.password, "schema": parts.database}
    fields |= {"conn_type": parts.get_backend_name().removesuffix("ql" * ("post" in url))}
    fields |= {"host": parts.host, "port": parts.port, "extra": extra}
    monkeypatch.setenv("AIRFLOW_CONN_CLINIC", json.dumps(fields))
    return open_table(database_of("clinic"), Policy(k=2, source_query="SELECT 1")).rows


@pytest.mark.slow
def test_a_connection_to_postgresql_keeps_every_setting(sdk, monkeypatch, postgres):
    from kanon_pipeline.airflow.settings import history_url

    harmless = {"sslcrl": "a", "sslpassword": "b", "keepalives": 1, "cursor": "dictcursor"}
    assert connected(monkeypatch, postgres, harmless) == 1
    assert make_url(history_url("clinic")).query == {
        "sslcrl": "a",
        "sslpassword": "b",
        "keepalives": "1",
    }
    for extra, words in (
        ({"channel_binding": "require"}, "security"),
        ({"sqlalchemy_query": {"sslmode": "require"}}, "security"),
        ({"target_session_attrs": "read-only"}, "security or the session"),
        ({"ssl_mode": "require"}, "does not know one of the settings"),
    ):
        with pytest.raises(InputError, match=words):
            connected(monkeypatch, postgres, extra)


@pytest.mark.slow
def test_so_does_one_to_mysql(sdk, monkeypatch, mariadb, strict_mariadb):
    url, certificate = strict_mariadb
    for extra in ({"ssl": {"ca": str(certificate)}}, {"ssl_mode": "REQUIRED"}, {"ssl": "true"}):
        with pytest.raises(InputError, match=r"security|TLS"):
            connected(monkeypatch, mariadb, extra)
    trusting = {"ssl": json.dumps({"ca": str(certificate)}), "ssl_mode": "VERIFY_CA"}
    assert connected(monkeypatch, url, trusting) == 1
    for more in ({"ssl_mode": "VERIFY_IDENTITY"}, {"ssl_ca": str(certificate.with_stem("other"))}):
        with pytest.raises(InputError, match="security"):
            connected(monkeypatch, url, trusting | more)
    with pytest.raises(InputError, match="'tls_versions', which kanon cannot pass on"):
        connected(monkeypatch, url, {"tls_versions": "TLSv1.3"})


def test_no_attribute_that_lineage_may_send_has_a_password(sdk):
    from airflow.providers.openlineage.utils.utils import OpenLineageRedactor, TaskInfoComplete
    from airflow.sdk.execution_time.secrets_masker import SecretsMasker

    airflow, operators = sdk
    url = "postgresql://ann:hunter2@127.0.0.1/db"
    with airflow.DAG("d"):
        task = operators.AnonymizeOperator(
            task_id="t",
            source=url,
            destination="x",
            export=url,
            history=url,
            policy={"export": url},
        )
    redactor = OpenLineageRedactor.from_masker(SecretsMasker())
    sent = json.dumps(redactor.redact(dict(TaskInfoComplete(task)), max_depth=20), default=str)
    assert "ann" in sent and "hunter2" not in sent
    assert task._options({})["history"] == url


def test_lineage_names_linked_tables_and_calls_a_pseudonym_masked(sdk, sqlite, tmp_path):
    airflow, operators = sdk
    load(sqlite, "people", people())
    load(sqlite, "calls", people().select(["row_id", "town"]))
    tables = {
        "people": {"key": "row_id", "qi": ["sex"], "others": "drop"},
        "stays": {"source_query": "SELECT * FROM calls", "references": {"row_id": "people"}},
    }
    job = {"source": sqlite, "k": 2, "destination": tmp_path / "out", "history": f"{tmp_path}/h"}
    roles = {"qi": ["sex"], "keep": ["town"], "recode": {"town": {"pseudonym": True}}}
    with airflow.DAG("d"):
        linked = operators.AnonymizeOperator(task_id="a", policy={"tables": tables}, **job)
        one = operators.AnonymizeOperator(
            task_id="b", source_table="people", others="drop", **roles, **job
        )
    assert [i.name for i in linked.get_openlineage_facets_on_start().inputs] == ["people", "calls"]
    one.execute({})
    (output,) = one.get_openlineage_facets_on_complete(None).outputs
    assert output.facets["columnLineage"].fields["town"].inputFields[0].transformations[0].masking


def test_a_destination_that_a_native_template_made_a_number(sdk):
    task = sdk[1].AnonymizeOperator(task_id="t", source="in", destination=20250101, k=2)
    assert task._destination().name == "20250101"
    task.destination = 2025.10
    with pytest.raises(InputError, match="`destination` is a float"):
        task._destination()


def test_an_approval_by_someone_who_is_no_longer_assigned_is_refused(sdk):
    from kanon_pipeline.airflow.approval import ApproveOperator

    job = {"source": "in", "destination": "out", "workspace": "work", "k": 2}
    task = ApproveOperator.asking({"assigned_users": [{"id": "1", "name": "Ann"}]}, job)
    user = {"id": "2", "name": "Bob"}
    task._answer = {"chosen_options": ["Approve"], "responded_by_user": user, "responded_at": None}
    with pytest.raises(InputError, match="Bob is no longer"):
        task.step(Mock(), {})
