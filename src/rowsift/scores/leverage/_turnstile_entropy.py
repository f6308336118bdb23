"""The entropy of a matrix's squared row norms, from a linear sketch of it.

Let a bucket be the sum, with random signs, of a share q of the rows, and let F(q) be the mean of
``-m log m`` over buckets, divided by q, where m is a bucket's squared norm. As q falls a bucket
holds one row at most, so F(q) tends to the entropy. A CountSketch gives F at q = 1 / buckets. Each
further level halves q, and gives the increase in F by comparing two of its buckets with their
sum, which is a bucket of the level before. That increase is about one bit at most and varies
little, so a level needs only a sample of the rows: this is multilevel Monte Carlo (Giles 2008).
"""

import math

import numpy as np
from scipy.special import entr

from rowsift._typing import Floats, Integers
from rowsift.rows import new_seed, row_uniforms
from rowsift.scores.leverage._turnstile_recovery import pieces, squared_norms

_PAIRINGS = 8  # Partners for each bucket; more barely lower the variance.


class Levels:
    """Ever sparser buckets, below a CountSketch whose tables have ``buckets`` rows."""

    def __init__(self, n_rows: int, buckets: int, rng: np.random.Generator) -> None:
        self._count = max(math.ceil(math.log2(n_rows / buckets)) + 3, 1)
        self._buckets = buckets
        self.size = self._count * self._buckets
        self.seed = new_seed(rng)

    def entries(self, index: Integers) -> tuple[Integers, Floats]:
        """Return each row's bucket and its sign, which is 0 for a row that no level takes."""
        # The first level takes half of the rows, the next a quarter, and so on.
        fraction, exponent = np.frexp(row_uniforms(self.seed, index))
        level = -exponent.astype(np.int64)
        taken = level < self._count
        codes = ((2 * fraction - 1) * (2 * self._buckets)).astype(np.int64)
        return (level * self._buckets + (codes >> 1)) * taken, np.where(
            codes & 1, -1.0, 1.0
        ) * taken

    def entropy(self, tables: Floats, levels: Floats, factor: Floats) -> float:
        """Return the entropy in bits; ``tables @ factor`` must have a squared norm of 1."""
        depth = len(tables) // self._buckets
        masses = (squared_norms(tables[part] @ factor) for part in pieces(tables))
        nats = sum(entr(depth * part).sum() for part in masses) / depth
        # The factor was fitted to the tables, and inflates other rows by the inverse of this.
        share, increase = 1 - factor.shape[1] / len(tables), 0.0
        for level, buckets in enumerate(np.split(levels, self._count)):
            increase = share * _mean_gain(buckets @ factor) * self._buckets * 2**level
            nats += increase
        # Collisions are now rare, so the increases to come halve, and add up to the last one.
        return float(nats + increase) / math.log(2)


def _mean_gain(buckets: Floats) -> float:
    """Return the mean entropy that is lost by adding two buckets, with either sign."""
    masses, gain = squared_norms(buckets), 0.0
    for shift in range(1, _PAIRINGS + 1):
        both = masses + np.roll(masses, shift)
        cross = 2 * np.einsum("ij,ij->i", buckets, np.roll(buckets, shift, axis=0))
        merged = entr(np.abs(both + cross)) + entr(np.abs(both - cross))
        gain += np.mean(2 * entr(masses) - merged / 2)
    return float(gain) / _PAIRINGS
