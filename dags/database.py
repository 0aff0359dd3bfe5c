"""From one PostgreSQL database to another, with no dump of personal data in between.

Needs kanon-pipeline[sql], and the connections `clinic` and `public_data`, as in the compose file.
It is run by hand, once. A second year stops, since it could be combined with the first.
"""

import os

from kanon_pipeline.airflow.compat import DAG
from kanon_pipeline.airflow.operators import AnonymizeOperator

DATA = os.environ.get("KANON_DATA", "/tmp/kanon")

with DAG("kanon_database", schedule=None, params={"year": 2025}, default_args={"retries": 2}):
    AnonymizeOperator(
        task_id="anonymize",
        source_conn_id="clinic",
        source_query="sql/visits.sql",
        destination=f"{DATA}/releases/database/{{{{ params.year | int }}}}",
        export_conn_id="public_data",
        export_table="visits_{{ params.year | int }}",
        k=5,
        qi=["age", "sex", "postcode"],
        ranges=["age"],
        keep=["diagnosis"],
    )
