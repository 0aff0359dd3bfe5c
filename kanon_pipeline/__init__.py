"""k-anonymous releases that lose few cells, prove how few, and are verified before publication.

Public names load on first use: Airflow imports this package while it is itself being imported.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from kanon_pipeline.core.errors import (
    DemandError,
    GateError,
    HazardError,
    InputError,
    KanonError,
    TransientError,
    VerificationError,
)

if TYPE_CHECKING:
    from kanon_pipeline.api import LinkedRelease, Release, anonymize, anonymize_files
    from kanon_pipeline.release.metrics import Metrics

__version__ = "0.2.0"
__all__ = [
    "DemandError",
    "GateError",
    "HazardError",
    "InputError",
    "KanonError",
    "LinkedRelease",
    "Metrics",
    "Release",
    "TransientError",
    "VerificationError",
    "anonymize",
    "anonymize_files",
]


if not TYPE_CHECKING:  # or a type checker would accept any misspelt name

    def __getattr__(name: str) -> Any:
        if name not in __all__:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(import_module("kanon_pipeline.api"), name)
