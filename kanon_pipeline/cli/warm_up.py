"""Compile every kernel, by solving a few small problems."""

import numpy as np

from kanon_pipeline.linked.solving.items import Items, Slot
from kanon_pipeline.linked.solving.rematching import rematched
from kanon_pipeline.linked.solving.tables import LinkedTable
from kanon_pipeline.solvers import approx
from kanon_pipeline.solvers.annealing.measures import Measures
from kanon_pipeline.solvers.approx.mixes import spread_classes
from kanon_pipeline.solvers.approx.mixes.mix_pricing import MixPricing
from kanon_pipeline.solvers.approx.pricing.candidates import Candidates
from kanon_pipeline.solvers.blind.free_classes import FreeClasses
from kanon_pipeline.solvers.clustering.forming import form
from kanon_pipeline.solvers.constraints.closeness import Closeness
from kanon_pipeline.solvers.constraints.demands import Demands, OpenClasses
from kanon_pipeline.solvers.problem import Budget, Problem


def warm_up() -> None:
    random = np.random.default_rng(0)
    for m in (60, 6):  # patterns are too many to list for the first, and are listed for the second
        problem = Problem.of(
            *np.unique(random.integers(3, size=(300, m)), axis=0, return_counts=True), 3
        )
        approx.solve(problem, Budget())
    approx.extend(
        problem, Budget(), OpenClasses(problem.codes * 0 - 1, np.full(problem.groups, 6.0))
    )
    odd = np.arange(problem.groups) % 2
    cone = Closeness.of(odd, problem.sizes, 0.2, ordered=False).cone(problem.sizes)
    assert cone is not None
    spread_classes.solve(problem, cone, Budget())
    MixPricing(problem, cone, Candidates.all_blanks(problem), odd * 1.0, Budget()).bound()
    numbers, flag = random.random((problem.groups, 1)), np.array([0])
    alone = Problem.of(problem.codes[:, :1] * 0, problem.sizes, 3)
    for low, value in ((numbers, numbers[:, :0]), (numbers[:, :0], numbers)):
        measures = Measures(low, low, value, flag, numbers < 0)
        formed = form(alone, Demands(flag > 0, flag[None] == 0), measures, False, Budget())
    in_one_class = np.zeros_like(formed.label)
    FreeClasses(formed._replace(label=in_one_class), in_one_class).take_cheapest_for(0)
    rows = np.arange(problem.groups // 2 * 2)
    table = LinkedTable(problem, Measures.none(problem.groups), rows * 0, rows, rows // 2, [])
    pairs = Items([Slot(table, rows[::2]), Slot(table, rows[1::2])])
    rematched(pairs, np.zeros(2, np.int64), rows[::2] * 0, 3, Budget("fast"))


if __name__ == "__main__":
    warm_up()
