"""Bins and hierarchies: the coarser labels that a column's values can be released under."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.policy import Terms
from kanon_pipeline.rows import fingerprint
from kanon_pipeline.rows.fingerprint import Hasher, Index
from kanon_pipeline.rows.groups import Groups, ranked
from kanon_pipeline.values.labels.labelling import Labeller


@dataclass(frozen=True)
class Hierarchy:
    """levels[i][v] is the label at level i of the column's v-th value. Level 0 is the value.

    A value that has no label at some level is null there, and cannot be released at that level.
    """

    name: str
    hasher: Hasher
    index: Index
    levels: list[pa.Array]

    def find(self, array: pa.Array) -> Array:
        """The position of each of these among the column's values, or -1."""
        return self.index.find(self.hasher.cells(array, self.name))

    def codes(self) -> list[Array]:
        """By level, a code for each value. Two values share one where they can share a label."""
        codes: list[Array] = []
        for labels in self.levels:
            code = ranked(labels, self.name)[0]
            if codes:  # with no label, a value goes with those that it went with one level down
                apart = code.max(initial=0) + 1 + codes[-1]
                code = np.unique(np.where(labels.is_null(), apart, code), return_inverse=True)[1]
            codes.append(code)
        return codes


def hierarchies(terms: Terms, groups: Groups, literal: bool = False) -> dict[str, Hierarchy]:
    return {
        name: hierarchy_of(name, terms, groups, literal)
        for name in (*terms.bins, *terms.hierarchies)
    }


def hierarchy_of(name: str, terms: Terms, groups: Groups, literal: bool = False) -> Hierarchy:
    code, values = ranked(groups.values[name], name)
    labeller = Labeller(
        name,
        values,
        terms,
        np.bincount(code, groups.sizes, len(values)),
        literal,
        _writes_its_own_numbers(name, terms),
    )
    levels = [pa.array(labels, pa.large_string()) for labels in labeller.levels()]
    index = fingerprint.Index((hasher := Hasher.fresh()).cells(values, name))
    return Hierarchy(name, hasher, index, [labeller.text, *levels])


def _writes_its_own_numbers(name: str, terms: Terms) -> bool:
    recoding = terms.recode.get(name)
    return recoding is not None and bool(recoding.width or recoding.edges or recoding.gives_numbers)
