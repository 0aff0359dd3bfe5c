"""A hidden value is nowhere, and nothing in a release tells of the input's order."""

import base64
import pickle
import stat
from pathlib import Path

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kanon_pipeline import anonymize, anonymize_files
from kanon_pipeline.emitting import emit
from kanon_pipeline.release import folder
from kanon_pipeline.rows.engine import serialised
from kanon_pipeline.sources import parquet_source
from tests.helpers import PEOPLE, people, published, released, snapshot, write

SECRET, NUMBER = "SECRET", 0x5EC2E75EC2E7
VALUES = ["a", "a", f"{SECRET}1", f"{SECRET}2"]


def hostile_frame():
    frame = pd.DataFrame(
        {
            "text": VALUES,
            "category": pd.Categorical(VALUES, ordered=True),
            "number": [1, 1, NUMBER, NUMBER + (1 << 50)],
            "nested": [{"inner": [value]} for value in VALUES],
            "kept": pd.Categorical(list("xyxy"), ["x", "y", f"{SECRET}-unused"]),
            "masked": pd.arrays.IntegerArray(np.full(4, NUMBER), np.ones(4, bool)),
            "name": [f"{SECRET}-name"] * 4,
        },
        index=pd.Index([f"{SECRET}-id{i}" for i in range(4)], name="person"),
    )
    frame.attrs["note"] = SECRET
    return frame


ROLES = {"k": 2, "keep": ["kept", "masked"], "drop": ["name"]}


def assert_clean(content):
    assert SECRET.encode() not in content and NUMBER.to_bytes(6, "little") not in content


def assert_clean_folder(path):
    for file in filter(Path.is_file, Path(path).rglob("*")):
        assert_clean(file.read_bytes())
        if file.suffix == ".parquet":  # compressed and encoded parts too
            reader = pq.ParquetFile(file, read_dictionary=range(pq.read_metadata(file).num_columns))
            assert_clean(serialised(reader.read()) + repr(reader.metadata.to_dict()).encode())
            assert_clean(base64.b64decode(reader.metadata.metadata[b"ARROW:schema"]))


def test_nothing_hidden_is_in_the_returned_objects(tmp_path):
    release = anonymize(hostile_frame(), **ROLES)
    assert release.metrics.suppressed_cells == 8
    assert_clean(pickle.dumps(release) + pickle.dumps(release.to_pandas()))
    release.write(tmp_path / "out")
    assert_clean_folder(tmp_path)


def test_nothing_hidden_is_in_files_logs_history_or_report(kanon, tmp_path, monkeypatch):
    hostile_frame().to_parquet("in.parquet")
    Path("all/tmp").mkdir(parents=True)
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path / "all/tmp"))
    flags = [
        "--keep",
        "kept,masked",
        "--drop",
        "name",
        "--history",
        "all/h.db",
        "--report",
        "all/r.html",
    ]
    ended = kanon("anonymize", "in.parquet", "all/out", "--k", 2, *flags)
    assert_clean((ended.out + ended.err).encode())
    assert_clean_folder("all")
    assert {path.name for path in Path("all").iterdir()} == {"out", "h.db", "r.html", "tmp"}
    assert not snapshot("all/tmp")


def test_the_categories_of_a_polars_enum_are_not_in_the_metadata(kanon):
    kind = pl.Enum(sorted(set(VALUES)))
    columns = {"e": pl.Series(VALUES, dtype=kind), "l": pl.Series([["a"]] * 4, dtype=pl.List(kind))}
    pl.DataFrame(columns).write_parquet("in.parquet")
    kanon("anonymize", "in.parquet", "out", "--k", 2, "--keep", "l")
    assert_clean_folder("out")


def test_values_under_a_kept_null_are_left_behind():
    mask = pa.array([True, False])
    columns = {
        "x": [1, 1],
        "struct": pa.StructArray.from_arrays([[SECRET, "a"], [NUMBER, 1]], "sn", mask=mask),
        "list": pa.ListArray.from_arrays([0, 1, 2], [SECRET, "a"], mask=mask),
        "slice": pa.array([SECRET, "a", "b"])[1:],
    }
    assert_clean(pickle.dumps(anonymize(pa.table(columns), 2, ["x"], others="keep")))


@pytest.mark.parametrize("stored", [False, True])
def test_the_pandas_index_is_released_only_by_name(stored):
    frame = pd.DataFrame({"x": [1, 1]}, index=pd.Index([70, 90], name="person"))
    table = pa.Table.from_pandas(frame) if stored else frame
    assert "person" not in anonymize(table, 2, ["x"], others="keep").table.column_names
    assert sorted(anonymize(table, 2, keep=["person"]).table["person"].to_pylist()) == [70, 90]


def test_rows_of_a_class_are_identical_to_the_bit():
    bits = np.array([0, 1 << 63, 0x7FF8 << 48, (0x7FF8 << 48) + 1] * 2, np.uint64)
    table = anonymize(pa.table({"x": pa.array(bits.view(float))}), k=2).table
    words = np.asarray(table["x"]).view(np.uint64)
    assert np.array_equal(words[::2], words[1::2]) and set(words) == set(bits)


@pytest.mark.slow
@pytest.mark.parametrize("keep", [["row_id", "illness"], ["illness"], []])
@pytest.mark.parametrize("categorical", [False, True])
def test_any_order_files_and_batches_give_the_same_bytes(tmp_path, monkeypatch, keep, categorical):
    monkeypatch.setattr(emit, "PART_ROWS", 150)
    monkeypatch.setattr(emit, "ROW_GROUP_ROWS", 60)
    options = PEOPLE | {"keep": keep, "others": "drop", "k": 4}

    def stored(table):
        coded = {n: table[n].dictionary_encode() for n in ("town", "illness") if categorical}
        return {name: coded.get(name, table[name]) for name in table.column_names}

    table = people(600)
    anonymize_files(write(tmp_path / "one.parquet", stored(table)), tmp_path / "a", **options)
    for i, rows in enumerate(np.array_split(np.random.default_rng(1).permutation(600), 5)):
        write(tmp_path / f"many/{i}.parquet", stored(table.take(rows)), row_group_size=37)
    monkeypatch.setattr(parquet_source, "BATCH_ROWS", 7)
    anonymize_files(tmp_path / "many", tmp_path / "b", **options)
    anonymize(pa.table(stored(table[::-1])), **options).write(tmp_path / "c")
    assert len(list((tmp_path / "a/data").iterdir())) == 4
    assert published(tmp_path / "a") == published(tmp_path / "b") == published(tmp_path / "c")


def test_row_order_does_not_follow_a_kept_id():
    table = pa.table({"x": ["a"] * 50, "id": range(50)})
    ids = anonymize(table, k=2, keep=["id"]).table["id"].to_pylist()
    assert abs(np.corrcoef(ids, range(50))[0, 1]) < 0.4


def test_the_working_folder_is_private_and_apart(tmp_path, monkeypatch):
    seen, original = [], folder.write_parquet

    def spy(file, tables):
        work = tmp_path / Path(file.path).relative_to(tmp_path).parts[0]
        seen.append((work.name, stat.S_IMODE(work.stat().st_mode)))
        original(file, tables)

    monkeypatch.setattr(folder, "write_parquet", spy)
    anonymize(people(), **PEOPLE).write(tmp_path / "out")
    assert set(seen) == {(".out.kanon", 0o700)}
    assert [path.name for path in tmp_path.iterdir()] == ["out"] and len(released(tmp_path / "out"))
