"""The truncated square."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from rowsift._typing import Floats
from rowsift.losses._base import Loss
from rowsift.losses._parse import register
from rowsift.losses._threshold import (
    EqualByValue,
    check_threshold_length,
    checked_threshold,
    spell_threshold,
)


@dataclass(frozen=True, eq=False)
class Tukey(EqualByValue, Loss):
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
        object.__setattr__(self, "c", checked_threshold("Tukey's c", self.c))

    def __str__(self) -> str:
        return f"tukey:{spell_threshold(self.c)}"

    @property
    def growth(self) -> tuple[float, float]:
        return 0.0, 2.0

    @property
    def symmetric(self) -> bool:
        return True

    @property
    def threshold(self) -> Any:
        return self.c

    def with_threshold(self, threshold: Any) -> Self:
        return replace(self, c=threshold)

    def _check_length(self, n_rows: int) -> None:
        check_threshold_length("Tukey's c", self.c, n_rows)

    def _value(self, t: Floats) -> Floats:
        return np.minimum(np.abs(t), self.c) ** 2

    def _derivative(self, t: Floats) -> Floats:
        return np.where(np.abs(t) <= self.c, 2 * t, 0.0)


register("tukey:4.7", Tukey, (1,))
