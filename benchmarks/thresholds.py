"""How the exact solvers fare as tables grow: the evidence for the limits in `solvers/select.py`."""

import math
import random
from bisect import bisect_left
from collections import defaultdict
from contextlib import suppress
from statistics import median

import numpy as np
import pandas as pd

from benchmarks.common import header, reference, row, table_path, timed
from kanon_pipeline.solvers import select
from kanon_pipeline.solvers.exact.patterns import closed_patterns
from kanon_pipeline.solvers.problem import Budget, OutOfWork, Problem

LIMITS = {"fpt": [50, 200, 1_000, 5_000], "milp": [500, 2_000, 10_000, 30_000]}
CASES = 12  # for each band


def problems() -> dict[tuple[str, int], list[Problem]]:
    """Random columns and rows of the reference tables, by solver and band of size."""
    frames = [pd.read_parquet(table_path(name), columns=t["qi"]) for name, t in reference().items()]
    frames = [frame.apply(lambda column: pd.factorize(column)[0] + 1) for frame in frames]
    pick, bands = random.Random(0), defaultdict(list)
    for _ in range(1_000):
        frame = pick.choice(frames)
        rows = frame.sample(min(len(frame), pick.choice([200, 2_000, 30_000])), random_state=0)
        codes = rows[pick.sample(list(frame), pick.randint(2, 5))].to_numpy()
        problem = Problem.of(*np.unique(codes, axis=0, return_counts=True), pick.choice([2, 5, 10]))
        if select.evident(problem) is not None:
            continue
        sizes = {"fpt": math.prod(size + 1 for size in problem.alphabets)}
        with suppress(OutOfWork):
            sizes["milp"] = sum(len(p.groups) for p in closed_patterns(problem, LIMITS["milp"][-1]))
        for solver, size in sizes.items():
            if (band := bisect_left(LIMITS[solver], size)) < len(LIMITS[solver]):
                bands[solver, LIMITS[solver][band]].append(problem)
    return bands


def main() -> None:
    header("picked", "size up to", "closed by it", "closed in the end", "median s", "longest s")
    for (solver, limit), found in sorted(problems().items()):
        choice = select.Choice(solver, "")
        runs = [timed(lambda p=p, c=choice: select.solve(p, c, Budget()), 0) for p in found[:CASES]]
        optimal = [outcome.solver for outcome, _ in runs if outcome.solution.optimal]
        seconds = [seconds for _, seconds in runs]
        counts = (f"{count} of {len(runs)}" for count in (optimal.count(solver), len(optimal)))
        row(solver, limit, *counts, f"{median(seconds):.2f}", f"{max(seconds):.1f}")


if __name__ == "__main__":
    main()
