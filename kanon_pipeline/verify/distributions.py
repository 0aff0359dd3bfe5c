"""The textbook formulas for how a class's sensitive values are spread."""

import numpy as np

from kanon_pipeline.core.numeric import Array, count_distinct, occurrence, rank_rows, sorted_set
from kanon_pipeline.policy.values import DiversityRule, least_values


def by_pair(cell: Array, code: Array, rows: Array) -> tuple[Array, Array, Array]:
    """Each pair of a cell and a code once, with all its rows."""
    pair, first = rank_rows(np.column_stack([cell, code]))
    return cell[first], code[first], np.bincount(pair, rows, len(first))


def is_diverse(
    cell: Array,
    code: Array,
    rows: Array,
    cells: int,
    asked: int | DiversityRule,
    unknown: Array | int = 0,
) -> Array:
    """By cell. A code of -1 is no value, and `unknown` rows are added to each commonest value."""
    cell, _, rows = by_pair(cell[code >= 0], code[code >= 0], rows[code >= 0])
    if isinstance(asked, int):
        return np.bincount(cell, minlength=cells) >= asked
    order = np.argsort(-rows, kind="stable")
    cell, rank = cell[order], occurrence(cell[order])
    rows = rows[order] + (rank == 0) * np.broadcast_to(unknown, cells)[cell]
    sizes = np.bincount(cell, rows, cells)
    if asked.recursive is not None:
        c, least = asked.recursive
        commonest, tail = (
            np.bincount(cell, rows * counts, cells) for counts in (rank == 0, rank + 1 >= least)
        )
        return commonest < c * tail - 1e-11
    with np.errstate(divide="ignore", invalid="ignore"):
        entropy = np.log(sizes) - np.bincount(cell, rows * np.log(rows), cells) / sizes
    return entropy >= np.log(asked.entropy or 1) - 1e-9


def everybodys(person: Array, code: Array) -> Array:
    """The codes that each person has who has any. -1 is nobody, or no value."""
    person, code = (numbers[(person >= 0) & (code >= 0)] for numbers in (person, code))
    holders = count_distinct(code, person, int(code.max(initial=-1)) + 1)
    return np.flatnonzero(holders == len(sorted_set(person)))


def lacking_others(
    cell: Array, person: Array, code: Array, asked: int | DiversityRule, exempt: Array
) -> Array:
    """The cells with a value that fewer than l - 1 of their people are without."""
    cell, person, code = (numbers[(person >= 0) & (code >= 0)] for numbers in (cell, person, code))
    pair, first = rank_rows(np.column_stack([cell, code]))
    people = count_distinct(cell, person, int(cell.max(initial=-1)) + 1)
    without = people[cell[first]] - count_distinct(pair, person, len(first))
    is_short = (without < least_values(asked) - 1) & ~np.isin(code[first], exempt)
    return sorted_set(cell[first][is_short])


def distances(vector: Array, code: Array, rows: Array, totals: Array, ordered: bool) -> Array:
    """Each class's earth mover's distance from the whole table, by the textbook formulas."""
    overall, sizes = totals / max(1, totals.sum()), np.bincount(vector, rows)
    share = rows / sizes[vector]
    if not ordered or not len(rows):
        absent = 1 - np.bincount(vector, overall[code])
        return (np.bincount(vector, np.abs(share - overall[code])) + absent) / 2
    order, distances = np.argsort(vector), []
    for members in np.split(order, np.cumsum(np.bincount(vector))[:-1]):
        surplus = np.bincount(code[members], share[members], len(overall)) - overall
        distances.append(np.abs(np.cumsum(surplus)).sum() / max(1, len(overall) - 1))
    return np.array(distances)
