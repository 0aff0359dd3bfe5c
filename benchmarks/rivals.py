"""Other tools, where they are installed. Each gives the cells that it loses."""

import contextlib
import io
from collections.abc import Callable
from importlib.util import find_spec

import pandas as pd

from benchmarks.common import table_path


def _frame(name: str, qi: list[str]) -> pd.DataFrame:
    """Values as codes in text, which both tools accept."""
    pd.set_option("future.infer_string", False)  # both expect NumPy arrays of objects
    frame = pd.read_parquet(table_path(name), columns=qi)
    return frame.apply(lambda column: pd.factorize(column)[0].astype(str)).astype(object)


def anjana(name: str, qi: list[str], k: int) -> int:
    """With value-to-blank hierarchies, at its best of four limits on dropped rows."""
    from anjana.anonymity import k_anonymity

    frame, costs = _frame(name, qi), []
    values = {column: frame[column].unique() for column in qi}
    hierarchies = {
        c: {0: v, 1: pd.Series(["*"] * len(v), dtype=object).values} for c, v in values.items()
    }
    for dropped in (1, 5, 20, 50):
        with contextlib.redirect_stdout(io.StringIO()):
            kept = k_anonymity(frame.copy(), [], qi, k, dropped, hierarchies)
        blanks = int((kept[qi] == "*").sum().sum()) if len(kept) else 0
        costs.append(blanks + len(qi) * (len(frame) - len(kept)))
    return min(costs)


def anonypy(name: str, qi: list[str], k: int) -> int:
    """Mondrian, where a cell that is not one value counts as suppressed."""
    from anonypy.mondrian import Mondrian

    frame = _frame(name, qi).astype("category")
    classes = (frame.loc[rows] for rows in Mondrian(frame, qi).partition(k))
    return sum(len(rows) * int((rows.nunique() > 1).sum()) for rows in classes)


def installed() -> dict[str, Callable[[str, list[str], int], int]]:
    return {tool.__name__: tool for tool in (anjana, anonypy) if find_spec(tool.__name__)}
