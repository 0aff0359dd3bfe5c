"""The labels that may go with a release. That of a hidden value would give it away."""

from typing import Any

import numpy as np

from kanon_pipeline.emitting.count_totals import totals_of
from kanon_pipeline.emitting.emit import Placement
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.release.annex import Annex, Codebook, Value, Variable, Within
from kanon_pipeline.rows import source
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.sources.typed_cells import as_text
from kanon_pipeline.values.labels.hierarchy import Hierarchy

_ENDS = {"_min": " (least in its group)", "_max": " (greatest in its group)", "": ""}


def annex_of(placement: Placement, encoding: Encoding, context: Context) -> Annex:
    totals = totals_of(placement, encoding, context) if context.terms.totals else None
    annex = Annex(placement.vectors, None, totals)
    variables = _from_the_source(placement, annex, context)
    for name, hierarchy in encoding.hierarchies.items():
        kind, within = str(placement.rows.type_of(name)), _within(hierarchy, annex)
        variable = variables.get(name, Variable())
        variables[name] = variable.model_copy(update={"type": kind, "within": within})
    return annex._replace(codebook=Codebook(variables) if variables else None)


def _within(hierarchy: Hierarchy, annex: Annex) -> list[Within]:
    """Which published label holds which published value or label."""
    name, depth = hierarchy.name, len(hierarchy.levels)
    level, cells = annex.levels(name), annex.vectors[name].to_pylist()
    published = [{cells[i] for i in np.flatnonzero(level == n)} for n in range(depth)]
    for total in annex.totals_of(name):
        published[total.kind == "label"] |= {total.value} if total.kind != "pool" else set()
    lines = list(zip(*(labels.to_pylist() for labels in hierarchy.levels), strict=True))
    found = []
    for n in range(depth):
        line_of = {line[n]: line for line in lines if line[n] in published[n]}
        for cell in sorted(published[n], key=lambda cell: (cell is None, cell)):
            line = line_of.get(cell, [None] * depth)  # an earlier row's value may have left
            above = [line[up] if line[up] in published[up] else None for up in range(n + 1, depth)]
            found.append(Within(cell=cell, level=n, labels=above))
    return found


def _from_the_source(placement: Placement, annex: Annex, context: Context) -> dict[str, Variable]:
    terms, variables = context.terms, {}
    for name in [*(terms.qi or []), *terms.keep]:
        if (book := context.source.codebook(name)) is None:
            continue
        recoding = terms.recode.get(name)
        kind, is_replaced = terms.kind(name), recoding and (recoding.pseudonym or recoding.shift)
        has_codes = (kind.shows_true_values or kind.has_labels) and not is_replaced
        for column in terms.shown_as(name):
            title = book.title and book.title + _ENDS[column.removeprefix(name)]
            named = {total.value for total in annex.totals_of(column) if total.kind == "value"}
            values = (
                _values(book, _cells(column, placement, context) | named)
                if has_codes and book.labels
                else []
            )
            if title or values:
                variables[column] = Variable(title=title, values=values)
    return variables


def _cells(column: str, placement: Placement, context: Context) -> set[str | None]:
    arrays = [] if column in context.terms.keep else [whole(placement.vectors[column])]
    for rows in filter(None, (placement.rows, placement.carried)) if not arrays else ():
        arrays.append(count_groups(rows, [column], context.engine).values[column])
    return {as_text(cell) for array in arrays for cell in array.to_pylist()}


def _values(book: source.Codebook, cells: set[str | None]) -> list[Value]:
    """The code and label of each shown value, even if no row of today's source has it."""
    texts = {code: label if book.shown else as_text(code) for code, label in book.labels.items()}
    code_of = {text: code for code, text in [*texts.items(), *book.shown.items()]}
    shown = [(code_of[cell], cell) for cell in cells if cell and cell in code_of]
    shown.sort(key=lambda pair: (isinstance(pair[0], str), pair))
    return [
        Value(cell=cell, code=_whole(code), label=book.labels.get(code)) for code, cell in shown
    ]


def _whole(code: Any) -> Any:
    return int(code) if isinstance(code, float) and code.is_integer() else code
