"""How much work a short-lived process may do without machine code.

Compiling a fit's kernels takes ten seconds, and even loading them takes half of one. A command on
a small table is done sooner with NumPy and the interpreter. The work is counted, never timed, and
the cache is not consulted, so a command prints the same digits on every run.
"""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

_ENTRIES = 30_000_000  # That NumPy may read. Kernels would save about what it takes to load them.
_STEPS = 600_000  # Of interpreted loops, which take about as long as importing Numba.
_TINY_ROWS = 256  # The steps last for a whole fit of a table up to this height.
_LARGEST_CALL = 30_000  # Entries. A larger call would be likely to run out of steps.


class Allowance:
    """The entries that NumPy may still read, and the steps that the interpreter may still take."""

    def __init__(self) -> None:
        self.entries = self.steps = 0

    def grant(self) -> None:
        """Put off compiling. A library's caller gets none, since it may fit a thousand times."""
        self.entries, self.steps = _ENTRIES, _STEPS

    def revoke(self) -> None:
        """Use machine code from now on."""
        self.entries = self.steps = 0

    @contextmanager
    def suspended(self) -> Iterator[None]:
        """Use machine code for a while, and for good if any was needed."""
        left = self.entries, self.steps
        self.revoke()
        yield
        if "rowsift.jit._compile" not in sys.modules:
            self.entries, self.steps = left

    def covers(self, matrix: Any) -> bool:
        """Tell whether NumPy should take a kernel's place for one product with this matrix."""
        if not self.entries:
            return False
        if len(matrix) > _TINY_ROWS:
            self.steps = 0
        self.entries = max(self.entries - matrix.size, 0)
        return True

    def admits(self, entries: int) -> bool:
        """Tell whether a kernel should be interpreted on arrays of this size."""
        if entries > min(self.steps, _LARGEST_CALL):
            return False
        self.steps -= entries
        return True

    def counted_range(self, *bounds: Any) -> range:
        """Return ``range(*bounds)``, if that many steps are left."""
        loop = range(*bounds)
        self.steps -= len(loop)
        if self.steps < 0:
            self.steps = 0
            raise TimeoutError("the interpreter has had its share")
        return loop


allowance = Allowance()
