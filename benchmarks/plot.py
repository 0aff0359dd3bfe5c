"""Draw the plots in `docs/`, from the last `make bench` and `python -m benchmarks.numbers`."""

import json
from statistics import geometric_mean

from matplotlib.figure import Figure

from benchmarks.common import RESULTS, ROOT
from benchmarks.reference import EFFORTS

ARX_TIME = 56  # times the baseline's, as recorded with the reference figures


def cells_against_time() -> None:
    results = [r for r in json.loads((RESULTS / "reference.json").read_text()) if r["k"] == 5]
    by_tool = {tool: [r for r in results if r["tool"] == tool] for tool in EFFORTS}
    bound = {r["table"]: r["lower_bound"] for r in by_tool["high"]}

    def excess(runs: list[dict], field: str) -> float:
        return 100 * (geometric_mean(r[field] / bound[r["table"]] for r in runs) - 1)

    ours = {
        f"kanon, {tool}": (
            geometric_mean(r["seconds"] / r["baseline"] for r in runs),
            excess(runs, "cost"),
        )
        for tool, runs in by_tool.items()
    }
    others = {
        "greedy (an estimate)": (1, excess(by_tool["high"], "greedy")),
        "ARX (recorded)": (ARX_TIME, excess(by_tool["high"], "arx")),
    }
    figure = Figure((7, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.plot(*zip(*ours.values(), strict=True), "o-", color="#2563c9")
    axes.plot(*zip(*others.values(), strict=True), "s", color="#5c6678")
    for label, point in (ours | others).items():
        axes.annotate(label, point, xytext=(6, 6), textcoords="offset points")
    axes.set(xscale="log", xlim=(0.7, 600), ylim=(0, 1.2 * max(y for _, y in others.values())))
    axes.set(
        xlabel="time, as a multiple of the greedy's", ylabel="cells above the proven bound (%)"
    )
    axes.set_title("Seven public tables at k=5, geometric means", loc="left")
    axes.spines[["top", "right"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "cells-against-time.png", dpi=130)


def loss_beside_peers() -> None:
    results = [r for r in json.loads((RESULTS / "numbers.json").read_text()) if r["k"] == 5]
    figure = Figure((8, 2.9), layout="constrained")
    figure.suptitle(
        "What a release loses at k=5, in percent. Shorter is better.", x=0.01, ha="left"
    )
    peers = {"ranges": "Mondrian", "means": "MDAV"}
    for axes, (option, peer) in zip(figure.subplots(1, 2), peers.items(), strict=True):
        own = [r for r in results if r["option"] == option]
        bars = (("peer", peer, "#a8b0bd", -0.2), ("ours", f"kanon, {option}", "#2563c9", 0.2))
        for field, label, colour, offset in bars:
            places, losses = [i + offset for i in range(len(own))], [100 * r[field] for r in own]
            axes.bar_label(axes.barh(places, losses, 0.38, color=colour, label=label), fmt=" %.1f")
        axes.set_yticks(range(len(own)), [r["table"] for r in own])
        axes.set(xticks=[], xmargin=0.12)
        axes.invert_yaxis()
        axes.legend(frameon=False, loc="lower right")
        axes.spines[["top", "right", "bottom"]].set_visible(False)
    figure.savefig(ROOT / "docs" / "loss-beside-peers.png", dpi=130)


if __name__ == "__main__":
    for results, draw in (("reference", cells_against_time), ("numbers", loss_beside_peers)):
        if (RESULTS / f"{results}.json").exists():
            draw()
