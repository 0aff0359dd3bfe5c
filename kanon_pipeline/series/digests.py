"""The keyed digests that a ledger holds in place of row keys and values.

These functions, and the fingerprints under them, are part of the ledger's format.
"""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
from pyarrow import types

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.rows.arrays import as_counted, plain, plain_type
from kanon_pipeline.rows.fingerprint import Hasher

CHANGED = 1  # in place of the digest of a value that has not always been the same


def family(kind: pa.DataType) -> str | None:
    """Types of one family give a value the same digest. A column of nulls alone fits any."""
    kind = plain_type(kind)
    if types.is_integer(kind):
        return "integer"
    if types.is_floating(kind):
        return "float"
    return None if types.is_null(kind) else str(kind).replace("large_", "")


def of_keys(columns: Mapping[str, pa.Array], names: Sequence[str], secret: Secret) -> Array:
    return secret.words("row key", np.sum([_cells(columns[n], n, secret) for n in names], axis=0))


def of_labels(labels: pa.Array, name: str, level: int, secret: Secret) -> Array:
    return secret.words("label", _cells(labels, name, secret), level)


def of_tags(values: pa.Array, name: str, secret: Secret) -> Array:
    """32 bits for each sensitive value or person, and 0 for none. A collision only counts less."""
    values = as_counted(plain(values))
    words = secret.words("tag", _cells(values, name, secret)).astype(np.uint32)
    return np.where(np.asarray(values.is_null()), 0, np.maximum(words, CHANGED + 1))


def _cells(array: pa.Array, name: str, secret: Secret) -> Array:
    kind = plain_type(array.type)
    if types.is_integer(kind):
        array = plain(array).cast(pa.int64(), safe=False)
    elif types.is_floating(kind):
        array = plain(array).cast(pa.float64())
    return Hasher(secret.word("ledger")).cells(array, name)
