"""A type for decimals whose column declares no precision."""

from collections.abc import Iterable

import pyarrow as pa
import pyarrow.compute as pc

from kanon_pipeline.core.errors import InputError


def decimal_type(name: str, texts: Iterable[pa.Array]) -> pa.DataType:
    """With the longest fraction that they have. The precision stays as the numbers grow."""
    whole = scale = 0
    for text in texts:
        before, after = pc.extract_regex(text, r"^-?0*(?P<a>\d*)\.?(?P<b>\d*)$").flatten()
        whole = max(whole, pc.max(pc.utf8_length(before)).as_py() or 0)
        scale = max(scale, pc.max(pc.utf8_length(after)).as_py() or 0)
    if whole + scale > 76:
        raise InputError(
            f"Column {name!r} has numbers of over 76 digits. Round it in a query, or drop it."
        )
    return pa.decimal128(38, scale) if whole + scale <= 38 else pa.decimal256(76, scale)
