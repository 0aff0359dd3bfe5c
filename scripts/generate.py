"""Write what follows from the options' declarations: `python -m scripts.generate`.

That is `policy/keywords.py`, since a type checker reads only what is spelt out, and the manual's
tables of what combines and of hazards. A test fails while one is out of date.
"""

import ast
import inspect
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

from kanon_pipeline.core.registry import SOLVERS
from kanon_pipeline.flow import engines, outputs
from kanon_pipeline.hazards.kinds import KINDS
from kanon_pipeline.linked.shape import LINKED
from kanon_pipeline.planning.dispatch import solver_handler
from kanon_pipeline.planning.flat import SINGLE
from kanon_pipeline.policy import Policy, Terms, values
from kanon_pipeline.policy.options import Needs
from kanon_pipeline.series.ledger.compatibility import LINKED_SERIES, SERIES

ROOT = Path(__file__).parents[1]
REFERENCE = ROOT / "docs/reference"
# A validated type, and what a caller may write for it.
LOOSER = {
    "dict[str, Names] | Names": "Markers | Mapping[str, Markers]",
    "dict[": "Mapping[",
    "list[": "Sequence[",
    "tuple[float, int]": "Sequence[float]",
    "Names": "ColumnNames",
    "PathText": "FilePath",
    "Place": "Where",
    "Tree": "Labels",
    "Widths": "Width | Sequence[Width | RecodingKeywords]",
    "Diversity": "int | DiversityRuleKeywords",
    "Closeness": "float | ClosenessRuleKeywords",
    "TableName": "str",
    "Table": "Mapping[str, Any]",
    "PrivacyModel": "Mapping[str, Any]",
    "AtLeastTwo": "int",
    "date": "date | str",
    **dict.fromkeys(["Share", "Weight", "Decimal"], "float"),
    **dict.fromkeys(["Label", "TextEncoding", "Delimiter"], "str"),
}
NESTED = ["Rule", "Recoding", "Population", "DiversityRule", "ClosenessRule", "Purpose"]
BEFORE_VALIDATION = {"Population": {"source_table": "str", "source_query": "str"}}
ROLES, TEMPLATED = ["qi", "keep", "drop"], ["solver", "effort", "max_cells", "max_rate"]
HEAD = '''"""The options as a caller writes them. Made by `scripts/generate.py`: do not edit."""

from collections.abc import Mapping, Sequence
from datetime import date
from typing import Any, Literal, Required, TypedDict

from kanon_pipeline.policy.options import Departures, Effort, KnownRows, Objective, Timing
from kanon_pipeline.policy.signatures import ColumnNames, FilePath, Labels, Markers, Where, Width
from kanon_pipeline.policy.values import DecimalMark
'''


class _WithoutMarks(ast.NodeTransformer):
    def visit_Subscript(self, node: ast.Subscript) -> ast.AST:
        if ast.unparse(node.value) == "Annotated" and isinstance(node.slice, ast.Tuple):
            return self.visit(node.slice.elts[0])
        return self.generic_visit(node)


def _types(model: type) -> dict[str, str]:
    """By field: the type that a caller may give, without None."""
    looser = LOOSER | {name: f"{name}Keywords" for name in NESTED}
    words = "|".join(rf"\b{re.escape(old)}" + r"\b" * old[-1].isalpha() for old in looser)
    (definition,) = ast.parse(inspect.getsource(model)).body
    assert isinstance(definition, ast.ClassDef)
    fields = (line for line in definition.body if isinstance(line, ast.AnnAssign))
    stated = {
        ast.unparse(f.target): ast.unparse(_WithoutMarks().visit(f.annotation)) for f in fields
    }
    return {
        name: re.sub(words, lambda found: looser[found[0]], kind).removesuffix(" | None")
        for name, kind in stated.items()
    }


def _typed_dict(name: str, fields: dict[str, str], bases: str = "TypedDict") -> str:
    lines = "".join(f"    {field}: {kind}\n" for field, kind in fields.items())
    return f"\n\nclass {name}Keywords({bases}, total=False):\n{lines}"


def keywords() -> str:
    text = HEAD
    for name in NESTED:
        model = getattr(values, name)
        fields = {
            field: f"Required[{kind}]" if model.model_fields[field].is_required() else kind
            for field, kind in _types(model).items()
        }
        text += _typed_dict(name, fields | BEFORE_VALIDATION.get(name, {}))
    options = {"policy": "FilePath | Mapping[str, Any]"} | _types(Terms) | _types(Policy)
    on_files = [name for name, needs in Policy.marked(Needs).items() if "output" in needs.handlers]

    def taken(names: list[str]) -> dict[str, str]:
        return {name: f"{options.pop(name)} | None" for name in names}

    k, templated = taken(["k"]), taken(TEMPLATED)
    text += _typed_dict("Role", taken(ROLES)) + _typed_dict("FileOnly", taken(on_files))
    text += _typed_dict("Common", taken(list(options)))
    text += _typed_dict("Table", templated, "CommonKeywords")
    text += _typed_dict("File", k, "RoleKeywords, TableKeywords, FileOnlyKeywords")
    ruff = [sys.executable, "-m", "ruff", "format", "--stdin-filename=keywords.py"]
    return subprocess.run(ruff, input=text, text=True, capture_output=True, cwd=ROOT).stdout


def combinations_table() -> Iterator[list[str]]:
    solvers = {f"`{entry.name}`": solver_handler(entry.name) for entry in SOLVERS.ours()}
    handlers = {
        "a single release": SINGLE,
        "a series": SERIES,
        "linked tables": LINKED,
        "a series of linked tables": LINKED_SERIES,
        "Spark": engines.SPARK,
    }
    handlers |= {"a run in memory": outputs.Output.handler} | solvers
    yield ["Option", "Needs", "Is refused by"]
    for name, needs in Policy.marked(Needs).items():
        refusing = [f"`{other}`" for other in needs.without]
        for title, handler in handlers.items():
            if handler.role in needs.handlers and not handler.declares(name):
                in_part = any(declared.startswith(f"{name}.") for declared in handler.handles)
                refusing.append(title + " (in part)" * in_part)
        wanted = f"`{needs.option}{f': {needs.set_to}' * bool(needs.set_to)}`" * bool(needs.option)
        if wanted or refusing:
            yield [f"`{name}`", wanted, ", ".join(refusing)]


def hazards_table() -> Iterator[list[str]]:
    yield ["Hazard", "Stops a run when"]
    for name, kind in KINDS.items():
        yield [f"`{name}{':C' * (kind.about == 'column')}`", " ".join(str(kind.__doc__).split())]


def _with_table(page: Path, table: Iterator[list[str]]) -> str:
    """The table stands between two comments."""
    header, *rows = table
    lines = "".join(f"| {' | '.join(row)} |\n" for row in [header, ["---"] * len(header), *rows])
    before, start, rest = page.read_text().partition("<!-- generated -->\n")
    return f"{before}{start}\n{lines}\n{rest[rest.index('<!-- end -->') :]}"


def generated() -> dict[Path, str]:
    """By file, what it should hold."""
    tables = {"combinations.md": combinations_table(), "hazards.md": hazards_table()}
    pages = {REFERENCE / name: _with_table(REFERENCE / name, tables[name]) for name in tables}
    return {ROOT / "kanon_pipeline/policy/keywords.py": keywords()} | pages


if __name__ == "__main__":
    for path, content in generated().items():
        path.write_text(content)
