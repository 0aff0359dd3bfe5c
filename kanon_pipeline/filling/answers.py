"""Measure what an analyst would get from a release: its fidelity, and how a regression moves."""

from collections.abc import Callable, Mapping

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.emitting.emit import own_class
from kanon_pipeline.filling import BATCH_ROWS, Filled, Published, fill
from kanon_pipeline.filling.fidelity import Comparison, alike, fidelity_of
from kanon_pipeline.filling.regression import outcome_of
from kanon_pipeline.planning.planner import Table
from kanon_pipeline.policy import Policy
from kanon_pipeline.policy.roles import SIZE, VECTOR_ID, WEIGHT
from kanon_pipeline.release.metrics import Fidelity, Metrics, qualified
from kanon_pipeline.rows.arrays import plain_type, whole
from kanon_pipeline.rows.fingerprint import FIXED, mix
from kanon_pipeline.rows.groups import take
from kanon_pipeline.rows.source import Batch, Columns, Source

_MOST_ROWS = 2 * BATCH_ROWS


def with_answers(metrics: Metrics, tables: Mapping[str, Table], policy: Policy) -> Metrics:
    """A small table is filled just as an export of it is. Of a large one, only a sample is."""
    samples = {name: _Sample(table) for name, table in tables.items()}
    filled = fill({name: sample.published for name, sample in samples.items()}, policy, policy.seed)
    by_table = {
        name: its.model_copy(update=samples[name].measured(filled[name]))
        for name, its in metrics.by_table.items()
    }
    metrics = metrics.with_tables(by_table)
    return metrics.model_copy(update=_of_all(metrics.tables)) if metrics.tables else metrics


def _of_all(tables: Mapping[str, Metrics]) -> dict[str, object]:
    """Each linked table counts by its number of QIs."""
    found = [(table.fidelity, table.m) for table in tables.values() if table.fidelity]
    if not found:
        return {}
    scores, weights = [(one.dropped, one.filled) for one, _ in found], [m for _, m in found]
    dropped, filled = np.average(scores, axis=0, weights=weights).round(6).tolist()
    is_sampled = any(one.is_sampled for one, _ in found)
    outcomes = (
        table.outcome.model_copy(update={"column": qualified(name, table.outcome.column)})
        for name, table in tables.items()
        if table.outcome
    )
    fidelity = Fidelity(dropped=dropped, filled=filled, is_sampled=is_sampled)
    return {"fidelity": fidelity, "outcome": next(outcomes, None)}


class _Sample:
    """The same rows as they are released, and as they are in the source."""

    def __init__(self, table: Table) -> None:
        self.table, context, placement, annex = table, table.context, table.placement, table.annex
        terms, self.outcome = context.terms, context.policy.outcome
        self.names = [*(terms.qi or []), *filter(None, [self.outcome])]
        self.step = max(1, -(-int(np.sum(annex.vectors[SIZE])) // _MOST_ROWS))
        rows = self._rows(placement.rows, [*(terms.qi or []), *terms.keep], placement.classes)
        self.true = {name: whole(rows[name]) for name in self.names}
        if self.step == 1 and placement.rows is not context.source and self.names:
            everyone = self._rows(context.source, self.names)  # withheld rows are missed too
            self.true = {name: whole(everyone[name]) for name in self.names}

        rows = rows.select([*terms.keep, VECTOR_ID])
        if placement.frozen is not None:
            rows = pa.concat_tables([rows, self._rows(placement.frozen, terms.keep, own_class)])
        kept = {name: whole(rows[name]) for name in terms.keep}
        rows = rows.take(np.lexsort([FIXED.rows(kept, terms.keep, len(rows)), rows[VECTOR_ID]]))
        self.vector = np.asarray(rows[VECTOR_ID])
        for name in terms.shown_as(*terms.qi or []):
            rows = rows.append_column(name, annex.vectors[name].take(self.vector))
        self.published = Published(terms, annex, lambda: iter([rows]), len(rows), warns=False)

    def measured(self, filled: Filled) -> dict[str, object]:
        context, annex = self.table.context, self.table.annex
        if not (context.terms.qi and len(self.vector) and len(self.true[self.names[0]])):
            return {}
        complete, true, ours = pa.concat_tables(filled.batches()), Columns(), Columns()
        for name in self.names:
            true[name], ours[name] = alike(self.true[name], whole(complete[name]))
        is_blank = {name: annex.levels(name)[self.vector] < 0 for name in context.terms.qi}
        weight = np.ones(len(self.vector))
        if self.table.placement.frozen is not None:
            weight = np.asarray(annex.vectors[WEIGHT])[self.vector]
        comparison = Comparison(true, ours, is_blank, weight)
        outcome = None if self.outcome is None else outcome_of(comparison, self.outcome)
        if self.outcome is not None and outcome is None:
            context.warn(
                [f"The `outcome` {self.outcome!r} was not fitted: it or the QIs vary too little."]
            )
        return {"fidelity": fidelity_of(comparison, self.step > 1), "outcome": outcome}

    def _rows(
        self, source: Source, names: list[str], classes: Callable[[Batch], Array] | None = None
    ) -> pa.Table:
        """Plain columns, and last each row's class."""
        kinds = {name: plain_type(source.type_of(name)) for name in names}
        nothing = pa.schema(kinds | {VECTOR_ID: pa.int64()}).empty_table()

        def chosen(batch: Batch) -> pa.Table:
            at = np.flatnonzero(mix(batch.position + np.arange(batch.rows)) % self.step == 0)
            vector = at * 0 if classes is None else classes(batch)[at].astype(np.int64)
            return pa.table({n: take(batch.columns[n], at) for n in names} | {VECTOR_ID: vector})

        needed = source.names if classes is own_class else [*names, *getattr(classes, "names", ())]
        batches = source.all_batches(list(dict.fromkeys(needed)))
        return pa.concat_tables([nothing, *map(chosen, batches)])
