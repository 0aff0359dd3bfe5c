"""How hot loops are compiled, and the bit tricks that they share.

Kernels release the GIL and allocate nothing: the caller passes every array in. That lets numba
leave out reference counting, which otherwise dominates calls between small kernels.

Arrays of indices are unsigned in the hottest loops, since numba checks the sign of any other.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import numba
import numpy as np
from numba.extending import intrinsic

from kanon_pipeline.core.numeric import Array
from kanon_pipeline.solvers.kernels.cache import KernelCache

F = TypeVar("F", bound=Callable[..., Any])
_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "_nrt": False,
    "error_model": "numpy",
    "no_cfunc_wrapper": True,
}


def kernel(function: F) -> F:
    """Compile on first use, and keep the machine code for later processes."""
    compiled = _compiled(function)
    compiled._cache = KernelCache(function)
    return compiled


def inline(function: F) -> F:
    """A helper that is compiled into the kernels that call it."""
    return _compiled(function, forceinline=True, no_cpython_wrapper=True)


def _compiled(function: Callable[..., Any], **options: Any) -> Any:
    compiled: Any = numba.njit(**_OPTIONS, **options)(function)
    typed_call = compiled.get_call_template

    def with_wide_integers(arguments: Any, keywords: Any) -> Any:
        """numba would compile it again for each constant and each width that it is given."""
        widened = (numba.int64 if isinstance(a, numba.types.Integer) else a for a in arguments)
        return typed_call(tuple(widened), keywords)

    compiled.get_call_template = with_wide_integers
    return compiled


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
