"""Release a feed that gets a file each day, and stop a day that costs much more than usual.

Each run reads the whole folder, and its ledger keeps the releases from being combined. Here every
patient comes once. Where they return, see "Daily feeds" in `docs/explanations/cohorts.md`.
"""

import os
from datetime import datetime

from kanon_pipeline.airflow.compat import DAG, Asset, task
from kanon_pipeline.airflow.operators import AnonymizeOperator

DATA = os.environ.get("KANON_DATA", "/tmp/kanon")
DAY = "{{ (dag_run.logical_date or dag_run.run_after) | ds }}"  # a manual run has no `ds`

with DAG(
    "kanon_daily",
    schedule="@daily",
    catchup=False,
    start_date=datetime(2025, 1, 1),
    default_args={"retries": 2},
    params={"postcodes": 30},
):

    @task
    def extract(day: str, postcodes: str) -> str:
        """Stands in for your own ETL. With thousands of postcodes, it makes a bad day."""
        from kanon_pipeline.sample import write_visits

        feed = f"{DATA}/incoming/visits"
        write_visits(f"{feed}/{day}.parquet", datetime.fromisoformat(day), int(postcodes))
        return feed

    AnonymizeOperator(
        task_id="anonymize",
        source=extract(DAY, "{{ params.postcodes }}"),
        destination=f"{DATA}/releases/visits/{DAY}",
        report=f"{DATA}/reports/visits/{DAY}.html",
        policy="policies/visits.yaml",
        ledger=f"{DATA}/ledgers/visits",
        row_key="patient_id",
        dataset="visits",
        max_rise=0.03,
        outlets=[Asset("daily_release")],
    )
