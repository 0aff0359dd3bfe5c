"""The ends of each cohort's ranges, as a ledger keeps them."""

from collections.abc import Mapping
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.grouping.columns import Range
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.planning.narrow import no_rows
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.groups import Groups
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.ledger.digests import seal, unseal
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.verify.declared_classes import Classes


def stored_ends(ledger: Ledger, name: str, kind: pa.DataType, secret: Secret) -> list[pa.Array]:
    """By cohort, the least and the greatest. If the column has become whole, they move outwards."""
    table, ends = unseal(ledger.ends, secret), []
    for end, outwards in (("_min", pc.floor), ("_max", pc.ceil)):
        is_stored = name + end in table.column_names  # a new QI is not
        shown = whole(table[name + end]) if is_stored else pa.nulls(len(ledger.blanks), kind)
        is_rounded = pa.types.is_floating(shown.type) and pa.types.is_integer(kind)
        if is_rounded:
            shown = outwards(shown)
        ends.append(
            shown.cast(kind) if len(shown) > shown.null_count else pa.nulls(len(shown), kind)
        )
    return ends


def earlier_ends(ledger: Ledger, groups: Groups, terms: Terms, secret: Secret) -> Columns:
    """By range: every end that the series has shown."""
    return {
        name: pa.concat_arrays(stored_ends(ledger, name, groups.values[name].type, secret))
        for name in terms.ranges
    }


def ranks_of_ends(ledger: Ledger, encoding: Encoding, secret: Secret) -> Array:
    """By cohort, range and side: the rank of the end on its scale, or -1."""
    cells = Columns()
    for column in encoding.of_kind(Range):
        stored = stored_ends(ledger, column.name, column.values.type, secret)
        cells |= zip(encoding.terms.shown_as(column.name), stored, strict=True)
    return ranks_of_cells(cells, len(ledger.blanks), encoding)


def ranks_of_cells(cells: Columns, count: int, encoding: Encoding) -> Array:
    ranks = no_rows(encoding, classes=count).ends
    for column in encoding.of_kind(Range):
        ranks[:, column.number] = column.ends_of(cells)
    return ranks


def cells_at(ranks: Array, encoding: Encoding) -> Columns:
    return dict(chain(*(column.cells_at(ranks).items() for column in encoding.of_kind(Range))))


def sealed_ends(ranks: Array, encoding: Encoding, secret: Secret) -> Array:
    return seal(pa.table(cells_at(ranks, encoding)), secret)


def as_solution(
    encoding: Encoding, levels: Mapping[str, Array], cells: Columns, group: Array, vector: Array
) -> Solution:
    """With a share for each row, under classes that show these levels and these ends."""
    example = np.zeros(vector.max(initial=-1) + 1, np.int64)
    example[vector] = group
    vectors = encoding.problem.codes[example]
    for name, span in encoding.spans.items():
        is_blank = np.arange(len(span)) < levels[name][:, None]
        vectors[:, span] = np.where(is_blank, -1, vectors[:, span])
    ends = ranks_of_cells(cells, len(vectors), encoding)
    return Solution(group, vector, np.ones(len(group), np.int64), vectors, 0, ends=ends)


def levels_in(classes: Classes, encoding: Encoding) -> dict[str, Array]:
    """By QI and class of a release. One past the coarsest level is a blank."""
    spans = encoding.spans.items()
    return {n: np.where(classes.blank[n], len(span), classes.level[n]) for n, span in spans}
