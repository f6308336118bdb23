"""The one way in which kernels are compiled."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from typing import Any

import numba
from numba import extending, types

from rowsift.jit import _cache
from rowsift.jit._deferred import loading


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


class Kernel:
    """A function that is compiled, or loaded from the cache, when it is first called."""

    __qualname__: str

    def __init__(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], options: dict[str, Any]
    ) -> None:
        self.py_func, self._arguments, self._options = function, arguments, options
        self._compiled: Any = None
        update_wrapper(self, function, updated=())

    def __call__(self, *arguments: Any) -> Any:
        """Run the machine code."""
        return (self._compiled or self.compiled())(*arguments)

    def __reduce__(self) -> str:
        return self.__qualname__

    def compiled(self) -> Any:
        """Return Numba's dispatcher."""
        with loading:
            if self._compiled is None:
                self._compiled = _cache.compiled(self.py_func, self._dispatcher)
        return self._compiled

    def _dispatcher(self, function: Callable[..., Any], cache: bool) -> Any:
        dispatcher = numba.njit(cache=cache, **self._options)(function)
        _cache.load_lightly(dispatcher)
        dispatcher.compile(self._arguments)
        dispatcher.disable_compile()
        return dispatcher

    @cached_property
    def address(self) -> int:
        """Where other kernels can call it, by the C calling convention."""
        try:
            from numba.core.types.function_type import CompileResultWAP

            return CompileResultWAP(self.compiled().overloads[self._arguments]).address
        except (ImportError, AttributeError, TypeError):
            # The public way is slower to load, since it imports all of Numba's compiler.
            options = {name: self._options[name] for name in ("error_model", "fastmath")}
            self._callback = numba.cfunc(types.void(*self._arguments), **options)(self.py_func)
            return self._callback.address


@extending.typeof_impl.register(Kernel)
def _type_of_kernel(value: Kernel, context: Any) -> Any:
    """Let one kernel call another."""
    return numba.typeof(value.compiled())


def kernel(
    *arguments: Any, reorder: bool = True, by_address: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """Declare a `Kernel` for these argument types; it releases the GIL and is cached on disk.

    ``reorder`` lets sums be reassociated, which vectorises them. NaN and infinity always
    propagate, because the input checks rely on that. With ``by_address`` it has an ``address``.
    """
    options = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "no_cfunc_wrapper": not by_address,
    }
    return lambda function: Kernel(function, arguments, options)


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a function for use inside kernels, where its own arithmetic keeps its order."""
    return numba.njit(error_model="numpy", fastmath={"contract"}, forceinline=True)(function)
