"""From one bucket to another, in stages that may each run on a different worker.

Needs kanon-pipeline[s3], and the connection `aws_default`.
"""

from pathlib import Path

from kanon_pipeline.airflow.compat import DAG
from kanon_pipeline.airflow.operators import anonymize_in_stages

with DAG(
    "kanon_object_storage",
    schedule=None,
    params={"private": "private-data", "public": "public-data"},
):
    anonymize_in_stages(
        "anonymize",
        source="s3://aws_default@{{ params.private }}/visits",
        workspace="s3://aws_default@{{ params.private }}/work",
        destination="s3://aws_default@{{ params.public }}/visits",
        policy=str(Path(__file__).with_name("policies") / "visits.yaml"),
    )
