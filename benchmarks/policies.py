"""What each demand does to `adult` at k=5, and to the time taken."""

from functools import partial

from benchmarks.common import SHARED, header, reference, release_of, row, timed, warm_up


def main() -> None:
    qi = reference()["adult"]["qi"]
    files = {
        n: SHARED / f"data/adult-hierarchies/adult_hierarchy_{n}.csv" for n in ("age", "education")
    }
    policies = {
        "plain": {},
        "weight 10 on age": {"weights": {"age": 10}},
        "age in bins of 5, 10, 20": {"bins": {"age": [5, 10, 20]}},
        "hierarchies for age, education": {"hierarchies": files},
        "3 occupations in a class": {"diversity": {"occupation": 3}},
        "salary-class within 0.2": {"closeness": {"salary-class": 0.2}},
        "occupation within 0.5": {"closeness": {"occupation": 0.5}},
        "never suppress sex": {"never_suppress": ["sex"]},
        "k=50 on age, sex, race": {"rules": [{"qi": ["age", "sex", "race"], "k": 50}]},
    }
    warm_up()
    header("policy", "blank ages", "cost", "gap", "seconds", "× plain")
    plain = 0.0
    for name, policy in policies.items():
        release, seconds = timed(partial(release_of, "adult", qi, 5, **policy), 2)
        metrics, plain = release.metrics, plain or seconds
        figures = (f"{metrics.gap:.2%}", f"{seconds:.2f}", f"{seconds / plain:.1f}")
        row(name, metrics.suppressed_by_column["age"], round(metrics.cost), *figures)


if __name__ == "__main__":
    main()
