"""Rows as the solvers of this package take them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import TypeVar

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.losses import Loss
from rowsift.regression._problem import rounding_error
from rowsift.rows import Block, run_in_order, stack
from rowsift.solvers import KinkedRows

T = TypeVar("T")

_WORTH_HALVING = 600_000  # Entries, whose product takes a few times as long as waking a thread.


def slopes(loss: Loss, block: Block) -> tuple[Floats, Floats]:
    """Return the weighted slopes of each row's loss, ``max(low r, high r)`` of ``r = y - η``."""
    found = loss._kink(block)
    assert found is not None
    return found


def kinked_rows(loss: Loss, block: Block) -> KinkedRows:
    """Return a block's rows with their slopes, and any offset taken into the response."""
    y = block.y if block.offset is None else block.y - block.offset
    return KinkedRows(block.replace(y=y, vectors={}), *slopes(loss, block))


def absolute_rows(block: Block) -> KinkedRows:
    """Return rows with the loss ``weight * |r|``."""
    return KinkedRows(block.replace(vectors={}), -block.weights, block.weights)


def joined(parts: Sequence[KinkedRows]) -> KinkedRows:
    """Copy several sets of rows into one block."""
    if len(parts) == 1:
        return parts[0]
    blocks, lows, highs = zip(*parts, strict=True)
    return KinkedRows(stack(blocks), np.concatenate(lows), np.concatenate(highs))


def total_loss(low: Floats, high: Floats, residual: Floats) -> float:
    """Return the sum of the rows' losses."""
    return float(np.maximum(low * residual, high * residual).sum())


def rounding_at_kink(loss: Loss, block: Block, residual: Floats) -> float:
    """Return the rounding error of rows whose last bits could put them on the steeper side."""
    last_bits = rounding_error(1.0) * np.abs(block.y)
    low, high = slopes(loss, block)
    return float(np.abs(high + low) @ np.where(np.abs(residual) <= last_bits, last_bits, 0.0))


class Stacked:
    """Several blocks that multiply as one, on all threads and without a copy."""

    def __init__(self, blocks: Sequence[Block]) -> None:
        self._blocks = blocks
        self.edges = np.cumsum([0, *(block.n_rows for block in blocks)])
        self.n_rows = int(self.edges[-1])
        self.gram_cost = sum(block.gram_cost for block in blocks)

    @cached_property
    def y(self) -> Floats:
        return np.concatenate([block.y for block in self._blocks])

    @cached_property
    def weights(self) -> Floats:
        return np.concatenate([block.weights for block in self._blocks])

    def each(self, function: Callable[[Block, slice], T]) -> list[T]:
        """Apply a function to every block and its stretch of the rows."""
        results: list[T] = []
        run_in_order(
            lambda number: function(self._blocks[number], slice(*self.edges[number : number + 2])),
            len(self._blocks),
            results.append,
        )
        return results

    def matvec(self, x: Floats) -> Floats:
        return np.concatenate(self.each(lambda block, _: block.matvec(x)))

    def rmatvec(self, v: Floats) -> Floats:
        return np.sum(self.each(lambda block, rows: block.rmatvec(v[rows])), axis=0)

    def take(self, positions: Integers) -> Block:
        """Copy the rows at these ascending positions."""

        def own(block: Block, rows: slice) -> Block:
            first, stop = np.searchsorted(positions, [rows.start, rows.stop])
            return block.take(positions[first:stop] - rows.start)

        return stack(self.each(own))


def on_threads(rows: Block | Stacked) -> Block | Stacked:
    """Cut a large dense block in two, so that each of its products takes two threads."""
    if isinstance(rows, Stacked) or rows.gram_cost < _WORTH_HALVING * rows.n_columns:
        return rows
    middle = rows.n_rows // 2
    return Stacked([rows.sliced(0, middle), rows.sliced(middle, rows.n_rows)])
