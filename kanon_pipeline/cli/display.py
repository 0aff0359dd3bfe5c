"""Progress on standard error, and tables on standard output."""

import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

from kanon_pipeline.rows.engine import Tick
from kanon_pipeline.verify import Verdict

Result = tuple[Any, str, Verdict | None]  # for --json, for a person, and what must hold


@contextmanager
def progress(label: str, rows: int | None) -> Iterator[Tick]:
    """A bar with the rows done and the time left, on a terminal only."""
    if not sys.stderr.isatty():
        yield lambda done: None
        return
    from rich import progress as bars
    from rich.console import Console

    columns = [bars.SpinnerColumn(), bars.TextColumn(label), bars.BarColumn()]
    if rows:
        columns += [bars.TextColumn("{task.completed:,} of {task.total:,} rows")]
        columns += [bars.TimeRemainingColumn(), bars.TextColumn("left")]
    else:
        columns += [bars.TimeElapsedColumn()]
    with bars.Progress(*columns, console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(label, total=rows)
        yield lambda done: bar.advance(task, done)


def table(rows: Sequence[Sequence[str]], align: str) -> str:
    """Padded columns; `align` has a < or a > for each. A name cannot steer the terminal."""
    safe = [[cell if cell.isprintable() else repr(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*safe, strict=True)]
    padded = (
        (f"{cell:{side}{width}}" for cell, side, width in zip(row, align, widths, strict=True))
        for row in safe
    )
    return "\n".join("  ".join(cells).rstrip() for cells in padded)
