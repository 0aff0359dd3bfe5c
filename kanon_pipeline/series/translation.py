"""Between today's problem, which has codes, and a ledger's views, which have digests."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.grouping.columns import Range
from kanon_pipeline.grouping.encode import Encoding
from kanon_pipeline.rows.fingerprint import Index, mix
from kanon_pipeline.series.cohorts.changes import Today
from kanon_pipeline.series.cohorts.companions import Needs, held_by_all
from kanon_pipeline.series.keys.identify import Rows
from kanon_pipeline.series.ledger import digests
from kanon_pipeline.series.ledger.contents import Header, Ledger, as_words
from kanon_pipeline.values.labels.bins import other_spellings


@dataclass(frozen=True)
class Translation:
    """Between a problem, whose columns are in the table's order, and a ledger's views."""

    encoding: Encoding
    header: Header
    secret: Secret

    @cached_property
    def columns(self) -> Array:
        """The problem's column for each of the ledger's."""
        return np.array([j for name in self.header.levels for j in self.encoding.spans[name]])

    @cached_property
    def today(self) -> Today:
        encoding, columns, groups = self.encoding, self.columns, self.encoding.groups
        tags = [digests.of_tags(groups.values[n], n, self.secret) for n, _ in self.header.counted]
        ranges = encoding.of_kind(Range)
        problem, showable = encoding.problem, np.ones(len(groups.keys), bool)
        if problem.limits is not None:
            showable = problem.limits.allows(np.where(encoding.demands.fixed, problem.codes, -1))
        return Today(
            labels=np.column_stack([c for name in self.header.levels for c in self._labels(name)]),
            tags=np.array(tags, np.uint32).reshape(len(tags), len(groups.keys)),
            ranks=np.array([column.scale.rank for column in ranges], np.int64)
            .reshape(len(ranges), len(groups.keys))
            .T,
            flags=np.argsort(columns)[[column.first for column in ranges]],
            needs=Needs(
                k=encoding.problem.k,
                counted=[need for _, need in self.header.counted],
                sensitive=len(encoding.terms.diversity),
                exempt=[held_by_all(tags[-1], tag) for tag in tags[:-1] if encoding.terms.entity],
            ),
            ties_people=encoding.terms.entity_is_kept,
            brings=encoding.demands.brings[np.ix_(columns, columns)],
            fixed=encoding.demands.fixed[columns],
            showable=np.r_[showable, False],
        )

    def _labels(self, name: str) -> list[Array]:
        column = self.encoding.columns[name]
        return [level[column.code] for level in digests.of_levels(column.labels, name, self.secret)]

    def relabelled(self, ledger: Ledger) -> Ledger:
        """With today's spelling of each band: one new fraction turns `30-39` into `[30, 40)`."""
        views, spec, column = ledger.views.copy(), self.encoding.spec, 0
        for name, levels in self.header.levels.items():
            recoding = spec.terms.recode.get(name)
            for level in range(levels):
                is_banded = (
                    name in spec.terms.bins
                    if level
                    else recoding and (recoding.width or recoding.edges)
                )
                if is_banded:
                    labels = spec.columns[name].labels[level]
                    self._respell(views[:, column + level], labels, name, level)
            column += levels
        return ledger if np.array_equal(views, ledger.views) else replace(ledger, views=views)

    def _respell(self, views: Array, labels: pa.Array, name: str, level: int) -> None:
        todays = set(labels.drop_null().to_pylist())
        pairs = {old: new for new in todays for old in other_spellings(new) if old not in todays}
        old, new = (
            digests.of_labels(pa.array(side, pa.large_string()), name, level, self.secret)
            for side in (pairs.keys(), pairs.values())
        )
        at = Index(old).find(views)
        views[at >= 0] = new[at[at >= 0]]

    def vectors(self, blanks: Array, group: Array) -> Array:
        """The problem's vector for each view, given a group that it is true of."""
        return np.where(blanks[:, np.argsort(self.columns)], -1, self.encoding.problem.codes[group])

    def digest(self, rows: Rows, erased: Array) -> str:
        """Equal for two sources that would get the same plan."""
        tags = (mix(tag, d) for d, tag in enumerate(self.today.tags))
        of_group = self.today.labels.sum(axis=1) + sum(tags)
        floors = (
            allowed for floor in self.encoding.spec.floors for allowed in floor.allowed.values()
        )
        of_group += sum(mix(allowed, 2 * i) for i, allowed in enumerate(floors))
        for column in self.encoding.of_kind(Range):
            of_group += digests.of_labels(column.values, column.name, 1, self.secret)[column.code]
        total = mix(rows.keys + of_group[rows.group]).sum(keepdims=True)
        weights = mix(
            self.encoding.problem.weights[self.columns] + (np.arange(len(self.columns)) << 32)
        )
        total += mix(erased, 1).sum(keepdims=True) + rows.kept
        terms = weights.sum(keepdims=True)
        if asked := self.encoding.terms.model_dump_json(
            include={"rules", "objective"}, exclude_defaults=True
        )[1:-1]:
            terms += as_words([self.secret.keyed(asked)])
        return f"{self.secret.words('source', total, terms)[0]:016x}"
