"""From a ledger and today's rows to the next ledger, and from that to what the release shows."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array, rank_rows, stable_order
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.rows.fingerprint import distinct, lookup, mix
from kanon_pipeline.series import digests, joining
from kanon_pipeline.series.companions import Needs
from kanon_pipeline.series.ends import ranks_of_ends, sealed_ends
from kanon_pipeline.series.identify import Rows
from kanon_pipeline.series.ledger import Header, Ledger, as_words
from kanon_pipeline.series.parts import Parts, Today
from kanon_pipeline.solvers.constraints.open_classes import OpenClasses
from kanon_pipeline.solvers.problem import Problem, Solution
from kanon_pipeline.stages.encode import Encoding
from kanon_pipeline.stages.narrow import no_rows, showing
from kanon_pipeline.values.bins import other_spellings


@dataclass(frozen=True)
class Translation:
    """Between a problem, whose columns are in the table's order, and a ledger's views."""

    encoding: Encoding
    header: Header
    secret: Secret

    @cached_property
    def columns(self) -> Array:
        """The problem's column for each of the ledger's."""
        return np.array([j for name in self.header.levels for j in self.encoding.spans[name]])

    @cached_property
    def today(self) -> Today:
        encoding, columns, groups = self.encoding, self.columns, self.encoding.groups
        tags = [digests.of_tags(groups.values[n], n, self.secret) for n, _ in self.header.counted]
        ranges = encoding.terms.ranges
        problem, showable = encoding.problem, np.ones(len(groups.keys), bool)
        if problem.limits is not None:
            showable = problem.limits.allows(np.where(encoding.demands.fixed, problem.codes, -1))
        return Today(
            labels=np.column_stack([c for name in self.header.levels for c in self._labels(name)]),
            tags=np.array(tags, np.uint32).reshape(len(tags), len(groups.keys)),
            ranks=np.array([encoding.scales[n].rank for n in ranges], np.int64)
            .reshape(len(ranges), len(groups.keys))
            .T,
            flags=np.argsort(columns)[[encoding.spans[name][0] for name in ranges]],
            needs=Needs(
                k=encoding.problem.k,
                counted=[need for _, need in self.header.counted],
                sensitive=len(encoding.terms.diversity),
            ),
            ties_people=encoding.terms.entity_is_kept,
            hides=encoding.demands.hides[np.ix_(columns, columns)],
            fixed=encoding.demands.fixed[columns],
            showable=np.r_[showable, False],
        )

    def _labels(self, name: str) -> list[Array]:
        spec = self.encoding.spec
        if name in spec.scales:
            return [digests.of_labels(spec.groups.values[name].is_null(), name, 0, self.secret)]
        hierarchy, levels = spec.hierarchies.get(name), list[Array]()
        for level, labels in enumerate(hierarchy.levels if hierarchy else [spec.values[name]]):
            own = digests.of_labels(labels, name, level, self.secret)
            # Values that have no label at this level must not pass for having the same one.
            levels.append(np.where(labels.is_null(), mix(levels[-1]), own) if level else own)
        return [level[spec.codes[name]] for level in levels]

    def relabelled(self, ledger: Ledger) -> Ledger:
        """With today's spelling of each band: one new fraction turns `30-39` into `[30, 40)`."""
        views, spec, column = ledger.views.copy(), self.encoding.spec, 0
        for name, levels in self.header.levels.items():
            hierarchy, word = spec.hierarchies.get(name), spec.terms.recode.get(name)
            for level in range(levels):
                is_banded = (
                    name in spec.terms.bins if level else word and (word.width or word.edges)
                )
                if is_banded:
                    labels = hierarchy.levels[level] if hierarchy else spec.values[name]
                    self._respell(views[:, column + level], labels, name, level)
            column += levels
        return ledger if np.array_equal(views, ledger.views) else replace(ledger, views=views)

    def _respell(self, views: Array, labels: pa.Array, name: str, level: int) -> None:
        todays = set(labels.drop_null().to_pylist())
        pairs = {old: new for new in todays for old in other_spellings(new) if old not in todays}
        old, new = (
            digests.of_labels(pa.array(own, pa.large_string()), name, level, self.secret)
            for own in (pairs.keys(), pairs.values())
        )
        at = lookup(old).get_indexer(views)
        views[at >= 0] = new[at[at >= 0]]

    def vectors(self, stars: Array, group: Array) -> Array:
        """The problem's vector for each view, given a group that it is true of."""
        return np.where(stars[:, np.argsort(self.columns)], -1, self.encoding.problem.codes[group])

    def digest(self, rows: Rows) -> str:
        """Equal for two sources that would get the same plan."""
        tags = (mix(own, d) for d, own in enumerate(self.today.tags))
        of_group = self.today.labels.sum(axis=1) + sum(tags)
        floors = (own for floor in self.encoding.spec.floors for own in floor.allowed.values())
        of_group += sum(mix(allowed, 2 * i) for i, allowed in enumerate(floors))
        values = self.encoding.groups.values
        of_group += sum(
            digests.of_labels(values[n], n, 1, self.secret) for n in self.encoding.scales
        )
        total = mix(rows.keys + of_group[rows.group]).sum(keepdims=True)
        weights = mix(
            self.encoding.problem.weights[self.columns] + (np.arange(len(self.columns)) << 32)
        )
        terms = weights.sum(keepdims=True)
        return f"{self.secret.words('source', total, terms)[0]:016x}"


