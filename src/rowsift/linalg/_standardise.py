"""Rescaling columns of extreme size and centring those with a huge mean, without rounding."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from rowsift._typing import Floats
from rowsift.errors import InputError
from rowsift.messages import Argument, Message
from rowsift.rows import Block, RowSource

_SAFE_SQUARES = 1e-150, 1e150  # Products of two of them stay in range.
_SAFE_EXPONENT = 100  # Of two; a column within it is left in its units.
MAX_EXPONENT = 1000  # Of two; a scale beyond it would itself be out of range.
_NARROW_RANGE = 0.05  # Of a column's size: subtracting a value inside so narrow a range is exact.
_PARALLEL = 1 - 1e-4  # The cosine between such a column and a constant one is about this or more.


def is_safe(squares: Floats) -> bool:
    """Tell whether no column's squares are NaN or near overflow or underflow."""
    return bool(((squares > _SAFE_SQUARES[0]) & (squares < _SAFE_SQUARES[1])).all())


def has_parallel_columns(gram: Floats) -> bool:
    """Look for what a column with a huge mean shows beside a constant one."""
    norms = np.sqrt(gram.diagonal())
    return int(np.sum(np.abs(gram) > _PARALLEL * np.outer(norms, norms))) > len(gram)


@dataclass(frozen=True)
class Standardisation:
    """The columns ``A * scale - shift``, which are ``A @ to_original``."""

    scale: Floats
    shift: Floats
    to_original: Floats

    @classmethod
    def none(cls, width: int) -> Standardisation:
        return cls(np.ones(width), np.zeros(width), np.eye(width))

    @classmethod
    def of(cls, rows: RowSource) -> Standardisation:
        """Choose from the columns' ranges, in one pass."""
        least, greatest = rows.reduce(
            _extent, lambda one, other: (np.minimum(one[0], other[0]), np.maximum(one[1], other[1]))
        )
        peak = np.maximum(-least, greatest)
        exponent = np.clip(np.frexp(peak)[1], -MAX_EXPONENT, MAX_EXPONENT)
        scale = np.where(np.abs(exponent) > _SAFE_EXPONENT, np.ldexp(1.0, -exponent), 1.0)
        least, greatest = least * scale, greatest * scale
        to_original, shift = np.diag(scale), np.zeros(len(scale))
        constants = np.flatnonzero((least == greatest) & (peak > 0))
        if len(constants):
            constant, narrow = constants[0], greatest - least < _NARROW_RANGE * peak * scale
            shift = np.where(narrow, (least + greatest) / 2, 0.0)
            shift[constant] = 0.0
            to_original[constant] -= scale[constant] * shift / least[constant]
        return cls(scale, shift, to_original)

    def __bool__(self) -> bool:
        return bool(self.shift.any() or (self.scale != 1).any())

    @property
    def from_original(self) -> Floats:
        """The inverse of ``to_original``, whose part off the diagonal squares to zero."""
        return (2 * np.eye(len(self.scale)) - self.to_original / self.scale[:, None]) / self.scale

    def sizes(self, spreads: Floats, argument: str) -> tuple[Floats, Floats]:
        """Bound the columns' norms, from those they have now: before centring, and as given."""
        if not np.isfinite(spreads).all():
            raise InputError(
                Message("{$sample_weight} is so large that sums overflow; divide it by a constant.")
            )
        with np.errstate(over="ignore", invalid="ignore"):
            shifts = np.abs(self.to_original - np.diag(self.scale))
            sizes = spreads + shifts.T @ (spreads / self.scale)
            norms = sizes / self.scale
        if not np.isfinite(norms).all():
            raise InputError(
                Message(
                    "{matrix} is so large that a column's weighted norm overflows; divide it, or "
                    "{$sample_weight}, by a constant.",
                    matrix=Argument(argument),
                )
            )
        return sizes, norms


def _extent(block: Block) -> tuple[Floats, Floats]:
    present = block.weights > 0
    used = block if present.all() else block.take(present)
    least, greatest = used.stored_range()
    return (
        (np.append(1.0, least), np.append(1.0, greatest)) if used.intercept else (least, greatest)
    )
