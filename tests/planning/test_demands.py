"""Each demand, and each pair of demands, against brute force on plain Python rows."""

import math
import random
from collections import Counter, defaultdict
from functools import cache
from itertools import combinations, combinations_with_replacement, product

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import settings

from kanon_pipeline import DemandError, InputError, anonymize
from tests.helpers import people

QI = ["age", "state", "county"]
FEWEST_BLANKS = {"resist_minimality": False}
DEMANDS = {
    "weights": {"age": 2.5, "county": 0.5},
    "never_suppress": ["state"],
    "links": {"county": "state"},
    "bins": {"age": [2, 4]},
    "hierarchies": {"county": None},
    "diversity": {"illness": 2},
    "closeness": {"illness": 0.3},
    "entity": "person",
    "rules": [{"qi": ["state", "county"], "k": 3}, {"qi": ["age", "county"], "k": 3}],
    "population": [{"table": None, "qi": ["state", "county"], "count": "people", "k": 100}],
    "entropy": {"illness": {"entropy": 1.9}},
    "recursive": {"illness": {"recursive": [2, 2]}},
    "recode": {"age": {"top": 2}},
    "missing": {"illness": ["z"]},
}
RESIDENTS = {("A", "p"): 120, ("A", "q"): 60, ("B", "p"): 30, ("B", "q"): 50, ("A", "r"): 10}
REGION = {"p": "north", "q": "north", "r": "south"}
BLANK = "*"


def ladder(row, name, policy):
    """What a cell can be released as, finest first."""
    value = row[name]
    if name in policy.get("bins", {}) and value == "2+":
        return [value] * 3 + [BLANK]
    if name in policy.get("bins", {}):
        return [str(value), *(f"{value // w * w}-{value // w * w + w - 1}" for w in (2, 4)), BLANK]
    return (
        [value, REGION[value], BLANK] if name in policy.get("hierarchies", {}) else [value, BLANK]
    )


def cost_of(rows, shown, policy):
    """The cost of showing each row as its tuple in `shown`, or None if that breaks the policy."""

    def large_enough(names, k):
        cells = defaultdict(list)
        for row, cell in zip(rows, shown, strict=True):
            cells[tuple(cell[QI.index(name)] for name in names)].append(row)
        who = policy.get("entity", "row_id")
        enough = all(len({row[who] for row in own} - {None}) >= k for own in cells.values())
        return list(cells.values()) if enough else None

    def distance(own):
        ours, overall = (Counter(row["illness"] for row in some) for some in (own, rows))
        return sum(abs(ours[v] / len(own) - overall[v] / len(rows)) for v in overall) / 2

    def diverse(own, asked):
        counts = sorted(Counter(r["illness"] for r in own if r["illness"]).values(), reverse=True)
        if asked == 2 or not counts:
            return len(counts) >= 2
        if "recursive" in asked:
            return counts[0] < 2 * sum(counts[1:])
        return math.prod((n / sum(counts)) ** (-n / sum(counts)) for n in counts) >= 1.9

    def has_others(own):
        """For each value that not everybody has, a person with a value here who has it nowhere."""
        values = defaultdict(set)
        for row in (row for row in rows if row["illness"] and row["person"]):
            values[row["person"]].add(row["illness"])
        here = [values[row["person"]] for row in own if row["illness"] and row["person"]]
        return not here or set.intersection(*here) <= set.intersection(*values.values())

    def residents(state, county):
        return sum(
            n
            for (s, c), n in RESIDENTS.items()
            if state in (s, BLANK) and county in (c, REGION[c], BLANK)
        )

    classes = large_enough(QI, 2)
    if (
        classes is None
        or not all(large_enough(rule["qi"], rule["k"]) for rule in policy.get("rules", []))
        or (
            "diversity" in policy
            and not all(diverse(own, policy["diversity"]["illness"]) for own in classes)
        )
        or ({"diversity", "entity"} <= set(policy) and not all(map(has_others, classes)))
        or ("closeness" in policy and any(distance(own) > 0.3 + 1e-9 for own in classes))
        or ("population" in policy and any(residents(*cell[1:]) < 100 for cell in shown))
        or ("never_suppress" in policy and any(state == BLANK for _, state, _ in shown))
        or ("links" in policy and any(state == BLANK != county for _, state, county in shown))
    ):
        return None
    return price(rows, shown, policy)


def price(rows, shown, policy):
    return sum(
        policy.get("weights", {}).get(name, 1) * steps.index(cell) / (len(steps) - 1)
        for row, cells in zip(rows, shown, strict=True)
        for name, cell in zip(QI, cells, strict=True)
        for steps in [ladder(row, name, policy)]
    )


