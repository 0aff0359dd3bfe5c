"""A job's inputs and outputs for OpenLineage, which asks only where its provider is installed."""

from typing import Any

import attr
from airflow.providers.openlineage.extractors import OperatorLineage
from openlineage.client.event_v2 import InputDataset, OutputDataset
from openlineage.client.facet_v2 import DatasetFacet, column_lineage_dataset, schema_dataset

from kanon_pipeline.exports import Export
from kanon_pipeline.exports.to_database import DatabaseExport
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.policy.linked import of_table
from kanon_pipeline.policy.roles import CLASS_NOTES, VECTOR_ID
from kanon_pipeline.policy.values import UNNAMED
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.storage.databases.connecting import name_parts
from kanon_pipeline.storage.location import Location
from kanon_pipeline.storage.places import Database, InCatalog, Place

Name = tuple[str, str]  # a namespace, and a name in it
_USUAL_PORTS = {"postgresql": 5432, "mysql": 3306}


@attr.define
class KanonDatasetFacet(DatasetFacet):
    k: int
    quasiIdentifiers: list[str]
    droppedColumns: list[str]
    suppressedCells: int


def lineage(
    source: Place,
    destination: Location,
    policy: Policy,
    metrics: Metrics | None = None,
    export: Export | None = None,
) -> Any:
    inputs, outputs, query = _inputs(source, policy), [_name(destination)], policy.source_query
    if isinstance(export, DatabaseExport):
        outputs += [_name(export.place, name_parts(t.table)) for t in export.tables.values()]
    read, written = (
        ({}, {})
        if metrics is None or metrics.tables
        else _facets(metrics, None if query else inputs[0])
    )
    return OperatorLineage(
        inputs=[InputDataset(*name, facets=read) for name in inputs],
        outputs=[
            OutputDataset(*name, facets=written if name == outputs[0] else {}) for name in outputs
        ],
    )


def _inputs(source: Place, policy: Policy) -> list[Name]:
    found: list[Name] = []
    for name in policy.layout if isinstance(source, Database) else [UNNAMED]:
        its = of_table(policy, name) if name else policy
        called = its.source_table or (name and (policy.tables[name].source or name))
        query = its.source_query
        found += _tables_in(query, source) if query else [_name(source, name_parts(called))]
    return list(dict.fromkeys(found))


def _facets(metrics: Metrics, source: Name | None) -> tuple[dict[str, Any], dict[str, Any]]:
    """Of the source and of the release. The columns of a query are not those of any one table."""
    terms = Terms.model_validate(metrics.policy)
    released = metrics.qi + terms.keep
    origin = {shown: name for name in released for shown in terms.shown_as(name)}
    written = {
        "schema": _schema([*origin, *(CLASS_NOTES if metrics.freezes else ()), VECTOR_ID]),
        "kanon": KanonDatasetFacet(metrics.k, metrics.qi, terms.drop, metrics.suppressed_cells),
    }
    if source is None:
        return {}, written
    changed = {*metrics.qi, *terms.recode}
    columns = {shown: _derived(source, name, name in changed) for shown, name in origin.items()}
    written["columnLineage"] = column_lineage_dataset.ColumnLineageDatasetFacet(columns)
    return {"schema": _schema(released + terms.drop)}, written


def _schema(names: list[str]) -> Any:
    return schema_dataset.SchemaDatasetFacet(
        [schema_dataset.SchemaDatasetFacetFields(n) for n in names]
    )


def _derived(source: Name, column: str, is_masked: bool) -> Any:
    subtype = "TRANSFORMATION" if is_masked else "IDENTITY"
    how = column_lineage_dataset.Transformation("DIRECT", subtype, masking=is_masked)
    return column_lineage_dataset.Fields(
        [column_lineage_dataset.InputField(*source, column, [how])]
    )


def _tables_in(query: str, database: Place) -> list[Name]:
    from openlineage_sql import parse

    is_mysql = isinstance(database, Database) and database.product == "mysql"
    tables = parse([query], dialect="mysql" if is_mysql else "postgres").in_tables
    return [_name(database, list(filter(None, [t.database, t.schema, t.name]))) for t in tables]


def _name(place: Place, table: list[str] | None = None) -> Name:
    """By OpenLineage's conventions."""
    if isinstance(place, InCatalog):
        return f"iceberg://{place.catalog}", place.table
    if isinstance(place, Location):
        if place.local:
            return "file", place.path
        bucket, _, key = place.path.partition("/")
        return f"{str(place).partition('://')[0]}://{bucket}", key
    url, table = place.url, table or []
    if place.file is not None:
        return f"sqlite://{place.file}", ".".join(table)
    above = [url.database, "public"] if place.product == "postgresql" else [url.database]
    port = url.port or _USUAL_PORTS.get(place.product)
    scheme = place.product.replace("postgresql", "postgres")
    server = f"{scheme}://{url.host}:{port}" if port else f"{scheme}://{url.host}"
    return server, ".".join(
        filter(None, above[: max(0, len(above) + 1 - len(table))] + list(table))
    )
