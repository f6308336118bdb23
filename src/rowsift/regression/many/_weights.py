"""Bootstrap weights, as a hash of the seed, the draw and the row or cluster, so none is stored.

Each row or cluster gets an exponential weight: the Bayesian bootstrap of Rubin (1981). Unlike
resampling counts these are never zero, so every draw keeps the table's rank, its rare levels and
the overlap of its classes, and has an optimum whenever the table does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from rowsift._typing import Flags, Floats, Integers
from rowsift.rows import Block, row_uniforms

_LEAST_SHARE = 1e-12  # Of its count, so that no row's weight underflows or turns negative.
_CHUNK_ENTRIES = 1 << 16  # Rows times draws, so that a chunk's arrays stay in the cache,
_FEWEST_DRAWS = 8  # but enough draws for a matrix product to pay.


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

    @classmethod
    def seeded(
        cls, seed: int, n_draws: int, cluster: tuple[str, ...] = (), frequencies: bool = False
    ) -> "DrawWeights":
        """Return that many draws; more draws of the same seed begin with the same ones."""
        return cls(np.random.default_rng(seed).integers(2**63, size=n_draws), cluster, frequencies)

    def __len__(self) -> int:
        return len(self.seeds)

    def __getitem__(self, draws: slice | Integers | Flags) -> "DrawWeights":
        return replace(self, seeds=self.seeds[draws])

    def of(self, block: Block) -> Floats:
        """Return the block's weights, with a row for each draw."""
        units = self._units(block)
        uniforms = np.array([row_uniforms(seed, units) for seed in self.seeds.tolist()])
        if self.frequencies and not self.cluster and (block.weights != 1).any():
            return _gamma(block.weights, uniforms)
        weights = np.log(uniforms, out=uniforms)
        weights *= -block.weights
        return weights

    def chunks(self, block: Block) -> Iterator[tuple[slice, Floats]]:
        """Yield the draws a few at a time, with their weights."""
        size = max(_CHUNK_ENTRIES // block.n_rows, _FEWEST_DRAWS)
        for first in range(0, len(self), size):
            draws = slice(first, first + size)
            yield draws, self[draws].of(block)

    def reweigh(self, draw: int, block: Block) -> Block:
        """Return the block with one draw's weights."""
        return block.replace(weights=self[draw : draw + 1].of(block)[0])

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
    root = 1 - spread**2 + spread * special.ndtri(uniforms[:, large])
    sums[:, large] = counts[large] * root * root * root
    sums[:, odd] = special.gammainccinv(counts[odd], uniforms[:, odd])
    return np.maximum(sums, _LEAST_SHARE * counts)
