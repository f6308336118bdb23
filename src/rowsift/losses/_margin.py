"""Losses for two classes, as functions of ``t = -y * η`` for labels y of -1 and +1."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rowsift._typing import Floats
from rowsift.checks import check_number
from rowsift.losses._base import Loss, SmoothLoss, expanded, kernels, spell
from rowsift.losses._parse import register
from rowsift.losses._traits import LOGIT, Link, Response
from rowsift.rows import Block, LossKernel


class MarginLoss(Loss):
    """A loss of ``-y * η`` that never rises as a row moves further to its own side."""

    response = Response.LABELS
    of_residual, of_margin, separable = False, True, True
    link: Link | None = None

    @property
    def convex(self) -> bool:
        return True

    def outcome(self, target: str) -> str:
        return f"the score for {target}"

    def start(self, y: Floats, weights: Floats) -> Floats:
        return np.zeros(y.shape)

    def recession(self, y: Floats) -> Floats:
        return y

    def deviance_residual(self, y: ArrayLike, eta: ArrayLike) -> Floats:
        return np.sign(y) * np.sqrt(2 * self.value(y, eta))

    def _coordinate(self, y: Floats, eta: Floats, out: Floats | None = None) -> Floats:
        return np.negative(np.multiply(y, eta, out=out), out=out)

    def _sign(self, y: Floats) -> Floats:
        return y

    def _oriented(self, block: Block, values: Floats) -> Floats:
        return values * block.y


@dataclass(frozen=True)
class Logistic(MarginLoss, SmoothLoss):
    """The loss ``log(1 + exp(t))``. Its string is ``"logistic"``.

    Examples
    --------
    >>> from rowsift.losses import Logistic
    >>> Logistic()([-1000, 1000])
    array([   0., 1000.])
    """

    link = LOGIT

    def __str__(self) -> str:
        return "logistic"

    @property
    def dispersion(self) -> Literal["fixed"]:
        return "fixed"

    @property
    def model_name(self) -> str:
        return "Logistic regression"

    def outcome(self, target: str) -> str:
        return f"the log-odds of {target}"

    @property
    def growth(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        return expanded(kernels.logistic_expansion, [t])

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
class Hinge(MarginLoss):
    """The loss ``max(0, 1 + t)`` of a support vector machine. Its string is ``"hinge"``.

    Examples
    --------
    >>> from rowsift.losses import Hinge
    >>> Hinge()([-3, 0.5])
    array([0. , 1.5])
    """

    def __str__(self) -> str:
        return "hinge"

    @property
    def piecewise_linear(self) -> bool:
        return True

    @property
    def model_name(self) -> str:
        return "Hinge classifier"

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

    @property
    def _slope_range(self) -> tuple[float, float]:
        return 0.0, 1.0

    def _conjugate(self, slope: Floats) -> Floats:
        return -slope

    def _kink(self, block: Block) -> tuple[Floats, Floats]:
        signed = block.weights * block.y
        return np.minimum(signed, 0.0), np.maximum(signed, 0.0)


@dataclass(frozen=True)
class Relu(MarginLoss):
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

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", check_number("The power p", self.p, above=0))

    def __str__(self) -> str:
        return f"relu:{spell(self.p)}"

    @property
    def growth(self) -> tuple[float, float]:
        return self.p, self.p

    @property
    def convex(self) -> bool:
        return self.p >= 1

    @property
    def refusal(self) -> str:
        return (
            "The relu loss is for coresets only: its optimum is trivially zero, at zero "
            "coefficients. Fit 'hinge' or 'logistic' instead."
        )

    def _value(self, t: Floats) -> Floats:
        return np.maximum(t, 0.0) ** self.p

    def _derivative(self, t: Floats) -> Floats:
        return np.where(t > 0, self.p * np.where(t > 0, t, 1.0) ** (self.p - 1), 0.0)


register("logistic", Logistic)
register("hinge", Hinge)
register("relu:1.5", Relu, (0, 1))
