"""How hot loops are compiled, and the bit tricks that they share.

Kernels release the GIL and allocate nothing: the caller passes every array in. That lets numba
leave out reference counting, which otherwise dominates calls between small kernels.
"""

import os
import stat
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic

from kanon_pipeline.numeric import Array

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {"nogil": True, "_nrt": False, "error_model": "numpy"}


def kernel(function: F) -> F:
    """Compile on first use, and cache beside the source or wherever this user can write."""
    try:
        return numba.njit(cache=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the install nor the home folder is writable
        folder = _private_cache()
    if folder is None:
        return numba.njit(**_OPTIONS)(function)
    numba.config.CACHE_DIR = str(folder)  # type: ignore[attr-defined]
    return numba.njit(cache=True, **_OPTIONS)(function)


def inline(function: F) -> F:
    """A helper that is compiled into the kernels that call it."""
    options: dict[str, Any] = {
        "forceinline": True,
        "no_cpython_wrapper": True,
        "no_cfunc_wrapper": True,
    }
    return numba.njit(**options, **_OPTIONS)(function)


def _private_cache() -> Path | None:
    """A temporary folder of this user's alone: cached kernels are code that will be run."""
    try:
        folder = Path(tempfile.gettempdir(), f"kanon-kernels-{os.getuid()}")
        folder.mkdir(mode=0o700, exist_ok=True)
        status = folder.lstat()
    except OSError:
        return None
    ours = status.st_uid == os.getuid() and status.st_mode == stat.S_IFDIR | 0o700
    return folder if ours else None


@intrinsic
def popcount(_context: Any, word: Any) -> Any:
    return numba.int64(word), lambda _c, builder, _s, arguments: builder.ctpop(arguments[0])


def random_state(seed: int) -> Array:
    return np.random.default_rng(seed).integers(1, 2**63, 1, np.uint64)


@inline
def below(state: Array, limit: int) -> int:
    """A random integer in [0, limit), from a linear congruential generator's top bits."""
    state[0] = state[0] * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
    return np.int64(state[0] >> np.uint64(33)) * limit >> 31  # type: ignore[return-value]


@inline
def tolerance(state: Array, temperature: float) -> float:
    """How much dearer a move may make the solution, drawn by the Metropolis rule."""
    return -temperature * np.log((below(state, 1 << 30) + 1) / (1 << 30))
