"""A ledger that is lost, forked or no longer recognises its rows must stop the run."""

import shutil
from pathlib import Path

import pyarrow as pa
import pytest

from kanon_pipeline import InputError, anonymize, anonymize_files
from kanon_pipeline.values.declared import recode
from kanon_pipeline.values.declared.keyed import earlier_pseudonyms
from tests.helpers import published, snapshot, write

SERIES = {"k": 2, "qi": ["zip"], "others": "keep", "ledger": "ledger", "row_key": "id"}

pytestmark = pytest.mark.usefixtures("kanon")


def table(rows, ids=None):
    return pa.table({"id": ids or range(rows), "zip": list("abcdabcdabcd")[:rows]})


def on_files(source, out="out", **options):
    return anonymize_files(write("in.parquet", source), out, **SERIES | options)


def in_memory(source, out="out", **options):
    anonymize(source, **SERIES | options).write(out)


@pytest.mark.parametrize("metrics", ["kept", "removed"])
@pytest.mark.parametrize("harm", ["lost", "rolled back", None])
@pytest.mark.parametrize("release", [on_files, in_memory])
def test_the_destination_shows_a_lost_ledger(release, harm, metrics):
    release(table(2))
    shutil.copytree("ledger", "backup")
    release(table(4))
    if metrics == "removed":
        Path("out/metrics.json").unlink()
    if harm is None:
        release(table(6))
        return
    shutil.rmtree("ledger")
    if harm == "rolled back":
        shutil.copytree("backup", "ledger")
    before = snapshot("out")
    for _ in range(2):
        with pytest.raises(InputError, match="Restore its latest backup"):
            release(table(6))
    assert snapshot("out") == before


def test_a_backup_that_ran_on_elsewhere_is_still_outdated():
    on_files(table(2))
    shutil.copytree("ledger", "backup")
    on_files(table(4))
    shutil.rmtree("ledger")
    shutil.copytree("backup", "ledger")
    for rows in (6, 8, 10):
        on_files(table(rows), "elsewhere")
    with pytest.raises(InputError, match="is outdated"):
        on_files(table(12))


def test_an_old_destination_of_the_same_series_may_be_used_again_once_it_is_removed():
    for rows in (2, 4, 6, 8):
        on_files(table(rows), str(rows))
    with pytest.raises(InputError, match="holds release 2"):
        on_files(table(10), "4")
    shutil.rmtree("4")
    assert on_files(table(10), "4").series.release == 5


@pytest.mark.parametrize("keyed", [{}, {"recode": {"id": {"pseudonym": True}}}], ids=["", "keyed"])
@pytest.mark.parametrize(
    "old, new",
    [
        ("{:02}", "{}"),
        ("{}", "{:07}"),
        ("{}", "{}.0"),
        ("{}.00", "{}"),
        ("P-{:03}", "P-{}"),
        ("ab{}", "AB{}"),
        ("{} ", "{}"),
        ("1234567890{}", "1.234567890{}e+10"),
    ],
)
def test_keys_under_another_spelling_stop_the_run(old, new, keyed):
    on_files(table(4, [old.format(i) for i in range(1, 5)]), **keyed)
    with pytest.raises(InputError, match="4 rows that the ledger knows"):
        on_files(table(6, [new.format(i) for i in range(1, 7)]), **keyed)
    turnover = table(4, [new.format(i) for i in range(5, 9)])
    assert on_files(turnover, **keyed, accept="rekeyed").rows == 4


@pytest.mark.parametrize("kind", [pa.float64(), pa.decimal128(22, 2)], ids=str)
def test_a_ledger_knows_a_pseudonym_of_any_type_and_of_the_earlier_reading(monkeypatch, kind):
    keyed, ids = {"recode": {"id": {"pseudonym": True}}}, pa.array(range(10**10, 10**10 + 6))
    with monkeypatch.context() as earlier:
        earlier.setattr(recode, "pseudonyms", earlier_pseudonyms)
        on_files(table(4, ids[:4].cast(kind)), **keyed)
    metrics = on_files(table(6, ids.cast(kind)), **keyed)
    assert metrics.suppressed_cells == 6 and "still knows" in metrics.warnings[0]
    as_typed = published("out")
    on_files(table(6, ids), **keyed)
    assert published("out") == as_typed


@pytest.mark.parametrize(
    "coarser",
    [
        {"recode": {"age": {"width": 10}}},
        {
            "recode": {
                "age": {"edges": [40]},
            }
        },
        {"bins": {"age": [10]}},
    ],
    ids=str,
)
def test_one_fraction_does_not_blank_every_band(coarser):
    def blanks(ages):
        source = pa.table({"id": range(len(ages)), "age": ages})
        return on_files(source, **coarser, qi=["age"]).suppressed_cells

    ages = ["31", "32", "71", "75"]
    assert blanks(ages) == blanks([*ages, "70.5", "72"]) == blanks(ages) == 0


@pytest.mark.parametrize("coarser", [{"recode": {"age": {"width": 10}}}, {"bins": {"age": [10]}}])
@pytest.mark.parametrize("odd", [float("nan"), float("inf"), float("-inf")])
def test_a_series_goes_on_with_a_number_that_is_in_no_band(coarser, odd):
    for ages in ([31.0, 31.0, odd, odd], [31.0, 31.0, odd, odd, 70.0, 70.0]):
        source = pa.table({"id": range(len(ages)), "age": ages})
        assert on_files(source, **coarser, qi=["age"]).suppressed_cells == 0


def test_a_population_that_changes_under_an_unchanged_source_brings_blanks():
    def blanks(a, b):
        Path("census.csv").write_text(f"zip,people\na,{a}\nb,{b}\n")
        floor = {"table": "census.csv", "qi": ["zip"], "count": "people", "k": 100}
        source = pa.table({"id": range(4), "zip": list("aabb")})
        return on_files(source, population=[floor]).suppressed_cells

    assert [blanks(500, 5), blanks(5, 500)] == [2, 4]
