"""Two usual methods for numbers, as yardsticks. Each gives a class for every row."""

import numpy as np
import pandas as pd

from kanon_pipeline.core.numeric import Array


def mondrian(frame: pd.DataFrame, numeric: list[str], k: int) -> Array:
    """Strict median splitting (LeFevre, DeWitt and Ramakrishnan, 2006), on the widest column.

    Categories are split in the order of their codes, and a set of them is as wide as a blank.
    """
    points = np.column_stack(
        [frame[n] if n in numeric else frame[n].factorize(sort=True)[0] for n in frame]
    ).astype(float)
    points /= np.ptp(points, axis=0).clip(min=1e-300)
    label, waiting = np.zeros(len(frame), np.int64), [np.arange(len(frame))]
    while waiting:
        own = points[rows := waiting.pop()]
        for j in np.argsort(-np.ptp(own, axis=0), kind="stable"):
            median = np.median(own[:, j])
            sides = [
                side
                for side in (own[:, j] <= median, own[:, j] < median)
                if k <= side.sum() <= len(rows) - k
            ]
            if sides:
                waiting += [rows[sides[0]], rows[~sides[0]]]
                break
        else:
            label[rows] = rows[0]
    return label


def mdav(frame: pd.DataFrame, k: int) -> Array:
    """Maximum distance to average vector (Domingo-Ferrer and Torra, 2005)."""
    points = ((frame - frame.mean()) / frame.std(ddof=0)).to_numpy()
    label, left = np.full(len(frame), -1), np.arange(len(frame))

    def distances(to: Array) -> Array:
        return ((points[left] - to) ** 2).sum(axis=1)

    while len(left) >= 2 * k:
        centre = points[left].mean(axis=0)
        for _ in range(1 + (len(left) >= 3 * k)):
            centre = points[farthest := left[distances(centre).argmax()]]
            taken = np.argpartition(distances(centre), k - 1)[:k]
            label[left[taken]], left = farthest, np.delete(left, taken)
    return label


def loss(frame: pd.DataFrame, label: Array, ranges: list[str], means: list[str]) -> float:
    """As `metrics.loss` counts it."""
    total = 0.0
    for name, column in frame.items():
        classes = column.groupby(label)
        if name in ranges:
            total += (classes.transform("max") - classes.transform("min")).mean() / np.ptp(column)
        elif name in means:
            total += ((column - classes.transform("mean")) ** 2).mean() / column.var(ddof=0)
        else:
            total += (classes.transform("nunique") > 1).mean()
    return total / frame.shape[1]
