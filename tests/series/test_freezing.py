"""`departures: freeze` and `erase`. `test_histories.py` plays random histories under both."""

import json
import runpy
import sys
from collections import Counter
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kanon_pipeline import GateError, InputError, VerificationError, anonymize, anonymize_files
from kanon_pipeline.core.secret import find_secret
from kanon_pipeline.series.cohorts import freezing
from kanon_pipeline.series.ledger import stored_rows
from kanon_pipeline.series.ledger.digests import unseal
from kanon_pipeline.series.ledger.store import Store
from kanon_pipeline.storage.location import Location, sha256
from tests.helpers import SHARED, needs_shared, released, write
from tests.series.reader import looks
from tests.series.test_promise import QI, SCHEMA, alike, release

FREEZE = {"ledger": "l", "departures": "freeze"}
FLAGS = ["--k", 3, "--qi", ",".join(QI), "--keep", "id,illness", "--others", "drop"]
FLAGS += ["--ledger", "l", "--row-key", "id", "--departures", "freeze"]


def marks(made):
    return Counter((r["kanon_weight"], r["kanon_frozen_since"]) for r in made.table.to_pylist())


def erasing(*keys):
    Path("erase.csv").write_text("".join(f"{key}\n" for key in ("id", *keys)))
    return {"erase": "erase.csv"}


def as_file(rows, name="in.parquet"):
    return write(name, pa.Table.from_pylist(rows, SCHEMA))


def test_a_cohort_freezes_loses_weight_thaws_and_goes(kanon):
    def week(ids, illness):
        return release(alike(ids, illness=illness), **FREEZE)

    assert marks(week(range(10), "a")) == {(1, None): 10}
    second = week(range(9), "b")
    assert marks(second) == {(1, None): 7, (2 / 3, 2): 3}
    metrics, rows = second.metrics, second.table.to_pylist()
    assert (metrics.frozen_rows, metrics.departed_rows, metrics.withheld_rows) == (3, 1, 0)
    frozen = {row["id"] for row in rows if row["illness"] == "a"}
    assert 9 in frozen and len(frozen) == 3
    live = set(range(10)) - frozen
    assert marks(week(live | {9}, "c")) == {(1, None): 7, (1 / 3, 2): 3}
    assert marks(week(range(10), "d")) == {(1, None): 10}
    assert marks(week(range(9), "e")) == {(1, None): 7, (2 / 3, 5): 3}
    assert marks(week(live, "f")) == {(1, None): 7}
    assert week(live | {9}, "g").metrics.withheld_rows == 1  # it is too late to freeze it


def test_under_secret_timing_only_a_cohort_that_would_fall_under_k_freezes(kanon):
    def week(ids):
        return marks(release(alike(ids), timing="secret", **FREEZE))

    assert [week(range(5)), week(range(3))] == [{(1, None): 5}, {(1, None): 3}]
    assert week(range(2)) == {(2 / 3, 3): 3}
    assert week([0, 1, 50]) == {(1, None): 3}


def test_a_series_can_switch_either_way(kanon):
    release(alike(range(20)), ledger="l")
    assert release(alike(range(19)), **FREEZE).metrics.withheld_rows == 2
    live = sorted(looks(release(alike(range(19)), **FREEZE), QI))
    assert release(alike(live[1:]), **FREEZE).metrics.frozen_rows == 3
    back = release(alike(live[1:]), ledger="l")
    assert back.metrics.withheld_rows == 2 and "kanon_weight" not in back.table.column_names
    assert not Store(Location.of("l")).load().live_rows


def test_kept_columns_may_come_go_and_change_their_type(kanon):
    def week(rows, **kept):
        table = pa.table({"id": range(rows), "zip": ["a"] * rows} | kept)
        made = anonymize(table, 3, "zip", ["id", *kept], row_key="id", **FREEZE).table
        return made.filter(made["kanon_frozen_since"].is_valid()).drop_columns("id").to_pylist()[:1]

    def levels(*values):
        return pa.array(pd.Categorical(values, ordered=True))

    week(9, old=[1] * 9, size=[7] * 9, level=levels(*["low"] * 9))
    (row,) = week(8, new=["n"] * 8, size=[0.5] * 8, level=levels(*["high"] * 8))
    assert (row["new"], row["size"], row["level"], "old" in row) == (None, 7.0, "low", False)
    assert week(8, old=[2] * 8, size=[0.5] * 8, level=levels(*["high"] * 8))[0]["old"] is None
    with pytest.raises(InputError, match="'level' is now int64") as refusal:
        week(8, level=[1] * 8)
    assert "low" not in str(refusal.value)


