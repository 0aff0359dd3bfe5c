"""The same job with a task for each stage. The graph shows which solver was taken."""

import os
from datetime import date

from kanon_pipeline.airflow.compat import DAG, task
from kanon_pipeline.airflow.operators import anonymize_in_stages

DATA = os.environ.get("KANON_DATA", "/tmp/kanon")

with DAG("kanon_staged", schedule=None):

    @task
    def extract() -> str:
        from kanon_pipeline.sample import write_visits

        return write_visits(f"{DATA}/incoming/staged.parquet", date.today())

    anonymize_in_stages(
        "anonymize",
        source=extract(),
        destination=f"{DATA}/releases/staged",
        workspace=f"{DATA}/work",
        k=10,
        qi=["sex", "language", "insurer"],
        keep=["diagnosis"],
        others="drop",
    )
