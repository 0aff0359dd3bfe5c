"""Any type goes through, as a QI or kept, from any writer."""

import tempfile
from collections import Counter
from datetime import datetime
from decimal import Decimal
from pathlib import Path

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline import InputError, anonymize, anonymize_files
from kanon_pipeline.cli import main
from kanon_pipeline.rows.arrays import payload, plain
from kanon_pipeline.rows.source import BATCH_BYTES
from kanon_pipeline.sources.parquet_source import ParquetSource
from kanon_pipeline.storage.location import Location
from tests.helpers import SHARED, needs_shared, released, write

TEXT = st.sampled_from(["", "a", "a\0", "é", "eight ch", "nine char", "nine chas"])
LEAVES = [
    (pa.null(), st.none()),
    (pa.bool_(), st.booleans()),
    (pa.int8(), st.integers(-128, 127)),
    (pa.uint64(), st.sampled_from([0, 2**64 - 1, 2**64 - 2])),
    (pa.float32(), st.sampled_from([0.0, -0.0, 1.5, float("nan")])),
    (pa.decimal128(30, 2), st.sampled_from([Decimal("0.10"), Decimal(10**27), Decimal(-1)])),
    (pa.timestamp("us", "Asia/Tokyo"), st.integers(0, 3)),
    (pa.date32(), st.integers(-1, 2)),
    (pa.time64("us"), st.integers(0, 2)),
    (pa.duration("ms"), st.integers(-1, 2)),
    (pa.string(), TEXT),
    (pa.large_string(), TEXT),
    (pa.binary(), TEXT.map(str.encode)),
    (pa.binary(3), st.sampled_from([b"abc", b"abd", b"\0\0\0"])),
    (pa.dictionary(pa.int8(), pa.string()), TEXT),
    (pa.dictionary(pa.int32(), pa.string(), ordered=True), TEXT),
]


def nested(inner):
    def around(pair):
        kind, values = pair[0], st.none() | pair[1]
        required = pa.struct([pa.field("x", pa.int32(), nullable=False), ("y", kind)])
        return st.sampled_from(
            [
                (pa.list_(kind), st.lists(values, max_size=2)),
                (pa.large_list(kind), st.lists(values, max_size=2)),
                (pa.list_(kind, 2), st.lists(values, min_size=2, max_size=2)),
                (pa.map_(pa.string(), kind), st.lists(st.tuples(TEXT, values), max_size=1)),
                (required, st.fixed_dictionaries({"x": st.integers(0, 1), "y": values})),
            ]
        )

    return inner.flatmap(around)


@st.composite
def tables(draw):
    rows, columns = draw(st.integers(2, 12)), {}
    for name in "abc":
        kind, values = draw(st.recursive(st.sampled_from(LEAVES), nested, max_leaves=3))
        pool = st.sampled_from(draw(st.lists(st.none() | values, min_size=1, max_size=3)))
        columns[name] = pa.array(draw(st.lists(pool, min_size=rows + 1, max_size=rows + 1)), kind)[
            1:
        ]
    return pa.table(columns | {"row_id": range(rows)})


def assert_faithful(source, data, vectors, qi, k):
    """Every cell is the source's or a declared blank, and rows that look alike number k or more."""
    blanks = vectors["kanon_suppressed"].to_pylist()
    rows = sorted(data.to_pylist(), key=lambda row: row["row_id"])
    looks = Counter(repr([row[name] for name in qi]) for row in rows)
    assert min(looks.values()) >= k
    for before, after in zip(source.to_pylist(), rows, strict=True):
        blank = blanks[after.pop("kanon_vector_id")]
        assert repr(after) == repr({n: None if n in blank else v for n, v in before.items()})


@given(tables())
def test_random_schemas_in_memory(table):
    release = anonymize(table, k=2, qi=["a", "b"], others="keep")
    release.table.validate(full=True)
    assert release.table.schema.types[:4] == table.schema.types
    assert_faithful(table, release.table, release.resolution_vectors, ["a", "b"], 2)


@given(tables(), st.integers(1, 12))
def test_random_schemas_in_files(table, row_group_size):
    with tempfile.TemporaryDirectory() as folder:
        source, out = Path(folder, "in.parquet"), Path(folder, "out")
        try:
            table = pq.ParquetFile(write(source, table)).read()
            write(source, table, row_group_size=row_group_size)
        except pa.ArrowException:
            return  # pyarrow cannot store this one
        anonymize_files(source, out, k=2, qi=["a", "b"], others="keep")
        data, vectors = released(out), pq.read_table(out / "resolution_vectors.parquet")
        assert data.schema.types[:4] == table.schema.types
        assert_faithful(table, data, vectors, ["a", "b"], 2)
        assert main(["verify", str(out), "--source", str(source)]) == 0


