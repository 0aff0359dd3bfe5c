from pathlib import Path

import pytest

from tests.helpers import PEOPLE_FLAGS, people, write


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
    broken = not timing and not link  # three illnesses link nobody
    found = kanon("audit", 0, 1, 2, *link, "--json", expect=3 * broken).json
    assert (found["cells_revealed"] > 0) == (found["rows_under_k"] > 0) == broken
    assert (found["rows_linked"] > 200) == (not link)


def test_with_nothing_to_link_by_nothing_has_passed(kanon):
    write("t.parquet", {"x": [1, 1]})
    assert (
        "no kept column"
        in kanon("audit", "t.parquet", "t.parquet", "--k", 2, "--qi", "x", expect=2).err
    )
