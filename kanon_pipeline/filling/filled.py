"""Fit on a sample of a release's rows, and fill them in batch by batch."""

import logging
import tempfile
import weakref
from collections.abc import Callable, Iterator, Mapping
from functools import cached_property, partial
from itertools import islice
from typing import IO

import numpy as np
import pyarrow as pa

from kanon_pipeline.core import stopping
from kanon_pipeline.core.errors import InputError, counted
from kanon_pipeline.core.numeric import Array, side_by_side
from kanon_pipeline.filling.below import Traits, traits_below
from kanon_pipeline.filling.draws import evenly
from kanon_pipeline.filling.lines import Line, by_family, line_of
from kanon_pipeline.filling.model import Hidden, Model
from kanon_pipeline.filling.possible import NOWHERE, Orders, beside_their_parents, left_blank
from kanon_pipeline.filling.published import BATCH_ROWS, Published, may_tell
from kanon_pipeline.filling.stretches import Stretches
from kanon_pipeline.policy import Terms, linked
from kanon_pipeline.policy.roles import FILLED, VECTOR_ID
from kanon_pipeline.policy.values import Table
from kanon_pipeline.release.folder import WrittenTables
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.rows.engine import joined, serialised
from kanon_pipeline.values.declared.keyed import released_keys

log = logging.getLogger(__name__)
_QIS_IN_A_MODEL, _MOST_CLUES = 40, 24
_STATES_IN_A_MODEL, _MOST_STATES, _MOST_BANDS = 600, 64, 24
# A cell is hidden because it is unusual beside the row's other QIs, so those say less of it than
# of a shown cell. That matters least in a column that is hidden nearly everywhere. Both figures are
# by measurement, on census extracts and surveys.
_DISTRUST, _DISTRUST_WITH_TOTALS = 0.4, 0.75
_TRUST_IN_A_RANGE = 0.6  # its class was formed by the other QIs, so its ends have said much of that


def fill_release(release: WrittenTables, seed: int) -> dict[str, "Filled"]:
    tables = {
        name: Published(written.terms, written.annex, written.batches, written.metrics.rows)
        for name, written in release.tables.items()
    }
    return fill(tables, release.terms, seed)


def fill(tables: Mapping[str, Published], of_all: Terms, seed: int) -> dict[str, "Filled"]:
    """Linked tables are filled from the top down, each with the rows above and below in view."""
    filled: dict[str, Filled] = {}
    for number, name in enumerate(linked.from_the_top(of_all)):
        links = of_all.layout[name]
        above = [(columns, filled[other]) for columns, other in links.links]
        below = partial(traits_below, name, tables, of_all)
        filled[name] = Filled(tables[name], links, above, below, (seed, number))
    return filled


