"""The ``rowsift`` command (internal). Each command parses, calls the library, and prints.

Modules here import NumPy, Numba and Polars only inside functions, or through the lazy names of
``rowsift``, so that ``--help`` and a mistyped flag answer at once.
"""

from rowsift.cli._process import main

__all__ = ["main"]