def test_a_frozen_value_that_the_source_no_longer_has_is_still_shown(kanon):
    def week(towns):
        town = pa.array(pd.Categorical(towns, ordered=True))
        table = pa.table({"id": range(len(towns)), "town": town})
        return anonymize(table, 3, "town", "id", row_key="id", **FREEZE).table["town"].to_pylist()

    week([*"aaabbb"])
    assert week([*"aaacc"]) == [*"aaabbb"]


@pytest.mark.parametrize("timing", ["known", "secret"])
@pytest.mark.parametrize("departures", ["withhold", "freeze"])
def test_an_erased_row_goes_at_once_and_for_good(kanon, timing, departures):
    options = {"ledger": "l", "timing": timing, "departures": departures}
    rows = [row | {"illness": f"illness of {row['id']}."} for row in alike(range(10))]
    release(rows, **options)
    made = release(rows, **options, **erasing(4, 77))
    assert (made.metrics.erased_rows, made.metrics.rows) == (1, 7 if timing == "known" else 9)
    assert any("1 key that no row" in warning for warning in made.metrics.warnings)
    later = release(rows + alike([77, 78, 79, 80]), **options)
    assert set(looks(later, QI)) == set(looks(made, QI)) | {78, 79, 80}

    ledger, secret = Store(Location.of("l")).load(), find_secret(None)
    held = [unseal(piece, secret) for piece in ledger.live_rows + ledger.frozen_rows]
    assert sum(map(len, held)) == later.metrics.rows * (departures == "freeze")
    assert not any("illness of 4." in piece["illness"].to_pylist() for piece in held)
    assert len(ledger.keys) == 12 and not np.isin(ledger.erased, ledger.keys).any()
    assert b"illness of" not in Path("l/ledger.kanon").read_bytes()


def test_erasing_a_frozen_row_that_has_left_takes_its_cohort_along(kanon):
    release(alike(range(10)), **FREEZE)
    release(alike(range(9)), **FREEZE)
    metrics = release(alike(range(9)), **FREEZE, **erasing(9)).metrics
    assert (metrics.rows, metrics.frozen_rows, metrics.withheld_rows) == (7, 0, 2)
    ledger = Store(Location.of("l")).load()
    assert ledger.closed.sum() == 1 and not ledger.views[ledger.closed].any()


def ranges_of(ages, k=3, **options):
    """By id, given the ages by id."""
    table = pa.table({"id": list(ages), "age": pa.array(ages.values(), pa.int64())})
    made = anonymize(table, k, "age", "id", ranges="age", row_key="id", **options)
    return {row["id"]: (row["age_min"], row["age_max"]) for row in made.table.to_pylist()}


@pytest.mark.parametrize("timing", ["known", "secret"])
@pytest.mark.parametrize("age", [32, 29, None])
def test_a_frozen_row_whose_value_leaves_its_range_stays_as_last_shown(kanon, timing, age):
    options = FREEZE | {"k": 2, "timing": timing}
    first = ranges_of({1: 30, 2: 31, 3: 40, 4: 41}, **options)
    assert ranges_of({2: 31, 3: 40, 4: 41}, **options) == first
    assert ranges_of({2: age, 3: 40, 4: 41}, **options) == first


CHILDREN = {0: 10, 1: 11, 2: 12}
ADULTS = {3: 30, 4: 33, 5: 34, 6: 38, 7: 60, 8: 61, 9: 62}


@pytest.mark.parametrize("has_left", [False, True])
@pytest.mark.parametrize("departures", ["withhold", "freeze"])
@pytest.mark.parametrize(
    "ages, options, widened",
    [
        (CHILDREN | ADULTS, {}, (12, 60)),
        (ADULTS, {}, (None, None)),  # no end lies below
        (ADULTS, {"never_suppress": "age"}, "withheld"),
    ],
)
def test_an_erasure_moves_the_same_ends_whoever_it_takes(
    kanon, departures, has_left, ages, options, widened
):
    for key in (3, 4, 6):
        series = options | {"ledger": f"l{key}", "timing": "secret", "departures": departures}
        first, others = ranges_of(ages, **series), {i: ages[i] for i in ages if i != key}
        assert first[key] == (30, 38)
        source = others if has_left else ages
        ranges_of(source, **series)
        expected = {i: widened if first[i] == (30, 38) else first[i] for i in others}
        after = ranges_of(source, **series, **erasing(key))
        assert after == {i: shown for i, shown in expected.items() if shown != "withheld"}
        ends = unseal(Store(Location.of(f"l{key}")).load().ends, find_secret(None))
        assert not {30, 38} & {*ends["age_min"].to_pylist(), *ends["age_max"].to_pylist()}


