"""Publish only what a person has approved. They find the request under Browse > Required Actions.

It needs Airflow 3.1 or later.
"""

import os
from datetime import date, timedelta

from kanon_pipeline.airflow.compat import DAG, HAS_APPROVALS, task
from kanon_pipeline.airflow.operators import anonymize_in_stages

DATA = os.environ.get("KANON_DATA", "/tmp/kanon")

if HAS_APPROVALS:
    with DAG("kanon_approval", schedule=None):

        @task
        def extract(run_id: str | None = None) -> str:
            from kanon_pipeline.sample import write_visits

            # A file of its own, since another run may begin before this one has ended.
            return write_visits(f"{DATA}/incoming/approval/{run_id}.parquet", date.today())

        anonymize_in_stages(
            "anonymize",
            source=extract(),
            destination=f"{DATA}/releases/approved",
            workspace=f"{DATA}/work",
            dataset="visits for research",
            max_risk=0.09,
            qi=["age", "sex", "insurer"],
            ranges=["age"],
            keep=["diagnosis"],
            others="drop",
            outcome="diagnosis",
            about={
                "recipient": "Department of Public Health",
                "purpose": "A study of who is admitted with which diagnosis",
                "review_by": "2027-06-30",
            },
            approval={"response_timeout": timedelta(days=3)},
        )
