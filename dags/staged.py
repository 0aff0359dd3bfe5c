"""The same job with a task for each stage. The graph shows which solver was taken."""

import os
from datetime import date

from kanon_pipeline.airflow.compat import DAG, task
from kanon_pipeline.airflow.operators import anonymize_in_stages

DATA = os.environ.get("KANON_DATA", "/tmp/kanon")

with DAG("kanon_staged", schedule=None):

    @task
    def extract(run_id: str | None = None) -> str:
        from kanon_pipeline.sample import write_visits

        # A file of its own, since another run may begin before this one has ended.
        return write_visits(f"{DATA}/incoming/staged/{run_id}.parquet", date.today())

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
