"""Keys that no longer lead each row to one person fail, though each table passes by itself."""

from dataclasses import replace

import pyarrow as pa
import pytest

from kanon_pipeline import anonymize_files, sample
from kanon_pipeline.linked.verify import check_together
from kanon_pipeline.policy import Policy
from kanon_pipeline.release.folder import read_tables
from kanon_pipeline.sources.memory import MemorySource
from kanon_pipeline.storage.location import Location
from tests.helpers import ROOT, released


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder, policy = tmp_path_factory.mktemp("linked"), ROOT / "dags/policies/linked.yaml"
    source = sample.write_extract(folder / "in", 60)
    anonymize_files(source, folder / "out", policy=policy, effort="fast")
    return folder / "out"


@pytest.mark.parametrize(
    "table, column, change, fault",
    [
        ("stays", "patient_id", list, None),
        ("stays", "patient_id", lambda keys: list(map(str, keys)), "not released as a key"),
        ("stays", "stay_id", lambda keys: [keys[1], *keys[1:]], "null or repeats"),
        ("patients", "patient_id", lambda keys: [None, *keys[1:]], "null or repeats"),
        ("diagnoses", "stay_id", lambda keys: [10**6, *keys[1:]], "a row that is not there"),
        ("diagnoses", "stay_id", lambda keys: [None, *keys[1:]], "nobody's"),
    ],
)
def test_a_changed_key(folder, table, column, change, fault):
    release, rows = read_tables(Location.of(folder)), released(folder / "tables" / table)
    keys = pa.array(change(rows[column].to_pylist()))
    changed = MemorySource(rows.drop_columns(column).append_column(column, keys))
    release.tables[table] = replace(release.tables[table], data=changed)
    verdict = check_together(release, Policy.as_recorded(release.metrics.policy))
    assert verdict.holds if fault is None else fault in verdict.checks[0].detail
