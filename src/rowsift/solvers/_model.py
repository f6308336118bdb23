"""The problem that both small solvers take, and what they return."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from rowsift._typing import Floats
from rowsift.rows import Block


@dataclass(frozen=True)
class Penalty:
    """The ridge term ``|root @ coef|² / 2``. A root without rows is no penalty."""

    root: Floats

    def __bool__(self) -> bool:
        return len(self.root) > 0

    @cached_property
    def matrix(self) -> Floats:
        return self.root.T @ self.root

    def value(self, coef: Floats) -> float:
        image = self.root @ coef
        return float(image @ image) / 2

    def gradient(self, coef: Floats) -> Floats:
        return (self.root @ coef) @ self.root


@dataclass(frozen=True)
class Model:
    """Minimise ``sum(weights * loss) + penalty - pull @ coef`` over the rows of one block.

    Attributes
    ----------
    block : Block
    penalty : Penalty
    start : ndarray
        The coefficients to start from.
    pull : ndarray or None
        A linear term. It stands for the rows that a sample left out.
    """

    block: Block
    penalty: Penalty
    start: Floats
    pull: Floats | None = None


@dataclass(frozen=True)
class Minimum:
    """A model's minimiser.

    Attributes
    ----------
    coef : ndarray
    forces : ndarray
        The dual point: each row's weighted slope in ``y - prediction``. At the minimum
        ``A.T @ forces + pull`` is the penalty's gradient.
    stiffness : ndarray
        How readily each row's force can change, per unit of change in its prediction.
    """

    coef: Floats
    forces: Floats
    stiffness: Floats


def middle_size(values: Floats) -> float:
    """Return the (upper) median of the absolute values, a size that wild rows do not move."""
    if not len(values):
        return 0.0
    sizes, middle = np.abs(values), len(values) // 2
    sizes.partition(middle)
    return float(sizes[middle])
