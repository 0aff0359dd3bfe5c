from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from kanon_pipeline import anonymize
from tests.helpers import PEOPLE_FLAGS, people, write

DIVERSE, CLOSE = {"diversity": {"illness": 2}}, {"closeness": {"illness": 0.5}}


def tables(*columns):
    for i, column in enumerate(columns):
        Path(f"{i}.csv").write_text(
            "id,x\n" + "".join(f"p{j},{x}\n" for j, x in enumerate(column) if x != " ")
        )
    return [*(f"{i}.csv" for i in range(len(columns))), "--k", 2, "--qi", "x", "--json"]


@pytest.mark.parametrize(
    "series, timing, linked, revealed, under_k",
    [
        (["aabb", "aabb"], "known", 4, 0, 0),
        (["aa**", "a*a*"], "known", 4, 2, 4),
        (["aaaa", "aa**"], "known", 4, 0, 0),  # withdrawn from two rows together
        (["aa", "aaa"], "known", 2, 0, 1),
        (["aa", "aaa"], "secret", 2, 0, 0),
        (["aaa", "aa "], "known", 2, 0, 1),
        (["aaa", "aa*", "aaa"], "secret", 3, 1, 1),
    ],
)
def test_tables_from_another_tool(kanon, series, timing, linked, revealed, under_k):
    found = kanon("audit", *tables(*series), "--timing", timing, expect=3 * bool(under_k)).json
    assert (found["rows_linked"], found["cells_revealed"], found["rows_under_k"]) == (
        linked,
        revealed,
        under_k,
    )


def test_showing_more_breaks_only_the_promise_of_a_secret_timing(kanon):
    kanon("audit", *tables("**", "aa"))
    assert "2 show more" in kanon("audit", *tables("**", "aa"), "--timing", "secret", expect=3).err


@pytest.mark.parametrize("link", [[], ["--link", "illness"]])
@pytest.mark.parametrize("timing", [None, "known", "secret"])
def test_releases_with_and_without_a_ledger(kanon, timing, link):
    series = ["--ledger", "l", "--row-key", "row_id", "--timing", timing] if timing else []
    for day in range(3):
        source = write("in.parquet", people(400)[day * 3 : 300 + day * 20])
        kanon("anonymize", source, day, *PEOPLE_FLAGS, "--effort", "fast", *series)
    broken = not timing and not link  # three illnesses link nobody, and only raise doubts
    found = kanon("audit", 0, 1, 2, *link, "--json", expect=3 * (not timing)).json
    assert (found["cells_revealed"] > 0) == (found["rows_under_k"] > 0) == broken
    assert (found["rows_linked"] > 200) == (not link)


def test_with_nothing_to_link_by_nothing_has_passed(kanon):
    write("t.parquet", {"x": [1, 1]})
    assert (
        "no kept column"
        in kanon("audit", "t.parquet", "t.parquet", "--k", 2, "--qi", "x", expect=2).err
    )


def csv(name, **columns):
    rows = zip(*columns.values(), strict=True)
    Path(name).write_text("\n".join(",".join(map(str, row)) for row in [columns, *rows]))
    return name


def releases(*sources, **options):
    for i, source in enumerate(sources):
        anonymize(pa.table(source), qi=["zip"], others="keep", **options).write(str(i))
    return range(len(sources))


@pytest.mark.parametrize(
    "first, second",
    [
        ({"id": range(4), "day": [1] * 4}, {"id": range(6), "day": [2] * 6}),
        ({"id": np.arange(4) + 10**10}, {"id": np.arange(6) + 1e10}),
    ],
    ids=["a date that changes", "an id that turns into a float"],
)
def test_rows_are_linked_whatever_else_changes(kanon, first, second):
    series = releases(first | {"zip": list("abcd")}, second | {"zip": list("abcdab")}, k=2)
    found = kanon("audit", *series, "--json", expect=3).json
    assert found["broken"] and (found["link"], found["cells_revealed"]) == (["id"], 2)


def test_where_no_row_is_found_again_nothing_has_passed(kanon):
    series = releases({"id": [1, 2], "zip": [0, 0]}, {"id": [3, 4], "zip": [0, 0]}, k=2)
    assert "cannot tell" in kanon("audit", *series, expect=3).err


@pytest.mark.parametrize("ids", [False, True])
@pytest.mark.parametrize(
    "first, added, demand, with_ids, without",
    [
        ("flu flu flu", "HIV", {}, "tells 1 row apart", "too few or too alike"),
        ("flu flu flu", "flu", {}, "tells 1 row apart", "too few or too alike"),
        ("flu flu flu", "HIV flu flu", {}, "", ""),
        ("flu cold flu", "HIV HIV HIV", DIVERSE, "3 are in a crowd", "too few or too alike"),
        ("flu cold flu", "HIV HIV flu", DIVERSE, "", ""),
        ("flu cold flu", "flu flu cold", CLOSE, *["`closeness` cannot be counted"] * 2),
    ],
)
def test_what_new_rows_give_away(kanon, first, added, demand, with_ids, without, ids):
    def source(illnesses):
        rows = len(illnesses.split())
        return {"zip": [0] * rows, "illness": illnesses.split()} | (
            {"id": range(rows)} if ids else {}
        )

    words = with_ids if ids else without
    series = releases(source(first), source(f"{first} {added}"), k=3, **demand)
    found = kanon("audit", *series, "--json", expect=3 * bool(words), says=words).json
    assert found["broken"] == (ids and bool(words) and demand != CLOSE)


