"""Bootstrap weights, as a hash of the seed, the draw and the row or cluster, so none is stored.

Each row or cluster gets an exponential weight: the Bayesian bootstrap of Rubin (1981). Unlike
resampling counts these are never zero, so every draw keeps the table's rank, its rare levels and
the overlap of its classes, and has an optimum whenever the table does.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
from numpy import uint64
from scipy import special

from rowsift._typing import Flags, Floats, Integers
from rowsift.jit import FLAG, OFFSETS, OUT_MATRIX, VECTOR, allowance, inlined, kernel
from rowsift.rows import Block
from rowsift.rows.blocks import split_mix

_LEAST_SHARE = 1e-12  # Of its count, so that no row's weight underflows or turns negative.
_CHUNK_ENTRIES = 1 << 16  # Rows times draws, so that a chunk's arrays stay in the cache,
_FEWEST_DRAWS = 16  # but enough draws for a matrix product to pay.

_LEVEL_BITS = 12  # Reading one of so many quantiles is five times as fast as taking a logarithm.


def _exponential_levels() -> Floats:
    """Return the exponential distribution's mean between each two of its quantiles."""
    tails = np.linspace(1, 0, 2**_LEVEL_BITS + 1)
    return np.diff(special.xlogy(tails, tails) - tails) * 2**_LEVEL_BITS


_LEVELS = _exponential_levels()


@inlined
def _level(seed: np.int64, unit: np.int64) -> np.uint64:
    """Return the top bits of SplitMix64."""
    return split_mix(seed, unit) >> uint64(64 - _LEVEL_BITS)


@kernel(OFFSETS, OFFSETS, VECTOR, VECTOR, FLAG, OUT_MATRIX, reorder=False)
def _hashed(
    seeds: Integers, units: Integers, scales: Floats, levels: Floats, by_row: bool, out: Floats
) -> None:
    """Write a scaled level for each seed and unit, or ``by_row`` for each unit and seed."""
    if by_row:
        for i in range(len(units)):
            unit, scale = units[i], scales[i]
            for draw in range(len(seeds)):
                out[i, draw] = scale * levels[_level(seeds[draw], unit)]
    else:
        for draw in range(len(seeds)):
            seed = seeds[draw]
            for i in range(len(units)):
                out[draw, i] = scales[i] * levels[_level(seed, units[i])]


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
        weights, counted = np.empty((len(self), block.n_rows)), self._are_counts(block)
        scales = np.ones(block.n_rows) if counted else np.ascontiguousarray(block.weights)
        if allowance.covers(weights.T):
            weights = scales * _LEVELS[_level(self.seeds[:, None], self._units(block))]
        else:
            _hashed(self.seeds, self._units(block), scales, _LEVELS, False, weights)
        return _gamma(block.weights, weights) if counted else weights

    def times(self, block: Block, factors: Floats) -> Floats:
        """Return the weights times a factor for each row, with a column for each draw."""
        if self._are_counts(block):
            return (self.of(block) * factors).T
        product = np.empty((block.n_rows, len(self)))
        _hashed(self.seeds, self._units(block), block.weights * factors, _LEVELS, True, product)
        return product

    def chunks(self, block: Block) -> Iterator[slice]:
        """Split the draws into as many as should meet a block at a time."""
        size = max(_CHUNK_ENTRIES // max(block.n_rows, 1), _FEWEST_DRAWS)
        return (slice(first, first + size) for first in range(0, len(self), size))

    def reweigh(self, draw: int, block: Block) -> Block:
        """Return the block with one draw's weights."""
        return block.replace(weights=self[draw : draw + 1].of(block)[0])

    def _are_counts(self, block: Block) -> bool:
        return self.frequencies and not self.cluster and bool((block.weights != 1).any())

    def _units(self, block: Block) -> Integers:
        if not self.cluster:
            return block.index
        units = np.zeros(block.n_rows, np.int64)
        for name in self.cluster:
            units = (units << 32) + block.vectors[name].astype(np.int64)
        return units


def _gamma(counts: Floats, exponentials: Floats) -> Floats:
    """Return sums of ``counts`` exponential weights, at the same quantiles as those given."""
    sums, tails = exponentials * (counts == 1), np.exp(-exponentials)
    # The exact inverse costs a microsecond. From 2 on, Wilson and Hilferty's (1931) cube has the
    # right mean and variance to within 1%.
    large, odd = counts >= 2, (counts > 0) & (counts < 2) & (counts != 1)
    spread = 1 / (3 * np.sqrt(counts[large]))
    root = 1 - spread**2 - spread * special.ndtri(tails[:, large])
    sums[:, large] = counts[large] * root * root * root
    sums[:, odd] = special.gammainccinv(counts[odd], tails[:, odd])
    return np.maximum(sums, _LEAST_SHARE * counts)
