"""Folders of Parquet files, and column names of any kind."""

import os
from decimal import Decimal
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pytest

from kanon_pipeline import InputError, anonymize
from tests.helpers import as_a_plain_user, released, write


def rows(*names):
    return sorted(released("out").select(names).to_pylist(), key=repr)[::2]


def test_partition_keys_are_text_and_sidecars_are_ignored(kanon):
    for folder in ("zip=01/_kind=a%20b", "zip=1/_kind=__HIVE_DEFAULT_PARTITION__"):
        write(f"in/{folder}/000000_0", {"x": [1, 1]})
    write("in/_temporary/0/part.parquet", {"x": [9]})
    for name in ("_SUCCESS", "manifest.json", ".part.parquet.crc", "zip=1/README.md"):
        Path("in", name).write_text("not data")
    kanon("anonymize", "in", "out", "--k", 2)
    assert rows("zip", "_kind") == [{"zip": "01", "_kind": "a b"}, {"zip": "1", "_kind": None}]


def test_a_single_file_has_only_its_own_columns(kanon):
    kanon("anonymize", write("day=1/_part.parquet", {"x": [1, 1]}), "out", "--k", 2)
    assert released("out").column_names == ["x", "kanon_vector_id"]


def test_schemas_are_unified_where_nothing_is_lost(kanon):
    write("in/a.parquet", {"n": pa.array([1, 1], pa.int8()), "s": pa.nulls(2), "t": [{"p": 1}] * 2})
    text = pa.array(["x", "x"]).dictionary_encode()
    write("in/b.parquet", {"late": [True] * 2, "n": [2**40] * 2, "s": text, "t": [{"q": "y"}] * 2})
    write("in/c.parquet", {"s": pa.array(["x", "x"], pa.large_string())})
    kanon("anonymize", "in", "out", "--k", 2)
    assert rows("n", "s", "late", "t") == [
        {"n": 1, "s": None, "late": None, "t": {"p": 1, "q": None}},
        {"n": 2**40, "s": "x", "late": True, "t": {"p": None, "q": "y"}},
        {"n": None, "s": "x", "late": None, "t": None},
    ]


@pytest.mark.parametrize(
    "first, second",
    [
        ([1], ["1"]),
        ([0.5], [2**60 + 1]),
        ([0.5], [Decimal("0.1")]),
        ([-1], pa.array([2**63], pa.uint64())),
        (pa.array([1], pa.timestamp("ms", "UTC")), pa.array([1], pa.timestamp("ms"))),
    ],
)
def test_schemas_that_would_lose_something_are_refused_by_file_and_column(kanon, first, second):
    write("in/city=secret/a.parquet", {"x": first, "y": [1]})
    write("in/city=secret/b.parquet", {"x": second, "y": [1]})
    message = kanon("anonymize", "in", "out", "--k", 2, expect=2).err
    assert "'x'" in message and "b.parquet" in message and "secret" not in message
    kanon("anonymize", "in", "out", "--k", 2, "--drop", "x")


def test_files_with_narrow_dictionaries_may_have_many_categories_between_them(kanon):
    for day in range(3):
        values = pd.Categorical([f"{day}-{i}" for i in range(100)] * 2)
        write(f"in/{day}.parquet", {"qi": pa.array(values), "kept": pa.array(values)})
    kanon("anonymize", "in", "out", "--k", 2, "--keep", "kept")
    assert len(rows("qi", "kept")) == 300


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize("role", ["--keep", "--qi"])
def test_dictionaries_of_different_widths_are_unified(kanon, nested, role):
    for value, index in (("a", pa.int8()), ("b", pa.int32())):
        column = pa.array([value] * 2, pa.dictionary(index, pa.string()))
        column = pa.StructArray.from_arrays([column], ["y"]) if nested else column
        write(f"in/{value}.parquet", {"x": column, "q": [1, 1]})
    kanon("anonymize", "in", "out", "--k", 2, role, "x", "--qi", "q")
    assert [row["x"]["y"] if nested else row["x"] for row in rows("x")] == ["a", "b"]


@pytest.mark.parametrize("given", ["t", "t/data", "t/data/day=1", "t/data/day=1/a.parquet", "link"])
@pytest.mark.parametrize(
    "log, product",
    [
        ("_delta_log/0.json", "Delta Lake"),
        (".hoodie/a", "Hudi"),
        ("metadata/v1.metadata.json", "Iceberg"),
    ],
)
def test_any_part_of_a_table_with_a_log_is_refused(kanon, given, log, product):
    write("t/data/day=1/a.parquet", {"x": [1, 1]})
    write(f"t/{log}", {"x": [1]})
    Path("link").mkdir()
    Path("link/one").symlink_to("../t/data/day=1")
    assert product in kanon("anonymize", given, "out", "--k", 2, expect=2).err