def test_under_known_timing_the_rest_of_an_erased_rows_cohort_moves_both_ends(kanon):
    ages = CHILDREN | dict.fromkeys(range(3, 10), 30) | {10: 60, 11: 60, 12: 60}
    ranges_of(ages, **FREEZE)
    after = Counter(ranges_of(ages, **FREEZE, **erasing(5)).values())
    assert after == {(10, 12): 3, (12, 60): 4, (60, 60): 3}


def test_a_birthday_beside_a_departure_does_not_look_like_an_erasure(kanon):
    ages, series = CHILDREN | ADULTS, {"ledger": "l", "timing": "secret"}
    ranges_of(ages, **series)
    del ages[4]
    assert ranges_of(ages | {6: 39}, **series)[6] == (12, 39)


@pytest.mark.parametrize(
    "ids, listed",
    [
        (range(9), "id\n007\n"),
        (range(9), "name;id\nAnn;7.0\n"),
        ([f"{i:03}" for i in range(9)], "id\n007\n"),
        ([f"{i}" for i in range(9)], {"id": [7]}),
    ],
)
@pytest.mark.parametrize("recode", [{}, {"id": {"pseudonym": True}}])
@pytest.mark.accepts("identifier:n")
def test_keys_to_erase_are_read_as_the_sources_are(kanon, ids, listed, recode):
    table = pa.table({"id": ids, "zip": ["a"] * 9, "n": range(9)})
    file = write("e.parquet", listed) if isinstance(listed, dict) else Path("e.csv")
    if isinstance(listed, str):
        file.write_text(listed)
    made = anonymize(
        table, 3, "zip", ["id", "n"], row_key="id", ledger="l", erase=file, recode=recode
    )
    assert made.metrics.erased_rows == 1 and 7 not in made.table["n"].to_pylist()


@pytest.mark.parametrize(
    "listed, words",
    [
        (None, "does not exist"),
        ("patient\n7\n", "no column 'id'"),
        ("id\nSECRET\n", "not int64"),
        ("id,why\n,asked\n", "without a key"),
        ("Asked in May\nid,why\n7,asked\n", "Save this table of keys to erase"),
    ],
)
def test_a_list_that_cannot_be_read_stops_the_run(kanon, listed, words):
    if listed:
        Path("e.csv").write_text(listed)
    ended = kanon(
        "anonymize", as_file(alike(range(9))), "out", *FLAGS, "--erase", "e.csv", expect=2
    )
    assert words in ended.err and "SECRET" not in ended.err and not Path("out").exists()


def test_the_gate_stops_a_partial_source_and_the_options_need_their_ledger(kanon):
    release(alike(range(10)), **FREEZE)
    with pytest.raises(GateError, match=r"freezes 30.00% of the rows"):
        release(alike(range(9)), max_frozen=0.2, **FREEZE)
    release(alike(range(9)), max_frozen=0.3, **FREEZE)
    assert release(alike(range(9), illness="x"), max_frozen=0, **FREEZE).metrics.frozen_rows == 3
    for options in ({"departures": "freeze"}, {"erase": "e.csv"}, {"ledger": "l", "max_frozen": 1}):
        with pytest.raises(InputError, match="too"):
            release(alike(range(9)), **options)


@pytest.fixture
def weeks(kanon):
    for week, rows in enumerate((10, 9, 9), 1):
        source = as_file(alike(range(rows), illness=f"ill {week}"), f"in{week}.parquet")
        more = ["--export", f"w{week}.csv", "--history", "h.db", "--report", "r.html"]
        kanon("anonymize", source, f"w{week}", *FLAGS, *more)


def tamper(folder, column, change):
    """As a careful forger would: the digests are mended."""
    (cohort,) = Path(folder, "data").iterdir()
    table = pq.read_table(cohort)
    table = table.set_column(
        table.column_names.index(column), column, [change(table[column].to_pylist())]
    )
    pq.write_table(table, cohort)
    metrics = json.loads((file := Path(folder, "metrics.json")).read_text())
    metrics["files"][f"data/{cohort.name}"] = sha256([Location.of(cohort)])
    file.write_text(json.dumps(metrics))


