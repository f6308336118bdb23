"""Bootstrap weights, as a hash of the seed, the draw and the row or cluster, so none is stored.

Each row or cluster gets an exponential weight: the Bayesian bootstrap of Rubin (1981). Unlike
resampling counts these are never zero, so every draw keeps the table's rank, its rare levels and
the overlap of its classes, and has an optimum whenever the table does.
"""

from dataclasses import dataclass

import numpy as np
from scipy import special

from rowsift._typing import Floats, Integers
from rowsift.rows import Block, row_uniforms

_LEAST_SHARE = 1e-12  # Of its count, so that no row's weight underflows or turns negative.


@dataclass(frozen=True)
class DrawWeights:
    """The weights of every draw.

    Attributes
    ----------
    seeds : ndarray
        One for each draw.
    cluster : tuple of str
        The vectors whose codes together name a row's cluster; none if rows are independent.
    frequencies : bool
        Whether a sample weight counts repeated rows, each of which is drawn by itself.
    """

    seeds: Integers
    cluster: tuple[str, ...] = ()
    frequencies: bool = False

    def of(self, block: Block, draw: int) -> Floats:
        """Return the block's weights in one draw."""
        uniforms = row_uniforms(int(self.seeds[draw]), self._units(block))
        if self.frequencies and not self.cluster and (block.weights != 1).any():
            return _gamma(block.weights, uniforms)
        weights = np.log(uniforms, out=uniforms)
        weights *= block.weights
        return np.negative(weights, out=weights)

    def _units(self, block: Block) -> Integers:
        if not self.cluster:
            return block.index
        units = np.zeros(block.n_rows, np.int64)
        for name in self.cluster:
            units = (units << 32) + block.vectors[name].astype(np.int64)
        return units


def _gamma(counts: Floats, uniforms: Floats) -> Floats:
    """Return sums of ``counts`` exponential weights, by inverting the gamma distribution."""
    sums = np.where(counts == 1, -np.log(uniforms), 0.0)
    # The exact inverse costs a microsecond. From 2 on, Wilson and Hilferty's (1931) cube has the
    # right mean and variance to within 1%.
    large, odd = counts >= 2, (counts > 0) & (counts < 2) & (counts != 1)
    spread = 1 / (3 * np.sqrt(counts[large]))
    sums[large] = counts[large] * (1 - spread**2 + spread * special.ndtri(uniforms[large])) ** 3
    sums[odd] = special.gammainccinv(counts[odd], uniforms[odd])
    return np.maximum(sums, _LEAST_SHARE * counts)
