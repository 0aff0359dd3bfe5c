"""What each class shows, as values. The solvers know classes only by their codes."""

from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, run_starts
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.solvers.problem import Solution
from kanon_pipeline.stages.encode import Encoding


@dataclass(frozen=True)
class Views:
    """The arrays are by class."""

    cells: Columns  # by released column, in the plain form; a blank is a null
    levels: dict[str, Array]  # by QI; one past its coarsest level is a blank
    sizes: Array

    @classmethod
    def of(cls, encoding: Encoding, solution: Solution) -> "Views":
        terms, example = encoding.terms, solution.group[run_starts(solution.vector)]
        levels, cells = encoding.levels(solution), Columns()
        for name, level in levels.items():
            values, blank = encoding.groups.values[name], level == len(encoding.spans[name])
            if name in terms.ranges:
                ends = solution.ends[:, terms.ranges.index(name)].T
                cells |= zip(terms.shown_as(name), map(encoding.scales[name].at, ends), strict=True)
            elif name in terms.means:
                cells[name] = pa.array(solution.means[:, terms.means.index(name)], from_pandas=True)
            elif hierarchy := encoding.hierarchies.get(name):
                at = hierarchy.find(values.take(example)) + level * len(hierarchy.index)
                cells[name] = pa.concat_arrays(hierarchy.levels).take(pa.array(at, mask=blank))
            else:
                cells[name] = values.take(pa.array(example, mask=blank))
        return cls(cells, levels, solution.class_sizes)

    def followed_by(self, more: "Views") -> "Views":
        return Views(
            {name: pa.concat_arrays([own, more.cells[name]]) for name, own in self.cells.items()},
            {name: np.r_[own, more.levels[name]] for name, own in self.levels.items()},
            np.r_[self.sizes, more.sizes],
        )
