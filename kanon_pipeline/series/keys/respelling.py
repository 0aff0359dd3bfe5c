"""Notice known rows that come back as strangers, because their keys are spelt another way.

The ledger has only digests. So the strangers' keys are respelt in each usual way, and sought among
the rows that are absent. Keys that are really new match none of those.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError, counted, quoted
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.grouping.context import Context
from kanon_pipeline.rows.arrays import is_text, plain_type
from kanon_pipeline.rows.source import Columns
from kanon_pipeline.series.keys.identify import Rows
from kanon_pipeline.series.ledger import digests
from kanon_pipeline.series.ledger.contents import Ledger
from kanon_pipeline.values.declared.keyed import earlier_pseudonyms, pseudonyms
from kanon_pipeline.values.text import ids

_MOST_TRIED = 20_000  # strangers, in the secret order of their keys
_CORRECTED = (
    "`row_key` is a pseudonym of floats or decimals, which now get the same one as an integer. The "
    "ledger still knows these rows, but their pseudonyms are not those of the earlier releases."
)


def recognising(ledger: Ledger, rows: Rows, context: Context) -> Ledger:
    """The ledger for these rows. It raises if some of them are known under another spelling."""
    row_key, secret = context.policy.row_key, context.secret
    texts = [name for name in row_key if is_text(plain_type(context.source.type_of(name)))]
    if not texts:  # any other type has one spelling, and a change of type is refused
        return ledger
    at = ledger.find(rows.keys)
    absent, strangers = np.delete(ledger.keys, at[at >= 0]), np.sort(rows.number[at < 0])
    absent = np.r_[absent, np.setdiff1d(ledger.erased[ledger.matched], rows.keys[at < 0])]
    if not len(absent) or not len(strangers):
        return ledger
    recodings = {
        n: recoding for n, recoding in context.terms.recode.items() if n not in context.policy.drop
    }
    replaced = [name for name in row_key if name in recodings and recodings[name].pseudonym]
    as_read = {name: context.source.whole_column(name).take(strangers) for name in row_key}
    as_stored = as_read | {n: context.stored.whole_column(n).take(strangers) for n in replaced}

    def keys(cells: Columns, rows: Array | slice) -> Array:
        """Of these strangers, had they been stored with these cells."""
        cells = {
            n: pseudonyms(column, secret) if n in replaced else column
            for n, column in cells.items()
        }
        others = {name: as_read[name].take(np.arange(len(strangers))[rows]) for name in row_key}
        return digests.of_keys(others | cells, row_key, secret)

    everyone = slice(None)
    before = {name: earlier_pseudonyms(as_stored[name], secret) for name in replaced}
    earlier = digests.of_keys(as_read | before, row_key, secret)
    if (known := np.isin(earlier, absent) & (ledger.find(earlier) >= 0)).any():
        context.warn([_CORRECTED])
        return _rekeyed(ledger, earlier[known], keys({}, everyone)[known])

    tried = np.argsort(keys({}, everyone))[:_MOST_TRIED]
    spellings = _spellings({name: as_stored[name].take(tried) for name in texts})
    if (known := np.any([np.isin(keys(cells, tried), absent) for cells in spellings], 0)).any():
        raise InputError(
            f"At least {counted(known.sum(), 'row')} that the ledger knows came back with "
            f"`row_key` {quoted(row_key)} spelt another way, as with `1` for `01` or `1.0`. Taken "
            "for new, they could show what was hidden. Write the keys as they were."
        )
    return ledger


def _rekeyed(ledger: Ledger, old: Array, new: Array) -> Ledger:
    keys = ledger.keys.copy()
    keys[np.searchsorted(ledger.keys, old)] = new
    return replace(ledger, keys=keys).reordered(np.argsort(keys))


def _spellings(columns: Columns) -> Iterator[Columns]:
    """Each column respelt alone, and all of them in the same way."""
    texts = {name: ids.as_text(values).to_pylist() for name, values in columns.items()}
    for respell in ids.RESPELLINGS:
        respelt = {
            n: pa.array(map(respell, column), pa.large_string()) for n, column in texts.items()
        }
        yield dict(respelt)
        if len(respelt) > 1:
            yield from ({name: values} for name, values in respelt.items())
