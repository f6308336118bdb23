"""From probabilities to rows and weights (internal)."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.rows import Block, RowFunction, RowSource, stack


@dataclass(frozen=True)
class Sample:
    """Some rows with their own weights, and the probabilities with which they were drawn."""

    block: Block
    probabilities: Floats

    @classmethod
    def of(cls, block: Block, rates: Floats, seed: int) -> Sample:
        """Keep each row that has weight, independently, with probability ``min(1, rate)``."""
        positions = np.flatnonzero(block.uniforms(seed) < rates)
        positions = positions[block.weights[positions] > 0]
        return cls(block.take(positions), np.minimum(rates[positions], 1.0))

    @classmethod
    def joined(cls, samples: list[Sample]) -> Sample:
        probabilities = np.concatenate([sample.probabilities for sample in samples])
        return cls(stack([sample.block for sample in samples]), probabilities)

    @property
    def weighted(self) -> Block:
        """The rows with their weights divided by their probabilities, so that sums are unbiased."""
        return self.block.replace(weights=self.block.weights / self.probabilities)


def draw_from(block: Block, rates: Floats, seed: int) -> Block:
    """Sample a block as `Sample.of` does, and return the weighted rows."""
    return Sample.of(block, rates, seed).weighted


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
