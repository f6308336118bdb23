"""Matrices that are never dense in the levels of a categorical column.

No row has two of a column's dummies, so under any weights their Gram matrix is diagonal. The
other columns form its *border*. A vector lists the border's first entries, then the levels, and
then the rest of the border, just as the columns stand.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rowsift._typing import Floats


def split(values: Any, levels: slice) -> tuple[Any, Any]:
    """Return the entries (or rows) of the border, and those of the levels."""
    return np.concatenate([values[: levels.start], values[levels.stop :]]), values[levels]


def join(border: Floats, of_levels: Any, levels: slice) -> Floats:
    """Undo `split`."""
    return np.concatenate([border[: levels.start], of_levels, border[levels.start :]])


def scaled_rows(values: Any, factors: Floats) -> Any:
    """Multiply each entry of a vector, or each row of a dense or sparse matrix, by its factor."""
    if isinstance(values, np.ndarray):
        return (values.T * factors).T
    data = values.data * np.repeat(factors, np.diff(values.indptr))
    return type(values)((data, values.indices, values.indptr), shape=values.shape)


def dense(matrix: Any) -> Floats:
    """Return an array, a sparse matrix or one of the matrices here as an array."""
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@dataclass(frozen=True, eq=False)
class BorderedGram:
    """A symmetric matrix that is diagonal in the levels.

    It can be added, subtracted, scaled and multiplied with an array from either side.

    Attributes
    ----------
    corner : ndarray
        The border with itself.
    cross : ndarray or csr_array
        A row for each level, and a column for each column of the border.
    counts : ndarray
        The diagonal in the levels: their total weights.
    levels : slice
        Where the levels stand among all columns.
    downdate : ndarray or None
        A few columns V, of which ``V @ V.T`` is subtracted from all that. Only a ridge penalty on
        aliased columns has them.
    """

    corner: Floats
    cross: Any
    counts: Floats
    levels: slice
    downdate: Floats | None = None

    __array_ufunc__ = None  # NumPy then leaves its operators to this class.

    def __len__(self) -> int:
        return len(self.corner) + len(self.counts)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self)

    @property
    def T(self) -> BorderedGram:
        return self

    def diagonal(self) -> Floats:
        whole = join(self.corner.diagonal(), self.counts, self.levels)
        return whole if self.downdate is None else whole - (self.downdate**2).sum(axis=1)

    def toarray(self) -> Floats:
        border, levels = split(np.arange(len(self)), self.levels)
        matrix, cross = np.zeros(self.shape), dense(self.cross)
        matrix[levels, levels] = self.counts
        matrix[np.ix_(border, border)] = self.corner
        matrix[self.levels, border], matrix[border, self.levels] = cross, cross.T
        return matrix if self.downdate is None else matrix - self.downdate @ self.downdate.T

    def __add__(self, other: Any) -> Any:
        if isinstance(other, np.ndarray) and other.ndim:
            return self.toarray() + other
        if not isinstance(other, BorderedGram):
            return self if other == 0 else NotImplemented  # The start of a sum.
        if other.levels != self.levels:
            raise ValueError("the levels stand in different places")
        downdates = [part.downdate for part in (self, other) if part.downdate is not None]
        return BorderedGram(
            self.corner + other.corner,
            self.cross + other.cross,
            self.counts + other.counts,
            self.levels,
            np.hstack(downdates) if downdates else None,
        )

    __radd__ = __add__

    def __sub__(self, other: Any) -> Any:
        return self + -1.0 * other

    def __mul__(self, factor: float) -> BorderedGram:
        if self.downdate is not None and factor < 0:
            raise ValueError("a matrix with a downdate cannot be negated")
        factor = float(factor)
        downdate = None if self.downdate is None else self.downdate * factor**0.5
        corner, cross, counts = self.corner * factor, self.cross * factor, self.counts * factor
        return BorderedGram(corner, cross, counts, self.levels, downdate)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> BorderedGram:
        return self * (1 / divisor)

    def __matmul__(self, right: Floats) -> Floats:
        border, of_levels = split(right, self.levels)
        product = join(
            self.corner @ border + self.cross.T @ of_levels,
            self.cross @ border + scaled_rows(of_levels, self.counts),
            self.levels,
        )
        if self.downdate is not None:
            product -= self.downdate @ (self.downdate.T @ right)
        return product

    def __rmatmul__(self, left: Floats) -> Floats:
        return (self @ left.T).T


@dataclass(frozen=True, eq=False)
class UpdatedGram:
    """The matrix ``base + row.T @ row``, which can only be added to and solved with."""

    base: BorderedGram
    row: Floats

    def __add__(self, other: BorderedGram) -> UpdatedGram:
        return UpdatedGram(self.base + other, self.row)

    def toarray(self) -> Floats:
        return self.base.toarray() + np.outer(self.row, self.row)


@dataclass(frozen=True, eq=False)
class BorderedWhitener:
    """The W with ``W @ W.T`` the inverse of a `BorderedGram`.

    It takes a row to its border, less its level's mean and whitened, and its dummy, scaled.

    Attributes
    ----------
    within : ndarray
        The whitener of the border's deviations from the means.
    cross, counts
        Those of the Gram matrix, whose ratio is each level's mean of the border.
    scales : ndarray
        The inverse square root of each level's weight.
    levels : slice
    extra : ndarray or None
        More columns, which make up for a downdate.
    """

    within: Floats
    cross: Any
    counts: Floats
    scales: Floats
    levels: slice
    extra: Floats | None = None

    __array_ufunc__ = None

    def __len__(self) -> int:
        return len(self.within) + len(self.scales)

    @property
    def shape(self) -> tuple[int, int]:
        return len(self), len(self) + (0 if self.extra is None else self.extra.shape[1])

    @property
    def T(self) -> Transposed:
        return Transposed(self)

    @property
    def means(self) -> Any:
        return scaled_rows(self.cross, 1 / self.counts)

    def toarray(self) -> Floats:
        return self @ np.eye(self.shape[1])

    def __mul__(self, factor: float) -> BorderedWhitener:
        extra = None if self.extra is None else self.extra * factor
        return replace(self, within=self.within * factor, scales=self.scales * factor, extra=extra)

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> BorderedWhitener:
        return self * (1 / divisor)

    def __matmul__(self, right: Floats) -> Floats:
        border, of_levels = split(right[: len(self)], self.levels)
        border = self.within @ border
        shifts = scaled_rows(self.cross @ border, 1 / self.counts)
        product = join(border, scaled_rows(of_levels, self.scales) - shifts, self.levels)
        return product if self.extra is None else product + self.extra @ right[len(self) :]

    def __rmatmul__(self, left: Floats) -> Floats:
        border, of_levels = split(left.T, self.levels)
        border = self.within.T @ (border - self.cross.T @ scaled_rows(of_levels, 1 / self.counts))
        product = join(border, scaled_rows(of_levels, self.scales), self.levels).T
        return product if self.extra is None else np.hstack([product, left @ self.extra])


@dataclass(frozen=True)
class Transposed:
    """The transpose of a matrix that can be multiplied from either side."""

    T: Any

    __array_ufunc__ = None

    def __matmul__(self, right: Floats) -> Floats:
        return (right.T @ self.T).T

    def __rmatmul__(self, left: Floats) -> Floats:
        return (self.T @ left.T).T
