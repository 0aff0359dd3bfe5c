"""What a run tells the rest of Airflow: stats, asset events and lineage."""

import hashlib
import re
from typing import Any

from kanon_pipeline.airflow.compat import Asset, conf, gauge
from kanon_pipeline.monitoring.history import Record
from kanon_pipeline.policy import Terms
from kanon_pipeline.policy.roles import FROZEN_COLUMNS, VECTOR_ID
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.storage.location import Location

_ON_ASSET = {
    "k",
    "rows",
    "suppressed_cells",
    "suppression_rate",
    "cost",
    "lower_bound",
    "gap",
    "loss",
    "withheld_rows",
    "frozen_rows",
}


def send_stats(record: Record) -> None:
    """Plain StatsD drops tags, so there the dataset goes into the name."""
    gauges: dict[str, float] = {"published": int(record.published)}
    if (metrics := record.metrics) is not None:
        gauges |= metrics.model_dump(
            include={"suppressed_cells", "suppression_rate", "loss", "gap", "rows"}
        )
        if metrics.series:
            gauges |= metrics.model_dump(include={"withheld_rows", "frozen_rows", "departed_rows"})
        gauges["seconds"] = sum(metrics.seconds.values())
    dataset = stat_name(record.dataset)
    prefix = "kanon" if conf.getboolean("metrics", "otel_on") else f"kanon.{dataset}"
    for name, value in gauges.items():
        gauge(f"{prefix}.{name}", value, tags={"dataset": dataset})


def stat_name(dataset: str) -> str:
    """Safe as one segment of a name. A digest keeps apart the names that this would merge."""
    plain = dataset.replace(".", "__")
    safe = re.sub(r"[^A-Za-z0-9_-]", "_", plain)[:100]
    return safe if safe == plain else f"{safe}_{hashlib.sha256(dataset.encode()).hexdigest()[:8]}"


def announce(context: Any, outlets: list[Any], record: Record, destination: Location) -> None:
    assert record.metrics is not None
    extra = {"dataset": record.dataset, "destination": str(destination), "status": record.status}
    for outlet in outlets:
        if isinstance(outlet, Asset) and "outlet_events" in context:
            context["outlet_events"][outlet].extra = extra | record.metrics.model_dump(
                include=_ON_ASSET
            )


def lineage(source: Location, destination: Location, metrics: Metrics | None) -> Any:
    """OpenLineage calls this only where its provider is installed."""
    import attr
    from airflow.providers.openlineage.extractors import OperatorLineage
    from openlineage.client.event_v2 import InputDataset, OutputDataset
    from openlineage.client.facet_v2 import DatasetFacet, column_lineage_dataset, schema_dataset

    @attr.define
    class KanonDatasetFacet(DatasetFacet):
        k: int
        quasiIdentifiers: list[str]
        droppedColumns: list[str]
        suppressedCells: int

    def schema(names: list[str]) -> Any:
        return schema_dataset.SchemaDatasetFacet(
            [schema_dataset.SchemaDatasetFacetFields(n) for n in names]
        )

    def derived(name: str, masked: bool) -> Any:
        subtype = "TRANSFORMATION" if masked else "IDENTITY"
        how = column_lineage_dataset.Transformation("DIRECT", subtype, masking=masked)
        origin = column_lineage_dataset.InputField(*_lineage_name(source), name, [how])
        return column_lineage_dataset.Fields([origin])

    read, written = {}, {}
    if metrics is not None:
        released, dropped = (
            metrics.qi + metrics.policy.get("keep", []),
            metrics.policy.get("drop", []),
        )
        terms = Terms.model_validate(metrics.policy)
        columns = {own: derived(n, n in metrics.qi) for n in released for own in terms.shown_as(n)}
        read = {"schema": schema(released + dropped)}
        written = {
            "schema": schema([*columns, *(FROZEN_COLUMNS if metrics.freezes else ()), VECTOR_ID]),
            "columnLineage": column_lineage_dataset.ColumnLineageDatasetFacet(columns),
            "kanon": KanonDatasetFacet(metrics.k, metrics.qi, dropped, metrics.suppressed_cells),
        }
    return OperatorLineage(
        inputs=[InputDataset(*_lineage_name(source), facets=read)],
        outputs=[OutputDataset(*_lineage_name(destination), facets=written)],
    )


def _lineage_name(location: Location) -> tuple[str, str]:
    if location.local:
        return "file", location.path
    bucket, _, key = location.path.partition("/")
    return f"{str(location).partition('://')[0]}://{bucket}", key
