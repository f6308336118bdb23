"""The one way in which kernels are compiled."""

from collections.abc import Callable
from typing import Any

import numba
from numba import types


def _array(dtype: Any, ndim: int = 1, *, writable: bool = False) -> types.Array:
    return types.Array(dtype, ndim, "C", readonly=not writable)


# Read-only types accept writable arrays too, so each kernel compiles for a single signature.
VECTOR = _array(types.float64)
MATRIX = _array(types.float64, 2)
OFFSETS = _array(types.int64)
COLUMNS = _array(types.uint32)
OUT_VECTOR = _array(types.float64, writable=True)
OUT_MATRIX = _array(types.float64, 2, writable=True)
OUT_OFFSETS = _array(types.int64, writable=True)
OUT_COLUMNS = _array(types.uint32, writable=True)
FLOAT = types.float64
INT = types.int64
SEED = types.uint64
FLAG = types.boolean


def kernel(*arguments: Any, reorder: bool = True) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function for these argument types; it releases the GIL and is cached on disk.

    ``reorder`` lets sums be reassociated, which vectorises them. NaN and infinity always
    propagate, because the input checks rely on that.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "no_cfunc_wrapper": True,
    }

    def compile_now(function: Callable[..., Any]) -> Any:
        try:
            compiled = numba.njit(arguments, cache=True, **options)(function)
        except RuntimeError:  # No writable folder for the cache.
            compiled = numba.njit(arguments, **options)(function)
        return compiled

    return compile_now
