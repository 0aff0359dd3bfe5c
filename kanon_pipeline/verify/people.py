"""Who is in each class. The `entity` column is not released, so this comes from the source.

Where the kept cells do not tell rows apart, a release can be paired with its source in several
ways, and each gives the very same files. The demand holds if one of them has enough people in every
class. Counting all who *could* be in a class would pass a release that no pairing supports.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, count_distinct, rank_rows, side_by_side, sorted_set
from kanon_pipeline.rows.arrays import as_counted, plain
from kanon_pipeline.rows.fingerprint import Hasher
from kanon_pipeline.rows.groups import ranked
from kanon_pipeline.rows.source import Columns

Need = tuple[Array, int]  # a cell for each class, and how many people each cell needs
_SECONDS = 300


class People(NamedTuple):
    """A class, a person in it, and how many rows they have there with the same sensitive values."""

    vector: Array
    person: Array
    rows: Array
    values: Array  # by entry and column of `diversity`: a hash, or 0 for no value

    def in_each(self, cell: Array) -> Array:
        person = np.unique(self.person, return_inverse=True)[1]
        return count_distinct(cell[self.vector], person, int(cell.max(initial=-1)) + 1)


class Pairing(NamedTuple):
    """A node is some identical rows of the source, or of the release.

    The source's node left[e] could be the release's node right[e], and sent[e] of its rows are.
    """

    rows: Array  # by node
    left: Array
    right: Array
    sent: Array
    group: Array  # by edge: the source's group
    vector: Array  # by edge: the class


def people_of(pairing: Pairing, person: Array, values: Array) -> People:
    """`person` and `values` are by edge, and -1 is nobody."""
    there = (pairing.sent > 0) & (person >= 0)
    return People(pairing.vector[there], person[there], pairing.sent[there], values[there])


def records_of(person: Array, look: Array, rows: Array, people: int) -> Array:
    """By person: a number that they share with those who have each look in as many rows."""
    words = Hasher.fresh().cells(pa.array(look), "")
    sums = np.zeros(people, np.uint64)
    np.add.at(sums, person, words * rows.astype(np.uint64))
    return np.unique(sums, return_inverse=True)[1]


def best_pairing(pairing: Pairing, person: Array, needs: Sequence[Need]) -> Pairing | None:
    """A pairing with enough people in each cell, or any if none has. None if that is unsettled."""

    def enough(sent: Array) -> bool:
        people = people_of(pairing._replace(sent=sent), person, np.empty((len(person), 0)))
        return all((people.in_each(cell) >= k).all() for cell, k in needs)

    if enough(pairing.sent) or not enough(np.ones(len(person))):
        return pairing
    sent = _pair_again(pairing, person, needs)
    return None if sent is None else pairing._replace(sent=sent)


def can_keep_whole(pairing: Pairing, person: Array) -> bool:
    """Whether some pairing gives all of each person's rows with the same QIs to one class.

    Such rows are one group. An integer program picks a class for each group, unless the pairing at
    hand does so already. False also where that could not be settled.
    """
    from scipy.optimize import LinearConstraint, milp
    from scipy.sparse import csr_array

    edges = np.flatnonzero(person >= 0)
    choice, first = rank_rows(np.column_stack([pairing.group[edges], pairing.vector[edges]]))
    group, used = pairing.group[edges[first]], sorted_set(choice[pairing.sent[edges] > 0])
    if len(sorted_set(group[used])) == len(used):
        return True
    released, node = np.unique(pairing.right[edges], return_inverse=True)
    rows_given = csr_array((pairing.rows[pairing.left[edges]], (node, choice)))
    classes_taken = csr_array((np.ones(len(group)), (group, np.arange(len(group)))))
    constraints = [
        LinearConstraint(rows_given, pairing.rows[released], pairing.rows[released]),
        LinearConstraint(classes_taken, 0, 1),
    ]
    answer = milp(
        np.zeros(len(group)),
        integrality=1,
        bounds=(0, 1),
        constraints=constraints,
        options={"time_limit": _SECONDS},
    )
    return answer.x is not None


def persons(entity: pa.Array, name: str) -> Array:
    """A number for each cell of an entity column, or -1 for nobody."""
    code, values = ranked(as_counted(entity), name)
    return np.where(np.asarray(values.is_null())[code], -1, code)


def hashed_values(cells: Columns, names: Sequence[str], rows: int, hasher: Hasher) -> Array:
    """As `People.values` has them."""
    counted = [as_counted(plain(cells[name])) for name in names]
    hashes = [hasher.cells(values, "") * np.asarray(values.is_valid()) for values in counted]
    return side_by_side(hashes, rows, np.uint64)


def _movable(pairing: Pairing) -> Array:
    """The edges that can differ between pairings: those on a cycle of the residual graph."""
    from scipy.sparse import csr_array
    from scipy.sparse.csgraph import connected_components

    rows, left, right, sent, _, _ = pairing
    used, unpaired = np.bincount(left, sent, len(rows)), len(rows)  # the second is one more node
    spare, busy = np.intersect1d(left, np.flatnonzero(used < rows)), np.flatnonzero(used)
    tails = np.r_[left, right[sent > 0], np.full(len(spare), unpaired), busy]
    heads = np.r_[right, left[sent > 0], spare, np.full(len(busy), unpaired)]
    graph = csr_array((np.ones(len(tails)), (tails, heads)), (len(rows) + 1,) * 2)
    component = connected_components(graph, connection="strong")[1]
    return component[left] == component[right]


def _pair_again(pairing: Pairing, person: Array, needs: Sequence[Need]) -> Array | None:
    """An integer program: rows on each movable edge, and whether a person is in a cell."""
    from scipy import sparse
    from scipy.optimize import LinearConstraint, milp

    def incidence(owner: Array, owners: int) -> sparse.csr_array:
        entries = np.ones(len(owner)), (owner, np.arange(len(owner)))
        return sparse.csr_array(entries, (owners, len(owner)))

    movable, nodes = _movable(pairing), len(pairing.rows)
    if not movable.any():
        return pairing.sent
    fixed = pairing.sent * ~movable
    room = (
        pairing.rows
        - np.bincount(pairing.left, fixed, nodes)
        - np.bincount(pairing.right, fixed, nodes)
    )
    through = incidence(pairing.left[movable], nodes) + incidence(pairing.right[movable], nodes)
    blocks = [[through, *[None] * len(needs)]]
    lower, upper = [np.where(np.isin(np.arange(nodes), pairing.right), room, 0)], [room]
    for i, (cell, k) in enumerate(needs):
        span, cells = int(person.max()) + 2, int(cell.max()) + 1
        pair = cell[pairing.vector] * span + person + 1
        certain = sorted_set(pair[(fixed > 0) & (person >= 0)])
        possible, number = np.unique(pair[movable], return_inverse=True)
        counts = (possible % span > 0) & ~np.isin(possible, certain)
        before, after = [None] * i, [None] * (len(needs) - i - 1)
        blocks.append(
            [incidence(number, len(possible)), *before, -sparse.eye_array(len(possible)), *after]
        )
        blocks.append([None, *before, incidence(possible // span, cells) * counts, *after])
        lower += [np.zeros(len(possible)), k - np.bincount(certain // span, minlength=cells)]
        upper += [np.full(len(possible) + cells, np.inf)]

    matrix = sparse.block_array(blocks, format="csr")
    is_edge = np.arange(matrix.shape[1]) < movable.sum()
    answer = milp(
        np.zeros(len(is_edge)),
        integrality=is_edge,
        bounds=(0, np.where(is_edge, np.inf, 1)),
        constraints=LinearConstraint(matrix, np.concatenate(lower), np.concatenate(upper)),
        options={"time_limit": _SECONDS},
    )
    if answer.x is None:
        proven_impossible = answer.status == 2
        return pairing.sent if proven_impossible else None
    fixed[movable] = np.rint(answer.x[is_edge])
    return fixed
