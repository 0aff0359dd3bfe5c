"""Bins and hierarchies: the coarser labels that a column's values can be released under."""

from __future__ import annotations

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa

from kanon_pipeline.errors import InputError, counted
from kanon_pipeline.numeric import Array
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows import fingerprint
from kanon_pipeline.rows.bins import bin_labels
from kanon_pipeline.rows.fingerprint import Hasher
from kanon_pipeline.rows.groups import Groups, ranked
from kanon_pipeline.sources.hierarchy_file import read_hierarchy


@dataclass(frozen=True)
class Hierarchy:
    """levels[i][v] is the label at level i of the column's v-th value. Level 0 is the value.

    A value whose labels end early is null at the levels above, and goes from its last to a blank.
    """

    name: str
    hasher: Hasher
    index: pd.Index
    levels: list[pa.Array]

    def find(self, array: pa.Array) -> Array:
        """v for each of these values, or -1."""
        return self.index.get_indexer(self.hasher.cells(array, self.name))

    def codes(self) -> list[Array]:
        """By level, a code for each value. Two values share one where they can share a label."""
        codes: list[Array] = []
        for labels in self.levels:
            code = ranked(labels, self.name)[0]
            if codes:  # with no label, a value goes with those that it went with one level down
                own = code.max(initial=0) + codes[-1]
                code = np.unique(np.where(labels.is_null(), own, code), return_inverse=True)[1]
            codes.append(code)
        return codes


def hierarchies(terms: Terms, groups: Groups, literal: bool = False) -> dict[str, Hierarchy]:
    return {
        name: hierarchy_of(name, terms, groups, literal)
        for name in (*terms.bins, *terms.hierarchies)
    }


def hierarchy_of(name: str, terms: Terms, groups: Groups, literal: bool = False) -> Hierarchy:
    code, values = ranked(groups.values[name], name)
    try:
        text = values.cast(pa.large_string())
    except pa.ArrowException:
        raise InputError(
            f"Column {name!r} is {values.type}, which has no bins or hierarchy. Remove them."
        ) from None
    present = text.drop_null().to_pylist()
    if name in terms.bins:
        depth, labels = len(terms.bins[name]), bin_labels(present, terms.bins[name])
        fault = "that its `bins` cannot place. Numbers need numeric widths; dates need ISO form"
    else:
        tree = read_hierarchy(Path(terms.hierarchies[name]), {t.strip() for t in present}, literal)
        depth, labels = len(next(iter(tree.values()))), [tree.get(t.strip()) for t in present]
        fault = f"that the hierarchy {terms.hierarchies[name]} lacks. Add a line for each"
    if lacking := [v for v, found in enumerate(labels) if found is None]:
        rows = counted(int(groups.sizes[np.isin(code, lacking)].sum()), "row")
        raise InputError(f"Column {name!r} has {counted(len(lacking), 'value')} ({rows}) {fault}.")
    nulls = [None] * text.null_count
    levels = [[found[i] for found in labels if found] + nulls for i in range(depth)]
    index = fingerprint.lookup((hasher := Hasher.fresh()).cells(values, name))
    return Hierarchy(
        name, hasher, index, [text, *(pa.array(level, pa.large_string()) for level in levels)]
    )
