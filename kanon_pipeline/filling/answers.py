"""Measure what an analyst would get from a release: its fidelity, and how a regression moves."""

from collections.abc import Callable, Mapping
from itertools import islice, product

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.emitting.emit import own_class
from kanon_pipeline.filling import BATCH_ROWS, Filled, Published, fill
from kanon_pipeline.filling.fidelity import Comparison, alike, codes_of, fidelity_of, score_of
from kanon_pipeline.filling.published import may_tell
from kanon_pipeline.filling.regression import outcome_of
from kanon_pipeline.planning.planner import Table
from kanon_pipeline.policy import Policy, linked
from kanon_pipeline.policy.roles import PERSON, VECTOR_ID, WEIGHT
from kanon_pipeline.policy.values import Table as LinkedTable
from kanon_pipeline.release.metrics import Fidelity, Metrics
from kanon_pipeline.rows.arrays import plain_type, whole
from kanon_pipeline.rows.fingerprint import FIXED, mix
from kanon_pipeline.rows.groups import take
from kanon_pipeline.rows.source import Batch, Columns, Source
from kanon_pipeline.values.declared.keyed import rows_referred_to

_MOST_ROWS, _MOST_KEPT = 2 * BATCH_ROWS, 12


def with_answers(
    metrics: Mapping[str, Metrics], tables: Mapping[str, Table], policy: Policy, is_rough: bool
) -> dict[str, Metrics]:
    """A small table is filled just as an export of it is. Of a large one, only a sample is."""
    most = _MOST_ROWS // 4 if is_rough else _MOST_ROWS
    step = max(1, -(-max(its.rows for its in metrics.values()) // most))
    samples: dict[str, _Sample] = {}
    for name in linked.from_the_top(policy):
        stated = policy.layout[name]
        above = [(columns, samples[other]) for columns, other in stated.links]
        samples[name] = _Sample(tables[name], stated, above, step)
        samples[name].published.is_rough = is_rough
    filled = fill({name: sample.published for name, sample in samples.items()}, policy, policy.seed)
    measured = {name: sample.measured(filled[name]) for name, sample in samples.items()}
    return {name: its.model_copy(update=measured[name]) for name, its in metrics.items()}


class _Sample:
    """The same rows as they are released, and as they are in the source.

    Of linked tables, a sample has all rows of some people, so that it still joins.
    """

    def __init__(
        self, table: Table, stated: LinkedTable, above: list[tuple[list[str], "_Sample"]], step: int
    ) -> None:
        self.table, context, placement, annex = table, table.context, table.placement, table.annex
        self.stated, self.above, self.step = stated, above, step
        terms, self.outcome = context.terms, context.policy.outcome
        self.names = [*(terms.qi or []), *filter(None, [self.outcome])]
        self.keys = [name for name in stated.keys if name in terms.keep]
        self.filled: Columns = {}
        self.qi_codes: list[Array] = []  # its own, and those of all rows that it leads to
        rows = self._rows(placement.rows, [*(terms.qi or []), *terms.keep], placement.classes)
        others = (name for name in terms.keep if above and name not in (*self.keys, *self.names))
        self.kept = list(islice((n for n in others if may_tell(whole(rows[n]))), _MOST_KEPT))
        compared, everyone = [*self.names, *self.keys, *self.kept], rows
        if self.step == 1 and placement.rows is not context.source and compared:
            everyone = self._rows(context.source, compared)  # withheld rows are missed too
        self.true = {name: whole(everyone[name]) for name in compared}

        rows = rows.select([*terms.keep, VECTOR_ID])
        if placement.carried is not None:
            rows = pa.concat_tables([rows, self._rows(placement.carried, terms.keep, own_class)])
        kept = {name: whole(rows[name]) for name in terms.keep}
        rows = rows.take(np.lexsort([FIXED.rows(kept, terms.keep, len(rows)), rows[VECTOR_ID]]))
        self.vector = np.asarray(rows[VECTOR_ID])
        for name in terms.shown_as(*terms.qi or []):
            rows = rows.append_column(name, annex.vectors[name].take(self.vector))
        self.published = Published(terms, annex, lambda: iter([rows]), len(rows), warns=False)

    def measured(self, filled: Filled) -> dict[str, object]:
        context, annex = self.table.context, self.table.annex
        if not (self.true and len(self.vector) and len(next(iter(self.true.values())))):
            return {}
        complete = pa.concat_tables(filled.batches())
        for name in self.true:
            self.true[name], self.filled[name] = alike(self.true[name], whole(complete[name]))
        across_joins = self._across_joins() if self.keys else []
        if not context.terms.qi:
            joined = score_of(across_joins, np.ones(len(self.vector)))
            kept_as_it_is = Fidelity(dropped=1, filled=1, is_sampled=self.step > 1, joined=joined)
            return {"fidelity": kept_as_it_is} if across_joins else {}
        true, ours = (
            {name: side[name] for name in self.names} for side in (self.true, self.filled)
        )
        is_blank = {name: annex.levels(name)[self.vector] < 0 for name in context.terms.qi}
        weight = np.ones(len(self.vector))
        if self.table.placement.carried is not None:
            weight = np.asarray(annex.vectors[WEIGHT])[self.vector]
        comparison = Comparison(true, ours, is_blank, weight)
        outcome = None if self.outcome is None else outcome_of(comparison, self.outcome)
        if self.outcome is not None and outcome is None:
            context.warn(
                [f"The `outcome` {self.outcome!r} was not fitted: it or the QIs vary too little."]
            )
        return {
            "fidelity": fidelity_of(comparison, across_joins, self.step > 1),
            "outcome": outcome,
        }

    def _across_joins(self) -> list[tuple[Array, Array]]:
        """Each of its columns, with each QI of the rows that it leads to."""
        own = {
            name: codes_of(self.true[name], self.filled[name]) for name in (*self.names, *self.kept)
        }
        theirs = []
        for columns, other in (link for link in self.above if link[1].qi_codes):
            key, offset = other.stated.key_columns, len(other.true[other.keys[0]])
            true = rows_referred_to(self.true, columns, other.true, key)
            ours = rows_referred_to(self.filled, columns, other.filled, key)
            row = np.r_[true, np.where(ours < 0, -1, ours + offset)]
            theirs += [np.r_[codes + 1, 0][row] for codes in other.qi_codes]
        self.qi_codes = [*(own[name] for name in self.table.context.terms.qi or []), *theirs]
        return list(product(own.values(), theirs))

    def _rows(
        self, source: Source, names: list[str], classes: Callable[[Batch], Array] | None = None
    ) -> pa.Table:
        """Plain columns, and last each row's class."""
        kinds = {name: plain_type(source.type_of(name)) for name in names}
        nothing = pa.schema(kinds | {VECTOR_ID: pa.int64()}).empty_table()
        by_person = [PERSON] * bool(self.keys and self.step > 1)

        def chosen(batch: Batch) -> pa.Table:
            lot = batch.position + np.arange(batch.rows)
            if by_person:
                lot = np.asarray(batch.columns[PERSON].fill_null(0))
            at = np.flatnonzero(mix(lot) % self.step == 0)
            vector = at * 0 if classes is None else classes(batch)[at].astype(np.int64)
            return pa.table({n: take(batch.columns[n], at) for n in names} | {VECTOR_ID: vector})

        needed = source.names if classes is own_class else [*names, *getattr(classes, "names", ())]
        batches = source.all_batches(list(dict.fromkeys([*needed, *by_person])))
        return pa.concat_tables([nothing, *map(chosen, batches)])