class Advance:
    """From one ledger to the next. Building it settles the old rows; the new are left to solve."""

    def __init__(self, ledger: Ledger, rows: Rows, translation: Translation) -> None:
        self.ledger, self.rows, self.translation = ledger, rows, translation
        at, secret = ledger.find(rows.keys), translation.secret
        group = np.full(len(ledger.keys), -1, np.int32)
        group[at[at >= 0]] = rows.group[at >= 0]
        self.parts = Parts(
            ledger,
            group,
            ranks_of_ends(ledger, translation.encoding, secret),
            translation.today,
            secret,
        )
        self._lift_old_parts(group)
        self.all_are_strangers = len(ledger.keys) > 0 and len(at) > 0 and bool((at < 0).all())

        new = np.flatnonzero(at < 0)
        self.new = new[np.argsort(secret.words("arrivals", rows.keys[new]))]
        self.group = rows.group[self.new]  # by new row, as is the part that it has joined
        self.joined = np.full(len(new), -1)
        # Whole people and ranges are solved apart from the old parts, and make parts of their own.
        self.may_join = not (
            self.parts.known or translation.today.ties_people or translation.encoding.scales
        )
        if self.may_join and len(ledger.keys):
            self.joined = joining.refill(
                self.parts, self.group, self._open_classes().cost[self.group]
            )
        self.groups, self.problem, self.open_classes = self._arrivals()

    def _lift_old_parts(self, group: Array) -> None:
        """A population may have shrunk since a part was first shown."""
        parts, translation = self.parts, self.translation
        if translation.encoding.problem.limits is not None:
            rows = np.flatnonzero(
                parts.shown | (parts.present & (parts.edit == 0) & (not parts.known))
            )
            part, first = np.unique(parts.part[rows], return_index=True)
            stars = parts.stars[part]
            lifted = translation.encoding.problem.lift(
                translation.vectors(stars, group[rows[first]])
            )
            needed = lifted[:, translation.columns] < 0
            for i in np.flatnonzero((needed != stars).any(axis=1)):
                parts.lost[part[i]] = needed[i]

    def _open_classes(self) -> OpenClasses:
        """For every group, though only those with new rows are given one."""
        parts, problem = self.parts, self.translation.encoding.problem
        open_classes = OpenClasses(problem.codes.copy(), np.full(problem.groups, np.inf))
        if (
            not self.may_join or self.translation.encoding.demands.distributions
        ):  # a row can spoil those
            return open_classes
        shown = np.bincount(parts.part[parts.shown], minlength=len(parts.origin)) > 0
        stars, views = parts.stars[shown & parts.pristine], parts.views[shown & parts.pristine]
        groups, weights = np.unique(self.group), problem.weights[self.translation.columns]
        view = joining.cheapest(parts.today.labels[groups], stars, views, weights)
        groups, stars = groups[view >= 0], stars[view[view >= 0]]
        open_classes.vectors[groups], open_classes.cost[groups] = (
            self.translation.vectors(stars, groups),
            stars @ weights,
        )
        return open_classes

    def _arrivals(self) -> tuple[Array, Problem, OpenClasses | None]:
        """The new rows as a problem, without those that can join no class and form none."""
        encoding, open_classes = self.translation.encoding, self._open_classes()
        sizes = np.bincount(self.group[self.joined < 0], minlength=encoding.problem.groups)
        groups = np.flatnonzero(sizes * self.translation.today.showable[:-1])
        pool = rank_rows(encoding.problem.codes[groups][:, encoding.demands.fixed])[0]
        enough = encoding.problem.satisfied(groups, pool, sizes[groups])[pool]
        for demand in encoding.demands.distributions:
            enough &= (demand.excess(groups, pool, sizes[groups]) == 0)[pool]
        enough &= ~self._delayed(groups, pool, sizes[groups])[pool]
        # Rows that are too few by themselves cannot share a class, so each must join an open one.
        groups = groups[enough | np.isfinite(open_classes.cost[groups])]
        can_join = np.isfinite(open_classes.cost[groups]).any()
        problem = encoding.problem.subset(groups, sizes[groups])
        return groups, problem, open_classes.subset(groups) if can_join else None

    def _delayed(self, groups: Array, pool: Array, sizes: Array) -> Array:
        """By pool of arrivals: whether the secret has it wait, although it need not.

        Arrivals wait while they share a sensitive value. Were that the only cause, a reader who
        knows who arrived would learn it. So half of the small pools wait too, and a few of the
        larger. A pool keeps its draw until it is released, so it waits until it has grown enough.
        """
        today, ledger, arrivals = self.parts.today, self.ledger, np.bincount(pool, sizes)
        if not (self.parts.known and today.needs.sensitive and len(ledger.keys)):
            return np.zeros(len(arrivals), bool)
        name = np.zeros(len(arrivals), np.uint64)
        name[pool] = today.labels[groups][:, today.fixed].sum(axis=1)
        of_part = lookup(name).get_indexer(ledger.views[:, today.fixed].sum(axis=1))
        released_so_far = np.bincount(of_part[ledger.part] + 1, minlength=len(name) + 1)[1:]
        draw = self.translation.secret.uniform("delay", name, released_so_far)
        return draw < np.minimum(1, 2 * today.needs.k / arrivals) ** 2 / 2

    def finish(self, solution: Solution, header: Header) -> Ledger:
        """The next ledger. `solution` has the arrivals, by the groups of the whole table."""
        solved = np.flatnonzero((self.joined < 0) & np.isin(self.group, solution.group))
        by_group = np.argsort(solution.group, kind="stable")
        vector = np.full(len(self.new), -1)
        vector[solved[stable_order(self.group[solved])]] = np.repeat(
            solution.vector[by_group], solution.rows[by_group]
        )
        return self.with_classes(vector, solution, header)

    def with_classes(self, vector: Array, solution: Solution, header: Header) -> Ledger:
        """The same, given the class of each new row in `solution`, or -1."""
        parts, today, encoding = self.parts, self.translation.today, self.translation.encoding
        stars = solution.vectors[:, self.translation.columns] < 0
        example = np.zeros(len(stars), np.int64)
        example[solution.vector] = solution.group
        views = np.where(stars, np.uint64(0), today.labels[example])

        old = np.flatnonzero(parts.pristine & (not parts.known and not encoding.scales))
        found = lookup(parts.views[old].sum(axis=1)).get_indexer(views.sum(axis=1))
        fresh = found < 0
        part_of = len(parts.origin) + np.cumsum(fresh) - 1
        part_of[~fresh] = old[found[~fresh]]
        if not self.translation.encoding.demands.distributions:
            # The rows that waited in a part come back with its new class.
            parts.shown |= parts.present & (parts.edit == 0) & np.isin(parts.part, part_of[~fresh])

        part = self.joined.copy()
        part[vector >= 0] = part_of[vector[vector >= 0]]
        order = np.flatnonzero(part >= 0)
        order = order[np.argsort(self.new[order])]
        keys = self.rows.keys[self.new[order]]
        at = np.searchsorted(self.ledger.keys, keys)
        ends = solution.ends if encoding.scales else np.empty((fresh.sum(), 0, 2), np.int64)
        return Ledger(
            header,
            keys=np.insert(self.ledger.keys, at, keys),
            part=np.insert(parts.part, at, part[order]),
            shown=np.insert(parts.shown, at, True),
            steady=np.insert(parts.steady, at, today.tags[:, self.group[order]], axis=1),
            stars=np.r_[parts.stars, stars[fresh]],
            views=np.r_[parts.views, views[fresh]],
            pristine=np.r_[parts.pristine, np.ones(fresh.sum(), bool)],
            marks=np.r_[self.ledger.marks, as_words(filter(None, [self.ledger.header.mark]))],
            files=self.ledger.files,
            ends=sealed_ends(np.r_[parts.ends, ends], encoding, self.translation.secret),
        )


