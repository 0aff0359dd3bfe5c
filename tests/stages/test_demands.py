"""Each demand, and each pair of demands, against brute force on plain Python rows."""

import random
from collections import Counter, defaultdict
from itertools import combinations, combinations_with_replacement, product

import pyarrow as pa
import pytest

from kanon_pipeline import DemandError, InputError, anonymize
from tests.helpers import people

QI = ["age", "state", "county"]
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
}
REGION = {"p": "north", "q": "north", "r": "south"}
STAR = "*"


def ladder(row, name, policy):
    """What a cell can be released as, finest first."""
    value = row[name]
    if name in policy.get("bins", {}):
        return [str(value), *(f"{value // w * w}-{value // w * w + w - 1}" for w in (2, 4)), STAR]
    return [value, REGION[value], STAR] if name in policy.get("hierarchies", {}) else [value, STAR]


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

    classes = large_enough(QI, 2)
    if (
        classes is None
        or not all(large_enough(rule["qi"], rule["k"]) for rule in policy.get("rules", []))
        or (
            "diversity" in policy
            and any(len({r["illness"] for r in c} - {None}) < 2 for c in classes)
        )
        or ("closeness" in policy and any(distance(own) > 0.3 + 1e-9 for own in classes))
        or ("never_suppress" in policy and any(state == STAR for _, state, _ in shown))
        or ("links" in policy and any(state == STAR != county for _, state, county in shown))
    ):
        return None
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

    costs = []
    for classes in partitions(list(range(len(rows)))):
        for chosen in product(*map(vectors, classes)):
            shown = {i: vector for own, vector in zip(classes, chosen, strict=True) for i in own}
            costs.append(cost_of(rows, [shown[i] for i in range(len(rows))], policy))
    return min((cost for cost in costs if cost is not None), default=None)


@pytest.mark.parametrize("pair", list(combinations_with_replacement(DEMANDS, 2)), ids="+".join)
def test_demands_against_brute_force(pair, tmp_path):
    (file := tmp_path / "county.csv").write_text("".join(f"{c};{r};*\n" for c, r in REGION.items()))
    policy = {name: {"county": file} if name == "hierarchies" else DEMANDS[name] for name in pair}
    pools = {
        "age": [0, 1, 2, 5],
        "state": "AAB",
        "county": "ppqr",
        "illness": ["x", "y", "z", None],
    }
    pools["person"] = [1, 2, 3, 4, 5, None]
    for seed in range(8):
        pick = random.Random(f"{pair}{seed}").choice
        rows = [{"row_id": i} | {n: pick(p) for n, p in pools.items()} for i in range(6 + seed % 2)]
        best = optimum(rows, policy)
        for solver in ("auto", "approx"):
            options = {"qi": QI, "keep": ["row_id"], "others": "drop", "solver": solver, **policy}
            if best is None:
                with pytest.raises(DemandError):
                    anonymize(pa.Table.from_pylist(rows), 2, **options)
                continue
            release = anonymize(pa.Table.from_pylist(rows), 2, **options)
            output, metrics = release.table.sort_by("row_id").to_pylist(), release.metrics
            shown = [tuple(STAR if row[n] is None else row[n] for n in QI) for row in output]
            assert cost_of(rows, shown, policy) == pytest.approx(metrics.cost)
            assert metrics.lower_bound - 1e-9 <= best <= metrics.cost + 1e-9
            assert metrics.optimal or solver == "approx" or {"closeness", "rules"} & set(pair)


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
    options = {"k": 2, "qi": ["sex"], "others": "drop", "diversity": {"illness": 2}}
    assert anonymize(people(), **options).metrics.solver == "milp"
    with pytest.raises(InputError, match="cannot honour `diversity`"):
        anonymize(people(), solver=solver, **options)
