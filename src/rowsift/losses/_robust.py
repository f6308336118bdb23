"""Losses that are quadratic up to a threshold and grow at another rate beyond it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rowsift._typing import Floats
from rowsift.checks import as_real_array, check_number, finite_vector
from rowsift.errors import InputError
from rowsift.losses._base import Loss, SmoothLoss, kernels, spell
from rowsift.rows import Block, LossKernel


def _checked_threshold(name: str, value: Any) -> Any:
    if np.ndim(value) == 0:
        return check_number(name, value, above=0)
    values = as_real_array(name, value)
    if values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}; pass one number, or one for each row.")
    values = finite_vector(name, values)
    if (values <= 0).any():
        raise InputError(f"{name} is not positive in row {(values <= 0).argmax()}; it must be.")
    return values


def _check_threshold_length(name: str, value: Any, n_rows: int) -> None:
    if np.ndim(value) and len(value) != n_rows:
        raise InputError(
            f"{name} has {len(value):,} values but X has {n_rows:,} rows; their lengths must match."
        )


def _spell_threshold(value: Any) -> str:
    return "per-row" if np.ndim(value) else spell(value)


class _EqualByValue:
    """Compares and hashes parameters that may be arrays, which a dataclass cannot."""

    def _key(self) -> tuple[Any, ...]:
        return type(self), *(v.tobytes() if np.ndim(v) else v for v in vars(self).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _EqualByValue) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True, eq=False)
class Huber(_EqualByValue, SmoothLoss):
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
            object.__setattr__(self, "delta", _checked_threshold("Huber's delta", self.delta))
        object.__setattr__(self, "p", check_number("Huber's power p", self.p, above=0))

    def __str__(self) -> str:
        power = "" if self.p == 1 else f",{spell(self.p)}"
        if self.delta is None:
            return f"huber:auto{power}" if power else "huber"
        return f"huber:{_spell_threshold(self.delta)}{power}"

    @property
    def growth(self) -> tuple[float, float]:
        return min(self.p, 2.0), max(self.p, 2.0)

    def _check_length(self, n_rows: int) -> None:
        _check_threshold_length("Huber's delta", self.delta, n_rows)

    def _on(self, block: Block) -> Self:
        return replace(self, delta=self.delta[block.index]) if np.ndim(self.delta) else self

    def _value_and_derivative(self, t: Floats) -> tuple[Floats, Floats]:
        if self.delta is None:
            raise InputError("Huber() has no threshold until it is fitted; use the fit's .loss.")
        if self.p == 1:
            slope = np.minimum(np.maximum(t, -self.delta), self.delta)
            return slope * (t - slope / 2), slope
        return self._expansion(t, 0.0)[:2]

    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        # A wider threshold with the same tail: the bend is blurred and nothing else changes.
        p, width = self.p, np.maximum(self.delta, smoothing)
        reach = np.maximum(np.abs(t), width)
        ratio = self.delta / reach if p == 1 else (self.delta / reach) ** (2 - p)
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

    def _value_and_derivative(self, t: Floats) -> tuple[Floats, Floats]:
        return self._expansion(t, 0.0)[:2]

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


@dataclass(frozen=True, eq=False)
class Tukey(_EqualByValue, Loss):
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

    c: Any

    def __post_init__(self) -> None:
        object.__setattr__(self, "c", _checked_threshold("Tukey's c", self.c))

    def __str__(self) -> str:
        return f"tukey:{_spell_threshold(self.c)}"

    @property
    def growth(self) -> tuple[float, float]:
        return 0.0, 2.0

    def _check_length(self, n_rows: int) -> None:
        _check_threshold_length("Tukey's c", self.c, n_rows)

    def _on(self, block: Block) -> Self:
        return replace(self, c=self.c[block.index]) if np.ndim(self.c) else self

    def _value(self, t: Floats) -> Floats:
        return np.minimum(np.abs(t), self.c) ** 2

    def _derivative(self, t: Floats) -> Floats:
        return np.where(np.abs(t) <= self.c, 2 * t, 0.0)
