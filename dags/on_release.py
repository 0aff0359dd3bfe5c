"""Wait for the daily release. Its asset event says where it is and what it cost."""

from typing import Any

from kanon_pipeline.airflow.compat import DAG, Asset, task

RELEASE = Asset("daily_release")

with DAG("kanon_on_release", schedule=[RELEASE]):

    @task(inlets=[RELEASE])
    def announce(inlet_events: Any = None) -> str:
        """Stands in for the upload to your portal."""
        release = inlet_events[RELEASE][-1].extra
        return "{destination} is ready, with {suppression_rate:.1%} suppressed".format(**release)

    announce()
