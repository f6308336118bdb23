"""The first phase of a draw: an independent sample, larger than needed, that fits in memory."""

import numpy as np

from rowsift._typing import Floats
from rowsift.rows import Block, MemorySource, RowFunction, RowSource, Schema, add, block_rows, stack
from rowsift.sampling import draw_from, on_grid

POOL_ENTRIES = 1 << 24  # Oversampling is cut back to keep a pool within this.
_LEAST_OVERSAMPLING, _OVERSAMPLING = 2, 8  # The larger the pool, the more there is to balance.


def draw_pool(
    rows: RowSource, share: RowFunction, expected: float, at_least: float, seed: int
) -> Block:
    """Keep each row with probability about ``expected * share``, and weight it by the inverse.

    The shares should sum to about 1. Where a few rows hold nearly all of that, the rates are
    raised until ``at_least`` rows are expected or no row of positive weight is left out.
    """

    def attempt(factor: float) -> tuple[list[Block], float, int]:
        def drawn(block: Block) -> tuple[list[Block], float, int]:
            present = block.weights > 0
            rates = np.where(present, probabilities_of(factor * share(block)), 0.0)
            return [draw_from(block, rates, seed)], float(rates.sum()), int(present.sum())

        return rows.reduce(drawn, add)

    while True:
        blocks, count, n_present = attempt(expected)
        if count >= min(at_least, n_present):
            return stack(blocks)
        if n_present <= 4 * at_least or not expected < 1e200:
            return every_row(rows)
        expected *= max(2 * at_least / count, 4.0)


def probabilities_of(rates: Floats) -> Floats:
    """Return positive probabilities that do not depend on the last digits of the rates."""
    return np.minimum(on_grid(np.clip(rates, 1e-30, 1.0)), 1.0)


def every_row(rows: RowSource) -> Block:
    """Collect the rows of positive weight."""
    return rows.collect(lambda block: block.take(block.weights > 0))


def as_source(sample: Block, height: int | None = None) -> RowSource:
    """Make passes over a sample. Its rows keep their numbers in the table, as ``index``."""

    def load(first: int, stop: int) -> Block:
        return sample.sliced(first, stop).replace(start=first)

    # Each block's sums are as long as the columns, of which levels can make very many.
    height = max(height or block_rows(sample.n_columns), 2 * sample.n_columns)
    return MemorySource(load, sample.n_rows, Schema(sample.n_columns), height)


def least_pool(rank: int) -> int:
    """Return the size from which a pool has the table's rank, with probability 1 - 1e-8."""
    return max(128 * rank, 10_000)


def pool_size(dimension: int, size: int) -> float:
    """Return the expected size of the pool for a sample."""
    affordable = POOL_ENTRIES / max(dimension, 1)
    expected = np.clip(affordable, _LEAST_OVERSAMPLING * size, _OVERSAMPLING * size)
    return max(float(expected), least_pool(dimension))
