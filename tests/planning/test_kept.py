"""What a kept column can undo. Each test plays the reader."""

import itertools
import json
import random
from collections import Counter, defaultdict
from contextlib import nullcontext
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
import yaml
from hypothesis import settings

from kanon_pipeline import HazardError, InputError, VerificationError, anonymize
from kanon_pipeline.planning import dispatch
from tests.helpers import ADULT, ADULT_QI, needs_shared, people, write

TIED = {"keep": ["person"], "recode": {"person": {"pseudonym": True}}}
BY_PERSON = TIED | {"entity": "person", "known_rows": "one"}
TWINS = pa.table({"person": [1, 1, 2, 2, 3, 3, 4], "zip": list("aaaaaab")})


def visits(count=120, seed=0, moving=0.0):
    luck, rows = np.random.default_rng(seed), np.random.default_rng(seed).integers(1, 5, count)
    table = people(count, seed).rename_columns({"row_id": "person"})
    table = table.take(np.repeat(np.arange(count), rows))
    age = np.asarray(table["age"]) + (luck.random(len(table)) < moving)
    illness = luck.choice(["flu", "gout", "mumps"], len(table))
    return table.set_column(1, "age", [age]).set_column(4, "illness", [illness])


def crowds(release, knows_the_number=False):
    """By person, how many people's rows show the same set of views."""
    views = defaultdict(Counter)
    for row in release.table.to_pylist():
        views[row["person"]][row["kanon_vector_id"]] += 1
    records = [frozenset(its.items() if knows_the_number else its) for its in views.values()]
    return views, [records.count(record) for record in records]


def test_a_twin_does_not_fill_in_a_lent_row():
    release = anonymize(TWINS, 2, ["zip"], **BY_PERSON)
    views, sizes = crowds(release)
    assert all(len(own) == 1 for own in views.values()) and min(sizes) == 2
    assert release.metrics.cost == 3
    (warning,) = release.metrics.warnings  # the rare person has one row, and their twin two
    assert "tells 2 people apart" in warning


@pytest.mark.parametrize(
    "policy",
    [
        {},
        {"diversity": {"illness": 3}},
        {"diversity": {"illness": {"entropy": 2}}},
        {"closeness": {"illness": 0.3}, "bins": {"age": [4]}},
        {"rules": [{"qi": ["town"], "k": 12}], "never_suppress": ["sex"]},
    ],
    ids=str,
)
def test_people_whose_rows_agree_stay_among_k(kanon, policy):
    options = BY_PERSON | {"k": 5, "qi": ["age", "sex", "town"], "others": "drop", "effort": "fast"}
    release = anonymize(visits(), **options, **policy)
    views, sizes = crowds(release)
    assert all(len(own) == 1 for own in views.values()) and min(sizes) >= 5
    release.write("out")
    kanon("verify", "out", "--source", write("in.parquet", visits()))