class Filled:
    """Its rows are drawn once, when they are first asked for, and kept in a nameless file."""

    def __init__(
        self,
        table: Published,
        links: Table,
        above: "Above",
        below: Callable[[], list[Traits]],
        seed: tuple[int, int],
    ) -> None:
        self._below = below
        self._table, self._links, self._above, self._seed = table, links, above, seed
        self._keys: list[Array] = []
        self._states: list[Array] = []

    def batches(self) -> Iterator[pa.Table]:
        """At least one, which may be empty."""
        file, spans = self._drawn
        for start, size in spans:
            file.seek(start)
            yield joined([file.read(size)])

    @cached_property
    def left_blank(self) -> dict[str, str]:
        """The columns whose blanks stay, each with the reason."""
        return left_blank(self._table.terms, {n: c.line for n, c in self._columns.items()})

    @cached_property
    def _columns(self) -> dict[str, Stretches]:
        return _columns(self._table)

    def states_of(self, wanted: Array) -> Iterator[Array]:
        """For a table below: by column, the state of the row with each key, or else 0."""
        order, known, states = self._by_key
        at = np.searchsorted(known, wanted).clip(max=len(known) - 1)
        for column in states.T if len(known) else ():
            yield np.where(known[at] == wanted, column[order[at]] + 1, 0)

    @cached_property
    def _by_key(self) -> tuple[Array, Array, Array]:
        self._drawn  # noqa: B018
        keys = np.concatenate(self._keys or [np.empty(0, np.uint64)])
        order = np.argsort(keys)
        return order, keys[order], np.concatenate(self._states or [np.empty((0, 0))])

    @cached_property
    def _drawn(self) -> tuple[IO[bytes], list[tuple[int, int]]]:
        table, random = self._table, np.random.default_rng(self._seed)
        sample, columns = table.sample, self._columns
        if FILLED in sample.column_names:
            raise InputError(f"A filled table has its own column {FILLED!r}. Rename yours.")
        for name, why in self.left_blank.items() if table.warns else ():
            log.warning("The blanks of %r are not filled, since %s.", name, why)
        key = self._links.key_columns * (set(self._links.key_columns) <= set(sample.column_names))
        clues = _Clues(table, self._links, self._above, self._below() if key and columns else [])
        orders = Orders({name: column.line for name, column in columns.items()})
        names = [name for name, column in columns.items() if len(column.line.values)]
        blocks = [
            _Block(
                {name: columns[name] for name in names[at : at + _QIS_IN_A_MODEL]},
                clues,
                table,
                random,
            )
            for at in range(0, len(names) if len(sample) else 0, _QIS_IN_A_MODEL)
        ]
        file, spans = tempfile.SpooledTemporaryFile(2**25), []  # noqa: SIM115
        weakref.finalize(self, file.close)
        for batch in table.even_batches():
            stopping.check()
            vector, known = np.asarray(whole(batch[VECTOR_ID])), clues(batch)
            places = {name: column.line.start[vector] for name, column in columns.items()}
            for block in blocks:
                places |= block.draw(vector, known, random, is_whole=table.rows <= BATCH_ROWS)
            orders.keep(places, vector)
            beside_their_parents(table.terms, columns, places, vector, random)
            if key:
                states = [
                    columns[name].state[places[name].clip(0, len(columns[name].state) - 1)]
                    for name in names
                ]
                self._keys.append(released_keys(batch, key))
                self._states.append(
                    side_by_side(
                        [*states, *known.T[: clues.not_below]][:_MOST_CLUES], len(batch)
                    ).astype(np.int8)
                )
            for name in self.left_blank:
                places[name][columns[name].line.is_blank[vector]] = NOWHERE
            complete = _complete(batch, vector, table.terms, columns, places)
            spans.append((file.tell(), file.write(serialised(complete))))
        return file, spans


Above = list[tuple[list[str], Filled]]  # the columns of each reference, and its table


