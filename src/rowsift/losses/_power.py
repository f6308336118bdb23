"""Powers of the residual."""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from rowsift._typing import Floats
from rowsift.checks import check_number
from rowsift.losses._base import SmoothLoss, kernels, spell
from rowsift.losses._parse import register
from rowsift.rows import LossKernel


def _raised(values: Floats, power: float) -> Floats:
    """Return ``|values| ** power`` faster than NumPy does; zeros need a positive power."""
    sizes = np.array(np.abs(values), order="C", copy=None)
    kernels.raise_in_place(sizes.reshape(-1), power)
    return sizes


@dataclass(frozen=True)
class Lp(SmoothLoss):
    """The loss ``|r|^p``. Its strings are ``"l1"``, ``"l2"`` and ``"lp:1.5"``.

    Parameters
    ----------
    p : float
        Positive. Fitting needs p ≥ 1, where the loss is convex.

    Examples
    --------
    >>> from rowsift.losses import Lp
    >>> Lp(3)([-2, 1])
    array([8., 1.])
    """

    p: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "p", check_number("The power p", self.p, above=0))

    def __str__(self) -> str:
        return f"l{spell(self.p)}" if self.p in (1, 2) else f"lp:{spell(self.p)}"

    @property
    def growth(self) -> tuple[float, float]:
        return self.p, self.p

    @property
    def smooth(self) -> bool:
        return self.p > 1

    @property
    def power(self) -> float:
        return self.p

    @property
    def quantile_level(self) -> float | None:
        return 0.5 if self.p == 1 else None

    @property
    def dispersion(self) -> Literal["estimated"] | None:
        return "estimated" if self.p == 2 else None

    @property
    def refusal(self) -> str | None:
        if self.convex:
            return None
        return (
            f"{self} is not convex and is for coresets only. Fit p ≥ 1, or 'huber:δ,{self.p:g}' "
            "for a local optimum with the same tails."
        )

    @property
    def model_name(self) -> str:
        return {1.0: "Median", 2.0: "Least-squares"}.get(self.p, "Power") + " regression"

    def outcome(self, target: str) -> str:
        centre = {1.0: "median", 2.0: "mean"}.get(self.p, "typical")
        return f"the {centre} {target}"

    def _value(self, t: Floats) -> Floats:
        return np.abs(t) ** self.p

    def _derivative(self, t: Floats) -> Floats:
        return np.sign(t) if self.p == 1 else self._value_and_derivative(t)[1]

    def _value_and_derivative(self, t: Floats) -> tuple[Floats, Floats]:
        size = np.abs(t)
        lowered = (size if self.p > 1 else np.where(size > 0, size, 1.0)) ** (self.p - 1)
        return size * lowered, self.p * np.sign(t) * lowered

    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        p = self.p
        if p >= 2:
            ratio = _raised(t, p - 2) if p > 2 else np.ones_like(t)
            return ratio * t * t, p * ratio * t, p * (p - 1) * ratio
        square = t * t + max(smoothing * smoothing, 1e-290)
        ratio = _raised(square, p / 2 - 1)
        return ratio * square, p * ratio * t, p * ratio * (1 + (p - 2) * t * t / square)

    def _secant(self, t: Floats, reach: Floats | float) -> Floats:
        if self.p <= 1 or t.ndim != 1 or np.shape(reach) != t.shape:
            return super()._secant(t, reach)
        out = np.empty(len(t))
        kernels.power_secant(np.ascontiguousarray(t), np.ascontiguousarray(reach), self.p, out)
        return out

    def _conjugate(self, slope: Floats) -> Floats:
        if self.p == 1:
            return np.zeros(slope.shape)
        with np.errstate(over="ignore"):
            return (self.p - 1) * _raised(slope / self.p, self.p / (self.p - 1))

    @property
    def _bend(self) -> float:
        return 0.0 if self.p < 2 else np.inf

    @property
    def _kernel(self) -> LossKernel | None:
        if self.p == 1:
            return LossKernel(kernels.kink, np.array([-1.0, 1.0] * 2))
        if self.p == 2:
            return LossKernel(kernels.huber, np.array([np.inf, 2.0]))
        return LossKernel(kernels.power, np.array([self.p])) if self.p > 1 else None

    @property
    def _slope_range(self) -> tuple[float, float]:
        return (-1.0, 1.0) if self.p == 1 else (-np.inf, np.inf)


register("l1", lambda: Lp(1))
register("l2", lambda: Lp(2))
register("lp:1.5", Lp, (1,))
