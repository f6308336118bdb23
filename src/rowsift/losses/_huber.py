"""Huber's loss, which is quadratic up to a threshold and grows at another rate beyond it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rowsift._typing import Floats
from rowsift.checks import check_number
from rowsift.errors import InputError
from rowsift.losses._base import SmoothLoss, kernels, spell
from rowsift.losses._parse import register
from rowsift.losses._threshold import (
    EqualByValue,
    check_threshold_length,
    checked_threshold,
    spell_threshold,
)
from rowsift.rows import LossKernel


@dataclass(frozen=True, eq=False)
class Huber(EqualByValue, SmoothLoss):
    """The loss ``δ² γ_p(r / δ)``. Its strings are ``"huber"``, ``"huber:2"`` and ``"huber:2,0.5"``.

    ``γ_p(z)`` is ``p z² / 2`` for ``|z| ≤ 1`` and ``|z|^p - 1 + p / 2`` beyond, so p = 1 is
    Huber's own loss.

    Parameters
    ----------
    delta : float or array of shape (n,), optional
        The threshold δ, or one for each row. By default a fit sets it to 1.345 times the scale
        of its own residuals, ``median |r| / 0.6745``, as R's ``rlm`` does.
    p : float
        The power beyond the threshold. The loss is convex for p ≥ 1.

    Examples
    --------
    >>> from rowsift.losses import Huber
    >>> Huber(2)([1, 5])
    array([0.5, 8. ])
    """

    delta: Any = None
    p: float = 1.0

    def __post_init__(self) -> None:
        if self.delta is not None:
            object.__setattr__(self, "delta", checked_threshold("Huber's delta", self.delta))
        object.__setattr__(self, "p", check_number("Huber's power p", self.p, above=0))

    def __str__(self) -> str:
        power = "" if self.p == 1 else f",{spell(self.p)}"
        if self.delta is None:
            return f"huber:auto{power}" if power else "huber"
        return f"huber:{spell_threshold(self.delta)}{power}"

    @property
    def growth(self) -> tuple[float, float]:
        return min(self.p, 2.0), max(self.p, 2.0)

    @property
    def symmetric(self) -> bool:
        return True

    @property
    def threshold(self) -> Any:
        return self.delta

    @property
    def lacks_threshold(self) -> bool:
        return self.delta is None

    def with_threshold(self, threshold: Any) -> Self:
        return replace(self, delta=threshold)

    def _check_length(self, n_rows: int) -> None:
        check_threshold_length("Huber's delta", self.delta, n_rows)

    def _value_and_derivative(self, t: Floats) -> tuple[Floats, Floats]:
        if self.delta is None:
            raise InputError("Huber() has no threshold until it is fitted; use the fit's .loss.")
        if self.p == 1:
            slope = np.minimum(np.maximum(t, -self.delta), self.delta)
            return slope * (t - slope / 2), slope
        return self._expansion(t, 0.0)[:2]

    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        # A wider threshold with the same tail: the bend is smoothed and nothing else changes.
        p, width = self.p, np.maximum(self.delta, smoothing)
        if p == 1:
            clipped, share = np.minimum(np.maximum(t, -width), width), self.delta / width
            slope = share * clipped
            return slope * (t - clipped / 2), slope, share * (clipped == t)
        reach = np.maximum(np.abs(t), width)
        ratio = (self.delta / reach) ** (2 - p)
        inside = reach == width
        inner = self.delta ** (2 - p) * width**p
        value = np.where(inside, p / 2 * ratio * t * t, ratio * t * t - (1 - p / 2) * inner)
        return value, p * ratio * t, p * ratio * np.where(inside, 1.0, p - 1)

    @property
    def _kernel(self) -> LossKernel | None:
        plain = self.p == 1 and isinstance(self.delta, float)
        return LossKernel(kernels.huber, np.array([self.delta, 1.0])) if plain else None

    def _conjugate(self, slope: Floats) -> Floats:
        p, excess = self.p, np.abs(slope) / (self.p * self.delta)
        if p == 1:
            return slope * slope / 2
        with np.errstate(over="ignore"):
            outer = self.delta**2 * ((p - 1) * excess ** (p / (p - 1)) + 1 - p / 2)
        return np.where(excess <= 1, slope * slope / (2 * p), outer)

    @property
    def _bend(self) -> float:
        return float(np.min(self.delta)) if self.p < 2 else np.inf

    @property
    def _slope_range(self) -> tuple[Floats | float, Floats | float]:
        return (-self.delta, self.delta) if self.p == 1 else (-np.inf, np.inf)


@dataclass(frozen=True)
class RoundedLp(SmoothLoss):
    """``|t|^p`` with its tip rounded off within ``radius``; it is never above ``|t|^p``.

    For p near 1 the slope of ``|t|^p`` is far from zero even at a t that is rounding error. This
    loss has usable slopes there, and its lower bounds hold for the original.
    """

    p: float
    radius: float

    def __str__(self) -> str:
        return f"lp:{spell(self.p)}"

    @property
    def growth(self) -> tuple[float, float]:
        return self.p, 2.0

    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        p, radius = self.p, self.radius
        value, slope, curvature = Huber(1.0, p)._expansion(t / radius, smoothing / radius)
        return value * radius**p, slope * radius ** (p - 1), curvature * radius ** (p - 2)

    def _conjugate(self, slope: Floats) -> Floats:
        unit_slope = slope / self.radius ** (self.p - 1)
        return Huber(1.0, self.p)._conjugate(unit_slope) * self.radius**self.p

    @property
    def _bend(self) -> float:
        return self.radius


register("huber:2", Huber, (0, 1, 2))
