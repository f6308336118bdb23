"""The problem that both small solvers take, and what they return."""

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.penalties import Penalty
from rowsift.rows import Block


@dataclass(frozen=True)
class Model:
    """Minimise ``sum(weights * loss) + penalty - linear_term @ coef`` over the rows of one block.

    Attributes
    ----------
    block : Block
    penalty : Penalty
    start : ndarray
        The coefficients to start from.
    linear_term : ndarray or None
        A linear term. It stands for the rows that a sample left out.
    """

    block: Block
    penalty: Penalty
    start: Floats
    linear_term: Floats | None = None


@dataclass(frozen=True)
class Minimum:
    """A model's minimiser.

    Attributes
    ----------
    coef : ndarray
    duals : ndarray
        The dual point: each row's weighted slope in ``y - prediction``. At the minimum
        ``A.T @ duals + linear_term`` is the penalty's gradient.
    working_weights : ndarray
        How readily each row's dual can change, per unit of change in its prediction.
    """

    coef: Floats
    duals: Floats
    working_weights: Floats


def median_abs(values: Floats) -> float:
    """Return the (upper) median of the absolute values, a size that outliers do not move."""
    if not len(values):
        return 0.0
    sizes, middle = np.abs(values), len(values) // 2
    sizes.partition(middle)
    return float(sizes[middle])
