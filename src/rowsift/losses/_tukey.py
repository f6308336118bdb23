"""The truncated square."""

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.losses._base import Loss
from rowsift.losses._parse import register
from rowsift.losses._threshold import ThresholdC


@dataclass(frozen=True, eq=False)
class Tukey(ThresholdC, Loss):
    """The truncated square ``min(r², c²)``, which is not convex. Its string is ``"tukey:4.7"``.

    Parameters
    ----------
    c : float or array of shape (n,)
        The threshold, or one for each row.

    Examples
    --------
    >>> from rowsift.losses import Tukey
    >>> Tukey(2)([1, 5])
    array([1., 4.])
    """

    _word, _owner = "tukey", "Tukey"

    @property
    def growth(self) -> tuple[float, float]:
        return 0.0, 2.0

    @property
    def symmetric(self) -> bool:
        return True

    def _value(self, t: Floats) -> Floats:
        return np.minimum(np.abs(t), self.c) ** 2

    def _derivative(self, t: Floats) -> Floats:
        return np.where(np.abs(t) <= self.c, 2 * t, 0.0)


register("tukey:4.7", Tukey, (1,))
