"""Modules of kernels that load on first use, so that a file can be opened without Numba."""

import threading
from importlib import import_module
from typing import Any

# The threads of a pass take turns, since Numba's modules import each other in circles.
_importing = threading.RLock()


class Deferred:
    """Stands for a module. Unlike ``importlib``'s lazy loader it is thread-safe."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Introspection must not set off a compilation.
            raise AttributeError(name)
        with _importing:
            value = getattr(import_module(self._module), name)
        setattr(self, name, value)
        return value
