"""A loss that the user writes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rowsift._typing import Floats
from rowsift.checks import check_number
from rowsift.errors import InputError
from rowsift.losses._base import Loss
from rowsift.losses._probing import Shape, bound_fenchel_gap
from rowsift.losses._threshold import check_threshold_length, checked_threshold

_PROBES = 2.0 ** np.arange(-10, 21)
_GROWTH_SLACK = 16.0  # The constant factor by which a loss may stray from its stated growth.
_STEP = 1e-5  # Of a central difference: about the cube root of the rounding error.
_ROUGH_HALVINGS, _FINE_HALVINGS = 11, 50  # For a gap to a few percent, and a conjugate in full.


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Custom(Loss):
    """A regression loss of your own, ``threshold² * function(r / threshold)``.

    Any such loss serves for coresets. One that is convex and comes with its derivative can also
    be fitted. Both properties are checked on a fine grid, and the fit's gap rests on them.

    Parameters
    ----------
    function : callable
        Maps an array of residuals, of any shape, to their losses. It is 0 at 0 and positive
        elsewhere. Dask must be able to pickle it.
    growth : (float, float)
        The least and the greatest power at which it grows: for λ ≥ 1, ``f(λ r) / f(r)`` lies
        between ``λ^least`` and ``λ^greatest``, up to a constant. A bounded loss has a least of 0.
    derivative : callable, optional
        At a kink, any slope between its two limits. Coresets can do without it.
    threshold : float or array of shape (n,)
        The unit of the residuals, or one for each row.
    name : str
        What results and messages call the loss.

    Examples
    --------
    >>> import numpy as np
    >>> from rowsift.losses import Custom
    >>> cauchy = Custom(lambda r: np.log1p(r**2), growth=(0, 2), name="cauchy")
    >>> cauchy([0, 1]).round(3), cauchy.derivative([0, 1]).round(3)
    (array([0.   , 0.693]), array([0., 1.]))
    """

    function: Callable[[Floats], Any]
    name: str
    _threshold: Any
    _growth: tuple[float, float]
    _slope: Callable[[Floats], Any] | None
    _shape: Shape

    def __init__(
        self,
        function: Callable[[Floats], Any],
        growth: tuple[float, float],
        *,
        derivative: Callable[[Floats], Any] | None = None,
        threshold: Any = 1.0,
        name: str = "custom",
    ) -> None:
        if np.shape(growth) != (2,):
            raise InputError(
                f"growth is {growth!r}; pass two powers, like (1, 2) for Huber's loss."
            )
        least = check_number("The least power of growth", growth[0], at_least=0)
        greatest = check_number("The greatest power of growth", growth[1], above=0, at_least=least)
        _check_shape(_probed("function", function), least, greatest)
        if derivative is not None:
            _probed("derivative", derivative)
        vars(self).update(
            function=function,
            name=str(name),
            _threshold=1.0,
            _growth=(least, greatest),
            _slope=derivative,
        )
        vars(self).update(
            _shape=Shape.of(self._value, self._derivative),
            _threshold=checked_threshold("threshold", threshold),
        )

    def __str__(self) -> str:
        return self.name

    def __repr__(self) -> str:
        return f"Custom(name={self.name!r}, growth={self.growth})"

    @property
    def growth(self) -> tuple[float, float]:
        return self._growth

    def _check_length(self, n_rows: int) -> None:
        check_threshold_length("The loss's threshold", self.threshold, n_rows)

    @property
    def threshold(self) -> Any:
        return self._threshold

    def with_threshold(self, threshold: Any) -> Self:
        changed = object.__new__(type(self))
        vars(changed).update(vars(self), _threshold=threshold)
        return changed

    @property
    def convex(self) -> bool:
        return self.growth[0] >= 1 and self._shape.convex

    @property
    def smooth(self) -> bool:
        return self._slope is not None and not self._shape.kinked

    @property
    def refusal(self) -> str | None:
        if not self.convex:
            return (
                f"The loss {self.name!r} is not convex, or its growth starts below 1, so it is for "
                "coresets only. Hand a coreset and its weights to a general optimiser."
            )
        if self._slope is None:
            return f"The loss {self.name!r} is for coresets only, until you give its derivative."
        if (place := self._shape.mismatch) is not None:
            return f"The derivative of the loss {self.name!r} is not its slope near {place:.3g}."
        return None

    def to_json(self) -> dict[str, Any]:
        return self._outline()

    def _value(self, t: Floats) -> Floats:
        return self.threshold**2 * np.asarray(self.function(t / self.threshold), np.float64)

    def _derivative(self, t: Floats) -> Floats:
        if self._slope is not None:
            return self.threshold * np.asarray(self._slope(t / self.threshold), np.float64)
        step = _STEP * np.abs(t) + 1e-100 * self.threshold
        return (self._value(t + step) - self._value(t - step)) / (2 * step)

    @property
    def _bend(self) -> float:
        return self._shape.bend * float(np.min(self.threshold))

    @property
    def _slope_range(self) -> tuple[Floats | float, Floats | float]:
        least, greatest = self._shape.slope_range
        return least * self.threshold, greatest * self.threshold

    def _fenchel_gap(self, t: Floats, slope: Floats, halvings: int = _ROUGH_HALVINGS) -> Floats:
        return bound_fenchel_gap(self._value, self._derivative, t, slope, self.threshold, halvings)

    def _conjugate(self, slope: Floats) -> Floats:
        return self._fenchel_gap(np.zeros(slope.shape), slope, _FINE_HALVINGS)


def _probed(name: str, function: Any) -> Floats:
    """Evaluate at 0 and the probes, in one row for each sign."""
    t = np.outer([1, -1], np.append(0.0, _PROBES))
    try:
        with np.errstate(all="ignore"):
            values = np.asarray(function(t), dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(
            f"The loss's {name} fails on an array ({error}). Write it with NumPy operations."
        ) from error
    if values.shape != t.shape:
        raise InputError(
            f"The loss's {name} maps the shape {t.shape} to {values.shape}. It must return one "
            "value for each residual, not their sum."
        )
    return values


def _check_shape(values: Floats, least: float, greatest: float) -> None:
    if values[0, 0] != 0:
        raise InputError(f"The loss's function is {values[0, 0]:g} at 0; subtract that constant.")
    values = values[:, 1:]
    wrong = ~(np.isfinite(values) & (values > 0))
    if wrong.any():
        side, place = np.argwhere(wrong)[0]
        raise InputError(
            f"The loss's function is {values[side, place]:g} at {(-1) ** side * _PROBES[place]:g};"
            " it must be finite and positive away from 0."
        )
    for power, sense, word in ((least, 1, "slower"), (greatest, -1, "faster")):
        excess = sense * (np.log(values) - power * np.log(_PROBES))
        if np.max(np.maximum.accumulate(excess, axis=1) - excess) > np.log(_GROWTH_SLACK):
            raise InputError(
                f"The loss's function grows {word} than the power {power:g} that growth states. "
                "Widen growth."
            )
