"""A reader who replays the method on every source that could have given a release."""

import random
from collections import Counter, defaultdict
from itertools import count, islice, permutations, product

import pyarrow as pa
import pytest

from kanon_pipeline import InputError, anonymize
from kanon_pipeline.planning.dispatch import Solving
from tests.helpers import people, write
from tests.series.reader import looks

SECRETS = [f"{i:040}" for i in range(1_500)]
SHAPES = {
    "ranges": {"ranges": ["age"]},
    "means": {"means": ["age"]},
    "blanks": {"resist_minimality": True},
    "bins": {"resist_minimality": True, "bins": {"age": [10]}, "nulls": "blank"},
    "pinned": {"ranges": ["age"], "never_suppress": ["zip"]},
    "rules": {"resist_minimality": True, "rules": [{"qi": ["zip"], "k": 4}]},
    "people": {"resist_minimality": True, "entity": "person", "solver": "milp"},
    "information": {"resist_minimality": True, "objective": "information"},
}
DEMANDS = {
    "distinct": {"diversity": {"illness": 2}},
    "entropy": {"diversity": {"illness": {"entropy": 1.7}}},
    "recursive": {"diversity": {"illness": {"recursive": [4, 2]}}},
    "closeness": {"closeness": {"illness": 0.3}},
}


@pytest.fixture
def release(monkeypatch):
    """What the reader sees of some rows under a secret."""

    def made(rows, secret, k=2, **options):
        monkeypatch.setenv("KANON_SECRET", secret)
        table = pa.Table.from_pylist(rows)
        qi = [name for name in ("age", "zip") if name in table.column_names]
        return anonymize(table, k, qi, effort="fast", **{"others": "drop"} | options)

    return made


@pytest.fixture
def unions(monkeypatch):
    """The rows of each union of the latest run. A release may show several as one class."""
    found, solve = [], Solving._blind

    def spy(self, encoding, groups, *given):
        outcome, by_union = solve(self, encoding, groups, *given), defaultdict(list)
        solution = outcome.solution
        rows = pa.table(encoding.groups.values).take(groups[solution.group]).to_pylist()
        for row, union, times in zip(rows, solution.vector, solution.rows, strict=True):
            by_union[union] += [row] * times
        found[:] = by_union.values()
        return outcome

    monkeypatch.setattr(Solving, "_blind", spy)
    return found


def rearranged(unions, luck, most):
    """Other sources: each union has the same illnesses, given to other rows."""
    orders = [sorted(set(permutations(row["illness"] for row in rows))) for rows in unions]
    every = list(islice(product(*orders), 2_000))
    for illnesses in luck.sample(every, min(most, len(every))):
        yield [
            row | {"illness": illness}
            for rows, order in zip(unions, illnesses, strict=True)
            for row, illness in zip(rows, order, strict=True)
        ]


@pytest.mark.parametrize(
    "shape, demand",
    [
        pytest.param(
            shape, demand, marks=[pytest.mark.slow] * ((shape, demand) != ("blanks", "distinct"))
        )
        for shape, demand in product(SHAPES, DEMANDS)
        if demand == "distinct" or shape in ("ranges", "blanks")
    ],
)
def test_any_arrangement_within_a_union_has_a_secret_that_gives_the_same_release(
    release, unions, shape, demand
):
    luck, policy = random.Random(shape + demand), SHAPES[shape] | DEMANDS[demand]
    policy |= {"known_rows": "one"} if "entity" in policy else {}
    policy |= {"accept": ["person:person", "determines:person"]}
    ages = [10, 11, 30, 31, 35, 35, 52, 53]
    # The two children share an illness, so that their class cannot stand alone.
    illnesses = [*"xx", *luck.sample("xy", 2), *luck.sample("xxyy", 4)]
    rows = [
        {"age": age, "zip": "ab"[age > 31], "person": i % 7, "illness": illness}
        for i, (age, illness) in enumerate(zip(ages, illnesses, strict=True))
    ]
    seen = release(rows, SECRETS[0], **policy).table
    sources = list(rearranged(list(unions), luck, most=3))
    assert len(sources) == 3 and max(map(len, unions)) >= 4
    for source in sources:
        assert any(release(source, secret, **policy).table.equals(seen) for secret in SECRETS)


def may_have_hiv(release, seen, rows, in_class, secrets, **policy):
    """Of the rows in a class with one HIV, those that could have it and give what is `seen`."""
    for chosen in in_class:
        source = [row | {"illness": "flu"} if i in in_class else row for i, row in enumerate(rows)]
        source[chosen]["illness"] = "HIV"
        if any(release(source, secret, **policy).table.equals(seen) for secret in secrets):
            yield chosen


def test_the_width_of_a_range_does_not_say_who_has_the_rare_value(release):
    """The children and two adults make a class with one HIV. Any of the four may have it."""
    ages, illnesses = [10, 11, 30, 31, 35, 36], ["flu", "flu", "HIV", "flu", "flu", "HIV"]
    rows = [{"age": age, "illness": illness} for age, illness in zip(ages, illnesses, strict=True)]
    policy = {"ranges": ["age"], "diversity": {"illness": 2}}
    releases = (release(rows, secret, **policy) for secret in SECRETS)
    seen = next(made.table for made in releases if made.metrics.vectors == 2)
    in_class = (
        [0, 1, 2, 3]
        if (10, 31) in zip(*seen.select([0, 1]).to_pydict().values(), strict=True)
        else [0, 1, 4, 5]
    )
    assert list(may_have_hiv(release, seen, rows, in_class, SECRETS, **policy)) == in_class


