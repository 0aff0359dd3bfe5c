"""The ends of each part's ranges, as a ledger keeps them."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.rows.arrays import whole
from kanon_pipeline.series.ledger import Ledger
from kanon_pipeline.series.sealed import seal, unseal
from kanon_pipeline.stages.encode import Encoding


def stored_ends(ledger: Ledger, name: str, kind: pa.DataType, secret: Secret) -> list[pa.Array]:
    """By part, the least and the greatest. If the column has become whole, they move outwards."""
    table, ends = unseal(ledger.ends, secret), []
    for end, outwards in (("_min", pc.floor), ("_max", pc.ceil)):
        own = whole(table[name + end]) if table.num_columns else pa.nulls(0, kind)
        is_rounded = pa.types.is_floating(own.type) and pa.types.is_integer(kind)
        if is_rounded:
            own = outwards(own)
        ends.append(own.cast(kind) if len(own) > own.null_count else pa.nulls(len(own), kind))
    return ends


def ranks_of_ends(ledger: Ledger, encoding: Encoding, secret: Secret) -> Array:
    """By part, range and side: the rank of the end on its scale, or -1."""
    ranks = np.empty((len(ledger.stars), len(encoding.terms.ranges), 2), np.int64)
    for j, name in enumerate(encoding.terms.ranges):
        scale = encoding.scales[name]
        for side, values in enumerate(stored_ends(ledger, name, scale.values.type, secret)):
            ranks[:, j, side] = scale.ranks_of(values)
    return ranks


def sealed_ends(ranks: Array, encoding: Encoding, secret: Secret) -> Array:
    columns = {
        end: encoding.scales[name].at(ranks[:, j, side])
        for j, name in enumerate(encoding.terms.ranges)
        for side, end in enumerate(encoding.terms.shown_as(name))
    }
    return seal(pa.table(columns), secret)
