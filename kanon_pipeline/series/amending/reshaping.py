"""Carry out the amendments that a ledger has waiting, by joining and splitting its cohorts.

The result is a ledger like any other, from which the run goes on as usual.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.series.amending.for_a_higher_k import joined_for_k
from kanon_pipeline.series.amending.for_a_new_qi import split_by
from kanon_pipeline.series.keys.identify import Rows
from kanon_pipeline.series.ledger.contents import Header, Ledger
from kanon_pipeline.series.ledger.digests import seal, unseal
from kanon_pipeline.series.ledger.ends import ranks_of_ends, sealed_ends
from kanon_pipeline.series.translation import Translation


class Reshaped(NamedTuple):
    ledger: Ledger
    unshown: Array  # by cohort and column: where it differs from what its rows last showed


def with_blank_columns(ledger: Ledger, ours: Header, secret: Secret) -> Ledger:
    """With each new QI, hidden in every cohort. The run's options about it become the series'."""
    header = ledger.header
    levels = {name: count for name, count in ours.levels.items() if name not in header.levels}
    if not levels:
        return ledger
    cells, more = unseal(ledger.cells, secret), ((0, 0), (0, sum(levels.values())))
    plain = [name for name in levels if name not in ours.terms.get("ranges", ())]
    blanks = dict.fromkeys(plain * (header.departures == "freeze"), pa.nulls(len(ledger.blanks)))
    return replace(
        ledger,
        header=header.model_copy(update={"terms": ours.terms, "levels": header.levels | levels}),
        blanks=np.pad(ledger.blanks, more, constant_values=True),
        views=np.pad(ledger.views, more),
        cells=seal(pa.table(dict(zip(cells.column_names, cells, strict=True)) | blanks), secret),
    )


def reshaped(ledger: Ledger, rows: Rows, listed: Array, translation: Translation) -> Reshaped:
    """`listed` has the keys to erase. Under `timing: secret`, old rows never show a new QI."""
    header, encoding, secret = ledger.header, translation.encoding, translation.secret
    names = header.new_qi if header.terms["timing"] == "known" else []
    if not (names or header.pending("k")):
        return Reshaped(ledger, np.zeros_like(ledger.blanks))
    blanks, ends = ledger.blanks, ranks_of_ends(ledger, encoding, secret)
    origin = np.arange(len(blanks))
    if header.pending("k"):
        ledger, ends = joined_for_k(ledger, ends, translation)
    group = ledger.groups_of(rows.keys, rows.group)
    group[np.isin(ledger.keys, listed)] = -1
    for name in names:
        ledger, ends, parent = split_by(name, ledger, ends, group, translation)
        origin = origin[parent]
    cells = unseal(ledger.cells, secret)
    cells = seal(cells.take(origin) if cells.num_columns else cells, secret)
    ledger = replace(ledger, ends=sealed_ends(ends, encoding, secret), cells=cells)
    return Reshaped(ledger, ledger.blanks != blanks[origin])
