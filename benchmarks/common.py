"""What the benchmarks share."""

import json
import logging
import os
import resource
import runpy
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from statistics import median
from typing import Any, TypeVar

import pyarrow as pa
import pyarrow.parquet as pq

from kanon_pipeline import Release, anonymize
from kanon_pipeline.cli import warm_up as kernels

# The figures are repeatable only under one secret.
os.environ.setdefault("KANON_SECRET", "the secret of the benchmarks, which hides nothing")

T = TypeVar("T")
ROOT = Path(__file__).resolve().parent.parent
SHARED = ROOT.parent / "shared"
RESULTS = ROOT / "benchmarks" / "results"


def reference() -> dict[str, Any]:
    if not SHARED.is_dir():
        raise SystemExit("The benchmarks need the reference tables in ../shared.")
    return json.loads((SHARED / "data" / "reference.json").read_text())


def table_path(name: str) -> Path:
    return SHARED / "data" / f"{name}.parquet"


def tool(name: str) -> dict[str, Any]:
    return runpy.run_path(str(SHARED / "tools" / f"{name}.py"))


def release_of(name: str, qi: list[str], k: int, **options: Any) -> Release:
    """What is timed: reading the QI columns, and anonymizing them."""
    return anonymize(pq.read_table(table_path(name), columns=qi), k, **options)


def timed(function: Callable[[], T], repeat_under: float = 2.0) -> tuple[T, float]:
    """The result and the seconds. A short call is repeated up to five times, for the median."""
    times: list[float] = []
    while not times or (sum(times) < repeat_under and len(times) < 5):
        start = time.perf_counter()
        result = function()
        times.append(time.perf_counter() - start)
    return result, median(times)


def warm_up() -> None:
    """Load the kernels and the libraries, so that no case pays for it."""
    logging.disable(logging.WARNING)
    kernels.warm_up()
    anonymize(pa.table({"x": list("aabbc")}), 2)


def peak_mib() -> int:
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024


def apart(function: Callable[..., T], *arguments: Any) -> T:
    """Call it in a process of its own, so that its peak memory is its own."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *arguments).result()


def row(*cells: Any) -> None:
    """A line of a Markdown table."""
    texts = (f"{cell:,}" if isinstance(cell, int) else str(cell) for cell in cells)
    print("|", " | ".join(texts), "|", flush=True)


def header(*names: str) -> None:
    logging.disable(logging.WARNING)  # a warning would break up the table
    print()
    row(*names)
    row(*["---"] * len(names))
