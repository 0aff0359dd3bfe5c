"""DAGs that only the tests run."""

import os
from datetime import datetime, timedelta
from pathlib import Path

import yaml
from airflow.sdk import DAG, ObjectStoragePath, task, task_group
from airflow.sdk.exceptions import AirflowSkipException

from kanon_pipeline.airflow.operators import AnonymizeOperator, anonymize_in_stages

DATA = os.environ["KANON_DATA"]
PEOPLE = {
    "source": f"{DATA}/people.parquet",
    "k": 3,
    "qi": ["sex", "town", "illness"],
    "others": "drop",
}
RETRY = {"retries": 1, "retry_delay": timedelta(0)}

with DAG("failures", default_args=RETRY):
    for name, options in {
        "misspelt": {"qi": ["twon"]},
        "stopped": {"k": 20, "max_rate": 0.0},
        "warned": {
            "k": 20,
            "max_rate": 0.0,
            "on_gate": "warn",
            "dataset": "<script>alert(1)</script>",
        },
        "no_database": {"history": f"sqlite:///{DATA}/people.parquet"},
        "no_connection": {"source": "s3://bucket/key", "source_conn_id": "missing"},
    }.items():
        AnonymizeOperator(task_id=name, destination=f"{DATA}/{name}", **PEOPLE | options)
    staged = PEOPLE | {"k": 20, "max_rate": 0.0, "workspace": f"{DATA}/work"}
    anonymize_in_stages("staged", destination=f"{DATA}/staged", **staged)

with DAG("adult", params={"source": ""}):
    AnonymizeOperator(
        task_id="anonymize",
        source="{{ params.source }}",
        destination=f"{DATA}/adult",
        k=5,
        keep=["row_id"],
    )

with DAG("series"):
    series = PEOPLE | {"keep": ["row_id"], "row_key": "row_id", "effort": "fast"}
    series |= {"ledger": "s3://private-data/ledger", "ledger_conn_id": "aws_default"}
    stages = anonymize_in_stages(
        "staged", destination=f"{DATA}/series/staged", workspace=f"{DATA}/work", **series
    )
    series["source"] = f"{DATA}/fewer.parquet"
    rival = AnonymizeOperator(task_id="rival", destination=f"{DATA}/series/rival", **series)
    stages["verify"] >> rival >> stages["publish"]


@task
def given(value):
    return value


@task
def nothing_new():
    raise AirflowSkipException


SMALL = PEOPLE | {"qi": ["sex", "illness"], "workspace": f"{DATA}/work-small"}

with DAG("arguments", params={"history": f"{DATA}/own.db"}):
    results = {
        "qi": [given("sex"), "{{ town }}"],
        "seed": given(3),
        "source": f"{DATA}/braces.parquet",
    }
    AnonymizeOperator(
        task_id="results",
        destination=f"{DATA}/results",
        history="{{ params.history }}",
        **PEOPLE | results,
    )
    AnonymizeOperator.partial(task_id="mapped", **PEOPLE | {"qi": given(["sex"])}).expand(
        destination=[f"{DATA}/mapped"]
    )
    AnonymizeOperator(
        task_id="beside",
        destination=f"{DATA}/beside",
        policy="beside.yaml",
        source=PEOPLE["source"],
    )
    stored = {
        "source": ObjectStoragePath("s3://private-data/people.parquet"),
        "source_conn_id": "aws_default",
    }
    for name, options in {
        "object": stored
        | {"destination": "s3://aws_default@public-data/a", "report": "s3://public-data/a.html"},
        "report_object": {"report": ObjectStoragePath("s3://aws_default@public-data/b.html")},
        "misspelt": {"source": ObjectStoragePath("s3://aws_defualt@private-data/people.parquet")},
        "two": {
            "source": "s3://aws_default@private-data/people.parquet",
            "source_conn_id": "history",
        },
        "bad_policy": {"policy": {"dataset": "bad policy", "kk": 2}},
    }.items():
        AnonymizeOperator(
            task_id=name, **PEOPLE | {"destination": f"{DATA}/{name}", "qi": ["sex"]} | options
        )

