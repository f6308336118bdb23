"""A line search on the true objective that costs one pass."""

import numpy as np

from rowsift._typing import Floats
from rowsift.losses import Loss
from rowsift.regression._problem import Problem
from rowsift.rows import Block

_LENGTHS = np.array([0.7, 0.5, 0.35, 0.2, 0.1, 0.03, 0.01, 1e-3, 1e-4, 1e-6, 0.0])


def best_on_segment(
    problem: Problem, loss: Loss, start: Floats, end: Floats, linear_term: Floats | None = None
) -> Floats:
    """Return the best of some points between two sets of coefficients, the second too far."""

    def totals(block: Block) -> Floats:
        block = block if block.weights.all() else block.take(block.weights > 0)
        near, own = loss._argument(block, start), loss._on(block)
        change = loss._argument(block, end) - near
        with np.errstate(over="ignore", invalid="ignore"):
            before = own._value(near)
            return np.array(
                [block.weights @ (own._value(near + a * change) - before) for a in _LENGTHS]
            )

    points = start + np.outer(_LENGTHS, end - start)
    objectives = problem.rows.reduce(totals) + [problem.penalty.value(point) for point in points]
    if linear_term is not None:
        objectives -= _LENGTHS * (linear_term @ (end - start))
    return points[np.nanargmin(objectives)]
