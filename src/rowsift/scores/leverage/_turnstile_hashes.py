"""The randomness of a `LeverageSketch`: its hash tables, and the clocks by which it samples.

Give each row a Poisson process whose rate is its leverage. The rows in the order of all arrivals
are a sample with replacement, and in the order of their first arrivals one without. A first arrival
is a standard exponential clock over the leverage, so the earliest are the largest rows of a matrix
that is scaled by the clocks, which a CountSketch can find.
"""

import math

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.linalg import SparseSigns
from rowsift.rows import new_seed, row_uniforms
from rowsift.scores.leverage._turnstile_entropy import Levels


class Hashes:
    """Where each row of the matrix goes in the three sketches, which are stacked in one table."""

    def __init__(self, n_rows: int, buckets: int, rng: np.random.Generator) -> None:
        depth = max(5, round(math.log2(n_rows) / 4))
        self.plain = SparseSigns(depth, buckets, rng)
        self.scaled = SparseSigns(depth, buckets, rng)
        self.levels = Levels(n_rows, buckets, rng)
        self._clock_seed = new_seed(rng)
        self.size = 2 * self.plain.size + self.levels.size
        self.identity = buckets, self.plain.seeds, self._clock_seed

    def clocks(self, index: Integers) -> Floats:
        """Return each row's standard exponential number."""
        return -np.log(row_uniforms(self._clock_seed, index))

    def entries(self, index: Integers) -> tuple[Integers, Floats]:
        """Return the rows of the table that these rows are added to, and with what factors."""
        plain, scaled, level = (
            part.entries(index) for part in (self.plain, self.scaled, self.levels)
        )
        size, roots = self.plain.size, np.sqrt(self.clocks(index))[:, None]
        return (
            np.column_stack([plain[0], scaled[0] + size, level[0] + 2 * size]),
            np.column_stack([plain[1], scaled[1] / roots, level[1]]),
        )

    def split(self, table: Floats) -> list[Floats]:
        """Return views of the plain sketch, the scaled one, and the levels."""
        return np.split(table, [self.plain.size, 2 * self.plain.size])

    def arrivals(self, times: Floats, rates: Floats, size: int) -> Integers:
        """Return the first ``size`` arrivals, as positions among the rows that were found.

        ``times`` are their ascending first arrivals, and then the time up to which no other row
        arrives. If fewer arrive by then, fewer are returned.
        """
        rng, totals = np.random.default_rng(self._clock_seed), np.cumsum(rates)
        enough = 2 * size + 100  # A Poisson count with this mean is surely above the size.
        repeats = rng.poisson(np.minimum(totals * np.diff(times), enough))
        firsts = np.concatenate([[0], np.cumsum(repeats + 1)])
        draws = np.arange(min(size, firsts[-1]))
        latest = np.searchsorted(firsts, draws, "right") - 1
        again = np.searchsorted(totals, rng.random(len(draws)) * totals[latest])
        return np.where(draws == firsts[latest], latest, again)
