"""What the losses of generalized linear models share."""

import copy
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.losses._base import SmoothLoss


class Deviance(SmoothLoss):
    """Half the unit deviance of an exponential family, which is 0 where the mean equals y."""

    of_residual = False
    _y: Floats  # Only the result of `_given` has it.

    @property
    def convex(self) -> bool:
        return True

    @property
    def growth(self) -> tuple[float, float]:
        return 1.0, np.inf

    def __call__(self, t: ArrayLike) -> Floats:
        raise InputError(
            f"The {self} loss depends on both y and the linear predictor; call value(y, eta) or "
            "gradient(y, eta)."
        )

    derivative = __call__

    def _given(self, y: Floats) -> Self:
        own = copy.copy(self)
        vars(own)["_y"] = y
        return own


def moved_to_the_mean(y: Floats, weights: Floats) -> Floats:
    """Return the midpoints of y and its mean, which keep clear of the ends of its range."""
    return (y + np.average(y, weights=weights)) / 2