@dataclass(frozen=True)
class Shown:
    solution: Solution  # of the rows that are released
    vector: Array  # by source row: its class, or -1
    too_few: int  # new rows that wait for more
    waiting: int  # rows that were released before, and now wait with their part


def shown_by(ledger: Ledger, rows: Rows, translation: Translation) -> Shown:
    """The release that a ledger records as its latest, given the rows that it was made from."""
    encoding, at = translation.encoding, ledger.find(rows.keys)
    problem = encoding.problem
    shown = np.r_[ledger.shown, False][at]
    part, group = ledger.part[at[shown]], rows.group[shown]
    vector, solution = np.full(len(at), -1, np.int32), no_rows(encoding)
    if len(part) and encoding.scales:
        solution, vector[rows.number[shown]] = _with_ranges(ledger, part, group, translation)
    elif len(part):
        pair, example = distinct(part.astype(np.int64) << 32 | group)
        vectors = translation.vectors(ledger.stars[part[example]], group[example])
        label = np.arange(len(example))
        solution = Solution.under(
            problem, group[example].astype(np.int64), label, np.bincount(pair), vectors
        )
        vector[rows.number[shown]] = rank_rows(vectors)[0].astype(np.int32)[pair]
    bound = solution.cost - ledger.header.solved.unproven
    too_few = int((at < 0).sum())
    return Shown(
        replace(solution, lower_bound=bound), vector, too_few, len(at) - len(part) - too_few
    )


def _with_ranges(
    ledger: Ledger, part: Array, group: Array, translation: Translation
) -> tuple[Solution, Array]:
    """The solution for some rows, each given by its part and its group; and each row's class."""
    encoding = translation.encoding
    parts, first, own = np.unique(part, return_index=True, return_inverse=True)
    vectors = translation.vectors(ledger.stars[parts], group[first])
    ends = ranks_of_ends(ledger, encoding, translation.secret)[parts]
    label, example = rank_rows(np.c_[vectors, ends.reshape(len(ends), -1)])  # as `showing` sorts
    order = np.argsort(label[own], kind="stable")
    shares = group[order].astype(np.int64), label[own][order], np.ones(len(own), np.int64)
    return showing(encoding, Solution(*shares, vectors[example], 0, ends=ends[example])), label[own]
