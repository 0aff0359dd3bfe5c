"""Restate a lake library's errors. Their messages quote paths, and a partition's path is a cell."""

import re
from collections.abc import Iterator
from contextlib import contextmanager

from kanon_pipeline.core.errors import InputError, KanonError, TransientError, quoted

_PASSING = (
    "(?i)error sending request|connection|timed? ?out|slow ?down|service unavailable|curlCode"
)
_REFUSALS = {
    "(?i)equality delete": "it has equality deletes, which pyiceberg cannot apply. Compact it",
    "(?i)not ?found|no such file|does not exist|NoSuch": (
        "it, or a file that it lists, is not there. Check its name, and that it was not moved or "
        "vacuumed"
    ),
    "(?i)forbidden|denied|unauthori[sz]ed": "access is denied. Check the credentials",
}


@contextmanager
def restated(product: str, place: object) -> Iterator[None]:
    try:
        yield
    except (KanonError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, OSError) and error.errno and type(error) is OSError:
            raise  # the local disk
        start, said = f"Cannot read the {product} table {place}", f"{type(error).__name__} {error}"
        if feature := re.search(r"Feature '([\w-]+)' is not supported", said):
            raise unknown_features(product, place, [feature[1]]) from None
        for words, cause in _REFUSALS.items():
            if re.search(words, said):
                raise InputError(f"{start}: {cause}.") from None
        if re.search(_PASSING, said):
            raise TransientError(
                f"{start}: its store or catalog is out of reach. Run again."
            ) from None
        raise InputError(
            f"{start} ({type(error).__name__}): it is damaged, or needs a newer reader or other "
            "settings. Export it to Parquet first."
        ) from None


def unknown_features(product: str, place: object, names: list[str]) -> InputError:
    return InputError(
        f"The {product} table {place} uses {quoted(names)}, which kanon does not read. Export it "
        "to Parquet first."
    )
