"""One mapped task for each table, each with its own columns and its own history."""

import os
from datetime import date
from typing import Any

from kanon_pipeline.airflow.compat import DAG, task
from kanon_pipeline.airflow.operators import AnonymizeOperator

DATA = os.environ.get("KANON_DATA", "/tmp/kanon")
TABLES = {"languages": ["postcode", "language"], "coverage": ["age", "sex", "insurer"]}

with DAG("kanon_many_tables", schedule=None):

    @task
    def list_tables() -> list[dict[str, Any]]:
        from kanon_pipeline.sample import write_visits

        return [
            {
                "dataset": name,
                "source": write_visits(f"{DATA}/incoming/{name}.parquet", date.today()),
                "destination": f"{DATA}/releases/{name}",
                "qi": qi,
            }
            for name, qi in TABLES.items()
        ]

    AnonymizeOperator.partial(task_id="anonymize", k=5, others="drop").expand_kwargs(list_tables())
