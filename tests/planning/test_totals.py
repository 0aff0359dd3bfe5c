"""`totals` names nothing that fewer than k people have, and is verified."""

import hashlib
import json
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline import InputError, anonymize, anonymize_files
from tests.helpers import PEOPLE, PEOPLE_FLAGS, people, write

OPTIONS = [{}, {"ranges": ["x"]}, {"means": ["x"]}, {"bins": {"x": [4]}}]
OPTIONS += [{"rules": [{"qi": ["y"], "k": 5}]}]


@given(
    seed=st.integers(0, 9_999),
    options=st.sampled_from(OPTIONS),
    by_person=st.sampled_from([{}, {"entity": "who"}, {"entity": "who", "known_rows": "all"}]),
    nulls=st.sampled_from(["value", "blank"]),
)
@pytest.mark.accepts("identifier:row")
def test_the_reader_finds_k_people_behind_each_total(seed, options, by_person, nulls):
    luck = np.random.default_rng(seed)
    x = [None if luck.random() < 0.15 else int(luck.geometric(0.12)) for _ in range(48)]
    who = np.arange(48) // 2 if by_person else np.arange(48)
    table = pa.table({"x": x, "y": luck.integers(2, size=48), "who": who, "row": range(48)})
    options = options | by_person | {"totals": True, "nulls": nulls, "effort": "fast"}
    release = anonymize(table, 3, ["x", "y"], ["row"], ["who"], **options)
    totals = [total for total in release.totals.to_pylist() if total["column"] == "x"]
    shown = {str(c) for c in release.table[0].cast(pa.string()).to_pylist()}

    def has(total, value):
        if total["kind"] == "band":
            ends = [total["value"], total["below"]]
            assert set(filter(None, ends)) <= shown
            return value is not None and float(ends[0] or "-inf") <= value < float(ends[1] or "inf")
        if total["kind"] == "label":
            return value is not None and total["value"].startswith(f"{value // 4 * 4}-")
        return total["kind"] == "value" and total["value"] == (value and str(value))

    place = {
        row: next((i for i, total in enumerate(totals) if has(total, x[row])), len(totals) - 1)
        for row in release.table["row"].to_pylist()
    }
    assert Counter(place.values()) == {i: total["rows"] for i, total in enumerate(totals)}
    crowds = Counter(at for at, _ in {(at, who[row]) for row, at in place.items()})
    assert min(crowds.values()) >= (5 if "rules" in options else 3)
    assert nulls == "value" or not any(has(total, None) for total in totals)


def test_a_lone_rare_value_takes_the_next_rarest_into_its_pool():
    table = pa.table({"town": ["Ulm"] + ["Bonn"] * 9 + ["Kiel"] * 4})
    totals = anonymize(table, 3, totals=True).totals.select(["kind", "value", "rows"])
    assert list(zip(*totals.to_pydict().values(), strict=True)) == [
        ("value", "Bonn", 9),
        ("pool", None, 5),
    ]


def moved(rows, by):
    rows[0]["rows"], rows[1]["rows"] = rows[0]["rows"] + by, rows[1]["rows"] - by


FORGERIES = {
    "are not the source's": lambda rows: moved(rows, 1),
    "do not add up": lambda rows: rows.pop(),
    "under 3": lambda rows: rows.append(rows[0] | {"value": "99", "rows": 1}),
    "name what they may not": lambda rows: rows[0].update(kind="pool"),
}


@pytest.mark.parametrize("words", FORGERIES)
def test_forged_totals_fail(kanon, words):
    kanon("anonymize", write("in.parquet", people()), "out", *PEOPLE_FLAGS, "--totals")
    kanon("verify", "out", "--source=in.parquet")
    table = pq.read_table(file := Path("out/totals.parquet"))
    FORGERIES[words](rows := table.to_pylist())
    pq.write_table(pa.Table.from_pylist(rows, table.schema), file)
    metrics = json.loads(Path("out/metrics.json").read_text())
    metrics["files"][file.name] = hashlib.sha256(file.read_bytes()).hexdigest()
    Path("out/metrics.json").write_text(json.dumps(metrics))
    kanon("verify", "out", "--source=in.parquet", expect=3, says=words)


def test_a_policy_without_totals_does_not_pass_a_release_with_them(kanon):
    kanon("anonymize", write("in.parquet", people()), "out", *PEOPLE_FLAGS, "--totals")
    Path("p.json").write_text(json.dumps(PEOPLE))
    kanon("verify", "out", "--policy=p.json", expect=3, says="does not allow")
    with pytest.raises(InputError, match="cannot be combined with `population`"):
        anonymize(
            people(), **PEOPLE, totals=True, population=[{"table": "c.csv", "qi": ["sex"], "k": 9}]
        )


def test_a_column_of_rare_values_is_counted_by_its_labels(kanon):
    source = write("in.parquet", {"x": list(range(40)), "y": [[1]] * 40})
    options = {"k": 4, "bins": {"x": [10]}, "totals": True, "effort": "fast"}
    anonymize_files(source, "out", **options)
    totals = pq.read_table("out/totals.parquet", columns=["column", "kind", "rows"]).to_pylist()
    assert [tuple(total.values()) for total in totals] == [
        *[("x", "label", 10)] * 4,
        ("y", "pool", 40),
    ]
    kanon("verify", "out", "--source", source)
