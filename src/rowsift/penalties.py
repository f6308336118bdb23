"""Penalties on the coefficients (internal)."""

from dataclasses import dataclass
from functools import cached_property

from rowsift._typing import Floats


@dataclass(frozen=True)
class Penalty:
    """The ridge term ``|root @ coef|² / 2``. A root without rows is no penalty."""

    root: Floats

    def __bool__(self) -> bool:
        return len(self.root) > 0

    @cached_property
    def matrix(self) -> Floats:
        return self.root.T @ self.root

    def value(self, coef: Floats) -> float:
        image = self.root @ coef
        return float(image @ image) / 2

    def gradient(self, coef: Floats) -> Floats:
        return (self.root @ coef) @ self.root
