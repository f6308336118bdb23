"""The families whose variance is a power p of their mean, with the log link.

With ``t = log(y) - η``, ``a = p - 1``, ``b = 2 - p`` and ``ψ(z) = exp(z) - 1 - z``, half the unit
deviance is ``y^b (ψ(a t) / a + ψ(-b t) / b)``, in which nothing cancels however large y is. A row
with y = 0 has ``t = -η`` and the loss ``exp(-b t) / b``.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rowsift._typing import EPSILON, Floats
from rowsift.checks import check_number
from rowsift.losses._base import expanded, kernels, spell
from rowsift.losses._deviance import Deviance, moved_to_the_mean
from rowsift.losses._parse import register
from rowsift.losses._traits import LOG, Link, Response
from rowsift.rows import LossKernel

_ROOT_STEPS = 100  # Newton's method needs about log(1 / min(a, b)) + 5 of them.


class _PowerVariance(Deviance):
    p: float
    response = Response.NON_NEGATIVE
    link = LOG
    separable = True

    @property
    def dispersion(self) -> Literal["fixed", "estimated"]:
        return "estimated"

    @property
    def model_name(self) -> str:
        return f"{type(self).__name__} regression"

    def outcome(self, target: str) -> str:
        return f"the log of the mean {target}"

    def information(self, y: ArrayLike, eta: ArrayLike) -> Floats:
        return np.exp((2 - self.p) * np.asarray(eta)) * np.ones(np.shape(y))

    def start(self, y: Floats, weights: Floats) -> Floats:
        return _log_or_zero(moved_to_the_mean(y, weights))

    def recession(self, y: Floats) -> Floats:
        return np.where(y == 0, -1.0, 0.0)

    def _coordinate(self, y: Floats, eta: Floats, out: Floats | None = None) -> Floats:
        return np.subtract(_log_or_zero(y), eta, out=out)

    @property
    def _factors(self) -> Floats:
        return self._y if self.p == 1 else self._y ** (2 - self.p)

    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        return expanded(kernels.tweedie_expansion, [t, self._factors], self.p)

    @property
    def _kernel(self) -> LossKernel:
        return LossKernel(kernels.poisson if self.p == 1 else kernels.tweedie, np.array([self.p]))

    @property
    def _slope_range(self) -> tuple[Floats | float, Floats | float]:
        least = -1.0 if self.p == 2 else -np.inf
        return least, self._y if self.p == 1 else np.where(self._y > 0, np.inf, 0.0)

    def _conjugate(self, slope: Floats) -> Floats:
        a, b, positive = self.p - 1, 2 - self.p, self._y > 0
        ratio = slope / np.where(positive, self._factors, 1.0)
        # A slope at the end of its range is approached, and the tiny number stands in for that.
        at_zero = -np.log(np.maximum(-slope, 1e-300)) / (b or 1.0)
        if a == 0:
            t = -np.log(np.maximum(1 - ratio, 1e-300))
        elif b == 0:
            t = np.log(np.maximum(1 + ratio, 1e-300))
        else:
            t = np.copysign(_root(np.abs(ratio), np.where(ratio > 0, a, b)), ratio)
        t = np.where(positive, t, at_zero)
        return slope * t - self._value(t)


def _log_or_zero(y: Floats) -> Floats:
    return np.log(np.where(y > 0, y, 1.0))


def _root(target: Floats, a: Floats) -> Floats:
    """Solve ``exp(a t) - exp((a - 1) t) = target``, which is not negative.

    In logarithms the equation is concave, so Newton's method rises to the root from 0.
    """
    t = np.zeros(target.shape)
    for _ in range(_ROOT_STEPS):
        falling = np.exp((a - 1) * t)
        step = (np.log(target + falling) - a * t) / (a + (1 - a) * falling / (target + falling))
        t += step
        if not (step > np.sqrt(EPSILON) * t + EPSILON).any():
            break
    return t


@dataclass(frozen=True)
class Poisson(_PowerVariance):
    """The loss ``y log(y / μ) - y + μ`` for counts, with ``μ = exp(η)``.

    Its string is ``"poisson"``. The responses need not be whole numbers.

    Examples
    --------
    >>> from rowsift.losses import Poisson
    >>> Poisson().value([0, 1], 0.0)
    array([1., 0.])
    """

    p = 1.0

    def __str__(self) -> str:
        return "poisson"

    @property
    def dispersion(self) -> Literal["fixed"]:
        return "fixed"


@dataclass(frozen=True)
class Gamma(_PowerVariance):
    """The loss ``y / μ - 1 - log(y / μ)`` for positive amounts, with ``μ = exp(η)``.

    Its string is ``"gamma"``.

    Examples
    --------
    >>> from rowsift.losses import Gamma
    >>> Gamma().value([1, 2], 0.0).round(4)
    array([0.    , 0.3069])
    """

    p = 2.0
    response = Response.POSITIVE
    link = Link("log", np.exp, "mean ratio")
    separable = False

    def __str__(self) -> str:
        return "gamma"


@dataclass(frozen=True)
class Tweedie(_PowerVariance):
    """Half the Tweedie deviance, for amounts that are often zero, with the mean ``exp(η)``.

    Its string is ``"tweedie:1.5"``.

    Parameters
    ----------
    p : float
        The variance is proportional to this power of the mean. It is strictly between 1, which
        is `Poisson`, and 2, which is `Gamma`.

    Examples
    --------
    >>> from rowsift.losses import Tweedie
    >>> Tweedie(1.5).value([0, 1, 4], 0.0).round(4)
    array([2., 0., 2.])
    """

    p: float = 1.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", check_number("Tweedie's power p", self.p, above=1, below=2))

    def __str__(self) -> str:
        return f"tweedie:{spell(self.p)}"


register("poisson", Poisson)
register("gamma", Gamma)
register("tweedie:1.5", Tweedie, (0, 1))
