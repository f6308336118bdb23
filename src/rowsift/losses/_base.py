"""What every loss offers and declares.

A loss is a function of the response y and the linear predictor η. It is written, and solvers
evaluate it, in a coordinate t that is affine in η, such as the residual ``y - η``. A small
residual keeps its digits from one step to the next, where a large η would lose them.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, Literal, Self

import numpy as np
from numpy.typing import ArrayLike

from rowsift._typing import Floats
from rowsift.jit import Deferred
from rowsift.losses._traits import IDENTITY, Link, Response
from rowsift.rows import Block, LossKernel, Sweep

kernels = Deferred("rowsift.losses._kernels")
_LEAST_REACH = 1e-7  # Of |t|: a narrower difference of slopes would be mostly rounding error.


class Loss(ABC):
    """The loss of one row, as a function of its response y and its linear predictor η.

    `value`, `gradient` and `curvature` take y and η, which broadcast; two labels are given as -1
    and +1. Most losses depend on one number t, and calling the loss evaluates it there. For
    regression t is the residual ``y - η``. For classification it is ``-y * η``, which is positive
    for a wrong answer.

    The other members are the loss's traits. They say what it is, such as `convex` or `smooth`, and
    which responses it takes. Fits, standard errors and coresets choose their methods by those
    alone. For a loss of your own, use `Custom`: subclassing is not supported.
    """

    #: The responses that it takes.
    response = Response.REAL
    #: Whether it depends on ``y - η`` alone, so that it has the response's unit.
    of_residual = True
    #: Whether it depends on ``-y * η`` alone, for labels of -1 and +1.
    of_margin = False
    #: None if the linear predictor says nothing of a mean.
    link: Link | None = IDENTITY
    #: Whether it can fall for ever as η grows, so that an optimum need not exist.
    separable = False
    #: Whether a fit must start from an estimate that outlying rows of X cannot move.
    high_breakdown = False

    @property
    def classifies(self) -> bool:
        """Whether y holds two labels."""
        return self.response is Response.LABELS

    @property
    def convex(self) -> bool:
        """Whether it is convex in η."""
        return self.growth[0] >= 1

    @property
    def smooth(self) -> bool:
        """Whether its gradient is continuous, so that Newton's method applies."""
        return False

    @property
    def piecewise_linear(self) -> bool:
        """Whether it is two straight lines that meet at a kink."""
        return self.quantile_level is not None

    @property
    def quadratic(self) -> bool:
        """Whether it is the squared residual."""
        return self.power == 2

    @property
    def symmetric(self) -> bool:
        """Whether it is known to be the same for a residual and its negative."""
        return self.power is not None

    @property
    def power(self) -> float | None:
        """The p of a loss that is ``|y - η|^p``."""
        return None

    @property
    def quantile_level(self) -> float | None:
        """The quantile of y that it estimates, if it is a multiple of the pinball loss."""
        return None

    @property
    def dispersion(self) -> Literal["fixed", "estimated"] | None:
        """How a negative log-likelihood gets its dispersion; None for any other loss."""
        return None

    @property
    @abstractmethod
    def growth(self) -> tuple[float, float]:
        """The least and the greatest power of ``|t|`` at which the loss grows."""

    @property
    def threshold(self) -> Any:
        """The residual at which it changes its form: None, a number, or one for each row."""
        return None

    @property
    def scale(self) -> float | None:
        """The deviation of the noise, if an estimate of it sets the threshold."""
        return None

    @property
    def lacks_threshold(self) -> bool:
        """Whether a fit has yet to estimate the threshold."""
        return False

    def with_threshold(self, threshold: Any) -> Self:
        """Return the same loss with another threshold."""
        raise TypeError(f"the {self} loss has no threshold")

    @property
    def refusal(self) -> str | None:
        """Why it cannot be fitted, if it serves only for coresets."""
        return None

    @property
    def model_name(self) -> str:
        """What a report calls its fit."""
        return "Robust regression"

    def outcome(self, target: str) -> str:
        """Say what the linear predictor estimates, as in "the median rent"."""
        return f"the typical {target}"

    @abstractmethod
    def __str__(self) -> str:
        """Return the string that names this loss."""

    def to_json(self) -> dict[str, Any]:
        """Describe the loss in plain values, for `loss_from_json`; they hold no code and no row."""
        if np.ndim(self.threshold):
            return self._outline()
        return {"name": str(self)}

    def _outline(self) -> dict[str, Any]:
        """Describe a loss that its name cannot bring back."""
        return {"name": str(self), "convex": self.convex, "growth": list(self.growth)}

    def __call__(self, t: ArrayLike) -> Floats:
        """Return the loss at each t."""
        return self._value(_floats(t))

    def derivative(self, t: ArrayLike) -> Floats:
        """Return the derivative at each t; at a kink, a subgradient."""
        return self._derivative(_floats(t))

    def value(self, y: ArrayLike, eta: ArrayLike) -> Floats:
        """Return each row's loss."""
        own, t, _ = self._at(y, eta)
        return own._value(t)

    def gradient(self, y: ArrayLike, eta: ArrayLike) -> Floats:
        """Return each row's derivative in η; at a kink, a subgradient."""
        own, t, sign = self._at(y, eta)
        return -sign * own._derivative(t)

    def curvature(self, y: ArrayLike, eta: ArrayLike, window: Floats | float = 0.0) -> Floats:
        """Return each row's second derivative in η, averaged over ``η ± window``."""
        own, t, _ = self._at(y, eta)
        return own._secant(t, window) if np.any(window) else own._curvature(t)

    def information(self, y: ArrayLike, eta: ArrayLike) -> Floats:
        """Return a likelihood's expected curvature.

        The gradient's variance is this times the dispersion.
        """
        return self.curvature(y, eta)

    def gradient_range(self, y: ArrayLike) -> tuple[Floats, Floats]:
        """Return the least and the greatest gradient that each row can have."""
        own, _, sign = self._at(y, 0.0)
        first, second = (-sign * end * np.ones(np.shape(y)) for end in own._slope_range)
        return np.minimum(first, second), np.maximum(first, second)

    def deviance_residual(self, y: ArrayLike, eta: ArrayLike) -> Floats:
        """Return ``y - η`` for a loss of the residual, and else the signed root of twice it."""
        if self.of_residual:
            return _floats(y) - _floats(eta)
        doubled = np.maximum(2 * self.value(y, eta), 0.0)
        return -np.sign(self.gradient(y, eta)) * np.sqrt(doubled)

    def start(self, y: Floats, weights: Floats) -> Floats:
        """Return a rough η for each row. Their least-squares fit is a place to start."""
        return y

    def recession(self, y: Floats) -> Floats:
        """Return +1 or -1 where a row's loss never rises as η goes that way, and else 0."""
        return np.zeros(y.shape)

    # The loss in its coordinate t. The methods that take t are for the result of `_on`.

    @abstractmethod
    def _value(self, t: Floats) -> Floats: ...

    @abstractmethod
    def _derivative(self, t: Floats) -> Floats: ...

    def _value_and_derivative(self, t: Floats) -> tuple[Floats, Floats]:
        return self._value(t), self._derivative(t)

    def _curvature(self, t: Floats) -> Floats:
        return self._secant(t, 0.0)

    def _secant(self, t: Floats, reach: Floats | float) -> Floats:
        """Return the mean second derivative between ``t - reach`` and ``t + reach``."""
        reach = np.maximum(reach, _LEAST_REACH * np.abs(t) + 1e-300)
        return (self._derivative(t + reach) - self._derivative(t - reach)) / (2 * reach)

    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        """Return the value and two derivatives, with any sharp bend widened to ``smoothing``.

        By default the loss is averaged over ``t ± smoothing``; the value, by Simpson's rule.
        """
        if not smoothing:
            return *self._value_and_derivative(t), self._curvature(t)
        left, least = self._value_and_derivative(t - smoothing)
        right, most = self._value_and_derivative(t + smoothing)
        slope = (right - left) / (2 * smoothing)
        if self.convex:  # Far from zero the difference of the values is mostly rounding error.
            slope = np.clip(slope, least, most)
        return (left + 4 * self._value(t) + right) / 6, slope, (most - least) / (2 * smoothing)

    @property
    def _bend(self) -> float:
        """The width of the sharpest bend: a smaller ``smoothing`` changes nothing."""
        return 0.0

    @property
    def _slope_range(self) -> tuple[Floats | float, Floats | float]:
        """The least and the greatest slope."""
        return -np.inf, np.inf

    def _conjugate(self, slope: Floats) -> Floats:
        """Return the convex conjugate at slopes within `_slope_range`; infinite if unknown."""
        return np.full(slope.shape, np.inf)

    def _fenchel_gap(self, t: Floats, slope: Floats) -> Floats:
        return np.maximum(self._value(t) + self._conjugate(slope) - slope * t, 0.0)

    def _coordinate(self, y: Floats, eta: Floats, out: Floats | None = None) -> Floats:
        """Return t."""
        return np.subtract(y, eta, out=out)

    def _sign(self, y: Floats) -> Floats | float:
        """Return minus the derivative of t in η."""
        return 1.0

    def _given(self, y: Floats) -> Self:
        """Return the loss of rows with these responses, as a function of t alone."""
        return self

    def _at(self, y: ArrayLike, eta: ArrayLike) -> tuple[Self, Floats, Floats | float]:
        y = _floats(y)
        return self._given(y), np.asarray(self._coordinate(y, _floats(eta))), self._sign(y)

    # The loss on a block, whose ``y`` is as `with_response_for` leaves it.

    def _check_length(self, n_rows: int) -> None:  # noqa: B027
        """Refuse a parameter that has one value a row but the wrong length."""

    def _on(self, block: Block) -> Self:
        """Return the loss of this block's rows, with any threshold for each row cut to them."""
        if isinstance(self.threshold, np.ndarray):
            return self.with_threshold(self.threshold[block.index])
        return self._given(block.y)

    def _argument(self, block: Block, coef: Floats) -> Floats:
        """Return t for each row."""
        eta = block.linear_predictor(coef)
        return self._coordinate(block.y, eta, out=eta)

    def _oriented(self, block: Block, values: Floats) -> Floats:
        """Multiply by minus the derivative of t in η, which is 1 or the label."""
        return values

    @property
    def _kernel(self) -> LossKernel | None:
        """The compiled form of the loss, if it has one."""
        return None

    def _sweep(self, block: Block, coef: Floats) -> Sweep:
        """Evaluate the loss and its gradient on a block; for the hinge, t is ``y - η``."""
        if (kernel := self._kernel) is not None:
            return block.sweep(coef, kernel)
        t = self._argument(block, coef)
        with np.errstate(over="ignore", invalid="ignore"):  # Callers look at the total.
            values, slopes = self._on(block)._value_and_derivative(t)
            duals = self._oriented(block, block.weights * slopes)
            size = float(np.abs(duals) @ np.abs(block.y))
            return Sweep(t, float(block.weights @ values), size, block.rmatvec(duals))

    def _total(self, block: Block, coef: Floats) -> float:
        """Return the weighted sum of the block's losses."""
        if self._kernel is not None:
            return float(self._sweep(block, coef).total)
        return float(block.weights @ self._on(block)._value(self._argument(block, coef)))

    def _kink(self, block: Block) -> tuple[Floats, Floats] | None:
        """Return the weighted slopes (low, high) if the loss is ``max(low r, high r)``.

        Here r is ``y - η``, for a classifier too, and ``low <= 0 <= high``.
        """
        if not self.piecewise_linear:
            return None
        low, high = self._slope_range
        return low * block.weights, high * block.weights


