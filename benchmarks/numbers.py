"""What an analyst keeps under `ranges`, `means` and `objective: information`, beside the peers.

python -m benchmarks.numbers [cases | high | rows]
"""

import json
import sys
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from benchmarks import clusterers
from benchmarks.common import (
    RESULTS,
    SHARED,
    apart,
    header,
    peak_mib,
    reference,
    release_of,
    row,
    table_path,
    timed,
    tool,
    warm_up,
)
from kanon_pipeline import anonymize, anonymize_files

RANGES = {
    "adult": ["age"],
    "cmc": ["wife_age", "children_born"],
    "bank": ["age", "balance"],
    "numeric/housing": [],
}
MEANS = [
    *((f"numeric/{name}", k) for name in ("casc", "eia") for k in (3, 5, 10)),
    ("numeric/housing", 5),
]


def measured(
    name: str, option: str, columns: list[str], k: int, plain_seconds: float
) -> dict[str, object]:
    """No columns means all of them."""
    table = pq.read_table(table_path(name))
    columns = columns or table.column_names[1:]
    qi = list(dict.fromkeys(reference().get(name, {"qi": []})["qi"] + columns))
    frame, named = table.select(qi).to_pandas(), {"ranges": [], "means": []} | {option: columns}
    label = (
        clusterers.mondrian(frame, columns, k) if option == "ranges" else clusterers.mdav(frame, k)
    )
    peer = clusterers.loss(frame, label, **named)
    blanks = release_of(name, qi, k, effort="fast").metrics.loss
    fast = release_of(name, qi, k, effort="fast", **named).metrics.loss
    release, seconds = timed(
        lambda: anonymize(table, k, qi, ["row_id"], others="drop", **named), 0.1
    )
    with tempfile.TemporaryDirectory() as folder:
        release.write(out := Path(folder, "out"))
        ours = tool("check_numbers")["loss"](table, out, k, qi, **named)
    title = name.removeprefix("numeric/")
    shares = (f"{share:.2%}" for share in (blanks, peer, fast, ours))
    row(
        title,
        f"`{option}`",
        k,
        *shares,
        f"{release.metrics.gap:.1%}",
        f"{seconds / plain_seconds:.1f}",
    )
    return {"table": title, "option": option, "k": k, "blanks": blanks, "peer": peer, "ours": ours}


def exact_ends(name: str) -> None:
    """With every column in `ranges`, the people who have some value shown as an end."""
    table = pq.read_table(table_path(name))
    qi = table.column_names[1:]
    shown = anonymize(table, 5, qi, ["row_id"], ranges=qi).to_pandas().set_index("row_id")
    true = table.to_pandas().set_index("row_id").loc[shown.index]
    is_end = [
        true[column].to_numpy() == shown[column + end].to_numpy()
        for column in qi
        for end in ("_min", "_max")
    ]
    header("Table", "People with an exact value shown")
    row(name, f"{np.any(is_end, axis=0).mean():.1%}")


def counted_in_bits(name: str, plain_seconds: float) -> None:
    qi = reference()[name]["qi"]
    source = pq.read_table(table_path(name), columns=qi).to_pandas()
    fewest = 0
    for objective in ("cells", "information"):
        release, seconds = timed(
            lambda objective=objective: release_of(name, qi, 5, objective=objective), 0.1
        )
        frame, bits, rare, kept, moved, gone = release.to_pandas(), 0.0, 0, 0, 0.0, 0
        for column in qi:
            had = source[column].value_counts()
            has = frame[column].value_counts().reindex(had.index, fill_value=0)
            is_rare = had < 0.05 * len(source)
            bits += (had - has) @ np.log2(len(source) / had)
            rare += had[is_rare].sum()
            kept += has[is_rare].sum()
            gone += int((has == 0).sum())
            moved = max(moved, (had / had.sum() - has / has.sum()).abs().sum() / 2)
        metrics = release.metrics
        figures = (
            f"{kept / rare:.0%}",
            f"{moved:.1%}",
            gone,
            f"{metrics.gap:.1%}",
            f"{seconds / plain_seconds:.1f}",
        )
        fewest = fewest or metrics.suppressed_cells
        row(
            name,
            f"`{objective}`",
            f"{metrics.suppressed_cells / fewest:.2f}",
            round(bits),
            *figures,
        )


def cases() -> None:
    sys.path.append(str(SHARED / "tools"))
    warm_up()
    plain = timed(lambda: release_of("adult", reference()["adult"]["qi"], 5), 5)[1]
    header("Table", "Option", "k", "Blanks", "Peer", "fast", "default", "Gap", "× adult")
    results = [measured(name, "ranges", columns, 5, plain) for name, columns in RANGES.items()]
    results += [measured(name, "means", [], k, plain) for name, k in MEANS]
    exact_ends("numeric/casc")
    RESULTS.mkdir(exist_ok=True)
    (RESULTS / "numbers.json").write_text(json.dumps(results))
    header(
        "Table",
        "Objective",
        "Cells / fewest",
        "Bits",
        "Rare values shown",
        "Worst column moved",
        "Values gone",
        "Gap",
        "× adult",
    )
    for name in ("adult", "bank"):
        counted_in_bits(name, plain)


def high() -> None:
    """The cases whose proof is weakest at default effort."""
    warm_up()
    plain = timed(lambda: release_of("adult", reference()["adult"]["qi"], 5), 5)[1]
    header("Table", "Option", "k", "Loss", "Gap", "× adult")
    for name, option, k in (
        ("housing", "ranges", 5),
        ("housing", "means", 5),
        ("eia", "means", 10),
    ):
        qi = pq.read_table(table_path(f"numeric/{name}")).column_names[1:]
        run = partial(release_of, f"numeric/{name}", qi, k, effort="high", **{option: qi})
        release, seconds = timed(run, 0.1)
        figures = f"{release.metrics.loss:.2%}", f"{release.metrics.gap:.0%}"
        row(name, f"`{option}`", k, *figures, round(seconds / plain))


def continuous(rows: int) -> tuple[float, int]:
    warm_up()
    random, names = np.random.default_rng(0), list("abcde")
    with tempfile.TemporaryDirectory() as folder:
        pq.write_table(
            pa.table({name: random.normal(size=rows) for name in names}),
            source := Path(folder, "in.parquet"),
        )
        seconds = timed(
            lambda: anonymize_files(
                source, Path(folder, "out"), k=5, ranges=names, accept="replace"
            )
        )[1]
        return seconds, peak_mib()


def rows() -> None:
    header("Rows", "Seconds", "× the first", "Peak MiB")
    runs = {count: apart(continuous, count) for count in (100_000, 1_000_000)}
    for count, (seconds, peak) in runs.items():
        row(count, round(seconds), f"{seconds / runs[100_000][0]:.1f}", peak)


if __name__ == "__main__":
    for part in sys.argv[1:] or ["cases", "high", "rows"]:
        {"cases": cases, "high": high, "rows": rows}[part]()