def partitions(left):
    if not left:
        yield []
    for size in range(1, len(left)):
        for others in combinations(left[1:], size):
            rest = [i for i in left[1:] if i not in others]
            yield from ([(left[0], *others), *more] for more in partitions(rest))


def optimum(rows, policy):
    def vectors(members):
        hierarchies = ([set(ladder(rows[i], name, policy)) for i in members] for name in QI)
        return product(*(set.intersection(*own) for own in hierarchies))

    @cache
    def priced(members):
        own = [rows[i] for i in members]
        return [(price(own, [one] * len(own), policy), one) for one in vectors(members)]

    releases = [
        (sum(cost for cost, _ in chosen), classes, chosen)
        for classes in partitions(list(range(len(rows))))
        for chosen in product(*map(priced, classes))
    ]
    for cost, classes, chosen in sorted(releases, key=lambda release: release[0]):
        shown = {i: vector for own, (_, vector) in zip(classes, chosen, strict=True) for i in own}
        if cost_of(rows, [shown[i] for i in range(len(rows))], policy) is not None:
            return cost
    return None


@pytest.mark.parametrize("pair", list(combinations_with_replacement(DEMANDS, 2)), ids="+".join)
@pytest.mark.accepts("total_row")
def test_demands_against_brute_force(pair, tmp_path):
    (file := tmp_path / "county.csv").write_text("".join(f"{c};{r};*\n" for c, r in REGION.items()))
    lines = "".join(f"{state},{county},{n}\n" for (state, county), n in RESIDENTS.items())
    (census := tmp_path / "census.csv").write_text(f"state,county,people\n{lines}")
    given = DEMANDS | {"hierarchies": {"county": file}}
    given["population"] = [DEMANDS["population"][0] | {"table": census}]
    policy = {"diversity" if n in ("entropy", "recursive") else n: given[n] for n in pair}
    pools = {
        "age": [0, 1, 2, 5],
        "state": "AAB",
        "county": "ppqr",
        "illness": ["x", "y", "z", None],
    }
    pools["person"] = [1, 2, 3, 4, 5, None]
    for seed in range(settings().max_examples // 16):
        pick = random.Random(f"{pair}{seed}").choice
        rows = [{"row_id": i} | {n: pick(p) for n, p in pools.items()} for i in range(6 + seed % 2)]
        table = pa.Table.from_pylist(rows)
        for row in rows:
            if "recode" in policy and row["age"] >= 2:
                row["age"] = "2+"
            elif "recode" in policy and "bins" not in policy:
                row["age"] = str(row["age"])
            if "missing" in policy and row["illness"] == "z":
                row["illness"] = None
        best = optimum(rows, policy)
        for solver in ("auto", "approx"):
            options = {"qi": QI, "keep": ["row_id"], "others": "drop", "solver": solver, **policy}
            options |= FEWEST_BLANKS
            options |= {"known_rows": "one"} if "entity" in policy else {"accept": "person:person"}
            if best is None:
                with pytest.raises(DemandError):
                    anonymize(table, 2, **options)
                continue
            release = anonymize(table, 2, **options)
            output, metrics = release.table.sort_by("row_id").to_pylist(), release.metrics
            shown = [tuple(BLANK if row[n] is None else row[n] for n in QI) for row in output]
            assert cost_of(rows, shown, policy) == pytest.approx(metrics.cost)
            assert metrics.lower_bound - 1e-9 <= best <= metrics.cost + 1e-9
            assert (
                metrics.optimal
                or solver == "approx"
                or {"closeness", "rules", "entropy", "recursive"} & set(pair)
                or set(pair) == {"diversity", "entity"}
            )


@pytest.mark.parametrize("blocks", [None, 3])
def test_all_demands_together(blocks):
    table = people(3000).append_column("person", [[i // 2 for i in range(3000)]])
    metrics = anonymize(
        table,
        k=4,
        qi=["age", "sex", "town"],
        weights={"town": 2},
        never_suppress=["sex"],
        links={"town": "age"},
        bins={"age": [2, 6]},
        diversity={"illness": 2},
        closeness={"illness": 0.2, "row_id": 0.15},
        entity="person",
        known_rows="one",
        **FEWEST_BLANKS,
        rules=[{"qi": ["town", "age"], "k": 30}],
        solver="approx",
        blocks=blocks,
    ).metrics
    assert metrics.suppressed_by_column["sex"] == 0 < metrics.suppression_rate < 0.3


@pytest.mark.parametrize(
    "demand, words",
    [
        ({"never_suppress": ["a"]}, r"`never_suppress`.* 1 value \(1 row\)"),
        ({"diversity": {"s": 3}}, "`diversity` needs 3 .* only 2"),
        ({"entity": "s", "k": 3}, "`entity`.* 3 people .* only 2"),
        ({"rules": [{"qi": ["a"], "k": 9}]}, "`rules` on 'a' needs 9 rows"),
    ],
)
def test_a_demand_that_cannot_be_met_names_itself(demand, words):
    table = pa.table({"a": list("xxxxy"), "s": list("ppqqq")})
    with pytest.raises(DemandError, match=words):
        anonymize(table, **{"k": 2, "qi": ["a"], "others": "drop"} | demand)


@pytest.mark.parametrize("solver", ["fpt", "forest"])
def test_a_solver_that_cannot_honour_a_demand_says_so(solver):
    options = {"k": 2, "qi": ["sex"], "others": "drop", "diversity": {"illness": 2}} | FEWEST_BLANKS
    assert anonymize(people(), **options).metrics.solver == "milp"
    with pytest.raises(InputError, match="cannot handle `diversity`"):
        anonymize(people(), solver=solver, **options)


@pytest.mark.parametrize("as_text", [False, True])
@pytest.mark.parametrize(
    "salaries, limit, cells",
    [
        (30, 0.2, 0),
        (9, 0.2, 9),
        (9, {"t": 0.2, "ordered": True}, 0),
        (30, {"t": 0.2, "ordered": False}, 30),
    ],
)
def test_closeness_ranks_numbers_however_they_are_stored(salaries, limit, cells, as_text):
    salary = pa.array([3_000 + 1_000 * i for i in range(salaries)])
    table = pa.table(
        {"x": np.arange(salaries) % 3, "s": salary.cast("string") if as_text else salary}
    )
    assert (
        anonymize(table, 3, closeness={"s": limit}, **FEWEST_BLANKS).metrics.suppressed_cells
        == cells
    )


@pytest.mark.parametrize(
    "table",
    [
        "zip,people\n02139,15\n02140,6\n03601,20",
        "zip3,people\n21,21\n36,20",
        "z;people\n021**;1.021",
    ],
)
@pytest.mark.parametrize("zips", [["02139", "03601", "99950"], [2139, 3601, 99950]])
def test_a_population_may_hold_raw_or_recoded_values(tmp_path, table, zips):
    (file := tmp_path / "zip.csv").write_text(table)
    floor = {"table": file, "qi": ["zip"], "count": "people", "k": 21}
    release = anonymize(
        pa.table({"zip": zips * 2}), 2, recode={"zip": {"prefix": 3}}, population=[floor]
    )
    assert release.table["zip"].to_pylist() == [None] * 4 + ["021**"] * 2
    assert release.metrics.optimal


@pytest.mark.parametrize(
    "content",
    [b"town,n\nK\xf6ln,9\n", b"Census\ntown,n\na,9\nb,9\n", b"town,n\na,9\nb,9\nc,9,9\n"],
)
def test_an_unreadable_population_gets_a_cure_that_applies_to_it(tmp_path, content):
    (file := tmp_path / "p.csv").write_bytes(content)
    floor = {"table": file, "qi": ["town"], "count": "n", "k": 5}
    with pytest.raises(InputError, match=r"p\.csv.*Save this population table as") as refusal:
        anonymize(pa.table({"town": ["a", "a"]}), 2, population=[floor])
    assert " --" not in str(refusal.value)


@pytest.mark.parametrize(("ours", "theirs"), [("K\xf6ln", "Ko\u0308ln"), ("Ko\u0308ln", "K\xf6ln")])
def test_an_accent_matches_in_either_unicode_form(tmp_path, ours, theirs):
    (file := tmp_path / "p.csv").write_text(f"town,n\n{theirs},9\n", "utf-8")
    floor = {"table": file, "qi": ["town"], "count": "n", "k": 5}
    release = anonymize(pa.table({"town": [ours] * 2}), 2, population=[floor])
    assert release.table["town"].to_pylist() == [ours] * 2

    (file := tmp_path / "h.csv").write_text(f"{theirs};NRW\nBonn;NRW\n", "utf-8")
    release = anonymize(pa.table({"town": [ours, "Bonn"]}), 2, hierarchies={"town": file})
    assert release.table["town"].to_pylist() == ["NRW"] * 2


def test_a_population_is_priced_on_a_larger_table(tmp_path):
    lines = "".join(f"town-{i},{sex},{i * 10}\n" for i in range(9) for sex in "fm")
    (file := tmp_path / "p.csv").write_text(f"town,sex,people\n{lines}")
    floors = [
        {"table": file, "qi": qi, "count": "people", "k": 45} for qi in ("town", ["town", "sex"])
    ]
    options = {"qi": ["age", "sex", "town"], "others": "drop", "population": floors}
    rough, exact = (anonymize(people(), 3, solver=s, **options).metrics for s in ("approx", "milp"))
    assert 0.98 * rough.cost <= rough.lower_bound <= exact.cost and exact.lower_bound <= rough.cost
