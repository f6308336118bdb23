"""Thresholds, of which a loss may have one for each row."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from rowsift.checks import as_real_array, check_number, finite_vector
from rowsift.errors import InputError
from rowsift.losses._base import spell
from rowsift.messages import Message


def checked_threshold(name: str, value: Any) -> Any:
    """Return a positive float, or a vector of them."""
    if np.ndim(value) == 0:
        return check_number(name, value, above=0)
    values = as_real_array(name, value)
    if values.ndim != 1:
        raise InputError(f"{name} has shape {values.shape}; pass one number, or one for each row.")
    values = finite_vector(name, values)
    if (values <= 0).any():
        raise InputError(f"{name} is not positive in row {(values <= 0).argmax()}; it must be.")
    return values


def check_threshold_length(name: str, value: Any, n_rows: int) -> None:
    """Refuse thresholds that are not as many as the rows."""
    if np.ndim(value) and len(value) != n_rows:
        template = "{name} has {count:,} values but {$X} has {n:,} rows; their lengths must match."
        raise InputError(Message(template, name=name, count=len(value), n=n_rows))


def spell_threshold(value: Any) -> str:
    """Write a threshold in a loss's name."""
    return "per-row" if np.ndim(value) else spell(value)


class EqualByValue:
    """Compares and hashes parameters that may be arrays, which a dataclass cannot."""

    def _key(self) -> tuple[Any, ...]:
        return type(self), *(v.tobytes() if np.ndim(v) else v for v in vars(self).values())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, EqualByValue) and self._key() == other._key()

    def __hash__(self) -> int:
        return hash(self._key())


@dataclass(frozen=True, eq=False)
class ThresholdC(EqualByValue):
    """The parameter of a loss that has only the threshold ``c``. It goes before `Loss`."""

    c: Any

    _word: ClassVar[str]  # What starts the loss's string.
    _owner: ClassVar[str]  # What messages call the loss.

    def __post_init__(self) -> None:
        object.__setattr__(self, "c", checked_threshold(f"{self._owner}'s c", self.c))

    def __str__(self) -> str:
        return f"{self._word}:{spell_threshold(self.c)}"

    @property
    def threshold(self) -> Any:
        return self.c

    def with_threshold(self, threshold: Any) -> Self:
        return replace(self, c=threshold)

    def _check_length(self, n_rows: int) -> None:
        check_threshold_length(f"{self._owner}'s c", self.c, n_rows)
