"""The one way in which kernels are compiled."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numba
from numba import types
from numba.core.types.function_type import CompileResultWAP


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


def kernel(
    *arguments: Any, reorder: bool = True, by_address: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """Compile a function for these argument types; it releases the GIL and is cached on disk.

    ``reorder`` lets sums be reassociated, which vectorises them. NaN and infinity always
    propagate, because the input checks rely on that. With ``by_address`` the result is a function
    for other kernels to call, whose ``address`` has the C calling convention.
    """
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "no_cfunc_wrapper": not by_address,
    }

    def compile_now(function: Callable[..., Any]) -> Any:
        try:
            compiled: Any = numba.njit(cache=True, **options)(function)
        except RuntimeError:  # No writable folder for the cache.
            compiled = numba.njit(**options)(function)
        _load_lightly(compiled)
        compiled.compile(arguments)
        compiled.disable_compile()
        return CompileResultWAP(compiled.overloads[arguments]) if by_address else compiled

    return compile_now


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a function for use inside kernels, where its own arithmetic keeps its order."""
    return numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True)(function)


def _load_lightly(dispatcher: Any) -> None:
    """Let a cached kernel load without first importing all of Numba's compiler.

    That import takes a quarter of a second, and machine code needs only Numba's runtime. This
    reaches into Numba, so after any surprise the kernel loads the ordinary way.
    """
    cache = getattr(dispatcher, "_cache", None)
    if cache is None or not hasattr(cache, "load_overload"):
        return
    ordinary = cache.load_overload

    def load(signature: Any, context: Any) -> Any:
        with suppress(Exception):
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            if (loaded := cache._load_overload(signature, context)) is not None:
                return loaded
        return ordinary(signature, context)

    cache.load_overload = load
