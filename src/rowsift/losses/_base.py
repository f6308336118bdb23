"""What every loss offers, and what each kind of solver needs of one."""

from __future__ import annotations

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from rowsift._typing import Floats
from rowsift.jit import Deferred
from rowsift.rows import Block, LossKernel, Sweep

kernels = Deferred("rowsift.losses._kernels")


class Loss(ABC):
    """The loss of one row, as a function of one number t.

    For regression t is the residual, ``y - prediction``. For classification it is
    ``-s * prediction``, where s is the label as -1 or +1, so it is positive for a wrong answer.
    """

    #: Whether y holds two labels.
    classifies: ClassVar[bool] = False

    def __call__(self, t: ArrayLike) -> Floats:
        """Return the loss at each t."""
        return self._value(np.asarray(t, dtype=np.float64))

    def derivative(self, t: ArrayLike) -> Floats:
        """Return the derivative at each t; at a kink, a subgradient."""
        return self._derivative(np.asarray(t, dtype=np.float64))

    @property
    @abstractmethod
    def growth(self) -> tuple[float, float]:
        """The least and the greatest power of ``|t|`` at which the loss grows."""

    @abstractmethod
    def __str__(self) -> str:
        """Return the string that names this loss."""

    @abstractmethod
    def _value(self, t: Floats) -> Floats: ...

    @abstractmethod
    def _derivative(self, t: Floats) -> Floats: ...

    def _check_length(self, n_rows: int) -> None:  # noqa: B027
        """Refuse a parameter that has one value a row but the wrong length."""

    def _on(self, block: Block) -> Self:
        """Return the loss with any parameter that has one value a row cut to this block."""
        return self

    def _argument(self, block: Block, coef: Floats) -> Floats:
        """Return t for each row. A classifier's ``block.y`` must hold -1 and +1."""
        t = block.matvec(coef)
        if self.classifies:
            t *= block.y
            return np.negative(t, out=t)
        return np.subtract(block.y, t, out=t)

    def _oriented(self, block: Block, values: Floats) -> Floats:
        """Multiply by minus the derivative of t in the prediction, which is 1 or the label."""
        return values * block.y if self.classifies else values

    @property
    def _kernel(self) -> LossKernel | None:
        """The compiled form of the loss, if it has one."""
        return None

    def _sweep(self, block: Block, coef: Floats) -> Sweep:
        """Evaluate the loss and its gradient on a block; for the hinge, t is ``y - prediction``."""
        if (link := self._kernel) is not None:
            return block.sweep(coef, link)
        t = self._argument(block, coef)
        with np.errstate(over="ignore", invalid="ignore"):  # Callers look at the total.
            values, slopes = self._on(block)._value_and_derivative(t)
            duals = self._oriented(block, block.weights * slopes)
            size = float(np.abs(duals) @ np.abs(block.y))
            return Sweep(t, float(block.weights @ values), size, block.rmatvec(duals))

    def _value_and_derivative(self, t: Floats) -> tuple[Floats, Floats]:
        return self._value(t), self._derivative(t)

    def _total(self, block: Block, coef: Floats) -> float:
        """Return the weighted sum of the block's losses."""
        if (link := self._kernel) is not None:
            return float(block.sweep(coef, link).total)
        return float(block.weights @ self._on(block)._value(self._argument(block, coef)))

    def _secant(self, t: Floats, reach: Floats | float) -> Floats:
        """Return the mean second derivative between ``t - reach`` and ``t + reach``."""
        reach = np.maximum(reach, 1e-7 * np.abs(t) + 1e-300)
        return (self._derivative(t + reach) - self._derivative(t - reach)) / (2 * reach)

    def _kink(self, block: Block) -> tuple[Floats, Floats] | None:
        """Return the weighted slopes (low, high) if the loss is ``max(low r, high r)``.

        Here r is ``y - prediction``, for a classifier too, and ``low <= 0 <= high``.
        """
        return None


class SmoothLoss(Loss):
    """A loss that Newton's method can minimise and, where it is convex, duality can certify."""

    @abstractmethod
    def _value_and_derivative(self, t: Floats) -> tuple[Floats, Floats]: ...

    @abstractmethod
    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        """Return the value and two derivatives, with any sharp bend widened to ``smoothing``."""

    @abstractmethod
    def _conjugate(self, slope: Floats) -> Floats:
        """Return the convex conjugate at slopes within `_slope_range`."""

    @property
    def _bend(self) -> float:
        """The width of the sharpest bend: a smaller ``smoothing`` changes nothing."""
        return np.inf

    @property
    def _slope_range(self) -> tuple[Floats | float, Floats | float]:
        """The least and the greatest slope."""
        return -np.inf, np.inf

    def _value(self, t: Floats) -> Floats:
        return self._value_and_derivative(t)[0]

    def _derivative(self, t: Floats) -> Floats:
        return self._value_and_derivative(t)[1]


def spell(number: float) -> str:
    """Write a parameter briefly and exactly."""
    return repr(float(number)).removesuffix(".0")
