"""Numba's cache on disk, made safe: a fault in it costs time and nothing else.

Numba notices changes only in a kernel's own file, and loads machine code without checking it. Here
a kernel's files are named after all the source that it depends on, and have a checksum.
"""

import hashlib
import sys
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from numbers import Number
from pathlib import Path
from types import ModuleType
from typing import Any

import numba

from rowsift.jit._kernel import Function

_PACKAGE = __name__.partition(".")[0]
# These modules shape every kernel.
_COMPILER = [f"{_PACKAGE}.jit.{name}" for name in ("_compile", "_intrinsics", "_kernel", "_types")]
_DIGEST_BYTES = 8


def compiled(function: Any, build: Callable[[Any, bool], Any]) -> Any:
    """Return ``build(function, cache)``, with the cache wherever that works. It is renamed."""
    try:
        stem = f"{Path(function.__code__.co_filename).stem}.{function.__qualname__}"
        function.__qualname__ += f".{source_key(function.__module__)}"
        folder = Path(str(numba.njit(cache=True)(function).stats.cache_path))
        checksum = folder / f"{stem}.sum"

        def files() -> list[Path]:
            return sorted(folder.glob(f"{stem}.*.nb[ic]"))

        def state() -> str:
            return _digest([function.__qualname__.encode(), *map(Path.read_bytes, files())])

        if not checksum.exists() or checksum.read_bytes() != state().encode():
            for file in files():
                file.unlink(missing_ok=True)
        dispatcher = build(function, True)
        if dispatcher.stats.cache_misses:
            with suppress(OSError):
                checksum.write_text(state())
    except Exception:  # No folder, no space or a damaged file. A fault in the kernel recurs below.
        return build(function, False)
    return dispatcher


@cache
def source_key(module: str) -> str:
    """Return a digest of a module, of the numbers in it, and of those that it has code from."""
    modules, parts = [module, *_COMPILER], []
    for name in modules:
        parts.append(Path(str(sys.modules[name].__file__)).read_bytes())
        for key, value in list(vars(sys.modules[name]).items()):
            if isinstance(value, Number):
                parts.append(f"{key}={value}".encode())
            elif (home := _home(value)).startswith(f"{_PACKAGE}.") and home not in modules:
                modules.append(home)
    return _digest(parts)


def _home(value: Any) -> str:
    """Return the module of a kernel or an inlined function, or a module's name."""
    if isinstance(value, ModuleType):
        return "" if hasattr(value, "__path__") else value.__name__
    return value.py_func.__module__ if isinstance(value, Function) else ""


def _digest(parts: list[bytes]) -> str:
    return hashlib.blake2b(b"\0".join(parts), digest_size=_DIGEST_BYTES).hexdigest()


def load_lightly(dispatcher: Any) -> None:
    """Let a cached kernel load without first importing all of Numba's compiler.

    That import takes a quarter of a second, and machine code needs only Numba's runtime. This
    reaches into Numba, so after any surprise the kernel loads the ordinary way.
    """
    stored = getattr(dispatcher, "_cache", None)
    if stored is None or not hasattr(stored, "load_overload"):
        return
    ordinary = stored.load_overload

    def load(signature: Any, context: Any) -> Any:
        with suppress(Exception):
            from numba.core.runtime import rtsys

            rtsys.initialize(context)
            if (loaded := stored._load_overload(signature, context)) is not None:
                return loaded
        return ordinary(signature, context)

    stored.load_overload = load
