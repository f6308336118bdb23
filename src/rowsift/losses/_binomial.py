"""Proportions, with the logit link. The loss's coordinate is ``t = -η``."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rowsift._typing import Floats
from rowsift.losses._base import expanded, kernels
from rowsift.losses._deviance import Deviance, moved_to_the_mean
from rowsift.losses._parse import register
from rowsift.losses._traits import LOGIT, Response
from rowsift.rows import LossKernel


@dataclass(frozen=True)
class Binomial(Deviance):
    """The loss ``y log(y / μ) + (1 - y) log((1 - y) / (1 - μ))``, with ``μ = 1 / (1 + exp(-η))``.

    Its string is ``"binomial"``. The response is the proportion of successes, and the sample
    weight is the number of trials.

    Examples
    --------
    >>> from rowsift.losses import Binomial
    >>> Binomial().value([0, 0.5, 1], 0.0).round(4)
    array([0.6931, 0.    , 0.6931])
    """

    response = Response.PROPORTION
    link = LOGIT
    separable = True

    def __str__(self) -> str:
        return "binomial"

    @property
    def growth(self) -> tuple[float, float]:
        return 0.0, 1.0

    @property
    def dispersion(self) -> Literal["fixed"]:
        return "fixed"

    @property
    def model_name(self) -> str:
        return "Binomial regression"

    def outcome(self, target: str) -> str:
        return f"the log-odds of {target}"

    def start(self, y: Floats, weights: Floats) -> Floats:
        means = moved_to_the_mean(y, weights)
        means = np.where((means > 0) & (means < 1), means, 0.5)
        return np.log(means / (1 - means))

    def recession(self, y: Floats) -> Floats:
        return (y == 1) * 1.0 - (y == 0)

    def _coordinate(self, y: Floats, eta: Floats, out: Floats | None = None) -> Floats:
        return np.negative(eta, out=out)

    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        return expanded(kernels.binomial_expansion, [t, self._y, 1 - self._y])

    @property
    def _kernel(self) -> LossKernel:
        return LossKernel(kernels.binomial, np.empty(0))

    @property
    def _slope_range(self) -> tuple[Floats, Floats]:
        return self._y - 1, self._y

    def _fenchel_gap(self, t: Floats, slope: Floats) -> Floats:
        # It is the loss that the row would have, were its response the mean that has this slope.
        shares = np.maximum(self._y - slope, 0.0), np.maximum(1 - self._y + slope, 0.0)
        return expanded(kernels.binomial_expansion, [t, *shares])[0]

    def _conjugate(self, slope: Floats) -> Floats:
        origin = np.zeros(slope.shape)
        return self._fenchel_gap(origin, slope) - self._value(origin)


register("binomial", Binomial)
