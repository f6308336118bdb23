"""Modules of kernels that load on first use, so that a file can be opened without Numba."""

import os
import threading
from importlib import import_module
from typing import Any

# The threads of a pass take turns, since Numba's modules import each other in circles.
loading = threading.RLock()

if hasattr(os, "register_at_fork"):
    # A child could never finish what another thread of its parent was loading.
    os.register_at_fork(
        before=loading.acquire, after_in_parent=loading.release, after_in_child=loading.release
    )


class Deferred:
    """Stands for a module. Unlike ``importlib``'s lazy loader it is thread-safe."""

    def __init__(self, module: str) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):  # Introspection must not set off a compilation.
            raise AttributeError(name)
        with loading:
            value = getattr(import_module(self._module), name)
        setattr(self, name, value)
        return value