@pytest.mark.parametrize(
    "kept, words",
    [
        ({}, "cannot tell. `entity` cannot be counted"),
        ({"keep": "who", "recode": {"who": {"pseudonym": True}}}, "2 are in a crowd"),
    ],
)
def test_new_rows_of_one_person_are_no_crowd(kanon, kept, words):
    table = pa.table({"zip": [0] * 4, "id": range(4), "who": [1, 2, 3, 3]})
    kanon(
        "audit",
        *releases(table[:2], table, k=2, entity="who", known_rows="one", **kept),
        expect=3,
        says=words,
    )


@pytest.mark.parametrize("ids", [False, True])
@pytest.mark.parametrize(
    "later, is_sound",
    [
        ([(30, 60)] * 4, False),
        ([(20, 38)] * 4, False),
        ([(20, 60)] * 4, True),
        ([(30, 38)] * 4, True),
        ([("", "")] * 4, True),
        ([(30, 60)] * 5, True),  # nobody has vanished
        ([(30, 39)] * 2 + [(30, 38)] * 2, True),  # the end is still there, so it was a birthday
    ],
)
def test_one_end_may_not_move_alone_as_a_row_vanishes(kanon, later, is_sound, ids):
    def table(name, ranges):
        low, high = zip(*ranges, strict=True)
        return csv(
            name, id="abcde"[: len(low)] if ids else "xxyyx"[: len(low)], age_min=low, age_max=high
        )

    Path("p.yaml").write_text("{k: 2, qi: [age], ranges: [age]}")
    series = table("0.csv", [(30, 38)] * 5), table("1.csv", later)
    flags = ["--policy", "p.yaml", "--timing", "secret", "--json"]
    if ids:
        found = kanon("audit", *series, *flags, expect=3 * (not is_sound)).json
        assert found["broken"] == (not is_sound) == found["ends_moved_alone"]
    else:
        doubts = kanon("audit", *series, *flags, expect=3, says="cannot tell").json["doubts"]
        assert any("moved alone" in doubt for doubt in doubts) == (not is_sound)


def test_plain_tables_are_held_to_a_policy(kanon):
    Path("p.yaml").write_text("{k: 2, qi: [x], diversity: {s: 2}}")
    first = csv("0.csv", id=[1, 2], x="aa", s="pq")
    kanon("audit", first, csv("1.csv", id=[1, 2, 3, 4], x="aaaa", s="pqpq"), "--policy", "p.yaml")
    second = csv("1.csv", id=[1, 2, 3, 4], x="aaaa", s="pqqq")
    assert "2 are in a crowd" in kanon("audit", first, second, "--policy", "p.yaml", expect=3).err


def test_blanks_that_were_filled_in_afterwards_are_noticed(kanon):
    source = {"id": range(4), "zip": list("abcd")}
    series, cohort = releases(source, source, k=2), Path("1/data/part-00000.parquet")
    write(cohort, pq.read_table(cohort).set_column(1, "zip", [list("abcd")]))
    assert "unlike the vector" in kanon("audit", *series, expect=3).err


@pytest.mark.parametrize(
    "first, later, words",
    [
        ("31", "30-39", None),
        ("30-39", '"[30, 40)"', None),
        ("93", "90+", None),
        ("02139", "021**", None),
        ("2021-03-04", "2021-Q1", None),
        ("30-39", "31", "2 show more"),
        ("41", "30-39", "2 show more"),
        ("021**", "0213*", "2 show more"),
        ("nurse", "health", "cannot tell"),
    ],
)
def test_a_coarser_label_in_an_export_shows_no_more(kanon, first, later, words):
    series = [csv(f"{i}.csv", id=["p1", "p2"], x=[x, x]) for i, x in enumerate([first, later])]
    ended = kanon(
        "audit", *series, "--k", 2, "--qi", "x", "--timing", "secret", expect=3 * bool(words)
    )
    assert (words or "") in ended.err


@pytest.mark.parametrize("zip_of_arrivals", "ac")
def test_a_leaver_and_an_arrival_with_equal_kept_cells_are_not_called_a_breach(
    kanon, zip_of_arrivals
):
    first = csv("0.csv", bill=[1, 2, 3, 4], x="aaaa")
    second = csv("1.csv", bill=[1, 2, 3, 9], x="aa" + 2 * zip_of_arrivals)
    ended = kanon("audit", first, second, "--k", 2, "--qi", "x", "--json", expect=3)
    assert not ended.json["broken"] and "cannot tell" in ended.err and "--link" in ended.err


def test_rows_that_leave_a_class_as_others_arrive_are_left_to_the_ledger(kanon):
    """Two go and three come, so the class seems to gain one row."""
    for name, ids in (("0", range(6)), ("1", range(2, 9))):
        source = write("in.parquet", {"id": ids, "zip": [0] * len(ids), "ill": ["flu"] * len(ids)})
        series = ["--ledger", "l", "--row-key", "id", "--export", f"{name}.csv"]
        kanon("anonymize", source, name, "--k", 2, "--qi", "zip", "--keep", "ill", *series)
    assert "In 1 case those counts did not settle it" in kanon("audit", 0, 1).out
    kanon("audit", "0.csv", "1.csv", "--k", 2, "--qi", "zip", expect=3, says="cannot tell")