@pytest.mark.slow
def test_the_secret_picks_which_person_gives_way(monkeypatch):
    table, lent = TWINS.append_column("row", [range(7)]), Counter()
    for i in range(45):
        monkeypatch.setenv("KANON_SECRET", f"{i:040}")
        rows = anonymize(table, 2, ["zip"], **BY_PERSON, others="keep").table.to_pylist()
        lent.update({row["row"] // 2 for row in rows if row["zip"] is None} - {3})
    assert lent.total() == 45 and min(lent[person] for person in range(3)) >= 7


@pytest.mark.accepts("determines:person")
def test_the_bound_holds_of_releases_that_keep_people_whole():
    for seed in range(settings().max_examples // 2):
        pick = random.Random(seed).choice
        rows = [(pick(range(4)), pick("aab"), pick("xy")) for _ in range(6)] * pick([1, 1, 2])
        units, costs = list(Counter(rows).items()), []
        if len({row[0] for row in rows}) < 2:
            continue
        for labels in itertools.product(range(3), repeat=len(units)):
            classes = [
                [u for u, own in zip(units, labels, strict=True) if own == i] for i in set(labels)
            ]
            if all(len({row[0] for row, _ in own}) >= 2 for own in classes):
                costs.append(
                    sum(
                        sum(n for _, n in own)
                        * sum(len({row[j] for row, _ in own}) > 1 for j in (1, 2))
                        for own in classes
                    )
                )
        table = pa.table(list(zip(*rows, strict=True)), ["person", "zip", "sex"])
        metrics = anonymize(table, 2, ["zip", "sex"], **BY_PERSON).metrics
        assert metrics.lower_bound <= min(costs) <= metrics.cost


def test_the_verifier_notices_a_person_who_was_split(kanon, monkeypatch):
    def splitting(encoding, groups, problem, solver, secret):
        return solver(problem, encoding.demands)

    anonymize(TWINS, 2, ["zip"], **TIED, accept=["person:person", "determines:person"]).write("out")
    stored = json.loads(Path("out/metrics.json").read_text())
    stored["policy"]["entity"] = "person"
    Path("out/metrics.json").write_text(json.dumps(stored))
    source = write("in.parquet", TWINS)
    assert "do not show the same" in kanon("verify", "out", "--source", source, expect=3).err
    monkeypatch.setattr(dispatch, "solve_by_person", splitting)
    with pytest.raises(VerificationError, match="do not show the same"):
        anonymize(TWINS, 2, ["zip"], **BY_PERSON, accept="determines:person")


@pytest.mark.parametrize("series", [{}, {"ledger": "ledger", "row_key": "row"}])
def test_people_whose_rows_differ_are_counted(kanon, series):
    table = visits(moving=0.2)
    options = (
        BY_PERSON | series | {"qi": ["age", "sex"], "others": "drop", "accept": "determines:person"}
    )
    release = anonymize(
        table.append_column("row", [range(len(table))]), 5, **options, effort="fast"
    )
    exposed = (
        f"tells {sum(size < 5 for size in crowds(release, knows_the_number=True)[1])} people apart"
    )
    assert any(exposed in warning for warning in release.metrics.warnings)
    release.write("out")
    assert exposed in kanon("audit", "out", "out").err


def test_a_person_whose_rows_arrive_apart_is_counted(kanon):
    options = BY_PERSON | {"ledger": "l", "row_key": "row", "others": "keep"}
    table = pa.table({"person": [1, 2, 3, 4, 1, 5], "zip": list("aaaaaa"), "row": range(6)})
    assert not anonymize(table[:4], 2, ["zip"], **options).metrics.warnings
    assert "tells 2 people apart" in anonymize(table, 2, ["zip"], **options).metrics.warnings[0]


def test_a_pseudonym_that_repeats_asks_for_entity_and_a_bare_entity_is_not_kept():
    with pytest.raises(HazardError, match=r"In 1 case, .* `entity`"):
        anonymize(TWINS, 2, ["zip"], **TIED, accept="person:person")
    with pytest.raises(InputError, match="pseudonym"):
        anonymize(TWINS, 2, ["zip"], ["person"], entity="person")
    dropped = anonymize(TWINS, 2, ["zip"], entity="person", recode=TIED["recode"], others="keep")
    assert "person" not in dropped.table.column_names


@pytest.mark.parametrize(
    "kept, qi",
    [
        (lambda age, town, luck: 2026 - age, "age"),
        (lambda age, town, luck: 2026 - age - luck.integers(2, size=len(age)), "age"),
        (lambda age, town, luck: town * 10 + luck.integers(3, size=len(age)), "town"),
        (lambda age, town, luck: np.sqrt(town + 2.0), "town"),
        (lambda age, town, luck: luck.integers(2, size=len(age)), None),
        (lambda age, town, luck: luck.integers(700, size=len(age)), None),
        (lambda age, town, luck: luck.integers(10**5, size=len(age)), None),
        (lambda age, town, luck: luck.poisson(age / 40), None),
        (lambda age, town, luck: age * 0, None),
    ],
)
def test_a_kept_column_that_determines_a_qi_stops_the_run(kept, qi):
    luck = np.random.default_rng(0)
    age, town, sex = (luck.integers(values, size=1500) for values in (70, 12, 2))
    table = pa.table({"age": age, "town": town, "sex": sex, "extra": kept(age, town, luck)})
    with pytest.raises(HazardError, match=f"'extra' determines {qi!r}") if qi else nullcontext():
        assert anonymize(table, 3, keep=["extra"], weights={"age": 1.5}, effort="fast").metrics.cost


@needs_shared
@pytest.mark.slow
def test_the_stop_counts_the_blanks_that_a_reader_fills_in(kanon):
    table = pq.read_table(ADULT, columns=ADULT_QI)
    table = table.append_column(
        "level", table["education"].combine_chunks().cast(pa.string()).dictionary_encode().indices
    )
    release = anonymize(table, 5, keep=["level"], effort="fast", accept="determines:level")
    frame = release.to_pandas()
    filled = frame["education"].isna() & frame["level"].isin(
        frame.dropna(subset="education")["level"]
    )
    assert filled.sum() > 5_000
    with pytest.raises(HazardError, match=f"'education', .* {filled.sum():,} hidden cells"):
        anonymize(table, 5, keep=["level"], effort="fast")


@pytest.mark.parametrize("roles", [[], ["--qi", "sex,town", "--others", "keep"]])
def test_the_draft_links_a_column_to_the_one_that_it_gives_away(kanon, roles):
    table = people()
    write(
        "in.parquet", table.append_column("area", [[t.upper() for t in table["town"].to_pylist()]])
    )
    kanon("profile", "in.parquet", "--draft", "p.yaml", *roles)
    assert yaml.safe_load(Path("p.yaml").read_text())["links"] == {"area": ["town"]}
    done = kanon("anonymize", "in.parquet", "out", "--policy", "p.yaml", "--effort", "fast")
    assert "determines" not in done.err