with DAG("skipped"):
    source = given(PEOPLE["source"])
    nothing_new() >> anonymize_in_stages(
        "g", destination=f"{DATA}/skipped", **SMALL | {"source": source}
    )

with DAG("fail_fast", fail_fast=True):
    anonymize_in_stages("g", destination=f"{DATA}/fail_fast", **SMALL)

with DAG("mapped_group"):

    @task_group
    def each(k):
        anonymize_in_stages("g", destination=f"{DATA}/mapped_group", **SMALL | {"k": k})

    each.expand(k=[3])

SLOW = {"source": f"{DATA}/slow.parquet", "k": 5, "effort": "high"}
with DAG("stopped"):
    for name, options in {
        "blocks": {"blocks": 4},
        "milp": {"solver": "milp", "source": f"{DATA}/ties.parquet"},
    }.items():
        limit = timedelta(seconds=8)
        AnonymizeOperator(
            task_id=name, destination=f"{DATA}/{name}", execution_timeout=limit, **SLOW | options
        )
    AnonymizeOperator(task_id="killed", destination=f"{DATA}/killed", **SLOW)

with DAG("by_url", params={"table": "visits"}):
    anonymize_in_stages(
        "staged",
        source=os.environ["KANON_TEST_URL"],
        source_table="{{ params.table }}",
        destination=f"{DATA}/by_url",
        workspace=f"{DATA}/work",
        export=os.environ["KANON_TEST_URL"],
        export_table="public.shown",
        k=5,
        qi=["sex", "postcode"],
        others="drop",
    )


with DAG("linked_databases", schedule=None):
    linked = yaml.safe_load((Path(__file__).parent / "policies/linked.yaml").read_text())
    anonymize_in_stages(
        "anonymize",
        source_conn_id="clinic",
        export_conn_id="public_data",
        destination=f"{DATA}/linked",
        workspace=f"{DATA}/workspace",
        k=5,
        known_rows="one",
        tables={name: one | {"source": f"linked_{name}"} for name, one in linked["tables"].items()},
    )


with DAG("monthly", schedule="@monthly", start_date=datetime(2025, 1, 1), catchup=False):
    AnonymizeOperator(
        task_id="anonymize",
        source_conn_id="clinic",
        destination=f"{DATA}/monthly/{{{{ ds }}}}",
        ledger=f"{DATA}/monthly-ledger",
        erase=f"{DATA}/monthly-erase.csv",
        k=5,
        known_rows="one",
        effort="fast",
        tables={
            name: one | {"source": f"monthly_{name}"} for name, one in linked["tables"].items()
        },
    )


with DAG("approvals", schedule=None, default_args={"retries": 1}):
    asked = {"k": 3, "qi": ["age", "sex"], "others": "drop", "workspace": f"{DATA}/asking"}
    for name, options in {
        "rejected": {"approval": {"body": "Asked by the *data team*"}},
        "late": {"approval": {"response_timeout": timedelta(seconds=1)}},
    }.items():
        source, destination = f"{DATA}/people.parquet", f"{DATA}/approvals/{name}"
        anonymize_in_stages(name, source=source, destination=destination, **asked, **options)


with DAG("careless", schedule="@daily", start_date=datetime(2025, 1, 1), default_args=RETRY):
    careless = SMALL | {"destination": f"{DATA}/careless"}
    anonymize_in_stages("staged", **careless)
    del careless["workspace"]
    AnonymizeOperator(task_id="stopped", **careless)
    AnonymizeOperator(task_id="accepted", accept=["schedule"], **careless)


ASKED = {"workspace": f"{DATA}/trying", "approval": True, "accept": ["replace"]}

with DAG("tries", schedule=None, fail_fast=True):  # which makes the group shorter
    files = {"source": PEOPLE["source"], "policy": f"{DATA}/tries.yaml"}
    anonymize_in_stages("one", destination=f"{DATA}/tries", **files, **ASKED)

with DAG("mapped_approval", schedule=None, fail_fast=True):

    @task_group
    def each_asked(name):
        anonymize_in_stages("one", destination=f"{DATA}/unasked", dataset=name, **PEOPLE, **ASKED)

    each_asked.expand(name=["mapped rejected", "mapped cancelled"])
