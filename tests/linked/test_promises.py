"""Play the reader on random small schemas."""

import json
import tempfile
from collections import Counter
from pathlib import Path

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from kanon_pipeline import DemandError, anonymize
from kanon_pipeline.cli import main
from tests.helpers import write
from tests.linked.reader import crowds, joined, values_learnt

OPTIONS = [
    *({}, {}, {"ranges": ["b"]}, {"means": ["b"]}, {"bins": {"b": [2]}}, {"weights": {"a": 2.5}}),
    *({"never_suppress": ["a"]}, {"links": {"b": "a"}}, {"nulls": "blank"}),
    {"hierarchies": {"b": {str(b): f"to {b | 1}" for b in range(4)}}},
    {"recode": {"b": {"top": 2}}, "missing": [1, 3]},
    {"rules": [{"qi": ["b"], "k": 4}]},
]
ON_VALUES = [
    *({}, {}, {}, {"diversity": {"ill": 2}}, {"diversity": {"ill": {"entropy": 1.5}}}),
    {"closeness": {"ill": 0.3}},
    {"privacy_models": [{"name": "l_diversity", "column": "ill", "l": 2}]},
]


@st.composite
def extracts(draw):
    """Some people have no rows, some tables refer to two others, and some references are null."""
    random, promise = (
        np.random.default_rng(draw(st.integers(0, 10**6))),
        draw(st.sampled_from(["one", "all"])),
    )
    tables, roles, owner = {}, {}, {}
    for number in range(draw(st.integers(2, 4))):
        name, rows = f"t{number}", int(random.integers(8 if number == 0 else 0, 40 + 20 * number))
        has_qi = draw(st.booleans()) or number == 1
        parents = list(
            random.permutation([t for t in tables if len(tables[t])])[: draw(st.integers(1, 2))]
        )
        parents = ["t0"] if promise == "all" and has_qi and parents else list(map(str, parents))
        columns = {"key": np.arange(rows) * 3, "id": np.arange(rows) + 100}
        columns["ill"] = random.choice(list("xyz"), rows)
        owner[name] = np.arange(rows)
        for parent in parents[:1]:
            row = (random.random(rows) ** 2 * len(tables[parent])).astype(int)
            columns[f"to_{parent}"], owner[name] = row * 3, owner[parent][row]
        for parent in parents[1:]:
            theirs = (np.flatnonzero(owner[parent] == person) for person in owner[name])
            keys = [int(random.choice(row)) * 3 if len(row) else None for row in theirs]
            columns[f"to_{parent}"] = pa.array(keys, pa.int64())
        roles[name] = {"key": "key", "qi": [], "keep": ["id", "ill"]}
        roles[name] |= {"references": {f"to_{p}": p for p in parents}} | draw(
            st.sampled_from(ON_VALUES)
        )
        if has_qi:
            b = pa.array(random.integers(4, size=rows), mask=random.random(rows) < 0.1)
            columns |= {"a": random.integers(2, size=rows) * 2, "b": b}
            roles[name] |= {"qi": ["a", "b"]} | draw(st.sampled_from(OPTIONS))
        tables[name] = pa.table(columns)
    policy = {
        "k": draw(st.integers(2, 4)),
        "known_rows": promise,
        "tables": roles,
        "effort": "fast",
    }
    if draw(st.integers(0, 4)) == 0 and not any("means" in table for table in roles.values()):
        policy["objective"] = "information"
    return tables, policy


@given(extracts())
def test_a_reader_who_joins_the_tables_finds_k_people_and_no_sure_value(extract):
    tables, policy = extract
    try:
        release = anonymize(tables, policy=policy, max_withheld=1)
    except DemandError as refusal:
        assert any(option in str(refusal) for option in ("cannot be met", "needs"))
        assert any(len(roles) > 4 for roles in policy["tables"].values())
        return
    rows = joined(release, policy)
    for name, crowd in crowds(rows, policy):
        assert len({row.person for row in crowd}) >= policy["k"]
        for sensitive, roles in policy["tables"].items():
            if "diversity" in roles or "privacy_models" in roles:
                assert len(values_learnt(rows, name, crowd, sensitive)) != 1
    for name, roles in policy["tables"].items():
        true = {row["id"]: row for row in tables[name].to_pylist()}
        for row in rows[name]:
            for column, other in roles["references"].items():
                if row.cells[column] is not None:
                    joins = {(cells["id"] - 100) * 3 for cells in row.above[other]}
                    assert true[row.cells["id"]][column] in joins
    assert 0 <= release.metrics.lower_bound <= release.metrics.cost

    with tempfile.TemporaryDirectory() as folder:
        for name, table in tables.items():
            write(Path(folder, "in", f"{name}.parquet"), table)
        release.write(Path(folder, "out"))
        assert main(["verify", f"{folder}/out", "--source", f"{folder}/in"]) == 0


def flat(rows=160, seed=0):
    random = np.random.default_rng(seed)
    columns = {"person": random.integers(70, size=rows), "id": np.arange(rows)}
    return pa.table(columns | {name: random.integers(3, size=rows) for name in ("a", "b", "ill")})


@pytest.mark.parametrize("more", [{}, {"ranges": ["b"]}, {"diversity": {"ill": 2}}])
@pytest.mark.parametrize("is_kept", [False, True])
def test_in_one_table_k_people_have_each_record(kanon, more, is_kept):
    policy = {"k": 3, "qi": ["a", "b"], "entity": "person", "keep": ["id", "ill"]} | more
    if is_kept:
        policy |= {"keep": ["id", "ill", "person"], "recode": {"person": {"pseudonym": True}}}
    one = policy | {"known_rows": "one", "accept": "determines:person"}
    assert "apart among fewer than 3" in " ".join(anonymize(flat(), **one).metrics.warnings)
    release, records = anonymize(flat(), **policy, max_withheld=0.3), {}
    for row in release.table.to_pylist():
        records.setdefault(flat()["person"][row["id"]].as_py(), []).append(row["kanon_vector_id"])
    assert min(Counter(tuple(sorted(record)) for record in records.values()).values()) >= 3
    assert len(records) > 50 and "apart" not in " ".join(release.metrics.warnings)

    release.write("out")
    kanon("verify", "out", "--source", write("in.parquet", flat()))
    anonymize(flat(), **one).write("one")
    Path("all.json").write_text(json.dumps(policy | {"known_rows": "all"}))
    kanon(
        "verify",
        "one",
        "--source",
        "in.parquet",
        "--policy",
        "all.json",
        expect=3,
        says="known_rows",
    )


@pytest.mark.parametrize("promise", ["one", "all"])
def test_a_merge_of_linked_classes_does_not_prove_whose_a_value_is(promise, monkeypatch):
    """Four people are shown as one class. That must not tell that the children share a value."""
    roles = {"people": {"key": "id", "qi": ["age"], "ranges": ["age"]}}
    roles["ills"] = {"references": {"id": "people"}, "diversity": {"ill": 2}}

    def can_be_one_class(ills):
        tables = {
            "people": {"id": range(4), "age": [10, 11, 30, 31]},
            "ills": {"id": range(4), "ill": ills},
        }
        for secret in range(60):
            monkeypatch.setenv("KANON_SECRET", f"{secret:040}")
            release = anonymize(
                {n: pa.table(t) for n, t in tables.items()}, 2, tables=roles, known_rows=promise
            )
            if set(release["people"]["age_max"].to_pylist()) == {31}:
                return True
        return False

    assert can_be_one_class(list("xxyy")) and can_be_one_class(list("xyxy"))
