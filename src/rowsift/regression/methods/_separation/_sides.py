"""On which side of a plane the rows lie."""

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Flags, Floats
from rowsift.linalg import Basis
from rowsift.losses import Loss
from rowsift.regression._problem import Problem
from rowsift.rows import Block, RowSource, as_block, stack

ON_THE_PLANE = 1e-9  # A margin this small, relative to the size of its terms, counts as zero.
_NEGLIGIBLE = 1e-7  # A term of a direction with this share of the largest is rounding error.
_ROWS_PER_COLUMN, _LEAST_ROWS = 20, 1000  # Enough to settle most directions in a round or two.


def rows_a_round(problem: Problem) -> int:
    """Return how many rows to add at a time to those that a direction must respect."""
    return max(_ROWS_PER_COLUMN * problem.rank, _LEAST_ROWS)


def involved(basis: Basis, direction: Floats) -> Flags:
    """Tell which of the given columns a direction of their coefficients rests on."""
    terms = np.abs(direction) * basis.column_norms
    return terms > _NEGLIGIBLE * terms.max()


def absolute(block: Block) -> Block:
    """Return the absolute values of a block that stores all of its columns."""
    return as_block(abs(block.stored()))


@dataclass(frozen=True)
class Plane:
    """A direction of the coefficients, and the error that each of its entries may have."""

    loss: Loss
    direction: Floats
    leeway: Floats

    def _margins(self, block: Block) -> Floats:
        """Return how far each row moves the way that lowers its loss for ever."""
        moves, recession = block.matvec(self.direction), self.loss.recession(block.y)
        return np.where(recession == 0, -np.abs(moves), recession * moves) * (block.weights > 0)

    def _beyond_leeway(self, block: Block, margins: Floats) -> Floats:
        moved = np.flatnonzero(margins)
        if len(moved):
            allowed = absolute(block.take(moved)).matvec(self.leeway)
            margins[moved[np.abs(margins[moved]) <= allowed]] = 0.0
        return margins

    def sides(self, block: Block) -> Floats:
        """Return each row's margin: positive if it is separated, and negative if it is wrong."""
        return self._beyond_leeway(block, self._margins(block))

    def most_wrong(self, rows: RowSource, limit: int) -> Block:
        """Make a pass for the rows furthest on the wrong side."""

        def worst(block: Block) -> Block:
            margins = self._beyond_leeway(block, np.minimum(self._margins(block), 0.0))
            wrong = np.flatnonzero(margins)
            return block.take(np.sort(wrong[np.argsort(margins[wrong])[:limit]]))

        def merge(left: Block, right: Block) -> Block:
            both = stack([left, right])
            return worst(both) if both.n_rows > limit else both

        return rows.reduce(worst, merge)
