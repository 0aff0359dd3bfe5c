"""A monthly extract of patients, their stays and their diagnoses, which is k-anonymous when joined.

Each run reads the whole extract. Its ledger keeps the releases from being combined, and the keys
the same. To take a patient out for good, add their id to `erase.csv`.
"""

import os
from datetime import datetime
from pathlib import Path

from kanon_pipeline.airflow.compat import DAG, task
from kanon_pipeline.airflow.operators import anonymize_in_stages

DATA = os.environ.get("KANON_DATA", "/tmp/kanon")
MONTH = "{{ (dag_run.logical_date or dag_run.run_after).strftime('%Y-%m') }}"
ERASE = f"{DATA}/private/erase.csv"


@task
def extract(month: str) -> str:
    """Stands in for your own extract. With `source_conn_id`, the tables come from a database."""
    from kanon_pipeline.sample import write_extract

    folder = write_extract(
        f"{DATA}/private/extract", month=int(month[5:]) if month < "2026" else 12
    )
    if not Path(ERASE).exists():
        Path(ERASE).write_text("patient_id\n")
    return folder


with DAG("kanon_linked", schedule="@monthly", catchup=False, start_date=datetime(2025, 1, 1)):
    anonymize_in_stages(
        "anonymize",
        source=extract(MONTH),
        destination=f"{DATA}/releases/linked/{MONTH}",
        export=f"{DATA}/exports/linked/{MONTH}.zip",
        workspace=f"{DATA}/workspace",
        policy="policies/linked.yaml",
        ledger=f"{DATA}/ledgers/linked",
        erase=ERASE,
    )
