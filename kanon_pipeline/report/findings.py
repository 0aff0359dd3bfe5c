"""What a report measures of each table, from the release and its source."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pyarrow.compute as pc

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.monitoring.words import Words
from kanon_pipeline.policy import Policy, Terms
from kanon_pipeline.recognition.column_sample import Sample
from kanon_pipeline.recognition.forms import date_format
from kanon_pipeline.release.folder import Written, WrittenTables
from kanon_pipeline.release.metrics import Metrics
from kanon_pipeline.report.distortion import Drift, drifts, moved_pairs
from kanon_pipeline.report.usefulness import Loss, rows_with_one_value
from kanon_pipeline.rows.arrays import plain
from kanon_pipeline.rows.engine import Engine
from kanon_pipeline.rows.groups import count_groups
from kanon_pipeline.rows.source import Source
from kanon_pipeline.verify import Verdict
from kanon_pipeline.verify.declared_classes import Classes


class Subject(NamedTuple):
    """What a report is about."""

    name: str
    release: WrittenTables
    stored: Source  # the input
    sources: Mapping[str, Source]  # by table
    verdict: Verdict
    policy: Policy  # that it was held to
    rooms: Sequence[Words]


@dataclass(frozen=True)
class Risk:
    unique: int
    under_k: int
    highest: float
    average: float
    by_size: dict[str, int]

    @classmethod
    def of(cls, sizes: Array, k: int) -> "Risk":
        edges = sorted({1, 2, k, 2 * k, 5 * k, 20 * k})
        by_size = {
            f"{low:,}" + f"–{high - 1:,}" * (high > low + 1): (sizes >= low) & (sizes < high)
            for low, high in pairwise(edges)
        }
        by_size[f"{edges[-1]:,} or more"] = sizes >= edges[-1]
        return cls(
            unique=int((sizes == 1).sum()),
            under_k=int(sizes[sizes < k].sum()),
            highest=float((1 / sizes).max(initial=0)),
            average=len(sizes) / max(1, int(sizes.sum())),
            by_size={label: int(sizes[chosen].sum()) for label, chosen in by_size.items()},
        )


@dataclass(frozen=True)
class Findings:
    name: str
    metrics: Metrics
    terms: Terms
    keys: list[str]
    before: Risk
    after: Risk
    inexact: dict[str, int]  # by QI: the rows that do not show their own value
    losses: dict[str, Loss]
    drifts: dict[str, Drift]
    pairs: list[tuple[str, str, float]]
    one_value: dict[str, int]  # by kept column: the rows whose class has only one
    has_kept_dates: bool

    @classmethod
    def of(cls, name: str, subject: Subject, engine: Engine) -> "Findings":
        written, holds = subject.release.tables[name], subject.verdict.holds
        terms, keys = written.terms, subject.release.terms.layout[name].keys
        classes = Classes.read(written, terms)
        groups = count_groups(subject.sources[name], list(classes.cells), engine)
        kept = [column for column in terms.keep if terms.qi and column not in keys]
        return cls(
            name,
            written.metrics,
            terms,
            keys,
            before=Risk.of(groups.sizes, terms.k),
            after=Risk.of(classes.sizes, terms.k),
            inexact={
                qi: int(classes.sizes[_is_inexact(qi, classes)].sum()) for qi in classes.cells
            },
            losses={
                qi: Loss.of(qi, groups, classes, qi in written.metrics.levels)
                for qi in classes.cells
                if not terms.kind(qi).is_measure
            },
            drifts=drifts(groups, classes) if holds else {},
            pairs=moved_pairs(groups, classes) if holds else [],
            one_value=rows_with_one_value(written.data, kept, classes.sizes, engine),
            has_kept_dates=any(_is_dated(column, written) for column in terms.keep),
        )

    @property
    def kept(self) -> list[str]:
        return [name for name in self.terms.keep if name not in self.keys]


def _is_dated(name: str, written: Written) -> bool:
    if name not in written.data.names:
        return False
    first = next(written.data.all_batches([name]), None)
    texts = Sample(name, plain(first.columns[name][:200])).texts if first else []
    return bool(texts) and (name in written.terms.date_format or date_format(texts) is not None)


def _is_inexact(name: str, classes: Classes) -> Array:
    """By class. A mean is never taken for a row's own value."""
    kind, ends = classes.terms.kind(name), [classes.values[n] for n in classes.terms.shown_as(name)]
    is_wide = np.zeros(len(classes.sizes), bool)
    if kind.is_measure:
        differ = pc.not_equal(*ends) if kind.shows_true_values else ends[0].is_valid()
        is_wide = np.asarray(differ.fill_null(False))
    return classes.blank[name] | (classes.level[name] > 0) | is_wide
