"""The templates of the report and of the Airflow page. Everything put into them is escaped."""

import base64
import hashlib
import re
from functools import cache
from importlib.resources import files
from typing import Any

from kanon_pipeline.hazards.kinds import as_accepted
from kanon_pipeline.monitoring.figures import excess
from kanon_pipeline.release.metrics import WAYS


def render(template: str, room: str = __package__, **context: Any) -> str:
    """The templates of another `room` may extend and import those of this one."""
    return _environment(room).get_template(template).render(context)


def as_rejected(report: str) -> str:
    """A report is written before anyone has answered."""
    notice = "<b>This release was not approved.</b> It was not published, and must not be sent."
    return report.replace(
        "<!-- decision -->", f'<section class="notice failed"><p>{notice}</p></section>', 1
    )


@cache
def _environment(room: str) -> Any:
    import jinja2

    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader(list(map(jinja2.PackageLoader, (room, __package__)))),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters["number"] = lambda value: f"{round(value, 3):,}"
    environment.filters["cost"] = lambda value: f"{value:,}".removesuffix(".0")
    environment.filters["percent"] = _percent
    environment.filters["rough"] = _rough
    environment.filters["excess"] = excess
    environment.filters["as_accepted"] = as_accepted
    environment.filters["with_code"] = _with_code
    environment.globals |= {"ways": WAYS, "frame_script": _frame_script}
    return environment


def _with_code(message: str) -> Any:
    """A message with the options that it names in backticks set as code."""
    from markupsafe import Markup, escape

    return Markup(re.sub(r"`([^`]+)`", r"<code>\1</code>", str(escape(message))))


@cache
def _frame_script() -> tuple[Any, str]:
    """Its text, and the digest by which the page allows it and no other."""
    from markupsafe import Markup

    text = (files(__package__) / "templates" / "frame.js").read_text("utf-8")
    return Markup(text), base64.b64encode(hashlib.sha256(text.encode()).digest()).decode()


def _percent(share: float) -> str:
    return "<0.01%" if 0 < share < 0.00005 else f"{share:.2%}"


def _rough(number: float, sign: str = "") -> str:
    """To about three digits."""
    if number == 0:
        return "0"
    return f"{number:{sign},.0f}" if 100 <= abs(number) < 1e15 else f"{number:{sign}.3g}"
