"""The rows of one linked table that a ledger holds, encrypted under its secret."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, sorted_set
from kanon_pipeline.emitting.emit import Views
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.linked.solving.tables import followed
from kanon_pipeline.policy.values import Table
from kanon_pipeline.rows.arrays import plain_type, whole
from kanon_pipeline.rows.fingerprint import Index
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.series.ledger.digests import seal, unseal
from kanon_pipeline.series.ledger.stored_rows import Piece, in_type
from kanon_pipeline.values.declared.keyed import rows_referred_to


@dataclass(frozen=True)
class Held:
    """Those of the latest release, with the true values that they had when first shown."""

    keys: Array  # by row, as are the next four: the digest by which it is known again
    cohort: Array
    cells: Columns  # its keys are as they were released
    references: list[tuple[str, Array]]  # each other table, and its row there
    person: Array
    since: Array  # by cohort, as is the next: its first release
    views: Views

    @classmethod
    def of(
        cls,
        ledger: Ledger,
        context: Context,
        tables: Mapping[str, Table],
        above: Mapping[str, "Held"],
    ) -> "Held":
        """In today's types. A kept column that has been added since is null."""
        rows = unseal(ledger.live_rows[0], context.secret) if ledger.live_rows else pa.table({})
        keys = np.asarray(rows.column(0)) if ledger.live_rows else ledger.keys
        stored = dict(zip(rows.column_names[2:], map(whole, rows.columns[2:]), strict=True))
        cells = {
            name: in_type(stored.get(name, pa.nulls(len(keys))), _type_of(name, context), name)
            for name in columns_to_hold(context)
        }
        references = [
            (other, rows_referred_to(cells, columns, above[other].cells, tables[other].key_columns))
            for columns, other in tables[context.name].links
        ]
        owners = [followed(above[other].person, row) for other, row in references]
        person = np.max(owners, axis=0) if owners else np.arange(len(keys))
        cohort = ledger.cohort[Index(ledger.keys).find(keys)].astype(np.int64)
        return cls(keys, cohort, cells, references, person, *_cohorts(ledger, context))


def columns_to_hold(context: Context) -> list[str]:
    terms, policy = context.terms, context.policy
    for_the_risk = filter(None, [policy.survey_weight, policy.household])
    return list(dict.fromkeys([*(terms.qi or []), *terms.keep, *for_the_risk]))


def holding(
    ledger: Ledger, rows: Piece, cohort: Array, since: Array, views: Views, context: Context
) -> Ledger:
    """With these rows as its latest release. It remembers the others only by their digests."""
    keys = sorted_set(ledger.keys, rows.keys)
    at = Index(rows.keys).find(keys)
    cohorts = pa.table(
        [since, *views.levels.values(), *views.cells.values()], ["", *views.levels, *views.cells]
    )
    return replace(
        ledger,
        keys=keys,
        cohort=followed(cohort, at).astype(np.int32),
        shown=at >= 0,
        steady=np.empty((0, len(keys)), np.uint32),
        strands=np.empty((0, len(keys)), np.int32),
        cells=seal(cohorts, context.secret),
        live_rows=(seal(rows.table(), context.secret),),
    )


def _cohorts(ledger: Ledger, context: Context) -> tuple[Array, Views]:
    terms, stored = context.terms, unseal(ledger.cells, context.secret)
    qi, none = terms.qi or [], pa.array([], pa.int64())
    names, columns = stored.column_names, list(map(whole, stored.columns))
    numbers = dict(zip(names[: 1 + len(qi)], map(np.asarray, columns), strict=False))
    shown, cells = dict(zip(names[1 + len(qi) :], columns[1 + len(qi) :], strict=True)), Columns()
    for name in qi:
        kind = pa.large_string() if terms.kind(name).has_labels else _type_of(name, context)
        cells |= {end: in_type(shown.get(end, none), kind, name) for end in terms.shown_as(name)}
    since, *levels = (numbers.get(name, np.asarray(none)) for name in ("", *qi))
    return since, Views(cells, dict(zip(qi, levels, strict=True)), since * 0)


def _type_of(name: str, context: Context) -> pa.DataType:
    return plain_type(context.source.type_of(name))
