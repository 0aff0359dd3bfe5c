"""Five questions that an analyst would ask, of made-up extracts and of their filled releases.

Each gives a function that answers it, the true tables and the filled ones. An answer is None where
the cells that it needs stay blank.
"""

from collections.abc import Callable
from datetime import date, timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks.common import header, row, warm_up
from kanon_pipeline import anonymize

RESAMPLES = 200
JOB: dict[str, Any] = {"effort": "fast", "objective": "information"}


class Question(NamedTuple):
    answer: Callable[[pd.DataFrame], float | None]
    true: pd.DataFrame
    filled: pd.DataFrame

    @property
    def error_of_a_resample(self) -> float:
        """The root of the mean square."""
        draws = (self.true.sample(frac=1, replace=True, random_state=n) for n in range(RESAMPLES))
        return float(np.std([self.answer(draw) or 0 for draw in draws]))


def stays(luck: np.random.Generator, rows: int) -> pd.DataFrame:
    admitted = [date(2021, 1, 1) + timedelta(int(n)) for n in luck.integers(700, size=rows)]
    nights = luck.geometric(0.2, rows) - 1
    left = [day + timedelta(int(n)) for day, n in zip(admitted, nights, strict=True)]
    people = {"sex": luck.choice(["f", "m"], rows), "age": luck.integers(20, 90, rows)}
    return pd.DataFrame(people | {"admitted": admitted, "discharged": left})


def stays_that_end_before_they_start(luck: np.random.Generator, rows: int) -> Question:
    true = stays(luck, rows)
    filled = anonymize(true, 5, ranges=["age", "admitted", "discharged"], **JOB).filled()
    return Question(lambda t: (t["discharged"] < t["admitted"]).mean(), true, filled.to_pandas())


def stays_over_a_week(luck: np.random.Generator, rows: int) -> Question:
    true, ranges = stays(luck, rows), ["age", "admitted", "discharged"]
    recode: Any = {"discharged": {"since": "admitted"}}
    filled = anonymize(true, 5, ranges=ranges, recode=recode, totals=True, **JOB).filled()
    true["discharged"] = [gap.days for gap in true["discharged"] - true["admitted"]]
    return Question(lambda t: (t["discharged"] > 7).mean(), true, filled.to_pandas())


def heart_failure_in_women_under_50(luck: np.random.Generator, rows: int) -> Question:
    age, sex = luck.integers(20, 90, rows), luck.choice(["f", "m"], rows)
    patients = {"id": range(rows), "age": age, "sex": sex, "town": luck.integers(60, size=rows)}
    who = np.repeat(np.arange(rows), luck.geometric(0.5, rows))
    is_failing = luck.random(len(who)) < (0.4 / (1 + np.exp((62 - age) / 7)))[who] * (
        1 - 0.4 * (sex == "f")[who]
    )
    wards = luck.choice([*"abcdefgh"], len(who))
    others = luck.choice(["flu", "gout", "fall"], len(who))
    below = {"id": who, "ward": wards, "diagnosis": np.where(is_failing, "heart failure", others)}
    tables = {"patients": pd.DataFrame(patients), "stays": pd.DataFrame(below)}
    roles: Any = {
        "patients": {"key": "id", "ranges": ["age"]},
        "stays": {"references": {"id": "patients"}, "keep": ["diagnosis"]},
    }
    options = {"known_rows": "one", "totals": True, "max_withheld": 1} | JOB
    filled = anonymize(tables, 5, tables=roles, **options).filled()

    def answer(joined: pd.DataFrame) -> float:
        young_women = joined[(joined["sex"] == "f") & (joined["age"] < 50)]
        return (young_women["diagnosis"] == "heart failure").mean()

    ours = filled["stays"].to_pandas().merge(filled["patients"].to_pandas(), on="id")
    return Question(answer, tables["stays"].merge(tables["patients"]), ours)


def cases_in_one_county(luck: np.random.Generator, rows: int) -> Question:
    counties = np.where(
        luck.random(rows) < 0.6, luck.integers(3, size=rows), 3 + luck.integers(40, size=rows)
    )
    true = pd.DataFrame({"county": counties.astype(str), "sex": luck.choice(["f", "m"], rows)})
    rules: Any = [{"qi": ["county"], "k": rows // 10}]
    filled = anonymize(true, 11, rules=rules, **JOB).filled()
    return Question(lambda t: (t["county"] == "0").sum(), true, filled.to_pandas())


def returns_in_one_category(luck: np.random.Generator, rows: int) -> Question:
    category = luck.zipf(1.3, rows) % 40
    true = pd.DataFrame({f"c{i}": luck.integers(8, size=rows) for i in range(4)})
    true = true.assign(
        category=category, returned=luck.random(rows) < 0.04 + 0.13 * (category == 3)
    )
    filled = anonymize(true, 5, keep=["returned"], effort="fast").filled()

    def answer(table: pd.DataFrame) -> float | None:
        is_known = table["category"].notna().all()
        return table["returned"][table["category"] == 3].mean() if is_known else None

    return Question(answer, true, filled.to_pandas())


def wards_outside_their_district(luck: np.random.Generator, rows: int) -> Question:
    ward = luck.zipf(1.2, rows) % 300
    true = pd.DataFrame({"district": ward % 20, "ward": ward, "age": luck.integers(8, size=rows)})
    filled = anonymize(true, 5, links={"ward": ["district"]}, totals=True, **JOB).filled()

    def answer(table: pd.DataFrame) -> float:
        return int((table["ward"] % 20 != table["district"])[table["ward"].notna()].sum())

    return Question(answer, true, filled.to_pandas())


QUESTIONS = [
    stays_that_end_before_they_start,
    stays_over_a_week,
    heart_failure_in_women_under_50,
    cases_in_one_county,
    returns_in_one_category,
    wards_outside_their_district,
]


def main() -> None:
    warm_up()
    header("question", "true", "filled", "error of a resample")
    for ask in QUESTIONS:
        question = ask(np.random.default_rng(1), 8_000)
        true, ours = question.answer(question.true), question.answer(question.filled)
        filled = "stays blank" if ours is None else f"{ours:.4g}"
        title = ask.__name__.replace("_", " ")
        row(title, f"{true:.4g}", filled, f"{question.error_of_a_resample:.2g}")


if __name__ == "__main__":
    main()
