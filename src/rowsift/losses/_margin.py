"""Losses for two classes, as functions of ``t = -s * prediction``."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rowsift._typing import Floats
from rowsift.checks import check_number
from rowsift.losses._base import Loss, SmoothLoss, kernels, spell
from rowsift.rows import Block, LossKernel


@dataclass(frozen=True)
class Logistic(SmoothLoss):
    """The loss ``log(1 + exp(t))``. Its string is ``"logistic"``.

    Examples
    --------
    >>> from rowsift.losses import Logistic
    >>> Logistic()([-1000, 1000])
    array([   0., 1000.])
    """

    classifies: ClassVar[bool] = True

    def __str__(self) -> str:
        return "logistic"

    @property
    def growth(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _value_and_derivative(self, t: Floats) -> tuple[Floats, Floats]:
        return self._expansion(t, 0.0)[:2]

    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        flat = np.ravel(t)
        value, slope, curvature = (np.empty(len(flat)) for _ in range(3))
        kernels.logistic_expansion(flat, value, slope, curvature)
        return value.reshape(t.shape), slope.reshape(t.shape), curvature.reshape(t.shape)

    @property
    def _kernel(self) -> LossKernel:
        return LossKernel(kernels.logistic, np.empty(0))

    def _conjugate(self, slope: Floats) -> Floats:
        inside = np.clip(slope, 1e-300, 1 - 2.0**-53)
        return inside * np.log(inside) + (1 - inside) * np.log1p(-inside)

    @property
    def _slope_range(self) -> tuple[float, float]:
        return 0.0, 1.0


@dataclass(frozen=True)
class Hinge(Loss):
    """The loss ``max(0, 1 + t)`` of a support vector machine. Its string is ``"hinge"``.

    Examples
    --------
    >>> from rowsift.losses import Hinge
    >>> Hinge()([-3, 0.5])
    array([0. , 1.5])
    """

    classifies: ClassVar[bool] = True

    def __str__(self) -> str:
        return "hinge"

    @property
    def growth(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _value(self, t: Floats) -> Floats:
        return np.maximum(1 + t, 0.0)

    def _derivative(self, t: Floats) -> Floats:
        return (t > -1).astype(np.float64)

    @property
    def _kernel(self) -> LossKernel:
        return LossKernel(kernels.kink, np.array([0.0, 1.0, -1.0, 0.0]))

    def _kink(self, block: Block) -> tuple[Floats, Floats]:
        signed = block.weights * block.y
        return np.minimum(signed, 0.0), np.maximum(signed, 0.0)


@dataclass(frozen=True)
class Relu(Loss):
    """The loss ``max(0, t)^p``, for coresets only. Its string is ``"relu:1.5"``.

    Parameters
    ----------
    p : float
        Positive.

    Examples
    --------
    >>> from rowsift.losses import Relu
    >>> Relu(2)([-3, 3])
    array([0., 9.])
    """

    p: float = 1.0
    classifies: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", check_number("The power p", self.p, above=0))

    def __str__(self) -> str:
        return f"relu:{spell(self.p)}"

    @property
    def growth(self) -> tuple[float, float]:
        return self.p, self.p

    def _value(self, t: Floats) -> Floats:
        return np.maximum(t, 0.0) ** self.p

    def _derivative(self, t: Floats) -> Floats:
        return np.where(t > 0, self.p * np.where(t > 0, t, 1.0) ** (self.p - 1), 0.0)