def assert_unchanged_when_doubled(kanon, file, **reading):
    """With two copies of each row nothing is suppressed, so all must come through as it was."""
    for copy in ("a", "b"):
        Path("in").mkdir(exist_ok=True)
        Path("in", f"{copy}.parquet").write_bytes(Path(file).read_bytes())
    table = pq.ParquetFile(file, **reading).read()
    for flags in ([], ["--qi", table.column_names[0], "--others", "keep"]):
        flags += [f"--accept=identifier:{name}" for name in table.column_names]
        assert (
            kanon("anonymize", "in", "out", "--k", 2, "--json", "--accept=replace", *flags).json[
                "cost"
            ]
            == 0
        )
        kanon("verify", "out", "--source", "in")
        data = released("out").drop_columns("kanon_vector_id")
        assert list(map(str, data.schema.types)) == list(map(str, table.schema.types))
        assert texts(data) == texts(pa.concat_tables([table] * 2))


def texts(table):
    def ticks(kind):  # Python's datetime has too few digits and years
        if pa.types.is_struct(kind):
            return pa.struct([field.with_type(ticks(field.type)) for field in kind])
        return pa.int64() if pa.types.is_timestamp(kind) else kind

    columns = (column.cast(ticks(column.type)).to_pylist() for column in table.columns)
    return Counter(map(repr, zip(*columns, strict=True)))


@needs_shared
@pytest.mark.parametrize("file", sorted(SHARED.glob("parquet-samples/*")), ids=lambda f: f.stem)
@pytest.mark.slow
def test_the_samples_of_parquet_testing(kanon, file):
    assert_unchanged_when_doubled(kanon, file, coerce_int96_timestamp_unit="us")
    if pq.read_metadata(file).num_rows > 1:
        kanon("anonymize", file, "plain", "--k", 2, "--effort", "fast")
        kanon("verify", "plain", "--source", file)


@pytest.mark.accepts("replace")
def test_a_file_from_pandas(kanon):
    frame = {
        "id": pd.array([2**62 + 1, None], "Int64"),
        "grade": pd.Categorical(["lo", "hi"], ["lo", "mid", "hi"], ordered=True),
        "at": pd.to_datetime(["2020-01-01 00:00:00.000000001", None]).tz_localize("Europe/Rome"),
        "month": pd.period_range("2020-01", periods=2, freq="M"),
        "span": pd.interval_range(0, 2),
    }
    pd.DataFrame(frame).to_parquet("made.parquet")
    assert_unchanged_when_doubled(kanon, "made.parquet")
    assert released("out")["grade"].chunk(0).dictionary.to_pylist() == ["lo", "hi"]


@pytest.mark.accepts("replace")
def test_a_file_from_polars(kanon):
    frame = {
        "enum": pl.Series(["b", "a"], dtype=pl.Enum(["b", "c", "a"])),
        "category": pl.Series(["x", None], dtype=pl.Categorical),
        "enums": pl.Series([["a"], None], dtype=pl.List(pl.Enum(["a", "z"]))),
        "array": pl.Series([[1, 2], [3, 4]], dtype=pl.Array(pl.Int16, 2)),
        "struct": [{"a": 1, "b": ["x"]}, None],
    }
    pl.DataFrame(frame).write_parquet("made.parquet")
    assert_unchanged_when_doubled(kanon, "made.parquet")
    assert anonymize(pl.concat([pl.DataFrame(frame)] * 2), k=2).metrics.cost == 0


@pytest.mark.accepts("replace")
def test_a_file_from_duckdb(kanon):
    duckdb.sql(
        """COPY (SELECT uuid() u, i::DECIMAL(38, 10) d, INTERVAL (i) DAY span, MAP {'k': i} m,
           TIMESTAMPTZ '9999-12-31 00:00:00+00' far, '{}'::JSON j, 'a'::ENUM('a', 'b') e,
           {'x': [i, NULL]} s FROM range(2) t(i)) TO 'made.parquet'"""
    )
    assert_unchanged_when_doubled(kanon, "made.parquet")


def test_a_type_that_arrow_lacks_is_named_by_column(kanon):
    columns = "INTERVAL 3 DAY span, 42::VARIANT v, 'POINT(1 2)'::GEOMETRY g, 1 x"
    duckdb.sql(f"COPY (SELECT {columns} FROM range(2)) TO 'made.parquet'")
    said = kanon("anonymize", "made.parquet", "out", "--k", 2, "--qi", "x", "--others", "keep").err
    assert all(w in said for w in ("'span' is INTERVAL", "'v' is VARIANT", "'g' is GEOMETRY"))
    assert (
        "Arrow" not in kanon("anonymize", "made.parquet", "x", "--k", 2, "--drop", "span,v,g").err
    )


