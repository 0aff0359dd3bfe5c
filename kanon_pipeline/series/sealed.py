"""The tables that a ledger must be able to read back. They are encrypted under the secret."""

import numpy as np
import pyarrow as pa

from kanon_pipeline.core.errors import InputError
from kanon_pipeline.core.numeric import Array
from kanon_pipeline.core.secret import Secret
from kanon_pipeline.rows.engine import joined, serialised

_PIECE = 2**26  # bytes that are encrypted at once
_TAG = 16  # what AES-SIV adds to each


def seal(table: pa.Table, secret: Secret) -> Array:
    content = serialised(table, compression="zstd") if table.num_columns else b""
    pieces = (secret.seal(content[at : at + _PIECE]) for at in range(0, len(content), _PIECE))
    return np.frombuffer(b"".join(pieces), np.uint8)


def unseal(sealed: Array, secret: Secret) -> pa.Table:
    step = _PIECE + _TAG
    pieces = [secret.unseal(sealed[at : at + step].tobytes()) for at in range(0, len(sealed), step)]
    if None in pieces:
        raise InputError("The ledger was made with another secret. Give it that one.")
    return joined([b"".join(filter(None, pieces))]) if pieces else pa.table({})
