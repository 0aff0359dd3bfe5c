"""Who goes with the rows that leave a cohort or are edited, so that both sides stay valid.

A reader who knows who left sees how many went with them. If that depended on the leavers' own
sensitive values, it would give those away: a fourth row goes exactly when three share a diagnosis.
So the number is what the worst-placed leavers would need, and a cohort is split only if any leavers
would allow it. Both follow from the cohort's values as a whole, which the reader has seen already.

Rows are given by their *tags*: for each counted column, the digest of their value.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from kanon_pipeline.core.numeric import Array, count_distinct, occurrence, rank_rows, stable_order
from kanon_pipeline.grouping.spec import diversity_of
from kanon_pipeline.policy.values import DiversityRule, least_values
from kanon_pipeline.rows.fingerprint import distinct
from kanon_pipeline.series.ledger.digests import CHANGED
from kanon_pipeline.solvers.constraints.diversity import ByPeople

_TRIES = 16  # random choices of companions, before they are picked for their values
_AT_ONCE = 8  # once so many rows have been picked for their values, each step picks one more
_MANY = 1_000  # rows
_VALUES_SUPPOSED = 4  # the commonest values, each of which all the leavers might have


@dataclass(frozen=True)
class Needs:
    """What a cohort must hold."""

    k: int
    counted: list[int | DiversityRule]  # by counted column; people come last
    sensitive: int  # how many of those are sensitive values
    exempt: Sequence[Array] = ()  # under `entity`, by sensitive column: the values that all have

    def met_by(self, tags: Array) -> bool:
        if tags.shape[1] < self.k or not all(map(_meets, self.counted, tags)):
            return False
        return not self.exempt or bool(self._have_others(np.zeros(tags.shape[1], int), tags, 1)[0])

    def met_by_each(self, label: Array, tags: Array, least: Array) -> Array:
        """For many sets of rows at once, each with its own k."""
        valid = np.bincount(label, minlength=len(least)) >= least
        for j, (tag, need) in enumerate(zip(tags, self.counted, strict=True)):
            code, each = np.where(tag > 0, distinct(tag)[0], -1), np.arange(len(tag))
            if isinstance(need, int):
                valid &= count_distinct(label, code, len(least)) >= (
                    need if j < self.sensitive else least
                )
            elif len(tag):
                excess = diversity_of(need, code).excess(
                    each, label.astype(np.int64), np.ones_like(each)
                )
                valid[: len(excess)] &= excess == 0
        return valid & self._have_others(label, tags, len(least))

    def _have_others(self, label: Array, tags: Array, labels: int) -> Array:
        """By label: `diversity` counted in people, by their values in those rows alone.

        A person with a value that has changed may have had any, and so does not count.
        """
        valid = np.ones(labels, bool)
        for tag, need, exempt in zip(
            tags, self.counted, self.exempt if len(label) else [], strict=False
        ):
            person = distinct(label.astype(np.int64) << 32 | tags[-1])[0]
            is_unsure = (tags[-1] <= CHANGED) | np.isin(person, person[tag == CHANGED])
            values, code = np.unique(tag, return_inverse=True)
            demand = ByPeople.of(
                np.where(is_unsure, -1, person),
                np.where(tag > CHANGED, code, -1),
                least_values(need),
                np.flatnonzero(np.isin(values, exempt)),
            )
            excess = demand.excess(np.arange(len(tag)), label.astype(np.int64), np.ones(len(tag)))
            valid[: len(excess)] &= excess == 0
        return valid

    def top_up(self, held: Array, offered: Array) -> Array | None:
        """Which of the offered rows to add to those held, for a valid cohort."""
        short = max(0, self.k - held.shape[1])
        for taken in _windows(offered.shape[1], short):
            if self.met_by(np.c_[held, offered[:, taken]]):
                return taken
        return self._by_value(held, offered, np.c_[held, offered])

    def companions(self, going: Array, offered: Array, staying: Array) -> Array | None:
        """Which of the offered rows go too. None if the cohort cannot be split."""
        everyone, gone = np.c_[going, offered, staying], going.shape[1]
        choice = slice(gone, gone + offered.shape[1])

        def leaves_enough(tags: Array, taken: Array | None) -> bool:
            return taken is not None and self.met_by(np.delete(tags[:, gone:], taken, axis=1))

        if not self.sensitive:
            taken = self.top_up(going, offered)
            return taken if leaves_enough(everyone, taken) else None

        def picked(tags: Array, count: int) -> Array | None:
            return self._by_value(tags[:, :gone], tags[:, choice], tags, count)

        # The count must owe nothing to the secret's order of the rows, so people are put in theirs.
        by_person = np.argsort(offered[-1]) if len(offered) > self.sensitive else slice(None)
        supposed = list(self._supposed(np.c_[going, offered[:, by_person], staying], gone))
        needed = [picked(tags, 0) for tags in supposed]
        count = max(offered.shape[1] + 1 if taken is None else len(taken) for taken in needed)
        if not all(leaves_enough(tags, picked(tags, count)) for tags in supposed):
            return None
        for taken in _windows(offered.shape[1], count):
            if self.met_by(np.c_[going, offered[:, taken]]) and leaves_enough(everyone, taken):
                return taken
        taken = picked(everyone, count)
        is_as_usual = taken is not None and len(taken) == count
        return taken if is_as_usual and leaves_enough(everyone, taken) else None

    def _supposed(self, tags: Array, gone: int) -> Iterator[Array]:
        """The same values, handed out so that the first rows have the hardest ones to go with."""
        values = tags[: self.sensitive]
        values = values[:, np.lexsort(values)]  # now nothing is left of whose they were
        for value in values:
            _, code, counts = np.unique(value, return_inverse=True, return_counts=True)
            rows = np.where(value > CHANGED, counts[code], 0)
            commonest = np.argsort(-counts, kind="stable")[:_VALUES_SUPPOSED]
            orders = [np.lexsort((code, -rows)), np.lexsort((code, rows))]
            orders += [np.lexsort((code, rows > 0, code != one)) for one in commonest]
            orders.append(np.lexsort((code, np.where(rows > 0, rows, len(value) + 1))))
            for order in {order[:gone].tobytes(): order for order in orders}.values():
                yield np.r_[values[:, order], tags[self.sensitive :]]

    def _by_value(self, held: Array, offered: Array, cohort: Array, count: int = 0) -> Array | None:
        """Add the values that the held rows have least of, and of those what the cohort can spare.

        Past the need, it goes on to `count` rows with what the cohort can spare best.
        """
        if 0 < self.sensitive < len(held) and offered.shape[1] > _MANY and _meets(self.k, held[-1]):
            # People seldom matter now, and each of them would be a kind of row of its own below.
            by_values = Needs(self.k, self.counted[:-1], self.sensitive)
            found = by_values._by_value(held[:-1], offered[:-1], cohort[:-1], count)
            return (
                found if found is not None and self.met_by(np.c_[held, offered[:, found]]) else None
            )
        codes = np.array(
            [np.unique(column, return_inverse=True)[1] for column in np.c_[held, offered, cohort]],
            np.int64,
        ).reshape(len(held), held.shape[1] + offered.shape[1] + cohort.shape[1])
        ours, theirs, all_ = np.split(codes, [held.shape[1], held.shape[1] + offered.shape[1]], 1)
        values = codes.max(initial=0) + 1
        have = [np.bincount(column, minlength=values) for column in ours]
        left = [np.bincount(c, minlength=values) - n for c, n in zip(all_, have, strict=True)]
        # Rows with the same tags are one kind, and are taken in the order given.
        kind, first = rank_rows(theirs.T)
        in_order, ends = stable_order(kind), np.cumsum(np.bincount(kind, minlength=len(first)))
        free = np.diff(ends, prepend=0)
        taken, tags = np.empty(0, np.int64), held
        while not self.met_by(tags) or len(taken) < count:
            if not free.any():
                return None
            at_once = 1 + len(taken) // _AT_ONCE
            at_once = min(at_once, count - len(taken)) if len(taken) < count else at_once
            offer = np.repeat(np.arange(len(first)), np.minimum(free, at_once))
            ahead, example = occurrence(offer), first[offer]  # as if those ahead had been taken
            alike, spare = np.zeros((2, len(offer)), np.int64)
            for j, need in enumerate(self.counted):
                spare += left[j][theirs[j, example]] - ahead
                if not _meets(need, tags[j]):
                    is_no_value = offered[j, example] <= CHANGED
                    alike += have[j][theirs[j, example]] + ahead + len(kind) * is_no_value
            in_line = in_order[ends[offer] - free[offer] + ahead]
            best = np.lexsort((in_line, -spare, alike))[:at_once]
            taken, tags = np.r_[taken, in_line[best]], np.c_[tags, offered[:, in_line[best]]]
            np.subtract.at(free, offer[best], 1)
            for j, added in enumerate(theirs[:, in_line[best]]):
                np.add.at(have[j], added, 1)
                np.subtract.at(left[j], added, 1)
        return taken


def held_by_all(person: Array, tag: Array) -> Array:
    """The values that everybody has who has any."""
    counts = (person > CHANGED) & (tag > CHANGED)
    values, code = np.unique(tag[counts], return_inverse=True)
    return values[ByPeople.of(distinct(person[counts])[0], code, least=1).exempt]


def _windows(offered: int, count: int) -> Iterator[Array]:
    """The offered rows are in a secret order, so each run of them is a random choice."""
    for start in range(0, min(_TRIES * count, offered - count) + 1, count or 1):
        yield np.arange(start, start + count)


def _meets(need: int | DiversityRule, tags: Array) -> bool:
    """A value that has changed may have been anything: at worst none, or the commonest."""
    counts = np.sort(np.unique(tags[tags > CHANGED], return_counts=True)[1])[::-1].tolist()
    if not counts:
        return False
    worst = [counts[0] + np.count_nonzero(tags == CHANGED), *counts[1:]]
    demand = diversity_of(need, tags)
    return all(demand.spare_swaps(dict(enumerate(by_value))) >= 0 for by_value in (counts, worst))
