"""From a ledger and today's rows to the next ledger."""

from dataclasses import replace

import numpy as np

from kanon_pipeline.core.numeric import Array, rank_rows, sorted_set, stable_order
from kanon_pipeline.planning.narrow import no_rows
from kanon_pipeline.rows.fingerprint import Index, mix
from kanon_pipeline.series.cohorts import joining
from kanon_pipeline.series.cohorts.changes import Cohorts
from kanon_pipeline.series.cohorts.erasure import without_their_values
from kanon_pipeline.series.cohorts.freezing import LastTags, rows_to_freeze
from kanon_pipeline.series.keys.identify import Rows
from kanon_pipeline.series.ledger.contents import Header, Ledger, as_words
from kanon_pipeline.series.ledger.ends import ranks_of_ends, sealed_ends
from kanon_pipeline.series.translation import Translation
from kanon_pipeline.solvers.constraints.demands import OpenClasses
from kanon_pipeline.solvers.problem import Problem, Solution


class Advance:
    """From one ledger to the next. Building it settles the old rows; the new are left to solve."""

    def __init__(
        self,
        ledger: Ledger,
        rows: Rows,
        translation: Translation,
        last_tags: LastTags,
        unshown: Array,
    ) -> None:
        """The ledger has today's erased keys, and may still have their rows."""
        self._unshown = unshown
        self.rows, self.translation, self._last_tags = rows, translation, last_tags
        at, secret, today = ledger.find(rows.keys), translation.secret, translation.today
        group, erased = ledger.groups_of(rows.keys, rows.group), np.zeros(len(ledger.keys), bool)
        known = ledger.find(ledger.erased)
        erased[known[known >= 0]] = True
        group[erased] = -1
        ends = ranks_of_ends(ledger, translation.encoding, secret)
        self.ledger, ends = without_their_values(ledger, ends, erased, today)
        self.cohorts = Cohorts(self.ledger, group, erased, ends, today, secret)
        self._lift_old_cohorts(group)

        new = np.flatnonzero(at < 0)
        new = new[~ledger.is_erased(rows.keys[new])]
        self.new = new[np.argsort(secret.words("arrivals", rows.keys[new]))]
        self.group = rows.group[self.new]  # by new row, as is the cohort that it has joined
        self.joined = np.full(len(new), -1)
        # With a kept entity, ranges, rules or information, new rows always make new cohorts.
        encoding = translation.encoding
        is_priced_by_row = encoding.has_measures or encoding.terms.objective == "information"
        self._shares_views = not (self.cohorts.known or is_priced_by_row or encoding.terms.rules)
        self.may_join = self._shares_views and not translation.today.ties_people
        if self.may_join and len(ledger.keys):
            self.joined = joining.refill(
                self.cohorts, self.group, self._open_classes().cost[self.group]
            )
        self.groups, self.problem, self.open_classes = self._arrivals()

    @property
    def _freezes(self) -> bool:
        """Only a run under `freeze` leaves the rows that the next can freeze."""
        return self.ledger.header.departures == self.translation.header.departures == "freeze"

    def _lift_old_cohorts(self, group: Array) -> None:
        """A population may have shrunk since a cohort was first shown."""
        cohorts, translation = self.cohorts, self.translation
        if translation.encoding.problem.limits is not None:
            may_be_shown = (self.ledger.shown & self._freezes) | (not cohorts.known)
            rows = np.flatnonzero(
                cohorts.shown | (cohorts.present & (cohorts.edit == 0) & may_be_shown)
            )
            cohort, first = np.unique(cohorts.cohort[rows], return_index=True)
            blanks = cohorts.blanks[cohort]
            lifted = translation.encoding.problem.lift(
                translation.vectors(blanks, group[rows[first]])
            )
            needed = lifted[:, translation.columns] < 0
            for i in np.flatnonzero((needed != blanks).any(axis=1)):
                cohorts.lost[cohort[i]] = needed[i]

    def _open_classes(self) -> OpenClasses:
        """For every group, though only those with new rows are given one."""
        cohorts, problem = self.cohorts, self.translation.encoding.problem
        open_classes = OpenClasses(problem.codes.copy(), np.full(problem.groups, np.inf))
        could_be_spoilt = self.translation.encoding.demands.distributions  # by a row that joins
        if could_be_spoilt or not self.may_join:
            return open_classes
        shown = np.bincount(cohorts.cohort[cohorts.shown], minlength=len(cohorts.origin)) > 0
        blanks = cohorts.blanks[shown & cohorts.pristine]
        views = cohorts.views[shown & cohorts.pristine]
        groups, weights = sorted_set(self.group), problem.weights[self.translation.columns]
        view = joining.cheapest(cohorts.today.labels[groups], blanks, views, weights)
        groups, blanks = groups[view >= 0], blanks[view[view >= 0]]
        open_classes.vectors[groups] = self.translation.vectors(blanks, groups)
        open_classes.cost[groups] = blanks @ weights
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
        larger. A pool that has changed draws again, or its release would prove why it had waited.
        """
        today, arrivals = self.cohorts.today, np.bincount(pool, sizes)
        if not (self.cohorts.known and today.needs.sensitive and len(self.ledger.keys)):
            return np.zeros(len(arrivals), bool)
        pool_of = np.full(len(today.labels), -1)
        pool_of[groups] = pool
        rows = mix(self.rows.keys[self.new] + today.tags[:, self.group].sum(axis=0, dtype="u8"))
        name = np.zeros(len(arrivals) + 1, np.uint64)
        np.add.at(name, pool_of[self.group], rows)
        draw = self.translation.secret.uniform("delay", name[:-1])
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
        cohorts, today, encoding = self.cohorts, self.translation.today, self.translation.encoding
        blanks = solution.vectors[:, self.translation.columns] < 0
        example = np.zeros(len(blanks), np.int64)
        example[solution.vector] = solution.group
        views = np.where(blanks, np.uint64(0), today.labels[example])

        old = np.flatnonzero(cohorts.pristine & self._shares_views)
        found = Index(cohorts.views[old].sum(axis=1)).find(views.sum(axis=1))
        fresh = found < 0
        cohort_of = len(cohorts.origin) + np.cumsum(fresh) - 1
        cohort_of[~fresh] = old[found[~fresh]]
        if not self.translation.encoding.demands.distributions:
            # The rows that waited in a cohort come back with its new class.
            cohorts.shown |= (
                cohorts.present & (cohorts.edit == 0) & np.isin(cohorts.cohort, cohort_of[~fresh])
            )

        cohort = self.joined.copy()
        cohort[vector >= 0] = cohort_of[vector[vector >= 0]]
        since = self._freeze(cohort, header.release)
        order = np.flatnonzero(cohort >= 0)
        order = order[np.argsort(self.new[order])]
        keys = self.rows.keys[self.new[order]]
        at = np.searchsorted(self.ledger.keys, keys)
        ends = (solution if encoding.has_measures else no_rows(encoding, fresh.sum())).ends
        added = len(cohorts.origin) + np.arange(fresh.sum(), dtype=np.int32)
        after = replace(
            self.ledger,
            header=header,
            keys=np.insert(self.ledger.keys, at, keys),
            cohort=np.insert(cohorts.cohort, at, cohort[order]),
            shown=np.insert(cohorts.shown, at, True),
            steady=np.insert(cohorts.steady, at, today.tags[:, self.group[order]], axis=1),
            strands=np.insert(self.ledger.strands, at, 0, axis=1),
            blanks=np.r_[cohorts.blanks, blanks[fresh]],
            views=np.r_[cohorts.views, views[fresh]],
            pristine=np.r_[cohorts.pristine, np.ones(len(added), bool)],
            family=np.r_[self.ledger.family[cohorts.origin], added],
            closed=np.r_[cohorts.closed, np.zeros(len(added), bool)],
            frozen_since=np.r_[since, np.zeros_like(added)],
            marks=np.r_[self.ledger.marks, as_words(filter(None, [self.ledger.header.mark]))],
            ends=sealed_ends(np.r_[cohorts.ends, ends], encoding, self.translation.secret),
            cells=self.ledger.cells[:0],
            live_rows=(),
            frozen_rows=(),
        )
        return (
            after.reordered(~np.insert(cohorts.erased, at, False))
            if cohorts.erased.any()
            else after
        )

    def _freeze(self, joined: Array, release: int) -> Array:
        """Show the frozen rows too. Gives, by cohort, the release in which it froze, or 0."""
        cohorts = self.cohorts
        if not self._freezes:
            return np.zeros(len(cohorts.origin), np.int32)
        is_live = (cohorts.count(cohorts.shown) > 0) | np.isin(
            np.arange(len(cohorts.origin)), joined
        )
        has_floors = bool(self.translation.encoding.spec.floors)
        frozen = rows_to_freeze(cohorts, is_live, self._last_tags, has_floors, self._unshown)
        cohorts.shown |= frozen
        since = self.ledger.frozen_since[cohorts.origin]
        return np.where(since, since, release) * (cohorts.count(frozen) > 0)
