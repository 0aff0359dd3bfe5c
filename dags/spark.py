"""Submit the job to Spark.

Needs kanon-pipeline[spark] here and on the executors, and the connection `spark_default`.
"""

import os
from importlib.resources import files
from importlib.util import find_spec
from pathlib import Path

from kanon_pipeline.airflow.compat import DAG

DATA = os.environ.get("KANON_DATA", "/tmp/kanon")

if find_spec("pyspark"):
    from airflow.providers.apache.spark.operators.spark_submit import SparkSubmitOperator

    with DAG("kanon_spark", schedule=None, params={"source": f"{DATA}/incoming/staged.parquet"}):
        SparkSubmitOperator(
            task_id="anonymize",
            conn_id="spark_default",
            application=str(files("kanon_pipeline.spark") / "job.py"),
            application_args=[
                *("{{ params.source }}", f"{DATA}/releases/spark"),
                *("--policy", str(Path(__file__).with_name("policies") / "visits.yaml")),
                *("--effort", "fast"),
            ],
        )