def _columns(table: Published) -> dict[str, Stretches]:
    lines = {name: line_of(name, table.terms, table.annex) for name in table.terms.qi or []}
    fair = int(
        np.clip(_STATES_IN_A_MODEL // min(len(lines) or 1, _QIS_IN_A_MODEL), 2, _MOST_STATES)
    )
    few, columns = [line for line in lines.values() if len(line.values) <= 4 * fair], {}
    for name, line in lines.items():
        if len(line.values) > fair and not line.is_ordered:
            line = by_family(line, [other for other in few if other is not line][:_QIS_IN_A_MODEL])
        columns[name] = Stretches(line, min(fair, _MOST_BANDS) if line.is_range else fair)
        if table.warns and (bare := int(line.sizes[line.start == line.stop].sum())):
            log.warning(
                "%s of %r cannot be filled, since the release publishes no value that would fit. "
                "Setting `totals` may help.",
                counted(bare, "cell"),
                name,
            )
    return columns


class _Clues:
    """The states of what is known beside a row's QIs: kept cells, and the rows above and below."""

    def __init__(self, table: Published, links: Table, above: Above, below: list[Traits]) -> None:
        self._table, self._key, self._above, self._below = table, links.key_columns, above, below
        kept = (name for name in table.terms.keep if name not in links.keys)
        self._kept = list(
            islice((n for n in kept if may_tell(whole(table.sample[n]))), _MOST_CLUES)
        )
        self.not_below = len(self._beside(table.sample[:1]))

    def __call__(self, rows: pa.Table) -> Array:
        states = self._beside(rows)
        for traits in self._below:
            states += list(traits.of(released_keys(rows, self._key)))
        return side_by_side(states, len(rows))

    def _beside(self, rows: pa.Table) -> list[Array]:
        states = [self._table.categories(name)(whole(rows[name])) for name in self._kept]
        for columns, other in self._above:
            states += other.states_of(released_keys(rows, columns))
        return states[: 2 * _MOST_CLUES]


class _Block:
    """Some QIs, and their model."""

    def __init__(
        self,
        columns: dict[str, Stretches],
        clues: _Clues,
        table: Published,
        random: np.random.Generator,
    ) -> None:
        sample = table.sample
        self._columns, known = columns, clues(sample)
        self._most = known.max(axis=0) + 1  # a state that the sample lacks is taken for this one
        seen = (np.bincount(clue, minlength=clue.max() + 2) + 0.1 for clue in known.T)
        shares = [
            *(column.shares for column in columns.values()),
            *(rows / rows.sum() for rows in seen),
        ]
        self._model = Model(shares, len(columns), table.is_rough)
        states, blank = self._cells(np.asarray(whole(sample[VECTOR_ID])), known)
        if blank:
            self._model.fit(states, blank, random)

    def draw(
        self, vector: Array, known: Array, random: np.random.Generator, is_whole: bool
    ) -> dict[str, Array]:
        """By QI and row, a place on its line."""
        states, blank = self._cells(vector, known)
        self._model.draw(states, blank, random, is_whole)
        places = {}
        for j, (name, column) in enumerate(self._columns.items()):
            places[name] = column.line.start[vector]
            if j in blank:
                rows = blank[j].rows
                rows = rows[np.lexsort([random.random(len(rows)), vector[rows], states[rows, j]])]
                places[name][rows] = column.value(
                    vector[rows], states[rows, j], evenly(len(rows), random)
                )
                places[name] = column.with_both_ends(vector, places[name], random)
        return places

    def _cells(self, vector: Array, known: Array) -> tuple[Array, dict[int, Hidden]]:
        states, blank = [], {}
        for j, column in enumerate(self._columns.values()):
            states.append(column.state[column.line.start[vector]])
            if len(rows := np.flatnonzero(column.is_open[vector])):
                blank[j] = Hidden(
                    rows, column.odds(vector[rows]), _trust(column.line), column.target
                )
        return np.column_stack([*states, np.minimum(known, self._most)]).astype(np.int16), blank


def _trust(line: Line) -> float:
    shown = float(line.sizes[line.is_exact].sum() / line.sizes.sum())
    distrust = _DISTRUST_WITH_TOTALS if line.totals else _DISTRUST
    return _TRUST_IN_A_RANGE if line.is_range else 1 - distrust * shown


def _complete(
    batch: pa.Table,
    vector: Array,
    terms: Terms,
    columns: dict[str, Stretches],
    places: dict[str, Array],
) -> pa.Table:
    """In the order of the source's columns, with the names of the drawn cells last."""
    origin = {shown: name for name in columns for shown in terms.shown_as(name)}
    cells, drawn = {}, []
    for name in dict.fromkeys(origin.get(shown, shown) for shown in batch.column_names):
        if name in columns:
            line = columns[name].line
            is_bare = (line.start[vector] == line.stop[vector]) | (places[name] == NOWHERE)
            cells[name] = line.typed.take(pa.array(places[name], mask=is_bare))
            drawn.append(~line.is_exact[vector] & ~is_bare)
        elif name != VECTOR_ID:
            cells[name] = batch[name]
    is_drawn = side_by_side(drawn, len(batch), bool)
    names = pa.array([name for name in cells if name in columns], pa.string())
    ends = np.r_[0, np.cumsum(is_drawn.sum(axis=1))].astype(np.int32)
    return pa.table(
        cells | {FILLED: pa.ListArray.from_arrays(ends, names.take(np.nonzero(is_drawn)[1]))}
    )
