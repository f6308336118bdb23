"""The one way in which kernels are compiled."""

from typing import Any

import numba
import numpy as np
from numba import extending, types

from rowsift.jit import _cache, _intrinsics
from rowsift.jit._kernel import Function, Kernel
from rowsift.jit._simd import Intrinsic
from rowsift.jit._types import POINTER, Type


def compile_kernel(kernel: Kernel) -> Any:
    """Return the dispatcher of a kernel's machine code, which comes from the cache if it can."""

    def build(function: Any, cache: bool) -> Any:
        options = {"nogil": True, "error_model": "numpy", **kernel.options}
        dispatcher = numba.njit(cache=cache, **options)(function)
        _cache.load_lightly(dispatcher)
        dispatcher.compile(_signature(kernel))
        dispatcher.disable_compile()
        return dispatcher

    return _cache.compiled(_with_intrinsics(kernel), build)


def compile_inlined(function: Function) -> Any:
    """Return the dispatcher of a function that only kernels call."""
    wrappers: dict[str, Any] = {"no_cpython_wrapper": True, "no_cfunc_wrapper": True}
    jit = numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True, **wrappers)
    return jit(_with_intrinsics(function))


def c_function(kernel: Kernel) -> tuple[int, Any]:
    """Return the address of a kernel as a C function, and the object that keeps it valid."""
    try:
        from numba.core.types.function_type import CompileResultWAP

        owner: Any = CompileResultWAP(kernel.compiled().overloads[_signature(kernel)])
    except (ImportError, AttributeError, TypeError):
        # The public way is slower to load, since it imports all of Numba's compiler.
        options = {"error_model": "numpy", "fastmath": kernel.options["fastmath"]}
        owner = numba.cfunc(types.void(*_signature(kernel)), **options)(_with_intrinsics(kernel))
    return owner.address, owner


def _with_intrinsics(function: Function) -> Any:
    used = {
        name: getattr(_intrinsics, value.name)
        for name, value in function.py_func.__globals__.items()
        if isinstance(value, Intrinsic)
    }
    return function.with_globals(used)


def _signature(kernel: Kernel) -> tuple[Any, ...]:
    return tuple(map(_numba_type, kernel.types))


def _numba_type(kind: Type) -> Any:
    number = numba.from_dtype(np.dtype(kind.dtype))
    if kind is POINTER:
        return types.CPointer(number)
    return types.Array(number, kind.ndim, "C", readonly=not kind.writable) if kind.ndim else number


@extending.typeof_impl.register(Function)
def _type_of_function(value: Function, context: Any) -> Any:
    """Let a kernel call another, or an inlined function."""
    return numba.typeof(value.compiled())
