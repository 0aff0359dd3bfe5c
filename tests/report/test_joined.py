"""Each number on the first page of a linked report, counted again from the joined files."""

import re
from collections import Counter
from pathlib import Path

import pytest
import yaml

from kanon_pipeline.sample import extract, write_extract
from tests.helpers import released

ROLES = {
    "patients": {"key": "patient_id", "qi": ["sex", "born", "postcode"]},
    "stays": {"key": "stay_id", "references": {"patient_id": "patients"}, "qi": ["ward"]},
    "diagnoses": {"references": {"stay_id": "stays"}, "keep": ["diagnosis"]},
}
QI = [name for table in ROLES.values() for name in table.get("qi", [])]


def records(tables):
    """By patient: their own look, and that of each stay, and each diagnosis with its stay's."""
    frames = {name: table.to_pandas().astype(object).fillna("*") for name, table in tables.items()}
    own = {p.patient_id: (p.sex, p.born, p.postcode) for p in frames["patients"].itertuples()}
    stays, diagnoses, of_stay = {p: [] for p in own}, {p: [] for p in own}, {}
    for stay in frames["stays"].itertuples():
        stays[stay.patient_id].append(stay.ward)
        of_stay[stay.stay_id] = stay
    for row in frames["diagnoses"].itertuples():
        stay = of_stay[row.stay_id]
        diagnoses[stay.patient_id].append((stay.ward, row.diagnosis))
    return {p: (own[p], tuple(sorted(stays[p])), tuple(sorted(diagnoses[p]))) for p in own}


def crowds(people, promise):
    if promise == "all":
        alike = Counter(record[:2] for record in people.values())
        return [alike[record[:2]] for record in people.values()]
    looks = [{(own, ward) for ward in (None, *wards)} for own, wards, _ in people.values()]
    alike = Counter(look for theirs in looks for look in theirs)
    return [min(alike[look] for look in theirs) for theirs in looks]


@pytest.mark.parametrize("promise", ["all", "one"])
def test_the_first_page_is_true_of_the_joined_tables(kanon, promise):
    write_extract("in")
    policy = {"k": 5, "known_rows": promise, "others": "drop", "effort": "fast", "tables": ROLES}
    Path("p.yaml").write_text(yaml.safe_dump(policy))
    metrics = kanon("anonymize", "in", "out", "--policy=p.yaml", "--report=r.html", "--json").json
    page = re.sub(r"<style>.*</style>", "", Path("r.html").read_text(), flags=re.DOTALL)
    page = " ".join(re.sub(r"<[^>]+>", " ", page.partition('class="sign"')[0]).split())
    shown = {name: released(f"out/tables/{name}") for name in ROLES}
    source, people = extract(), records(shown)
    before, after = crowds(records(source), promise), crowds(people, promise)

    def both(figure):
        return " ".join(figure(side) for side in (before, after))

    def of_people(count, everyone=after):
        return f"{count:,} of {len(everyone):,} people ({count / len(everyone):.1%})"

    def crowd_of(record):
        return record[:2] if promise == "all" else record[0]

    common = {}
    for record in people.values():
        theirs = {diagnosis for _, diagnosis in record[2]}
        common[crowd_of(record)] = common.get(crowd_of(record), theirs) & theirs
    sharing = sum(bool(common[crowd_of(record)]) for record in people.values())
    apart = sum(count for count in Counter(people.values()).values() if count < 5)
    rows = sum(map(len, shown.values()))
    withheld = sum(map(len, source.values())) - rows
    blanks = {
        f"{name}.{column}": (shown[name][column].null_count, len(shown[name]))
        for name, roles in ROLES.items()
        for column in roles.get("qi", [])
    }
    lost = sum(n for n, _ in blanks.values())
    cells = sum(len(source[name]) * len(roles.get("qi", [])) for name, roles in ROLES.items())
    lost += cells - sum(of for _, of in blanks.values())
    for sentence in [
        f"{rows:,} rows in 3 tables, of {len(after):,} people",
        *[f"and {withheld:,} rows withheld"] * (withheld > 1),
        *(f"“{c}” is left blank in {n:,} of {of:,} rows" for c, (n, of) in blanks.items() if n),
        "In all " + both(lambda side: f"{len(side):,}"),
        "Singled out " + both(lambda side: f"{side.count(1):,}"),
        "fewer than 5 " + both(lambda side: f"{sum(n < 5 for n in side):,}"),
        "being picked " + both(lambda side: f"{1 / min(side):.2%}"),
        "Average chance " + both(lambda side: f"{sum(1 / n for n in side) / len(side):.2%}"),
        f"Before: {of_people(before.count(1), before)} could be singled out",
        *[f"“diagnoses.diagnosis” can be learnt for {of_people(sharing)}"] * bool(sharing),
        f"can narrow {of_people(apart)} down",
        f"{lost / cells:.1%} of the detail",
    ]:
        assert sentence in page
    assert metrics["linked"]["people"] == len(after) and min(after) >= 5
    assert ("Weigh this before you sign" in page) == (sharing >= len(after) / 100)
    assert "every release" not in page and "A date that goes out" not in page