@pytest.mark.parametrize("nested", [False, True])
@pytest.mark.parametrize(
    "encoding", [{}, {"use_dictionary": False, "column_encoding": "DELTA_BYTE_ARRAY"}]
)
def test_a_small_file_of_long_values_is_read_in_small_batches(tmp_path, nested, encoding):
    note = pa.DictionaryArray.from_arrays(
        pa.array([None] * 32 + [0] * 4_000, pa.int32()), ["n" * 50_000]
    )
    note = note.cast(pa.string())
    column = pa.ListArray.from_arrays(range(len(note) + 1), note) if nested else note
    source = ParquetSource(Location.of(write(tmp_path / "t.parquet", {"note": column}, **encoding)))
    sizes = [payload(plain(batch.columns["note"])) for batch in source.all_batches(["note"])]
    assert sum(sizes) > 200e6 and max(sizes) <= 2.1 * BATCH_BYTES


def test_int96_keeps_both_year_9999_and_nanoseconds(kanon):
    far = pa.array([datetime(9999, 12, 31, 23, 59, 59, 999999)] * 2)
    fine = pa.array([1_600_000_000_000_000_001] * 2, pa.timestamp("ns"))
    table = pa.table({"far": far, "fine": fine, "listed": [[far[0].as_py()]] * 2})
    write("in.parquet", table, use_deprecated_int96_timestamps=True, store_schema=False)
    kanon("anonymize", "in.parquet", "out", "--k", 2)
    assert released("out").drop_columns("kanon_vector_id").equals(table)


def test_layouts_that_exist_only_in_memory(tmp_path):
    table = pa.table(
        {
            "view": pa.array(["a long value, stored apart", "b", "b", "c"], pa.string_view()),
            "lists": pa.array([[1], [2], [2], None], pa.list_view(pa.int8())),
            "runs": pa.RunEndEncodedArray.from_arrays([1, 4], ["x", "y"]),
            "half": np.array([1, 2, 2, 3], np.float16),
            "numbers": pa.array([5, 6, 6, 7]).dictionary_encode(),
            "seconds": pa.array([1, 2, 2, 3], pa.timestamp("s")),
            "row_id": range(4),
        }
    )
    qi = table.column_names[:-1]
    release = anonymize(table, k=2, qi=qi, keep=["row_id"])
    assert_faithful(table, release.table, release.resolution_vectors, qi, 2)
    release.write(tmp_path / "out")


@pytest.mark.parametrize(
    "column, cells",
    [(list("aabbc"), 3), (["a", "a", None], 3), ([0.0, 0.0, -0.0], 3), ([[], [], None], 3)],
)
def test_a_blank_matches_only_a_blank(column, cells):
    assert anonymize(pa.table({"x": column}), k=2).metrics.suppressed_cells == cells


def test_a_required_column_becomes_nullable(kanon):
    write("in.parquet", pa.table([list("abc")], pa.schema([pa.field("x", pa.string(), False)])))
    kanon("anonymize", "in.parquet", "out", "--k", 2)
    assert released("out")["x"].equals(pa.chunked_array([[None] * 3], pa.string()))


def test_row_groups_with_their_own_dictionaries(kanon):
    chunks = [pa.array(list(values)).dictionary_encode() for values in ("ab", "ba")]
    write("in.parquet", {"x": pa.chunked_array(chunks)}, row_group_size=2)
    assert kanon("anonymize", "in.parquet", "out", "--k", 2, "--json").json["cost"] == 0


def test_unused_categories_do_not_count():
    column = pd.Categorical.from_codes(np.arange(24) % 3, [f"c{i}" for i in range(100_000)])
    release = anonymize(pd.DataFrame({"x": column}), k=2)
    assert release.metrics.sigma == len(release.table["x"].chunk(0).dictionary) == 3


def test_to_pandas_keeps_integers_whole():
    frame = anonymize(pa.table({"x": [2**62 + 1] * 2 + [1, 2]}), k=2).to_pandas()
    assert frame["x"].dropna().tolist() == [2**62 + 1] * 2


def test_to_pandas_keeps_a_blank_interval_blank():
    frame = anonymize(pd.DataFrame({"band": pd.cut([1, 1, 5, 9], [0, 2, 6, 10])}), k=2).to_pandas()
    assert frame["band"].isna().tolist() == [True, True, False, False]


def test_a_column_that_arrow_cannot_hold_is_refused_without_its_values_unless_dropped():
    frame = pd.DataFrame({"x": [1, 1], "mixed": [1, "secret"]})
    with pytest.raises(InputError, match="'mixed' mixes types") as refusal:
        anonymize(frame, k=2)
    assert "secret" not in str(refusal.value) and refusal.value.__suppress_context__
    assert anonymize(frame, k=2, drop=["mixed"]).metrics.cost == 0


@pytest.mark.parametrize("wrap", [lambda v: v, lambda v: [v], lambda v: {"a": v}])
def test_no_fixed_value_is_taken_for_a_null(wrap):
    """This is the value that the hasher without a key keeps for a null."""
    values = [wrap(7640891576956012809), wrap(None)]
    release = anonymize(pa.table({"x": values, "kept": values}), 2, keep=["kept"])
    assert release.metrics.suppressed_cells == 2
    assert sorted(map(repr, release.table["kept"].to_pylist())) == sorted(map(repr, values))
