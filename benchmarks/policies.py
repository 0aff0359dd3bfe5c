"""What each demand costs at k=5, in cells and in time. Arguments pick policies by their names."""

import sys
from functools import partial
from pathlib import Path
from typing import Any

from benchmarks.common import SHARED, header, reference, release_of, row, timed, warm_up


def _hierarchies(names: list[str]) -> dict[str, Path]:
    return {name: SHARED / f"data/adult-hierarchies/adult_hierarchy_{name}.csv" for name in names}


def _policies() -> dict[str, dict[str, dict[str, Any]]]:
    eight = _hierarchies(reference()["adult"]["qi"][:8])
    salaries, occupations = {"diversity": {"salary-class": 2}}, {"diversity": {"occupation": 3}}
    resisting = {"resist_minimality": True}
    return {
        "adult": {
            "weight 10 on age": {"weights": {"age": 10}},
            "age in bins of 5, 10, 20": {"bins": {"age": [5, 10, 20]}},
            "hierarchies for age, education": {"hierarchies": _hierarchies(["age", "education"])},
            "8 hierarchies, 2 salaries": {"hierarchies": eight, "diversity": {"salary-class": 2}},
            "3 occupations in a class": {"diversity": {"occupation": 3}},
            "3 occupations, 2 salaries": {"diversity": {"occupation": 3, "salary-class": 2}},
            "salary-class within 0.2": {"closeness": {"salary-class": 0.2}},
            "occupation within 0.5": {"closeness": {"occupation": 0.5}},
            "salary-class, entropy 1.5": {"diversity": {"salary-class": {"entropy": 1.5}}},
            "salary-class, recursive 4, 2": {"diversity": {"salary-class": {"recursive": [4, 2]}}},
            "occupation, entropy 3": {"diversity": {"occupation": {"entropy": 3}}},
            "occupation, recursive 3, 3": {"diversity": {"occupation": {"recursive": [3, 3]}}},
            "occupation, entropy 3; salary-class within 0.3": {
                "diversity": {"occupation": {"entropy": 3}},
                "closeness": {"salary-class": 0.3},
            },
            "2 salaries": salaries,
            "2 salaries, resisting minimality": salaries | resisting,
            "entropy 1.5, resisting minimality": {"diversity": {"salary-class": {"entropy": 1.5}}}
            | resisting,
            "3 occupations, resisting minimality": occupations | resisting,
            "2 salaries, age in ranges": salaries | {"ranges": ["age"]},
            "3 occupations, age in ranges": occupations | {"ranges": ["age"]},
            "never suppress sex": {"never_suppress": ["sex"]},
            "k=50 on age, sex, race": {"rules": [{"qi": ["age", "sex", "race"], "k": 50}]},
        },
        "diabetes": {
            "readmitted within 0.2": {"closeness": {"readmitted": 0.2}},
            "nulls as blanks": {"nulls": "blank"},
        },
    }


def main() -> None:
    warm_up()
    header(
        "table", "policy", "cost / plain", "values lost", "gap", "time / plain", "fast / default"
    )
    for table, policies in _policies().items():
        plain, plain_seconds = timed(partial(release_of, table, reference()[table]["qi"], 5), 8)
        for name, policy in policies.items():
            if not all(word in name for word in sys.argv[1:]):
                continue
            columns = list(dict.fromkeys([*reference()[table]["qi"], *policy.get("closeness", [])]))
            run = partial(release_of, table, columns, 5, **{"resist_minimality": False} | policy)
            release, seconds = timed(run, 2)
            metrics = release.metrics
            row(
                table,
                name,
                f"{metrics.cost / plain.metrics.cost:.3f}",
                metrics.values_lost,
                f"{metrics.gap:.2%}",
                f"{seconds / plain_seconds:.1f}",
                f"{run(effort='fast').metrics.cost / metrics.cost:.2f}",
            )


if __name__ == "__main__":
    main()
