"""The operator called by itself, as in a user's unit test, with its stats sent to OpenTelemetry."""

import subprocess
import sys
from http.server import BaseHTTPRequestHandler, HTTPServer
from threading import Thread

import pytest
from opentelemetry.proto.collector.metrics.v1.metrics_service_pb2 import ExportMetricsServiceRequest

from demo import home
from tests.helpers import write

TASK = """
from airflow.sdk.observability import stats
from airflow.sdk.observability.metrics.stats_utils import get_stats_factory
from kanon_pipeline.airflow.operators import AnonymizeOperator

stats.initialize(factory=get_stats_factory(), export_legacy_names=False)
task = AnonymizeOperator(task_id="t", source="in.parquet", destination="out", k=2, dataset="a.b")
assert task.execute({})["suppressed_cells"] == 3
"""


@pytest.mark.slow
def test_opentelemetry_gets_the_figures_with_the_dataset_as_an_attribute(tmp_path):
    received = []

    class Collector(BaseHTTPRequestHandler):
        def do_POST(self):
            body = self.rfile.read(int(self.headers["Content-Length"]))
            received.extend(ExportMetricsServiceRequest.FromString(body).resource_metrics)
            self.send_response(200)
            self.end_headers()

    write(tmp_path / "in.parquet", {"x": list("aabbc")})
    with HTTPServer(("127.0.0.1", 0), Collector) as server:
        Thread(target=server.serve_forever, daemon=True).start()
        env = home.environment(tmp_path) | {
            "AIRFLOW__METRICS__OTEL_ON": "true",
            "OTEL_EXPORTER_OTLP_ENDPOINT": f"http://127.0.0.1:{server.server_port}",
            "OTEL_EXPORTER_OTLP_PROTOCOL": "http/protobuf",
        }
        subprocess.run([sys.executable, "-c", TASK], cwd=tmp_path, env=env, check=True)
        server.shutdown()
    points = {
        metric.name: metric.gauge.data_points[0]
        for batch in received
        for scope in batch.scope_metrics
        for metric in scope.metrics
        if "kanon" in metric.name
    }
    cells = points["airflow.kanon.suppressed_cells"]
    assert (cells.as_int or cells.as_double, cells.attributes[0].value.string_value) == (3, "a__b")
    assert len(points) == 7 and (tmp_path / "kanon/history.db").exists()