@pytest.mark.slow
def test_only_resist_minimality_keeps_a_blank_class_from_naming_the_rare_row(release):
    """Five in A have flu, and the one in R has HIV. Twenty in B have either."""
    rows = [{"zip": "A", "illness": "flu"} for _ in range(5)]
    rows += [{"zip": "R", "illness": "HIV"}]
    rows += [{"zip": "B", "illness": ["flu", "HIV"][i % 2]} for i in range(20)]
    policy = {"k": 5, "diversity": {"illness": 2}, "resist_minimality": False}
    seen = release(rows, SECRETS[0], **policy).table
    assert seen["zip"].null_count == 6
    assert list(may_have_hiv(release, seen, rows, range(6), SECRETS[:8], **policy)) == [5]

    del policy["resist_minimality"]
    seen = release(rows, SECRETS[0], **policy).table
    assert list(may_have_hiv(release, seen, rows, range(6), SECRETS, **policy)) == [*range(6)]


@pytest.mark.parametrize("shape", [{"ranges": ["age"]}, {"resist_minimality": True}], ids=str)
@pytest.mark.slow
def test_in_a_series_any_arrangement_within_a_part_has_a_secret(kanon, release, shape):
    """Three arrive and may wait, one more arrives, and then one leaves."""
    ages, ledgers = [10, 10, 30, 30, 30, 30, 50, 50, 50, 50], count()
    rows = [{"id": i, "age": age, "illness": "xxxyxyxxxy"[i]} for i, age in enumerate(ages)]
    policy = shape | {"diversity": {"illness": 2}, "keep": ["id"], "row_key": "id"}

    def series(rows, secret):
        ledger, ordered = f"l{next(ledgers)}", sorted(rows, key=lambda row: row["id"])
        for source in (ordered[:6], ordered[:9], ordered, ordered[1:]):
            shown = looks(release(source, secret, ledger=ledger, **policy), ["age"])
            yield {key: look for key, (_, look) in shown.items()}

    # The arrivals that waited are released as soon as the fourth is there.
    seen = next(s for secret in SECRETS if len((s := list(series(rows, secret)))[2]) == 10)
    parts = defaultdict(list)
    for row in rows:
        parts[tuple(shown.get(row["id"]) for shown in seen)].append(row)
    for source in rearranged(list(parts.values()), random.Random(0), most=3):
        assert any(all(map(dict.__eq__, series(source, secret), seen)) for secret in SECRETS)


@pytest.mark.parametrize(
    "options, words",
    [
        ({"timing": "secret"}, "Under `timing: secret`"),
        (
            {"entity": "sex", "known_rows": "one", "recode": {"sex": {"pseudonym": True}}},
            "keeps its `entity`",
        ),
    ],
)
def test_a_series_in_which_it_cannot_hold_is_refused(kanon, options, words):
    policy = {"ledger": "l", "row_key": "row_id", "others": "keep", "accept": "determines:sex"}
    with pytest.raises(InputError, match=f"{words}.* `resist_minimality: false`"):
        anonymize(people(), 2, ["town"], diversity={"illness": 2}, **policy, **options)
    assert anonymize(people(), 2, ["town"], **policy, **options).metrics.rows == 300


@pytest.mark.accepts("identifier:row_id")
def test_it_changes_nothing_without_a_sensitive_column():
    plain, resisting = (
        anonymize(people(), 5, ["age", "town"], others="keep", resist_minimality=is_on)
        for is_on in (False, True)
    )
    assert plain.table.equals(resisting.table)


@pytest.mark.parametrize("resists", [False, True])
def test_the_report_says_whether_a_reader_can_be_certain(kanon, tmp_path, resists):
    (tmp_path / "p.yaml").write_text("{k: 5, qi: [age, town], others: drop, diversity: {sex: 2}}")
    flags = ["--policy", "p.yaml", "--effort", "fast", *["--no-resist-minimality"] * (not resists)]
    kanon("anonymize", write("in.parquet", people()), "out", *flags, "--report", "r.html")
    page = " ".join((tmp_path / "r.html").read_text().split())
    assert ("can be certain" in page, "400 to 1" in page) == (not resists, resists)
    (tmp_path / "p.yaml").write_text("{k: 5, diversity: {sex: 2}}")
    says = "" if resists else "made without it"
    kanon(
        "verify",
        "out",
        "--policy",
        "p.yaml",
        "--qi",
        "age,town",
        expect=3 * (not resists),
        says=says,
    )


def test_about_one_class_in_twenty_is_merged_for_no_reason():
    """Each pair of rows is a valid class by itself."""
    table = pa.table({"age": [i // 2 for i in range(8_000)], "illness": ["x", "y"] * 4_000})
    made = anonymize(table, 2, ranges="age", diversity={"illness": 2}, effort="fast")
    sizes = Counter(made.resolution_vectors["kanon_size"].to_pylist())
    assert 0.04 < 1 - sizes[2] / sizes.total() < 0.06 and sizes[6]
