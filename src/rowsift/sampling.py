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


def on_grid(scores: Floats) -> Floats:
    """Round scores up to one of eight values an octave, and leave zeros alone.

    The last bits of a score depend on how the rows are stored. After rounding, all that follows
    from the scores is the same bit for bit.
    """
    # The offset keeps round numbers, such as a leverage of 1/4, away from the edges.
    offset = 0.381966
    with np.errstate(divide="ignore"):
        return np.exp2((np.ceil(8 * np.log2(scores) - offset) + offset) / 8)


def inclusion_probabilities(scores: Floats, size: int) -> Floats:
    """Return ``min(1, c * scores)`` for the c that makes the sum ``size``. Scores are positive."""
    if size >= len(scores):
        return np.ones(len(scores))
    descending = np.sort(scores)[::-1]
    tails = np.cumsum(descending[::-1])[::-1][:size]
    factors = (size - np.arange(size)) / tails
    n_certain = int(np.argmax(factors * descending[:size] <= 1))
    return np.minimum(factors[n_certain] * scores, 1.0)
