"""From probabilities to rows and weights (internal)."""

import numpy as np

from rowsift._typing import Floats
from rowsift.rows import Block, RowFunction, RowSource


def draw_from(block: Block, rates: Floats, seed: int) -> Block:
    """Keep each row independently with probability ``min(1, rate)``.

    Its sample weight is divided by that probability, so weighted sums stay unbiased.
    """
    chosen = np.flatnonzero(block.uniforms(seed) < rates)
    sample = block.take(chosen)
    return sample.replace(weights=sample.weights / np.minimum(rates[chosen], 1.0))


def draw(rows: RowSource, rate: RowFunction, seed: int) -> Block:
    """Apply `draw_from` to a whole table, in one pass."""
    return rows.collect(lambda block: draw_from(block, rate(block), seed))
