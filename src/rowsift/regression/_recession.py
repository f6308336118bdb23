"""What separated rows leave of a fit: the other rows, and predictions that are infinite."""

import numpy as np

from rowsift._typing import Floats, Integers
from rowsift.rows import Block, RowSource, as_block

_ON_THE_PLANE = 1e-9  # A change this small, relative to the size of its terms, counts as none.


def without_rows(rows: RowSource, numbers: Integers) -> RowSource:
    """Give no weight to the rows with these ascending numbers."""

    def without(block: Block) -> Block:
        weights = block.weights.copy()
        weights[block.locate(numbers)[1]] = 0.0
        return block.replace(weights=weights)

    return rows.transformed(without) if len(numbers) else rows


def limits(block: Block, directions: Floats) -> Floats:
    """Return +∞ or -∞ for each row whose linear predictor the directions move, and else 0.

    The directions are the rows of a matrix, and the first one that moves a row decides.
    """
    found = np.zeros(block.n_rows)
    for direction in directions[::-1]:
        moved, moves = moved_rows(block, direction)
        found[moved] = np.copysign(np.inf, moves)
    return found


def moved_rows(block: Block, direction: Floats, least: float = 0.0) -> tuple[Integers, Floats]:
    """Return the rows that a direction moves by more than rounding and ``least``, and how far."""
    moves = block.matvec(direction)
    if len(moved := np.flatnonzero(np.abs(moves) > least)):
        terms = as_block(abs(block.take(moved).stored())).matvec(np.abs(direction))
        moved = moved[np.abs(moves[moved]) > _ON_THE_PLANE * terms]
    return moved, moves[moved]