def test_every_check_knows_frozen_rows(kanon, weeks):
    assert "Give --ledger" in kanon("verify", "w3", "--source", "in3.parquet").out
    assert "Give --ledger" not in kanon("verify", "w2", "--ledger", "l").out
    kanon("verify", "w3", "--source", "in2.parquet", expect=3, says="cannot have come from it")
    kanon("audit", "w1", "w2", "w3")
    kanon("audit", "w1", "w3")
    plain = ["--k", 3, "--qi", ",".join(QI)]
    kanon("audit", "w1.csv", "w2.csv", "w3.csv", *plain)
    kanon("verify", "w3.csv", *plain)
    # The weight sets three rows apart.
    kanon("verify", "w3.csv", "--k", 4, *plain[2:], expect=3, says="3 rows in a group under k")
    assert "frozen" in kanon("history", "h.db").out
    assert "<code>erase</code>" in Path("r.html").read_text()

    text = Path("w3.csv").read_text()
    Path("w3.csv").write_text(text.replace("ill 1", "ill 3", 1))
    assert (
        kanon("audit", "w1.csv", "w2.csv", "w3.csv", *plain, "--json", expect=3).json[
            "frozen_rows_changed"
        ]
        == 1
    )
    Path("w3.csv").write_text(text.replace("0.6666666666666666", "0.5", 1))
    kanon("audit", "w1.csv", "w2.csv", "w3.csv", *plain, expect=3, says="tells 3 rows apart")
    tamper("w3", "illness", lambda cells: [cell.replace("1", "9") for cell in cells])
    assert "frozen rows may have changed" in kanon("verify", "w3", "--ledger", "l", expect=3).out
    tamper("w2", "kanon_weight", lambda cells: [1.0] * len(cells))
    assert "unlike the vector" in kanon("verify", "w2", expect=3).err


def test_a_fault_in_freezing_publishes_nothing(kanon, monkeypatch):
    def with_another_illness(before, keys, context):
        (piece,) = stored_rows.opened(before.live_rows, context, keys)
        piece.kept["illness"] = pa.array(["y"] * 3, pa.large_string())
        return (stored_rows.seal(piece.table(), context.secret),)

    def heavier(*given):
        return replace(frozen := of(*given), weight=frozen.weight / 2, departed=2)

    release(alike(range(10), illness="x"), **FREEZE)
    before, of = Path("l/ledger.kanon").read_bytes(), freezing.Frozen.of
    for fault, words in (
        ((stored_rows, "of_frozen_rows", with_another_illness), "not as it was last released"),
        ((freezing.Frozen, "of", heavier), "miscounted"),
    ):
        with monkeypatch.context() as patch, pytest.raises(VerificationError, match=words):
            patch.setattr(*fault)
            release(alike(range(9), illness="x"), **FREEZE)
    assert Path("l/ledger.kanon").read_bytes() == before


@needs_shared
@pytest.mark.slow
def test_a_season_of_adult_passes_the_independent_reader(tmp_path, monkeypatch):
    """`python -m benchmarks.series year` runs whole years."""
    monkeypatch.setattr(sys, "path", [*sys.path, str(SHARED / "tools")])
    tool = runpy.run_path(str(SHARED / "tools/check_frozen.py"))
    qi = json.loads((SHARED / "data/reference.json").read_text())["adult"]["qi"]
    table = pq.read_table(SHARED / "data/adult.parquet", columns=["row_id", *qi])
    sources, folders = [], [tmp_path / str(week) for week in range(7)]
    options = {
        "ledger": tmp_path / "l",
        "row_key": "row_id",
        "departures": "freeze",
        "effort": "fast",
    }
    for source, folder in zip(tool["a_year"](table, qi, 6), folders, strict=True):
        sources.append(source.append_column("week", [[folder.name] * len(source)]))
        file = write(tmp_path / "in.parquet", sources[-1])
        anonymize_files(file, folder, k=5, keep=["row_id", "week"], **options)
    shown, withheld = tool["check_frozen"](sources, folders, 5, qi)
    assert shown > 0.83 and withheld == 0
    assert sum(released(folders[-1])["kanon_weight"].to_pylist()) == pytest.approx(len(sources[-1]))


@pytest.mark.parametrize("narrowing", [[], ["--ranges", "age"]])
def test_an_adopted_release_can_freeze_in_its_next_run(kanon, narrowing):
    rows = [{"id": i, "age": 30 + i // 2, "illness": "a"} for i in range(12)]
    terms = ["--k", 3, "--qi", "age", "--keep", "id,illness", *narrowing]
    series = ["--ledger", "l", "--row-key", "id", "--departures", "freeze"]
    kanon("anonymize", write("1.parquet", pa.Table.from_pylist(rows)), "first", *terms)
    kanon("ledger", "adopt", "first", "--source", "1.parquet", *series)
    later = pa.Table.from_pylist([row | {"illness": "b"} for row in rows[1:]])
    metrics = kanon("anonymize", write("2.parquet", later), "next", *terms, *series, "--json").json
    assert (metrics["withheld_rows"], metrics["departed_rows"]) == (0, 1)
    frozen = [row for row in released("next").to_pylist() if row["kanon_frozen_since"]]
    assert len(frozen) >= 3 and {row["illness"] for row in frozen} == {"a"}
    assert kanon("audit", "first", "next", "--link", "id", "--json").json["holds"]
