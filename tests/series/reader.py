"""A reader who links every release by its kept `id`. It shares nothing with the product."""

import math
from collections import Counter, defaultdict
from typing import NamedTuple

import scipy.stats


class Range(NamedTuple):
    low: object
    high: object


def shows_no_more(cell, was):
    if cell in (None, was) or was is None:
        return cell in (None, was)
    return (
        cell.low <= was.low <= was.high <= cell.high
        if isinstance(cell, Range)
        else cell[0] > was[0]
    )


def looks(release, qi):
    """By id, the released row and what it shows: a (level, value) for each QI, or None."""
    vectors = release.resolution_vectors.to_pylist()

    def cell(vector, name):
        if f"{name}_min" in vector and name not in vector["kanon_suppressed"]:
            return Range(vector[f"{name}_min"], vector[f"{name}_max"])
        level = dict(vector.get("kanon_generalized", [])).get(name, 0)
        return None if name in vector["kanon_suppressed"] else (level, vector[name])

    shown = [tuple(cell(vector, name) for name in qi) for vector in vectors]
    return {row["id"]: (row, shown[row["kanon_vector_id"]]) for row in release.table.to_pylist()}


def is_diverse(values, asked):
    counts = sorted(Counter(v for v in values if v is not None).values(), reverse=True)
    if isinstance(asked, int) or not counts:
        return isinstance(asked, int) and len(counts) >= asked
    if "entropy" in asked:
        return math.exp(scipy.stats.entropy(counts)) >= asked["entropy"] - 1e-9
    c, least = asked["recursive"]
    return counts[0] < c * sum(counts[least - 1 :])


class Reader:
    def __init__(self, k, qi, timing, counted):
        """`counted` has the different values that a crowd needs, by column of the source."""
        self.k, self.qi, self.timing, self.counted = k, qi, timing, counted
        self.seen, self.first = [], {}

    def read(self, source, release):
        now = {key: (source[key], look) for key, (_, look) in looks(release, self.qi).items()}
        assert len(now) == release.metrics.rows == len(source) - release.metrics.withheld_rows
        self.seen.append(now)
        for row, look in now.values():
            ranges = [
                (row[n], cell)
                for n, cell in zip(self.qi, look, strict=True)
                if isinstance(cell, Range)
            ]
            assert all(value == low or low <= value <= high for value, (low, high) in ranges)
        for key, (_, look) in now.items():
            for was, cell in zip(self.first.setdefault(key, look), look, strict=True):
                assert shows_no_more(cell, was), "shows more"

        crowds = defaultdict(list)
        for key in self.first if self.timing == "known" else now:
            trace = tuple(seen[key][1] if key in seen else "absent" for seen in self.seen)
            crowds[trace if self.timing == "known" else (self.first[key], trace[-1])].append(key)
        for crowd in crowds.values():
            assert len(crowd) >= self.k, "told apart"
            for seen in self.seen if self.timing == "known" else [now]:
                for name, least in self.counted.items() if crowd[0] in seen else ():
                    assert is_diverse([seen[key][0][name] for key in crowd], least), name
