"""Run DAGs in this process: `python -m demo.runs '[[dag_id, logical date, conf], ...]'`."""

import json
import sys
from datetime import datetime

from airflow.configuration import conf
from airflow.dag_processing.dagbag import DagBag

if __name__ == "__main__":
    dags = DagBag(conf.get("core", "dags_folder")).dags
    for dag_id, day, run_conf in json.loads(sys.argv[1]):
        dags[dag_id].test(logical_date=day and datetime.fromisoformat(day), run_conf=run_conf)
