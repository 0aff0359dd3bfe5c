"""The verifier catches a tampered release, and a run that goes wrong."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kanon_pipeline import VerificationError, anonymize
from kanon_pipeline.emitting import emit
from kanon_pipeline.planning import dispatch
from kanon_pipeline.verify import demand_checks
from tests.helpers import PEOPLE, PEOPLE_FLAGS, people, snapshot, write

PART, VECTORS = "out/data/part-00000.parquet", "out/resolution_vectors.parquet"


@pytest.fixture(params=["row_id,illness", "illness"])
def verify(kanon, request):
    write("in.parquet", people())
    flags = ["--qi", "age,sex,town", "--keep", request.param, "--others", "drop"]
    kanon("anonymize", "in.parquet", "out", "--k", 3, "--effort", "fast", *flags)
    return lambda expect: kanon("verify", "out", "--source", "in.parquet", expect=expect).err


def edit(file, change):
    """Change a file and its digest too, so that another check has to catch it."""
    table = pq.read_table(file)
    write(file, pa.Table.from_pylist(change(table.to_pylist()), table.schema))
    digest = {file.removeprefix("out/"): hashlib.sha256(Path(file).read_bytes()).hexdigest()}
    edit_metrics(lambda metrics: metrics | {"files": metrics["files"] | digest})


def edit_metrics(change):
    file = Path("out/metrics.json")
    file.write_text(json.dumps(change(json.loads(file.read_text()))))


def test_a_release_that_is_merely_rewritten_passes(verify):
    edit(PART, lambda rows: rows)
    assert verify(0) == ""


@pytest.mark.parametrize(
    "change, words",
    [
        (lambda rows: rows[1:], "lost"),
        (lambda rows: [*rows, rows[0]], "added"),
        (lambda rows: [*rows[:-1], rows[-1] | {"town": "elsewhere"}], "unlike the vector"),
        (lambda rows: [*rows[:-1], rows[-1] | {"illness": "other"}], "cannot have come from it"),
        (lambda rows: [*rows[:-1], rows[-1] | {"kanon_vector_id": None}], "unlike the vector"),
    ],
)
def test_changed_rows(verify, change, words):
    edit(PART, change)
    assert words in verify(3)


def test_a_value_changed_in_a_whole_class(verify):
    last = len(pq.read_table(VECTORS)) - 1
    for file in (PART, VECTORS):
        edit(
            file,
            lambda rows: [r | {"age": 99} if r["kanon_vector_id"] == last else r for r in rows],
        )
    assert "cannot have come from it" in verify(3)


@pytest.mark.parametrize(
    "field",
    [
        "suppressed_cells",
        "cost",
        "rows",
        "achieved_k",
        "gap",
        "lower_bound",
        "groups",
        "k",
        "sigma",
        "m",
        "vectors",
        "null_cells",
        "rows_affected",
        "rows_fully_suppressed",
        "suppression_rate",
    ],
)
def test_wrong_metrics(verify, field):
    edit_metrics(lambda metrics: metrics | {field: metrics[field] + 1})
    assert "metrics" in verify(3)


@pytest.mark.parametrize(
    "demand, words",
    [
        ({"k": 4}, "with under 4 rows"),
        ({"diversity": {"illness": 3}}, "diversity 3"),
        ({"closeness": {"illness": 0.1}}, "closeness 0.1"),
        ({"never_suppress": ["age"]}, "never_suppress"),
        ({"links": {"sex": ["age"]}}, "link 'sex'"),
        ({"rules": [{"qi": ["age", "town"], "k": 9}]}, "rule k=9"),
    ],
)
def test_a_demand_that_does_not_hold(verify, demand, words):
    edit_metrics(lambda metrics: metrics | {"policy": metrics["policy"] | demand})
    assert words in verify(3)


@pytest.mark.accepts("person:person")
def test_too_few_people_in_a_class(kanon):
    write("in.parquet", {"x": list("aabb"), "person": [1, 1, 2, 3]})
    kanon("anonymize", "in.parquet", "out", "--k", 2, "--drop", "person")
    edit_metrics(lambda metrics: metrics | {"policy": metrics["policy"] | {"entity": "person"}})
    assert "Give --source" in kanon("verify", "out", expect=3).err
    assert "under 2 people" in kanon("verify", "out", "--source", "in.parquet", expect=3).err


@pytest.mark.parametrize("file", [PART, VECTORS])
@pytest.mark.parametrize("store_schema", [True, False])
def test_a_leftover_dictionary_entry(verify, file, store_schema):
    table = pq.read_table(file)
    coded = table["town"].combine_chunks().dictionary_encode()
    padded = pa.DictionaryArray.from_arrays(
        coded.indices, [*coded.dictionary.to_pylist(), "secret"]
    )
    table = table.set_column(table.column_names.index("town"), "town", padded)
    write(file, table, store_schema=store_schema)
    message = verify(3)
    assert "'town' has a hidden value" in message and "secret" not in message


def test_a_leftover_statistic(kanon):
    anonymize(pa.table({"x": [1001, 1001, 1002, 1002]}), k=2).write("out")
    write(PART, pq.read_table(PART), use_dictionary=False, compression="none")
    content = Path(PART).read_bytes()
    start = len(content) - 8 - int.from_bytes(content[-8:-4], "little")
    footer = content[start:].replace((1002).to_bytes(8, "little"), (7777).to_bytes(8, "little"))
    Path(PART).write_bytes(content[:start] + footer)
    assert "'x' has a hidden value" in kanon("verify", "out", expect=3).err


@pytest.mark.parametrize(
    "damage, words",
    [
        (lambda: write(PART, pq.read_table(PART).replace_schema_metadata({"a": "b"})), "metadata"),
        (lambda: write(PART, pq.read_table(PART).append_column("name", [[1] * 300])), "columns"),
        (lambda: Path("out/data/_metadata").write_text("old statistics"), "_metadata"),
        (lambda: Path(PART).write_bytes(Path(PART).read_bytes()[:-9]), "not whole"),
        (lambda: Path(VECTORS).unlink(), "not whole"),
        (lambda: Path("out/metrics.json").unlink(), "not a finished release"),
        (lambda: Path("out/metrics.json").write_text("[1"), "damaged"),
    ],
)
def test_a_damaged_folder(verify, damage, words):
    damage()
    assert words in verify(3)


def swap_kept_cells():
    table = pq.read_table(PART)
    write(
        PART,
        table.set_column(table.column_names.index("illness"), "illness", table["illness"][::-1]),
    )


@pytest.mark.parametrize(
    "damage",
    [
        swap_kept_cells,
        lambda: write(PART, pq.read_table(PART)[::-1]),  # an order can tell of the input's
        lambda: write(VECTORS, pq.read_table(VECTORS), compression="gzip"),
        lambda: write("out/data/part-00001.parquet", pq.read_table(PART)[:0]),
        lambda: Path(PART).rename("out/data/part-00007.parquet"),
        lambda: edit_metrics(lambda metrics: metrics | {"files": {}}),
        lambda: edit_metrics(lambda metrics: metrics | {"files": {}, "format_version": 1}),
    ],
)
def test_without_the_source_the_digests_catch_it(kanon, verify, damage):
    assert "Not compared: the source" in kanon("verify", "out").out
    damage()
    assert "digests" in kanon("verify", "out", expect=3).err


def test_any_changed_byte_is_caught(kanon, verify):
    for file in map(Path, (PART, VECTORS)):
        content = file.read_bytes()
        for at in range(0, len(content), len(content) // 25):
            file.write_bytes(content[:at] + bytes([content[at] ^ 1]) + content[at + 1 :])
            # The byte decides which check comes to it first.
            assert "was not checked" not in kanon("verify", "out", expect=3).err
        file.write_bytes(content)


def test_people_must_be_there_in_one_pairing_and_not_just_possibly(kanon):
    """Both classes could hold the second person, but that person has only one row."""
    write("in.parquet", {"x": list("aaaab"), "person": [1, 1, 1, 2, 1]})
    kanon("anonymize", "in.parquet", "out", "--k", 2, "--drop", "person")
    Path("p.yaml").write_text("{k: 2, entity: person}")
    flags = ["--source", "in.parquet", "--policy", "p.yaml"]
    assert "under 2 people" in kanon("verify", "out", *flags, expect=3).err


def test_a_true_release_by_entity_verifies_with_nothing_kept(kanon):
    table = people(900).append_column("person", [[i % 40 for i in range(900)]])
    Path("p.yaml").write_text("{k: 4, entity: person, drop: [row_id, illness], effort: fast}")
    kanon("anonymize", write("in.parquet", table), "out", "--policy", "p.yaml")
    assert "entity 'person'" in kanon("verify", "out", "--source", "in.parquet").out


@pytest.mark.parametrize("more", ["known_rows: all", "means: [age]"])
def test_a_release_that_the_source_does_not_settle_is_solved_again(kanon, more):
    table = people(300).append_column("person", [[i % 130 for i in range(300)]])
    policy = f"{{k: 3, entity: person, drop: [row_id, illness], effort: fast, seed: 4, {more}}}"
    Path("p.yaml").write_text(policy)
    kanon("anonymize", write("in.parquet", table), "out", "--policy", "p.yaml")
    verify = ["verify", "out", "--source", "in.parquet"]
    assert "entity 'person'" in kanon(*verify).out
    kanon("report", "out", "--source", "in.parquet")

    Path("other").write_text("x" * 32)
    assert "Give the secret" in kanon(*verify, "--secret-file", "other", expect=3).err
    write("in.parquet", table.set_column(5, "person", [[i % 4 for i in range(300)]]))
    kanon(*verify, expect=3, says="entity 'person'")


def test_a_newer_format_asks_for_an_upgrade(verify):
    edit_metrics(lambda metrics: {"format_version": 99})
    assert "Upgrade" in verify(2)


def test_a_table_from_another_tool(kanon):
    write("t.parquet", {"x": ["a", "a", None], "y": [1, 1, 1]})
    assert (
        "1 row in a group under k"
        in kanon("verify", "t.parquet", "--k", 2, "--qi", "x", expect=3).out
    )
    kanon("verify", "t.parquet", "--k", 3, "--qi", "y")


def test_a_faulty_solver_publishes_nothing(kanon, monkeypatch):
    write("in.parquet", people())
    before, solve = snapshot("."), dispatch.solve
    monkeypatch.setattr(dispatch, "solve", lambda p, *rest: solve(replace(p, k=2), *rest))
    assert (
        "under 3 rows" in kanon("anonymize", "in.parquet", "new/out", *PEOPLE_FLAGS, expect=3).err
    )
    assert snapshot(".") == before


def test_a_faulty_rewrite_is_caught_in_the_run(monkeypatch):
    restore = emit.restore
    monkeypatch.setattr(
        emit,
        "restore",
        lambda a, kind, c, path: restore(a[::-1] if path == ("row_id",) else a, kind, c, path),
    )
    with pytest.raises(VerificationError, match="rows were changed"):
        anonymize(people(), **PEOPLE)


def test_a_demand_with_no_check_fails_verification(monkeypatch):
    fewer = {
        name: check for name, check in demand_checks.CHECKS.items() if name != "never_suppress"
    }
    monkeypatch.setattr(demand_checks, "CHECKS", fewer)
    assert anonymize(people(), **PEOPLE).metrics.rows == 300
    with pytest.raises(VerificationError, match="never_suppress: the verifier has no check"):
        anonymize(people(), never_suppress=["sex"], **PEOPLE)


def test_a_table_under_the_name_of_a_file_managers_leftover(kanon):
    kanon("anonymize", write("in.parquet", people(30)), "out", *PEOPLE_FLAGS)
    Path("out/data/.DS_Store").write_bytes(b"\0\0\0\1Bud1" + bytes(6_000))
    kanon("verify", "out")
    Path("out/data/Thumbs.db").write_bytes(Path("in.parquet").read_bytes())
    assert "Thumbs.db" in kanon("verify", "out", expect=3).err


def test_rows_in_the_sources_order_fail_even_with_the_right_digests(kanon):
    kanon("anonymize", write("in.parquet", people(30)), "out", *PEOPLE_FLAGS)
    name, stored = "data/part-00000.parquet", json.loads(Path("out/metrics.json").read_text())
    for order in (["row_id"], ["kanon_vector_id", "row_id"]):
        part = write(
            f"out/{name}", pq.read_table(f"out/{name}").sort_by([(n, "ascending") for n in order])
        )
        stored["files"][name] = hashlib.sha256(part.read_bytes()).hexdigest()
        Path("out/metrics.json").write_text(json.dumps(stored))
        assert "Verification failed. order:" in kanon("verify", "out", expect=3).err


def test_three_markers_are_three_values_to_a_reader(kanon):
    write("t.parquet", {"x": ["NA", "?", "Unknown"]})
    kanon(
        "verify",
        "t.parquet",
        "--k",
        3,
        "--qi",
        "x",
        "--missing",
        "NA,?,Unknown",
        expect=3,
        says="3 groups under k",
    )
