"""An option is declared once, and every way in follows that."""

import inspect
from typing import Annotated, Any

import pytest

from kanon_pipeline import anonymize, anonymize_files
from kanon_pipeline.grouping.spec import CHANGES
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.keywords import FileOnlyKeywords
from kanon_pipeline.policy.options import About, Demand
from kanon_pipeline.verify.demand_checks import CHECKS

ABOUT = Policy.marked(About)


def test_every_demand_has_a_change_and_a_check():
    assert Policy.marked(Demand).keys() == CHECKS.keys() > CHANGES.keys()


def test_a_new_demand_on_sensitive_values_resists_minimality_by_default():
    class WithOneMore(Policy):
        two_values: Annotated[list[str] | None, Demand("keep")] = None

    assert WithOneMore(k=2, two_values=["illness"]).is_solved_blind
    assert not WithOneMore(k=2).resist_minimality


def test_every_option_has_a_description():
    assert list(ABOUT) == list(Policy.model_fields)


@pytest.mark.parametrize(
    "function, own, lacking",
    [
        (anonymize, {"table"}, set(FileOnlyKeywords.__annotations__)),
        (anonymize_files, {"source", "destination"}, set()),
    ],
)
def test_python_declares_and_describes_every_option(function, own, lacking):
    parameters = inspect.signature(function).parameters
    assert set(parameters) == {"policy", *own, *ABOUT} - lacking
    assert not [name for name, p in parameters.items() if p.annotation in (Any, p.empty)]
    described = " ".join(function.__doc__.split())
    for name in ABOUT.keys() - lacking:
        assert f":param {name}: {ABOUT[name].text}" in described


def test_every_simple_option_has_a_flag_with_its_description(kanon, monkeypatch):
    monkeypatch.setenv("COLUMNS", "999")
    shown = " ".join(kanon("anonymize", "--help").out.split())
    for name, about in ABOUT.items():
        flag = f"--{name.replace('_', '-')} {about.value} {about.text.replace('`', '')}"
        assert (flag in shown) == (about.value is not None), name
