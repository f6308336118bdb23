"""A loss that the user writes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from rowsift._typing import Floats
from rowsift.checks import check_number
from rowsift.errors import InputError
from rowsift.losses._base import Loss
from rowsift.losses._threshold import check_threshold_length, checked_threshold

_PROBES = 2.0 ** np.arange(-10, 21)
_GROWTH_SLACK = 16.0  # The constant factor by which a loss may stray from its stated growth.


@dataclass(frozen=True, init=False, repr=False, eq=False)
class Custom(Loss):
    """A regression loss of your own, ``threshold² * function(r / threshold)``, for coresets.

    Parameters
    ----------
    function : callable
        Maps an array of residuals, of any shape, to their losses. It is 0 at 0 and positive
        elsewhere. Dask must be able to pickle it.
    growth : (float, float)
        The least and the greatest power at which it grows: for λ ≥ 1, ``f(λ r) / f(r)`` lies
        between ``λ^least`` and ``λ^greatest``, up to a constant. A bounded loss has a least of 0.
    derivative : callable, optional
        By default it is found by central differences.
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
            _threshold=checked_threshold("threshold", threshold),
            name=str(name),
            _growth=(least, greatest),
            _slope=derivative,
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

    _with_threshold = with_threshold

    @property
    def refusal(self) -> str | None:
        return (
            "A loss of your own is for coresets only. Fit a built-in loss, or hand a coreset and "
            "its weights to a general optimiser."
        )

    def to_json(self) -> dict[str, Any]:
        return self._outline()

    def _value(self, t: Floats) -> Floats:
        return self.threshold**2 * np.asarray(self.function(t / self.threshold), np.float64)

    def _derivative(self, t: Floats) -> Floats:
        if self._slope is not None:
            return self.threshold * np.asarray(self._slope(t / self.threshold), np.float64)
        step = 1e-5 * np.abs(t) + 1e-100 * self.threshold
        return (self._value(t + step) - self._value(t - step)) / (2 * step)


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
