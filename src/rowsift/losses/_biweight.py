"""Tukey's biweight, and the MM-estimator that ends with it."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rowsift._typing import Floats
from rowsift.checks import check_number
from rowsift.losses._base import SmoothLoss, spell
from rowsift.losses._parse import register
from rowsift.losses._threshold import ThresholdC

_EFFICIENT = 4.685061  # Deviations of normal noise: the threshold with 95% efficiency.


class _BiweightShape(SmoothLoss):
    """``c²/6 (1 - (1 - (r/c)²)³)`` up to the threshold c, and constant beyond it."""

    @property
    def growth(self) -> tuple[float, float]:
        return 0.0, 2.0

    @property
    def symmetric(self) -> bool:
        return True

    def _clipped(self, t: Floats) -> tuple[Floats, Floats]:
        """Return t within the threshold, and its squared share of that."""
        t = np.clip(t, -self.threshold, self.threshold)
        return t, np.square(t / self.threshold)

    def _value(self, t: Floats) -> Floats:
        t, share = self._clipped(t)
        return t * t * (3 + share * (share - 3)) / 6

    def _derivative(self, t: Floats) -> Floats:
        t, share = self._clipped(t)
        return t * np.square(1 - share)

    def _expansion(self, t: Floats, smoothing: float) -> tuple[Floats, Floats, Floats]:
        share = self._clipped(t)[1]
        return self._value(t), self._derivative(t), (1 - share) * (1 - 5 * share)


@dataclass(frozen=True, eq=False)
class Biweight(ThresholdC, _BiweightShape):
    """Tukey's biweight, which is not convex. Its string is ``"biweight:4.685"``.

    It is ``r²/2`` near zero, and levels off smoothly at ``c²/6``. A fit descends from the ℓ1 fit,
    which outlying rows of X can capture; `MM` resists those too.

    Parameters
    ----------
    c : float or array of shape (n,)
        The residual, in the response's unit, from which a row has no say; or one for each row.

    Examples
    --------
    >>> from rowsift.losses import Biweight
    >>> Biweight(3)([0, 3, 100])
    array([0. , 1.5, 1.5])
    """

    _word, _owner = "biweight", "The biweight"


@dataclass(frozen=True)
class MM(_BiweightShape):
    """Yohai's (1987) MM-estimator, with the constants of R's ``lmrob``. Its string is ``"mm"``.

    An S-estimate finds the plane whose residuals have the least robust scale. From there, the fit
    descends on the biweight with a threshold of 4.685 scales. Nearly half of the rows can be
    arbitrarily wrong, in X as well as in y, and with normal noise the efficiency is 95%.

    Parameters
    ----------
    scale : float, optional
        The deviation of the noise in the good rows, as in ``"mm:0.8"``. By default it is the
        S-estimate's, and the fit's ``loss`` holds it.

    Examples
    --------
    >>> import rowsift as rs
    >>> x = [[0], [1], [2], [3], [4], [5], [6], [50], [51]]
    >>> y = [0.1, 0.9, 2.1, 2.9, 4.1, 4.9, 6.1, 0, 0]
    >>> rs.fit(x, y, loss="l1").coef.round(1), rs.fit(x, y, loss="mm").coef.round(1)
    (array([-0.1]), array([1.]))
    """

    scale: float | None = None
    high_breakdown = True

    def __post_init__(self) -> None:
        if self.scale is not None:
            object.__setattr__(self, "scale", check_number("MM's scale", self.scale, above=0))

    def __str__(self) -> str:
        return "mm" if self.scale is None else f"mm:{spell(self.scale)}"

    @property
    def threshold(self) -> float:
        """4.685 scales; until a fit has estimated it, the scale counts as 1."""
        return _EFFICIENT * (self.scale or 1.0)

    @property
    def lacks_threshold(self) -> bool:
        return self.scale is None

    def with_threshold(self, threshold: Any) -> Self:
        return replace(self, scale=threshold / _EFFICIENT)

    @property
    def model_name(self) -> str:
        return "MM regression"


register("biweight:4.685", Biweight, (1,))
register("mm", MM, (0, 1))
