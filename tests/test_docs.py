import ast
import re
from pathlib import Path

import pandas as pd
import pyreadstat

import kanon_pipeline
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.options import About, Demand
from kanon_pipeline.release.metrics import Metrics
from scripts import generate
from tests.helpers import ROOT, released

PAGES = {page.stem: page.read_text() for page in (ROOT / "docs").rglob("*.md")}
DEVELOPMENT = (ROOT / "CONTRIBUTING.md").read_text()


def test_a_survey_is_its_own_population(kanon):
    """Three people stand for 30 in the south, and three for 1,200.5 in the north."""
    weights = [10, 10, 10, 400, 400, 400.5, *[500] * 4]
    survey = {"region": ["south"] * 3 + ["north"] * 3 + ["west"] * 4, "sex": "f", "weight": weights}
    pyreadstat.write_sav(pd.DataFrame(survey), "survey.sav")
    policy = re.search(r"```yaml\n(.*?)```", PAGES["surveys"], re.DOTALL)[1]
    Path("policy.yaml").write_text(policy)
    kanon("anonymize", "survey.sav", "out", "--k=3", "--drop=weight", "--policy=policy.yaml")
    assert set(released("out")["region"].to_pylist()) == {None, "north", "west"}


def section(page, heading):
    return PAGES[page].partition(f"## {heading}\n")[2].partition("\n## ")[0]


def table_rows(text):
    return [line[2:-2].split(" | ") for line in text.splitlines() if line.startswith("| `")]


def test_each_options_row_is_its_description():
    rows = {name: text for name, text, *_ in table_rows(PAGES["options"])}
    assert rows == {f"`{name}`": about.text for name, about in Policy.marked(About).items()}


def test_each_demand_and_each_metric_has_a_row():
    def named(page, heading):
        rows = table_rows(section(page, heading))
        return {name for cell, *_ in rows for name in re.findall(r"`(\w+)`", cell)}

    assert named("demands", "Demands") == set(Policy.marked(Demand))
    assert named("release", "`metrics.json`") == set(Metrics.model_fields)


def test_the_reference_has_every_public_name():
    operators = (ROOT / "kanon_pipeline/airflow/operators.py").read_text()
    exported = ast.literal_eval(re.search(r"__all__ = (\[.*?\])", operators, re.DOTALL)[1])
    described = set(re.findall(r"`(\w+)[`(]", PAGES["python"]))
    assert {*kanon_pipeline.__all__, *exported} <= described


def test_the_map_names_every_room_and_only_real_files():
    package = ROOT / "kanon_pipeline"
    drawn = re.search(r"```\nkanon_pipeline/\n(.*?)\n\S", DEVELOPMENT, re.DOTALL)[1]
    rooms = {path.name + "/" * path.is_dir() for path in package.glob("[!_]*")} - {"py.typed"}
    assert set(re.findall(r"(?<=  )\w+(?:/|\.py)(?= |$)", drawn, re.MULTILINE)) == rooms
    for name in re.findall(r"`(\w+/[\w/]+\.py)`", "".join([*PAGES.values(), DEVELOPMENT])):
        assert (package / name).exists() or (ROOT / name).exists(), name


def test_each_claim_of_privacy_names_a_test_that_exists():
    tests = "".join(file.read_text() for file in (ROOT / "tests").rglob("test_*.py"))
    claims = PAGES["claims"].partition("| Claim | Test |\n| --- | --- |\n")[2].partition("\n\n")[0]
    assert claims and all("`test_" in claim for claim in claims.splitlines())
    named = set(re.findall(r"`(test_\w+)`", "".join(PAGES.values())))
    assert named <= set(re.findall(r"^def (test_\w+)", tests, re.MULTILINE))


def test_the_readmes_links_lead_somewhere():
    """`make docs` checks those of the manual."""
    links = re.findall(r"\]\(([^)#]+)#?([^)]*)\)", (ROOT / "README.md").read_text())
    assert set(PAGES) <= {Path(path).stem for path, _ in links}
    for path, anchor in links:
        assert (ROOT / path).exists(), path
        headings = re.findall(
            r"^#+ (.*)", (ROOT / path).read_text() if anchor else "", re.MULTILINE
        )
        slugs = [re.sub(r"[^\w -]", "", words).lower().replace(" ", "-") for words in headings]
        assert not anchor or anchor in slugs, anchor


def test_the_code_names_only_pages_that_exist():
    for file in [*ROOT.glob("kanon_pipeline/**/*.py"), *ROOT.glob("[bd]*/*.py")]:
        for page in re.findall(r"docs/[\w/-]+\.md", file.read_text()):
            assert (ROOT / page).exists(), file


def test_no_page_is_over_two_thousand_words():
    assert [name for name, text in PAGES.items() if len(text.split()) > 2_000] == []


def test_the_manual_is_under_thirty_thousand_words():
    assert sum(len(text.split()) for text in PAGES.values()) < 30_000


def test_the_generated_files_are_current():
    for path, content in generate.generated().items():
        assert path.read_text() == content, "run `python -m scripts.generate`"
