"""DAGs that only the tests run."""

import os
from datetime import timedelta

from airflow.sdk import DAG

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
