"""The pinball loss."""

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.checks import check_number
from rowsift.losses._base import Loss, kernels, spell
from rowsift.losses._parse import register
from rowsift.rows import LossKernel


@dataclass(frozen=True)
class Quantile(Loss):
    """The loss ``max(q r, (q - 1) r)``. Its string is ``"quantile:0.9"``.

    Parameters
    ----------
    q : float
        Strictly between 0 and 1. The median is the default.

    Examples
    --------
    >>> from rowsift.losses import Quantile
    >>> Quantile(0.75)([-4, 4])
    array([1., 3.])
    """

    q: float = 0.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "q", check_number("The quantile q", self.q, above=0, below=1))

    def __str__(self) -> str:
        return f"quantile:{spell(self.q)}"

    @property
    def growth(self) -> tuple[float, float]:
        return 1.0, 1.0

    @property
    def quantile_level(self) -> float:
        return self.q

    @property
    def model_name(self) -> str:
        return "Median regression" if self.q == 0.5 else "Quantile regression"

    def outcome(self, target: str) -> str:
        return f"the median {target}" if self.q == 0.5 else f"the {self.q:g} quantile of {target}"

    def _value(self, t: Floats) -> Floats:
        return np.maximum(self.q * t, (self.q - 1) * t)

    def _derivative(self, t: Floats) -> Floats:
        return np.where(t == 0, 0.0, self.q - (t < 0))

    @property
    def _kernel(self) -> LossKernel:
        return LossKernel(kernels.kink, np.array([self.q - 1, self.q] * 2))

    @property
    def _slope_range(self) -> tuple[float, float]:
        return self.q - 1, self.q

    def _conjugate(self, slope: Floats) -> Floats:
        return np.zeros(slope.shape)


register("quantile:0.9", Quantile, (0, 1))
