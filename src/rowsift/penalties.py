"""Penalties on the coefficients (internal)."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from rowsift._typing import Floats


@dataclass(frozen=True)
class Penalty:
    """A ridge term in a problem's basis, and a lasso term in the user's coordinates.

    Whitening mixes columns, so the lasso term cannot be put in the basis. Only the methods made
    for it read it: the truth value, `matrix`, `value` and `gradient` are the ridge term's.

    Attributes
    ----------
    root : ndarray or operator
        The ridge term is ``|root @ coef|² / 2``. A root without rows is none.
    alpha : float
        The same term is ``alpha / 2 * |b|²``, for the user's penalised coefficients b.
    lasso : float
        The lasso term is ``lasso * |b|₁``.
    """

    root: Any
    alpha: float = 0.0
    lasso: float = 0.0

    def __bool__(self) -> bool:
        return len(self.root) > 0

    @cached_property
    def matrix(self) -> Any:
        return self.root.T @ self.root if isinstance(self.root, np.ndarray) else self.root.gram()

    def value(self, coef: Floats) -> float:
        image = self.root @ coef
        return float(image @ image) / 2

    def gradient(self, coef: Floats) -> Floats:
        return (self.root @ coef) @ self.root