class SmoothLoss(Loss):
    """A loss that has a formula for its curvature, and for a smoothed form of any sharp bend."""

    @property
    def smooth(self) -> bool:
        return not self.piecewise_linear

    @abstractmethod
    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]: ...

    @property
    def _bend(self) -> float:
        return np.inf

    def _value_and_derivative(self, t: Floats) -> tuple[Floats, Floats]:
        return self._expansion(t, 0.0)[:2]

    def _value(self, t: Floats) -> Floats:
        return self._value_and_derivative(t)[0]

    def _derivative(self, t: Floats) -> Floats:
        return self._value_and_derivative(t)[1]

    def _curvature(self, t: Floats) -> Floats:
        return self._expansion(t, 0.0)[2]


def expanded(
    kernel: Callable[..., None], arrays: list[Floats], *numbers: float
) -> tuple[Floats, Floats, Floats]:
    """Call a kernel that writes a value and two derivatives, on arrays that broadcast."""
    shape = arrays[0].shape
    if any(a.shape != shape for a in arrays[1:]):
        arrays = list(np.broadcast_arrays(*arrays))
        shape = arrays[0].shape
    value, slope, curvature = np.empty(shape), np.empty(shape), np.empty(shape)
    kernel(*[a.ravel() for a in arrays], *numbers, value.ravel(), slope.ravel(), curvature.ravel())
    return value, slope, curvature


def _floats(values: ArrayLike) -> Floats:
    return np.asarray(values, dtype=np.float64)


def spell(number: float) -> str:
    """Write a parameter briefly and exactly."""
    return repr(float(number)).removesuffix(".0")
