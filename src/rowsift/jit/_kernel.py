"""Declaring kernels. Numba is not imported until one of them has to run as machine code."""

from collections.abc import Callable
from functools import cached_property, update_wrapper
from types import FunctionType
from typing import Any

import numpy as np

from rowsift.jit._allowance import allowance
from rowsift.jit._deferred import Deferred, loading
from rowsift.jit._types import FLOAT, Type

compiler = Deferred("rowsift.jit._compile")


class Function:
    """A Python function that has a compiled form."""

    __qualname__: str

    def __init__(self, function: Any) -> None:
        self.py_func = function
        self._compiled: Any = None
        update_wrapper(self, function, updated=())

    def __reduce__(self) -> str:
        return self.__qualname__

    def compiled(self) -> Any:
        """Return Numba's dispatcher."""
        with loading:
            if self._compiled is None:
                self._compiled = self._compile()
        return self._compiled

    def _compile(self) -> Any:
        return compiler.compile_inlined(self)

    def __call__(self, *arguments: Any) -> Any:
        """Run in the interpreter, for a kernel that is being interpreted."""
        return self._counting(*arguments)

    @cached_property
    def _counting(self) -> Any:
        return self.with_globals({"range": allowance.counted_range})

    def with_globals(self, names: dict[str, Any]) -> Any:
        """Return a copy of the function in which some global names mean something else."""
        function = self.py_func
        names = function.__globals__ | names
        return FunctionType(
            function.__code__, names, None, function.__defaults__, function.__closure__
        )


class Kernel(Function):
    """A function that is compiled, or loaded from the cache, when it is first needed."""

    def __init__(self, function: Any, types: tuple[Type, ...], options: dict[str, Any]) -> None:
        super().__init__(function)
        self.types, self.options = types, options

    def __call__(self, *arguments: Any) -> Any:
        """Run the machine code, unless the `allowance` covers the interpreter."""
        if self._compiled is not None:
            return self._compiled(*arguments)
        result = self.interpreted(*arguments)
        return self.compiled()(*arguments) if result is NotImplemented else result

    def _compile(self) -> Any:
        return compiler.compile_kernel(self)

    @cached_property
    def address(self) -> int:
        """Where other kernels can call it, by the C calling convention."""
        address, self._owner = compiler.c_function(self)
        return address

    def interpreted(self, *arguments: Any) -> Any:
        """Run in the interpreter; or else change nothing, and return ``NotImplemented``."""
        if not allowance.steps:
            return NotImplemented
        typed = list(zip(self.types, arguments, strict=True))
        if not allowance.admits(sum(value.size for kind, value in typed if kind.ndim)):
            return NotImplemented
        saved = [(value, value.copy()) for kind, value in typed if kind.writable]
        # NumPy's numbers overflow and divide by zero as those of machine code do.
        values = [np.float64(value) if kind is FLOAT else value for kind, value in typed]
        try:
            with np.errstate(all="ignore"):
                return _plain(self._counting(*values))
        except Exception:  # No steps left, or an intrinsic. A fault recurs in the machine code.
            for value, before in saved:
                value[...] = before
            return NotImplemented


def _plain(result: Any) -> Any:
    if isinstance(result, tuple):
        return tuple(map(_plain, result))
    return result.item() if isinstance(result, np.generic) else result


def kernel(
    *types: Type, reorder: bool = True, by_address: bool = False
) -> Callable[[Callable[..., Any]], Any]:
    """Declare a `Kernel` for these argument types; it releases the GIL and is cached on disk.

    ``reorder`` lets sums be reassociated, which vectorises them. NaN and infinity always
    propagate, because the input checks rely on that. With ``by_address`` it has an ``address``.
    """
    options = {
        "fastmath": {"reassoc", "contract", "nsz"} if reorder else False,
        "no_cfunc_wrapper": not by_address,
    }
    return lambda function: Kernel(function, types, options)


def inlined(function: Callable[..., Any]) -> Any:
    """Mark a function for use inside kernels, where its own arithmetic keeps its order."""
    return Function(function)
