"""Release a register every week. The ledger keeps the releases from being combined.

Runs on one ledger take turns, and clearing an old week leaves that week's release as it is.
"""

import os
from datetime import date, datetime

from kanon_pipeline.airflow.compat import DAG, task
from kanon_pipeline.airflow.operators import AnonymizeOperator

DATA = os.environ.get("KANON_DATA", "/tmp/kanon")
DAY = "{{ (dag_run.logical_date or dag_run.run_after) | ds }}"
START = datetime(2025, 1, 5)

with DAG(
    "kanon_register",
    schedule="@weekly",
    start_date=START,
    catchup=False,
    default_args={"retries": 2},
):

    @task
    def extract(day: str) -> str:
        """Stands in for your own ETL. It gives the whole register, and not the week's changes."""
        from kanon_pipeline.sample import write_register

        week = (date.fromisoformat(day) - START.date()).days // 7
        return write_register(f"{DATA}/incoming/register/{day}.parquet", week)

    AnonymizeOperator(
        task_id="anonymize",
        source=extract(DAY),
        destination=f"{DATA}/releases/register/{DAY}",
        dataset="register",
        k=5,
        qi=["age", "sex", "postcode"],
        keep=["diagnosis", "first_bill"],
        ledger=f"{DATA}/ledgers/register",
        row_key="patient_id",
        # A patient who leaves stays in the releases, as last shown, until `erase` names them.
        departures="freeze",
        max_frozen=0.2,
        max_withheld=0.05,
    )