@pytest.mark.parametrize(
    "add, words",
    [
        (lambda: Path("in/latest").symlink_to("2026"), "one and the same"),
        (lambda: Path("in/b.parquet").symlink_to("2026/a.parquet"), "one and the same"),
        (lambda: Path("in/b.parquet").hardlink_to("in/2026/a.parquet"), "one and the same"),
        (lambda: Path("in/2026/up").symlink_to(".."), "one and the same"),
        (lambda: Path("in/2025").symlink_to("gone"), "leads nowhere"),
        (
            lambda: write("in/_old/a.parquet", {"zip": [1]}),
            "_old/a.parquet, which is a table under",
        ),
        (lambda: write("in/.a.parquet.Xy12", {"zip": [1]}), "hidden name"),
        (lambda: Path("in/more.csv").write_text("zip\n3\n"), "those rows would be left out"),
        (lambda: write("in/b.parquet", {"ZIP": [3]}), "one spelling"),
        (lambda: write("in/b.parquet", {"zip ": [3]}), "one spelling"),
    ],
)
def test_a_folder_that_could_double_or_lose_a_row_is_refused(kanon, add, words):
    write("in/2026/a.parquet", {"zip": [1, 2]})
    add()
    assert words in kanon("anonymize", "in", "out", "--k", 2, expect=2).err


def test_snowflakes_null_folder_and_a_link_to_elsewhere_are_read(kanon):
    for folder in ("in/north", "in/_NULL_", "elsewhere"):
        write(f"{folder}/data_0.snappy.parquet", {"x": [1, 1], "X": [2, 2]})
    Path("in/south").symlink_to("../elsewhere")
    assert kanon("anonymize", "in", "out", "--k", 2, "--json").json["rows"] == 6


@pytest.mark.slow
def test_leftovers_that_cannot_be_read_are_skipped_and_named(tmp_path):
    write(tmp_path / "in/a.parquet", {"x": [1, 1]})
    (tmp_path / "in/_temporary").mkdir(0o000)
    (tmp_path / "in/.#a.parquet").symlink_to("gone")
    os.mkfifo(tmp_path / "in/pipe")
    ended = as_a_plain_user("anonymize", "in", "out", "--k=2", cwd=tmp_path)
    assert ended.returncode == 0 and "'.#a.parquet', '_temporary', 'pipe'" in ended.stderr
    (tmp_path / "in/closed").mkdir(0o000)
    assert (
        "No permission to list closed/"
        in as_a_plain_user("anonymize", "in", "out", "--k=2", cwd=tmp_path).stderr
    )


@pytest.mark.parametrize("given", ["all/first", "all"])
def test_of_a_release_only_the_data_is_read(kanon, given):
    kanon("anonymize", write("in.parquet", {"x": list("aabb")}), "all/first", "--k", 2)
    metrics = kanon("anonymize", given, "out", "--k", 4, "--json").json
    assert (metrics["rows"], metrics["qi"]) == (4, ["x"])
    Path("all/first/metrics.json").unlink()
    assert "not finished" in kanon("anonymize", given, "out", "--k", 4, expect=2).err


def test_any_column_name_works(kanon):
    names = ["a b", " a", "a.b", "a,b", "é", "0", "kept", "rows", "size", "{x}", "<b>", "'; --"]
    write("in.parquet", {name: [1, 1, 2] for name in names} | {"a": [{"b": 1}] * 3, "": [1, 2, 3]})
    flags = ["--qi", ",".join(f'"{name}"' for name in names), "--others", "keep"]
    assert kanon("anonymize", "in.parquet", "out", "--k", 2, *flags, "--json").json["qi"] == names
    assert released("out").column_names == [*names, "a", "", "kanon_vector_id"]
    kanon("verify", "out", "--source", "in.parquet")


def test_columns_may_have_the_names_of_the_releases_own(kanon):
    names = ["kanon_vector_id", "kanon_size", "kanon_suppressed", "kanon_generalized"]
    table = pa.table({name: [7, 7, 8, 9] for name in names})
    with pytest.raises(InputError, match="has its own column 'kanon_vector_id'"):
        anonymize(table, k=2)
    assert anonymize(table.append_column("x", [[1] * 4]), 2, ["x"], names[1:], names[:1]).table


def test_repeated_column_names_are_refused(kanon):
    write("in.parquet", pa.table([[1, 1], [2, 2]], ["x", "x"]))
    assert "named 'x'" in kanon("anonymize", "in.parquet", "out", "--k", 2, expect=2).err
