"""Checks for a plug-in's own tests, which ours pass too. Each raises `AssertionError`."""

import tempfile
from collections.abc import Callable, Iterator
from copy import deepcopy
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pyarrow as pa

from kanon_pipeline.exports.foreign import reads_back
from kanon_pipeline.solvers import methods
from kanon_pipeline.solvers.problem import Budget, Problem
from kanon_pipeline.sources.by_plugin import suffixes_of


def check_solver(solver: Any) -> None:
    """On small random tables its answers are valid and repeatable, and its bounds are true."""
    _require(isinstance(solver.handles, frozenset), "`handles` must be a frozenset of options")
    for problem in _problems(solver.handles):
        solution, again = (solver.solve(deepcopy(problem), Budget("fast")) for _ in range(2))
        _require(not (fault := methods.fault_of(problem, solution)), f"{fault}, for {problem}")
        _require(solution.cost == again.cost, f"one seed gave two answers, for {problem}")
        optimum = methods.MILP.solve(problem, Budget()).cost
        _require(solution.lower_bound <= optimum, f"its bound is above the optimum, for {problem}")


def _problems(handles: frozenset[str]) -> Iterator[Problem]:
    random = np.random.default_rng(0)
    for _ in range(30):
        k, m = int(random.integers(2, 5)), int(random.integers(1, 5))
        rows = random.integers(3, size=(random.integers(k, 16), m))
        problem = Problem.of(*np.unique(rows, axis=0, return_counts=True), k)
        yield problem
        if handles & {"weights", "bins", "hierarchies"}:
            yield replace(problem, weights=random.integers(1, 9, m))
        if handles & {"diversity", "entity"} and problem.groups > 1:
            yield Problem.of(
                problem.codes, problem.sizes, k, None, [(np.arange(problem.groups) % 2, 2)]
            )


def check_privacy_model(holds: Callable[..., Any], **settings: Any) -> None:
    """It gives a boolean for each class, which follows from that class and the totals alone."""
    random = np.random.default_rng(0)
    for values in (1, 2, 3, 8) * 5:
        counts = random.integers(6, size=(12, values)) + np.eye(12, values, dtype=np.int64)
        counts[:, 0] += counts.sum(axis=1) == 0
        totals, given = counts.sum(axis=0), counts.copy()
        answer = np.asarray(holds(given, totals.copy(), **settings))
        _require(answer.dtype == bool and answer.shape == (12,), "give a boolean for each class")
        _require(np.array_equal(given, counts), "it changed the counts")
        alone = [holds(counts[[i]], totals.copy(), **settings)[0] for i in range(12)]
        _require(answer.tolist() == alone, "its answer for one class depends on the others")


def check_format(format: Any, sample: str | Path | None = None) -> None:
    """What it writes reads back the same. One that only reads needs a `sample` file."""
    _require(
        all(suffix.startswith(".") for suffix in format.suffixes), "a suffix starts with a dot"
    )
    _require(sample is not None or hasattr(format, "write"), "give a `sample` file to read")
    if sample is not None:
        first, second = (format.read(Path(sample)).read_all() for _ in range(2))
        _require(first.equals(second), "it read one file in two ways")
    texts = ["plain", 'a "quote", a comma', "two\nlines", "Zoë 東京", None]
    table = pa.table(
        {"text": texts, "count": [0, -1, None, 7, 2**40], "share": [0.1, None, 2, 3, 4]}
    )
    for batches in (
        (table.to_batches(2), table[:1].to_batches()) if hasattr(format, "write") else ()
    ):
        with tempfile.TemporaryDirectory() as folder:
            path = Path(folder, f"table{suffixes_of(format)[0]}")
            format.write(pa.RecordBatchReader.from_batches(table.schema, batches), path)
            _require(reads_back(format.read(path), table.schema, batches), "it read back otherwise")


def _require(holds: bool, fault: str) -> None:
    if not holds:
        raise AssertionError(fault)
